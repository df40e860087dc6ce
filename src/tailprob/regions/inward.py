"""Walking from a failing point towards its region's design point, without ever leaving the region."""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass, field

import numpy as np
from scipy import optimize

from tailprob.arrays import Array, Mask, floats, norm, squared_norms
from tailprob.regions.coverage import PAST, is_beyond
from tailprob.regions.search import Search

MOST_STEPS = 12
_CLOSE, _STUCK, _INSIDE = 0.25, 0.03, 0.02  # in standard deviations
_BENDS = 0.003 * 4.0 ** np.arange(7)  # the curvatures of the balls, flattest first
_IN_FRONT = 0.85  # of the way to where a walk ended: a nearer plane only touches a bend
_SHORTER = 0.9  # of a step's end, for its part along the gradients to be worth a call
_SHORT = 0.8  # of the way out to a point, where its region is taken to have ended
_PAST_CORNER = 1.03  # allows for the error of differences
_BISECTIONS, _FINE_BISECTIONS = 3, 7


@dataclass
class Walk:
    """The method of moving balls: each step trusts a ball that touches the tangent plane.

    A search that steps onto the safe side may meet another mechanism's g there, and follow that instead.
    Where mechanisms must fail together, no ball fits, and it heads for the corner of its planes instead.
    A walk also stays short of the planes of the `known` regions, so as to find what lies in front of them.
    `normals` and `heights` are the tangent planes on the way. It ends where `is_explained` says, of a point and its
    corner, that this way to fail is known.
    """

    u: Array
    known: Array
    is_explained: Callable[[Array, Array], bool] | None = None
    most_steps: int = MOST_STEPS
    is_held: Mask | bool = False  # the coordinates that must stay as they are
    has_arrived: bool = False
    was_explained: bool = False
    is_at_a_jump: bool = True  # g has no slope where it ended, or is far from 0
    normals: list[Array] = field(default_factory=list)
    heights: list[float] = field(default_factory=list)
    _points: list[Array] = field(default_factory=list)
    _slopes: list[float] = field(default_factory=list)
    _rung: int = 0

    def steps(self) -> Search:
        g = yield self.u, None
        for _ in range(self.most_steps if np.isfinite(g) else 0):
            gradient = yield self.u, g
            slope, distance = norm(gradient), norm(self.u)
            if not 1e-150 < slope < np.inf:
                break
            if -g > slope * distance / 2:
                # A plateau may end in a steep slope and not in a jump, and only a point on that slope tells.
                g, before = (yield from self._approach(g, _SHORT * self.u, _FINE_BISECTIONS)), g
                if g > before / 2 or norm(self.u) < _SHORT * distance + _STUCK:
                    continue
            # A noisy model may call the same point safe the second time.
            normal, depth = -gradient / slope, float(np.clip(-g / slope, 0, distance / 2))
            self._points.append(self.u)
            self._slopes.append(slope)
            self.normals.append(normal)
            self.heights.append(float(normal @ self.u) - depth)
            corner, self.is_at_a_jump = self._corner(g), depth > _CLOSE
            if self.is_explained is not None and self.is_explained(self.u, corner):
                self.was_explained = True
                break
            g = yield from self._step(g, normal, depth)
            if norm(self.u) > norm(corner) + _CLOSE:
                g = yield from self._approach(g, _PAST_CORNER * corner, _BISECTIONS)
            self.has_arrived = distance - max(self.heights[-1], norm(corner)) < _CLOSE
            if self.has_arrived or distance - norm(self.u) < _STUCK:
                break
        return None

    def feet(self) -> Array:
        """The tangent planes' nearest points, but for those that cut in front of where the walk ended."""
        feet = [
            self._holding(h * normal) for normal, h in zip(self.normals, self.heights) if h > _IN_FRONT * norm(self.u)
        ]
        return floats(feet).reshape(-1, len(self.u))

    def from_its_ledge(self) -> "Walk | None":
        """If it slipped off a step of g to a plane behind: another, from that step, which stays short of the plane.

        A boundary that bends inwards has points in front of its last plane, and one that bends outwards has nearer
        planes. Only a step, or another mechanism, has both at one point.
        """
        if not (self.has_arrived or self.was_explained):
            return None
        points, height = floats(self._points), self.heights[-1]
        foot = height * self.normals[-1][None]
        is_nearer = np.einsum("ij,ij->i", points, floats(self.normals)) < _IN_FRONT * height
        if not len(ledge := points[is_nearer & ~is_beyond(points, foot)]):
            return None
        return Walk(ledge[-1], np.vstack([self.known, foot]), self.is_explained, self.most_steps, self.is_held)

    def _is_past(self, u: Array) -> Mask:
        return self.known @ u > PAST * squared_norms(self.known)

    def _corner(self, g: float) -> Array:
        """The nearest point beyond all the planes that still bind (Lawson and Hanson's least distance)."""
        normals, heights = floats(self.normals), floats(self.heights)
        # Where g is the largest of several margins, it lies above each one's plane. Other planes are out of date.
        depths = normals @ self.u - heights
        is_binding = (depths > -_STUCK) & (depths > -g / floats(self._slopes) - _CLOSE / 2)
        is_binding[-1] = True
        normals, heights = normals[is_binding], np.minimum(heights, normals @ self.u)[is_binding]
        system, aim = np.vstack([normals.T, heights]), np.eye(1, len(self.u) + 1, len(self.u))[0]
        residual = system @ optimize.nnls(system, aim)[0] - aim
        return self._holding(residual[:-1] / max(-residual[-1], 1e-12))

    def _holding(self, u: Array) -> Array:
        return np.where(self.is_held, self.u, u)

    def _approach(self, g: float, target: Array, bisections: int) -> Generator[tuple[Array, None], float, float]:
        """Move along the line to the target for as far as it fails, and return g there."""
        trial = target = self._holding(target)
        for _ in range(1 + bisections):
            if self._may_move_to(trial) and (value := (yield trial, None)) <= 0:
                self.u, g = trial, value
            else:
                target = trial
            trial = (self.u + target) / 2
        return g

    def _may_move_to(self, u: Array) -> bool:
        return norm(u) < norm(self.u) and not (self._is_past(u) & ~self._is_past(self.u)).any()

    def _step(self, g: float, normal: Array, depth: float) -> Generator[tuple[Array, None], float, float]:
        """Move as far as the flattest ball allows that still ends on a failure, and return g there."""
        span = np.linalg.qr(floats(self.normals).T)[0]
        for rung in range(max(self._rung - 2, 0), len(_BENDS)):
            bend = _BENDS[rung]
            centre = self.u + normal / bend
            nearest = centre * (1 - math.sqrt(bend**-2 + 2 * (depth - _INSIDE) / bend) / norm(centre))
            # What no gradient has seen probably does not matter, and most of a distant point's length is that.
            seen = span @ (span.T @ nearest)
            for trial in map(self._holding, (seen, nearest) if norm(seen) < _SHORTER * norm(nearest) else (nearest,)):
                if self._may_move_to(trial) and (value := (yield trial, None)) <= 0:
                    self.u, self._rung = trial, rung
                    return value
        return g
