"""Where failure is already accounted for: beyond a tangent plane, or where a surrogate predicts it."""

from typing import NamedTuple, Protocol

import numpy as np

from tailprob.basics.arrays import Array, Mask, extended_basis, floats, norm, squared_norms, unit_rows
from tailprob.problems.counting.budget import HUGE
from tailprob.regions.tuning import CLOSE, MOST_SLACK, SLACK, STEP, SURE

_NEWTON_STEPS = 4  # that take a point to a given distance from a boundary


class Boundary(Protocol):
    """A surrogate, as far as the search needs one."""

    def margin(self, u: Array) -> Array: ...

    def planes(self, u: Array) -> tuple[Array, Array, Array]: ...


class TangentPlanes(NamedTuple):
    """Planes, each given by its nearest point. The proposal has a unit Gaussian there, so it covers all beyond.

    One that `is_loose` was placed by signs alone, so its tilt is uncertain. The columns of its `axes` are the
    directions in which its region is known to be bounded.
    """

    design_points: Array
    is_loose: Mask
    axes: tuple[Array, ...]

    @classmethod
    def of(cls, design_points: Array, *, is_loose: bool = False, axes: Array | None = None) -> "TangentPlanes":
        own = (
            extended_basis(design_points[:0].T if axes is None else axes, normal[None])
            for normal in unit_rows(design_points)
        )
        return cls(design_points, np.full(len(design_points), is_loose), tuple(own))

    def joined(self, other: "TangentPlanes") -> "TangentPlanes":
        return TangentPlanes(
            np.vstack([self.design_points, other.design_points]),
            np.append(self.is_loose, other.is_loose),
            self.axes + other.axes,
        )

    def gaps(self, u: Array) -> Array:
        """How far each point lies short of each plane. A plane near the origin would explain all, so it has no say."""
        heights = np.sqrt(squared_norms(self.design_points))
        return floats(np.where(heights > 1, heights - u @ unit_rows(self.design_points).T, np.inf))


class KnownRegions(NamedTuple):
    tangent_planes: TangentPlanes
    surrogate: Boundary | None = None

    def explains(self, u: Array) -> Mask:
        is_explained = np.asarray((self.tangent_planes.gaps(u) < CLOSE).any(axis=1))
        if self.surrogate is not None and not is_explained.all():
            is_explained[~is_explained] = self.surrogate.margin(u[~is_explained]) <= 0
        return is_explained

    def lies_within(self, u: Array, distance: float) -> Mask:
        """Whether each point is explained, or lies no further than this from the surrogate's boundary."""
        if self.surrogate is None or not distance:
            return self.explains(u)
        return np.asarray(self.explains(u) | (self._nearest(u, self.tangent_planes.is_loose)[0] < distance))

    def is_near(self, u: Array) -> Mask:
        """Whether the error of a fitted boundary, far out, might explain a failure at each point."""
        return np.asarray(self._nearest(u, self.tangent_planes.is_loose)[0] < 2 * _slack(u))

    def is_sure(self, u: Array) -> Mask:
        """Whether the surrogate rules out failure at each point, beyond its own doubt."""
        if self.surrogate is None or not len(u):
            return np.zeros(len(u), bool)
        means, _, sds = self.surrogate.planes(u)
        return np.asarray(means > SURE * sds)

    def in_front(self, u: Array) -> Array:
        """The points, each moved to just short of the boundary nearest to it, and of that one's doubt."""
        for _ in range(_NEWTON_STEPS):
            gaps, ways = self._nearest(u, np.ones(len(self.tangent_planes.design_points), bool), unreliable_reasons=1)
            u = u + np.clip(CLOSE + 2 * STEP - gaps, -MOST_SLACK, 2 * MOST_SLACK)[:, None] * ways
        return u

    def retreats(self, u: Array) -> Array:
        """Two points that are safe if a fitted boundary's error far out explains this failure.

        One lies further on its safe side. The other lies as near to it, but far closer to the origin.
        """
        gap, away = self._nearest(u[None], self.tangent_planes.is_loose)
        inner = 0.3 * u[None]
        for _ in range(_NEWTON_STEPS - 1):
            inner_gap, inner_away = self._nearest(inner, self.tangent_planes.is_loose)
            inner = inner + np.clip(max(gap[0], 2 * CLOSE) - inner_gap, -norm(u), MOST_SLACK) * inner_away
        # No input goes further out than at the failure itself, where the model is known to answer.
        return floats(np.clip([inner[0], u + _slack(u[None]) * away[0]], -np.abs(u).max(), np.abs(u).max()))

    def _nearest(self, u: Array, is_heeded: Mask, unreliable_reasons: int = 0) -> tuple[Array, Array]:
        """The distance to the nearest of these planes or the surrogate's boundary, and the direction away from it."""
        gaps, ways = np.full(len(u), HUGE), np.zeros_like(u)
        if is_heeded.any():
            own = np.where(is_heeded, np.minimum(self.tangent_planes.gaps(u), HUGE), HUGE)
            gaps, ways = own.min(axis=1), -unit_rows(self.tangent_planes.design_points)[own.argmin(axis=1)]
        if self.surrogate is not None and len(u):
            means, gradients, sds = self.surrogate.planes(u)
            slopes = np.sqrt(squared_norms(gradients)) + 1e-12
            own = (means - unreliable_reasons * np.minimum(sds, slopes)) / slopes
            gaps, ways = np.minimum(own, gaps), np.where((own < gaps)[:, None], unit_rows(gradients), ways)
        return gaps, ways


def _slack(u: Array) -> Array:
    return floats(np.minimum(SLACK * np.sqrt(squared_norms(u)), MOST_SLACK))
