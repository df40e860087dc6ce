"""The families that can be fitted to data, with their best parameters and their posterior.

Each family has working parameters in which a flat prior is natural: a location, a log scale, and perhaps a shape
between -1 and 1. The posterior is then the likelihood on a grid. The predictive law is its average,
F(x) = sum of w_k F(x | parameters_k). In the functions, `name` is a key of `FAMILIES` and `x` holds the data.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, stats

from tailprob.basics.arrays import Array, floats
from tailprob.errors import InputError
from tailprob.inputs.mixtures import MixtureLaw
from tailprob.inputs.quantiles import Distribution
from tailprob.inputs.tails import LogOf

# The bound on a shape's size. Under -1 the likelihood has no maximum, and over 1 the law has no mean.
_MOST_SHAPE = 1.0
# The posterior's nodes along each parameter, by the number of parameters. More are smoother, and slower to evaluate.
_GRID_POINTS = {1: 201, 2: 41, 3: 17}
# The grid reaches this many standard errors each way. A wider one holds more of the tails, and is coarser.
_GRID_REACH = 14.0
# Nodes whose log weight lies this far under the largest are dropped, which saves time in every later call.
_NEGLIGIBLE = -32.0
# About this many log densities are computed at a time, which bounds the memory.
_NUMBERS_AT_ONCE = 2**21
# For these, the first guess is the fit: the maximum of the likelihood, or by custom the moments for log-Pearson III.
_NEEDING_NO_SEARCH = ("normal", "lognormal", "exponential", "logpearson3")


class LawFamily(NamedTuple):
    """A family of distributions, in its working parameters.

    Attributes
    ----------
    scipy_family : scipy.stats.rv_continuous
        SciPy's family.
    arguments : callable
        From the working parameters, which may be arrays, gives that family's shapes, location and scale.
    start : callable
        From the data, gives a first guess of the parameters, and their rough standard errors for a single value.
    figures : callable
        From the working parameters, gives the customary ones by name, as the user sees them.
    """

    scipy_family: Any
    arguments: Callable[..., tuple[Any, ...]]
    start: Callable[[Array], tuple[list[float], list[float]]]
    figures: Callable[..., dict[str, float]]

    def law(self, *parameters: Any) -> Distribution:
        """Return the frozen distribution that has these working parameters, which may be arrays."""
        return self.scipy_family(*self.arguments(*parameters))


def _place_and_spread(x: Array) -> tuple[list[float], list[float]]:
    """Return a first guess of a location and a log scale, and their standard errors for one value.

    The two lists are [location, log scale] and the standard error of each. Dividing those by the square root of the
    number of values in `x` gives the errors of a fit.
    """
    # Standard errors here and in `FAMILIES` need only be rough, since they just scale the search and the grid.
    return [x.mean(), math.log(x.std())], [x.std(), 0.8]


# Here m is a location or the log of a typical value, s is the log of a spread, and k is the log of gamma's shape.
FAMILIES = {
    "normal": LawFamily(
        stats.norm, lambda m, s: (m, np.exp(s)), _place_and_spread, lambda m, s: {"mean": m, "sd": math.exp(s)}
    ),
    "lognormal": LawFamily(
        stats.lognorm,
        lambda m, s: (np.exp(s), 0, np.exp(m)),
        lambda x: _place_and_spread(np.log(x)),
        lambda m, s: {"log_mean": m, "log_sd": math.exp(s)},
    ),
    "gumbel": LawFamily(
        stats.gumbel_r,
        lambda m, s: (m, np.exp(s)),
        _place_and_spread,
        lambda m, s: {"location": m, "scale": math.exp(s)},
    ),
    "weibull": LawFamily(
        stats.weibull_min,
        lambda m, s: (np.exp(-s), 0, np.exp(m)),
        lambda x: _place_and_spread(np.log(x)),
        lambda m, s: {"shape": math.exp(-s), "scale": math.exp(m)},
    ),
    "gamma": LawFamily(
        stats.gamma,
        lambda m, k: (np.exp(k), 0, np.exp(m - k)),
        lambda x: ([math.log(x.mean()), 2 * math.log(x.mean() / x.std())], [x.std() / x.mean(), 1.4]),
        lambda m, k: {"shape": math.exp(k), "scale": math.exp(m - k)},
    ),
    "exponential": LawFamily(
        stats.expon, lambda m: (0, np.exp(m)), lambda x: ([math.log(x.mean())], [1.0]), lambda m: {"mean": math.exp(m)}
    ),
    "gev": LawFamily(
        stats.genextreme,
        lambda m, s, shape: (-shape, m, np.exp(s)),
        lambda x: ([np.median(x), math.log(x.std()), 0.0], [stats.iqr(x) or x.std(), 0.9, 0.8]),
        lambda m, s, shape: {"location": m, "scale": math.exp(s), "shape": shape},
    ),
    "pareto": LawFamily(
        stats.genpareto,
        lambda s, shape: (shape, 0, np.exp(s)),
        lambda x: ([math.log(x.mean()), 0.0], [1.3, 1.0]),
        lambda s, shape: {"scale": math.exp(s), "shape": shape},
    ),
    # This one is the law of the logarithm. Its last parameter is half the skew, which is then bounded like a shape.
    "logpearson3": LawFamily(
        stats.pearson3,
        lambda m, s, half: (2 * half, m, np.exp(s)),
        lambda x: ([x.mean(), math.log(x.std(ddof=1)), stats.skew(x, bias=False) / 2], [x.std(), 0.8, 1.2]),
        lambda m, s, half: {"log_mean": m, "log_sd": math.exp(s), "skew": 2 * half},
    ),
}
# The families whose last working parameter is a bounded shape.
SHAPED = ("gev", "pareto", "logpearson3")


def _log_likelihoods(name: str, x: Array, points: Array) -> Array:
    """Return the log likelihood of the data for each row of working parameters in `points`.

    It is minus infinity where the parameters cannot give the data, or where a shape is out of bounds.
    """
    with np.errstate(all="ignore"):
        # Freezing a distribution would take longer than its density does.
        family = FAMILIES[name]
        arguments = family.arguments(*points.T)
        chunks = np.array_split(x, 1 + len(x) * len(points) // _NUMBERS_AT_ONCE)
        totals = sum(family.scipy_family.logpdf(chunk[:, None], *arguments).sum(axis=0) for chunk in chunks)
        log_likelihoods = np.nan_to_num(totals, nan=-np.inf, neginf=-np.inf)
    is_out_of_bounds = (name in SHAPED) & (np.abs(points[:, -1]) >= _MOST_SHAPE)
    return np.where(is_out_of_bounds, -np.inf, log_likelihoods)


def likeliest(name: str, x: Array) -> tuple[Array, Array, float]:
    """Return the working parameters of the best fit, their rough standard errors, and its log likelihood."""
    start, scales = map(floats, FAMILIES[name].start(x))

    # The search minimises this cost. Its `step` is the distance from the first guess, in units of `scales`.
    def cost(step: Array) -> float:
        log_likelihood = _log_likelihoods(name, x, (start + scales * step)[None])[0]
        return float(-max(log_likelihood, -1e300) / len(x))

    best = start
    if name not in _NEEDING_NO_SEARCH:
        simplex = np.vstack([0 * start, 0.3 * np.eye(len(start))])
        search = optimize.minimize(
            cost,
            simplex[0],
            method="Nelder-Mead",
            options={"initial_simplex": simplex, "xatol": 1e-7, "fatol": 1e-12, "maxfev": 2000},
        )
        best = start + scales * search.x
    return best, scales / math.sqrt(len(x)), float(_log_likelihoods(name, x, best[None])[0])


def predictive_law(name: str, x: Array, best: Array, errors: Array) -> Distribution:
    """Return the law averaged over the posterior. `best` and `errors` are as `likeliest` returns them.

    For a normal or a lognormal family the average is exactly Student's t, of the variable or of its logarithm.

    Parameters
    ----------
    name : str
        The family, as a key of `FAMILIES`.
    x : ndarray of shape (n,)
        The data.
    best, errors : ndarray of shape (parameters,)
        The working parameters of the best fit, and their rough standard errors.

    Returns
    -------
    distribution
        The law of one further value, with the methods of a frozen SciPy distribution.
    """
    if name in ("normal", "lognormal"):
        student = stats.t(len(x) - 1, best[0], math.exp(best[1]) * math.sqrt((len(x) + 1) / (len(x) - 1)))
        return student if name == "normal" else LogOf(student)
    points, weights = posterior(name, x, best, errors)
    return MixtureLaw([FAMILIES[name].law(*points.T)], weights)


def posterior(name: str, x: Array, best: Array, errors: Array) -> tuple[Array, Array]:
    """Return the posterior on a grid: rows of working parameters, and their weights, of which the largest is 1.

    Parameters
    ----------
    name : str
        The family, as a key of `FAMILIES`.
    x : ndarray of shape (n,)
        The data.
    best, errors : ndarray of shape (parameters,)
        The working parameters of the best fit, which centre the grid, and their standard errors, which scale it.

    Returns
    -------
    points : ndarray of shape (nodes, parameters)
        The working parameters at each node whose weight is not negligible.
    weights : ndarray of shape (nodes,)
        Each node's likelihood times the volume of its cell, over the largest such product.
    """
    # Nodes thin out with distance, since a few values leave the posterior with long tails.
    line = np.linspace(-1, 1, _GRID_POINTS[len(best)]) * math.asinh(_GRID_REACH / 2)
    nodes = floats(list(itertools.product(line, repeat=len(best))))
    points = best + 2 * errors * np.sinh(nodes)
    log_cell_volumes = np.log(np.cosh(nodes)).sum(axis=1)
    log_weights = _log_likelihoods(name, x, points) + log_cell_volumes
    kept = log_weights > log_weights.max() + _NEGLIGIBLE
    if not kept.any():
        raise InputError(f"No {name} law with a bounded shape can give these data. Choose another family.")
    return points[kept], np.exp(log_weights[kept] - log_weights.max())
