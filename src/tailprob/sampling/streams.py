"""Sequences of samples that do not depend on the sizes of the batches that they are taken in.

A rerun with a tighter target or a larger budget then begins with the calls that are already stored.
"""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from tailprob.basics.arrays import Array, Rng

# This takes a generator and a count, and returns so many points with their log weights.
Draw = Callable[[Rng, int], tuple[Array, Array]]

# With fewer normals than this in one batch, a thread would cost more time than it saves.
_LEAST_NORMALS_FOR_THREAD = 2**16

# Up to this many inputs are transformed column by column, which is faster if each column is contiguous.
_MOST_INPUTS_BY_COLUMN = 32


class Stream:
    """The samples of any proposal, which `draw` always makes `chunk_size` at a time."""

    def __init__(self, draw: Draw, rng: Rng, chunk_size: int) -> None:
        self._draw = draw
        self._rng = rng
        self._chunk_size = chunk_size
        self._unused: list[tuple[Array, Array]] = []

    def take(self, count: int) -> tuple[Array, Array]:
        """Return the next points, with shape (count, dim), and their log weights."""
        chunks = list(self._unused)
        available = sum(len(u) for u, _ in chunks)
        while available < count:
            chunks.append(self._draw(self._rng, self._chunk_size))
            available += self._chunk_size
        u, log_weights = map(np.concatenate, zip(*chunks))
        # Copies let the memory of the whole batch be freed.
        self._unused = [(u[count:].copy(), log_weights[count:].copy())]
        return u[:count], log_weights[:count]

    def close(self) -> None:
        """Drop the samples that were drawn and not taken."""
        self._unused = []


class PlainStream:
    """Standard normal points in `dim` dimensions.

    Drawing them is much of a cheap model's cost, so after a large batch a thread draws the next one ahead.
    """

    def __init__(self, rng: Rng, dim: int) -> None:
        self._rng = rng.spawn(1)[0]
        self._dim = dim
        self._thread = ThreadPoolExecutor(1)
        self._drawn_ahead: Future[Array] | None = None
        self._unused: Array = np.zeros((0, dim))

    def take(self, count: int) -> tuple[Array, Array]:
        """Return the next points, with shape (count, dim), and their log weights, which are all 0."""
        chunks = [self._unused]
        if self._drawn_ahead is not None:
            chunks.append(self._drawn_ahead.result())
        chunks.append(self._normals(count - sum(map(len, chunks))))
        chunks = [chunk for chunk in chunks if len(chunk)]
        available = chunks[0] if len(chunks) == 1 else np.vstack(chunks)
        u, self._unused = np.split(available, [count])
        self._drawn_ahead = None
        if u.size >= _LEAST_NORMALS_FOR_THREAD:
            self._drawn_ahead = self._thread.submit(self._normals, count - len(self._unused))
        return u, np.zeros(count)

    def close(self) -> None:
        """Wait for the thread, and end it."""
        self._thread.shutdown()

    def _normals(self, count: int) -> Array:
        """Draw `count` points, or none if that is negative."""
        u = self._rng.standard_normal((max(count, 0), self._dim))
        return np.asfortranarray(u) if self._dim <= _MOST_INPUTS_BY_COLUMN else u
