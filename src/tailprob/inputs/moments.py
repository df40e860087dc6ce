"""SciPy distributions from their mean and standard deviation, and the mean that puts a fractile at a given value.

`family` is "normal", "lognormal", "gumbel", "weibull", "gamma" or "uniform". The coefficient of variation, cv, is
sd / |mean|. A number may be an array with one entry for each sample, as in a conditional input.
"""

import math
from typing import Any

import numpy as np
from scipy import optimize, special, stats
from scipy.optimize import elementwise

from tailprob.basics.arrays import floats
from tailprob.errors import InputError
from tailprob.inputs.quantiles import Distribution

# The families whose values are all positive. Their shape depends on their cv.
POSITIVE_FAMILIES = ("lognormal", "weibull", "gamma")
_EULER_GAMMA = 0.5772156649015329
# These cvs are scanned for the first that is too wide. A finer scan tells closer solutions apart, and takes longer.
_TRIED_CVS = np.geomspace(1e-6, 30, 200)
# This range of 1 / shape holds every Weibull distribution with a cv from 1e-6 to 1e6.
_INVERSE_SHAPES = (1e-7, 50)


def by_moments(family: str, mean: Any, sd: Any) -> Distribution:
    """Return the frozen SciPy distribution of the family that has this mean and standard deviation."""
    if family == "normal":
        return stats.norm(mean, sd)
    if family == "gumbel":
        scale = sd * math.sqrt(6) / math.pi
        return stats.gumbel_r(mean - _EULER_GAMMA * scale, scale)
    if family == "uniform":
        return stats.uniform(mean - math.sqrt(3) * sd, 2 * math.sqrt(3) * sd)
    if family == "gamma":
        return stats.gamma((mean / sd) ** 2, scale=sd**2 / mean)
    library = np if np.ndim(mean) or np.ndim(sd) else math
    cv = sd / mean
    log_variance = library.log1p(cv**2)
    if family == "lognormal":
        return stats.lognorm(library.sqrt(log_variance), scale=mean * library.exp(-log_variance / 2))
    if not np.all((cv >= 1e-6) & (cv <= 1e6)):
        raise InputError(f"The cv of a weibull input must lie between 1e-6 and 1e6, not {np.max(cv):g}.")
    inverse_shape = _inverse_weibull_shape(log_variance)
    gamma_function = special.gamma if library is np else math.gamma
    return stats.weibull_min(1 / inverse_shape, scale=mean / gamma_function(1 + inverse_shape))


def _inverse_weibull_shape(log_variance: Any) -> Any:
    """Solve Gamma(1 + 2 r) / Gamma(1 + r)^2 = 1 + cv^2 for r = 1 / shape. `log_variance` is log(1 + cv^2)."""

    def excess(r: Any, target: Any) -> Any:
        return special.gammaln(1 + 2 * r) - 2 * special.gammaln(1 + r) - target

    if np.ndim(log_variance):
        return floats(elementwise.find_root(excess, _INVERSE_SHAPES, args=(log_variance,)).x)
    return optimize.brentq(excess, *_INVERSE_SHAPES, args=(log_variance,), xtol=1e-15)


def mean_for(family: str, name: str, value: Any, fractile: float, spread: Any, *, is_cv: bool, shift: float) -> Any:
    """Return the mean of the distribution that has the probability `fractile` under `value`.

    Parameters
    ----------
    family : str
        The distribution's family.
    name : str
        What messages call the value: "median" or "characteristic".
    value : float or ndarray
        The value at the fractile.
    fractile : float
        The probability under the value.
    spread : float or ndarray
        The distribution's sd or cv.
    is_cv : bool
        Whether `spread` is the cv.
    shift : float
        The lower bound of a positive family.

    Returns
    -------
    float or ndarray
        The mean of the variable, with its shift. InputError is raised if no distribution of the family fits.
    """
    mean = None
    if family not in POSITIVE_FAMILIES:
        # In these families, value = mean + standardised * sd.
        standardised = float(by_moments(family, mean=0.0, sd=1.0).ppf(fractile))
        if not is_cv:
            return value - standardised * spread
        value_over_mean = 1 + np.sign(value) * standardised * spread
        if np.all(value_over_mean > 0):
            mean = value / value_over_mean
    elif is_cv and not shift:
        mean = value / by_moments(family, mean=1.0, sd=spread).ppf(fractile)
    elif np.ndim(value) or np.ndim(spread):
        raise InputError(f"A {family} input whose {name} varies needs cv, and no shift.")
    else:
        mean = _searched_mean(family, value, fractile, spread, is_cv=is_cv, shift=shift)
    if mean is None:
        raise InputError(
            f"No {family} input has that {name} with so wide a spread. Lower the {'cv' if is_cv else 'sd'}."
        )
    return mean


def _searched_mean(family: str, value: float, fractile: float, spread: float, *, is_cv: bool, shift: float) -> Any:
    """Return the mean that `mean_for` asks of a positive family, or None if no distribution fits.

    The unknown is the cv of the variable less its `shift`, which fixes the shape. If two fit, it is the smaller.

    Parameters
    ----------
    family : {"lognormal", "weibull", "gamma"}
        The distribution's family.
    value, fractile : float
        The distribution is to have the probability `fractile` under `value`.
    spread : float
        Its cv if `is_cv`, and otherwise its sd.
    is_cv : bool
        Whether `spread` is the cv.
    shift : float
        Its lower bound.

    Returns
    -------
    float or None
        The mean of the variable, with its shift.
    """

    def mean_at(unshifted_cv: Any) -> Any:
        return shift + (value - shift) / by_moments(family, mean=1.0, sd=unshifted_cv).ppf(fractile)

    def excess_sd(unshifted_cv: Any) -> Any:
        mean = mean_at(unshifted_cv)
        return unshifted_cv * (mean - shift) - spread * (abs(mean) if is_cv else 1)

    with np.errstate(all="ignore"):
        is_too_wide = excess_sd(_TRIED_CVS) > 0
        if not is_too_wide.any():
            return None
        first = int(is_too_wide.argmax())
        if first == 0:
            return value  # the spread is negligible
        return float(mean_at(optimize.brentq(excess_sd, _TRIED_CVS[first - 1], _TRIED_CVS[first], xtol=1e-15)))
