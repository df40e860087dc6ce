"""The curve P[g <= t] as a function of the threshold t, from the weighted samples of one result.

g is the limit state, which is <= 0 at failure. With N samples of weights w_i, the curve is the sum of w_i / N over the
samples with g_i <= t. Its cv (standard error over value) comes from the scatter of that sum's independent terms.

A *family* is a group of dependent samples, such as one Markov chain, and makes one term. A *mode* is one of a
system's limit states. After a *residual correction*, the samples are those of a surrogate (a cheap fit to the model)
that fresh model calls have corrected. They then share a relative error, which is their `allowance` at g = 0 and
grows by their `drift` for each factor of e in the probability.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from tailprob.analysis.samples import of_mode, samples_of, threshold_of
from tailprob.basics import checks
from tailprob.basics.arrays import Array, Mask, floats
from tailprob.result import Result, Samples

# The curve has about this many thresholds. More would make it smoother, and slower to compute.
_POINTS = 200
# The curve ends where its cv passes this value. A larger one gives a longer curve with less reliable ends.
_WORST_CV = 0.2
# A surrogate's curve is given only as far as model calls have checked it: from e^-4 to e^1.5 times P[g <= 0].
_LEAST_LOG_RATIO = -4.0
_MOST_LOG_RATIO = 1.5
# Above g = 0, an importance density supports the curve only while this share of its samples lies higher still.
_LEAST_SHARE_ABOVE = 0.1


@dataclass(frozen=True, eq=False)
class Exceedance:
    """The curve P[g <= threshold], with a pointwise confidence band.

    Attributes
    ----------
    thresholds : ndarray, shape (n,)
        Values of g, in rising order.
    probabilities : ndarray, shape (n,)
        The probability that g is at or under each threshold.
    low, high : ndarray, shape (n,)
        The ends of each probability's confidence interval.
    """

    thresholds: Array
    probabilities: Array
    low: Array
    high: Array


def exceedance(result: Result, level: float = 0.95, *, mode: str | None = None) -> Exceedance:
    """Return P[g <= t] for thresholds t around that of the result, with no further call of the model.

    The curve goes as far as the samples keep its cv under 0.2. After a residual correction it is the surrogate's curve,
    and its band widens away from the result's threshold.

    Parameters
    ----------
    result : Result
        What `estimate` returned, by a method that keeps samples.
    level : float, default 0.95
        The confidence level of the band at each threshold.
    mode : str, optional
        The name of one of a system's modes, to have the curve of that mode in its units. By default it is the system's.

    Returns
    -------
    Exceedance
        A record of four arrays: the rising `thresholds`, their `probabilities`, and the band's `low` and `high` ends.

    Raises
    ------
    InputError
        If the result has no failing samples, or they say too little of the mode.
    """
    samples = samples_of(of_mode(result, mode))
    thresholds = _thresholds(samples.g)
    probabilities, cvs = _probabilities_and_cvs(samples, thresholds)
    kept = _supported(samples, thresholds, cvs)
    if samples.allowance is not None:
        # These are a surrogate's samples. They share an error, which grows with the distance from g = 0.
        log_ratios = np.log(probabilities / probabilities[np.searchsorted(thresholds, 0.0)])
        cvs = np.sqrt(cvs**2 + samples.allowance**2 + ((samples.drift or 0) * log_ratios) ** 2)
        kept &= (log_ratios >= _LEAST_LOG_RATIO) & (log_ratios <= _MOST_LOG_RATIO)
        kept &= (cvs <= _WORST_CV) | (log_ratios == 0)
    z = special.ndtri((1 + checks.fraction("level", level)) / 2)
    log_widths = z * cvs[kept]
    probabilities = probabilities[kept]
    # A smaller probability would have fewer samples under the threshold, so the cv at the lower end is larger.
    low = probabilities * np.exp(-log_widths * (1 + log_widths))
    high = np.minimum(probabilities * np.exp(log_widths), 1)
    # The samples' g counts from the result's threshold, which is 0 unless the result comes from `find_threshold`.
    return Exceedance(thresholds[kept] + threshold_of(result), probabilities, low, high)


def _thresholds(g: Array) -> Array:
    """Return the curve's rising thresholds: 0, and sampled values of g that are closer together in the lower tail.

    `g` holds the margin of each sample. Those that are not finite are ignored.
    """
    values = np.sort(g[np.isfinite(g)])
    if not len(values):
        return np.zeros(1)
    tail_ranks = np.geomspace(1, len(values), _POINTS // 2)
    even_ranks = np.linspace(1, len(values), _POINTS // 2)
    ranks = np.concatenate([tail_ranks, even_ranks]).astype(int)
    return floats(np.union1d(values[ranks - 1], [0.0]))


def _probabilities_and_cvs(samples: Samples, thresholds: Array) -> tuple[Array, Array]:
    """Return the estimate of P[g <= t] at each threshold, and its cv.

    `samples` holds the margins `g` of the samples that were kept, with their `log_weights` and their `families`, and
    the `count` N of all that were drawn. At least one must fail. Both results have the shape of `thresholds`.
    """
    order = np.argsort(samples.g, kind="stable")
    # The weights are taken relative to the heaviest failure's, so that they neither overflow nor vanish.
    log_unit = samples.log_weights[samples.g <= 0].max()
    weights = np.exp(np.clip(samples.log_weights[order] - log_unit, -300, 300))
    _, families = np.unique(samples.families[order], return_inverse=True)
    counts_under = np.searchsorted(samples.g[order], thresholds, side="right")
    moments = []
    for count in counts_under:
        # The samples of one family are dependent, so each family is one term.
        terms = np.bincount(families[:count], weights[:count])
        moments.append((terms.sum(), terms @ terms))
    sums, sums_of_squares = floats(moments).T
    squared_cvs = np.maximum(sums_of_squares / sums**2 - 1 / samples.count, 0)
    # No cv is under 2 / N, even where all the terms happen to be equal.
    cvs = np.sqrt(squared_cvs + 4 / samples.count**2)
    probabilities = np.exp(np.log(sums / samples.count) + log_unit)
    return np.minimum(probabilities, 1), cvs


def _supported(samples: Samples, thresholds: Array, cvs: Array) -> Mask:
    """Return the mask of the unbroken stretch of thresholds around 0 at which the estimate is good enough.

    `thresholds` rise and include 0, and `cvs` has the estimate's cv at each. The stretch ends where the cv passes
    both `_WORST_CV` and 1.25 times the cv at 0. For importance samples it also ends, above 0, where the cv passes
    both 0.05 and twice the cv at 0, or where too few samples have a higher g. The threshold 0 is always kept.
    """
    zero_index = int(np.searchsorted(thresholds, 0.0))
    cv_at_zero = cvs[zero_index]
    is_poor = cvs > max(_WORST_CV, 1.25 * cv_at_zero)
    # Importance samples have unequal weights, and each is a family of one.
    is_importance_sample = np.ptp(samples.log_weights) > 0 and len(np.unique(samples.families)) == len(samples.g)
    if is_importance_sample:
        # Above g = 0 an importance density thins out, and the sum falls short before its scatter shows it.
        counts_above = samples.count - np.searchsorted(np.sort(samples.g), thresholds, side="right")
        has_grown = cvs > max(2 * cv_at_zero, 0.05)
        is_thin = counts_above < _LEAST_SHARE_ABOVE * samples.count
        is_poor |= (thresholds > 0) & (has_grown | is_thin)
    is_poor[zero_index] = False
    stretch_labels = np.cumsum(is_poor)
    return np.asarray((stretch_labels == stretch_labels[zero_index]) & ~is_poor)
