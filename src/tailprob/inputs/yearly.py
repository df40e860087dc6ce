"""Laws for fits to the extremes of a record."""

import math
from typing import Any

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, floats
from tailprob.inputs.descriptions import as_given
from tailprob.inputs.laws import LARGEST_Z, Law
from tailprob.inputs.quantiles import Distribution, Quantiles, normal_score


class YearlyPeak(Law):
    """The year's largest of peaks that come at random, `rate` a year, and pass the threshold by `excess`.

    The peaks say nothing of calm years. Under the threshold, their rate is continued as an exponential of this `scale`.
    A rate that was estimated from a `count` of peaks has a gamma distribution. The chance that none passes a level is
    then (1 + r / count)^-count, in place of exp(-r), where r is the rate over that level.
    """

    def __init__(self, threshold: float, rate: float, excess: Distribution, scale: float, count: int | None) -> None:
        self._count = count
        self._threshold, self._log_rate, self._scale = threshold, math.log(rate), scale
        self._excess, self._quantiles = excess, Quantiles(excess)

    def from_score(self, z: Array) -> Array:
        rate = -special.log_ndtr(np.minimum(z, LARGEST_Z))
        if self._count is not None:
            rate = self._count * np.expm1(np.minimum(rate / self._count, 690))
        log_share = np.log(rate) - self._log_rate
        over = self._quantiles(-special.ndtri_exp(np.minimum(log_share, -1e-15)))
        return floats(self._threshold + np.where(log_share < 0, over, -self._scale * log_share))

    def score(self, x: Any) -> Array:
        return floats(special.ndtri_exp(self._log_cdf(x)))

    def logpdf(self, x: Any) -> Array:
        over = x - self._threshold
        density = np.where(over > 0, self._excess.logpdf(np.abs(over)), -over / self._scale - math.log(self._scale))
        power = 1 if self._count is None else 1 + 1 / self._count
        return floats(self._log_rate + density + power * self._log_cdf(x))

    def support(self) -> tuple[float, float]:
        return -math.inf, self._threshold + float(self._excess.support()[1])

    def describe(self) -> str:
        return f"yearly maximum of peaks over {self._threshold:g} by ({as_given(self._excess)})"

    def _log_cdf(self, x: Any) -> Array:
        rate = self._rate_over(x)
        return -rate if self._count is None else -self._count * np.log1p(rate / self._count)

    def _rate_over(self, x: Any) -> Array:
        over = floats(x) - self._threshold
        log_share = np.where(over > 0, special.log_ndtr(-normal_score(self._excess, np.abs(over))), -over / self._scale)
        return np.exp(np.minimum(self._log_rate + log_share, 700))


class Mirrored(Law):
    """Minus a variable, which turns a law of maxima into one of minima."""

    def __init__(self, mirror: Distribution) -> None:
        self._mirror, self._quantiles = mirror, Quantiles(mirror)

    def from_score(self, z: Array) -> Array:
        return -self._quantiles(-z)

    def score(self, x: Any) -> Array:
        return -normal_score(self._mirror, -floats(x))

    def logpdf(self, x: Any) -> Array:
        return floats(self._mirror.logpdf(-x))

    def support(self) -> tuple[float, float]:
        low, high = self._mirror.support()
        return -float(high), -float(low)

    def describe(self) -> str:
        return f"minus ({as_given(self._mirror)})"
