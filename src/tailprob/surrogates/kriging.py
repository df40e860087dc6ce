"""A Gaussian process (kriging) for many outputs at once. Each has its own warp and variance, and all share one kernel.

With K the covariance of the calls, y their warped outputs, and k(u) the covariance of a point u with the calls,

    mean(u) = k(u) . K^-1 y,    variance(u) = k(u, u) - k(u) . K^-1 k(u)

The variance is then rescaled to match the leave-one-out errors of the calls nearest to u. The outputs are usually
margins, which are <= 0 at failure, so predictions are on a "standardised" scale that keeps the sign: the warped output
less the warped 0, divided by the spread of the warped output. Arrays of points have the shape (n, dim).

"Calls" are the points at which the model's outputs are known, and `values` are those outputs in the model's own units.
A "warp" is a monotone map that makes an output easier to fit. `views` holds points as standard normals and as physical
values. A `Predictor` does the sums.
"""

import copy
from dataclasses import dataclass, replace

import numpy as np

from tailprob.basics.arrays import Array, Indices, floats, squared_norms, thinned
from tailprob.surrogates.features import InputFeatures, Views
from tailprob.surrogates.kernel import Kernel, Metric
from tailprob.surrogates.predictor import Predictor
from tailprob.surrogates.warps import Warp, spread_of

# Means are predicted for so many coordinates at a time, so that the points' features stay in the processor's cache.
_COORDINATES_AT_ONCE = 2**15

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

        whitener = self.kernel.whitener(views, noises)
        coefficients = whitener.T @ (whitener @ targets)

        # The diagonal of K^-1 gives each call's leave-one-out residual, and the variance that the kernel expects of it.
        precisions = squared_norms(whitener.T)[:, None]
        residuals = coefficients / precisions
        self.left_out: Array = targets + self._offsets - residuals
        self.is_exact: bool = bool(np.abs(residuals[data.in_focus]).max() < _LEAST_ERROR)
        scaled_squares = coefficients**2 / precisions
        self._output_variances = np.maximum(scaled_squares[data.in_focus].mean(axis=0), 1e-300)
        relative_squares = (scaled_squares / self._output_variances).mean(axis=1)
        local_errors = np.column_stack([relative_squares, np.ones(len(targets))])

        self._double = Predictor.of(self.kernel, views, coefficients, whitener, local_errors)
        self._for_means = self._double
        self._for_errors = self._double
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
        reduced._for_means = self._for_means.for_outputs(outputs)
        reduced._for_errors = self._for_errors.for_outputs(outputs)
        return reduced

    def predict(self, u: Array, outputs: Indices | None = None) -> tuple[Array, Array]:
        """Return the predictive means and standard deviations at the points `u`, on the standardised scale.

        Both have the shape (n, outputs). If `outputs` names one output for each point, they have the shape (n, 1).
        """
        return self._predict_with(self._for_errors, self.features(u), outputs)

    def means(self, u: Array) -> Array:
        """Return the standardised predictive means, with shape (n, outputs), in a third of the time of `predict`."""
        chunks = np.array_split(u, 1 + u.size // _COORDINATES_AT_ONCE)
        return floats(np.vstack([self._for_means.means(self.features(chunk)) for chunk in chunks]) + self._offsets)

    def unrounded_means(self, u: Array) -> Array:
        """Return the `means` in double precision. They are slower, but smooth enough for an optimiser's line search."""
        return floats(self._double.means(self.features(u)) + self._offsets)

    def _predict_with(self, predictor: Predictor, views: Views, outputs: Indices | None = None) -> tuple[Array, Array]:
        """Return what `predict` does, by the sums of this `predictor`."""
        columns = np.arange(len(self._offsets))[None] if outputs is None else outputs[:, None]
        means, variances = predictor.predict(views, outputs)
        means += self._offsets[columns]
        return means, np.sqrt(variances[:, None] * self._output_variances[columns] + _LEAST_ERROR**2)

    def _try_single_precision(self, u: Array) -> None:
        """Switch predictions to single precision as far as that barely moves them at the points `u`.

        It is good enough wherever the surrogate's own error is larger than its rounding. Means bear that better than
        variances do, which are small differences, so the two are judged apart.
        """
        views = self.features(u)
        means, sds = self._predict_with(self._double, views)
        with np.errstate(all="ignore"):
            single = self._double.rounded()
            rounded_means, rounded_sds = self._predict_with(single, views)
        changes_of_means = np.abs(rounded_means - means) / sds
        # A change of NaN, after an overflow, also rules single precision out.
        if changes_of_means.max() < _MOST_ROUNDING:
            self._for_means = single
        if np.max(changes_of_means + np.abs(rounded_sds - sds) / sds) < _MOST_ROUNDING:
            self._for_errors = single

    def gradients(self, u: Array, outputs: Indices) -> Array:
        """Return the gradients in u of the standardised mean, with shape (n, dim), of `outputs[i]` at `u[i]`."""
        by_normal, by_physical = self._double.gradients(self.features(u), outputs)
        if not by_physical:
            return by_normal
        return floats(by_normal + self.features.pull_back(u, by_physical))

    def standardise(self, values: Array) -> Array:
        """Return the model's own outputs, with shape (n, outputs), on the standardised scale of the predictions."""
        return floats((self.warp(values) - self.warp(np.zeros(1))) / self._spreads)

    def restore(self, predictions: Array) -> Array:
        """Return standardised predictions, with shape (n, outputs), in the model's own units."""
        return self.warp.inverse(predictions * self._spreads + self.warp(np.zeros(1)))
