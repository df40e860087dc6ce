"""Distant points in standard normal space, from which FORM's search for design points starts again."""

import math
from collections.abc import Callable

import numpy as np

from tailprob.basics.arrays import Array, Rng

# Each pull leaves a failing point this share of its distance. A larger share ends nearer the boundary, in more calls.
_PULL = 0.82

# A point is pulled in at most this many times.
_MOST_PULLS = 8


def wide_probes(rng: Rng, count: int, dim: int, reach: float) -> Array:
    """Draw Gaussian points in opposite pairs, with shape (count, dim).

    About one in twelve lies in any half-space that is `reach` standard deviations from the origin.
    """
    scale = 0.7 * reach * math.sqrt(1 + 0.5 / dim)
    half = scale * rng.standard_normal(((count + 1) // 2, dim))
    return np.vstack([half, -half])[:count]


def pulled_in(g: Callable[[Array], Array], failing: Array, bisections: int = 0) -> Array:
    """Return the `failing` points, each moved towards the origin for as long as its margin `g` stays <= 0.

    Parameters
    ----------
    g
        Takes points with shape (n, dim), and returns the margin of each.
    failing
        Points that fail, with shape (n, dim). The array is not changed.
    bisections
        How often the remaining gap to the boundary is then halved, each time for one more call at every point.

    Returns
    -------
    ndarray of shape (n, dim)
        Each point times a factor of at most 1, at which it still fails.
    """
    failing = failing.copy()
    moving = np.arange(len(failing))
    for _ in range(_MOST_PULLS):
        still_fails = g(_PULL * failing[moving]) <= 0
        moving = moving[still_fails]
        failing[moving] *= _PULL
    for share in _PULL ** (0.5 ** np.arange(1, bisections + 1)):
        still_fails = g(share * failing) <= 0
        failing[still_fails] *= share
    return failing
