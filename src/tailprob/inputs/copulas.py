"""Copulas on groups of inputs, which say how their extremes come together.

A copula is held as a map from independent standard normals u to the inputs' dependent normal scores
z = Phi^-1(F(x)). This file checks the user's description and chooses that map. The maps are in `correlation`
(Gaussian), `archimedean` and `copula_maps` (Student and vines).
"""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from tailprob.basics import checks, labels
from tailprob.basics.arrays import Array, Indices
from tailprob.errors import InputError
from tailprob.files.columns import read_columns
from tailprob.files.text import FilePath
from tailprob.inputs import covariance
from tailprob.inputs.archimedean import Clayton, Frank, Gumbel
from tailprob.inputs.copula_maps import Chained, StudentTransform, Transform, VineTransform
from tailprob.inputs.correlation import Correlated
from tailprob.inputs.kendall import kendall_taus

_ARCHIMEDEAN: dict[str, type[Clayton | Frank | Gumbel]] = {"gumbel": Gumbel, "clayton": Clayton, "frank": Frank}
# An Archimedean copula's parameter grows without bound as tau nears 1, and its formulas then lose their digits.
_MOST_TAU = 0.98
# The most inputs in an Archimedean copula, whose conditional cdfs hold polynomials of about this degree.
_MOST_ARCHIMEDEAN = 50
# Fewer rows of data than this say next to nothing about a dependence.
_LEAST_ROWS = 10
# A fitted Student copula takes the likeliest of these degrees of freedom.
_TRIED_DOFS = np.geomspace(2, 64, 21)
# pyvinecopulib cuts probabilities at 1e-10, and its inverses lose digits from about this probability down.
VINE_LIMIT = 1e-7
_FAMILY_ALIASES = {"t": "student", "normal": "gaussian"}


class Vine(Protocol):
    """The part of a fitted `pyvinecopulib.Vinecop` that type checkers recognise it by.

    Attributes
    ----------
    dim : int
        The number of variables.
    var_types : sequence of str
        "c" for each continuous variable, and "d" for each discrete one.
    """

    dim: int
    var_types: Sequence[str]

    def inverse_rosenblatt(self, u: Array, /) -> Array:
        """Return dependent uniforms for independent ones, both of shape (n, dim)."""


