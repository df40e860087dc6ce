"""Steered paths with their weights, and the error of their step."""

import math

import numpy as np

from tailprob.basics.arrays import Array, floats, normalised
from tailprob.methods.steering.course import PathSimulator
from tailprob.methods.steering.gears import ControlScales
from tailprob.methods.steering.paths import FinishedPaths, Recorder
from tailprob.methods.steering.policy import Policy
from tailprob.methods.steering.strata import Stratum
from tailprob.models.sde.walk import PathBatch
from tailprob.proposals.base import Mixture, Proposal
from tailprob.proposals.gaussian import ShiftedNormals

_AUDITED = 24  # paths
_ALL_OF_IT = 3.0  # times what a halving changes: the rest of the series, and the error of the peaks between steps


class Steering:
    """A policy for each stratum, on a grid with each of the search's steps cut into so many `substeps`.

    The inputs are drawn from a mixture over the strata. A path then follows the policy of the rarest state that its
    inputs lie in. A state that fails even without noise has no policy.
    """

    def __init__(self, strata: list[Stratum], substeps: int) -> None:
        usual = strata[0].course
        self.course = PathSimulator(usual.run, usual.problem, usual.steps * substeps)
        self._states = [stratum.course.rare_state for stratum in strata]
        self._policies = [Policy(course, found, substeps) if found.plans else None for course, found, _ in strata]
        log_masses = floats([stratum.log_mass for stratum in strata])
        self._starts: Proposal | None = None
        if usual.problem.dim:
            parts = [
                policy.starts if policy and policy.starts else ShiftedNormals(state.nearest[None], np.ones(1))
                for policy, state in zip(self._policies, self._states)
            ]
            shares = 0.7 * normalised(log_masses) + 0.3 * normalised(log_masses / 3)
            self._starts = parts[0] if len(parts) == 1 else Mixture.of(parts, shares.tolist())

    def paths(self, count: int) -> FinishedPaths:
        parts = [_steered(self.course, *group) for group in self._groups(count)]
        rows = FinishedPaths._make(map(np.concatenate, zip(*parts)))._replace(times=parts[0].times)
        return rows if len(parts) == 1 else rows.among(self.course.run.rng.permutation(count))

    def step_error(self) -> float:
        """Relative to the probability. Each step of a few paths is taken again in two halves, from the same state."""
        self.course.run.charge(4 * _AUDITED)
        audits, margins = [], []
        for policy, u, log_weights in self._groups(_AUDITED):
            audits.append(np.zeros(len(u)))
            margins.append(_steered(self.course, policy, u, log_weights, audits[-1]).margins)
        errors, fails = np.concatenate(audits), np.concatenate(margins) <= 0
        errors = errors[fails] if fails.sum() > 3 else errors
        return float(np.nan_to_num(_ALL_OF_IT * math.hypot(errors.mean(), errors.std() / len(errors) ** 0.5), nan=1.0))

    def _groups(self, count: int) -> list[tuple[Policy | None, Array, Array]]:
        """Inputs with their log weights, by the policy that they follow."""
        u, log_weights = np.zeros((count, 0)), np.zeros(count)
        if self._starts is not None:
            u, log_weights = self._starts.draw(self.course.run.rng, count)
        owners = np.zeros(count, np.intp)
        for number, state in enumerate(self._states):
            owners[state.contains(u)] = number
        return [(self._policies[i], u[owners == i], log_weights[owners == i]) for i in np.unique(owners).tolist()]


def _steered(
    course: PathSimulator, policy: Policy | None, u: Array, log_weights: Array, audit: Array | None = None
) -> FinishedPaths:
    """A path is pushed until it passes the level, and its weight undoes that (Girsanov). `audit` sums up its errors."""
    count = len(u)
    rng, shape = course.run.rng, (course.equation.noise.count, count)
    walk = course.walk(u)
    recorder, gears = Recorder(walk, course.steps), ControlScales(rng, count, course.steps)
    for step in range(course.steps):
        pushes, before = np.zeros(shape), (walk.time, walk.x)
        states = walk.state[:, columns := np.flatnonzero(np.minimum(walk.passed, walk.broken) == np.inf)]
        if policy is not None:
            pushes[:, columns] = policy(step, states)
        # A path in a low gear falls far behind, where the slopes would overstate the step's error.
        normals = gears.normals(pushes) if audit is None else rng.standard_normal(shape) + pushes
        walk.step(normals, rng.standard_exponential(count))
        recorder.note()
        if audit is not None and policy is not None:
            slopes = np.zeros(walk.x.shape)
            slopes[:, columns] = policy.slopes(step, states)[: len(slopes)]
            audit += np.where(walk.broken == np.inf, _halving(course, walk, *before, normals, slopes), 0)
    return recorder.paths(u, log_weights + gears.log_weights)


def _halving(course: PathSimulator, walk: PathBatch, t: float, x: Array, normals: Array, slopes: Array) -> Array:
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
