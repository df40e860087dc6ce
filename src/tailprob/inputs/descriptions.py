"""An input's distribution in words, and the notes that a fit has left on it.

The functions that make distributions attach `given` (the user's own parameters, in words), and fits attach `observed`
and `warnings`. A law that is made from another, such as a truncated one, holds that other as its `parent`.
"""

from typing import Any

import numpy as np

from tailprob.basics.arrays import floats
from tailprob.inputs.laws import Law, Observed
from tailprob.inputs.quantiles import Distribution, family_of, parameters_of


def as_given(distribution: Distribution) -> str:
    """Return the distribution in words, with the parameters that the user gave, such as "gumbel, mean 10, sd 2"."""
    description = getattr(distribution, "given", None)
    if description:
        return str(description)
    if isinstance(distribution, Law):
        return distribution.describe()
    family = distribution.dist
    parameters = parameters_of(distribution)
    # SciPy keeps the values of a discrete table as `xk`.
    if hasattr(family, "xk"):
        return f"table of {len(family.xk):,} values"
    if type(family).__name__ == "rv_histogram":
        return "histogram from {:g} to {:g}".format(*distribution.support())
    if family_of(distribution) == "norm":
        return listed("normal", mean=parameters.get("loc", 0), sd=parameters.get("scale", 1))
    return listed(family_of(distribution), **parameters)


def listed(family: str, **parameters: Any) -> str:
    """Return a `family` name and its `parameters` as text, such as "normal, mean 1, sd 2", leaving out any None."""

    def shown(value: Any) -> str:
        return np.array2string(floats(value), precision=6, threshold=6) if np.ndim(value) else f"{floats(value):.6g}"

    return ", ".join([family, *(f"{name} {shown(value)}" for name, value in parameters.items() if value is not None)])


def described(distribution: Distribution) -> str:
    """Return the distribution in words, followed by its mean and sd unless it was given by those."""
    description = as_given(distribution)
    if np.ndim(distribution.support()[0]):
        return description
    with np.errstate(all="ignore"):
        mean, sd = float(distribution.mean()), float(distribution.std())
    # Moments within brackets are those of a parent law, and not of this one.
    stated = description.split(", ") if "(" not in description else []
    moments = [moment for moment in (f"mean {mean:.6g}", f"sd {sd:.6g}") if moment not in stated]
    return f"{description}: {', '.join(moments)}" if moments and np.isfinite(sd) else description


def observed_for(distribution: Distribution) -> Observed | None:
    """Return the extent of the data behind a law or behind its parents, or None if there are no data."""
    observed: Observed | None = getattr(distribution, "observed", None)
    if observed:
        return observed
    return observed_for(distribution.parent) if hasattr(distribution, "parent") else None


def warnings_for(distribution: Distribution) -> tuple[str, ...]:
    """Return the warnings of a fitted law, or of the fit that a law is made from."""
    warnings: tuple[str, ...] = getattr(distribution, "warnings", ())
    if warnings:
        return warnings
    return warnings_for(distribution.parent) if hasattr(distribution, "parent") else ()
