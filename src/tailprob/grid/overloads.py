"""The mean amount by which the worst branch is over its flow limit, given that some limit is violated."""

import numpy as np

from tailprob.basics.arrays import Array
from tailprob.estimates import Expectation
from tailprob.sampling.tail_means import weighted_mean

# No further batch is stored once there are this many samples. More would take memory and barely sharpen the mean.
_MOST_KEPT = 200_000


class Overloads:
    """Collects the overloads of the samples that violate a limit, with their importance weights."""

    def __init__(self) -> None:
        self._values = np.zeros(0)
        self._log_weights = np.zeros(0)

    def add(self, values: Array, log_terms: Array) -> None:
        """Store a batch of samples.

        `values` holds each sample's largest overload, in MW or MVA. `log_terms` holds the log of its importance weight,
        or -inf if it violates no limit.
        """
        if len(self._values) < _MOST_KEPT:
            violates = log_terms > -np.inf
            self._values = np.append(self._values, values[violates])
            self._log_weights = np.append(self._log_weights, log_terms[violates])

    def mean(self) -> Expectation | None:
        """Return the weighted mean overload, or None if no flow was seen to pass its limit."""
        return weighted_mean(self._values, self._log_weights) if self._values.any() else None
