"""What a surrogate alone makes of a problem. It shapes the proposal, and is never the result."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from tailprob.arrays import Array, Rng, effective_size, floats, log_sum, normalised
from tailprob.methods.auto.gaussian_process import GaussianProcess
from tailprob.proposals.base import Mixture, Proposal, defended
from tailprob.proposals.gaussian import Gaussian
from tailprob.proposals.regions import fit_regions
from tailprob.sampling.subsets import levels

_POOL = 2500
_SMALL_PATCH = 0.02
_SCALES = (1.0, 1.5, 2.2, 3.2, 5.0)


@dataclass(frozen=True, eq=False)
class Belief:
    """The surrogate on the coordinates of `basis`, with its standard deviations inflated to its held-out errors."""

    process: GaussianProcess
    inflation: float
    basis: Array | None

    @property
    def dim(self) -> int:
        return int(self.process.points.shape[1])

    def safety(self, points: Array) -> Array:
        """The predicted g in standard deviations: Phi(-safety) is the chance of failure."""
        mean, sd = self.process.predict(points)
        return mean / (self.inflation * sd)

    def lower_bound(self, points: Array) -> Array:
        mean, sd = self.process.predict(points)
        return mean - self.inflation * sd


@dataclass(frozen=True, eq=False)
class Outlook:
    """`log_doubts` is the probability that each of the `points` may hold on the wrong side."""

    belief: Belief
    mixture: Mixture
    shares: Array  # of the probability, for each component
    log_probability: float
    doubtful_share: float
    points: Array
    log_doubts: Array

    @property
    def main_regions(self) -> Mixture:
        """Without the small patches, which hold too little probability to have drawn any calls."""
        is_main = self.shares >= min(_SMALL_PATCH, self.shares.max())
        return Mixture.of(self.mixture.components, self.mixture.weights * is_main)


def outlook_of(rng: Rng, belief: Belief, earlier: Outlook | None) -> Outlook | None:
    """None if the surrogate sees no failure anywhere."""
    no_basis = np.zeros((belief.dim, 0))
    guesses: list[Proposal] = [all_around(belief.dim)]
    if earlier is not None:
        guesses += [defended(earlier.mixture, 0.5)]
    if len(particles := _descend(rng, belief)):
        guesses += [defended(fit_regions(rng, particles, np.ones(len(particles)), len(particles) / 8, no_basis), 0.5)]
    points, log_weights = Mixture.of(guesses, np.ones(len(guesses))).draw(rng, _POOL)
    safety = belief.safety(points)
    if not (safety < 3).any():
        return None
    log_terms, log_doubts = (log_weights + special.log_ndtr(-side) for side in (safety, np.abs(safety)))
    weights, log_total = normalised(log_terms), log_sum(log_terms)
    mixture = fit_regions(rng, points, weights, effective_size(weights), no_basis)
    doubt = math.exp(log_sum(log_doubts) - log_total) if effective_size(weights) > 20 else 1.0
    shares = weights @ mixture.responsibilities(points)
    return Outlook(belief, mixture, shares, log_total - math.log(_POOL), doubt, points, log_doubts)


def all_around(dim: int) -> Mixture:
    return Mixture.of([Gaussian.isotropic(np.zeros(dim), scale) for scale in _SCALES], np.ones(len(_SCALES)))


def _descend(rng: Rng, belief: Belief) -> Array:
    """Points that the surrogate thinks may fail, by subset simulation on its lower bound."""
    for depth, level in enumerate(levels(belief.lower_bound, rng, belief.dim, 300 + 10 * belief.dim, 0.2)):
        if depth >= 450 or level.step < 1e-3:
            break
    return floats(level.population.u[level.population.g <= 0])
