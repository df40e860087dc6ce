"""The moves of a walk that go by the sign of g alone."""

import numpy as np

from tailprob.basics.arrays import Array, norm
from tailprob.regions.clouds import Cloud
from tailprob.regions.tuning import CLOSE, LINE, STEP
from tailprob.regions.walk import BoundaryWalk, Move, Terrain


def by_signs(walk: BoundaryWalk, terrain: Terrain) -> BoundaryWalk:
    axes = walk.axes(terrain)
    is_within = norm(walk.u - axes @ (axes.T @ walk.u)) < CLOSE and axes.size
    if is_within:
        return walk._replace(move=Move.CLOUD, cloud=Cloud(walk.u, axes))
    # A jump or a crash often depends on a few inputs, and a cloud among those alone is far cheaper.
    return walk._replace(move=Move.INPUTS if len(walk.u) > LINE else Move.CLOUD, cloud=Cloud(walk.u, None))


def drifted(walk: BoundaryWalk, terrain: Terrain, points: Array, g: Array) -> BoundaryWalk:
    assert walk.cloud is not None
    fails = g <= 0
    # Known failures would draw the cloud to their own region, so they count as safe.
    is_own = fails & ~terrain.known.explains(points)
    if walk.cloud.held is not None:
        # The failures that count are those of the walk's own plane, where g is as it was, whatever else is known.
        change = np.abs(g - walk.g) / walk.slope
        is_own = (is_own & (change < 1.5 * CLOSE)) | (change < STEP)
    cloud = walk.cloud.moved(points, is_own, terrain.beta)
    # A plane in front of them is a reason to look on for as long as any point fails there.
    if is_own.sum() < (fails & ~is_own).sum() and not (len(walk.normals) and is_own.sum() > 2):
        return walk._replace(move=Move.EXPLAINED, u=walk.u if cloud.axes is None else cloud.centre, cloud=cloud)
    if not cloud.is_settled(terrain.beta):
        return walk._replace(cloud=cloud)
    heart = cloud.heart(terrain.beta, walk.axes(terrain))
    if cloud.held is not None:
        heart = heart + (walk.heights[-1] - cloud.held @ heart) * cloud.held
    if norm(walk.u) < norm(heart):
        return walk._replace(move=Move.ARRIVED, cloud=None)
    has_led_somewhere = fails.any() or norm(cloud.centre - walk.u) > 1
    return walk._replace(move=Move.ARRIVED if has_led_somewhere else Move.LOST, u=heart, cloud=cloud)
