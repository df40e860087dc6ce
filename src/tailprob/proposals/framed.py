"""Densities fitted in the coordinates of a Gaussian. Precise readings leave a thin sheet, which is round there."""

import math
from dataclasses import dataclass, replace

import numpy as np

from tailprob.basics.arrays import Array, Rng, effective_size, extended_basis, floats, unit_rows
from tailprob.proposals.base import Mixture, Proposal
from tailprob.proposals.clusters import k_means
from tailprob.proposals.fitting import fit_groups
from tailprob.proposals.gaussian import Gaussian, OnSubspace
from tailprob.proposals.regions import FEW_DIMENSIONS

_MOST_PARTS, _MOST_FITTED = 8, 6000


@dataclass(frozen=True, eq=False)
class Framed(Proposal):
    """`inner` is a density of the coordinates in which `frame` is standard."""

    inner: Proposal
    frame: Gaussian

    @property
    def dim(self) -> int:
        return self.frame.dim

    def sample(self, rng: Rng, count: int) -> Array:
        return unwhitened(self.frame, self.inner.sample(rng, count))

    def log_ratio(self, u: Array) -> Array:
        return self.inner.log_ratio(whitened(self.frame, u)) + self.frame.log_ratio(u)

    def landmarks(self) -> Array:
        return unwhitened(self.frame, self.inner.landmarks())

    def widened(self) -> "Framed":
        return replace(self, inner=self.inner.widened())


def whitened(frame: Gaussian, x: Array) -> Array:
    x = x - frame.mean
    return floats(x + ((x @ frame.axes) * (1 / frame.scales - 1)) @ frame.axes.T)


def unwhitened(frame: Gaussian, v: Array) -> Array:
    return floats(frame.mean + v + ((v @ frame.axes) * (frame.scales - 1)) @ frame.axes.T)


def padded(frame: Gaussian, more: int) -> Gaussian:
    """With so many standard normals after its own."""
    return Gaussian(np.pad(frame.mean, (0, more)), np.pad(frame.axes, ((0, more), (0, 0))), frame.scales)


def fitted_frame(x: Array, size: float, weights: Array | None = None) -> Gaussian:
    """A variance that `size` standard normal points would show by chance is taken as 1 (Marchenko and Pastur)."""
    weights = np.full(len(x), 1 / len(x)) if weights is None else weights / weights.sum()
    spread = (x - (mean := weights @ x)) * np.sqrt(weights)[:, None]
    variances, axes = np.linalg.eigh(spread.T @ spread)
    noise = math.sqrt((x.shape[1] + 2) / size)
    stands_out = (variances < max(1 - noise, 0) ** 2) | (variances > (1 + noise) ** 2)
    stands_out &= noise < 1 or variances > 1
    return Gaussian(floats(mean), floats(axes[:, stands_out]), np.sqrt(np.maximum(variances[stands_out], 1e-18)))


def fitted_density(rng: Rng, frame: Gaussian, x: Array, weights: Array, independence: float = 1.0) -> Proposal:
    """A mixture, with a defence that is as wide as the frame and one that is as wide as the inputs themselves.

    `independence` is what a point is worth, where some are copies or neighbours on a chain.
    """
    kept = np.argsort(-weights)[: min(_MOST_FITTED, int((weights > 1e-9 * weights.max()).sum()))]
    if len(kept) == _MOST_FITTED:
        kept = np.flatnonzero(rng.random(len(x)) < (chances := np.minimum(weights * _MOST_FITTED / weights.sum(), 1)))
        weights = weights / np.maximum(chances, 1e-300)
    v, weights = whitened(frame, x[kept]), weights[kept] / weights[kept].sum()
    size, basis = max(independence * effective_size(weights), 1.0), np.eye(frame.dim)
    if frame.dim > FEW_DIMENSIONS:
        own = fitted_frame(v, size, weights)
        basis = extended_basis(own.axes, unit_rows(own.mean[None]))
    points = v @ basis
    parts = int(np.clip(size / (40 + 3 * basis.shape[1] ** 2), 1, _MOST_PARTS))
    fit = Framed(OnSubspace(fit_groups(points, weights, k_means(rng, points, weights, parts), size), basis), frame)
    middle, wide = (
        fitted_frame(x[kept], size, weights),
        np.maximum(np.sqrt(frame.scales), 2 * np.minimum(frame.scales, 0.6)),
    )
    loose = Gaussian(middle.mean, middle.axes[:, middle.scales > 1], middle.scales[middle.scales > 1])
    return Mixture.of([fit, fit.widened(), Gaussian(middle.mean, frame.axes, wide), loose], [0.72, 0.2, 0.04, 0.04])
