"""MATPOWER's DC power flow, on one sparse factorisation."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from tailprob.basics.arrays import Array, Indices, Mask, floats
from tailprob.errors import InputError
from tailprob.grid.cases import columns as col
from tailprob.grid.cases.case import Case
from tailprob.grid.cases.names import Names

_CANCELLED = 1e-8


class Network:
    """The state is every bus's angle, the flow on each branch of zero reactance, and each island's imbalance.

    Such a branch ties two angles together, and its flow is whatever the balance of power asks. An imbalance is the sum
    of the changes of injection. The slack takes it up, unless the island `is_shared`. Power is per unit.
    """

    def __init__(self, case: Case) -> None:
        self.case, self.warnings, self.names = case, list(case.notes), Names(case)
        count = len(case.bus)
        self.is_live = case.bus[:, col.BUS_TYPE] != col.ISOLATED
        ends = case.rows_of(case.branch[:, :2])
        self.branches = np.flatnonzero((case.branch[:, col.BR_STATUS] > 0) & self.is_live[ends].all(axis=1))
        self.ends, branch = ends[self.branches], case.branch[self.branches]
        self.generator_buses = case.rows_of(case.gen[:, col.GEN_BUS])
        self.is_running = (case.gen[:, col.GEN_STATUS] > 0) & self.is_live[self.generator_buses]
        self.has_generator = np.isin(np.arange(count), self.generator_buses[self.is_running])
        self.demand = (case.bus[:, col.PD] + case.bus[:, col.GS] - self._dc_injections()) / case.base_mva
        self.injections = self.generation(col.PG) / case.base_mva - self.demand
        self.slacks = self._find_slacks()
        self.is_shared = np.zeros(self.islands.max() + 1, bool)
        self.bus_shares, self.unit_shares = np.zeros(count), np.zeros(len(case.gen))
        self._taken_up = np.zeros(len(case.gen))  # MW, of new injections

        reactance = branch[:, col.BR_X] * np.where(branch[:, col.TAP] == 0, 1, branch[:, col.TAP])
        ties = np.flatnonzero(reactance == 0)
        self._refuse_loops(ties)
        self._first_imbalance = count + len(ties)
        size, rows = self._first_imbalance + len(self.is_shared), np.arange(len(branch))
        susceptance = np.divide(1, reactance, out=np.zeros_like(reactance), where=reactance != 0)
        shift = np.radians(branch[:, col.SHIFT])
        # Each of these maps the state to one quantity for each branch, or for each bus.
        self.differences = sparse.csr_array(
            (np.tile([1.0, -1.0], len(rows)), (rows.repeat(2), self.ends.ravel())), shape=(len(rows), size)
        )
        tie_flows = sparse.csr_array((np.ones(len(ties)), (ties, count + np.arange(len(ties)))), (len(rows), size))
        self.tie_flows, self.susceptances = tie_flows, susceptance
        self._sums = sparse.csr_array((np.ones(count), (self.islands, np.arange(count))), (len(self.is_shared), count))
        self.flows = sparse.diags_array(susceptance) @ self.differences + tie_flows
        self.flow_offsets = -susceptance * shift
        self.outflows = (self.differences.T @ self.flows).tocsr()
        self.outflow_offsets = self.differences.T @ self.flow_offsets

        matrix = (self.outflows + tie_flows.T @ self.differences).tocsr()
        self._free = np.setdiff1d(np.flatnonzero(np.append(self.is_live, np.ones(len(ties), bool))), self.slacks)
        self._factorise(matrix[self._free][:, self._free].tocsc(), susceptance)
        loads = np.concatenate([self.injections, shift[ties], 0 * self.is_shared]) - self.outflow_offsets
        self.state = np.zeros(size)
        self.state[self.slacks] = np.radians(case.bus[self.slacks, col.VA])
        for _ in range(2):  # the second pass mends the rounding of the first
            self.state += self.solve(loads - matrix @ self.state)

    def solve(self, loads: Array) -> Array:
        """The change of state for each column of injections. The matrix is symmetric, so this is its own adjoint."""
        response = np.zeros(loads.shape)
        response[self._free] = self._factors.solve(loads[self._free])
        return response

    def respond(self, loads: Array) -> Array:
        """Like `solve`, with each island's imbalance taken up by those who share it."""
        count = len(self.case.bus)
        imbalances = self._sums @ loads[:count]
        if self.is_shared.any():
            loads = loads.copy()
            loads[:count] -= (self.bus_shares * imbalances[self.islands].T).T
        response = self.solve(loads)
        response[self._first_imbalance :] = imbalances
        return response

    def adjoint(self, weights: Array) -> Array:
        """How the weighted sums of the state, a column each, change with the loads of `respond`."""
        slopes = self.net_of_balance(self.solve(weights))
        if (by_imbalance := weights[self._first_imbalance :]).any():
            slopes[: len(self.islands)] += by_imbalance[self.islands]
        return slopes

    def net_of_balance(self, slopes: Array) -> Array:
        """From slopes by injections that the slack takes up, those by injections that are shared."""
        if not self.is_shared.any():
            return slopes
        count, net = len(self.islands), slopes.copy()
        net[:count] -= (self._sums @ (self.bus_shares[:, None] * slopes[:count]))[self.islands]
        return net

    def imbalance_of(self, buses: Indices) -> Indices:
        """The place in the state of their island's."""
        return np.asarray(self._first_imbalance + self.islands[buses])

    def share(self, weights: Array, sizes: Array) -> None:
        """From now on, buses take up their island's imbalance by these weights, and their generators by their sizes."""
        totals = self._sums @ weights
        self.is_shared = totals > 0
        self.bus_shares = weights / np.where(self.is_shared, totals, 1)[self.islands]
        at_bus = np.bincount(self.generator_buses, sizes, len(weights))[self.generator_buses]
        self.unit_shares = self.bus_shares[self.generator_buses] * sizes / np.where(at_bus > 0, at_bus, 1)

    def inject(self, buses: Indices, mw: Array) -> None:
        """Add to the base case, balanced as any change is."""
        loads = np.bincount(buses, mw, len(self.state)) / self.case.base_mva
        change, own = self.respond(loads), loads[: len(self.demand)]
        imbalances = change[self._first_imbalance :][self.islands]
        taken_up = self.unit_shares * imbalances[self.generator_buses]
        net = own - self.bus_shares * imbalances
        self.injections, self._taken_up = self.injections + net, self._taken_up + self.case.base_mva * taken_up
        self.demand = self.demand - net - np.bincount(self.generator_buses, taken_up, len(own))
        self.state[: self._first_imbalance] += change[: self._first_imbalance]

    def reschedule(self, units: Indices, outputs: Array, cost: float) -> None:
        """`units` are rows of the generators, and on through the flexible demands."""
        case, count = self.case, len(self.case.gen)
        table = case.dispatched.copy()
        table[units, col.PG], changes = outputs, outputs - table[units, col.PG]
        buses = case.rows_of(table[units, col.GEN_BUS])
        is_store = np.isin(units - count, case.storage)
        loads, relief, stored = (
            floats(np.bincount(buses, changes * own, len(self.state))) for own in (1, units >= count, is_store)
        )
        bus, size = case.bus.copy(), len(case.bus)
        bus[:, col.PD] -= relief[:size]
        fixed = None if case.fixed_demand is None else case.fixed_demand - stored[:size]
        self.case = replace(
            case, bus=bus, gen=table[:count], flexible=table[count:], fixed_demand=fixed, dispatch_cost=cost
        )
        self.state, self.demand = (
            self.state + self.solve(loads / case.base_mva),
            self.demand - relief[:size] / case.base_mva,
        )
        self.injections = self.injections + loads[:size] / case.base_mva

    def flows_mw(self) -> Array:
        return floats(self.case.base_mva * (self.flows @ self.state + self.flow_offsets))

    def slack_shortfalls(self) -> Array:
        """The MW that each slack gives beyond its schedule."""
        drawn = (self.outflows @ self.state + self.outflow_offsets)[self.slacks]
        return floats(self.case.base_mva * (drawn - self.injections[self.slacks]))

    def outputs(self) -> Array:
        """Each generator's MW. A slack's first one makes up the shortfall, as in MATPOWER."""
        outputs = (self.case.gen[:, col.PG] - self._taken_up) * self.is_running
        for slack, shortfall in zip(self.slacks, self.slack_shortfalls()):
            outputs[np.flatnonzero(self.is_running & (self.generator_buses == slack))[:1]] += shortfall
        return floats(outputs)

    def no_solution(self, which: str) -> InputError:
        return InputError(
            f"{self.case.name}: the network has no DC solution, as the reactances {which} cancel. Correct one of them."
        )

    def generation(self, column: int) -> Array:
        """A column of the generators in service, summed by bus."""
        running = self.is_running
        return floats(np.bincount(self.generator_buses[running], self.case.gen[running, column], len(self.case.bus)))

    def _dc_injections(self) -> Array:
        case = self.case
        ends = case.rows_of(case.dcline[:, :2])
        is_on = (case.dcline[:, col.DC_STATUS] > 0) & self.is_live[ends].all(axis=1)
        lines, sent = case.dcline[is_on], case.dcline[is_on, col.DC_PF]
        if len(lines):
            self.warnings.append(
                f"The DC lines in service ({len(lines)}) carry {np.abs(sent).sum():,.0f} MW as fixed "
                "injections. To leave them off, as MATPOWER does by default, give dc_lines=False or --no-dc-lines."
            )
        received = sent - lines[:, col.DC_LOSS0] - lines[:, col.DC_LOSS1] * sent
        return floats(np.bincount(ends[is_on].ravel(), np.column_stack([-sent, received]).ravel(), len(case.bus)))

    def parts(self, ends: Indices) -> Indices:
        """A label for each bus, the same for those that these branches join."""
        count = len(self.case.bus)
        graph = sparse.coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(count, count))
        return np.asarray(csgraph.connected_components(graph, directed=False)[1])

    def _find_slacks(self) -> Indices:
        self.islands = islands = self.parts(self.ends)
        bus = self.case.bus
        is_reference: Mask = bus[:, col.BUS_TYPE] == col.REF
        # Spare buses that are cut off and carry nothing are as good as isolated.
        is_used = is_reference | self.has_generator | (self.demand != 0)
        self.is_live &= np.isin(islands, islands[is_used])
        if (
            not is_reference.any()
            and (first := np.flatnonzero(self.has_generator & (bus[:, col.BUS_TYPE] == col.PV))).size
        ):
            is_reference[first[0]] = True
            self.warnings.append(
                f"No bus has type 3, so bus {bus[first[0], col.BUS_I]:.0f} is the slack, as in MATPOWER."
            )
        slacks = is_reference & self.has_generator
        for island in np.setdiff1d(islands[self.is_live], islands[slacks]):
            members = islands == island
            if not (references := np.flatnonzero(members & is_reference)).size:
                raise InputError(
                    f"{self.case.name}: the island of bus {bus[members.argmax(), col.BUS_I]:.0f} "
                    f"({members.sum()} buses) has no slack. Give one of its buses type 3, or all of them type 4."
                )
            stand_ins = np.flatnonzero(members & self.has_generator & (bus[:, col.BUS_TYPE] == col.PV))
            slacks[stand_ins[:1] if len(stand_ins) else references] = True
            if len(stand_ins):
                self.warnings.append(
                    f"Slack bus {bus[references[0], col.BUS_I]:.0f} has no generator in service, so bus "
                    f"{bus[stand_ins[0], col.BUS_I]:.0f} takes its place, as in MATPOWER."
                )
        return np.flatnonzero(slacks)

    def _refuse_loops(self, ties: Indices) -> None:
        if not len(ties):
            return
        groups = self.parts(self.ends[ties])
        own = groups[self.ends[ties, 0]]
        for tie in ties[np.bincount(own)[own] >= np.bincount(groups)[own]][:1]:
            start, end = self.case.bus[self.ends[tie], col.BUS_I]
            raise InputError(
                f"{self.case.name}: branch {start:.0f}-{end:.0f} is among branches of zero reactance that form a loop, "
                "so their flows are undefined. Give them a small reactance."
            )

    def _factorise(self, matrix: sparse.csc_array, susceptance: Array) -> None:
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.01, "options": {"SymmetricMode": True}}
        try:
            self._factors, is_singular = splu(matrix, **options), False
        except RuntimeError:
            nudge = _CANCELLED**1.5 * np.abs(susceptance).max() * sparse.eye_array(matrix.shape[0], format="csc")
            self._factors, is_singular = splu(matrix + nudge, **options), True
        if is_singular or (susceptance < 0).any():
            # Rounding can hide that reactances cancel. The angles then swing freely, at next to no net energy.
            state = self.solve(np.random.default_rng(0).standard_normal(self.differences.shape[1]))
            energies = susceptance * (self.differences @ self.solve(state / np.abs(state).max())) ** 2
            if is_singular or abs(energies.sum()) < _CANCELLED * np.abs(energies).sum():
                rows = self.branches[np.abs(energies) > 0.01 * np.abs(energies).max()][:6]
                named = ", ".join("{:.0f}-{:.0f} (row {})".format(*self.case.branch[row, :2], row + 1) for row in rows)
                raise self.no_solution(f"of the branches {named}")


def bus_angles(case: Case) -> Array:
    """The base case's DC angles in radians, in the order of the bus table. Isolated buses have NaN."""
    network = Network(case)
    return np.where(network.is_live, network.state[: len(case.bus)], np.nan)
