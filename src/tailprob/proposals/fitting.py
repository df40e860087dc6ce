"""Gaussians and Gaussian mixtures with full covariances, fitted to weighted points.

Throughout, `points` lie in standard normal space with shape (n, dim), their `weights` may have any scale unless a
function says otherwise, and `size` is the effective number of independent points among them.
"""

import numpy as np

from tailprob.basics.arrays import Array, Indices, Rng, effective_size
from tailprob.proposals.base import Mixture
from tailprob.proposals.clusters import find_regions, k_means
from tailprob.proposals.gaussian import Gaussian

# A fitted covariance is widened by this factor, since too narrow a proposal costs far more than too wide a one.
_COVARIANCE_INFLATION = 1.1

# This share of a mixture is spread more evenly than the fit says. More protects small regions, and wastes samples.
_FLOOR_SHARE = 0.25


def fit_gaussian(points: Array, weights: Array, size: float) -> Gaussian:
    """Fit a Gaussian by its weighted moments, with a few standard normal pseudo-points so that it cannot collapse."""
    weights = weights / weights.sum()
    mean = weights @ points
    deviations = (points - mean) * np.sqrt(weights)[:, None]
    dim = points.shape[1]
    prior_share = (0.5 + dim / 4) / (size + 0.5 + dim / 4)
    covariance = (1 - prior_share) * _COVARIANCE_INFLATION * (deviations.T @ deviations) + prior_share * np.eye(dim)
    return Gaussian.from_covariance(mean, covariance)


def fit_mixture(rng: Rng, points: Array, weights: Array, components: int | None = None) -> Mixture:
    """Fit a mixture of at most `components` Gaussians. Without that count, each well-separated region gets one."""
    has_weight = weights > 1e-12 * weights.max()
    points = points[has_weight]
    weights = weights[has_weight] / weights[has_weight].sum()
    size = effective_size(weights)
    if components is None:
        labels = find_regions(rng, points, weights, size)
    else:
        labels = k_means(rng, points, weights, components)
    return fit_groups(points, weights, labels, size)


def fit_groups(points: Array, weights: Array, labels: Indices, size: float, steps: int = 4) -> Mixture:
    """Fit a Gaussian mixture by `steps` of expectation-maximisation, starting from the groups that `labels` give.

    The `weights` add up to 1. The labels are 0, 1, 2, ..., one for each point.

    The mixture has at most one Gaussian for each group, and its small shares are raised by `with_floor`.
    """
    responsibilities = np.eye(labels.max() + 1)[labels]
    independence = size / effective_size(weights)
    for _ in range(steps if labels.any() else 1):
        weights_by_group = [column for column in (responsibilities * weights[:, None]).T if column.sum() > 1e-12]
        gaussians = []
        for group_weights in weights_by_group:
            group_size = independence * effective_size(group_weights / group_weights.sum())
            gaussians.append(fit_gaussian(points, group_weights, group_size))
        mixture = Mixture.of(gaussians, [group_weights.sum() for group_weights in weights_by_group])
        responsibilities = mixture.responsibilities(points)
    return Mixture.of(mixture.components, with_floor(mixture.weights))


def with_floor(shares: Array) -> Array:
    """Return a mixture's `shares`, which add up to 1, with the small ones raised.

    A region's share is noisy, and too small a share costs far more than too large a one.
    """
    floor = np.minimum(np.sqrt(shares), 0.3)
    return np.asarray((1 - _FLOOR_SHARE) * shares + _FLOOR_SHARE * floor / floor.sum())
