"""Distant points, which find failure regions whatever the slope of g."""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from tailprob.arrays import Array, Rng, floats, squared_norms, unit_rows
from tailprob.sampling.run import Run


def wide_probes(rng: Rng, count: int, dim: int, reach: float) -> Array:
    """Points in opposite pairs, of which about one in twelve lies in any half-space at distance `reach`."""
    half = _spread(dim, reach) * rng.standard_normal(((count + 1) // 2, dim))
    return np.vstack([half, -half])[:count]


def worth_in_probes(u: Array, reach: float) -> float:
    """How many probes would have gone as often as these points did to where only probes go."""
    dim = u.shape[1]
    least = max(dim * (0.55 * reach) ** 2, dim + (reach + 0.5) ** 2)
    return float((squared_norms(u) > least).sum() / special.chdtrc(dim, least / _spread(dim, reach) ** 2))


def _spread(dim: int, reach: float) -> float:
    return 0.7 * reach * math.sqrt(1 + 0.5 / dim)


def index_of(log_probability: float) -> float:
    """The reliability index, but at least 2; and 7 while nothing is known."""
    return max(-float(special.ndtri_exp(min(log_probability, -1))), 2.0) if log_probability > -math.inf else 7.0


def reach_for(log_probability: float) -> float:
    """How far out a region can lie and still matter."""
    return index_of(log_probability) + 1


def pulled_in(g: Callable[[Array], Array], failing: Array, bisections: int = 0) -> Array:
    """Failing points, moved towards the origin for as long as they still fail."""
    failing, moving = failing.copy(), np.arange(len(failing))
    for _ in range(8):
        moving = moving[g(0.82 * failing[moving]) <= 0]
        failing[moving] *= 0.82
    for share in 0.82 ** (0.5 ** np.arange(1, bisections + 1)):
        failing[g(share * failing) <= 0] *= share
    return failing


def short_of(rng: Rng, probes: Array, known: Array) -> Array:
    """Probes moved back behind the known regions' planes, where a failure is news."""
    known = known[squared_norms(known) > 1]
    for _ in range(12 if len(known) else 0):
        shares = probes @ known.T / squared_norms(known)
        worst = shares.max(axis=1)
        excess = np.where(worst > 0.85, worst - rng.uniform(0.4, 0.85, len(worst)), 0)
        if not excess.any():
            break
        probes = probes - excess[:, None] * known[shares.argmax(axis=1)]
    return probes


def in_front(rng: Rng, design_points: Array, spread: float) -> Array:
    """Points a little short of each design point's plane, and spread along it."""
    normals, noise = unit_rows(design_points), spread * rng.standard_normal(design_points.shape)
    along = np.einsum("ij,ij->i", noise, normals) + rng.uniform(0.4, 1.0, len(noise))
    return floats(design_points + noise - along[:, None] * normals)


def in_front_of(run: Run, failing: Array, design_point: Array) -> Array:
    """Points of its region that still fail just short of a design point's plane, as on a ledge behind a jump."""
    shares = failing @ design_point / (design_point @ design_point)
    moved = (failing - np.outer(np.maximum(shares - 0.86, 0), design_point))[shares > 0.7][:12]
    return floats(moved[run.explore(moved) <= 0])
