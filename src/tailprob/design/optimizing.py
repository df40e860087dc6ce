"""`optimize`: the cheapest design that meets its reliability targets.

A design is a *point*, with a value for each parameter, and a *goal* is the target index of the system or of one mode.
The search has three steps:

1. It locates the cheapest design on a surrogate over inputs and parameters (Du and Chen 2004).
2. It confirms that design with a run of the true model. If the run disagrees, it corrects the surrogate and repeats.
3. Where the surrogate cannot be trusted, or a parameter is discrete, it scans the true model for cheaper designs.

The *surrogate* is a cheap fit to the model's limit states. A *run* is a full estimate of the probability at one design,
and a *trial* is a design with its runs. A *scan* reads a first-order index at many designs, from two calls of the model
for each design and direction of failure, and its *excess* is that index less the target. A goal *binds* if the
surrogate gives the design no safety to spare for it. A discrete parameter has a list of *choices*. *Evidence* is what
has been observed, on which the probabilities are conditioned.
"""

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
from tailprob.design.search.goals import Goal
from tailprob.design.search.joint import JointSurrogate
from tailprob.design.search.locating import Locator
from tailprob.design.search.scanning import SCANNED_VALUES, Scanner
from tailprob.design.search.side_constraints import Constraint, SideConstraints, function_of_design
from tailprob.design.targets import (
    Target,
    TargetNotMet,
    defined_numbers,
    described,
    design_problem,
    index_range,
    indices_from,
)
from tailprob.engine.cheap.budget import ESTIMATES_OF_A_DESIGN
from tailprob.errors import InputError
from tailprob.estimates import Estimate
from tailprob.estimation import Options, open_campaign
from tailprob.methods.base import Method
from tailprob.models.calling.evaluator import BudgetExhausted
from tailprob.problems.problem import Problem
from tailprob.problems.systems.limit_states import identity_of
from tailprob.questions.ranges import Bounds, checked_range
from tailprob.questions.space import Point, Space
from tailprob.result import Result, Status

