"""Mixtures: of a few laws, or of thousands of one family."""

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

_NUMBERS_AT_ONCE = 2**20


class MixtureLaw(Law):
    """A part with arrays as its parameters stands for as many components. `weights` covers them all, in order."""

    def __init__(self, parts: Sequence[Distribution], weights: Array, given: str = "") -> None:
        self.parts, self.weights, self._given = parts, weights / weights.sum(), given

    def from_score(self, z: Array) -> Array:
        return self._table(z)

    def score(self, x: Any) -> Array:
        return score_of(self._log_mean("logcdf", x), self._log_mean("logsf", x))

    def logpdf(self, x: Any) -> Array:
        return self._log_mean("logpdf", x)

    def support(self) -> tuple[float, float]:
        return self._support

    def describe(self) -> str:
        parts = (f"{weight:.6g} of ({as_given(part)})" for weight, part in zip(self.weights, self.parts))
        return self._given or f"mixture: {', '.join(parts)}"

    @cached_property
    def _support(self) -> tuple[float, float]:
        lows, highs = zip(*(part.support() for part in self.parts))
        return float(np.hstack(lows).min()), float(np.hstack(highs).max())

    @cached_property
    def _table(self) -> QuantileTable:
        likeliest = int(self.weights.argmax())
        low, centre, high = (np.hstack([part.ppf(q) for part in self.parts])[likeliest] for q in (0.16, 0.5, 0.84))
        return QuantileTable(self.score, self._support, centre, (high - low) / 2, noise=1e-5)

    @cached_property
    def _moments(self) -> tuple[float, float]:
        with np.errstate(all="ignore"):
            means, sds = (np.hstack([getattr(part, name)() for part in self.parts]) for name in ("mean", "std"))
            mean = float(self.weights @ means)
            return mean, math.sqrt(self.weights @ (sds**2 + (means - mean) ** 2))

    def _log_mean(self, method: str, x: Any) -> Array:
        flat, logs = floats(x).reshape(-1, 1), []
        with np.errstate(all="ignore"):
            for points in np.array_split(flat, 1 + len(flat) * len(self.weights) // _NUMBERS_AT_ONCE):
                each = np.hstack([getattr(part, method)(points) for part in self.parts])
                logs.append(special.logsumexp(each + np.log(self.weights), axis=1))
        return np.concatenate(logs).reshape(np.shape(x))
