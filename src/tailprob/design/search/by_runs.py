"""The value that meets a target, from a few whole runs. It serves where runs are dear and no surrogate joins them."""

import contextlib
import math
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from tailprob.design.search.crossings import JUMP, spread_over
from tailprob.design.targets import TargetNotMet, jump, none_in_range, several_values
from tailprob.engine.tuning import LEAST_SAMPLES
from tailprob.questions.ranges import Range
from tailprob.result import Result, Status

# The slope may bridge a miss in the index that is under both of these. It is too rough to bridge a larger one.
_CLOSE, _CLOSE_IN_ERRORS = 0.1, 5.0
_CLOSE_WITHOUT_NOISE = 1e-3
SPAN = 0.25  # in the index, over which a slope is taken
_SLOPE_ERROR = 0.2
_APART = 4.0  # standard errors: two runs that differ by less give no slope
_LOOKED_AT, _HALVINGS = 4, 3  # times as far as an interval's end; and of the bracket where the index stops being level
_SCANS = (3, 5, 9)  # values at which a change of sign is looked for, until there is one
_FARTHEST = 6.0  # from the target: an index beyond this says only which side it is on
_NARROWEST = 2e-3  # of the range: a bracket in which the index still passes the target is a jump


class Root(NamedTuple):
    """The last run was at `checked_at`."""

    value: float
    interval: tuple[float, float]
    checked_at: float
    warnings: tuple[str, ...] = ()


def is_close(result: Result, target: float) -> bool:
    """Whether the slope may bridge the gap between this run's index and the target."""
    most = min(_CLOSE, _CLOSE_IN_ERRORS * _index_error(result)) if result.cv else _CLOSE_WITHOUT_NOISE
    return abs(target - result.reliability_index) <= most


def _index_error(result: Result) -> float:
    """The standard error of the index, which is 0 for an approximation."""
    if not result.cv:
        return 0.0
    high, low = -special.ndtri_exp(result.log_interval())
    return float(high - low) / (2 * float(special.ndtri(0.975)))


def bridged(value: float, slope: float, result: Result, target: float, bounds: Range) -> Root:
    """From a run at this value to the target, along the index's slope."""
    aim = value + (target - result.reliability_index) / slope
    low, high = bounds.low, bounds.high
    if result.cv is not None:
        ends = value + (target + special.ndtri_exp(result.log_interval())) / slope
        allowance = _SLOPE_ERROR * abs(aim - value)
        low, high = np.clip([ends.min() - allowance, ends.max() + allowance], low, high).tolist()
    return Root(float(np.clip(aim, bounds.low, bounds.high)), (low, high), value)


def borne_out(root: Root, result: Result, excess: Callable[[float], float], bounds: Range) -> Root:
    """With its interval widened on each side where the index levels off, so that no slope can say where it ends.

    `excess` gives the index less the target. Well beyond each end, it must differ from 0 by more than noise.
    """
    least, ends = _APART * _index_error(result), []
    if not least:
        return root
    for end, limit in zip(root.interval, (bounds.low, bounds.high)):
        inner, outer = end, _towards(limit, root.value, _LOOKED_AT * abs(end - root.value))
        while inner not in (limit, outer) and abs(excess(outer)) < least:
            inner, outer = outer, _towards(limit, root.value, _LOOKED_AT * abs(outer - root.value))
        has_levelled = inner != end
        for _ in range(_HALVINGS if has_levelled and inner != outer else 0):
            middle = (inner + outer) / 2
            inner, outer = (middle, outer) if abs(excess(middle)) < least else (inner, middle)
        ends.append(outer if has_levelled else end)
    return root._replace(interval=(ends[0], ends[1]))


def _towards(limit: float, start: float, distance: float) -> float:
    return limit if distance >= abs(limit - start) else start + math.copysign(distance, limit - start)


def slope_by_runs(runs: Mapping[float, Result], value: float) -> float | None:
    """Of the index, from the run at this value to the nearest one that differs by more than noise. None without one.

    If there is one on each side, the gentler slope is taken, since it gives the wider interval.
    """
    rises = {}
    for other, run in runs.items():
        rise = run.reliability_index - runs[value].reliability_index
        if _APART * math.hypot(_index_error(run), _index_error(runs[value])) < abs(rise) < _FARTHEST:
            rises[other] = rise
    below = max((other for other in rises if other < value), default=None)
    above = min((other for other in rises if other > value), default=None)
    slopes = [rises[other] / (other - value) for other in (below, above) if other is not None]
    return min(slopes, key=abs, default=None)


def check_was_run(result: Result, name: str, value: float) -> Result:
    is_searched = result.search is not None and result.search.complete
    if result.status == Status.UNRELIABLE and result.calls < LEAST_SAMPLES and not is_searched:
        raise TargetNotMet(f"The calls ran out before {name} = {value:.6g} could be checked. Raise max_calls.", result)
    return result


def root_by_runs(
    run_at: Callable[[float], Result], name: str, bounds: Range, target: float, tried: Collection[float] = ()
) -> Root:
    """`run_at` must remember its results, since it is asked again for them. It has those at the values `tried`."""
    excesses: dict[float, float] = {}

    def excess(value: float) -> float:
        index = check_was_run(run_at(value), name, value).reliability_index
        return excesses.setdefault(value, float(np.clip(index - target, -_FARTHEST, _FARTHEST)))

    for count in (0, *_SCANS):
        even = spread_over(bounds.choices or np.linspace(bounds.low, bounds.high, count).tolist(), count)
        values = sorted({*tried, *even})
        if changes := np.flatnonzero(np.diff([excess(value) >= 0 for value in values])).tolist():
            break
    else:
        nearest = min(values, key=lambda value: abs(excesses[value]))
        raise none_in_range(name, bounds[:2], target, nearest, run_at(nearest), len(values))
    others = several_values([(values[i] + values[i + 1]) / 2 for i in changes[1:]])
    (low, high), is_slow = values[changes[0] : changes[0] + 2], False
    while bounds.choices or not is_close(run_at(best := min(low, high, key=lambda end: abs(excess(end)))), target):
        between = [choice for choice in bounds.choices if low < choice < high]
        safe = max(low, high, key=excess)
        if bounds.choices and not between:
            return Root(bounds.as_given(safe), (safe, safe), safe, others)
        if not bounds.choices and high - low < _NARROWEST * (bounds.high - bounds.low):
            if abs(excess(high) - excess(low)) < JUMP:
                break
            return Root(safe, (low, high), safe, (jump(name, safe, target), *others))
        ends = abs(excess(low)), abs(excess(high))
        aim = low + (high - low) * (0.5 if is_slow or max(ends) == _FARTHEST else ends[0] / sum(ends))
        aim = min(between, key=lambda choice: abs(choice - aim), default=aim)
        is_slow = abs(excess(aim)) > min(ends) / 2
        low, high = (aim, high) if (excess(aim) >= 0) == (excess(low) >= 0) else (low, aim)
    runs = {value: run_at(value) for value in excesses}
    slope = slope_by_runs(runs, best) or (excess(high) - excess(low)) / (high - low)
    root = bridged(best, slope, run_at(best), target, bounds)._replace(warnings=others)
    with contextlib.suppress(TargetNotMet):
        root = borne_out(root, run_at(best), excess, bounds)
    return root
