"""Independent inputs, each with a density of any shape: for failure that many like inputs bring about together."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, Rng, floats
from tailprob.proposals.base import Proposal

_WIDTH, _REACH = 0.125, 6.0
_EDGES = np.concatenate([[-np.inf], np.arange(-_REACH, _REACH + _WIDTH / 2, _WIDTH), [np.inf]])
# Each bin is measured from the tail that it lies in, which keeps its mass exact.
_SIDES = np.where(_EDGES[1:] <= 0, 1.0, -1.0)
_OUTER, _INNER = np.sort(special.ndtr(-np.abs([_EDGES[:-1], _EDGES[1:]])), axis=0)
_MASSES = _INNER - _OUTER
_PLAIN_SHARE = 0.1  # over all inputs together, so that no bin is empty


@dataclass(frozen=True, eq=False)
class Tilted(Proposal, stored_as="Tilted"):
    """The standard normal, with the chance of each bin of each input moved to `chances`."""

    chances: Array

    @classmethod
    def fit(cls, u: Array, weights: Array, size: float) -> "Tilted":
        """Smoothed histograms, each drawn towards their mean by as much as its departure from it is noise."""
        dim, bins = u.shape[1], len(_MASSES)
        counts = floats(
            np.bincount((_bins(u) + bins * np.arange(dim)).ravel(), weights.repeat(dim), dim * bins)
        ).reshape(dim, bins)
        pooled = _smoothed(counts.mean(axis=0), size * dim)
        own = _smoothed(counts, size)
        departures = own - own.mean(axis=0)
        misfit = (departures**2 / (own.mean(axis=0) + 1 / size / bins)).sum(axis=1, keepdims=True)
        noise = 2 * _REACH / (2 * math.sqrt(math.pi) * _bandwidth(size)) / size
        kept = np.maximum(1 - noise / np.maximum(misfit, 1e-300), 0)
        chances = (1 - kept) * pooled + kept * own + _PLAIN_SHARE / dim * _MASSES
        return cls(chances / chances.sum(axis=1, keepdims=True))

    @property
    def dim(self) -> int:
        return len(self.chances)

    def sample(self, rng: Rng, count: int) -> Array:
        rows = np.arange(self.dim)
        edges = (np.cumsum(self.chances, axis=1) + rows[:, None]).ravel()
        bins = np.searchsorted(edges, rng.random((count, self.dim)) + rows) - rows * len(_MASSES)
        bins = np.clip(bins, 0, len(_MASSES) - 1)
        return floats(_SIDES[bins] * special.ndtri(_INNER[bins] - _MASSES[bins] * rng.random(bins.shape)))

    def log_ratio(self, u: Array) -> Array:
        return floats(np.log(self.chances / _MASSES).take(_bins(u) + len(_MASSES) * np.arange(self.dim)).sum(axis=1))


def _bins(u: Array) -> np.ndarray:
    return np.clip(u / _WIDTH + (_REACH / _WIDTH + 1), 0, len(_MASSES) - 1).astype(np.intp)


def _bandwidth(size: float) -> float:
    return float(size**-0.2)


def _smoothed(counts: Array, size: float) -> Array:
    kernel = np.exp(-((np.subtract.outer(*[np.arange(len(_MASSES))] * 2) * _WIDTH / _bandwidth(size)) ** 2) / 2)
    return floats(counts @ (kernel / kernel.sum(axis=1, keepdims=True)))
