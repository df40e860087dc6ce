"""The value that meets a target, from a few whole runs. It serves where runs are dear and no surrogate joins them."""

import math
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from tailprob.design.crossings import spread_over
from tailprob.design.targets import TargetNotMet, jump, none_in_range, several_values
from tailprob.engine.tuning import LEAST_SAMPLES
from tailprob.questions.ranges import Range
from tailprob.result import Result, Status

CLOSE = 0.1  # in the index: a miss that the slope may bridge
SPAN = 0.25  # in the index, over which a slope is taken
_SLOPE_ERROR = 0.2
_NOISE = 0.08  # in the index: two runs that differ by less give no slope
_SCANS = (3, 5, 9)  # values at which a change of sign is looked for, until there is one
_FARTHEST = 6.0  # from the target: an index beyond this says only which side it is on
_NARROWEST = 2e-3  # of the range: a bracket in which the index still passes the target is a jump


class Root(NamedTuple):
    """The last run was at `checked_at`."""

    value: float
    interval: tuple[float, float]
    checked_at: float
    warnings: tuple[str, ...] = ()


def bridged(value: float, slope: float, result: Result, target: float, bounds: Range) -> Root:
    """From a run at this value to the target, along the index's slope."""
    aim = value + (target - result.reliability_index) / slope
    low, high = bounds.low, bounds.high
    if result.cv is not None:
        ends = value + (target + special.ndtri_exp(result.log_interval())) / slope
        allowance = _SLOPE_ERROR * abs(aim - value)
        low, high = np.clip([ends.min() - allowance, ends.max() + allowance], low, high).tolist()
    return Root(float(np.clip(aim, bounds.low, bounds.high)), (low, high), value)


def slope_by_runs(indices: Mapping[float, float], value: float) -> float | None:
    """Of the index, from the run at this value to the nearest one that differs by more than noise. None without one."""
    apart = [other for other, index in indices.items() if _NOISE < abs(index - indices[value]) < _FARTHEST]
    if not apart:
        return None
    other = min(apart, key=lambda other: abs(other - value))
    return (indices[other] - indices[value]) / (other - value)


def check_was_run(result: Result, name: str, value: float) -> Result:
    if result.status == Status.UNRELIABLE and result.calls < LEAST_SAMPLES:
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
    while bounds.choices or abs(excess(best := min(low, high, key=lambda value: abs(excess(value))))) > CLOSE:
        between = [choice for choice in bounds.choices if low < choice < high]
        safe = max(low, high, key=excess)
        if bounds.choices and not between:
            return Root(bounds.as_given(safe), (safe, safe), safe, others)
        if not bounds.choices and high - low < _NARROWEST * (bounds.high - bounds.low):
            return Root(safe, (low, high), safe, (jump(name, safe, target), *others))
        ends = abs(excess(low)), abs(excess(high))
        aim = low + (high - low) * (0.5 if is_slow or max(ends) == _FARTHEST else ends[0] / sum(ends))
        aim = min(between, key=lambda choice: abs(choice - aim), default=aim)
        is_slow = abs(excess(aim)) > min(ends) / 2
        low, high = (aim, high) if (excess(aim) >= 0) == (excess(low) >= 0) else (low, aim)
    slope = slope_by_runs(excesses, best) or (excess(high) - excess(low)) / (high - low)
    return bridged(best, slope, run_at(best), target, bounds)._replace(warnings=others)
