"""The cheapest dispatch in the DC model, as a series of linear programs.

Few branches bind, so each enters only once a dispatch has overloaded it. A curved cost enters by its tangents, which
are added where the dispatch lies until they meet the cost.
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

USUAL_MARGIN = 0.1
_MOST_ROUNDS, _MOST_ADDED = 200, 100  # limits, in a round
_COST_GAP, _OVERLOAD = 1e-8, 1e-6  # of the whole cost; in MW or degrees
_MARGIN_PRICE = 1000  # times the dearest MW: a margin is given up only where it cannot be kept
_RISK_PRICE = 100  # times that, for a whole target: a risk is passed only where it cannot be kept
_NO_LIMIT = 1e6  # MW
_NO_SLOPE = 1e-9


class RiskLimit(NamedTuple):
    """At outputs p, constraint j has the score slopes[j] @ p + offsets[j].

    Its risk is the largest of rises[j] * score + ends[j], and all risks may sum to 1.
    """

    slopes: Array
    offsets: Array
    rises: Array
    ends: Array


def redispatch(network: Network, margin: float, risk: RiskLimit | None = None) -> None:
    if not 0 <= checks.finite_number("The margin", margin) < 1:
        raise InputError(f"The margin is a share of the rating from 0 to under 1 (10% is 0.1), not {margin!r}.")
    program = _Program(network, margin, risk)
    for _ in range(_MOST_ROUNDS):
        outputs, bounds, spent = program.solve()
        network.reschedule(program.units, outputs, float(program.costs(outputs).sum()))
        if not any([program.add_limits(), program.add_tangents(outputs, bounds)]):
            break
    else:
        raise ConvergenceError(f"The dispatch of {network.case.name} did not settle in {_MOST_ROUNDS} rounds.")
    if network.case.branch_names and len(network.case.dcline):
        network.warnings.append(
            "The dispatch holds the DC lines at their set points, where pandapower's would move them."
        )
    if len(short := program.places[spent > 10 * _OVERLOAD] % len(network.branches)):
        names = ", ".join(map(network.names.branch, network.branches[short[:5]]))
        network.warnings.append(
            f"No dispatch keeps a margin of {margin:.0%} on {len(short):,} branch{'es' * (len(short) > 1)}: "
            f"{names}{', ...' if len(short) > 5 else '.'} They keep as much of it as they can."
        )


class _Linear(NamedTuple):
    """The arguments of SciPy's linprog."""

    costs: Array
    rows: sparse.csr_array
    ends: Array
    equations: sparse.csr_array
    values: Array
    ranges: Array


def _with_risk(linear: _Linear, risk: RiskLimit, price: float) -> _Linear:
    (count, cuts), size = risk.rises.shape, len(linear.costs)
    owners = sparse.eye_array(count, format="csr")[np.arange(count).repeat(cuts)]
    tangents = sparse.hstack(
        [sparse.diags_array(risk.rises.ravel()) @ owners, -owners, sparse.csr_array((count * cuts, 1))]
    )
    total = sparse.csr_array(np.repeat([0.0, 1, -1], [count, count, 1])[None])
    by_outputs = sparse.csr_array(np.pad(risk.slopes, [(0, 0), (0, size - risk.slopes.shape[1])]))
    return _Linear(
        np.concatenate([linear.costs, np.zeros(2 * count), [price]]),
        sparse.block_diag([linear.rows, sparse.vstack([tangents, total])], format="csr"),
        np.concatenate([linear.ends, -risk.ends.ravel(), [1]]),
        sparse.block_array(
            [[linear.equations, None], [-by_outputs, sparse.eye_array(count, 2 * count + 1)]], format="csr"
        ),
        np.append(linear.values, risk.offsets),
        np.vstack([linear.ranges, [[-np.inf, np.inf]] * count, [[0, np.inf]] * (count + 1)]),
    )


