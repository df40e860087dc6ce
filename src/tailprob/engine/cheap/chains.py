"""Markov chains that carry failing points to the likely part of their failure regions, by the margin's sign alone.

A point v lies in standard normal space, and fails if its `margin` is <= 0. A chain moves by conditional sampling:

    v' = sqrt(1 - step^2) v + step * noise,    accepted if v' fails

Each move shrinks what is left of the chain's start by the factor sqrt(1 - step^2). Once next to nothing is left, the
chain has "settled": it is a typical failure of its region. All chains move together, so a round is one batch of calls.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Mask, Rng, squared_norms
from tailprob.engine.density import Margin

# A round tries about this many moves, or two for each chain if that is more. A smaller round would take as long.
_MOVES_IN_A_ROUND = 600

# One chain tries at most this many moves in a round, since further ones hardly lengthen its best step.
_MOST_TRIES = 48

# Usually a chain has settled when the squared length that is left of its start is under this.
SETTLED = 2.0

# The chains stop after this many rounds, settled or not.
_MOST_ROUNDS = 120

# Two chains have met if they lie in the same cell of this width, in standard deviations.
_CELL = 1.0

# A chain starts with this step, and never takes one outside the limits.
_FIRST_STEP = 0.6
_STEP_LIMITS = (0.02, 0.95)

# The logarithms of the steps that are tried scatter by this much about the chain's own.
_STEP_SCATTER = 0.35

# A chain's step grows by the first factor after a move, and shrinks by the second after a round without one.
_LONGER = 1.2
_SHORTER = 0.85


class ChainEnds(NamedTuple):
    """Where some chains have ended.

    Attributes
    ----------
    v
        The last point of each chain that has moved, with shape (chains, dim).
    is_settled
        Whether each of those has forgotten its start.
    stuck
        The starts of the chains that found no failing neighbour at all.
    """

    v: Array
    is_settled: Mask
    stuck: Array


def followed(
    rng: Rng, margin: Margin, starts: Array, tolerance: float, is_known: Callable[[Array], Mask] | None = None
) -> ChainEnds:
    """Run a chain from each of the failing `starts` until it settles, and return where they end.

    It has settled when the squared length that is left of its start is under `tolerance`. A chain is dropped as soon as
    `is_known` says that its point lies in a known region, or as soon as it meets another chain, which goes on for both.
    Without `is_known`, none is dropped.
    """
    v = starts.copy()
    steps = np.full(len(v), _FIRST_STEP)
    start_sizes = np.maximum(squared_norms(starts), 2 * tolerance)
    sizes_left = start_sizes.copy()
    is_dropped = np.zeros(len(v), bool)
    active = np.arange(len(v))
    for _ in range(_MOST_ROUNDS):
        if not len(active):
            break
        v[active], taken = _moved(rng, margin, v[active], steps[active])
        sizes_left[active] *= 1 - taken**2
        steps[active] = np.where(taken > 0, _LONGER * taken, np.maximum(_SHORTER * steps[active], _STEP_LIMITS[0]))
        if is_known is not None:
            is_dropped[active] = is_known(v[active]) | _has_twin(v[active])
        active = active[~is_dropped[active] & (sizes_left[active] > tolerance)]
    has_moved = sizes_left < start_sizes
    is_kept = has_moved & ~is_dropped
    return ChainEnds(v[is_kept], is_settled=sizes_left[is_kept] <= tolerance, stuck=v[~has_moved & ~is_dropped])


def _has_twin(v: Array) -> Mask:
    """Return whether each point shares its cell of a grid with an earlier one. That happens only among few inputs."""
    # Irrational factors give each cell a number of its own.
    cells = np.floor(v / _CELL) @ np.sqrt(np.arange(v.shape[1]) + np.pi)
    has_twin = np.ones(len(v), bool)
    has_twin[np.unique(cells, return_index=True)[1]] = False
    return has_twin


def _moved(rng: Rng, margin: Margin, v: Array, steps: Array) -> tuple[Array, Array]:
    """Try several moves from each point of `v` with about its step, and take the longest that fails.

    Returns the new points, and the step that each has taken, which is 0 if it stayed. Taking the longest is not exact
    sampling. It is several times faster, and the chains only say where to sample.
    """
    count, dim = v.shape
    tries = min(max(_MOVES_IN_A_ROUND // count, 2), _MOST_TRIES)
    tried_steps = np.clip(steps[:, None] * rng.lognormal(0, _STEP_SCATTER, (count, tries)), *_STEP_LIMITS)
    candidates = rng.standard_normal((count, tries, dim))
    candidates *= tried_steps[:, :, None]
    candidates += np.sqrt(1 - tried_steps**2)[:, :, None] * v[:, None]
    fails = margin(candidates.reshape(-1, dim)).reshape(count, tries) <= 0
    failing_steps = np.where(fails, tried_steps, 0)
    longest = (np.arange(count), failing_steps.argmax(axis=1))
    taken = failing_steps[longest]
    return np.where(taken[:, None] > 0, candidates[longest], v), taken
