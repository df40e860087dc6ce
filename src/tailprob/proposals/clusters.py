"""Grouping weighted points into well-separated regions."""

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, Indices, Rng, draw_indices, floats, squared_norms


def squared_distances(a: Array, b: Array) -> Array:
    return floats(np.maximum(squared_norms(a)[:, None] - 2 * a @ b.T + squared_norms(b), 0))


def k_means(rng: Rng, points: Array, weights: Array, count: int) -> Indices:
    """Labels 0, 1, ... for at most `count` groups. Far points seed groups even where their weight is small."""
    pull = np.sqrt(weights)
    centres = points[draw_indices(rng, pull, 1)]
    gaps = squared_distances(points, centres)[:, 0]
    while len(centres) < count and gaps.max() > 1e-9:
        centres = np.vstack([centres, points[draw_indices(rng, pull * gaps**2, 1)]])
        gaps = np.minimum(gaps, squared_distances(points, centres[-1:])[:, 0])
    for _ in range(5):
        labels = _nearest(points, centres)
        centres = _means(points, weights, labels)[0]
    return labels


def find_regions(rng: Rng, points: Array, weights: Array, size: float, most: int = 32) -> Indices:
    """Over-segment, then merge while one unit Gaussian explains two groups as well as two do.

    `size` is the effective number of independent points, which sets the noise in a group's mean.
    """
    labels = k_means(rng, points, weights, max(2, min(most, len(points) // 4)))
    centres, masses = _means(points, weights, labels)
    while len(centres) > 1:
        joint = masses[:, None] + masses
        share = masses[:, None] / joint
        separation = share * (1 - share) * squared_distances(centres, centres) / 2
        entropy = special.entr(share) + special.entr(1 - share)
        noise = np.minimum(points.shape[1] / (size * joint), share * (1 - share) * points.shape[1])
        evidence = separation - entropy - noise
        # The closest pair goes first, or a large group would swallow its distinct small neighbours.
        cost = np.where((evidence < 0) & ~np.eye(len(centres), dtype=bool), joint * separation, np.inf)
        if not np.isfinite(cost.min()):
            break
        keep, drop = sorted(np.unravel_index(cost.argmin(), cost.shape))
        centres[keep] += (centres[drop] - centres[keep]) * share[drop, keep]
        masses[keep] += masses[drop]
        centres, masses = np.delete(centres, drop, axis=0), np.delete(masses, drop)
    return _nearest(points, centres)


def _nearest(points: Array, centres: Array) -> Indices:
    return np.unique(squared_distances(points, centres).argmin(axis=1), return_inverse=True)[1]


def _means(points: Array, weights: Array, labels: Indices) -> tuple[Array, Array]:
    members = (labels == np.arange(labels.max() + 1)[:, None]) * (weights + 1e-300)
    masses = members.sum(axis=1)
    return (members / masses[:, None]) @ points, masses


def spread_out(points: Array, merit: Array, count: int, gap: float = 1.5) -> Indices:
    """Up to `count` of the best points, no two of them within `gap`."""
    chosen: list[int] = []
    open_rows = np.argsort(-merit, kind="stable")
    while len(open_rows) and len(chosen) < count:
        chosen.append(open_rows[0])
        open_rows = open_rows[1:][squared_norms(points[open_rows[1:]] - points[open_rows[0]]) > gap**2]
    return np.array(chosen, np.intp)


def far_apart(points: Array, count: int, first: int = -1) -> list[int]:
    """Up to `count` rows, beginning with `first`. Each is the one farthest from those before it."""
    chosen, gaps = [first % len(points)], np.full(len(points), np.inf)
    while len(chosen) < min(count, len(points)):
        gaps = np.minimum(gaps, squared_norms(points - points[chosen[-1]]))
        if not gaps.any():
            break
        chosen.append(int(gaps.argmax()))
    return chosen
