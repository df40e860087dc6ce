"""Outages of an element that is several branches, such as the windings of one transformer.

After such an outage, each limited quantity of the DC model is still a linear function of the intact network's state:

    after = before + R (T - C)^-1 carried,

where `carried` holds the flows on the lost branches. R and C are the responses of the quantities and of those flows to
the injections that mimic the loss, and the diagonal T is the power that those injections transfer. So the quantities
after the outage are simply further quantities with limits of their own.

A limited quantity is a flow, an angle or a generation that has limits. The state is the vector of the power flow's
unknowns, mainly the bus angles. A slack is a bus that takes up the imbalance of its island, unless other buses share
it.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from tailprob.basics.arrays import Indices, Mask
from tailprob.grid.dc.network import Network
from tailprob.grid.dc.quantities import Quantities, carried_by_branches
from tailprob.grid.injections.uncertainty import Uncertainty

# An injection in per unit, or a singular value beside the largest, is taken for 0 if it is under this.
_ROUNDING = 1e-9


def after_losing(network: Network, uncertainty: Uncertainty, limited: Quantities, rows: Indices) -> Quantities | None:
    """Return the `limited` quantities once the branches in these `rows` of the branch table are out.

    The quantities of the branches that are lost or cut off are dropped. The result is None if the outage cuts off a bus
    that has any power, fixed or random.

    `network` is the intact network's solved power flow, and `uncertainty` describes its Gaussian injections.
    """
    is_lost = np.isin(network.branches, rows)
    is_cut_off = _cut_off_buses(network, is_lost)
    # A bus has power if it has a net injection, a running generator, or a share in the balance.
    has_power = (np.abs(network.injections) > _ROUNDING) | network.has_generator | (network.bus_shares > 0)
    if (is_cut_off & has_power).any() or is_cut_off[uncertainty.buses].any():
        return None

    places = np.flatnonzero(is_lost)
    carried = carried_by_branches(network, uncertainty, places)
    patterns, transfers = network.opening_patterns(places)
    states = network.respond(patterns.T.toarray() / network.case.base_mva)
    # Idle buses that are cut off, such as the star point, leave some of the patterns' sizes free.
    pattern_sizes = np.linalg.pinv(np.diag(transfers) - carried.on_state @ states, _ROUNDING)
    factors = limited.on_state @ states @ pattern_sizes
    after = replace(
        limited,
        base=limited.base + factors @ carried.base,
        # Columns 2 and 3 are the limits after an outage. They replace those with no outage too.
        limits=np.tile(limited.limits[:, 2:], 2),
        on_state=(limited.on_state + sparse.csr_array(factors) @ carried.on_state).tocsr(),
    )

    dead_branches = network.branches[is_lost | is_cut_off[network.ends].any(axis=1)]
    is_still_limited = np.asarray(limited.of_elements(network)[dead_branches].sum(axis=0)) == 0
    return after[np.flatnonzero(is_still_limited)]


def _cut_off_buses(network: Network, is_lost: Mask) -> Mask:
    """Return which buses lose their way to a slack, once the branches in service that `is_lost` marks are out.

    An island that shares its balance must stay in one piece, so only its first slack counts.

    `is_lost` has an entry for each branch in service, and the result has one for each bus.
    """
    part_of_bus = network.parts(network.ends[~is_lost])
    slack_islands = network.islands[network.slacks]
    _, first_slacks = np.unique(slack_islands, return_index=True)
    is_first = np.isin(np.arange(len(network.slacks)), first_slacks)
    counted_slacks = network.slacks[is_first | ~network.is_shared[slack_islands]]
    return np.asarray(network.is_live & ~np.isin(part_of_bus, part_of_bus[counted_slacks]))
