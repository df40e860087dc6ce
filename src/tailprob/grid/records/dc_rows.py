"""The margins of a record's rows in the DC model, for the constraints that the rows' range can reach."""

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

# A constraint's sd is that of at most so many evenly spaced rows.
_ROWS_FOR_SD = 2000


class DCRows:
    """A `RowSolver` for the changes `x`, under an angle limit and a multiple of the ratings."""

    def __init__(self, setting: Setting, constraints: Constraints, limits: tuple[float, float], x: Array) -> None:
        self._setting, self._constraints, self._x = setting, constraints, x
        limited, outages = setting.limited, setting.outages
        reach = self._reach(limited)
        pairs = intact_pairs(setting, limited.gaps(*limits), reach.sds)
        found = [pairs[pairs.gaps < reach.moves.ravel()[pairs.limits]]]
        self._carried: Callable[[Array], Array] | None = None
        if outages is not None and len(outages):
            after = limited.gaps(*limits, after_outage=True)
            found += [part for part, _ in outage_pairs(setting, after, reach, self._reach(outages.carried), 0.0)]
            self._carried = self._responder(outages.carried)
        pairs = Pairs.joined(found)
        pairs = pairs[constraints.log_chances(pairs) > -np.inf]
        self._pairs = pairs[~is_violated(pairs.gaps)] if constraints.sets_aside else pairs
        quantities, self._places = np.unique(self._pairs.limits // 2, return_inverse=True)
        self._changes = self._responder(limited[quantities])
        self.chances = floats(np.exp(constraints.log_chances(self._pairs)))
        self.groups: Indices = self._pairs.outages * (outages is not None and outages.chances is not None)
        self.is_flow = limited.kinds[self._pairs.limits // 2] == "flow"

    def margins(self, x: Array) -> Array:
        return np.vstack([self._margins(x[rows]) for rows in row_blocks(len(x), len(self._setting.network.state))])

    def described(self, columns: Indices, probabilities: Array, shares: Array) -> list[Constraint]:
        count = min(_ROWS_FOR_SD, max(MOST_MARGINS // len(self._pairs), 30))
        sds = self.margins(self._x[:: max(len(self._x) // count, 1)])[:, columns].std(axis=0)
        return self._constraints.described(replace(self._pairs[columns], sd=sds, logs=np.log(probabilities)), shares)

    def _margins(self, x: Array) -> Array:
        pairs, changes = self._pairs, self._changes(x)[self._places]
        if self._carried is not None and len(after := np.flatnonzero(pairs.factors)):
            changes[after] += pairs.factors[after, None] * self._carried(x)[pairs.outages[after]]
        return floats(pairs.gaps - pairs.signs * changes.T)

    def _responder(self, quantities: Quantities) -> Callable[[Array], Array]:
        """A function from rows of x to the changes of these quantities, with a column for each row."""
        setting, farms = self._setting, len(self._setting.farms)
        by_farms = setting.by_farms(quantities)

        def solved(x: Array) -> Array:
            others = responses_to(setting.network, setting.uncertainty, quantities, x[:, farms:].T)
            return floats(by_farms @ x[:, :farms].T + others)

        # With few injections, one solve for each of them serves all rows.
        if self._x.shape[1] * len(setting.network.state) > MOST_MARGINS:
            return solved
        slopes = solved(np.eye(self._x.shape[1]))
        return lambda x: floats(slopes @ x.T)

    def _reach(self, quantities: Quantities) -> Reach:
        """How far the rows move each of these quantities up and down."""
        respond, moves = self._responder(quantities), np.full((len(quantities.base), 2), -np.inf)
        for rows in row_blocks(len(self._x), max(len(moves), len(self._setting.network.state))):
            changes = respond(self._x[rows])
            moves = np.maximum(moves, np.column_stack([changes.max(axis=1), -changes.min(axis=1)]))
        return Reach(moves, np.zeros(len(moves)))
