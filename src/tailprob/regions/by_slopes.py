"""The moves of a walk that gather tangent planes and head for their corner (the cutting-plane method, Kelley 1960).

A walk goes from a failing point u towards the nearest point of its region, which is the design point, in standard
normal space. The margin g is <= 0 at failure. Each gradient of g gives a half-space `normal @ u >= height` that holds
the region nearby. The "corner" is the nearest point that lies in all of them, and past the steps of the discrete inputs
that the failure needs. Distances are in standard deviations.

"Nearest" means nearest to the origin. `walk` is the state of one walk: its point `u`, its planes, and its next `Move`.
`context` is what all walks share: the failures that are already known, and the "steps", which are the planes where a
discrete input changes its value. A "cloud" is a set of random points that follows the sign of g alone, where slopes
lead nowhere. A gradient is "rough" if it was taken only within the span of earlier ones. A walk ends as ARRIVED at a
design point, or as EXPLAINED by known failures.

Two places within `CLOSE` count as one, `STEP` is the step of finite differences, and `LINE` is the number of points
that are tried on a line. A walk gives up on slopes after `STALLS` rounds without progress.
"""

import numpy as np
from scipy import optimize

from tailprob.basics.arrays import Array, floats, norm, squared_norms, unit_rows
from tailprob.regions.by_signs import start_cloud
from tailprob.regions.clouds import Cloud
from tailprob.regions.stencils import gradient_from
from tailprob.regions.tuning import CLOSE, LEFT_OUT, LINE, MOST_SLACK, STALLS, STEP
from tailprob.regions.walk import BoundaryWalk, Move, WalkContext

# A gradient that lacks up to this share of its square can still show that a failure belongs to a known region.
_MOST_LEFT_OUT = 0.25

# Two planes count as parallel if the cosine of their normals is over this.
_PARALLEL_COSINE = 1 - STEP**2


def after_gradient(
    walk: BoundaryWalk, context: WalkContext, points: Array, g: Array, gradient: Array | None
) -> BoundaryWalk:
    """Return the walk after the calls for a gradient, usually with one more tangent plane.

    Parameters
    ----------
    walk
        The walk, whose move was SLOPE or FULL_SLOPE.
    context
        What all walks share.
    points
        One a row: the walk's point, then its neighbours for differences if there are any, and then a copy of the point
        for each discrete input that is off its median, with that input one value nearer to the median.
    g
        The margins at those points.
    gradient
        The model's own gradient at the walk's point, or None if differences give it.

    Returns
    -------
    BoundaryWalk
        The walk with its next move. That is usually ALONG, towards the corner. It is AROUND, which tests whether the
        failure is isolated, if a margin for the gradient is not finite or no neighbour fails. The walk may also end,
        take the gradient again, or go on as a cloud.
    """
    steps_taken = context.steps.taken(walk.u)
    stencil_size = len(points) - len(steps_taken)
    stencil_g = g[:stencil_size]
    neighbour_g = stencil_g[1:] if stencil_size > 1 else stencil_g
    if not (np.isfinite(stencil_g).all() and (neighbour_g <= 0).any()):
        return walk._replace(move=Move.AROUND)
    left_out = 0.0
    if gradient is None:
        gradient, left_out = gradient_from(points[:stencil_size], stencil_g)
    # LEFT_OUT is the largest share of its squared length that a gradient may lack and still give a plane.
    if left_out > LEFT_OUT:
        return _after_partial_gradient(walk, context, gradient, left_out)

    # The failure needs a discrete step if the point is safe without it.
    new_steps = np.setdiff1d(steps_taken[g[stencil_size:] > 0], walk.steps)
    walk = walk._replace(move=Move.ALONG, steps=np.append(walk.steps, new_steps))
    slope = norm(gradient)
    if not 1e-150 < slope < np.inf:
        return walk if len(new_steps) else start_cloud(walk, context)

    normal = -gradient / slope
    # Deep inside a region g may level off, and Newton's step would then be far too long.
    depth = float(np.clip(-g[0] / slope, 0, MOST_SLACK))
    height = float(normal @ walk.u) - depth
    if height < -1 and not len(walk.steps):
        # The plane would have the origin fail, so the boundary is a jump.
        return start_cloud(walk, context)
    is_same_plane = (walk.normals @ normal > _PARALLEL_COSINE) & (np.abs(walk.heights - height) < STEP)
    walk = walk._replace(
        normals=np.vstack([walk.normals, normal]),
        heights=np.append(walk.heights, height),
        g=float(g[0]),
        slope=slope,
        is_rough=1 < stencil_size <= len(walk.u),
    )
    return _after_new_plane(walk, context, normal, height, is_repeat=bool(is_same_plane.any()) and not len(new_steps))


