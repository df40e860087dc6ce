"""The yearly extremes of a dated record, and its independent peaks over a threshold."""

import datetime
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from tailprob.basics import checks
from tailprob.basics.arrays import Array, Indices, floats
from tailprob.errors import InputError
from tailprob.files.dates import Times
from tailprob.files.series import Codes, Series, series_of
from tailprob.files.text import FilePath

Dated = FilePath | ArrayLike | tuple[ArrayLike, ArrayLike]
_DAY, _YEAR = 1440, 1440 * 365.2425  # minutes
_UNITS = {
    "m": 1,
    "min": 1,
    "minute": 1,
    "h": 60,
    "hr": 60,
    "hour": 60,
    "d": _DAY,
    "day": _DAY,
    "w": 7 * _DAY,
    "week": 7 * _DAY,
}
_EVEN_SHARE = 0.85  # of the steps that are about the usual one. Among random events it is 0.65.
_LEAST_OFF_SEASON = 20  # days
_MOST_LISTED = 8


@dataclass(frozen=True, eq=False)
class Extremes:
    """`values` at their `times`, from a record that covers so many `years`. It also acts as the array of values."""

    values: Array
    times: Times
    kind: Literal["maxima", "minima", "peaks"]
    years: float
    threshold: float | None = None
    name: str = ""
    reading: str = ""
    warnings: tuple[str, ...] = ()

    @property
    def rate(self) -> float:
        """Values a year."""
        return len(self) / self.years

    def __len__(self) -> int:
        return len(self.values)

    def __iter__(self) -> Iterator[float]:
        return map(float, self.values)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype=dtype, copy=copy)

    def __str__(self) -> str:
        what = f"yearly {self.kind}"
        if self.threshold is not None:
            what = f"peaks over {self.threshold:g} in {self.years:.4g} years, or {self.rate:.3g} a year"
        return " ".join(filter(None, [f"{len(self):,} {what}.", self.reading, *self.warnings]))


def maxima(
    record: Dated,
    column: str | None = None,
    *,
    start_month: int = 1,
    coverage: float = 0.8,
    sheet: str | None = None,
    missing: Codes = None,
) -> Extremes:
    """The largest value of each year, from a file with dates, a pandas Series, or a pair (dates, values).

    Years begin in `start_month`. One with data on less than the share `coverage` of its days is left out, and named.
    `missing` lists the figures that stand for a gap.
    """
    return _yearly(series_of(record, column, sheet, missing), "maxima", start_month, coverage)


def minima(
    record: Dated,
    column: str | None = None,
    *,
    start_month: int = 1,
    coverage: float = 0.8,
    sheet: str | None = None,
    missing: Codes = None,
) -> Extremes:
    """The smallest value of each year. See `maxima`."""
    return _yearly(series_of(record, column, sheet, missing), "minima", start_month, coverage)


