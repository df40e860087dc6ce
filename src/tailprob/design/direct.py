"""`sweep` and `solve` for problems that share no calls between values of a parameter: grids and excursions.

Each value gets a run of its own. All runs have the same seed, so that their errors are alike and the reliability index
is a smooth function of the parameter, whose root Brent's method can find.

A *grid* is a power network, and an *excursion* is the event that a random process crosses a barrier within some time. A
*run* is one full estimate of the probability, and a *point* holds a value for each varied parameter. A *root* is a
value at which the index equals its target, and the *excess* is the index less the target. `bounds` is a parameter's
range, with its only allowed values as `choices` if it is discrete. `method` and `options` go to `estimate`.
"""

import math
from typing import Protocol, Unpack, runtime_checkable

import numpy as np
from scipy import optimize, special

from tailprob.basics.arrays import floats
from tailprob.design.answers import Solution, Sweep
from tailprob.design.search.by_runs import Root, root_by_runs
from tailprob.design.search.crossings import JUMP
from tailprob.design.targets import described, jump_warning, none_in_range, other_roots_warnings
from tailprob.errors import ConvergenceError, InputError
from tailprob.estimation import Options, estimate
from tailprob.methods.base import Method
from tailprob.methods.budgets import MAX_CALLS
from tailprob.problems.counting.failed_calls import FailedCalls
from tailprob.problems.dynamics.excursion import Excursion, has_noise
from tailprob.problems.problem import Problem
from tailprob.problems.unions.events import EventUnion
from tailprob.questions.ranges import Range
from tailprob.questions.space import Point
from tailprob.result import Result

# A crossing of the target is looked for among this many values. More would find narrower windows, at a run each.
_SCANNED_VALUES = 7
# The budget is split as if a search took this many runs.
_USUAL_RUNS = 25
# A root is found to within this share of the range. Each further digit costs about one more run.
_PRECISION = 1e-4
# The slope is taken over this share of the range on each side, which trades noise against curvature.
_SLOPE_STEP = 0.01
# An infinite index is clipped here, so that the root finder gets numbers.
_LARGEST_INDEX = 40.0


@runtime_checkable
class Direct(Protocol):
    """A power grid, which makes another problem for each value of its parameters.

    Attributes
    ----------
    parameters : dict
        The present values, by name.
    is_noisy : bool
        Whether its runs lie on no smooth curve, even with one seed.
    """

    parameters: dict[str, float]
    is_noisy: bool

    def at(self, **parameters: float) -> Problem | EventUnion:
        """Return the problem at these values of its parameters."""


