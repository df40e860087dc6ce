"""Correlations as users give them, and the linear map that brings them about.

The inputs' normal scores z = Phi^-1(F(x)) are made from independent standard normals u as z = L u, where L is the
Cholesky factor of the scores' correlation matrix. This is a Gaussian copula, or the Nataf model.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu, spsolve_triangular

from tailprob.basics import checks, labels
from tailprob.basics.arrays import Array, Indices, floats
from tailprob.errors import InputError
from tailprob.inputs import covariance, nataf

# Up to this many correlated inputs, a dense factor is quick enough whatever the matrix holds.
_MOST_DENSE = 500
# A larger matrix gets a sparse factor if less than this share of its entries is filled.
_SPARSE_SHARE = 0.05
_NAME = "The correlation matrix"


@dataclass(frozen=True, eq=False)
class Correlated:
    """A Gaussian copula on some of a problem's inputs: their normal scores are root @ u.

    The methods take arrays of the shape (n, len(columns)), with one row for each point.

    Attributes
    ----------
    columns : ndarray of int
        The columns of the problem's standard normals that are correlated.
    root : ndarray or sparse array
        The lower Cholesky factor of the scores' correlation matrix.
    """

    columns: Indices
    root: Any

    def scores(self, u: Array) -> Array:
        """Return the correlated normal scores for the independent normals `u`."""
        return floats(u @ self.root.T)

    def independent(self, z: Array) -> Array:
        """Return the independent normals for the correlated normal scores `z`."""
        return self._solve(self.root, z, lower=True)

    def by_independent(self, u: Array, gradients: Array) -> Array:
        """Convert gradients with respect to the scores into gradients with respect to u.

        The map is linear, so the points `u` are not used. A nonlinear copula needs them, and has the same method.
        """
        return floats(gradients @ self.root)

    def by_scores(self, u: Array, gradients: Array) -> Array:
        """Convert gradients with respect to u into gradients with respect to the scores.

        The map is linear, so the points `u` are not used. A nonlinear copula needs them, and has the same method.
        """
        return self._solve(self.root.T, gradients, lower=False)

    def log_stretch(self, u: Array) -> Array:
        """Return log det dz/du, which is the same at every point, with the shape (n,)."""
        return np.full(len(u), np.log(self.root.diagonal()).sum())

    def log_density_slopes(self, u: Array) -> Array:
        """Return the gradient of the copula's log density with respect to the scores."""
        return self.scores(u) - self.by_scores(u, u)

    def _solve(self, triangle: Any, rows: Array, *, lower: bool) -> Array:
        """Solve triangle @ y = row for each of the `rows`, and return the solutions as rows.

        `triangle` is a dense or sparse triangular matrix: a lower one if `lower`, and otherwise an upper one.
        """
        if sparse.issparse(triangle):
            return floats(spsolve_triangular(triangle.tocsr(), rows.T, lower=lower).T)
        return floats(linalg.solve_triangular(triangle, rows.T, lower=lower, check_finite=False).T)


def pairs_of(correlation: Any, names: Sequence[str]) -> Mapping[tuple[str, str], float]:
    """Return the user's correlations as a mapping from pairs of names to numbers.

    `correlation` is such a mapping already, or a matrix in the order of the inputs' `names`, or a table whose labels
    name some of the inputs in any letter case.
    """
    if isinstance(correlation, Mapping):
        return correlation
    table_labels = labels.columns_of(correlation) or labels.rows_of(correlation)
    if table_labels:
        correlation = labels.ordered("the correlation matrix", correlation, table_labels)
        names = _inputs_labelled(table_labels, names)
    return covariance.correlation_pairs(covariance.correlation_matrix(_NAME, correlation, names), names)


def _inputs_labelled(table_labels: Sequence[str], names: Sequence[str]) -> Sequence[str]:
    """Return the name of the input that belongs to each row of a labelled correlation table.

    `table_labels` are matched to the inputs' `names` in any letter case. If none matches, the table goes by position
    and all the `names` are returned. That is allowed only if the labels are numbers or the inputs have no names.
    """
    by_lower = {name.lower(): name for name in names}
    name_set = set(names)
    matched = [label if label in name_set else by_lower.get(label.strip().lower()) for label in table_labels]
    if any(matched):
        for label, name in zip(table_labels, matched):
            checks.one_of("input in the correlation matrix", name or label, names if name is None else name_set)
        return [str(name) for name in matched]
    are_inputs_unnamed = names[0].startswith("x[")
    if not (are_inputs_unnamed or all(label.strip().isdigit() for label in table_labels)):
        raise InputError(
            f"The correlation matrix's labels ({', '.join(table_labels[:3])}, ...) name no input. Label it with the "
            f"inputs' names ({', '.join(names[:3])}, ...), or give a plain matrix in their order."
        )
    return names


