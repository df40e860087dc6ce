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
    """A grid problem in the DC model whose random injections are all Gaussian.

    Its base classes declare two attributes that are used here. `setting` holds the `network`, the Gaussian injections
    (`uncertainty`) and the `outages`. `constraints` holds the table `kept`, which has a row for each constraint that
    can matter, with the largest contribution to the risk first.
    """

    def _set_up_constraints(self, question: GridQuestion, screen: Screen) -> tuple[str, ...]:
        """Choose the constraints that can matter, set the attributes that all grid problems have, and return warnings.

        This is the first step of both subclasses' constructors. It sets `constraints`. Through `Grid._describe` it also
        sets `setting`, `case`, `random_buses`, `base_mw` (their mean injections), `parameters` (the scale of any added
        injections), and the other attributes that `Grid` lists.

        Parameters
        ----------
        question : GridQuestion
            The solved network with its Gaussian injections and outages, the limit on angles, the limit on flows, and
            the user's options.
        screen : Screen
            The limited quantities with their standard deviations, or upper bounds on those. It is changed in place, as
            the bounds are made exact where they matter.

        Returns
        -------
        tuple of str
            The warnings for the user, which the caller stores: on limits that are violated with no randomness, on
            outages that are left out, on the network's data, and on a likeliest violation that needs an impossible
            output.
        """
        self.constraints = Constraints(
            screen,
            outages=question.setting.outages,
            angle_limit=question.angle_limit or 0.0,
            flow_share=question.flow_limits,
            # With this option, the constraints that are violated with no randomness are left out of the event.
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
        violates the constraint already. The result has an entry for each Gaussian injection, or is None if nothing can
        violate the constraint.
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

    Half-space j is kept constraint j. The base class `HalfSpaces` gives the limit state, the `inputs`, the
    `unit_normals` in u, and the `span` of the half-spaces that are not negligible.
    """

    def __init__(self, question: GridQuestion, screen: Screen) -> None:
        """Choose the constraints that can matter, and build a half-space for each.

        This also sets `warnings`, and `log_unlisted`, which is the log of a bound on the probability of all the other
        constraints.

        Parameters
        ----------
        question : GridQuestion
            The solved network with its Gaussian injections and outages, the limit on angles, the limit on flows, and
            the user's options.
        screen : Screen
            The limited quantities with their standard deviations, or upper bounds on those. It is changed in place, as
            the bounds are made exact where they matter.
        """
        warnings = self._set_up_constraints(question, screen)
        parameters = self.parameters
        # Constraint j is violated where normals[j] @ (x - base_mw) > gaps[j], and `base_mw` is the mean of x.
        normals, gaps = self.constraints.normals(self.constraints.kept)
        thresholds = gaps + normals @ self.base_mw
        normals_by_u = normals @ self.setting.uncertainty.factor
        # This method of `HalfSpaces` sets up the event that any normals @ x >= thresholds, and the distribution of x.
        self._define(
            block=gaussian_block(self.setting), normals=normals, thresholds=thresholds, whitened=normals_by_u, gaps=gaps
        )
        # Defining the half-spaces has reset the warnings and the parameters.
        self.warnings = warnings
        self.parameters = parameters
        self.log_unlisted = self.constraints.log_omitted
        self.inputs.relabel([f"bus {bus}" for bus in self.random_buses])

    def overloads(self, samples: Samples) -> Overloads:
        """Return the MW by which the worst branch is over its limit, in each of the `samples` that violates any.

        `samples` are the weighted points u that an estimate kept. Their `coordinates` have a row for each, on the
        columns of `basis` if there is one, and g <= 0 marks a violation. The result holds the overloads with their
        weights. A sample that violates no flow limit has an overload of 0.
        """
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

    The events are numbered as the kept constraints are. The base class `EventUnion` is a union of events, which ALOE
    estimates from their `probabilities` and from `draw`.
    """

    def __init__(self, question: GridQuestion, screen: Screen) -> None:
        """Choose the constraints that can matter, and prepare the slopes that `draw` needs.

        This also sets `warnings`, each event's `probabilities` and `log_probabilities`, which include the chance of its
        state, and `log_unlisted`, the log of a bound on the probability of all the other constraints.

        Parameters
        ----------
        question : GridQuestion
            The solved network with its Gaussian injections and its outages with their chances, the limit on angles, the
            limit on flows, and the user's options.
        screen : Screen
            The limited quantities with their standard deviations, or upper bounds on those. It is changed in place, as
            the bounds are made exact where they matter.
        """
        self.warnings = self._set_up_constraints(question, screen)
        # Each row of this table is one event: a side of a limit, paired with an outage or with none.
        self._pairs = self.constraints.kept
        # These are the distinct quantities and states, and the position of each event's own among them.
        quantities, self._quantity_of_event = np.unique(self._pairs.quantities, return_inverse=True)
        states, self._state_of_event = np.unique(self._pairs.outages, return_inverse=True)

        # The columns of `basis` are orthonormal directions of u that span the slopes of those quantities.
        slopes_by_u = screen.sensitivities(quantities) @ screen.uncertainty.factor
        basis, triangle = linalg.qr(slopes_by_u.T, mode="economic")
        # A row has one quantity's slopes along those directions, and then a 0 for the direction outside the span.
        self._quantity_slopes = np.pad(triangle.T, [(0, 0), (0, 1)])
        self._carried_slopes = self._carried_in_basis(screen, states, basis)

        # These list the events in the order of their states, and count the events of each state.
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

        Parameters
        ----------
        rng : Generator
            The source of random numbers.
        events : ndarray of int, shape (n,)
            For each point, the number of the event that it must lie in.

        Returns
        -------
        u : ndarray of shape (n, span + 1)
            The points. The coordinates are those of the quantities' span, and then the one direction outside it.
        counts : ndarray of int, shape (n,)
            How many events of the same state hold at each point, including the given one.
        """
        pairs = self._pairs
        count = len(events)
        carried_slopes = self._carried_slopes[self._state_of_event[events]]
        # The scale turns a quantity's slopes into a unit normal. It is 0 for a quantity that nothing random reaches.
        scales = np.divide(pairs.signs, pairs.sd, out=0 * pairs.sd, where=pairs.sd > 0)
        # After an outage, a quantity has gained its `factors` times the MW that the lost element carried.
        slopes = self._quantity_slopes[self._quantity_of_event[events]] + pairs.factors[events, None] * carried_slopes
        normals = slopes * scales[events, None]

        # The height along the normal is drawn from the tail beyond the limit, and the rest of u is standard normal.
        log_tails = pairs.log_probabilities[events] - rng.standard_exponential(count)
        heights = np.where(scales[events], -special.ndtri_exp(log_tails), 0)
        u = rng.standard_normal(normals.shape)
        u += (heights - np.einsum("ij,ij->i", u, normals))[:, None] * normals

        # Each entry pairs a point with one event of its state, which is then checked at that point.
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
