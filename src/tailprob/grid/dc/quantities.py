"""The quantities of a network in the DC model: angles, flows and generation. Each is linear in the injections.

The network's state is the vector of its bus angles and a few further unknowns (see `Network`). The `uncertainty` that
the functions here take describes the Gaussian injections.

`network` is the solved DC power flow. A slack is a bus that takes up the imbalance of its island, unless other buses
"share the balance". PG, PMAX, PMIN, TAP and RATE_A are columns of MATPOWER's tables, and a line has a TAP of 0.
"""

from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import sparse

from tailprob.basics.arrays import Array, Indices, Mask, floats
from tailprob.errors import InputError
from tailprob.grid.cases import columns as col
from tailprob.grid.dc.network import Network
from tailprob.grid.injections.uncertainty import Uncertainty

# Quantities of these kinds belong to a branch.
BRANCH_KINDS = ("angle", "flow")
# pandapower writes this rating, in MW, for a line that has none.
_PANDAPOWER_RATING = 100
# A rating of this many MW or more, on every line alike, is taken for a placeholder.
_NO_REAL_RATING = 9000


@dataclass(frozen=True, eq=False)
class Quantities:
    """Quantities of the form base + on_state @ (change of state) + on_injections @ (change of Gaussian injections).

    Angles are in degrees, and power and injections are in MW. Each attribute has a row for each quantity.

    Attributes
    ----------
    kinds : ndarray of str
        "angle" or "flow" for a branch, "power" or "slack" for the generation at a bus, or "unit" for one generator.
    rows : ndarray of int
        The row of that branch, bus or generator in its table of the case.
    base : ndarray
        The value with no randomness.
    limits : ndarray of shape (quantities, 4)
        The upper and the lower limit, and then the two that hold after an outage.
    on_state : sparse array
        The slopes by the entries of the network's state.
    on_injections : sparse array
        The direct slopes by the Gaussian injections, beyond what those do through the state.
    """

    kinds: np.ndarray
    rows: Indices
    base: Array
    limits: Array
    on_state: sparse.csr_array
    on_injections: sparse.csr_array

    @classmethod
    def joined(cls, groups: list["Quantities"]) -> "Quantities":
        """Return the quantities of all these groups, in order."""
        columns = []
        for field in fields(cls):
            pieces = [getattr(group, field.name) for group in groups]
            is_sparse = sparse.issparse(pieces[0])
            columns.append(sparse.vstack(pieces, format="csr") if is_sparse else np.concatenate(pieces))
        return cls(*columns)

    def __getitem__(self, rows: Indices | slice) -> "Quantities":
        return Quantities(*(getattr(self, field.name)[rows] for field in fields(self)))

    def gaps(self, angle_limit: float, flow_share: float, *, after_outage: bool = False) -> Array:
        """Return the room from each base value to its upper and to its lower limit, with shape (quantities, 2).

        `angle_limit` is in radians, and `flow_share` is a multiple of the ratings. With `after_outage`, the limits are
        those that hold after an outage.
        """
        scale = np.select([self.kinds == "angle", self.kinds == "flow"], [angle_limit, flow_share], 1.0)
        upper, lower = self.limits[:, 2:].T if after_outage else self.limits[:, :2].T
        return np.column_stack([scale * upper - self.base, self.base - scale * lower])

    def of_elements(self, network: Network) -> sparse.csr_array:
        """Return which quantities belong to each element, and so have no limit once it is out.

        The matrix has a row for each branch and then for each generator, and a 1 in the columns of its quantities. A
        generator's quantities are those of its bus.
        """
        branch_count = len(network.case.branch)
        count = len(self.rows)
        owners = np.where(np.isin(self.kinds, BRANCH_KINDS), self.rows, branch_count + self.rows)
        shape = (branch_count + len(network.case.bus), count)
        by_branch_and_bus = sparse.csr_array((np.ones(count), (owners, np.arange(count))), shape)
        return by_branch_and_bus[np.append(np.arange(branch_count), branch_count + network.generator_buses)]


