"""Probes: points spread over a box about the origin. They ignore the slope of g, so no slope can mislead them."""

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
    """Of the box for failures at this reliability index. It reaches a region with a thousandth of the probability."""
    return 1.2 * index + 2.2


def box_points(rng: Rng, count: int, dim: int, width: float) -> Array:
    """Each coordinate has the arcsine law, which favours the ends of its range and never passes them."""
    if dim <= FEW_DIMENSIONS:
        even = qmc.Sobol(dim, seed=rng).random_base2(math.ceil(math.log2(count)))[:count]
    else:
        even = rng.random((count, dim))
    return floats(width * np.cos(np.pi * even))


def draw_probes(
    rng: Rng,
    count: int,
    width: float,
    density: float,
    known: KnownRegions,
    frame: Gaussian | None = None,
    clearance: float = 0,
) -> Array:
    """Points of the box where no failure is known, nor within the `clearance`.

    A share `density` of their inputs is far out, and the rest usual.

    Where nearly all such points are known to fail, fewer inputs go far out. A smaller box would do as well, but it
    could not reach a region that one input brings about. With a `frame`, the box lies in that one's coordinates.
    """
    dim, oversampling = known.tangent_planes.design_points.shape[1], 2
    while True:
        points = box_points(rng, oversampling * count, dim, width)
        if density < 1:
            points = np.where(rng.random(points.shape) < density, points, rng.standard_normal(points.shape))
        if frame is not None:
            points = unwhitened(frame, points)
        if len(free := points[~known.lies_within(points, clearance)]) >= count or is_thinnest(density, dim):
            return floats(np.vstack([free, points])[:count])
        if oversampling < (32 if dim <= FEW_DIMENSIONS else 8):
            oversampling *= 4
        else:
            density *= NARROWING**2


def far_share(probes: Array, width: float) -> float:
    """The `density` that they were drawn with, as their mean square shows it. It is 1 unless it is clearly less."""
    share = (float(np.mean(probes**2)) - 1) / (width**2 / 2 - 1)
    return 1.0 if share > NARROWING - 2 / math.sqrt(probes.size) else max(share, 0.0)


def is_thinnest(density: float, dim: int) -> bool:
    """Whether most probes are now plain samples."""
    return density * dim < 0.5


def front_probes(rng: Rng, centres: Array, width: float, known: KnownRegions) -> Array:
    """Points just in front of the known boundary, spread along it about each of these design points."""
    if not len(centres):
        return centres
    normals, moves = unit_rows(centres), box_points(rng, len(centres), centres.shape[1], NARROWING * width)
    moves -= np.einsum("ij,ij->i", moves, normals)[:, None] * normals
    return floats(np.clip(known.in_front(centres + moves), -width, width))


def least_hit_chance(probes: int) -> float:
    """That of the smallest region which so many probes keep their promise for."""
    return -math.expm1(math.log(MISS_CHANCE) / probes) if probes else 1.0
