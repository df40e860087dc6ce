"""The cheapest dispatch in the DC model (a DC optimal power flow), as a series of linear programs.

A unit is a generator or a flexible load, and a dispatch gives each its output in MW. Few branches bind, so a branch's
limit enters the program only once a dispatch has passed it. A curved cost enters by its tangents, which are added where
the dispatch lies until they meet the cost.

`network` is the solved DC power flow of a case. Its "state" is the vector of its unknowns, mainly the bus angles, and a
slack is a bus that takes up any imbalance. The "margin" is the share of a branch's rating that is to stay unused. The
"risk" is the probability that random injections violate a limit, and the "target" is the most risk that is allowed.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from tailprob.basics import checks
from tailprob.basics.arrays import Array, floats
from tailprob.errors import ConvergenceError, InputError
from tailprob.grid.cases import columns as col
from tailprob.grid.dc.network import Network
from tailprob.grid.redispatch.costs import Costs

# This share of each rating is kept free if a dispatch is asked for without a margin.
USUAL_MARGIN = 0.1
# The search gives up after this many linear programs.
_MOST_ROUNDS = 200
# At most this many limits enter in one round. More would make fewer programs, but larger ones.
_MOST_ADDED_LIMITS = 100
# Each cost starts with tangents at this many outputs. More would make fewer programs, but larger ones.
_FIRST_TANGENTS = 5
# Tangents are added until they are within this share of the whole cost. A smaller share takes more rounds.
_COST_GAP = 1e-8
# A limit enters once it is passed by more than this, in MW or degrees. Less would chase the solver's rounding.
_LEAST_EXCESS = 1e-6
# A MW of margin costs this many times the dearest MW, so that it is given up only where it cannot be kept.
_MARGIN_PRICE = 1000
# Passing a risk limit by its whole target costs this many times a MW of margin, so that is the last resort.
_RISK_PRICE = 100
# This many MW take the place of an infinite PMAX or PMIN, so that the program is bounded.
_NO_LIMIT_MW = 1e6
# A slope that is no larger than this is set to 0, which keeps the program sparse.
NEGLIGIBLE_SLOPE = 1e-9
# A warning names at most this many branches.
_MOST_NAMED = 5
# This is the status with which SciPy's linprog reports that a program has no feasible point.
_INFEASIBLE = 2


class RiskLimit(NamedTuple):
    """A limit on the risk of a dispatch, in the piecewise linear form that a linear program can take.

    At the outputs p, constraint j has the normal score slopes[j] @ p + offsets[j]. Its risk, as a share of the target,
    is the largest of tangent_slopes[j] * score + tangent_intercepts[j]. The risks may sum to at most 1.

    Attributes
    ----------
    slopes : ndarray of shape (constraints, units)
        The change of each score per MW of each row of `Case.dispatched`.
    offsets : ndarray of shape (constraints,)
        Each score when all outputs are 0.
    tangent_slopes, tangent_intercepts : ndarray of shape (constraints, tangents)
        The straight lines that give each constraint's risk from its score.
    """

    slopes: Array
    offsets: Array
    tangent_slopes: Array
    tangent_intercepts: Array


def redispatch(network: Network, margin: float, risk: RiskLimit | None = None) -> None:
    """Move the `network` to its cheapest dispatch.

    The dispatch keeps the share `margin` of each rating free, and keeps the `risk` limit unless that is None, as far as
    either can be kept. The network's case and flows are changed in place. Branches that cannot keep the margin are
    named in `network.warnings`.
    """
    if not 0 <= checks.finite_number("The margin", margin) < 1:
        raise InputError(f"The margin is a share of the rating from 0 to under 1 (10% is 0.1), not {margin!r}.")
    program = _DispatchProgram(network, margin, risk)
    for _ in range(_MOST_ROUNDS):
        outputs, cost_bounds, margin_given_up = program.solve()
        network.reschedule(program.units, outputs, float(program.costs(outputs).sum()))
        has_new_limits = program.add_limits()
        has_new_tangents = program.add_tangents(outputs, cost_bounds)
        if not (has_new_limits or has_new_tangents):
            break
    else:
        raise ConvergenceError(f"The dispatch of {network.case.name} did not settle in {_MOST_ROUNDS} rounds.")

    # Only a case from pandapower has names of its own.
    if network.case.branch_names and len(network.case.dcline):
        network.warnings.append(
            "The dispatch holds the DC lines at their set points, where pandapower's would move them."
        )
    # These are the positions, among the branches in service, of those that could not keep their margin.
    short_places = program.entered[margin_given_up > 10 * _LEAST_EXCESS] % len(network.branches)
    if len(short_places):
        names = ", ".join(network.names.branch(row) for row in network.branches[short_places[:_MOST_NAMED]])
        names += ", ..." if len(short_places) > _MOST_NAMED else "."
        noun = "branches" if len(short_places) > 1 else "branch"
        network.warnings.append(
            f"No dispatch keeps a margin of {margin:.0%} on {len(short_places):,} {noun}: "
            f"{names} They keep as much of it as they can."
        )


class _LinprogArguments(NamedTuple):
    """A linear program in x, in the order of the arguments of SciPy's linprog.

    Attributes
    ----------
    costs : ndarray
        The program minimises costs @ x.
    inequalities, upper_ends : sparse array and ndarray
        It keeps inequalities @ x <= upper_ends.
    equations, right_sides : sparse array and ndarray
        It keeps equations @ x == right_sides.
    ranges : ndarray of shape (variables, 2)
        The least and the greatest value of each variable.
    """

    costs: Array
    inequalities: sparse.csr_array
    upper_ends: Array
    equations: sparse.csr_array
    right_sides: Array
    ranges: Array


def _with_risk(program: _LinprogArguments, risk: RiskLimit, price: float) -> _LinprogArguments:
    """Return the `program`, whose first variables are the outputs, with a `risk` limit added to it.

    The new variables are each constraint's score, each one's risk, and the excess of their sum, which costs `price`.
    """
    count, tangent_count = risk.tangent_slopes.shape
    # Each tangent gives slope * score - risk <= -intercept.
    owners = sparse.eye_array(count, format="csr")[np.arange(count).repeat(tangent_count)]
    by_scores = sparse.diags_array(risk.tangent_slopes.ravel()) @ owners
    tangent_rows = sparse.hstack([by_scores, -owners, sparse.csr_array((count * tangent_count, 1))])
    # The last inequality is sum(risks) - excess <= 1.
    total_row = sparse.csr_array(np.repeat([0.0, 1, -1], [count, count, 1])[None])
    # Each score has the equation score - slopes @ outputs == offset.
    by_outputs = sparse.csr_array(np.pad(risk.slopes, [(0, 0), (0, len(program.costs) - risk.slopes.shape[1])]))
    equation_blocks = [[program.equations, None], [-by_outputs, sparse.eye_array(count, 2 * count + 1)]]
    return _LinprogArguments(
        costs=np.concatenate([program.costs, np.zeros(2 * count), [price]]),
        inequalities=sparse.block_diag([program.inequalities, sparse.vstack([tangent_rows, total_row])], format="csr"),
        upper_ends=np.concatenate([program.upper_ends, -risk.tangent_intercepts.ravel(), [1]]),
        equations=sparse.block_array(equation_blocks, format="csr"),
        right_sides=np.append(program.right_sides, risk.offsets),
        ranges=np.vstack([program.ranges, [[-np.inf, np.inf]] * count, [[0, np.inf]] * (count + 1)]),
    )


class _DispatchProgram:
    """The linear program of a dispatch, which grows from round to round.

    Its variables are the units' outputs, a lower bound on each one's cost, and the margin that each limit gives up. The
    limited quantities are the flows on the branches in service, and then the angles across them.

    `network`, `margin` and `risk` are as in `redispatch`, which moves the network to each round's dispatch.

    Attributes
    ----------
    units : ndarray of int
        The rows of `Case.dispatched` that the dispatch may move.
    costs : Costs
        The costs of those units.
    entered : ndarray of int
        The quantity of each limit that has entered the program.
    """

    def __init__(self, network: Network, margin: float, risk: RiskLimit | None) -> None:
        self._network = network
        self._risk = risk
        case = network.case
        self.units = np.append(np.flatnonzero(network.is_running), np.arange(len(case.gen), len(case.dispatched)))
        self._buses = case.rows_of(case.dispatched[self.units, col.GEN_BUS])
        self.costs = Costs(case, self.units)

        ranges = case.dispatched[self.units][:, [col.PMIN, col.PMAX]]
        self._ranges = np.clip(np.where(np.isnan(ranges), [-np.inf, np.inf], ranges), -_NO_LIMIT_MW, _NO_LIMIT_MW)
        all_units = np.ones(len(self.units), bool)
        touch_points = [self._ranges @ [1 - share, share] for share in np.linspace(0, 1, _FIRST_TANGENTS)]
        self._tangents = np.unique(np.vstack([self.costs.tangents(mw, all_units) for mw in touch_points]), axis=0)

        self._limits, self._margins_mw = _branch_limits(network, margin)
        self._on_state = sparse.vstack([case.base_mva * network.flows, np.degrees(1) * network.differences], "csr")
        self.entered = np.zeros(0, int)
        self._entered_sides = np.zeros(0, int)
        self._limit_rows = sparse.csr_array((0, len(self.units)))
        self._limit_ends = np.zeros(0)

        # Each slack's generators must give what the network then draws from it.
        is_at_slack = floats(network.slacks[:, None] == self._buses)
        self._balance_rows = self._slopes(case.base_mva * network.outflows[network.slacks]) - is_at_slack
        self._balance_sides = self._balance_rows @ self._schedule - network.slack_shortfalls()

    @property
    def _schedule(self) -> Array:
        """The units' outputs in the network's present dispatch, in MW."""
        return floats(self._network.case.dispatched[self.units, col.PG])

    def solve(self) -> tuple[Array, Array, Array]:
        """Solve the program with the tangents and the limits that have entered so far.

        Returns
        -------
        outputs : ndarray
            The MW of each of the `units`.
        cost_bounds : ndarray
            Each unit's cost by its tangents, which is a lower bound on its true cost.
        margin_given_up : ndarray
            For each limit in `entered`, the MW of its margin that the dispatch uses.
        """
        unit_count = len(self.units)
        limit_count = len(self.entered)
        solution = optimize.linprog(*self._arguments())
        if solution.success:
            outputs, cost_bounds, later = np.split(solution.x, [unit_count, 2 * unit_count])
            return outputs, cost_bounds, later[:limit_count]
        if solution.status != _INFEASIBLE:
            raise ConvergenceError(f"The dispatch failed: {solution.message}")
        if limit_count:
            condition = "within the branches' ratings and angle limits"
        else:
            condition = "between its generators' PMIN and PMAX"
        raise InputError(f"No dispatch of {self._network.case.name} meets the demand {condition}.")

    def _arguments(self) -> _LinprogArguments:
        """Return the program with the tangents and the limits that have entered so far."""
        unit_count = len(self.units)
        limit_count = len(self.entered)
        tangent_count = len(self._tangents)
        tangent_units, tangent_slopes, tangent_intercepts = self._tangents.T
        positions = (np.arange(tangent_count), tangent_units.astype(int))
        owners = sparse.csr_array((np.ones(tangent_count), positions), (tangent_count, unit_count))
        by_margins = -sparse.eye_array(limit_count) if limit_count else None
        # The first rows say that each cost bound lies above its unit's tangents. The others say that each limit is
        # kept, except for the margin that it gives up.
        inequality_blocks = [
            [sparse.diags_array(tangent_slopes) @ owners, -owners, sparse.csr_array((tangent_count, limit_count))],
            [self._limit_rows, sparse.csr_array((limit_count, unit_count)), by_margins],
        ]
        margin_price = _MARGIN_PRICE * max(np.abs(self.costs.slopes).max(), 1)
        margin_ranges = self._margins_mw[self.entered, None] * [0, 1]
        program = _LinprogArguments(
            costs=np.repeat([0, 1, margin_price], [unit_count, unit_count, limit_count]),
            inequalities=sparse.block_array(inequality_blocks, format="csr"),
            upper_ends=np.append(-tangent_intercepts, self._limit_ends),
            equations=sparse.csr_array(np.pad(self._balance_rows, [(0, 0), (0, unit_count + limit_count)])),
            right_sides=self._balance_sides,
            ranges=np.vstack([self._ranges, [[-np.inf, np.inf]] * unit_count, margin_ranges]),
        )
        if self._risk is None or not len(self._risk.offsets):
            return program
        risk = self._risk._replace(slopes=self._risk.slopes[:, self.units])
        return _with_risk(program, risk, _RISK_PRICE * margin_price)

    def add_limits(self) -> bool:
        """Add the limits that the network's present dispatch passes furthest, and return whether there were any.

        Each becomes an inequality in the units' outputs, and its quantity is appended to `entered`.
        """
        network = self._network
        values = np.append(network.flows_mw(), np.degrees(network.differences @ network.state))
        # Column 0 is the excess over the upper limit, and column 1 that under the lower one.
        excess = values[:, None] * [1, -1] - self._limits
        excess[self.entered, self._entered_sides] = 0
        worst = np.argsort(-excess.ravel(), kind="stable")[:_MOST_ADDED_LIMITS]
        quantities, sides = np.divmod(worst[excess.ravel()[worst] > _LEAST_EXCESS], 2)
        if not len(quantities):
            return False
        rows = self._slopes(self._on_state[quantities]) * np.where(sides, -1, 1)[:, None]
        self._limit_rows = sparse.vstack([self._limit_rows, sparse.csr_array(rows)], "csr")
        self._limit_ends = np.append(self._limit_ends, rows @ self._schedule - excess[quantities, sides])
        self.entered = np.append(self.entered, quantities)
        self._entered_sides = np.append(self._entered_sides, sides)
        return True

    def add_tangents(self, outputs: Array, cost_bounds: Array) -> bool:
        """Add a tangent for each unit whose cost the program underrates, and return whether any were needed.

        `outputs` are the units' MW in the last solution, and `cost_bounds` the costs that the tangents so far gave
        them. Nothing is added if the total of those is within a tolerance of the true total.
        """
        costs = self.costs(outputs)
        gaps = costs - cost_bounds
        tolerance = _COST_GAP * max(np.abs(costs).sum(), 1)
        needs_tangents = bool(gaps.sum() > tolerance)
        if needs_tangents:
            self._tangents = np.vstack([self._tangents, self.costs.tangents(outputs, gaps > tolerance / len(gaps))])
        return needs_tangents

    def _slopes(self, on_state: sparse.csr_array) -> Array:
        """Return the change of each row of `on_state @ state` per MW of each unit, with shape (rows, units)."""
        slopes = self._network.slopes_per_mw(on_state, self._buses)
        return floats(np.where(np.abs(slopes) > NEGLIGIBLE_SLOPE, slopes, 0))


def _branch_limits(network: Network, margin: float) -> tuple[Array, Array]:
    """Return the limits on the flows of the branches in service and then on their angles, and the margin in each.

    The limits have two columns: for the quantity and for its negative, in MW or degrees. A flow's limit leaves the
    share `margin` of its rating free, and the second array has those MW. Angles have no margin.
    """
    branch = network.case.branch[network.branches]
    # A case may lack the columns of the angle limits.
    branch = np.pad(branch, [(0, 0), (0, max(0, col.ANGMAX + 1 - branch.shape[1]))])
    ratings = np.where(branch[:, col.RATE_A] > 0, branch[:, col.RATE_A], np.inf)
    angles = branch[:, [col.ANGMAX, col.ANGMIN]] * [1, -1]
    angles = np.where((np.abs(angles) < 360) & (angles != 0), angles, np.inf)  # MATPOWER writes 0 or 360 for none.
    limits = np.vstack([(1 - margin) * np.column_stack([ratings, ratings]), angles])
    return limits, np.append(margin * np.nan_to_num(ratings, posinf=0), np.zeros(len(branch)))
