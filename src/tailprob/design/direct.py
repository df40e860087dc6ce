"""Sweeps and targets for problems that share no calls between values: grids and excursions."""

import math
from typing import Protocol, Unpack, runtime_checkable

import numpy as np
from scipy import optimize, special

from tailprob.basics.arrays import floats
from tailprob.design.answers import Solution, Sweep
from tailprob.design.search.by_runs import root_by_runs
from tailprob.design.targets import described, jump, none_in_range, several_values
from tailprob.errors import ConvergenceError, InputError
from tailprob.estimation import MAX_CALLS, Options, estimate
from tailprob.methods.base import Method
from tailprob.problems.counting.failed_calls import FailedCalls
from tailprob.problems.dynamics.excursion import Excursion, has_noise
from tailprob.problems.problem import Problem
from tailprob.problems.unions.events import EventUnion
from tailprob.questions.ranges import Range
from tailprob.questions.space import Point
from tailprob.result import Result

_SCANNED = 7  # values at which a change of sign is looked for
_USUAL_RUNS = 25  # of a search for one value
_PRECISION = 1e-4  # of the range
_SPAN = 0.01  # of the range, on each side, over which the slope is taken
_JUMP = 0.1  # in the index
_FARTHEST = 40.0


@runtime_checkable
class Direct(Protocol):
    """A grid. The runs of one that `is_noisy` lie on no smooth curve, even with one seed."""

    parameters: dict[str, float]
    is_noisy: bool

    def at(self, **parameters: float) -> Problem | EventUnion: ...


class _Runs:
    """All with one seed, so that their curve is smooth. An excursion's `count` or so runs share one budget."""

    def __init__(
        self, problem: Direct | Excursion, names: tuple[str, ...], method: Method | str, options: Options, count: int
    ) -> None:
        self._problem, self._names, self._method, self._options = problem, names, method, options
        self._results, self._count = dict[Point, Result](), count
        if isinstance(problem, Excursion) and options.get("store") is not None:
            raise InputError(
                "Each value of an excursion's constant is another model, so they cannot share a store. Leave it out."
            )

    def __call__(self, *point: float) -> Result:
        if point not in self._results:
            problem, options = self._problem.at(**dict(zip(self._names, point))), self._options
            if isinstance(problem, Excursion):
                problem.varied = dict(zip(self._names, point))
                left = options.get("max_calls", MAX_CALLS) - self.calls - self.gradient_calls
                if left < 1:
                    raise ConvergenceError(
                        f"The calls ran out before {described(self._names, point)}. Raise max_calls."
                    )
                options = options | {"max_calls": max(left // max(self._count - len(self._results), 1), 1)}
            self._results[point] = estimate(problem, self._method, **options)
            self._options = self._options | {"seed": self._results[point].seed}
        return self._results[point]

    def solution(
        self,
        value: float,
        interval: tuple[float, float],
        target: float,
        warnings: tuple[str, ...],
        checked_at: float | None = None,
    ) -> Solution:
        result = self(checked_at := value if checked_at is None else checked_at)
        counts = self.calls, self.gradient_calls
        return Solution(self._names[0], value, interval, target, checked_at, result, *counts, warnings, self.errors)

    @property
    def calls(self) -> int:
        return sum(result.calls for result in self._results.values())

    @property
    def gradient_calls(self) -> int:
        return sum(result.gradient_calls for result in self._results.values())

    @property
    def errors(self) -> FailedCalls | None:
        own = [result.errors for result in self._results.values() if result.errors]
        return FailedCalls(tuple(kind for errors in own for kind in errors.kinds), own[0].on_error) if own else None


def sweep_directly(
    problem: Direct | Excursion,
    names: tuple[str, ...],
    points: list[Point],
    method: Method | str,
    **options: Unpack[Options],
) -> Sweep:
    runs = _Runs(problem, names, method, options, len(set(points)))
    return Sweep(
        names, floats(points), tuple(runs(*point) for point in points), runs.calls, runs.gradient_calls, runs.errors
    )


def solve_directly(
    problem: Direct | Excursion,
    name: str,
    bounds: Range,
    target: float,
    method: Method | str,
    **options: Unpack[Options],
) -> Solution:
    ends, width = bounds[:2], bounds.high - bounds.low
    runs = _Runs(problem, (name,), method, options, _USUAL_RUNS + len(bounds.choices))
    if has_noise(problem) or (isinstance(problem, Direct) and problem.is_noisy):
        root = root_by_runs(runs, name, bounds, target)
        return runs.solution(root.value, root.interval, target, root.warnings, root.checked_at)

    def excess(value: float) -> float:
        return float(np.clip(runs(float(value)).reliability_index, -_FARTHEST, _FARTHEST)) - target

    values = list(bounds.choices) or np.linspace(*ends, _SCANNED).tolist()
    excesses = floats([excess(value) for value in values])
    if not len(changes := np.flatnonzero(np.diff(excesses > 0))):
        nearest = values[int(np.abs(excesses).argmin())]
        raise none_in_range(name, ends, target, nearest, runs(nearest), len(values))
    if bounds.choices:
        value, *others = (values[i + (excesses[i + 1] > 0)] for i in changes)
        return runs.solution(bounds.as_given(value), (value, value), target, several_values(others))
    value, *others = (float(optimize.brentq(excess, *values[i : i + 2], xtol=_PRECISION * width)) for i in changes)
    result = runs(value)
    if abs(excess(value)) > _JUMP + 3 * (result.cv or 0) / max(target, 1) or not math.isfinite(
        result.reliability_index
    ):
        low, high = np.clip([value - 2 * _PRECISION * width, value + 2 * _PRECISION * width], *ends).tolist()
        value = max(low, high, key=excess)
        return runs.solution(value, (low, high), target, (jump(name, value, target), *several_values(others)))
    low, high = np.clip([value - _SPAN * width, value + _SPAN * width], *ends).tolist()
    slope = (excess(high) - excess(low)) / (high - low) or math.ulp(1)
    band = value + (target + special.ndtri_exp(result.log_interval())) / slope
    low, high = np.clip([min(*band, value), max(*band, value)], *ends).tolist()
    return runs.solution(value, (low, high), target, several_values(others))
