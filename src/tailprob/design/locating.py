"""Moving the parameters until a surrogate meets the targets, and training it wherever they go.

A target becomes a cheap constraint: no margin may be negative at its worst point on a sphere (Tu, Choi and Park 1999).
The sphere's radius is then tuned until the surrogate's sampled index is the target, so no first-order error is left.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from tailprob.basics.arrays import Array, floats
from tailprob.design.joint import Joint
from tailprob.design.slices import WorstPoints, integral_of
from tailprob.design.space import Point
from tailprob.errors import ConvergenceError
from tailprob.methods.auto.learning import most_doubtful
from tailprob.methods.auto.prediction import Prediction
from tailprob.methods.auto.tuning import PAYBACK, USUAL_CV
from tailprob.models.blas import one_thread
from tailprob.problems.system import check_mode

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


@dataclass
class Goal:
    """`bias` is the true index less the surrogate's, where a run has shown one. `index` includes it."""

    mode: str | None
    target: float
    radius: float
    bias: float = 0.0
    index: float = math.inf
    reserve: float = math.inf
    worst: WorstPoints | None = None
    prediction: Prediction | None = None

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
        self._make_first_design()
        system = joint.run.system
        for mode in filter(None, targets):
            check_mode(mode, system.names if system and system.has_modes else ())

    def locate(self, choose: Callable[[], Point]) -> Point:
        joint, doubts = self.joint, list[float]()
        for _ in range(_MOST_ROUNDS):
            self.rounds += 1
            joint.run.announce(f"locating the design, round {self.rounds}")
            self._fit()
            for _ in range(_TUNINGS):
                with one_thread():
                    self.point = choose()
                    is_on_target = all([self._tune(goal) for goal in self.goals])  # noqa: C419
                if is_on_target or not self._is_known:
                    break
            doubts.append(self._doubt)
            # No smooth surrogate learns a step, however many calls it gets.
            is_tried = len(joint) > _FAIR_TRIAL * (joint.run.dim + _LEAST_CALLS)
            self.has_stalled = is_tried and not self._is_known and len(doubts) - doubts.index(min(doubts)) > _PATIENCE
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
        goal.worst = surrogate.worst_points(goal.radius, goal.worst)
        return surrogate.reserves(goal.worst)

    @property
    def held(self) -> Held:
        """The worst points of each goal's last search."""
        return [(goal, goal.worst) for goal in self.goals if goal.worst is not None]

    def held_reserves(self, point: Point, held: Held | None = None) -> Array:
        """At these worst points, or at the latest."""
        goals, worsts = zip(*(held or self.held))
        u = np.vstack([np.pad(worst.u, [(1, 0), (0, 0)]) for worst in worsts])
        parts = np.split(self.joint.at(point).all_margins(u), np.cumsum([len(worst.u) + 1 for worst in worsts]))
        own = zip(goals, worsts, parts)
        return np.concatenate([self.joint.at(point, goal.mode).reserves_from(worst, part) for goal, worst, part in own])

    def index_at(self, goal: Goal, point: Point) -> tuple[float, Prediction | None]:
        """The surrogate's."""
        if (prediction := self.joint.prediction(point, goal.mode)) is None:
            return math.inf, None
        probability = integral_of(self._rng, prediction).probabilities[0] or math.exp(prediction.log_probability)
        return -float(special.ndtri(min(probability, 1 - 1e-9))), prediction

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
        is_far = surrogate.reserves(surrogate.worst_points(max(goal.radius, goal.target) + _FAR, goal.worst)).min() > 0
        index, goal.prediction = (math.inf, None) if is_far and goal.reserve > 0 else self.index_at(goal, self.point)
        goal.index = index + goal.bias
        miss = goal.target - goal.index
        if self.joint.space.is_discrete.all() and goal.prediction and abs(miss) < _NEARBY:
            # No choice lies on the target, so the radius is set by this one's distance from it.
            step = self._radius_of_zero(goal) + miss - goal.radius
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
            parts.append((self._admit(joint.space.scaled(shares)), u))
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
            about_worst = np.resize(goal.worst.u, shape) + self._rng.standard_normal(shape)
            is_near = goal.prediction is not None and abs(goal.index - goal.target) < _NEARBY
            parts.append(
                most_doubtful(self._rng, goal.prediction, count) if goal.prediction and is_near else about_worst
            )
        u = self._rng.permutation(np.vstack(parts))
        points = [self.point, *self._about(self.point, min(len(joint.space.paid) * 2, len(u) // 2), _JITTER)]
        calls = list(zip(points, np.array_split(u, len(points))))
        if self.rounds <= 2:  # the rest of the ranges may hold another answer
            for shares in stats.qmc.LatinHypercube(len(self.point), rng=self._rng).random(4):
                point = self._admit(joint.space.scaled(np.round(shares * 6) / 6))
                worst = [joint.at(point, goal.mode).worst_points(goal.radius).u[:2] for goal in goals]
                calls.append((point, np.vstack(worst)))
        joint.call(calls)
