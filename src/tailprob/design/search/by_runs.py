"""Finds the value of a parameter that meets a target from a few whole runs, where no surrogate joins them.

Such a value is a *root*, and the *excess* at a value is the reliability index there less the target. A bracket is
narrowed by false position and bisection, until a run is close enough for the index's slope to bridge the rest:
root = value + (target - index) / slope.

A *run* is a full estimate of the probability of failure at one value, and is held as a `Result`. Its `cv` is the
coefficient of variation, or None for an approximation such as FORM. `target` is the reliability index to reach.
`bounds` is the parameter's range, with its only allowed values as `choices` if it is discrete. A *bracket* is a pair of
values `low` and `high` whose excesses differ in sign, and a *miss* is the absolute value of an excess.
"""

import contextlib
import math
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from tailprob.design.search.crossings import JUMP, spread_over
from tailprob.design.targets import TargetNotMet, jump_warning, none_in_range, other_roots_warnings
from tailprob.engine.tuning import LEAST_SAMPLES
from tailprob.questions.ranges import Range
from tailprob.result import Result, Status

# The slope may bridge a miss in the index of at most this. It is too rough for a larger one, and less costs more runs.
_CLOSE = 0.1
# That miss must also be within this many of the run's standard errors.
_CLOSE_IN_ERRORS = 5.0
# A method without sampling error must come this close, since its runs are cheap and exact.
_CLOSE_WITHOUT_NOISE = 1e-3
# The interval allows for a slope that is off by this share.
_SLOPE_ERROR = 0.2
# Two indices that differ by fewer standard errors than this are not told apart.
_DISTINCT_ERRORS = 4.0
# To see whether the index levels off, it is looked at this many times as far out as an interval's end.
_LOOK_FACTOR = 4
# The place where it stops being level is then bisected this many times, at up to a run each.
_BISECTIONS = 3
# The range is scanned at these numbers of values in turn, until a crossing shows. Each value costs a run.
_SCAN_SIZES = (3, 5, 9)
# An index further than this from the target says only which side it is on.
_LARGEST_EXCESS = 6.0
# A bracket is narrowed to this share of the range at most. If the index still passes the target in it, it jumps.
_NARROWEST = 2e-3


class Root(NamedTuple):
    """A value of a parameter at which the index meets its target.

    Attributes
    ----------
    value : float
        The value.
    interval : tuple of float
        Its 95% interval, or the bracket about a jump.
    checked_at : float
        The value of the run that it rests on.
    warnings : tuple of str
        Warnings of a jump, or of other roots.
    """

    value: float
    interval: tuple[float, float]
    checked_at: float
    warnings: tuple[str, ...] = ()


def is_close(result: Result, target: float) -> bool:
    """Return whether the index of `result` is so near the `target` that the root may be extrapolated from it."""
    allowed_miss = min(_CLOSE, _CLOSE_IN_ERRORS * _index_error(result)) if result.cv else _CLOSE_WITHOUT_NOISE
    return abs(target - result.reliability_index) <= allowed_miss


def _index_error(result: Result) -> float:
    """Return the standard error of a result's index, which is 0 for an approximation."""
    if not result.cv:
        return 0.0
    high, low = -special.ndtri_exp(result.log_interval())
    return float(high - low) / (2 * float(special.ndtri(0.975)))


def extrapolated_root(value: float, slope: float, result: Result, target: float, bounds: Range) -> Root:
    """Return the root by linear extrapolation from `result`, which is the run at `value`, clipped to `bounds`.

    The root's interval is that of the run's index, carried over by the slope and widened for the slope's error. Without
    an error bar, it is the whole range.

    Parameters
    ----------
    value : float
        The parameter's value in the run.
    slope : float
        The derivative of the index by the parameter, which must not be 0.
    result : Result
        The run.
    target : float
        The reliability index to reach.
    bounds : Range
        The parameter's range.

    Returns
    -------
    Root
        The root and its interval, with `value` as its `checked_at`.
    """
    root = value + (target - result.reliability_index) / slope
    low = bounds.low
    high = bounds.high
    if result.cv is not None:
        ends = value + (target + special.ndtri_exp(result.log_interval())) / slope
        allowance = _SLOPE_ERROR * abs(root - value)
        low, high = np.clip([ends.min() - allowance, ends.max() + allowance], low, high).tolist()
    return Root(float(np.clip(root, bounds.low, bounds.high)), interval=(low, high), checked_at=value)


