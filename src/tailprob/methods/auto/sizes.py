"""The estimate from the sizes of a stand-in's errors.

A call on the stand-in's boundary shows its error r = g - s there. Were that the error everywhere, the probability
would be F(-r), so the mean of F(-r) over such calls estimates it. That is exact if the error does not change across the
boundary, and so its bias is of second order in the error.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, Mask, Rng, effective_size, floats, log_sum
from tailprob.methods.auto.calls import Batch, Role
from tailprob.methods.auto.curve import Curve, systematic
from tailprob.methods.auto.surrogate import Surrogate
from tailprob.methods.auto.tuning import BAND, BIAS, DEEP_SHARE, FLATTEST, LARGEST_SHIFT, UNMET, UNSEEN

_WEIGHED = 1500  # points, among which calls are drawn


class Sizes(NamedTuple):
    """Each call's `shifts` is log F(-r) - log F(0). Those that are `is_deep` lie inside the failure region instead.

    `depths` say how far inside, on the same scale. The `weights` undo the favour that doubtful points were drawn with.
    """

    shifts: Array
    weights: Array
    depths: Array
    is_deep: Mask

    @classmethod
    def none(cls) -> "Sizes":
        return cls(np.zeros(0), np.zeros(0), np.zeros(0), np.zeros(0, bool))

    @classmethod
    def of(cls, curve: Curve, stand_in: Surrogate, batch: Batch, margins: Array) -> "Sizes":
        """A call without a number has an infinite shift."""
        s, is_whole = stand_in.margin(batch.u), np.isfinite(margins[:, stand_in.columns]).all(axis=1)
        is_whole, s = is_whole & ~np.isnan(s), np.nan_to_num(s)
        errors, depths = stand_in.standardised(np.nan_to_num(margins)) - s, curve.depth(s)
        shifts, is_deep = np.where(is_whole, curve.depth(-errors), np.inf), batch.roles == Role.DEPTH
        weights = np.exp(batch.log_weights - curve.tally.log_mean - np.where(is_deep, 0, depths))
        return cls(shifts, weights, depths, is_deep)

    def joined(self, other: "Sizes") -> "Sizes":
        return Sizes._make(map(np.concatenate, zip(self, other)))

    @property
    def count(self) -> int:  # type: ignore[override]
        """Of the calls on the boundary."""
        return int((~self.is_deep).sum())

    @property
    def is_usable(self) -> bool:
        """One large term says that the error changes fast across the boundary, as at a cliff or a jump."""
        deep = np.abs(self.shifts[self.is_deep]) < LARGEST_SHIFT * (1 - self.depths[self.is_deep])
        is_steep = self.count > 3 and self._slope < FLATTEST
        return is_steep and bool((np.abs(self.shifts[~self.is_deep]) < LARGEST_SHIFT).all() and deep.all())

    @property
    def factor(self) -> float:
        """The model's probability over the stand-in's."""
        return self._mean(self._terms)

    @property
    def scatter(self) -> float:
        """The root mean square of the shifts."""
        return math.sqrt(self._mean(self._on_boundary**2))

    @property
    def bias(self) -> float:
        """An allowance for it, as a share of the estimate. Where g is flatter than s, its boundary is further off."""
        mean = self._mean(self._on_boundary)
        variance = self.scatter**2 - mean**2
        slope = min(math.hypot(self._slope, math.sqrt(max(variance, 0) / self.count) * 2, BIAS * mean / 2), 0.9)
        return math.hypot(BIAS * variance, mean * slope / (1 - slope * (self._slope > 0)))

    @property
    def sampling_cv(self) -> float:
        """Errors are skewed at a kink, so it allows for one more term beyond the largest, as the signs' error does."""
        count, weights = self.count, self.weights[~self.is_deep]
        terms = (self._terms / self.factor - 1) * weights / weights.mean()
        student = float(special.stdtrit(count - 1, 0.975) / special.ndtri(0.975))
        unmet = max(UNMET / 2 * float(np.abs(terms).max()), UNSEEN) / count
        return math.hypot(student * math.sqrt(float(terms @ terms) / (count - 1) / count), unmet)

    @property
    def drift(self) -> float:
        """By how much the error grows with each factor of e that the threshold moves the probability by."""
        rows = np.isfinite(self.shifts) & self.is_deep
        growth = (self.shifts[rows] - math.log(self.factor)) / np.minimum(self.depths[rows], -1)
        return max(math.sqrt(float(np.mean(growth**2))) if rows.any() else 0.0, self.scatter / 2, UNSEEN / self.count)

    @property
    def _slope(self) -> float:
        """Of the shifts by the depths: 0 where the error does not change across the boundary, and 1 where g is flat."""
        weights, shifts = 1 / (1 + self.depths**2), np.clip(self.shifts, -10, 10)
        depths = self.depths - np.average(self.depths, weights=weights)
        return float(weights @ (depths * shifts) / max(float(weights @ depths**2), 1e-9))

    @property
    def _on_boundary(self) -> Array:
        return floats(np.clip(self.shifts[~self.is_deep], -10, 10))

    @property
    def _terms(self) -> Array:
        """A usable reading has none that is cut here. In another, one term would outweigh all the rest."""
        return floats(np.exp(np.minimum(self._on_boundary, LARGEST_SHIFT)))

    def _mean(self, values: Array) -> float:
        return float(np.average(values, weights=self.weights[~self.is_deep]))


def calls_for(rng: Rng, curve: Curve, stand_in: Surrogate, count: int, deep_share: float = DEEP_SHARE) -> Batch:
    """Most lie in a band about the boundary, whose width shows an error that changes across it. The rest lie deeper.

    Their log weights make the failing ones a sample of the inputs given failure.
    """
    in_band, deep = np.abs(curve.depths) <= BAND, round(deep_share * count)
    parts = []
    for role, is_among, own in (Role.SIZE, in_band, count - deep), (Role.DEPTH, curve.depths < -BAND, deep):
        if own and len(rows := np.flatnonzero(is_among)[:_WEIGHED]):
            u, log_weights = curve.points[rows], curve.log_weights[rows]
            favour = np.zeros(len(u))
            if role is Role.SIZE:
                doubts = np.minimum(doubts_at(curve, stand_in, u), LARGEST_SHIFT)
                mean = np.average(doubts, weights=np.exp(log_weights - log_weights.max()))
                favour = np.log(0.5 + 0.5 * doubts / max(mean, 1e-9)) - curve.depths[rows]
            picks, chances = systematic(rng, u, log_weights + favour, own)
            mass = math.log(2 * math.sinh(BAND)) if role is Role.SIZE else -BAND
            scale = curve.tally.log_mean + mass - log_sum(log_weights) + math.log(count / own)
            parts.append(Batch.of(u[picks], role, log_weights[picks] - np.log(chances) + scale))
    return parts[0] if len(parts) == 1 else parts[0].joined(parts[1])


def doubts_at(curve: Curve, stand_in: Surrogate, u: Array) -> Array:
    """The shifts that the stand-in itself expects at these points."""
    sds = stand_in.deviations(u)
    return floats((curve.depth(sds) - curve.depth(-sds)) / 2)


def has_band(curve: Curve) -> bool:
    """Whether the stand-in's margin passes smoothly through 0, and enough samples lie there."""
    log_weights = curve.log_weights[in_band := np.abs(curve.depths) <= BAND]
    is_wide = in_band.any() and np.ptp(curve.depths[in_band]) > 1.5 * BAND
    return bool(is_wide) and effective_size(np.exp(log_weights - log_weights.max())) > 30
