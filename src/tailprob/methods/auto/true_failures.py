"""Weighted failures of the true model, from estimates that were given up. They need no surrogate."""

import math
from collections.abc import Callable

import numpy as np

from tailprob.arrays import Array, Rng, effective_size, floats, log_sum, log_sum_rows
from tailprob.methods.auto.families import fit_families
from tailprob.methods.auto.prediction import MOST_LOG_VARIANCE, tempered
from tailprob.proposals.base import Mixture, Proposal

_MOST_NUMBERS = 2**22  # that are kept of one round
_LEAST_SIZE = 12  # effective failures in a fit


class TrueFailures:
    """Every round's failures count, weighted as if they came from the mixture of all rounds."""

    def __init__(self, dim: int) -> None:
        self.u, self.g = np.zeros((0, dim)), np.zeros(0)
        self._rounds: list[tuple[Callable[[Array], Array], int]] = []
        self._log_density = np.zeros(0)  # of all rounds together, times their samples

    def __len__(self) -> int:
        return len(self.u)

    @property
    def log_probability(self) -> float:
        return log_sum(-self._log_density)

    def add(self, log_ratio: Callable[[Array], Array], count: int, failing: Array, g: Array) -> None:
        """The failures among `count` samples of a density with this ratio to the standard normal."""
        if len(failing) > (room := _MOST_NUMBERS // failing.shape[1]):
            failing, g, count = failing[:room], g[:room], count * room // len(failing)
        if len(self.u):
            self._log_density = np.logaddexp(self._log_density, log_ratio(self.u) + math.log(count))
        self._rounds.append((log_ratio, count))
        if len(failing):
            density = log_sum_rows(np.column_stack([ratio(failing) + math.log(n) for ratio, n in self._rounds]))
            self.u, self.g = np.vstack([self.u, failing]), np.concatenate([self.g, g])
            self._log_density = np.concatenate([self._log_density, density])

    def fit(self, rng: Rng, basis: Array, others: list[Proposal]) -> Mixture:
        weights = tempered(-self._log_density, _LEAST_SIZE)
        return fit_families(rng, self.u, weights, effective_size(weights), basis, others, holds_out=True)

    def relative_variance(self, log_ratios: Array) -> float:
        """Of one sample of a density with these ratios at the failures."""
        return math.expm1(
            min(log_sum(self.log_variance_parts(log_ratios)) - 2 * self.log_probability, MOST_LOG_VARIANCE)
        )

    def log_variance_parts(self, log_ratios: Array) -> Array:
        """Each failure's part in the second moment of a sampler with these ratios there."""
        return floats(-self._log_density - log_ratios)
