"""Copulas on groups of inputs: how their extremes come together."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, special, stats

from tailprob.basics import checks, labels
from tailprob.basics.arrays import Array, Indices, floats
from tailprob.errors import InputError
from tailprob.files.columns import read_columns
from tailprob.files.text import FilePath
from tailprob.inputs import covariance
from tailprob.inputs.archimedean import Clayton, Frank, Gumbel
from tailprob.inputs.correlation import Correlated
from tailprob.inputs.kendall import kendall_taus

_ARCHIMEDEAN: dict[str, type[Clayton | Frank | Gumbel]] = {"gumbel": Gumbel, "clayton": Clayton, "frank": Frank}
_MOST_TAU, _MOST_ARCHIMEDEAN, _LEAST_ROWS = 0.98, 50, 10
_TRIED_DOFS = np.geomspace(2, 64, 21)
_STEP = 1e-4  # of differences in u
VINE_LIMIT = 1e-7  # pyvinecopulib cuts probabilities at 1e-10, and its inverses lose digits from about here


class Transform(Protocol):
    def scores(self, u: Array) -> Array: ...

    def independent(self, z: Array) -> Array: ...


class Vine(Protocol):
    """A fitted `pyvinecopulib.Vinecop`."""

    dim: int
    var_types: Sequence[str]

    def inverse_rosenblatt(self, u: Array, /) -> Array: ...


class Copula:
    """The dependence of the inputs in `names`, by Kendall's `tau` or fitted to `data`.

    `family` is "gaussian", "student" (with `dof`), "gumbel" (high values come together), "clayton" (low ones do) or
    "frank"; or a fitted `pyvinecopulib.Vinecop`. `survival` mirrors it. For the first two, `tau` may be a matrix.
    `data` is a CSV file, a table or an array with a column for each name, or for each of `columns`.
    """

    def __init__(
        self,
        family: str | Vine,
        names: Sequence[str],
        tau: ArrayLike | None = None,
        *,
        dof: float | None = None,
        survival: bool = False,
        data: ArrayLike | Mapping[str, ArrayLike] | FilePath | None = None,
        columns: Sequence[str] | None = None,
    ) -> None:
        if isinstance(names, str) or len(set(names)) != len(names) or len(names) < 2:
            raise InputError(f"A copula joins a list of two or more different inputs, not {names!r}.")
        self.names, self.survival, self.dof = tuple(names), bool(survival), dof
        self.tau: float | Array | None = None
        self._transform: Transform
        if not isinstance(family, str):
            # Other classes have the same methods, and map to other things than uniforms.
            if not any(kind.__name__ == "Vinecop" for kind in type(family).__mro__):
                raise InputError(
                    f"A copula's family is a name or a pyvinecopulib.Vinecop, not a {type(family).__name__}. "
                    "Of a Vinedist, pass its copula here and its marginals as the inputs."
                )
            if family.dim != len(names) or "d" in family.var_types or not (tau is dof is data is None):
                raise InputError(
                    f"A vine for {self._listed} needs {len(names)} continuous variables, and no tau, dof or data."
                )
            self.family, self._transform = "vine", _Vine(family)
            return
        self.family = {"t": "student", "normal": "gaussian"}.get(str(family).lower(), str(family).lower())
        checks.one_of("copula", self.family, ("gaussian", "student", *_ARCHIMEDEAN))
        if (tau is None) == (data is None):
            raise InputError(f"The copula of {self._listed} needs exactly one of tau and data.")
        if dof is not None and self.family != "student":
            raise InputError(f"dof belongs to a student copula, not to the {self.family} one of {self._listed}.")
        sample = None if data is None else _sample(data, columns or self.names)
        taus = self._checked(tau) if sample is None else kendall_taus(sample)
        self._transform = self._archimedean(taus) if self.family in _ARCHIMEDEAN else self._elliptical(taus, sample)

    def describe(self) -> str:
        tau = "" if self.tau is None else ", tau by pairs" if np.ndim(self.tau) else f", tau {self.tau:.4g}"
        dof = f", {self.dof:.3g} degrees of freedom" if self.dof else ""
        return f"{'mirrored ' * self.survival}{self.family}{tau}{dof}"

    def __repr__(self) -> str:
        return f"<Copula of {self._listed}: {self.describe()}>"

    def placed(self, columns: Indices) -> "Correlated | Chained":
        if isinstance(self._transform, Correlated):
            return Correlated(columns, self._transform.root)
        return Chained(columns, self._transform, -1 if self.survival else 1)

    @property
    def _listed(self) -> str:
        return ", ".join(self.names)

    def _checked(self, tau: Any) -> Array:
        name = f"The tau of {self._listed}"
        if np.ndim(tau):
            if self.family in _ARCHIMEDEAN:
                raise InputError(f"{name} is one number for a {self.family} copula.")
            return covariance.correlation_matrix(name, labels.ordered(name, tau, self.names), self.names)
        return np.where(np.eye(len(self.names)), 1.0, checks.finite_number(name, tau))

    def _archimedean(self, taus: Array) -> Transform:
        size = len(self.names)
        self.tau = tau = float(taus[np.triu_indices(size, 1)].mean())
        least = -_MOST_TAU if self.family == "frank" and size == 2 else 0
        if not least <= tau <= _MOST_TAU:
            raise InputError(
                f"A {self.family} copula of {self._listed} takes a tau from {least} to {_MOST_TAU}, not {tau:.4g}. "
                "Inputs that move against each other need a gaussian or a student one."
            )
        if size > _MOST_ARCHIMEDEAN:
            raise InputError(f"A {self.family} copula joins at most {_MOST_ARCHIMEDEAN} inputs, not {size}.")
        return _ARCHIMEDEAN[self.family].by_tau(tau) if tau else Correlated(np.arange(size), np.eye(size))

    def _elliptical(self, taus: Array, sample: Array | None) -> Transform:
        pairs = taus[np.triu_indices(len(taus), 1)]
        self.tau = taus if np.ptp(pairs) else float(pairs[0])
        root = covariance.square_root(
            f"The correlation that the taus of {self._listed} give", np.sin(np.pi / 2 * taus), self.names
        )
        if root.shape[1] < len(taus) or np.abs(pairs).max() >= 1:
            raise InputError(
                f"The taus of {self._listed} must lie between -1 and 1, and make none a function of the others."
            )
        if self.family == "gaussian":
            return Correlated(np.arange(len(taus)), root)
        if self.dof is None and sample is None:
            raise InputError(f"The student copula of {self._listed} needs dof, its degrees of freedom.")
        if self.dof is None and sample is not None:
            self.dof = float(max(_TRIED_DOFS, key=lambda dof: _student_likelihood(sample, root, dof)))
        if checks.positive("dof", self.dof) < 1:
            raise InputError(f"The dof of the copula of {self._listed} must be at least 1, not {self.dof}.")
        return _Student(root, float(self.dof or 1))


@dataclass(frozen=True, eq=False)
class Chained:
    """Like `Correlated`, for a map that is not linear. Its slopes are by differences, which cost no model call."""

    columns: Indices
    transform: Transform
    side: int

    def scores(self, u: Array) -> Array:
        return self.side * self.transform.scores(self.side * u)

    def independent(self, z: Array) -> Array:
        return self.side * self.transform.independent(self.side * z)

    def by_independent(self, u: Array, gradients: Array) -> Array:
        return floats(np.einsum("nij,nj->ni", self._slopes(u), gradients))

    def by_scores(self, u: Array, gradients: Array) -> Array:
        return floats(np.einsum("nij,nj->ni", np.linalg.pinv(self._slopes(u)), gradients))

    def log_stretch(self, u: Array) -> Array:
        return floats(np.linalg.slogdet(self._slopes(u))[1])

    def log_density_slopes(self, u: Array) -> Array:
        steps = 10 * _STEP * np.eye(u.shape[1])
        slopes = np.column_stack([self.log_stretch(u + step) - self.log_stretch(u - step) for step in steps])
        return self.scores(u) - self.by_scores(u, u + slopes / (20 * _STEP))

    def _slopes(self, u: Array) -> Array:
        """With the shape (point, u, score)."""
        size = u.shape[1]
        moved = u[:, None, None] + _STEP * floats([np.eye(size), -np.eye(size)])
        ahead, behind = self.scores(moved.reshape(-1, size)).reshape(moved.shape).transpose(1, 0, 2, 3)
        return floats((ahead - behind) / (2 * _STEP))


@dataclass(frozen=True, eq=False)
class _Student:
    """Given k coordinates of a spherical Student vector, the next is Student's with k more degrees of freedom."""

    root: Array
    dof: float

    def scores(self, u: Array) -> Array:
        spherical, squares = np.empty(u.shape), np.full(len(u), self.dof)
        for k in range(u.shape[1]):
            spherical[:, k] = _student_value(u[:, k], self.dof + k) * np.sqrt(squares / (self.dof + k))
            squares = squares + spherical[:, k] ** 2
        return np.column_stack([u[:, 0], _student_score(spherical @ self.root[1:].T, self.dof)])

    def independent(self, z: Array) -> Array:
        spherical = linalg.solve_triangular(self.root, _student_value(z, self.dof).T, lower=True).T
        dofs = self.dof + np.arange(z.shape[1])
        before = self.dof + np.cumsum(np.column_stack([0 * z[:, 0], spherical[:, :-1] ** 2]), axis=1)
        return _student_score(spherical * np.sqrt(dofs / before), dofs)


