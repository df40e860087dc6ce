"""Reads the reliability index of many designs from the true model, at two calls for each design and way to fail.

A way to fail is a *ray* from the origin of standard normal space. The model is called on it just inside and just
outside the target's distance, and the margin's zero by linear interpolation is a first-order index. That index less
the target is the *excess*. A design is a *point* of parameter values.

A smooth surrogate rounds off a step and passes over a narrow window. These calls do neither, and whole runs judge
what they point to.

A *margin* is a limit state's value, which is <= 0 at failure. A *goal* is the target index of the system or of one
failure mode, and the target's distance is that index in standard deviations. A *whole run* is a full estimate of the
probability of failure at one design, which takes many calls.
"""

import contextlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tailprob.analysis.design_values import design_direction
from tailprob.basics.arrays import Array, floats, unit_rows
from tailprob.design.search.goals import Goal
from tailprob.design.search.joint import JointSurrogate
from tailprob.errors import InputError, ModelError
from tailprob.estimates import Estimate
from tailprob.questions.space import Point
from tailprob.result import Result

# A scan reads this many values of a parameter. More would find narrower windows, at two calls each.
SCANNED_VALUES = 49
# The two calls lie this far from the target's distance, in standard deviations, which trades noise against curvature.
_OFFSETS = floats([-0.25, 0.25])
# An excess is clipped here, since two close points say little of a zero that is further off.
_LARGEST_EXCESS = 3.0
# Two directions whose cosine is this or more are the same way to fail. A higher one would keep, and pay for, more rays.
_SAME_DIRECTION = 0.95


class _FailureRay(NamedTuple):
    """One way to fail for one goal.

    Attributes
    ----------
    goal : int
        The goal's place in the scanner's list.
    direction : ndarray of shape (dim,)
        A unit vector in standard normal space, given any evidence.
    bias : float
        The true index less the one along the ray, where a run has shown that, and otherwise 0.
    """

    goal: int
    direction: Array
    bias: float


