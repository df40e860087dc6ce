"""The von Mises-Fisher-Nakagami density: a radius and a direction, for failure in a shell."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, Rng, floats, log_sum, norm, squared_norms, unit_rows
from tailprob.proposals.base import Proposal


@dataclass(frozen=True, eq=False)
class Shell(Proposal, stored_as="Shell"):
    """The squared radius is gamma distributed, and the direction von Mises-Fisher about `direction`."""

    direction: Array
    concentration: float
    shape: float
    mean_square: float

    @classmethod
    def fit(cls, u: Array, weights: Array, mean: Array) -> "Shell":
        """`mean` is the weighted mean of u, with its noise removed."""
        squares, dim = squared_norms(u), u.shape[1]
        mean_square = float(weights @ squares)
        variance = 1.5 * float(weights @ (squares - mean_square) ** 2) + 0.1
        length = min(norm(mean) / math.sqrt(mean_square), 0.95)
        direction = mean / norm(mean) if length > 0 else np.eye(1, dim)[0]
        concentration = length * (dim - length**2) / (1 - length**2)
        return cls(direction, concentration, mean_square**2 / variance, mean_square)

    @property
    def dim(self) -> int:
        return len(self.direction)

    def sample(self, rng: Rng, count: int) -> Array:
        cosines = self._sample_cosines(rng, count)[:, None]
        z = rng.standard_normal((count, self.dim))
        across = unit_rows(z - np.outer(z @ self.direction, self.direction))
        radii = np.sqrt(rng.gamma(self.shape, self.mean_square / self.shape, (count, 1)))
        return floats(radii * (cosines * self.direction + np.sqrt(1 - cosines**2) * across))

    def log_ratio(self, u: Array) -> Array:
        squares = np.maximum(squared_norms(u), 1e-300)
        radial = _log_gamma_density(squares, self.shape, self.mean_square / self.shape)
        angular = self.concentration * (u @ self.direction) / np.sqrt(squares) - self._log_normaliser()
        return floats(radial - _log_gamma_density(squares, self.dim / 2, 2.0) + angular)

    def widened(self) -> "Shell":
        shape = min(self.shape, self.dim / 2, self.mean_square / 2)
        return replace(self, shape=shape, concentration=0.8 * self.concentration)

    def _log_normaliser(self) -> float:
        """log 0F1(d/2; kappa^2/4), by its series: the Bessel function underflows in high dimensions."""
        k = np.arange(int(self.concentration) + 50)
        rising = special.gammaln(self.dim / 2 + k) - math.lgamma(self.dim / 2)
        return log_sum(special.xlogy(2 * k, self.concentration / 2) - special.gammaln(k + 1) - rising)

    def _sample_cosines(self, rng: Rng, count: int) -> Array:
        """Wood's rejection sampler (1994)."""
        kappa, m = self.concentration, self.dim - 1
        b = m / (2 * kappa + math.hypot(2 * kappa, m))
        mode = (1 - b) / (1 + b)
        cosines = np.empty(0)
        while len(cosines) < count:
            z = rng.beta(m / 2, m / 2, 2 * count)
            w = (1 - (1 + b) * z) / (1 - (1 - b) * z)
            log_accept = kappa * (w - mode) + m * np.log((1 - mode * w) / (1 - mode**2))
            cosines = np.append(cosines, w[log_accept >= -rng.standard_exponential(2 * count)])
        return cosines[:count]


def _log_gamma_density(x: Array, shape: float, scale: float) -> Array:
    return floats((shape - 1) * np.log(x) - x / scale - math.lgamma(shape) - shape * math.log(scale))
