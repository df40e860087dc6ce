"""The Nataf model: the correlation between normals that gives the one asked for between inputs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from tailprob.basics.arrays import Array, Indices, floats
from tailprob.errors import InputError
from tailprob.inputs.blocks import Marginals
from tailprob.inputs.laws import MASSES, SCORES, with_moments

_TERMS = 200


def _hermite_coefficients(distribution: Any, label: str) -> Array:
    """The standardised input in orthonormal Hermite polynomials of its normal score."""
    distribution = with_moments(distribution)
    if not np.isfinite(distribution.std()):
        raise InputError(f"{label} has no finite variance, so give its correlations as Spearman's.")
    x = Marginals(distribution).to_x(SCORES)
    x = x - MASSES @ x
    coefficients = np.zeros(_TERMS)
    previous, current = np.ones_like(SCORES), SCORES
    for k in range(1, _TERMS):
        coefficients[k] = (MASSES * x) @ current
        previous, current = current, (SCORES * current - np.sqrt(k) * previous) / np.sqrt(k + 1)
    # Where the series is whole, its rounding must not show: a correlation near 1 counts by its distance from 1.
    variance, held = MASSES @ x**2, coefficients @ coefficients
    return floats(coefficients / np.sqrt(held if abs(held / variance - 1) < 1e-9 else variance))


def normal_correlations(
    rows: Indices, columns: Indices, target: Array, kind: str, distributions: Sequence[Any], labels: Sequence[str]
) -> Array:
    """Mehler's formula makes Pearson's correlation a power series in the normals' own.

    A series has no trouble near 1, where a quadrature over two dimensions degenerates.
    """
    if kind == "normal":
        return target
    if kind == "spearman":
        return floats(2 * np.sin(np.pi * target / 6))
    expansions: dict[int, Array] = {}
    for distribution, label in zip(distributions, labels):
        if id(distribution) not in expansions:
            expansions[id(distribution)] = _hermite_coefficients(distribution, label)
    # Pairs of the same two distributions with the same target share one solution.
    number = {key: i for i, key in enumerate(expansions)}
    kinds, coefficients = np.array([number[id(d)] for d in distributions]), np.array(list(expansions.values()))
    _, first, same = np.unique([kinds[rows], kinds[columns], target], axis=1, return_index=True, return_inverse=True)
    rows, columns, wanted = rows[first], columns[first], target[first]
    series = (coefficients[kinds[rows]] * coefficients[kinds[columns]]).T

    least, most = (polynomial.polyval(np.full(len(rows), end), series, tensor=False) for end in (-1.0, 1.0))
    for k in np.flatnonzero((wanted < least - 1e-9) | (wanted > most + 1e-9))[:1]:
        raise InputError(
            f"A correlation of {wanted[k]:g} between {labels[rows[k]]} and {labels[columns[k]]} cannot be "
            f"reached: their distributions allow {least[k]:.4f} to {most[k]:.4f}."
        )
    return floats(_solved(series, wanted)[same.ravel()])


def matching_correlations(records: Array, distributions: Sequence[Any], labels: Sequence[str]) -> Array:
    """The normals' matrix that comes nearest to giving these columns their own correlations, ties and all."""
    coefficients = np.array([_hermite_coefficients(*pair) for pair in zip(distributions, labels)])
    rows, columns = np.triu_indices(len(labels), 1)
    matrix = np.eye(len(labels))
    matrix[columns, rows] = _solved(
        (coefficients[rows] * coefficients[columns]).T, floats(np.corrcoef(records.T))[rows, columns]
    )
    variances, axes = np.linalg.eigh(matrix)
    matrix = (axes * np.maximum(variances, 1e-4)) @ axes.T
    return floats(matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal())))


def _solved(series: Array, wanted: Array) -> Array:
    low, high = -np.ones(len(wanted)), np.ones(len(wanted))
    for _ in range(60):
        middle = (low + high) / 2
        too_low = polynomial.polyval(middle, series, tensor=False) < wanted
        low, high = np.where(too_low, middle, low), np.where(too_low, high, middle)
    return low
