"""The moves of a walk that use only the sign of the margin g, which is <= 0 at failure.

A walk goes from a failing point towards the nearest point of its region, in standard normal space. Where no slope leads
on, as at jumps and crashes, it goes on as a `Cloud` of points, which drifts to the mean of those that fail.

`walk` is the state of one walk: its point `u`, its tangent planes, its cloud, and its next `Move`. `context` is what
all walks share: the failures that are already known, and the reliability index `beta`. A cloud's "held" direction is
the normal of a known plane, along which the cloud does not move. A walk ends as ARRIVED at a design point, as EXPLAINED
by known failures, or as LOST. Distances are in standard deviations: two places within `CLOSE` count as one, and `STEP`
is the step of finite differences.
"""

import numpy as np

from tailprob.basics.arrays import Array, Mask, norm
from tailprob.regions.clouds import Cloud
from tailprob.regions.tuning import CLOSE, LINE, STEP
from tailprob.regions.walk import BoundaryWalk, Move, WalkContext


def start_cloud(walk: BoundaryWalk, context: WalkContext) -> BoundaryWalk:
    """Return the walk with a new cloud at its point.

    If the point lies in the span of the directions that are known to bound its region, the cloud keeps to that span.
    Otherwise it fills the whole space. With more than `LINE` inputs, the walk then first tests which of them the
    failure needs.
    """
    axes = walk.axes(context)
    distance_from_span = norm(walk.u - axes @ (axes.T @ walk.u))
    if axes.size and distance_from_span < CLOSE:
        return walk._replace(move=Move.CLOUD, cloud=Cloud(walk.u, axes))
    # A jump or a crash often depends on a few inputs, and a cloud among those alone is far cheaper.
    move = Move.INPUTS if len(walk.u) > LINE else Move.CLOUD
    return walk._replace(move=move, cloud=Cloud(walk.u, axes=None))


def after_cloud(walk: BoundaryWalk, context: WalkContext, points: Array, g: Array) -> BoundaryWalk:
    """Return the walk after its cloud's `points` gave the margins `g`: with the cloud moved on, or ended.

    `points` has the shape (n, dim). The walk ends as EXPLAINED if most of the failures among them were known, unless it
    has a plane and a few are new. Once the cloud has settled, the walk ends as ARRIVED, at the nearer of its own point
    and the cloud's design point. If that is the cloud's, but no point failed and the cloud lies within 1 of its start,
    the walk is LOST instead.
    """
    assert walk.cloud is not None
    fails = g <= 0
    is_hit = _is_of_this_region(walk, context, points, g)
    cloud = walk.cloud.moved(points, is_hit, context.beta)

    is_mostly_known = is_hit.sum() < (fails & ~is_hit).sum()
    # A plane in front of the known failures is a reason to look on for as long as a few points fail there.
    has_lead = len(walk.normals) > 0 and is_hit.sum() > 2
    if is_mostly_known and not has_lead:
        return walk._replace(move=Move.EXPLAINED, u=walk.u if cloud.axes is None else cloud.centre, cloud=cloud)
    # A cloud has settled once the noise in its centre is too small to matter.
    if not cloud.is_settled(context.beta):
        return walk._replace(cloud=cloud)

    design_point = cloud.design_point(context.beta, walk.axes(context))
    if cloud.held is not None:
        # Along the held direction, the walk's tangent plane says exactly where the boundary is.
        design_point = design_point + (walk.heights[-1] - cloud.held @ design_point) * cloud.held
    if norm(walk.u) < norm(design_point):
        return walk._replace(move=Move.ARRIVED, cloud=None)
    has_led_somewhere = fails.any() or norm(cloud.centre - walk.u) > 1
    return walk._replace(move=Move.ARRIVED if has_led_somewhere else Move.LOST, u=design_point, cloud=cloud)


def _is_of_this_region(walk: BoundaryWalk, context: WalkContext, points: Array, g: Array) -> Mask:
    """Return whether each of a cloud's points counts as a failure of the region that the walk follows."""
    assert walk.cloud is not None
    # Known failures would draw the cloud to their own region, so they count as safe.
    is_new_failure = (g <= 0) & ~context.known_regions.explains(points)
    if walk.cloud.held is None:
        return is_new_failure
    # The failures that count are those of the walk's own plane, where g is as it was, whatever else is known.
    # `walk.g` and `walk.slope` are the margin and the gradient's length where the walk took its newest plane.
    distance_from_plane = np.abs(g - walk.g) / walk.slope
    return (is_new_failure & (distance_from_plane < 1.5 * CLOSE)) | (distance_from_plane < STEP)
