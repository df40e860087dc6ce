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
    return np.asarray(values, dtype=np.float64)


def log_normal_density(z: Array) -> Array:
    return -0.5 * z * z - LOG_SQRT_2PI


def squared_norms(rows: Array) -> Array:
    return floats(np.einsum("ij,ij->i", rows, rows))


def whole_rows(rows: Array) -> Mask:
    """Those without a NaN."""
    return np.asarray(~np.isnan(rows).any(axis=1))


def norm(vector: Array) -> float:
    return float(np.linalg.norm(vector))


def unit_rows(rows: Array) -> Array:
    """Each row at length 1; a row of zeros stays as it is."""
    lengths = np.sqrt(squared_norms(rows))
    return floats(rows / np.where(lengths > 0, lengths, 1.0)[:, None])


def log_sum(logs: Array) -> float:
    """log(sum(exp(logs))), without SciPy's per-call overhead."""
    top = float(logs.max(initial=-np.inf))
    return top + math.log(np.exp(logs - top).sum()) if math.isfinite(top) else top


def log_sum_rows(logs: Array) -> Array:
    top = logs.max(axis=1)
    top = np.where(np.isfinite(top), top, 0.0)
    with np.errstate(divide="ignore"):
        return floats(top + np.log(np.exp(logs - top[:, None]).sum(axis=1)))


def safe_log(value: float) -> float:
    return math.log(value) if value > 0 else -math.inf


def normalised(log_weights: Array) -> Array:
    return np.exp(log_weights - log_sum(log_weights))


def effective_size(weights: Array) -> float:
    return float(weights.sum() ** 2 / (weights @ weights))


def draw_indices(rng: Rng, weights: Array, count: int) -> Indices:
    """`count` independent indices, each with a chance in proportion to its weight."""
    edges = np.cumsum(weights)
    return np.asarray(np.searchsorted(edges[:-1], rng.random(count) * edges[-1], side="right"))


def thinned(rows: Indices, most: int) -> Indices:
    """At most so many of the rows: the last ones, and as many spread evenly over those before."""
    if len(rows) <= most:
        return rows
    last = most // 2
    return np.append(rows[np.linspace(0, len(rows) - last - 1, most - last).astype(int)], rows[len(rows) - last :])


def extended_basis(basis: Array, directions: Array, least: float = 0.02) -> Array:
    """The orthonormal columns of `basis`, and what each of these unit rows adds to them, if that is over `least`."""
    for direction in directions[squared_norms(directions) > 0]:
        outside = direction - basis @ (basis.T @ direction)
        if norm(outside) > least:
            basis = np.column_stack([basis, outside / norm(outside)])
    return basis
