"""Where a surrogate thinks that failure is, or may be. It shapes the samples, and is never the result."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from tailprob.arrays import Array, Rng, draw_indices, effective_size, floats, log_sum, normalised, squared_norms
from tailprob.methods.auto.families import fit_families
from tailprob.methods.auto.surrogate import Surrogate
from tailprob.proposals.base import Mixture, Proposal
from tailprob.proposals.gaussian import Gaussian, ShiftedNormals
from tailprob.proposals.regions import FEW_DIMENSIONS
from tailprob.regions.coverage import log_masses, normals_by_distance, undominated
from tailprob.sampling.subsets import Level, levels

_POOL = 1500  # weighted points that stand for the surrogate's failures
_ENOUGH, _FITS = 150, 3  # effective ones, or else the fit is made again from its own samples, up to so many times
_LEAST_SIZE, _TEMPERED_PARTS, _TEMPERING = 20, 3, 0.8  # effective ones in a fit, or a third of all; a step towards that
_TANGENTS = 64  # planes, at points drawn from them
MOST_LOG_VARIANCE = 20
_CAUTION = 1.25  # widens the surrogate's errors for the guide, since too narrow a guide costs far more
_SURE = 4.0  # standard deviations, past which a point is taken to be safe
_SCALES = (1.0, 1.5, 2.2, 3.2, 5.0)  # of Gaussians at the origin, which together reach any index
_DEEPEST, _FARTHEST = -700.0, 40  # in log probability, and in standard deviations: where floats end
_PARTICLES, LEVEL_SHARE, STUCK_STEP = 320, 0.2, 1e-3  # of subset simulation on the surrogate
CHAIN_WORTH = 8  # particles that are worth one independent point
_PLANES, _SEARCH_STEPS = 1000, 4  # margins that are searched alone, and the steps for each
_NEGLIGIBLE = 20.0  # in log probability, before a search has settled


@dataclass(frozen=True, eq=False)
class Prediction:
    """`points`, with their `log_weights`, integrate over the inputs. `mixture` covers the guide."""

    surrogate: Surrogate
    mixture: Mixture
    points: Array
    log_weights: Array
    safety: Array
    modes: Array  # the design point of each margin that matters, where there are several

    @cached_property
    def log_probability(self) -> float:
        return log_sum(self.log_weights + log_chance(self.safety))

    @property
    def log_guide_mass(self) -> float:
        return log_sum(self.log_weights + log_guide(self.safety))

    @cached_property
    def relative_variance(self) -> float:
        """Of one sample of the guide, if the surrogate's errors are what it thinks."""
        may_fail = self.safety < _SURE
        second = log_sum(
            self.log_weights[may_fail] + log_chance(self.safety[may_fail]) - log_guide(self.safety[may_fail])
        )
        return math.expm1(min(second + self.log_guide_mass - 2 * self.log_probability, MOST_LOG_VARIANCE))

    @property
    def landmarks(self) -> Array:
        """A point in each region."""
        return floats(undominated(self.mixture.components[1].landmarks()))

    @property
    def log_doubts(self) -> Array:
        """Each point's part in the excess of that variance."""
        return self.log_weights + log_guide(np.abs(self.safety))


def log_chance(safety: Array) -> Array:
    return np.where(safety < _SURE, special.log_ndtr(-safety), -np.inf)


def log_guide(safety: Array) -> Array:
    """The variance is least when a point is drawn by its density times the root of its chance to fail."""
    return np.where(safety < _SURE, special.log_ndtr(-safety / _CAUTION) / 2, -np.inf)


