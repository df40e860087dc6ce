"""The state of a walk, which goes from a failing point to the nearest point of its region. `walks` has its moves.

Points u lie in standard normal space, and the margin g is <= 0 at failure. A region's nearest point is its design
point. Distances are in standard deviations.

A "cloud" is a set of random points that follows the sign of g alone, where slopes lead nowhere. A discrete input's
"steps" are the planes at which it changes its value. The "corner" is the nearest point that lies beyond all of a walk's
planes. A `context` is a `WalkContext`. Two places within `CLOSE` count as one.
"""

import enum
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Indices, extended_basis, norm, squared_norms, unit_rows
from tailprob.regions.clouds import Cloud
from tailprob.regions.known import KnownRegions, TangentPlanes
from tailprob.regions.steps import Steps
from tailprob.regions.tuning import CLOSE


class Move(enum.Enum):
    """What a walk does next, or how it has ended. Stores hold a move's place in this list, so new ones go last."""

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
    SWITCH = "see whether a region reaches further in when one more discrete input is off its median"


class WalkContext(NamedTuple):
    """What all the walks of a round share.

    Attributes
    ----------
    known_regions
        Where failure is already accounted for.
    steps
        The steps of the discrete inputs.
    span
        Orthonormal columns that span the gradients so far.
    beta
        The problem's reliability index, as far as it is known.
    has_gradient
        Whether the model gives its own gradient.
    """

    known_regions: KnownRegions
    steps: Steps
    span: Array
    beta: float
    has_gradient: bool


class BoundaryWalk(NamedTuple):
    """The state of one walk between two rounds.

    Attributes
    ----------
    move
        What the walk does next, or how it has ended.
    u
        Its present point, with shape (dim,).
    normals, heights
        Its tangent planes, oldest first. The region lies where `normals @ u >= heights`.
    steps
        The numbers of the discrete inputs' steps that the failure needs.
    g, slope
        The margin and the length of its gradient, where the newest plane was taken.
    is_rough
        Whether the newest plane comes from differences within the span of earlier gradients alone.
    stalls
        The number of moves towards the planes' corner that got no nearer to the origin.
    cloud
        The cloud of points, once the walk goes by signs alone.
    safe
        The nearest point on the line to the origin that is safe, or whose failure was known.
    at_first_plane
        The walk as it was when it took its first plane.
    """

    move: Move
    u: Array
    normals: Array
    heights: Array
    steps: Indices
    g: float = 0.0
    slope: float = 0.0
    is_rough: bool = False
    stalls: int = 0
    cloud: Cloud | None = None
    safe: Array | None = None
    at_first_plane: "BoundaryWalk | None" = None

    @classmethod
    def at(cls, u: Array, move: Move) -> "BoundaryWalk":
        """Build a walk that starts at the point `u` with this `move`."""
        return cls(move, u, normals=np.zeros((0, len(u))), heights=np.zeros(0), steps=np.zeros(0, np.intp))

    @property
    def has_ended(self) -> bool:
        """Whether the walk needs no more calls."""
        return self.move in (Move.ARRIVED, Move.EXPLAINED, Move.LOST)

    def tangent_planes(self, context: WalkContext) -> TangentPlanes:
        """Return the planes that an ended walk adds to the known regions.

        One lies at the walk's last point, unless the walk ran into known failures before it had located a boundary. The
        others are the walk's own tangent planes, without those that pass nearer to the origin than that point.
        """
        is_behind_end = self.heights > norm(self.u) - CLOSE
        design_points = (self.heights[:, None] * self.normals)[is_behind_end]
        # A cloud with `axes` keeps to the few directions that matter, so its centre is precise enough for a plane.
        is_end_located = len(self.normals) > 0 if self.cloud is None else self.cloud.axes is not None
        if self.move is Move.EXPLAINED and not is_end_located:
            return TangentPlanes.of(design_points)
        at_end = TangentPlanes.of(self.u[None], is_loose=self.cloud is not None, axes=self.axes(context))
        is_elsewhere = squared_norms(design_points - self.u) > CLOSE**2
        return at_end.joined(TangentPlanes.of(design_points[is_elsewhere]))

    def axes(self, context: WalkContext) -> Array:
        """Return orthonormal columns for the directions in which the walk's region is known to be bounded."""
        if self.cloud is not None and self.cloud.axes is not None:
            return self.cloud.axes
        step_normals = unit_rows(context.steps.nearest_points(self.steps))
        empty_basis = self.normals[:0].T
        return extended_basis(empty_basis, np.vstack([step_normals, self.normals]))
