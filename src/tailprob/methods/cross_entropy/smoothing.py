"""Smooth stand-ins for the failure indicator, in log space, and the choice of their width."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, effective_size, floats, normalised
from tailprob.sampling.run import SampleBatch

IndicatorName = Literal["logistic", "gaussian"]


@dataclass(frozen=True)
class Indicator:
    """f(g; s) of the paper's equation 13, where s is `width`."""

    kind: IndicatorName
    width: float = math.inf

    def log(self, g: Array) -> Array:
        t = self._argument(g)
        return floats(special.log_expit(2 * t) if self.kind == "logistic" else special.log_ndtr(t))

    def log_slope(self, g: Array) -> Array:
        """-d log f / dg."""
        t = self._argument(g)
        if self.kind == "logistic":
            return floats(2 * special.expit(-2 * t) / self.width)
        return floats(math.sqrt(2 / math.pi) / special.erfcx(-t / math.sqrt(2)) / self.width)

    def weights(self, batch: SampleBatch) -> Array:
        return normalised(batch.log_weights + self.log(batch.g))

    def is_sharp_enough(self, batch: SampleBatch, weight_cv: float) -> bool:
        """The paper's test, or else failures enough to fit to without any smoothing."""
        if not batch.failed.any():
            return False
        ratios = np.where(batch.failed, np.exp(-self.log(np.minimum(batch.g, 0))), 0)
        best = max(effective_size(ratios), effective_size(normalised(batch.log_terms)))
        return best >= len(batch.g) / (1 + weight_cv**2)

    def narrowed(self, batch: SampleBatch, weight_cv: float) -> "Indicator":
        """The narrowest indicator whose weights have a cv of `weight_cv`.

        Where the proposal's own weights are already more uneven than that, the paper's equation 15 would
        stand still. Then a fixed share of the best effective size is given up instead.
        """
        sizes = np.abs(batch.g[np.isfinite(batch.g) & (batch.g != 0)])
        if not len(sizes):
            return self
        widest = min(self.width, 30 * float(sizes.max()))
        candidates = [Indicator(self.kind, w) for w in np.geomspace(widest, min(widest, sizes.min()) / 100, 200)]
        effective = np.array([effective_size(candidate.weights(batch)) for candidate in candidates])
        enough = effective >= min(len(batch.g) / (1 + weight_cv**2), 0.6 * effective.max())
        return candidates[int(np.flatnonzero(enough)[-1])]

    def _argument(self, g: Array) -> Array:
        with np.errstate(invalid="ignore", over="ignore"):
            return np.clip(np.where(np.isinf(g), -g, -g / self.width), -1e100, 1e100)
