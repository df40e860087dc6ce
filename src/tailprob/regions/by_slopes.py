"""The moves of a walk that gather tangent planes, and head for their corner."""

import numpy as np
from scipy import optimize

from tailprob.basics.arrays import Array, floats, norm, squared_norms, unit_rows
from tailprob.regions.by_signs import by_signs
from tailprob.regions.clouds import Cloud
from tailprob.regions.stencils import gradient_from
from tailprob.regions.tuning import CLOSE, LEFT_OUT, LINE, MOST_SLACK, STALLS, STEP
from tailprob.regions.walk import BoundaryWalk, Move, Terrain

_MOST_LEFT_OUT = 0.25  # of a squared gradient, for the rest to show that it is a known one


def with_plane(walk: BoundaryWalk, terrain: Terrain, points: Array, g: Array, gradient: Array | None) -> BoundaryWalk:
    taken = terrain.steps.taken(walk.u)
    count = len(points) - len(taken)
    if not (np.isfinite(g[:count]).all() and (g[min(1, count - 1) : count] <= 0).any()):
        return walk._replace(move=Move.AROUND)
    gradient, left_out = gradient_from(points[:count], g[:count]) if gradient is None else (gradient, 0.0)
    if left_out > LEFT_OUT:
        # Most of a gradient is enough to show that a failure lies far out along a known way to fail.
        normal = -unit_rows(gradient[None])
        design_point = (normal @ walk.u - CLOSE) * normal
        if left_out < _MOST_LEFT_OUT and terrain.known.explains(design_point)[0]:
            return walk._replace(move=Move.EXPLAINED, normals=normal[:0], heights=walk.heights[:0])
        return walk._replace(move=Move.FULL_SLOPE)
    needed = np.setdiff1d(taken[g[count:] > 0], walk.steps)
    walk = walk._replace(move=Move.ALONG, steps=np.append(walk.steps, needed))
    if not 1e-150 < (slope := norm(gradient)) < np.inf:
        return walk if len(needed) else by_signs(walk, terrain)
    # Deep inside a region g may level off, and Newton's step would then be far too long.
    normal, depth = -gradient / slope, float(np.clip(-g[0] / slope, 0, MOST_SLACK))
    if (height := float(normal @ walk.u) - depth) < -1 and not len(walk.steps):
        return by_signs(walk, terrain)  # the plane would have the origin fail, so the boundary is a jump
    is_old = bool(((walk.normals @ normal > 1 - STEP**2) & (np.abs(walk.heights - height) < STEP)).any())
    walk = walk._replace(normals=np.vstack([walk.normals, normal]), heights=np.append(walk.heights, height))
    walk = walk._replace(g=float(g[0]), slope=slope, is_rough=1 < count <= len(walk.u))
    first = walk.first or walk
    if first.normals[0] @ normal > 1 - LEFT_OUT and first.u @ normal < height - CLOSE:
        # It has slipped off a jump, to a parallel plane behind, which does not explain where it began.
        return _stuck(first, terrain)
    walk = walk._replace(first=first)
    if norm(walk.u) - norm(_corner(walk, terrain, newest=True)) < CLOSE:
        return _arrived(walk, terrain)
    corner = _corner(walk, terrain)[None]
    if terrain.known.explains(corner + CLOSE / 2 * unit_rows(corner))[0]:
        return walk._replace(move=Move.EXPLAINED, u=corner[0])
    # The same plane again means that something which has no slope is in the way, such as a jump of g.
    return _stuck(walk, terrain) if is_old and not len(needed) else walk