def _after_partial_gradient(walk: BoundaryWalk, context: WalkContext, gradient: Array, left_out: float) -> BoundaryWalk:
    """Return the walk after a gradient that is too incomplete to give a plane.

    `left_out` is the share of the true gradient's squared length that the differences missed. The walk ends if the rest
    shows that its failure is a known one, and otherwise takes the gradient again along every axis.
    """
    # Most of a gradient is enough to show that a failure lies far out along a known way to fail.
    normal = -unit_rows(gradient[None])
    design_point = (normal @ walk.u - CLOSE) * normal
    if left_out < _MOST_LEFT_OUT and context.known_regions.explains(design_point)[0]:
        return walk._replace(move=Move.EXPLAINED, normals=normal[:0], heights=walk.heights[:0])
    return walk._replace(move=Move.FULL_SLOPE)


def _after_new_plane(
    walk: BoundaryWalk, context: WalkContext, normal: Array, height: float, *, is_repeat: bool
) -> BoundaryWalk:
    """Return the walk with its next move, once it has the plane with this `normal` and `height` as its newest.

    The plane `is_repeat` if the walk had it already, and no new discrete step came with it. The walk has arrived if its
    point is hardly further out than the nearest point past that plane, and is EXPLAINED if known failures lie just past
    the corner. Otherwise it keeps its move, unless the plane shows that slopes lead no further.
    """
    # This is the walk as it was when it took its first plane.
    first = walk.at_first_plane or walk
    if first.normals[0] @ normal > 1 - LEFT_OUT and first.u @ normal < height - CLOSE:
        # The walk has slipped off a jump, to a parallel plane behind, which does not explain where it began.
        return _when_stuck(first, context)
    walk = walk._replace(at_first_plane=first)
    if norm(walk.u) - norm(_corner(walk, context, newest_only=True)) < CLOSE:
        return _arrived(walk, context)
    corner = _corner(walk, context)[None]
    if context.known_regions.explains(corner + CLOSE / 2 * unit_rows(corner))[0]:
        return walk._replace(move=Move.EXPLAINED, u=corner[0])
    # The same plane again means that something which has no slope is in the way, such as a jump of g.
    return _when_stuck(walk, context) if is_repeat else walk