def widened_where_flat(root: Root, result: Result, excess: Callable[[float], float], bounds: Range) -> Root:
    """Return the root with its interval widened on each side where the index levels off.

    No slope can say where the interval ends on such a side. So well beyond each end, the excess must differ from 0 by
    more than the run's noise. Without sampling error, the root is returned as it is.

    Parameters
    ----------
    root : Root
        The root, with the interval that the slope gave.
    result : Result
        The run that the root rests on, whose standard error sets the noise.
    excess : callable
        Gives the excess at any value of the parameter, and may make a run to do so.
    bounds : Range
        The parameter's range, within which the interval stays.
    """
    noise = _DISTINCT_ERRORS * _index_error(result)
    if not noise:
        return root

    def is_flat_at(value: float) -> bool:
        return abs(excess(value)) < noise

    low = _end_of_flat_stretch(root.value, root.interval[0], bounds.low, is_flat_at)
    high = _end_of_flat_stretch(root.value, root.interval[1], bounds.high, is_flat_at)
    return root._replace(interval=(low, high))


def _end_of_flat_stretch(centre: float, end: float, limit: float, is_flat_at: Callable[[float], bool]) -> float:
    """Return an interval's `end`, moved from its `centre` towards the range's `limit` as far as the index is flat.

    Values ever further from the centre are tried, each `_LOOK_FACTOR` times as far as the last.

    Parameters
    ----------
    centre : float
        The root.
    end : float
        One end of the root's interval.
    limit : float
        The end of the parameter's range on the same side.
    is_flat_at : callable
        Says whether the index at a value cannot be told from the target.

    Returns
    -------
    float
        `end` itself, if the first value tried is not flat. Otherwise a value just past the flat stretch, or `limit` if
        the stretch reaches that.
    """

    def further_out(value: float) -> float:
        distance = _LOOK_FACTOR * abs(value - centre)
        return limit if distance >= abs(limit - centre) else centre + math.copysign(distance, limit - centre)

    inner = end
    outer = further_out(end)
    while inner not in (limit, outer) and is_flat_at(outer):
        inner = outer
        outer = further_out(outer)
    if inner == end:
        return end
    if inner != outer:
        for _ in range(_BISECTIONS):
            middle = (inner + outer) / 2
            if is_flat_at(middle):
                inner = middle
            else:
                outer = middle
    return outer


def slope_by_runs(runs: Mapping[float, Result], value: float) -> float | None:
    """Return the index's slope from the run at `value` to the nearest one that differs by more than noise, or None.

    If there is such a run on each side, the gentler slope is taken, since it gives the wider interval.

    `runs` holds the results so far, by the parameter's value.
    """
    rises = {}
    for other, result in runs.items():
        rise = result.reliability_index - runs[value].reliability_index
        noise = _DISTINCT_ERRORS * math.hypot(_index_error(result), _index_error(runs[value]))
        if noise < abs(rise) < _LARGEST_EXCESS:
            rises[other] = rise
    below = max((other for other in rises if other < value), default=None)
    above = min((other for other in rises if other > value), default=None)
    slopes = [rises[other] / (other - value) for other in (below, above) if other is not None]
    return min(slopes, key=abs, default=None)


def check_was_run(result: Result, name: str, value: float) -> Result:
    """Return the `result` of a run, or raise TargetNotMet if it is unreliable because it had too few calls.

    `name` is the parameter and `value` its value in that run, for the message.
    """
    # A run whose search for failure regions was completed did not lack calls, however few it made.
    is_searched = result.search is not None and result.search.complete
    if result.status == Status.UNRELIABLE and result.calls < LEAST_SAMPLES and not is_searched:
        raise TargetNotMet(f"The calls ran out before {name} = {value:.6g} could be checked. Raise max_calls.", result)
    return result


def root_by_runs(
    run_at: Callable[[float], Result], name: str, bounds: Range, target: float, tried: Collection[float] = ()
) -> Root:
    """Return the lowest root of the parameter `name` within `bounds`, or raise TargetNotMet.

    Parameters
    ----------
    run_at : callable
        Gives the result of a run at a value. It must remember its results, since it is asked for them again.
    name : str
        The parameter's name, for messages.
    bounds : Range
        The parameter's range.
    target : float
        The reliability index to reach.
    tried : collection of float
        The values at which `run_at` has results already. They are looked at first.

    Returns
    -------
    Root
        The lowest root that was found, with warnings of a jump or of other roots.
    """
    return _RootSearch(run_at, name, bounds, target).lowest_root(tried)


