"""A Gaussian process on asinh(g / scale), with a Matern 5/2 kernel over a quadratic trend."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize
from scipy.linalg import blas, lapack

from tailprob.arrays import Array, floats
from tailprob.problems.counted import HUGE
from tailprob.proposals.clusters import squared_distances

_TREND_RADIUS = 4.0
# The parameters' logarithms: the warp's scale, the nugget, the linear and quadratic trends' variances
# relative to the kernel's, and then one length for each axis.
_WARP, _NUGGET, _LINEAR, _QUADRATIC, _LENGTHS = 0, 1, 2, 3, slice(4, None)
_BOUNDS = [(-40.0, 7.0), (-18.0, 0.0), (-8.0, 6.0), (-10.0, 5.0)]
_LENGTH_BOUNDS = (math.log(0.3), math.log(300))


@dataclass(frozen=True, eq=False)
class GaussianProcess:
    parameters: Array
    unit: float
    points: Array
    whitener: Array  # the inverse of the covariance's Cholesky factor
    coefficients: Array
    variance: float

    @classmethod
    def fit(cls, points: Array, g: Array, unit: float, start: Array | None = None) -> "GaussianProcess":
        """Maximum likelihood, from the parameters of an earlier fit. `unit` is a typical size of g."""
        dim, values = points.shape[1], _finite(g / unit)
        if start is None:
            start = np.array([1.0, -10.0, 0.0, -2.0, *[math.log(4 * math.sqrt(dim))] * dim])
        bounds = _BOUNDS + [_LENGTH_BOUNDS] * dim
        options = {"maxfun": 20, "maxiter": 15, "ftol": 1e-4}
        found = optimize.minimize(_loss, start, (points, values), "L-BFGS-B", True, bounds=bounds, options=options).x
        factor = _factor(_covariance(found, points, points), found)
        warped = np.arcsinh(values / math.exp(found[_WARP]))
        coefficients = linalg.cho_solve((factor, True), warped, check_finite=False)
        whitener = lapack.dtrtri(factor, lower=1)[0]
        return cls(found, unit, points, whitener, coefficients, max(float(warped @ coefficients) / len(g), 1e-300))

    def warp(self, g: Array) -> Array:
        return floats(np.arcsinh(g / self.unit / math.exp(self.parameters[_WARP])))

    def predict(self, points: Array) -> tuple[Array, Array]:
        """The mean and standard deviation of the warped g, noise included."""
        means, explained = np.empty((2, len(points)))
        for start in range(0, len(points), 256):  # blocks that stay in the cache
            rows = slice(start, start + 256)
            cross = _covariance(self.parameters, points[rows], self.points)
            means[rows] = cross @ self.coefficients
            whitened = blas.dtrmm(1.0, self.whitener, cross.T, lower=1, overwrite_b=1)
            explained[rows] = np.einsum("ij,ij->j", whitened, whitened)
        prior = 1 + (_trend(self.parameters, points) ** 2).sum(axis=1)
        variances = np.maximum(prior - explained, 0) + math.exp(self.parameters[_NUGGET])
        return means, np.sqrt(self.variance * variances)


def _finite(values: Array) -> Array:
    """Failed calls, which have a side but no size, get a typical size."""
    return np.where(np.abs(values) < HUGE * 1e-20, values, np.sign(values))


def _trend(parameters: Array, points: Array) -> Array:
    scaled = points / _TREND_RADIUS
    linear, quadratic = np.exp(parameters[[_LINEAR, _QUADRATIC]] / 2)
    return np.column_stack([np.full(len(points), 1 + linear), linear * scaled, quadratic * scaled**2])


def _distances(parameters: Array, a: Array, b: Array) -> Array:
    stretch = math.sqrt(5) * np.exp(-parameters[_LENGTHS])
    return np.sqrt(squared_distances(a * stretch, b * stretch))


def _covariance(parameters: Array, a: Array, b: Array) -> Array:
    r = _distances(parameters, a, b)
    return floats((1 + r * (1 + r / 3)) * np.exp(-r) + _trend(parameters, a) @ _trend(parameters, b).T)


def _factor(covariance: Array, parameters: Array) -> Array:
    nugget = math.exp(parameters[_NUGGET])
    while True:
        factor, failed = lapack.dpotrf(covariance + nugget * np.eye(len(covariance)), lower=1)
        if not failed:
            return floats(factor)
        nugget *= 10


def _loss(parameters: Array, points: Array, values: Array) -> tuple[float, Array]:
    """Minus the log likelihood of g itself, per point, with the variance profiled out; and its gradient."""
    count, dim = points.shape
    r, trend = _distances(parameters, points, points), _trend(parameters, points)
    decay = np.exp(-r)
    factor = _factor((1 + r * (1 + r / 3)) * decay + trend @ trend.T, parameters)
    ratio = values / math.exp(parameters[_WARP])
    warped, stretch = np.arcsinh(ratio), np.hypot(1, ratio)
    alpha = linalg.cho_solve((factor, True), warped, check_finite=False)
    variance = max(float(warped @ alpha) / count, 1e-300)
    loss = count * (math.log(variance) / 2 + parameters[_WARP]) + np.log(np.diag(factor) * stretch).sum()

    inverse = lapack.dpotri(factor, lower=1)[0]
    inverse += np.tril(inverse, -1).T
    sensitivity = (inverse - np.outer(alpha, alpha) / variance) / 2  # of the loss to each covariance
    gradient = np.empty_like(parameters)
    gradient[_WARP] = (stretch**-2).sum() - alpha @ (ratio / stretch) / variance
    gradient[_NUGGET] = np.trace(sensitivity) * math.exp(parameters[_NUGGET])
    by_term = ((sensitivity @ trend) * trend).sum(axis=0)
    gradient[_LINEAR] = by_term[0] * (1 - 1 / trend[0, 0]) + by_term[1 : dim + 1].sum()
    gradient[_QUADRATIC] = by_term[dim + 1 :].sum()
    pair = sensitivity * (1 + r) * decay * (5 / 3)
    scaled = points * np.exp(-parameters[_LENGTHS])
    gradient[_LENGTHS] = 2 * (pair.sum(axis=1) @ scaled**2 - ((pair @ scaled) * scaled).sum(axis=0))
    return loss / math.sqrt(count), gradient / math.sqrt(count)
