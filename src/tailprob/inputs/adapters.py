"""Turning whatever SciPy calls a distribution into an object with the methods of a frozen one.

SciPy has frozen distributions, tables, histograms, kernel densities and a newer set of classes. The rest of tailprob
sees only frozen distributions and `Law` objects, which have the same methods. A normal score is z = Phi^-1(F(x)).

A law is the distribution of one variable, and a `Law` is one that tailprob defines itself. A `spec` is whatever the
user gave as a distribution. An atom is a single value that has a probability above 0.
"""

import re
from collections.abc import Sequence
from numbers import Real
from typing import Any, cast

import numpy as np
from scipy import stats

from tailprob.basics import checks
from tailprob.basics.arrays import Array, floats
from tailprob.errors import InputError
from tailprob.inputs.atoms import WithAtoms
from tailprob.inputs.kinds import Marginal, MarginalLike
from tailprob.inputs.laws import Law, Observed, score_of
from tailprob.inputs.mixtures import MixtureLaw
from tailprob.inputs.quantiles import Distribution, general_quantile, is_discrete


class SciPyVariable(Law):
    """A random variable of SciPy's newer classes, under the method names of a frozen distribution.

    `variable` is an object with methods such as `icdf` and `ccdf`. The base class `Law` derives `cdf`, `sf`, `mean`,
    `std` and the like from the methods here.
    """

    def __init__(self, variable: Any) -> None:
        self._variable = variable
        self.is_discrete = any(kind.__name__ == "DiscreteDistribution" for kind in type(variable).__mro__)

    def from_score(self, z: Array) -> Array:
        """Return the values that have the normal scores `z`."""
        return general_quantile(self, z)

    def ppf(self, q: Any) -> Array:
        """Return the value that has the probability `q` below it."""
        return floats(self._variable.icdf(q))

    def isf(self, q: Any) -> Array:
        """Return the value that has the probability `q` above it."""
        if self.is_discrete:
            # SciPy's iccdf fails far out in a discrete tail. This is rough there, and `from_score` mends it.
            return floats(self._variable.icdf(1 - np.maximum(q, 1e-12)))
        return floats(self._variable.iccdf(q))

    def score(self, x: Any) -> Array:
        """Return the normal scores of the values `x`."""
        x = np.floor(x) if self.is_discrete else x
        with np.errstate(all="ignore"):
            return score_of(np.log(self._variable.cdf(x)), np.log(self._variable.ccdf(x)))

    def logpdf(self, x: Any) -> Array:
        """Return the log density at `x`."""
        with np.errstate(all="ignore"):
            return floats(self._variable.logpdf(x))

    def support(self) -> tuple[Any, Any]:
        """Return the lowest and the highest possible value."""
        return tuple(self._variable.support())

    def describe(self) -> str:
        """Return SciPy's text for the variable, on one line and with plain numbers."""
        return re.sub(r"np\.float64\((.*?)\)", r"\1", " ".join(repr(self._variable).split()))


def adapted(spec: Any) -> Distribution | None:
    """Return `spec` with the methods of a frozen distribution, or None if it is no law of one variable."""
    if isinstance(spec, Law) or (hasattr(spec, "dist") and hasattr(spec, "ppf")):
        return spec
    if isinstance(spec, stats.rv_continuous | stats.rv_discrete):
        # Histograms, tables and users' classes need no parameters. A bare stats.norm is a user's slip.
        is_complete = not spec.numargs and getattr(stats, spec.name, None) is not spec
        return spec() if is_complete else None
    if isinstance(spec, stats.gaussian_kde):
        return _kernel_density(spec) if spec.d == 1 else None
    if isinstance(spec, stats.Mixture):
        return mixture(spec.components, spec.weights)
    if isinstance(spec, stats.Normal):
        return stats.norm(spec.mu, spec.sigma)
    return SciPyVariable(spec) if hasattr(spec, "iccdf") and not isinstance(spec, type) else None


def marginal(what: str, spec: Any) -> Distribution:
    """Return `adapted(spec)`, or raise an InputError that calls the argument `what` if it is no distribution."""
    distribution = adapted(spec)
    if distribution is None:
        raise InputError(
            f"{what} must be a distribution, such as tp.gumbel(10, 2) or stats.norm(0, 1), not {spec!r:.60}."
        )
    return distribution


def mixture(components: Sequence[MarginalLike | float], weights: Sequence[float] | Array) -> Marginal:
    """Make the distribution of a variable that follows one of several components, chosen at random.

    Parameters
    ----------
    components : sequence of distributions or numbers
        Each is a continuous distribution of one variable, or a number that is taken exactly.
    weights : sequence of float
        The probability of each component. They sum to 1.

    Returns
    -------
    distribution
        The mixture, with the methods of a frozen SciPy distribution.

    Raises
    ------
    InputError
        If the weights do not match the components or do not sum to 1, or if a component is discrete or a vector.

    Examples
    --------
    >>> import tailprob as tp
    >>> load = tp.mixture([0.0, tp.normal(10, 2)], [0.9, 0.1])
    >>> round(load.mean(), 6)
    1.0
    """
    shares = checks.number_array("weights", weights, 1)
    if len(shares) != len(components) or (shares < 0).any() or abs(shares.sum() - 1) > 1e-6:
        raise InputError(f"A mixture of {len(components)} needs as many weights that sum to 1, not {shares.tolist()}.")
    atoms: dict[float, float] = {}  # the probability of each number among the components
    laws: list[Distribution] = []
    law_shares: list[float] = []
    for component, share in zip(components, (shares / shares.sum()).tolist()):
        if isinstance(component, Real):
            value = checks.finite_number("A mixture's component", component)
            if share:
                atoms[value] = atoms.get(value, 0) + share
        else:
            law = marginal("A mixture's component", component)
            if share:
                laws.append(law)
                law_shares.append(share)
    if any(is_discrete(law) or getattr(law, "has_atoms", False) or np.ndim(law.support()[0]) for law in laws):
        raise InputError("A mixture's components are continuous scalars, or numbers. List a discrete one's values.")
    values, chances = floats(sorted(atoms.items())).reshape(-1, 2).T
    if not laws:
        return cast(Marginal, stats.rv_discrete(values=(values, chances))())
    if not atoms:
        return MixtureLaw(laws, floats(law_shares))
    continuous = laws[0] if len(laws) == 1 else MixtureLaw(laws, floats(law_shares))
    return WithAtoms(continuous, values, chances, continuous_share=sum(law_shares))


def _kernel_density(density: Any) -> Law:
    """Return `density`, a one-dimensional `stats.gaussian_kde`, as a mixture with one normal for each data value."""
    data = floats(density.dataset[0])
    bandwidth = float(density.covariance[0, 0]) ** 0.5
    law = MixtureLaw(
        [stats.norm(data, bandwidth)], floats(density.weights), description=f"kernel density of {len(data):,} values"
    )
    law.observed = Observed(size=len(data), least=float(data.min()), most=float(data.max()))
    return law
