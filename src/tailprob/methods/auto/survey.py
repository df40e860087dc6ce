"""The first look at a problem: calls near and far, and the directions that its gradients span."""

import contextlib
from dataclasses import dataclass, field

import numpy as np

from tailprob.arrays import Array, Indices, floats, norm, squared_norms
from tailprob.methods.design_points.probes import wide_probes
from tailprob.models.evaluator import BudgetExhausted
from tailprob.proposals.base import StandardNormal
from tailprob.proposals.regions import FEW_DIMENSIONS
from tailprob.sampling.run import Run

_IN_SPAN = 0.03  # the part of a unit gradient that may lie outside a subspace
_MOST_DIRECTIONS = 64


@dataclass
class Survey:
    """Every call so far, which each later stage starts from."""

    run: Run
    u: Array
    g: Array
    plain: int  # the first calls are plain samples
    basis: Array  # spans the gradients that were taken
    normals: list[Array] = field(default_factory=list)  # the tangent planes at failing points
    heights: list[float] = field(default_factory=list)
    is_low_rank: bool = False
    was_searched: bool = False  # a surrogate has followed g down to failures

    @classmethod
    def begin(cls, run: Run) -> "Survey":
        run.announce("surveying")
        batch = run.draw(StandardNormal(run.dim), max(1, min(24, run.remaining // 8)))
        return cls(run, batch.u, batch.g, len(batch.g), np.zeros((run.dim, 0)))

    def is_common(self) -> bool:
        """Whether plain samples will cost no more than a search would, which in many dimensions is a lot."""
        run = self.run
        if run.dim <= FEW_DIMENSIONS:
            return bool((self.g <= 0).mean() >= 0.3)
        if 0 < (self.g <= 0).mean() < 0.3:
            self.remember(*run.draw(StandardNormal(run.dim), min(96, run.remaining // 8))[:2])
            self.plain = len(self.g)
        return bool((self.g <= 0).mean() >= 0.08)

    @property
    def subspace(self) -> Array | None:
        """The directions that matter, or None where all may."""
        return self.basis if self.is_low_rank else None

    @property
    def active_dim(self) -> int:
        return self.basis.shape[1] if self.is_low_rank else self.run.dim

    @property
    def failing(self) -> Array:
        return self.u[self.g <= 0]

    def explore(self, u: Array) -> Array:
        values = self.run.explore(u)
        self.remember(u, values)
        return values

    def remember(self, u: Array, g: Array) -> None:
        self.u, self.g = np.vstack([self.u, u]), np.concatenate([self.g, g])

    def look_far(self, count: int) -> None:
        """Probes at several scales, and further ones for as long as none fails."""
        run = self.run
        for reach in (5.0, 10.0, 20.0):
            size = min(count, run.remaining // 8)
            self.explore(wide_probes(run.rng, size, run.dim, reach) * run.rng.uniform(0.6, 1.1, (size, 1)))
            if len(self.failing):
                return
            count = max(16, count // 2)

    def find_subspace(self) -> None:
        """Take gradients until they stop adding directions, or are too many for a surrogate."""
        run = self.run
        if run.dim <= FEW_DIMENSIONS:
            return
        run.announce("looking for a subspace")
        usable = np.flatnonzero(np.isfinite(self.g))
        # The lowest points show the regions; every third is a typical one, for what shapes g on the way.
        turns = 1.5 * np.argsort(np.argsort(self.g[usable]))
        order = usable[np.argsort(np.minimum(turns, 3 * np.arange(len(usable)) + 2), kind="stable")]
        most, confirmed, step = min(FEW_DIMENSIONS, run.dim // 3), 0, 8 if run.has_gradient else 1
        with contextlib.suppress(BudgetExhausted), run.capped(run.remaining // 4):
            while len(order) and self.basis.shape[1] <= most:
                unexplained = order[(self.g[order] <= 0) & ~self.explains(self.u[order])]
                if confirmed >= 2 * step and not len(unexplained):
                    self.is_low_rank = self.basis.shape[1] > 0
                    return
                rows = (unexplained if confirmed >= 2 * step else order)[:step]
                order, rank = order[~np.isin(order, rows)], self.basis.shape[1]
                self.take_gradients(self.u[rows], self.g[rows])
                confirmed = confirmed + len(rows) if self.basis.shape[1] == rank else 0
            self.is_low_rank = 0 < self.basis.shape[1] <= most

    def cover(self, u: Array, g: Array) -> None:
        """Take gradients at failing points until each lies beyond a known tangent plane."""
        run = self.run
        pending: Indices = run.rng.permutation(np.flatnonzero(np.isfinite(g)))
        first = len(self.normals)
        with contextlib.suppress(BudgetExhausted), run.capped(run.remaining // 5):
            while len(pending) and len(self.normals) < first + 200:
                rows, pending = np.split(pending, [8 if run.has_gradient else 1])
                if not self.take_gradients(u[rows], g[rows]):
                    return
                if len(self.normals) >= first + 4:
                    pending = pending[~self.explains(u[pending], first)]

    def take_gradients(self, u: Array, g: Array) -> bool:
        """Whether any of them was of use."""
        gradients = np.nan_to_num(self.run.gradient(u, g))
        slopes = np.sqrt(squared_norms(gradients))
        for point, value, gradient, slope in zip(u, g, gradients, slopes):
            if slope == 0:
                continue
            normal = -gradient / slope
            self.span([normal])
            if value <= 0:
                self.normals.append(normal)
                self.heights.append(float(normal @ point + value / slope))
        return bool(slopes.any())

    def span(self, normals: list[Array]) -> None:
        """Extend the basis to these unit vectors."""
        for normal in normals if self.run.dim > FEW_DIMENSIONS else []:
            outside = normal - self.basis @ (self.basis.T @ normal)
            if norm(outside) > _IN_SPAN and self.basis.shape[1] < _MOST_DIRECTIONS:
                self.basis = np.column_stack([self.basis, outside / norm(outside)])

    def explains(self, u: Array, first: int = 0) -> np.ndarray:
        normals = floats(self.normals[first:]).reshape(-1, self.run.dim)
        return np.asarray((u @ normals.T >= 0.7 * floats(self.heights[first:]) - 0.5).any(axis=1))
