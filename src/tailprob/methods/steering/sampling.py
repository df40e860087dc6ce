"""Steered paths with their weights, and the error of their step."""

import math

import numpy as np

from tailprob.basics.arrays import Array, floats
from tailprob.methods.steering.course import Course
from tailprob.methods.steering.gears import Gears
from tailprob.methods.steering.paths import Paths, Recorder
from tailprob.methods.steering.policy import Policy
from tailprob.models.sde.walk import Walk

_AUDITED = 24  # paths
_ALL_OF_IT = 3.0  # times what a halving changes: the rest of the series, and the error of the peaks between steps


def steered(policy: Policy, count: int, audit: Array | None = None) -> Paths:
    """A path is pushed until it passes the level, and its weight undoes that (Girsanov). `audit` sums up its errors."""
    course = policy.course
    rng, shape = course.run.rng, (course.equation.noise.count, count)
    u, log_weights = rng.standard_normal((count, course.problem.dim)), np.zeros(count)
    if policy.starts is not None:
        u, log_weights = policy.starts.draw(rng, count)
    walk = course.walk(u)
    recorder, gears = Recorder(walk, course.steps), Gears(rng, count, course.steps)
    for step in range(course.steps):
        pushes, before = np.zeros(shape), (walk.time, walk.x)
        states = walk.state[:, columns := np.flatnonzero(np.minimum(walk.passed, walk.broken) == np.inf)]
        pushes[:, columns] = policy(step, states)
        # A path in a low gear falls far behind, where the slopes would overstate the step's error.
        normals = gears.normals(pushes) if audit is None else rng.standard_normal(shape) + pushes
        walk.step(normals, rng.standard_exponential(count))
        recorder.note()
        if audit is not None:
            slopes = np.zeros(walk.x.shape)
            slopes[:, columns] = policy.slopes(step, states)[: len(slopes)]
            audit += np.where(walk.broken == np.inf, _halving(course, walk, *before, normals, slopes), 0)
    return recorder.paths(u, log_weights + gears.log_weights)


def step_error(policy: Policy) -> float:
    """Relative to the probability. Each step of a few paths is taken again in two halves, from the same state."""
    policy.course.run.charge(4 * _AUDITED)
    paths = steered(policy, _AUDITED, audit := np.zeros(_AUDITED))
    errors = audit[fails] if (fails := paths.margins <= 0).sum() > 3 else audit
    return float(np.nan_to_num(_ALL_OF_IT * math.hypot(errors.mean(), errors.std() / len(errors) ** 0.5), nan=1.0))


def _halving(course: Course, walk: Walk, t: float, x: Array, normals: Array, slopes: Array) -> Array:
    """What it would add to each path's log chance. The noise is split between the halves at random, and mirrored."""
    split, ends, h = course.run.rng.standard_normal(normals.shape), [], walk.h / 2
    for own in (split, -split):
        middle = course.equation.step(t, h, x, (normals + own) / 2**0.5, walk.rows)[0]
        ends.append(
            (slopes * (course.equation.step(t + h, h, middle, (normals - own) / 2**0.5, walk.rows)[0] - walk.x)).sum(
                axis=0
            )
        )
    return floats((ends[0] + ends[1]) / 2 + (ends[0] - ends[1]) ** 2 / 8)
