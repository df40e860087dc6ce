"""The likeliest point that passes one plane."""

import numpy as np
from scipy import optimize

from tailprob.basics.arrays import Array, floats, squared_norms
from tailprob.grid.planes.planes import Planes
from tailprob.grid.wind.farms import Farms

_STARTS = 3


def likeliest_point(farms: Farms, plane: Planes, starts: Array) -> tuple[Array, Array] | None:
    """Its standard normals, for the farms and for the rest. It is refined from the best of these farms' points."""
    (normal,), scale = plane.by_normals, float(np.abs(plane.by_farms[0]) @ farms.sds) or 1.0
    sd = float(np.linalg.norm(normal))

    def margins(u: Array) -> Array:
        return floats(plane.margins(farms.smooth_changes(np.atleast_2d(u)))[:, 0])

    def heights(u: Array) -> Array:
        """Along the normal, that the farms leave to be made up."""
        left = plane.margins(farms.changes(np.atleast_2d(u)))[:, 0]
        return np.maximum(left, 0) / sd if sd > 1e-9 * scale else np.where(left > 0, np.inf, 0)

    def reserve(x: Array) -> float:
        return float(sd * x[-1] - margins(x[:-1])[0]) / scale - 1e-5

    def slopes(x: Array) -> Array:
        around = margins(x[:-1] + 1e-4 * np.eye(len(x), len(x) - 1, -1))
        return floats(np.append((around[0] - around[1:]) / 1e-4, sd) / scale)

    points = starts
    if len(farms):
        best = starts[np.argsort(squared_norms(starts) + heights(starts) ** 2)[:_STARTS]]
        rule = {"type": "ineq", "fun": reserve, "jac": slopes}
        refined = [
            optimize.minimize(
                lambda x: (x @ x / 2, x),
                np.append(u, min(h, 50)),
                jac=True,
                constraints=rule,
                method="SLSQP",
                options={"maxiter": 40},
            ).x[:-1]
            for u, h in zip(best, heights(best))
        ]
        # At a jump the slopes say nothing, and only a point's distance can be shortened.
        points = np.vstack(
            [np.clip(np.nan_to_num(refined), -37, 37), *(np.outer(np.linspace(0.5, 1, 51), u) for u in best)]
        )
    distances = squared_norms(points) + heights(points) ** 2
    if not np.isfinite(distances.min()):
        return None
    u = points[int(distances.argmin())]
    return u, floats(normal / (sd or 1) * heights(u)[0])
