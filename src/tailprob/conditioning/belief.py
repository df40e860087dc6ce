"""What the evidence alone says of the inputs, by the stand-in where it rests on the model."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

from tailprob.basics.arrays import Array, Rng, effective_size, normalised, squared_norms
from tailprob.conditioning.frames import fitted_density, fitted_frame
from tailprob.conditioning.particles import Population, descended, moved, resampled, tempered
from tailprob.conditioning.tuning import DEEPEST, FARTHEST
from tailprob.methods.auto.families import tempered as flattened
from tailprob.problems.likelihoods import Agreement
from tailprob.proposals.base import Mixture, Proposal, StandardNormal
from tailprob.proposals.gaussian import Gaussian

Judge = Callable[[Array], Agreement]
_POOL, _SWEEPS, _REFITS = 12_000, 6, 4


class Belief(NamedTuple):
    """`particles` follow it, `frame` is a Gaussian like it, and `proposal` covers it.

    Where no point was found that the evidence allows, the particles are those that came nearest.
    `surprise` is the chance of evidence that fits the inputs as badly, and piece number `oddest` fits worst.
    """

    particles: Array
    frame: Gaussian
    proposal: Proposal
    is_possible: bool = True
    surprise: float = 1.0
    oddest: int = 0


def belief_of(rng: Rng, dim: int, agreement: Judge, readings: int) -> Belief:
    """The evidence has so many `readings`, or other pieces."""
    count = min(1000 + 20 * dim, 6000)
    plain = rng.standard_normal((count, dim))
    logs, shortfalls = agreement(plain)
    if not logs.shape[1]:
        return Belief(plain, Gaussian.isotropic(np.zeros(dim)), StandardNormal(dim))
    units = np.array([np.median(own[(own > 0) & (own < np.inf)].tolist() or [1]) for own in shortfalls.T])

    def judge(z: Array) -> tuple[Array, Array]:
        found = agreement(z)
        return np.maximum(found.log_likelihood.sum(axis=1), -1e250), (found.shortfall / units).sum(axis=1)

    population = descended(rng, Population.of(plain, judge, power=0), judge, DEEPEST)
    if population.level <= 0:
        population = tempered(rng, population, judge)
    frame = fitted_frame(population.x, count / 2)
    misfits = np.where(shortfalls > 0, np.inf, -logs).min(axis=0) - np.minimum(-logs.max(axis=0), 0)
    oddest = int(np.lexsort([(shortfalls > 0).mean(axis=0) - np.median(logs, axis=0), np.maximum(misfits, 3)])[-1])
    if population.level > 0 or population.power < 1 or np.abs(frame.mean).max() > FARTHEST - 2:
        return Belief(population.x, frame, frame, is_possible=False, oddest=oddest)
    sweeps = [population := moved(rng, population, judge, frame, 2) for _ in range(_SWEEPS)]
    z = np.vstack([own.x for own in sweeps])
    frame = fitted_frame(z, 1.5 * count)
    proposal, particles = fitted_density(rng, frame, z, np.ones(len(z)), 1.5 / _SWEEPS), population.x
    for _ in range(_REFITS):
        z, log_weights = _with_prior(proposal).draw(rng, _POOL)
        own, excess = judge(np.clip(z, -FARTHEST, FARTHEST))
        log_weights = np.where(excess > 0, -np.inf, log_weights + own)
        if log_weights.max() == -np.inf or (size := effective_size(normalised(log_weights))) < 10 * (dim + 2):
            break
        frame = fitted_frame(z, size, weights := flattened(log_weights))
        proposal = fitted_density(rng, frame, z, weights)
        if size > _POOL / 4:
            particles = z[resampled(rng, normalised(log_weights), count)]
            break
    # For readings of a linear model, this is the chi-square of their misfit to the inputs.
    own = agreement(particles).log_likelihood
    peaks = np.maximum(own.max(axis=0), np.where(shortfalls > 0, -np.inf, logs).max(axis=0))
    peaks = np.where(peaks > -3 * max(readings, 2), peaks, 0)
    misfit = float((squared_norms(particles) - 2 * (own - peaks).sum(axis=1)).mean()) - dim
    surprise = float(stats.chi2.sf(misfit - 2 * math.sqrt(2 * dim / count), readings))
    return Belief(particles, frame, _with_prior(proposal), True, surprise, oddest)


def _with_prior(proposal: Proposal) -> Proposal:
    """This share bounds every weight."""
    return Mixture.of([proposal, StandardNormal(proposal.dim)], [0.97, 0.03])
