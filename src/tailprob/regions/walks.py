"""Walking from a failing point to the nearest point of its region, without ever leaving the region.

Points u lie in standard normal space, and the margin g is <= 0 at failure. On the safe side, g may belong to another
way to fail, and its slope would lead there instead. A walk first goes in along the line to the origin. It then gathers
tangent planes and heads for their corner (`by_slopes`). Where that stalls, a cloud of points goes on (`by_signs`).

`ask_walk` gives the points of a walk's next `Move`, and `tell_walk` takes in their margins.

`walk` is the state of one walk: its point `u`, its planes, its cloud and its next move. `context` is what all walks
share: the failures that are already known ("explained"), the planes at which discrete inputs change value ("steps"),
and the span of the gradients so far. Distances are in standard deviations. Two places within `CLOSE` count as one,
`STEP` is the step of finite differences, and `LINE` is the usual number of points on a line.
"""

import numpy as np

from tailprob.basics.arrays import Array, Mask, Rng, floats, norm
from tailprob.regions.box import box_points
from tailprob.regions.by_signs import after_cloud, start_cloud
from tailprob.regions.by_slopes import after_gradient, after_points_towards_corner, points_towards_corner
from tailprob.regions.clouds import Cloud
from tailprob.regions.known import KnownRegions
from tailprob.regions.stencils import saves_calls, stencil
from tailprob.regions.tuning import CLOSE, LINE, STEP
from tailprob.regions.walk import BoundaryWalk, Move, WalkContext

# The line to the origin is cut by this many points in each of two rounds.
_COARSE_LINE = LINE // 2

# So many points cut it as finely in one round.
_FINE_LINE = (_COARSE_LINE + 1) ** 2 - 1

# A failure has a region about it if more than this many of its close neighbours fail too.
_MOST_STRAY_FAILURES = 2


def ask_walk(walk: BoundaryWalk, context: WalkContext, rng: Rng, room: int = 0) -> Array:
    """Return the points of the walk's next move, one a row. For SLOPE, a model's own gradient is wanted at the first.

    Parameters
    ----------
    walk
        A walk that has not ended. The text of each member of `Move` says what its points are for.
    context
        What all walks share.
    rng
        The source of randomness.
    room
        The number of calls that this walk can have in the round at no extra cost. If it is large enough, the boundary
        on the line to the origin is located in one round instead of two.

    Returns
    -------
    ndarray of shape (n, dim)
        The points, whose margins `tell_walk` needs in the same order.
    """
    u = walk.u
    farthest = np.abs(u).max()
    match walk.move:
        case Move.RETREAT:
            # Both of these two points are safe if the failure is only the error of a fitted boundary.
            return context.known_regions.retreats(u)
        case Move.MIRROR:
            # Here u is the mirror image, through the origin, of a design point that was found.
            just_in_front = u - CLOSE * u / (norm(u) or 1)
            return floats([just_in_front, u])
        case Move.SWITCH:
            return switches(walk, context)
        case Move.INWARD | Move.CLOSER:
            count = _FINE_LINE if walk.move is Move.INWARD and room >= _FINE_LINE else _COARSE_LINE
            inner_end = u / 5 if walk.safe is None else walk.safe
            return floats(np.linspace(inner_end, u, count + 2)[1:-1])
        case Move.SLOPE | Move.FULL_SLOPE:
            span = context.span if walk.move is Move.SLOPE and saves_calls(context.span) else None
            for_gradient = u[None] if context.has_gradient else stencil(rng, u, span)
            # Each further point has one discrete input a value nearer to its median, to show whether the failure needs
            # it.
            return np.vstack([for_gradient, context.steps.undone(u, context.steps.taken(u))])
        case Move.ALONG:
            return points_towards_corner(walk, context)
        case Move.AROUND:
            return floats(u + STEP * rng.standard_normal((2 * LINE, len(u))))
        case Move.INPUTS:
            # Each point has one input at an end of the range: first all at the low end, and then all at the high one.
            return np.vstack([np.where(np.eye(len(u)), end, u) for end in (-farthest, farthest)])
    assert walk.cloud is not None
    if walk.move is Move.OTHERS:
        # The inputs that the failure needs keep their values, and the others get 0 or random ones.
        is_needed = walk.cloud.centre != 0
        other_values = np.vstack([0 * u, box_points(rng, LINE - 1, len(u), float(farthest) / 2)])
        return np.where(is_needed, u, other_values)
    return walk.cloud.points(rng, context.beta)


