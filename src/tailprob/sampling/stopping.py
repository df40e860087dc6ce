"""The rule for when an estimate has enough samples, and how a target is shared among several estimates.

An estimate's cv is its standard error over its value. Stopping at the first dip of the cv would favour runs that have
not yet met their large weights. So a run stops only at a count of samples that its earlier rounds had forecast to be
enough.

`target_cv` is the cv that was asked for. If it is None, sampling goes on until the budget is spent.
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
    """Return whether `count` samples with this `cv` are enough, where the earlier ones had forecast `planned_count`.

    They are if the cv is at most `target_cv`, and the count has reached that forecast.
    """
    return target_cv is not None and count >= planned_count and cv <= target_cv


def planned_count(cv: float, target_cv: float | None, count: int, most: int, effective_size: float = math.inf) -> int:
    """Forecast how many samples in all would reach the target and leave enough effective failures, up to `most`.

    The `count` samples so far have this `cv`, and are worth `effective_size` equally weighted failures.
    """
    if target_cv is None or not math.isfinite(cv):
        return most
    growth = max(_RESERVE * (cv / target_cv) ** 2, MIN_FAILURES / effective_size)
    return math.ceil(min(count * growth, most))


def tightened_targets(error_parts: Array, shortfalls: Array, cvs: Array, targets: Array) -> Array:
    """Return new target cvs for several estimates, so that the values which are made from them meet their own.

    Parameters
    ----------
    error_parts
        Each estimate's part in the error of each value that misses its target, with shape (values, estimates).
    shortfalls
        Each of those values' errors, divided by what is allowed.
    cvs
        The estimates' present cvs.
    targets
        The estimates' present target cvs, which are never loosened.

    Returns
    -------
    Array
        A target for each estimate. One with a notable part in some value's error gets its present cv divided by a
        little more than the largest such shortfall, if that is tighter. The others keep their targets.
    """
    is_notable = error_parts >= _NOTABLE * error_parts.max(axis=1, keepdims=True)
    factors = np.where(is_notable, _RESERVE * shortfalls[:, None], 0).max(axis=0, initial=0)
    tightened = np.minimum(targets, cvs / np.maximum(factors, 1))
    return floats(np.where(factors > 0, tightened, targets))
