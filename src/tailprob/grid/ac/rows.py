"""The margins of a record's rows in AC, by a power flow in every state."""

import numpy as np

from tailprob.basics.arrays import Array, Indices, floats
from tailprob.details import Constraint
from tailprob.grid.ac.counted import CountedFlows
from tailprob.grid.ac.findings import described
from tailprob.grid.ac.state import DIVERGENCE


class ACRows:
    """A `RowSolver`. Each state has a column for every side, and a last one that stands for a divergence."""

    def __init__(self, counted: CountedFlows, *, is_rated: bool) -> None:
        self._counted, watch, sets_aside = counted, counted.model.watch, counted.model.scenario.set_aside
        self.states = [
            state.outage
            for state in counted.states
            if counted.log_chances[state.outage] > -np.inf and (state.is_solved or not sets_aside)
        ]
        sides = np.append(np.arange(2 * watch.count), DIVERGENCE)
        self._states, self._sides = np.repeat(self.states, len(sides)), np.tile(sides, len(self.states))
        self.chances = floats(np.exp(counted.log_chances[self._states]))
        self.groups: Indices = self._states * is_rated
        self.is_flow = (self._sides != DIVERGENCE) & (self._sides < 2 * watch.flows)

    def margins(self, x: Array) -> Array:
        parts = []
        for state in self.states:
            flows = self._counted.flows(state, x)
            is_solved = flows.is_solved[:, None]
            parts += [np.where(is_solved, flows.margins, 1.0), np.where(is_solved, 1.0, -1.0)]
        return np.hstack(parts)

    def described(self, columns: Indices, probabilities: Array, shares: Array) -> list[Constraint]:
        found = zip(self._states[columns].tolist(), self._sides[columns].tolist(), probabilities, shares)
        return [
            described(self._counted.states[state], side, None, float(probability), float(share))
            for state, side, probability, share in found
        ]
