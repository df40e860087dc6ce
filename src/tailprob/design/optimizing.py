"""The cheapest design that meets its targets."""

import contextlib
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Unpack

import numpy as np

from tailprob.basics.arrays import Array, floats
from tailprob.design.answers import Optimum
from tailprob.design.search.crossings import JUMP, brackets, narrowed
from tailprob.design.search.descent import DesignDescent
from tailprob.design.search.joint import Joint
from tailprob.design.search.locating import Goal, Locator
from tailprob.design.search.scanning import SCANNED, Scanner
from tailprob.design.search.side_constraints import Constraint, SideConstraints, of_design
from tailprob.design.targets import Target, TargetNotMet, described, design_problem, index_range, indices_from
from tailprob.errors import InputError
from tailprob.estimates import Estimate
from tailprob.estimation import Options, opened
from tailprob.methods.base import Method
from tailprob.models.calling.evaluator import BudgetExhausted
from tailprob.models.fingerprint import code_identity
from tailprob.models.functions.definitions import number_in
from tailprob.problems.problem import Problem
from tailprob.questions.ranges import Bounds, checked_range
from tailprob.questions.space import Point, Space
from tailprob.result import Result, Status

MOST_PARAMETERS = 10
_ENOUGH = 0.12  # a relative variance of the surrogate's guide
_MOST_CONFIRMATIONS = 5
_WORTH_A_RUN = -0.05  # in the index: a cheaper design that the scan puts less far under its target gets a run
_CHEAPER = 1e-3  # of its cost, for a design in an interval to be worth one


def optimize(
    problem: Problem,
    cost: Callable[..., float] | str,
    bounds: Mapping[str, Bounds],
    method: Method | str = "auto",
    *,
    reliability_index: Target = None,
    probability: Target = None,
    constraints: Sequence[Constraint] = (),
    **options: Unpack[Options],
) -> Optimum:
    """The parameters within `bounds` that have the least `cost`, a function or a formula of them by name.

    A pair of bounds is an interval. A `range`, a set or a list of three or more holds the only values to be used.
    `constraints` are comparisons such as "h <= 2 * b", or functions that give True, or 0 or more, where they hold.

    A number as the target binds the system, and a dict binds each of those modes. Fresh calls of the true model
    confirm the design; if none meets the targets, `TargetNotMet` is raised with the nearest result.
    The options are those of `estimate`, for all steps together.
    """
    if not isinstance(bounds, Mapping) or not 1 <= len(bounds) <= MOST_PARAMETERS:
        raise InputError(f'bounds is a dict of 1 to {MOST_PARAMETERS} parameters, such as {{"h": (250, 600)}}.')
    problem, targets = design_problem(problem, bounds), indices_from(reliability_index, probability)
    space = Space(problem, {name: checked_range(name, ends) for name, ends in bounds.items()})
    numbers = {name: value for name, text in problem.definitions.items() if (value := number_in(text)) is not None}
    others = numbers | problem.parameters | problem.inputs.constants
    sides, price = (
        SideConstraints(constraints, space, others, np.random.default_rng(0)),
        of_design("The cost", cost, space, others),
    )
    price(sides.admitted(space.middle))
    with opened(problem, method, **options) as campaign:
        given = (cost, *constraints) if problem.model.is_offline else ()
        campaign.run.decisions.depend_on([own if isinstance(own, str) else code_identity("", own) for own in given])
        return _Optimizer(Joint(campaign, space), price, sides, targets).optimum()


class _Trial(NamedTuple):
    """A design, the system's run there, and each goal's estimate."""

    point: Point
    result: Result
    found: dict[str | None, Estimate]

    def missed(self, goals: Sequence[Goal]) -> list[Goal]:
        return [goal for goal in goals if index_range(self.found[goal.mode])[1] < goal.target]


