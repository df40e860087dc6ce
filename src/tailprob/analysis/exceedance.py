"""P[g <= t] as a function of t."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from tailprob.analysis.samples import of_mode, samples_of
from tailprob.basics import checks
from tailprob.basics.arrays import Array, Mask, floats
from tailprob.result import Result, Samples

_POINTS = 200
_WORST_CV = 0.2
# A stand-in's curve is given only about as far as its calls have checked it, in factors of e from g = 0.
_DEEPEST, _SHALLOWEST = -4.0, 1.5


@dataclass(frozen=True, eq=False)
class Exceedance:
    """P[g <= threshold], with a pointwise band."""

    thresholds: Array
    probabilities: Array
    low: Array
    high: Array


def exceedance(result: Result, level: float = 0.95, *, mode: str | None = None) -> Exceedance:
    """The curve around the result's own threshold, as far as the samples keep its cv under 0.2.

    After an estimate by sizes it is the stand-in's curve, and its band widens away from that threshold.
    For a system, name a `mode` to have it in that mode's units.
    """
    samples = samples_of(of_mode(result, mode))
    thresholds = _thresholds(samples.g)
    probabilities, cvs = _cumulative(samples, thresholds)
    kept = _supported(samples, thresholds, cvs)
    if samples.allowance is not None:
        depths = np.log(probabilities / probabilities[np.searchsorted(thresholds, 0.0)])
        cvs = np.sqrt(cvs**2 + samples.allowance**2 + ((samples.drift or 0) * depths) ** 2)
        kept &= (depths >= _DEEPEST) & (depths <= _SHALLOWEST) & ((cvs <= _WORST_CV) | (depths == 0))
    width = special.ndtri((1 + checks.fraction("level", level)) / 2) * cvs[kept]
    thresholds, probabilities = thresholds[kept] + result.settings.get("threshold", 0.0), probabilities[kept]
    # A smaller probability would have fewer samples under the threshold, so the cv at the lower end is larger.
    low = probabilities * np.exp(-width * (1 + width))
    return Exceedance(thresholds, probabilities, low, np.minimum(probabilities * np.exp(width), 1))


def _thresholds(g: Array) -> Array:
    """0, and sampled values of g, closer together in the lower tail."""
    if not len(values := np.sort(g[np.isfinite(g)])):
        return np.zeros(1)
    ranks = np.concatenate([space(1, len(values), _POINTS // 2) for space in (np.geomspace, np.linspace)])
    return floats(np.union1d(values[ranks.astype(int) - 1], [0.0]))


def _cumulative(samples: Samples, thresholds: Array) -> tuple[Array, Array]:
    order, unit = np.argsort(samples.g, kind="stable"), samples.log_weights[samples.g <= 0].max()
    weights = np.exp(np.clip(samples.log_weights[order] - unit, -300, 300))
    families = np.unique(samples.families[order], return_inverse=True)[1]
    counts = np.searchsorted(samples.g[order], thresholds, side="right")
    totals = (np.bincount(families[:count], weights[:count]) for count in counts)
    sums, squares = floats([(terms.sum(), terms @ terms) for terms in totals]).T
    cvs = np.sqrt(np.maximum(squares / sums**2 - 1 / samples.count, 0) + 4 / samples.count**2)
    return np.minimum(np.exp(np.log(sums / samples.count) + unit), 1), cvs


def _supported(samples: Samples, thresholds: Array, cvs: Array) -> Mask:
    centre = int(np.searchsorted(thresholds, 0.0))
    is_poor = cvs > max(_WORST_CV, 1.25 * cvs[centre])
    is_from_a_proposal = np.ptp(samples.log_weights) > 0 and len(np.unique(samples.families)) == len(samples.g)
    if is_from_a_proposal:
        # Above its own threshold a proposal thins out, and the sum falls short before its scatter shows it.
        beyond = samples.count - np.searchsorted(np.sort(samples.g), thresholds, side="right")
        is_poor |= (thresholds > 0) & ((cvs > max(2 * cvs[centre], 0.05)) | (beyond < 0.1 * samples.count))
    is_poor[centre] = False
    stretch = np.cumsum(is_poor)
    return np.asarray((stretch == stretch[centre]) & ~is_poor)
