"""Hazard curves: the yearly rate at which each level of a load is exceeded.

A probability P of exceedance in t years is the rate -ln(1 - P) / t, as for a Poisson process, and a return period T is
the rate 1 / T. `hazard_tables` finds those figures in a file.
"""

import os
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from tailprob.basics import checks
from tailprob.basics.arrays import Array
from tailprob.design.hazards.hazard_tables import HazardColumns, read_columns
from tailprob.design.hazards.hazard_tables import Kind as Kind
from tailprob.errors import InputError
from tailprob.files.text import FilePath

# A rate may rise with the level by this share, which is taken for the table's rounding. A larger rise is refused.
_ROUNDING = 0.01


@dataclass(frozen=True, eq=False)
class Hazard:
    """A hazard curve, as `read_hazard` returns it. It unpacks as the pair (levels, rates).

    Attributes
    ----------
    levels : ndarray
        The levels of the load in rising order, in the table's own units.
    rates : ndarray
        The yearly rate at which each level is exceeded.
    notes : tuple of str
        Sentences on how the table was read.
    ceiling : float
        The level above which none occurs, where the table says so with a rate of 0. Otherwise it is inf.
    """

    levels: Array
    rates: Array
    notes: tuple[str, ...] = ()
    ceiling: float = np.inf

    def __iter__(self) -> Iterator[Array]:
        return iter((self.levels, self.rates))

    def __str__(self) -> str:
        return " ".join(self.notes)


HazardLike = Hazard | FilePath | tuple[ArrayLike, ArrayLike]


def read_hazard(
    source: HazardLike,
    *,
    site: int | str | None = None,
    years: float | None = None,
    columns: tuple[str, str] | None = None,
    kind: Kind | None = None,
    sheet: str | None = None,
) -> Hazard:
    """Read a hazard curve, and turn it into yearly rates of exceedance.

    A table has either a column of levels and one of their frequencies, or a row for each site with the levels in its
    header. The keywords settle what its header leaves open.

    Parameters
    ----------
    source : path, pair of arrays or Hazard
        A table's file, or a pair (levels, frequencies). A `Hazard` is returned as it is.
    site : int or str, optional
        The row to read from a table of several sites: its number from 0, or as text its name or its id.
    years : float, optional
        The time that the probabilities or rates are for. The default is what the table says, or else one year.
    columns : pair of str, optional
        The headers of the levels and of their frequencies. By default the table must have two columns of numbers.
    kind : {"rate", "probability", "percent", "period"}, optional
        What the frequencies are: rates, probabilities or per cent chances of exceedance, or return periods in years.
        The default is what the header says, or else rates.
    sheet : str, optional
        The name of the sheet to read from a workbook.

    Returns
    -------
    Hazard
        The `levels`, their yearly `rates`, and `notes` on what each column was taken for.

    Raises
    ------
    InputError
        If the table is ambiguous or contradicts a keyword, if a figure is impossible, or if the rate rises with the
        level by more than 1%.

    Examples
    --------
    >>> import tailprob as tp
    >>> tp.read_hazard(([1.0, 1.9, 2.7], [10, 100, 1000]), kind="period").rates.tolist()
    [0.1, 0.01, 0.001]
    """
    if isinstance(source, Hazard):
        return source
    if kind is not None:
        checks.one_of("kind of hazard", kind, ("rate", "probability", "percent", "period"))
    years = None if years is None else checks.positive("years", years)
    if isinstance(source, str | os.PathLike):
        return _hazard_from(read_columns(source, site=site, years=years, names=columns, kind=kind, sheet=sheet))
    pair = checks.number_array("hazard", source, 2)
    if len(pair) != 2:
        raise InputError("hazard is a file, or a pair (levels, rates at which they are exceeded).")
    places = [f"The hazard's entry {i}" for i in range(pair.shape[1])]
    return _hazard_from(
        HazardColumns(levels=pair[0], figures=pair[1], kind=kind or "rate", years=years, places=places, note="")
    )


def _hazard_from(table: HazardColumns) -> Hazard:
    """Return the curve of yearly rates that a table's columns give, and refuse one whose rate rises with the level.

    `table` holds the `levels` in any order, and the `figures` that say how often each is exceeded. Levels with a rate
    of 0 or inf are dropped, and the lowest with a rate of 0 becomes the `ceiling`.
    """
    # Entries of the same level are put with the commonest first.
    rarity = table.figures if table.kind == "period" else -table.figures
    order = np.lexsort((rarity, table.levels))
    levels = table.levels[order]
    places = [table.places[i] for i in order]
    rates = _yearly_rates(table.figures[order], table.kind, table.years, places)

    falling = np.minimum.accumulate(rates)
    is_rising = rates > (1 + _ROUNDING) * falling
    if is_rising.any():
        i = int(is_rising.argmax())
        raise InputError(
            f"{places[i]}: the level {levels[i]:g} is exceeded more often than a lower one, "
            f"at {rates[i]:.4g} a year against {falling[i]:.4g}. {table.note}".rstrip()
        )
    notes = [table.note] if table.note else []
    rise_count = int((rates > falling).sum())
    if rise_count:
        notes.append(
            f"The rate rises a little at {rise_count:,} of the levels, as by rounding, and was held level there."
        )
    certain_count = int(np.isinf(falling).sum())
    if certain_count:
        notes.append(f"A probability of 1 gives no rate, so {certain_count:,} of the lowest levels were left out.")

    is_kept = np.isfinite(falling) & (falling > 0)
    if not is_kept.any() or not np.ptp(levels[is_kept]) or not np.ptp(falling[is_kept]):
        raise InputError("A hazard curve needs two or more levels with different rates above 0.")
    ceiling = float(levels[falling == 0].min(initial=np.inf))
    return Hazard(levels[is_kept], falling[is_kept], tuple(notes), ceiling)


def _yearly_rates(figures: Array, kind: Kind, years: float | None, places: list[str]) -> Array:
    """Return the yearly rate of exceedance for each of the `figures`, and refuse an impossible figure.

    Parameters
    ----------
    figures : ndarray of shape (n,)
        How often each level is exceeded.
    kind : {"rate", "probability", "percent", "period"}
        What the figures are. A period is a return period in years.
    years : float or None
        The time that rates or probabilities are for. None means one year.
    places : list of str
        Where each figure stands in its source, for the message.
    """
    values = figures / 100 if kind == "percent" else figures
    is_probability = kind in ("probability", "percent")
    is_impossible = values < 0
    if is_probability:
        is_impossible |= values > 1
    elif kind == "period":
        is_impossible |= values == 0
    if is_impossible.any():
        i = int(is_impossible.argmax())
        raise InputError(
            f"{places[i]}: {figures[i]:g} cannot be a {kind}. "
            "If the column holds something else, such as per cents, say so in its header or with kind=."
        )
    if kind == "period":
        return 1 / values
    with np.errstate(divide="ignore"):
        rates = -np.log1p(-values) if is_probability else values
    return rates / (years or 1)
