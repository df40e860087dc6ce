"""Samples that are rows of the farms' own record, each with normals that pass a plane."""

import math
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Rng, draw_indices, floats, log_sum_rows, normalised
from tailprob.grid.planes.planes import Drawn, Planes

_MOST_CHANCES = 2**22  # of a plane in a row, at one time


class RowSampler(NamedTuple):
    """Rows of the changes `w` are drawn with these `chances`. `log_masses` are as those of a `Sampler`.

    `record_cv` is the error that the record's length leaves in the probability, however many samples are drawn.
    """

    w: Array
    planes: Planes
    chances: Array
    log_masses: Array
    record_cv: float
    efficiency: float = 1.0

    @classmethod
    def of(cls, w: Array, planes: Planes) -> "RowSampler":
        """Each row gets the sum of its chances of passing the planes, up to 1."""
        log_unions, log_sums = [], []
        for rows in np.array_split(w, 1 + len(w) * len(planes) // _MOST_CHANCES):
            log_chances = planes.log_chances(rows)
            log_unions.append(np.minimum(log_sum_rows(log_chances), 0))
            log_sums.append(log_sum_rows(log_chances.T))
        logs = np.concatenate(log_unions)
        chances = normalised(logs) if logs.max() > -np.inf else np.full(len(w), 1 / len(w))
        log_masses = log_sum_rows(np.column_stack(log_sums)) - math.log(len(w))
        return cls(w, planes, chances, log_masses, record_cv(chances))

    @property
    def most_rows(self) -> int:
        return max(_MOST_CHANCES // max(len(self.planes), self.planes.by_normals.shape[1], self.w.shape[1]), 16)

    def draw(self, rng: Rng, count: int, pool: int = 1) -> Drawn:
        """A row has no standard normals, so its `u` is empty. No `pool` is needed, as the chances are exact."""
        rows = draw_indices(rng, self.chances, count)
        passing = self.planes.passing(rng, self.w[rows])
        log_weights = passing.log_weights - np.log(len(self.w) * self.chances[rows])
        return Drawn(np.zeros((count, 0)), self.w[rows], log_weights, passing)


def record_cv(terms: Array) -> float:
    """The relative error of the mean of a record's terms, as an estimate of the long run.

    Neighbouring hours violate a limit together, so blocks of the square root of the length are taken as independent.
    """
    deviations = terms - terms.mean()
    sums = floats(np.add.reduceat(deviations, np.arange(0, len(terms), max(math.isqrt(len(terms)), 1))))
    return math.sqrt(max(sums @ sums, deviations @ deviations)) / float(terms.sum())
