"""Single outages, each as a pattern of injections on the intact network.

After an outage, a quantity moves by a factor times the power that the lost element carried. The factor is the
quantity's response to the pattern, over `returns` less the element's own response. For a branch, that is the line
outage distribution factor.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from tailprob.basics.arrays import Array, Indices, Mask, floats
from tailprob.grid.contingencies.whole_outages import after_losing
from tailprob.grid.dc.network import Network
from tailprob.grid.dc.quantities import Quantities, carried_by_branches, carried_by_generators
from tailprob.grid.injections.uncertainty import Uncertainty

_ALL_OF_IT = 1 - 1e-9  # a share of the balance
_SINGULAR = 1e-10


@dataclass(frozen=True, eq=False)
class Outages:
    """Branches come first. A row of `patterns` is in per unit for each MW, and is balanced as any injection is.

    `left_out` gives the names of outages that have no solution, under the reason. Outages of several branches are
    numbered after these. They have `whole_names`, and `further` quantities of their own, each with its outage's number.
    """

    elements: Indices
    carried: Quantities
    patterns: sparse.csr_array
    returns: Array
    chances: Array | None
    intact_chance: float
    left_out: dict[str, list[str]]
    whole_names: list[str]
    further: list[Quantities]
    further_outages: Indices
    whole_chances: Array

    def __len__(self) -> int:
        return len(self.elements)

    @property
    def log_chances(self) -> Array:
        """Of every outage, and last of none. They are 0 where there are no rates."""
        if self.chances is None:
            return np.zeros(len(self) + len(self.whole_names) + 1)
        with np.errstate(divide="ignore"):
            return floats(np.log([*self.chances, *self.whole_chances, self.intact_chance]))

    def name(self, network: Network, outage: int) -> str:
        if outage >= len(self):
            return self.whole_names[outage - len(self)]
        return network.names.element(int(self.elements[outage]))

    def gains(self, network: Network, own: Indices, states: Array) -> Array:
        """What turns the `states` that answer these outages' patterns into factors."""
        remaining = self.returns[own] - np.diagonal(self.carried.on_state[own] @ states)
        if (np.abs(remaining) < _SINGULAR).any():
            raise network.no_solution(f"once {self.name(network, int(own[np.abs(remaining).argmin()]))} is out")
        return floats(1 / remaining)


def outages_of(
    network: Network, uncertainty: Uncertainty, limited: Quantities, elements: Indices, chances: Array | None
) -> Outages:
    case, size = network.case, len(network.state)
    intact_chance = 1.0 if chances is None else max(1 - float(chances.sum()), 0.0)
    is_whole = elements >= len(case.branch) + len(case.gen)
    names = [network.names.element(number) for number in elements[is_whole].tolist()]
    afters = {name: after_losing(network, uncertainty, limited, np.array(case.wholes[name])) for name in names}
    further = {name: after for name, after in afters.items() if after is not None}
    whole_chances = np.ones(len(further)) if chances is None else chances[is_whole][[name in further for name in names]]
    counts = np.array([len(after.base) for after in further.values()], int)
    elements, chances = elements[~is_whole], None if chances is None else chances[~is_whole]
    is_branch = elements < len(case.branch)
    places, units = np.searchsorted(network.branches, elements[is_branch]), elements[~is_branch] - len(case.branch)
    splits, buses = bridges(network)[places], network.generator_buses[units]
    is_shared = network.is_shared[network.islands[buses]]
    is_alone = np.where(is_shared, network.unit_shares[units] > _ALL_OF_IT, np.isin(buses, network.slacks))
    left_out = {
        "split the network": [
            *map(network.names.branch, network.branches[places[splits]]),
            *(n for n in names if n not in further),
        ],
        "leave nothing to take up the balance": [network.names.generator(row) for row in units[is_alone]],
    }
    places, units, is_kept = places[~splits], units[~is_alone], ~np.append(splits, is_alone)
    # A branch of zero reactance is opened by letting its two angles part.
    is_tie = floats(network.tie_flows.sum(axis=1))[places]
    by_branches = sparse.diags_array(1 - is_tie) @ network.differences[places] + network.tie_flows[places]
    by_units = -sparse.eye_array(size, format="csr")[network.generator_buses[units]]
    carried = [carried_by_branches(network, uncertainty, places), carried_by_generators(network, uncertainty, units)]
    return Outages(
        elements[is_kept],
        Quantities.joined(carried),
        sparse.vstack([by_branches, by_units], format="csr") / case.base_mva,
        np.append(1 - is_tie, np.ones(len(units))),
        None if chances is None else chances[is_kept],
        intact_chance,
        {reason: own for reason, own in left_out.items() if own},
        list(further),
        list(further.values()),
        (is_kept.sum() + np.arange(len(further))).repeat(counts),
        whole_chances,
    )


def bridges(network: Network) -> Mask:
    """Which branches in service are the only link between two parts, by a depth-first search.

    Slacks count as one bus, since a part that keeps one still has a solution; but not where others share the balance.
    """
    nodes, slacks = (
        np.arange(len(network.case.bus)),
        network.slacks[~network.is_shared[network.islands[network.slacks]]],
    )
    nodes[slacks] = slacks[:1]
    neighbours: list[list[tuple[int, int]]] = [[] for _ in network.case.bus]
    for branch, (start, end) in enumerate(nodes[network.ends].tolist()):
        neighbours[start].append((end, branch))
        neighbours[end].append((start, branch))
    depths, is_bridge = [0] * len(neighbours), np.zeros(len(network.ends), bool)
    reaches = depths.copy()  # the least depth that a bus's subtree has a branch to
    for root in (bus for bus in range(len(neighbours)) if not depths[bus]):
        path, depths[root], reaches[root] = [(root, -1)], 1, 1
        while path:
            bus, arrived_by = path[-1]
            if neighbours[bus]:
                other, branch = neighbours[bus].pop()
                if not depths[other]:
                    path.append((other, branch))
                    depths[other] = reaches[other] = len(path)
                elif branch != arrived_by:
                    reaches[bus] = min(reaches[bus], depths[other])
            elif path.pop() and path:
                is_bridge[arrived_by] = reaches[bus] == depths[bus]
                reaches[path[-1][0]] = min(reaches[path[-1][0]], reaches[bus])
    return is_bridge
