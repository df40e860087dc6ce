"""A wind farm's output, from a law of the wind speed and a power curve."""

import itertools
import os
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tailprob.basics import checks
from tailprob.basics.arrays import Array, floats
from tailprob.errors import InputError
from tailprob.files.dialects import read_source
from tailprob.files.tables import header_key, is_number, table_from, without_footer
from tailprob.files.text import FilePath
from tailprob.inputs.adapters import marginal
from tailprob.inputs.descriptions import as_given
from tailprob.inputs.kinds import MarginalLike
from tailprob.inputs.laws import Law, just_under, score_of
from tailprob.inputs.quantiles import Distribution, is_discrete

Curve = FilePath | Mapping[float, float] | ArrayLike
_CUT_IN, _RATED, _CUT_OUT = 3.0, 12.0, 25.0  # m/s
_LEAST_CUT_OUT = 20.0
_IDLE_DRAW = 0.1  # of the largest power: an idling turbine draws less, and counts as giving nothing
_POINTS = 2001  # along a cubic curve, and among the levels of output
_SPEED_HEADERS = ("speed", "windspeed", "wind", "velocity", "v", "ws", "windvelocity", "hubwindspeed")
_POWER_HEADERS = ("power", "output", "p", "mw", "kw", "value", "activepower", "poweroutput", "electricalpower")


