"""The modes of the inputs given evidence, each found by sequential Monte Carlo from its own start.

A population first descends level by level into what was observed, and then takes on the likelihood by powers from 0
to 1. One starts from the inputs themselves. Others start beyond the design point of a region that explains the
evidence, since no slope leads to a rare state or to a second cause.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, Rng, effective_size, floats, log_sum, norm, normalised
from tailprob.engine.estimators.density_fits import tempered as flattened
from tailprob.proposals.base import Proposal
from tailprob.proposals.framed import fitted_density, fitted_frame
from tailprob.proposals.gaussian import Gaussian
from tailprob.questions.particles import FARTHEST, Judge, PosteriorParticles, descended, moved, resampled, tempered

DEEPEST = math.log(1e-130)  # the log probability under which particles give up
_SWEEPS, _REFITS, _POOL = 3, 3, 6000


class HalfSpace(NamedTuple):
    """The points with normal . u >= height."""

    normal: Array
    height: float

    @classmethod
    def beyond(cls, design_point: Array, centre: Array) -> "HalfSpace":
        """`design_point` is relative to the `centre`."""
        normal = design_point / (norm(design_point) or 1)
        return cls(normal, float(normal @ (centre + design_point)))

    def sample(self, rng: Rng, count: int) -> Array:
        """Standard normal points within it."""
        u = rng.standard_normal((count, len(self.normal)))
        heights = -special.ndtri_exp(special.log_ndtr(-self.height) - rng.exponential(size=count))
        return floats(u + np.outer(heights - u @ self.normal, self.normal))


class PosteriorMode(NamedTuple):
    """`particles` follow it, `frame` is a Gaussian like it, and `proposal` covers it.

    It has the evidence `log_mass`.
    """

    particles: Array
    frame: Gaussian
    proposal: Proposal
    log_mass: float


def posterior_mode(
    rng: Rng, judge: Judge, dim: int, count: int, within: HalfSpace | None = None
) -> PosteriorMode | None:
    """From so many particles. None if no inputs are found that agree with the evidence."""
    start, log_mass = rng.standard_normal((count, dim)), 0.0
    if within is not None:
        start, log_mass, judge = (
            within.sample(rng, count),
            float(special.log_ndtr(-within.height)),
            _held(judge, within),
        )
    population = descended(
        rng, PosteriorParticles.of(start, judge, power=0)._replace(log_mass=log_mass), judge, DEEPEST + log_mass
    )
    if population.level <= 0:
        population = tempered(rng, population, judge)
    frame = fitted_frame(population.x, count / 2)
    if population.level > 0 or population.power < 1 or np.abs(frame.mean).max() > FARTHEST - 2:
        return None
    sweeps = [population := moved(rng, population, judge, frame, 2) for _ in range(_SWEEPS)]
    u = np.vstack([sweep.x for sweep in sweeps])
    frame = fitted_frame(u, count)
    proposal = fitted_density(rng, frame, u, np.ones(len(u)), 1 / _SWEEPS)
    return PosteriorMode(population.x, frame, proposal, population.log_mass)


def refined(rng: Rng, judge: Judge, mode: PosteriorMode, within: HalfSpace | None = None) -> PosteriorMode:
    """Fitted again to its own importance samples, which are independent where the particles were not."""
    judge = judge if within is None else _held(judge, within)
    for _ in range(_REFITS):
        u, log_weights = mode.proposal.draw(rng, _POOL)
        logs, excess = judge(u)
        log_weights = np.where(excess > 0, -np.inf, log_weights + logs)
        if log_weights.max() == -np.inf or (size := effective_size(normalised(log_weights))) < 10 * (u.shape[1] + 2):
            break
        weights = flattened(log_weights)
        frame = fitted_frame(u, size, weights)
        mode = mode._replace(frame=frame, proposal=fitted_density(rng, frame, u, weights))
        if size > _POOL / 4:
            particles = u[resampled(rng, normalised(log_weights), len(mode.particles))]
            return mode._replace(particles=particles, log_mass=log_sum(log_weights) - math.log(_POOL))
    return mode


def _held(judge: Judge, within: HalfSpace) -> Judge:
    def held(u: Array) -> tuple[Array, Array]:
        logs, excess = judge(u)
        return logs, np.where(u @ within.normal >= within.height, excess, np.inf)

    return held
