"""`solve`: the value of one parameter at which the reliability index meets a target.

Such a value is a *root*, and the *excess* is the index less the target. A surrogate over the inputs and the parameter
gives a first root, and runs of the true model refine it by secant steps. If those do not converge, as where the index
jumps, the true model is scanned along the range. If that fails too, whole runs bracket the root.

The *surrogate* is a cheap fit to the model's limit states. A *run* is a full estimate of the probability at one value,
and its *miss* is the absolute value of its excess. A *scan* reads a first-order index at many values, from two calls of
the model on each *ray*, a line from the origin of standard normal space towards failure. A *crossing* is a pair of
close values whose excesses differ in sign. A discrete parameter has a list of *choices*.

The surrogate's *reserve* at a value is its least margin on a sphere in standard normal space. The *locator* trains the
surrogate, and tunes the sphere's radius until a reserve of 0 means that the index is on the target.
"""

import contextlib
import itertools
import math
from collections.abc import Sequence
from typing import Unpack

import numpy as np
from scipy import optimize

from tailprob.basics.arrays import Array
from tailprob.design.answers import Solution
from tailprob.design.cheap_solving import solve_cheaply
from tailprob.design.direct import Direct, solve_directly
from tailprob.design.search.by_runs import (
    Root,
    check_was_run,
    extrapolated_root,
    is_close,
    root_by_runs,
    slope_by_runs,
    widened_where_flat,
)
from tailprob.design.search.crossings import JUMP, Crossing, brackets, narrowed, spread_over
from tailprob.design.search.joint import JointSurrogate
from tailprob.design.search.locating import Locator
from tailprob.design.search.scanning import SCANNED_VALUES, Scanner
from tailprob.design.targets import (
    TargetNotMet,
    design_problem,
    index_range,
    indices_from,
    jump_warning,
    none_in_range,
    other_roots_warnings,
)
from tailprob.engine.cheap.budget import ESTIMATES_OF_A_DESIGN
from tailprob.errors import InputError
from tailprob.estimation import Options, open_campaign
from tailprob.methods.base import Method
from tailprob.models.calling.evaluator import BudgetExhausted
from tailprob.problems.dynamics.excursion import Excursion
from tailprob.problems.problem import Problem
from tailprob.questions.ranges import Bounds, checked_range
from tailprob.questions.space import Point, Space
from tailprob.result import Result, Status

# The surrogate is searched for roots among this many values, or choices. More would find closer roots, more slowly.
_SURROGATE_VALUES = 13
_SURROGATE_CHOICES = 200
# A root on the surrogate is refined to within this share of its bracket.
_ROOT_PRECISION = 1e-4
# Training may stop once the importance density has this relative variance. It is loose, since a true run follows.
_ENOUGH_VARIANCE = 0.5
# The secant steps, and the scans, each stop after this many whole runs.
_MOST_RUNS = 6
# A secant step counts a miss in the index as at most this, since a run far from the target may give an infinite one.
_LARGEST_MISS = 3
# A scan that no run has corrected is believed only where its excess is over this. Less would raise false alarms.
_CLEAR_EXCESS = 0.5
# The surrogate's slope is taken over a change in the index of 1 to 4 times this, which trades noise against curvature.
_SLOPE_RISE = 0.25
# The step for that slope starts at this share of the range, is adjusted this often, and grows by at most this factor.
_FIRST_STEP = 0.02
_STEP_TRIALS = 4
_MOST_STEP_GROWTH = 8
# The surrogate's index is clipped to these limits, so that its differences are finite.
_INDEX_LIMITS = (-9, 40)
_LEAST_RISE = 1e-9  # This takes the place of a change of 0 in the index, so that nothing is divided by 0.
# A warning lists at most this many values at which the model gave no number.
_VALUES_NAMED = 5


