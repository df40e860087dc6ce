"""Screening the limits of one state of the network by its linearisation about the mean, to see which could matter.

x holds the changes in MW of the wind farms, and then of the Gaussian injections. A side is one limit, upper or lower,
of one monitored quantity, and a term is a complex value that a quantity depends on. A flow's limit is a circle in the
plane of active and reactive power, so it is screened as a polygon: a line for each of many directions in that plane.

A state is the intact network or one outage. A margin is the room left to a limit, and is negative at a violation.
"""

import numpy as np

from tailprob.basics.arrays import Array, Complex, Indices, Rng, floats
from tailprob.grid.ac.facets import Facet
from tailprob.grid.ac.linear import Linearisation
from tailprob.grid.ac.state import NetworkState
from tailprob.grid.wind.farms import REACH

# These are the directions in which a flow may pass its rating. More would fit the circle better, and take longer.
_DIRECTIONS = np.exp(2j * np.pi * (np.arange(32) + 0.5) / 32)
# If there are more Gaussian injections than this, so many random combinations of them stand for all.
_SKETCH_SIZE = 64
# The standard deviations from such a sketch are raised by this factor, to allow for its error.
_SKETCH_ERROR = 1.35


class LinearScreen:
    """Picks out the limits that a state's `linearisation` about the mean shows to be within reach.

    Parameters
    ----------
    rng : Rng
        Draws the combinations that stand for the Gaussian injections, if those are many.
    state : NetworkState
        The network, intact or with one outage, with its limits.
    linearisation : Linearisation
        That state's power flow, linearised at x = 0.
    """

    def __init__(self, rng: Rng, state: NetworkState, linearisation: Linearisation) -> None:
        model = state.model
        farms = model.setting.farms
        farm_count = len(farms)
        normal_count = model.setting.uncertainty.factor.shape[1]
        self._state = state
        self._linearisation = linearisation
        self._base_values = state.base_values()
        if normal_count <= _SKETCH_SIZE:
            v = np.eye(normal_count)
            self._sd_factor = 1.0
        else:
            v = rng.standard_normal((_SKETCH_SIZE, normal_count)) / _SKETCH_SIZE**0.5
            self._sd_factor = _SKETCH_ERROR
        # The first rows move one farm each by 1 MW, and the others move the Gaussian injections by a row of v.
        moves = model.x_of(np.eye(farm_count + len(v), farm_count), np.pad(v, [(farm_count, 0), (0, 0)]))
        responses = linearisation.responses(moves)
        self._by_farms: Complex = responses[:farm_count].T
        self._gaussian_moments = _second_moments(responses[farm_count:])
        self._total_moments = self._gaussian_moments + _second_moments(farms.covariance_root @ responses[:farm_count])

    def errors(self, x: Array, margins: Array) -> Array:
        """Return how much nearer to each limit the true `margins` at the rows of x are than the linear ones.

        `margins` and the result have the shape (points, sides). A side without a limit gets 0.
        """
        state = self._state
        linear_values = self._base_values + self._linearisation.responses(x)
        predicted = state.limits - state.model.monitored.side_values(linear_values)
        return np.subtract(predicted, margins, out=np.zeros_like(margins), where=np.isfinite(margins))

    def facets(self, score: float, error_bounds: Array, most: int | None = None) -> list[Facet]:
        """Return a tangent plane at the mean for each side that is within reach, the nearest first.

        Parameters
        ----------
        score : float
            How many standard deviations out the injections may go.
        error_bounds : Array
            How far the linearisation of each side may be off. A side is within reach if they come so near to it.
        most : int, optional
            The most facets to return. By default there is no limit.
        """
        state = self._state
        farms = state.model.setting.farms
        terms, directions, sides = self._candidate_lines(score, error_bounds)
        values = (directions.conj() * self._base_values[terms]).real
        gaps = state.limits[sides] - error_bounds[sides] - values
        farm_slopes = (directions.conj()[:, None] * self._by_farms[terms]).real
        # This is how far the farms can move each line's value. REACH is the largest normal score in their table.
        farm_reach = farms.reach(farm_slopes, min(score + 1, REACH))
        gaussian_reach = score * self._sd_factor * _sds_along(self._gaussian_moments[:, terms], directions)
        is_in_reach = gaps < farm_reach + gaussian_reach

        reliability_indices = gaps / (_sds_along(self._total_moments[:, terms], directions) + 1e-30)
        nearest_first = np.flatnonzero(is_in_reach)[np.argsort(reliability_indices[is_in_reach], kind="stable")]
        first_of_each_side = np.sort(np.unique(sides[nearest_first], return_index=True)[1])
        chosen = nearest_first[first_of_each_side][:most]
        if not len(chosen):
            return []
        slopes = self._linearisation.slopes(terms[chosen], directions[chosen])
        margins = (state.limits[sides] - values)[chosen].tolist()
        return [
            Facet(state=state.outage, side=side, slopes=side_slopes, gap=margin, error_bound=float(error_bounds[side]))
            for side, side_slopes, margin in zip(sides[chosen].tolist(), slopes, margins)
        ]

    def _candidate_lines(self, score: float, error_bounds: Array) -> tuple[Indices, Complex, Indices]:
        """Return the term, the unit complex direction and the side of each line that is worth a closer look.

        A line bounds one term's component along one direction. An end of a flow has a line for each direction, unless a
        bound on its size rules all out. Any other quantity has two lines. The three arrays have an entry for each line.

        `score` and `error_bounds` are as in `facets`.
        """
        monitored = self._state.model.monitored
        farms = self._state.model.setting.farms
        quantity_of_term = np.append(np.arange(monitored.count), np.arange(monitored.flow_count))
        is_flow = quantity_of_term < monitored.flow_count
        least_limits = (self._state.limits - error_bounds).reshape(-1, 2)[quantity_of_term].min(axis=1)
        largest_changes = farms.reach(np.abs(self._by_farms), REACH) + farms.reach(-np.abs(self._by_farms), REACH)
        active_variances, _, reactive_variances = self._gaussian_moments
        largest_changes += score * self._sd_factor * np.sqrt(active_variances + reactive_variances)
        flows = np.flatnonzero(is_flow & (np.abs(self._base_values) + largest_changes > least_limits))
        others = np.flatnonzero(~is_flow)

        terms = np.append(flows.repeat(len(_DIRECTIONS)), others.repeat(2))
        directions = np.append(np.tile(_DIRECTIONS, len(flows)), np.tile([1, -1], len(others)))
        return terms, directions, 2 * quantity_of_term[terms] + (directions.real < 0)


def _second_moments(responses: Complex) -> Array:
    """Return three rows: each term's variance of the real part, covariance of both, and variance of the imaginary.

    `responses` has a row for each independent standard normal, and a column for each term.
    """
    active, reactive = responses.real, responses.imag
    return floats([(active**2).sum(axis=0), (active * reactive).sum(axis=0), (reactive**2).sum(axis=0)])


def _sds_along(moments: Array, directions: Complex) -> Array:
    """Return each term's sd along its unit complex direction. `moments` are as `_second_moments` returns them."""
    active_variances, covariances, reactive_variances = moments
    variances = (
        active_variances * directions.real**2
        + 2 * covariances * directions.real * directions.imag
        + reactive_variances * directions.imag**2
    )
    return floats(np.sqrt(np.maximum(variances, 0)))
