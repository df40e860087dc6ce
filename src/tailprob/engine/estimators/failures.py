"""Weighted failures of the true model, which proposals are fitted to. They need no surrogate."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, log_sum, log_sum_rows

LogRatio = Callable[[Array], Array]  # of a density over the standard normal


class TrueFailures(NamedTuple):
    """Each is weighted as if it came from the mixture of all `rounds` (the balance heuristic of Veach and Guibas).

    `log_densities` is that mixture times its number of samples, and `log_factors` is the integral's own weight.
    """

    u: Array
    g: Array
    log_factors: Array
    log_densities: Array
    rounds: tuple[tuple[LogRatio, int], ...] = ()

    @classmethod
    def none(cls, dim: int) -> "TrueFailures":
        return cls(np.zeros((0, dim)), np.zeros(0), np.zeros(0), np.zeros(0))

    @property
    def size(self) -> int:
        return len(self.g)

    @property
    def log_weights(self) -> Array:
        return self.log_factors - self.log_densities

    @property
    def log_integral(self) -> float:
        return log_sum(self.log_weights)

    def with_round(self, log_ratio: LogRatio, u: Array, g: Array, log_factors: Array) -> "TrueFailures":
        """With the failures among samples of a density that has this ratio to the standard normal."""
        rounds, counts = (*self.rounds, (log_ratio, len(u))), (g <= 0) & (log_factors > -np.inf)
        old, new = self.log_densities, np.zeros(0)
        if self.size:
            old = np.logaddexp(old, log_ratio(self.u) + math.log(len(u)))
        if counts.any():
            new = log_sum_rows(np.column_stack([ratio(u[counts]) + math.log(size) for ratio, size in rounds]))
        return TrueFailures(
            np.vstack([self.u, u[counts]]),
            np.append(self.g, g[counts]),
            np.append(self.log_factors, log_factors[counts]),
            np.append(old, new),
            rounds,
        )

    def relative_variance(self, log_ratio: LogRatio) -> float:
        """Of one sample of this density."""
        second_moment = log_sum(self.log_weights + self.log_factors - log_ratio(self.u))
        return math.expm1(min(second_moment - 2 * self.log_integral, 20))
