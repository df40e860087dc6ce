"""Outages of one element at a time in the DC model, each as a pattern of injections on the intact network.

After an outage, a quantity moves by a factor times the power that the lost element carried:

    factor = (the quantity's response to the pattern) / (the pattern's transfer - the element's response to it).

For a branch, this is the line outage distribution factor. A "single" outage is that of one branch or one generator. A
"whole" outage is that of an element of several branches, such as a transformer with three windings.

A quantity is a flow, an angle or a generation. `network` is the solved DC power flow, and its "state" is the vector of
its unknowns, mainly the bus angles. The "balance" is the power that makes up for a change of the injections. It comes
from the slack bus, unless the generators of an island (a connected part of the network) share it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from tailprob.basics.arrays import Array, Indices, Mask, floats
from tailprob.grid.contingencies.whole_outages import after_losing
from tailprob.grid.dc.network import Network
from tailprob.grid.dc.pairs import INTACT
from tailprob.grid.dc.quantities import Quantities, carried_by_branches, carried_by_generators
from tailprob.grid.injections.uncertainty import Uncertainty

# A generator with more than this share of the balance has all of it, up to rounding.
_ALL_OF_THE_BALANCE = 1 - 1e-9
# If a factor's denominator is under this, the network has no solution after the outage.
_SINGULAR = 1e-10


@dataclass(frozen=True, eq=False)
class Outages:
    """The outages of a study. They are numbered through the branches, the generators, and then the whole outages.

    The length is the number of single outages, and the first five attributes have a row for each of those.

    Attributes
    ----------
    elements : ndarray of int
        The lost element, numbered through the branch table and on through the generator table.
    carried : Quantities
        The MW that the element carries in the intact network.
    patterns : sparse array
        The injections that mimic its loss, in per unit for each MW. They are balanced as any injection is.
    transfers : ndarray
        The MW that each pattern takes over from its element: 1, or 0 for a branch of zero reactance.
    chances : ndarray or None
        The chance that the element is the one that is out, or None if the outages have no rates.
    intact_chance : float
        The chance that nothing is out. It is 1 if the outages have no rates.
    left_out : dict
        The names of the outages after which the network has no solution, listed under the reason.
    whole_names : list of str
        The name of each whole outage.
    whole_quantities : list of Quantities
        The limited quantities after each whole outage.
    whole_numbers : ndarray of int
        The number of the outage, for each of those quantities in turn.
    whole_chances : ndarray
        The chance of each whole outage, or 1 if the outages have no rates.
    """

    elements: Indices
    carried: Quantities
    patterns: sparse.csr_array
    transfers: Array
    chances: Array | None
    intact_chance: float
    left_out: dict[str, list[str]]
    whole_names: list[str]
    whole_quantities: list[Quantities]
    whole_numbers: Indices
    whole_chances: Array

    def __len__(self) -> int:
        return len(self.elements)

    @property
    def log_chances(self) -> Array:
        """The log of each outage's chance, and last that of none, which INTACT indexes. All are 0 without rates."""
        if self.chances is None:
            return np.zeros(len(self) + len(self.whole_names) + 1)
        with np.errstate(divide="ignore"):
            return floats(np.log([*self.chances, *self.whole_chances, self.intact_chance]))

    def is_single(self, numbers: Indices) -> Mask:
        """Return which of these numbers stand for a single outage, and neither for a whole one nor for none."""
        return np.asarray((numbers != INTACT) & (numbers < len(self)))

    def name(self, network: Network, outage: int) -> str:
        """Return the name of the element that is lost in the outage with this number."""
        if outage >= len(self):
            return self.whole_names[outage - len(self)]
        return network.names.element(int(self.elements[outage]))

    def amplifications(self, network: Network, numbers: Indices, states: Array) -> Array:
        """Return one over the factors' denominator, for each of the single outages with these `numbers`.

        `states` holds the network's responses to their patterns, with a column for each.
        """
        denominators = self.transfers[numbers] - np.diagonal(self.carried.on_state[numbers] @ states)
        if (np.abs(denominators) < _SINGULAR).any():
            singular = int(numbers[np.abs(denominators).argmin()])
            raise network.no_solution(f"once {self.name(network, singular)} is out")
        return floats(1 / denominators)


def has_rates(outages: Outages | None) -> bool:
    """Return whether there are outages, and each counts by its chance."""
    return outages is not None and outages.chances is not None


