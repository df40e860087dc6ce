"""A Gaussian process for many outputs at once: each has its own warp and error, and all share one kernel."""

import copy
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import blas

from tailprob.basics.arrays import Array, Indices, floats, squared_norms, thinned
from tailprob.surrogates.features import InputFeatures
from tailprob.surrogates.kernel import Kernel, Metric, distances, matern
from tailprob.surrogates.warps import Warp, spread_of

_PAIRS_AT_ONCE = 2**15  # that stay in the cache
_KERNEL_OUTPUTS = 24  # the kernel is fitted to at most this many: those nearest failure, and a spread of the others
_WORK = 1e6  # pairs of calls times steps towards the best likelihood, which trades time against the fit
_TRIALS, _ROUNDING = 24, 0.25  # points, and the most that single precision may move them, in standard deviations
_LEAST_ERROR = 2e-3  # of an output's spread


@dataclass(frozen=True, eq=False)
class Data:
    """`remoteness` is 0 for a call where the inputs have weight. `offside` is 0 on the boundary, and 1 far from it.

    The likelihood decides how much less such calls count. The errors are measured at the calls that are `in_focus`.
    """

    u: Array
    values: Array
    remoteness: Array
    offside: Array
    in_focus: Indices


class Kriging:
    """Predicts each warped output less its warped 0, in spreads of that output."""

    def __init__(
        self,
        features: InputFeatures,
        data: Data,
        metric: Metric,
        earlier: "Kriging | None" = None,
        *,
        may_round: bool = True,
    ) -> None:
        self.dim, self.features = data.u.shape[1], features
        views, values = features(data.u), data.values
        noises = np.column_stack([np.ones(len(values)), data.remoteness, data.offside])
        kernel = Kernel.first(metric) if earlier is None else replace(earlier.kernel, metric=metric)
        is_same = earlier is not None and len(earlier.warp.centre) == values.shape[1]
        self.warp: Warp = earlier.warp if earlier and is_same else Warp.straight(values)
        evaluations = int(np.clip(_WORK / len(values) ** 2, 3, 8))
        for _ in range(1 if is_same else 2):
            if not (is_same and earlier and earlier.is_exact):
                whitener = kernel.whitener(views, noises)
                self.warp = self.warp.refitted(values, whitener.T @ whitener)
            warped = self.warp(values)
            spread, centre = spread_of(warped), warped.mean(axis=0)
            targets = (warped - centre) / spread
            self._spread, self._offsets = spread, (centre - self.warp(np.zeros(1))) / spread
            kernel = kernel.fitted(
                views, targets[:, thinned(np.argsort(-self._offsets), _KERNEL_OUTPUTS)], noises, evaluations
            )
        self.kernel: Kernel = kernel
        self._whitener = np.asfortranarray(kernel.whitener(views, noises))
        self._coefficients = self._whitener.T @ (self._whitener @ targets)
        self._linear, self._curved = kernel.embed(views)
        self._lengths = squared_norms(self._curved)
        # Leave-one-out errors, in the standard deviations that the kernel expects of them.
        precisions = squared_norms(self._whitener.T)[:, None]
        residuals = self._coefficients / precisions
        self.left_out: Array = targets + self._offsets - residuals  # what the other calls predict for each
        squares = self._coefficients**2 / precisions
        self._variances = np.maximum(squares[data.in_focus].mean(axis=0), 1e-300)
        self._local = np.column_stack([(squares / self._variances).mean(axis=1), np.ones(len(values))])
        self.is_exact: bool = bool(np.abs(residuals[data.in_focus]).max() < _LEAST_ERROR)
        self._double = self._linear, self._curved, self._lengths, self._coefficients, self._whitener, self._local
        self._single: tuple[Array, ...] | None = None
        if may_round:
            self._try_single_precision(data.u[data.in_focus[-_TRIALS:]] * 0.97)

    def only(self, outputs: Indices) -> "Kriging":
        """The same fit for these outputs alone, so that a prediction costs no time for the others."""
        if np.array_equal(outputs, np.arange(len(self._offsets))):
            return self
        part = copy.copy(self)
        part.warp = Warp(self.warp.centre[outputs], self.warp.width[outputs])
        part._spread, part._offsets = self._spread[outputs], self._offsets[outputs]
        part._variances, part.left_out = self._variances[outputs], self.left_out[:, outputs]
        part._coefficients = self._coefficients[:, outputs]
        part._double = (*self._double[:3], part._coefficients, *self._double[4:])
        part._single = self._single and (*self._single[:3], self._single[3][:, outputs], *self._single[4:])
        return part

    def predict(self, u: Array, outputs: Indices | None = None) -> tuple[Array, Array]:
        """Means and standard deviations, of all outputs or of one at each point. They follow the nearest errors."""
        kernel = self.kernel
        known_linear, known_curved, known_lengths, coefficients, whitener, errors = self._single or self._double
        linear, curved = kernel.embed(self.features(u), whitener.dtype)
        lengths, multiply = np.einsum("ij,ij->i", curved, curved), blas.get_blas_funcs("trmm", [whitener])
        wanted = np.arange(len(self._offsets))[None] if outputs is None else outputs[:, None]
        means, (explained, local) = np.empty((len(u), wanted.shape[1])), np.empty((2, len(u)))
        step = max(128, _PAIRS_AT_ONCE // len(known_lengths))
        for rows in (slice(start, start + step) for start in range(0, len(u), step)):
            gram = curved[rows] @ known_curved.T
            r = distances(gram, lengths[rows], known_lengths)
            cross = linear[rows] @ known_linear.T
            cross += matern(r, kernel.matern)
            gram *= gram
            gram *= kernel.quadratic
            cross += gram
            if outputs is None:
                means[rows] = cross @ coefficients
            else:
                means[rows, 0] = np.einsum("ij,ji->i", cross, coefficients[:, outputs[rows]])
            whitened = multiply(1.0, whitener, cross.T, lower=1, overwrite_b=1)
            explained[rows] = np.einsum("ij,ij->j", whitened, whitened)
            r *= r
            r += 1e-8
            r *= r
            nearness = np.reciprocal(r, out=r) @ errors
            local[rows] = nearness[:, 0] / nearness[:, 1]
        prior = squared_norms(linear) + kernel.matern + kernel.quadratic * floats(lengths) ** 2
        variances = (np.maximum(prior - explained, 0) + kernel.noise) * (0.5 + 0.5 * local)
        means += self._offsets[wanted]
        return means, np.sqrt(variances[:, None] * self._variances[wanted] + _LEAST_ERROR**2)

    def means(self, u: Array) -> Array:
        """Of all outputs. Without their errors, they take a third of the time."""
        kernel, (known_linear, known_curved, known_lengths, coefficients, *_) = (
            self.kernel,
            self._single or self._double,
        )
        linear, curved = kernel.embed(self.features(u), coefficients.dtype)
        lengths, means = np.einsum("ij,ij->i", curved, curved), floats(linear @ (known_linear.T @ self._coefficients))
        step = max(128, _PAIRS_AT_ONCE // len(known_lengths))
        for rows in (slice(start, start + step) for start in range(0, len(u), step)):
            gram = curved[rows] @ known_curved.T
            cross = matern(distances(gram, lengths[rows], known_lengths), kernel.matern)
            means[rows] += (cross + kernel.quadratic * gram * gram) @ coefficients
        return floats(means + self._offsets)

    def _try_single_precision(self, u: Array) -> None:
        """It is three times as fast, and good enough wherever the surrogate's own error is larger than its rounding."""
        means, sds = self.predict(u)
        self._single = tuple(part.astype(np.float32) for part in self._double)
        with np.errstate(all="ignore"):
            rough_means, rough_sds = self.predict(u)
        if not np.max((np.abs(rough_means - means) + np.abs(rough_sds - sds)) / sds) < _ROUNDING:
            self._single = None

    def gradients(self, u: Array, outputs: Indices) -> Array:
        """Of one output's mean at each point."""
        views, kernel, coefficients = self.features(u), self.kernel, self._coefficients[:, outputs].T
        curved = kernel.embed(views)[1]
        gram = curved @ self._curved.T
        r = distances(gram, squared_norms(curved), self._lengths)
        pulls = coefficients * (1 + r) * np.exp(-r) * (5 / 3 * kernel.matern)
        by_curved = (pulls + 2 * kernel.quadratic * coefficients * gram) @ self._curved
        by_curved -= pulls.sum(axis=1, keepdims=True) * curved
        normal, physical = kernel.pull_back(views, coefficients @ self._linear, by_curved)
        return floats(normal + self.features.pull_back(u, physical)) if physical else normal

    def standardise(self, values: Array) -> Array:
        """The model's own values, on the scale of the predictions."""
        return floats((self.warp(values) - self.warp(np.zeros(1))) / self._spread)

    def restore(self, predictions: Array) -> Array:
        """The reverse of `standardise`."""
        return self.warp.inverse(predictions * self._spread + self.warp(np.zeros(1)))
