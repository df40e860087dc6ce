"""Common distributions, made from the figures that engineers have of them. Each is a frozen SciPy distribution.

Most are placed by a mean, a median or a design code's characteristic value, and spread by a standard deviation or a
coefficient of variation. Each carries the user's figures in words as `given`, and any `characteristic` value.

A "figure" is one such number that the user gave, and is None if it was not given. A figure for the "place" is the mean,
the median or the characteristic value. `family` is the distribution's name, such as "gumbel".
"""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from scipy import special, stats

from tailprob.basics import checks
from tailprob.basics.arrays import Array
from tailprob.errors import InputError
from tailprob.inputs.descriptions import listed
from tailprob.inputs.kinds import Marginal
from tailprob.inputs.moments import POSITIVE_FAMILIES, by_moments, mean_for
from tailprob.inputs.quantiles import Distribution, parameters_of

Number = float | Array  # an array has a value for each sample, as in a conditional input
Figure = Number | None
STANDARD_NORMAL = stats.norm()


def normal(
    mean: Figure = None,
    sd: Figure = None,
    *,
    cv: Figure = None,
    median: Figure = None,
    characteristic: Figure = None,
    fractile: float | None = None,
) -> Marginal:
    """Make a normal distribution from one figure for its place and one for its spread.

    Give one of `mean`, `median` and `characteristic`, and one of `sd` and `cv`. Within a `Conditional`, a figure may
    be an array with one entry for each sample.

    Parameters
    ----------
    mean, sd : float or ndarray, optional
        The mean and the standard deviation, in the variable's unit.
    cv : float or ndarray, optional
        The coefficient of variation, sd / |mean|.
    median : float or ndarray, optional
        The median.
    characteristic : float or ndarray, optional
        A design code's characteristic value, which has the probability `fractile` under it.
    fractile : float, optional
        That probability, such as 0.05 for a strength or 0.98 for a yearly load.

    Returns
    -------
    distribution
        A frozen SciPy distribution.

    Raises
    ------
    InputError
        If the figures do not go together, or no distribution of the family has them.

    Examples
    --------
    >>> import tailprob as tp
    >>> strength = tp.normal(characteristic=30, fractile=0.05, sd=5)
    >>> round(float(strength.mean()), 1)
    38.2
    """
    return _placed("normal", mean, sd, cv, median, characteristic, fractile)


def lognormal(
    mean: Figure = None,
    sd: Figure = None,
    *,
    cv: Figure = None,
    median: Figure = None,
    characteristic: Figure = None,
    fractile: float | None = None,
    log_mean: Figure = None,
    log_sd: Figure = None,
    shift: float = 0.0,
) -> Marginal:
    """Make a lognormal distribution, from figures of the variable itself or of its logarithm.

    Give one of `mean`, `median`, `characteristic` and `log_mean`, and one of `sd`, `cv` and `log_sd`. The first two
    arguments are the mean and sd of the variable, and not of its logarithm.

    Parameters
    ----------
    mean, sd : float or ndarray, optional
        The mean and the standard deviation, in the variable's unit.
    cv : float or ndarray, optional
        The coefficient of variation, sd / |mean|.
    median : float or ndarray, optional
        The median.
    characteristic : float or ndarray, optional
        A design code's characteristic value, which has the probability `fractile` under it.
    fractile : float, optional
        That probability, such as 0.05 for a strength or 0.98 for a yearly load.
    log_mean : float or ndarray, optional
        The mean of the natural logarithm of the variable less its shift. It needs `log_sd`.
    log_sd : float or ndarray, optional
        The standard deviation of that logarithm.
    shift : float, default 0
        The lower bound of the variable.

    Returns
    -------
    distribution
        A frozen SciPy distribution.

    Raises
    ------
    InputError
        If the figures do not go together, or no distribution of the family has them.

    Examples
    --------
    >>> import tailprob as tp
    >>> round(float(tp.lognormal(mean=100, cv=0.3).median()), 1)
    95.8
    """
    figures = {"mean": mean, "median": median, "characteristic": characteristic, "log_mean": log_mean}
    shift = checks.finite_number("shift", shift)
    if log_sd is None and log_mean is None:
        return _placed("lognormal", mean, sd, cv, median, characteristic, fractile, shift)
    _only("lognormal", {"log_sd": log_sd}, sd, cv)
    name, value = _one_place("lognormal", figures, fractile)
    sigma = _checked("The log_sd of a lognormal input", log_sd, is_positive=True)
    if name == "log_mean":
        mu = value
    else:
        unshifted = _checked(f"The {name} of a lognormal input, less its shift,", value - shift, is_positive=True)
        offset = sigma**2 / 2 if name == "mean" else sigma * special.ndtri(fractile or 0.5)
        mu = np.log(unshifted) - offset
    law = stats.lognorm(sigma, loc=shift, scale=np.exp(mu))
    return _named(law, "lognormal", **figures, fractile=fractile, log_sd=log_sd, shift=shift or None)


