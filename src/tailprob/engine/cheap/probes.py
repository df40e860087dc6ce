"""The probes of a cheap model: over ten thousand distant points, which neighbouring times or values can share.

Points v lie in standard normal space, and fail if their `margin` is <= 0. The "full" probes fill a box, and the
search's promise rests on them. The others lie nearer, or far out in fewer inputs, where a small region is hit more
often.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Rng, floats
from tailprob.engine.density import Margin
from tailprob.problems.reused_points import reused

# A search with the usual effort has this many full probes.
FULL_PROBES = 10_000

# There are this many nearer probes for each full one.
_NEARER_SHARE = 0.25

# The box of a nearer probe has at least this share of the full width.
_LEAST_WIDTH_SHARE = 0.3

# The probes are made in chunks of about this many numbers, which bounds their memory.
_NUMBERS_IN_A_CHUNK = 2**20


class Box(NamedTuple):
    """The range that probes fill.

    Attributes
    ----------
    dim
        The number of coordinates of a point.
    width
        The half-width, in standard deviations.
    far_share
        The share of a probe's coordinates that are spread over the width. The others are standard normal.
    """

    dim: int
    width: float
    far_share: float = 1.0

    def draw(self, rng: Rng, count: int, nearer_count: int = 0) -> Array:
        """Draw `count` probes, of which the last `nearer_count` lie nearer than the others."""
        # Each coordinate has the arcsine law, as in the search of a costly model. Single precision is far faster.
        v = self.width * np.cos(np.float32(np.pi) * rng.random((count, self.dim), np.float32)).astype(float)
        full, nearer = np.split(v, [count - nearer_count])
        if self.far_share < 1:
            _make_usual(rng, full, self.far_share)
        nearer *= rng.uniform(_LEAST_WIDTH_SHARE, 1, (nearer_count, 1))
        # From one input to all of the box's go far out, evenly on a log scale.
        thinning = np.exp(-math.log(max(self.far_share * self.dim, 1)) * rng.random((nearer_count, 1)))
        _make_usual(rng, nearer, self.far_share * thinning)
        return floats(v)


class ProbeSet:
    """A fixed set of probes, which remembers those that have failed before.

    Parameters
    ----------
    rng
        Gives the seed from which the probes are made.
    box
        The range that they fill.
    count
        The number of full probes.

    Attributes
    ----------
    total
        The number of all probes.
    answered
        The number of full probes at which the latest margin gave a number.
    """

    def __init__(self, rng: Rng, box: Box, count: int) -> None:
        self.box = box
        self.total = count + round(_NEARER_SHARE * count)
        self.answered = 0
        self._count = count
        self._seed = int(rng.integers(2**62))
        self._chunk_size = max(_NUMBERS_IN_A_CHUNK // box.dim, 1)
        self._has_failed = np.zeros(self.total, bool)
        self._first_chunk = reused(self._chunk(0))

    def new_failures(self, margin: Margin) -> Iterator[Array]:
        """Call the model at all probes, and yield those of each chunk that fail for the first time.

        A probe that has failed at a neighbouring time or value was followed there, and is not followed again.
        """
        self.answered = 0
        for start in range(0, self.total, self._chunk_size):
            v = self._chunk(start) if start else self._first_chunk
            g = margin(v)
            self.answered += int(np.count_nonzero(g[: max(self._count - start, 0)] < np.inf))
            rows = np.flatnonzero((g <= 0) & ~self._has_failed[start : start + len(v)])
            self._has_failed[start + rows] = True
            yield v[rows]

    def _chunk(self, start: int) -> Array:
        """Make the probes from the number `start` on, as many as a chunk holds. The full probes come first."""
        rng = np.random.Generator(np.random.SFC64([self._seed, start]))
        stop = min(start + self._chunk_size, self.total)
        return self.box.draw(rng, stop - start, nearer_count=max(stop - max(start, self._count), 0))


def _make_usual(rng: Rng, v: Array, far_shares: Array | float) -> None:
    """Replace coordinates of the points `v` by standard normal ones, in place, so that `far_shares` of them stay."""
    is_usual = rng.random(v.shape, np.float32) > far_shares
    v[is_usual] = rng.standard_normal(np.count_nonzero(is_usual))
