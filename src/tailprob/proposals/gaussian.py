"""Gaussian proposals that differ from an isotropic one on a few axes only, so that no d x d matrix is needed.

A proposal is an importance density q over standard normal space, whose points are called u and whose own density is
phi. Arrays of points have the shape (n, dim). A basis has orthonormal columns, with shape (dim, directions).
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from tailprob.basics import checks
from tailprob.basics.arrays import Array, Rng, draw_indices, floats, log_sum_rows, squared_norms
from tailprob.errors import InputError
from tailprob.inputs.covariance import symmetric_matrix
from tailprob.proposals.base import Proposal

# A widened Gaussian's standard deviations grow by this factor. A larger one bounds more weights, and wastes samples.
_WIDENING = 1.15

# Across more axes than this, a narrow isotropic Gaussian is a shell, whose weights are well behaved without widening.
_LEAST_SHELL_AXES = 20


@dataclass(frozen=True, eq=False)
class Gaussian(Proposal, stored_as="Gaussian"):
    """A Gaussian with its own standard deviations along a few axes, and a common one in all other directions.

    Attributes
    ----------
    mean
        The mean, with shape (dim,).
    axes
        Orthonormal columns, with shape (dim, k).
    scales
        The standard deviation along each of the axes, with shape (k,).
    rest
        The standard deviation in every direction across the axes.
    """

    mean: Array
    axes: Array
    scales: Array
    rest: float = 1.0

    @classmethod
    def isotropic(cls, mean: Array, scale: float = 1.0) -> "Gaussian":
        """Build the Gaussian with the standard deviation `scale` in every direction."""
        return cls(mean, axes=np.zeros((len(mean), 0)), scales=np.zeros(0), rest=scale)

    @classmethod
    def from_covariance(cls, mean: Array, covariance: Array) -> "Gaussian":
        """Build the Gaussian with a full covariance matrix. Variances that vanish are raised to a tiny one."""
        variances, axes = np.linalg.eigh(covariance)
        return cls(mean, axes=floats(axes), scales=np.sqrt(np.maximum(variances, 1e-8)))

    @property
    def dim(self) -> int:
        """The number of coordinates of a point."""
        return len(self.mean)

    def sample(self, rng: Rng, count: int) -> Array:
        """Draw independent points of the Gaussian, with shape (count, dim)."""
        u = rng.standard_normal((count, self.dim))
        stretch = ((u @ self.axes) * (self.scales - self.rest)) @ self.axes.T
        if self.rest != 1:
            u *= self.rest
        u += stretch
        u += self.mean
        return u

    def log_ratio(self, u: Array) -> Array:
        """Return log q(u) - log phi(u) for each row of `u`."""
        # This has a row for each axis, since NumPy is slow on many short rows.
        along_axes = self.axes.T @ u.T
        along_axes -= (self.mean @ self.axes)[:, None]
        along_axes *= along_axes
        shift_term = (2 * (u @ self.mean) - self.mean @ self.mean) / self.rest**2
        twice_exponent = shift_term + (self.rest**-2 - self.scales**-2) @ along_axes
        if self.rest != 1:
            twice_exponent += squared_norms(u) * (1 - self.rest**-2)
        other_count = self.dim - len(self.scales)
        return floats(twice_exponent / 2 - np.log(self.scales).sum() - other_count * math.log(self.rest))

    def landmarks(self) -> Array:
        """Return the mean, with shape (1, dim)."""
        return self.mean[None]

    def widened(self) -> "Gaussian":
        """Return a Gaussian with the same mean that is wider along its axes, with standard deviations of at least 1.

        Across the axes, the standard deviation is raised to 1 too, unless there are over `_LEAST_SHELL_AXES` such
        directions.
        """
        is_shell = self.dim - len(self.scales) > _LEAST_SHELL_AXES
        other_scale = self.rest if is_shell else max(self.rest, 1.0)
        return replace(self, scales=np.maximum(_WIDENING * self.scales, 1.0), rest=other_scale)


@dataclass(frozen=True, eq=False)
class ShiftedNormals(Proposal, stored_as="ShiftedNormals"):
    """A mixture of Gaussians with unit covariance.

    Attributes
    ----------
    centres
        The means, with shape (components, dim).
    weights
        The share of each component. The shares add up to 1.
    """

    centres: Array
    weights: Array

    @property
    def dim(self) -> int:
        """The number of coordinates of a point."""
        return int(self.centres.shape[1])

    def sample(self, rng: Rng, count: int) -> Array:
        """Draw independent points of the mixture, with shape (count, dim)."""
        components = draw_indices(rng, self.weights, count)
        return self.centres[components] + rng.standard_normal((count, self.dim))

    def log_ratio(self, u: Array) -> Array:
        """Return log q(u) - log phi(u) for each row of `u`."""
        log_terms = (self.centres @ u.T).T  # This layout makes the sum over the centres many times faster.
        log_terms += np.log(self.weights) - squared_norms(self.centres) / 2
        return log_sum_rows(log_terms)

    def landmarks(self) -> Array:
        """Return the means of the components, one a row."""
        return self.centres


@dataclass(frozen=True, eq=False)
class OnSubspace(Proposal, stored_as="OnSubspace"):
    """A proposal that has any density within a subspace, and is standard normal across it.

    Attributes
    ----------
    reduced
        The density of the coordinates on the basis.
    basis
        Orthonormal columns that span the subspace, with shape (dim, reduced.dim).
    """

    reduced: Proposal
    basis: Array

    @property
    def dim(self) -> int:
        """The number of coordinates of a point in the whole space."""
        return len(self.basis)

    def sample(self, rng: Rng, count: int) -> Array:
        """Draw independent points in the whole space, with shape (count, dim)."""
        return lift(rng, self.reduced.sample(rng, count), self.basis)

    def log_ratio(self, u: Array) -> Array:
        """Return log q(u) - log phi(u) for each row of `u`, which depends only on its part in the subspace."""
        return self.reduced.log_ratio(u @ self.basis)

    def landmarks(self) -> Array:
        """Return the centres of the reduced density's components in the whole space, one a row."""
        return self.reduced.landmarks() @ self.basis.T

    def widened(self) -> "OnSubspace":
        """Return the proposal on the same subspace, with its reduced density widened."""
        return OnSubspace(self.reduced.widened(), self.basis)


