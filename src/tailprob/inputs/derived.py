"""Distributions made from another: the extreme of many draws, and a load that is only sometimes there.

The largest of n independent draws has the cdf F(x)^n, and the smallest has 1 - (1 - F(x))^n. Both are computed
through the normal score z = Phi^-1(F(x)), which keeps its digits in the tails.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from tailprob.basics import checks
from tailprob.basics.arrays import Array, floats
from tailprob.errors import InputError
from tailprob.inputs.adapters import marginal
from tailprob.inputs.descriptions import as_given
from tailprob.inputs.kinds import Marginal, MarginalLike
from tailprob.inputs.laws import Law, score_of
from tailprob.inputs.quantiles import Distribution, Quantiles, is_discrete, normal_score

# A log probability is capped here, just under 0, so that its normal score stays finite.
_LOG_ALMOST_ONE = -1e-300


class Extreme(Law):
    """The largest (`side` 1) or the smallest (`side` -1) of `count` independent draws from `parent`.

    The base class `Law` derives `cdf`, `ppf`, `mean` and the like from `score` and `from_score`. `is_discrete` and
    `has_atoms`, which says that some single values have a probability above 0, are those of the parent.
    """

    def __init__(self, parent: Distribution, count: float, side: int) -> None:
        self.parent = parent
        self.count = count
        self.side = side
        self._quantiles = Quantiles(parent)
        self.is_discrete = is_discrete(parent)
        self.has_atoms = getattr(parent, "has_atoms", False)

    def from_score(self, z: Array) -> Array:
        """Return the values that have the normal scores `z`."""
        return self._quantiles(self._powered(z, 1 / self.count))

    def score(self, x: Any) -> Array:
        """Return the normal scores of the values `x`."""
        return self._powered(normal_score(self.parent, x), self.count)

    def logpdf(self, x: Any) -> Array:
        """Return the log density at `x`. For a maximum the density is n F(x)^(n - 1) f(x)."""
        log_others = (self.count - 1) * special.log_ndtr(self.side * normal_score(self.parent, x))
        return floats(math.log(self.count) + np.nan_to_num(log_others, nan=0, neginf=-np.inf) + self.parent.logpdf(x))

    def support(self) -> tuple[Any, Any]:
        """Return the lowest and the highest possible value, which are those of one draw."""
        return tuple(self.parent.support())

    def describe(self) -> str:
        """Return the law in words, such as "maximum of 50 draws of (...)"."""
        return f"{'maximum' if self.side > 0 else 'minimum'} of {self.count:,.10g} draws of ({as_given(self.parent)})"

    def _powered(self, z: Array, power: float) -> Array:
        """Return the scores `z` after raising the cdf, or for a minimum the survival function, to `power`."""
        return floats(self.side * special.ndtri_exp(power * special.log_ndtr(self.side * z)))


class Intermittent(Law):
    """A variable that follows `parent` with the probability `chance`, and is 0 otherwise."""

    has_atoms = True

    def __init__(self, parent: Distribution, chance: float) -> None:
        self.parent = parent
        self.chance = chance
        self._quantiles = Quantiles(parent)
        self.is_discrete = is_discrete(parent)

    def from_score(self, z: Array) -> Array:
        """Return the values that have the normal scores `z`."""
        # Each tail is the parent's, thinned by the chance, for as long as it stays on its own side of 0.
        log_below = np.minimum(special.log_ndtr(z) - math.log(self.chance), _LOG_ALMOST_ONE)
        log_above = np.minimum(special.log_ndtr(-z) - math.log(self.chance), _LOG_ALMOST_ONE)
        score_of_zero = normal_score(self.parent, np.zeros(1))
        low_score = special.ndtri_exp(log_below)
        high_score = -special.ndtri_exp(log_above)
        is_low = (low_score < score_of_zero) & (log_below < _LOG_ALMOST_ONE)
        is_high = (high_score > score_of_zero) & (log_above < _LOG_ALMOST_ONE)
        parent_score = np.where(is_low, low_score, np.where(is_high, high_score, 0))
        return np.where(is_low | is_high, self._quantiles(parent_score), 0.0)

    def score(self, x: Any) -> Array:
        """Return the normal scores of the values `x`."""
        z = normal_score(self.parent, x)
        log_absent = math.log1p(-self.chance)
        log_below = math.log(self.chance) + special.log_ndtr(z)
        log_above = math.log(self.chance) + special.log_ndtr(-z)
        # The mass at 0 counts as below a value from 0 up, and as above a negative one.
        tails_from_zero = [np.logaddexp(log_below, log_absent), log_above]
        tails_if_negative = [log_below, np.logaddexp(log_above, log_absent)]
        return score_of(*np.where(x >= 0, tails_from_zero, tails_if_negative))

    def logpdf(self, x: Any) -> Array:
        """Return the log density at `x`, or the log probability of absence where `x` is 0."""
        return np.where(x == 0, math.log1p(-self.chance), math.log(self.chance) + self.parent.logpdf(x))

    def support(self) -> tuple[Any, Any]:
        """Return the lowest and the highest possible value, with 0 between them."""
        low, high = self.parent.support()
        return np.minimum(low, 0), np.maximum(high, 0)

    def describe(self) -> str:
        """Return the load and its chance in words."""
        return f"({as_given(self.parent)}) with a chance of {self.chance:g}, and else 0"

    @cached_property
    def _moments(self) -> tuple[float, float]:
        """The mean and the standard deviation, by the law of total variance."""
        mean, sd = float(self.parent.mean()), float(self.parent.std())
        return self.chance * mean, math.sqrt(self.chance * (sd**2 + (1 - self.chance) * mean**2))


def maximum(marginal: MarginalLike, n: float) -> Marginal:
    """Make the distribution of the largest of `n` independent draws, such as the 50-year maximum of a load.

    Parameters
    ----------
    marginal : distribution
        The distribution of one draw, such as a yearly maximum.
    n : float
        The number of draws: positive, at most 1e15, and not necessarily whole.

    Returns
    -------
    distribution
        The distribution with the cdf F(x)^n, with the methods of a frozen SciPy one.

    Raises
    ------
    InputError
        If `marginal` is no distribution, or `n` is out of range.

    Examples
    --------
    >>> import tailprob as tp
    >>> yearly = tp.gumbel(characteristic=30, fractile=0.98, cv=0.2)
    >>> round(float(tp.maximum(yearly, 50).sf(30)), 3)
    0.636
    """
    return _extreme(marginal, n, side=1)


def minimum(marginal: MarginalLike, n: float) -> Marginal:
    """Make the distribution of the smallest of `n` independent draws, such as the weakest of `n` links.

    Parameters
    ----------
    marginal : distribution
        The distribution of one draw.
    n : float
        The number of draws: positive, at most 1e15, and not necessarily whole.

    Returns
    -------
    distribution
        The distribution with the cdf 1 - (1 - F(x))^n, with the methods of a frozen SciPy one.

    Raises
    ------
    InputError
        If `marginal` is no distribution, or `n` is out of range.
    """
    return _extreme(marginal, n, side=-1)


def _extreme(parent: Distribution, count: float, side: int) -> Law:
    """Return the law of the largest (`side` 1) or the smallest (`side` -1) of `count` draws from `parent`.

    This checks `parent` and `count`, which are as the user gave them.
    """
    if checks.positive("The number of draws", count) > 1e15:
        raise InputError(f"The number of draws may be at most 1e15, not {count:g}.")
    return Extreme(marginal("The law of one draw", parent), float(count), side)


def intermittent(load: MarginalLike, chance: float) -> Marginal:
    """Make the distribution of a load that is only sometimes present, and is 0 otherwise.

    Parameters
    ----------
    load : distribution
        The distribution of the load when it is present.
    chance : float
        The probability that it is present, strictly between 0 and 1.

    Returns
    -------
    distribution
        The distribution with a point mass at 0, with the methods of a frozen SciPy one.

    Raises
    ------
    InputError
        If `load` is no distribution, or `chance` is out of range.
    """
    return Intermittent(marginal("The load", load), checks.fraction("chance", chance))
