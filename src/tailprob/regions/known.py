"""Where failure is already accounted for: beyond a tangent plane, or where a surrogate predicts it.

The search for regions calls such a failure "explained", and follows only the others. Points u lie in standard normal
space, with shape (n, dim), and distances are in standard deviations. A margin is <= 0 at failure. A "fitted" boundary
is a surrogate's, or a plane that was placed by signs alone. Either may be off far from its design point.

A design point is a region's nearest point to the origin. A plane is "loose" if it was placed by the signs of the margin
alone, without a gradient. A "gap" is a distance to a boundary, and is positive on its safe side. Two places within
`CLOSE` count as one, `STEP` is the step of finite differences, and `MOST_SLACK` is the furthest that a fitted boundary
is taken to be off.
"""

from typing import NamedTuple, Protocol

import numpy as np

from tailprob.basics.arrays import Array, Mask, extended_basis, floats, norm, squared_norms, unit_rows
from tailprob.problems.counting.budget import HUGE
from tailprob.regions.tuning import CLOSE, MOST_SLACK, SLACK, STEP, SURE

# So many Newton steps take a point to a given distance from a boundary. More are exact on a more bent one.
_NEWTON_STEPS = 4

# The inner point of a retreat starts from this share of the failure's distance from the origin.
_INNER_RETREAT_SHARE = 0.3


class Boundary(Protocol):
    """A surrogate, as far as the search for regions needs one."""

    def margin(self, u: Array) -> Array:
        """Return the predicted margin at each point."""

    def planes(self, u: Array) -> tuple[Array, Array, Array]:
        """Return the predicted margin at each point, its gradient, and its predictive standard deviation."""


class TangentPlanes(NamedTuple):
    """The tangent planes of the regions found so far.

    The importance density has a unit Gaussian at each design point, so it covers the whole half-space beyond.

    Attributes
    ----------
    design_points
        The nearest point of each plane, with shape (planes, dim).
    is_loose
        Whether each plane was placed by signs alone, so that its tilt is uncertain.
    axes
        For each plane, orthonormal columns for the directions in which its region is known to be bounded.
    """

    design_points: Array
    is_loose: Mask
    axes: tuple[Array, ...]

    @classmethod
    def of(cls, design_points: Array, *, is_loose: bool = False, axes: Array | None = None) -> "TangentPlanes":
        """Build the planes at these design points. Each gets the common `axes`, if any, and its own normal.

        `axes` has orthonormal columns, with shape (dim, directions). `is_loose` holds for all the planes.
        """
        common_axes = design_points[:0].T if axes is None else axes
        axes_by_plane = tuple(extended_basis(common_axes, normal[None]) for normal in unit_rows(design_points))
        return cls(design_points, np.full(len(design_points), is_loose), axes_by_plane)

    def joined(self, other: "TangentPlanes") -> "TangentPlanes":
        """Return these planes, followed by the `other` ones."""
        return TangentPlanes(
            np.vstack([self.design_points, other.design_points]),
            np.append(self.is_loose, other.is_loose),
            self.axes + other.axes,
        )

    def gaps(self, u: Array) -> Array:
        """Return how far each point lies short of each plane, with shape (n, planes).

        A plane near the origin would explain nearly everything, so its gaps are infinite.
        """
        heights = np.sqrt(squared_norms(self.design_points))
        return floats(np.where(heights > 1, heights - u @ unit_rows(self.design_points).T, np.inf))


