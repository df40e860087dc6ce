"""Rare values of a discrete input that lie between common ones.

By its distribution function, such a value would be a sliver near the middle of its standard normal, where no search
would meet it. An independent input may take its values in any order, so the rare ones are moved out into a tail.
"""

from typing import Any

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, Indices, Mask, floats
from tailprob.inputs.blocks import Marginals

# A value is hidden if it has under this share of the likeliest value's chance on each side of it.
_VALLEY = 0.02


def hidden_chances(block: object) -> Array:
    """The chances of a block's rare values that still lie between common ones."""
    if type(block) is not Marginals or (table := _table_of(block)) is None:
        return np.zeros(0)
    return table[1][_is_hidden(table[1])]


def _table_of(block: Marginals) -> tuple[Array, Array] | None:
    """The values in rising order and their chances, for a law that was given as a table."""
    law = getattr(block.distribution, "dist", None)
    if not (hasattr(law, "xk") and block.is_alike):
        return None
    assert law is not None
    values = floats(law.xk - law.xk[0] + block.distribution.support()[0])
    return values[law.pk > 0], floats(law.pk[law.pk > 0] / law.pk.sum())


def _is_hidden(chances: Array) -> Mask:
    below, above = np.maximum.accumulate(chances), np.maximum.accumulate(chances[::-1])[::-1]
    return np.asarray(chances < _VALLEY * np.minimum(below, above))


class RareValuesOutward(Marginals):
    """A tabulated law whose hidden values join those above its last common one, the rarest furthest out."""

    def __init__(self, distribution: Any, size: int = 1) -> None:
        super().__init__(distribution, size)
        table = _table_of(self)
        assert table is not None
        self._sorted_values, chances = table
        is_hidden = _is_hidden(chances)
        is_outer = is_hidden | (np.maximum.accumulate(chances[::-1])[::-1] < chances[is_hidden].max())
        order = np.lexsort((np.where(is_outer, -chances, 0), is_outer))
        self._values, self._ranks = self._sorted_values[order], np.argsort(order)
        below = np.append(0, np.cumsum(chances[order]))
        above = np.append(np.cumsum(chances[order][::-1])[::-1], 0)
        self._edges = _scores(below, above)
        self._middles = _scores((below[1:] + below[:-1]) / 2, (above[1:] + above[:-1]) / 2)

    @classmethod
    def of(cls, block: object) -> "RareValuesOutward":
        assert isinstance(block, Marginals)
        return cls(block.distribution, block.size)

    def __reduce__(self) -> tuple[Any, ...]:
        return RareValuesOutward, (self.distribution, self.size)

    def to_x(self, z: Array) -> Array:
        return self._values[np.searchsorted(self._edges[1:-1], z)]

    def to_z(self, x: Array) -> Array:
        """The score at which each value's stretch ends."""
        return self._edges[1:][self._rank_of(x)]

    def to_typical_z(self, x: Array) -> Array:
        return self._middles[self._rank_of(x)]

    def _rank_of(self, x: Array) -> Indices:
        return self._ranks[np.maximum(np.searchsorted(self._sorted_values, x, side="right") - 1, 0)]


def _scores(below: Array, above: Array) -> Array:
    """The normal scores with these chances on each side, from whichever is the smaller."""
    return floats(np.where(below < above, 1, -1) * special.ndtri(np.minimum(below, above)))
