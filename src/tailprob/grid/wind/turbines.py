"""The distribution of a wind farm's output, from a distribution of the wind speed and a power curve.

By default, the output at a speed s is capacity * (s^3 - cut_in^3) / (rated^3 - cut_in^3) up to the rated speed. It is
the capacity from there to the cut-out speed, and 0 outside that range. So the output has atoms at 0 and at the
capacity, and it does not rise with the speed everywhere.

An atom is a single value that has a positive probability. The farm starts at the speed `cut_in`, reaches its capacity
at `rated`, and stops above `cut_out`, all in m/s. None for any of them asks for its usual value.
"""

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
from tailprob.files.tables import table_from, without_footer
from tailprob.files.text import FilePath
from tailprob.grid.injections.bus_tables import starts_table, two_columns
from tailprob.inputs.adapters import marginal
from tailprob.inputs.descriptions import as_given
from tailprob.inputs.kinds import MarginalLike
from tailprob.inputs.laws import Law, just_under, score_of
from tailprob.inputs.quantiles import Distribution, is_discrete

Curve = FilePath | Mapping[float, float] | ArrayLike

# These are a turbine's speeds in m/s, where the user gives none.
_USUAL_CUT_IN = 3.0
_USUAL_RATED = 12.0
_USUAL_CUT_OUT = 25.0
# A measured curve that ends under this speed ends where the strong winds ran out, since no turbine stops so early.
_LEAST_CUT_OUT = 20.0
# An idling turbine draws under this share of its largest power, and counts as giving nothing. More is an error.
_IDLE_DRAW = 0.1
# A cubic curve, and the table of the output's quantiles, have this many points. More would be closer, and slower.
_POINTS = 2001
# The table of quantiles is cut off at this normal score.
_LARGEST_SCORE = 40
# The density is a difference of the cdf over this share of the capacity. A smaller step would show rounding.
_DENSITY_STEP = 1e-5
# A warning is given if the end of a measured curve stops the farm more often than this.
_MOST_STOPPED = 1e-3
# A warning is given if the farm runs for less than this share of the time, which suggests mixed units.
_LEAST_RUNNING = 0.5
_SPEED_HEADERS = ("speed", "windspeed", "wind", "velocity", "v", "ws", "windvelocity", "hubwindspeed")
_POWER_HEADERS = ("power", "output", "p", "mw", "kw", "value", "activepower", "poweroutput", "electricalpower")