def _student_value(z: Array, dof: float) -> Array:
    # The reach keeps the value's square within a float.
    tail = special.ndtr(-np.minimum(np.abs(z), min(37, 17 * dof**0.5)))
    values = -special.stdtrit(dof, tail)
    if (far := tail < 1e-9).any():
        values[far] = np.sqrt(dof * (1 / special.betaincinv(dof / 2, 0.5, 2 * tail[far]) - 1))
    return floats(np.sign(z) * values)


def _student_score(t: Array, dof: Any) -> Array:
    return floats(-np.sign(t) * special.ndtri(np.maximum(special.stdtr(dof, -np.abs(t)), 1e-300)))


def _student_likelihood(sample: Array, root: Array, dof: float) -> float:
    t = special.stdtrit(dof, stats.rankdata(sample, axis=0) / (len(sample) + 1))
    return float(stats.multivariate_t(shape=root @ root.T, df=dof).logpdf(t).sum() - stats.t.logpdf(t, dof).sum())


@dataclass(frozen=True, eq=False)
class _Vine:
    vine: Any

    def scores(self, u: Array) -> Array:
        return self._through(self.vine.inverse_rosenblatt, u)

    def independent(self, z: Array) -> Array:
        return self._through(self.vine.rosenblatt, z)

    def _through(self, transform: Any, z: Array) -> Array:
        uniform = transform(np.asfortranarray(np.clip(special.ndtr(z), 1e-10, 1 - 1e-10))) if len(z) else z
        return floats(special.ndtri(np.clip(uniform, 1e-12, 1 - 1e-12)))


def _sample(data: Any, names: Sequence[str]) -> Array:
    if isinstance(data, str | os.PathLike):
        data = read_columns(data, names)[1]
    elif hasattr(data, "keys"):
        for name in names:
            checks.one_of("column of the copula's data", name, list(map(str, data.keys())))
        data = checks.number_array("data", [data[name] for name in names], 2).T
    sample = checks.number_array("data", data, 2)
    if sample.shape[1] != len(names) or len(sample) < _LEAST_ROWS:
        raise InputError(
            f"A copula's data need {len(names)} columns and {_LEAST_ROWS} rows or more, not the shape {sample.shape}."
        )
    for name, column in zip(names, sample.T):
        if not np.ptp(column):
            raise InputError(f"The data of {name} are constant, so they show no dependence.")
    return sample
