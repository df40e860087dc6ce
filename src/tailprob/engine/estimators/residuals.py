"""The residuals of a surrogate at fresh calls, as the factors by which they would change its probability.

Let g be the true margin, s the surrogate's, and F(t) the probability that s <= t, so that F(0) is the predicted
probability of failure. A call on the surrogate's boundary shows its residual r = g - s there. Were that the residual
everywhere, the probability would be F(-r), so the mean of F(-r) over such calls estimates it. That is exact if the
residual does not change across the boundary, and so its bias is of second order.

A call's "shift" is log F(-r) - log F(0). Its "depth" is log F(s) - log F(0), which is negative inside the predicted
failure region. An error of the predicted weight (a likelihood, or survival) enters as one more factor of each call.

A surrogate is a cheap predictor of the margin, which is <= 0 at failure. `distribution` holds F, and the samples of the
surrogate that it was estimated from. The "band" holds the points whose depth is within BAND of 0.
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

# Calls are drawn from at most this many of the surrogate's samples. More spread them more evenly, and cost time.
_CANDIDATE_POINTS = 1500

# On the boundary a candidate costs a prediction, so a round draws this many for each call, and at least the second.
_CANDIDATES_PER_CALL = 50
_LEAST_CANDIDATES = 250

# This share of the mean shift of the weight is allowed as bias, since that shift is only linearised. More buys coverage
# with calls.
_WEIGHT_BIAS = 0.3

# Shifts are cut to this size, so that a call without a number leaves the means finite.
_SHIFT_LIMIT = 10

# The allowance for bias takes a slope of at most this, since at 1 it would be infinite.
_STEEPEST_SLOPE = 0.9

# The main plane of the boundary's points is fitted to this many of them. More cost time, and change the order little.
_POINTS_FOR_PLANE = 300


class Residuals(NamedTuple):
    """The residuals at a correction's calls. Each field has a value for each call.

    Attributes
    ----------
    shifts
        The log factor by which the call's residual would change the probability.
    weight_shifts
        The log factor by which the error of the predicted weight at the call would change it.
    weights
        The weights in the mean, which undo the preference that the calls were drawn with.
    depths
        The call's depth, which is 0 on the predicted boundary and negative inside it.
    is_interior
        Whether the call lies well inside the predicted failure region, and only checks that the model fails there.
    is_safe
        Whether the true model is safe at the call.
    """

    shifts: Array
    weight_shifts: Array
    weights: Array
    depths: Array
    is_interior: Mask
    is_safe: Mask

    @classmethod
    def none(cls) -> "Residuals":
        """Return the residuals of no calls."""
        numbers = np.zeros(0)
        flags = np.zeros(0, bool)
        return cls(numbers, numbers, numbers, numbers, flags, flags)

    @classmethod
    def of(
        cls, distribution: MarginDistribution, surrogate: Surrogate, query: Query, reply: Reply, weight_shifts: Array
    ) -> "Residuals":
        """Return the residuals of one round of calls. A call without a number has an infinite shift.

        Parameters
        ----------
        distribution
            The distribution F of the surrogate's margin.
        surrogate
            The predictor whose errors are measured.
        query
            The round's points with their log weights, each marked as on the boundary or in the interior.
        reply
            The true model's margins at those points.
        weight_shifts
            For each call, the log factor by which the error of the predicted weight there changes the probability.
        """
        predicted = surrogate.margin(query.u)
        has_numbers = np.isfinite(reply.margins[:, surrogate.columns]).all(axis=1) & ~np.isnan(predicted)
        predicted = np.nan_to_num(predicted)
        residuals = surrogate.standardised(np.nan_to_num(reply.margins)) - predicted
        depths = distribution.depth(predicted)
        shifts = np.where(has_numbers, distribution.depth(-residuals), np.inf)
        is_interior = query.roles == Role.INTERIOR
        # Dividing by exp(depth) gives every level of the band about the boundary the same weight.
        weights = np.exp(query.log_weights - distribution.tally.log_mean - np.where(is_interior, 0, depths))
        return cls(shifts, weight_shifts, weights, depths, is_interior, reply.g > 0)

    def joined(self, other: "Residuals") -> "Residuals":
        """Return these residuals followed by those of `other`."""
        return Residuals._make(map(np.concatenate, zip(self, other)))

    def among(self, rows: Indices) -> "Residuals":
        """Return the residuals of these rows alone."""
        return Residuals._make(column[rows] for column in self)

    @property
    def size(self) -> int:
        """The number of calls."""
        return len(self.shifts)

    @property
    def boundary_count(self) -> int:
        """The number of calls on the boundary, which make the estimate."""
        return int((~self.is_interior).sum())

    @property
    def total_shifts(self) -> Array:
        """The shift of each call on the boundary, including that of its weight."""
        return floats(np.clip((self.shifts + self.weight_shifts)[~self.is_interior], -_SHIFT_LIMIT, _SHIFT_LIMIT))

    @property
    def weighted_shifts(self) -> Array:
        """Terms whose plain mean is the weighted mean of the shifts along the boundary."""
        weights = self.weights[~self.is_interior]
        return floats(self.total_shifts * weights / weights.mean())

    @property
    def are_small(self) -> bool:
        """Whether no shift is large. One that is shows a residual that changes fast, as at a cliff or a jump."""
        # A deeper call may have a larger shift, since it lies further from the boundary.
        interior_limits = LARGEST_SHIFT * (1 - self.depths[self.is_interior])
        are_interior_small = np.abs(self.shifts[self.is_interior]) < interior_limits
        return bool((np.abs(self.total_shifts) < LARGEST_SHIFT).all() and are_interior_small.all())

    @property
    def are_usable(self) -> bool:
        """Whether the residuals can make an estimate: there are enough, they are small, and the model is not flat."""
        return self.boundary_count > 3 and self._slope < FLATTEST and self.are_small

    @property
    def factor(self) -> float:
        """The estimated ratio of the model's probability to the surrogate's."""
        return self._mean(self._terms)

    @property
    def scatter(self) -> float:
        """The root mean square of the shifts."""
        return math.sqrt(self._mean(self.total_shifts**2))

    @property
    def bias(self) -> float:
        """An allowance for the bias of `factor`, as a share of it.

        It has three parts: the second-order term of the shifts, a change of the residual across the boundary, and the
        linearised shift of the weight.
        """
        mean = self._mean(self.total_shifts)
        variance = self.scatter**2 - mean**2
        slope_noise = 2 * math.sqrt(max(variance, 0) / self.boundary_count)
        slope = min(math.hypot(self._slope, slope_noise, BIAS * mean / 2), _STEEPEST_SLOPE)
        # Where g is flatter than s, the true boundary lies further off than the residual says.
        of_slope = mean * slope / (1 - slope if self._slope > 0 else 1)
        of_weight = _WEIGHT_BIAS * self._mean(
            np.clip(self.weight_shifts[~self.is_interior], -_SHIFT_LIMIT, _SHIFT_LIMIT)
        )
        # BIAS times the variance of the shifts is the allowance for the second-order term.
        return math.hypot(BIAS * variance, of_slope, of_weight)

    @property
    def sampling_cv(self) -> float:
        """The coefficient of variation of `factor`, from the scatter of its few terms."""
        count = self.boundary_count
        weights = self.weights[~self.is_interior]
        deviations = (self._terms / self.factor - 1) * weights / weights.mean()
        standard_error = math.sqrt(float(deviations @ deviations) / (count - 1) / count)
        # This factor widens a normal 95% interval to that of Student's t.
        student_factor = float(special.stdtrit(count - 1, 0.975) / special.ndtri(0.975))
        # Residuals are skewed at a kink, so the error allows for one more term beyond the largest.
        unmet_term = max(UNMET / 2 * float(np.abs(deviations).max()), UNSEEN) / count
        return math.hypot(student_factor * standard_error, unmet_term)

    @property
    def refuted_share(self) -> float:
        """The share of the predicted failures that may be safe, since the model was safe at a call deep among them.

        Only safe calls that lie deeper than the residuals' scatter explains count, and without one the share is 0. Take
        the one of them nearest to the boundary. Failure is confirmed down to the deepest failing call before it, and
        the share is that of the predicted failures beyond that call.
        """
        explained_depth = BAND + 3 * self.scatter if self.boundary_count else BAND
        safe_depths = self.depths[self.is_safe & self.is_interior & (self.depths < -explained_depth)]
        if not len(safe_depths):
            return 0.0
        failing_depths = self.depths[~self.is_safe & (self.depths > safe_depths.max())]
        return math.exp(failing_depths.min(initial=0))

    @property
    def drift(self) -> float:
        """The relative error to add when this estimate is reused at another threshold of the margin.

        It is the error for each factor of e by which the new threshold changes the probability, and is measured by how
        the shifts of the interior calls grow with depth.
        """
        rows = np.isfinite(self.shifts) & self.is_interior
        growth = (self.shifts[rows] - math.log(self.factor)) / np.minimum(self.depths[rows], -1)
        measured = math.sqrt(float(np.mean(growth**2))) if rows.any() else 0.0
        return max(measured, self.scatter / 2, UNSEEN / self.boundary_count)

    @property
    def _slope(self) -> float:
        """The slope of the shifts by the depths: 0 if the residual is constant across the boundary, 1 if g is flat."""
        weights = 1 / (1 + self.depths**2)
        shifts = np.clip(self.shifts, -_SHIFT_LIMIT, _SHIFT_LIMIT)
        centred_depths = self.depths - np.average(self.depths, weights=weights)
        return float(weights @ (centred_depths * shifts) / max(float(weights @ centred_depths**2), 1e-9))

    @property
    def _terms(self) -> Array:
        """The factor of each call on the boundary, cut at exp(LARGEST_SHIFT).

        Usable residuals have none that is cut. Among others, one term would outweigh all the rest.
        """
        return floats(np.exp(np.minimum(self.total_shifts, LARGEST_SHIFT)))

    def _mean(self, values: Array) -> float:
        """Return the weighted mean of `values`, which has one for each call on the boundary."""
        return float(np.average(values, weights=self.weights[~self.is_interior]))


def residual_query(rng: Rng, distribution: MarginDistribution, surrogate: Surrogate, count: int) -> Query:
    """Return `count` points at which to call the model for its residuals.

    Most lie in a band about the predicted boundary, whose width shows a residual that changes across it. The others lie
    inside, at even steps of depth. The log weights make the failing calls a sample of the inputs given failure.

    Parameters
    ----------
    rng
        The random stream.
    distribution
        The distribution F, whose samples at or near failure are the candidates.
    surrogate
        The predictor of the margin. Points of the band are preferred where its predicted error is large.
    count
        The number of points. The share INTERIOR_SHARE of them lies inside, if there are candidates there.

    Returns
    -------
    Query
        The points of the band with the role BOUNDARY, and then those inside with the role INTERIOR.
    """
    depths = distribution.depths
    points, log_weights = distribution.near
    interior = np.flatnonzero((depths < -BAND) & (depths > DEEPEST_CHECK))[:_CANDIDATE_POINTS]
    interior_count = round(INTERIOR_SHARE * count) if len(interior) else 0

    def draw(role: Role, rows: Indices, log_preference: Array, order: Indices, size: int, log_mass: float) -> Query:
        """Return a query of `size` candidates, picked at even steps of their cumulative chance.

        Parameters
        ----------
        role
            The role that the query's points get.
        rows
            The candidates, as indices into `points`.
        log_preference
            For each candidate, the log factor on its weight that gives its chance to be picked.
        order
            The order in which the chances are added up, as indices into `rows`.
        size
            The number of picks.
        log_mass
            The log of the probability that the candidates stand for, over the predicted probability of failure.
        """
        chances = normalised(log_weights[rows] + log_preference)
        positions = (np.arange(size) + rng.random()) / size
        picks = order[np.minimum(np.searchsorted(np.cumsum(chances[order]), positions), len(order) - 1)]
        log_scale = distribution.tally.log_mean + log_mass - log_sum(log_weights[rows]) + math.log(count / size)
        return Query.of(points[rows[picks]], role, log_weights[rows[picks]] - np.log(chances[picks]) + log_scale)

    candidate_count = int(np.clip(_CANDIDATES_PER_CALL * count, _LEAST_CANDIDATES, _CANDIDATE_POINTS))
    band = rng.permutation(np.flatnonzero(np.abs(depths) <= BAND))[:candidate_count]
    log_preference = _preference(distribution, surrogate, points[band], log_weights[band]) - depths[band]
    log_band_mass = math.log(2 * math.sinh(BAND))
    on_boundary = draw(
        Role.BOUNDARY, band, log_preference, _by_angle(points[band]), count - interior_count, log_band_mass
    )
    if not interior_count:
        return on_boundary
    inside = draw(Role.INTERIOR, interior, -depths[interior], np.argsort(depths[interior]), interior_count, -BAND)
    return on_boundary.joined(inside)


def _preference(distribution: MarginDistribution, surrogate: Surrogate, u: Array, log_weights: Array) -> Array:
    """Return the log factor by which each of the points `u` is preferred as a call.

    Half of the factor is constant. The other half is in proportion to the shift that an error of one predictive
    standard deviation would cause there. The factors have the mean 1 under the points' `log_weights`.
    """
    sds = np.abs(surrogate.deviations(u))
    expected_shifts = np.minimum((distribution.depth(sds) - distribution.depth(-sds)) / 2, LARGEST_SHIFT)
    mean = np.average(expected_shifts, weights=np.exp(log_weights - log_weights.max()))
    return floats(np.log(0.5 + 0.5 * expected_shifts / max(mean, 1e-9)))


def _by_angle(points: Array) -> Indices:
    """Return the row indices of the (points, dim) array, sorted by each point's angle about their mean.

    The angle is taken in the plane of the first two principal axes. Picks at even steps of this order give each failure
    region its share.
    """
    centre = points[:_POINTS_FOR_PLANE].mean(axis=0)
    main_axes = np.linalg.svd(points[:_POINTS_FOR_PLANE] - centre, full_matrices=False)[2][:2]
    in_plane = (points - centre) @ main_axes.T
    return np.argsort(np.arctan2(in_plane[:, -1], in_plane[:, 0]), kind="stable")
