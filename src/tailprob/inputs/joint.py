"""The joint distribution of all a problem's inputs, as a map from independent standard normals.

The map has two stages, u -> z -> x. A point u of independent standard normals is given the inputs' dependence by
correlations and copulas, which makes the normal scores z. Each block then maps its columns of z to its values x in the
user's units, as x = F^-1(Phi(z)) for a single variable. A block is one variable, a vector, a field or a constant.

A dependence is the map from u to z of one copula, or of all the correlations, on the `columns` of u that it joins. A
`spec` is the user's description of one input. A label names one column, such as `load[2]`, whereas a name is that of a
whole input.
"""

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
from tailprob.inputs.copula_maps import Chained
from tailprob.inputs.copulas import Copula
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

# Points are mapped in slabs of about this many numbers, which fit the processor's cache.
_SLAB_NUMBERS = 2**16
# A slab has at least this many rows, so that the cost of each call is spread over enough points.
_LEAST_SLAB_ROWS = 4096
# The step in u of the central differences through conditional inputs, which trades truncation against rounding.
_STEP = 1e-5


class Placed(NamedTuple):
    """A block, with its place among all the inputs.

    Attributes
    ----------
    block : Block or Conditional
        The block.
    z : slice
        Its columns in u and in z.
    x : slice
        Its columns in x.
    """

    block: Block | Conditional
    z: slice
    x: slice


