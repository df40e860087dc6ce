"""Probes: points that are spread over a box about the origin of standard normal space, to meet unknown failure regions.

Each coordinate of a probe is width * cos(pi U), with U uniform. Probes ignore the slope of the limit state, so no slope
can mislead them. A box's `width` is its half-width, in standard deviations.

A point has `dim` coordinates. `known_regions` says where failure is already accounted for, by tangent planes or by a
surrogate. A design point is a region's nearest point to the origin. `NARROWING` is the factor, a little under 1, by
which the search reduces the probes' spread.
"""

import math

import numpy as np
from scipy.stats import qmc

from tailprob.basics.arrays import Array, Rng, floats, unit_rows
from tailprob.proposals.framed import unwhitened
from tailprob.proposals.gaussian import Gaussian
from tailprob.proposals.regions import FEW_DIMENSIONS
from tailprob.regions.known import KnownRegions
from tailprob.regions.tuning import MISS_CHANCE, NARROWING


def half_width(index: float) -> float:
    """Return the half-width of the box for failures at this reliability index.

    The box reaches a region with a thousandth of the failure probability.
    """
    return 1.2 * index + 2.2


def box_points(rng: Rng, count: int, dim: int, width: float) -> Array:
    """Draw points of the box, with shape (count, dim).

    Each coordinate has the arcsine law, which favours the ends of its range and never passes them.
    """
    if dim <= FEW_DIMENSIONS:
        uniforms = qmc.Sobol(dim, seed=rng).random_base2(math.ceil(math.log2(count)))[:count]
    else:
        uniforms = rng.random((count, dim))
    return floats(width * np.cos(np.pi * uniforms))


def draw_probes(
    rng: Rng,
    count: int,
    width: float,
    density: float,
    known_regions: KnownRegions,
    frame: Gaussian | None = None,
    clearance: float = 0,
) -> Array:
    """Draw points of the box at which no failure is known, with shape (count, dim).

    Where nearly all of the box is known to fail, fewer inputs go far out. A smaller box would do as well, but it could
    not reach a region that one input brings about.

    Parameters
    ----------
    rng
        The source of randomness.
    count
        The number of probes.
    width
        The half-width of the box.
    density
        The share of a probe's coordinates that are spread over the box. The others are standard normal.
    known_regions
        Where failure is already accounted for.
    frame
        A Gaussian in whose whitened coordinates the box lies. By default it lies in standard normal space.
    clearance
        The least distance from a surrogate's boundary, in standard deviations.

    Returns
    -------
    ndarray of shape (count, dim)
        The probes. If even nearly standard normal points are mostly known to fail, some probes are such points.
    """
    dim = known_regions.tangent_planes.design_points.shape[1]
    most_oversampling = 32 if dim <= FEW_DIMENSIONS else 8
    oversampling = 2
    while True:
        candidates = box_points(rng, oversampling * count, dim, width)
        if density < 1:
            is_far = rng.random(candidates.shape) < density
            candidates = np.where(is_far, candidates, rng.standard_normal(candidates.shape))
        if frame is not None:
            candidates = unwhitened(frame, candidates)
        unexplained = candidates[~known_regions.lies_within(candidates, clearance)]
        if len(unexplained) >= count or is_thinnest(density, dim):
            return floats(np.vstack([unexplained, candidates])[:count])
        if oversampling < most_oversampling:
            oversampling *= 4
        else:
            density *= NARROWING**2


def far_share(probes: Array, width: float) -> float:
    """Estimate the share of these probes' coordinates that were spread over the box, or 1 unless it is clearly less.

    Such a coordinate has the mean square width^2 / 2, and a standard normal one has 1.
    """
    share = (float(np.mean(probes**2)) - 1) / (width**2 / 2 - 1)
    if share > NARROWING - 2 / math.sqrt(probes.size):
        return 1.0
    return max(share, 0.0)


def is_thinnest(density: float, dim: int) -> bool:
    """Return whether most probes are plain standard normal samples, if a share `density` of coordinates go far out."""
    return density * dim < 0.5


def front_probes(rng: Rng, design_points: Array, width: float, known_regions: KnownRegions) -> Array:
    """Draw a probe near each of the `design_points`, just on the safe side of the known boundary of failure.

    Each point is first moved at random along its tangent plane. Such probes meet failure that reaches in front of a
    known region in a thin layer. The result has the shape (n, dim), as `design_points` has, and no coordinate is larger
    than the box's `width`.
    """
    if not len(design_points):
        return design_points
    normals = unit_rows(design_points)
    sideways = box_points(rng, len(design_points), design_points.shape[1], NARROWING * width)
    sideways -= np.einsum("ij,ij->i", sideways, normals)[:, None] * normals
    return floats(np.clip(known_regions.in_front(design_points + sideways), -width, width))


def least_hit_chance(probes: int) -> float:
    """Return the least chance h of a hit by one probe for which (1 - h)^probes is at most `MISS_CHANCE`."""
    return -math.expm1(math.log(MISS_CHANCE) / probes) if probes else 1.0
