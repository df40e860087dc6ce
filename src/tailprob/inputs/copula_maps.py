"""Copulas as nonlinear maps from independent standard normals u to dependent normal scores z.

The normal score of an input x is z = Phi^-1(F(x)). Each map is an inverse Rosenblatt transform: it draws one input
after another, given those before it. Arrays of points have the shape (n, d), where d is the number of joined inputs.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import linalg, special

from tailprob.basics.arrays import Array, Indices, floats

# The step of central differences in u, which trades truncation against rounding.
_STEP = 1e-4
# Under this tail probability, Student's quantile comes from the incomplete beta function, which keeps more digits.
_FAR_TAIL = 1e-9


class Transform(Protocol):
    """A copula's map between independent standard normals and dependent normal scores."""

    def scores(self, u: Array) -> Array:
        """Return the dependent normal scores for the independent normals `u`."""

    def independent(self, z: Array) -> Array:
        """Return the independent normals for the dependent normal scores `z`."""


@dataclass(frozen=True, eq=False)
class Chained:
    """A nonlinear copula on some of a problem's inputs, with the derivatives that the methods need.

    The derivatives are central differences of the map, which cost no model call. `correlation.Correlated` has the
    same methods for a linear map.

    Every array of points or `gradients` has one row for each point, and one column for each of `columns`.

    Attributes
    ----------
    columns : ndarray of int
        The columns of the problem's standard normals that the copula joins.
    transform : Transform
        The copula's map.
    side : int
        1 for the copula as it is, or -1 for its mirror image, the survival copula.
    """

    columns: Indices
    transform: Transform
    side: int

    def scores(self, u: Array) -> Array:
        """Return the dependent normal scores for the independent normals `u`."""
        return self.side * self.transform.scores(self.side * u)

    def independent(self, z: Array) -> Array:
        """Return the independent normals for the dependent normal scores `z`."""
        return self.side * self.transform.independent(self.side * z)

    def by_independent(self, u: Array, gradients: Array) -> Array:
        """Convert gradients with respect to the scores into gradients with respect to u, at the points `u`."""
        return floats(np.einsum("nij,nj->ni", self._jacobians(u), gradients))

    def by_scores(self, u: Array, gradients: Array) -> Array:
        """Convert gradients with respect to u into gradients with respect to the scores, at the points `u`."""
        return floats(np.einsum("nij,nj->ni", np.linalg.pinv(self._jacobians(u)), gradients))

    def log_stretch(self, u: Array) -> Array:
        """Return log |det dz/du| at each point, with the shape (n,)."""
        return floats(np.linalg.slogdet(self._jacobians(u))[1])

    def log_density_slopes(self, u: Array) -> Array:
        """Return the gradient of the copula's log density with respect to the scores, at the points `u`.

        That density is c = phi(u) / (phi(z) |det dz/du|).
        """
        # These are differences of differences, so they take a longer step.
        steps = 10 * _STEP * np.eye(u.shape[1])
        changes = np.column_stack([self.log_stretch(u + step) - self.log_stretch(u - step) for step in steps])
        return self.scores(u) - self.by_scores(u, u + changes / (20 * _STEP))

    def _jacobians(self, u: Array) -> Array:
        """Return dz_j/du_i at [point, i, j], with the shape (n, d, d)."""
        size = u.shape[1]
        moved = u[:, None, None] + _STEP * floats([np.eye(size), -np.eye(size)])
        moved_scores = self.scores(moved.reshape(-1, size)).reshape(moved.shape)
        ahead, behind = moved_scores.transpose(1, 0, 2, 3)
        return floats((ahead - behind) / (2 * _STEP))


@dataclass(frozen=True, eq=False)
class StudentTransform:
    """The map of a Student copula, which is that of root @ (a spherical Student vector).

    Given k coordinates of the spherical vector, the next is Student's with dof + k degrees of freedom, and has the
    scale sqrt((dof + the sum of their squares) / (dof + k)).

    Attributes
    ----------
    root : ndarray of shape (d, d)
        The lower Cholesky factor of the copula's correlation matrix.
    dof : float
        The degrees of freedom.
    """

    root: Array
    dof: float

    def scores(self, u: Array) -> Array:
        """Return the dependent normal scores for the independent normals `u`."""
        spherical = np.empty(u.shape)
        dof_and_squares = np.full(len(u), self.dof)
        for k in range(u.shape[1]):
            spherical[:, k] = _student_value(u[:, k], self.dof + k) * np.sqrt(dof_and_squares / (self.dof + k))
            dof_and_squares = dof_and_squares + spherical[:, k] ** 2
        return np.column_stack([u[:, 0], _student_score(spherical @ self.root[1:].T, self.dof)])

    def independent(self, z: Array) -> Array:
        """Return the independent normals for the dependent normal scores `z`."""
        spherical = linalg.solve_triangular(self.root, _student_value(z, self.dof).T, lower=True).T
        dofs = self.dof + np.arange(z.shape[1])
        earlier_squares = np.column_stack([0 * z[:, 0], spherical[:, :-1] ** 2])
        dof_and_squares = self.dof + np.cumsum(earlier_squares, axis=1)
        return _student_score(spherical * np.sqrt(dofs / dof_and_squares), dofs)


def _student_value(z: Array, dof: float) -> Array:
    """Return the values of Student's t with `dof` degrees of freedom that have the normal scores `z`."""
    # This limit keeps the value's square within a float.
    largest_score = min(37, 17 * dof**0.5)
    tail = special.ndtr(-np.minimum(np.abs(z), largest_score))
    values = -special.stdtrit(dof, tail)
    is_far = tail < _FAR_TAIL
    if is_far.any():
        values[is_far] = np.sqrt(dof * (1 / special.betaincinv(dof / 2, 0.5, 2 * tail[is_far]) - 1))
    return floats(np.sign(z) * values)


def _student_score(t: Array, dof: Any) -> Array:
    """Return the normal scores of values of Student's t. `dof` is a number, or has one entry for each column."""
    tail = np.maximum(special.stdtr(dof, -np.abs(t)), 1e-300)
    return floats(-np.sign(t) * special.ndtri(tail))


@dataclass(frozen=True, eq=False)
class VineTransform:
    """The map of a vine copula.

    Attributes
    ----------
    vine : pyvinecopulib.Vinecop
        The fitted vine, which works on uniform values.
    """

    vine: Any

    def scores(self, u: Array) -> Array:
        """Return the dependent normal scores for the independent normals `u`."""
        return self._through(self.vine.inverse_rosenblatt, u)

    def independent(self, z: Array) -> Array:
        """Return the independent normals for the dependent normal scores `z`."""
        return self._through(self.vine.rosenblatt, z)

    def _through(self, transform: Any, z: Array) -> Array:
        """Apply a `transform` of uniform values to the normal scores `z`, and return normal scores."""
        # The vine cuts probabilities at 1e-10. Its results are kept off 0 and 1, whose scores are infinite.
        uniform = transform(np.asfortranarray(np.clip(special.ndtr(z), 1e-10, 1 - 1e-10))) if len(z) else z
        return floats(special.ndtri(np.clip(uniform, 1e-12, 1 - 1e-12)))
