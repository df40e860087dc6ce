"""The sums that give a fitted Gaussian process's means and variances, in double or in single precision.

With k(u) the covariances of a point u with the calls,

    mean(u) = k(u) . coefficients,    variance(u) = k(u, u) - |whitener @ k(u)|^2

"Calls" are the points at which the model's outputs are known. Means are those of the centred targets that were fitted,
and variances are relative to each output's own.

`views` holds points as standard normals and as physical values. The kernel's linear terms act on a point's "linear
features", and its quadratic and Matern terms on its "curved coordinates".
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas

from tailprob.basics.arrays import Array, Indices, floats, squared_norms
from tailprob.surrogates.features import Views
from tailprob.surrogates.kernel import Kernel, matern
from tailprob.surrogates.kernel_likelihood import matern_distances

# A prediction takes so many pairs of a point and a call at a time, which stay in the processor's cache.
_PAIRS_AT_ONCE = 2**15


class Predictor(NamedTuple):
    """What a prediction needs of the calls. It computes in the floating-point precision of its arrays.

    Attributes
    ----------
    kernel
        The covariance function.
    linear, curved
        The calls' linear features and curved coordinates, as `Kernel.embed` gives them.
    squared_lengths
        The squared length of each row of `curved`.
    coefficients
        The weight of each call in the means, with shape (calls, outputs).
    linear_coefficients
        The weight of each linear feature in the means. It is summed over the calls once, since its terms are large
        and nearly cancel.
    whitener
        The inverse of the lower Cholesky factor of the calls' covariance.
    local_errors
        Two columns: each call's squared leave-one-out error relative to the usual one, and 1. So one product gives
        both sums of a weighted mean.
    """

    kernel: Kernel
    linear: Array
    curved: Array
    squared_lengths: Array
    coefficients: Array
    linear_coefficients: Array
    whitener: Array
    local_errors: Array

    @classmethod
    def of(cls, kernel: Kernel, views: Views, coefficients: Array, whitener: Array, local_errors: Array) -> "Predictor":
        """Build the predictor for the calls at `views`."""
        linear, curved = kernel.embed(views)
        return cls(
            kernel=kernel,
            linear=linear,
            curved=curved,
            squared_lengths=squared_norms(curved),
            coefficients=coefficients,
            linear_coefficients=linear.T @ coefficients,
            whitener=np.asfortranarray(whitener),
            local_errors=local_errors,
        )

    def for_outputs(self, outputs: Indices) -> "Predictor":
        """Return the predictor of these outputs alone."""
        return self._replace(
            coefficients=self.coefficients[:, outputs], linear_coefficients=self.linear_coefficients[:, outputs]
        )

    def rounded(self) -> "Predictor":
        """Return the predictor in single precision, which is three times as fast."""
        arrays: list[Any] = [np.asarray(array, np.float32) for array in self[1:]]
        return Predictor(self.kernel, *arrays)

    def means(self, views: Views) -> Array:
        """Return the means, with shape (n, outputs)."""
        linear, curved = self.kernel.embed(views, self.curved.dtype)
        squared_lengths = np.einsum("ij,ij->i", curved, curved)
        means = floats(linear @ self.linear_coefficients)
        for rows in self._chunks(len(means)):
            means[rows] += self._curved_terms(curved[rows], squared_lengths[rows])[0] @ self.coefficients
        return means

    def predict(self, views: Views, outputs: Indices | None) -> tuple[Array, Array]:
        """Return the means with shape (n, outputs), and the relative variances with shape (n,).

        If `outputs` names one output for each point, the means have the shape (n, 1).
        """
        kernel = self.kernel
        linear, curved = kernel.embed(views, self.curved.dtype)
        squared_lengths = np.einsum("ij,ij->i", curved, curved)
        triangular_product = blas.get_blas_funcs("trmm", [self.whitener])

        def weighted(terms: Array, coefficients: Array, rows: slice) -> Array:
            """Return the sums of these rows' `terms`, with the `coefficients` of the outputs that they ask for."""
            if outputs is None:
                return terms @ coefficients
            return floats(np.einsum("ij,ji->i", terms, coefficients[:, outputs[rows]])[:, None])

        means = floats(weighted(linear, self.linear_coefficients, slice(None)))
        explained_variances = np.empty(len(means))
        local_factors = np.empty(len(means))
        for rows in self._chunks(len(means)):
            covariances, r = self._curved_terms(curved[rows], squared_lengths[rows])
            means[rows] += weighted(covariances, self.coefficients, rows)
            covariances += linear[rows] @ self.linear.T
            whitened = triangular_product(1.0, self.whitener, covariances.T, lower=1, overwrite_b=1)
            explained_variances[rows] = np.einsum("ij,ij->j", whitened, whitened)
            # The calls' leave-one-out errors are averaged with the weights 1 / r^4, so the nearest ones decide.
            r *= r
            r += 1e-8
            r *= r
            weighted_sums = np.reciprocal(r, out=r) @ self.local_errors
            local_factors[rows] = weighted_sums[:, 0] / weighted_sums[:, 1]
        prior_variances = squared_norms(linear) + kernel.matern + kernel.quadratic * floats(squared_lengths) ** 2
        variances = np.maximum(prior_variances - explained_variances, 0) + kernel.noise
        return means, variances * (0.5 + 0.5 * local_factors)

    def gradients(self, views: Views, outputs: Indices) -> tuple[Array, list[Array]]:
        """Return the gradients of the mean of `outputs[i]` at point i, as `Kernel.pull_back` gives them."""
        kernel = self.kernel
        coefficients = self.coefficients[:, outputs].T
        _, curved = kernel.embed(views)
        gram = curved @ self.curved.T
        r = matern_distances(gram, squared_norms(curved), self.squared_lengths)
        # Each call's Matern term has a gradient of this size times the difference of the call and the point.
        matern_factors = coefficients * (1 + r) * np.exp(-r) * (5 / 3 * kernel.matern)
        by_curved = (matern_factors + 2 * kernel.quadratic * coefficients * gram) @ self.curved
        by_curved -= matern_factors.sum(axis=1, keepdims=True) * curved
        return kernel.pull_back(views, self.linear_coefficients[:, outputs].T, by_curved)

    def _curved_terms(self, curved: Array, squared_lengths: Array) -> tuple[Array, Array]:
        """Return the sum of the kernel's Matern and quadratic terms, and sqrt(5) times the distances.

        Both have a row for each of the points with these `curved` coordinates, and a column for each call.
        """
        # The operations are in place, since they take most of a run's own time.
        gram = curved @ self.curved.T
        r = matern_distances(gram, squared_lengths, self.squared_lengths)
        terms = matern(r, self.kernel.matern)
        gram *= gram
        gram *= self.kernel.quadratic
        terms += gram
        return terms, r

    def _chunks(self, point_count: int) -> Iterator[slice]:
        """Yield slices that divide `point_count` points into chunks, each small enough for the processor's cache."""
        chunk_size = max(128, _PAIRS_AT_ONCE // len(self.curved))
        for start in range(0, point_count, chunk_size):
            yield slice(start, start + chunk_size)