class Scanner:
    """Measures excesses along rays by calls of the model, and remembers them.

    Parameters
    ----------
    joint : JointSurrogate
        Makes the model's calls at any design, and charges them to the budget. Its `kept` returns the choice that it is
        given, or the one that was stored if the search is being replayed.
    goals : sequence of Goal
        The targets. The first ray of each points to where the surrogate's margin was least at about the target's
        distance.
    """

    def __init__(self, joint: JointSurrogate, goals: Sequence[Goal]) -> None:
        self._joint = joint
        self._goals = goals
        # The keys are a design, a goal's place, and the bytes of a direction.
        self._excesses: dict[tuple[Point, int, bytes], float] = {}
        rays = [
            _FailureRay(goal=i, direction=goal.worst.directions[0], bias=0.0)
            for i, goal in enumerate(goals)
            if goal.worst
        ]
        self._rays = [_FailureRay(*ray) for ray in joint.kept("rays", rays)]

    def learn(self, point: Point, result: Result, estimates: Sequence[Estimate]) -> None:
        """Add a ray for each goal, in the direction of the failures that a whole run found at the design `point`.

        `result` is the run of the system, and `estimates` has one estimate for each goal, in their order. The model is
        called on each new ray, and the ray's `bias` is set so that it gives the run's index. A goal's earlier rays are
        dropped, unless `_is_kept_beside` says otherwise.
        """
        for i, (goal, estimate) in enumerate(zip(self._goals, estimates)):
            with contextlib.suppress(InputError):  # A run without failures has no direction.
                # A Result is a run made for this goal. Any other estimate is a mode's part of the system's run.
                if isinstance(estimate, Result):
                    direction = design_direction(estimate)
                else:
                    direction = design_direction(result, goal.mode)
                ray = _FailureRay(i, self._joint.kept(f"way {i}", unit_rows(direction[None])[0]), bias=0.0)
                true_excess = estimate.reliability_index - goal.target
                ray_excess = self._excesses_along([point], [ray])[0, 0]
                # Far from its target, the two points say too little of the index to be set right by it.
                if max(abs(true_excess), abs(ray_excess)) < _LARGEST_EXCESS / 2:
                    ray = ray._replace(bias=true_excess - ray_excess)
                self._rays = [*(old for old in self._rays if _is_kept_beside(old, ray)), ray]

    def excesses(self, points: Sequence[Point]) -> Array:
        """Return for each of the designs `points` the least excess over all rays, each with its bias added.

        The model is called at designs that have not been read yet. The excess is NaN where it gave no number.
        """
        corrected = self._excesses_along(points, self._rays) + [ray.bias for ray in self._rays]
        return floats(corrected.min(axis=1))

    def _excesses_along(self, points: Sequence[Point], rays: Sequence[_FailureRay]) -> Array:
        """Return the uncorrected excesses, with shape (points, rays). Designs not yet read go out in one batch.

        Entry (i, j) is the excess of the design `points[i]` along `rays[j]`, without that ray's `bias`. New ones cost
        two calls each, and are remembered in `_excesses`. A design that lacks any ray is called on all of them.
        """
        keys = [(ray.goal, ray.direction.tobytes()) for ray in rays]
        pairs = [np.outer(self._goals[ray.goal].target + _OFFSETS, ray.direction) for ray in rays]
        # The directions are in coordinates that are standard given the evidence. The model takes the points u.
        u = self._joint.in_u(np.vstack(pairs))
        unread = [point for point in dict.fromkeys(points) if any((point, *key) not in self._excesses for key in keys)]
        if unread:
            self._joint.run.announce("scanning the range")
            with self._joint.together([(point, u) for point in unread]):
                for point in unread:
                    for key, excess in zip(keys, self._read_design(point, u, rays)):
                        self._excesses[point, *key] = excess
        table = [[self._excesses[point, *key] for key in keys] for point in points]
        return floats(table).reshape(len(points), len(rays))

    def _read_design(self, point: Point, u: Array, rays: Sequence[_FailureRay]) -> list[float]:
        """Call the model at one design, and return the excess along each ray.

        Parameters
        ----------
        point : tuple of float
            The design.
        u : ndarray of shape (2 * rays, dim)
            Points in standard normal space: for each ray in turn, its inner and then its outer one.
        rays : sequence of _FailureRay
            The rays, whose goals say whether the system's margin or one mode's is read.

        Returns
        -------
        list of float
            The excess along each ray, without its bias. It is NaN where the model gave no number, unless the problem
            counts such a call as a failure.
        """
        reader = self._joint.reader
        try:
            margins = self._joint.margins(point, u)
        except ModelError:
            return [math.nan] * len(rays)
        # g is the system's margin at each point, and `modes` has a column for each failure mode.
        g = reader.value(margins)
        modes = reader.modes(margins)
        excesses = []
        for i, ray in enumerate(rays):
            mode = self._goals[ray.goal].mode
            goal_margins = g if mode is None or reader.system is None else modes[:, reader.system.names.index(mode)]
            pair = goal_margins[2 * i : 2 * i + 2]
            excesses.append(math.nan if reader.is_refused(pair).any() else _zero_of_margin(*pair.tolist()))
        return excesses


def _is_kept_beside(old: _FailureRay, new: _FailureRay) -> bool:
    """Return whether the ray `old` stays when the ray `new` is added.

    It stays if it is for another goal, or if it points in a clearly different direction and has a bias from a run.
    """
    if old.goal != new.goal:
        return True
    return bool(old.direction @ new.direction < _SAME_DIRECTION and old.bias)


def _zero_of_margin(inner: float, outer: float) -> float:
    """Return how far beyond the target's distance a ray's margin is 0, in standard deviations.

    `inner` and `outer` are the margin's values just inside and just outside that distance, at the two `_OFFSETS`.

    The result is clipped to +-`_LARGEST_EXCESS`. If the margin is infinite or does not fall outwards, the result is the
    upper limit where both values are safe, the lower one where both fail, and otherwise 0.
    """
    if math.isfinite(inner) and math.isfinite(outer) and inner > outer:
        zero = _OFFSETS[0] + np.ptp(_OFFSETS) * inner / (inner - outer)
        return float(np.clip(zero, -_LARGEST_EXCESS, _LARGEST_EXCESS))
    # A margin that does not fall along the ray shows only on which side the design lies.
    if min(inner, outer) > 0:
        return _LARGEST_EXCESS
    if max(inner, outer) <= 0:
        return -_LARGEST_EXCESS
    return 0.0
