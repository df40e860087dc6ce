"""Smooth approximations of the failure indicator [g <= 0], in log space, and the choice of their width.

With a width s, they are those of Uribe et al. (2021), equation 13:

    logistic:  f(g; s) = (1 + tanh(-g / s)) / 2
    gaussian:  f(g; s) = Phi(-g / s)

g is the limit state. A `batch` holds samples with their g and their log importance weights. A level is one round of the
cross-entropy method, which draws a batch and fits a density to it. cv is the coefficient of variation.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, effective_size, floats, normalised
from tailprob.sampling.run import SampleBatch

IndicatorName = Literal["logistic", "gaussian"]

# The next width is chosen among this many, in geometric steps.
_CANDIDATE_WIDTHS = 200
# The widest candidate is this many times the largest |g|, which weights all samples nearly alike.
_WIDEST_FACTOR = 30
# The narrowest candidate is the smallest |g| over this, which is nearly the sharp indicator.
_NARROWEST_DIVISOR = 100
# Where no width gives the wanted cv, a level keeps this share of the best effective sample size.
_KEPT_SHARE = 0.6


@dataclass(frozen=True)
class Indicator:
    """A smooth failure indicator f(g; s).

    Attributes
    ----------
    kind : {"logistic", "gaussian"}
        The shape of f.
    width : float
        The width s, in the units of g. An infinite one gives every finite g the value 1/2.
    """

    kind: IndicatorName
    width: float = math.inf

    def log(self, g: Array) -> Array:
        """Return log f at these values of the limit state."""
        t = self._argument(g)
        return floats(special.log_expit(2 * t) if self.kind == "logistic" else special.log_ndtr(t))

    def log_slope(self, g: Array) -> Array:
        """Return -d log f / dg at these values of the limit state."""
        t = self._argument(g)
        if self.kind == "logistic":
            return floats(2 * special.expit(-2 * t) / self.width)
        return floats(math.sqrt(2 / math.pi) / special.erfcx(-t / math.sqrt(2)) / self.width)

    def weights(self, batch: SampleBatch) -> Array:
        """Return the batch's importance weights times f, scaled to add up to 1."""
        return normalised(batch.log_weights + self.log(batch.g))

    def is_sharp_enough(self, batch: SampleBatch, weight_cv: float) -> bool:
        """Return whether the levels can end with this batch.

        The paper's test is that [g <= 0] / f has a cv of at most `weight_cv`. It is also enough that the weighted
        failures have such a cv, since a density can then be fitted to them without any smoothing.
        """
        if not batch.failed.any():
            return False
        ratios = np.where(batch.failed, np.exp(-self.log(np.minimum(batch.g, 0))), 0)
        best_size = max(effective_size(ratios), effective_size(normalised(batch.log_terms)))
        return best_size >= _effective_size_at(weight_cv, len(batch.g))

    def narrowed(self, batch: SampleBatch, weight_cv: float) -> "Indicator":
        """Return the narrowest indicator whose weights on this batch have a cv of at most `weight_cv`.

        Where the importance weights alone are more uneven than that, the paper's equation 15 would stand still. Then a
        fixed share of the best effective sample size is given up instead.
        """
        magnitudes = np.abs(batch.g[np.isfinite(batch.g) & (batch.g != 0)])
        if not len(magnitudes):
            return self
        widest = min(self.width, _WIDEST_FACTOR * float(magnitudes.max()))
        narrowest = min(widest, magnitudes.min()) / _NARROWEST_DIVISOR
        candidates = [Indicator(self.kind, width) for width in np.geomspace(widest, narrowest, _CANDIDATE_WIDTHS)]
        sizes = np.array([effective_size(candidate.weights(batch)) for candidate in candidates])
        least_size = min(_effective_size_at(weight_cv, len(batch.g)), _KEPT_SHARE * sizes.max())
        return candidates[int(np.flatnonzero(sizes >= least_size)[-1])]

    def _argument(self, g: Array) -> Array:
        """Return -g / s as a finite number, even where g or s is infinite."""
        with np.errstate(invalid="ignore", over="ignore"):
            return np.clip(np.where(np.isinf(g), -g, -g / self.width), -1e100, 1e100)


def _effective_size_at(weight_cv: float, count: int) -> float:
    """Return the effective sample size of `count` weights whose coefficient of variation is `weight_cv`."""
    return count / (1 + weight_cv**2)
