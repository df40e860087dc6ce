"""The kernel of the Gaussian process: a sum of terms for what engineering models tend to be.

    k(a, b) = constant + sum over j of v_j f_j(a) . f_j(b) + v_q (c(a) . c(b))^2 + v_m Matern52(|c(a) - c(b)|)

The blocks of features f_j are the standard normals u, their parts along the leading directions, their squares, the
physical inputs x, and log x. The "curved" coordinates c are the first two blocks, each with a length scale. A `Metric`
weights all of these by how much each input and direction matters. `kernel_likelihood` fits the variances v.

`views` holds a set of points as standard normals and, unless all inputs are normal, as standardised x and log x.
"Calls" are the points at which the model's outputs are known. The three kinds of noise are that of every call, that of
calls far from the origin, and that of calls far from failure. `dtype` is the floating-point type to compute in.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg import lapack

from tailprob.basics.arrays import Array, floats, squared_norms
from tailprob.surrogates.features import Views
from tailprob.surrogates.kernel_likelihood import (
    CONSTANT_VARIANCE,
    FIRST_PARAMETERS,
    LINEAR,
    MATERN,
    NOISES,
    QUADRATIC,
    RATES,
    cholesky_factor,
    covariance_terms,
    likeliest_parameters,
)

# Features are divided by this many standard deviations, so that each term has about its own variance at that radius.
_RADIUS = 3.0

# A metric keeps at most this many directions. More describe a model better, and slow every prediction.
_MOST_DIRECTIONS = 32

# At most this many of the directions count as leading ones.
_MOST_LEADING = 12

# A leading direction holds at least this share of the weight of all.
_LEADING_SHARE = 0.02

# This share of the inputs' weights is spread evenly, so that no input is ever shut out.
_EVEN_SHARE = 0.02

# Weights grow as this power of the slopes. A higher one favours the strongest inputs, and forgets the weak ones.
_SLOPE_POWER = 1.5


@dataclass(frozen=True, eq=False)
class Metric:
    """How much each input matters to a model, and which directions matter most.

    Attributes
    ----------
    weights
        A weight for each input, with shape (dim,). Their squares add up to 1.
    directions
        Orthogonal columns, with shape (dim, k), which are longer the more they matter. Their squares add up to 1.
    """

    weights: Array
    directions: Array

    @classmethod
    def even(cls, dim: int) -> "Metric":
        """Build the metric in which all inputs matter alike, and no direction stands out."""
        return cls(weights=np.full(dim, dim**-0.5), directions=np.zeros((dim, 0)))

    @classmethod
    def of(cls, normals: Array) -> "Metric":
        """Build the metric from unit gradients of a model or its surrogate, with shape (n, dim).

        The directions are the active subspace of Constantine (2015).
        """
        input_slopes = np.sqrt(squared_norms(normals.T))
        if not input_slopes.any():
            return cls.even(normals.shape[1])
        importances = input_slopes**_SLOPE_POWER
        input_shares = (1 - _EVEN_SHARE) * importances / importances.sum() + _EVEN_SHARE / len(importances)
        _, singular_values, axes = np.linalg.svd(normals, full_matrices=False)
        kept = np.flatnonzero(singular_values > 1e-3 * singular_values[0])[:_MOST_DIRECTIONS]
        axis_importances = singular_values[kept] ** _SLOPE_POWER
        return cls(
            weights=np.sqrt(input_shares), directions=axes[kept].T * np.sqrt(axis_importances / axis_importances.sum())
        )

    def leading(self) -> Array:
        """Return the directions that stand out, as orthonormal columns."""
        shares = squared_norms(self.directions.T)
        kept = np.flatnonzero(shares >= _LEADING_SHARE)[:_MOST_LEADING]
        return floats(self.directions[:, kept] / np.sqrt(shares[kept]))


@dataclass(frozen=True, eq=False)
class Kernel:
    """The covariance function of the Gaussian process.

    Attributes
    ----------
    metric
        The weights of the inputs and directions.
    parameters
        The logarithms of the variances, inverse squared lengths and noises, as `kernel_likelihood` lays them out.
    """

    metric: Metric
    parameters: Array

    @classmethod
    def first(cls, metric: Metric) -> "Kernel":
        """Build the kernel that a first fit starts from."""
        return cls(metric, FIRST_PARAMETERS)

    @property
    def noise(self) -> float:
        """The variance of the noise that every call has."""
        return math.exp(self.parameters[NOISES][0])

    @property
    def quadratic(self) -> float:
        """The variance of the full quadratic term."""
        return math.exp(self.parameters[QUADRATIC])

    @property
    def matern(self) -> float:
        """The variance of the Matern term."""
        return math.exp(self.parameters[MATERN])

    def embed(self, views: Views, dtype: DTypeLike = np.float64) -> tuple[Array, Array]:
        """Return the points' linear features and their curved coordinates, each with a row for a point.

        The inner product of two rows of linear features is the sum of the kernel's constant and linear terms.
        """
        linear_scales, curved_scales = self._column_scales
        linear = np.concatenate([np.ones((len(views.normal), 1)), *self._unweighted_blocks(views)], axis=1, dtype=dtype)
        curved = linear[:, 1 : 1 + len(curved_scales)] * curved_scales.astype(dtype)
        linear *= linear_scales[: linear.shape[1]].astype(dtype)
        return linear, curved

    def pull_back(self, views: Views, by_linear: Array, by_curved: Array) -> tuple[Array, list[Array]]:
        """Return a function's gradient in the normal view, and its gradients in the physical views.

        `by_linear` and `by_curved` are its gradients in the two arrays that `embed` gives for these `views`.

        The first result is by the standard normals, with shape (n, dim). The second lists one such array for x and one
        for log x, and is empty if the views have neither.
        """
        linear_scales, curved_scales = self._column_scales
        # The first column is the constant, which has no gradient.
        by_columns = by_linear[:, 1:] * linear_scales[1 : by_linear.shape[1]]
        by_columns[:, : len(curved_scales)] += by_curved * curved_scales
        block_ends = np.cumsum([len(weights) for weights in self._block_weights()])[: 2 + len(views.physical)]
        by_inputs, by_directions, by_squares, *by_physical = np.split(by_columns, block_ends, axis=1)
        return by_inputs + by_directions @ self.metric.directions.T + 2 * by_squares * views.normal, by_physical

    def fitted(self, views: Views, targets: Array, noises: Array, steps: int) -> "Kernel":
        """Return the kernel with its parameters moved towards the maximum of the likelihood.

        Parameters
        ----------
        views
            The points of the calls.
        targets
            The standardised outputs, with shape (calls, outputs).
        noises
            How much of each kind of noise each call has, with shape (calls, 3).
        steps
            The most steps of Newton's method.
        """
        parameters = likeliest_parameters(self.parameters, self._grams(views), targets, noises, steps)
        return replace(self, parameters=parameters)

    def whitener(self, views: Views, noises: Array) -> Array:
        """Return the inverse of the lower Cholesky factor of the covariance of the calls at `views`.

        `noises` says how much of each kind of noise each call has, with shape (calls, 3).
        """
        covariance = covariance_terms(self.parameters, self._grams(views), noises).covariance
        return floats(lapack.dtrtri(cholesky_factor(covariance), lower=1)[0])

    def _grams(self, views: Views) -> list[Array]:
        """Return the inner products of all pairs of points, for each block of features."""
        return [block @ block.T for block in self._blocks(views)]

    def _blocks(self, views: Views) -> list[Array]:
        """Return the weighted blocks of features: u, its leading directions, its squares, and any physical views."""
        return [block * weights for block, weights in zip(self._unweighted_blocks(views), self._block_weights())]

    def _unweighted_blocks(self, views: Views) -> list[Array]:
        """Return the blocks of features before their columns are weighted."""
        normal = views.normal
        return [normal, normal @ self.metric.directions, normal * normal - 1, *views.physical]

    def _block_weights(self) -> list[Array]:
        """Return the weights of the columns of each block. The last two are for any physical views."""
        weights = self.metric.weights / _RADIUS
        of_directions = np.full(self.metric.directions.shape[1], 1 / _RADIUS)
        return [weights, of_directions, weights / _RADIUS, weights, weights]

    @cached_property
    def _column_scales(self) -> tuple[Array, Array]:
        """The factors that turn the unweighted columns into the linear features, and into the curved coordinates.

        The first covers a column of ones and then all blocks. The second covers the first two blocks.
        """
        block_weights = self._block_weights()
        linear = [weights * scale for weights, scale in zip(block_weights, np.exp(self.parameters[LINEAR] / 2))]
        curved = [weights * scale for weights, scale in zip(block_weights, np.exp(self.parameters[RATES] / 2))]
        return np.concatenate([[math.sqrt(CONSTANT_VARIANCE)], *linear]), np.concatenate(curved)


def matern(r: Array, variance: float) -> Array:
    """Return the Matern 5/2 kernel, variance * (1 + r + r^2 / 3) exp(-r), where r is sqrt(5) times the distance."""
    # The operations are in place, since most of a prediction's time is spent on arrays of this size.
    terms = r * (variance / 3)
    terms += variance
    terms *= r
    terms += variance
    # Past an exponent of 60, single precision would slow down on subnormal numbers.
    decay = np.clip(r, 0, 60)
    decay *= -1
    terms *= np.exp(decay, out=decay)
    return terms
