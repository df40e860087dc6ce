"""A Gaussian mixture over the failure regions that weighted points show, in any dimension.

Throughout, `u` holds failing points in standard normal space with shape (n, dim), and `size` is the effective number of
independent points among them. `basis` has the directions that gradients have shown to matter, as orthonormal columns.
"""

import numpy as np

from tailprob.basics.arrays import Array, Indices, Rng, effective_size, floats
from tailprob.proposals.base import Mixture
from tailprob.proposals.clusters import MOST_GROUPS, find_regions, k_means
from tailprob.proposals.denoised import fit_denoised, informative_basis
from tailprob.proposals.fitting import fit_groups, with_floor

# Up to this dimension, a full covariance can be fitted from the usual number of points.
FEW_DIMENSIONS = 10

# So many points are enough to tell regions apart, and more would only take time.
MOST_LABELLED = 2000

# A region gets at most this many Gaussians. More follow a bent boundary better, and each is fitted to fewer points.
_MOST_GAUSSIANS_PER_REGION = 3


def label_regions(
    rng: Rng, u: Array, weights: Array, size: float, basis: Array, most: int = MOST_GROUPS
) -> tuple[Indices, Array]:
    """Return the number of each point's region, and a basis of the directions that tell the regions apart.

    There are no more than `most` regions.

    The `weights` add up to 1. In few dimensions all directions are used, and `basis` is returned as it is.

    In many dimensions, `basis` is extended by the axes along which the points' variance stands out from noise, and the
    points are grouped by their coordinates on it. The regions are numbered from 0.
    """
    if u.shape[1] <= FEW_DIMENSIONS:
        return find_regions(rng, u, weights, size, most), basis
    basis = informative_basis(u, weights, size, basis)
    if not basis.shape[1]:
        return np.zeros(len(u), np.intp), basis
    return find_regions(rng, u @ basis, weights, size, most), basis


def fit_regions(rng: Rng, u: Array, weights: Array, size: float, basis: Array) -> Mixture:
    """Fit a mixture with at least one Gaussian for each region of the points. The `weights` may have any scale.

    A region is a group of points that is well separated from the others. In many dimensions, each gets one Gaussian
    that is isotropic except for a few axes. In few, it gets up to three with full covariances.
    """
    dim = u.shape[1]
    has_weight = weights > 1e-7 * weights.max()
    u = u[has_weight]
    weights = weights[has_weight] / weights[has_weight].sum()
    labels, basis = label_regions(rng, u, weights, size, basis)
    rows_by_region = [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]
    region_sizes = [size * effective_size(weights[rows]) / effective_size(weights) for rows in rows_by_region]
    if dim > FEW_DIMENSIONS:
        gaussians = [
            fit_denoised(u[rows], weights[rows], region_size, basis)
            for rows, region_size in zip(rows_by_region, region_sizes)
        ]
        return Mixture.of(gaussians, with_floor(floats(np.bincount(labels, weights))))

    # A bent region is better served by a few Gaussians, if it has the points to fit them.
    points_per_gaussian = 20 + 4 * dim**2
    for rows, region_size in zip(rows_by_region, region_sizes):
        gaussian_count = min(_MOST_GAUSSIANS_PER_REGION, int(region_size / points_per_gaussian))
        if gaussian_count > 1:
            labels[rows] = labels.max() + 1 + k_means(rng, u[rows], weights[rows], gaussian_count)
    labels_without_gaps = np.unique(labels, return_inverse=True)[1]
    return fit_groups(u, weights, labels_without_gaps, size, steps=3)
