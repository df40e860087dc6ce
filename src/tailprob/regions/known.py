"""Where failure is already accounted for: beyond a fence, or where a surrogate predicts it."""

from typing import NamedTuple, Protocol

import numpy as np

from tailprob.arrays import Array, Mask, floats, squared_norms, unit_rows
from tailprob.regions.tuning import CLOSE, MOST_SLACK, SLACK


class Boundary(Protocol):
    """A surrogate, as far as the search needs one."""

    def margin(self, u: Array) -> Array: ...

    def planes(self, u: Array) -> tuple[Array, Array, Array]: ...


class Fences(NamedTuple):
    """Planes, each given by its nearest point. The proposal has a unit Gaussian there, so it covers all beyond.

    One that `is_loose` was placed by signs alone, so its tilt is uncertain.
    """

    feet: Array
    is_loose: Mask

    @classmethod
    def of(cls, feet: Array, *, is_loose: bool) -> "Fences":
        return cls(feet, np.full(len(feet), is_loose))

    def joined(self, other: "Fences") -> "Fences":
        return Fences(np.vstack([self.feet, other.feet]), np.append(self.is_loose, other.is_loose))

    def gaps(self, u: Array) -> Array:
        """How far each point lies short of each plane. A plane near the origin would explain all, so it has no say."""
        heights = np.sqrt(squared_norms(self.feet))
        return floats(np.where(heights > 1, heights - u @ unit_rows(self.feet).T, np.inf))


class Known(NamedTuple):
    fences: Fences
    surrogate: Boundary | None = None

    def explains(self, u: Array) -> Mask:
        is_explained = np.asarray((self.fences.gaps(u) < CLOSE).any(axis=1))
        if self.surrogate is not None and not is_explained.all():
            is_explained[~is_explained] = self.surrogate.margin(u[~is_explained]) <= 0
        return is_explained

    def retreats(self, u: Array) -> Array:
        """For each point that a fitted boundary's error might explain, the move that rules this out. Otherwise 0."""
        gaps, ways = np.full(len(u), np.inf), np.zeros_like(u)
        if self.fences.is_loose.any():
            loose = np.where(self.fences.is_loose, self.fences.gaps(u), np.inf)
            gaps, ways = loose.min(axis=1), -unit_rows(self.fences.feet)[loose.argmin(axis=1)]
        if self.surrogate is not None and len(u):
            means, gradients, _ = self.surrogate.planes(u)
            own = means / (np.sqrt(squared_norms(gradients)) + 1e-12)
            gaps, ways = np.minimum(own, gaps), np.where((own < gaps)[:, None], unit_rows(gradients), ways)
        slack = np.minimum(SLACK * np.sqrt(squared_norms(u)), MOST_SLACK)
        return floats(ways * (slack * (gaps < 2 * slack))[:, None])