def gumbel(
    mean: Figure = None,
    sd: Figure = None,
    *,
    cv: Figure = None,
    median: Figure = None,
    characteristic: Figure = None,
    fractile: float | None = None,
    location: Figure = None,
    scale: Figure = None,
) -> Marginal:
    """Make a Gumbel distribution of maxima, with the cdf exp(-exp(-(x - location) / scale)).

    Give one of `mean`, `median` and `characteristic`, and one of `sd` and `cv`. Or give only `location` and `scale`.

    Parameters
    ----------
    mean, sd : float or ndarray, optional
        The mean and the standard deviation, in the variable's unit.
    cv : float or ndarray, optional
        The coefficient of variation, sd / |mean|.
    median : float or ndarray, optional
        The median.
    characteristic : float or ndarray, optional
        A design code's characteristic value, which has the probability `fractile` under it.
    fractile : float, optional
        That probability, such as 0.05 for a strength or 0.98 for a yearly load.
    location, scale : float or ndarray, optional
        The mode and the positive scale, in the variable's unit.

    Returns
    -------
    distribution
        A frozen SciPy distribution.

    Raises
    ------
    InputError
        If the figures do not go together, or no distribution of the family has them.
    """
    if location is None and scale is None:
        return _placed("gumbel", mean, sd, cv, median, characteristic, fractile)
    parameters = _only("gumbel", {"location": location, "scale": scale}, mean, sd, cv, median, characteristic, fractile)
    return _named(stats.gumbel_r(*parameters), "gumbel", location=location, scale=scale)


def weibull(
    mean: Figure = None,
    sd: Figure = None,
    *,
    cv: Figure = None,
    median: Figure = None,
    characteristic: Figure = None,
    fractile: float | None = None,
    shape: Figure = None,
    scale: Figure = None,
) -> Marginal:
    """Make a two-parameter Weibull distribution of minima, with the cdf 1 - exp(-(x / scale)^shape).

    Give one of `mean`, `median` and `characteristic`, and one of `sd` and `cv`. Or give only `shape` and `scale`.

    Parameters
    ----------
    mean, sd : float or ndarray, optional
        The mean and the standard deviation, in the variable's unit.
    cv : float or ndarray, optional
        The coefficient of variation, sd / |mean|.
    median : float or ndarray, optional
        The median.
    characteristic : float or ndarray, optional
        A design code's characteristic value, which has the probability `fractile` under it.
    fractile : float, optional
        That probability, such as 0.05 for a strength or 0.98 for a yearly load.
    shape, scale : float or ndarray, optional
        The positive shape, and the positive scale in the variable's unit.

    Returns
    -------
    distribution
        A frozen SciPy distribution.

    Raises
    ------
    InputError
        If the figures do not go together, or no distribution of the family has them.
    """
    if shape is None and scale is None:
        return _placed("weibull", mean, sd, cv, median, characteristic, fractile)
    k, size = _only("weibull", {"shape": shape, "scale": scale}, mean, sd, cv, median, characteristic, fractile)
    return _named(stats.weibull_min(k, scale=size), "weibull", shape=shape, scale=scale)


def gamma(
    mean: Figure = None,
    sd: Figure = None,
    *,
    cv: Figure = None,
    median: Figure = None,
    characteristic: Figure = None,
    fractile: float | None = None,
    shape: Figure = None,
    scale: Figure = None,
) -> Marginal:
    """Make a gamma distribution, whose density is proportional to x^(shape - 1) exp(-x / scale).

    Give one of `mean`, `median` and `characteristic`, and one of `sd` and `cv`. Or give only `shape` and `scale`.

    Parameters
    ----------
    mean, sd : float or ndarray, optional
        The mean and the standard deviation, in the variable's unit.
    cv : float or ndarray, optional
        The coefficient of variation, sd / |mean|.
    median : float or ndarray, optional
        The median.
    characteristic : float or ndarray, optional
        A design code's characteristic value, which has the probability `fractile` under it.
    fractile : float, optional
        That probability, such as 0.05 for a strength or 0.98 for a yearly load.
    shape, scale : float or ndarray, optional
        The positive shape, and the positive scale in the variable's unit.

    Returns
    -------
    distribution
        A frozen SciPy distribution.

    Raises
    ------
    InputError
        If the figures do not go together, or no distribution of the family has them.
    """
    if shape is None and scale is None:
        return _placed("gamma", mean, sd, cv, median, characteristic, fractile)
    k, size = _only("gamma", {"shape": shape, "scale": scale}, mean, sd, cv, median, characteristic, fractile)
    return _named(stats.gamma(k, scale=size), "gamma", shape=shape, scale=scale)


