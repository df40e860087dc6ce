"""Wide, weighted samples of the farms, which show where a curved plane is passed.

Particles that descend a margin cannot reach a violation that lies behind a rise. These samples ignore the slope.
"""

import math
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Rng, floats, log_sum_rows, squared_norms
from tailprob.grid.planes.planes import Planes, log_passing
from tailprob.grid.wind.farms import Farms

_SAMPLES = 4000
# Samples are spread by one of these factors: half of them in all farms, and the others in one farm at a time.
_SPREADS = floats([1.0, 1.5, 2.2, 3.3])


class Passed(NamedTuple):
    """For each plane: its probability times its factor, the effective samples behind that, and points that pass it."""

    log_masses: Array
    effective_sizes: Array
    u: Array


class WideSamples:
    def __init__(self, rng: Rng, farms: Farms) -> None:
        self._rng, dim = rng, len(farms)
        spreads = rng.choice(_SPREADS, _SAMPLES)[:, None]
        is_spread = (np.arange(dim) == rng.integers(dim, size=(_SAMPLES, 1))) | (rng.random((_SAMPLES, 1)) < 0.5)
        self._u = np.where(is_spread, spreads, 1) * rng.standard_normal((_SAMPLES, dim))
        self._w = farms.rough_changes(farms.scores(self._u))
        self._features: Array | None = None
        self._log_weights = -_log_density_ratio(self._u) - math.log(_SAMPLES)

    def passed(self, planes: Planes, particles: int) -> Passed:
        """For curved planes, which all have the same features in one run."""
        assert planes.features is not None
        if self._features is None:
            self._features = planes.features(self._w)
        margins = planes.gaps[:, None] - planes.by_farms @ self._w.T + planes.bends @ self._features.T
        log_terms = log_passing(margins, planes.sds[:, None]) + planes.log_factors[:, None] + self._log_weights
        log_masses = log_sum_rows(log_terms)
        shares = np.exp(log_terms - np.nan_to_num(log_masses, neginf=0)[:, None])
        marks = (np.arange(particles) + self._rng.random()) / particles
        picks = np.array([np.searchsorted(edges, marks) for edges in np.cumsum(shares, axis=1)], np.intp)
        sizes = np.where(log_masses > -np.inf, 1 / np.maximum(squared_norms(shares), 1e-300), 0)
        return Passed(log_masses, sizes, self._u[np.minimum(picks, _SAMPLES - 1)].reshape(len(planes), particles, -1))


def _log_density_ratio(u: Array) -> Array:
    """The samples' density over that of standard normals."""
    by_farm = np.square(u)[:, None, :] * (1 - _SPREADS[:, None] ** -2) / 2 - np.log(_SPREADS[:, None])
    all_farms = log_sum_rows(by_farm.sum(axis=2)) - math.log(len(_SPREADS))
    one_farm = log_sum_rows(by_farm.reshape(len(u), -1)) - math.log(by_farm[0].size)
    return floats(np.logaddexp(all_farms, one_farm) - math.log(2))
