"""Array types and the few numerical helpers that every layer uses."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Complex = NDArray[np.complex128]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Rng = np.random.Generator

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)


def floats(values: Any) -> Array:
    """Return the values as an array of float64, without a copy if they already are one."""
    return np.asarray(values, dtype=np.float64)


def log_normal_density(z: Array) -> Array:
    """Return the logarithm of the standard normal density at each element of `z`."""
    return -0.5 * z * z - LOG_SQRT_2PI


def squared_norms(rows: Array) -> Array:
    """Return the squared Euclidean length of each row of a matrix, with shape (n,)."""
    return floats(np.einsum("ij,ij->i", rows, rows))


def whole_rows(rows: Array) -> Mask:
    """Return a mask, with shape (n,), of the rows of a matrix that hold no NaN."""
    return np.asarray(~np.isnan(rows).any(axis=1))


def norm(vector: Array) -> float:
    """Return the Euclidean length of a vector."""
    return float(np.linalg.norm(vector))


def unit_rows(rows: Array) -> Array:
    """Return the matrix with each row scaled to length 1. A row of zeros stays as it is."""
    lengths = np.sqrt(squared_norms(rows))
    return floats(rows / np.where(lengths > 0, lengths, 1.0)[:, None])


def log_sum(logs: Array) -> float:
    """Return log(sum(exp(logs))) without overflow, and without SciPy's overhead on each call."""
    largest = float(logs.max(initial=-np.inf))
    if not math.isfinite(largest):
        return largest
    return largest + math.log(np.exp(logs - largest).sum())


def log_sum_rows(logs: Array) -> Array:
    """Return log(sum(exp(row))) for each row of a matrix, with shape (n,)."""
    largest = logs.max(axis=1)
    largest = np.where(np.isfinite(largest), largest, 0.0)
    with np.errstate(divide="ignore"):
        return floats(largest + np.log(np.exp(logs - largest[:, None]).sum(axis=1)))


def safe_log(value: float) -> float:
    """Return the logarithm of a positive value, and minus infinity for any other."""
    return math.log(value) if value > 0 else -math.inf


def normalised(log_weights: Array) -> Array:
    """Return exp(log_weights), scaled so that they sum to 1."""
    return np.exp(log_weights - log_sum(log_weights))


def effective_size(weights: Array) -> float:
    """Return the effective sample size of weighted samples, (sum of w)^2 / (sum of w^2)."""
    return float(weights.sum() ** 2 / (weights @ weights))


def draw_indices(rng: Rng, weights: Array, count: int) -> Indices:
    """Draw `count` independent indices into `weights`, each with a chance in proportion to its weight."""
    edges = np.cumsum(weights)
    return np.asarray(np.searchsorted(edges[:-1], rng.random(count) * edges[-1], side="right"))


def thinned(rows: Indices, most: int) -> Indices:
    """Return at most `most` of the row numbers: half are the last ones, and half are spread evenly before them."""
    if len(rows) <= most:
        return rows
    latest_count = most // 2
    first_latest = len(rows) - latest_count
    evenly_spread = np.linspace(0, first_latest - 1, most - latest_count).astype(int)
    return np.append(rows[evenly_spread], rows[first_latest:])


def extended_basis(basis: Array, directions: Array, least: float = 0.02) -> Array:
    """Extend an orthonormal basis by Gram-Schmidt, and return the new one with shape (dim, k + added).

    `basis` has shape (dim, k), and `directions` holds unit rows with shape (n, dim). A direction adds a column only
    if its part orthogonal to the basis is longer than `least`.
    """
    for direction in directions[squared_norms(directions) > 0]:
        orthogonal_part = direction - basis @ (basis.T @ direction)
        if norm(orthogonal_part) > least:
            basis = np.column_stack([basis, orthogonal_part / norm(orthogonal_part)])
    return basis
