"""Distributions for fits to the extremes of a record: the yearly maximum of peaks, and a law of minima.

If peaks come as a Poisson process, and r(x) of them pass the level x in a year on average, the year's largest has the
cdf exp(-r(x)). A rate that was estimated from n peaks has a gamma distribution, and averaging over that gives
(1 + r(x) / n)^-n. Each law here is defined by its normal score z = Phi^-1(F(x)).
"""

import math
from typing import Any

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, floats
from tailprob.inputs.descriptions import as_given
from tailprob.inputs.laws import LARGEST_Z, Law
from tailprob.inputs.quantiles import Distribution, Quantiles, normal_score


class YearlyPeak(Law):
    """The largest peak of a year, where peaks over a threshold come at random.

    Parameters
    ----------
    threshold : float
        The level that every peak passes.
    rate : float
        The mean number of peaks a year.
    excess : distribution
        The distribution of the amount by which a peak passes the threshold.
    scale : float
        The peaks say nothing of calm years, so below the threshold r(x) is continued as
        rate * exp((threshold - x) / scale).
    count : int or None
        The number of peaks that the rate was estimated from, or None to take the rate as exact.
    """

    def __init__(self, threshold: float, rate: float, excess: Distribution, scale: float, count: int | None) -> None:
        self._count = count
        self._threshold = threshold
        self._log_rate = math.log(rate)
        self._scale = scale
        self._excess = excess
        self._quantiles = Quantiles(excess)

    def from_score(self, z: Array) -> Array:
        """Return the levels that have the normal scores `z`."""
        rate_over = -special.log_ndtr(np.minimum(z, LARGEST_Z))
        if self._count is not None:
            rate_over = self._count * np.expm1(np.minimum(rate_over / self._count, 690))  # the cap avoids overflow
        # This is the log of the share of peaks that pass the level. It is positive below the threshold.
        log_share = np.log(rate_over) - self._log_rate
        excess = self._quantiles(-special.ndtri_exp(np.minimum(log_share, -1e-15)))
        return floats(self._threshold + np.where(log_share < 0, excess, -self._scale * log_share))

    def score(self, x: Any) -> Array:
        """Return the normal scores of the levels `x`."""
        return floats(special.ndtri_exp(self._log_cdf(x)))

    def logpdf(self, x: Any) -> Array:
        """Return the log density at `x`."""
        over = x - self._threshold
        log_density = np.where(over > 0, self._excess.logpdf(np.abs(over)), -over / self._scale - math.log(self._scale))
        power = 1 if self._count is None else 1 + 1 / self._count
        return floats(self._log_rate + log_density + power * self._log_cdf(x))

    def support(self) -> tuple[float, float]:
        """Return minus infinity, and the highest level that a peak can reach."""
        return -math.inf, self._threshold + float(self._excess.support()[1])

    def describe(self) -> str:
        """Return the threshold and the law of the excess in words."""
        return f"yearly maximum of peaks over {self._threshold:g} by ({as_given(self._excess)})"

    def _log_cdf(self, x: Any) -> Array:
        """Return the log probability that no peak of a year passes `x`."""
        rate = self._rate_over(x)
        return -rate if self._count is None else -self._count * np.log1p(rate / self._count)

    def _rate_over(self, x: Any) -> Array:
        """Return r(x), the mean number of peaks a year that pass `x`."""
        over = floats(x) - self._threshold
        log_share = np.where(over > 0, special.log_ndtr(-normal_score(self._excess, np.abs(over))), -over / self._scale)
        # The cap avoids overflow.
        return np.exp(np.minimum(self._log_rate + log_share, 700))


class Mirrored(Law):
    """The distribution of minus a variable that follows `mirror`. It turns a law of maxima into one of minima."""

    def __init__(self, mirror: Distribution) -> None:
        self._mirror = mirror
        self._quantiles = Quantiles(mirror)

    def from_score(self, z: Array) -> Array:
        """Return the values that have the normal scores `z`."""
        return -self._quantiles(-z)

    def score(self, x: Any) -> Array:
        """Return the normal scores of the values `x`."""
        return -normal_score(self._mirror, -floats(x))

    def logpdf(self, x: Any) -> Array:
        """Return the log density at `x`."""
        return floats(self._mirror.logpdf(-x))

    def support(self) -> tuple[float, float]:
        """Return the lowest and the highest possible value."""
        low, high = self._mirror.support()
        return -float(high), -float(low)

    def describe(self) -> str:
        """Return the law in words."""
        return f"minus ({as_given(self._mirror)})"
