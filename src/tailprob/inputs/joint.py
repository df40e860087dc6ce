"""The joint distribution of all inputs."""

import bisect
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Integral, Real
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from tailprob.basics import checks
from tailprob.basics.arrays import Array, Indices, Mask, floats, log_normal_density
from tailprob.errors import InputError, InputValues
from tailprob.inputs.blocks import Block, Conditional, Constant, GaussianVector, Marginals, StandardNormals
from tailprob.inputs.copulas import Chained, Copula
from tailprob.inputs.correlation import Correlated, correlated, pairs_of
from tailprob.inputs.descriptions import warnings_for
from tailprob.inputs.elements import element_of, has_elements
from tailprob.inputs.fields import RandomField
from tailprob.inputs.kinds import MarginalLike
from tailprob.inputs.rare_values import RareValuesOutward, hidden_chances
from tailprob.inputs.specs import blocks_of, is_marginal

CorrelationKind = Literal["pearson", "spearman", "normal"]
Correlation = Mapping[tuple[str, str], float] | ArrayLike
OneInput = float | MarginalLike | Sequence[MarginalLike] | Conditional | Block  # a RandomField is a Block
Laws: TypeAlias = "OneInput | Mapping[str, OneInput | Inputs]"


class Placed(NamedTuple):
    block: Block | Conditional
    z: slice
    x: slice


