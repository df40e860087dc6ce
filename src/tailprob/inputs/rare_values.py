"""Rare values of a discrete input that lie between common ones.

Each value of a discrete input takes up an interval of its standard normal z. In the order of the cdf, a rare value
between common ones would be a sliver near z = 0, where no search would meet it: it is "hidden". An independent input
may take its values in any order, so the hidden ones are moved out into the upper tail.

A `block` maps standard normals z to an input's values x, both of the shape (n, size). `Marginals` is the block of
`size` independent values from one `distribution`. A table is a discrete distribution that was given by its values and
their `chances`, which are their probabilities.
"""

from typing import Any

import numpy as np

from tailprob.basics.arrays import Array, Indices, Mask, floats
from tailprob.inputs.blocks import Marginals
from tailprob.inputs.laws import cumulative_chances, score_of_chances

# A value is hidden if it has under this share of the likeliest value's chance on each side of it.
_VALLEY = 0.02


def hidden_chances(block: object) -> Array:
    """Return the probabilities of a block's hidden values, in the order of the values.

    The array is empty unless the block is a plain `Marginals` of a table. So it is empty for a `RareValuesOutward`,
    whose hidden values have been moved already.
    """
    table = _table_of(block) if type(block) is Marginals else None
    if table is None:
        return np.zeros(0)
    _, chances = table
    return chances[_is_hidden(chances)]


def _table_of(block: Marginals) -> tuple[Array, Array] | None:
    """Return the values in rising order and their probabilities, or None if the law was not given as a table."""
    # SciPy keeps a table's values as `xk`, before any shift, and their probabilities as `pk`.
    law = getattr(block.distribution, "dist", None)
    # `is_alike` says that all the block's values have the same parameters.
    if not (hasattr(law, "xk") and block.is_alike):
        return None
    assert law is not None
    values = floats(law.xk - law.xk[0] + block.distribution.support()[0])
    return values[law.pk > 0], floats(law.pk[law.pk > 0] / law.pk.sum())


def _is_hidden(chances: Array) -> Mask:
    """Return which of these probabilities, in the order of their values, have a far larger one on each side."""
    largest_below = np.maximum.accumulate(chances)
    largest_above = np.maximum.accumulate(chances[::-1])[::-1]
    return np.asarray(chances < _VALLEY * np.minimum(largest_below, largest_above))


class RareValuesOutward(Marginals):
    """A block of a tabulated law whose hidden values lie in the upper tail of z, the rarest furthest out.

    The block gives `size` independent values from `distribution`, which must be a table with a hidden value. Each value
    keeps its probability, and only its interval of z moves. The base class `Marginals` holds `distribution`, `size` and
    `dim`, and gives the density and the description.
    """

    def __init__(self, distribution: Any, size: int = 1) -> None:
        super().__init__(distribution, size)
        table = _table_of(self)
        assert table is not None
        self._sorted_values, chances = table
        is_hidden = _is_hidden(chances)
        # Values that are in the upper tail already, and rarer than a hidden one, are sorted in among the hidden ones.
        largest_above = np.maximum.accumulate(chances[::-1])[::-1]
        is_outer = is_hidden | (largest_above < chances[is_hidden].max())
        order = np.lexsort((np.where(is_outer, -chances, 0), is_outer))
        # `_values` is in the order along z, and `_ranks` holds the position there of each of the sorted values.
        self._values = self._sorted_values[order]
        self._ranks = np.argsort(order)
        below, above = cumulative_chances(chances[order])
        self._edges = score_of_chances(below, above)
        self._middles = score_of_chances((below[1:] + below[:-1]) / 2, (above[1:] + above[:-1]) / 2)

    @classmethod
    def of(cls, block: object) -> "RareValuesOutward":
        """Return the reordered form of a block that has hidden values."""
        assert isinstance(block, Marginals)
        return cls(block.distribution, block.size)

    def __reduce__(self) -> tuple[Any, ...]:
        return RareValuesOutward, (self.distribution, self.size)

    def to_x(self, z: Array) -> Array:
        """Return the value whose interval holds each `z`."""
        return self._values[np.searchsorted(self._edges[1:-1], z)]

    def to_z(self, x: Array) -> Array:
        """Return the z at which each value's interval ends."""
        return self._edges[1:][self._rank_of(x)]

    def to_typical_z(self, x: Array) -> Array:
        """Return the z in the middle of each value's interval, by probability."""
        return self._middles[self._rank_of(x)]

    def _rank_of(self, x: Array) -> Indices:
        """Return the position of each value in the order along z."""
        return self._ranks[np.maximum(np.searchsorted(self._sorted_values, x, side="right") - 1, 0)]
