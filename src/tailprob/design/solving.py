"""The value of one parameter at which a target is met."""

import contextlib
import itertools
import math
from collections.abc import Sequence
from typing import Unpack

import numpy as np
from scipy import optimize

from tailprob.basics.arrays import Array
from tailprob.design.answers import Solution
from tailprob.design.direct import Direct, solve_directly
from tailprob.design.search.by_runs import (
    SPAN,
    Root,
    borne_out,
    bridged,
    check_was_run,
    is_close,
    root_by_runs,
    slope_by_runs,
)
from tailprob.design.search.crossings import JUMP, Crossing, brackets, narrowed, spread_over
from tailprob.design.search.joint import Joint
from tailprob.design.search.locating import Locator
from tailprob.design.search.scanning import SCANNED, Scanner
from tailprob.design.targets import (
    TargetNotMet,
    design_problem,
    index_range,
    indices_from,
    jump,
    none_in_range,
    several_values,
)
from tailprob.errors import InputError
from tailprob.estimation import Options, opened
from tailprob.methods.base import Method
from tailprob.models.calling.evaluator import BudgetExhausted
from tailprob.problems.dynamics.excursion import Excursion
from tailprob.problems.problem import Problem
from tailprob.questions.ranges import Bounds, checked_range
from tailprob.questions.space import Point, Space
from tailprob.result import Result, Status

_SCANNED = 13  # values at which the surrogate is asked for a change of sign
_MOST_CHOICES = 200  # at which the surrogate is asked
_ENOUGH = 0.5  # a relative variance. A run of the true model follows, so the surrogate need only come close.
_CLEARLY = 0.5  # in the index, for a first-order one that no run has set right
_MOST_RUNS = 6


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
    """The value of `parameter`, within `between`, at which the problem has this index or this probability.

    If the range holds none, `TargetNotMet` is raised with the nearest result. Of several, the lowest is given, and a
    warning names the others. Where the index jumps past the target, the value lies just on the safe side. So it does
    among choices, which `between` holds if it is a `range`, a set or a list of three or more.
    The options are those of `estimate`, for all steps together.
    """
    targets = indices_from(reliability_index, probability)
    if None not in targets:
        raise InputError("solve takes one target. For a mode's, pass problem.mode(name).")
    bounds = checked_range(parameter, between)
    if isinstance(problem, Direct | Excursion):
        return solve_directly(problem, parameter, bounds, targets[None], method, **options)
    problem = design_problem(problem, [parameter])
    with opened(problem, method, **options) as campaign:
        return _Solver(Joint(campaign, Space(problem, {parameter: bounds})), targets[None]).solution()


def _solution(joint: Joint, root: Root, target: float, result: Result) -> Solution:
    run, (errors, warnings) = joint.run, joint.failures(result)
    counts = run.calls, run.gradient_calls
    answer = joint.space.names[0], root.value, root.interval, target, root.checked_at, result
    return Solution(*answer, *counts, (*root.warnings, *warnings), errors, run.coarse_calls)