def prediction_of(rng: Rng, surrogate: Surrogate, anchors: Array, earlier: Prediction | None) -> Prediction | None:
    """None if the surrogate sees no failure anywhere."""
    dim, population = surrogate.dim, descend(rng, surrogate).population
    guesses: list[Proposal] = [all_around(dim)] if dim <= FEW_DIMENSIONS else []
    guesses += [earlier.mixture] if earlier else []
    modes = _design_points(surrogate)
    guesses += [normals_by_distance(points) for points in (anchors, modes) if len(points)]
    if len(particles := population.u[population.g <= 0]):
        weights = np.full(len(particles), 1 / len(particles))
        guesses += [_fit(rng, surrogate, particles, weights, len(particles) / CHAIN_WORTH, modes)]
    prediction = None
    for _ in range(_FITS if guesses else 0):
        points, log_weights = Mixture.of(guesses, np.ones(len(guesses))).draw(rng, _POOL)
        safety = surrogate.safety(points)
        if not (kept := safety < _SURE).any():
            break
        weights = tempered(log_weights[kept] + log_guide(safety[kept]), _LEAST_SIZE)
        mixture = _fit(rng, surrogate, points[kept], weights, size := effective_size(weights), modes)
        prediction = Prediction(
            surrogate, mixture, points[kept], log_weights[kept] - math.log(_POOL), safety[kept], modes
        )
        if size >= _ENOUGH:
            break
        guesses = [mixture, mixture, Mixture.of(guesses, np.ones(len(guesses)))]
    return prediction


def all_around(dim: int) -> Mixture:
    return Mixture.of([Gaussian.isotropic(np.zeros(dim), scale) for scale in _SCALES], np.ones(len(_SCALES)))


def descend(rng: Rng, surrogate: Surrogate, deepest: float = _DEEPEST) -> Level:
    """The last level of a subset simulation on the surrogate's lower bound."""
    for level in levels(surrogate.lower_bound, rng, surrogate.dim, _PARTICLES, LEVEL_SHARE):
        if level.log_mass < deepest or level.step < STUCK_STEP:
            break
    return level


def tempered(log_weights: Array, least_size: float) -> Array:
    """Weights flattened just enough that a fit does not collapse onto one or two points."""
    while effective_size(weights := normalised(log_weights)) < min(least_size, len(log_weights) / _TEMPERED_PARTS):
        log_weights = _TEMPERING * log_weights
    return weights


def _fit(rng: Rng, surrogate: Surrogate, u: Array, weights: Array, size: float, modes: Array) -> Mixture:
    """In many dimensions a fit to the points alone is mostly noise, and tangent planes do better."""
    others: list[Proposal] = []
    if u.shape[1] > FEW_DIMENSIONS:
        feet = _feet(surrogate, u[draw_indices(rng, weights, _TANGENTS)], None)
        others.append(ShiftedNormals(feet, np.full(len(feet), 1 / len(feet))))
        others += [ShiftedNormals(modes, normalised(log_masses(modes)))] if len(modes) else []
    return fit_families(rng, u, weights, size, surrogate.leading(), others)


def _design_points(surrogate: Surrogate) -> Array:
    """Particles lose the margins with small shares, which together may hold much. So each is also searched alone."""
    u = np.zeros((1, surrogate.dim))
    if len(surrogate.columns) == 1 or not surrogate.is_series:
        return u[:0]
    outputs = np.argsort(surrogate.predict(u)[0][0])[:_PLANES]
    u = _feet(surrogate, u.repeat(len(outputs), axis=0), outputs)
    for _ in range(_SEARCH_STEPS):
        kept = (masses := log_masses(u)) > masses.max() - _NEGLIGIBLE
        u, outputs = (u[kept] + 2 * _feet(surrogate, u[kept], outputs[kept])) / 3, outputs[kept]
    return floats(u[(masses := log_masses(u)) > masses.max() - _NEGLIGIBLE / 2])


def _feet(surrogate: Surrogate, u: Array, outputs: np.ndarray | None) -> Array:
    """The nearest points of the tangent planes of the lower bound."""
    means, gradients, sds = surrogate.planes(u, outputs)
    slopes = np.maximum(squared_norms(gradients), 1e-12)
    heights = means - sds - np.einsum("ij,ij->i", gradients, u)
    return floats(-np.clip(heights / slopes, 0, _FARTHEST / np.sqrt(slopes))[:, None] * gradients)