def uniform(
    mean: Figure = None,
    sd: Figure = None,
    *,
    cv: Figure = None,
    median: Figure = None,
    characteristic: Figure = None,
    fractile: float | None = None,
    lower: Figure = None,
    upper: Figure = None,
) -> Marginal:
    """Make a uniform distribution. Its first two arguments are the mean and the sd, and not the bounds.

    Give one of `mean`, `median` and `characteristic`, and one of `sd` and `cv`. Or give only `lower` and `upper`.

    Parameters
    ----------
    mean, sd : float or ndarray, optional
        The mean and the standard deviation, in the variable's unit.
    cv : float or ndarray, optional
        The coefficient of variation, sd / |mean|.
    median : float or ndarray, optional
        The median.
    characteristic : float or ndarray, optional
        A design code's characteristic value, which has the probability `fractile` under it.
    fractile : float, optional
        That probability, such as 0.05 for a strength or 0.98 for a yearly load.
    lower, upper : float or ndarray, optional
        The bounds, in the variable's unit.

    Returns
    -------
    distribution
        A frozen SciPy distribution.

    Raises
    ------
    InputError
        If the figures do not go together, or no distribution of the family has them.
    """
    if lower is None and upper is None:
        return _placed("uniform", mean, sd, cv, median, characteristic, fractile)
    low, high = _only("uniform", {"lower": lower, "upper": upper}, mean, sd, cv, median, characteristic, fractile)
    if np.any(low >= high):
        raise InputError(f"A uniform input needs lower < upper, not {lower} and {upper}.")
    return _named(stats.uniform(low, high - low), "uniform", lower=lower, upper=upper)


def gev(location: Number, scale: Number, shape: Number) -> Marginal:
    """Make a generalised extreme value distribution, with the cdf exp(-(1 + shape (x - location) / scale)^(-1/shape)).

    Parameters
    ----------
    location, scale : float or ndarray
        The location and the positive scale, in the variable's unit.
    shape : float or ndarray
        Positive for a heavy upper tail, 0 for a Gumbel, and negative for an upper bound. SciPy's has the other sign.

    Returns
    -------
    distribution
        A frozen SciPy distribution.

    Raises
    ------
    InputError
        If the figures do not go together, or no distribution of the family has them.
    """
    place, size = _only("gev", {"location": location, "scale": scale})
    law = stats.genextreme(-_checked("The shape of a gev input", shape), place, size)
    return _named(law, "gev", location=location, scale=scale, shape=shape)


def beta(mean: Number, sd: Number, lower: Number = 0.0, upper: Number = 1.0) -> Marginal:
    """Make a beta distribution from its mean, its standard deviation and its bounds.

    Parameters
    ----------
    mean, sd : float or ndarray
        The mean and the standard deviation. The variance must be under (mean - lower) (upper - mean).
    lower, upper : float or ndarray, optional
        The bounds, in the variable's unit. They are 0 and 1 by default.

    Returns
    -------
    distribution
        A frozen SciPy distribution.

    Raises
    ------
    InputError
        If the figures do not go together, or no distribution of the family has them.
    """
    centre, spread, low, high = _only("beta", {"mean": mean, "sd": sd, "lower": lower, "upper": upper})
    if np.any((centre <= low) | (centre >= high)):
        raise InputError(f"A beta input needs lower < mean < upper, not {lower}, {mean} and {upper}.")
    shape_sum = (centre - low) * (high - centre) / spread**2 - 1
    if np.any(shape_sum <= 0):
        most = np.min(spread * np.sqrt(shape_sum + 1))
        raise InputError(f"The sd of a beta input with this mean and these bounds must be under {most:.6g}, not {sd}.")
    share = (centre - low) / (high - low)
    law = stats.beta(shape_sum * share, shape_sum * (1 - share), low, high - low)
    law.is_slow = True  # so its quantiles are tabulated
    return _named(law, "beta", lower=lower, upper=upper, mean=mean, sd=sd)


def triangular(lower: Number, mode: Number, upper: Number) -> Marginal:
    """Make a triangular distribution from its bounds and its likeliest value.

    Parameters
    ----------
    lower, mode, upper : float or ndarray
        The lowest, the likeliest and the highest value, in the variable's unit. The mode may equal a bound.

    Returns
    -------
    distribution
        A frozen SciPy distribution.

    Raises
    ------
    InputError
        If the figures do not go together, or no distribution of the family has them.
    """
    low, peak, high = _only("triangular", {"lower": lower, "mode": mode, "upper": upper})
    if np.any((peak < low) | (peak > high) | (low == high)):
        raise InputError(f"A triangular input needs lower <= mode <= upper, not {lower}, {mode} and {upper}.")
    law = stats.triang((peak - low) / (high - low), low, high - low)
    return _named(law, "triangular", lower=lower, mode=mode, upper=upper)


