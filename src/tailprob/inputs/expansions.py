"""Square roots of a random field's correlation matrix at its points.

A factor F of shape (points, terms) has F @ F.T close to the correlation matrix, so that F @ z is a field of unit
variance for standard normals z. It comes from a pivoted Cholesky decomposition, or from the Karhunen-Loeve expansion
by Nystrom's method. A kernel gives the correlation at a distance. All coordinates here are in correlation lengths.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np
from scipy import linalg, special
from scipy.spatial.distance import cdist

from tailprob.basics import checks
from tailprob.basics.arrays import Array, floats, squared_norms
from tailprob.errors import InputError

Kernel = Callable[[Array], Array]
# A factor is complete once it leaves less than this share of the variance at every point.
_NEGLIGIBLE_VARIANCE = 1e-8
# Pivots are drawn this many at a time. More make better use of matrix products, but more of them are redundant.
_PIVOTS = 128
# Directions with less than this share of the largest variance left would magnify rounding, and wait for a later round.
_WEAKEST_DIRECTION = 1e-4
# The quadrature nodes along each axis, by the number of axes. More resolve more terms, at a cubic cost.
_DEFAULT_NODES = {1: 600, 2: 60, 3: 20}
# The most nodes in one orthant, which bounds the time and the memory of a dense eigenproblem.
_LARGEST_EIGENPROBLEM = 5000
# The terms are evaluated at about this many points at a time, which bounds the memory.
_POINTS_AT_ONCE = 1000


def kernel_named(name: str, smoothness: float | None) -> Kernel:
    """Return the kernel called `name`: "exponential", "matern" or "squared-exponential".

    `smoothness` is the order of Matern's kernel, or None for 1.5. The other kernels take only None.
    """
    checks.one_of("kernel", name, ("exponential", "matern", "squared-exponential"))
    if name != "matern" and smoothness is not None:
        raise InputError("smoothness belongs to kernel='matern' alone.")
    if name == "exponential":
        return lambda distance: np.exp(-distance)
    if name == "squared-exponential":
        return lambda distance: np.exp(-0.5 * distance**2)
    order = checks.positive("smoothness", 1.5 if smoothness is None else smoothness)

    def matern(distance: Array) -> Array:
        r = np.maximum(math.sqrt(2 * order) * distance, 1e-10)
        log_bessel = np.log(special.kve(order, r)) - r
        return floats(np.minimum(2 * np.exp(order * np.log(r / 2) + log_bessel - math.lgamma(order)), 1))

    return matern


def further_columns(points: Array, kernel: Kernel, earlier_columns: Array, most: int) -> tuple[Array, Array]:
    """Factor the part of the correlation matrix that some earlier columns leave unexplained.

    This is a block Cholesky decomposition whose pivots are drawn where variance is left, so that a smooth field is
    complete after few columns. The draws have a fixed seed.

    Parameters
    ----------
    points : ndarray of shape (m, axes)
        The field's points.
    kernel : callable
        The correlation as a function of distance.
    earlier_columns : ndarray of shape (m, k)
        The columns of the factor that are known already. There may be none.
    most : int
        The most columns to add.

    Returns
    -------
    factor : ndarray of shape (m, at most `most`)
        The new columns.
    variance_left : ndarray of shape (m,)
        The variance at each point that neither the earlier nor the new columns hold.
    """
    variance_left = 1 - squared_norms(earlier_columns)
    rng = np.random.default_rng(0)
    factor = np.empty((len(points), min(most, len(points))), order="F")
    count = 0
    while count < factor.shape[1] and variance_left.max() > _NEGLIGIBLE_VARIANCE:
        chances = np.maximum(variance_left, 0)
        pivots = np.unique([variance_left.argmax(), *rng.choice(len(points), _PIVOTS, p=chances / chances.sum())])
        residual = kernel(cdist(points, points[pivots])) - earlier_columns @ earlier_columns[pivots].T
        residual -= factor[:, :count] @ factor[pivots, :count].T
        values, vectors = linalg.eigh(residual[pivots], driver="evd")
        least_value = max(_WEAKEST_DIRECTION * variance_left.max(), _NEGLIGIBLE_VARIANCE / 2)
        kept = np.flatnonzero(values > least_value)[::-1][: factor.shape[1] - count]
        new_columns = residual @ (vectors[:, kept] / np.sqrt(values[kept]))
        factor[:, count : count + len(kept)] = new_columns
        count += len(kept)
        variance_left -= squared_norms(new_columns)
    return factor[:, :count], np.maximum(variance_left, 0)


def principal_axes(factor: Array) -> Array:
    """Return a factor of the same covariance whose columns are orthogonal, and in falling order of variance.

    `factor` has the shape (points, terms), and so has the result.
    """
    rotation = linalg.eigh(factor.T @ factor, driver="evd")[1][:, ::-1]
    return floats(factor @ np.ascontiguousarray(rotation))


def nystrom(
    points: Array, corners: Array, kernel: Kernel, nodes: int | None, terms: int | None, share: float | None
) -> tuple[Array, Array]:
    """Compute the leading Karhunen-Loeve terms on a box, by Gauss-Legendre quadrature.

    On a centred box every eigenfunction is even or odd along each of the d axes. That splits the problem into 2^d
    small ones on one orthant, one for each such parity, which is 4^d times cheaper.

    Parameters
    ----------
    points : ndarray of shape (m, d)
        The field's points.
    corners : ndarray of shape (2, d)
        The box's lower and upper corner.
    kernel : callable
        The correlation as a function of distance.
    nodes : int or None
        The quadrature nodes along each axis, or None for the default.
    terms : int or None
        The number of terms to keep.
    share : float or None
        The share of the variance to keep, if `terms` is None.

    Returns
    -------
    eigenvalues : ndarray of shape (terms,)
        Each term's share of the variance, in falling order.
    factor : ndarray of shape (m, terms)
        Each eigenfunction at the points, times the square root of its eigenvalue.

    Notes
    -----
    An orthant is the part of the centred box in which no coordinate changes its sign, such as a quarter of a rectangle.
    A parity says along which axes an eigenfunction is odd.
    """
    centred = points - corners.mean(axis=0)
    grid, root_weights = _orthant_quadrature(corners[1] - corners[0], nodes)
    # Each row of `mirrors` reflects the orthant into another, and each entry of `signs` has a parity's sign in each.
    mirrors = np.array(list(itertools.product((1, -1), repeat=points.shape[1])))
    signs = [np.prod(mirrors[:, odd_axes], axis=1) for odd_axes in mirrors < 0]
    between_nodes = np.array([kernel(cdist(grid, grid * mirror)) for mirror in mirrors])
    eigenpairs = [
        linalg.eigh(root_weights[:, None] * np.tensordot(parity_signs, between_nodes, 1) * root_weights, driver="evd")
        for parity_signs in signs
    ]
    eigenvalues = np.concatenate([values for values, _ in eigenpairs])
    order = np.argsort(-eigenvalues, kind="stable")
    order = order[: _term_count(eigenvalues[order], terms, share)]
    parities, places = np.divmod(order, len(grid))
    modes = np.empty((len(points), len(order)))
    for rows in np.array_split(np.arange(len(points)), 1 + len(points) // _POINTS_AT_ONCE):
        to_nodes = np.array([kernel(cdist(centred[rows], grid * mirror)) for mirror in mirrors])
        for parity, (_, vectors) in enumerate(eigenpairs):
            has_parity = parities == parity
            weighted_kernel = np.tensordot(signs[parity], to_nodes, 1) * root_weights
            modes[np.ix_(rows, has_parity)] = weighted_kernel @ vectors[:, places[has_parity]]
    return eigenvalues[order], modes / np.sqrt(len(mirrors) * eigenvalues[order])


def _orthant_quadrature(sides: Array, nodes: int | None) -> tuple[Array, Array]:
    """Return the Gauss-Legendre nodes in the positive orthant of a centred box, and the roots of their weights.

    `sides` is the box's length along each axis. `nodes` is the number along a whole axis, or None for the default. The
    first result has one row of coordinates for each node. The weights sum to 1 over the whole box.
    """
    axes = len(sides)
    half = (checks.whole_number("nodes", nodes or _DEFAULT_NODES[axes], 2) + 1) // 2
    if half**axes > _LARGEST_EIGENPROBLEM:
        raise InputError(f"nodes may be at most {2 * int(_LARGEST_EIGENPROBLEM ** (1 / axes))} in {axes}-d.")
    abscissas, weights = special.roots_legendre(2 * half)
    grid = np.array(list(itertools.product(abscissas[half:], repeat=axes))) * sides / 2
    root_weights = np.sqrt(np.prod(list(itertools.product(weights[half:] / 2, repeat=axes)), axis=1))
    return grid, root_weights


def _term_count(eigenvalues: Array, terms: int | None, share: float | None) -> int:
    """Return the number of terms to keep, or raise if the quadrature resolves fewer.

    That is `terms`, or if it is None, the fewest leading `eigenvalues` whose sum reaches `share`. The eigenvalues are
    shares of the variance, in falling order. At most half of them count as resolved, and none at the size of rounding.
    """
    resolved = min(int((eigenvalues > 1e-13).sum()), len(eigenvalues) // 2)
    if not terms:
        terms = int(np.searchsorted(np.cumsum(eigenvalues), share or 1.0)) + 1
    if terms > resolved:
        raise InputError(
            f"The field would need {terms} terms, but only {resolved} can be resolved. "
            "Ask for fewer terms or a smaller variance_share, or raise nodes."
        )
    return int(terms)
