"""Keeping samples for later analysis, in bounded memory and without bias."""

import numpy as np

from tailprob.arrays import Array, floats
from tailprob.result import Samples
from tailprob.sampling.run import Batch


class Keeper:
    """When space runs out the safest samples go; once failures alone fill it, it stops."""

    def __init__(self, basis: Array | None = None, reach: float = np.inf) -> None:
        self._basis, self._reach = basis, reach
        self._parts: list[list[Array]] = []
        self._count = self._rows = 0
        self.is_full = False

    def add(self, batch: Batch, count: int | None = None, families: Array | None = None) -> None:
        """The batch stands for `count` independent samples; `families` says which one each row is from."""
        if self.is_full:
            return
        labels = floats(np.arange(len(batch.g)) if families is None else families) + self._count
        self._count += count or len(batch.g)
        self._append([*batch, labels])
        room = min(50_000, max(100, 4_000_000 // batch.u.shape[1]))
        if self._rows > room:
            merged = self._merged()
            self._reach = max(float(np.partition(merged[1], room // 2)[room // 2]), 0.0)
            if (merged[1] <= self._reach).sum() > room:  # ties
                self._reach = 0.0
            self._parts, self._rows = [], 0
            self._append(merged)
            self.is_full = self._rows > 0.75 * room and self._reach == 0

    def samples(self) -> Samples | None:
        if not self._parts:
            return None
        u, g, log_weights, families = self._merged()
        return Samples(u, g, log_weights, families, self._count, self._reach, self._basis)

    def _append(self, columns: list[Array]) -> None:
        kept = columns[1] <= self._reach
        rows = np.flatnonzero(kept)
        self._parts.append(columns if len(rows) == len(kept) else [column[rows] for column in columns])
        self._rows += len(rows)

    def _merged(self) -> list[Array]:
        return self._parts[0] if len(self._parts) == 1 else [np.concatenate(column) for column in zip(*self._parts)]
