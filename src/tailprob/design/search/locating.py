"""Moves the parameters until a surrogate meets the targets, and trains it wherever they go.

A target becomes a cheap constraint: no margin may be negative at its worst point on a sphere (Tu, Choi and Park 1999).
The least margin there is the *reserve*. The sphere's radius is then tuned until the surrogate's sampled reliability
index is the target, so no first-order error is left. A *point* is a design, with a value for each parameter.

The *surrogate* is a cheap fit to the model's *margins*, the limit states' values, which are <= 0 at failure. A *goal*
holds the target index of the system or of one mode, together with its sphere's radius and its state at the present
design. A goal *binds* if its reserve is about 0 or less. Its *miss* is its target less its index, and its *bias* is the
true model's index less the surrogate's, as far as that is known. *Shares* are a design's values as fractions of the
ranges. *Evidence* is what has been observed, on which the inputs' density is conditioned.

`joint.kept(topic, choice)` returns the choice, or the one that was stored if the search is being replayed.
"""

import contextlib
import math
from collections.abc import Callable

import numpy as np
from scipy import special, stats

from tailprob.basics.arrays import Array, floats
from tailprob.design.search.crossings import spread_over
from tailprob.design.search.goals import Goal
from tailprob.design.search.joint import JointSurrogate
from tailprob.design.search.slices import LARGEST_LOG_PROBABILITY, WorstPoints
from tailprob.engine.density import InputDensity
from tailprob.engine.estimators.margin_distribution import margin_distribution
from tailprob.engine.running.forecast import usual_cost
from tailprob.engine.stages.training_points import most_uncertain
from tailprob.engine.surrogates.prediction import Prediction
from tailprob.engine.tuning import PAYBACK, USUAL_CV
from tailprob.errors import ConvergenceError, InputError
from tailprob.models.calling.blas import one_thread
from tailprob.problems.systems.system import check_mode
from tailprob.proposals.base import Mixture
from tailprob.questions.space import Point
from tailprob.sampling.run import Cost

# Locating stops after this many rounds of training, however uncertain the surrogate still is.
_MOST_ROUNDS = 30
# A forecast of the cost expects this many rounds.
_USUAL_ROUNDS = 4
# In this many first rounds, calls also go to designs all over the ranges, which may hold another answer.
_EXPLORING_ROUNDS = 2
# Each of those rounds visits this many designs, on a lattice of this many steps that includes the bounds.
_EXPLORED_DESIGNS = 4
_LATTICE_STEPS = 6
# The first batch has this many calls beyond one for each input, and a surrogate needs this many of them to work.
_FIRST_EXTRA_CALLS = 12
_LEAST_USABLE_CALLS = 4
# A round makes at least this many calls, or this share of those so far. Larger rounds are fewer, and waste more calls.
_LEAST_CALLS = 12
_GROWTH = 0.25
# Training has stalled after this many rounds without a better fit. More would waste calls on a step.
_PATIENCE = 5
# That is judged only after about this many times the calls of the first batch.
_FAIR_TRIAL = 8
# Training designs scatter by this share of each range, which shows the surrogate the slopes by the parameters.
_TRAINING_SCATTER = 0.04
# A discrete parameter scatters by at least this share of the gap between its choices, so as to reach its neighbours.
_CHOICE_SCATTER = 0.7
# A fit is made for the present design and this many others, which scatter by this share of each range.
_FITTED_DESIGNS = 6
_FITTED_SCATTER = 0.25

# The radii are tuned at most this many times in a round, each time with a new search for the design.
_TUNINGS = 4
# One tuning changes a radius by at most this, in standard deviations.
_LARGEST_TUNING = 1.0
# An index within this of its target needs no tuning. Less would chase the noise of sampling the surrogate.
_ON_TARGET = 0.012
# A design whose index is off by this much under a better surrogate is located again.
_DRIFT = 0.03
# A target that is exceeded by more than this is not trained for, which saves calls.
_NEARBY = 1.5
# With no failure this many standard deviations past a target's sphere, its index is not sampled, which saves time.
_FAR = 4.0
# The radius of a zero reserve is found by this many secant steps over this difference of radii.
_SECANT_STEPS = 2
_SECANT_SPAN = 0.1
# The surrogate is sampled from a defensive mixture, with these weights of its failure regions and the inputs' density.
_MIXTURE_WEIGHTS = (0.9, 0.1)
# The effect of evidence on the index is taken at this many values of each parameter that it moves with.
_EVIDENCE_VALUES = 5

