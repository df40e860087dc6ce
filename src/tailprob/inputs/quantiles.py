"""x = F^-1(Phi(z)) and its inverse for a SciPy distribution, accurate in both tails."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special, stats

from tailprob.basics.arrays import Array, floats
from tailprob.inputs.laws import LARGEST_Z, Law, just_under, score_of
from tailprob.inputs.tabulation import QuantileTable

Distribution = Any  # a frozen SciPy distribution, or anything with its methods

_CHECKED_BEYOND = 5.0  # many SciPy families compute isf(q) as ppf(1 - q), which decays from here on


def _lognormal(z: Array, s: Array) -> Array:
    x = s * z
    return np.exp(x, out=x)


def _exponential(z: Array) -> Array:
    return floats(-special.log_ndtr(-z))


def _log_exponential(z: Array) -> Array:
    return floats(np.log(_exponential(np.maximum(z, -LARGEST_Z))))


def _triangular(z: Array, c: Array) -> Array:
    tail = special.ndtr(-np.abs(z))
    below, above = np.where(z < 0, tail, 1 - tail), np.where(z < 0, 1 - tail, tail)
    return floats(np.where(below < c, np.sqrt(c * below), 1 - np.sqrt((1 - c) * above)))


def _triangular_score(x: Array, c: Any, loc: Any = 0.0, scale: Any = 1.0) -> Array:
    """SciPy's upper tail is 1 - cdf."""
    share = np.clip((x - loc) / scale, 0, 1)
    is_rising = (share < c) | (c == 1)
    side = np.where(is_rising, share, 1 - share) ** 2 / np.where(is_rising, c, 1 - c)
    return floats(np.where(is_rising, 1, -1) * special.ndtri(side))


# The standardised variable (loc 0, scale 1) from z and the family's shape parameters.
_CLOSED_FORMS: dict[str, Callable[..., Array]] = {
    "norm": lambda z: z,
    "lognorm": _lognormal,
    "uniform": special.ndtr,
    "expon": _exponential,
    "gumbel_r": lambda z: -_log_exponential(-z),
    "gumbel_l": _log_exponential,
    "weibull_min": lambda z, c: _exponential(z) ** (1 / c),
    "rayleigh": lambda z: np.sqrt(2 * _exponential(z)),
    "pareto": lambda z, b: np.exp(_exponential(z) / b),
    "genextreme": lambda z, c: -(y := _log_exponential(-z)) * special.exprel(c * y),
    "genpareto": lambda z, c: (y := _exponential(z)) * special.exprel(c * y),
    "triang": _triangular,
    "logistic": lambda z: special.log_ndtr(z) - special.log_ndtr(-z),
}


def family_of(distribution: Distribution) -> str:
    return str(getattr(getattr(distribution, "dist", None), "name", ""))


def is_discrete(distribution: Distribution) -> bool:
    return distribution.is_discrete if isinstance(distribution, Law) else hasattr(distribution.dist, "pmf")


def parameters_of(distribution: Distribution) -> dict[str, Any]:
    """A frozen distribution's shapes, loc and scale, by name."""
    shapes = (distribution.dist.shapes or "").replace(",", " ").split()
    return dict(zip([*shapes, "loc", "scale"], distribution.args)) | dict(distribution.kwds)


class Quantiles:
    """x from z, for one distribution. It is set up on first use, and again after pickling."""

    def __init__(self, distribution: Distribution) -> None:
        self._distribution = distribution

    def __reduce__(self) -> tuple[Any, ...]:
        return Quantiles, (self._distribution,)

    def __call__(self, z: Array) -> Array:
        return self._function(z)

    @cached_property
    def _function(self) -> Callable[[Array], Array]:
        return _quantile_function(self._distribution)


def _quantile_function(distribution: Distribution) -> Callable[[Array], Array]:
    if isinstance(distribution, Law):
        return distribution.from_score
    # SciPy's fallback solves for each value by itself.
    is_slow = type(distribution.dist)._ppf is stats.rv_continuous._ppf or getattr(distribution, "is_slow", False)
    if is_slow and not np.ndim(distribution.support()[0]):
        low, centre, high = distribution.ppf([0.16, 0.5, 0.84])
        return QuantileTable(lambda x: normal_score(distribution, x), distribution.support(), centre, (high - low) / 2)
    if (steps := _steps(distribution)) is not None:
        return lambda z: floats(steps[0][np.searchsorted(steps[1][1:-1], z)])
    closed_form = _CLOSED_FORMS.get(family_of(distribution))
    if closed_form is None:
        return lambda z: general_quantile(distribution, z)
    shapes = {name: floats(value) for name, value in parameters_of(distribution).items()}
    loc, scale = shapes.pop("loc", 0.0), shapes.pop("scale", 1.0)

    is_shifted = bool(np.any(loc))

    def quantile(z: Array) -> Array:
        x = scale * closed_form(z, *shapes.values())
        return floats(x + loc if is_shifted else x)

    return quantile


