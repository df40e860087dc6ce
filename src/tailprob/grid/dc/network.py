"""MATPOWER's DC power flow, on one sparse factorisation (Zimmerman, Murillo-Sánchez and Thomas 2011).

The flow on a branch is (the angle across it - its phase shift) / (its reactance * its tap ratio), and at each bus the
flows that leave sum to the net injection. An island is a connected part of the network. Its slack is a bus whose angle
is fixed, and which takes up the island's imbalance of power unless other buses share that.

A "tie" is a branch of zero reactance. It fixes the angle between its ends, and its flow is whatever the balance of
power asks. Buses, branches and generators are named by their rows in the case's tables, counted from 0.

The "state" is the vector of the power flow's unknowns, as `Network` lists them, and the base case is the solution with
no randomness. `loads` are right-hand sides of the equations, in which power that is fed in is positive. A "place" is a
position among the branches in service, and so differs from a row of the branch table.
"""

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

# A branch's energy is its susceptance times the square of the angle across it.
# Reactances cancel if their energies sum to under this share of their sizes. A larger share would refuse real cases.
_CANCELLED = 1e-8
# The message on reactances that cancel names the branches with more than this share of the largest energy.
_NAMED_ENERGY_SHARE = 0.01
# That message names at most this many branches.
_MOST_NAMED_BRANCHES = 6
# These options suit a symmetric matrix whose diagonal is nearly always a good pivot.
_LU_OPTIONS = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.01, "options": {"SymmetricMode": True}}


