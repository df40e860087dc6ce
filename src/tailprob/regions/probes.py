"""Distant points, which find failure regions whatever the slope of g."""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from tailprob.arrays import Array, Rng, floats, squared_norms, unit_rows
from tailprob.sampling.run import Run

_DISTANT, _SPREAD, _FAR = 0.55, 0.7, 0.75  # of the reach, in each input: a near probe, the usual one, and a far one
_LEAST_INDEX, _GUESS = 2.0, 7.0  # the latter while nothing is known
_PULL, _PULLS = 0.82, 8  # of a failing point's distance, in each of at most so many steps
_BEHIND, _PUSHES = (0.4, 0.85), 12  # of the way to a known plane, where a probe is put; and the steps to get there
_GAPS = 0.4, 1.0  # in standard deviations, in front of a plane
_OWN, _JUST_SHORT, _MOST_MOVED = 0.7, 0.86, 12  # of the way to a plane: its region's points, and where so many are put


def wide_probes(rng: Rng, count: int, dim: int, reach: float) -> Array:
    """Points in opposite pairs, of which about one in twelve lies in any half-space at distance `reach`."""
    half = _spread(dim, reach) * rng.standard_normal(((count + 1) // 2, dim))
    return np.vstack([half, -half])[:count]


def worth_in_probes(u: Array, reach: float) -> float:
    """How many probes would have gone as often as these points did to where only probes go."""
    dim = u.shape[1]
    least = max(dim * (_DISTANT * reach) ** 2, dim + (reach + 0.5) ** 2)
    return float((squared_norms(u) > least).sum() / special.chdtrc(dim, least / _spread(dim, reach) ** 2))


def usual_distance(dim: int, reach: float) -> float:
    """From the origin, which few probes pass."""
    return reach * (_FAR * math.sqrt(dim) + 0.5)


def _spread(dim: int, reach: float) -> float:
    return _SPREAD * reach * math.sqrt(1 + 0.5 / dim)


def pulled_in(g: Callable[[Array], Array], failing: Array, bisections: int = 0) -> Array:
    """Failing points, moved towards the origin for as long as they still fail."""
    failing, moving = failing.copy(), np.arange(len(failing))
    for _ in range(_PULLS):
        moving = moving[g(_PULL * failing[moving]) <= 0]
        failing[moving] *= _PULL
    for share in _PULL ** (0.5 ** np.arange(1, bisections + 1)):
        failing[g(share * failing) <= 0] *= share
    return failing


def short_of(rng: Rng, probes: Array, known: Array) -> Array:
    """Probes moved back behind the known regions' planes, where a failure is news."""
    known = known[squared_norms(known) > 1]
    for _ in range(_PUSHES if len(known) else 0):
        shares = probes @ known.T / squared_norms(known)
        worst = shares.max(axis=1)
        excess = np.where(worst > _BEHIND[1], worst - rng.uniform(*_BEHIND, len(worst)), 0)
        if not excess.any():
            break
        probes = probes - excess[:, None] * known[shares.argmax(axis=1)]
    return probes


def in_front(rng: Rng, design_points: Array, spread: float) -> Array:
    """Points a little short of each design point's plane, and spread along it."""
    normals, noise = unit_rows(design_points), spread * rng.standard_normal(design_points.shape)
    along = np.einsum("ij,ij->i", noise, normals) + rng.uniform(*_GAPS, len(noise))
    return floats(design_points + noise - along[:, None] * normals)


def in_front_of(run: Run, failing: Array, design_point: Array) -> Array:
    """Points of its region that still fail just short of a design point's plane, as where g steps down."""
    shares = failing @ design_point / (design_point @ design_point)
    moved = (failing - np.outer(np.maximum(shares - _JUST_SHORT, 0), design_point))[shares > _OWN][:_MOST_MOVED]
    return floats(moved[run.explore(moved) <= 0])