class Inputs:
    """Random inputs with their dependence, as a function of independent standard normals u.

    `Problem` makes one from a plain dict. Make it yourself to add correlations or copulas, or to draw samples. In the
    methods, u has the shape (n, dim) and x, in the user's units, has the shape (n, size).

    Parameters
    ----------
    marginals : dict, distribution, list or int
        A dict from names to inputs, or one input without a name. An input is a distribution, a list of them, a SciPy
        multivariate normal, a `RandomField`, a `Conditional`, or a float for a constant. In a dict it may also be
        another `Inputs`. A whole number stands for that many standard normals.
    correlation : dict or array_like, optional
        Correlations by pairs, such as `{("R", "S"): 0.4}`, or a matrix over the random inputs in order. They make a
        Gaussian copula (the Nataf model). By default the inputs are independent.
    correlation_kind : {"pearson", "spearman", "normal"}, default "pearson"
        What the correlations are of: the inputs, their ranks, or their normal scores.
    copulas : sequence of Copula, optional
        The dependence of other groups of inputs. An input can be in one copula, or in the correlations.

    Attributes
    ----------
    dim : int
        The number of standard normals.
    size : int
        The number of values, constants included.
    named : bool
        Whether the inputs were given as a dict.
    columns : dict of str to int or slice
        Each input's column in x, or its columns if it is a vector.
    units, notes : dict of str to str
        Text that reports show beside each input.
    warnings : list of str
        The warnings of fitted distributions and of fields.
    sources : set of str
        The constants of a study that the distributions were made from.
    rebuild : callable or None
        For a study's inputs, makes them again from a dict of changed constants.

    Raises
    ------
    InputError
        If an input is not understood or none is random, or if the distributions cannot have these correlations.

    Examples
    --------
    >>> import numpy as np
    >>> import tailprob as tp
    >>> inputs = tp.Inputs({"R": tp.normal(10, 1), "S": tp.normal(5, 2), "k": 1.5}, {("R", "S"): 0.6})
    >>> inputs.labels, inputs.dim
    (('R', 'S', 'k'), 2)
    >>> inputs.to_x(np.array([[1.0, 0.0]])).round(3).tolist()
    [[11.0, 6.2, 1.5]]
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
        self.correlation = correlation
        self.correlation_kind = correlation_kind
        self.units: dict[str, str] = {}
        self.notes: dict[str, str] = {}
        self.sources: set[str] = set()
        self.rebuild: Callable[[Mapping[str, float]], Inputs] | None = None
        self.named = isinstance(marginals, Mapping)

        self.dim = self.size = 0
        self._placed: list[Placed] = []
        self._dependences: list[Correlated | Chained] = []
        self.columns: dict[str, int | slice] = {}
        for name, spec in specs.items():
            self._add(name, spec)
        if self.dim == 0 and not isinstance(self, FixedInputs):
            raise InputError("inputs is empty: give at least one random input.")
        self.warnings = [
            f"Input {self.owners[x.start]}: {warning}"
            for block, _, x in self._placed
            for warning in warnings_for(getattr(block, "distribution", block))
        ]

        self._pairs = {} if correlation is None else pairs_of(correlation, self.u_labels)
        if self._pairs:
            self._add_correlations()
        self.copulas = (copulas,) if isinstance(copulas, Copula) else tuple(copulas)
        for copula in self.copulas:
            columns = self._free_columns(copula)
            self._dependences.append(copula.placed(columns))
        self._move_rare_values_outward()

    def replacing(self, marginals: "Mapping[str, OneInput | Inputs]") -> "Inputs":
        """Return a copy in which some of the named inputs have other distributions or values.

        Parameters
        ----------
        marginals : dict
            The new inputs by name. The others stay, and so do the correlations and copulas.

        Returns
        -------
        Inputs
            The changed inputs.
        """
        merged = {**self.marginals, **marginals}
        changed = Inputs(merged, self.correlation, correlation_kind=self.correlation_kind, copulas=self.copulas)
        changed.units = self.units
        changed.notes = self.notes
        return changed

    @property
    def constants(self) -> dict[str, float]:
        """The values of the named scalar constants."""
        scalar_names = {column: name for name, column in self.columns.items() if isinstance(column, int)}
        return {
            scalar_names[x.start]: block.value
            for block, _, x in self._placed
            if isinstance(block, Constant) and x.start in scalar_names
        }

    def copula_slopes(self, u: Array) -> Array:
        """Return the gradient of the copula's log density with respect to the normal scores, at `u`.

        The result has the shape of `u`, and is 0 in the columns of independent inputs.
        """
        slopes = np.zeros(u.shape)
        for dependence in self._dependences:
            slopes[:, dependence.columns] = dependence.log_density_slopes(u[:, dependence.columns])
        return slopes

    @property
    def has_conditional(self) -> bool:
        """Whether any input is a `Conditional`."""
        return any(isinstance(placed.block, Conditional) for placed in self._placed)

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """One name for each column of x, such as `R` or `load[2]`."""
        labels: list[str] = []
        for name, columns in self.columns.items():
            if isinstance(columns, int):
                labels.append(name)
            else:
                labels += [f"{name}[{i}]" for i in range(columns.stop - columns.start)]
        return tuple(labels)

    @cached_property
    def u_labels(self) -> tuple[str, ...]:
        """One name for each standard normal. Those of a field are its terms, such as `clay.mode[0]`."""
        labels: list[str] = []
        for block, _, x in self._placed:
            stem = self.labels[x.start].partition("[")[0]
            is_one_each = block.dim == block.size and not isinstance(block, RandomField)
            labels += self.labels[x] if is_one_each else [f"{stem}.mode[{i}]" for i in range(block.dim)]
        return tuple(labels)

    @property
    def owners(self) -> list[str]:
        """The name of the input that each column of x belongs to."""
        owners: list[str] = []
        for name, columns in self.columns.items():
            width = 1 if isinstance(columns, int) else columns.stop - columns.start
            owners += [name] * width
        return owners

    @property
    def u_owners(self) -> list[str]:
        """The name of the input that each standard normal belongs to."""
        owners = self.owners
        return [owners[x.start] for block, _, x in self._placed for _ in range(block.dim)]

    @property
    def random_columns(self) -> list[int]:
        """The columns of x that are not constants."""
        return [column for block, _, x in self._placed if block.dim for column in range(x.start, x.stop)]

    @property
    def is_continuous(self) -> Mask:
        """Whether each column of x is random and continuous."""
        # The kind of a conditional input is known only once it is drawn, so it is judged at the median point.
        median_point = self.to_x(np.zeros((1, self.dim)))
        blocks = [block for block, _, _ in self._resolved(median_point)]
        return np.repeat([block.dim > 0 and not block.discrete for block in blocks], [block.size for block in blocks])

    @property
    def has_discrete(self) -> bool:
        """Whether any input, other than a conditional one, is discrete."""
        return any(placed.block.discrete for placed in self._placed)

    def to_x(self, u: Array) -> Array:
        """Map independent standard normals to values in the user's units.

        Parameters
        ----------
        u : ndarray of shape (n, dim)
            The points in standard normal space. Random draws give a sample of the inputs.

        Returns
        -------
        ndarray of shape (n, size)
            The values, in the order of `labels`.
        """
        z = self.correlated(u)
        if len(self._placed) == 1:
            return self._placed[0].block.given({}).to_x(z)
        x = np.empty((len(u), self.size), order="F")
        slab_rows = max(_LEAST_SLAB_ROWS, _SLAB_NUMBERS // self.size)
        for start in range(0, len(u), slab_rows):
            rows = slice(start, start + slab_rows)
            slab = z[rows]
            for block, z_columns, x_columns in self._resolved(x[rows]):
                x[rows, x_columns] = block.to_x(slab[:, z_columns])
        return x

    def to_u(self, x: Array) -> Array:
        """Map values in the user's units to independent standard normals, as the inverse of `to_x`.

        Parameters
        ----------
        x : ndarray of shape (n, size)
            The values, in the order of `labels`.

        Returns
        -------
        ndarray of shape (n, dim)
            The points in standard normal space. A discrete value maps to the upper end of its interval.
        """
        z = np.hstack([block.to_z(x[:, x_columns]) for block, _, x_columns in self._resolved(x)])
        return self._uncorrelated(z)

    def to_typical_u(self, x: Array) -> Array:
        """Return standard normals that give the values `x`, with a discrete value at the middle of its interval."""
        z = np.hstack([block.to_typical_z(x[:, x_columns]) for block, _, x_columns in self._resolved(x)])
        return self._uncorrelated(z)

    def with_scores(self, u: Array, scores: Mapping[int, float]) -> Array:
        """Return the points `u`, moved so that some inputs have given normal scores and the others keep theirs.

        `scores` maps a column of z to the value that it is to have at every point. `u` is not changed.
        """
        if not scores:
            return u
        z = self.correlated(u).copy()
        z[:, list(scores)] = list(scores.values())
        return self._uncorrelated(z)

    def _uncorrelated(self, z: Array) -> Array:
        """Return the independent standard normals for the normal scores `z`, which are overwritten."""
        for dependence in self._dependences:
            z[:, dependence.columns] = dependence.independent(z[:, dependence.columns])
        return z

    def correlated(self, u: Array) -> Array:
        """Return the inputs' normal scores z for the points `u`. For independent inputs that is `u` itself."""
        z = u.copy() if self._dependences else u
        for dependence in self._dependences:
            z[:, dependence.columns] = dependence.scores(u[:, dependence.columns])
        return z

    def gradient_in_scores(self, u: Array, gradients: Array) -> Array:
        """Convert gradients with respect to u into gradients with respect to the normal scores.

        `gradients` has one row for each of the points `u`.
        """
        gradients = gradients.copy()
        for dependence in self._dependences:
            gradients[:, dependence.columns] = dependence.by_scores(
                u[:, dependence.columns], gradients[:, dependence.columns]
            )
        return gradients

    def gradient_from_scores(self, u: Array, gradients: Array) -> Array:
        """Convert gradients with respect to the normal scores into gradients with respect to u.

        `gradients` has one row for each of the points `u`, and is overwritten.
        """
        for dependence in self._dependences:
            gradients[:, dependence.columns] = dependence.by_independent(
                u[:, dependence.columns], gradients[:, dependence.columns]
            )
        return gradients

    def partial_effects(self, u: Array, gradients: Array) -> Array:
        """Convert gradients with respect to u into the effect of each input with the others held fixed.

        An effect is the derivative with respect to one input's normal score. The result has the shape (n, dim).

        `gradients` has one row for each of the points `u`. For an element of a multivariate normal of full rank, the
        effect is the derivative with respect to that element, times its standard deviation.
        """
        effects = self.gradient_in_scores(u, gradients)
        for block, columns, _ in self.gaussian_vectors():
            sds = np.linalg.norm(block.factor, axis=1)
            effects[:, columns] = np.linalg.solve(block.factor.T, effects[:, columns].T).T * sds
        return effects

    def pull_back(self, u: Array, gradient: Array) -> Array:
        """Convert a gradient in the user's units into one in standard normal space, by the chain rule.

        Parameters
        ----------
        u : ndarray of shape (n, dim)
            The points.
        gradient : ndarray of shape (n, size)
            The gradient of a function with respect to x at each point.

        Returns
        -------
        ndarray of shape (n, dim)
            Its gradient with respect to u.
        """
        if self.has_conditional:
            # A conditional distribution is the user's code, so dx/du is taken by differences.
            moves = (self.to_x(u + step) - self.to_x(u - step) for step in _STEP * np.eye(self.dim))
            return np.column_stack([(gradient * move).sum(axis=1) / (2 * _STEP) for move in moves])
        z = self.correlated(u)
        x = self.to_x(u)
        by_block = [
            block.pull_back(z[:, z_columns], x[:, x_columns], gradient[:, x_columns])
            for block, z_columns, x_columns in self._resolved(x)
        ]
        if len(by_block) == 1 and not self._dependences:
            return by_block[0]
        return self.gradient_from_scores(u, np.hstack(by_block))

    def log_density(self, x: Array) -> Array:
        """Return the joint log density at each row of the values `x`, with the shape (n,)."""
        total = floats(sum(block.log_density(x[:, x_columns]) for block, _, x_columns in self._resolved(x)))
        if self._dependences:
            # A copula's density is phi(u) / (phi(z) |det dz/du|).
            inside = np.isfinite(total)
            u = self.to_u(x[inside])
            log_ratios = log_normal_density(u) - log_normal_density(self.correlated(u))
            for dependence in self._dependences:
                columns = dependence.columns
                total[inside] += log_ratios[:, columns].sum(axis=1) - dependence.log_stretch(u[:, columns])
        return total

    def by_name(self, x: Array) -> dict[str, Array]:
        """Return each input's values by name, as views of `x`, which is one point or a batch of them."""
        return {name: x[..., columns] for name, columns in self.columns.items()}

    def point(self, x: Array) -> InputValues:
        """Return one row of x as a dict by name, or as an array if the inputs have no names."""
        return {name: value.tolist() for name, value in self.by_name(x).items()} if self.named else x.copy()

    def unit_of(self, label: str) -> str:
        """Return the unit of the input with this label, such as `load[2]`, or "" if it has none."""
        return self.units.get(label.partition("[")[0], "")

    def describe(self) -> list[tuple[str, str]]:
        """Return a (name, distribution in words) pair for each input, or for each run of like inputs."""
        descriptions = []
        for block, _, x in self._placed:
            first, last = self.labels[x.start], self.labels[x.stop - 1]
            name = first if first == last else f"{first} to {last}"
            descriptions.append((name, block.describe()))
        return descriptions

    def scalar_distributions(self) -> dict[int, Any]:
        """Return, by column of u, the distribution of each input that one standard normal drives."""
        return {
            column: element_of(placed.block, column - placed.z.start)
            for placed in self._placed
            if isinstance(placed.block, Marginals | StandardNormals) and has_elements(placed.block)
            for column in range(placed.z.start, placed.z.stop)
        }

    def correlated_pairs(self) -> Mapping[tuple[str, str], float]:
        """Return the user's correlations, each under its pair of names."""
        return self._pairs

    def marginal_blocks(self) -> list[tuple[Marginals, slice]]:
        """Return each `Marginals` block, whose values each follow one normal score, with its columns in u."""
        return [(block, z) for block, z, _ in self._placed if isinstance(block, Marginals)]

    def gaussian_vectors(self) -> list[tuple[GaussianVector, slice, slice]]:
        """Return the multivariate normals of full rank, other than fields, each with its columns in u and in x."""
        return [
            (block, z, x) for block, z, x in self._placed if type(block) is GaussianVector and block.dim == block.size
        ]

    def fields(self) -> list[tuple[str, RandomField, slice]]:
        """Return the name, the field and its columns in u, for each random field."""
        return [(self.owners[x.start], block, z) for block, z, x in self._placed if isinstance(block, RandomField)]

    def relabel(self, labels: Sequence[str]) -> None:
        """Replace `labels` with other names, one for each column of x."""
        self.__dict__["labels"] = tuple(labels)

    def _resolved(self, x: Array) -> Iterator[tuple[Block, slice, slice]]:
        """Yield each block with its columns in z and x, with a conditional one resolved at the values `x`.

        A conditional input's distribution depends on the inputs before it. To resolve it is to make the block that has
        those parameters for each row of `x`. This is done only as it is yielded, so a caller can fill `x` block by
        block.
        """
        # These are views, so a conditional input sees the columns that were filled before it.
        values = self.by_name(x)
        return ((block.given(values), z_columns, x_columns) for block, z_columns, x_columns in self._placed)

    def _add(self, name: Any, spec: Any) -> None:
        """Append the input called `name`, which the user described by `spec`.

        This adds its blocks to `_placed`, grows `dim` and `size`, and sets `columns[name]`. A `spec` that is itself an
        `Inputs` also brings its dependences.
        """
        if not isinstance(name, str):
            raise InputError(f"The names of inputs must be strings, not {name!r}.")
        start = self.size
        inner_blocks = []
        if isinstance(spec, Inputs):
            if spec.has_conditional:
                raise InputError(f"The inputs in {name} hold a Conditional. Put it into the outer dict, by its name.")
            self._dependences += [replace(inner, columns=inner.columns + self.dim) for inner in spec._dependences]
            inner_blocks = [placed.block for placed in spec._placed]
        for block in inner_blocks or blocks_of(name if self.named else "inputs", spec):
            for parent in getattr(block, "parents", ()):
                if parent not in self.columns:
                    raise InputError(f"{name} is conditional on {parent!r}, which is not an input before it.")
            z_columns = slice(self.dim, self.dim + block.dim)
            x_columns = slice(self.size, self.size + block.size)
            self._placed.append(Placed(block, z_columns, x_columns))
            self.dim += block.dim
            self.size += block.size
        # A named scalar gets one column number, and anything else a slice. A distribution is a scalar if its block
        # `is_alike`, which means that its parameters are not arrays.
        is_number = isinstance(spec, Real) and not isinstance(spec, Integral)
        is_scalar = (
            is_number
            or isinstance(spec, Conditional | Constant)
            or (is_marginal(spec) and getattr(self._placed[-1].block, "is_alike", False))
        )
        self.columns[name] = start if is_scalar and self.named else slice(start, self.size)

    def _add_correlations(self) -> None:
        """Append the Gaussian copula of the user's pairs, or raise if one of its inputs is dependent already."""
        gaussian = correlated(self._pairs, self.correlation_kind, self.u_labels, self._scalar_law)
        if gaussian is None:
            return
        for dependence in self._dependences:
            shared = np.intersect1d(dependence.columns, gaussian.columns)
            if len(shared):
                raise self._already_dependent(shared[0])
        self._dependences.append(gaussian)

    def _move_rare_values_outward(self) -> None:
        """Replace the blocks of independent discrete inputs that have rare values between common ones.

        Such a value would take up a sliver of z near 0, where no search for failure would meet it. The new block has
        the same distribution, but gives those values in the upper tail of z.
        """
        dependent = {int(column) for dependence in self._dependences for column in dependence.columns}
        for i, (block, z, x) in enumerate(self._placed):
            if len(hidden_chances(block)) and dependent.isdisjoint(range(z.start, z.stop)):
                self._placed[i] = Placed(RareValuesOutward.of(block), z, x)

    def _free_columns(self, copula: Copula) -> Indices:
        """Return the columns of u that a copula joins, or raise if one has another dependence.

        They are in the order of `copula.names`. Each name must be that of a random scalar input, or of an element of a
        vector of independent ones.
        """
        if not isinstance(copula, Copula):
            raise InputError(f"copulas is a list of tp.Copula, not of {copula!r:.60}.")
        position = {label: i for i, label in enumerate(self.u_labels)}
        for name in copula.names:
            checks.one_of("random input in a copula", name, position)
            self._scalar_law(position[name])
            if any(position[name] in dependence.columns for dependence in self._dependences):
                raise InputError(f"{name} is in two copulas, or in a copula and the correlations. Keep it in one.")
        return np.array([position[name] for name in copula.names], np.intp)

    def _scalar_law(self, column: int) -> Any:
        """Return the distribution that this column of u drives, or raise if it drives no single input."""
        position = bisect.bisect_right(self._placed, column, key=lambda placed: placed.z.stop)
        block, z, _ = self._placed[position]
        if not isinstance(block, Marginals | StandardNormals) or not has_elements(block):
            raise self._already_dependent(column)
        return element_of(block, column - z.start)

    def _already_dependent(self, column: int) -> InputError:
        """Return the error for a `column` of u that cannot take a further dependence."""
        return InputError(f"{self.u_labels[column]} has a dependence of its own and cannot also be correlated.")


class FixedInputs(Inputs):
    """Inputs that may all be constants, for a problem whose randomness comes from a noise process.

    It adds no method. `Inputs.__init__` tests for this class, and then does not require a random input.
    """


InputsLike = Inputs | OneInput | Mapping[str, OneInput | Inputs]


def _refuse_whole_numbers(specs: Mapping[str, Any]) -> None:
    """Raise if some of the inputs in `specs`, but not all, are whole numbers.

    Such a number could mean either a constant or a count of standard normals.
    """
    counts = {name: spec for name, spec in specs.items() if isinstance(spec, Integral) and not isinstance(spec, bool)}
    if 0 < len(counts) < len(specs):
        name, count = next(iter(counts.items()))
        raise InputError(
            f"The input {name} is the whole number {count}. For a constant, write {count}.0. "
            f"For that many standard normals, write [tp.normal(0, 1)] * {count}."
        )


def as_inputs(spec: Any) -> Inputs:
    """Return `spec` itself if it is an `Inputs`, and otherwise the independent inputs that it describes."""
    return spec if isinstance(spec, Inputs) else Inputs(spec)