class _RootSearch:
    """One search by whole runs, for the value of the parameter `name` at which the index is `target`.

    `run_at` gives the result at a value, and remembers it. `bounds` is the parameter's range.
    """

    def __init__(self, run_at: Callable[[float], Result], name: str, bounds: Range, target: float) -> None:
        self._run_at = run_at
        self._name = name
        self._bounds = bounds
        self._target = target
        self._excesses: dict[float, float] = {}

    def lowest_root(self, tried: Collection[float]) -> Root:
        """Scan for brackets, starting with the values `tried`, and return the root in the lowest."""
        (low, high), *others = self._brackets(tried)
        root = self._root_among_choices(low, high) if self._bounds.choices else self._root_in_interval(low, high)
        other_roots = [(start + stop) / 2 for start, stop in others]
        return root._replace(warnings=(*root.warnings, *other_roots_warnings(other_roots)))

    def _excess(self, value: float) -> float:
        """Return the index of the run at this value less the target, clipped to be finite.

        The run is made if it is new, and the excess is recorded in `_excesses`.
        """
        index = check_was_run(self._run_at(value), self._name, value).reliability_index
        excess = float(np.clip(index - self._target, -_LARGEST_EXCESS, _LARGEST_EXCESS))
        return self._excesses.setdefault(value, excess)

    def _brackets(self, tried: Collection[float]) -> list[tuple[float, float]]:
        """Return the brackets from the lowest up, or raise TargetNotMet if there are none.

        The values `tried` already have runs, and are looked at first. Ever finer scans of the range are added to them,
        until the excess changes its sign between two neighbours.
        """
        bounds = self._bounds
        for count in (0, *_SCAN_SIZES):
            evenly_spaced = spread_over(bounds.choices or np.linspace(bounds.low, bounds.high, count).tolist(), count)
            values = sorted({*tried, *evenly_spaced})
            changes = np.flatnonzero(np.diff([self._excess(value) >= 0 for value in values])).tolist()
            if changes:
                return [(values[i], values[i + 1]) for i in changes]
        nearest = min(values, key=lambda value: abs(self._excesses[value]))
        raise none_in_range(self._name, bounds[:2], self._target, nearest, self._run_at(nearest), len(values))

    def _root_among_choices(self, low: float, high: float) -> Root:
        """Narrow a bracket down to two neighbouring choices, and return the one that meets the target."""
        was_slow = False
        while True:
            between = [choice for choice in self._bounds.choices if low < choice < high]
            if not between:
                safe = max(low, high, key=self._excess)
                return Root(self._bounds.as_given(safe), interval=(safe, safe), checked_at=safe)
            low, high, was_slow = self._narrowed_once(low, high, was_slow, between)

    def _root_in_interval(self, low: float, high: float) -> Root:
        """Return the root of a continuous parameter between `low` and `high`.

        The bracket is narrowed until the run at one end is close to the target, and the root is extrapolated from
        there. If the index jumps across a very narrow bracket, the safe end is returned with a warning.
        """
        bounds = self._bounds
        was_slow = False
        while True:
            best = min(low, high, key=lambda end: abs(self._excess(end)))
            if is_close(self._run_at(best), self._target):
                break
            if high - low < _NARROWEST * (bounds.high - bounds.low):
                safe = max(low, high, key=self._excess)
                if abs(self._excess(high) - self._excess(low)) < JUMP:
                    break
                return Root(
                    safe,
                    interval=(low, high),
                    checked_at=safe,
                    warnings=(jump_warning(self._name, safe, self._target),),
                )
            low, high, was_slow = self._narrowed_once(low, high, was_slow, [])
        runs = {value: self._run_at(value) for value in self._excesses}
        slope = slope_by_runs(runs, best) or (self._excess(high) - self._excess(low)) / (high - low)
        root = extrapolated_root(best, slope, self._run_at(best), self._target, bounds)
        with contextlib.suppress(TargetNotMet):
            root = widened_where_flat(root, self._run_at(best), self._excess, bounds)
        return root

    def _narrowed_once(
        self, low: float, high: float, was_slow: bool, choices: list[float]
    ) -> tuple[float, float, bool]:
        """Run one value within a bracket. Return the new ends, and whether the step failed to halve the miss.

        The value is found by false position, or by bisection if the last step was slow or an end is far off.

        Parameters
        ----------
        low, high : float
            The bracket's ends.
        was_slow : bool
            Whether the last step failed to halve the miss.
        choices : list of float
            The allowed values between the ends, of which the nearest is run. It is empty for a continuous parameter.

        Returns
        -------
        low, high : float
            The new bracket, of which one end is the value that was run.
        is_slow : bool
            Whether the miss at that value is over half the smaller one of the old ends.
        """
        misses = abs(self._excess(low)), abs(self._excess(high))
        share = 0.5 if was_slow or max(misses) == _LARGEST_EXCESS else misses[0] / sum(misses)
        aim = low + (high - low) * share
        value = min(choices, key=lambda choice: abs(choice - aim), default=aim)
        is_slow = abs(self._excess(value)) > min(misses) / 2
        if (self._excess(value) >= 0) == (self._excess(low) >= 0):
            return value, high, is_slow
        return low, value, is_slow
