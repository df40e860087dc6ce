"""Outages of several branches at once, such as the windings of one transformer.

Each limited quantity after such an outage is still a linear function of the intact state, so it is a further quantity.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from tailprob.basics.arrays import Indices, Mask, floats
from tailprob.grid.dc.network import Network
from tailprob.grid.dc.quantities import Quantities, carried_by_branches
from tailprob.grid.injections.uncertainty import Uncertainty

_SINGULAR = 1e-9


def after_losing(network: Network, uncertainty: Uncertainty, limited: Quantities, rows: Indices) -> Quantities | None:
    """The `limited` quantities once the branches in these rows are out. None if that cuts off any power."""
    is_lost = np.isin(network.branches, rows)
    is_dead = _cut_off(network, is_lost)
    is_used = (np.abs(network.injections) > _SINGULAR) | network.has_generator | (network.bus_shares > 0)
    if (is_dead & is_used).any() or is_dead[uncertainty.buses].any():
        return None
    places = np.flatnonzero(is_lost)
    carried, is_tie = carried_by_branches(network, uncertainty, places), floats(network.tie_flows.sum(axis=1))[places]
    patterns = sparse.diags_array(1 - is_tie) @ network.differences[places] + network.tie_flows[places]
    states = network.respond(patterns.T.toarray() / network.case.base_mva)
    # Idle buses that are cut off, such as the star point, leave some of the patterns' sizes free.
    factors = limited.on_state @ states @ np.linalg.pinv(np.diag(1 - is_tie) - carried.on_state @ states, _SINGULAR)
    gone = network.branches[is_lost | is_dead[network.ends].any(axis=1)]
    kept = np.flatnonzero(np.asarray(limited.of_elements(network)[gone].sum(axis=0)) == 0)
    moved = replace(
        limited,
        base=limited.base + factors @ carried.base,
        limits=np.tile(limited.limits[:, 2:], 2),
        on_state=(limited.on_state + sparse.csr_array(factors) @ carried.on_state).tocsr(),
    )
    return moved[kept]


def _cut_off(network: Network, is_lost: Mask) -> Mask:
    """The buses that no longer reach a slack, or that part from those with which they share the balance."""
    parts, slacks = network.parts(network.ends[~is_lost]), network.slacks
    is_first = np.isin(np.arange(len(slacks)), np.unique(network.islands[slacks], return_index=True)[1])
    return np.asarray(
        network.is_live & ~np.isin(parts, parts[slacks[is_first | ~network.is_shared[network.islands[slacks]]]])
    )
