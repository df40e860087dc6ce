"""The mean of a value over weighted failing samples, and the check of whether its tail allows a mean at all.

Samples that have the same label in `families` are dependent, as those of one Markov chain are, and count as one term.
Where `families` is None, all samples are independent.
"""

import math

import numpy as np

from tailprob.basics.arrays import Array, floats, normalised
from tailprob.estimates import Expectation

# A tail's shape is read from this share of the weight. A smaller share has less bias, and more noise.
_TAIL_SHARE = 0.01

# It is read from at least this many samples.
_LEAST_TAIL_SAMPLES = 30

# Above this Pareto shape, a mean converges too slowly to estimate. From 1 on, there is none.
_TOO_HEAVY = 0.85


def weighted_mean(values: Array, log_weights: Array, families: Array | None = None) -> Expectation:
    """Return the weighted mean of the `values`, with its standard error and skewness.

    The error is that of a ratio, since the sum of the weights is an estimate too.

    `values` and `log_weights`, which are the log importance weights, have one entry for each sample.
    """
    weights = normalised(log_weights)
    mean = float(weights @ values)
    terms = by_family(weights * (values - mean), families)
    effective_size = 1 / float(np.square(by_family(weights, families)).sum())
    variance = float(terms @ terms) * effective_size / (effective_size - 1) if effective_size > 1 else math.inf
    skewness = float(np.sum((terms / variance**0.5) ** 3)) if variance else 0.0
    return with_tail_check(Expectation(mean, std_error=variance**0.5, skewness=skewness), values, weights)


def by_family(terms: Array, families: Array | None) -> Array:
    """Return the sum of the samples' `terms` within each family."""
    if families is None:
        return terms
    family_numbers = np.unique(families, return_inverse=True)[1]
    return floats(np.bincount(family_numbers, terms))


def with_tail_check(mean: Expectation, values: Array, weights: Array) -> Expectation:
    """Return the `mean` of these values as it is, or with an infinite error and a warning if a tail is too heavy.

    The `weights` add up to 1.
    """
    shapes = {"upper": _upper_tail_shape(values, weights), "lower": _upper_tail_shape(-1 * values, weights)}
    heavy_sides = [side for side, shape in shapes.items() if shape > _TOO_HEAVY]
    if not heavy_sides:
        return mean
    warning = (
        f"The tail is too heavy for its mean to be estimated: it falls off like a Pareto tail of index "
        f"{1 / max(shapes.values()):.2g}, and at 1 or less there is no mean. Use a quantile, or bound the value."
    )
    side = heavy_sides[0] if len(heavy_sides) == 1 else "both"
    return Expectation(mean.value, std_error=math.inf, skewness=0.0, heavy_tail=side, warnings=(warning,))


def _upper_tail_shape(values: Array, weights: Array) -> float:
    """Return Hill's estimate (1975) of the upper tail's Pareto shape, about the median, or 0 if there is no tail.

    `values` and `weights` have one entry for each sample, and the weights add up to 1.
    """
    order = np.argsort(-values)
    values = values[order]
    weights = weights[order]
    weight_above = np.cumsum(weights)
    tail_count = max(int(np.searchsorted(weight_above, _TAIL_SHARE)), _LEAST_TAIL_SAMPLES)
    median_row = int(np.searchsorted(weight_above, 0.5))
    if tail_count >= median_row / 3:
        return 0.0
    tail_start = values[tail_count] - values[median_row]
    tail_weight = weight_above[tail_count - 1]
    if tail_start <= 0 or not tail_weight:
        return 0.0
    log_excesses = np.log((values[:tail_count] - values[median_row]) / tail_start)
    return float(weights[:tail_count] @ log_excesses / tail_weight)
