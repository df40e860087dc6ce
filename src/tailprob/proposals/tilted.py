"""A proposal with independent coordinates of any shape, for failure that many like inputs bring about together.

Each coordinate of standard normal space is cut into the same bins. The proposal gives every bin a probability of its
own, and keeps the standard normal's shape within it. So a point's weight is a product of one ratio for each coordinate.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, Indices, Rng, floats
from tailprob.proposals.base import Proposal

# Bins are this many standard deviations wide. Narrower ones follow a density better, and take longer to smooth.
_BIN_WIDTH = 0.125

# The even bins reach this many standard deviations from 0, and one open bin lies beyond on each side.
_REACH = 6.0

# The standard normal keeps this share over all coordinates together, so that no bin is empty.
_PLAIN_SHARE = 0.1

_EDGES = np.concatenate([[-np.inf], np.arange(-_REACH, _REACH + _BIN_WIDTH / 2, _BIN_WIDTH), [np.inf]])
_BIN_COUNT = len(_EDGES) - 1

# Each bin is measured from the tail that it lies in, which keeps its standard normal probability exact.
_TAIL_SIGNS = np.where(_EDGES[1:] <= 0, 1.0, -1.0)
_OUTER_TAILS, _INNER_TAILS = np.sort(special.ndtr(-np.abs([_EDGES[:-1], _EDGES[1:]])), axis=0)
_NORMAL_CHANCES = _INNER_TAILS - _OUTER_TAILS


@dataclass(frozen=True, eq=False)
class Tilted(Proposal, stored_as="Tilted"):
    """The standard normal, with a new probability for each bin of each coordinate.

    Attributes
    ----------
    chances
        The probabilities, with shape (dim, bins). Each row adds up to 1.
    """

    chances: Array

    @classmethod
    def fit(cls, u: Array, weights: Array, size: float) -> "Tilted":
        """Fit a smoothed histogram to each column of the points `u`.

        The `weights` add up to 1, and the points are worth `size` independent ones. Each histogram is drawn towards the
        mean of all by as much as its departure from that mean is noise.
        """
        dim = u.shape[1]
        flat_counts = np.bincount(_flat_bins(u).ravel(), weights.repeat(dim), dim * _BIN_COUNT)
        histograms = floats(flat_counts).reshape(dim, _BIN_COUNT)
        pooled = _smoothed(histograms.mean(axis=0), size * dim)
        separate = _smoothed(histograms, size)

        departures = separate - separate.mean(axis=0)
        chi_squares = (departures**2 / (separate.mean(axis=0) + 1 / size / _BIN_COUNT)).sum(axis=1, keepdims=True)
        # Chance alone gives a Gaussian kernel estimate this chi-square, over the range from -_REACH to _REACH.
        chi_square_of_noise = 2 * _REACH / (2 * math.sqrt(math.pi) * _bandwidth(size)) / size
        separate_shares = np.maximum(1 - chi_square_of_noise / np.maximum(chi_squares, 1e-300), 0)

        chances = (1 - separate_shares) * pooled + separate_shares * separate + _PLAIN_SHARE / dim * _NORMAL_CHANCES
        return cls(chances / chances.sum(axis=1, keepdims=True))

    @property
    def dim(self) -> int:
        """The number of coordinates of a point."""
        return len(self.chances)

    def sample(self, rng: Rng, count: int) -> Array:
        """Draw independent points of the density, with shape (count, dim)."""
        # Coordinate j has its cumulative chances shifted by j, so that one search serves all coordinates.
        offsets = np.arange(self.dim)
        cumulative = (np.cumsum(self.chances, axis=1) + offsets[:, None]).ravel()
        bins = np.searchsorted(cumulative, rng.random((count, self.dim)) + offsets) - offsets * _BIN_COUNT
        bins = np.clip(bins, 0, _BIN_COUNT - 1)
        tails = _INNER_TAILS[bins] - _NORMAL_CHANCES[bins] * rng.random(bins.shape)
        return floats(_TAIL_SIGNS[bins] * special.ndtri(tails))

    def log_ratio(self, u: Array) -> Array:
        """Return the log of this density over the standard normal one, for each row of `u`."""
        log_ratios_by_bin = np.log(self.chances / _NORMAL_CHANCES)
        return floats(log_ratios_by_bin.take(_flat_bins(u)).sum(axis=1))


def _flat_bins(u: Array) -> Indices:
    """Return the bin of each entry of `u`, as an index into a flattened table with shape (dim, bins)."""
    bins = np.clip(u / _BIN_WIDTH + (_REACH / _BIN_WIDTH + 1), 0, _BIN_COUNT - 1).astype(np.intp)
    return np.asarray(bins + _BIN_COUNT * np.arange(u.shape[1]))


def _bandwidth(size: float) -> float:
    """Return the width of the smoothing kernel for `size` points, in standard deviations."""
    return float(size**-0.2)


def _smoothed(histograms: Array, size: float) -> Array:
    """Smooth histograms of `size` points along their last axis, with a Gaussian kernel that keeps their sums."""
    bins = np.arange(_BIN_COUNT)
    distances = np.subtract.outer(bins, bins) * _BIN_WIDTH / _bandwidth(size)
    kernel = np.exp(-(distances**2) / 2)
    return floats(histograms @ (kernel / kernel.sum(axis=1, keepdims=True)))
