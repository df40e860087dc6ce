"""Bounds on the variance of ALOE, the importance sampler for a union of events.

For J events with the probabilities P_j, the squared coefficient of variation (cv) of one sample is at most
min(sum(P_j) / max(P_j) - 1, (J + 1 / J - 2) / 4). See Owen, Maximov and Chertkov (2019), equations 8 and 11.
"""

import math

import numpy as np

from tailprob.basics import checks
from tailprob.basics.arrays import Array, log_sum


def relative_variance_bound(log_probabilities: Array) -> float:
    """Return the upper bound on one ALOE sample's squared cv, given the events' `log_probabilities`, of shape (J,)."""
    count = int(np.isfinite(log_probabilities).sum())
    if count == 0:
        return 0.0
    by_probabilities = math.expm1(log_sum(log_probabilities) - log_probabilities.max())
    by_count = (count + 1 / count - 2) / 4
    return min(by_probabilities, by_count)


def samples_needed(log_probabilities: Array, target_cv: float) -> int:
    """Return a number of ALOE samples whose mean is sure to have a cv of at most `target_cv`.

    `log_probabilities` holds the natural logarithm of each event's probability.
    """
    return max(1, math.ceil(relative_variance_bound(log_probabilities) / checks.positive("target_cv", target_cv) ** 2))