class _Optimizer:
    def __init__(
        self, joint: Joint, price: Callable[[Point], float], sides: SideConstraints, targets: dict[str | None, float]
    ) -> None:
        self._joint, self._space, self._price, self._sides = joint, joint.space, price, sides
        self._locator = Locator(joint, targets, _ENOUGH, sides.admitted)
        self._goals, self._descent = self._locator.goals, DesignDescent(self._locator, price, sides)
        self._trials: dict[Point, _Trial] = {}

    def optimum(self) -> Optimum:
        trial, is_hopeless = self._by_surrogate()
        # Where no goal binds, the descent may have stalled short of a cheaper design.
        is_off = bool(self._contradicted(trial)) or not any(goal.binds for goal in self._goals)
        # A scan reads the model's margins alone, so it is blind to evidence that moves with the design.
        if (is_off or self._space.is_discrete.any()) and trial.result.probability and not self._space.moving_evidence:
            with contextlib.suppress(BudgetExhausted):
                self._by_scanning(trial, is_off)
        met = [own for own in self._trials.values() if not own.missed(self._goals) and self._is_confirmed(own)]
        if met:
            return self._answer(min(met, key=lambda own: self._price(own.point)), trial)
        design = described(self._space.names, trial.point)
        if not (missed := trial.missed(self._goals)):
            raise TargetNotMet(f"The calls could not confirm the design {design}. Raise max_calls.", trial.result)
        short = "; ".join(
            f"{g.mode or 'the system'} has {trial.found[g.mode].reliability_index:.3f} against {g.target:.4g}"
            for g in missed
        )
        raise TargetNotMet(
            f"No design within the bounds was found to meet the targets. The nearest is {design}, where {short}. "
            f"{'Widen the bounds' if is_hopeless else 'Raise max_calls'}.",
            trial.result,
        )

    def _contradicted(self, trial: _Trial) -> list[Goal]:
        """The goals that this run does not bear out."""
        verdicts = [self._contradicts(goal, trial.found[goal.mode]) for goal in self._goals]
        return list(itertools.compress(self._goals, self._joint.kept("contradicted", verdicts)))

    def _is_confirmed(self, trial: _Trial) -> bool:
        """A run that found no failure confirms only a design that is far from failing."""
        is_blind = trial.result.status == Status.UNRELIABLE and not trial.result.probability
        return not (is_blind and (trial.point != self._locator.point or any(goal.binds for goal in self._goals)))

    def _by_surrogate(self) -> tuple[_Trial, bool]:
        """The last design, and whether the surrogate itself sees none that meets the targets."""
        locator, run = self._locator, self._joint.run
        for left in range(_MOST_CONFIRMATIONS, 0, -1):
            trial = self._confirm(locator.locate(self._descent.cheapest))
            wrong = self._contradicted(trial)
            is_hopeless = any(goal.is_missed for goal in trial.missed(self._goals))
            shifts = [trial.found[goal.mode].reliability_index - goal.index for goal in wrong]
            if is_hopeless or (wrong and locator.has_stalled) or left == 1 or run.remaining < 2 * trial.result.calls:
                break
            # Where the run's calls have mended the surrogate, it has no bias to allow for.
            if locator.has_drifted():
                continue
            if not wrong:
                break
            for goal, shift in zip(wrong, np.clip(shifts, -1, 1).tolist()):
                goal.bias, goal.radius = goal.bias + shift, goal.radius - shift
        return trial, is_hopeless

    def _by_scanning(self, trial: _Trial, is_off: bool) -> None:
        """Try the cheapest design, on the lines through the best one, that the true model seems to allow.

        The lines are those of the discrete parameters; and of all, where the surrogate `is_off`.
        """
        scanner, best = Scanner(self._joint, self._goals), trial
        for _ in range(_MOST_CONFIRMATIONS):
            scanner.learn(trial.point, trial.result, [trial.found[goal.mode] for goal in self._goals])
            ceiling = math.inf if best.missed(self._goals) else self._price(best.point)
            lines = [i for i, own in enumerate(self._space.ranges) if own.choices or is_off]
            rivals = [point for i in lines for point in self._rivals(scanner, best.point, i, ceiling)]
            if not (rivals := [point for point in rivals if point not in self._trials]):
                return
            trial = self._confirm(min(rivals, key=self._price))
            best = best if trial.missed(self._goals) else trial

    def _rivals(self, scanner: Scanner, point: Point, index: int, ceiling: float) -> list[Point]:
        """Designs under this cost that differ in one parameter, and may meet the targets."""
        own = self._space.ranges[index]

        def at(value: float) -> Point:
            return (*point[:index], value, *point[index + 1 :])

        def excesses(values: Sequence[float]) -> Array:
            return scanner.excesses([at(value) for value in values])

        def is_open(value: float) -> bool:
            return self._sides.allow(at(value)) and self._price(at(value)) < ceiling

        if own.choices:
            values = sorted(filter(is_open, own.choices), key=lambda value: abs(value - point[index]))[:SCANNED]
            return [at(value) for value, excess in zip(values, excesses(values)) if excess > _WORTH_A_RUN]
        if not (values := list(filter(is_open, np.linspace(own.low, own.high, SCANNED).tolist()))):
            return []
        found, _ = brackets(excesses, sorted({*values, point[index]}), are_choices=False)
        edges = [narrowed(excesses, *ends).safe for ends in found]
        ceiling -= _CHEAPER * abs(ceiling) if ceiling < math.inf else 0
        return [at(value) for value in filter(is_open, [*edges, *floats(values)[excesses(values) >= 0].tolist()])]

    def _answer(self, trial: _Trial, located: _Trial) -> Optimum:
        """`located` is the surrogate's own design."""
        run, (point, result, found) = self._joint.run, trial
        binding = [goal for goal in self._goals if goal.binds and trial is located]
        if not binding and (trial is not located or self._has_cheaper_choice(point)):
            binding = [min(self._goals, key=lambda goal: _reported_index(found[goal.mode]) - goal.target)]
        errors, warnings = self._joint.failures(result)
        return Optimum(
            self._space.as_given(point),
            self._price(point),
            {goal.mode or "system": goal.target for goal in self._goals},
            {goal.mode or "system": _reported_index(found[goal.mode]) for goal in self._goals},
            tuple(goal.mode or "system" for goal in binding),
            result,
            run.calls,
            run.gradient_calls,
            self._warnings(point, found, binding) + warnings,
            errors,
            run.coarse_calls,
        )

    def _has_cheaper_choice(self, point: Point) -> bool:
        return any(
            self._sides.allow(own) and self._price(own) < self._price(point) for own in self._space.neighbours(point)
        )

    def _confirm(self, point: Point) -> _Trial:
        """A run of the system, and one of each mode alone whose target that leaves in doubt."""
        joint, found = self._joint, dict[str | None, Estimate]()
        if point in self._trials:
            return self._trials[point]
        result = joint.estimate(point, joint.run.remaining // 2)
        for goal in self._goals:
            found[goal.mode] = own = result if goal.mode is None else result.modes[goal.mode]
            if goal.mode is None or own.cv is None:
                continue
            # A mode's share of the system's samples is too noisy to move the design by.
            is_open = not result.modes[goal.mode].is_resolved and index_range(own)[0] < goal.target
            if is_open or self._contradicts(goal, own):
                found[goal.mode] = joint.estimate(point, joint.run.remaining // 4, goal.mode)
        return self._trials.setdefault(point, _Trial(point, result, found))

    def _contradicts(self, goal: Goal, found: Estimate) -> bool:
        low, high = index_range(found)
        return high < goal.target or (goal.binds and low > goal.target)

    def _warnings(self, point: Point, found: Mapping[str | None, Estimate], binding: list[Goal]) -> tuple[str, ...]:
        shares = self._space.shares(point)
        at_bounds = [name for name, share in zip(self._space.names, shares) if min(share, 1 - share) < 1e-4]
        unsure = [g.mode or "the system" for g in self._locator.goals if index_range(found[g.mode])[0] < g.target - 0.3]
        warnings = [f"The design lies on the bounds of {', '.join(at_bounds)}."] * bool(at_bounds)
        warnings += [f"The calls do not confirm the target of {', '.join(unsure)}. Raise max_calls."] * bool(unsure)
        is_safer = any(index_range(found[goal.mode])[0] > goal.target + JUMP for goal in binding)
        safer = "The design is safer than its targets ask. Unless the index jumps here, a cheaper one may exist."
        warnings += [safer] * (is_safer and not self._space.is_discrete.any())
        warnings += [
            f"The model gave no number at {described(self._space.names, p)}: {why}."
            for p, why in list(self._joint.broken.items())[:1]
        ]
        return tuple(warnings)


def _reported_index(found: Estimate) -> float:
    """Of a mode that has only a bound, the bound."""
    is_bound = not getattr(found, "is_resolved", True) or not math.isfinite(found.reliability_index)
    return index_range(found)[0] if is_bound else found.reliability_index