def solve(
    problem: Problem | Direct,
    parameter: str,
    between: Bounds,
    method: Method | str = "auto",
    *,
    reliability_index: float | None = None,
    probability: float | None = None,
    **options: Unpack[Options],
) -> Solution:
    """Find the value of a parameter at which a problem has a target reliability index or probability.

    Of several such values the lowest is given, and a warning names the others. Where the index jumps past the target,
    and among choices, the value lies just on the safe side.

    Parameters
    ----------
    problem : Problem
        A problem with parameters, an `Excursion`, or a grid. For the target of one mode, pass `problem.mode(name)`.
    parameter : str
        The name of a parameter, of a constant among the inputs, or of a definition that is a number.
    between : pair or collection of float
        Where it may lie. A pair is an interval. A `range`, a set, or a list of three or more holds the only choices.
    method : Method or str, default "auto"
        The method of the runs that check a value, as for `estimate`.
    reliability_index : float, optional
        The target index. Give either this or `probability`.
    probability : float, optional
        The target probability of failure.
    **options
        The keywords of `estimate`: `target_cv`, `max_calls`, `seed`, `workers`, `executor`, `store`, `progress` and
        `trust_store`. `max_calls` is for all steps together, except on a grid, where it is for each run.

    Returns
    -------
    Solution
        The `value` with its 95% `interval`, and the `result` of a run of the true model close to it.

    Raises
    ------
    TargetNotMet
        If the range holds no such value, or the calls ran out. Its `result` is the run that came nearest.
    InputError
        If the parameter cannot vary, if the range is empty, or unless there is exactly one target.

    Examples
    --------
    >>> import tailprob as tp
    >>> tie = tp.Problem("10 * area - S", {"S": tp.normal(20, 2)}, parameters={"area": 3})
    >>> solution = tp.solve(tie, "area", between=(2, 4), reliability_index=3, seed=1)
    >>> round(solution.value, 1)
    2.6
    """
    targets = indices_from(reliability_index, probability)
    if None not in targets:
        raise InputError("solve takes one target. For a mode's, pass problem.mode(name).")
    bounds = checked_range(parameter, between)
    if isinstance(problem, Direct | Excursion):
        return solve_directly(problem, parameter, bounds, targets[None], method, **options)
    problem = design_problem(problem, [parameter])
    with open_campaign(problem, method, ESTIMATES_OF_A_DESIGN, **options) as campaign:
        space = Space(problem, {parameter: bounds})
        if campaign.run.is_cheap:
            return solve_cheaply(campaign, space, targets[None])
        return _TargetSolver(JointSurrogate(campaign, space), targets[None]).solution()