def angles(network: Network, uncertainty: Uncertainty) -> Quantities:
    """Return the angle across each branch in service. Its limit is one radian, which `Quantities.gaps` scales."""
    on_state = np.degrees(1) * network.differences
    one_radian = np.full(len(network.branches), np.degrees(1))
    limits = _symmetric_limits(one_radian, one_radian)
    return _of_state_alone("angle", network.branches, on_state @ network.state, limits, on_state, uncertainty)


def flows(network: Network, uncertainty: Uncertainty, rating_after: str) -> Quantities:
    """Return the flow on each rated branch in service, and warn of ratings that are missing or look like placeholders.

    RATE_A is the limit with no outage. `rating_after` is the letter of the rating that holds after one. The warnings
    are added to `network.warnings`.
    """
    branch = network.case.branch[network.branches]
    ratings = branch[:, [col.RATE_A, col.RATES[rating_after]]]
    intact, after = np.where(ratings > 0, ratings, np.inf).T
    missing_count = int((np.isinf(after) & np.isfinite(intact)).sum())
    if missing_count:
        network.warnings.append(
            f"{missing_count:,} branches have no RATE_{rating_after}, so RATE_A holds after an outage."
        )
    after = np.where(np.isinf(after), intact, after)
    rated = np.flatnonzero(np.isfinite(after))
    if not len(rated):
        raise InputError(f"{network.case.name} has no flow limits: RATE_A is 0 on every branch. Use an angle limit.")

    line_ratings = intact[np.isfinite(intact) & (branch[:, col.TAP] == 0)]
    are_all_alike = len(line_ratings) > 1 and np.ptp(line_ratings) == 0
    if are_all_alike and (line_ratings[0] == _PANDAPOWER_RATING or line_ratings[0] >= _NO_REAL_RATING):
        network.warnings.append(
            f"Every line has RATE_A = {line_ratings[0]:g}, which looks like a placeholder: pandapower's to_mpc writes "
            "100 where a line has no max_loading_percent. Check that these are the real ratings."
        )
    limits = _symmetric_limits(intact[rated], after[rated])
    return replace(carried_by_branches(network, uncertainty, rated), limits=limits)


def carried_by_branches(network: Network, uncertainty: Uncertainty, places: Indices) -> Quantities:
    """Return the flows on the branches at these `places` in `network.branches`. Their limits are left at 0.

    `network.branches` lists the branches in service, and `places` are positions in that list. The flows are in MW.
    """
    on_state = network.case.base_mva * network.flows[places]
    limits = np.zeros((len(places), 4))
    return _of_state_alone("flow", network.branches[places], network.flows_mw()[places], limits, on_state, uncertainty)


def carried_by_generators(network: Network, uncertainty: Uncertainty, units: Indices) -> Quantities:
    """Return the outputs of the generators in the rows `units`. Their limits are left at 0.

    An output is the generator's schedule, plus its share of the balance, plus its part in its own bus's random change.
    """
    buses = network.generator_buses[units]
    count = len(units)
    by_imbalance = -network.case.base_mva * network.unit_shares[units]
    positions = (np.arange(count), network.imbalance_of(buses))
    on_state = sparse.csr_array((by_imbalance, positions), shape=(count, len(network.state)))

    unit_schedule = network.case.gen[units, col.PG]
    bus_schedule = network.generation(col.PG)[buses]
    shares_of_bus = np.divide(unit_schedule, bus_schedule, out=np.zeros(count), where=bus_schedule != 0)
    bus_slopes = _slopes_by_same_bus(network, uncertainty, buses, uncertainty.generators_part)
    on_injections = sparse.diags_array(shares_of_bus) @ bus_slopes
    limits = np.zeros((count, 4))
    return Quantities(
        kinds=np.full(count, "unit"),
        rows=units,
        base=network.outputs()[units],
        limits=limits,
        on_state=on_state,
        on_injections=on_injections,
    )