class _Program:
    """The variables are the outputs, a bound on each one's cost, and the margin that each limit gives up.
    A risk limit adds each constraint's score and its risk, and the excess of their sum.

    The limits are on each branch's flow, and then on its angle; `places` are those that have entered.
    """

    def __init__(self, network: Network, margin: float, risk: RiskLimit | None) -> None:
        self._network, self._risk, case = network, risk, network.case
        self.units = np.append(np.flatnonzero(network.is_running), np.arange(len(case.gen), len(case.dispatched)))
        self._buses = case.rows_of(case.dispatched[self.units, col.GEN_BUS])
        self.costs = Costs(case, self.units)
        ends = case.dispatched[self.units][:, [col.PMIN, col.PMAX]]
        self._ranges = np.clip(np.where(np.isnan(ends), [-np.inf, np.inf], ends), -_NO_LIMIT, _NO_LIMIT)
        everywhere = np.ones(len(self.units), bool)
        self._tangents = np.unique(
            np.vstack([self.costs.tangents(self._ranges @ [1 - t, t], everywhere) for t in np.linspace(0, 1, 5)]),
            axis=0,
        )
        branch = np.pad(case.branch[network.branches], [(0, 0), (0, max(0, col.ANGMAX + 1 - case.branch.shape[1]))])
        ratings = np.where(branch[:, col.RATE_A] > 0, branch[:, col.RATE_A], np.inf)
        angles = branch[:, [col.ANGMAX, col.ANGMIN]] * [1, -1]
        angles = np.where((np.abs(angles) < 360) & (angles != 0), angles, np.inf)
        self._room = np.vstack([(1 - margin) * np.column_stack([ratings, ratings]), angles])
        self._spare = np.append(margin * np.nan_to_num(ratings, posinf=0), np.zeros(len(branch)))
        self._on_state = sparse.vstack([case.base_mva * network.flows, np.degrees(1) * network.differences], "csr")
        self.places, self._sides = np.zeros(0, int), np.zeros(0, int)
        self._limit_rows, self._limit_ends = sparse.csr_array((0, len(self.units))), np.zeros(0)
        # Each slack's generators must give what the network then draws from it.
        own = floats(network.slacks[:, None] == self._buses)
        self._balance = self._slopes(case.base_mva * network.outflows[network.slacks]) - own
        self._balance_ends = self._balance @ self._schedule - network.slack_shortfalls()

    @property
    def _schedule(self) -> Array:
        return floats(self._network.case.dispatched[self.units, col.PG])

    def solve(self) -> tuple[Array, Array, Array]:
        count, limits, cuts = len(self.units), len(self.places), len(self._tangents)
        owners = sparse.csr_array((np.ones(cuts), (np.arange(cuts), self._tangents[:, 0].astype(int))), (cuts, count))
        rows = [
            [sparse.diags_array(self._tangents[:, 1]) @ owners, -owners, sparse.csr_array((cuts, limits))],
            [self._limit_rows, sparse.csr_array((limits, count)), -sparse.eye_array(limits) if limits else None],
        ]
        price = _MARGIN_PRICE * max(np.abs(self.costs.slopes).max(), 1)
        linear = _Linear(
            np.repeat([0, 1, price], [count, count, limits]),
            sparse.block_array(rows, format="csr"),
            np.append(-self._tangents[:, 2], self._limit_ends),
            sparse.csr_array(np.pad(self._balance, [(0, 0), (0, count + limits)])),
            self._balance_ends,
            np.vstack([self._ranges, [[-np.inf, np.inf]] * count, self._spare[self.places, None] * [0, 1]]),
        )
        if self._risk is not None and len(self._risk.offsets):
            linear = _with_risk(
                linear, self._risk._replace(slopes=self._risk.slopes[:, self.units]), _RISK_PRICE * price
            )
        found = optimize.linprog(*linear)
        if not found.success:
            limited = (
                "within the branches' ratings and angle limits" if limits else "between its generators' PMIN and PMAX"
            )
            reason = f"No dispatch of {self._network.case.name} meets the demand {limited}."
            raise InputError(reason) if found.status == 2 else ConvergenceError(f"The dispatch failed: {found.message}")
        return found.x[:count], found.x[count : 2 * count], found.x[2 * count : 2 * count + limits]

    def add_limits(self) -> bool:
        network = self._network
        values = np.append(network.flows_mw(), np.degrees(network.differences @ network.state))
        excess = values[:, None] * [1, -1] - self._room
        excess[self.places, self._sides] = 0
        worst = np.argsort(-excess.ravel(), kind="stable")[:_MOST_ADDED]
        places, sides = np.divmod(worst[excess.ravel()[worst] > _OVERLOAD], 2)
        if len(places):
            rows = self._slopes(self._on_state[places]) * np.where(sides, -1, 1)[:, None]
            self._limit_rows = sparse.vstack([self._limit_rows, sparse.csr_array(rows)], "csr")
            self._limit_ends = np.append(self._limit_ends, rows @ self._schedule - excess[places, sides])
            self.places, self._sides = np.append(self.places, places), np.append(self._sides, sides)
        return bool(len(places))

    def add_tangents(self, outputs: Array, bounds: Array) -> bool:
        gaps = (costs := self.costs(outputs)) - bounds
        tolerance = _COST_GAP * max(np.abs(costs).sum(), 1)
        if gaps.sum() > tolerance:
            self._tangents = np.vstack([self._tangents, self.costs.tangents(outputs, gaps > tolerance / len(gaps))])
        return bool(gaps.sum() > tolerance)

    def _slopes(self, on_state: sparse.csr_array) -> Array:
        """By each unit's output."""
        slopes = self._network.solve(on_state.T.toarray())[self._buses].T / self._network.case.base_mva
        return floats(np.where(np.abs(slopes) > _NO_SLOPE, slopes, 0))
