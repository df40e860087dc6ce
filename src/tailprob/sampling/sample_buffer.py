"""Keeping samples for later analysis, in bounded memory and without bias."""

from dataclasses import replace

import numpy as np

from tailprob.basics.arrays import Array, floats
from tailprob.problems.systems.system import System
from tailprob.result import Samples
from tailprob.sampling.run import SampleBatch


class SampleBuffer:
    """When space runs out the safest samples go; once failures alone fill it, it stops."""

    def __init__(self, basis: Array | None = None, reach: float = np.inf) -> None:
        self._basis, self._reach = basis, reach
        self._parts: list[list[Array]] = []
        self._count = self._rows = 0
        self.is_full = False

    def add(self, batch: SampleBatch, count: int | None = None, families: Array | None = None) -> None:
        """The batch stands for `count` independent samples; `families` says which one each row is from."""
        if self.is_full:
            return
        labels = floats(np.arange(len(batch.g)) if families is None else families) + self._count
        self._count += count or len(batch.g)
        modes = batch.modes if batch.modes is not None and batch.modes.shape[1] > 1 else batch.u[:, :0]
        self._append([batch.u, batch.g, batch.log_weights, labels, modes])
        room = min(50_000, max(100, 4_000_000 // max(batch.u.shape[1] + modes.shape[1], 1)))
        if self._rows > room:
            merged = self._merged()
            self._reach = max(float(np.partition(merged[1], room // 2)[room // 2]), 0.0)
            if (merged[1] <= self._reach).sum() > room:  # ties
                self._reach = 0.0
            self._parts, self._rows = [], 0
            self._append(merged)
            self.is_full = self._rows > 0.75 * room and self._reach == 0

    def samples(self, system: System | None = None) -> Samples | None:
        if not self._parts:
            return None
        u, g, log_weights, families, modes = self._merged()
        samples = Samples(u, g, log_weights, families, self._count, self._reach, self._basis)
        if system is None or system.scales is None or not modes.shape[1]:
            return samples
        # The system's margin is at most that of a mode that fails it alone.
        is_bound = system.root.is_failed_by(modes.shape[1]) | (self._reach == np.inf)
        return replace(samples, modes=modes, mode_reaches=np.where(is_bound, self._reach * system.scales, -np.inf))

    def _append(self, columns: list[Array]) -> None:
        kept = columns[1] <= self._reach
        rows = np.flatnonzero(kept)
        self._parts.append(columns if len(rows) == len(kept) else [column[rows] for column in columns])
        self._rows += len(rows)

    def _merged(self) -> list[Array]:
        width = self._parts[-1][-1].shape[1]
        for part in self._parts:  # calls that failed before any had worked have no modes
            part[-1] = part[-1] if part[-1].shape[1] == width else np.repeat(part[1][:, None], width, axis=1)
        return self._parts[0] if len(self._parts) == 1 else [np.concatenate(column) for column in zip(*self._parts)]
