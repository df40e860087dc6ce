"""A continuous distribution cut to an interval."""

import math
from typing import Any

import numpy as np
from scipy import special

from tailprob.arrays import Array, floats
from tailprob.errors import InputError
from tailprob.inputs.quantiles import Distribution, is_discrete, quantile_function


class Truncated:
    """Has the methods of a frozen SciPy distribution that tailprob uses."""

    def __init__(self, parent: Distribution, lower: float, upper: float) -> None:
        low, high = parent.support()
        self.parent, self.lower, self.upper = parent, max(lower, float(low)), min(upper, float(high))
        self._mass = float(self._between(self.lower, self.upper))

    def _between(self, low: Any, high: Any) -> Array:
        parent = self.parent
        from_above, from_below = parent.sf(low) - parent.sf(high), parent.cdf(high) - parent.cdf(low)
        return floats(np.where(parent.cdf(low) > 0.5, from_above, from_below))

    def _quantile(self, below: Array, above: Array) -> Array:
        """The point with these shares of the mass on its two sides; the smaller tail is the exact one."""
        left = self.parent.cdf(self.lower) + below * self._mass
        right = self.parent.sf(self.upper) + above * self._mass
        z = np.where(left < right, 1, -1) * special.ndtri(np.minimum(left, right))
        return floats(np.clip(quantile_function(self.parent)(np.atleast_1d(z)).reshape(z.shape), *self.support()))

    def support(self) -> tuple[float, float]:
        return self.lower, self.upper

    def ppf(self, q: Any) -> Array:
        return self._quantile(floats(q), 1 - floats(q))

    def isf(self, q: Any) -> Array:
        return self._quantile(1 - floats(q), floats(q))

    def cdf(self, x: Any) -> Array:
        return self._between(self.lower, np.clip(x, *self.support())) / self._mass

    def sf(self, x: Any) -> Array:
        return self._between(np.clip(x, *self.support()), self.upper) / self._mass

    def logcdf(self, x: Any) -> Array:
        return np.log(self.cdf(x))

    def logsf(self, x: Any) -> Array:
        return np.log(self.sf(x))

    def logpdf(self, x: Any) -> Array:
        inside = (x >= self.lower) & (x <= self.upper)
        return np.where(inside, self.parent.logpdf(x) - math.log(self._mass), -np.inf)

    def mean(self) -> float:
        return float(self.parent.expect(lb=self.lower, ub=self.upper, conditional=True))

    def std(self) -> float:
        mean = self.mean()
        return math.sqrt(self.parent.expect(lambda x: (x - mean) ** 2, lb=self.lower, ub=self.upper, conditional=True))


def truncated(distribution: Distribution, lower: float = -math.inf, upper: float = math.inf) -> Distribution:
    """`distribution` given that it lies between `lower` and `upper`."""
    if not hasattr(distribution, "dist") or is_discrete(distribution):
        raise InputError("Only a frozen, continuous SciPy distribution can be truncated.")
    cut = Truncated(distribution, lower, upper)
    if not cut._mass > 0:
        raise InputError(f"The distribution has no probability between lower={lower} and upper={upper}.")
    return cut