def on_subspace(reduced: Proposal, basis: Array | None) -> Proposal:
    """Return `reduced`, a density of the coordinates on `basis`, as a proposal in the whole space.

    A basis of None is the whole space, so `reduced` is then returned as it is.
    """
    return reduced if basis is None else OnSubspace(reduced, basis)


def project(u: Array, basis: Array | None) -> Array:
    """Return the coordinates of the points on `basis`, or the points themselves if that is None."""
    return u if basis is None else u @ basis


def lift(rng: Rng, coordinates: Array, basis: Array | None) -> Array:
    """Return points with these coordinates on `basis`, and fresh standard normals across it.

    A basis of None is the whole space, so the coordinates are then the points.
    """
    if basis is None:
        return coordinates
    u = rng.standard_normal((len(coordinates), len(basis)))
    u += (coordinates - u @ basis) @ basis.T
    return u


def gaussian_proposal(mean: ArrayLike, cov: ArrayLike | None = None) -> Proposal:
    """Build a Gaussian importance density, or an even mixture of several, for `ImportanceSampling`.

    The density lies in standard normal space, where every input has the mean 0 and the standard deviation 1. It is
    not in the inputs' own units. A design point is the usual choice of a mean.

    Parameters
    ----------
    mean : array_like, shape (dim,) or (components, dim)
        The mean in standard normal space, where `dim` is the problem's number of standard normals. Several rows give
        a mixture with one unit Gaussian at each, in equal shares.
    cov : array_like, shape (dim, dim), optional
        The covariance in standard normal space, which must be symmetric and positive definite. It goes with a single
        mean only. The default is the identity. A variance under 1/2 along a direction in which the failure region is
        unbounded makes the variance of the weights infinite.

    Returns
    -------
    Proposal
        The density, to be passed to `ImportanceSampling`.

    Raises
    ------
    InputError
        If `mean` is not an array of numbers, if `cov` is not a symmetric positive definite matrix of the same
        dimension, or if `cov` is given with several means.

    Examples
    --------
    >>> import tailprob as tp
    >>> problem = tp.Problem(lambda u: 4 - u[:, 0], 2)
    >>> method = tp.ImportanceSampling(tp.gaussian_proposal([4, 0]))
    >>> result = tp.estimate(problem, method, seed=1)
    >>> print(f"{result.reliability_index:.1f}")
    4.0
    """
    centres = checks.number_array("mean", mean, 2)
    if cov is None:
        return ShiftedNormals(centres, weights=np.full(len(centres), 1 / len(centres)))
    matrix = symmetric_matrix("cov", cov, [f"u[{i}]" for i in range(centres.shape[1])])
    if len(centres) > 1 or np.linalg.eigvalsh(matrix)[0] <= 0:
        raise InputError("cov must be positive definite, and goes with a single mean.")
    return Gaussian.from_covariance(centres[0], matrix)
