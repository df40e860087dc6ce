"""A Gaussian process (kriging) for many outputs at once. Each has its own warp and variance, and all share one kernel.

With K the covariance of the calls, y their warped outputs, and k(u) the covariance of a point u with the calls,

    mean(u) = k(u) . K^-1 y,    variance(u) = k(u, u) - k(u) . K^-1 k(u)

The variance is then rescaled to match the leave-one-out errors of the calls nearest to u. The outputs are usually
margins, which are <= 0 at failure, so predictions are on a "standardised" scale that keeps the sign: the warped output
less the warped 0, divided by the spread of the warped output. Arrays of points have the shape (n, dim).

"Calls" are the points at which the model's outputs are known, and `values` are those outputs in the model's own units.
A "warp" is a monotone map that makes an output easier to fit. `views` holds points as standard normals and as physical
values. The kernel's linear terms act on a point's "linear features", and its quadratic and Matern terms on its "curved
coordinates".
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from tailprob.basics.arrays import Array, Indices, floats, squared_norms, thinned
from tailprob.surrogates.features import InputFeatures, Views
from tailprob.surrogates.kernel import Kernel, Metric, matern
from tailprob.surrogates.kernel_likelihood import matern_distances
from tailprob.surrogates.warps import Warp, spread_of

# A prediction takes so many pairs of a point and a call at a time, which stay in the processor's cache.
_PAIRS_AT_ONCE = 2**15

# The kernel is fitted to at most this many outputs: those nearest failure, and a spread of the others.
_MOST_KERNEL_OUTPUTS = 24

# The pairs of calls times the steps towards the best likelihood come to about this, which trades time against the fit.
_FITTING_WORK = 1e6

# Single precision is tried on this many points before it is used.
_PRECISION_TRIALS = 24

# Single precision is used if it moves no trial by more than this share of its predictive standard deviation.
_MOST_ROUNDING = 0.25

# A predictive standard deviation is at least this share of the output's spread, so no fit is taken to be perfect.
_LEAST_ERROR = 2e-3


@dataclass(frozen=True, eq=False)
class Data:
    """The calls that a Gaussian process is fitted to.

    The fit decides by maximum likelihood how much extra noise `remoteness` and `offside` bring.

    Attributes
    ----------
    u
        The points, with shape (calls, dim).
    values
        The outputs, with shape (calls, outputs).
    remoteness
        For each call, 0 where the inputs have weight, and more the further out it lies.
    offside
        For each call, 0 on the boundary of failure, and 1 far from it.
    in_focus
        The rows of the calls at which the process's errors are measured.
    """

    u: Array
    values: Array
    remoteness: Array
    offside: Array
    in_focus: Indices


class _PredictionArrays(NamedTuple):
    """What a prediction needs of the calls, all in one floating-point precision.

    Attributes
    ----------
    linear, curved
        The calls' linear features and curved coordinates, as `Kernel.embed` gives them.
    squared_lengths
        The squared length of each row of `curved`.
    coefficients
        K^-1 y, with shape (calls, outputs).
    whitener
        The inverse of the lower Cholesky factor of K.
    local_errors
        Two columns: each call's squared leave-one-out error relative to the usual one, and 1. So one product gives both
        sums of a weighted mean.
    """

    linear: Array
    curved: Array
    squared_lengths: Array
    coefficients: Array
    whitener: Array
    local_errors: Array

    def for_outputs(self, outputs: Indices) -> "_PredictionArrays":
        """Return the arrays for these outputs alone."""
        return self._replace(coefficients=self.coefficients[:, outputs])

    def chunks(self, point_count: int) -> Iterator[slice]:
        """Yield slices that divide `point_count` points into chunks, each small enough for the processor's cache."""
        chunk_size = max(128, _PAIRS_AT_ONCE // len(self.squared_lengths))
        for start in range(0, point_count, chunk_size):
            yield slice(start, start + chunk_size)


class Kriging:
    """A Gaussian process that is fitted to a model's calls, and predicts its outputs on the standardised scale.

    Parameters
    ----------
    features
        The map from points to the views that the kernel has of them.
    data
        The calls.
    metric
        How much each input and direction matters.
    earlier
        An earlier fit, whose kernel and warps this one starts from.
    may_round
        Whether predictions may use single precision, where that is accurate enough.

    Attributes
    ----------
    warp, kernel
        The fitted warps of the outputs, and the fitted kernel.
    left_out
        What the other calls predict for each call, on the standardised scale, with shape (calls, outputs).
    is_exact
        Whether the leave-one-out errors of all calls in focus are negligible.
    """

    warp: Warp
    kernel: Kernel

    def __init__(
        self,
        features: InputFeatures,
        data: Data,
        metric: Metric,
        earlier: "Kriging | None" = None,
        *,
        may_round: bool = True,
    ) -> None:
        self.dim = data.u.shape[1]
        self.features = features
        views = features(data.u)
        noises = np.column_stack([np.ones(len(data.values)), data.remoteness, data.offside])
        targets = self._fit_warp_and_kernel(views, data.values, noises, metric, earlier)

        whitener = np.asfortranarray(self.kernel.whitener(views, noises))
        coefficients = whitener.T @ (whitener @ targets)
        linear, curved = self.kernel.embed(views)

        # The diagonal of K^-1 gives each call's leave-one-out residual, and the variance that the kernel expects of it.
        precisions = squared_norms(whitener.T)[:, None]
        residuals = coefficients / precisions
        self.left_out: Array = targets + self._offsets - residuals
        self.is_exact: bool = bool(np.abs(residuals[data.in_focus]).max() < _LEAST_ERROR)
        scaled_squares = coefficients**2 / precisions
        self._output_variances = np.maximum(scaled_squares[data.in_focus].mean(axis=0), 1e-300)
        relative_squares = (scaled_squares / self._output_variances).mean(axis=1)
        local_errors = np.column_stack([relative_squares, np.ones(len(targets))])

        self._double = _PredictionArrays(linear, curved, squared_norms(curved), coefficients, whitener, local_errors)
        self._single: _PredictionArrays | None = None
        if may_round:
            # The trials lie a little off the calls, where the predictive standard deviation is small but not least.
            self._try_single_precision(data.u[data.in_focus[-_PRECISION_TRIALS:]] * 0.97)

    def _fit_warp_and_kernel(
        self, views: Views, values: Array, noises: Array, metric: Metric, earlier: "Kriging | None"
    ) -> Array:
        """Fit the warps and the kernel in turn, and return the warped outputs, centred and scaled by their spreads.

        This sets `warp`, `kernel`, `_spreads` and `_offsets`.

        Parameters
        ----------
        views
            The points of the calls.
        values
            Their outputs in the model's own units, with shape (calls, outputs). The result has the same shape.
        noises
            A row for each call, with the columns 1, remoteness and offside (see `Data`).
        metric
            How much each input and direction matters to the kernel.
        earlier
            A fit whose kernel and warps are the start, or None to start afresh.
        """
        self.kernel = Kernel.first(metric) if earlier is None else replace(earlier.kernel, metric=metric)
        if earlier is not None and len(earlier.warp.centre) == values.shape[1]:
            self.warp = earlier.warp
            passes = 1
            refits_warp = not earlier.is_exact
        else:
            self.warp = Warp.straight(values)
            passes = 2
            refits_warp = True
        newton_steps = int(np.clip(_FITTING_WORK / len(values) ** 2, 3, 8))
        for _ in range(passes):
            if refits_warp:
                whitener = self.kernel.whitener(views, noises)
                self.warp = self.warp.refitted(values, whitener.T @ whitener)
            warped = self.warp(values)
            centre = warped.mean(axis=0)
            self._spreads: Array = spread_of(warped)
            # Adding these offsets takes the centred targets to the standardised scale, where 0 is failure's boundary.
            self._offsets: Array = (centre - self.warp(np.zeros(1))) / self._spreads
            targets = (warped - centre) / self._spreads
            kernel_outputs = thinned(np.argsort(-self._offsets), _MOST_KERNEL_OUTPUTS)
            self.kernel = self.kernel.fitted(views, targets[:, kernel_outputs], noises, newton_steps)
        return floats(targets)

    def only(self, outputs: Indices) -> "Kriging":
        """Return the same fit for these outputs alone, so that a prediction costs no time for the others.

        `outputs` holds their column numbers.
        """
        if np.array_equal(outputs, np.arange(len(self._offsets))):
            return self
        reduced = copy.copy(self)
        reduced.warp = Warp(self.warp.centre[outputs], self.warp.width[outputs])
        reduced.left_out = self.left_out[:, outputs]
        reduced._spreads = self._spreads[outputs]
        reduced._offsets = self._offsets[outputs]
        reduced._output_variances = self._output_variances[outputs]
        reduced._double = self._double.for_outputs(outputs)
        if self._single is not None:
            reduced._single = self._single.for_outputs(outputs)
        return reduced

    def predict(self, u: Array, outputs: Indices | None = None) -> tuple[Array, Array]:
        """Return the predictive means and standard deviations at the points `u`, on the standardised scale.

        Both have the shape (n, outputs). If `outputs` names one output for each point, they have the shape (n, 1).
        """
        kernel = self.kernel
        calls = self._single or self._double
        linear, curved = kernel.embed(self.features(u), calls.whitener.dtype)
        squared_lengths = np.einsum("ij,ij->i", curved, curved)
        triangular_product = blas.get_blas_funcs("trmm", [calls.whitener])
        columns = np.arange(len(self._offsets))[None] if outputs is None else outputs[:, None]
        means = np.empty((len(u), columns.shape[1]))
        explained_variances = np.empty(len(u))
        local_factors = np.empty(len(u))
        # The operations on each chunk are in place, since they take most of a run's own time.
        for rows in calls.chunks(len(u)):
            gram = curved[rows] @ calls.curved.T
            r = matern_distances(gram, squared_lengths[rows], calls.squared_lengths)
            covariances = linear[rows] @ calls.linear.T
            covariances += matern(r, kernel.matern)
            gram *= gram
            gram *= kernel.quadratic
            covariances += gram
            if outputs is None:
                means[rows] = covariances @ calls.coefficients
            else:
                means[rows, 0] = np.einsum("ij,ji->i", covariances, calls.coefficients[:, outputs[rows]])
            whitened = triangular_product(1.0, calls.whitener, covariances.T, lower=1, overwrite_b=1)
            explained_variances[rows] = np.einsum("ij,ij->j", whitened, whitened)
            # The calls' leave-one-out errors are averaged with the weights 1 / r^4, so the nearest ones decide.
            r *= r
            r += 1e-8
            r *= r
            weighted_sums = np.reciprocal(r, out=r) @ calls.local_errors
            local_factors[rows] = weighted_sums[:, 0] / weighted_sums[:, 1]
        prior_variances = squared_norms(linear) + kernel.matern + kernel.quadratic * floats(squared_lengths) ** 2
        variances = (np.maximum(prior_variances - explained_variances, 0) + kernel.noise) * (0.5 + 0.5 * local_factors)
        means += self._offsets[columns]
        return means, np.sqrt(variances[:, None] * self._output_variances[columns] + _LEAST_ERROR**2)

    def means(self, u: Array) -> Array:
        """Return the standardised predictive means, with shape (n, outputs), in a third of the time of `predict`."""
        kernel = self.kernel
        calls = self._single or self._double
        linear, curved = kernel.embed(self.features(u), calls.coefficients.dtype)
        squared_lengths = np.einsum("ij,ij->i", curved, curved)
        means = floats(linear @ (calls.linear.T @ self._double.coefficients))
        for rows in calls.chunks(len(u)):
            gram = curved[rows] @ calls.curved.T
            r = matern_distances(gram, squared_lengths[rows], calls.squared_lengths)
            means[rows] += (matern(r, kernel.matern) + kernel.quadratic * gram * gram) @ calls.coefficients
        return floats(means + self._offsets)

    def _try_single_precision(self, u: Array) -> None:
        """Switch predictions to single precision if that barely moves them at the points `u`.

        It is three times as fast, and good enough wherever the surrogate's own error is larger than its rounding.
        """
        means, sds = self.predict(u)
        self._single = _PredictionArrays._make(array.astype(np.float32) for array in self._double)
        with np.errstate(all="ignore"):
            rounded_means, rounded_sds = self.predict(u)
        largest_change = np.max((np.abs(rounded_means - means) + np.abs(rounded_sds - sds)) / sds)
        # The test is negated so that a change of NaN, after an overflow, also rules single precision out.
        if not largest_change < _MOST_ROUNDING:
            self._single = None

    def gradients(self, u: Array, outputs: Indices) -> Array:
        """Return the gradients in u of the standardised mean, with shape (n, dim), of `outputs[i]` at `u[i]`."""
        kernel = self.kernel
        calls = self._double
        views = self.features(u)
        coefficients = calls.coefficients[:, outputs].T
        _, curved = kernel.embed(views)
        gram = curved @ calls.curved.T
        r = matern_distances(gram, squared_norms(curved), calls.squared_lengths)
        # Each call's Matern term has a gradient of this size times the difference of the call and the point.
        matern_factors = coefficients * (1 + r) * np.exp(-r) * (5 / 3 * kernel.matern)
        by_curved = (matern_factors + 2 * kernel.quadratic * coefficients * gram) @ calls.curved
        by_curved -= matern_factors.sum(axis=1, keepdims=True) * curved
        by_normal, by_physical = kernel.pull_back(views, coefficients @ calls.linear, by_curved)
        if not by_physical:
            return by_normal
        return floats(by_normal + self.features.pull_back(u, by_physical))

    def standardise(self, values: Array) -> Array:
        """Return the model's own outputs, with shape (n, outputs), on the standardised scale of the predictions."""
        return floats((self.warp(values) - self.warp(np.zeros(1))) / self._spreads)

    def restore(self, predictions: Array) -> Array:
        """Return standardised predictions, with shape (n, outputs), in the model's own units."""
        return self.warp.inverse(predictions * self._spreads + self.warp(np.zeros(1)))
