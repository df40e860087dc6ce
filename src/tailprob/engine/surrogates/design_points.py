"""The design points of a surrogate. They cost no call, so they are looked for from every side."""

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, Indices, Rng, floats, squared_norms
from tailprob.engine.surrogates.interface import Centred
from tailprob.engine.tuning import MOST_PAIRS, POOL
from tailprob.regions.box import box_points, half_width
from tailprob.regions.coverage import index_of, log_masses, undominated
from tailprob.regions.steps import Steps
from tailprob.regions.tuning import CLOSE, MATTERS

_MOST_CROSSED, _MOST_FOLLOWED = 4096, 128  # pairs of a rare state and a margin that get one step; and all steps


def design_points(rng: Rng, boundary: Centred, steps: Steps, log_probability: float) -> Array:
    """Of each margin alone; of each region that probes meet; and with each rare state on, alone and in pairs."""
    surrogate = boundary.surrogate
    probes = box_points(rng, POOL // 6, surrogate.dim, half_width(index_of(log_probability)))
    starts = probes[boundary.margin(probes) <= 0][:32]
    ends = np.vstack([_iterated(boundary, starts, None), _with_rare_states(boundary, steps, log_probability)])
    points = floats(undominated(ends[boundary.lower_bound(ends * (1 + CLOSE / 4)) <= 0])).reshape(-1, surrogate.dim)
    if len(surrogate.columns) > 1 and surrogate.is_series:
        elements = np.arange(len(surrogate.columns))
        points = np.vstack([points, _iterated(boundary, np.zeros((len(elements), surrogate.dim)), elements)])
    # Many margins with small shares may together hold much, so the bar is far below that for one region.
    return floats(points[log_masses(points) > log_probability + 2 * MATTERS])


def tangent_design_points(
    boundary: Centred, u: Array, elements: Indices | None = None, held: Array | None = None
) -> Array:
    """The nearest points of the lower bound's tangent planes at `u`. Along the columns of `held`, nothing moves."""
    means, gradients, sds = boundary.planes(u, elements)
    fixed = np.zeros_like(u) if held is None else u @ held @ held.T
    gradients = gradients if held is None else gradients - gradients @ held @ held.T
    slopes = np.maximum(squared_norms(gradients), 1e-12)
    heights = means - sds - np.einsum("ij,ij->i", gradients, u)
    return floats(fixed - np.clip(heights / slopes, 0, 40 / np.sqrt(slopes))[:, None] * gradients)


def rare_states(steps: Steps, log_probability: float) -> tuple[Indices, Indices, int]:
    """The two steps of each pair that is likely enough to matter, and how many of the least likely are left out.

    A state alone is paired with itself, and is never left out.
    """
    log_chances = special.log_ndtr(-np.abs(steps.edges))
    rare = np.flatnonzero((np.abs(steps.edges) > 1) & (log_chances > log_probability + MATTERS))
    first, second = (rare[side] for side in np.triu_indices(len(rare), 1))
    joint = log_chances[first] + log_chances[second]
    pairs = np.flatnonzero((steps.owners[first] != steps.owners[second]) & (joint > log_probability + MATTERS))
    kept = pairs[np.argsort(-joint[pairs], kind="stable")[:MOST_PAIRS]]
    return np.append(rare, first[kept]), np.append(rare, second[kept]), len(pairs) - len(kept)


def _iterated(boundary: Centred, u: Array, elements: Indices | None, held: Array | None = None) -> Array:
    """A few damped steps of the usual iteration (Hasofer and Lind; Rackwitz and Fiessler)."""
    if not len(u):
        return u
    for share in (1, 2 / 3, 2 / 3, 2 / 3, 2 / 3):
        u = u + share * (tangent_design_points(boundary, u, elements, held) - u)
    return u


def _with_rare_states(boundary: Centred, steps: Steps, log_probability: float) -> Array:
    first, second, _ = rare_states(steps, log_probability)
    if not len(first):
        return np.zeros((0, boundary.surrogate.dim))
    starts = steps.nearest_points(first) + (first != second)[:, None] * steps.nearest_points(second)
    surrogate, held = boundary.surrogate, np.linalg.qr(steps.normals.T)[0]
    ends = _iterated(boundary, starts, None, held)
    count = len(surrogate.columns)
    if count == 1 or not surrogate.is_series:
        return ends
    # The margin that is least at a state need not be the one that the state brings nearest to failure.
    starts = starts[: max(_MOST_CROSSED // count, 1)]
    starts, elements = starts.repeat(count, axis=0), np.tile(np.arange(count), len(starts))
    nearest = np.argsort(squared_norms(tangent_design_points(boundary, starts, elements, held)))[:_MOST_FOLLOWED]
    return np.vstack([ends, _iterated(boundary, starts[nearest], elements[nearest], held)])
