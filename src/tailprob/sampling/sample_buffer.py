"""Keeping a run's samples for later analysis, in bounded memory and without bias.

A sample's margin g is <= 0 at failure. The buffer holds every sample with g up to its "reach". When space runs out, the
reach is lowered, so the safest samples go. Once failures alone fill the buffer, it takes no more.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, floats
from tailprob.problems.systems.system import System
from tailprob.result import Samples
from tailprob.sampling.run import SampleBatch

# A buffer holds at most this many samples. More would sharpen later analyses, and make saved results larger.
_MOST_ROWS = 50_000

# With many inputs or modes, it holds about this many numbers instead.
_MOST_NUMBERS = 4_000_000

# The buffers of a sweep hold about this many numbers between them.
_MOST_SHARED_NUMBERS = 12_000_000

# Each sample has this many numbers beside its point and its modes.
_NUMBERS_BESIDE = 3

# However wide the samples are, there is room for this many.
_LEAST_ROWS = 100

# Failures alone fill the buffer from this share of its room, since little could be gained by going on.
_FULL_SHARE = 0.75


class _BufferChunk(NamedTuple):
    """Some of the samples in a buffer. Every array has a row for each sample.

    Attributes
    ----------
    u
        The points in standard normal space, or their coordinates on the buffer's basis.
    g
        The system's margins.
    log_weights
        The log importance weights.
    families
        The number of the independent sample that each row is from.
    modes
        The margin of each mode. It has no columns unless there are several modes.
    """

    u: Array
    g: Array
    log_weights: Array
    families: Array
    modes: Array


class SampleBuffer:
    """The samples of a run that lie nearest to failure, as many as there is room for.

    Parameters
    ----------
    basis
        Orthonormal columns on which the samples' coordinates are given, or None if they are whole points.
    reach
        The largest margin that is kept at first.
    sharers
        The number of buffers that are held at once, and so share the memory.

    Attributes
    ----------
    is_full
        Whether failures alone fill the buffer, so that it ignores further batches.
    """

    def __init__(self, basis: Array | None = None, reach: float = np.inf, sharers: int = 1) -> None:
        self._most_numbers = min(_MOST_NUMBERS, _MOST_SHARED_NUMBERS // sharers)
        self._basis = basis
        self._reach = reach
        self._chunks: list[_BufferChunk] = []
        self._samples_seen = 0
        self._rows_held = 0
        self.is_full = False

    def add(self, batch: SampleBatch, count: int | None = None, families: Array | None = None) -> None:
        """Add a batch that stands for `count` independent samples, or by default for as many as it has rows.

        `families` numbers the independent sample that each row is from, starting at 0 in each batch.

        `batch` has the points, their margins and their log weights. Only the rows within the reach are kept, and the
        reach is lowered if they overfill the buffer.
        """
        if self.is_full:
            return
        labels = floats(np.arange(len(batch.g)) if families is None else families) + self._samples_seen
        self._samples_seen += count or len(batch.g)
        modes = batch.modes if batch.modes is not None and batch.modes.shape[1] > 1 else batch.u[:, :0]
        self._append(_BufferChunk(batch.u, batch.g, batch.log_weights, labels, modes))
        room = self.room(batch.u.shape[1] + modes.shape[1])
        if self._rows_held > room:
            self._drop_safest(room)

    def room(self, width: int) -> int:
        """Return how many samples the buffer holds, if each has `width` coordinates and margins of modes in all."""
        return min(_MOST_ROWS, max(_LEAST_ROWS, self._most_numbers // (width + _NUMBERS_BESIDE)))

    def samples(self, system: System | None = None) -> Samples | None:
        """Return the kept samples, or None if none were added. With their `system`, they have its modes' margins.

        `system` combines the margins of the failure modes into g. The record also holds the number of independent
        samples that were added, kept or not, and the reach.
        """
        if not self._chunks:
            return None
        u, g, log_weights, families, modes = self._merged()
        samples = Samples(
            coordinates=u,
            g=g,
            log_weights=log_weights,
            families=families,
            count=self._samples_seen,
            reach=self._reach,
            basis=self._basis,
        )
        # The system divides each mode's margin by its scale. The scales are None until a batch has shown them.
        if system is None or system.scales is None or not modes.shape[1]:
            return samples
        # The system's margin is at most that of a mode that fails it alone, so the reach holds for that mode too.
        has_reach = system.root.is_failed_by(modes.shape[1]) | (self._reach == np.inf)
        return replace(samples, modes=modes, mode_reaches=np.where(has_reach, self._reach * system.scales, -np.inf))

    def _drop_safest(self, room: int) -> None:
        """Lower the reach until about half of `room` rows are left, but never drop a failure.

        This sets `is_full` if only failures are left, and they take most of the room.
        """
        merged = self._merged()
        self._reach = max(float(np.partition(merged.g, room // 2)[room // 2]), 0.0)
        has_too_many_ties = (merged.g <= self._reach).sum() > room
        if has_too_many_ties:
            self._reach = 0.0
        self._chunks = []
        self._rows_held = 0
        self._append(merged)
        self.is_full = self._rows_held > _FULL_SHARE * room and self._reach == 0

    def _append(self, chunk: _BufferChunk) -> None:
        """Keep the rows of a chunk that lie within the reach."""
        rows = np.flatnonzero(chunk.g <= self._reach)
        if len(rows) < len(chunk.g):
            chunk = _BufferChunk._make(array[rows] for array in chunk)
        self._chunks.append(chunk)
        self._rows_held += len(rows)

    def _merged(self) -> _BufferChunk:
        """Return all the kept samples as one chunk."""
        mode_count = self._chunks[-1].modes.shape[1]
        for k, chunk in enumerate(self._chunks):
            # Calls that failed before any had worked have no modes, so every mode gets the system's margin.
            if chunk.modes.shape[1] != mode_count:
                self._chunks[k] = chunk._replace(modes=np.repeat(chunk.g[:, None], mode_count, axis=1))
        if len(self._chunks) == 1:
            return self._chunks[0]
        return _BufferChunk._make(np.concatenate(arrays) for arrays in zip(*self._chunks))