FAMILIES: dict[str, Callable[..., Distribution]] = {
    family.__name__: family for family in (normal, lognormal, gumbel, weibull, gamma, uniform, gev, beta, triangular)
}


def _named(law: Distribution, family: str, **figures: Any) -> Marginal:
    """Set `law.given` to the `family` and the user's `figures` in words, set `law.characteristic`, and return `law`."""
    law.given = listed(family, **figures)
    law.characteristic = figures.get("characteristic")
    return cast(Marginal, law)


def _checked(name: str, value: Any, *, is_positive: bool = False) -> Any:
    """Return `value` as a finite float or a one-dimensional array, or raise a message that calls it `name`.

    With `is_positive`, every entry must also be above 0.
    """
    if not np.ndim(value):
        value = value.item() if isinstance(value, np.ndarray) else value
        return (checks.positive if is_positive else checks.finite_number)(name, value)
    values = checks.number_array(name, value, 1)
    if is_positive:
        checks.positive(name, float(values.min()))
    return values


def _only(family: str, needed: dict[str, Any], *excluded: Any) -> list[Any]:
    """Return the checked values of the `needed` figures. Raise if one is None, or if an `excluded` one is not.

    `needed` maps the names of the family's parameters to their values, and the result is in that order. `excluded`
    holds the values of the figures that must not be given with them. A scale, a shape or an sd must be positive.
    """
    if any(value is None for value in needed.values()) or any(value is not None for value in excluded):
        raise InputError(
            f"A {family} input by its own parameters needs {' and '.join(needed)}, and no other spread or place."
        )
    return [
        _checked(f"The {name} of a {family} input", value, is_positive=name in ("scale", "shape", "sd"))
        for name, value in needed.items()
    ]


def _one_place(family: str, figures: dict[str, Any], fractile: float | None) -> tuple[str, Any]:
    """Return the name and the checked value of the one figure that is not None, such as ("mean", 10.0).

    `figures` maps each way to give the place to its value. `fractile` is the probability under the characteristic
    value, and must be given exactly if that is.
    """
    names = [name for name, value in figures.items() if value is not None]
    if len(names) != 1:
        raise InputError(
            f"A {family} input needs exactly one of {', '.join(figures)}, but has {' and '.join(names) or 'none'}."
        )
    name = names[0]
    if (name == "characteristic") != (fractile is not None):
        raise InputError(f"For a {family} input, characteristic and fractile go together, as in fractile = 0.05.")
    if fractile is not None:
        checks.fraction(f"The fractile of a {family} input", fractile)
    return name, _checked(f"The {name} of a {family} input", figures[name])


def _placed(
    family: str, mean: Any, sd: Any, cv: Any, median: Any, characteristic: Any, fractile: float | None, shift: float = 0
) -> Marginal:
    """Return the family's distribution from one figure for its place and one for its spread. The others are None.

    Parameters
    ----------
    family : str
        "normal", "lognormal", "gumbel", "weibull", "gamma" or "uniform".
    mean, median, characteristic : float, ndarray or None
        The figures for the place, of which exactly one must be given.
    sd, cv : float, ndarray or None
        The standard deviation and the coefficient of variation, of which exactly one must be given.
    fractile : float or None
        The probability under `characteristic`.
    shift : float, default 0
        The lower bound of a lognormal variable.

    Returns
    -------
    distribution
        A frozen SciPy distribution, with `given` and `characteristic` set.
    """
    figures = {"mean": mean, "median": median, "characteristic": characteristic}
    name, place = _one_place(family, figures, fractile)
    if (sd is None) == (cv is None):
        raise InputError(f"A {family} input needs its {name} and exactly one of sd and cv.")
    if family in POSITIVE_FAMILIES and np.any(place <= shift):
        bound = f"lies above its shift of {shift:g}" if shift else "is positive"
        raise InputError(f"A {family} input {bound}, so its {name} must be too, not {np.min(place):g}.")
    is_cv = sd is None
    spread = _checked(f"The {'cv' if is_cv else 'sd'} of a {family} input", cv if is_cv else sd, is_positive=True)
    if is_cv and np.any(place == 0):
        raise InputError(f"A {family} input with {name} 0 has no cv; give sd instead.")
    law_mean = place
    if name != "mean":
        law_mean = mean_for(family, name, place, fractile or 0.5, spread, is_cv=is_cv, shift=shift)
    law_sd = abs(law_mean) * spread if is_cv else spread
    law = by_moments(family, law_mean - shift, law_sd)
    if shift:
        law = law.dist(**parameters_of(law), loc=shift)
    return _named(law, family, **figures, fractile=fractile, sd=sd, cv=cv, shift=shift or None)
