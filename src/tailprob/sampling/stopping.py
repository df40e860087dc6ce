"""The one rule for when an estimate has enough samples, and how a target is shared among several estimates.

Stopping at the first dip of the cv would favour runs that have not yet met their large weights. So a run stops only at
a count of samples that its earlier rounds had forecast to be enough.
"""

import math

import numpy as np

from tailprob.basics.arrays import Array, floats
from tailprob.sampling.diagnostics import MIN_FAILURES

# A forecast asks for this many times the samples that it needs, so that noise seldom costs another round.
_RESERVE = 1.03
# An estimate is tightened for the sake of a value if it brings at least this share of the largest part of its error.
_NOTABLE = 0.2


def may_stop(cv: float, target_cv: float | None, count: int, planned_count: int) -> bool:
    """Whether `count` samples with this `cv` are enough, where the earlier ones had forecast `planned_count`."""
    return target_cv is not None and count >= planned_count and cv <= target_cv


def planned_count(cv: float, target_cv: float | None, count: int, most: int, effective_size: float = math.inf) -> int:
    """The samples that would reach the target and leave enough effective failures, up to `most`."""
    if target_cv is None or not math.isfinite(cv):
        return most
    shortfall = max(_RESERVE * (cv / target_cv) ** 2, MIN_FAILURES / effective_size)
    return math.ceil(min(count * shortfall, most))


def tightened_targets(error_parts: Array, shortfalls: Array, cvs: Array, targets: Array) -> Array:
    """New targets for several estimates, which values that are made from them need in order to meet their own.

    `error_parts` has a row for each value that misses its target, with each estimate's part in that value's error.
    `shortfalls` are those values' errors over what is allowed, and `cvs` are the estimates' present errors.
    """
    is_notable = error_parts >= _NOTABLE * error_parts.max(axis=1, keepdims=True)
    factors = np.where(is_notable, _RESERVE * shortfalls[:, None], 0).max(axis=0, initial=0)
    return floats(np.where(factors > 0, np.minimum(targets, cvs / np.maximum(factors, 1)), targets))