def slack_power(network: Network, uncertainty: Uncertainty) -> Quantities:
    """Return the generation at each slack bus that has a generator, with PMAX and PMIN as its limits."""
    slacks = network.slacks[network.has_generator[network.slacks]]
    if not len(slacks):
        raise InputError(f"{network.case.name} has no generator at its slack, so it has no slack limits.")
    return _generation("slack", network, uncertainty, slacks, uncertainty.generators_part)


def bus_power(network: Network, uncertainty: Uncertainty) -> Quantities:
    """Return the generation at each bus whose generators are random or share the balance, limited by PMAX and PMIN.

    Random generators are taken to carry the whole change at their bus.
    """
    # `bus_shares` has the share of its island's imbalance that each bus takes up.
    is_limited: Mask = network.bus_shares > 0
    # This is False if only loads are random, or nothing is.
    if uncertainty.moves_generators:
        is_limited[np.setdiff1d(uncertainty.buses, network.slacks)] = True
    buses = np.flatnonzero(is_limited & network.has_generator)
    if not len(buses):
        raise InputError("Power limits apply to generators that are random or share the balance, and none does here.")
    carries_whole_change = uncertainty.moves_generators & ~np.isin(uncertainty.buses, network.slacks)
    generators_part = np.maximum(floats(carries_whole_change), uncertainty.generators_part)
    return _generation("power", network, uncertainty, buses, generators_part)


def _generation(
    kind: str, network: Network, uncertainty: Uncertainty, buses: Indices, generators_part: Array
) -> Quantities:
    """Return the generation at the rows `buses`, with the sums of PMAX and of PMIN as its limits.

    It changes by what leaves the bus, less the part of the bus's random change that is not its generators'.

    Parameters
    ----------
    kind : {"power", "slack"}
        The label of the quantities.
    network : Network
        The solved power flow.
    uncertainty : Uncertainty
        The Gaussian injections.
    buses : ndarray of int
        Rows of the bus table. The result has one quantity for each.
    generators_part : ndarray
        For each Gaussian injection, the share of its change that comes from the generators at its bus.
    """
    base = floats(np.bincount(network.generator_buses, network.outputs(), len(network.case.bus)))[buses]
    pmax = network.generation(col.PMAX)[buses]
    pmin = network.generation(col.PMIN)[buses]
    upper = np.where(np.isnan(pmax), np.inf, pmax)
    lower = np.where(np.isnan(pmin), -np.inf, pmin)
    return Quantities(
        kinds=np.full(len(buses), kind),
        rows=buses,
        base=base,
        limits=np.column_stack([upper, lower, upper, lower]),
        on_state=network.case.base_mva * network.outflows[buses],
        on_injections=_slopes_by_same_bus(network, uncertainty, buses, generators_part - 1),
    )


def _slopes_by_same_bus(network: Network, uncertainty: Uncertainty, buses: Indices, slopes: Array) -> sparse.csr_array:
    """Return a matrix of shape (buses, Gaussian injections), with each injection's slope in the row of its own bus.

    `slopes` has a number for each Gaussian injection of the `uncertainty`. `buses` are the rows of the bus table that
    the matrix covers. All its other entries are 0.
    """
    count = len(uncertainty.buses)
    return sparse.csr_array((slopes, (uncertainty.buses, np.arange(count))), (len(network.case.bus), count))[buses]


def _symmetric_limits(intact: Array, after: Array) -> Array:
    """Return the four columns of `Quantities.limits`, for limits that are the same in both directions.

    `intact` has the largest absolute value that each quantity may take with no outage, and `after` that after one.
    """
    return np.column_stack([intact, -intact, after, -after])


def _of_state_alone(
    kind: str, rows: Indices, base: Array, limits: Array, on_state: sparse.csr_array, uncertainty: Uncertainty
) -> Quantities:
    """Return quantities of one kind that depend on the injections only through the network's state.

    `rows`, `base`, `limits` and `on_state` become the attributes of `Quantities` with those names.
    """
    no_direct_slopes = sparse.csr_array((len(rows), len(uncertainty.buses)))
    return Quantities(np.full(len(rows), kind), rows, base, limits, on_state.tocsr(), no_direct_slopes)
