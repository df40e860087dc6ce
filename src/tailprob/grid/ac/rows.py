"""The margins of all limits at the rows of a measured record, by an AC power flow in every state of the network.

A state is the intact network or one outage. A side is one limit, upper or lower, of one monitored quantity.

A record is a table of measured injections, with one time in each row. A margin is the room left to a limit, and is
negative at a violation. A divergence is a flow without a solution. `counted` solves the flows and charges them to the
budget of calls.
"""

import numpy as np

from tailprob.basics.arrays import Array, Indices, floats
from tailprob.details import Constraint
from tailprob.grid.ac.counted import CountedFlows
from tailprob.grid.ac.findings import constraint_for
from tailprob.grid.ac.state import DIVERGENCE


class ACRows:
    """The `RowSolver` for AC. Each state has a column for every side, and a last one that stands for a divergence.

    `is_rated` says whether the outages have rates, so that only one state holds at a time.

    Attributes
    ----------
    states : list of int
        The states that are solved, by their outages' numbers.
    chances : Array
        The chance of each column's state, or 1 without rates.
    groups : Indices
        A label for each column. Columns with different labels are never violated together.
    is_flow : Mask
        Whether each column is the limit of a branch flow.
    """

    def __init__(self, counted: CountedFlows, *, is_rated: bool) -> None:
        self._counted = counted
        monitored = counted.model.monitored
        # The user may set aside what is violated at the mean. A state with no solution there is then left out.
        sets_aside = counted.model.scenario.set_aside
        self.states = [
            state.outage
            for state in counted.states
            if counted.log_chances[state.outage] > -np.inf and (state.is_solved or not sets_aside)
        ]
        sides = np.append(np.arange(2 * monitored.count), DIVERGENCE)
        self._column_states = np.repeat(self.states, len(sides))
        self._column_sides = np.tile(sides, len(self.states))
        self.chances = floats(np.exp(counted.log_chances[self._column_states]))
        self.groups: Indices = self._column_states if is_rated else np.zeros_like(self._column_states)
        self.is_flow = (self._column_sides != DIVERGENCE) & (self._column_sides < 2 * monitored.flow_count)

    def margins(self, x: Array) -> Array:
        """Return every column's margin at each row of x, the changes of the injections in MW.

        A flow that diverges has -1 in its state's last column, and counts as safe in the others.
        """
        blocks = []
        for state in self.states:
            flows = self._counted.flows(state, x)
            is_solved = flows.is_solved[:, None]
            blocks += [np.where(is_solved, flows.margins, 1.0), np.where(is_solved, 1.0, -1.0)]
        return np.hstack(blocks)

    def described(self, columns: Indices, probabilities: Array, shares: Array) -> list[Constraint]:
        """Return the constraints of these columns, with their probabilities and their shares of all violations.

        `columns` are places among the columns of `margins`. `probabilities` and `shares` have an entry for each.
        """
        states = self._column_states[columns].tolist()
        sides = self._column_sides[columns].tolist()
        return [
            constraint_for(
                self._counted.states[state], side, slopes=None, probability=float(probability), share=float(share)
            )
            for state, side, probability, share in zip(states, sides, probabilities, shares)
        ]