class WindFarm(Law):
    """The law of its MW. The curve is straight between its points, and 0 outside them."""

    has_atoms = True

    def __init__(self, speed: Distribution, speeds: Array, powers: Array, given: str, notes: tuple[str, ...]) -> None:
        self.speed, self.speeds, self.powers, self._given = speed, speeds, powers, given
        self.warnings = (*notes, *getattr(speed, "warnings", ()))

    def power(self, speeds: Array) -> Array:
        return floats(np.interp(speeds, self.speeds, self.powers, left=0, right=0))

    def from_score(self, z: Array) -> Array:
        levels, scores = self._table
        return floats(np.interp(z, scores, levels))

    def score(self, x: Any) -> Array:
        above = np.where(floats(x) < 0, 1.0, self._chance_above(floats(x)))
        with np.errstate(divide="ignore"):
            return score_of(np.log1p(-above), np.log(above))

    def logpdf(self, x: Any) -> Array:
        """At a level that it holds over a range of speeds, the log of its chance."""
        x, step = floats(x), 1e-5 * self.powers.max()
        is_held = np.isin(x, [0, *self.powers[1:][np.diff(self.powers) == 0]])
        with np.errstate(divide="ignore"):
            return np.log(np.where(is_held, self.pmf(x), (self.cdf(x + step) - self.cdf(x - step)) / (2 * step)))

    def support(self) -> tuple[float, float]:
        return 0.0, float(self.powers.max())

    def describe(self) -> str:
        return f"a wind farm of {self.powers.max():g} MW, {self._given}, in a wind of ({as_given(self.speed)})"

    def _chance_above(self, x: Array) -> Array:
        """Summed over the stretches in which the curve only rises or only falls."""
        moves = np.flatnonzero(np.diff(self.powers))
        turns = moves[1:][np.diff(np.sign(np.diff(self.powers)[moves])) != 0]
        ends, total = [0, *turns.tolist(), len(self.powers) - 1], np.zeros(x.shape)
        for start, stop in itertools.pairwise(ends):
            way = 1 if self.powers[stop] >= self.powers[start] else -1
            speeds, powers = self.speeds[start : stop + 1][::way], self.powers[start : stop + 1][::way]
            edge = np.where(x >= powers[-1], speeds[-1], np.interp(x, powers, speeds))
            total += np.abs(self.speed.sf(edge) - self.speed.sf(speeds[-1]))
        return floats(np.minimum(total, 1))

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        shares = np.union1d(np.linspace(0, 1, _POINTS), np.geomspace(1e-6, 0.01, _POINTS // 10))
        levels = np.union1d(shares * self.powers.max(), self.powers)
        scores = np.column_stack([self.score(just_under(levels)), self.score(levels)]).ravel()
        return levels.repeat(2), np.maximum.accumulate(np.clip(scores, -40, 40))


def wind_farm(
    capacity: float,
    speed: MarginalLike,
    *,
    cut_in: float | None = None,
    rated: float | None = None,
    cut_out: float | None = None,
    curve: Curve | None = None,
) -> WindFarm:
    """The distribution of a farm's MW, for the `injections` of a grid, or as any other input.

    It gives nothing under `cut_in` (3), follows the cube of the speed up to its `capacity` at `rated` (12), and stops
    above `cut_out` (25). Or `curve` lists speeds and powers: a CSV, a dict, a pair of arrays, or rows of two numbers.
    Its largest power stands for the capacity, and its last one holds up to `cut_out`. Without that, a curve that
    reaches 20 m/s stops where it ends, and a shorter one runs on to 25.
    """
    capacity, law = checks.positive("A wind farm's capacity", capacity), marginal("The wind speed", speed)
    if is_discrete(law) or np.ndim(law.support()[0]):
        raise InputError("The wind speed must be one continuous distribution, such as tp.weibull(shape=2, scale=8).")
    if curve is None:
        given = {"cut_in": (cut_in, _CUT_IN), "rated": (rated, _RATED), "cut_out": (cut_out, _CUT_OUT)}
        low, full, high = (checks.finite_number(key, own if x is None else x) for key, (x, own) in given.items())
        if not 0 <= low < full < high:
            raise InputError(f"A wind farm needs 0 <= cut_in < rated < cut_out, not {low:g}, {full:g} and {high:g}.")
        speeds = np.append(np.linspace(low, full, _POINTS), high)
        shares, text = np.minimum((speeds**3 - low**3) / (full**3 - low**3), 1), f"full from {full:g}"
    elif (cut_in, rated) != (None, None):
        raise InputError("A power curve has its own cut_in and rated speeds. Give it alone, or with cut_out.")
    else:
        (speeds, shares), text = _ended(*_curve(curve), cut_out), "by its curve"
    notes = []
    if curve is not None and cut_out is None and shares[-1] and (stopped := float(law.sf(speeds[-1]))) > 1e-3:
        notes.append(
            f"The power curve ends at a speed of {speeds[-1]:g}, so the farm was taken to stop above that, "
            f"{stopped:.1%} of the time. If it runs on, give cut_out."
        )
    if (working := float(law.sf(speeds[max(int((shares > 0).argmax()) - 1, 0)]) - law.sf(speeds[-1]))) < 0.5:
        notes.append(f"The farm runs only {working:.1%} of the time. Are its speeds and the wind's in one unit?")
    text += f", stopped above {speeds[-1]:g}"
    return WindFarm(law, speeds, capacity * shares, text, tuple(notes))


def _ended(speeds: Array, powers: Array, cut_out: float | None) -> tuple[Array, Array]:
    # A measured curve often ends where the strong winds ran out, and no turbine stops at so low a speed.
    if cut_out is None and len(speeds) and powers[-1] and speeds[-1] < _LEAST_CUT_OUT:
        cut_out = _CUT_OUT
    if cut_out is not None:
        kept = speeds < checks.positive("cut_out", cut_out)
        speeds, powers = np.append(speeds[kept], cut_out), np.append(powers[kept], np.interp(cut_out, speeds, powers))
    if len(speeds) < 2 or not powers.any():
        raise InputError("A power curve needs two or more speeds, and some power.")
    return speeds, powers / powers.max()


def _curve(given: Any) -> tuple[Array, Array]:
    place = f"The power curve{f' in {given}' * isinstance(given, str | os.PathLike)}"
    if isinstance(given, str | os.PathLike):
        given = _read(given)
    table = checks.number_array(place, list(given.items()) if isinstance(given, Mapping) else given, 2)
    table = table.T if table.shape[1] != 2 or (isinstance(given, tuple) and len(given) == 2) else table
    if table.shape[1] != 2:
        raise InputError(f"{place} must have speeds and powers: two columns, or a pair of arrays.")
    speeds, powers = table[np.argsort(table[:, 0], kind="stable")].T
    for i in np.flatnonzero((powers < -_IDLE_DRAW * powers.max()) | (speeds < 0))[:1]:
        raise InputError(f"{place} is negative: {powers[i]:g} at a speed of {speeds[i]:g}. Write 0 where it idles.")
    # A step is written as two powers at one speed.
    return floats(speeds + 1e-9 * np.cumsum(np.append(False, np.diff(speeds) == 0))), np.maximum(powers, 0)


def _read(path: FilePath) -> list[list[float]]:
    text = without_footer(read_source(path).text)
    table = table_from(
        str(path),
        text,
        lambda cells: any(header_key(c) in _SPEED_HEADERS for c in cells) or sum(map(is_number, cells)) > 1,
    )
    speed, power, body = table.find_column(*_SPEED_HEADERS), table.find_column(*_POWER_HEADERS), table.rows[1:]
    if len(table.rows[0].cells) == 2 and all(map(is_number, table.rows[0].cells)):
        speed, power, body = 0, 1, table.rows
    if speed is None or power is None or not body:
        raise table.error(table.rows[0], "a header with the columns speed and power is needed, and rows under it.")
    table.check_unit(speed, "m/s")
    return [[table.number(row, speed), table.number(row, power)] for row in body]