class Copula:
    """The dependence within a group of inputs, given by Kendall's tau or fitted to data.

    Pass it to `Inputs` in the list `copulas`. The inputs keep their own distributions.

    Parameters
    ----------
    family : str or pyvinecopulib.Vinecop
        "gaussian", "student" (both tails come together), "gumbel" (high values do), "clayton" (low values do) or
        "frank" (neither does). A fitted vine of continuous variables takes no `tau`, `dof` or `data`.
    names : sequence of str
        The names of two or more inputs. An element of a vector is named like "load[2]".
    tau : float or array_like, optional
        Kendall's tau of every pair. For "gaussian" and "student" it may be a matrix in the order of `names`. The
        other families take 0 to 0.98, and a "frank" copula of two inputs takes -0.98 to 0.98. Give either `tau` or
        `data`.
    dof : float, optional
        The degrees of freedom of a "student" copula, at least 1. With `data` it is fitted by default.
    survival : bool, default False
        Whether to mirror the copula, which swaps its upper and lower tails.
    data : path, table or array_like, optional
        Ten or more joint observations to fit to: a CSV file, a table, or an array with a column for each name.
    columns : sequence of str, optional
        The columns of `data` that go with `names`. By default they have the same names.

    Attributes
    ----------
    family : str
        The family's name, or "vine".
    names : tuple of str
        The inputs that are joined.
    tau : float, ndarray or None
        The given or fitted tau: a matrix if it differs between pairs, and None for a vine.
    dof : float or None
        The given or fitted degrees of freedom.
    survival : bool
        Whether the copula is mirrored.

    Raises
    ------
    InputError
        If the arguments do not go together, or no copula of the family has such taus.

    Examples
    --------
    >>> import tailprob as tp
    >>> storms = tp.Copula("gumbel", ["wind", "wave"], tau=0.5)
    >>> inputs = tp.Inputs({"wind": tp.gumbel(25, 4), "wave": tp.weibull(6, 2)}, copulas=[storms])
    >>> storms.describe()
    'gumbel, tau 0.5'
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
        self.names = tuple(names)
        self.survival = bool(survival)
        self.dof = dof
        self.tau: float | Array | None = None
        self._transform: Transform
        if not isinstance(family, str):
            self._check_vine(family, has_parameters=tau is not None or dof is not None or data is not None)
            self.family = "vine"
            self._transform = VineTransform(family)
            return
        self.family = _FAMILY_ALIASES.get(family.lower(), family.lower())
        checks.one_of("copula", self.family, ("gaussian", "student", *_ARCHIMEDEAN))
        if (tau is None) == (data is None):
            raise InputError(f"The copula of {self._listed} needs exactly one of tau and data.")
        if dof is not None and self.family != "student":
            raise InputError(f"dof belongs to a student copula, not to the {self.family} one of {self._listed}.")
        sample = None if data is None else _sample(data, columns or self.names)
        taus = self._tau_matrix(tau) if sample is None else kendall_taus(sample)
        self._transform = self._archimedean(taus) if self.family in _ARCHIMEDEAN else self._elliptical(taus, sample)

    def describe(self) -> str:
        """Return the family and its parameters in words, such as "gumbel, tau 0.5"."""
        phrases = [f"mirrored {self.family}" if self.survival else self.family]
        if self.tau is not None:
            phrases.append("tau by pairs" if np.ndim(self.tau) else f"tau {self.tau:.4g}")
        if self.dof:
            phrases.append(f"{self.dof:.3g} degrees of freedom")
        return ", ".join(phrases)

    def __repr__(self) -> str:
        return f"<Copula of {self._listed}: {self.describe()}>"

    def placed(self, columns: Indices) -> "Correlated | Chained":
        """Return the copula's map from u to z, for use within a problem's inputs.

        `columns` holds, for each of the `names`, its position among all the problem's standard normals.

        The map has these `columns`, and the methods `scores`, from u to z, and `independent`, from z to u. It is a
        linear `Correlated` for a Gaussian copula or independent inputs, and otherwise a `Chained`.
        """
        if isinstance(self._transform, Correlated):
            return Correlated(columns, self._transform.root)
        return Chained(columns, self._transform, side=-1 if self.survival else 1)

    @property
    def _listed(self) -> str:
        """The inputs' names, joined for a message."""
        return ", ".join(self.names)

    def _check_vine(self, vine: Vine, *, has_parameters: bool) -> None:
        """Raise unless `vine` is a Vinecop with one continuous variable for each name.

        It also raises if `has_parameters`, which says that the user gave tau, dof or data as well.
        """
        # Other classes have the same methods, and map to other things than uniforms.
        if not any(kind.__name__ == "Vinecop" for kind in type(vine).__mro__):
            raise InputError(
                f"A copula's family is a name or a pyvinecopulib.Vinecop, not a {type(vine).__name__}. "
                "Of a Vinedist, pass its copula here and its marginals as the inputs."
            )
        if vine.dim != len(self.names) or "d" in vine.var_types or has_parameters:
            raise InputError(
                f"A vine for {self._listed} needs {len(self.names)} continuous variables, and no tau, dof or data."
            )

    def _tau_matrix(self, tau: Any) -> Array:
        """Return the user's `tau`, a number or a matrix, as a checked matrix in the order of the names."""
        name = f"The tau of {self._listed}"
        if np.ndim(tau):
            if self.family in _ARCHIMEDEAN:
                raise InputError(f"{name} is one number for a {self.family} copula.")
            return covariance.correlation_matrix(name, labels.ordered(name, tau, self.names), self.names)
        return np.where(np.eye(len(self.names)), 1.0, checks.finite_number(name, tau))

    def _archimedean(self, taus: Array) -> Transform:
        """Return the map of a Gumbel, Clayton or Frank copula, and set `tau` to the mean over the pairs.

        `taus` is the matrix of Kendall's taus in the order of the names. A mean of 0 gives the map of independent
        inputs.
        """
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
        return _ARCHIMEDEAN[self.family].by_tau(tau) if tau else Correlated(columns=np.arange(size), root=np.eye(size))

    def _elliptical(self, taus: Array, sample: Array | None) -> Transform:
        """Return the map of a Gaussian or Student copula, whose correlations are sin(pi tau / 2).

        `taus` is the matrix of Kendall's taus. `sample` holds the observations with a column for each name, or is None
        if there are none. This sets `self.tau`, and fits a Student copula's `self.dof` to the sample if the user gave
        none.
        """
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
            return Correlated(columns=np.arange(len(taus)), root=root)
        if self.dof is None and sample is None:
            raise InputError(f"The student copula of {self._listed} needs dof, its degrees of freedom.")
        if self.dof is None and sample is not None:
            self.dof = float(max(_TRIED_DOFS, key=lambda dof: _student_likelihood(sample, root, dof)))
        if checks.positive("dof", self.dof) < 1:
            raise InputError(f"The dof of the copula of {self._listed} must be at least 1, not {self.dof}.")
        return StudentTransform(root, dof=float(self.dof or 1))


def _student_likelihood(sample: Array, root: Array, dof: float) -> float:
    """Return the log likelihood of a Student copula for the ranks of `sample`, which has a column for each input.

    The copula has `dof` degrees of freedom, and the correlation matrix root @ root.T.
    """
    t = special.stdtrit(dof, stats.rankdata(sample, axis=0) / (len(sample) + 1))
    joint = stats.multivariate_t(shape=root @ root.T, df=dof).logpdf(t).sum()
    return float(joint - stats.t.logpdf(t, dof).sum())


def _sample(data: Any, names: Sequence[str]) -> Array:
    """Return the checked observations in `data`, with the shape (rows, len(names)).

    `data` is a file's path or a table, whose columns are chosen by their `names`, or an array in that order.
    """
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