MOST_PARAMETERS = 10
# Training may stop once the surrogate's importance density has this relative variance. Less costs more training calls.
_ENOUGH_VARIANCE = 0.12
# Each of the two stages confirms at most this many designs, each of which costs a whole run.
_MOST_CONFIRMATIONS = 5
# One run corrects the surrogate's index by at most this, since a larger miss is no mere bias.
_LARGEST_CORRECTION = 1
# A cheaper choice gets a run if a scan puts its index less than this under the target. More would waste runs.
_NEAR_MISS = 0.05
# A design in an interval gets a run only if it saves this share of the cost.
_LEAST_SAVING = 1e-3
# A value within this share of its range from an end is said to lie on the bound.
_ON_BOUND = 1e-4
# A target is said to be unconfirmed if the run allows an index this far under it.
_UNCONFIRMED = 0.3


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
    """Find the cheapest values of some parameters at which a problem meets its reliability targets.

    The search is local, from several starts. Fresh calls of the true model confirm the design, which is accepted unless
    they put an index under its target at 99% confidence.

    Parameters
    ----------
    problem : Problem
        A problem with parameters.
    cost : callable or str
        The cost to minimise, as a function or a formula of the parameters by name.
    bounds : dict
        Where each of 1 to 10 parameters may lie, by name. A pair is an interval. A `range`, a set, or a list of three
        or more holds the only values to be used.
    method : Method or str, default "auto"
        The method of the runs that confirm a design, as for `estimate`.
    reliability_index : float or dict, optional
        The least index of the system, or of each of some modes by name. Give either this or `probability`.
    probability : float or dict, optional
        The largest probability of failure of the system, or of each of some modes by name.
    constraints : sequence of str or callable, optional
        Further conditions on the parameters: comparisons such as "h <= 2 * b", or functions that give True, or 0 or
        more, where they hold. The model is never called outside them.
    **options
        The keywords of `estimate`: `target_cv`, `max_calls`, `seed`, `workers`, `executor`, `store`, `progress` and
        `trust_store`. `max_calls` is for all steps together.

    Returns
    -------
    Optimum
        The design's `values`, its `cost`, the `indices` that it reaches, and the targets that are `binding`.

    Raises
    ------
    TargetNotMet
        If no design was found to meet the targets. Its `result` is the run that came nearest.
    InputError
        If a name cannot vary, if the target is missing, or if no design meets the constraints.

    Examples
    --------
    >>> import tailprob as tp
    >>> tie = tp.Problem("10 * area - S", {"S": tp.normal(20, 2)}, parameters={"area": 3})
    >>> best = tp.optimize(tie, "area", {"area": (2, 4)}, reliability_index=3, seed=1)
    >>> round(best.values["area"], 1), best.binding
    (2.6, ('system',))
    """
    if not isinstance(bounds, Mapping) or not 1 <= len(bounds) <= MOST_PARAMETERS:
        raise InputError(f'bounds is a dict of 1 to {MOST_PARAMETERS} parameters, such as {{"h": (250, 600)}}.')
    problem = design_problem(problem, bounds)
    targets = indices_from(reliability_index, probability)
    space = Space(problem, {name: checked_range(name, ends) for name, ends in bounds.items()})
    numbers = defined_numbers(problem) | problem.parameters | problem.inputs.constants
    side_constraints = SideConstraints(constraints, space, numbers, np.random.default_rng(0))
    cost_at = function_of_design("The cost", cost, space, numbers)
    cost_at(side_constraints.admitted(space.middle))  # A faulty cost is refused before any call is paid for.
    with open_campaign(problem, method, ESTIMATES_OF_A_DESIGN, **options) as campaign:
        # An offline search stores its choices, which hold for this cost and these constraints only.
        criteria = (cost, *constraints) if problem.model.is_offline else ()
        campaign.run.decisions.depend_on([identity_of(criterion) for criterion in criteria])
        return _Optimizer(JointSurrogate(campaign, space), cost_at, side_constraints, targets).optimum()


class _DesignTrial(NamedTuple):
    """A design that has been run on the true model.

    Attributes
    ----------
    point : tuple of float
        The design.
    result : Result
        The run of the whole system there.
    estimates : dict
        The estimate for each goal, by its mode's name, or under None for the system.
    """

    point: Point
    result: Result
    estimates: dict[str | None, Estimate]

    def missed(self, goals: Sequence[Goal]) -> list[Goal]:
        """Return the goals whose targets this design clearly falls short of."""
        return [goal for goal in goals if index_range(self.estimates[goal.mode])[1] < goal.target]


