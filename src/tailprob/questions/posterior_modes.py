"""The modes of the inputs given evidence (the posterior), each found by sequential Monte Carlo from its own start.

A population of particles in standard normal space first descends level by level into what was observed, and then takes
on the likelihood by powers from 0 to 1. One starts from the inputs themselves. Others start beyond the design point of
a region that explains the evidence, since no slope leads to a rare state or to a second cause.

A `judge` gives each point's log likelihood, and its "excess", which is positive if the evidence rules the point out.

A design point is a region's nearest point to the origin. A point has `dim` coordinates, and `within` is a half-space
that the particles may not leave.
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

# Particles give up under this log probability.
DEEPEST = math.log(1e-130)

# A mode's proposal is fitted to this many successive states of its particles. More give more points, which are alike.
_SWEEPS = 3

# A mode is fitted again to its own importance samples at most this many times.
_MOST_REFITS = 3

# Each such fit draws this many samples, which cost no model call.
_REFIT_SAMPLES = 6000


class HalfSpace(NamedTuple):
    """The points u of standard normal space with `normal @ u >= height`.

    Attributes
    ----------
    normal
        A unit vector that points into the half-space.
    height
        The signed distance of its plane from the origin.
    """

    normal: Array
    height: float

    @classmethod
    def beyond(cls, design_point: Array, centre: Array) -> "HalfSpace":
        """Build the half-space beyond a design point, which is given relative to `centre`.

        Both have the shape (dim,). The plane passes through `centre + design_point`, perpendicular to `design_point`,
        and the half-space is the side that lies away from `centre`.
        """
        normal = design_point / (norm(design_point) or 1)
        return cls(normal, float(normal @ (centre + design_point)))

    def sample(self, rng: Rng, count: int) -> Array:
        """Draw standard normal points within the half-space, with shape (count, dim)."""
        u = rng.standard_normal((count, len(self.normal)))
        heights = -special.ndtri_exp(special.log_ndtr(-self.height) - rng.exponential(size=count))
        return floats(u + np.outer(heights - u @ self.normal, self.normal))

    def share_of(self, u: Array) -> float:
        """Return the share of the points `u` that lie within the half-space."""
        return float((u @ self.normal > self.height).mean())


class PosteriorMode(NamedTuple):
    """One mode of the posterior.

    Attributes
    ----------
    particles
        Equally weighted points that follow it, with shape (n, dim).
    frame
        A Gaussian that is like it.
    proposal
        An importance density that covers it.
    log_mass
        The log of its part of the mean likelihood.
    """

    particles: Array
    frame: Gaussian
    proposal: Proposal
    log_mass: float


def posterior_mode(
    rng: Rng, judge: Judge, dim: int, count: int, within: HalfSpace | None = None
) -> PosteriorMode | None:
    """Find one peak of the posterior, by moving standard normal points until they follow the likelihood.

    The points first move to where the evidence does not rule them out, and the likelihood's power is then raised from 0
    to 1. A Gaussian and an importance density are fitted to where they end.

    Parameters
    ----------
    rng
        The source of randomness.
    judge
        Takes points with shape (n, dim), and returns two arrays with shape (n,): the log likelihoods and the excesses.
        It is called at every move, so it must be cheap.
    dim
        The number of coordinates of a point.
    count
        The number of points, or particles.
    within
        A half-space in which the particles start and stay. By default they may go anywhere.

    Returns
    -------
    PosteriorMode or None
        The mode, whose mass counts only what lies `within` the half-space. It is None if the particles found no inputs
        that agree with the evidence, did not reach the power 1, or ran off to where quantiles overflow.
    """
    start = rng.standard_normal((count, dim))
    log_mass = 0.0
    if within is not None:
        start = within.sample(rng, count)
        log_mass = float(special.log_ndtr(-within.height))
        judge = _confined(judge, within)
    return mode_from(rng, judge, start, log_mass)


def mode_from(rng: Rng, judge: Judge, start: Array, log_mass: float) -> PosteriorMode | None:
    """Move the points `start` until they follow the likelihood, and return their mode, or None if they never do.

    They are standard normal points within a set that has the log probability `log_mass`, and that the `judge` keeps
    them in.
    """
    count = len(start)
    population = PosteriorParticles.of(start, judge, power=0, log_mass=log_mass)
    population = descended(rng, population, judge, deepest=DEEPEST + log_mass)
    # The level is the largest excess that a particle may have, so at 0 the evidence rules out none of them.
    if population.level <= 0:
        population = tempered(rng, population, judge)
    # A frame is a Gaussian fit to the points `x`. Many are near copies, so they count as half as many independent ones.
    frame = fitted_frame(population.x, size=count / 2)
    # FARTHEST is the bound, in standard deviations, at which the moves clip every coordinate.
    has_run_off = np.abs(frame.mean).max() > FARTHEST - 2
    if population.level > 0 or population.power < 1 or has_run_off:
        return None

    # Further Markov chain moves leave the particles' density as it is, and give more points to fit to.
    states = []
    for _ in range(_SWEEPS):
        population = moved(rng, population, judge, frame, moves=2)
        states.append(population.x)
    u = np.vstack(states)
    frame = fitted_frame(u, size=count)
    proposal = fitted_density(rng, frame, u, weights=np.ones(len(u)), independence=1 / _SWEEPS)
    return PosteriorMode(particles=population.x, frame=frame, proposal=proposal, log_mass=population.log_mass)


def refined(rng: Rng, judge: Judge, mode: PosteriorMode, within: HalfSpace | None = None) -> PosteriorMode:
    """Return the mode fitted again to its own importance samples, which are independent where the particles were not.

    Parameters
    ----------
    rng
        The source of randomness.
    judge
        Takes points with shape (n, dim), and returns the log likelihood and the excess of each.
    mode
        A result of `posterior_mode`.
    within
        The half-space that the mode was found in, if any.

    Returns
    -------
    PosteriorMode
        The mode with a new frame and proposal, or as it was if too few samples had weight. Once the samples' weights
        are even enough, they also give its particles and its mass.
    """
    if within is not None:
        judge = _confined(judge, within)
    for _ in range(_MOST_REFITS):
        u, log_weights = mode.proposal.draw(rng, _REFIT_SAMPLES)
        log_likelihoods, excess = judge(u)
        log_weights = np.where(excess > 0, -np.inf, log_weights + log_likelihoods)
        if log_weights.max() == -np.inf:
            break
        size = effective_size(normalised(log_weights))
        is_too_few_to_fit = size < 10 * (u.shape[1] + 2)
        if is_too_few_to_fit:
            break
        # The weights are evened out where a few of them would decide the fit.
        weights = flattened(log_weights)
        frame = fitted_frame(u, size, weights)
        mode = mode._replace(frame=frame, proposal=fitted_density(rng, frame, u, weights))
        if size > _REFIT_SAMPLES / 4:
            particles = u[resampled(rng, normalised(log_weights), len(mode.particles))]
            return mode._replace(particles=particles, log_mass=log_sum(log_weights) - math.log(_REFIT_SAMPLES))
    return mode


def _confined(judge: Judge, within: HalfSpace) -> Judge:
    """Return a judge that also rules out every point outside the half-space."""

    def confined_judge(u: Array) -> tuple[Array, Array]:
        log_likelihoods, excess = judge(u)
        return log_likelihoods, np.where(u @ within.normal >= within.height, excess, np.inf)

    return confined_judge