class Network:
    """A case's DC power flow, solved for the base case and ready to answer changes of the injections.

    Power is in per unit, unless MW are stated.

    Attributes
    ----------
    case : Case
        The case, with the outputs of any new dispatch.
    names : Names
        The names of its branches and generators.
    warnings : list of str
        What a user should know about the network. Other modules add to the list.
    state : ndarray
        Every bus's angle in radians, then the flow on each tie, and then each island's imbalance, which is the sum of
        the changes of its injections. The imbalances are 0 in the base case.
    is_live, has_generator : ndarray of bool
        Whether each bus is part of the solved network, and whether it has a generator in service.
    islands : ndarray of int
        The island of each bus.
    slacks : ndarray of int
        The slack buses.
    demand, injections : ndarray
        Each bus's demand, and its scheduled generation less that demand.
    branches, ends : ndarray of int
        The branches in service, and the two buses of each.
    susceptances : ndarray
        One over the reactance times the tap ratio, for each branch in service. A tie has 0.
    generator_buses : ndarray of int
        The bus of each generator.
    is_running : ndarray of bool
        Whether each generator is in service.
    is_shared : ndarray of bool
        Whether each island's imbalance is shared among buses, and not left to its slack.
    bus_shares, unit_shares : ndarray
        The share of its island's imbalance that each bus takes up, and that each generator does.
    differences, flows, tie_flows : sparse array
        Matrices with a row for each branch in service. They map the state to the angle across it, to its flow, and to
        its flow if it is a tie.
    outflows : sparse array
        The matrix that maps the state to the power that leaves each bus.
    flow_offsets, outflow_offsets : ndarray
        What the phase shifts add to the flows and to the outflows.
    """

    def __init__(self, case: Case) -> None:
        self.case = case
        self.warnings = list(case.notes)
        self.names = Names(case)
        self._find_elements_in_service()
        self.demand = (case.bus[:, col.PD] + case.bus[:, col.GS] - self._dc_line_injections()) / case.base_mva
        self.injections = self.generation(col.PG) / case.base_mva - self.demand

        self.islands = self.parts(self.ends)
        self.slacks = self._find_slacks()
        self.is_shared = np.zeros(self.islands.max() + 1, bool)
        self.bus_shares = np.zeros(len(case.bus))
        self.unit_shares = np.zeros(len(case.gen))
        self._taken_up_mw = np.zeros(len(case.gen))  # This is by how much each generator yields to new injections.

        branch = case.branch[self.branches]
        reactances = branch[:, col.BR_X] * np.where(branch[:, col.TAP] == 0, 1, branch[:, col.TAP])
        shifts = np.radians(branch[:, col.SHIFT])
        ties = np.flatnonzero(reactances == 0)
        self._refuse_loops_of_ties(ties)
        self._first_imbalance = len(case.bus) + len(ties)
        self._build_matrices(reactances, shifts, ties)
        self._solve_base_case(shifts, ties)

    def _find_elements_in_service(self) -> None:
        """Set the attributes that say which buses, branches and generators are in service.

        They are `is_live`, `branches`, `ends`, `generator_buses`, `is_running` and `has_generator`.
        """
        case = self.case
        self.is_live = case.bus[:, col.BUS_TYPE] != col.ISOLATED
        all_ends = case.rows_of(case.branch[:, :2])
        self.branches = np.flatnonzero((case.branch[:, col.BR_STATUS] > 0) & self.is_live[all_ends].all(axis=1))
        self.ends = all_ends[self.branches]
        self.generator_buses = case.rows_of(case.gen[:, col.GEN_BUS])
        self.is_running = (case.gen[:, col.GEN_STATUS] > 0) & self.is_live[self.generator_buses]
        self.has_generator = np.isin(np.arange(len(case.bus)), self.generator_buses[self.is_running])

    def _build_matrices(self, reactances: Array, shifts: Array, ties: Indices) -> None:
        """Set the matrices that map the state to angles and flows, from the data of the branches in service.

        `reactances` include the tap ratios, `shifts` are the phase shifts in radians, and `ties` are the ties' places.
        """
        bus_count = len(self.case.bus)
        branch_count = len(self.branches)
        island_count = len(self.is_shared)
        shape = (branch_count, self._first_imbalance + island_count)
        self.susceptances = np.divide(1, reactances, out=np.zeros_like(reactances), where=reactances != 0)

        end_signs = np.tile([1.0, -1.0], branch_count)
        end_positions = (np.arange(branch_count).repeat(2), self.ends.ravel())
        self.differences = sparse.csr_array((end_signs, end_positions), shape=shape)
        self.tie_flows = sparse.csr_array((np.ones(len(ties)), (ties, bus_count + np.arange(len(ties)))), shape)
        self.flows = sparse.diags_array(self.susceptances) @ self.differences + self.tie_flows
        self.flow_offsets = -self.susceptances * shifts
        self.outflows = (self.differences.T @ self.flows).tocsr()
        self.outflow_offsets = self.differences.T @ self.flow_offsets
        island_positions = (self.islands, np.arange(bus_count))
        self._island_sums = sparse.csr_array((np.ones(bus_count), island_positions), (island_count, bus_count))

    def _solve_base_case(self, shifts: Array, ties: Indices) -> None:
        """Factorise the equations and set `state`. Each bus has its balance of power, and each tie its fixed angle.

        `shifts` has the phase shift in radians of each branch in service, and `ties` are the ties' places. This also
        sets `_unknowns`, the positions in the state that are solved for.
        """
        matrix = (self.outflows + self.tie_flows.T @ self.differences).tocsr()
        has_equation = np.append(self.is_live, np.ones(len(ties), bool))
        self._unknowns = np.setdiff1d(np.flatnonzero(has_equation), self.slacks)
        self._factorise(matrix[self._unknowns][:, self._unknowns].tocsc())

        no_imbalances = np.zeros(len(self.is_shared))
        right_side = np.concatenate([self.injections, shifts[ties], no_imbalances]) - self.outflow_offsets
        self.state = np.zeros(len(right_side))
        self.state[self.slacks] = np.radians(self.case.bus[self.slacks, col.VA])
        for _ in range(2):  # The second pass mends the rounding of the first.
            self.state += self.solve(right_side - matrix @ self.state)

    def solve(self, loads: Array) -> Array:
        """Return the change of state for each column of `loads`, with the slacks taking up the imbalance.

        A column is as long as the state, and begins with the power that is injected at each bus. The matrix is
        symmetric, so this function is its own adjoint.
        """
        response = np.zeros(loads.shape)
        response[self._unknowns] = self._factorisation.solve(loads[self._unknowns])
        return response

    def respond(self, loads: Array) -> Array:
        """Return the change of state for each column of `loads`, with each imbalance taken up by those who share it.

        A column is as long as the state, and begins with the power that is injected at each bus.
        """
        bus_count = len(self.case.bus)
        imbalances = self._island_sums @ loads[:bus_count]
        if self.is_shared.any():
            loads = loads.copy()
            loads[:bus_count] -= (self.bus_shares * imbalances[self.islands].T).T
        response = self.solve(loads)
        response[self._first_imbalance :] = imbalances
        return response

    def adjoint(self, weights: Array) -> Array:
        """Return the slopes of weighted sums of the state by the injections, as `respond` balances them.

        `weights` has a row for each entry of the state, and a column for each sum. The result has the same shape. Its
        row i, for each bus i, is the change of each sum per unit of power that is injected at that bus.
        """
        slopes = self.net_of_balance(self.solve(weights))
        imbalance_weights = weights[self._first_imbalance :]
        if imbalance_weights.any():
            slopes[: len(self.islands)] += imbalance_weights[self.islands]
        return slopes

    def net_of_balance(self, slopes: Array) -> Array:
        """Turn columns of slopes by injections that the slack takes up into slopes by injections that are shared.

        `slopes` has a column for each quantity, and its first rows belong to the buses. From each bus's slope, the mean
        slope of its island is taken off, weighted by `bus_shares`. If no island shares, `slopes` itself is returned.
        """
        if not self.is_shared.any():
            return slopes
        bus_count = len(self.islands)
        slopes_of_balancing = self._island_sums @ (self.bus_shares[:, None] * slopes[:bus_count])
        net_slopes = slopes.copy()
        net_slopes[:bus_count] -= slopes_of_balancing[self.islands]
        return net_slopes

    def slopes_per_mw(self, on_state: sparse.csr_array, buses: Indices) -> Array:
        """Return the change of `on_state @ state` per MW at each of the `buses`, with the slacks taking that up.

        The result has a row for each row of `on_state`, and a column for each bus.
        """
        return floats(self.solve(on_state.T.toarray())[buses].T / self.case.base_mva)

    def imbalance_of(self, buses: Indices) -> Indices:
        """Return the position in the state of the imbalance of each of these buses' islands."""
        return np.asarray(self._first_imbalance + self.islands[buses])

    def share(self, weights: Array, sizes: Array) -> None:
        """Let the buses take up each later imbalance of their island, in proportion to their `weights`.

        The generators at a bus split its share in proportion to their `sizes`. An island whose weights are all 0 is
        still balanced by its slack.

        `weights` has an entry for each bus, and `sizes` for each generator. This sets `is_shared`, `bus_shares` and
        `unit_shares`.
        """
        island_weights = self._island_sums @ weights
        self.is_shared = island_weights > 0
        self.bus_shares = weights / np.where(self.is_shared, island_weights, 1)[self.islands]
        size_at_bus = np.bincount(self.generator_buses, sizes, len(weights))[self.generator_buses]
        self.unit_shares = self.bus_shares[self.generator_buses] * sizes / np.where(size_at_bus > 0, size_at_bus, 1)

    def inject(self, buses: Indices, mw: Array) -> None:
        """Add `mw` at the `buses` to the base case, balanced as any change is.

        This changes `state`, `injections`, `demand` and the generators' outputs.
        """
        bus_count = len(self.demand)
        added = np.bincount(buses, mw, len(self.state)) / self.case.base_mva
        state_change = self.respond(added)
        imbalance_at_bus = state_change[self._first_imbalance :][self.islands]
        taken_up = self.unit_shares * imbalance_at_bus[self.generator_buses]
        net_added = added[:bus_count] - self.bus_shares * imbalance_at_bus
        self.injections = self.injections + net_added
        self._taken_up_mw = self._taken_up_mw + self.case.base_mva * taken_up
        self.demand = self.demand - net_added - np.bincount(self.generator_buses, taken_up, bus_count)
        self.state[: self._first_imbalance] += state_change[: self._first_imbalance]

    def reschedule(self, units: Indices, outputs: Array, cost: float) -> None:
        """Move the base case to a new dispatch, which costs `cost` and gives the `units` these `outputs` in MW.

        The units are rows of `case.dispatched`: the generators, and after them the flexible loads and storage.

        This replaces `case`, `state`, `demand` and `injections`.
        """
        case = self.case
        bus_count = len(case.bus)
        generator_count = len(case.gen)
        table = case.dispatched.copy()
        changes = outputs - table[units, col.PG]
        table[units, col.PG] = outputs
        buses = case.rows_of(table[units, col.GEN_BUS])

        def summed_by_bus(mw: Array) -> Array:
            """Return the sum of the units' `mw` at each bus, padded with zeros to the length of the state."""
            return floats(np.bincount(buses, mw, len(self.state)))

        injected = summed_by_bus(changes)
        demand_relief = summed_by_bus(changes * (units >= generator_count))[:bus_count]
        from_storage = summed_by_bus(changes * np.isin(units - generator_count, case.storage))[:bus_count]
        bus = case.bus.copy()
        bus[:, col.PD] -= demand_relief
        self.case = replace(
            case,
            bus=bus,
            gen=table[:generator_count],
            flexible=table[generator_count:],
            fixed_demand=None if case.fixed_demand is None else case.fixed_demand - from_storage,
            dispatch_cost=cost,
        )
        self.state = self.state + self.solve(injected / case.base_mva)
        self.demand = self.demand - demand_relief / case.base_mva
        self.injections = self.injections + injected[:bus_count] / case.base_mva

    def flows_mw(self) -> Array:
        """Return the flow on each branch in service in the base case, in MW."""
        return floats(self.case.base_mva * (self.flows @ self.state + self.flow_offsets))

    def slack_shortfalls(self) -> Array:
        """Return the MW that each slack gives beyond its schedule."""
        drawn = (self.outflows @ self.state + self.outflow_offsets)[self.slacks]
        return floats(self.case.base_mva * (drawn - self.injections[self.slacks]))

    def outputs(self) -> Array:
        """Return each generator's MW. A slack's first generator makes up its shortfall, as in MATPOWER."""
        outputs = (self.case.gen[:, col.PG] - self._taken_up_mw) * self.is_running
        for slack, shortfall in zip(self.slacks, self.slack_shortfalls()):
            generators = np.flatnonzero(self.is_running & (self.generator_buses == slack))
            if len(generators):
                outputs[generators[0]] += shortfall
        return floats(outputs)

    def generation(self, column: int) -> Array:
        """Return one `column` of the generator table, summed over the generators in service at each bus."""
        running = self.is_running
        return floats(np.bincount(self.generator_buses[running], self.case.gen[running, column], len(self.case.bus)))

    def opening_patterns(self, places: Indices) -> tuple[sparse.csr_array, Array]:
        """Return the injections that mimic the loss of the branches at these `places` in `branches`.

        An ordinary branch is as good as open if all that it carries is injected at one end and taken out at the other.
        A tie is opened by letting its two angles part.

        Returns
        -------
        patterns : sparse array
            A row for each branch, which is a column of `loads` for `respond`.
        transfers : ndarray
            The power that each pattern passes from one end to the other: 1, or 0 for a tie.
        """
        transfers = 1 - floats(self.tie_flows.sum(axis=1))[places]
        return sparse.diags_array(transfers) @ self.differences[places] + self.tie_flows[places], transfers

    def parts(self, ends: Indices) -> Indices:
        """Return a label for each bus, which is the same for buses that branches with these `ends` connect.

        `ends` has a row for each branch, with the rows of its two buses. The labels count from 0.
        """
        bus_count = len(self.case.bus)
        graph = sparse.coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(bus_count, bus_count))
        return np.asarray(csgraph.connected_components(graph, directed=False)[1])

    def no_solution(self, which: str) -> InputError:
        """Return the error for reactances that cancel. `which` is a phrase that says which ones, or when."""
        return InputError(
            f"{self.case.name}: the network has no DC solution, as the reactances {which} cancel. Correct one of them."
        )

    def _dc_line_injections(self) -> Array:
        """Return the MW that the DC lines in service inject at each bus, and warn that they do."""
        case = self.case
        ends = case.rows_of(case.dcline[:, :2])
        is_on = (case.dcline[:, col.DC_STATUS] > 0) & self.is_live[ends].all(axis=1)
        lines = case.dcline[is_on]
        sent = lines[:, col.DC_PF]
        if len(lines):
            self.warnings.append(
                f"The DC lines in service ({len(lines)}) carry {np.abs(sent).sum():,.0f} MW as fixed "
                "injections. To leave them off, as MATPOWER does by default, give dc_lines=False or --no-dc-lines."
            )
        received = sent - lines[:, col.DC_LOSS0] - lines[:, col.DC_LOSS1] * sent
        return floats(np.bincount(ends[is_on].ravel(), np.column_stack([-sent, received]).ravel(), len(case.bus)))

    def _find_slacks(self) -> Indices:
        """Return the slack buses by MATPOWER's rules, and take the islands that carry nothing out of `is_live`.

        A slack is a reference bus (type 3) with a running generator. In an island that has none, the first PV bus with
        one takes its place, with a warning. Failing that, the reference buses serve without a generator.
        """
        islands = self.islands
        bus_numbers = self.case.bus[:, col.BUS_I]
        is_reference: Mask = self.case.bus[:, col.BUS_TYPE] == col.REF
        is_running_pv = self.has_generator & (self.case.bus[:, col.BUS_TYPE] == col.PV)
        # Spare buses that are cut off and carry nothing are as good as isolated.
        is_used = is_reference | self.has_generator | (self.demand != 0)
        self.is_live &= np.isin(islands, islands[is_used])
        if not is_reference.any() and is_running_pv.any():
            first_pv = is_running_pv.argmax()
            is_reference[first_pv] = True
            self.warnings.append(f"No bus has type 3, so bus {bus_numbers[first_pv]:.0f} is the slack, as in MATPOWER.")

        is_slack = is_reference & self.has_generator
        for island in np.setdiff1d(islands[self.is_live], islands[is_slack]):
            is_member = islands == island
            references = np.flatnonzero(is_member & is_reference)
            if not len(references):
                raise InputError(
                    f"{self.case.name}: the island of bus {bus_numbers[is_member.argmax()]:.0f} "
                    f"({is_member.sum()} buses) has no slack. Give one of its buses type 3, or all of them type 4."
                )
            substitutes = np.flatnonzero(is_member & is_running_pv)
            if len(substitutes):
                is_slack[substitutes[0]] = True
                self.warnings.append(
                    f"Slack bus {bus_numbers[references[0]]:.0f} has no generator in service, so bus "
                    f"{bus_numbers[substitutes[0]]:.0f} takes its place, as in MATPOWER."
                )
            else:
                is_slack[references] = True
        return np.flatnonzero(is_slack)

    def _refuse_loops_of_ties(self, ties: Indices) -> None:
        """Raise an InputError if the ties, which are given by their places in `branches`, form a loop."""
        if not len(ties):
            return
        group_of_bus = self.parts(self.ends[ties])
        group_of_tie = group_of_bus[self.ends[ties, 0]]
        # A connected group without a loop has fewer branches than buses.
        has_loop = np.bincount(group_of_tie)[group_of_tie] >= np.bincount(group_of_bus)[group_of_tie]
        if has_loop.any():
            start, end = self.case.bus[self.ends[ties[has_loop.argmax()]], col.BUS_I]
            raise InputError(
                f"{self.case.name}: branch {start:.0f}-{end:.0f} is among branches of zero reactance that form a loop, "
                "so their flows are undefined. Give them a small reactance."
            )

    def _factorise(self, matrix: sparse.csc_array) -> None:
        """Factorise the matrix of the unknowns, or raise an InputError that names the reactances that cancel.

        `matrix` is the square matrix of the power flow's equations. Its sparse LU factors are stored for `solve`.
        """
        is_singular = False
        try:
            self._factorisation = splu(matrix, **_LU_OPTIONS)
        except RuntimeError:
            # A nudged matrix can be factorised, and shows which branches are at fault.
            is_singular = True
            nudge = _CANCELLED**1.5 * np.abs(self.susceptances).max() * sparse.eye_array(matrix.shape[0], format="csc")
            self._factorisation = splu(matrix + nudge, **_LU_OPTIONS)
        if not (is_singular or (self.susceptances < 0).any()):
            return

        # Rounding can hide that reactances cancel. The angles then swing freely, at next to no net energy. Two steps of
        # inverse iteration find that swing.
        swing = self.solve(np.random.default_rng(0).standard_normal(self.differences.shape[1]))
        swing = self.solve(swing / np.abs(swing).max())
        energies = self.susceptances * (self.differences @ swing) ** 2
        sizes = np.abs(energies)
        if is_singular or abs(energies.sum()) < _CANCELLED * sizes.sum():
            rows = self.branches[sizes > _NAMED_ENERGY_SHARE * sizes.max()][:_MOST_NAMED_BRANCHES]
            named = ", ".join("{:.0f}-{:.0f} (row {})".format(*self.case.branch[row, :2], row + 1) for row in rows)
            raise self.no_solution(f"of the branches {named}")


def bus_angles(case: Case) -> Array:
    """Solve a case's DC power flow, and return the voltage angle at each bus.

    Parameters
    ----------
    case : Case
        The grid, from `read_case`.

    Returns
    -------
    ndarray
        The angles in radians, in the order of the bus table. An isolated bus has NaN.

    Raises
    ------
    InputError
        If an island has no slack, or the reactances leave the flows undefined.
    """
    network = Network(case)
    return np.where(network.is_live, network.state[: len(case.bus)], np.nan)
