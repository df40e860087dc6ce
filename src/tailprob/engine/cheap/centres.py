"""Finds a centre for the failure region of a failing point, so that a unit Gaussian there covers it.

Points v lie in standard normal space, and fail if their `margin` is <= 0. A "seed" is a typical failure of a region
that has no centre yet. Where the boundary is nearly flat, the centre is the design point of the seed's tangent plane,
which one gradient gives in any dimension. At a corner, a jump or a discrete input, it is the mean of a "cloud" of
failures.
"""

import math

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, Rng, floats, squared_norms, unit_rows
from tailprob.engine.cheap.chains import followed
from tailprob.engine.density import Margin
from tailprob.problems.counting.differences import forward_differences
from tailprob.regions.tuning import STEP

# The gradients of one batch take about this many numbers, which bounds their time among many inputs.
_NUMBERS_FOR_GRADIENTS = 2**22

# A batch has at most this many seeds. Most seeds belong to one region, so more would find the same plane again.
_MOST_SEEDS = 48

# A tangent plane is tried at this many likely points beyond it.
_TRIALS = 12

# It stands for the region if at least this share of those fail.
_LEAST_FAILING_SHARE = 0.4

# A cloud has this many points and two for each input, so that its mean is off by well under a standard deviation.
_CLOUD_POINTS = 60

# The squared length that is left of the seed in a cloud's points, and so in their mean, is under this.
_SEED_LEFT = 0.5

# A cloud holds at most this many numbers, which bounds its memory.
_NUMBERS_IN_A_CLOUD = 2**20


def batch_size(dim: int) -> int:
    """Return how many seeds get a tangent plane at once."""
    return max(1, min(_NUMBERS_FOR_GRADIENTS // dim**2, _MOST_SEEDS))


def design_points(rng: Rng, margin: Margin, seeds: Array) -> Array:
    """Return the design point of each seed's tangent plane, or a row of NaN if the model does not fail beyond that."""
    g = margin(seeds)
    with np.errstate(all="ignore"):
        gradients = forward_differences(margin, seeds, g, STEP)
        lengths = np.sqrt(squared_norms(gradients))
        distances = (g - np.einsum("ij,ij->i", gradients, seeds)) / lengths
    points = np.full(seeds.shape, np.nan)
    rows = np.flatnonzero(np.isfinite(lengths) & (distances > 0) & (distances < np.sqrt(squared_norms(seeds)) + 1))
    if len(rows):
        normals = -unit_rows(gradients[rows])
        failing_shares = (margin(_beyond(rng, normals, distances[rows])) <= 0).reshape(len(rows), -1).mean(axis=1)
        is_real = failing_shares >= _LEAST_FAILING_SHARE
        points[rows[is_real]] = (distances[rows, None] * normals)[is_real]
    return points


def cloud_about(rng: Rng, margin: Margin, seed: Array) -> Array:
    """Return many typical failures of the region of the failing point `seed`, with shape (points, dim)."""
    dim = len(seed)
    count = min(_CLOUD_POINTS + 2 * dim, math.ceil(_NUMBERS_IN_A_CLOUD / dim))
    ends = followed(rng, margin, np.tile(seed, (count, 1)), _SEED_LEFT)
    return np.vstack([ends.v, ends.stuck])


def _beyond(rng: Rng, normals: Array, distances: Array) -> Array:
    """Draw `_TRIALS` standard normal points beyond each plane in turn, which has a unit normal and a distance."""
    normals = normals.repeat(_TRIALS, axis=0)
    heights = -special.ndtri_exp(special.log_ndtr(-distances).repeat(_TRIALS) - rng.exponential(size=len(normals)))
    v = rng.standard_normal(normals.shape)
    return floats(v + (heights - np.einsum("ij,ij->i", v, normals))[:, None] * normals)
