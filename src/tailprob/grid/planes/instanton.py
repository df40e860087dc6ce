"""The instanton, or design point, of one plane: the likeliest injections that pass it.

With u the wind farms in standard normal space, and h the distance that the Gaussian injections go along the plane's
normal, in standard deviations, it minimises

    (|u|^2 + h^2) / 2   subject to   sd * h >= margin(u)

The margin is the room that the farms leave to the limit, and sd is its standard deviation given the farms.
"""

import numpy as np
from scipy import optimize

from tailprob.basics.arrays import Array, floats, squared_norms
from tailprob.grid.planes.planes import Planes
from tailprob.grid.wind.farms import Farms

# This many of the best starts are refined, since the farms' power curves give several local minima.
_REFINED_STARTS = 3
# Each refinement takes at most this many iterations.
_MOST_ITERATIONS = 40
# The constraint is differenced with this step, in standard deviations.
_STEP = 1e-4
# The optimiser aims this share of the margin's spread past the plane, so that its answer really passes it.
_OVERSHOOT = 1e-5
# The optimiser's answer is held within this many standard deviations, where a farm's output can be evaluated.
_FARTHEST = 37
# Each start is also tried at these shares of its distance.
_SHORTENINGS = np.linspace(0.5, 1, 51)


def likeliest_point(farms: Farms, plane: Planes, starts: Array) -> tuple[Array, Array] | None:
    """Return the likeliest point that passes the one plane in `plane`, or None if no point that does is found.

    The point is two vectors of standard normals: the farms' u, and the Gaussian injections' v. `starts` has first
    guesses at u as rows.
    """
    (normal,) = plane.by_normals
    sd = float(np.linalg.norm(normal))
    farm_spread = float(np.abs(plane.by_farms[0]) @ farms.sds) or 1.0

    def heights(u: Array) -> Array:
        """Return the h that each row of u needs to pass the plane."""
        margins = plane.margins(farms.changes(np.atleast_2d(u)))[:, 0]
        if sd > 1e-9 * farm_spread:
            return np.maximum(margins, 0) / sd
        return np.where(margins > 0, np.inf, 0)

    candidates = starts
    if len(farms):
        best = starts[np.argsort(squared_norms(starts) + heights(starts) ** 2)[:_REFINED_STARTS]]
        refined = [_refined(farms, plane, u, height, sd, farm_spread) for u, height in zip(best, heights(best))]
        # At a jump the slopes say nothing, and only a point's distance can be shortened.
        shortened = [np.outer(_SHORTENINGS, u) for u in best]
        candidates = np.vstack([np.clip(np.nan_to_num(refined), -_FARTHEST, _FARTHEST), *shortened])
    squared_distances = squared_norms(candidates) + heights(candidates) ** 2
    if not np.isfinite(squared_distances.min()):
        return None
    u = candidates[int(squared_distances.argmin())]
    return u, floats(normal / (sd or 1) * heights(u)[0])


def _refined(farms: Farms, plane: Planes, u: Array, height: float, sd: float, scale: float) -> Array:
    """Return the farms' u at which SLSQP ends its search for the likeliest point that passes the plane.

    The optimiser's variable x is u followed by h.

    Parameters
    ----------
    farms : Farms
        Turns u into the changes of the farms' outputs.
    plane : Planes
        The one plane.
    u : Array
        The farms' standard normals to start from, as a vector.
    height : float
        The h to start from.
    sd : float
        The margin's standard deviation given the farms.
    scale : float
        A typical size of the margin, by which the constraint is divided.
    """

    def margins(u: Array) -> Array:
        return floats(plane.margins(farms.smooth_changes(np.atleast_2d(u)))[:, 0])

    def excess(x: Array) -> float:
        return float(sd * x[-1] - margins(x[:-1])[0]) / scale - _OVERSHOOT

    def excess_gradient(x: Array) -> Array:
        around = margins(x[:-1] + _STEP * np.eye(len(x), len(x) - 1, -1))
        return floats(np.append((around[0] - around[1:]) / _STEP, sd) / scale)

    solution = optimize.minimize(
        lambda x: (x @ x / 2, x),
        np.append(u, min(height, 50)),  # the height is infinite if only the farms can pass the plane
        jac=True,
        constraints={"type": "ineq", "fun": excess, "jac": excess_gradient},
        method="SLSQP",
        options={"maxiter": _MOST_ITERATIONS},
    )
    return floats(solution.x[:-1])