def points_towards_corner(walk: BoundaryWalk, context: WalkContext) -> Array:
    """Return the points that a walk tries on its way to the corner, which is the move ALONG, one a row.

    The first lie just past the corner, at two depths. So do some past the newest plane's own design point if that lies
    elsewhere, in case the boundary bends inwards. Then comes a line to the corner from the walk's point, projected onto
    the span of its planes' normals. Last comes the line from the corner back to just beyond the walk's point, shifted
    by one standard deviation to the failing side of the newest plane.
    """
    corner = _corner(walk, context)
    design_point = _corner(walk, context, newest_only=True)
    targets = floats([corner] if norm(corner - design_point) < CLOSE else [corner, design_point])
    just_inside = [targets + depth * unit_rows(targets) for depth in (2 * STEP, CLOSE)]
    # What no gradient has seen probably does not matter, and most of a distant point's length is that.
    axes = walk.axes(context)
    line_within_axes = np.linspace(axes @ (axes.T @ walk.u), corner, LINE // 2)[:-1]
    # This line lies well behind the newest plane, so that the next plane to bind is another.
    shares_of_way = np.arange(LINE, -2, -1) / LINE
    newest_normal_or_zero = walk.normals[-1:].sum(axis=0)
    deeper_line = walk.u + np.outer(shares_of_way, corner - walk.u) + newest_normal_or_zero
    return np.vstack([*just_inside, line_within_axes, deeper_line])


def after_points_towards_corner(walk: BoundaryWalk, context: WalkContext, points: Array, g: Array) -> BoundaryWalk:
    """Return the walk moved to the nearest of these `points` that fails, given their margins `g`.

    `points` are those of `points_towards_corner`, in its order. The walk stays short of known failures while it can, so
    as to find what lies in front of them. Its next move is a gradient at the new point, unless it has arrived at the
    corner, or is stuck because no point will do or `STALLS` moves got no nearer.
    """
    corner = _corner(walk, context)
    fails_elsewhere = (g <= 0) & (squared_norms(points - walk.u) > STEP**2)
    is_at_corner = squared_norms(points - corner) < (1.5 * CLOSE) ** 2
    is_candidate = fails_elsewhere & (~context.known_regions.explains(points) | is_at_corner)
    # The last two points lie side by side along the plane. If g differs there, a bend is in the way and not a jump.
    is_bent = not walk.is_rough and np.isfinite(g[-2:]).all() and abs(g[-1] - g[-2]) > walk.slope * STEP
    if is_bent and not is_candidate.any():
        is_candidate = fails_elsewhere
    if not is_candidate.any():
        return start_cloud(walk, context) if is_bent else _when_stuck(walk, context)

    best = int(np.where(is_candidate, squared_norms(points), np.inf).argmin())
    is_stalled = norm(points[best]) > norm(walk.u) - CLOSE
    moved = walk._replace(move=Move.SLOPE, u=points[best], stalls=walk.stalls + 1 if is_stalled else walk.stalls)
    nearer = min(moved, walk, key=lambda one: norm(one.u))
    is_on_boundary = -g[best] < walk.slope * CLOSE / 2 or not walk.slope
    is_as_forecast = norm(moved.u - corner) < CLOSE / 2 and is_on_boundary
    if is_as_forecast or (is_stalled and norm(nearer.u) < norm(corner) + 1.5 * CLOSE):
        return _arrived(nearer, context)
    if moved.stalls < STALLS:
        return moved
    return start_cloud(moved, context) if is_bent else _when_stuck(moved, context)


def _arrived(walk: BoundaryWalk, context: WalkContext) -> BoundaryWalk:
    """Return the walk ended at its point, or going on as a cloud if its failure needs discrete steps.

    Other values of the discrete inputs may make failure likelier, and no slope would show it.
    """
    return start_cloud(walk, context) if len(walk.steps) else walk._replace(move=Move.ARRIVED)


def _when_stuck(walk: BoundaryWalk, context: WalkContext) -> BoundaryWalk:
    """Return the walk with the next thing to try, where its planes lead no further.

    That is a full gradient if the newest one was rough, and otherwise a cloud.
    """
    if walk.is_rough:
        # A whole gradient costs far less than a cloud, so a rough one is first made good.
        return walk._replace(move=Move.FULL_SLOPE, normals=walk.normals[:-1], heights=walk.heights[:-1])
    has_one_plane = len(walk.normals) > 0 and (walk.normals @ walk.normals[-1] > _PARALLEL_COSINE).all()
    if has_one_plane and not len(walk.steps):
        squared_distance_sideways = norm(walk.u) ** 2 - (walk.normals[-1] @ walk.u) ** 2
        if squared_distance_sideways > CLOSE**2:
            # A walk that has met one plane only, and cannot reach its design point, has a jump beside it.
            # The cloud fills the whole space, but for the held direction, along which it does not move.
            return walk._replace(move=Move.CLOUD, cloud=Cloud(walk.u, axes=None, held=walk.normals[-1]))
    return start_cloud(walk, context)


def _corner(walk: BoundaryWalk, context: WalkContext, *, newest_only: bool = False) -> Array:
    """Return the point nearest to the origin that lies past the walk's discrete steps and its binding planes.

    A plane binds if the walk's point lies on its failing side, to within `STEP`. With `newest_only`, all planes but the
    newest are ignored. Lawson and Hanson reduce this least-distance problem to non-negative least squares.
    """
    binds = walk.normals @ walk.u > walk.heights - STEP
    if newest_only:
        binds[:-1] = False
    step_points = context.steps.nearest_points(walk.steps)
    normals = np.vstack([walk.normals[binds], unit_rows(step_points)])
    heights = np.append(walk.heights[binds], np.sqrt(squared_norms(step_points)))
    matrix = np.vstack([normals.T, heights])
    last_axis = np.eye(1, len(matrix), len(walk.u))[0]
    residual = matrix @ optimize.nnls(matrix, last_axis)[0] - last_axis
    return floats(residual[:-1] / max(-residual[-1], 1e-12))
