"""The rows of a user's record, as changes of a grid's injections."""

import math

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, Indices, Rng
from tailprob.grid.scenario import Setting

# A Gaussian is set aside if its record would come about with less than this chance.
_FALSE_ALARM = 1e-3
# The record is compared with its Gaussian at the largest value, the third largest, and so on.
_RANKS = np.array([1, 3, 10, 30, 100, 300, 1000])


class InjectionRecord:
    """The forecast errors, or else the farms' recorded outputs. If both have as many rows, they are the same hours.

    It `is_everything` if nothing else is random. It `is_sampled` if the grid's own method draws its rows as they are.
    """

    def __init__(self, setting: Setting) -> None:
        self._setting, self._errors, outputs = setting, setting.uncertainty.errors, setting.farms.record
        self.count = len(outputs if self._errors is None else self._errors)
        self._has_outputs = len(outputs) == self.count
        covers_farms = not len(setting.farms) or (self._has_outputs and setting.farms.is_recorded)
        self.draws_gaussians = self._errors is None and bool(len(setting.uncertainty.buses))
        self.is_everything = covers_farms and not self.draws_gaussians
        self.is_sampled = self._errors is None and covers_farms
        self.has_errors = self._errors is not None

    @classmethod
    def of(cls, setting: Setting) -> "InjectionRecord | None":
        return cls(setting) if setting.uncertainty.errors is not None or len(setting.farms.record) else None

    def points(self, rng: Rng, rows: Indices) -> Array:
        """The changes in MW of the farms and then of the other injections. What is not recorded is drawn."""
        farms, factor = self._setting.farms, self._setting.uncertainty.factor
        w = np.zeros((len(rows), len(farms)))
        if not (self._has_outputs and farms.is_recorded):
            w = farms.changes(rng.standard_normal(w.shape))
        if self._has_outputs:
            w[:, farms.recorded] = farms.recorded_changes()[rows]
        if self._errors is not None:
            return np.hstack([w, self._errors[rows]])
        return np.hstack([w, (factor @ rng.standard_normal((factor.shape[1], len(rows)))).T])

    def contradicts_its_gaussian(self) -> bool:
        """Whether the tails of the forecast errors, at some bus or in their sum, are not those of the fitted law."""
        assert self._errors is not None
        columns = np.column_stack([self._errors, self._errors.sum(axis=1)])
        sds = columns.std(axis=0, ddof=1)
        is_random = sds > 1e-9 * sds.max()
        ordered = np.sort(columns[:, is_random] / sds[is_random], axis=0)
        ranks = _RANKS[: max(np.searchsorted(_RANKS, self.count / 4), 1)]
        scores = np.hstack([ordered[-ranks], -ordered[ranks - 1]])
        # Under the Gaussian, the chance beyond the k-th largest of n values has the law Beta(k, n + 1 - k).
        shapes = ranks[:, None], self.count + 1 - ranks[:, None]
        chances = special.betainc(*shapes, special.ndtr(-scores))
        return bool(2 * chances.size * np.minimum(chances, 1 - chances).min() < _FALSE_ALARM)

    def gaussian_cv(self, reliability_index: float) -> float:
        """The relative error of a Gaussian tail at this index, from an sd that was estimated on so many rows."""
        return max(reliability_index, 1) ** 2 / math.sqrt(2 * (self.count - 1))
