"""The failing samples of the true model from all rounds, weighted together so that proposals can be fitted to them.

Each failure is weighted as if it came from the mixture of all the rounds' densities, which is the balance heuristic of
Veach and Guibas. Points u are in standard normal space, and a point fails if its margin g is <= 0.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, log_sum, log_sum_rows

# Such a function gives the logarithm of a density over the standard normal density, at each row of u.
LogRatio = Callable[[Array], Array]


class TrueFailures(NamedTuple):
    """The weighted failures of all rounds so far.

    Attributes
    ----------
    u
        The failing points, with shape (failures, dim).
    g
        Their margins.
    log_factors
        The log of the integrand's weight at each: the likelihood times survival of earlier steps.
    log_densities
        At each, the log of the sum over rounds of the round's size times its density over the standard normal.
    rounds
        Each round's `LogRatio`, and its number of samples.
    """

    u: Array
    g: Array
    log_factors: Array
    log_densities: Array
    rounds: tuple[tuple[LogRatio, int], ...] = ()

    @classmethod
    def none(cls, dim: int) -> "TrueFailures":
        """Return an empty set of failures for points with `dim` standard normals."""
        return cls(np.zeros((0, dim)), np.zeros(0), np.zeros(0), np.zeros(0))

    @property
    def size(self) -> int:
        """The number of failures."""
        return len(self.g)

    @property
    def log_weights(self) -> Array:
        """The logarithm of each failure's part in the integral."""
        return self.log_factors - self.log_densities

    @property
    def log_integral(self) -> float:
        """The logarithm of the integral, as the failures of all rounds together estimate it."""
        return log_sum(self.log_weights)

    def with_round(self, log_ratio: LogRatio, u: Array, g: Array, log_factors: Array) -> "TrueFailures":
        """Return these failures and those among a new round's samples `u`, all with their weights updated.

        The samples have the margins `g` and the integrand's `log_factors`, and were drawn from the density `log_ratio`.

        `u` has shape (samples, dim), and the other two arrays have a value for each sample. `log_ratio` is a function
        of such points, which gives the log of that density over the standard normal.
        """
        rounds = (*self.rounds, (log_ratio, len(u)))
        fails = (g <= 0) & (log_factors > -np.inf)
        old_log_densities = self.log_densities
        if self.size:
            old_log_densities = np.logaddexp(old_log_densities, log_ratio(self.u) + math.log(len(u)))
        new_log_densities = np.zeros(0)
        if fails.any():
            by_round = np.column_stack([ratio(u[fails]) + math.log(size) for ratio, size in rounds])
            new_log_densities = log_sum_rows(by_round)
        return TrueFailures(
            np.vstack([self.u, u[fails]]),
            np.append(self.g, g[fails]),
            np.append(self.log_factors, log_factors[fails]),
            np.append(old_log_densities, new_log_densities),
            rounds,
        )

    def relative_variance(self, log_ratio: LogRatio) -> float:
        """Return the variance over the squared integral that one sample of the density `log_ratio` would have."""
        log_second_moment = log_sum(self.log_weights + self.log_factors - log_ratio(self.u))
        return math.expm1(min(log_second_moment - 2 * self.log_integral, 20))
