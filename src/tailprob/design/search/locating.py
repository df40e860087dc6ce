"""Moving the parameters until a surrogate meets the targets, and training it wherever they go.

A target becomes a cheap constraint: no margin may be negative at its worst point on a sphere (Tu, Choi and Park 1999).
The sphere's radius is then tuned until the surrogate's sampled index is the target, so no first-order error is left.
"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import special, stats

from tailprob.basics.arrays import Array, floats
from tailprob.design.search.crossings import spread_over
from tailprob.design.search.joint import Joint
from tailprob.design.search.slices import WorstPoints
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

_MOST_ROUNDS, _TUNINGS = 30, 4
_LEAST_CALLS, _GROWTH = 12, 0.25  # in a round; and of the calls so far
_PATIENCE, _FAIR_TRIAL = 5, 8  # rounds without a better fit that end training, from so many first designs' calls on
_ON_TARGET = 0.012  # in the index
_DRIFT = 0.03  # in the index: a design that is this far off under a better surrogate is located again
_AT_ZERO = 2e-3  # a reserve, in spreads of its margin
_NEARBY = 1.5  # in the index: a target that is exceeded by more is not trained for
_FAR = 4.0  # standard deviations past a target's sphere: with no failure out to there, its index is not sampled
_MOST_TUNED = 1.0  # of a radius, in one step
_JITTER = 0.04  # of each range, which shows the surrogate the slopes by the parameters
_USUAL_ROUNDS = 4  # of locating, for a forecast
_EVIDENCE_VALUES = 5  # of each parameter that the evidence moves with, at which its effect on the index is taken


@dataclass
class Goal:
    """`bias` is the true index less the surrogate's, where a run has shown one. `index` includes it.

    Where the evidence moves with a parameter, `gains` has some values of that parameter, and what the evidence adds to
    the index at each. The sphere shrinks by as much.
    """

    mode: str | None
    target: float
    radius: float
    bias: float = 0.0
    index: float = math.inf
    reserve: float = math.inf
    worst: WorstPoints | None = None
    prediction: Prediction | None = None
    gains: dict[int, tuple[Array, Array]] = field(default_factory=dict)

    def radius_at(self, point: Point) -> float:
        return self.radius - sum(float(np.interp(point[k], *table)) for k, table in self.gains.items())

    @property
    def binds(self) -> bool:
        return self.reserve < _AT_ZERO

    @property
    def is_missed(self) -> bool:
        return self.reserve < -_AT_ZERO


Held = list[tuple[Goal, WorstPoints]]


class Locator:
    """`choose` gives the best point under the goals' present radii. `enough` is a relative variance of the guide.

    `admit` moves a point to where the model may be called.
    """

    def __init__(
        self, joint: Joint, targets: dict[str | None, float], enough: float, admit: Callable[[Point], Point] = tuple
    ) -> None:
        self.joint, self._enough, self._rng, self._admit = joint, enough, joint.run.rng, admit
        self.goals = [Goal(mode, target, target) for mode, target in targets.items()]
        self.point, self.rounds, self.has_stalled = admit(joint.space.middle), 0, False
        joint.run.decisions.depend_on(targets)
        self._note_forecast()
        self._make_first_design()
        system = joint.reader.system
        for mode in filter(None, targets):
            check_mode(mode, system.names if system and system.has_modes else ())

    def locate(self, choose: Callable[[], Point]) -> Point:
        joint, predictive_sds = self.joint, list[float]()
        for _ in range(_MOST_ROUNDS):
            self.rounds += 1
            joint.run.announce(f"locating the design, round {self.rounds}")
            self._note_forecast()
            self._fit()
            for _ in range(_TUNINGS):
                with one_thread():
                    for goal in self.goals:
                        self._follow_evidence(goal)
                    self.point = choose()
                    is_on_target = all([self._tune(goal) for goal in self.goals])  # noqa: C419
                if is_on_target or not self._is_known:
                    break
            predictive_sds.append(self._doubt)
            # No smooth surrogate learns a step, however many calls it gets.
            is_tried = len(joint) > _FAIR_TRIAL * (joint.run.dim + _LEAST_CALLS)
            self.has_stalled = (
                is_tried
                and not self._is_known
                and len(predictive_sds) - predictive_sds.index(min(predictive_sds)) > _PATIENCE
            )
            is_done = (self._is_known and self.rounds > 2) or self.has_stalled or joint.run.remaining < 2 * len(joint)
            radii = [goal.radius for goal in self.goals]
            is_done, self.point, radii = joint.kept("located", (is_done, self.point, radii))
            for goal, radius in zip(self.goals, radii):
                goal.radius = radius
            if is_done:
                break
            self._train()
        return self.point

    def has_drifted(self) -> bool:
        """Whether the calls since the last fit have moved the surrogate's indices off their targets."""
        self._fit()
        with one_thread():
            misses = [(g, g.target - g.bias - self.index_at(g, self.point)[0]) for g in self._nearby]
        is_off = any(miss > _DRIFT or (goal.binds and miss < -_DRIFT) for goal, miss in misses)
        return self.joint.kept("drift", is_off)

    def _fit(self) -> None:
        self.joint.fit(max(goal.target for goal in self.goals), [self.point, *self._about(self.point, 6, 0.25)])

    def reserves(self, goal: Goal, point: Point) -> Array:
        surrogate = self.joint.at(point, goal.mode)
        goal.worst = surrogate.worst_points(goal.radius_at(point), goal.worst)
        return surrogate.reserves(goal.worst)

    @property
    def held(self) -> Held:
        """The worst points of each goal's last search."""
        return [(goal, goal.worst) for goal in self.goals if goal.worst is not None]

    def held_reserves(self, point: Point, held: Held | None = None) -> Array:
        """At these worst points, or at the latest."""
        held = [(goal, worst._replace(radius=goal.radius_at(point))) for goal, worst in held or self.held]
        v = np.vstack([np.pad(worst.v, [(1, 0), (0, 0)]) for _, worst in held])
        parts = np.split(self.joint.at(point).all_margins(v), np.cumsum([len(worst.v) + 1 for _, worst in held]))
        return np.concatenate(
            [self.joint.at(point, goal.mode).reserves_from(worst, part) for (goal, worst), part in zip(held, parts)]
        )

    def index_at(self, goal: Goal, point: Point) -> tuple[float, Prediction | None]:
        """The surrogate's index, given the evidence as it is at this point."""
        return self._index(goal, point, self.joint.density(point))

    def _index(self, goal: Goal, point: Point, density: InputDensity) -> tuple[float, Prediction | None]:
        if (prediction := self.joint.prediction(point, goal.mode, density)) is None:
            return math.inf, None
        proposal = Mixture.of([prediction.mixture, density.plain()], [0.9, 0.1])
        sampled = margin_distribution(self._rng, prediction.surrogate, density, proposal, USUAL_CV, 0)
        log_probability = prediction.log_probability if sampled is None else sampled.tally.log_mean
        return -float(special.ndtri_exp(min(log_probability, -1e-9))), prediction

    def _follow_evidence(self, goal: Goal) -> None:
        """Takes the gains anew, for the model as it is at the present point."""
        joint, point = self.joint, self.point
        goal.radius, goal.gains = goal.radius_at(point), {}
        for parameter in joint.moving_evidence:
            bounds = joint.space.ranges[parameter]
            spread = bounds.choices or np.linspace(bounds.low, bounds.high, _EVIDENCE_VALUES).tolist()
            indices = {}
            for value in sorted({*spread_over(spread, _EVIDENCE_VALUES), point[parameter]}):
                with contextlib.suppress(InputError):  # the evidence may be impossible at some values
                    density = joint.density((*point[:parameter], value, *point[parameter + 1 :]))
                    indices[value] = min(self._index(goal, point, density)[0], goal.target + _FAR)
            if point[parameter] in indices:
                goal.gains[parameter] = (
                    floats(list(indices)),
                    floats(list(indices.values())) - indices[point[parameter]],
                )

    def _note_forecast(self) -> None:
        joint, rounds = self.joint, max(_USUAL_ROUNDS - self.rounds, 1)
        last_run = usual_cost(joint.run.dim, joint.batch_size, joint.effort.probes)
        joint.run.later = Cost(last_run.calls + rounds * max(_LEAST_CALLS, joint.batch_size), last_run.rounds + rounds)

    @property
    def _is_known(self) -> bool:
        """Whether further training would cost more than it saves."""
        return self._doubt < max(self._enough, PAYBACK * len(self.joint) * USUAL_CV**2)

    @property
    def _doubt(self) -> float:
        """The largest relative variance of a guide for the goals that matter."""
        return max(
            (goal.prediction.relative_variance if goal.prediction else math.inf for goal in self._nearby), default=0
        )

    @property
    def _nearby(self) -> list[Goal]:
        return [goal for goal in self.goals if goal.binds or goal.index < goal.target + _NEARBY]

    def _tune(self, goal: Goal) -> bool:
        """Whether the goal needed no tuning."""
        goal.reserve = float(self.reserves(goal, self.point).min())
        surrogate = self.joint.at(self.point, goal.mode)
        farthest = max(goal.radius_at(self.point), goal.target) + _FAR
        is_far = surrogate.reserves(surrogate.worst_points(farthest, goal.worst)).min() > 0
        index, goal.prediction = (math.inf, None) if is_far and goal.reserve > 0 else self.index_at(goal, self.point)
        goal.index = index + goal.bias
        miss = goal.target - goal.index
        if self.joint.space.is_discrete.all() and goal.prediction and abs(miss) < _NEARBY:
            # No choice lies on the target, so the radius is set by this one's distance from it.
            step = self._radius_of_zero(goal) + miss - goal.radius_at(self.point)
            goal.radius += float(np.clip(step, -_MOST_TUNED, _MOST_TUNED))
            return abs(step) < 2 * _ON_TARGET
        if abs(miss) < _ON_TARGET or (miss < 0 and not goal.binds) or (miss > 0 and goal.is_missed):
            return True
        goal.radius += float(np.clip(miss, -_MOST_TUNED, _MOST_TUNED)) if goal.prediction else 0
        return False

    def _radius_of_zero(self, goal: Goal) -> float:
        """That of the sphere on which the least margin is 0."""
        surrogate, radius = self.joint.at(self.point, goal.mode), goal.index - goal.bias
        for _ in range(2):
            inner, outer = (
                surrogate.reserves(surrogate.worst_points(radius + step, goal.worst)).min() for step in (0, 0.1)
            )
            radius += float(np.clip(0.1 * inner / (inner - outer), -1, 1)) if inner > outer else 0
        return radius

    def _make_first_design(self) -> None:
        joint, dim = self.joint, self.joint.run.dim
        count = 2 * len(joint.space.names) + 3
        rows, parts = max(2, -(-max(dim + 12, joint.batch_size) // count)), []
        for shares in stats.qmc.LatinHypercube(len(joint.space.names), rng=self._rng).random(count):
            u = self._rng.standard_normal((rows, dim))
            u[rows // 2 :] *= 1 + min(1, 6 / dim) ** 0.5
            parts.append((self._admit(joint.space.scaled(shares)), joint.in_u(u)))
        joint.call(parts)
        if len(joint) < 4:
            reason = (
                f"The model gave no number: {next(iter(joint.broken.values()))}."
                if joint.broken
                else "Raise max_calls."
            )
            raise ConvergenceError(f"There are too few calls to begin with. {reason}")

    def _about(self, point: Point, count: int, spread: float) -> list[Point]:
        """A discrete parameter goes to its neighbouring choices too."""
        space = self.joint.space
        spreads = floats([max(spread, 0.7 / len(own.choices)) if own.choices else spread for own in space.ranges])
        rows = space.shares(point) + spreads * self._rng.standard_normal((count, len(point)))
        return [self._admit(space.scaled(row)) for row in rows]

    def _train(self) -> None:
        joint, goals = self.joint, self._nearby or self.goals
        count, parts = max(_LEAST_CALLS, joint.batch_size, round(_GROWTH * len(joint))) // len(goals) + 1, []
        for goal in goals:
            assert goal.worst is not None
            shape = count, joint.run.dim
            about_worst = joint.in_u(np.resize(goal.worst.v, shape) + self._rng.standard_normal(shape))
            is_near = goal.prediction is not None and abs(goal.index - goal.target) < _NEARBY
            parts.append(
                most_uncertain(self._rng, goal.prediction, count) if goal.prediction and is_near else about_worst
            )
        u = self._rng.permutation(np.vstack(parts))
        points = [self.point, *self._about(self.point, min(len(joint.space.paid) * 2, len(u) // 2), _JITTER)]
        calls = list(zip(points, np.array_split(u, len(points))))
        if self.rounds <= 2:  # the rest of the ranges may hold another answer
            for shares in stats.qmc.LatinHypercube(len(self.point), rng=self._rng).random(4):
                point = self._admit(joint.space.scaled(np.round(shares * 6) / 6))
                worst = [joint.at(point, goal.mode).worst_points(goal.radius_at(point)).v[:2] for goal in goals]
                calls.append((point, joint.in_u(np.vstack(worst))))
        joint.call(calls)
