"""Walking from a failing point towards its region's design point, without ever leaving the region."""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass, field

import numpy as np

from tailprob.arrays import Array, Mask, floats, norm, squared_norms
from tailprob.regions.search import Search

_MOST_STEPS = 12
_CLOSE, _STUCK, _INSIDE = 0.25, 0.03, 0.02  # in standard deviations
_BENDS = 0.003 * 4.0 ** np.arange(7)


@dataclass
class Walk:
    """The method of moving balls: each step trusts a ball that touches the tangent plane.

    A search that steps onto the safe side may meet another mechanism's g there, and follow that instead.
    A walk also stays short of the planes of the `known` regions, so as to find what lies in front of them.
    `normals` and `heights` are the tangent planes on the way. It ends where `is_explained` says, of a point and its
    plane, that this way to fail is known.
    """

    u: Array
    known: Array
    is_explained: Callable[[Array, Array, float], bool] | None = None
    has_arrived: bool = False
    was_explained: bool = False
    normals: list[Array] = field(default_factory=list)
    heights: list[float] = field(default_factory=list)
    _rung: int = 0

    def steps(self) -> Search:
        g = yield self.u, None
        for _ in range(_MOST_STEPS if np.isfinite(g) else 0):
            gradient = yield self.u, g
            slope, distance = norm(gradient), norm(self.u)
            if not 1e-150 < slope < np.inf:
                break
            # A noisy model may call the same point safe the second time.
            normal, depth = -gradient / slope, float(np.clip(-g / slope, 0, distance / 2))
            self.normals.append(normal)
            self.heights.append(float(normal @ self.u) - depth)
            if self.is_explained is not None and self.is_explained(self.u, normal, self.heights[-1]):
                self.was_explained = True
                break
            g = yield from self._step(g, normal, depth)
            self.has_arrived = distance - self.heights[-1] < _CLOSE
            if self.has_arrived or distance - norm(self.u) < _STUCK:
                break
        return None

    def feet(self) -> Array:
        """The tangent planes' nearest points, but for those that cut in front of where the walk ended."""
        feet = [h * normal for normal, h in zip(self.normals, self.heights) if h > 0.85 * norm(self.u)]
        return floats(feet).reshape(-1, len(self.u))

    def _is_past(self, u: Array) -> Mask:
        return self.known @ u > 0.97 * squared_norms(self.known)

    def _step(self, g: float, normal: Array, depth: float) -> Generator[tuple[Array, None], float, float]:
        """Move as far as the flattest ball allows that still ends on a failure, and return g there."""
        span = np.linalg.qr(floats(self.normals).T)[0]
        for rung in range(max(self._rung - 2, 0), len(_BENDS)):
            bend = _BENDS[rung]
            centre = self.u + normal / bend
            nearest = centre * (1 - math.sqrt(bend**-2 + 2 * (depth - _INSIDE) / bend) / norm(centre))
            # What no gradient has seen probably does not matter, and most of a distant point's length is that.
            seen = span @ (span.T @ nearest)
            for trial in (seen, nearest) if norm(seen) < 0.9 * norm(nearest) else (nearest,):
                is_allowed = norm(trial) < norm(self.u) and not (self._is_past(trial) & ~self._is_past(self.u)).any()
                if is_allowed and (value := (yield trial, None)) <= 0:
                    self.u, self._rung = trial, rung
                    return value
        return g
