"""Mixtures of continuous distributions, F(x) = sum of w_k F_k(x): of a few laws, or of thousands of one family.

The normal score z = Phi^-1(F(x)) is summed in logarithms. Its inverse has no closed form, so it is tabulated.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, floats
from tailprob.inputs.descriptions import as_given
from tailprob.inputs.laws import Law, score_of
from tailprob.inputs.quantiles import Distribution
from tailprob.inputs.tabulation import QuantileTable

# About this many pairs of a point and a component are evaluated at a time, which bounds the memory.
_NUMBERS_AT_ONCE = 2**20


class MixtureLaw(Law):
    """A weighted mixture of continuous distributions.

    Parameters
    ----------
    components : sequence of distributions
        The components. One whose parameters are arrays stands for as many components.
    weights : ndarray
        A weight for each component, in order. They are scaled to sum to 1.
    description : str, optional
        The text for `describe`. By default it lists the components.
    """

    def __init__(self, components: Sequence[Distribution], weights: Array, description: str = "") -> None:
        self.components = components
        self.weights = weights / weights.sum()
        self._description = description

    def from_score(self, z: Array) -> Array:
        """Return the values that have the normal scores `z`, by interpolation."""
        return self._table(z)

    def score(self, x: Any) -> Array:
        """Return the normal scores of the values `x`."""
        x = floats(x)
        log_below = np.zeros(x.shape)
        log_above = np.zeros(x.shape)
        # Only the smaller tail is needed, and each costs a pass over all components. The one left at 0 is not used.
        is_low = x < self._bulk[1]
        log_below[is_low] = self._log_mean("logcdf", x[is_low])
        needs_above = ~is_low | (log_below > -math.log(2))
        log_above[needs_above] = self._log_mean("logsf", x[needs_above])
        needs_below = ~is_low & (log_above > -math.log(2))
        log_below[needs_below] = self._log_mean("logcdf", x[needs_below])
        return score_of(log_below, log_above)

    def logpdf(self, x: Any) -> Array:
        """Return the log density at `x`."""
        return self._log_mean("logpdf", x)

    def support(self) -> tuple[float, float]:
        """Return the lowest and the highest value that any component can take."""
        return self._support

    def describe(self) -> str:
        """Return the mixture in words."""
        phrases = (f"{weight:.6g} of ({as_given(law)})" for weight, law in zip(self.weights, self.components))
        return self._description or f"mixture: {', '.join(phrases)}"

    @cached_property
    def _support(self) -> tuple[float, float]:
        """The lowest and the highest value that any component can take."""
        lows, highs = zip(*(law.support() for law in self.components))
        return float(np.hstack(lows).min()), float(np.hstack(highs).max())

    @cached_property
    def _bulk(self) -> tuple[float, float, float]:
        """The heaviest component's quantiles at the normal scores -1, 0 and 1."""
        heaviest = int(self.weights.argmax())
        low, centre, high = (np.hstack([law.ppf(q) for law in self.components])[heaviest] for q in (0.16, 0.5, 0.84))
        return low, centre, high

    @cached_property
    def _table(self) -> QuantileTable:
        """The tabulated quantile function, whose nodes start from the centre and spread of the heaviest component."""
        low, centre, high = self._bulk
        return QuantileTable(self.score, self._support, centre, spread=(high - low) / 2, noise=1e-5)

    @cached_property
    def _moments(self) -> tuple[float, float]:
        """The mean and the standard deviation, by the law of total variance."""
        with np.errstate(all="ignore"):
            means = np.hstack([law.mean() for law in self.components])
            sds = np.hstack([law.std() for law in self.components])
            mean = float(self.weights @ means)
            return mean, math.sqrt(self.weights @ (sds**2 + (means - mean) ** 2))

    def _log_mean(self, method: str, x: Any) -> Array:
        """Return the log of the mixture's cdf, sf or pdf at `x`, for the `method` "logcdf", "logsf" or "logpdf"."""
        column = floats(x).reshape(-1, 1)
        if not len(column):
            return np.zeros(np.shape(x))
        log_means = []
        with np.errstate(all="ignore"):
            for chunk in np.array_split(column, 1 + len(column) * len(self.weights) // _NUMBERS_AT_ONCE):
                by_component = np.hstack([getattr(law, method)(chunk) for law in self.components])
                log_means.append(special.logsumexp(by_component + np.log(self.weights), axis=1))
        return np.concatenate(log_means).reshape(np.shape(x))