class KnownRegions(NamedTuple):
    """All that is known of where the model fails.

    Attributes
    ----------
    tangent_planes
        The planes of the regions that the search has found.
    surrogate
        A surrogate whose predicted failures count as known, if there is one.
    """

    tangent_planes: TangentPlanes
    surrogate: Boundary | None = None

    def explains(self, u: Array) -> Mask:
        """Return whether each point lies beyond a plane or nearly so, or where the surrogate predicts failure."""
        is_explained = np.asarray((self.tangent_planes.gaps(u) < CLOSE).any(axis=1))
        if self.surrogate is not None and not is_explained.all():
            is_explained[~is_explained] = self.surrogate.margin(u[~is_explained]) <= 0
        return is_explained

    def lies_within(self, u: Array, distance: float) -> Mask:
        """Return whether each point is explained or, given a surrogate, within this `distance` of a fitted boundary."""
        is_explained = self.explains(u)
        if self.surrogate is None or not distance:
            return is_explained
        gaps, _ = self._to_fitted_boundary(u)
        return np.asarray(is_explained | (gaps < distance))

    def is_near(self, u: Array) -> Mask:
        """Return whether the error of a fitted boundary, far out, might explain a failure at each point."""
        gaps, _ = self._to_fitted_boundary(u)
        return np.asarray(gaps < 2 * _slack(u))

    def is_sure(self, u: Array) -> Mask:
        """Return whether the surrogate rules out failure at each point, by several predictive standard deviations."""
        if self.surrogate is None or not len(u):
            return np.zeros(len(u), bool)
        means, _, sds = self.surrogate.planes(u)
        return np.asarray(means > SURE * sds)

    def in_front(self, u: Array) -> Array:
        """Return the points, each moved to lie a little more than `CLOSE` on the safe side of its nearest boundary.

        A surrogate's boundary is first moved towards the safe side by one predictive standard deviation.
        """
        all_planes = np.ones(len(self.tangent_planes.design_points), bool)
        for _ in range(_NEWTON_STEPS):
            gaps, away = self._to_boundary(u, all_planes, sds_of_caution=1)
            u = u + np.clip(CLOSE + 2 * STEP - gaps, -MOST_SLACK, 2 * MOST_SLACK)[:, None] * away
        return u

    def retreats(self, u: Array) -> Array:
        """Return two points, one a row, that test whether a failure at `u` is only the error of a fitted boundary.

        Both should be safe if it is. The first lies as near to that boundary as `u` does, but far closer to the origin,
        where the fit is better. The second is `u` moved further to the safe side. `u` has the shape (dim,).
        """
        gap, away = self._to_fitted_boundary(u[None])
        wanted_gap = max(gap[0], 2 * CLOSE)
        inner = _INNER_RETREAT_SHARE * u[None]
        for _ in range(_NEWTON_STEPS - 1):
            inner_gap, inner_away = self._to_fitted_boundary(inner)
            inner = inner + np.clip(wanted_gap - inner_gap, -norm(u), MOST_SLACK) * inner_away
        safer = u + _slack(u[None]) * away[0]
        # No input goes further out than at the failure itself, where the model is known to answer.
        farthest = np.abs(u).max()
        return floats(np.clip([inner[0], safer], -farthest, farthest))

    def _to_fitted_boundary(self, u: Array) -> tuple[Array, Array]:
        """Return each point's distance to the nearest fitted boundary, and the unit direction away from it."""
        return self._to_boundary(u, self.tangent_planes.is_loose)

    def _to_boundary(self, u: Array, is_plane_used: Mask, sds_of_caution: int = 0) -> tuple[Array, Array]:
        """Return each point's distance to the nearest boundary, and the unit direction to that boundary's safe side.

        The boundaries are the surrogate's, and the planes for which `is_plane_used` is true. The surrogate's is first
        moved towards the safe side by `sds_of_caution` predictive standard deviations, each counting for a distance of
        at most 1. The distance is the finite number `HUGE` where there is no boundary.
        """
        gaps = np.full(len(u), HUGE)
        away = np.zeros_like(u)
        if is_plane_used.any():
            plane_gaps = np.where(is_plane_used, np.minimum(self.tangent_planes.gaps(u), HUGE), HUGE)
            gaps = plane_gaps.min(axis=1)
            away = -unit_rows(self.tangent_planes.design_points)[plane_gaps.argmin(axis=1)]
        if self.surrogate is not None and len(u):
            means, gradients, sds = self.surrogate.planes(u)
            slopes = np.sqrt(squared_norms(gradients)) + 1e-12
            surrogate_gaps = (means - sds_of_caution * np.minimum(sds, slopes)) / slopes
            away = np.where((surrogate_gaps < gaps)[:, None], unit_rows(gradients), away)
            gaps = np.minimum(surrogate_gaps, gaps)
        return gaps, away


def _slack(u: Array) -> Array:
    """Return how far a fitted boundary may be off at each point, which grows with its distance from the origin."""
    return floats(np.minimum(SLACK * np.sqrt(squared_norms(u)), MOST_SLACK))