class _SameSeedRuns:
    """Runs of a problem at values of the parameters in `names`, all with the seed of the first. Each is made once.

    Parameters
    ----------
    problem : Direct or Excursion
        The grid or the excursion, whose `at` gives the problem at any values.
    names : tuple of str
        The varied parameters, in the order in which a call takes their values.
    method : Method or str
        The method of each run.
    options : dict
        The keywords of `estimate`.
    expected_count : int
        The number of runs expected. An excursion's runs share one budget, which is split by this number.
    """

    def __init__(
        self,
        problem: Direct | Excursion,
        names: tuple[str, ...],
        method: Method | str,
        options: Options,
        expected_count: int,
    ) -> None:
        if isinstance(problem, Excursion) and options.get("store") is not None:
            raise InputError(
                "Each value of an excursion's constant is another model, so they cannot share a store. Leave it out."
            )
        self._problem = problem
        self._names = names
        self._method = method
        self._options = options
        self._expected_count = expected_count
        self._results: dict[Point, Result] = {}

    def __call__(self, *point: float) -> Result:
        """Return the result at these values of the parameters."""
        if point not in self._results:
            values = dict(zip(self._names, point))
            problem = self._problem.at(**values)
            options = self._options
            if isinstance(problem, Excursion):
                problem.varied = values
                options = options | {"max_calls": self._budget_for(point)}
            self._results[point] = estimate(problem, self._method, **options)
            self._options = self._options | {"seed": self._results[point].seed}
        return self._results[point]

    def _budget_for(self, point: Point) -> int:
        """Return the next run's even share of the calls that are left, and raise a ConvergenceError if none are."""
        calls_left = (self._options.get("max_calls") or MAX_CALLS) - self.calls - self.gradient_calls
        if calls_left < 1:
            raise ConvergenceError(f"The calls ran out before {described(self._names, point)}. Raise max_calls.")
        runs_left = max(self._expected_count - len(self._results), 1)
        return max(calls_left // runs_left, 1)

    @property
    def calls(self) -> int:
        """The calls of the model in all runs so far."""
        return sum(result.calls for result in self._results.values())

    @property
    def gradient_calls(self) -> int:
        """The calls of the gradient in all runs so far."""
        return sum(result.gradient_calls for result in self._results.values())

    @property
    def errors(self) -> FailedCalls | None:
        """The account of the calls that gave no number in all runs so far, or None if there were none."""
        accounts = [result.errors for result in self._results.values() if result.errors]
        if not accounts:
            return None
        return FailedCalls(tuple(kind for account in accounts for kind in account.kinds), accounts[0].on_error)


def sweep_directly(
    problem: Direct | Excursion,
    names: tuple[str, ...],
    points: list[Point],
    method: Method | str,
    **options: Unpack[Options],
) -> Sweep:
    """Return the sweep with a run at each of the `points`, which hold values of the parameters in `names`.

    Parameters
    ----------
    problem : Direct or Excursion
        The grid or the excursion.
    names : tuple of str
        The swept parameters.
    points : list of tuple
        A value for each name, at each point. A point that is listed twice is run once.
    method : Method or str
        The method of each run.
    **options
        The keywords of `estimate`. `max_calls` is for all of an excursion's runs together, but for each of a grid's.

    Returns
    -------
    Sweep
        The results in the order of the `points`, and the count of all calls.
    """
    runs = _SameSeedRuns(problem, names, method, options, expected_count=len(set(points)))
    results = tuple(runs(*point) for point in points)
    return Sweep(names, floats(points), results, runs.calls, runs.gradient_calls, runs.errors)


def solve_directly(
    problem: Direct | Excursion,
    name: str,
    bounds: Range,
    target: float,
    method: Method | str,
    **options: Unpack[Options],
) -> Solution:
    """Return the lowest value of the parameter `name`, within `bounds`, at which the reliability index is `target`.

    Noisy runs, as of an excursion that white noise drives, are bracketed with their errors in mind. Others go to
    Brent's method. TargetNotMet is raised if no value in the range is found to reach the target.

    Parameters
    ----------
    problem : Direct or Excursion
        The grid or the excursion.
    name : str
        The parameter to solve for.
    bounds : Range
        Its range.
    target : float
        The reliability index to reach.
    method : Method or str
        The method of each run.
    **options
        The keywords of `estimate`. `max_calls` is for all of an excursion's runs together, but for each of a grid's.

    Returns
    -------
    Solution
        The value with its interval, the run that it rests on, and the count of all calls.
    """
    runs = _SameSeedRuns(problem, (name,), method, options, expected_count=_USUAL_RUNS + len(bounds.choices))
    if has_noise(problem) or (isinstance(problem, Direct) and problem.is_noisy):
        root = root_by_runs(runs, name, bounds, target)
    else:
        root = _root_of_smooth_runs(runs, name, bounds, target)
    result = runs(root.checked_at)
    return Solution(
        name=name,
        value=root.value,
        interval=root.interval,
        target=target,
        checked_at=root.checked_at,
        result=result,
        calls=runs.calls,
        gradient_calls=runs.gradient_calls,
        warnings=root.warnings,
        errors=runs.errors,
    )


def _root_of_smooth_runs(runs: _SameSeedRuns, name: str, bounds: Range, target: float) -> Root:
    """Scan the range for crossings of the `target` index, and return the lowest, refined by Brent's method.

    `runs` gives the result at a value of the parameter `name`. Among choices, and where the index jumps past the
    target, the value on the safe side is returned.
    """
    ends = (bounds.low, bounds.high)
    width = bounds.high - bounds.low

    def excess(value: float) -> float:
        return float(np.clip(runs(float(value)).reliability_index, -_LARGEST_INDEX, _LARGEST_INDEX)) - target

    values = list(bounds.choices) or np.linspace(*ends, _SCANNED_VALUES).tolist()
    excesses = floats([excess(value) for value in values])
    crossings = np.flatnonzero(np.diff(excesses > 0))
    if not len(crossings):
        nearest = values[int(np.abs(excesses).argmin())]
        raise none_in_range(name, ends, target, nearest, runs(nearest), len(values))
    if bounds.choices:
        value, *others = [values[i + 1] if excesses[i + 1] > 0 else values[i] for i in crossings]
        return Root(
            bounds.as_given(value),
            interval=(value, value),
            checked_at=bounds.as_given(value),
            warnings=other_roots_warnings(others),
        )

    value, *others = [
        float(optimize.brentq(excess, values[i], values[i + 1], xtol=_PRECISION * width)) for i in crossings
    ]
    warnings = other_roots_warnings(others)
    result = runs(value)
    # The index's standard error is about cv / index, and a miss of three of those may be noise.
    allowed_miss = JUMP + 3 * (result.cv or 0) / max(target, 1)
    if abs(excess(value)) > allowed_miss or not math.isfinite(result.reliability_index):
        low, high = np.clip([value - 2 * _PRECISION * width, value + 2 * _PRECISION * width], *ends).tolist()
        safe = max(low, high, key=excess)
        return Root(safe, interval=(low, high), checked_at=safe, warnings=(jump_warning(name, safe, target), *warnings))

    # The slope carries the interval of the index over to the parameter.
    low, high = np.clip([value - _SLOPE_STEP * width, value + _SLOPE_STEP * width], *ends).tolist()
    slope = (excess(high) - excess(low)) / (high - low) or math.ulp(1)
    interval_ends = value + (target + special.ndtri_exp(result.log_interval())) / slope
    low, high = np.clip([min(*interval_ends, value), max(*interval_ends, value)], *ends).tolist()
    return Root(value, interval=(low, high), checked_at=value, warnings=warnings)