def peaks(
    record: Dated,
    threshold: float,
    separation: str | float | datetime.timedelta = "1 day",
    column: str | None = None,
    *,
    years: float | None = None,
    sheet: str | None = None,
    missing: Codes = None,
) -> Extremes:
    """The largest value of each storm: values over `threshold` that are at most `separation` apart are one.

    A number as `separation` is in days. `years` is the time that the record covers, where its dates do not show it.
    """
    series, threshold = series_of(record, column, sheet, missing), checks.finite_number("threshold", threshold)
    (times, values), warnings = _in_order(series), list(series.warnings)
    if not len(over := np.flatnonzero(values > threshold)):
        raise InputError(f"No value passes the threshold {threshold:g}: the largest is {values.max():g}.")
    is_first = np.diff(times[over], prepend=times[over[0]]).astype(int) > _minutes(separation)
    storms = np.cumsum(is_first.astype(np.intp))
    rows, step = over[_largest(storms, values[over])], _step(times)
    if years is None and step:
        season = _season(times)
        years = len(np.unique(times.astype(int) // step)) * step / (season * _YEAR)
        if season < 1:
            warnings.append(
                f"The record is of a season, {season:.0%} of the year. No peak was taken to fall outside it."
            )
    elif years is None:
        if not (span := float(np.ptp(times).astype(int))):
            raise InputError("The record has one date, so it does not show its length. Give years.")
        years = span / _YEAR * (len(times) + 1) / (len(times) - 1)
        warnings.append(f"The record is a list of events, taken to cover {years:.3g} years without a gap. Give years.")
    if step and len(over) > len(values) / 2:
        raise InputError(
            f"Most of the record is over the threshold {threshold:g}, so its storms run together. Raise it, such as "
            f"to {np.quantile(values, 0.98):.3g}, which 2% of the values pass."
        )
    years = checks.positive("years", years)
    return Extremes(values[rows], times[rows], "peaks", years, threshold, series.name, series.reading, tuple(warnings))


def record_of(record: Dated, yearly: str | None = None, **keys: Any) -> Extremes | Series:
    """For a study's keys and the command's flags."""
    if yearly is None:
        for key in sorted(keys.keys() - {"column", "sheet", "missing"}):
            raise InputError(f"{key} goes with yearly: maxima, minima or peaks.")
        return series_of(record, **keys)
    checks.one_of("value of yearly", yearly, ("maxima", "minima", "peaks"))
    own = {"threshold", "separation", "years"} if yearly == "peaks" else {"start_month", "coverage"}
    for key in sorted(keys.keys() - own - {"column", "sheet", "missing"}):
        raise InputError(f"{key} does not go with yearly {yearly}.")
    if yearly != "peaks":
        return (maxima if yearly == "maxima" else minima)(record, **keys)
    if "threshold" not in keys:
        raise InputError("Peaks need a threshold.")
    return peaks(record, **keys)


def values_a_year(series: Series) -> float:
    return 0.0 if series.times is None else len(series.times) / max(len(np.unique(series.times.astype("M8[Y]"))), 1)


def _yearly(series: Series, kind: Literal["maxima", "minima"], start_month: int, coverage: float) -> Extremes:
    if checks.whole_number("start_month", start_month) > 12:
        raise InputError(f"start_month is from 1 to 12, not {start_month}.")
    if not 0 <= checks.finite_number("coverage", coverage) <= 1:
        raise InputError(f"coverage is a share from 0 to 1, not {coverage:g}.")
    (times, values), warnings = _in_order(series), list(series.warnings)
    step, months = _step(times), times.astype("M8[M]").astype(int)
    # A list of yearly extremes may follow another year than the calendar's, such as a water year.
    starts = [] if step or start_month != 1 else range(1, 13)
    first_month = next((month for month in starts if np.diff((months - month + 1) // 12).all()), int(start_month))
    if first_month != start_month:
        warnings.append(f"The record has one value a year if years begin in month {first_month}, so all were kept.")
    years = (months - first_month + 1) // 12 + 1970
    signed = values if kind == "maxima" else -values
    rows = _largest(years, signed)
    if step:
        firsts = np.unique(times.astype(int) // step, return_index=True)[1]
        shares = np.bincount(np.searchsorted(years[rows], years[firsts]), minlength=len(rows)) * step / (365 * _DAY)
        shares = shares / _season(times)
        # A gauge is often lost in its largest flood, which must not be lost with it.
        is_short, is_record = shares < coverage, signed[rows] == signed.max()
        if (is_left := is_short & ~(is_record & (is_record.sum() == 1))).any():
            warnings.append(
                f"Years with data on under {coverage:.0%} of their days were left out: {_listed(years[rows[is_left]])}."
            )
        if (is_short & ~is_left).any():
            warnings.append(
                f"The year {years[signed.argmax()]} has large gaps, but holds the record's extreme and was kept."
            )
        rows = rows[~is_left]
    elif len(rows) < len(values) < 1.5 * len(rows):
        warnings.append(
            f"The record has about one value a year, but {len(values) - len(rows):,} share a year and were "
            "left out. If they are extremes already, set start_month to their year's, or fit them as they are."
        )
    if len(absent := np.setdiff1d(np.arange(years[0], years[-1]), years)):
        warnings.append(f"Years without any value: {_listed(absent)}.")
    return Extremes(values[rows], times[rows], kind, len(rows) or 1, None, series.name, series.reading, tuple(warnings))


def _in_order(series: Series) -> tuple[Times, Array]:
    if series.times is None or not len(series.values):
        raise InputError(series.undated if len(series.values) else "The record has no values, only gaps.")
    order = np.argsort(series.times, kind="stable")
    return series.times[order], series.values[order]


def _largest(groups: Indices, values: Array) -> Indices:
    """The row of each group's first largest value."""
    order = np.lexsort((-values, groups))
    return order[np.unique(groups[order], return_index=True)[1]]


def _step(times: Times) -> int:
    """The minutes that one reading covers, and at least a day's. It is 0 for a list of events."""
    steps = floats(np.diff(np.unique(times)).astype(int))
    usual = float(np.median(steps)) if len(steps) else np.inf
    is_even = usual <= _DAY or (usual <= 31 * _DAY and (steps <= 1.5 * usual).mean() >= _EVEN_SHARE)
    return int(max(usual, _DAY)) if is_even else 0


def _season(times: Times) -> float:
    """The share of the year that a record is for. It is under 1 if the same weeks are absent in each of three years."""
    if np.ptp(times).astype(int) < 2 * _YEAR:
        return 1.0
    # Each date is moved into one leap year.
    months = np.datetime64("2000-01") + times.astype("M8[M]").astype(int) % 12
    days = np.unique((months + (times.astype("M8[D]") - times.astype("M8[M]"))).astype(int))
    steps = np.diff(days, append=days[0] + 366)
    usual = max(_step(times) / _DAY, 1)
    return float(1 - (steps[steps > usual + _LEAST_OFF_SEASON] - usual).sum() / 366)


def _minutes(separation: Any) -> float:
    if isinstance(separation, datetime.timedelta | np.timedelta64):
        return checks.positive("separation", float(np.timedelta64(separation) / np.timedelta64(1, "m")))
    if not isinstance(separation, str):
        return checks.positive("separation", separation) * _DAY
    found = re.fullmatch(r"(\d+\.?\d*)\s*([a-z]*?)s?", separation.strip().lower())
    if not found or (unit := found[2] or "s" * separation.endswith("s") or "d") not in _UNITS:
        raise InputError(f'separation is a time such as "3 days" or "36 hours", not {separation!r}.')
    return float(found[1]) * _UNITS[unit]


def _listed(years: Indices) -> str:
    return ", ".join(map(str, years[:_MOST_LISTED])) + f" and {len(years) - _MOST_LISTED} more" * (
        len(years) > _MOST_LISTED
    )
