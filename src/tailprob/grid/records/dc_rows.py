"""The margins of a record's rows in the DC model, for the constraints that the rows' range can reach.

A row holds the changes in MW of the farms (the injections with distributions of their own), and then of the other
random injections. A constraint is a pair of one side of a limit and an outage (or none). Its margin is the room that is
left to the limit, and is negative at a violation.

A record is a table of past injections, with a row for each hour. A quantity is a flow, an angle or a generation. A
constraint's gap is its margin with no randomness. An outage moves a quantity by a factor times the power that the lost
element "carried". A constraint is "set aside" if it is violated with no randomness and the user chose to leave those
out.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tailprob.basics.arrays import Array, Indices, floats
from tailprob.details import Constraint
from tailprob.grid.dc.constraints import Constraints
from tailprob.grid.dc.pair_bounds import Reach, intact_pairs, outage_pairs
from tailprob.grid.dc.pairs import Pairs
from tailprob.grid.dc.quantities import Quantities
from tailprob.grid.dc.screening import is_violated, responses_to
from tailprob.grid.records.counting import MOST_MARGINS, row_blocks
from tailprob.grid.scenario import Setting

# A constraint's listed sd is that of about this many evenly spaced rows. More would take longer for little use.
_MOST_ROWS_FOR_SD = 2000
# With very many constraints fewer rows are used, to save memory, but not under this many.
_LEAST_ROWS_FOR_SD = 30

# This takes rows of changes, and returns the changes of some quantities, with shape (quantities, rows).
_Responder = Callable[[Array], Array]


class DCRows:
    """A `RowSolver` for the DC model, whose columns are the constraints that some row of a record may violate.

    Its attributes have an entry for each column. `chances` has the chance of the column's outage, or 1 if outages have
    no rates. Columns of different `groups` are never violated together. `is_flow` marks the limits on flows.

    Parameters
    ----------
    setting : Setting
        The network with its limited quantities and outages.
    constraints : Constraints
        The problem's constraints, which describe the columns and give their chances.
    limits : tuple of two floats
        The angle limit in radians, and the flow limit as a multiple of the ratings.
    x : ndarray
        All the rows that will be solved.
    """

    def __init__(self, setting: Setting, constraints: Constraints, limits: tuple[float, float], x: Array) -> None:
        self._setting = setting
        self._constraints = constraints
        self._x = x
        self._pairs = self._pairs_within_reach(limits)
        quantities, self._quantity_of_pair = np.unique(self._pairs.quantities, return_inverse=True)
        self._quantity_changes = self._responder(setting.limited[quantities])
        self._carried_changes: _Responder | None = None
        if setting.outages is not None and len(setting.outages):
            self._carried_changes = self._responder(setting.outages.carried)
        self.chances = floats(np.exp(constraints.log_chances(self._pairs)))
        self.groups = constraints.groups(self._pairs)
        self.is_flow = constraints.is_flow(self._pairs)

    def margins(self, x: Array) -> Array:
        """Return the margins at each row of changes `x`, with shape (rows, columns)."""
        state_size = len(self._setting.network.state)
        return np.vstack([self._block_margins(x[rows]) for rows in row_blocks(len(x), state_size)])

    def described(self, columns: Indices, probabilities: Array, shares: Array) -> list[Constraint]:
        """Return the descriptions of these `columns`, which have these probabilities and shares of the risk.

        `columns` are numbers of constraints. For each of them, `probabilities` has the share of the rows that violate
        it, and `shares` its part of the probability of any violation. The standard deviations are measured on evenly
        spaced rows of the record.
        """
        row_count = min(_MOST_ROWS_FOR_SD, max(MOST_MARGINS // len(self._pairs), _LEAST_ROWS_FOR_SD))
        step = max(len(self._x) // row_count, 1)
        sds = self.margins(self._x[::step])[:, columns].std(axis=0)
        pairs = replace(self._pairs[columns], sd=sds, log_probabilities=np.log(probabilities))
        return self._constraints.described(pairs, shares)

    def _pairs_within_reach(self, limits: tuple[float, float]) -> Pairs:
        """Return the constraints that the rows may violate, without those that are set aside or have no chance.

        `limits` holds the angle limit in radians, and the flow limit as a multiple of the ratings.
        """
        setting = self._setting
        reach = self._reach(setting.limited)
        intact = intact_pairs(setting, setting.limited.gaps(*limits), reach.sds)
        reachable = [intact[intact.gaps < reach.moves.ravel()[intact.limits]]]
        if setting.outages is not None and len(setting.outages):
            gaps_after = setting.limited.gaps(*limits, after_outage=True)
            carried_reach = self._reach(setting.outages.carried)
            # No Gaussian part lies beyond the rows' own range, so 0 standard deviations are added to it.
            reachable += [pairs for pairs, _ in outage_pairs(setting, gaps_after, reach, carried_reach, score=0.0)]
        pairs = Pairs.joined(reachable)
        pairs = pairs[self._constraints.log_chances(pairs) > -np.inf]
        return pairs[~is_violated(pairs.gaps)] if self._constraints.sets_aside else pairs

    def _block_margins(self, x: Array) -> Array:
        """Return the margins at rows `x` that are few enough to be solved at once."""
        pairs = self._pairs
        changes = self._quantity_changes(x)[self._quantity_of_pair]
        moved_by_outage = np.flatnonzero(pairs.factors)
        if self._carried_changes is not None and len(moved_by_outage):
            carried = self._carried_changes(x)[pairs.outages[moved_by_outage]]
            changes[moved_by_outage] += pairs.factors[moved_by_outage, None] * carried
        return floats(pairs.gaps - pairs.signs * changes.T)

    def _responder(self, quantities: Quantities) -> _Responder:
        """Return a function from rows of changes to the changes of these quantities, with a column for each row."""
        setting = self._setting
        farm_count = len(setting.farms)
        by_farms = setting.by_farms(quantities)

        def by_solving(x: Array) -> Array:
            """Return the quantities' changes, by one sparse solve for each row."""
            by_others = responses_to(setting.network, setting.uncertainty, quantities, x[:, farm_count:].T)
            return floats(by_farms @ x[:, :farm_count].T + by_others)

        injection_count = self._x.shape[1]
        if injection_count * len(setting.network.state) > MOST_MARGINS:
            return by_solving
        # With few injections, one solve for each of them serves all rows.
        slopes = by_solving(np.eye(injection_count))
        return lambda x: floats(slopes @ x.T)

    def _reach(self, quantities: Quantities) -> Reach:
        """Return how far the rows move each of these quantities up and down.

        The result's `moves` has the largest rise and the largest fall of each, with shape (quantities, 2). Its `sds`
        are 0, since the rows hold all the randomness.
        """
        respond = self._responder(quantities)
        moves = np.full((len(quantities.base), 2), -np.inf)
        for rows in row_blocks(len(self._x), max(len(moves), len(self._setting.network.state))):
            changes = respond(self._x[rows])
            moves = np.maximum(moves, np.column_stack([changes.max(axis=1), -changes.min(axis=1)]))
        return Reach(moves=moves, sds=np.zeros(len(moves)))
