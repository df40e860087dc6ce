"""Two distributions that fits need and SciPy lacks: the exponential of a variable, and data with a fitted tail.

Each is defined by its normal score z = Phi^-1(F(x)), which keeps its digits in both tails.
"""

import math
from typing import Any

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, floats
from tailprob.errors import InputError
from tailprob.inputs.descriptions import as_given
from tailprob.inputs.laws import Law
from tailprob.inputs.quantiles import Distribution, Quantiles, normal_score


class LogOf(Law):
    """A positive variable whose logarithm has the distribution `logarithm`.

    Unless `has_moments` is set, its mean and sd are infinite, as they are if the logarithm follows Student's t.

    `logarithm` is a frozen SciPy distribution. The base class `Law` derives `cdf`, `ppf` and the like from `score` and
    `from_score`, and computes the moments by quadrature.
    """

    def __init__(self, logarithm: Distribution, has_moments: bool = False) -> None:
        self._logarithm = logarithm
        self._quantiles = Quantiles(logarithm)
        self._has_moments = has_moments

    def from_score(self, z: Array) -> Array:
        """Return the values that have the normal scores `z`, kept small enough to be squared."""
        return np.exp(np.clip(self._quantiles(z), -300, 300))

    def score(self, x: Any) -> Array:
        """Return the normal scores of the values `x`."""
        with np.errstate(divide="ignore"):
            return normal_score(self._logarithm, np.log(np.maximum(x, 0)))

    def logpdf(self, x: Any) -> Array:
        """Return the log density at `x`."""
        logs = np.log(np.where(x > 0, x, 1))
        return np.where(x > 0, self._logarithm.logpdf(logs) - logs, -np.inf)

    def support(self) -> tuple[float, float]:
        """Return 0 and infinity."""
        return 0.0, math.inf

    def describe(self) -> str:
        """Return the law in words."""
        return f"exp of ({as_given(self._logarithm)})"

    def mean(self) -> float:
        """Return the mean, or infinity if the law has no moments."""
        return super().mean() if self._has_moments else math.inf  # Student's tails fall too slowly

    def std(self) -> float:
        """Return the standard deviation, or infinity if the law has no moments."""
        return super().std() if self._has_moments else math.inf


class WithTail(Law):
    """The empirical distribution of `data` up to a `threshold`, with a fitted tail above it.

    Below the threshold the cdf is linear between the data. Above it, a value is the threshold plus a draw from
    `excess`. The tail's probability is the share of the data that lie in it.
    """

    def __init__(self, data: Array, threshold: float, excess: Distribution) -> None:
        values, counts = np.unique(data[data <= threshold], return_counts=True)
        if len(values) < 2:
            raise InputError(f"The threshold {threshold:g} leaves too few different values under it. Raise it.")
        self._threshold = threshold
        self._excess = excess
        self._quantiles = Quantiles(excess)
        self._tail_share = 1 - counts.sum() / len(data)
        # The cdf's corners: each value lies at the middle of its step, except for the two ends.
        self._values = np.append(values[values < threshold], threshold)
        middles = (np.cumsum(counts) - counts / 2) / len(data)
        self._cdf_at_values = np.concatenate([[0], middles[1 : len(self._values) - 1], [1 - self._tail_share]])

    def from_score(self, z: Array) -> Array:
        """Return the values that have the normal scores `z`."""
        log_above = special.log_ndtr(-z) - math.log(self._tail_share)
        # Below the threshold this value is not used, and the cap only keeps its score finite.
        tail = self._threshold + self._quantiles(-special.ndtri_exp(np.minimum(log_above, -1e-15)))
        return np.where(log_above < 0, tail, np.interp(special.ndtr(z), self._cdf_at_values, self._values))

    def score(self, x: Any) -> Array:
        """Return the normal scores of the values `x`."""
        log_above = math.log(self._tail_share) + special.log_ndtr(-normal_score(self._excess, x - self._threshold))
        body = special.ndtri(np.interp(x, self._values, self._cdf_at_values))
        return floats(np.where(x > self._threshold, -special.ndtri_exp(log_above), body))

    def logpdf(self, x: Any) -> Array:
        """Return the log density at `x`, which is constant between neighbouring data."""
        log_slopes = np.log(np.diff(self._cdf_at_values) / np.diff(self._values))
        by_interval = np.concatenate([[-np.inf], log_slopes, [-np.inf]])
        body = by_interval[np.searchsorted(self._values, x, side="right")]
        tail = math.log(self._tail_share) + self._excess.logpdf(x - self._threshold)
        return floats(np.where(x >= self._threshold, tail, body))

    def support(self) -> tuple[float, float]:
        """Return the smallest of the data, and the end of the tail."""
        return float(self._values[0]), self._threshold + float(self._excess.support()[1])

    def describe(self) -> str:
        """Return the threshold and the tail in words."""
        return f"data up to {self._threshold:g}, and a tail of ({as_given(self._excess)})"
