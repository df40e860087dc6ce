"""The Nataf model: the correlation between normal scores that gives a wanted correlation between inputs.

Write two standardised inputs in orthonormal Hermite polynomials of their normal scores z = Phi^-1(F(x)), with the
coefficients a_k and b_k. By Mehler's formula, scores with the correlation r give the inputs Pearson's correlation

    rho(r) = sum of a_k b_k r^k,

which is solved for r. A series has no trouble near r = 1, where a quadrature over two dimensions degenerates.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from tailprob.basics.arrays import Array, Indices, floats
from tailprob.errors import InputError
from tailprob.inputs.blocks import Marginals
from tailprob.inputs.laws import MASSES, SCORES, with_moments

# The length of the series. More terms follow a skewed or discrete law more closely, and take longer.
_TERMS = 200
# This many halvings narrow the interval from -1 to 1 down to rounding.
_BISECTIONS = 60
# A matrix that is matched to data has its eigenvalues raised to this, so that it is positive definite.
_LEAST_EIGENVALUE = 1e-4


def _hermite_coefficients(distribution: Any, label: str) -> Array:
    """Return the Hermite coefficients a_k of an input with this `distribution`, scaled to mean 0 and variance 1.

    Entry k goes with the polynomial of degree k. Messages call the input `label`.
    """
    # A law that was averaged over the uncertainty of a fit may have no variance. Its best fit is then used.
    distribution = with_moments(distribution)
    if not np.isfinite(distribution.std()):
        raise InputError(f"{label} has no finite variance, so give its correlations as Spearman's.")
    # These are the input's values on a grid of normal scores. MASSES @ f(SCORES) is the expectation of f(z).
    x = Marginals(distribution).to_x(SCORES)
    x = x - MASSES @ x
    coefficients = np.zeros(_TERMS)
    previous, current = np.ones_like(SCORES), SCORES
    for k in range(1, _TERMS):
        coefficients[k] = (MASSES * x) @ current
        previous, current = current, (SCORES * current - np.sqrt(k) * previous) / np.sqrt(k + 1)
    # Where the series is whole, its rounding must not show: a correlation near 1 counts by its distance from 1.
    variance = MASSES @ x**2
    series_variance = coefficients @ coefficients
    is_whole = abs(series_variance / variance - 1) < 1e-9
    return floats(coefficients / np.sqrt(series_variance if is_whole else variance))


def normal_correlations(
    rows: Indices, columns: Indices, target: Array, kind: str, distributions: Sequence[Any], labels: Sequence[str]
) -> Array:
    """Return, for each pair of inputs, the correlation of their normal scores that gives them the `target` one.

    Parameters
    ----------
    rows, columns : ndarray of int
        The two inputs of each pair, as positions in `distributions`.
    target : ndarray
        The wanted correlation of each pair.
    kind : {"pearson", "spearman", "normal"}
        What `target` is the correlation of: the inputs, their ranks, or their normal scores.
    distributions : sequence of distributions
        The distribution of each input.
    labels : sequence of str
        The name of each input, for messages.

    Returns
    -------
    ndarray
        The scores' correlation for each pair, in the order of `target`. InputError is raised for a Pearson's
        correlation that the two distributions cannot have.
    """
    if kind == "normal":
        return target
    if kind == "spearman":
        return floats(2 * np.sin(np.pi * target / 6))
    expansions: dict[int, Array] = {}
    for distribution, label in zip(distributions, labels):
        if id(distribution) not in expansions:
            expansions[id(distribution)] = _hermite_coefficients(distribution, label)
    coefficients = np.array(list(expansions.values()))
    position = {key: i for i, key in enumerate(expansions)}
    law_of = np.array([position[id(distribution)] for distribution in distributions])

    # Pairs of the same two distributions with the same target share one solution.
    cases = [law_of[rows], law_of[columns], target]
    _, distinct, case_of_pair = np.unique(cases, axis=1, return_index=True, return_inverse=True)
    rows, columns, wanted = rows[distinct], columns[distinct], target[distinct]
    series = (coefficients[law_of[rows]] * coefficients[law_of[columns]]).T

    least, most = (polynomial.polyval(np.full(len(rows), end), series, tensor=False) for end in (-1.0, 1.0))
    is_unreachable = (wanted < least - 1e-9) | (wanted > most + 1e-9)
    if is_unreachable.any():
        k = is_unreachable.argmax()
        raise InputError(
            f"A correlation of {wanted[k]:g} between {labels[rows[k]]} and {labels[columns[k]]} cannot be "
            f"reached: their distributions allow {least[k]:.4f} to {most[k]:.4f}."
        )
    return floats(_solved(series, wanted)[case_of_pair.ravel()])


def matching_correlations(records: Array, distributions: Sequence[Any], labels: Sequence[str]) -> Array:
    """Return the scores' correlation matrix that comes nearest to giving the inputs the correlations of `records`.

    `records` has one row for each observation, and one column for each of the `distributions`. It may have ties.

    Each pair is matched by itself, and the matrix is then made positive definite by raising its small eigenvalues.
    `labels` names the inputs for messages.
    """
    coefficients = np.array([_hermite_coefficients(*pair) for pair in zip(distributions, labels)])
    rows, columns = np.triu_indices(len(labels), 1)
    series = (coefficients[rows] * coefficients[columns]).T
    matrix = np.eye(len(labels))
    # Only the lower triangle is filled, since `eigh` reads no other.
    matrix[columns, rows] = _solved(series, floats(np.corrcoef(records.T))[rows, columns])
    eigenvalues, axes = np.linalg.eigh(matrix)
    matrix = (axes * np.maximum(eigenvalues, _LEAST_EIGENVALUE)) @ axes.T
    return floats(matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal())))


def _solved(series: Array, wanted: Array) -> Array:
    """Return the r in [-1, 1] at which each power series equals `wanted`. `series` has the shape (terms, pairs).

    Row k of `series` holds the coefficients of r^k, and `wanted` has an entry for each pair. A value that a series
    cannot reach gives the nearer end of the interval.
    """
    low, high = -np.ones(len(wanted)), np.ones(len(wanted))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        too_low = polynomial.polyval(middle, series, tensor=False) < wanted
        low, high = np.where(too_low, middle, low), np.where(too_low, high, middle)
    return low
