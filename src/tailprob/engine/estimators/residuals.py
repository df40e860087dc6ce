"""The residuals of a surrogate at fresh calls, as the factors by which they would change its probability.

A call on the surrogate's boundary shows its residual r = g - s there. Were that the residual everywhere, the
probability would be F(-r), so the mean of F(-r) over such calls estimates it. That is exact if the residual does not
change across the boundary, and so its bias is of second order. An error of the predicted weight enters as one more
factor of each call.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, Indices, Mask, Rng, floats, log_sum, normalised
from tailprob.engine.calls import Query, Reply, Role
from tailprob.engine.estimators.margin_distribution import MarginDistribution
from tailprob.engine.surrogates.interface import Surrogate
from tailprob.engine.tuning import BAND, BIAS, DEEPEST_CHECK, FLATTEST, INTERIOR_SHARE, LARGEST_SHIFT, UNMET, UNSEEN

_WEIGHED = 1500  # points, among which calls are drawn
_WEIGHT_BIAS = 0.3  # of the mean shift of the weight, which is only linearised


class Residuals(NamedTuple):
    """Each call's `shifts` is log F(-r) - log F(0), and `weight_shifts` is the like change by its weight's error.

    Calls that are `is_interior` lie inside the predicted failure region, and only check it. `depths` say how far inside
    each call lies, on the scale of the shifts. The `weights` undo the preference that the calls were drawn with.
    """

    shifts: Array
    weight_shifts: Array
    weights: Array
    depths: Array
    is_interior: Mask
    is_safe: Mask

    @classmethod
    def none(cls) -> "Residuals":
        numbers, flags = np.zeros(0), np.zeros(0, bool)
        return cls(numbers, numbers, numbers, numbers, flags, flags)

    @classmethod
    def of(
        cls, distribution: MarginDistribution, surrogate: Surrogate, query: Query, reply: Reply, weight_shifts: Array
    ) -> "Residuals":
        """A call without a number has an infinite shift."""
        s = surrogate.margin(query.u)
        is_whole = np.isfinite(reply.margins[:, surrogate.columns]).all(axis=1) & ~np.isnan(s)
        s = np.nan_to_num(s)
        residuals, depths = surrogate.standardised(np.nan_to_num(reply.margins)) - s, distribution.depth(s)
        shifts, is_interior = np.where(is_whole, distribution.depth(-residuals), np.inf), query.roles == Role.INTERIOR
        weights = np.exp(query.log_weights - distribution.tally.log_mean - np.where(is_interior, 0, depths))
        return cls(shifts, weight_shifts, weights, depths, is_interior, reply.g > 0)

    def joined(self, other: "Residuals") -> "Residuals":
        return Residuals._make(map(np.concatenate, zip(self, other)))

    def among(self, rows: Indices) -> "Residuals":
        return Residuals._make(column[rows] for column in self)

    @property
    def size(self) -> int:
        return len(self.shifts)

    @property
    def boundary_count(self) -> int:
        return int((~self.is_interior).sum())

    @property
    def total_shifts(self) -> Array:
        """Of the calls on the boundary, with those of their weights."""
        return floats(np.clip((self.shifts + self.weight_shifts)[~self.is_interior], -10, 10))

    @property
    def weighted_shifts(self) -> Array:
        """Terms whose plain mean is that of the shifts along the boundary."""
        weights = self.weights[~self.is_interior]
        return floats(self.total_shifts * weights / weights.mean())

    @property
    def are_small(self) -> bool:
        """One large term says that the residual changes fast across the boundary, as at a cliff or a jump."""
        interior = np.abs(self.shifts[self.is_interior]) < LARGEST_SHIFT * (1 - self.depths[self.is_interior])
        return bool((np.abs(self.total_shifts) < LARGEST_SHIFT).all() and interior.all())

    @property
    def are_usable(self) -> bool:
        return self.boundary_count > 3 and self._slope < FLATTEST and self.are_small

    @property
    def factor(self) -> float:
        """The model's probability over the surrogate's."""
        return self._mean(self._terms)

    @property
    def scatter(self) -> float:
        """The root mean square of the shifts."""
        return math.sqrt(self._mean(self.total_shifts**2))

    @property
    def bias(self) -> float:
        """An allowance for it, as a share of the estimate. Where g is flatter than s, its boundary is further off."""
        mean = self._mean(self.total_shifts)
        variance = self.scatter**2 - mean**2
        noise = 2 * math.sqrt(max(variance, 0) / self.boundary_count)
        slope = min(math.hypot(self._slope, noise, BIAS * mean / 2), 0.9)
        of_slope = mean * slope / (1 - slope if self._slope > 0 else 1)
        of_weight = _WEIGHT_BIAS * self._mean(np.clip(self.weight_shifts[~self.is_interior], -10, 10))
        return math.hypot(BIAS * variance, of_slope, of_weight)

    @property
    def sampling_cv(self) -> float:
        """Residuals are skewed at a kink, so it allows for one more term beyond the largest."""
        count, weights = self.boundary_count, self.weights[~self.is_interior]
        terms = (self._terms / self.factor - 1) * weights / weights.mean()
        student = float(special.stdtrit(count - 1, 0.975) / special.ndtri(0.975))
        unmet = max(UNMET / 2 * float(np.abs(terms).max()), UNSEEN) / count
        return math.hypot(student * math.sqrt(float(terms @ terms) / (count - 1) / count), unmet)

    @property
    def refuted_share(self) -> float:
        """The share of the predicted failures that a safe call among them puts in doubt.

        That is all of them beyond the deepest call before it that did fail.
        """
        explained = BAND + 3 * self.scatter if self.boundary_count else BAND
        wrong_depths = self.depths[self.is_safe & self.is_interior & (self.depths < -explained)]
        if not len(wrong_depths):
            return 0.0
        return math.exp(self.depths[~self.is_safe & (self.depths > wrong_depths.max())].min(initial=0))

    @property
    def drift(self) -> float:
        """By how much the error grows with each factor of e that the threshold moves the probability by."""
        rows = np.isfinite(self.shifts) & self.is_interior
        growth = (self.shifts[rows] - math.log(self.factor)) / np.minimum(self.depths[rows], -1)
        measured = math.sqrt(float(np.mean(growth**2))) if rows.any() else 0.0
        return max(measured, self.scatter / 2, UNSEEN / self.boundary_count)

    @property
    def _slope(self) -> float:
        """Of the shifts by the depths: 0 where the residual is the same across the boundary, and 1 where g is flat."""
        weights, shifts = 1 / (1 + self.depths**2), np.clip(self.shifts, -10, 10)
        depths = self.depths - np.average(self.depths, weights=weights)
        return float(weights @ (depths * shifts) / max(float(weights @ depths**2), 1e-9))

    @property
    def _terms(self) -> Array:
        """Usable residuals have none that is cut here. Among others, one term would outweigh all the rest."""
        return floats(np.exp(np.minimum(self.total_shifts, LARGEST_SHIFT)))

    def _mean(self, values: Array) -> float:
        return float(np.average(values, weights=self.weights[~self.is_interior]))


def residual_query(rng: Rng, distribution: MarginDistribution, surrogate: Surrogate, count: int) -> Query:
    """Most calls lie in a band about the boundary, whose width shows a residual that changes across it.

    The rest lie inside, at even steps of depth. The log weights make the failing calls a sample of the inputs given
    failure.
    """
    depths, (points, log_weights) = distribution.depths, distribution.near
    interior = np.flatnonzero((depths < -BAND) & (depths > DEEPEST_CHECK))[:_WEIGHED]
    interior_count = round(INTERIOR_SHARE * count) if len(interior) else 0

    def query(role: Role, rows: Indices, preference: Array, order: Indices, size: int, log_mass: float) -> Query:
        chances = normalised(log_weights[rows] + preference)
        steps = (np.arange(size) + rng.random()) / size
        picks = order[np.minimum(np.searchsorted(np.cumsum(chances[order]), steps), len(order) - 1)]
        scale = distribution.tally.log_mean + log_mass - log_sum(log_weights[rows]) + math.log(count / size)
        return Query.of(points[rows[picks]], role, log_weights[rows[picks]] - np.log(chances[picks]) + scale)

    band = np.flatnonzero(np.abs(depths) <= BAND)[:_WEIGHED]
    preference = _preference(distribution, surrogate, points[band], log_weights[band]) - depths[band]
    band_mass = math.log(2 * math.sinh(BAND))
    on_boundary = query(Role.BOUNDARY, band, preference, _by_angle(points[band]), count - interior_count, band_mass)
    if not interior_count:
        return on_boundary
    inside = query(Role.INTERIOR, interior, -depths[interior], np.argsort(depths[interior]), interior_count, -BAND)
    return on_boundary.joined(inside)


def _preference(distribution: MarginDistribution, surrogate: Surrogate, u: Array, log_weights: Array) -> Array:
    """Half of the calls go by the shifts that the surrogate itself expects."""
    sds = np.abs(surrogate.deviations(u))
    expected = np.minimum((distribution.depth(sds) - distribution.depth(-sds)) / 2, LARGEST_SHIFT)
    mean = np.average(expected, weights=np.exp(log_weights - log_weights.max()))
    return floats(np.log(0.5 + 0.5 * expected / max(mean, 1e-9)))


def _by_angle(points: Array) -> Indices:
    """The rows in order around the points' main plane, so that even steps give each region its share."""
    centre = points[:300].mean(axis=0)
    axes = np.linalg.svd(points[:300] - centre, full_matrices=False)[2][:2]
    places = (points - centre) @ axes.T
    return np.argsort(np.arctan2(places[:, -1], places[:, 0]), kind="stable")
