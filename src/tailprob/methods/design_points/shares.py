"""How much of the probability each design point holds to first order, and a sampling density that follows that.

A design point at the distance beta from the origin of standard normal space holds about Phi(-beta).
"""

import math

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, floats, normalised
from tailprob.proposals.gaussian import ShiftedNormals
from tailprob.regions.local_search import Point

# A design point is dropped if it holds under this share of the nearest one's probability.
_LOG_NEGLIGIBLE = math.log(1e-3)
# This share of the samples goes by the square roots of the points' shares, which protects the lesser points.
_EVEN_SHARE = 0.3


def matters(beta: float, nearest_beta: float) -> bool:
    """Return whether a design point at `beta` holds enough probability to count beside one at `nearest_beta`."""
    return bool(special.log_ndtr(-beta) - special.log_ndtr(-nearest_beta) > _LOG_NEGLIGIBLE)


def first_order_shares(points: list[Point]) -> Array:
    """Return each point's Phi(-beta), as a share of their sum."""
    return normalised(floats(special.log_ndtr([-point.beta for point in points])))


def gaussians_at(points: list[Point]) -> ShiftedNormals:
    """Return a mixture of unit Gaussians at the design points, or at the origin for a point with beta <= 0.

    A curved region's first-order share can be far off, so the weights are more even than those shares.
    """
    shares = first_order_shares(points)
    centres = np.array([point.u if point.beta > 0 else 0 * point.u for point in points])
    roots = np.sqrt(shares)
    return ShiftedNormals(centres, (1 - _EVEN_SHARE) * shares + _EVEN_SHARE * roots / roots.sum())