def outages_of(
    network: Network, uncertainty: Uncertainty, limited: Quantities, elements: Indices, chances: Array | None
) -> Outages:
    """Return the outages of these elements, without those after which the network has no solution.

    Parameters
    ----------
    network : Network
        The intact network's solved power flow.
    uncertainty : Uncertainty
        The Gaussian injections.
    limited : Quantities
        The intact network's quantities that have limits. They are worked out anew for each whole outage.
    elements : ndarray of int
        The lost elements in rising order, numbered through the branches, the generators, and the elements of several
        branches.
    chances : ndarray or None
        The chance that each element is the one that is out, or None if there are no rates.

    Returns
    -------
    Outages
        The outages that can be studied. Its `left_out` names the others.
    """
    case = network.case
    is_whole = elements >= len(case.branch) + len(case.gen)
    whole_names = [network.names.element(number) for number in elements[is_whole].tolist()]
    after_whole: dict[str, Quantities] = {}
    for name in whole_names:
        after = after_losing(network, uncertainty, limited, np.array(case.wholes[name]))
        if after is not None:
            after_whole[name] = after
    whole_chances = np.ones(len(after_whole))
    if chances is not None:
        whole_chances = chances[is_whole][[name in after_whole for name in whole_names]]
    quantity_counts = np.array([len(after.base) for after in after_whole.values()], int)

    singles = elements[~is_whole]
    is_branch = singles < len(case.branch)
    places = np.searchsorted(network.branches, singles[is_branch])
    units = singles[~is_branch] - len(case.branch)
    splits = bridges(network)[places]
    balances_alone = _balances_alone(network, units)
    is_kept = ~np.append(splits, balances_alone)
    left_out = {
        "split the network": [
            *(network.names.branch(row) for row in network.branches[places[splits]]),
            *(name for name in whole_names if name not in after_whole),
        ],
        "leave nothing to take up the balance": [network.names.generator(row) for row in units[balances_alone]],
    }
    carried, patterns, transfers = _single_outages(network, uncertainty, places[~splits], units[~balances_alone])
    return Outages(
        elements=singles[is_kept],
        carried=carried,
        patterns=patterns,
        transfers=transfers,
        chances=None if chances is None else chances[~is_whole][is_kept],
        intact_chance=1.0 if chances is None else max(1 - float(chances.sum()), 0.0),
        left_out={reason: names for reason, names in left_out.items() if names},
        whole_names=list(after_whole),
        whole_quantities=list(after_whole.values()),
        whole_numbers=(is_kept.sum() + np.arange(len(after_whole))).repeat(quantity_counts),
        whole_chances=whole_chances,
    )


def _balances_alone(network: Network, units: Indices) -> Mask:
    """Return which of the generators in the rows `units` leave nothing to balance their island if they are lost.

    Where the island shares its balance, that is a generator with all of the shares. Elsewhere it is any generator at a
    slack bus.
    """
    buses = network.generator_buses[units]
    is_shared = network.is_shared[network.islands[buses]]
    return np.where(is_shared, network.unit_shares[units] > _ALL_OF_THE_BALANCE, np.isin(buses, network.slacks))


def _single_outages(
    network: Network, uncertainty: Uncertainty, places: Indices, units: Indices
) -> tuple[Quantities, sparse.csr_array, Array]:
    """Return the `carried`, `patterns` and `transfers` of `Outages`.

    They are for the branches at these `places` in `network.branches`, and then for the generators in the rows `units`.

    `uncertainty` describes the Gaussian injections, with which the carried power varies.
    """
    carried = Quantities.joined(
        [carried_by_branches(network, uncertainty, places), carried_by_generators(network, uncertainty, units)]
    )
    branch_patterns, branch_transfers = network.opening_patterns(places)
    unit_patterns = -sparse.eye_array(len(network.state), format="csr")[network.generator_buses[units]]
    patterns = sparse.vstack([branch_patterns, unit_patterns], format="csr") / network.case.base_mva
    return carried, patterns, np.append(branch_transfers, np.ones(len(units)))


def bridges(network: Network) -> Mask:
    """Return which branches in service are the only link between two parts of the network.

    A depth-first search finds them: the branch by which it reaches a bus is a bridge if no other branch leads from that
    bus's subtree to a bus that is nearer the root.
    """
    neighbours = _neighbours(network)
    is_bridge = np.zeros(len(network.ends), bool)
    depths = [0] * len(neighbours)  # A depth of 0 marks a bus that has not been visited.
    least_depths = [0] * len(neighbours)  # This is the least depth to which each bus's subtree has a branch.
    for root in range(len(neighbours)):
        if depths[root]:
            continue
        depths[root] = least_depths[root] = 1
        path = [(root, -1)]
        while path:
            bus, arrived_by = path[-1]
            if neighbours[bus]:
                other, branch = neighbours[bus].pop()
                if not depths[other]:
                    path.append((other, branch))
                    depths[other] = least_depths[other] = len(path)
                elif branch != arrived_by:
                    least_depths[bus] = min(least_depths[bus], depths[other])
                continue
            path.pop()
            if path:
                parent = path[-1][0]
                is_bridge[arrived_by] = least_depths[bus] == depths[bus]
                least_depths[parent] = min(least_depths[parent], least_depths[bus])
    return is_bridge


def _neighbours(network: Network) -> list[list[tuple[int, int]]]:
    """Return, for each bus, the other bus and the place in `network.branches` of each branch that ends there.

    The slacks count as one bus, since a part that keeps any slack still has a solution. That does not hold for a slack
    whose island shares the balance.
    """
    balancing_slacks = network.slacks[~network.is_shared[network.islands[network.slacks]]]
    node_of_bus = np.arange(len(network.case.bus))
    node_of_bus[balancing_slacks] = balancing_slacks[:1]
    neighbours: list[list[tuple[int, int]]] = [[] for _ in network.case.bus]
    for branch, (start, end) in enumerate(node_of_bus[network.ends].tolist()):
        neighbours[start].append((end, branch))
        neighbours[end].append((start, branch))
    return neighbours
