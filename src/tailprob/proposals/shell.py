"""The von Mises-Fisher-Nakagami density, for failure in a shell (Papaioannou, Geyer and Straub 2019).

A point u of standard normal space is a radius times a unit direction a, and the two are independent:

    |u|^2 ~ Gamma(shape, mean_square / shape),    density of a proportional to exp(concentration * direction . a)

The standard normal density phi is the case of shape = dim / 2, mean_square = dim and concentration = 0.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, Rng, floats, log_sum, norm, squared_norms, unit_rows
from tailprob.proposals.base import Proposal

# The fitted variance of the squared radius is widened by this factor, since too narrow a proposal costs far more.
_VARIANCE_INFLATION = 1.5

# The directions' mean length is held under this, since the concentration grows without bound as it nears 1.
_LONGEST_MEAN_DIRECTION = 0.95

# A widened copy keeps this share of the concentration. Less bounds more weights, and wastes samples.
_WIDENED_CONCENTRATION = 0.8


@dataclass(frozen=True, eq=False)
class Shell(Proposal, stored_as="Shell"):
    """A proposal whose squared radius is gamma distributed, and whose direction is von Mises-Fisher.

    Attributes
    ----------
    direction
        The likeliest direction, as a unit vector with shape (dim,).
    concentration
        How closely the directions gather about that one. At 0 they are uniform.
    shape
        The gamma distribution's shape. A larger one gives a thinner shell.
    mean_square
        The mean of the squared radius.
    """

    direction: Array
    concentration: float
    shape: float
    mean_square: float

    @classmethod
    def fit(cls, u: Array, weights: Array, mean: Array) -> "Shell":
        """Fit the density by moments to the rows of `u`, whose `weights` add up to 1.

        `mean` is the weighted mean of the points, with its noise removed.
        """
        dim = u.shape[1]
        squared_radii = squared_norms(u)
        mean_square = float(weights @ squared_radii)
        variance = _VARIANCE_INFLATION * float(weights @ (squared_radii - mean_square) ** 2) + 0.1
        mean_length = min(norm(mean) / math.sqrt(mean_square), _LONGEST_MEAN_DIRECTION)
        direction = mean / norm(mean) if mean_length > 0 else np.eye(1, dim)[0]
        concentration = mean_length * (dim - mean_length**2) / (1 - mean_length**2)
        return cls(direction, concentration, shape=mean_square**2 / variance, mean_square=mean_square)

    @property
    def dim(self) -> int:
        """The number of coordinates of a point."""
        return len(self.direction)

    def sample(self, rng: Rng, count: int) -> Array:
        """Draw independent points of the density, with shape (count, dim)."""
        cosines = self._sample_cosines(rng, count)[:, None]
        z = rng.standard_normal((count, self.dim))
        across = unit_rows(z - np.outer(z @ self.direction, self.direction))
        radii = np.sqrt(rng.gamma(self.shape, self.mean_square / self.shape, (count, 1)))
        return floats(radii * (cosines * self.direction + np.sqrt(1 - cosines**2) * across))

    def log_ratio(self, u: Array) -> Array:
        """Return log q(u) - log phi(u) for each row of `u`, where q is this density."""
        squared_radii = np.maximum(squared_norms(u), 1e-300)
        radial = _log_gamma_density(squared_radii, self.shape, self.mean_square / self.shape)
        standard_radial = _log_gamma_density(squared_radii, self.dim / 2, 2.0)
        angular = self.concentration * (u @ self.direction) / np.sqrt(squared_radii) - self._log_normaliser()
        return floats(radial - standard_radial + angular)

    def widened(self) -> "Shell":
        """Return a less concentrated density, whose radius has tails no lighter than the standard normal's."""
        shape = min(self.shape, self.dim / 2, self.mean_square / 2)
        return replace(self, shape=shape, concentration=_WIDENED_CONCENTRATION * self.concentration)

    def _log_normaliser(self) -> float:
        """Return the log of the mean of exp(concentration * direction . a) over uniform directions a.

        The mean is 0F1(dim / 2; concentration^2 / 4). Its series is summed, since the equivalent Bessel function
        underflows in high dimensions.
        """
        k = np.arange(int(self.concentration) + 50)
        log_rising_factorials = special.gammaln(self.dim / 2 + k) - math.lgamma(self.dim / 2)
        return log_sum(special.xlogy(2 * k, self.concentration / 2) - special.gammaln(k + 1) - log_rising_factorials)

    def _sample_cosines(self, rng: Rng, count: int) -> Array:
        """Draw `count` cosines of the angle to `direction`, by the rejection sampler of Wood (1994)."""
        kappa = self.concentration
        m = self.dim - 1
        b = m / (2 * kappa + math.hypot(2 * kappa, m))
        mode = (1 - b) / (1 + b)
        cosines = np.empty(0)
        while len(cosines) < count:
            z = rng.beta(m / 2, m / 2, 2 * count)
            candidates = (1 - (1 + b) * z) / (1 - (1 - b) * z)
            log_acceptance = kappa * (candidates - mode) + m * np.log((1 - mode * candidates) / (1 - mode**2))
            is_accepted = log_acceptance >= -rng.standard_exponential(2 * count)
            cosines = np.append(cosines, candidates[is_accepted])
        return cosines[:count]


def _log_gamma_density(x: Array, shape: float, scale: float) -> Array:
    """Return the log density at each `x` of the gamma distribution with this `shape` and `scale`."""
    return floats((shape - 1) * np.log(x) - x / scale - math.lgamma(shape) - shape * math.log(scale))
