"""The power flows of the search and the pilot samples, from which each facet learns its curvature in the farms."""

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
_NEAR = 0.25


class Observations:
    """For each state, the points x that were solved, the features of their farms, and the margins of all sides."""

    def __init__(self, farm_count: int) -> None:
        self._farm_count = farm_count
        self._features: FarmFeatures | None = None
        self._tables: dict[int, tuple[Array, Array, Array]] = {}

    def add(self, state: int, x: Array, flows: Flows) -> None:
        """The first batch of probes sets the range of the features. Flows before that are not kept."""
        x, margins = x[flows.is_solved], flows.margins[flows.is_solved]
        if self._features is None and self._farm_count and len(x) >= _LEAST_FLOWS:
            self._features = FarmFeatures.spanning(x[:, : self._farm_count])
        if self._features is None:
            return
        table = x, self._features(x[:, : self._farm_count]), margins
        if (earlier := self._tables.pop(state, None)) is not None:
            table = np.vstack([earlier[0], x]), np.vstack([earlier[1], table[1]]), np.vstack([earlier[2], margins])
        self._tables[state] = table
        while len(self._tables) > 1 and self._size() > _MOST_NUMBERS:
            del self._tables[next(iter(self._tables))]

    def curved(self, facet: Facet) -> Facet:
        """The facet, with what its tangent leaves of the true margins fitted as a function of the farms."""
        if facet.is_divergence or facet.state not in self._tables:
            return facet
        x, features, all_margins = self._tables[facet.state]
        margins = all_margins[:, facet.side]
        if len(x) < _LEAST_FLOWS or not np.isfinite(margins).all():
            return facet
        residuals = margins - (facet.gap - x @ facet.slopes)
        weights = 1 / (np.abs(margins) + np.quantile(np.abs(margins), _NEAR) + 1e-12)
        weights /= weights.max()
        coefficients = ridge_regression(features * weights[:, None], (residuals * weights)[:, None])
        assert self._features is not None
        return facet._replace(bend=Bend(self._features, coefficients[:, 0]))

    def unexplained(self, x: Array, values: Array) -> Array:
        """What is left of each column of `values` at these points, once the farms have explained their part."""
        if self._features is None or len(x) < _LEAST_FLOWS:
            return values
        features = self._features(x[:, : self._farm_count])
        return floats(values - features @ ridge_regression(features, values))

    def _size(self) -> int:
        return sum(part.size for table in self._tables.values() for part in table)
