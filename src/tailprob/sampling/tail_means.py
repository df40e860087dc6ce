"""The mean of a value over weighted failing samples, and whether its tail allows one."""

import math

import numpy as np

from tailprob.basics.arrays import Array, floats, normalised
from tailprob.estimates import Expectation

_TOP_SHARE, _LEAST_TOP = 0.01, 30  # of the weight, and in samples: the tail whose shape is read
_TOO_HEAVY = 0.85  # a Pareto shape; from 1 on there is no mean


def weighted_mean(values: Array, log_weights: Array, families: Array | None = None) -> Expectation:
    """Samples of one family are dependent. The error is that of a ratio, since the weights' sum is an estimate too."""
    weights = normalised(log_weights)
    mean = float(weights @ values)
    terms = by_family(weights * (values - mean), families)
    worth = 1 / float(np.square(by_family(weights, families)).sum())
    variance = float(terms @ terms) * worth / (worth - 1) if worth > 1 else math.inf
    skewness = float(np.sum((terms / variance**0.5) ** 3)) if variance else 0.0
    return judged(Expectation(mean, variance**0.5, skewness), values, weights)


def by_family(terms: Array, families: Array | None) -> Array:
    return terms if families is None else floats(np.bincount(np.unique(families, return_inverse=True)[1], terms))


def judged(mean: Expectation, values: Array, weights: Array) -> Expectation:
    """With its heavy tails named, if it has any."""
    shapes = {side: _shape(sign * values, weights) for side, sign in (("upper", 1), ("lower", -1))}
    if not (heavy := [side for side, shape in shapes.items() if shape > _TOO_HEAVY]):
        return mean
    warning = (
        f"The tail is too heavy for its mean to be estimated: it falls off like a Pareto tail of index "
        f"{1 / max(shapes.values()):.2g}, and at 1 or less there is no mean. Use a quantile, or bound the value."
    )
    return Expectation(mean.value, math.inf, 0.0, heavy[0] if len(heavy) == 1 else "both", (warning,))


def _shape(values: Array, weights: Array) -> float:
    """Hill's estimate (1975), about the median."""
    order = np.argsort(-values)
    values, weights = values[order], weights[order]
    above = np.cumsum(weights)
    top, middle = max(int(np.searchsorted(above, _TOP_SHARE)), _LEAST_TOP), int(np.searchsorted(above, 0.5))
    if top >= middle / 3 or (edge := values[top] - values[middle]) <= 0 or not above[top - 1]:
        return 0.0
    return float(weights[:top] @ np.log((values[:top] - values[middle]) / edge) / above[top - 1])