class WindFarm(Law):
    """The distribution of a wind farm's MW, which `wind_farm` returns. It has the methods of a SciPy distribution.

    Parameters
    ----------
    speed : Distribution
        The distribution of the wind speed.
    speeds, powers : ndarray
        The points of the power curve, with rising speeds and powers in MW. The curve is straight between its points,
        and 0 outside them.
    given : str
        A few words on the curve, for `describe`.
    notes : tuple of str
        Warnings on the curve. The attribute `warnings` has these, and then those of the speed's distribution.
    """

    has_atoms = True

    def __init__(self, speed: Distribution, speeds: Array, powers: Array, given: str, notes: tuple[str, ...]) -> None:
        self.speed = speed
        self.speeds = speeds
        self.powers = powers
        self._given = given
        self.warnings = (*notes, *getattr(speed, "warnings", ()))

    def power(self, speeds: Array) -> Array:
        """Return the farm's MW at each of these wind speeds."""
        return floats(np.interp(speeds, self.speeds, self.powers, left=0, right=0))

    def from_score(self, z: Array) -> Array:
        """Return the output in MW whose cdf is Phi(z), for each normal score `z`."""
        levels, scores = self._quantile_table
        return floats(np.interp(z, scores, levels))

    def score(self, x: Any) -> Array:
        """Return the normal score z at which Phi(z) is the cdf, for each output `x` in MW."""
        chance_above = np.where(floats(x) < 0, 1.0, self._chance_above(floats(x)))
        with np.errstate(divide="ignore"):
            return score_of(np.log1p(-chance_above), np.log(chance_above))

    def logpdf(self, x: Any) -> Array:
        """Return the log density at each output `x` in MW, or the log of its chance if the curve is flat at it."""
        x = floats(x)
        step = _DENSITY_STEP * self.powers.max()
        flat_levels = self.powers[1:][np.diff(self.powers) == 0]
        is_atom = np.isin(x, [0, *flat_levels])
        with np.errstate(divide="ignore"):
            density = (self.cdf(x + step) - self.cdf(x - step)) / (2 * step)
            return np.log(np.where(is_atom, self.pmf(x), density))

    def support(self) -> tuple[float, float]:
        """Return the least and the greatest output, which are 0 and the capacity."""
        return 0.0, float(self.powers.max())

    def describe(self) -> str:
        """Return a phrase that gives the farm's capacity, its curve and its wind."""
        return f"a wind farm of {self.powers.max():g} MW, {self._given}, in a wind of ({as_given(self.speed)})"

    def _chance_above(self, x: Array) -> Array:
        """Return the chance of an output above each `x`, summed over the stretches where the curve is monotone."""
        steps = np.diff(self.powers)
        sloped = np.flatnonzero(steps)
        turns = sloped[1:][np.diff(np.sign(steps[sloped])) != 0]
        total = np.zeros(x.shape)
        for start, stop in itertools.pairwise([0, *turns.tolist(), len(self.powers) - 1]):
            # The stretch is read in the direction in which the power rises.
            direction = 1 if self.powers[stop] >= self.powers[start] else -1
            speeds = self.speeds[start : stop + 1][::direction]
            powers = self.powers[start : stop + 1][::direction]
            crossing_speed = np.where(x >= powers[-1], speeds[-1], np.interp(x, powers, speeds))
            total += np.abs(self.speed.sf(crossing_speed) - self.speed.sf(speeds[-1]))
        return floats(np.minimum(total, 1))

    @cached_property
    def _quantile_table(self) -> tuple[Array, Array]:
        """Outputs in MW and their normal scores. Each output is there twice, for the two ends of any atom at it."""
        shares = np.union1d(np.linspace(0, 1, _POINTS), np.geomspace(1e-6, 0.01, _POINTS // 10))
        levels = np.union1d(shares * self.powers.max(), self.powers)
        scores = np.column_stack([self.score(just_under(levels)), self.score(levels)]).ravel()
        return levels.repeat(2), np.maximum.accumulate(np.clip(scores, -_LARGEST_SCORE, _LARGEST_SCORE))


def wind_farm(
    capacity: float,
    speed: MarginalLike,
    *,
    cut_in: float | None = None,
    rated: float | None = None,
    cut_out: float | None = None,
    curve: Curve | None = None,
) -> WindFarm:
    """Make the distribution of a wind farm's MW, for the `injections` of a grid or as any other input.

    The farm gives nothing under `cut_in`, follows the cube of the speed up to its capacity at `rated`, and stops above
    `cut_out`. A measured `curve` may take the place of the cube.

    Parameters
    ----------
    capacity : float
        The farm's greatest output, in MW.
    speed : distribution
        The continuous distribution of the wind speed in m/s, such as ``tp.weibull(shape=2, scale=8)``.
    cut_in : float, optional
        The speed at which the farm starts. The default is 3 m/s.
    rated : float, optional
        The speed at which it reaches its capacity. The default is 12 m/s.
    cut_out : float, optional
        The speed above which it stops. The default is 25 m/s, except that a `curve` that reaches 20 m/s stops where it
        ends.
    curve : path, dict or array_like, optional
        A power curve, in place of `cut_in` and `rated`: a CSV file with the columns speed and power, a dict of powers
        by speed, a pair of arrays, or rows of two numbers. The powers may have any unit, since the largest stands for
        the capacity. The last one holds up to `cut_out`.

    Returns
    -------
    WindFarm
        A distribution with the usual methods of SciPy's, and with ``power(speeds)`` for its curve in MW.

    Raises
    ------
    InputError
        If the speed is not one continuous distribution, the three speeds are not in rising order, or the curve cannot
        be read or comes with `cut_in` or `rated`.

    Examples
    --------
    >>> import tailprob as tp
    >>> farm = tp.grid.wind_farm(100, tp.weibull(shape=2, scale=8))
    >>> farm.power([2, 12, 30]).round().tolist()
    [0.0, 100.0, 0.0]
    >>> round(float(farm.cdf(0)), 2)  # the chance that it gives nothing
    0.13
    """
    capacity = checks.positive("A wind farm's capacity", capacity)
    law = marginal("The wind speed", speed)
    if is_discrete(law) or np.ndim(law.support()[0]):
        raise InputError("The wind speed must be one continuous distribution, such as tp.weibull(shape=2, scale=8).")
    if curve is None:
        speeds, shares, text = _cubic_curve(cut_in, rated, cut_out)
    elif cut_in is not None or rated is not None:
        raise InputError("A power curve has its own cut_in and rated speeds. Give it alone, or with cut_out.")
    else:
        speeds, shares = _up_to_cut_out(*_points_of_curve(curve), cut_out)
        text = "by its curve"

    notes = []
    stopped_chance = float(law.sf(speeds[-1]))
    if curve is not None and cut_out is None and shares[-1] and stopped_chance > _MOST_STOPPED:
        notes.append(
            f"The power curve ends at a speed of {speeds[-1]:g}, so the farm was taken to stop above that, "
            f"{stopped_chance:.1%} of the time. If it runs on, give cut_out."
        )
    starting_speed = speeds[max(int((shares > 0).argmax()) - 1, 0)]
    running_chance = float(law.sf(starting_speed)) - stopped_chance
    if running_chance < _LEAST_RUNNING:
        notes.append(f"The farm runs only {running_chance:.1%} of the time. Are its speeds and the wind's in one unit?")
    return WindFarm(law, speeds, capacity * shares, f"{text}, stopped above {speeds[-1]:g}", tuple(notes))


def _cubic_curve(cut_in: float | None, rated: float | None, cut_out: float | None) -> tuple[Array, Array, str]:
    """Return the speeds of the cubic power curve, the shares of the capacity at them, and a few words on it.

    The arguments are speeds in m/s, or None for the usual ones. The speeds that are returned rise from `cut_in` to
    `cut_out`.
    """
    cut_in = checks.finite_number("cut_in", _USUAL_CUT_IN if cut_in is None else cut_in)
    rated = checks.finite_number("rated", _USUAL_RATED if rated is None else rated)
    cut_out = checks.finite_number("cut_out", _USUAL_CUT_OUT if cut_out is None else cut_out)
    if not 0 <= cut_in < rated < cut_out:
        raise InputError(f"A wind farm needs 0 <= cut_in < rated < cut_out, not {cut_in:g}, {rated:g} and {cut_out:g}.")
    speeds = np.append(np.linspace(cut_in, rated, _POINTS), cut_out)
    shares = np.minimum((speeds**3 - cut_in**3) / (rated**3 - cut_in**3), 1)
    return speeds, shares, f"full from {rated:g}"


def _up_to_cut_out(speeds: Array, powers: Array, cut_out: float | None) -> tuple[Array, Array]:
    """Return a measured curve cut or extended to the cut-out speed, with its powers as shares of the largest.

    `speeds` rise, and `powers` has the output at each. If `cut_out` is None, the curve keeps its end, unless it still
    gives power there at a speed under `_LEAST_CUT_OUT`. It is then extended to the usual cut-out speed.
    """
    if cut_out is None and len(speeds) and powers[-1] and speeds[-1] < _LEAST_CUT_OUT:
        cut_out = _USUAL_CUT_OUT
    if cut_out is not None:
        is_kept = speeds < checks.positive("cut_out", cut_out)
        powers = np.append(powers[is_kept], np.interp(cut_out, speeds, powers))
        speeds = np.append(speeds[is_kept], cut_out)
    if len(speeds) < 2 or not powers.any():
        raise InputError("A power curve needs two or more speeds, and some power.")
    return speeds, powers / powers.max()


def _points_of_curve(curve: Any) -> tuple[Array, Array]:
    """Return the strictly rising speeds and the powers of a curve, in any form that `wind_farm` takes."""
    name = "The power curve"
    if isinstance(curve, str | os.PathLike):
        name += f" in {curve}"
        curve = _read_curve(curve)
    table = checks.number_array(name, list(curve.items()) if isinstance(curve, Mapping) else curve, 2)
    is_pair_of_arrays = isinstance(curve, tuple) and len(curve) == 2
    if table.shape[1] != 2 or is_pair_of_arrays:
        table = table.T
    if table.shape[1] != 2:
        raise InputError(f"{name} must have speeds and powers: two columns, or a pair of arrays.")
    speeds, powers = table[np.argsort(table[:, 0], kind="stable")].T
    is_negative = (powers < -_IDLE_DRAW * powers.max()) | (speeds < 0)
    if is_negative.any():
        first = is_negative.argmax()
        raise InputError(
            f"{name} is negative: {powers[first]:g} at a speed of {speeds[first]:g}. Write 0 where it idles."
        )
    # A step is written as two powers at one speed, so each repeated speed is moved up a little.
    repeats_so_far = np.cumsum(np.append(False, np.diff(speeds) == 0))
    return floats(speeds + 1e-9 * repeats_so_far), np.maximum(powers, 0)


def _read_curve(path: FilePath) -> list[list[float]]:
    """Return the speed and the power in each row of the CSV file at `path`."""
    text = without_footer(read_source(path).text)
    table = table_from(str(path), text, lambda cells: starts_table(cells, _SPEED_HEADERS))
    speed_column, power_column, body = two_columns(table, _SPEED_HEADERS, _POWER_HEADERS)
    if speed_column is None or power_column is None or not body:
        raise table.error(table.rows[0], "a header with the columns speed and power is needed, and rows under it.")
    table.check_unit(speed_column, "m/s")
    return [[table.number(row, speed_column), table.number(row, power_column)] for row in body]
