"""Finds the design points of a surrogate. They cost no model call, so they are looked for from every side.

A design point is the point of a failure region that is nearest to the centre, in standard normal space. It is found by
the iteration of Hasofer and Lind and of Rackwitz and Fiessler, which moves to the nearest point of the tangent plane. A
discrete input jumps at "steps" in that space, and a "rare state" is the unlikely side of a step.

`boundary` is the surrogate (a cheap predictor of the margins, which are <= 0 at failure) as a function of the offset
from the centre, and all points here are such offsets. The "probes" are random points in a wide box. A region "may
matter" if its probability is not negligible beside exp(`log_probability`), that of all failure. A "series" system fails
if any one of its margins does.
"""

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, Indices, Rng, floats, squared_norms
from tailprob.engine.surrogates.interface import Centred
from tailprob.engine.tuning import MOST_PAIRS, POOL
from tailprob.regions.box import box_points, half_width
from tailprob.regions.coverage import index_of, log_masses, undominated
from tailprob.regions.steps import Steps
from tailprob.regions.tuning import CLOSE, LOG_LEAST_REGION_SHARE

# The iteration starts from at most this many failing probes. More meet more small regions, and cost time.
_MOST_STARTS = 32

# Each move of the iteration goes this share of the way. The damping keeps it from circling on a curved boundary.
_DAMPING = (1, 2 / 3, 2 / 3, 2 / 3, 2 / 3)

# At most this many combinations of a rare state and a margin get one move. More miss fewer regions, and cost time.
_MOST_CROSSED = 4096

# So many of the nearest of those combinations get the whole iteration. More miss fewer regions, and cost time.
_MOST_FOLLOWED = 128

# A tangent plane is taken to lie at most this many standard deviations away, so that a flat margin stays finite.
_FARTHEST = 40


def design_points(rng: Rng, boundary: Centred, steps: Steps, log_probability: float) -> Array:
    """Return the surrogate's design points that may matter beside `log_probability`, as (points, dim).

    They are those of each region that random probes meet, those with each rare state on (alone and in pairs), and in a
    series system those of each margin alone.
    """
    surrogate = boundary.surrogate
    probes = box_points(rng, POOL // 6, surrogate.dim, half_width(index_of(log_probability)))
    starts = probes[boundary.margin(probes) <= 0][:_MOST_STARTS]
    ends = np.vstack([_iterate(boundary, starts, None), _with_rare_states(boundary, steps, log_probability)])
    fails_just_beyond = boundary.lower_bound(ends * (1 + CLOSE / 4)) <= 0
    points = floats(undominated(ends[fails_just_beyond])).reshape(-1, surrogate.dim)
    if len(surrogate.columns) > 1 and surrogate.is_series:
        elements = np.arange(len(surrogate.columns))
        points = np.vstack([points, _iterate(boundary, np.zeros((len(elements), surrogate.dim)), elements)])
    # Many margins with small shares may together hold much, so the bar is far below that for one region.
    return floats(points[log_masses(points) > log_probability + 2 * LOG_LEAST_REGION_SHARE])


def tangent_design_points(
    boundary: Centred, u: Array, elements: Indices | None = None, held: Array | None = None
) -> Array:
    """Return the design point of the tangent plane at each row of `u`, with the margin one predictive sd lower.

    `elements` gives the margin to use at each row; by default it is the deciding one. Nothing moves along the
    orthonormal columns of `held`, which has shape (dim, directions); with None, every direction is free.

    `u` and the result have shape (points, dim). A returned row is the point of that plane nearest to the centre, or the
    centre itself if the plane fails there. With `held`, the row's part along those directions is added to it.
    """
    means, gradients, sds = boundary.planes(u, elements)
    held_part = np.zeros_like(u)
    if held is not None:
        held_part = u @ held @ held.T
        gradients = gradients - gradients @ held @ held.T
    squared_slopes = np.maximum(squared_norms(gradients), 1e-12)
    margins_at_centre = means - sds - np.einsum("ij,ij->i", gradients, u)
    step_lengths = np.clip(margins_at_centre / squared_slopes, 0, _FARTHEST / np.sqrt(squared_slopes))
    return floats(held_part - step_lengths[:, None] * gradients)


def rare_states(steps: Steps, log_probability: float) -> tuple[Indices, Indices, int]:
    """Return the pairs of rare states that may matter beside `log_probability`, and how many were left out.

    The pairs are two arrays of indices into the steps. A state alone is paired with itself, and is never left out. Of
    the true pairs, only the likeliest MOST_PAIRS are kept.

    A state is rare if its step lies over one standard deviation from the centre.

    Returns
    -------
    first, second
        The steps of each pair's two states. The single states come first, with the same index in both.
    int
        The number of true pairs that may matter and were left out.
    """
    log_chances = special.log_ndtr(-np.abs(steps.edges))
    rare = np.flatnonzero((np.abs(steps.edges) > 1) & (log_chances > log_probability + LOG_LEAST_REGION_SHARE))
    first, second = (rare[side] for side in np.triu_indices(len(rare), 1))
    log_joint_chances = log_chances[first] + log_chances[second]
    are_of_different_inputs = steps.owners[first] != steps.owners[second]
    pairs = np.flatnonzero(are_of_different_inputs & (log_joint_chances > log_probability + LOG_LEAST_REGION_SHARE))
    kept = pairs[np.argsort(-log_joint_chances[pairs], kind="stable")[:MOST_PAIRS]]
    return np.append(rare, first[kept]), np.append(rare, second[kept]), len(pairs) - len(kept)


def _iterate(boundary: Centred, u: Array, elements: Indices | None, held: Array | None = None) -> Array:
    """Return the rows of `u` after a few damped moves towards their `tangent_design_points`.

    `elements` and `held` are as in that function: the margin to use at each row, and the directions not to move in.
    """
    if not len(u):
        return u
    for share in _DAMPING:
        u = u + share * (tangent_design_points(boundary, u, elements, held) - u)
    return u


def _with_rare_states(boundary: Centred, steps: Steps, log_probability: float) -> Array:
    """Return the design points over the continuous inputs, with each rare state or pair of them held on.

    Each search starts at the nearest point that has the state or pair, and moves only in directions that leave all
    discrete inputs as they are. The result has a row for each of the `rare_states`. In a series system of several
    margins, further rows follow for the nearest combinations of a state and a single margin.
    """
    surrogate = boundary.surrogate
    first, second, _ = rare_states(steps, log_probability)
    if not len(first):
        return np.zeros((0, surrogate.dim))
    is_pair = first != second
    starts = steps.nearest_points(first) + is_pair[:, None] * steps.nearest_points(second)
    discrete_axes = np.linalg.qr(steps.normals.T)[0]
    ends = _iterate(boundary, starts, None, discrete_axes)
    element_count = len(surrogate.columns)
    if element_count == 1 or not surrogate.is_series:
        return ends
    # The margin that is least at a state need not be the one that the state brings nearest to failure.
    starts = starts[: max(_MOST_CROSSED // element_count, 1)]
    elements = np.tile(np.arange(element_count), len(starts))
    starts = starts.repeat(element_count, axis=0)
    squared_distances = squared_norms(tangent_design_points(boundary, starts, elements, discrete_axes))
    nearest = np.argsort(squared_distances)[:_MOST_FOLLOWED]
    return np.vstack([ends, _iterate(boundary, starts[nearest], elements[nearest], discrete_axes)])
