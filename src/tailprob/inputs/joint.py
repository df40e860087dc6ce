"""The joint distribution of all inputs."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from numbers import Integral, Real
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import linalg

from tailprob import checks
from tailprob.arrays import Array, Indices, Mask, floats, log_normal_density
from tailprob.errors import InputError
from tailprob.inputs import covariance, nataf
from tailprob.inputs.blocks import Block, Conditional, Constant, GaussianVector, Marginals, StandardNormals
from tailprob.inputs.families import STANDARD_NORMAL
from tailprob.inputs.fields import RandomField
from tailprob.inputs.quantiles import parameters_of
from tailprob.inputs.specs import blocks_of, is_marginal

CorrelationKind = Literal["pearson", "spearman", "normal"]


class Placed(NamedTuple):
    block: Block | Conditional
    z: slice
    x: slice


class Inputs:
    """Random inputs, as a function of independent standard normals u.

    `marginals` is anything that `Problem` takes as inputs. `correlation` is a matrix over the
    inputs in order, or a dict such as `{("R", "S"): 0.4}`; it makes a Gaussian copula (Nataf).
    """

    def __init__(
        self, marginals: Any, correlation: Any = None, *, correlation_kind: CorrelationKind = "pearson"
    ) -> None:
        checks.one_of("correlation_kind", correlation_kind, ("pearson", "spearman", "normal"))
        self.marginals, self.correlation, self.correlation_kind = marginals, correlation, correlation_kind
        self.units: dict[str, str] = {}
        self.notes: dict[str, str] = {}
        self.named = isinstance(marginals, Mapping)
        self.dim = self.size = 0
        self._placed: list[Placed] = []
        self.columns: dict[str, int | slice] = {}
        for name, spec in marginals.items() if self.named else [("x", marginals)]:
            self._add(name, spec)
        if self.dim == 0:
            raise InputError("inputs is empty: give at least one random input.")
        self._coupled: Indices = np.zeros(0, np.intp)
        self._coupling: Array = np.zeros((0, 0))
        if correlation is not None:
            self._correlate(correlation, correlation_kind)

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """One name for each column of x, such as `R` or `load[2]`."""
        labels: list[str] = []
        for name, columns in self.columns.items():
            labels += (
                [name] if isinstance(columns, int) else [f"{name}[{i}]" for i in range(columns.stop - columns.start)]
            )
        return tuple(labels)

    @cached_property
    def u_labels(self) -> tuple[str, ...]:
        """One name for each standard normal."""
        labels: list[str] = []
        for block, _, x in self._placed:
            stem = self.labels[x.start].partition("[")[0]
            is_one_each = block.dim == block.size and not isinstance(block, RandomField)
            labels += self.labels[x] if is_one_each else [f"{stem}.mode[{i}]" for i in range(block.dim)]
        return tuple(labels)

    @property
    def owners(self) -> list[str]:
        """The name of the input that each column of x belongs to."""
        return [name for name, c in self.columns.items() for _ in range(1 if isinstance(c, int) else c.stop - c.start)]

    @property
    def random_columns(self) -> list[int]:
        return [column for block, _, x in self._placed if block.dim for column in range(x.start, x.stop)]

    @property
    def is_continuous(self) -> Mask:
        """For each column of x. What a conditional input gives is known only once it is drawn."""
        blocks = [block for block, _, _ in self._resolved(self.to_x(np.zeros((1, self.dim))))]
        return np.repeat([block.dim > 0 and not block.discrete for block in blocks], [block.size for block in blocks])

    @property
    def has_discrete(self) -> bool:
        return any(placed.block.discrete for placed in self._placed)

    def to_x(self, u: Array) -> Array:
        """Values in the user's units, one row for each row of standard normals."""
        z = self.correlated(u)
        if len(self._placed) == 1:
            return self._placed[0].block.given({}).to_x(z)
        x, step = np.empty((len(u), self.size), order="F"), max(4096, 2**16 // self.size)
        for rows in (slice(start, start + step) for start in range(0, len(u), step)):  # slabs that fit the cache
            slab = z[rows]
            for block, z_part, x_part in self._resolved(x[rows]):
                x[rows, x_part] = block.to_x(slab[:, z_part])
        return x

    def to_u(self, x: Array) -> Array:
        """The inverse of `to_x`."""
        return self._uncorrelated(np.hstack([block.to_z(x[:, x_part]) for block, _, x_part in self._resolved(x)]))

    def to_typical_u(self, x: Array) -> Array:
        """Like `to_u`, but a discrete value maps to the middle of its step, not to the upper end."""
        return self._uncorrelated(np.hstack([block.to_typical_z(x[:, part]) for block, _, part in self._resolved(x)]))

    def _uncorrelated(self, z: Array) -> Array:
        if len(self._coupled):
            coupled = z[:, self._coupled].T
            z[:, self._coupled] = linalg.solve_triangular(self._coupling, coupled, lower=True, check_finite=False).T
        return z

    def correlated(self, u: Array) -> Array:
        """The normal score of each input."""
        if not len(self._coupled):
            return u
        z = u.copy()
        z[:, self._coupled] = u[:, self._coupled] @ self._coupling.T
        return z

    def gradient_in_scores(self, gradient: Array) -> Array:
        """A gradient in u, as a gradient in the normal scores of `correlated`."""
        gradient = gradient.copy()
        if len(self._coupled):
            gradient[self._coupled] = linalg.solve_triangular(self._coupling.T, gradient[self._coupled])
        return gradient

    def gradient_from_scores(self, gradients: Array) -> Array:
        """Rows of gradients in the normal scores, as gradients in u. It writes over them."""
        gradients[:, self._coupled] = gradients[:, self._coupled] @ self._coupling
        return gradients

    def pull_back(self, u: Array, gradient: Array) -> Array:
        """The chain rule: a gradient in the user's units, carried to standard space."""
        if any(isinstance(placed.block, Conditional) for placed in self._placed):
            moves = (self.to_x(u + step) - self.to_x(u - step) for step in 1e-5 * np.eye(self.dim))
            return np.column_stack([(gradient * move).sum(axis=1) / 2e-5 for move in moves])
        z, x = self.correlated(u), self.to_x(u)
        parts = [block.pull_back(z[:, zs], x[:, xs], gradient[:, xs]) for block, zs, xs in self._resolved(x)]
        if len(parts) == 1 and not len(self._coupled):
            return parts[0]
        return self.gradient_from_scores(np.hstack(parts))

    def log_density(self, x: Array) -> Array:
        total = floats(sum(block.log_density(x[:, part]) for block, _, part in self._resolved(x)))
        if len(self._coupled):
            inside = np.isfinite(total)
            u = self.to_u(x[inside])
            copula = (log_normal_density(u) - log_normal_density(self.correlated(u)))[:, self._coupled]
            total[inside] += copula.sum(axis=1) - np.log(np.diag(self._coupling)).sum()
        return total

    def by_name(self, x: Any) -> dict[str, Any]:
        """Each named input's columns of x, which is one point or a batch."""
        return {name: x[..., columns] for name, columns in self.columns.items()}

    def point(self, x: Array) -> dict[str, Any] | Array:
        """One row of x in the form that the user gave the inputs."""
        return {name: value.tolist() for name, value in self.by_name(x).items()} if self.named else x.copy()

    def describe(self) -> list[tuple[str, str]]:
        """The name and the distribution of each input, or of each run of like inputs."""
        names = [(self.labels[p.x.start], self.labels[p.x.stop - 1]) for p in self._placed]
        return [(a if a == b else f"{a} to {b}", p.block.describe()) for (a, b), p in zip(names, self._placed)]

    def scalar_distributions(self) -> dict[int, Any]:
        """The distribution of each standard normal that drives one input of its own."""
        return {
            column: _element(placed.block, column - placed.z.start)
            for placed in self._placed
            if isinstance(placed.block, Marginals | StandardNormals)
            for column in range(placed.z.start, placed.z.stop)
        }

    def correlated_pairs(self) -> Mapping[tuple[str, str], float]:
        if self.correlation is None or isinstance(self.correlation, Mapping):
            return self.correlation or {}
        return covariance.correlation_pairs(floats(self.correlation), self.u_labels)

    def marginal_blocks(self) -> list[tuple[Marginals, slice]]:
        """The inputs that each follow one standard normal of their own, with their columns in u."""
        return [(block, z) for block, z, _ in self._placed if isinstance(block, Marginals)]

    def gaussian_vectors(self) -> list[tuple[GaussianVector, slice, slice]]:
        """The multivariate normals of full rank, with their columns in u and in x."""
        return [(b, z, x) for b, z, x in self._placed if type(b) is GaussianVector and b.dim == b.size]

    def relabel(self, labels: Sequence[str]) -> None:
        self.__dict__["labels"] = tuple(labels)

    def _resolved(self, x: Array) -> Iterator[tuple[Block, slice, slice]]:
        named = self.by_name(x)  # views, so a conditional input sees the columns filled before it
        return ((block.given(named), z_part, x_part) for block, z_part, x_part in self._placed)

    def _add(self, name: Any, spec: Any) -> None:
        if not isinstance(name, str):
            raise InputError(f"The names of inputs must be strings, not {name!r}.")
        start = self.size
        for block in blocks_of(name if self.named else "inputs", spec):
            for parent in getattr(block, "parents", ()):
                if parent not in self.columns:
                    raise InputError(f"{name} is conditional on {parent!r}, which is not an input before it.")
            z, x = slice(self.dim, self.dim + block.dim), slice(self.size, self.size + block.size)
            self._placed.append(Placed(block, z, x))
            self.dim, self.size = z.stop, x.stop
        is_number = isinstance(spec, Real) and not isinstance(spec, Integral)
        is_scalar = (
            is_number
            or isinstance(spec, Conditional | Constant)
            or (is_marginal(spec) and not np.ndim(spec.support()[0]))
        )
        self.columns[name] = start if is_scalar and self.named else slice(start, self.size)

    def _correlate(self, correlation: Any, kind: str) -> None:
        if isinstance(correlation, Mapping):
            correlation = _matrix_from_pairs(correlation, self.u_labels)
        matrix = covariance.correlation_matrix("The correlation matrix", correlation, self.u_labels)
        coupled = np.flatnonzero(np.count_nonzero(matrix, axis=0) > 1)
        if not len(coupled):
            return
        labels, scalars = [self.u_labels[i] for i in coupled], self.scalar_distributions()
        for i in set(coupled) - set(scalars):
            raise InputError(f"{self.u_labels[i]} has a dependence of its own and cannot also be correlated.")
        target = matrix[np.ix_(coupled, coupled)]
        covariance.square_root("The correlation matrix", target, labels)
        normal = nataf.normal_correlation(target, kind, [scalars[i] for i in coupled.tolist()], labels)
        root = covariance.square_root("The normal correlation that these marginals need", normal, labels)
        if root.shape[1] < len(coupled):
            tied = [labels[i] for i in np.flatnonzero(np.abs(np.linalg.eigh(normal)[1][:, 0]) > 1e-6)]
            raise InputError(
                f"The correlations make one of {', '.join(tied)} a function of the others. "
                "Compute it inside the model instead, or weaken the correlation."
            )
        self._coupled, self._coupling = coupled, root


def as_inputs(spec: Any) -> Inputs:
    return spec if isinstance(spec, Inputs) else Inputs(spec)


def _element(block: Marginals | StandardNormals, index: int) -> Any:
    if isinstance(block, StandardNormals):
        return STANDARD_NORMAL
    distribution = block.distribution
    if not np.ndim(distribution.support()[0]):
        return distribution
    parameters = parameters_of(distribution).items()
    return distribution.dist(**{k: np.broadcast_to(v, block.size)[index] for k, v in parameters})


def _matrix_from_pairs(pairs: Mapping[Any, float], labels: Sequence[str]) -> Array:
    position = {label: i for i, label in enumerate(labels)}
    matrix = np.eye(len(labels))
    for pair, value in pairs.items():
        if not isinstance(pair, tuple) or len(pair) != 2 or pair[0] == pair[1]:
            raise InputError(f"A correlation's key must be a pair of two different names, not {pair!r}.")
        for name in pair:
            checks.one_of("input in the correlations", name, position)
        i, j = position[pair[0]], position[pair[1]]
        if matrix[i, j] not in (0, value):
            raise InputError(f"The correlation of {pair[0]} and {pair[1]} is given twice, with two values.")
        matrix[i, j] = matrix[j, i] = checks.finite_number(f"The correlation of {pair}", value)
    return matrix
