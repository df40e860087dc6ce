"""A record of the power flows of the search and the pilots, from which each facet learns its curvature in the farms.

A facet is a tangent plane of one limit's margin in x, the changes in MW of the wind farms and then of the Gaussian
injections. A state is the intact network or one outage.

A margin is the room left to a limit. The search finds the facets, and pilots are trial samples that correct them. A
facet's side is its limit's column among the margins, its gap is its margin at x = 0, and its bend is its curvature.
"""

from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, floats
from tailprob.grid.ac.facets import Bend, Facet
from tailprob.grid.ac.state import Flows
from tailprob.grid.planes.curvature import FarmFeatures, ridge_regression

# Beyond so many numbers, the states that were seen longest ago are forgotten.
_MOST_NUMBERS = 2**24
# A facet stays flat with fewer flows of its state than this.
_LEAST_FLOWS = 16
# Flows count less in a fit once they are further from the limit than this share of them are.
_NEAR_SHARE = 0.25


class _ObservedFlows(NamedTuple):
    """The solved flows of one state, with a row for each.

    Attributes
    ----------
    x : Array
        The points.
    features : Array
        The regression's features of their farms.
    margins : Array
        The true margins of all limits.
    """

    x: Array
    features: Array
    margins: Array


class Observations:
    """The flows that have been solved in each state. Nothing is kept if there are no farms.

    `farm_count` is the number of farms, which take the first columns of x.
    """

    def __init__(self, farm_count: int) -> None:
        self._farm_count = farm_count
        self._features: FarmFeatures | None = None
        # The state that was seen longest ago comes first.
        self._by_state: dict[int, _ObservedFlows] = {}

    def add(self, state: int, x: Array, flows: Flows) -> None:
        """Record the flows that were solved. The first large batch sets the features, and earlier ones are not kept.

        `state` is the outage's number or INTACT. `flows` are the power flows in that state, with a row for each row of
        x.
        """
        x = x[flows.is_solved]
        w = x[:, : self._farm_count]
        if self._features is None and self._farm_count and len(x) >= _LEAST_FLOWS:
            self._features = FarmFeatures.spanning(w)
        if self._features is None:
            return
        observed = _ObservedFlows(x, self._features(w), flows.margins[flows.is_solved])
        earlier = self._by_state.pop(state, None)
        if earlier is not None:
            observed = _ObservedFlows._make(map(np.vstack, zip(earlier, observed)))
        self._by_state[state] = observed
        while len(self._by_state) > 1 and self._stored_numbers() > _MOST_NUMBERS:
            oldest = next(iter(self._by_state))
            del self._by_state[oldest]

    def curved(self, facet: Facet) -> Facet:
        """Return the facet with a new bend: what its tangent leaves of the true margins, regressed on the farms.

        The facet is returned unchanged if it bounds divergence, its state has too few flows, or a margin is not finite.
        """
        if facet.is_divergence or facet.state not in self._by_state:
            return facet
        observed = self._by_state[facet.state]
        margins = observed.margins[:, facet.side]
        if len(margins) < _LEAST_FLOWS or not np.isfinite(margins).all():
            return facet
        residuals = margins - (facet.gap - observed.x @ facet.slopes)
        weights = 1 / (np.abs(margins) + np.quantile(np.abs(margins), _NEAR_SHARE) + 1e-12)
        weights /= weights.max()
        coefficients = ridge_regression(observed.features * weights[:, None], (residuals * weights)[:, None])
        assert self._features is not None
        return facet._replace(bend=Bend(self._features, coefficients[:, 0]))

    def unexplained(self, x: Array, values: Array) -> Array:
        """Return what a regression on the farms leaves of each column of `values`, which has a row for each x.

        The `values` are returned unchanged if there are no features yet, or too few rows.
        """
        if self._features is None or len(x) < _LEAST_FLOWS:
            return values
        features = self._features(x[:, : self._farm_count])
        return floats(values - features @ ridge_regression(features, values))

    def _stored_numbers(self) -> int:
        """Return how many numbers the record holds."""
        return sum(field.size for observed in self._by_state.values() for field in observed)
