"""Checks and square roots of covariance and correlation matrices.

In every function, `name` is what messages call the matrix, and `labels` names its rows and columns.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tailprob.basics import checks
from tailprob.basics.arrays import Array, floats
from tailprob.errors import InputError

# A negative eigenvalue up to this share of the largest is put down to rounding.
_ROUNDING = 1e-10


def symmetric_matrix(name: str, values: Any, labels: Sequence[str]) -> Array:
    """Return `values` as an exactly symmetric matrix, or raise if it is not square and nearly symmetric."""
    matrix = checks.number_array(name, values, 2)
    if matrix.shape != (len(labels), len(labels)):
        raise InputError(f"{name} must have shape {(len(labels), len(labels))}, but has {matrix.shape}.")
    scale = np.sqrt(np.abs(np.outer(np.diag(matrix), np.diag(matrix))))
    is_asymmetric = np.abs(matrix - matrix.T) > 1e-8 * scale
    if is_asymmetric.any():
        i, j = np.argwhere(is_asymmetric)[0]
        raise InputError(
            f"{name} is not symmetric: the entry for ({labels[i]}, {labels[j]}) is {matrix[i, j]:g}, "
            f"but the one for ({labels[j]}, {labels[i]}) is {matrix[j, i]:g}."
        )
    return (matrix + matrix.T) / 2


def correlation_matrix(name: str, values: Any, labels: Sequence[str]) -> Array:
    """Return `values` as a symmetric matrix, or raise unless it has a unit diagonal and lies in [-1, 1]."""
    matrix = symmetric_matrix(name, values, labels)
    is_diagonal_wrong = np.abs(np.diag(matrix) - 1) > 1e-9
    is_invalid = (np.abs(matrix) > 1 + 1e-12) | np.diag(is_diagonal_wrong)
    if is_invalid.any():
        i, j = np.argwhere(is_invalid)[0]
        raise InputError(
            f"{name} has {matrix[i, j]:g} for ({labels[i]}, {labels[j]}). "
            "Correlations lie between -1 and 1, with 1 on the diagonal."
        )
    return matrix


def correlation_pairs(matrix: Array, labels: Sequence[str]) -> dict[tuple[str, str], float]:
    """Return the nonzero entries above the diagonal, each under its pair of labels."""
    return {(labels[i], labels[j]): float(matrix[i, j]) for i, j in np.argwhere(np.triu(matrix, 1))}


def square_root(name: str, covariance: Array, labels: Sequence[str]) -> Array:
    """Return a factor with factor @ factor.T = covariance, and as many columns as the rank.

    At full rank it is the lower Cholesky factor. A matrix that is zero, or not positive semi-definite, is refused.
    """
    variances = np.diag(covariance)
    if (variances < 0).any():
        raise InputError(
            f"{name} is not positive semi-definite: {labels[int(variances.argmin())]} has a negative variance."
        )
    # The rank is judged on the correlations, so that inputs in small units are not mistaken for rounding.
    sd = np.where(variances > 0, np.sqrt(variances), 1.0)
    correlation = covariance / np.outer(sd, sd)
    values, vectors = np.linalg.eigh(correlation)
    if values[0] < -_ROUNDING * max(values[-1], 1):
        # The eigenvalue is v.T C v, so each entry's share of the blame is its term in that sum.
        blame = np.triu(-correlation * np.outer(vectors[:, 0], vectors[:, 0]), 1)
        worst = [np.unravel_index(k, blame.shape) for k in np.argsort(-blame, axis=None)[:3]]
        pairs = ", ".join(f"({labels[i]}, {labels[j]})" for i, j in worst if blame[i, j] > 0)
        raise InputError(
            f"{name} is not positive semi-definite (an eigenvalue of its correlations is {values[0]:.3g}). "
            f"The entries most at fault are {pairs}; move them towards 0."
        )
    # Eigenvalues at the size of rounding do not count towards the rank.
    kept = values > 1e-13 * len(values) * values[-1]
    if not kept.any():
        raise InputError(f"{name} is zero, so nothing is random.")
    root = np.linalg.cholesky(correlation) if kept.all() else vectors[:, kept] * np.sqrt(values[kept])
    return floats(np.sqrt(variances)[:, None] * root)
