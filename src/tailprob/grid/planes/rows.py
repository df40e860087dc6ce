"""Samples whose wind farms are rows of a measured record, each with Gaussian injections that pass a limit's plane.

A plane is one limit, linearised in the injections, and is passed where that limit is violated. Its factor multiplies
its probability, as the chance of its outage does.
"""

import math
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Rng, draw_indices, floats, log_sum_rows, normalised
from tailprob.grid.planes.planes import MOST_CHANCES, Drawn, Planes


class RowSampler(NamedTuple):
    """Draws rows of a record in proportion to their chances of a violation.

    Attributes
    ----------
    w : Array
        The record: the changes of the farms' outputs in MW, with the shape (rows, farms).
    planes : Planes
        The limits.
    chances : Array
        The chance with which each row is drawn.
    log_masses : Array
        The log of each plane's probability over the record, times its factor.
    record_cv : float
        The relative error that the record's length leaves in the probability, however many samples are drawn.
    efficiency : float
        The effective share of the farms' samples, which is 1 since the chances are exact.
    """

    w: Array
    planes: Planes
    chances: Array
    log_masses: Array
    record_cv: float
    efficiency: float = 1.0

    @classmethod
    def of(cls, w: Array, planes: Planes) -> "RowSampler":
        """Return the sampler for this record. A row's weight is the sum of its chances of passing a plane, up to 1."""
        by_row = []
        by_plane = []
        for chunk in np.array_split(w, 1 + len(w) * len(planes) // MOST_CHANCES):
            log_chances = planes.log_chances(chunk)
            by_row.append(np.minimum(log_sum_rows(log_chances), 0))
            by_plane.append(log_sum_rows(log_chances.T))
        log_union_bounds = np.concatenate(by_row)
        can_fail = log_union_bounds.max() > -np.inf
        chances = normalised(log_union_bounds) if can_fail else np.full(len(w), 1 / len(w))
        log_masses = log_sum_rows(np.column_stack(by_plane)) - math.log(len(w))
        return cls(w, planes, chances, log_masses, record_cv(chances))

    @property
    def most_rows(self) -> int:
        """The most samples that should be drawn at one time."""
        return self.planes.batch_limit

    def draw(self, rng: Rng, count: int, pool: int = 1) -> Drawn:
        """Return `count` weighted samples. A row has no standard normals, so their u is empty. `pool` is not used."""
        rows = draw_indices(rng, self.chances, count)
        passing = self.planes.passing(rng, self.w[rows])
        log_weights = passing.log_weights - np.log(len(self.w) * self.chances[rows])
        return Drawn(u=np.zeros((count, 0)), w=self.w[rows], log_weights=log_weights, passing=passing)


def record_cv(terms: Array) -> float:
    """Return the relative error of the mean of a record's terms, one for each row, as an estimate of the long run.

    Neighbouring hours violate a limit together, so blocks of the square root of the length are taken as independent.
    The error is never less than it would be for independent rows.
    """
    deviations = terms - terms.mean()
    block_starts = np.arange(0, len(terms), max(math.isqrt(len(terms)), 1))
    block_sums = floats(np.add.reduceat(deviations, block_starts))
    return math.sqrt(max(block_sums @ block_sums, deviations @ deviations)) / float(terms.sum())
