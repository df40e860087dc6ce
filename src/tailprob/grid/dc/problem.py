"""The grid problems with Gaussian injections in the DC model.

Each constraint (one side of a limit, with no outage or after one) is violated in a half-space of standard normal space,
whose points are called u. The event is the union of those half-spaces, which ALOE samples (Owen, Maximov and Chertkov
2019). With outage rates, each half-space counts only together with its outage.

A `question` holds the network, its random injections, its outages and the sizes of its limits. A `screen` holds the
limited quantities (flows, angles and generation) with their standard deviations. A constraint's gap is the room that is
left to its limit with no randomness. The "kept" constraints are those that are not negligible. The injections change by
factor @ u, in MW.
"""

import numpy as np
from scipy import linalg, special

from tailprob.basics.arrays import Array, Indices, Rng, floats, squared_norms
from tailprob.grid.base import GridQuestion, gaussian_block
from tailprob.grid.dc.constraints import Constraints, reachable_gaps
from tailprob.grid.dc.linear import LinearGrid
from tailprob.grid.dc.screening import Screen, blocks
from tailprob.grid.overloads import Overloads
from tailprob.problems.unions.events import EventUnion
from tailprob.problems.unions.halfspaces import HalfSpaces
from tailprob.result import Samples


class GaussianGrid(LinearGrid):
    """A grid problem in the DC model whose random injections are all Gaussian."""

    def _screen(self, question: GridQuestion, screen: Screen) -> tuple[str, ...]:
        """Find the `constraints` that matter, set the attributes of a `Grid`, and return the problem's warnings.

        The arguments are the constructor's. `screen` is refined in place, as its bounds become exact where they matter.
        """
        self.constraints = Constraints(
            screen,
            question.setting.outages,
            question.angle_limit or 0.0,
            question.flow_limits,
            sets_aside=question.scenario.set_aside,
        )
        warnings = self._describe(question, self.constraints.count, self.constraints.base_case_warning())
        changes = self.likeliest_changes()
        if changes is not None:
            warnings += self.impossible_output(changes)
        return warnings

    def likeliest_changes(self) -> Array | None:
        """Return the most likely changes of the injections, in MW, that violate the likeliest constraint.

        For the half-space n @ x >= gap and the covariance C, they are C n gap / (n' C n). They are 0 if the base case
        violates the constraint already. The result is None if nothing can violate it.
        """
        factor = self.setting.uncertainty.factor
        likeliest = self.constraints.kept[:1]
        (normal,), (gap,) = self.constraints.normals(likeliest)
        sd = likeliest.sd[0]
        if gap > 0 and not (sd and np.isfinite(gap)):
            return None
        return floats(factor @ (normal @ factor) * max(gap, 0) / (sd or 1) ** 2)


class GridProblem(GaussianGrid, HalfSpaces):
    """The event that Gaussian injections violate any limit in the DC model, as a union of half-spaces.

    The inputs x are the net injections in MW at the buses `random_buses`. Of all `constraint_count` half-spaces, only
    those that can matter are built. A bound on the others goes into the upper end of the interval.

    `question` says which network and limits are meant, and `screen` gives the quantities' standard deviations.
    """

    def __init__(self, question: GridQuestion, screen: Screen) -> None:
        warnings = self._screen(question, screen)
        parameters = self.parameters
        normals, gaps = self.constraints.normals(self.constraints.kept)
        thresholds = gaps + normals @ self.base_mw
        normals_by_u = normals @ self.setting.uncertainty.factor
        self._define(gaussian_block(self.setting), normals, thresholds, normals_by_u, gaps)
        # Defining the half-spaces has reset the warnings and the parameters.
        self.warnings = warnings
        self.parameters = parameters
        self.log_unlisted = self.constraints.log_omitted
        self.inputs.relabel([f"bus {bus}" for bus in self.random_buses])

    def overloads(self, samples: Samples) -> Overloads:
        """Return the MW by which the worst branch is over its limit, in each of the `samples` that violates any."""
        kept = self.constraints.kept
        # These are the positions, among the kept constraints, of the half-spaces that matter to the samples.
        rows = self.span.index
        flow_rows = rows[self.constraints.is_flow(kept)[rows]]
        normals = self.unit_normals[flow_rows]
        if samples.basis is not None:
            # The samples' own basis is far smaller than the whole space of a large grid.
            normals = normals @ samples.basis
        excesses = samples.coordinates @ normals.T * kept.sd[flow_rows] - kept.gaps[flow_rows]
        overloads = Overloads()
        overloads.add(excesses.max(axis=1, initial=0), np.where(samples.g <= 0, samples.log_weights, -np.inf))
        return overloads