def switches(walk: BoundaryWalk, context: WalkContext) -> Array:
    """Return points that are nearer than the walk's own, each with one more discrete input in a rare state.

    Two faults together may fail there, where each alone fails only far out.
    """
    return context.steps.switched(walk.u, max(norm(walk.u) - CLOSE - STEP, 0))


def tell_walk(
    walk: BoundaryWalk, context: WalkContext, points: Array, g: Array, gradient: Array | None
) -> BoundaryWalk:
    """Return the walk after the `points` from `ask_walk` gave the margins `g`.

    A margin is infinite where the model gave no number. `gradient` is the model's own at the first point, if it has one
    and it was wanted. The result's `move` is what the walk does next, or how it has ended: ARRIVED at a design point,
    EXPLAINED by known failures, or LOST.
    """
    fails = g <= 0
    match walk.move:
        case Move.RETREAT:
            return _from_first_failure(points, fails)
        case Move.MIRROR:
            fails_in_front, fails_at_mirror_image = fails
            if fails_at_mirror_image and not fails_in_front:
                return BoundaryWalk.at(points[1], Move.ARRIVED)
            return _from_first_failure(points, fails)
        case Move.SWITCH:
            planes_alone = KnownRegions(context.known_regions.tangent_planes)
            return _from_first_failure(points, fails & ~planes_alone.explains(points))
        case Move.INWARD | Move.CLOSER:
            return _after_line_to_origin(walk, context, points, fails)
        case Move.SLOPE | Move.FULL_SLOPE:
            return after_gradient(walk, context, points, g, gradient)
        case Move.ALONG:
            return after_points_towards_corner(walk, context, points, g)
        case Move.AROUND:
            has_region = fails.sum() > _MOST_STRAY_FAILURES
            return start_cloud(walk, context) if has_region else walk._replace(move=Move.LOST)
        case Move.INPUTS:
            # The failure needs an input if either end of that input's range is safe.
            is_needed = ~fails.reshape(2, -1).all(axis=0)
            if not 0 < is_needed.mean() < 0.5:
                return walk._replace(move=Move.CLOUD)
            among_needed = Cloud(walk.u * is_needed, axes=np.eye(len(walk.u))[:, is_needed])
            return walk._replace(move=Move.OTHERS, cloud=among_needed)
        case Move.OTHERS:
            return walk._replace(move=Move.CLOUD, cloud=walk.cloud if fails.all() else Cloud(walk.u, axes=None))
    return after_cloud(walk, context, points, g)


def _from_first_failure(points: Array, fails: Mask) -> BoundaryWalk:
    """Return a new walk inwards from the first of the `points` that `fails`, or an ended one if none does."""
    if fails.any():
        return BoundaryWalk.at(points[fails.argmax()], Move.INWARD)
    return BoundaryWalk.at(points[0], Move.EXPLAINED)


def _after_line_to_origin(walk: BoundaryWalk, context: WalkContext, points: Array, fails: Mask) -> BoundaryWalk:
    """Return the walk moved to the innermost unexplained failure among the `points`, which run outwards to its own.

    Deep inside a region g may level off, so the slope is taken near the boundary.
    """
    line = np.vstack([0 * walk.u, points, walk.u])
    is_new_failure = np.concatenate([[False], fails & ~context.known_regions.explains(points), [True]])
    innermost = int(is_new_failure.argmax())
    is_coarse = walk.move is Move.INWARD and len(points) < _FINE_LINE
    return walk._replace(move=Move.CLOSER if is_coarse else Move.SLOPE, u=line[innermost], safe=line[innermost - 1])
