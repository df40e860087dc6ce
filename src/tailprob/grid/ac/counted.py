"""AC power flows and linearisations, each charged to a run, and the facets that they give.

x holds the changes in MW of the wind farms, and then of the Gaussian injections. A state is the intact network or one
outage, given by that outage's number or by INTACT. A side is one limit, upper or lower, of one monitored quantity. A
facet is a plane in x that touches the boundary of one violation.

The `run` holds the budget of calls. A margin is the room left to a limit, and a facet's gap is its margin at the mean,
x = 0. A flow diverges if Newton's method finds no solution.
"""

import numpy as np

from tailprob.basics.arrays import Array, Complex, Indices
from tailprob.grid.ac.facets import Facet
from tailprob.grid.ac.linear import Linearisation
from tailprob.grid.ac.observations import Observations
from tailprob.grid.ac.state import DIVERGENCE, Flows, NetworkState
from tailprob.grid.dc.pairs import INTACT
from tailprob.sampling.run import Run

# The solvers of this many states are kept. More would save building them again, and take memory.
_MOST_BUILT = 32
# The last solution along a ray is found by this many bisections, each of which costs a flow.
_BISECTIONS = 8
# That search looks out to this multiple of a point that is not known to diverge.
_FARTHEST = 2.0
# A point whose flow diverges is multiplied by this, which draws it towards the mean.
_RETREAT = 0.7
# It is drawn in at most this many times.
_MOST_RETREATS = 4


class CountedFlows:
    """Solves and linearises the network's states. A flow is charged as a call, and a linearisation as a gradient call.

    Attributes
    ----------
    run : Run
        The run that is charged.
    states : list of NetworkState
        The states, with the intact one last.
    log_chances : Array
        The log chance of each state, or zeros where the outages have no rates.
    model : ACModel
        What the states share.
    observations : Observations
        The flows that the callers have recorded, from which facets are curved.
    """

    def __init__(self, run: Run, states: list[NetworkState], log_chances: Array) -> None:
        self.run = run
        self.states = states
        self.log_chances = log_chances
        self.model = states[INTACT].model
        self.observations = Observations(len(self.model.setting.farms))
        # These states have their solvers built. The one that was used longest ago comes first.
        self._built: list[int] = []

    def flows(self, state: int, x: Array) -> Flows:
        """Return the power flow in this state at each row of x."""
        self.run.charge(len(x))
        return self._use(state).flows(x)

    def solvable_flows(self, state: int, x: Array) -> tuple[Array, Flows]:
        """Return the rows of x and their flows, with each row that diverges drawn in towards the mean a few times.

        Such a row is multiplied by `_RETREAT` until it is solved, at most `_MOST_RETREATS` times, so it may stay
        unsolved. The points that are returned are the moved ones, and the given x is not changed.
        """
        flows = self.flows(state, x)
        x = x.copy()
        for _ in range(_MOST_RETREATS):
            rows = np.flatnonzero(~flows.is_solved)
            if not len(rows):
                break
            x[rows] *= _RETREAT
            for field, new_rows in zip(flows, self.flows(state, x[rows])):
                field[rows] = new_rows
        return x, flows

    def linearisation(self, state: int, voltages: Complex | None = None) -> Linearisation:
        """Return this state linearised about a solution with these bus `voltages`, or by default about the mean."""
        self.run.charge(1, "gradient_calls")
        network_state = self._use(state)
        return Linearisation(network_state, network_state.start if voltages is None else voltages)

    def tangents(self, state: int, sides: Indices, x: Array, flows: Flows, row: int) -> list[Facet]:
        """Return a facet for each side: its margin's tangent at one point, curved by the observations.

        One linearisation is charged to the run.

        Parameters
        ----------
        state : int
            The outage's number, or INTACT.
        sides : Indices
            The numbers of the limits.
        x : Array
            Points, as rows.
        flows : Flows
            The power flows at those points, in this state.
        row : int
            The row of x and of `flows` at which the tangents are taken. Its flow must have been solved.
        """
        linearisation = self.linearisation(state, flows.voltages[row])
        slopes = linearisation.slopes(*self.model.monitored.leading_terms(flows.values[row], sides))
        gaps = flows.margins[row, sides] + slopes @ x[row]
        return [
            self.observations.curved(Facet(state, side, side_slopes, gap))
            for side, side_slopes, gap in zip(sides.tolist(), slopes, gaps.tolist())
        ]

    def divergence_facet(self, state: int, x: Array, *, diverges_at_x: bool = False) -> Facet | None:
        """Return the facet, scaled to a gap of 1, where the solutions end on the ray from the mean through the point x.

        Return None if they go on well past x, or the boundary's normal there is at right angles to the ray.

        `diverges_at_x` says that the flow at x is known to diverge. Otherwise the ray is searched out to twice x.
        """
        if not diverges_at_x and self.flows(state, _FARTHEST * x[None]).is_solved[0]:
            return None
        # These are the multiples of x that are known to be solvable, and to diverge.
        low = 0.0
        high = 1.0 if diverges_at_x else _FARTHEST
        voltages = self.states[state].start
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            flows = self.flows(state, middle * x[None])
            if flows.is_solved[0]:
                low = middle
                voltages = flows.voltages[0]
            else:
                high = middle
        normal = self.linearisation(state, voltages).weakest_direction()
        height = float(normal @ x) * (low + high) / 2
        if not height:
            return None
        return Facet(state, DIVERGENCE, normal / height, gap=1.0, blur=(high - low) / (low + high))

    def _use(self, state: int) -> NetworkState:
        """Return this state, and release the solver that was used longest ago if too many are built."""
        if state in self._built:
            self._built.remove(state)
        self._built.append(state)
        if len(self._built) > _MOST_BUILT:
            self.states[self._built.pop(0)].release()
        return self.states[state]
