"""A user's record of past injections, as rows of changes in MW, and a test of the Gaussian that was fitted to it.

A record holds forecast errors, or the outputs of "farms", which are the injections of the option `injections`.
"""

import math

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, Indices, Rng
from tailprob.grid.scenario import Setting

# A true Gaussian is rejected with at most this chance. A smaller one would let more heavy tails pass.
_FALSE_ALARM = 1e-3
# The record is compared with its Gaussian at the largest value, the third largest, and so on, up to a quarter of it.
_RANKS = np.array([1, 3, 10, 30, 100, 300, 1000])
# A column is taken for a constant if its sd is under this share of the largest.
_LEAST_RELATIVE_SD = 1e-9


class InjectionRecord:
    """The forecast errors, or else the farms' recorded outputs. If both have as many rows, they are the same hours.

    `setting` holds the grid's farms with any records of them, and its Gaussian injections with any forecast errors.

    Attributes
    ----------
    count : int
        The number of rows.
    has_errors : bool
        Whether the record holds forecast errors.
    draws_gaussians : bool
        Whether there are Gaussian injections that it does not hold, which are drawn beside its rows.
    is_everything : bool
        Whether it holds every random injection, so that nothing is drawn.
    is_sampled : bool
        Whether the grid's own method samples these very rows, and not a distribution that was fitted to them.
    """

    def __init__(self, setting: Setting) -> None:
        self._setting = setting
        self._errors = setting.uncertainty.errors
        farms = setting.farms
        self.has_errors = self._errors is not None
        self.count = len(farms.record if self._errors is None else self._errors)
        # This says whether the farms' joint record has a row for each row of this one.
        self._has_outputs = len(farms.record) == self.count
        # `is_recorded` says whether every farm has a column in that joint record.
        covers_farms = not len(farms) or (self._has_outputs and farms.is_recorded)
        self.draws_gaussians = not self.has_errors and bool(len(setting.uncertainty.buses))
        self.is_everything = covers_farms and not self.draws_gaussians
        self.is_sampled = covers_farms and not self.has_errors

    @classmethod
    def of(cls, setting: Setting) -> "InjectionRecord | None":
        """Return the record of the injections in a grid's `setting`, or None if it has none."""
        return cls(setting) if setting.uncertainty.errors is not None or len(setting.farms.record) else None

    def points(self, rng: Rng, rows: Indices) -> Array:
        """Return these `rows` as changes in MW, of the farms and then of the other injections.

        Any injection that the record does not hold is drawn from its distribution.
        """
        farms = self._setting.farms
        farm_changes = np.zeros((len(rows), len(farms)))
        if not (self._has_outputs and farms.is_recorded):
            farm_changes = farms.changes(rng.standard_normal(farm_changes.shape))
        if self._has_outputs:
            farm_changes[:, farms.recorded] = farms.recorded_changes()[rows]
        if self._errors is not None:
            return np.hstack([farm_changes, self._errors[rows]])
        factor = self._setting.uncertainty.factor
        gaussian_changes = (factor @ rng.standard_normal((factor.shape[1], len(rows)))).T
        return np.hstack([farm_changes, gaussian_changes])

    def contradicts_its_gaussian(self) -> bool:
        """Return whether the forecast errors, at some bus or in their sum, lack the tails of a centred Gaussian."""
        assert self._errors is not None
        columns = np.column_stack([self._errors, self._errors.sum(axis=1)])
        sds = columns.std(axis=0, ddof=1)
        is_random = sds > _LEAST_RELATIVE_SD * sds.max()
        ordered = np.sort(columns[:, is_random] / sds[is_random], axis=0)
        ranks = _RANKS[: max(np.searchsorted(_RANKS, self.count / 4), 1)]
        scores_in_both_tails = np.hstack([ordered[-ranks], -ordered[ranks - 1]])
        # Under the Gaussian, the chance beyond the k-th largest of n values has the law Beta(k, n + 1 - k).
        k = ranks[:, None]
        levels = special.betainc(k, self.count + 1 - k, special.ndtr(-scores_in_both_tails))
        # This is Bonferroni's bound over all these tests, each of which has two sides.
        p_value = 2 * levels.size * np.minimum(levels, 1 - levels).min()
        return bool(p_value < _FALSE_ALARM)

    def gaussian_cv(self, reliability_index: float) -> float:
        """Return the relative error of a Gaussian tail at this index, if its sd was estimated from the record.

        The tail's probability is Phi(-`reliability_index`). From n rows, the sd has a relative error of 1 / sqrt(2 (n -
        1)), and the tail magnifies that by the index squared.
        """
        return max(reliability_index, 1) ** 2 / math.sqrt(2 * (self.count - 1))