class _Solver:
    def __init__(self, joint: Joint, target: float) -> None:
        self._joint, self._locator = joint, Locator(joint, {None: target}, _ENOUGH)
        self._goal, (self._name,) = self._locator.goals[0], joint.space.names
        self._low, self._high = float(joint.space.low[0]), float(joint.space.high[0])
        self._range, self._roots = joint.space.ranges[0], list[float]()
        self._runs, self._latest = dict[float, Result](), math.nan

    def solution(self) -> Solution:
        (value,) = self._locator.locate(self._nearest_choice if self._range.choices else self._lowest_root)
        solution = None if self._range.choices else self._by_secants(value)
        # A scan reads the model's margins alone, so it is blind to evidence that moves with the parameter.
        return solution or (self._by_runs() if self._joint.space.moving_evidence else self._by_scanning(value))

    def _by_runs(self) -> Solution:
        root = root_by_runs(self._estimate, self._name, self._range, self._goal.target, list(self._runs))
        return _solution(self._joint, root, self._goal.target, self._estimate(root.checked_at))

    def _by_secants(self, value: float) -> Solution | None:
        """From the surrogate's value. None once a run has not halved the miss, as it would if the index were smooth."""
        slope, target, run = self._slope(value), self._goal.target, self._joint.run
        earlier: tuple[float, float] | None = None
        for _ in range(_MOST_RUNS):
            result = self._estimate(value)
            index = float(np.clip(result.reliability_index, target - 3, target + 3))
            if earlier and not result.cv and value != earlier[0] and index != earlier[1]:
                slope = (index - earlier[1]) / (value - earlier[0])
            elif result.cv:
                slope = slope_by_runs(self._runs, value) or slope
            if is_close(result, target):
                return None if self._has_lower_root(value, slope) else self._bridged(value, slope, result)
            aim = float(np.clip(value + (target - index) / slope, self._low, self._high))
            # The first step went by the surrogate's slope, so a slow one says nothing of the model.
            is_slow = earlier is not None and len(self._runs) > 2 and abs(target - index) > abs(target - earlier[1]) / 2
            if is_slow or aim == value or not self._roots or run.remaining < result.calls:
                break
            earlier, value = (value, index), aim
        return None

    def _has_lower_root(self, value: float, slope: float) -> bool:
        """Whether one batch finds a lower value clearly on the other side of the target than this slope says."""
        if self._joint.space.moving_evidence:
            return False
        values = np.linspace(self._low, value, -(-self._joint.batch_size // 2), endpoint=False).tolist()
        with contextlib.suppress(BudgetExhausted):
            excesses = Scanner(self._joint, [self._goal]).excesses([(own,) for own in values])
            return bool((excesses * np.sign(slope) > _CLEARLY).any())
        return False

    def _by_scanning(self, value: float) -> Solution:
        scanner, target, are_choices = Scanner(self._joint, [self._goal]), self._goal.target, bool(self._range.choices)
        values = spread_over(self._range.choices or np.linspace(self._low, self._high, SCANNED).tolist(), SCANNED)

        def excesses(values: Sequence[float]) -> Array:
            return scanner.excesses([(own,) for own in values])

        with contextlib.suppress(BudgetExhausted):
            for _ in range(_MOST_RUNS):
                value = self._latest if self._runs else value
                scanner.learn((value,), self._estimate(value), [self._estimate(value)])
                found, nearest = brackets(excesses, values, are_choices=are_choices)
                self._roots = [(low + high) / 2 for low, high in found]
                if found:
                    solution = self._at_crossing(narrowed(excesses, *found[0], self._range.choices))
                elif is_close(result := self._estimate(nearest), target) and not are_choices:
                    solution = self._bridged(nearest, self._slope(nearest), result)
                elif (result.reliability_index > target) == (excesses([nearest])[0] >= 0):
                    if self._runs_bracket_target():
                        break
                    raise none_in_range(self._name, (self._low, self._high), target, nearest, result, len(values))
                else:
                    solution = None
                if solution is not None:
                    return solution
        # Two points on a ray cannot read a corner or a rare state, so whole runs have the last word.
        if self._runs_bracket_target():
            return self._by_runs()
        result = self._runs[self._latest]
        raise TargetNotMet(
            f"No value of {self._name} with an index of {target:.4g} was reached: the last run, at {self._latest:.6g}, "
            f"has {result.reliability_index:.3f}. Raise max_calls, or sweep the range to see how the index runs.",
            result,
        )

    def _runs_bracket_target(self) -> bool:
        """Whether whole runs lie on both sides of it, with one at each end of the range if that is needed."""
        for end in (None, self._low, self._high):
            if end is not None and self._joint.run.remaining > max(run.calls for run in self._runs.values()):
                self._estimate(end)
            if len({run.reliability_index > self._goal.target for run in self._runs.values()}) > 1:
                return True
        return False

    def _at_crossing(self, crossing: Crossing) -> Solution | None:
        """None if whole runs do not bear it out."""
        safe, target = crossing.safe, self._goal.target
        result = self._estimate(safe)
        if not self._range.choices and crossing.jump < JUMP:
            return self._bridged(safe, crossing.slope, result) if is_close(result, target) else None
        if index_range(result)[1] < target or (result.status == Status.UNRELIABLE and index_range(result)[0] < target):
            return None
        if index_range(self._estimate(crossing.unsafe))[0] > target:
            return None
        if self._range.choices:
            return self._answer(Root(self._range.as_given(safe), (safe, safe), safe), result)
        # A scan can take a change of its ray for a jump, so the two runs must differ too.
        if index_range(result)[0] <= index_range(self._estimate(crossing.unsafe))[1]:
            return None
        ends = min(safe, crossing.unsafe), max(safe, crossing.unsafe)
        return self._answer(Root(safe, ends, safe, (jump(self._name, safe, target),)), result)

    def _bridged(self, value: float, slope: float, result: Result) -> Solution:
        slope = (slope_by_runs(self._runs, value) if result.cv else None) or slope
        root, target = bridged(value, slope, result, self._goal.target, self._range), self._goal.target
        if result.cv:
            bias = result.reliability_index - self._surrogate_index(value)
            # The surrogate shows the index's shape for nothing, if it has this run's index about right.
            is_right = self._joint.kept("surrogate is right", bool(abs(bias) < SPAN / 2))

            def excess(other: float) -> float:
                index = self._surrogate_index(other) + bias if is_right else self._estimate(other).reliability_index
                return index - target

            with contextlib.suppress(TargetNotMet):
                root = borne_out(root, result, excess, self._range)
        return self._answer(root, result)

    def _surrogate_index(self, value: float) -> float:
        return float(np.clip(self._locator.index_at(self._goal, (value,))[0], -9, 40))

    def _answer(self, root: Root, result: Result) -> Solution:
        root = root._replace(warnings=(*root.warnings, *self._warnings()))
        return _solution(self._joint, root, self._goal.target, result)

    def _nearest_choice(self) -> Point:
        choices = spread_over(self._range.choices, _MOST_CHOICES)
        return (min(choices, key=lambda choice: abs(self._reserve(choice))),)

    def _reserve(self, value: float) -> float:
        return float(self._locator.reserves(self._goal, (float(value),)).min())

    def _lowest_root(self) -> Point:
        """Or where the surrogate comes nearest, if it sees none."""
        space = np.geomspace if self._low > 0 else np.linspace
        values = space(self._low, self._high, _SCANNED)
        reserves = np.array([self._reserve(value) for value in values])
        self._roots = []
        for i in np.flatnonzero(np.diff(reserves > 0)):
            ends = dict(zip(values[i : i + 2].tolist(), reserves[i : i + 2].tolist()))
            found = optimize.brentq(
                lambda v, ends=ends: ends.get(v) or self._reserve(v), *ends, xtol=1e-4 * np.ptp(list(ends)), disp=False
            )
            self._roots.append(float(found))
        return (self._roots[0] if self._roots else float(values[np.abs(reserves).argmin()]),)

    def _slope(self, value: float) -> float:
        """Of the surrogate's index."""
        step, slope = 0.02 * min(self._high - self._low, abs(value) or math.inf), 0.0
        for _ in range(4):
            ends = max(value - step, self._low), min(value + step, self._high)
            low, high = map(self._surrogate_index, ends)
            slope = (high - low) / (ends[1] - ends[0])
            if SPAN < abs(high - low) < 4 * SPAN:
                break
            step *= min(2 * SPAN / max(abs(high - low), 1e-9), 8)
        return self._joint.kept("slope", slope or 1e-9 / (self._high - self._low))

    def _estimate(self, value: float) -> Result:
        """Each value is run once. Without a root in sight, a run gets a part of the calls only."""
        run, self._latest = self._joint.run, value
        if value not in self._runs:
            self._runs[value] = self._joint.estimate((value,), run.remaining if self._roots else run.remaining // 4)
        return check_was_run(self._runs[value], self._name, value)

    def _other_roots(self) -> list[float]:
        """Those after the first about which the true model does change sides. A surrogate can make one up."""
        if len(self._roots) < 2 or self._joint.space.moving_evidence or self._range.choices:
            return self._roots[1:]
        between = [*((low + high) / 2 for low, high in itertools.pairwise(self._roots)), self._high]
        with contextlib.suppress(BudgetExhausted):
            excesses = Scanner(self._joint, [self._goal]).excesses([(value,) for value in between])
            return list(itertools.compress(self._roots[1:], np.diff(excesses >= 0)))
        return self._roots[1:]

    def _warnings(self) -> tuple[str, ...]:
        broken = sorted(point[0] for point in self._joint.broken)
        return several_values(self._other_roots()) + tuple(
            f"The model gave no number at {self._name} = {', '.join(f'{v:.4g}' for v in broken[:5])}: {reason}."
            for reason in list(self._joint.broken.values())[:1]
        )