class Inputs:
    """Random inputs, as a function of independent standard normals u.

    `marginals` is anything that `Problem` takes as inputs. `correlation` is a matrix over the
    inputs in order, or a dict such as `{("R", "S"): 0.4}`; it makes a Gaussian copula (Nataf).
    `copulas` join other groups of inputs.
    """

    def __init__(
        self,
        marginals: Laws,
        correlation: Correlation | None = None,
        *,
        correlation_kind: CorrelationKind = "pearson",
        copulas: Sequence[Copula] = (),
    ) -> None:
        checks.one_of("correlation_kind", correlation_kind, ("pearson", "spearman", "normal"))
        self.marginals: Any = marginals
        specs = marginals if isinstance(marginals, Mapping) else {"x": marginals}
        _refuse_whole_numbers(specs)
        self.correlation, self.correlation_kind = correlation, correlation_kind
        self.units: dict[str, str] = {}
        self.notes: dict[str, str] = {}
        self.named = isinstance(marginals, Mapping)
        self.dim = self.size = 0
        self._placed: list[Placed] = []
        self._dependences: list[Correlated | Chained] = []
        self.columns: dict[str, int | slice] = {}
        for name, spec in specs.items():
            self._add(name, spec)
        if self.dim == 0 and not isinstance(self, FixedInputs):
            raise InputError("inputs is empty: give at least one random input.")
        self.warnings: list[str] = []
        for block, _, x in self._placed:
            if own := warnings_for(getattr(block, "distribution", block)):
                self.warnings += [f"Input {self.owners[x.start]}: {warning}" for warning in own]
        self._pairs = {} if correlation is None else pairs_of(correlation, self.u_labels)
        if self._pairs and (linear := correlated(self._pairs, correlation_kind, self.u_labels, self._own_law)):
            for column in (c for part in self._dependences for c in np.intersect1d(part.columns, linear.columns)):
                raise InputError(f"{self.u_labels[column]} has a dependence of its own and cannot also be correlated.")
            self._dependences.append(linear)
        self.copulas = (copulas,) if isinstance(copulas, Copula) else tuple(copulas)
        for copula in self.copulas:
            self._dependences.append(Copula.placed(copula, self._free_columns(copula)))
        dependent = {int(column) for part in self._dependences for column in part.columns}
        for i, (block, u, _) in enumerate(self._placed):
            if len(hidden_chances(block)) and dependent.isdisjoint(range(u.start, u.stop)):
                self._placed[i] = self._placed[i]._replace(block=RareValuesOutward.of(block))
        self.sources: set[str] = set()  # the parameters and constants that its distributions were made from
        self.rebuild: Callable[[Mapping[str, float]], Inputs] | None = None

    def replacing(self, marginals: "Mapping[str, OneInput | Inputs]") -> "Inputs":
        """With other laws or values for some of the named inputs."""
        merged = {**self.marginals, **marginals}
        changed = Inputs(merged, self.correlation, correlation_kind=self.correlation_kind, copulas=self.copulas)
        changed.units, changed.notes = self.units, self.notes
        return changed

    @property
    def constants(self) -> dict[str, float]:
        scalars = {column: name for name, column in self.columns.items() if isinstance(column, int)}
        return {scalars[x.start]: b.value for b, _, x in self._placed if isinstance(b, Constant) and x.start in scalars}

    def copula_slopes(self, u: Array) -> Array:
        """The gradient of the copula's log density in the normal scores."""
        slopes = np.zeros(u.shape)
        for part in self._dependences:
            slopes[:, part.columns] = part.log_density_slopes(u[:, part.columns])
        return slopes

    @property
    def has_conditional(self) -> bool:
        return any(isinstance(placed.block, Conditional) for placed in self._placed)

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
    def u_owners(self) -> list[str]:
        """Likewise for each standard normal."""
        owners = self.owners
        return [owners[x.start] for block, _, x in self._placed for _ in range(block.dim)]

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

    def with_scores(self, u: Array, scores: Mapping[int, float]) -> Array:
        """The points with these normal scores in these columns, and with every other input as it was."""
        if not scores:
            return u
        z = self.correlated(u).copy()
        z[:, list(scores)] = list(scores.values())
        return self._uncorrelated(z)

    def _uncorrelated(self, z: Array) -> Array:
        for part in self._dependences:
            z[:, part.columns] = part.independent(z[:, part.columns])
        return z

    def correlated(self, u: Array) -> Array:
        """The normal score of each input."""
        z = u.copy() if self._dependences else u
        for part in self._dependences:
            z[:, part.columns] = part.scores(u[:, part.columns])
        return z

    def gradient_in_scores(self, u: Array, gradients: Array) -> Array:
        """Rows of gradients in u, as gradients in the normal scores of `correlated`."""
        gradients = gradients.copy()
        for part in self._dependences:
            gradients[:, part.columns] = part.by_scores(u[:, part.columns], gradients[:, part.columns])
        return gradients

    def gradient_from_scores(self, u: Array, gradients: Array) -> Array:
        """Rows of gradients in the normal scores, as gradients in u. It writes over them."""
        for part in self._dependences:
            gradients[:, part.columns] = part.by_independent(u[:, part.columns], gradients[:, part.columns])
        return gradients

    def own_effects(self, u: Array, gradients: Array) -> Array:
        """Rows of gradients in u, as the effect of each input's own score with the others held."""
        effects = self.gradient_in_scores(u, gradients)
        for block, columns, _ in self.gaussian_vectors():
            sds = np.linalg.norm(block.factor, axis=1)
            effects[:, columns] = np.linalg.solve(block.factor.T, effects[:, columns].T).T * sds
        return effects

    def pull_back(self, u: Array, gradient: Array) -> Array:
        """The chain rule: a gradient in the user's units, carried to standard space."""
        if self.has_conditional:
            moves = (self.to_x(u + step) - self.to_x(u - step) for step in 1e-5 * np.eye(self.dim))
            return np.column_stack([(gradient * move).sum(axis=1) / 2e-5 for move in moves])
        z, x = self.correlated(u), self.to_x(u)
        parts = [block.pull_back(z[:, zs], x[:, xs], gradient[:, xs]) for block, zs, xs in self._resolved(x)]
        if len(parts) == 1 and not self._dependences:
            return parts[0]
        return self.gradient_from_scores(u, np.hstack(parts))

    def log_density(self, x: Array) -> Array:
        total = floats(sum(block.log_density(x[:, part]) for block, _, part in self._resolved(x)))
        if self._dependences:
            inside = np.isfinite(total)
            u = self.to_u(x[inside])
            copula = log_normal_density(u) - log_normal_density(self.correlated(u))
            for part in self._dependences:
                total[inside] += copula[:, part.columns].sum(axis=1) - part.log_stretch(u[:, part.columns])
        return total

    def by_name(self, x: Array) -> dict[str, Array]:
        """Each named input's columns of x, which is one point or a batch."""
        return {name: x[..., columns] for name, columns in self.columns.items()}

    def point(self, x: Array) -> InputValues:
        """One row of x in the form that the user gave the inputs."""
        return {name: value.tolist() for name, value in self.by_name(x).items()} if self.named else x.copy()

    def unit_of(self, label: str) -> str:
        return self.units.get(label.partition("[")[0], "")

    def describe(self) -> list[tuple[str, str]]:
        """The name and the distribution of each input, or of each run of like inputs."""
        names = [(self.labels[p.x.start], self.labels[p.x.stop - 1]) for p in self._placed]
        return [(a if a == b else f"{a} to {b}", p.block.describe()) for (a, b), p in zip(names, self._placed)]

    def scalar_distributions(self) -> dict[int, Any]:
        """The distribution of each standard normal that drives one input of its own."""
        return {
            column: element_of(placed.block, column - placed.z.start)
            for placed in self._placed
            if isinstance(placed.block, Marginals | StandardNormals) and has_elements(placed.block)
            for column in range(placed.z.start, placed.z.stop)
        }

    def correlated_pairs(self) -> Mapping[tuple[str, str], float]:
        return self._pairs

    def marginal_blocks(self) -> list[tuple[Marginals, slice]]:
        """The inputs that each follow one standard normal of their own, with their columns in u."""
        return [(block, z) for block, z, _ in self._placed if isinstance(block, Marginals)]

    def gaussian_vectors(self) -> list[tuple[GaussianVector, slice, slice]]:
        """The multivariate normals of full rank, with their columns in u and in x."""
        return [(b, z, x) for b, z, x in self._placed if type(b) is GaussianVector and b.dim == b.size]

    def fields(self) -> list[tuple[str, RandomField, slice]]:
        """The random fields, with their names and their columns in u."""
        return [(self.owners[x.start], b, z) for b, z, x in self._placed if isinstance(b, RandomField)]

    def relabel(self, labels: Sequence[str]) -> None:
        self.__dict__["labels"] = tuple(labels)

    def _resolved(self, x: Array) -> Iterator[tuple[Block, slice, slice]]:
        named = self.by_name(x)  # views, so a conditional input sees the columns filled before it
        return ((block.given(named), z_part, x_part) for block, z_part, x_part in self._placed)

    def _add(self, name: Any, spec: Any) -> None:
        if not isinstance(name, str):
            raise InputError(f"The names of inputs must be strings, not {name!r}.")
        start = self.size
        if isinstance(spec, Inputs):
            if spec.has_conditional:
                raise InputError(f"The inputs in {name} hold a Conditional. Put it into the outer dict, by its name.")
            self._dependences += [replace(part, columns=part.columns + self.dim) for part in spec._dependences]
        own = [placed.block for placed in spec._placed] if isinstance(spec, Inputs) else None
        for block in own or blocks_of(name if self.named else "inputs", spec):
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
            or (is_marginal(spec) and getattr(self._placed[-1].block, "is_alike", False))
        )
        self.columns[name] = start if is_scalar and self.named else slice(start, self.size)

    def _free_columns(self, copula: Copula) -> Indices:
        if not isinstance(copula, Copula):
            raise InputError(f"copulas is a list of tp.Copula, not of {copula!r:.60}.")
        position = {label: i for i, label in enumerate(self.u_labels)}
        for name in copula.names:
            checks.one_of("random input in a copula", name, position)
            self._own_law(position[name])
            if any(position[name] in part.columns for part in self._dependences):
                raise InputError(f"{name} is in two copulas, or in a copula and the correlations. Keep it in one.")
        return np.array([position[name] for name in copula.names], np.intp)

    def _own_law(self, column: int) -> Any:
        block, z, _ = self._placed[bisect.bisect_right(self._placed, column, key=lambda placed: placed.z.stop)]
        if not isinstance(block, Marginals | StandardNormals) or not has_elements(block):
            raise InputError(f"{self.u_labels[column]} has a dependence of its own and cannot also be correlated.")
        return element_of(block, column - z.start)


class FixedInputs(Inputs):
    """They may all be constants, since the problem has a noise of its own."""


InputsLike = Inputs | OneInput | Mapping[str, OneInput | Inputs]


def _refuse_whole_numbers(specs: Mapping[str, Any]) -> None:
    """Among inputs of other kinds, one could be a constant or a count of standard normals."""
    counts = {name: spec for name, spec in specs.items() if isinstance(spec, Integral) and not isinstance(spec, bool)}
    if 0 < len(counts) < len(specs):
        name, count = next(iter(counts.items()))
        raise InputError(
            f"The input {name} is the whole number {count}. For a constant, write {count}.0. "
            f"For that many standard normals, write [tp.normal(0, 1)] * {count}."
        )


def as_inputs(spec: Any) -> Inputs:
    return spec if isinstance(spec, Inputs) else Inputs(spec)