def correlated(
    pairs: Mapping[Any, float], kind: str, names: Sequence[str], distribution_at: Callable[[int], Any]
) -> Correlated | None:
    """Return the Gaussian copula that gives the inputs these correlations, or None if they are all 0.

    Only the inputs in `pairs` are touched, so the cost does not grow with the number of others.

    Parameters
    ----------
    pairs : mapping
        The correlation of each pair of names.
    kind : {"pearson", "spearman", "normal"}
        What the correlations are of: the inputs, their ranks, or their normal scores.
    names : sequence of str
        The name of each of the problem's standard normals.
    distribution_at : callable
        Gives the distribution of the input at a position in `names`.

    Returns
    -------
    Correlated or None
        The positions in `names` of the correlated inputs, and the Cholesky factor for their normal scores.
    """
    first, second, target = _entries(pairs, names)
    if not len(target):
        return None
    columns, places = np.unique(np.concatenate([first, second]), return_inverse=True)
    first, second = np.split(places, 2)
    joined_names = [names[i] for i in columns.tolist()]
    distributions = [distribution_at(i) for i in columns.tolist()]
    # The user's matrix is factored only to check it, so that a message can speak of the numbers that they gave.
    _root(_NAME, first, second, target, joined_names, may_be_singular=True)
    normal = nataf.normal_correlations(first, second, target, kind, distributions, joined_names)
    root = _root("The normal correlation that these marginals need", first, second, normal, joined_names)
    return Correlated(columns, root)


def _entries(pairs: Mapping[Any, float], names: Sequence[str]) -> tuple[Indices, Indices, Array]:
    """Check the pairs, and return the row, the column and the value of each nonzero entry above the diagonal.

    `pairs` maps two names to their correlation. A row or a column is the position of such a name in `names`.
    """
    position = {name: i for i, name in enumerate(names)}
    entries: dict[tuple[int, int], float] = {}
    for pair, value in pairs.items():
        if not isinstance(pair, tuple) or len(pair) != 2 or pair[0] == pair[1]:
            raise InputError(f"A correlation's key must be a pair of two different names, not {pair!r}.")
        for name in pair:
            checks.one_of("input in the correlations", name, position)
        i, j = sorted((position[pair[0]], position[pair[1]]))
        value = checks.finite_number(f"The correlation of {pair}", value)
        if abs(value) > 1 + 1e-12:
            raise InputError(f"{_NAME} has {value:g} for ({names[i]}, {names[j]}). Correlations lie between -1 and 1.")
        if not value:
            continue
        if entries.get((i, j), value) != value:
            raise InputError(f"The correlation of {pair[0]} and {pair[1]} is given twice, with two values.")
        entries[i, j] = value
    first, second = np.array(list(entries), np.intp).reshape(-1, 2).T
    return first, second, floats(list(entries.values()))


def _root(
    what: str, first: Indices, second: Indices, values: Array, names: Sequence[str], *, may_be_singular: bool = False
) -> Any:
    """Return a square root of the correlation matrix that has `values` in the rows `first` and columns `second`.

    Parameters
    ----------
    what : str
        What messages call the matrix.
    first, second : ndarray of int
        The row and the column of each nonzero entry above the diagonal.
    values : ndarray
        The correlation at each of those entries.
    names : sequence of str
        The name of each row, for messages.
    may_be_singular : bool, default False
        Whether to accept a singular matrix, which otherwise raises. One that is factored as sparse always raises.

    Returns
    -------
    ndarray or sparse array
        The lower Cholesky factor, which is sparse if the matrix is large and mostly 0. For a singular matrix it is a
        root with fewer columns than rows.
    """
    size = len(names)
    upper = sparse.coo_array((values, (first, second)), shape=(size, size))
    matrix = upper + upper.T + sparse.eye_array(size)
    if size > _MOST_DENSE and 2 * len(values) < _SPARSE_SHARE * size**2:
        return _sparse_root(what, matrix.tocsc(), names)
    root = covariance.square_root(what, matrix.toarray(), names)
    if root.shape[1] < size and not may_be_singular:
        null_vector = np.linalg.eigh(matrix.toarray())[1][:, 0]
        tied = [names[i] for i in np.flatnonzero(np.abs(null_vector) > 1e-6).tolist()]
        raise InputError(
            f"The correlations make one of {', '.join(tied)} a function of the others. "
            "Compute it inside the model instead, or weaken the correlation."
        )
    return root


def _sparse_root(what: str, matrix: Any, names: Sequence[str]) -> Any:
    """Return the Cholesky factor of a sparse matrix, from an LU decomposition that never swaps rows.

    This raises unless `matrix` is positive definite. The message calls it `what`, and its rows by their `names`.
    """
    # The nudge lets a singular matrix be factored, so that a tiny pivot shows the row at fault.
    nudged = matrix + 1e-14 * sparse.eye_array(len(names), format="csc")
    factors = splu(nudged, permc_spec="NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})
    pivots = factors.U.diagonal()
    order = np.arange(len(names))
    is_faulty = (pivots < 1e-10) | (factors.perm_r != order) | (factors.perm_c != order)
    if is_faulty.any():
        name = names[int(is_faulty.argmax())]
        raise InputError(f"{what} is not positive definite at {name}. Move its correlations towards 0.")
    return (factors.L @ sparse.diags_array(np.sqrt(pivots))).tocsr()
