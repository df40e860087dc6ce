"""Fitting a Gaussian in many dimensions, keeping only the parameters that stand out from sampling noise.

Every fitted parameter that is only noise multiplies the variance of the importance weights.

Throughout, `u` holds points in standard normal space with shape (n, dim), and `size` is the effective number of
independent points among them. A basis has orthonormal columns, with shape (dim, directions).
"""

import math

import numpy as np
from scipy import linalg

from tailprob.basics.arrays import Array, effective_size, floats, norm, squared_norms
from tailprob.proposals.gaussian import Gaussian

# Above this dimension, the eigenvectors of a full covariance cost too much time, and only a given basis is used.
_MOST_DIMENSIONS_FOR_EIGENVECTORS = 300

# A direction with this share of its square within a basis is taken for a noisy copy of that basis.
KNOWN_DIRECTION = 0.6

# The range of the noise's eigenvalues is widened by this factor, since few points scatter beyond the limiting law.
_BULK_ALLOWANCE = 1.15

# Fitted variances are widened by this factor, since too narrow a proposal costs far more than too wide a one.
_VARIANCE_INFLATION = 1.15

# The variance across the fitted axes is at least this, so that the density cannot collapse.
_LEAST_OTHER_VARIANCE = 0.05


def denoised_mean(u: Array, weights: Array, size: float, basis: Array) -> Array:
    """Return the weighted mean of the points, with its noise across `basis` shrunk away.

    The `weights` add up to 1. The part of the mean within the basis is kept as it is, and so are the coordinates that
    are too large to be noise. The others are shrunk towards their own average (James-Stein).
    """
    mean = weights @ u
    within = basis @ (basis.T @ mean)
    across = mean - within
    noise_limit = math.sqrt(2 * math.log(2 * len(mean)) / size)
    is_small = ~(np.abs(across) > noise_limit)
    if is_small.sum() > 3:
        deviations = across[is_small] - across[is_small].mean()
        shrinkage = min(1.0, (len(deviations) - 3) / size / max(float(deviations @ deviations), 1e-300))
        across[is_small] -= deviations * shrinkage
    return floats(within + across)


def unusual_axes(deviations: Array, size: float) -> tuple[Array, Array]:
    """Return the variances and the axes (as columns) of a covariance that lie outside the Marchenko-Pastur bulk.

    `deviations` are the centred points, each times the root of its weight, so the covariance is their Gram matrix.

    The bulk is the range of variances that `size` points of an isotropic Gaussian would show by chance alone.
    """
    dim = deviations.shape[1]
    variances, axes = np.linalg.eigh(deviations.T @ deviations)
    bulk_width = _BULK_ALLOWANCE * math.sqrt(dim / size)
    # A few variances say too little of their common level, so that is then taken as 1.
    bulk_level = float(np.clip(variances.mean(), 0.5, 1.5)) if dim > 10 else 1.0
    is_above = variances > bulk_level * (1 + bulk_width) ** 2
    is_below = variances < bulk_level * max(1 - bulk_width, 0) ** 2 - 1e-9
    is_unusual = is_above | is_below
    return variances[is_unusual], axes[:, is_unusual]


def informative_basis(u: Array, weights: Array, size: float, basis: Array) -> Array:
    """Return `basis`, extended by the axes along which the points' variance clearly differs from noise.

    The `weights` add up to 1. Axes that lie mostly within `basis` are not added. In very many dimensions, `basis` is
    returned as it is.
    """
    if u.shape[1] > _MOST_DIMENSIONS_FOR_EIGENVECTORS:
        return basis
    deviations = (u - weights @ u) * np.sqrt(weights)[:, None]
    _, axes = unusual_axes(deviations, size)
    new_axes = axes[:, squared_norms(axes.T @ basis) < KNOWN_DIRECTION]
    return floats(np.linalg.qr(np.hstack([basis, new_axes]))[0])


def fit_denoised(u: Array, weights: Array, size: float, basis: Array) -> Gaussian:
    """Fit a Gaussian to weighted points that is isotropic except for a few axes.

    Those axes are sought within `basis` and along the mean. The `weights` may have any scale.
    """
    weights = weights / weights.sum()
    size = max(min(size, effective_size(weights)), 1.0)
    mean = denoised_mean(u, weights, size, basis)
    if norm(mean) > 0:
        basis = linalg.orth(np.column_stack([basis, mean / norm(mean)]), rcond=0.05)
    deviations = (u - mean) * np.sqrt(weights)[:, None]
    if basis.shape[1]:
        variances, axes = unusual_axes(deviations @ basis, size)
    else:
        variances, axes = np.zeros(0), np.zeros((0, 0))

    other_count = u.shape[1] - len(variances)
    other_variance = 1.0
    if other_count:
        other_variance = (float(squared_norms(deviations).sum()) - variances.sum()) / other_count
    standard_error = math.sqrt(2 / (size * max(other_count, 1)))
    if abs(other_variance - 1) < 3 * standard_error + 1 / size:
        other_variance = 1.0

    scales = np.sqrt(_VARIANCE_INFLATION * variances + 2 / (size + 2))
    return Gaussian(mean, axes=basis @ axes, scales=scales, rest=math.sqrt(max(other_variance, _LEAST_OTHER_VARIANCE)))
