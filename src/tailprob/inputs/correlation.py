"""Correlations as users give them, and the linear map of normal scores that brings them about."""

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

Pairs = dict[tuple[str, str], float]
_MOST_DENSE, _SPARSE_SHARE = 500, 0.05  # inputs; and the share of pairs under which a sparse factor pays
_NAME = "The correlation matrix"


@dataclass(frozen=True, eq=False)
class Correlated:
    """The scores of the inputs at `columns` are root @ u. The root is lower triangular, and may be sparse."""

    columns: Indices
    root: Any

    def scores(self, u: Array) -> Array:
        return floats(u @ self.root.T)

    def independent(self, z: Array) -> Array:
        return self._solve(self.root, z, lower=True)

    def by_independent(self, u: Array, gradients: Array) -> Array:
        """Rows of gradients in the scores, as gradients in u."""
        return floats(gradients @ self.root)

    def by_scores(self, u: Array, gradients: Array) -> Array:
        """The inverse of `by_independent`."""
        return self._solve(self.root.T, gradients, lower=False)

    def log_stretch(self, u: Array) -> Array:
        """The log determinant of `scores`."""
        return np.full(len(u), np.log(self.root.diagonal()).sum())

    def log_density_slopes(self, u: Array) -> Array:
        """The gradient of the copula's log density in the scores."""
        return self.scores(u) - self.by_scores(u, u)

    def _solve(self, triangle: Any, rows: Array, *, lower: bool) -> Array:
        if sparse.issparse(triangle):
            return floats(spsolve_triangular(triangle.tocsr(), rows.T, lower=lower).T)
        return floats(linalg.solve_triangular(triangle, rows.T, lower=lower, check_finite=False).T)


def pairs_of(correlation: Any, names: Sequence[str]) -> Mapping[tuple[str, str], float]:
    """From a dict of pairs, a matrix in the inputs' order, or a table whose labels name some of them."""
    if isinstance(correlation, Mapping):
        return correlation
    if own := labels.columns_of(correlation) or labels.rows_of(correlation):
        by_lower, known = {name.lower(): name for name in names}, set(names)
        matched = [label if label in known else by_lower.get(label.strip().lower()) for label in own]
        correlation = labels.ordered("the correlation matrix", correlation, own)
        if any(matched):
            for label, name in zip(own, matched):
                checks.one_of("input in the correlation matrix", name or label, names if name is None else known)
            names = [str(name) for name in matched]
        elif not (names[0].startswith("x[") or all(label.strip().isdigit() for label in own)):
            raise InputError(
                f"The correlation matrix's labels ({', '.join(own[:3])}, ...) name no input. Label it with the inputs' "
                f"names ({', '.join(names[:3])}, ...), or give a plain matrix in their order."
            )
    return covariance.correlation_pairs(covariance.correlation_matrix(_NAME, correlation, names), names)


def correlated(
    pairs: Mapping[Any, float], kind: str, names: Sequence[str], distribution_at: Callable[[int], Any]
) -> Correlated | None:
    """It costs what the pairs need, however many other inputs there are."""
    first, second, target = _entries(pairs, names)
    if not len(target):
        return None
    columns, places = np.unique(np.concatenate([first, second]), return_inverse=True)
    first, second = np.split(places, 2)
    own = [names[i] for i in columns.tolist()]
    distributions = [distribution_at(i) for i in columns.tolist()]
    _root(_NAME, first, second, target, own, may_be_singular=True)
    normal = nataf.normal_correlations(first, second, target, kind, distributions, own)
    return Correlated(columns, _root("The normal correlation that these marginals need", first, second, normal, own))


def _entries(pairs: Mapping[Any, float], names: Sequence[str]) -> tuple[Indices, Indices, Array]:
    position, entries = {name: i for i, name in enumerate(names)}, dict[tuple[int, int], float]()
    for pair, value in pairs.items():
        if not isinstance(pair, tuple) or len(pair) != 2 or pair[0] == pair[1]:
            raise InputError(f"A correlation's key must be a pair of two different names, not {pair!r}.")
        for name in pair:
            checks.one_of("input in the correlations", name, position)
        i, j = sorted((position[pair[0]], position[pair[1]]))
        if abs(value := checks.finite_number(f"The correlation of {pair}", value)) > 1 + 1e-12:
            raise InputError(f"{_NAME} has {value:g} for ({names[i]}, {names[j]}). Correlations lie between -1 and 1.")
        if value and entries.setdefault((i, j), value) != value:
            raise InputError(f"The correlation of {pair[0]} and {pair[1]} is given twice, with two values.")
    first, second = np.array(list(entries), np.intp).reshape(-1, 2).T
    return first, second, floats(list(entries.values()))


def _root(
    what: str, first: Indices, second: Indices, values: Array, names: Sequence[str], *, may_be_singular: bool = False
) -> Any:
    size = len(names)
    upper = sparse.coo_array((values, (first, second)), shape=(size, size))
    matrix = upper + upper.T + sparse.eye_array(size)
    if size > _MOST_DENSE and 2 * len(values) < _SPARSE_SHARE * size**2:
        return _sparse_root(what, matrix.tocsc(), names)
    root = covariance.square_root(what, matrix.toarray(), names)
    if root.shape[1] < size and not may_be_singular:
        tied = [names[i] for i in np.flatnonzero(np.abs(np.linalg.eigh(matrix.toarray())[1][:, 0]) > 1e-6).tolist()]
        raise InputError(
            f"The correlations make one of {', '.join(tied)} a function of the others. "
            "Compute it inside the model instead, or weaken the correlation."
        )
    return root


def _sparse_root(what: str, matrix: Any, names: Sequence[str]) -> Any:
    """Cholesky's factor, from an LU decomposition that never pivots."""
    nudged = matrix + 1e-14 * sparse.eye_array(len(names), format="csc")
    factors = splu(nudged, permc_spec="NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})
    pivots, order = factors.U.diagonal(), np.arange(len(names))
    for i in np.flatnonzero((pivots < 1e-10) | (factors.perm_r != order) | (factors.perm_c != order))[:1]:
        raise InputError(f"{what} is not positive definite at {names[int(i)]}. Move its correlations towards 0.")
    return (factors.L @ sparse.diags_array(np.sqrt(pivots))).tocsr()
