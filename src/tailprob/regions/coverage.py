"""Which failure regions a proposal covers, and how to add those that it leaves out.

A region is known by its design point, which is its nearest point in standard normal space. It is taken to be the
half-space beyond that point, with the probability Phi(-|design point|). Arrays of points have the shape (n, dim), and
`log_probability` is always the log of the whole failure probability, as far as that is known.

A "proposal" is an importance density. It "covers" a point if a sample there would not have too large a weight.
"""

import math

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, Mask, floats, log_sum, normalised, squared_norms
from tailprob.proposals.base import Mixture, Proposal
from tailprob.proposals.gaussian import ShiftedNormals

# At most this many regions are kept, the nearest ones. Each makes a proposal slower to evaluate.
MOST_REGIONS = 400

# The regions that a proposal left out get at least this share of the samples, since their mass is only a guess.
_LEAST_RESCUE_SHARE = 0.05

# They get at most this share, so that the proposal itself keeps some.
_MOST_RESCUE_SHARE = 0.8

# Their log odds are raised by this, to twice their due, since too few samples cost more than too many.
_LOG_FAVOUR = 0.7

# A point is not covered if its weight is over this many times the reach times the probability.
_HEAVIEST_WEIGHT = 6

# This share of the samples is spread evenly over the regions. More protects the small ones, and wastes samples.
_EVEN_SHARE = 0.2

# A point that lies this share of the way to a region's plane counts as within that region.
_NEARLY_BEYOND = 0.88

# A search is never scaled for a smaller reliability index than this.
_LEAST_INDEX = 2.0

# A search is scaled for this reliability index while nothing is known of the probability.
_INDEX_IF_UNKNOWN = 5.0


def index_of(log_probability: float) -> float:
    """Return the reliability index, as far as it sets the scale of a search: at least 2, and 5 if it is unknown."""
    if log_probability > -math.inf:
        return max(-float(special.ndtri_exp(min(log_probability, -1))), _LEAST_INDEX)
    return _INDEX_IF_UNKNOWN


def reach_for(log_probability: float) -> float:
    """Return how many standard deviations out a region can lie and still matter."""
    return index_of(log_probability) + 1


def is_uncovered(proposal: Proposal, u: Array, log_probability: float) -> Mask:
    """Return whether a sample of `proposal` at each point `u` would weigh too much beside the probability.

    For comparison, a unit Gaussian with its fair share weighs its own centre about 2.5 beta times the probability.
    """
    log_weights = -proposal.log_ratio(u)
    return log_weights > log_probability + math.log(_HEAVIEST_WEIGHT * reach_for(log_probability))


def normals_by_distance(design_points: Array) -> ShiftedNormals:
    """Return a mixture of unit Gaussians at the design points, with shares mostly by their regions' probabilities."""
    shares = normalised(log_masses(design_points))
    return ShiftedNormals(design_points, (1 - _EVEN_SHARE) * shares + _EVEN_SHARE / len(shares))


def log_masses(design_points: Array) -> Array:
    """Return the log probability of the half-space beyond each design point."""
    return floats(special.log_ndtr(-np.sqrt(squared_norms(design_points))))


def is_beyond(u: Array, design_points: Array) -> Mask:
    """Return whether each point `u` lies past the plane of any design point, or nearly.

    A plane within one standard deviation of the origin does not count, since it would hold nearly everything.
    """
    squared_distances = squared_norms(design_points)
    is_past = u @ design_points.T >= _NEARLY_BEYOND * squared_distances
    return np.asarray((is_past & (squared_distances > 1)).any(axis=1))


def undominated(points: Array) -> list[Array]:
    """Return one of these failing `points` for each region: the one that is nearest to the origin.

    Going outwards, a point is dropped if it lies beyond the plane of one that was kept, or within one standard
    deviation of it.
    """
    kept: list[Array] = []
    candidates = points[np.argsort(squared_norms(points))]
    while len(candidates) and len(kept) < MOST_REGIONS:
        nearest, others = candidates[0], candidates[1:]
        kept.append(nearest)
        candidates = others[~is_beyond(others, candidates[:1]) & (squared_norms(others - nearest) > 1)]
    return kept


def rescued(proposal: Proposal, design_points: Array, log_probability: float) -> Proposal:
    """Return the proposal, mixed with a unit Gaussian at each of the design points that it leaves uncovered."""
    uncovered = design_points[is_uncovered(proposal, design_points, log_probability)]
    if not len(uncovered):
        return proposal
    log_odds = log_sum(log_masses(uncovered)) - log_probability + _LOG_FAVOUR
    share = float(np.clip(special.expit(log_odds), _LEAST_RESCUE_SHARE, _MOST_RESCUE_SHARE))
    return Mixture.of([proposal, normals_by_distance(uncovered)], [1 - share, share])