class _Optimizer:
    """One search for the cheapest design.

    Parameters
    ----------
    joint : JointSurrogate
        Holds the surrogate and the budget, and makes all calls and runs of the model.
    cost_at : callable
        Gives the cost of a design.
    constraints : SideConstraints
        The user's further conditions on the parameters, such as h <= 2 b.
    targets : dict
        The reliability index to reach, by the name of a failure mode, or under None for the system.
    """

    def __init__(
        self,
        joint: JointSurrogate,
        cost_at: Callable[[Point], float],
        constraints: SideConstraints,
        targets: dict[str | None, float],
    ) -> None:
        self._joint = joint
        self._space = joint.space
        self._cost_at = cost_at
        self._constraints = constraints
        self._locator = Locator(joint, targets, _ENOUGH_VARIANCE, constraints.admitted)
        self._goals = self._locator.goals
        self._descent = DesignDescent(self._locator, cost_at, constraints)
        self._trials: dict[Point, _DesignTrial] = {}

    def optimum(self) -> Optimum:
        """Return the cheapest design that a run confirms, or raise TargetNotMet."""
        located, is_hopeless = self._search_surrogate()
        # Where no goal binds, the descent may have stalled short of a cheaper design.
        distrusts_surrogate = bool(self._contradicted(located)) or not any(goal.binds for goal in self._goals)
        # A scan reads the model's margins alone, so it is blind to evidence that moves with the design.
        can_scan = located.result.probability and not self._space.moving_evidence
        if can_scan and (distrusts_surrogate or self._space.is_discrete.any()):
            with contextlib.suppress(BudgetExhausted):
                self._search_by_scanning(located, distrusts_surrogate)
        safe_trials = [
            trial for trial in self._trials.values() if not trial.missed(self._goals) and self._is_confirmed(trial)
        ]
        if not safe_trials:
            raise self._target_not_met(located, is_hopeless)
        return self._answer(min(safe_trials, key=lambda trial: self._cost_at(trial.point)), located)

    def _search_surrogate(self) -> tuple[_DesignTrial, bool]:
        """Locate designs on the surrogate and run them, until a run agrees or more are of no use.

        Returns the last trial, and whether the surrogate itself sees no design that meets the targets.

        Where a run contradicts the surrogate and a refit does not move the design, the difference of the indices is
        added to the goal's `bias`. It is also taken off the goal's `radius`, the first-order index that the surrogate
        is held to.
        """
        locator = self._locator
        for attempt in range(1, _MOST_CONFIRMATIONS + 1):
            trial = self._run_design(locator.locate(self._descent.cheapest))
            contradicted = self._contradicted(trial)
            # `is_missed` is the surrogate's verdict, so here the surrogate and the run agree that a target is missed.
            is_hopeless = any(goal.is_missed for goal in trial.missed(self._goals))
            errors = [trial.estimates[goal.mode].reliability_index - goal.index for goal in contradicted]
            is_last = attempt == _MOST_CONFIRMATIONS or self._joint.run.remaining < 2 * trial.result.calls
            if is_hopeless or (contradicted and locator.has_stalled) or is_last:
                break
            # Where the run's calls have mended the surrogate, it has no bias to allow for.
            has_drifted = locator.refit_and_check_drift()
            if has_drifted:
                continue
            if not contradicted:
                break
            for goal, error in zip(contradicted, np.clip(errors, -_LARGEST_CORRECTION, _LARGEST_CORRECTION).tolist()):
                goal.bias += error
                goal.radius -= error
        return trial, is_hopeless

    def _search_by_scanning(self, trial: _DesignTrial, scans_all: bool) -> None:
        """Run the cheapest designs that a scan of the true model allows, on lines through the best design so far.

        The lines are along the discrete parameters, or with `scans_all` along every parameter. The best design is first
        that of `trial`, and then the latest that misses no target. The new trials are added to `_trials`.
        """
        scanner = Scanner(self._joint, self._goals)
        parameters = [i for i, bounds in enumerate(self._space.ranges) if bounds.choices or scans_all]
        best = trial
        for _ in range(_MOST_CONFIRMATIONS):
            scanner.learn(trial.point, trial.result, [trial.estimates[goal.mode] for goal in self._goals])
            cost_to_beat = math.inf if best.missed(self._goals) else self._cost_at(best.point)
            rivals = [point for i in parameters for point in self._rivals(scanner, best.point, i, cost_to_beat)]
            untried = [point for point in rivals if point not in self._trials]
            if not untried:
                return
            trial = self._run_design(min(untried, key=self._cost_at))
            if not trial.missed(self._goals):
                best = trial

    def _rivals(self, scanner: Scanner, point: Point, parameter: int, cost_to_beat: float) -> list[Point]:
        """Return allowed designs that cost less than `cost_to_beat`, and that the `scanner` says may meet the targets.

        Parameters
        ----------
        scanner : Scanner
            Gives the excess at any designs, by calls of the model.
        point : tuple of float
            The design to vary.
        parameter : int
            The position of the one parameter that varies.
        cost_to_beat : float
            The cost of the best safe design so far, or inf if there is none.

        Returns
        -------
        list of tuple
            For a discrete parameter, nearby choices whose excess is over -`_NEAR_MISS`. Otherwise the scanned values
            that meet the targets, and the safe side of each change of sign.
        """
        bounds = self._space.ranges[parameter]

        def design_at(value: float) -> Point:
            return (*point[:parameter], value, *point[parameter + 1 :])

        def excesses(values: Sequence[float]) -> Array:
            return scanner.excesses([design_at(value) for value in values])

        def allowed_under(cost: float, values: Sequence[float]) -> list[float]:
            return [x for x in values if self._constraints.allow(design_at(x)) and self._cost_at(design_at(x)) < cost]

        if bounds.choices:
            choices = allowed_under(cost_to_beat, bounds.choices)
            nearest = sorted(choices, key=lambda value: abs(value - point[parameter]))[:SCANNED_VALUES]
            return [design_at(value) for value, excess in zip(nearest, excesses(nearest)) if excess > -_NEAR_MISS]

        values = allowed_under(cost_to_beat, np.linspace(bounds.low, bounds.high, SCANNED_VALUES).tolist())
        if not values:
            return []
        crossings, _ = brackets(excesses, sorted({*values, point[parameter]}), are_choices=False)
        safe_edges = [narrowed(excesses, low, high).safe for low, high in crossings]
        safe_values = floats(values)[excesses(values) >= 0].tolist()
        if cost_to_beat < math.inf:
            cost_to_beat -= _LEAST_SAVING * abs(cost_to_beat)
        return [design_at(value) for value in allowed_under(cost_to_beat, [*safe_edges, *safe_values])]

    def _run_design(self, point: Point) -> _DesignTrial:
        """Return the trial of the design `point`, which is made and added to `_trials` if it is new.

        The system is run first. A mode gets a run of its own if the system's samples are too few to show that it meets
        its target, or if they contradict the surrogate.
        """
        if point in self._trials:
            return self._trials[point]
        joint = self._joint
        result = joint.estimate(point, joint.run.remaining // 2)
        estimates: dict[str | None, Estimate] = {}
        for goal in self._goals:
            if goal.mode is None:
                estimates[None] = result
                continue
            mode = result.modes[goal.mode]
            estimates[goal.mode] = mode
            # An approximation such as FORM has no sampling error that a further run could reduce.
            if mode.cv is None:
                continue
            # A mode's share of the system's samples is too noisy to move the design by.
            # A mode is resolved if the system's samples are enough to estimate it, and not only to bound it.
            is_open = not mode.is_resolved and index_range(mode)[0] < goal.target
            if is_open or _contradicts(goal, mode):
                estimates[goal.mode] = joint.estimate(point, joint.run.remaining // 4, goal.mode)
        self._trials[point] = _DesignTrial(point, result, estimates)
        return self._trials[point]

    def _contradicted(self, trial: _DesignTrial) -> list[Goal]:
        """Return the goals on which a trial disagrees with the surrogate.

        The run is then clearly under the target, or clearly over one that binds. If the search is being replayed,
        `kept` gives the verdicts that were stored.
        """
        verdicts = [_contradicts(goal, trial.estimates[goal.mode]) for goal in self._goals]
        return list(itertools.compress(self._goals, self._joint.kept("contradicted", verdicts)))

    def _is_confirmed(self, trial: _DesignTrial) -> bool:
        """Return whether a trial's run can be believed.

        A run that found no failure at all is believed only at the surrogate's own design, and if no goal binds there.
        """
        found_no_failure = trial.result.status == Status.UNRELIABLE and not trial.result.probability
        if not found_no_failure:
            return True
        return trial.point == self._locator.point and not any(goal.binds for goal in self._goals)

    def _target_not_met(self, trial: _DesignTrial, is_hopeless: bool) -> TargetNotMet:
        """Return the error for a search that came no nearer than `trial`. If it `is_hopeless`, calls would not help."""
        design = described(self._space.names, trial.point)
        missed = trial.missed(self._goals)
        if not missed:
            return TargetNotMet(f"The calls could not confirm the design {design}. Raise max_calls.", trial.result)
        shortfalls = "; ".join(
            f"{goal.mode or 'the system'} has {trial.estimates[goal.mode].reliability_index:.3f} "
            f"against {goal.target:.4g}"
            for goal in missed
        )
        return TargetNotMet(
            f"No design within the bounds was found to meet the targets. The nearest is {design}, where {shortfalls}. "
            f"{'Widen the bounds' if is_hopeless else 'Raise max_calls'}.",
            trial.result,
        )

    def _answer(self, trial: _DesignTrial, located: _DesignTrial) -> Optimum:
        """Return the chosen `trial` as an optimum. `located` is the trial of the surrogate's own design."""
        run = self._joint.run
        indices = {goal.mode: _reported_index(trial.estimates[goal.mode]) for goal in self._goals}
        # The goals' own word on binding holds for the surrogate's design only. Otherwise the tightest one binds.
        binding = [goal for goal in self._goals if goal.binds] if trial is located else []
        if not binding and (trial is not located or self._has_cheaper_choice(trial.point)):
            binding = [min(self._goals, key=lambda goal: indices[goal.mode] - goal.target)]
        errors, error_warnings = self._joint.failed_calls(trial.result)
        return Optimum(
            values=self._space.as_given(trial.point),
            cost=self._cost_at(trial.point),
            targets={goal.mode or "system": goal.target for goal in self._goals},
            indices={mode or "system": index for mode, index in indices.items()},
            binding=tuple(goal.mode or "system" for goal in binding),
            result=trial.result,
            calls=run.calls,
            gradient_calls=run.gradient_calls,
            warnings=self._joint.campaign.warnings + self._warnings(trial, binding) + error_warnings,
            errors=errors,
            coarse_calls=run.coarse_calls,
        )

    def _has_cheaper_choice(self, point: Point) -> bool:
        """Return whether other choices of the discrete parameters give an allowed design that costs less."""
        return any(
            self._constraints.allow(neighbour) and self._cost_at(neighbour) < self._cost_at(point)
            for neighbour in self._space.neighbours(point)
        )

    def _warnings(self, trial: _DesignTrial, binding: list[Goal]) -> tuple[str, ...]:
        """Return the warnings on the design of the chosen `trial`, at which these goals are `binding`."""
        space = self._space
        warnings = []
        shares = space.shares(trial.point)
        on_bounds = [name for name, share in zip(space.names, shares) if min(share, 1 - share) < _ON_BOUND]
        if on_bounds:
            warnings.append(f"The design lies on the bounds of {', '.join(on_bounds)}.")
        lowest = {goal.mode: index_range(trial.estimates[goal.mode])[0] for goal in self._goals}
        unconfirmed = [
            goal.mode or "the system" for goal in self._goals if lowest[goal.mode] < goal.target - _UNCONFIRMED
        ]
        if unconfirmed:
            warnings.append(f"The calls do not confirm the target of {', '.join(unconfirmed)}. Raise max_calls.")
        if any(lowest[goal.mode] > goal.target + JUMP for goal in binding) and not space.is_discrete.any():
            warnings.append(
                "The design is safer than its targets ask. Unless the index jumps here, a cheaper one may exist."
            )
        # This maps each design at which a whole batch gave no number to the reason.
        if self._joint.broken:
            point, reason = next(iter(self._joint.broken.items()))
            warnings.append(f"The model gave no number at {described(space.names, point)}: {reason}.")
        return tuple(warnings)


def _contradicts(goal: Goal, estimate: Estimate) -> bool:
    """Return whether an estimate is clearly under a goal's target, or clearly over one that should bind."""
    low, high = index_range(estimate)
    return high < goal.target or (goal.binds and low > goal.target)


def _reported_index(estimate: Estimate) -> float:
    """Return an estimate's reliability index, or the lower bound on it where the samples give only that."""
    is_only_bounded = not getattr(estimate, "is_resolved", True) or not math.isfinite(estimate.reliability_index)
    return index_range(estimate)[0] if is_only_bounded else estimate.reliability_index
