"""By how much the worst branch is over its rating, in the samples that violate a limit."""

import numpy as np

from tailprob.basics.arrays import Array
from tailprob.estimates import Expectation
from tailprob.sampling.tail_means import weighted_mean

_MOST_KEPT = 200_000  # samples


class Overloads:
    def __init__(self) -> None:
        self._values, self._log_weights = np.zeros(0), np.zeros(0)

    def add(self, values: Array, log_terms: Array) -> None:
        if len(self._values) < _MOST_KEPT:
            fails = log_terms > -np.inf
            self._values = np.append(self._values, values[fails])
            self._log_weights = np.append(self._log_weights, log_terms[fails])

    def mean(self) -> Expectation | None:
        """None unless a flow was seen to pass its limit."""
        return weighted_mean(self._values, self._log_weights) if self._values.any() else None