def normal_score(distribution: Distribution, x: Array) -> Array:
    """Phi^-1(F(x)), from whichever tail is smaller."""
    if isinstance(distribution, Law):
        return distribution.score(x)
    if (steps := _steps(distribution)) is not None:
        return floats(steps[1][np.searchsorted(steps[0], x, side="right")])
    if family_of(distribution) == "triang":
        return _triangular_score(x, **parameters_of(distribution))
    with np.errstate(divide="ignore"):
        return score_of(distribution.logcdf(x), distribution.logsf(x))


def typical_score(distribution: Distribution, x: Array) -> Array:
    """A normal score that gives `x`. That of a discrete value lies in the middle of its step."""
    if not is_discrete(distribution):
        return normal_score(distribution, x)
    half = distribution.pmf(x) / 2
    below, above = distribution.cdf(x) - half, distribution.sf(x) + half
    return floats(np.where(below < above, 1, -1) * special.ndtri(np.minimum(below, above)))


def _steps(distribution: Distribution) -> tuple[Array, Array] | None:
    """A tabulated law's values, and the scores between them. SciPy's own 1 - cdf would lose a rare value."""
    table = getattr(distribution, "dist", None)
    if table is None or not hasattr(table, "xk") or np.ndim(loc := parameters_of(distribution).get("loc", 0)):
        return None
    chances = floats(table.pk)[table.pk > 0] / table.pk.sum()
    below, above = np.append(0, np.cumsum(chances)), np.append(np.cumsum(chances[::-1])[::-1], 0)
    scores = np.where(below < above, 1, -1) * special.ndtri(np.minimum(below, above))
    return floats(table.xk[table.pk > 0] + loc), floats(scores)


def general_quantile(distribution: Distribution, z: Array) -> Array:
    z = np.clip(z, -LARGEST_Z, LARGEST_Z)
    tail, upper = special.ndtr(-np.abs(z)), z > 0
    with np.errstate(all="ignore"):
        if np.ndim(distribution.support()[0]):  # parameters that broadcast against z cannot be masked
            x = np.where(upper, distribution.isf(tail), distribution.ppf(tail))
            return _mend_far_tails(distribution, z, x)
        x = np.empty_like(z)
        x[upper], x[~upper] = distribution.isf(tail[upper]), distribution.ppf(tail[~upper])
        if (far := np.abs(z) > _CHECKED_BEYOND).any():
            x[far] = _mend_far_tails(distribution, z[far], x[far])
    return x


def _mend_far_tails(distribution: Distribution, z: Array, x: Array) -> Array:
    """Replace far quantiles that do not map back to their z by a bisection on the log tail."""
    if is_discrete(distribution):
        exact = (normal_score(distribution, just_under(x)) < z) & (z <= normal_score(distribution, x))
    else:
        exact = np.abs(normal_score(distribution, x) - z) < 1e-9
    wrong = (np.abs(z) > _CHECKED_BEYOND) & ~exact
    if not wrong.any():
        return x
    outward, target = np.where(z > 0, 1.0, -1.0), special.log_ndtr(-np.abs(z))

    def falls_short(point: Array) -> Array:
        return floats(np.where(z > 0, distribution.logsf(point), distribution.logcdf(point)) > target)

    inner = median = distribution.ppf(0.5) + np.zeros_like(z)
    step = outward * np.maximum(distribution.isf(0.01) - distribution.ppf(0.01), 1e-300)
    for _ in range(1000):
        if not (short := wrong * falls_short(inner + step)).any():
            break
        inner, step = inner + short * step, step * (1 + short)
    for _ in range(60):
        step = step / 2
        inner = inner + step * falls_short(inner + step)
    found = median + np.round(inner + step - median) if is_discrete(distribution) else inner + step
    return np.where(wrong, np.clip(found, *distribution.support()), x)
