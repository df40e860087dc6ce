"""A continuous distribution cut to an interval [a, b], with the cdf (F(x) - F(a)) / (F(b) - F(a)).

Differences of probabilities are taken in the nearer tail, so that an interval far out keeps its digits. The normal
score of a value is Phi^-1 of its cdf.
"""

import math
from typing import Any

import numpy as np

from tailprob.basics.arrays import Array, floats
from tailprob.errors import InputError
from tailprob.inputs.adapters import adapted
from tailprob.inputs.descriptions import as_given
from tailprob.inputs.kinds import Marginal, MarginalLike
from tailprob.inputs.laws import Law, score_of, score_of_chances
from tailprob.inputs.quantiles import Distribution, Quantiles, general_quantile, is_discrete


class Truncated(Law):
    """The distribution `parent`, given that it lies between `lower` and `upper`.

    Attributes
    ----------
    lower, upper : float or ndarray
        The bounds, narrowed to the parent's support.
    mass : ndarray
        The parent's probability between them.
    """

    def __init__(self, parent: Distribution, lower: float, upper: float) -> None:
        low, high = parent.support()
        self.parent = parent
        self.lower = np.maximum(lower, low)
        self.upper = np.minimum(upper, high)
        self.mass = self._between(self.lower, self.upper)
        self._quantiles = Quantiles(parent)

    def _between(self, low: Any, high: Any) -> Array:
        """Return the parent's probability between `low` and `high`."""
        from_above = self.parent.sf(low) - self.parent.sf(high)
        from_below = self.parent.cdf(high) - self.parent.cdf(low)
        return floats(np.where(self.parent.cdf(low) > 0.5, from_above, from_below))

    def _quantile(self, below: Array, above: Array) -> Array:
        """Return the value that has the probability `below` under it and `above` over it. The two sum to 1."""
        parent_below = self.parent.cdf(self.lower) + below * self.mass
        parent_above = self.parent.sf(self.upper) + above * self.mass
        z = score_of_chances(parent_below, parent_above)
        return floats(np.clip(self._quantiles(np.atleast_1d(z)).reshape(z.shape), *self.support()))

    def from_score(self, z: Array) -> Array:
        """Return the values that have the normal scores `z`."""
        return general_quantile(self, z)

    def score(self, x: Any) -> Array:
        """Return the normal scores of the values `x`."""
        with np.errstate(divide="ignore"):
            return score_of(self.logcdf(x), self.logsf(x))

    def describe(self) -> str:
        """Return the parent and the bounds in words."""
        ends = ("the bounds",) if np.ndim(self.lower) or np.ndim(self.upper) else (f"{end:g}" for end in self.support())
        return f"({as_given(self.parent)}) cut to [{', '.join(ends)}]"

    def support(self) -> tuple[Any, Any]:
        """Return the lower and the upper bound."""
        return self.lower, self.upper

    def ppf(self, q: Any) -> Array:
        """Return the value that has the probability `q` below it."""
        return self._quantile(floats(q), 1 - floats(q))

    def isf(self, q: Any) -> Array:
        """Return the value that has the probability `q` above it."""
        return self._quantile(1 - floats(q), floats(q))

    def cdf(self, x: Any) -> Array:
        """Return P[X <= x]."""
        return self._between(self.lower, np.clip(x, *self.support())) / self.mass

    def sf(self, x: Any) -> Array:
        """Return P[X > x]."""
        return self._between(np.clip(x, *self.support()), self.upper) / self.mass

    def logcdf(self, x: Any) -> Array:
        """Return log P[X <= x]."""
        return np.log(self.cdf(x))

    def logsf(self, x: Any) -> Array:
        """Return log P[X > x]."""
        return np.log(self.sf(x))

    def logpdf(self, x: Any) -> Array:
        """Return the log density at `x`, which is minus infinity outside the bounds."""
        inside = (x >= self.lower) & (x <= self.upper)
        return np.where(inside, self.parent.logpdf(x) - np.log(self.mass), -np.inf)


def truncated(distribution: MarginalLike, lower: float = -math.inf, upper: float = math.inf) -> Marginal:
    """Cut a continuous distribution to an interval, and scale its density to integrate to 1 there.

    Parameters
    ----------
    distribution : distribution
        A continuous distribution. Its mean and sd are those before the cut.
    lower, upper : float, optional
        The bounds, in the variable's unit. By default that side is not cut.

    Returns
    -------
    distribution
        The distribution given that it lies between the bounds, with the methods of a frozen SciPy one.

    Raises
    ------
    InputError
        If the distribution is not continuous, or has no probability between the bounds.

    Examples
    --------
    >>> import tailprob as tp
    >>> round(tp.truncated(tp.normal(0, 1), lower=0).mean(), 3)
    0.798
    """
    parent = adapted(distribution)
    if parent is None or is_discrete(parent) or getattr(parent, "has_atoms", False):
        raise InputError("Only a frozen, continuous SciPy distribution can be truncated.")
    cut = Truncated(parent, lower, upper)
    if not np.all(cut.mass > 0):
        raise InputError(f"The distribution has no probability between lower={lower} and upper={upper}.")
    return cut
