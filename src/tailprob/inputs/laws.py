"""The base class of the distributions that tailprob defines itself.

A law is the distribution of one variable. The normal score of a value x is z = Phi^-1(F(x)), where F is the law's cdf
and Phi the standard normal one. Laws are defined by their scores, since a score keeps its digits in both tails,
whereas F(x) rounds to 1 in the upper one.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, floats, log_normal_density

# Phi(-z) is still a float of full precision at this score, and underflows soon after.
LARGEST_Z = 37.5
# The nodes and weights of a quadrature over a law: E[f(z)] is MASSES @ f(SCORES).
SCORES = np.linspace(-14, 14, 5601)
MASSES = np.exp(log_normal_density(SCORES)) * (SCORES[1] - SCORES[0])
# Scores beyond this one are the far tail, which must add next to nothing to a moment that exists.
_FAR_SCORE = 12
# A moment counts as infinite if the far tail holds more than this share of its integral.
_MOST_FAR_SHARE = 1e-4


class Observed(NamedTuple):
    """The extent of the data that a law was made from.

    Attributes
    ----------
    size : int
        The number of values.
    least, most : float
        The smallest and the largest value.
    """

    size: int
    least: float
    most: float


def with_moments(law: Any) -> Any:
    """Return `law`, or its best fit if it is a predictive fit whose heavy tails leave it without a variance.

    A predictive fit is a law that was averaged over the uncertainty of its fitted parameters. It holds the law at the
    best parameters as `best_fit`.
    """
    lacks_variance = hasattr(law, "best_fit") and not math.isfinite(law.std())
    return law.best_fit if lacks_variance else law


class Law(ABC):
    """A distribution that is defined by its normal score, with the usual methods of a frozen SciPy one.

    Attributes
    ----------
    is_discrete : bool
        Whether the law takes only separate values.
    has_atoms : bool
        Whether the law has point masses (atoms), such as a load that is often exactly 0.
    observed : Observed or None
        The extent of the data behind the law, if there are any.
    parent : distribution or None
        The law that this one is made from, if there is one.
    """

    is_discrete = has_atoms = False
    observed: Observed | None = None
    parent: Any = None

    @abstractmethod
    def from_score(self, z: Array) -> Array:
        """Return the values x that have the normal scores `z`."""

    @abstractmethod
    def score(self, x: Any) -> Array:
        """Return the normal scores of the values `x`: the z at which Phi(z) equals the cdf."""

    @abstractmethod
    def logpdf(self, x: Any) -> Array:
        """Return the log density at `x`."""

    @abstractmethod
    def support(self) -> tuple[Any, Any]:
        """Return the lowest and the highest possible value."""

    @abstractmethod
    def describe(self) -> str:
        """Return the law in words, with the parameters that the user gave."""

    @cached_property
    def characteristic(self) -> Any:
        """The design code's characteristic value that the parent law was given by, or None."""
        return getattr(self.parent, "characteristic", None)

    def cdf(self, x: Any) -> Array:
        """Return P[X <= x]."""
        return floats(special.ndtr(self.score(floats(x))))[()]

    def sf(self, x: Any) -> Array:
        """Return P[X > x]."""
        return floats(special.ndtr(-self.score(floats(x))))[()]

    def logcdf(self, x: Any) -> Array:
        """Return log P[X <= x]."""
        return floats(special.log_ndtr(self.score(floats(x))))[()]

    def logsf(self, x: Any) -> Array:
        """Return log P[X > x]."""
        return floats(special.log_ndtr(-self.score(floats(x))))[()]

    def pdf(self, x: Any) -> Array:
        """Return the density at `x`."""
        return np.exp(self.logpdf(floats(x)))

    def pmf(self, x: Any) -> Array:
        """Return P[X = x], which is the jump of the cdf at `x`."""
        upper = self.score(floats(x))
        lower = self.score(just_under(floats(x)))
        # The difference is taken in the nearer tail, where it does not cancel.
        side = np.where(lower > 0, -1, 1)
        return floats(side * (special.ndtr(side * upper) - special.ndtr(side * lower)))

    def logpmf(self, x: Any) -> Array:
        """Return log P[X = x]."""
        with np.errstate(divide="ignore"):
            return np.log(self.pmf(x))

    def ppf(self, q: Any) -> Array:
        """Return the value that has the probability `q` below it."""
        return self._value_at_score(special.ndtri(q))

    def isf(self, q: Any) -> Array:
        """Return the value that has the probability `q` above it."""
        return self._value_at_score(-special.ndtri(q))

    def rvs(self, size: int | tuple[int, ...] = (), random_state: Any = None) -> Array:
        """Return random draws of the shape `size`. `random_state` is a seed or a NumPy generator."""
        return self._value_at_score(np.random.default_rng(random_state).standard_normal(size))

    def median(self) -> Array:
        """Return the median."""
        return self._value_at_score(0.0)

    def mean(self) -> float:
        """Return the mean, which is infinite if the tails are too heavy for one."""
        return self._moments[0]

    def std(self) -> float:
        """Return the standard deviation, which is infinite if the tails are too heavy for one."""
        return self._moments[1]

    def var(self) -> float:
        """Return the variance."""
        return self._moments[1] ** 2

    def __repr__(self) -> str:
        return f"<{self.describe()}>"

    def _value_at_score(self, z: Any) -> Array:
        """Return `from_score(z)`, as a scalar if `z` and the law's parameters are scalars."""
        x = self.from_score(np.atleast_1d(floats(z)))
        return floats(x[0] if x.shape == (1,) and not np.ndim(z) else x)[()]

    @cached_property
    def _moments(self) -> tuple[float, float]:
        """The mean and the standard deviation, by quadrature. Each is infinite if the far tail still adds to it."""

        def integral(values: Array) -> float:
            terms = np.abs(values) * MASSES
            far_tail = terms[np.abs(SCORES) > _FAR_SCORE].sum()
            is_finite = far_tail <= _MOST_FAR_SHARE * terms.sum() < math.inf
            return float(values @ MASSES) if is_finite else math.inf

        with np.errstate(all="ignore"):
            x = self.from_score(SCORES)
            mean = integral(x)
            return mean, math.sqrt(integral((x - mean) ** 2))


def just_under(x: Array) -> Array:
    """Return values slightly below `x`, at which a discrete law's cdf has not yet jumped."""
    return floats(x - 1e-9 * (1 + np.abs(x)))


def score_of(log_below: Array, log_above: Array) -> Array:
    """Return the normal score of a value x from `log_below` = log P[X <= x] and `log_above` = log P[X > x].

    The smaller of the two is used, since it holds more digits.
    """
    return floats(np.where(log_below < log_above, 1, -1) * special.ndtri_exp(np.minimum(log_below, log_above)))


def score_of_chances(below: Array, above: Array) -> Array:
    """Return the normal score of a value x from the smaller of `below` = P[X <= x] and `above` = P[X > x]."""
    return floats(np.where(below < above, 1, -1) * special.ndtri(np.minimum(below, above)))


def cumulative_chances(chances: Array) -> tuple[Array, Array]:
    """Return the probability below and above each of the n + 1 cuts in a row of n point masses.

    `chances` holds the masses' probabilities in order, and cut k has k of them below it. Each result is summed from its
    end of the row, since 1 minus the other would lose a rare value.
    """
    below = np.append(0, np.cumsum(chances))
    above = np.append(np.cumsum(chances[::-1])[::-1], 0)
    return below, above
