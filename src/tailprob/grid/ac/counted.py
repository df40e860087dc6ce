"""Power flows and linearisations, each charged to a run, and the facets that one of them gives."""

import numpy as np

from tailprob.basics.arrays import Array, Complex, Indices
from tailprob.grid.ac.facets import Facet
from tailprob.grid.ac.linear import Linearisation
from tailprob.grid.ac.observations import Observations
from tailprob.grid.ac.state import DIVERGENCE, Flows, NetworkState
from tailprob.grid.dc.pairs import INTACT
from tailprob.sampling.run import Run

_MOST_BUILT = 32  # states whose solvers are kept
_HALVINGS, _FARTHEST = 8, 2.0  # in the search for the last solution along a ray; and how far past its point that looks


class CountedFlows:
    """A linearisation is a gradient call. `log_chances` are the states' own, or 0 where outages have no rates."""

    def __init__(self, run: Run, states: list[NetworkState], log_chances: Array) -> None:
        self.run, self.states, self.model, self.log_chances = run, states, states[INTACT].model, log_chances
        self.observations = Observations(len(self.model.setting.farms))
        self._built: dict[int, None] = {}

    def flows(self, state: int, x: Array) -> Flows:
        self.run.charge(len(x))
        return self._ready(state).flows(x)

    def linear(self, state: int, voltages: Complex | None = None) -> Linearisation:
        self.run.charge(1, "gradient_calls")
        own = self._ready(state)
        return Linearisation(own, own.start if voltages is None else voltages)

    def tangents(self, state: int, sides: Indices, x: Array, flows: Flows, row: int) -> list[Facet]:
        """At one of these points and their flows, each curved as the flows so far show."""
        slopes = self.linear(state, flows.voltages[row]).slopes(*self.model.watch.leading(flows.values[row], sides))
        gaps = flows.margins[row, sides] + slopes @ x[row]
        tangents = (Facet(state, *parts) for parts in zip(sides.tolist(), slopes, gaps.tolist()))
        return [self.observations.curved(tangent) for tangent in tangents]

    def edge(self, state: int, x: Array, *, is_beyond: bool = False) -> Facet | None:
        """Of the solutions, on the ray through x, with a gap of 1. It is None if they go on well past x."""
        low, high, voltages = 0.0, 1.0 if is_beyond else _FARTHEST, self.states[state].start
        if not is_beyond and self.flows(state, high * x[None]).is_solved[0]:
            return None
        for _ in range(_HALVINGS):
            flows = self.flows(state, (middle := (low + high) / 2) * x[None])
            low, high, voltages = (middle, high, flows.voltages[0]) if flows.is_solved[0] else (low, middle, voltages)
        normal = self.linear(state, voltages).weakest()
        if not (height := float(normal @ x) * (low + high) / 2):
            return None
        return Facet(state, DIVERGENCE, normal / height, 1.0, (high - low) / (low + high))

    def _ready(self, state: int) -> NetworkState:
        self._built[state] = self._built.pop(state, None)
        if len(self._built) > _MOST_BUILT:
            self._built.pop(oldest := next(iter(self._built)))
            self.states[oldest].release()
        return self.states[state]


def solved_part(counted: CountedFlows, state: int, x: Array) -> tuple[Array, Flows]:
    """Each point whose flow diverges is drawn in towards the mean, a few times if need be."""
    x, flows = x.copy(), counted.flows(state, x)
    for _ in range(4):
        if not len(rows := np.flatnonzero(~flows.is_solved)):
            break
        x[rows] *= 0.7
        for whole, part in zip(flows, counted.flows(state, x[rows])):
            whole[rows] = part
    return x, flows
