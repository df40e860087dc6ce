"""A cache of the outputs of the latest calls, so that a gradient need not pay for its point again."""

from collections import deque

import numpy as np
from numpy.typing import NDArray

from tailprob.basics.arrays import Array, Mask

# The cache holds at most this many numbers, in this many batches. More would save calls, and cost memory and time.
_MOST_NUMBERS = 2**23
_MOST_BATCHES = 256


class RecentOutputs:
    """The model's outputs in the latest batches, by the exact points u in standard normal space."""

    def __init__(self) -> None:
        # Each batch is its points' hashes with their outputs. The newest comes first.
        self._batches: deque[tuple[NDArray[np.uint64], Array]] = deque(maxlen=_MOST_BATCHES)

    def add(self, u: Array, outputs: Array) -> None:
        """Keep the `outputs` at the points u, and drop the oldest batches if the cache is full."""
        self._batches.appendleft((_row_hashes(u), outputs))
        while len(self._batches) > 1 and sum(cached.size for _, cached in self._batches) > _MOST_NUMBERS:
            self._batches.pop()

    def find(self, u: Array, width: int) -> tuple[Array, Mask]:
        """Return the outputs at u, with shape (n, width), and a mask of the rows that are not cached and so are NaN."""
        wanted = _row_hashes(u)
        outputs = np.full((len(u), width), np.nan)
        is_missing = np.ones(len(u), bool)
        for hashes, cached in self._batches:
            rows, places = np.nonzero((wanted[:, None] == hashes) & is_missing[:, None])
            outputs[rows] = cached[places]
            is_missing[rows] = False
            if not is_missing.any():
                break
        return outputs, is_missing


def _row_hashes(u: Array) -> NDArray[np.uint64]:
    """Return a 64-bit hash of each row of u: the sum of its mixed bits times fixed odd factors, modulo 2^64."""
    bits = np.ascontiguousarray(u).view(np.uint64)
    mixed_bits = bits ^ (bits >> np.uint64(29))
    halves = np.random.default_rng(0).integers(2**63, size=u.shape[1], dtype=np.uint64)
    odd_factors = halves * np.uint64(2) + np.uint64(1)
    return np.asarray(mixed_bits @ odd_factors)
