"""The families that can be fitted, with their likeliest parameters and their posterior."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, stats

from tailprob.basics.arrays import Array, floats
from tailprob.errors import InputError
from tailprob.inputs.mixtures import MixtureLaw
from tailprob.inputs.quantiles import Distribution
from tailprob.inputs.tails import LogOf

_MOST_SHAPE = 1.0  # under -1 the likelihood has no maximum, and over 1 the law has no mean
_GRID_POINTS = {1: 201, 2: 41, 3: 17}  # for each parameter, by their number
_GRID_REACH = 14.0  # standard errors
_NEGLIGIBLE = -32.0  # a log weight


class LawFamily(NamedTuple):
    """`law` takes parameters in which a flat prior is natural. `start` guesses them, with one value's errors."""

    law: Callable[..., Distribution]
    start: Callable[[Array], tuple[list[float], list[float]]]
    figures: Callable[..., dict[str, float]]


def _place_and_spread(x: Array) -> tuple[list[float], list[float]]:
    return [x.mean(), math.log(x.std())], [x.std(), 0.8]


FAMILIES = {
    "normal": LawFamily(
        lambda m, s: stats.norm(m, np.exp(s)), _place_and_spread, lambda m, s: {"mean": m, "sd": math.exp(s)}
    ),
    "lognormal": LawFamily(
        lambda m, s: stats.lognorm(np.exp(s), scale=np.exp(m)),
        lambda x: _place_and_spread(np.log(x)),
        lambda m, s: {"log_mean": m, "log_sd": math.exp(s)},
    ),
    "gumbel": LawFamily(
        lambda m, s: stats.gumbel_r(m, np.exp(s)), _place_and_spread, lambda m, s: {"location": m, "scale": math.exp(s)}
    ),
    "weibull": LawFamily(
        lambda m, s: stats.weibull_min(np.exp(-s), scale=np.exp(m)),
        lambda x: _place_and_spread(np.log(x)),
        lambda m, s: {"shape": math.exp(-s), "scale": math.exp(m)},
    ),
    "gamma": LawFamily(
        lambda m, k: stats.gamma(np.exp(k), scale=np.exp(m - k)),
        lambda x: ([math.log(x.mean()), 2 * math.log(x.mean() / x.std())], [x.std() / x.mean(), 1.4]),
        lambda m, k: {"shape": math.exp(k), "scale": math.exp(m - k)},
    ),
    "exponential": LawFamily(
        lambda m: stats.expon(scale=np.exp(m)), lambda x: ([math.log(x.mean())], [1.0]), lambda m: {"mean": math.exp(m)}
    ),
    "gev": LawFamily(
        lambda m, s, shape: stats.genextreme(-shape, m, np.exp(s)),
        lambda x: ([np.median(x), math.log(x.std()), 0.0], [stats.iqr(x) or x.std(), 0.9, 0.8]),
        lambda m, s, shape: {"location": m, "scale": math.exp(s), "shape": shape},
    ),
    "pareto": LawFamily(
        lambda s, shape: stats.genpareto(shape, scale=np.exp(s)),
        lambda x: ([math.log(x.mean()), 0.0], [1.3, 1.0]),
        lambda s, shape: {"scale": math.exp(s), "shape": shape},
    ),
    # This one is the law of the logarithm. Its last parameter is half the skew, which is then bounded like a shape.
    "logpearson3": LawFamily(
        lambda m, s, half: stats.pearson3(2 * half, m, np.exp(s)),
        lambda x: ([x.mean(), math.log(x.std(ddof=1)), stats.skew(x, bias=False) / 2], [x.std(), 0.8, 1.2]),
        lambda m, s, half: {"log_mean": m, "log_sd": math.exp(s), "skew": 2 * half},
    ),
}
SHAPED = ("gev", "pareto", "logpearson3")


def _log_likelihoods(name: str, x: Array, points: Array) -> Array:
    """For each row of parameters."""
    with np.errstate(all="ignore"):
        law = FAMILIES[name].law(*points.T)
        parts = np.array_split(x, 1 + len(x) * len(points) // 2**21)
        logs = np.nan_to_num(sum(law.logpdf(part[:, None]).sum(axis=0) for part in parts), nan=-np.inf, neginf=-np.inf)
    return np.where((name in SHAPED) & (np.abs(points[:, -1]) >= _MOST_SHAPE), -np.inf, logs)


def likeliest(name: str, x: Array) -> tuple[Array, Array, float]:
    """The parameters, their rough standard errors, and the log likelihood."""
    best, scales = map(floats, FAMILIES[name].start(x))
    if name not in ("normal", "lognormal", "exponential", "logpearson3"):  # the maximum, or by custom the moments
        start, corners = best, np.vstack([0 * best, 0.3 * np.eye(len(best))])
        found = optimize.minimize(
            lambda step: -max(_log_likelihoods(name, x, (start + scales * step)[None])[0], -1e300) / len(x),
            corners[0],
            method="Nelder-Mead",
            options={"initial_simplex": corners, "xatol": 1e-7, "fatol": 1e-12, "maxfev": 2000},
        )
        best = start + scales * found.x
    return best, scales / math.sqrt(len(x)), float(_log_likelihoods(name, x, best[None])[0])


def predictive_law(name: str, x: Array, best: Array, errors: Array) -> Distribution:
    """The posterior mean of the law, under flat priors on a location, a log scale and a shape between -1 and 1."""
    if name in ("normal", "lognormal"):
        student = stats.t(len(x) - 1, best[0], math.exp(best[1]) * math.sqrt((len(x) + 1) / (len(x) - 1)))
        return student if name == "normal" else LogOf(student)
    points, weights = posterior(name, x, best, errors)
    return MixtureLaw([FAMILIES[name].law(*points.T)], weights)


def posterior(name: str, x: Array, best: Array, errors: Array) -> tuple[Array, Array]:
    """Rows of parameters, and their weights."""
    # Nodes thin out with distance, since a few values leave the posterior with long tails.
    line = np.linspace(-1, 1, _GRID_POINTS[len(best)]) * math.asinh(_GRID_REACH / 2)
    nodes = floats(list(itertools.product(line, repeat=len(best))))
    points = best + 2 * errors * np.sinh(nodes)
    logs = _log_likelihoods(name, x, points) + np.log(np.cosh(nodes)).sum(axis=1)
    kept = logs > logs.max() + _NEGLIGIBLE
    if not kept.any():
        raise InputError(f"No {name} law with a bounded shape can give these data. Choose another family.")
    return points[kept], np.exp(logs[kept] - logs.max())
