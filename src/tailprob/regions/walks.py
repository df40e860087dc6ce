"""Walking from a failing point to the nearest point of its region, without ever leaving the region.

On the safe side, g may belong to another way to fail, and its slope would lead there instead. A walk gathers tangent
planes and heads for their corner (the cutting-plane method). Where that stalls, a cloud goes on by signs.
"""

import enum
from typing import NamedTuple

import numpy as np
from scipy import optimize

from tailprob.arrays import Array, Indices, Rng, floats, norm, squared_norms, unit_rows
from tailprob.regions.box import box_points
from tailprob.regions.clouds import Cloud
from tailprob.regions.known import Fences, Known
from tailprob.regions.stencils import extended, gradient_from, saves_calls, stencil
from tailprob.regions.steps import Steps
from tailprob.regions.tuning import CLOSE, LEFT_OUT, LINE, MOST_SLACK, STALLS, STEP


class Move(enum.Enum):
    """What a walk does next, or how it has ended."""

    RETREAT = "step away from a fitted boundary, whose error may be the cause"
    MIRROR = "see whether a region has a twin on the opposite side, as a limit on a magnitude has"
    INWARD = "try the line to the origin"
    CLOSER = "try that line again, between the failure and the last safe point"
    SLOPE = "take the gradient, within the span of earlier ones if that saves calls"
    FULL_SLOPE = "take the gradient along every axis"
    ALONG = "try the line to the corner of the planes"
    AROUND = "see whether the nearest neighbours fail too"
    INPUTS = "move each input to both ends of its range, to see which ones the failure needs"
    OTHERS = "see whether it stays a failure whatever the other inputs are"
    CLOUD = "drift by signs"
    ARRIVED = "it is at the nearest point of a region"
    EXPLAINED = "it has reached failures that were known"
    LOST = "the failure has no region about it that could be traced"


class Terrain(NamedTuple):
    """What all walks share. `span` holds the gradients so far, and `beta` is the reliability index."""

    known: Known
    steps: Steps
    span: Array
    beta: float
    has_gradient: bool


class Walk(NamedTuple):
    """The model fails at `u`. Its region lies beyond the tangent planes, and past the discrete `steps`.

    The newest plane was taken where the model gave `g`, with a gradient of length `slope`.
    """

    move: Move
    u: Array
    normals: Array
    heights: Array
    steps: Indices
    g: float = 0.0
    slope: float = 0.0
    is_rough: bool = False  # the newest plane comes from a gradient within the span alone
    stalls: int = 0
    cloud: Cloud | None = None
    safe: Array | None = None

    @classmethod
    def at(cls, u: Array, move: Move) -> "Walk":
        return cls(move, u, np.zeros((0, len(u))), np.zeros(0), np.zeros(0, np.intp))

    @property
    def has_ended(self) -> bool:
        return self.move in (Move.ARRIVED, Move.EXPLAINED, Move.LOST)

    def fences(self, terrain: Terrain) -> Fences:
        """Its end, and the tangent planes that do not cut in front of its end."""
        feet = (self.heights[:, None] * self.normals)[self.heights > norm(self.u) - CLOSE]
        is_placed = len(self.normals) > 0 if self.cloud is None else self.cloud.axes is not None
        if self.move is Move.EXPLAINED and not is_placed:
            return Fences.of(feet)
        end = Fences.of(self.u[None], is_loose=self.cloud is not None, axes=_axes(self, terrain))
        return end.joined(Fences.of(feet[squared_norms(feet - self.u) > CLOSE**2]))


