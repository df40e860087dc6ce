"""The outputs of the latest calls, so that a gradient need not pay for its point again."""

from collections import deque

import numpy as np
from numpy.typing import NDArray

from tailprob.basics.arrays import Array, Mask

_MOST_NUMBERS = 2**23


class Recent:
    def __init__(self) -> None:
        self._batches: deque[tuple[NDArray[np.uint64], Array]] = deque(maxlen=256)

    def add(self, u: Array, outputs: Array) -> None:
        self._batches.appendleft((_keys(u), outputs))
        while len(self._batches) > 1 and sum(held.size for _, held in self._batches) > _MOST_NUMBERS:
            self._batches.pop()

    def find(self, u: Array, width: int) -> tuple[Array, Mask]:
        """The outputs at u, and which rows are still missing."""
        wanted, outputs, missing = _keys(u), np.full((len(u), width), np.nan), np.ones(len(u), bool)
        for keys, held in self._batches:
            rows, places = np.nonzero((wanted[:, None] == keys) & missing[:, None])
            outputs[rows], missing[rows] = held[places], False
            if not missing.any():
                break
        return outputs, missing


def _keys(u: Array) -> NDArray[np.uint64]:
    bits = np.ascontiguousarray(u).view(np.uint64)
    factors = np.random.default_rng(0).integers(2**63, size=u.shape[1], dtype=np.uint64) * np.uint64(2) + np.uint64(1)
    return np.asarray((bits ^ (bits >> np.uint64(29))) @ factors)
