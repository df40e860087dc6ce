"""Walking from a failing point to the nearest point of its region, without ever leaving the region.

On the safe side, g may belong to another way to fail, and its slope would lead there instead. A walk gathers tangent
planes and heads for their corner (the cutting-plane method). Where that stalls, a cloud goes on by signs.
"""

import numpy as np

from tailprob.basics.arrays import Array, Rng, floats, norm
from tailprob.regions.box import box_points
from tailprob.regions.by_signs import by_signs, drifted
from tailprob.regions.by_slopes import moved_along, trials, with_plane
from tailprob.regions.clouds import Cloud
from tailprob.regions.known import KnownRegions
from tailprob.regions.stencils import saves_calls, stencil
from tailprob.regions.tuning import CLOSE, LINE, STEP
from tailprob.regions.walk import BoundaryWalk, Move, Terrain

_FINE_LINE = (LINE // 2 + 1) ** 2 - 1  # points, which cut a line as finely as two rounds do


def ask_walk(walk: BoundaryWalk, terrain: Terrain, rng: Rng, room: int = 0) -> Array:
    """The points to call. A model's own gradient is wanted at the first of them if the move is SLOPE.

    With `room` for enough points, the boundary is located in one round instead of two.
    """
    u = walk.u
    match walk.move:
        case Move.RETREAT:
            return terrain.known.retreats(u)
        case Move.MIRROR:
            return floats([u - CLOSE * u / (norm(u) or 1), u])
        case Move.SWITCH:
            return switches(walk, terrain)
        case Move.INWARD | Move.CLOSER:
            count = _FINE_LINE if walk.move is Move.INWARD and room >= _FINE_LINE else LINE // 2
            return floats(np.linspace(u / 5 if walk.safe is None else walk.safe, u, count + 2)[1:-1])
        case Move.SLOPE | Move.FULL_SLOPE:
            span = terrain.span if walk.move is Move.SLOPE and saves_calls(terrain.span) else None
            neighbours = u[None] if terrain.has_gradient else stencil(rng, u, span)
            return np.vstack([neighbours, terrain.steps.undone(u, terrain.steps.taken(u))])
        case Move.ALONG:
            return trials(walk, terrain)
        case Move.AROUND:
            return floats(u + STEP * rng.standard_normal((2 * LINE, len(u))))
        case Move.INPUTS:
            return np.vstack([np.where(np.eye(len(u)), end, u) for end in (-np.abs(u).max(), np.abs(u).max())])
    assert walk.cloud is not None
    if walk.move is Move.OTHERS:
        others = np.vstack([0 * u, box_points(rng, LINE - 1, len(u), float(np.abs(u).max()) / 2)])
        return np.where(walk.cloud.centre != 0, u, others)
    return walk.cloud.points(rng, terrain.beta)


def switches(walk: BoundaryWalk, terrain: Terrain) -> Array:
    """Points nearer than a region's end. Two faults together may fail there, where each alone fails only far out."""
    return terrain.steps.switched(walk.u, max(norm(walk.u) - CLOSE - STEP, 0))


def tell_walk(walk: BoundaryWalk, terrain: Terrain, points: Array, g: Array, gradient: Array | None) -> BoundaryWalk:
    """`g` is infinite where the model gave no number."""
    fails = g <= 0
    match walk.move:
        case Move.RETREAT:
            return BoundaryWalk.at(points[fails.argmax()], Move.INWARD if fails.any() else Move.EXPLAINED)
        case Move.MIRROR:
            move = Move.INWARD if fails[0] else Move.ARRIVED if fails[1] else Move.EXPLAINED
            return BoundaryWalk.at(points[fails.argmax()], move)
        case Move.SWITCH:
            is_new = fails & ~KnownRegions(terrain.known.tangent_planes).explains(points)
            return BoundaryWalk.at(points[is_new.argmax()], Move.INWARD if is_new.any() else Move.EXPLAINED)
        case Move.INWARD | Move.CLOSER:
            # Deep inside a region g may level off, so its slope is taken near the boundary.
            first = int(np.append(fails & ~terrain.known.explains(points), True).argmax())
            safe, u = np.vstack([0 * walk.u, points, walk.u])[first : first + 2]
            is_coarse = walk.move is Move.INWARD and len(points) < _FINE_LINE
            return walk._replace(move=Move.CLOSER if is_coarse else Move.SLOPE, u=u, safe=safe)
        case Move.SLOPE | Move.FULL_SLOPE:
            return with_plane(walk, terrain, points, g, gradient)
        case Move.ALONG:
            return moved_along(walk, terrain, points, g)
        case Move.AROUND:
            return by_signs(walk, terrain) if fails.sum() > 2 else walk._replace(move=Move.LOST)
        case Move.INPUTS:
            is_needed = ~fails.reshape(2, -1).all(axis=0)
            if not 0 < is_needed.mean() < 0.5:
                return walk._replace(move=Move.CLOUD)
            return walk._replace(move=Move.OTHERS, cloud=Cloud(walk.u * is_needed, np.eye(len(walk.u))[:, is_needed]))
        case Move.OTHERS:
            return walk._replace(move=Move.CLOUD, cloud=walk.cloud if fails.all() else Cloud(walk.u, None))
    return drifted(walk, terrain, points, g)
