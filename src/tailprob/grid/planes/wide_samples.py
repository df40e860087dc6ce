"""Wide, weighted samples of the wind farms, which show where a limit's plane is passed if it is curved in the farms.

Particles that descend a margin cannot reach a violation that lies behind a rise. These samples ignore the slope. u
holds the farms in standard normal space.

A margin is the room left to a limit, and its plane is passed where that is negative. A plane's factor multiplies its
probability, as the chance of its outage does. Its features are the functions of the farms' MW that make it curved.
"""

import math
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Rng, floats, log_sum_rows, squared_norms
from tailprob.grid.planes.planes import Planes, log_passing
from tailprob.grid.wind.farms import Farms

# More samples would find rarer violations, and make each look at a plane slower.
_SAMPLES = 4000
# Samples are spread by one of these factors: half of them in all farms, and the others in one farm at a time.
_SPREADS = floats([1.0, 1.5, 2.2, 3.3])


class PassingSamples(NamedTuple):
    """What the wide samples show of each plane.

    Attributes
    ----------
    log_masses : Array
        The log of the plane's probability times its factor.
    effective_sizes : Array
        The effective number of samples behind that.
    u : Array
        Samples drawn by their weighted chance of passing the plane, with the shape (planes, particles, farms).
    """

    log_masses: Array
    effective_sizes: Array
    u: Array


class WideSamples:
    """One set of wide samples of the farms, which serves all the planes of a run."""

    def __init__(self, rng: Rng, farms: Farms) -> None:
        dim = len(farms)
        spreads = rng.choice(_SPREADS, _SAMPLES)[:, None]
        is_chosen_farm = np.arange(dim) == rng.integers(dim, size=(_SAMPLES, 1))
        spreads_all_farms = rng.random((_SAMPLES, 1)) < 0.5
        self._rng = rng
        self._u = np.where(is_chosen_farm | spreads_all_farms, spreads, 1) * rng.standard_normal((_SAMPLES, dim))
        self._w = farms.rough_changes(farms.scores(self._u))
        self._log_weights = -_log_density_ratio(self._u) - math.log(_SAMPLES)
        self._features: Array | None = None

    def passing(self, planes: Planes, particles: int) -> PassingSamples:
        """Return each curved plane's probability, with so many `particles` that pass it.

        The planes of every call must have the same features, whose values are computed once.
        """
        assert planes.features is not None
        if self._features is None:
            self._features = planes.features(self._w)
        margins = planes.gaps[:, None] - planes.by_farms @ self._w.T + planes.bends @ self._features.T
        log_terms = log_passing(margins, planes.sds[:, None]) + planes.log_factors[:, None] + self._log_weights
        log_masses = log_sum_rows(log_terms)
        shares = np.exp(log_terms - np.nan_to_num(log_masses, neginf=0)[:, None])
        effective_sizes = np.where(log_masses > -np.inf, 1 / np.maximum(squared_norms(shares), 1e-300), 0)
        # The particles are drawn by systematic resampling.
        marks = (np.arange(particles) + self._rng.random()) / particles
        picks = np.array([np.searchsorted(cumulative, marks) for cumulative in np.cumsum(shares, axis=1)], np.intp)
        u = self._u[np.minimum(picks, _SAMPLES - 1)].reshape(len(planes), particles, -1)
        return PassingSamples(log_masses, effective_sizes, u)


def _log_density_ratio(u: Array) -> Array:
    """Return the log of the wide samples' density over the standard normal one, at each row of u."""
    # This is the log ratio for each sample, spread and farm.
    log_ratios = np.square(u)[:, None, :] * (1 - _SPREADS[:, None] ** -2) / 2 - np.log(_SPREADS[:, None])
    all_farms = log_sum_rows(log_ratios.sum(axis=2)) - math.log(len(_SPREADS))
    one_farm = log_sum_rows(log_ratios.reshape(len(u), -1)) - math.log(log_ratios[0].size)
    return floats(np.logaddexp(all_farms, one_farm) - math.log(2))
