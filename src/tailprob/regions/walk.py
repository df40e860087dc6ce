"""The state of a walk from a failing point to the nearest point of its region."""

import enum
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Indices, extended_basis, norm, squared_norms, unit_rows
from tailprob.regions.clouds import Cloud
from tailprob.regions.known import KnownRegions, TangentPlanes
from tailprob.regions.steps import Steps
from tailprob.regions.tuning import CLOSE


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
    SWITCH = "see whether a region reaches further in when one more discrete input is off its median"


class Terrain(NamedTuple):
    """What all walks share. `span` holds the gradients so far, and `beta` is the reliability index."""

    known: KnownRegions
    steps: Steps
    span: Array
    beta: float
    has_gradient: bool


class BoundaryWalk(NamedTuple):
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
    safe: Array | None = None  # the nearest safe point on the line to the origin
    first: "BoundaryWalk | None" = None  # as it was at its first plane

    @classmethod
    def at(cls, u: Array, move: Move) -> "BoundaryWalk":
        return cls(move, u, np.zeros((0, len(u))), np.zeros(0), np.zeros(0, np.intp))

    @property
    def has_ended(self) -> bool:
        return self.move in (Move.ARRIVED, Move.EXPLAINED, Move.LOST)

    def tangent_planes(self, terrain: Terrain) -> TangentPlanes:
        """Its end, and the tangent planes that do not cut in front of its end."""
        design_points = (self.heights[:, None] * self.normals)[self.heights > norm(self.u) - CLOSE]
        is_placed = len(self.normals) > 0 if self.cloud is None else self.cloud.axes is not None
        if self.move is Move.EXPLAINED and not is_placed:
            return TangentPlanes.of(design_points)
        end = TangentPlanes.of(self.u[None], is_loose=self.cloud is not None, axes=self.axes(terrain))
        return end.joined(TangentPlanes.of(design_points[squared_norms(design_points - self.u) > CLOSE**2]))

    def axes(self, terrain: Terrain) -> Array:
        """Orthonormal columns for the directions in which its region is known to be bounded."""
        if self.cloud is not None and self.cloud.axes is not None:
            return self.cloud.axes
        return extended_basis(
            self.normals[:0].T, np.vstack([unit_rows(terrain.steps.nearest_points(self.steps)), self.normals])
        )
