"""Grouping weighted points into well-separated regions, and picking points that lie apart.

Points are the rows of an array, in standard normal space, so distances are in standard deviations. A grouping is given
as one label for each point, and the labels are 0, 1, 2, ... without gaps.
"""

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, Indices, Rng, draw_indices, floats, squared_norms

# More iterations of k-means would place the groups better, but they are only a start for a merge or a fit.
_K_MEANS_ITERATIONS = 5

# By default, points are split into at most this many regions.
MOST_GROUPS = 32


def squared_distances(a: Array, b: Array) -> Array:
    """Return the squared distance from each row of `a` to each row of `b`, with shape (len(a), len(b))."""
    return floats(np.maximum(squared_norms(a)[:, None] - 2 * a @ b.T + squared_norms(b), 0))


def k_means(rng: Rng, points: Array, weights: Array, count: int) -> Indices:
    """Split weighted points into at most `count` groups, and return the label of each point.

    The seeding favours distant points, so that they start groups even where their weight is small.

    `points` has the shape (n, dim), and `weights` has an entry on any scale for each. `rng` draws the first centres.
    """
    seed_weights = np.sqrt(weights)
    centres = points[draw_indices(rng, seed_weights, 1)]
    squared_gaps = squared_norms(points - centres)
    while len(centres) < count and squared_gaps.max() > 1e-9:
        new_centre = points[draw_indices(rng, seed_weights * squared_gaps**2, 1)]
        centres = np.vstack([centres, new_centre])
        squared_gaps = np.minimum(squared_gaps, squared_norms(points - new_centre))
    for _ in range(_K_MEANS_ITERATIONS):
        labels = _labels_by_nearest(points, centres)
        centres, _masses = _group_means(points, weights, labels)
    return labels


def find_regions(rng: Rng, points: Array, weights: Array, size: float, most: int = MOST_GROUPS) -> Indices:
    """Split weighted points into well-separated regions, and return the label of each point.

    k-means first makes too many groups, up to `most`. Two groups are then merged whenever one unit Gaussian explains
    them as well as two do. The `weights` add up to 1. `size` is the effective number of independent points, which sets
    the noise in a group's mean.
    """
    dim = points.shape[1]
    labels = k_means(rng, points, weights, max(2, min(most, len(points) // 4)))
    centres, masses = _group_means(points, weights, labels)
    while len(centres) > 1:
        # Each of these matrices has an entry for every pair of groups.
        pair_mass = masses[:, None] + masses
        share = masses[:, None] / pair_mass
        separation = share * (1 - share) * squared_distances(centres, centres) / 2
        entropy = special.entr(share) + special.entr(1 - share)
        noise = np.minimum(dim / (size * pair_mass), share * (1 - share) * dim)
        gain_of_splitting = separation - entropy - noise
        may_merge = (gain_of_splitting < 0) & ~np.eye(len(centres), dtype=bool)
        # The closest pair goes first, or a large group would swallow its distinct small neighbours.
        cost = np.where(may_merge, pair_mass * separation, np.inf)
        if not np.isfinite(cost.min()):
            break
        keep, drop = sorted(np.unravel_index(cost.argmin(), cost.shape))
        centres[keep] += (centres[drop] - centres[keep]) * share[drop, keep]
        masses[keep] += masses[drop]
        centres = np.delete(centres, drop, axis=0)
        masses = np.delete(masses, drop)
    return _labels_by_nearest(points, centres)


def _labels_by_nearest(points: Array, centres: Array) -> Indices:
    """Label each point by its nearest centre. A centre that is nearest to no point gets no label."""
    # A point's own length adds the same to all its squared distances, so it is left out.
    nearest = (points @ centres.T - squared_norms(centres) / 2).argmax(axis=1)
    new_numbers = np.cumsum(np.bincount(nearest) > 0) - 1
    return np.asarray(new_numbers[nearest])


def _group_means(points: Array, weights: Array, labels: Indices) -> tuple[Array, Array]:
    """Return the weighted mean of each group, with shape (groups, dim), and the total weight of each group."""
    is_member = labels == np.arange(labels.max() + 1)[:, None]
    member_weights = is_member * (weights + 1e-300)
    masses = member_weights.sum(axis=1)
    return (member_weights / masses[:, None]) @ points, masses


def spread_out(points: Array, merit: Array, count: int, gap: float = 1.5) -> Indices:
    """Pick up to `count` points with the highest `merit`, no two of them within the distance `gap`.

    `merit` has a number for each point. The result holds row numbers, best first. A point is skipped if it lies within
    `gap` of one that is already chosen.
    """
    chosen: list[int] = []
    candidates = np.argsort(-merit, kind="stable")
    while len(candidates) and len(chosen) < count:
        best, others = candidates[0], candidates[1:]
        chosen.append(best)
        candidates = others[squared_norms(points[others] - points[best]) > gap**2]
    return np.array(chosen, np.intp)


def far_apart(points: Array, count: int, first: int = -1) -> list[int]:
    """Return the row numbers of up to `count` points that lie far from each other.

    The row `first` is chosen first. Each next point is the one whose distance to the nearest chosen point is largest.
    """
    chosen = [first % len(points)]
    squared_gaps = np.full(len(points), np.inf)
    while len(chosen) < min(count, len(points)):
        squared_gaps = np.minimum(squared_gaps, squared_norms(points - points[chosen[-1]]))
        if not squared_gaps.any():
            break
        chosen.append(int(squared_gaps.argmax()))
    return chosen
