"""Common distributions from their mean and standard deviation."""

import math
from collections.abc import Callable

from scipy import optimize, special, stats

from tailprob import checks
from tailprob.errors import InputError
from tailprob.inputs.quantiles import Distribution

STANDARD_NORMAL = stats.norm()
_EULER_GAMMA = 0.5772156649015329


def _moments(family: str, mean: float, sd: float | None, cv: float | None) -> tuple[float, float]:
    mean = checks.finite_number(f"The mean of a {family} input", mean)
    if (sd is None) == (cv is None):
        raise InputError(f"A {family} input needs its mean and exactly one of sd and cv.")
    if mean <= 0 and family in ("lognormal", "weibull", "gamma"):
        raise InputError(f"A {family} input is positive, so its mean must be too, not {mean:g}.")
    if sd is not None:
        return mean, checks.positive(f"The sd of a {family} input", sd)
    if mean == 0:
        raise InputError(f"A {family} input with mean 0 has no cv; give sd instead.")
    return mean, abs(mean) * checks.positive(f"The cv of a {family} input", cv)


def normal(mean: float, sd: float | None = None, *, cv: float | None = None) -> Distribution:
    """A normal distribution. `cv` is sd / |mean|."""
    return stats.norm(*_moments("normal", mean, sd, cv))


def lognormal(mean: float, sd: float | None = None, *, cv: float | None = None) -> Distribution:
    """A lognormal distribution, by the mean and sd of the variable itself and not of its logarithm."""
    mean, sd = _moments("lognormal", mean, sd, cv)
    log_variance = math.log1p((sd / mean) ** 2)
    return stats.lognorm(math.sqrt(log_variance), scale=mean * math.exp(-log_variance / 2))


def gumbel(mean: float, sd: float | None = None, *, cv: float | None = None) -> Distribution:
    """The Gumbel distribution of maxima."""
    mean, sd = _moments("gumbel", mean, sd, cv)
    scale = sd * math.sqrt(6) / math.pi
    return stats.gumbel_r(mean - _EULER_GAMMA * scale, scale)


def weibull(mean: float, sd: float | None = None, *, cv: float | None = None) -> Distribution:
    """The two-parameter Weibull distribution of minima."""
    mean, sd = _moments("weibull", mean, sd, cv)
    if not 1e-6 <= sd / mean <= 1e6:
        raise InputError(f"The cv of a weibull input must lie between 1e-6 and 1e6, not {sd / mean:g}.")
    target = math.log1p((sd / mean) ** 2)
    inverse_shape = optimize.brentq(
        lambda r: special.gammaln(1 + 2 * r) - 2 * special.gammaln(1 + r) - target, 1e-7, 50, xtol=1e-15
    )
    return stats.weibull_min(1 / inverse_shape, scale=mean / math.gamma(1 + inverse_shape))


def gamma(mean: float, sd: float | None = None, *, cv: float | None = None) -> Distribution:
    """A gamma distribution."""
    mean, sd = _moments("gamma", mean, sd, cv)
    return stats.gamma((mean / sd) ** 2, scale=sd**2 / mean)


def uniform(mean: float, sd: float | None = None, *, cv: float | None = None) -> Distribution:
    """A uniform distribution by its mean and sd. For its bounds, use `scipy.stats.uniform(low, width)`."""
    mean, sd = _moments("uniform", mean, sd, cv)
    return stats.uniform(mean - math.sqrt(3) * sd, 2 * math.sqrt(3) * sd)


BY_MOMENTS: dict[str, Callable[..., Distribution]] = {
    family.__name__: family for family in (normal, lognormal, gumbel, weibull, gamma, uniform)
}
