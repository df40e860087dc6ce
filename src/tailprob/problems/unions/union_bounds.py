"""What theory guarantees when a union of events is sampled."""

import math

import numpy as np

from tailprob.basics import checks
from tailprob.basics.arrays import Array, log_sum


def relative_variance_bound(log_probabilities: Array) -> float:
    """One ALOE sample's squared cv is at most this (Owen et al., equations 8 and 11)."""
    count = int(np.isfinite(log_probabilities).sum())
    if count == 0:
        return 0.0
    return min(math.expm1(log_sum(log_probabilities) - log_probabilities.max()), (count + 1 / count - 2) / 4)


def samples_needed(log_probabilities: Array, target_cv: float) -> int:
    return max(1, math.ceil(relative_variance_bound(log_probabilities) / checks.positive("target_cv", target_cv) ** 2))