class RatedGridProblem(GaussianGrid, EventUnion):
    """The event that Gaussian injections violate any limit in the DC model, where each outage has a chance.

    The network is in one state at a time: intact, or with one element out. An event is a state together with one
    violated limit, so only events of the same state can happen together. A sample of u therefore needs only the span of
    the limited quantities, and one more direction. That one stands for whatever part of the lost element's power lies
    outside the span, whichever element that is.

    The events are numbered as the kept constraints are. `question` says which network, outages and limits are meant,
    and `screen` gives the quantities' standard deviations.
    """

    def __init__(self, question: GridQuestion, screen: Screen) -> None:
        self.warnings = self._screen(question, screen)
        self._pairs = self.constraints.kept
        quantities, self._quantity_of_event = np.unique(self._pairs.quantities, return_inverse=True)
        states, self._state_of_event = np.unique(self._pairs.outages, return_inverse=True)

        slopes_by_u = screen.sensitivities(quantities) @ screen.uncertainty.factor
        basis, triangle = linalg.qr(slopes_by_u.T, mode="economic")
        self._quantity_slopes = np.pad(triangle.T, [(0, 0), (0, 1)])
        self._carried_slopes = self._carried_in_basis(screen, states, basis)

        self._events_by_state = np.argsort(self._state_of_event, kind="stable")
        self._state_sizes = np.bincount(self._state_of_event)
        self.log_probabilities = self._pairs.log_contributions
        self.probabilities = np.exp(self.log_probabilities)
        self.log_unlisted = self.constraints.log_omitted

    def _carried_in_basis(self, screen: Screen, states: Indices, basis: Array) -> Array:
        """Return the slopes of the MW that each state's lost element carried, with a row for each of the `states`.

        The columns are those of the orthonormal `basis`, and then the one direction outside its span.

        `states` are outage numbers, with -1 for the intact network. A state without the loss of one branch or generator
        gets a row of zeros. `screen` gives the responses to the columns of `basis`, which are directions of u.
        """
        outages = self.setting.outages
        assert outages is not None
        slopes = np.zeros((len(states), basis.shape[1] + 1))
        has_outage = outages.is_single(states)
        if has_outage.any():
            lost = states[has_outage]
            for columns in blocks(np.arange(basis.shape[1])):
                slopes[np.ix_(has_outage, columns)] = screen.responses(basis[:, columns], outages.carried)[lost]
            variance_outside_span = self.constraints.carried_sd[lost] ** 2 - squared_norms(slopes[has_outage])
            slopes[has_outage, -1] = np.sqrt(np.maximum(variance_outside_span, 0))
        return slopes

    def draw(self, rng: Rng, events: Indices) -> tuple[Array, Indices]:
        """Draw one point u given each of these `events`, and return the points and how many events hold at each.

        A point's coordinates are those of the quantities' span, and then the one direction outside it.
        """
        pairs = self._pairs
        count = len(events)
        carried_slopes = self._carried_slopes[self._state_of_event[events]]
        # The scale turns a quantity's slopes into a unit normal. It is 0 for a quantity that nothing random reaches.
        scales = np.divide(pairs.signs, pairs.sd, out=0 * pairs.sd, where=pairs.sd > 0)
        slopes = self._quantity_slopes[self._quantity_of_event[events]] + pairs.factors[events, None] * carried_slopes
        normals = slopes * scales[events, None]

        # The height along the normal is drawn from the tail beyond the limit, and the rest of u is standard normal.
        log_tails = pairs.log_probabilities[events] - rng.standard_exponential(count)
        heights = np.where(scales[events], -special.ndtri_exp(log_tails), 0)
        u = rng.standard_normal(normals.shape)
        u += (heights - np.einsum("ij,ij->i", u, normals))[:, None] * normals

        samples, rivals = self._events_of_same_state(events)
        changes = (u @ self._quantity_slopes.T)[samples, self._quantity_of_event[rivals]]
        changes += pairs.factors[rivals] * np.einsum("ij,ij->i", u, carried_slopes)[samples]
        occurs = changes * np.sign(scales[rivals]) >= reachable_gaps(pairs)[rivals]
        # A sample's own event holds by construction, whatever rounding says.
        return u, np.bincount(samples, floats(occurs | (rivals == events[samples]))).astype(int)

    def _events_of_same_state(self, events: Indices) -> tuple[Indices, Indices]:
        """Pair each of the `events` with every event of its state, itself included.

        The two arrays that are returned have an entry for each pair: the position in `events`, and the other event.
        """
        states = self._state_of_event[events]
        sizes = self._state_sizes[states]
        positions = np.arange(len(events)).repeat(sizes)
        # This is the shift from an event's entries in `positions` to its state's entries in `_events_by_state`.
        shifts = np.cumsum(self._state_sizes)[states] - np.cumsum(sizes)
        return positions, self._events_by_state[np.arange(len(positions)) + shifts[positions]]