def ask_walk(walk: Walk, terrain: Terrain, rng: Rng) -> Array:
    """The points to call. A model's own gradient is wanted at the first of them if the move is SLOPE."""
    u = walk.u
    match walk.move:
        case Move.RETREAT:
            return terrain.known.retreats(u)
        case Move.MIRROR:
            return floats([u - CLOSE * u / norm(u), u])
        case Move.INWARD | Move.CLOSER:
            return floats(np.linspace(u / 5 if walk.safe is None else walk.safe, u, LINE // 2 + 2)[1:-1])
        case Move.SLOPE | Move.FULL_SLOPE:
            span = terrain.span if walk.move is Move.SLOPE and saves_calls(terrain.span) else None
            neighbours = u[None] if terrain.has_gradient else stencil(rng, u, span)
            return np.vstack([neighbours, terrain.steps.undone(u, terrain.steps.taken(u))])
        case Move.ALONG:
            return _trials(walk, terrain)
        case Move.AROUND:
            return floats(u + STEP * rng.standard_normal((2 * LINE, len(u))))
        case Move.INPUTS:
            return np.vstack([np.where(np.eye(len(u)), end, u) for end in (-np.abs(u).max(), np.abs(u).max())])
    assert walk.cloud is not None
    if walk.move is Move.OTHERS:
        others = np.vstack([0 * u, box_points(rng, LINE - 1, len(u), float(np.abs(u).max()) / 2)])
        return np.where(walk.cloud.centre != 0, u, others)
    return walk.cloud.points(rng, terrain.beta)


def tell_walk(walk: Walk, terrain: Terrain, points: Array, g: Array, gradient: Array | None) -> Walk:
    """`g` is infinite where the model gave no number."""
    fails = g <= 0
    match walk.move:
        case Move.RETREAT:
            return Walk.at(points[fails.argmax()], Move.INWARD if fails.any() else Move.EXPLAINED)
        case Move.MIRROR:
            return Walk.at(
                points[fails.argmax()], Move.INWARD if fails[0] else Move.ARRIVED if fails[1] else Move.EXPLAINED
            )
        case Move.INWARD | Move.CLOSER:
            # Deep inside a region g may level off, so its slope is taken near the boundary.
            first = int(np.append(fails & ~terrain.known.explains(points), True).argmax())
            safe, u = np.vstack([0 * walk.u, points, walk.u])[first : first + 2]
            return walk._replace(move=Move.CLOSER if walk.move is Move.INWARD else Move.SLOPE, u=u, safe=safe)
        case Move.SLOPE | Move.FULL_SLOPE:
            return _with_plane(walk, terrain, points, g, gradient)
        case Move.ALONG:
            return _moved_along(walk, terrain, points, g)
        case Move.AROUND:
            return _by_signs(walk, terrain) if fails.sum() > 2 else walk._replace(move=Move.LOST)
        case Move.INPUTS:
            is_needed = ~fails.reshape(2, -1).all(axis=0)
            if not 0 < is_needed.mean() < 0.5:
                return walk._replace(move=Move.CLOUD)
            return walk._replace(move=Move.OTHERS, cloud=Cloud(walk.u * is_needed, np.eye(len(walk.u))[:, is_needed]))
        case Move.OTHERS:
            return walk._replace(move=Move.CLOUD, cloud=walk.cloud if fails.all() else Cloud(walk.u, None))
    return _drifted(walk, terrain, points, g)


def _drifted(walk: Walk, terrain: Terrain, points: Array, g: Array) -> Walk:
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
    heart = cloud.heart(terrain.beta, _axes(walk, terrain))
    if cloud.held is not None:
        heart = heart + (walk.heights[-1] - cloud.held @ heart) * cloud.held
    if norm(walk.u) < norm(heart):
        return walk._replace(move=Move.ARRIVED, cloud=None)
    return walk._replace(move=Move.ARRIVED if fails.any() else Move.LOST, u=heart, cloud=cloud)


def _with_plane(walk: Walk, terrain: Terrain, points: Array, g: Array, gradient: Array | None) -> Walk:
    taken = terrain.steps.taken(walk.u)
    count = len(points) - len(taken)
    if not (np.isfinite(g[:count]).all() and (g[min(1, count - 1) : count] <= 0).any()):
        return walk._replace(move=Move.AROUND)
    gradient, left_out = gradient_from(points[:count], g[:count]) if gradient is None else (gradient, 0.0)
    if left_out > LEFT_OUT:
        # Most of a gradient is enough to show that a failure lies far out along a known way to fail.
        normal = -unit_rows(gradient[None])
        foot = (normal @ walk.u - CLOSE) * normal
        if left_out < CLOSE and terrain.known.explains(foot)[0]:
            return walk._replace(move=Move.EXPLAINED, normals=normal[:0], heights=walk.heights[:0])
        return walk._replace(move=Move.FULL_SLOPE)
    needed = np.setdiff1d(taken[g[count:] > 0], walk.steps)
    walk = walk._replace(move=Move.ALONG, steps=np.append(walk.steps, needed))
    if not 1e-150 < (slope := norm(gradient)) < np.inf:
        return walk if len(needed) else _by_signs(walk, terrain)
    # Deep inside a region g may level off, and Newton's step would then be far too long.
    normal, depth = -gradient / slope, float(np.clip(-g[0] / slope, 0, MOST_SLACK))
    if (height := float(normal @ walk.u) - depth) < -1 and not len(walk.steps):
        return _by_signs(walk, terrain)  # the plane would have the origin fail, so the boundary is a jump
    is_old = bool(((walk.normals @ normal > 1 - STEP**2) & (np.abs(walk.heights - height) < STEP)).any())
    walk = walk._replace(
        normals=np.vstack([walk.normals, normal]), heights=np.append(walk.heights, height), slope=slope
    )
    walk = walk._replace(g=float(g[0]), is_rough=1 < count <= len(walk.u))
    if norm(walk.u) - norm(_corner(walk, terrain, newest=True)) < CLOSE:
        return _arrived(walk, terrain)
    corner = _corner(walk, terrain)[None]
    if terrain.known.explains(corner + CLOSE / 2 * unit_rows(corner))[0]:
        return walk._replace(move=Move.EXPLAINED, u=corner[0])
    # The same plane again means that something which has no slope is in the way, such as a jump of g.
    return _stuck(walk, terrain) if is_old and not len(needed) else walk


def _trials(walk: Walk, terrain: Terrain) -> Array:
    """At the corner, on two lines to it, and at the foot of the newest plane, in case the boundary bends inwards."""
    corner, foot, axes = _corner(walk, terrain), _corner(walk, terrain, newest=True), _axes(walk, terrain)
    targets = floats([corner] if norm(corner - foot) < CLOSE else [corner, foot])
    inside = targets + floats([2 * STEP, CLOSE])[:, None, None] * unit_rows(targets)
    # What no gradient has seen probably does not matter, and most of a distant point's length is that.
    seen = np.linspace(axes @ (axes.T @ walk.u), corner, LINE // 2)[:-1]
    # This line lies well behind the newest plane, so that the next plane to bind is another.
    deeper = walk.u + np.outer(np.arange(LINE, -2, -1) / LINE, corner - walk.u) + walk.normals[-1:].sum(axis=0)
    return np.vstack([*inside, seen, deeper])


def _moved_along(walk: Walk, terrain: Terrain, points: Array, g: Array) -> Walk:
    """It stays short of known failures while it can, so as to find what lies in front of them."""
    corner, is_open = _corner(walk, terrain), (g <= 0) & (squared_norms(points - walk.u) > STEP**2)
    is_own = is_open & (~terrain.known.explains(points) | (squared_norms(points - corner) < (1.5 * CLOSE) ** 2))
    # The last two points lie side by side along the plane. If g differs there, a bend is in the way and not a jump.
    is_bent = not walk.is_rough and np.isfinite(g[-2:]).all() and abs(g[-1] - g[-2]) > walk.slope * STEP
    if not (is_own := is_own if is_own.any() or not is_bent else is_open).any():
        return _by_signs(walk, terrain) if is_bent else _stuck(walk, terrain)
    best = int(np.where(is_own, squared_norms(points), np.inf).argmin())
    is_stalled = norm(points[best]) > norm(walk.u) - CLOSE
    moved = walk._replace(move=Move.SLOPE, u=points[best], stalls=walk.stalls + is_stalled)
    is_as_forecast = norm(moved.u - corner) < CLOSE / 2 and (-g[best] < walk.slope * CLOSE / 2 or not walk.slope)
    if is_as_forecast or (is_stalled and min(norm(moved.u), norm(walk.u)) < norm(corner) + 1.5 * CLOSE):
        return _arrived(min(moved, walk, key=lambda one: norm(one.u)), terrain)
    return moved if moved.stalls < STALLS else _by_signs(moved, terrain) if is_bent else _stuck(moved, terrain)


def _arrived(walk: Walk, terrain: Terrain) -> Walk:
    """Other values of the discrete inputs may make failure likelier, and no slope would show it."""
    return _by_signs(walk, terrain) if len(walk.steps) else walk._replace(move=Move.ARRIVED)


def _stuck(walk: Walk, terrain: Terrain) -> Walk:
    """A whole gradient costs far less than a cloud, so a rough one is first made good."""
    if walk.is_rough:
        return walk._replace(move=Move.FULL_SLOPE, normals=walk.normals[:-1], heights=walk.heights[:-1])
    # A walk that has met one plane only, and cannot reach its foot, has a jump beside it.
    is_one_plane = len(walk.normals) and (walk.normals @ walk.normals[-1] > 1 - STEP**2).all()
    if is_one_plane and not len(walk.steps) and norm(walk.u) ** 2 - (walk.normals[-1] @ walk.u) ** 2 > CLOSE**2:
        return walk._replace(move=Move.CLOUD, cloud=Cloud(walk.u, None, walk.normals[-1]))
    return _by_signs(walk, terrain)


def _by_signs(walk: Walk, terrain: Terrain) -> Walk:
    axes = _axes(walk, terrain)
    is_within = norm(walk.u - axes @ (axes.T @ walk.u)) < CLOSE and axes.size
    if is_within:
        return walk._replace(move=Move.CLOUD, cloud=Cloud(walk.u, axes))
    # A jump or a crash often depends on a few inputs, and a cloud among those alone is far cheaper.
    return walk._replace(move=Move.INPUTS if len(walk.u) > LINE else Move.CLOUD, cloud=Cloud(walk.u, None))


def _axes(walk: Walk, terrain: Terrain) -> Array:
    if walk.cloud is not None and walk.cloud.axes is not None:
        return walk.cloud.axes
    return extended(np.zeros((len(walk.u), 0)), np.vstack([unit_rows(terrain.steps.feet(walk.steps)), walk.normals]))


def _corner(walk: Walk, terrain: Terrain, *, newest: bool = False) -> Array:
    """The nearest point past the steps and the planes that still bind (Lawson and Hanson's least distance)."""
    binds = walk.normals @ walk.u > walk.heights - STEP
    binds[:-1] &= not newest
    feet = terrain.steps.feet(walk.steps)
    normals = np.vstack([walk.normals[binds], unit_rows(feet)])
    system = np.vstack([normals.T, np.append(walk.heights[binds], np.sqrt(squared_norms(feet)))])
    aim = np.eye(1, len(system), len(walk.u))[0]
    residual = system @ optimize.nnls(system, aim)[0] - aim
    return floats(residual[:-1] / max(-residual[-1], 1e-12))