# These are worst points that stay fixed while a design changes, each with its goal.
HeldPoints = list[tuple[Goal, WorstPoints]]


class Locator:
    """The loop that fits the surrogate, chooses a design on it, tunes the radii, and makes training calls.

    Making one pays for the first batch of calls.

    Parameters
    ----------
    joint : JointSurrogate
        The surrogate over inputs and parameters, with the question's calls.
    targets : dict
        The target index of each mode by name, or of the system under None.
    enough_variance : float
        Training may stop once importance sampling from the surrogate's predicted failures is expected to have less
        than this relative variance for each sample. The better the surrogate, the smaller that is.
    admit : callable
        Moves a design to where the model may be called. By default every design is allowed.

    Attributes
    ----------
    goals : list of Goal
        The targets with their present state.
    point : tuple of float
        The present design.
    rounds : int
        The number of rounds so far.
    has_stalled : bool
        Whether more training has ceased to improve the surrogate.
    """

    def __init__(
        self,
        joint: JointSurrogate,
        targets: dict[str | None, float],
        enough_variance: float,
        admit: Callable[[Point], Point] = tuple,
    ) -> None:
        self.joint = joint
        self._enough_variance = enough_variance
        self._rng = joint.run.rng
        self._admit = admit
        self.goals = [Goal(mode, target, radius=target) for mode, target in targets.items()]
        self.point = admit(joint.space.middle)
        self.rounds = 0
        self.has_stalled = False
        joint.run.decisions.depend_on(targets)
        self._note_forecast()
        self._make_first_calls()
        system = joint.reader.system
        for mode in filter(None, targets):
            check_mode(mode, system.names if system and system.has_modes else ())

    def locate(self, choose: Callable[[], Point]) -> Point:
        """Train the surrogate until it is good enough at the chosen design, and return that design.

        `choose` returns the design that the caller wants, such as the cheapest without a negative reserve. It is asked
        again after each change of the surrogate or the radii. This calls the model, and updates `point`, `rounds`,
        `has_stalled` and the goals. It also ends if training stalls, or if the calls or the rounds run short.
        """
        joint = self.joint
        variances = []
        for _ in range(_MOST_ROUNDS):
            self.rounds += 1
            joint.run.announce(f"locating the design, round {self.rounds}")
            self._note_forecast()
            self._fit()
            self._choose_and_tune(choose)
            variances.append(self._relative_variance)

            # No smooth surrogate learns a step, however many calls it gets.
            has_had_fair_trial = joint.call_count > _FAIR_TRIAL * (joint.run.dim + _LEAST_CALLS)
            rounds_since_best = len(variances) - variances.index(min(variances))
            self.has_stalled = has_had_fair_trial and not self._is_trained and rounds_since_best > _PATIENCE
            is_good_enough = self._is_trained and self.rounds > _EXPLORING_ROUNDS
            is_done = is_good_enough or self.has_stalled or joint.run.remaining < 2 * joint.call_count

            radii = [goal.radius for goal in self.goals]
            is_done, self.point, radii = joint.kept("located", (is_done, self.point, radii))
            for goal, radius in zip(self.goals, radii):
                goal.radius = radius
            if is_done:
                break
            self._train()
        return self.point

    def refit_and_check_drift(self) -> bool:
        """Fit the surrogate to the latest calls, and return whether that has moved its indices off their targets.

        That is so if an index at the present design is more than `_DRIFT` under its target, or as far over a target
        that binds.
        """
        self._fit()
        has_drifted = False
        with one_thread():
            for goal in self._nearby_goals:
                miss = goal.target - goal.bias - self.index_at(goal, self.point)[0]
                if miss > _DRIFT or (goal.binds and miss < -_DRIFT):
                    has_drifted = True
        return self.joint.kept("drift", has_drifted)

    def reserves(self, goal: Goal, point: Point) -> Array:
        """Search anew for a goal's worst points at a design, keep them in the goal, and return the reserves there.

        There is one reserve for each margin that was searched, and one more for their union if there are several. A
        system that is not in series has a single one. The design `point` meets the goal if none is negative.
        """
        surrogate = self.joint.at(point, goal.mode)
        goal.worst = surrogate.worst_points(goal.radius_at(point), goal.worst)
        return surrogate.reserves(goal.worst)

    @property
    def held(self) -> HeldPoints:
        """The worst points of each goal's latest search."""
        return [(goal, goal.worst) for goal in self.goals if goal.worst is not None]

    def held_reserves(self, point: Point, held: HeldPoints | None = None) -> Array:
        """Return all goals' reserves at the design `point` in one array, without a new search for worst points.

        The margins are read on each goal's sphere, in the directions of the worst points in `held`. None means those of
        the latest search.
        """
        held = [(goal, worst._replace(radius=goal.radius_at(point))) for goal, worst in held or self.held]
        blocks = [worst.origin_and_points for _, worst in held]
        all_margins = self.joint.at(point).all_margins(np.vstack(blocks))
        margins_by_block = np.split(all_margins, np.cumsum([len(block) for block in blocks]))
        reserves = [
            self.joint.at(point, goal.mode).reserves_from(worst, margins)
            for (goal, worst), margins in zip(held, margins_by_block)
        ]
        return np.concatenate(reserves)

    def index_at(self, goal: Goal, point: Point) -> tuple[float, Prediction | None]:
        """Return the reliability index that sampling the surrogate gives for a goal at the design `point`.

        The second result says where the surrogate predicts failure. If that is nowhere, the results are inf and None.
        The goal's bias is not added.
        """
        return self._sampled_index(goal, point, self.joint.density(point))

    def _sampled_index(self, goal: Goal, point: Point, density: InputDensity) -> tuple[float, Prediction | None]:
        """Return the surrogate's index under this density of the inputs, and its prediction; or inf and None.

        The surrogate of the `goal`'s margins at the design `point` is importance sampled, which costs no call of the
        model. If that gives no estimate, the prediction's own rough probability is used.
        """
        prediction = self.joint.prediction(point, goal.mode, density)
        if prediction is None:
            return math.inf, None
        proposal = Mixture.of([prediction.mixture, density.plain()], list(_MIXTURE_WEIGHTS))
        sampled = margin_distribution(self._rng, prediction.surrogate, density, proposal, cv=USUAL_CV, kept_numbers=0)
        log_probability = prediction.log_probability if sampled is None else sampled.tally.log_mean
        return -float(special.ndtri_exp(min(log_probability, LARGEST_LOG_PROBABILITY))), prediction

    @property
    def _nearby_goals(self) -> list[Goal]:
        """The goals that bind at the present design, or nearly do."""
        return [goal for goal in self.goals if goal.binds or goal.index < goal.target + _NEARBY]

    @property
    def _relative_variance(self) -> float:
        """The largest relative variance of the surrogate's importance density, over the nearby goals.

        It is inf if a nearby goal has no predicted failure, and 0 if no goal is nearby.
        """
        variances = [goal.prediction.relative_variance if goal.prediction else math.inf for goal in self._nearby_goals]
        return max(variances, default=0)

    @property
    def _is_trained(self) -> bool:
        """Whether further training would cost more calls than it saves."""
        # An estimate to USUAL_CV takes variance / USUAL_CV^2 calls. Training pays while that is over the share PAYBACK
        # of the calls so far.
        return self._relative_variance < max(self._enough_variance, PAYBACK * self.joint.call_count * USUAL_CV**2)

    def _fit(self) -> None:
        """Fit the surrogate for the highest target, at the present design and some about it."""
        designs = [self.point, *self._scattered_about(self.point, _FITTED_DESIGNS, _FITTED_SCATTER)]
        self.joint.fit(max(goal.target for goal in self.goals), designs)

    def _choose_and_tune(self, choose: Callable[[], Point]) -> None:
        """Set `point` to the design from `choose` and tune the goals' radii, in turn, until none needs tuning.

        That is done only once while the surrogate is still rough, and `_TUNINGS` times at most.
        """
        for _ in range(_TUNINGS):
            with one_thread():
                for goal in self.goals:
                    self._follow_evidence(goal)
                self.point = choose()
                are_on_target = [self._tune(goal) for goal in self.goals]
            if all(are_on_target) or not self._is_trained:
                break

    def _follow_evidence(self, goal: Goal) -> None:
        """Tabulate what the evidence adds to a goal's index along each parameter that moves it.

        The model stays as it is at the present design, so that only the evidence changes. The tables replace
        `goal.gains`, and are 0 at the present design, whose old gains are first taken into `goal.radius`.
        """
        joint = self.joint
        point = self.point
        goal.radius = goal.radius_at(point)
        goal.gains = {}
        for parameter in joint.moving_evidence:
            bounds = joint.space.ranges[parameter]
            candidates = bounds.choices or np.linspace(bounds.low, bounds.high, _EVIDENCE_VALUES).tolist()
            indices = {}
            for value in sorted({*spread_over(candidates, _EVIDENCE_VALUES), point[parameter]}):
                with contextlib.suppress(InputError):  # The evidence may be impossible at some values.
                    density = joint.density((*point[:parameter], value, *point[parameter + 1 :]))
                    indices[value] = min(self._sampled_index(goal, point, density)[0], goal.target + _FAR)
            if point[parameter] in indices:
                gains = floats(list(indices.values())) - indices[point[parameter]]
                goal.gains[parameter] = (floats(list(indices)), gains)

    def _tune(self, goal: Goal) -> bool:
        """Update a goal's reserve and index at the present design, and move its radius by the index's miss.

        The goal's `worst` points and its `prediction` are updated too. Returns whether the goal needed no tuning: its
        index is on the target, or the reserve already shows on which side of the target the index lies.
        """
        goal.reserve = float(self.reserves(goal, self.point).min())
        surrogate = self.joint.at(self.point, goal.mode)
        far_radius = max(goal.radius_at(self.point), goal.target) + _FAR
        is_safe_far_out = surrogate.reserves(surrogate.worst_points(far_radius, goal.worst)).min() > 0
        if is_safe_far_out and goal.reserve > 0:
            index = math.inf
            goal.prediction = None
        else:
            index, goal.prediction = self.index_at(goal, self.point)
        goal.index = index + goal.bias
        miss = goal.target - goal.index

        if self.joint.space.is_discrete.all() and goal.prediction and abs(miss) < _NEARBY:
            # No choice lies on the target, so the radius is set by this one's distance from it.
            step = self._radius_of_zero_reserve(goal) + miss - goal.radius_at(self.point)
            goal.radius += float(np.clip(step, -_LARGEST_TUNING, _LARGEST_TUNING))
            return abs(step) < 2 * _ON_TARGET
        # The index is over the target and the reserve is positive, or it is under the target and the reserve is
        # negative. Either way the two agree, so the radius can stay.
        is_rightly_slack = miss < 0 and not goal.binds
        is_known_to_miss = miss > 0 and goal.is_missed
        if abs(miss) < _ON_TARGET or is_rightly_slack or is_known_to_miss:
            return True
        if goal.prediction:
            goal.radius += float(np.clip(miss, -_LARGEST_TUNING, _LARGEST_TUNING))
        return False

    def _radius_of_zero_reserve(self, goal: Goal) -> float:
        """Return the radius of the sphere on which a goal's least margin is 0 at the present design."""
        surrogate = self.joint.at(self.point, goal.mode)

        def reserve_at(radius: float) -> float:
            return float(surrogate.reserves(surrogate.worst_points(radius, goal.worst)).min())

        radius = goal.index - goal.bias
        for _ in range(_SECANT_STEPS):
            inner = reserve_at(radius)
            outer = reserve_at(radius + _SECANT_SPAN)
            if inner > outer:
                radius += float(np.clip(_SECANT_SPAN * inner / (inner - outer), -_LARGEST_TUNING, _LARGEST_TUNING))
        return radius

    def _note_forecast(self) -> None:
        """Tell the run what the remaining rounds and a last whole run are expected to cost."""
        joint = self.joint
        rounds_left = max(_USUAL_ROUNDS - self.rounds, 1)
        training_calls = rounds_left * max(_LEAST_CALLS, joint.batch_size)
        last_run = usual_cost(joint.run.dim, joint.batch_size, joint.effort.probes)
        joint.run.later_cost = Cost(calls=last_run.calls + training_calls, rounds=last_run.rounds + rounds_left)

    def _make_first_calls(self) -> None:
        """Call the model at random inputs, for a Latin hypercube of designs. Raise if too few calls work."""
        joint = self.joint
        dim = joint.run.dim
        parameter_count = len(joint.space.names)
        design_count = 2 * parameter_count + 3
        calls_per_design = max(2, math.ceil(max(dim + _FIRST_EXTRA_CALLS, joint.batch_size) / design_count))
        # Half the inputs are spread up to twice as wide, to reach the tails. Many inputs reach far enough with less.
        widening = 1 + min(1, 6 / dim) ** 0.5
        batches = []
        for shares in stats.qmc.LatinHypercube(parameter_count, rng=self._rng).random(design_count):
            v = self._rng.standard_normal((calls_per_design, dim))
            v[calls_per_design // 2 :] *= widening
            batches.append((self._admit(joint.space.scaled(shares)), joint.in_u(v)))
        joint.call_for_training(batches)
        if joint.call_count < _LEAST_USABLE_CALLS:
            reason = "Raise max_calls."
            # This maps each design at which every call gave no number to the reason.
            if joint.broken:
                reason = f"The model gave no number: {next(iter(joint.broken.values()))}."
            raise ConvergenceError(f"There are too few calls to begin with. {reason}")

    def _scattered_about(self, point: Point, count: int, scatter: float) -> list[Point]:
        """Return `count` random allowed designs about one, with a standard deviation of `scatter` times each range."""
        space = self.joint.space
        sds = floats(
            [
                max(scatter, _CHOICE_SCATTER / len(bounds.choices)) if bounds.choices else scatter
                for bounds in space.ranges
            ]
        )
        all_shares = space.shares(point) + sds * self._rng.standard_normal((count, len(point)))
        return [self._admit(space.scaled(shares)) for shares in all_shares]

    def _train(self) -> None:
        """Make one round of calls, at the present design and close to it, where they teach most about the goals.

        In the first `_EXPLORING_ROUNDS`, a few designs from all over the ranges are also called, each at up to two of
        every trained goal's worst points there. The calls are logged in `joint` for the next fit.
        """
        joint = self.joint
        goals = self._nearby_goals or self.goals
        calls_per_goal = max(_LEAST_CALLS, joint.batch_size, round(_GROWTH * joint.call_count)) // len(goals) + 1
        u = self._rng.permutation(np.vstack([self._training_inputs(goal, calls_per_goal) for goal in goals]))
        # The paid parameters are those that the model sees, so that a new value of one needs new calls.
        neighbour_count = min(len(joint.space.paid) * 2, len(u) // 2)
        designs = [self.point, *self._scattered_about(self.point, neighbour_count, _TRAINING_SCATTER)]
        batches = list(zip(designs, np.array_split(u, len(designs))))
        if self.rounds <= _EXPLORING_ROUNDS:
            for shares in stats.qmc.LatinHypercube(len(self.point), rng=self._rng).random(_EXPLORED_DESIGNS):
                point = self._admit(joint.space.scaled(np.round(shares * _LATTICE_STEPS) / _LATTICE_STEPS))
                worst = [joint.at(point, goal.mode).worst_points(goal.radius_at(point)).v[:2] for goal in goals]
                batches.append((point, joint.in_u(np.vstack(worst))))
        joint.call_for_training(batches)

    def _training_inputs(self, goal: Goal, count: int) -> Array:
        """Return `count` points u for a goal: where failure is most uncertain, or else about its worst points.

        The points are in standard normal space, with shape (count, dim). The first kind is taken if the surrogate
        predicts failure and its index is within `_NEARBY` of the target.
        """
        assert goal.worst is not None
        shape = (count, self.joint.run.dim)
        about_worst = self.joint.in_u(np.resize(goal.worst.v, shape) + self._rng.standard_normal(shape))
        if goal.prediction and abs(goal.index - goal.target) < _NEARBY:
            return most_uncertain(self._rng, goal.prediction, count)
        return about_worst
