"""The quantities that have limits, each a linear function of the injections."""

from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import sparse

from tailprob.basics.arrays import Array, Indices, Mask, floats
from tailprob.errors import InputError
from tailprob.grid.cases import columns as col
from tailprob.grid.dc.network import Network
from tailprob.grid.injections.uncertainty import Uncertainty

_PANDAPOWER_RATING, _NO_REAL_RATING = 100, 9000  # MW
_OF_BRANCHES = ("angle", "flow")


@dataclass(frozen=True, eq=False)
class Quantities:
    """Each is base + on_state @ (change of state) + on_injections @ (change of random injections, in MW).

    Angles are in degrees and power in MW. `rows` are rows of the branch table, or of the bus table.
    `limits` has the upper and the lower one, and then the two that hold after an outage.
    """

    kinds: np.ndarray
    rows: Indices
    base: Array
    limits: Array
    on_state: sparse.csr_array
    on_injections: sparse.csr_array

    @classmethod
    def joined(cls, parts: list["Quantities"]) -> "Quantities":
        columns = ([getattr(part, field.name) for part in parts] for field in fields(cls))
        return cls(*(sparse.vstack(c, format="csr") if sparse.issparse(c[0]) else np.concatenate(c) for c in columns))

    def __getitem__(self, rows: Indices | slice) -> "Quantities":
        return Quantities(*(getattr(self, field.name)[rows] for field in fields(self)))

    def gaps(self, angle_limit: float, flow_share: float, *, after_outage: bool = False) -> Array:
        """The room above and below each base value."""
        scale = np.select([self.kinds == "angle", self.kinds == "flow"], [angle_limit, flow_share], 1.0)
        upper, lower = self.limits[:, 2:].T if after_outage else self.limits[:, :2].T
        return np.column_stack([scale * upper - self.base, self.base - scale * lower])

    def of_elements(self, network: Network) -> sparse.csr_array:
        """For each branch and generator, the quantities that are its own, and so have no limit once it is out."""
        count, is_branch = len(network.case.branch), np.isin(self.kinds, _OF_BRANCHES)
        places = np.where(is_branch, self.rows, count + self.rows), np.arange(len(self.rows))
        owners = sparse.csr_array((np.ones(len(self.rows)), places), (count + len(network.case.bus), len(self.rows)))
        return owners[np.append(np.arange(count), count + network.generator_buses)]


def angles(network: Network, uncertainty: Uncertainty) -> Quantities:
    """With a limit of one radian, which `gaps` scales."""
    on_state, limit = np.degrees(1) * network.differences, np.full(len(network.branches), np.degrees(1))
    return _of_state("angle", network.branches, on_state @ network.state, _both(limit, limit), on_state, uncertainty)


def flows(network: Network, uncertainty: Uncertainty, rating_after: str) -> Quantities:
    branch = network.case.branch[network.branches]
    now, after = (np.where(own > 0, own, np.inf) for own in branch[:, [col.RATE_A, col.RATES[rating_after]]].T)
    if lacking := int((np.isinf(after) & np.isfinite(now)).sum()):
        network.warnings.append(f"{lacking:,} branches have no RATE_{rating_after}, so RATE_A holds after an outage.")
    after = np.where(np.isinf(after), now, after)
    if not len(rated := np.flatnonzero(np.isfinite(after))):
        raise InputError(f"{network.case.name} has no flow limits: RATE_A is 0 on every branch. Use an angle limit.")
    lines = now[np.isfinite(now) & (branch[:, col.TAP] == 0)]
    if len(lines) > 1 and np.ptp(lines) == 0 and (lines[0] == _PANDAPOWER_RATING or lines[0] >= _NO_REAL_RATING):
        network.warnings.append(
            f"Every line has RATE_A = {lines[0]:g}, which looks like a placeholder: pandapower's to_mpc writes 100 "
            "where a line has no max_loading_percent. Check that these are the real ratings."
        )
    return replace(carried_by_branches(network, uncertainty, rated), limits=_both(now[rated], after[rated]))


def carried_by_branches(network: Network, uncertainty: Uncertainty, places: Indices) -> Quantities:
    """The flows at these places among the branches in service."""
    on_state, limits = network.case.base_mva * network.flows[places], np.zeros((len(places), 4))
    return _of_state("flow", network.branches[places], network.flows_mw()[places], limits, on_state, uncertainty)


def carried_by_generators(network: Network, uncertainty: Uncertainty, units: Indices) -> Quantities:
    """Each one's schedule, its share of the balance, and its part in its own bus's change."""
    buses, count = network.generator_buses[units], len(units)
    entries = -network.case.base_mva * network.unit_shares[units], (np.arange(count), network.imbalance_of(buses))
    scheduled = network.generation(col.PG)[buses]
    parts = np.divide(network.case.gen[units, col.PG], scheduled, out=np.zeros(count), where=scheduled != 0)
    own = sparse.diags_array(parts) @ _own_changes(network, uncertainty, buses, uncertainty.generators_part)
    on_state = sparse.csr_array(entries, shape=(count, len(network.state)))
    return Quantities(np.full(count, "unit"), units, network.outputs()[units], np.zeros((count, 4)), on_state, own)


def slack_power(network: Network, uncertainty: Uncertainty) -> Quantities:
    if not len(slacks := network.slacks[network.has_generator[network.slacks]]):
        raise InputError(f"{network.case.name} has no generator at its slack, so it has no slack limits.")
    return _generation("slack", network, uncertainty, slacks, uncertainty.generators_part)


def bus_power(network: Network, uncertainty: Uncertainty) -> Quantities:
    """At each bus whose generators are random, and so carry its whole change, or take part in the balance."""
    is_limited: Mask = network.bus_shares > 0
    if uncertainty.moves_generators:
        is_limited[np.setdiff1d(uncertainty.buses, network.slacks)] = True
    if not len(buses := np.flatnonzero(is_limited & network.has_generator)):
        raise InputError("Power limits apply to generators that are random or share the balance, and none does here.")
    carries = floats(uncertainty.moves_generators & ~np.isin(uncertainty.buses, network.slacks))
    return _generation("power", network, uncertainty, buses, np.maximum(carries, uncertainty.generators_part))


def _generation(kind: str, network: Network, uncertainty: Uncertainty, buses: Indices, parts: Array) -> Quantities:
    """What leaves each bus, less the part of its own random change that is not its generators'."""
    base = floats(np.bincount(network.generator_buses, network.outputs(), len(network.case.bus)))[buses]
    upper, lower = (network.generation(column)[buses] for column in (col.PMAX, col.PMIN))
    limits = np.column_stack([np.where(np.isnan(upper), np.inf, upper), np.where(np.isnan(lower), -np.inf, lower)] * 2)
    own = _own_changes(network, uncertainty, buses, parts - 1)
    return Quantities(
        np.full(len(buses), kind), buses, base, limits, network.case.base_mva * network.outflows[buses], own
    )


def _own_changes(network: Network, uncertainty: Uncertainty, buses: Indices, parts: Array) -> sparse.csr_array:
    shape = len(network.case.bus), len(uncertainty.buses)
    return sparse.csr_array((parts, (uncertainty.buses, np.arange(shape[1]))), shape)[buses]


def _both(now: Array, after: Array) -> Array:
    return np.column_stack([now, -now, after, -after])


def _of_state(
    kind: str, rows: Indices, base: Array, limits: Array, on_state: sparse.csr_array, uncertainty: Uncertainty
) -> Quantities:
    nothing = sparse.csr_array((len(rows), len(uncertainty.buses)))
    return Quantities(np.full(len(rows), kind), rows, base, limits, on_state.tocsr(), nothing)
