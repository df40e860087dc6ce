"""Whatever SciPy calls a distribution, with the methods of a frozen one."""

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


class Modern(Law):
    """One of SciPy's newer classes, which name their methods otherwise."""

    def __init__(self, variable: Any) -> None:
        self._variable = variable
        self.is_discrete = any(kind.__name__ == "DiscreteDistribution" for kind in type(variable).__mro__)

    def from_score(self, z: Array) -> Array:
        return general_quantile(self, z)

    def ppf(self, q: Any) -> Array:
        return floats(self._variable.icdf(q))

    def isf(self, q: Any) -> Array:
        # SciPy's own fails far out in a discrete tail, where `from_score` mends this one.
        return floats(self._variable.icdf(1 - np.maximum(q, 1e-12)) if self.is_discrete else self._variable.iccdf(q))

    def score(self, x: Any) -> Array:
        x = np.floor(x) if self.is_discrete else x
        with np.errstate(all="ignore"):
            return score_of(np.log(self._variable.cdf(x)), np.log(self._variable.ccdf(x)))

    def logpdf(self, x: Any) -> Array:
        with np.errstate(all="ignore"):
            return floats(self._variable.logpdf(x))

    def support(self) -> tuple[Any, Any]:
        return tuple(self._variable.support())

    def describe(self) -> str:
        return re.sub(r"np\.float64\((.*?)\)", r"\1", " ".join(repr(self._variable).split()))


def adapted(spec: Any) -> Distribution | None:
    """None if it is no distribution of one variable."""
    if isinstance(spec, Law) or (hasattr(spec, "dist") and hasattr(spec, "ppf")):
        return spec
    if isinstance(spec, stats.rv_continuous | stats.rv_discrete):
        # Histograms, tables and users' own classes are whole as they are. stats.norm has had its parameters forgotten.
        is_whole = not spec.numargs and getattr(stats, spec.name, None) is not spec
        return spec() if is_whole else None
    if isinstance(spec, stats.gaussian_kde):
        return _kernel_density(spec) if spec.d == 1 else None
    if isinstance(spec, stats.Mixture):
        return mixture(spec.components, spec.weights)
    if isinstance(spec, stats.Normal):
        return stats.norm(spec.mu, spec.sigma)
    return Modern(spec) if hasattr(spec, "iccdf") and not isinstance(spec, type) else None


def marginal(what: str, spec: Any) -> Distribution:
    if (found := adapted(spec)) is None:
        raise InputError(
            f"{what} must be a distribution, such as tp.gumbel(10, 2) or stats.norm(0, 1), not {spec!r:.60}."
        )
    return found


def mixture(components: Sequence[MarginalLike | float], weights: Sequence[float] | Array) -> Marginal:
    """One of the `components`, each with the chance in `weights`. Each is a continuous law, or a number."""
    shares = checks.number_array("weights", weights, 1)
    if len(shares) != len(components) or (shares < 0).any() or abs(shares.sum() - 1) > 1e-6:
        raise InputError(f"A mixture of {len(components)} needs as many weights that sum to 1, not {shares.tolist()}.")
    atoms, parts, rest = dict[float, float](), list[Distribution](), list[float]()
    for part, share in zip(components, (shares / shares.sum()).tolist()):
        if isinstance(part, Real):
            value = checks.finite_number("A mixture's component", part)
            atoms |= {value: atoms.get(value, 0) + share} if share else {}
        elif (law := marginal("A mixture's component", part)) and share:
            parts, rest = [*parts, law], [*rest, share]
    if any(is_discrete(part) or getattr(part, "has_atoms", False) or np.ndim(part.support()[0]) for part in parts):
        raise InputError("A mixture's components are continuous scalars, or numbers. List a discrete one's values.")
    values, chances = floats(sorted(atoms.items())).reshape(-1, 2).T
    if not parts:
        return cast(Marginal, stats.rv_discrete(values=(values, chances))())
    smooth = parts[0] if len(parts) == 1 and atoms else MixtureLaw(parts, floats(rest))
    return WithAtoms(smooth, values, chances, sum(rest)) if atoms else smooth


def _kernel_density(density: Any) -> Law:
    data, width = floats(density.dataset[0]), float(density.covariance[0, 0]) ** 0.5
    law = MixtureLaw([stats.norm(data, width)], floats(density.weights), f"kernel density of {len(data):,} values")
    law.observed = Observed(len(data), float(data.min()), float(data.max()))
    return law
