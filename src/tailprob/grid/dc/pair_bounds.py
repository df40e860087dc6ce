"""The pairs of a limit and an outage that injections of a known range can violate, in the DC model."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array
from tailprob.grid.dc.pairs import INTACT, Pairs
from tailprob.grid.dc.screening import blocks
from tailprob.grid.scenario import Setting


class Reach(NamedTuple):
    """For each quantity: how far bounded injections can move it up and down, and the sd that Gaussian ones give it."""

    moves: Array
    sds: Array


def intact_pairs(setting: Setting, gaps: Array, sds: Array) -> Pairs:
    """Every side that has a limit. The last quantities may be those after the loss of a whole element."""
    owners, further = np.full(len(gaps), INTACT), () if setting.outages is None else setting.outages.further_outages
    owners[len(gaps) - len(further) :] = further
    none, values = np.zeros(gaps.size), setting.limited.base.repeat(2)
    pairs = Pairs(np.arange(gaps.size), owners.repeat(2), none, values, gaps.ravel(), sds.repeat(2), none, none)
    return pairs[np.isfinite(pairs.gaps)]


def outage_pairs(
    setting: Setting, gaps_after: Array, limited: Reach, carried: Reach, score: float
) -> Iterator[tuple[Pairs, int]]:
    """Blocks of the pairs within reach, with the Gaussians out to this `score`, and how many pairs each block had.

    An outage moves a quantity by a factor times what its element `carried`. Pairs that are violated with no randomness
    are always among them.
    """
    network, quantities, outages = setting.network, setting.limited, setting.outages
    assert outages is not None
    count = len(quantities.base) - len(outages.further_outages)
    of_elements, on_state = quantities[:count].of_elements(network)[outages.elements], quantities.on_state[:count]
    for block in blocks(np.arange(len(outages))):
        states = network.respond(outages.patterns[block].T.toarray())
        factors = on_state @ states * outages.gains(network, block, states)
        is_limited = of_elements[block].toarray().T == 0
        sds = limited.sds[:count, None] + np.abs(factors) * carried.sds[block]
        for side, sign in enumerate((1, -1)):
            shifts = sign * factors * outages.carried.base[block]
            gaps = np.where(is_limited, gaps_after[:count, side, None] - shifts, np.inf)
            moved = np.maximum(sign * factors * carried.moves[block, 0], -sign * factors * carried.moves[block, 1])
            rows, columns = np.nonzero(gaps < np.maximum(limited.moves[:count, side, None] + moved + score * sds, 0))
            none, chosen = np.zeros(len(rows)), factors[rows, columns]
            values = quantities.base[rows] + chosen * outages.carried.base[block[columns]]
            figures = chosen, values, gaps[rows, columns], sds[rows, columns], none, none
            yield Pairs(2 * rows + side, block[columns], *figures), int(np.isfinite(gaps).sum())