def trials(walk: BoundaryWalk, terrain: Terrain) -> Array:
    """At the corner, on two lines to it, and at the newest plane's design point, in case the boundary bends in."""
    corner, design_point, axes = _corner(walk, terrain), _corner(walk, terrain, newest=True), walk.axes(terrain)
    targets = floats([corner] if norm(corner - design_point) < CLOSE else [corner, design_point])
    inside = targets + floats([2 * STEP, CLOSE])[:, None, None] * unit_rows(targets)
    # What no gradient has seen probably does not matter, and most of a distant point's length is that.
    seen = np.linspace(axes @ (axes.T @ walk.u), corner, LINE // 2)[:-1]
    # This line lies well behind the newest plane, so that the next plane to bind is another.
    deeper = walk.u + np.outer(np.arange(LINE, -2, -1) / LINE, corner - walk.u) + walk.normals[-1:].sum(axis=0)
    return np.vstack([*inside, seen, deeper])


def moved_along(walk: BoundaryWalk, terrain: Terrain, points: Array, g: Array) -> BoundaryWalk:
    """It stays short of known failures while it can, so as to find what lies in front of them."""
    corner, is_open = _corner(walk, terrain), (g <= 0) & (squared_norms(points - walk.u) > STEP**2)
    is_own = is_open & (~terrain.known.explains(points) | (squared_norms(points - corner) < (1.5 * CLOSE) ** 2))
    # The last two points lie side by side along the plane. If g differs there, a bend is in the way and not a jump.
    is_bent = not walk.is_rough and np.isfinite(g[-2:]).all() and abs(g[-1] - g[-2]) > walk.slope * STEP
    is_own = is_open if is_bent and not is_own.any() else is_own
    if not is_own.any():
        return by_signs(walk, terrain) if is_bent else _stuck(walk, terrain)
    best = int(np.where(is_own, squared_norms(points), np.inf).argmin())
    is_stalled = norm(points[best]) > norm(walk.u) - CLOSE
    moved = walk._replace(move=Move.SLOPE, u=points[best], stalls=walk.stalls + is_stalled)
    is_as_forecast = norm(moved.u - corner) < CLOSE / 2 and (-g[best] < walk.slope * CLOSE / 2 or not walk.slope)
    if is_as_forecast or (is_stalled and min(norm(moved.u), norm(walk.u)) < norm(corner) + 1.5 * CLOSE):
        return _arrived(min(moved, walk, key=lambda one: norm(one.u)), terrain)
    if moved.stalls < STALLS:
        return moved
    return by_signs(moved, terrain) if is_bent else _stuck(moved, terrain)


def _arrived(walk: BoundaryWalk, terrain: Terrain) -> BoundaryWalk:
    """Other values of the discrete inputs may make failure likelier, and no slope would show it."""
    return by_signs(walk, terrain) if len(walk.steps) else walk._replace(move=Move.ARRIVED)


def _stuck(walk: BoundaryWalk, terrain: Terrain) -> BoundaryWalk:
    """A whole gradient costs far less than a cloud, so a rough one is first made good."""
    if walk.is_rough:
        return walk._replace(move=Move.FULL_SLOPE, normals=walk.normals[:-1], heights=walk.heights[:-1])
    # A walk that has met one plane only, and cannot reach its design point, has a jump beside it.
    is_one_plane = len(walk.normals) and (walk.normals @ walk.normals[-1] > 1 - STEP**2).all()
    if is_one_plane and not len(walk.steps) and norm(walk.u) ** 2 - (walk.normals[-1] @ walk.u) ** 2 > CLOSE**2:
        return walk._replace(move=Move.CLOUD, cloud=Cloud(walk.u, None, walk.normals[-1]))
    return by_signs(walk, terrain)


def _corner(walk: BoundaryWalk, terrain: Terrain, *, newest: bool = False) -> Array:
    """The nearest point past the steps and the planes that still bind (Lawson and Hanson's least distance)."""
    binds = walk.normals @ walk.u > walk.heights - STEP
    binds[:-1] &= not newest
    design_points = terrain.steps.nearest_points(walk.steps)
    normals = np.vstack([walk.normals[binds], unit_rows(design_points)])
    system = np.vstack([normals.T, np.append(walk.heights[binds], np.sqrt(squared_norms(design_points)))])
    aim = np.eye(1, len(system), len(walk.u))[0]
    residual = system @ optimize.nnls(system, aim)[0] - aim
    return floats(residual[:-1] / max(-residual[-1], 1e-12))
