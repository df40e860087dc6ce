"""Gaussians that differ from an isotropic one on a few axes only, so that no d x d matrix is needed."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from tailprob.basics import checks
from tailprob.basics.arrays import Array, Rng, draw_indices, floats, log_sum_rows, squared_norms
from tailprob.errors import InputError
from tailprob.inputs.covariance import symmetric_matrix
from tailprob.proposals.base import Proposal


@dataclass(frozen=True, eq=False)
class Gaussian(Proposal, stored_as="Gaussian"):
    """Standard deviations `scales` along the orthonormal columns of `axes`, and `rest` across them."""

    mean: Array
    axes: Array
    scales: Array
    rest: float = 1.0

    @classmethod
    def isotropic(cls, mean: Array, scale: float = 1.0) -> "Gaussian":
        return cls(mean, np.zeros((len(mean), 0)), np.zeros(0), scale)

    @classmethod
    def from_covariance(cls, mean: Array, covariance: Array) -> "Gaussian":
        variances, axes = np.linalg.eigh(covariance)
        return cls(mean, floats(axes), np.sqrt(np.maximum(variances, 1e-8)))

    @property
    def dim(self) -> int:
        return len(self.mean)

    def sample(self, rng: Rng, count: int) -> Array:
        u = rng.standard_normal((count, self.dim))
        stretch = ((u @ self.axes) * (self.scales - self.rest)) @ self.axes.T
        if self.rest != 1:
            u *= self.rest
        u += stretch
        u += self.mean
        return u

    def log_ratio(self, u: Array) -> Array:
        along = u @ self.axes - self.mean @ self.axes
        shift = (2 * (u @ self.mean) - self.mean @ self.mean) / self.rest**2
        twice = shift + along**2 @ (self.rest**-2 - self.scales**-2)
        if self.rest != 1:
            twice += squared_norms(u) * (1 - self.rest**-2)
        return floats(twice / 2 - np.log(self.scales).sum() - (self.dim - len(self.scales)) * math.log(self.rest))

    def landmarks(self) -> Array:
        return self.mean[None]

    def widened(self) -> "Gaussian":
        # Across many axes a narrower isotropic part is a shell, whose weights are well behaved.
        rest = self.rest if self.dim - len(self.scales) > 20 else max(self.rest, 1.0)
        return replace(self, scales=np.maximum(1.15 * self.scales, 1.0), rest=rest)


@dataclass(frozen=True, eq=False)
class ShiftedNormals(Proposal, stored_as="ShiftedNormals"):
    """A mixture of unit Gaussians, at the rows of `centres`."""

    centres: Array
    weights: Array

    @property
    def dim(self) -> int:
        return int(self.centres.shape[1])

    def sample(self, rng: Rng, count: int) -> Array:
        return self.centres[draw_indices(rng, self.weights, count)] + rng.standard_normal((count, self.dim))

    def log_ratio(self, u: Array) -> Array:
        logs = u @ self.centres.T
        logs += np.log(self.weights) - squared_norms(self.centres) / 2
        return log_sum_rows(logs)

    def landmarks(self) -> Array:
        return self.centres


@dataclass(frozen=True, eq=False)
class OnSubspace(Proposal, stored_as="OnSubspace"):
    """`reduced` on the orthonormal columns of `basis`, and the standard normal across them."""

    reduced: Proposal
    basis: Array

    @property
    def dim(self) -> int:
        return len(self.basis)

    def sample(self, rng: Rng, count: int) -> Array:
        return lift(rng, self.reduced.sample(rng, count), self.basis)

    def log_ratio(self, u: Array) -> Array:
        return self.reduced.log_ratio(u @ self.basis)

    def landmarks(self) -> Array:
        return self.reduced.landmarks() @ self.basis.T

    def widened(self) -> "OnSubspace":
        return OnSubspace(self.reduced.widened(), self.basis)


def on_subspace(reduced: Proposal, basis: Array | None) -> Proposal:
    return reduced if basis is None else OnSubspace(reduced, basis)


def project(u: Array, basis: Array | None) -> Array:
    return u if basis is None else u @ basis


def lift(rng: Rng, coordinates: Array, basis: Array | None) -> Array:
    """Points with these coordinates on the basis, and fresh standard normals across it."""
    if basis is None:
        return coordinates
    u = rng.standard_normal((len(coordinates), len(basis)))
    u += (coordinates - u @ basis) @ basis.T
    return u


def gaussian_proposal(mean: ArrayLike, cov: ArrayLike | None = None) -> Proposal:
    """A Gaussian in standard space for `ImportanceSampling`. Several rows of `mean` give an even mixture."""
    centres = checks.number_array("mean", mean, 2)
    if cov is None:
        return ShiftedNormals(centres, np.full(len(centres), 1 / len(centres)))
    matrix = symmetric_matrix("cov", cov, [f"u[{i}]" for i in range(centres.shape[1])])
    if len(centres) > 1 or np.linalg.eigvalsh(matrix)[0] <= 0:
        raise InputError("cov must be positive definite, and goes with a single mean.")
    return Gaussian.from_covariance(centres[0], matrix)