class _TargetSolver:
    """One search for the value of the `joint` surrogate's single parameter at which the index is `target`.

    `joint` also holds the budget, and makes all calls and runs of the model.
    """

    def __init__(self, joint: JointSurrogate, target: float) -> None:
        self._joint = joint
        self._target = target
        # The key None means the whole system. The goal holds its target, and the sphere on which reserves are read.
        self._locator = Locator(joint, targets={None: target}, enough_variance=_ENOUGH_VARIANCE)
        self._goal = self._locator.goals[0]
        (self._name,) = joint.space.names
        self._range = joint.space.ranges[0]
        self._low = float(joint.space.low[0])
        self._high = float(joint.space.high[0])
        self._roots: list[float] = []  # The surrogate or the latest scan shows these, from the lowest up.
        self._runs: dict[float, Result] = {}
        self._latest_value = math.nan  # This is the value whose run was last asked for.

    def solution(self) -> Solution:
        """Return the solution by the first way that succeeds, or raise TargetNotMet.

        The surrogate gives a first value. For a continuous parameter, secant steps are tried from there. Then comes a
        scan, or whole runs alone if the problem has evidence, such as a proof load, that depends on the parameter.
        """
        if self._range.choices:
            (value,) = self._locator.locate(self._nearest_choice)
        else:
            (value,) = self._locator.locate(self._lowest_root)
            solution = self._by_secants(value)
            if solution is not None:
                return solution
        # A scan reads the model's margins alone, so it is blind to evidence that moves with the parameter.
        return self._by_runs() if self._joint.space.moving_evidence else self._by_scanning(value)

    def _by_secants(self, value: float) -> Solution | None:
        """Refine the surrogate's root `value` by whole runs.

        Returns None if a lower root shows, or once a run has not halved the miss, as it would with a smooth index.

        Otherwise it returns the solution from the first run that is close to the target. It also gives up with None if
        the surrogate has no root, if a step makes no move, or if the runs or the calls are used up.
        """
        target = self._target
        slope = self._surrogate_slope(value)
        last_value = math.nan
        last_index = math.nan
        for step in range(_MOST_RUNS):
            result = self._run_at(value)
            index = float(np.clip(result.reliability_index, target - _LARGEST_MISS, target + _LARGEST_MISS))
            if result.cv:
                slope = slope_by_runs(self._runs, value) or slope
            elif step and value != last_value and index != last_index:
                slope = (index - last_index) / (value - last_value)
            if is_close(result, target):
                return None if self._has_lower_root(value, slope) else self._extrapolated(value, slope, result)
            next_value = float(np.clip(value + (target - index) / slope, self._low, self._high))
            # The first step went by the surrogate's slope, so a slow one says nothing of the model.
            is_slow = step > 0 and len(self._runs) > 2 and abs(target - index) > abs(target - last_index) / 2
            if is_slow or next_value == value or not self._roots or self._joint.run.remaining < result.calls:
                break
            last_value = value
            last_index = index
            value = next_value
        return None

    def _has_lower_root(self, value: float, slope: float) -> bool:
        """Return whether one batch of calls finds a root under `value`, where the index has this `slope`.

        By the slope, the index at all lower values should lie on one side of the target. If a scan puts it clearly on
        the other side at any of them, it has crossed the target in between.
        """
        # A scan cannot see the effect of evidence that depends on the parameter.
        if self._joint.space.moving_evidence:
            return False
        count = math.ceil(self._joint.batch_size / 2)  # A scan makes two calls at each value.
        lower_values = np.linspace(self._low, value, count, endpoint=False).tolist()
        try:
            excesses = Scanner(self._joint, [self._goal]).excesses([(lower,) for lower in lower_values])
        except BudgetExhausted:
            return False
        return bool((excesses * np.sign(slope) > _CLEAR_EXCESS).any())

    def _by_scanning(self, value: float) -> Solution:
        """Scan the true model along the range, and check what that shows by whole runs. The first is at `value`.

        The crossings of the latest scan replace `_roots`. If runs bear out none of them, the root is found by runs
        alone, or TargetNotMet is raised.
        """
        scanner = Scanner(self._joint, [self._goal])
        are_choices = bool(self._range.choices)
        candidates = self._range.choices or np.linspace(self._low, self._high, SCANNED_VALUES).tolist()
        values = spread_over(candidates, SCANNED_VALUES)

        def excesses(values: Sequence[float]) -> Array:
            return scanner.excesses([(scanned,) for scanned in values])

        with contextlib.suppress(BudgetExhausted):
            for _ in range(_MOST_RUNS):
                if self._runs:
                    value = self._latest_value
                result = self._run_at(value)
                scanner.learn((value,), result, [result])
                crossings, nearest = brackets(excesses, values, are_choices=are_choices)
                self._roots = [(low + high) / 2 for low, high in crossings]
                if crossings:
                    solution = self._at_crossing(narrowed(excesses, *crossings[0], self._range.choices))
                    if solution is not None:
                        return solution
                    continue
                result = self._run_at(nearest)
                if is_close(result, self._target) and not are_choices:
                    return self._extrapolated(nearest, self._surrogate_slope(nearest), result)
                run_agrees_with_scan = (result.reliability_index > self._target) == (excesses([nearest])[0] >= 0)
                if run_agrees_with_scan:
                    if self._bracket_by_runs():
                        break
                    raise none_in_range(self._name, (self._low, self._high), self._target, nearest, result, len(values))
        # Two points on a ray cannot read a corner or a rare state, so whole runs have the last word.
        if self._bracket_by_runs():
            return self._by_runs()
        result = self._runs[self._latest_value]
        raise TargetNotMet(
            f"No value of {self._name} with an index of {self._target:.4g} was reached: the last run, at "
            f"{self._latest_value:.6g}, has {result.reliability_index:.3f}. Raise max_calls, or sweep the range to see "
            "how the index runs.",
            result,
        )

    def _at_crossing(self, crossing: Crossing) -> Solution | None:
        """Return the solution at a crossing that a scan found, or None if whole runs do not bear it out.

        `crossing` holds two close values: `safe`, which meets the target by the scan, and `unsafe`, which does not. Its
        `jump` is the difference of the index between them, and its `slope` the index's derivative. Without a jump, the
        root is extrapolated from a run at `safe`. At a jump or among choices, both values are run, and `safe` is the
        answer.
        """
        target = self._target
        safe = crossing.safe
        result = self._run_at(safe)
        if not self._range.choices and crossing.jump < JUMP:
            return self._extrapolated(safe, crossing.slope, result) if is_close(result, target) else None
        safe_low, safe_high = index_range(result)
        if safe_high < target or (result.status == Status.UNRELIABLE and safe_low < target):
            return None
        unsafe_low, unsafe_high = index_range(self._run_at(crossing.unsafe))
        if unsafe_low > target:
            return None
        if self._range.choices:
            return self._answer_with_warnings(
                Root(self._range.as_given(safe), interval=(safe, safe), checked_at=safe), result
            )
        # A scan can take a change of its ray for a jump, so the two runs must differ too.
        if safe_low <= unsafe_high:
            return None
        interval = min(safe, crossing.unsafe), max(safe, crossing.unsafe)
        root = Root(safe, interval, checked_at=safe, warnings=(jump_warning(self._name, safe, target),))
        return self._answer_with_warnings(root, result)

    def _bracket_by_runs(self) -> bool:
        """Return whether whole runs lie on both sides of the target. If need be, the ends of the range are run."""

        def is_bracketed() -> bool:
            return len({result.reliability_index > self._target for result in self._runs.values()}) > 1

        for end in (self._low, self._high):
            if is_bracketed():
                return True
            if self._joint.run.remaining > max(result.calls for result in self._runs.values()):
                self._run_at(end)
        return is_bracketed()

    def _by_runs(self) -> Solution:
        """Find the root by whole runs alone, starting from those that have been made."""
        root = root_by_runs(self._run_at, self._name, self._range, self._target, list(self._runs))
        return self._answer(root, self._run_at(root.checked_at))

    def _extrapolated(self, value: float, slope: float, result: Result) -> Solution:
        """Return the solution from a `result` at `value` that is close to the target, and the index's `slope` there."""
        if result.cv:
            slope = slope_by_runs(self._runs, value) or slope
        root = extrapolated_root(value, slope, result, self._target, self._range)
        if result.cv:
            bias = result.reliability_index - self._surrogate_index(value)
            # The surrogate shows the index's shape for nothing, if it has this run's index about right.
            # `kept` returns this verdict, or the stored one if the search is being replayed.
            trusts_surrogate = self._joint.kept("surrogate is right", bool(abs(bias) < _SLOPE_RISE / 2))

            def excess(other: float) -> float:
                if trusts_surrogate:
                    return self._surrogate_index(other) + bias - self._target
                return self._run_at(other).reliability_index - self._target

            with contextlib.suppress(TargetNotMet):
                root = widened_where_flat(root, result, excess, self._range)
        return self._answer_with_warnings(root, result)

    def _run_at(self, value: float) -> Result:
        """Return a whole run at this value, which is made only once and kept in `_runs`.

        The value becomes `_latest_value`. While no root is known, the run may use only a quarter of the calls left.
        """
        self._latest_value = value
        if value not in self._runs:
            remaining = self._joint.run.remaining
            self._runs[value] = self._joint.estimate((value,), remaining if self._roots else remaining // 4)
        return check_was_run(self._runs[value], self._name, value)

    def _surrogate_index(self, value: float) -> float:
        """Return the surrogate's reliability index at this value, clipped to be finite."""
        return float(np.clip(self._locator.index_at(self._goal, (value,))[0], *_INDEX_LIMITS))

    def _surrogate_reserve(self, value: float) -> float:
        """Return the surrogate's least margin on the target's sphere, which is positive where the target is met."""
        return float(self._locator.reserves(self._goal, (float(value),)).min())

    def _surrogate_slope(self, value: float) -> float:
        """Return the derivative of the surrogate's index by the parameter at this value. It is never 0."""
        width = self._high - self._low
        step = _FIRST_STEP * min(width, abs(value) or math.inf)
        slope = 0.0
        for _ in range(_STEP_TRIALS):
            below = max(value - step, self._low)
            above = min(value + step, self._high)
            index_below = self._surrogate_index(below)
            rise = self._surrogate_index(above) - index_below
            slope = rise / (above - below)
            if _SLOPE_RISE < abs(rise) < 4 * _SLOPE_RISE:
                break
            step *= min(2 * _SLOPE_RISE / max(abs(rise), _LEAST_RISE), _MOST_STEP_GROWTH)
        return self._joint.kept("slope", slope or _LEAST_RISE / width)

    def _nearest_choice(self) -> Point:
        """Return the choice at which the surrogate's reserve is nearest 0, as a design of one value."""
        choices = spread_over(self._range.choices, _SURROGATE_CHOICES)
        return (min(choices, key=lambda choice: abs(self._surrogate_reserve(choice))),)

    def _lowest_root(self) -> Point:
        """Return the surrogate's lowest root, and store all its roots in `_roots`.

        Without any root, the value whose reserve is nearest 0 is returned.
        """
        spaced = np.geomspace if self._low > 0 else np.linspace
        values = spaced(self._low, self._high, _SURROGATE_VALUES)
        reserves = np.array([self._surrogate_reserve(value) for value in values])
        self._roots = [
            self._root_between(values[i : i + 2].tolist(), reserves[i : i + 2].tolist())
            for i in np.flatnonzero(np.diff(reserves > 0))
        ]
        return (self._roots[0] if self._roots else float(values[np.abs(reserves).argmin()]),)

    def _root_between(self, ends: list[float], end_reserves: list[float]) -> float:
        """Return the value between the two `ends` at which the surrogate's reserve is 0.

        `end_reserves` holds the reserves at those ends, which have opposite signs.
        """
        reserve_at_end = dict(zip(ends, end_reserves))

        # A new search for the worst point could change an end's sign, so the ends keep their reserves.
        def reserve(value: float) -> float:
            return reserve_at_end.get(value) or self._surrogate_reserve(value)

        return float(optimize.brentq(reserve, *ends, xtol=_ROOT_PRECISION * np.ptp(ends), disp=False))

    def _other_roots(self) -> list[float]:
        """Return the roots after the first, less any across which a scan of the true model finds no change of sign.

        No scan is made for a discrete parameter, for evidence that depends on the parameter, or without calls for it.
        All later roots are then returned.
        """
        if len(self._roots) < 2 or self._joint.space.moving_evidence or self._range.choices:
            return self._roots[1:]
        between = [*((low + high) / 2 for low, high in itertools.pairwise(self._roots)), self._high]
        try:
            excesses = Scanner(self._joint, [self._goal]).excesses([(value,) for value in between])
        except BudgetExhausted:
            return self._roots[1:]
        return list(itertools.compress(self._roots[1:], np.diff(excesses >= 0)))

    def _answer_with_warnings(self, root: Root, result: Result) -> Solution:
        """Return the solution at a root, with warnings of other roots and of values where the model gave no number.

        `result` is the run on which the `root` rests.
        """
        warnings = [*root.warnings, *other_roots_warnings(self._other_roots())]
        # This maps each design at which a whole batch gave no number to the reason.
        broken = self._joint.broken
        if broken:
            listed = ", ".join(f"{point[0]:.4g}" for point in sorted(broken)[:_VALUES_NAMED])
            warnings.append(f"The model gave no number at {self._name} = {listed}: {next(iter(broken.values()))}.")
        return self._answer(root._replace(warnings=tuple(warnings)), result)

    def _answer(self, root: Root, result: Result) -> Solution:
        """Return the solution at a root, whose last run gave this `result`."""
        run = self._joint.run
        errors, error_warnings = self._joint.failed_calls(result)
        return Solution(
            name=self._name,
            value=root.value,
            interval=root.interval,
            target=self._target,
            checked_at=root.checked_at,
            result=result,
            calls=run.calls,
            gradient_calls=run.gradient_calls,
            warnings=(*self._joint.campaign.warnings, *root.warnings, *error_warnings),
            errors=errors,
            coarse_calls=run.coarse_calls,
        )
