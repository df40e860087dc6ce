"""Listing the constraints that injections of a known range can violate, in the DC model.

A constraint is a pair of one side of a limit and an outage (or none). Its gap is the room that is left to the limit
with no randomness. An outage moves a quantity by a factor times the power that the lost element carried. So a pair can
be violated only if

    gap < (the quantity's largest move) + (the largest move of factor * carried power) + score * sd,

where the moves come from the bounded injections, and sd from the Gaussian ones. The pairs that are returned here have
no probabilities yet: those columns are 0.

A quantity is a flow, an angle or a generation, in MW or degrees. A `setting` holds the network, its limited quantities
and its outages. A "single" outage is the loss of one branch or generator. INTACT is the outage number for none.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array
from tailprob.grid.dc.pairs import INTACT, Pairs
from tailprob.grid.dc.screening import blocks
from tailprob.grid.scenario import Setting


class Reach(NamedTuple):
    """How far the injections can move some quantities, in the quantities' own units.

    Attributes
    ----------
    moves : ndarray of shape (quantities, 2)
        The largest rise and the largest fall that the bounded injections can cause.
    sds : ndarray of shape (quantities,)
        The standard deviation that the Gaussian injections cause, or an upper bound on it.
    """

    moves: Array
    sds: Array


def intact_pairs(setting: Setting, gaps: Array, sds: Array) -> Pairs:
    """Return a pair for each side of a limited quantity that has a finite limit.

    Parameters
    ----------
    setting : Setting
        The network with its limited quantities, and its outages if it has any.
    gaps : ndarray of shape (quantities, 2)
        The room from each quantity's value with no randomness to its upper and its lower limit.
    sds : ndarray of shape (quantities,)
        The quantities' standard deviations.

    Returns
    -------
    Pairs
        The pairs, which have no outage. The exception is any last quantities that stand for the network after the loss
        of an element of several branches. Their pairs have that outage.
    """
    outage_numbers = np.full(len(gaps), INTACT)
    if setting.outages is not None:
        whole_numbers = setting.outages.whole_numbers
        outage_numbers[len(gaps) - len(whole_numbers) :] = whole_numbers
    zeros = np.zeros(gaps.size)
    pairs = Pairs(
        limits=np.arange(gaps.size),
        outages=outage_numbers.repeat(2),
        factors=zeros,
        values=setting.limited.base.repeat(2),
        gaps=gaps.ravel(),
        sd=sds.repeat(2),
        log_probabilities=zeros,
        log_contributions=zeros,
    )
    return pairs[np.isfinite(pairs.gaps)]


def outage_pairs(
    setting: Setting, gaps_after: Array, limited: Reach, carried: Reach, score: float
) -> Iterator[tuple[Pairs, int]]:
    """Go through the single outages in blocks, and yield the pairs that the injections can violate.

    Pairs that are violated with no randomness are always among them.

    Parameters
    ----------
    setting : Setting
        The network with its limited quantities. It must have outages.
    gaps_after : ndarray of shape (quantities, 2)
        The room from each quantity's intact value to the upper and the lower limit that hold after an outage.
    limited : Reach
        How far the injections move the limited quantities.
    carried : Reach
        How far they move the power that each outage's element carries.
    score : float
        How many standard deviations the Gaussian injections may add.

    Yields
    ------
    pairs : Pairs
        The pairs within reach, for one block of outages and one side. Their `sd` is an upper bound.
    checked_count : int
        The number of pairs that were checked to find those.
    """
    network, _, _, quantities, outages = setting
    assert outages is not None
    # The last quantities may follow the loss of an element of several branches, and get no second outage.
    count = len(quantities.base) - len(outages.whole_numbers)
    # A row marks the quantities of one outage's own element, which have no limit once it is out.
    lost_with_outage = quantities[:count].of_elements(network)[outages.elements]
    on_state = quantities.on_state[:count]
    for block in blocks(np.arange(len(outages))):
        # A pattern is the injections that mimic an outage, and a column of `states` is the response to one. The factor
        # is a quantity's change per MW that the lost element carried.
        states = network.respond(outages.patterns[block].T.toarray())
        # The tables below have a row for each quantity, and a column for each outage of the block.
        factors = on_state @ states * outages.amplifications(network, block, states)
        is_still_limited = lost_with_outage[block].toarray().T == 0
        sds = limited.sds[:count, None] + np.abs(factors) * carried.sds[block]
        for side, sign in enumerate((1, -1)):
            shifts = sign * factors * outages.carried.base[block]
            gaps = np.where(is_still_limited, gaps_after[:count, side, None] - shifts, np.inf)
            by_outage = np.maximum(sign * factors * carried.moves[block, 0], -sign * factors * carried.moves[block, 1])
            largest_moves = limited.moves[:count, side, None] + by_outage + score * sds
            rows, columns = np.nonzero(gaps < np.maximum(largest_moves, 0))
            pair_factors = factors[rows, columns]
            zeros = np.zeros(len(rows))
            pairs = Pairs(
                limits=2 * rows + side,
                outages=block[columns],
                factors=pair_factors,
                values=quantities.base[rows] + pair_factors * outages.carried.base[block[columns]],
                gaps=gaps[rows, columns],
                sd=sds[rows, columns],
                log_probabilities=zeros,
                log_contributions=zeros,
            )
            yield pairs, int(np.isfinite(gaps).sum())
