"""The quantile x = F^-1(Phi(z)) and the normal score z = Phi^-1(F(x)) of a distribution, accurate in both tails.

Going through Phi(z) itself would round to 1 beyond z = 8. So common families have closed forms in z, slow ones are
tabulated, and the others use whichever tail is smaller and are checked far out.

F is the distribution's cdf and Phi the standard normal one. A `distribution` is a frozen SciPy one, or a `Law`, which
is tailprob's and computes its scores itself. A discrete value is given by a whole range of z, its "interval". LARGEST_Z
is the score beyond which Phi(-z) soon underflows.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special, stats

from tailprob.basics.arrays import Array, floats
from tailprob.inputs.laws import LARGEST_Z, Law, cumulative_chances, just_under, score_of, score_of_chances
from tailprob.inputs.tabulation import QuantileTable

Distribution = Any  # a frozen SciPy distribution, or anything with its methods

# Quantiles beyond this score are checked, since many SciPy families compute isf(q) as ppf(1 - q) and lose digits.
_CHECKED_BEYOND = 5.0
# A far quantile is right if it is off by no more than this share of itself.
_ROUNDING = 1e-14

# A search for a far quantile doubles its step at most this often, which spans the range of floats.
_MOST_DOUBLINGS = 1000
# This many halvings then narrow the step down to rounding.
_BISECTIONS = 60


def _lognormal(z: Array, s: Array) -> Array:
    """Return exp(s z), the lognormal value at the score `z`."""
    x = s * z
    return np.exp(x, out=x)


def _exponential(z: Array) -> Array:
    """Return -log(1 - Phi(z)), the unit exponential value at the score `z`."""
    return floats(-special.log_ndtr(-z))


def _log_exponential(z: Array) -> Array:
    """Return the log of the unit exponential value at the score `z`, which is kept finite."""
    return floats(np.log(_exponential(np.maximum(z, -LARGEST_Z))))


def _triangular(z: Array, c: Array) -> Array:
    """Return the value at the score `z` of the triangular law on [0, 1] with its mode at `c`."""
    tail = special.ndtr(-np.abs(z))
    below, above = np.where(z < 0, tail, 1 - tail), np.where(z < 0, 1 - tail, tail)
    return floats(np.where(below < c, np.sqrt(c * below), 1 - np.sqrt((1 - c) * above)))


def _triangular_score(x: Array, c: Any, loc: Any = 0.0, scale: Any = 1.0) -> Array:
    """Return the normal scores of the values `x` under a triangular law.

    The law runs from `loc` to `loc + scale`, and has its mode at the share `c` of that way. SciPy computes its upper
    tail as 1 - cdf, which loses the digits.
    """
    share = np.clip((x - loc) / scale, 0, 1)
    is_rising = (share < c) | (c == 1)
    tail = np.where(is_rising, share, 1 - share) ** 2 / np.where(is_rising, c, 1 - c)
    return floats(np.where(is_rising, 1, -1) * special.ndtri(tail))


def _generalised_extreme(z: Array, c: Array) -> Array:
    """Return the value at the score `z` of the generalised extreme value law with SciPy's shape `c`."""
    y = _log_exponential(-z)
    return floats(-y * special.exprel(c * y))


def _generalised_pareto(z: Array, c: Array) -> Array:
    """Return the value at the score `z` of the generalised Pareto law with the shape `c`."""
    y = _exponential(z)
    return floats(y * special.exprel(c * y))


# For each SciPy family, the standardised variable (loc 0, scale 1) from z and the shape parameters.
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
    "genextreme": _generalised_extreme,
    "genpareto": _generalised_pareto,
    "triang": _triangular,
    "logistic": lambda z: special.log_ndtr(z) - special.log_ndtr(-z),
}


def family_of(distribution: Distribution) -> str:
    """Return SciPy's name for a frozen distribution's family, such as "norm", or "" for any other law."""
    return str(getattr(getattr(distribution, "dist", None), "name", ""))


def is_discrete(distribution: Distribution) -> bool:
    """Return whether the distribution takes only separate values."""
    return distribution.is_discrete if isinstance(distribution, Law) else hasattr(distribution.dist, "pmf")


def parameters_of(distribution: Distribution) -> dict[str, Any]:
    """Return the shapes, loc and scale that a frozen SciPy distribution was made with, by name."""
    shapes = (distribution.dist.shapes or "").replace(",", " ").split()
    return dict(zip([*shapes, "loc", "scale"], distribution.args)) | dict(distribution.kwds)


class Quantiles:
    """The function x = F^-1(Phi(z)) of one distribution. It is set up on first use, and again after pickling."""

    def __init__(self, distribution: Distribution) -> None:
        self._distribution = distribution

    def __reduce__(self) -> tuple[Any, ...]:
        return Quantiles, (self._distribution,)

    def __call__(self, z: Array) -> Array:
        """Return the values that have the normal scores `z`."""
        return self._function(z)

    @cached_property
    def _function(self) -> Callable[[Array], Array]:
        """The function from normal scores to values, which is chosen and built on first use."""
        return _quantile_function(self._distribution)


def _quantile_function(distribution: Distribution) -> Callable[[Array], Array]:
    """Return the quickest accurate function from normal scores to values that this distribution has."""
    if isinstance(distribution, Law):
        return distribution.from_score
    # SciPy's fallback solves for each value by itself.
    is_slow = type(distribution.dist)._ppf is stats.rv_continuous._ppf or getattr(distribution, "is_slow", False)
    if is_slow and not np.ndim(distribution.support()[0]):
        # For a normal law, these quantiles are the mean and one standard deviation to each side.
        low, centre, high = distribution.ppf([0.16, 0.5, 0.84])
        return QuantileTable(
            lambda x: normal_score(distribution, x), distribution.support(), centre, spread=(high - low) / 2
        )
    steps = _steps(distribution)
    if steps is not None:
        values, edges = steps
        return lambda z: floats(values[np.searchsorted(edges[1:-1], z)])
    closed_form = _CLOSED_FORMS.get(family_of(distribution))
    if closed_form is None:
        return lambda z: general_quantile(distribution, z)
    shapes = {name: floats(value) for name, value in parameters_of(distribution).items()}
    loc = shapes.pop("loc", 0.0)
    scale = shapes.pop("scale", 1.0)
    is_shifted = bool(np.any(loc))

    def quantile(z: Array) -> Array:
        x = scale * closed_form(z, *shapes.values())
        return floats(x + loc if is_shifted else x)

    return quantile


def normal_score(distribution: Distribution, x: Array) -> Array:
    """Return the normal scores Phi^-1(F(x)), computed from whichever tail is smaller."""
    if isinstance(distribution, Law):
        return distribution.score(x)
    steps = _steps(distribution)
    if steps is not None:
        values, edges = steps
        return floats(edges[np.searchsorted(values, x, side="right")])
    if family_of(distribution) == "triang":
        return _triangular_score(x, **parameters_of(distribution))
    with np.errstate(divide="ignore"):
        return score_of(distribution.logcdf(x), distribution.logsf(x))


def typical_score(distribution: Distribution, x: Array) -> Array:
    """Return normal scores that give `x`. A discrete value gets the middle of its interval, by probability."""
    if not is_discrete(distribution):
        return normal_score(distribution, x)
    half = distribution.pmf(x) / 2
    return score_of_chances(distribution.cdf(x) - half, distribution.sf(x) + half)


def _steps(distribution: Distribution) -> tuple[Array, Array] | None:
    """Return the n values of a law that was given as a table, and the n + 1 scores that bound their intervals.

    Any other law gives None. The scores are computed here because SciPy's 1 - cdf would lose a rare value.
    """
    table = getattr(distribution, "dist", None)
    # SciPy keeps a table's values as `xk`, and their probabilities as `pk`.
    if table is None or not hasattr(table, "xk"):
        return None
    loc = parameters_of(distribution).get("loc", 0)
    if np.ndim(loc):
        return None
    is_possible = table.pk > 0
    chances = floats(table.pk)[is_possible] / table.pk.sum()
    return floats(table.xk[is_possible] + loc), score_of_chances(*cumulative_chances(chances))


def general_quantile(distribution: Distribution, z: Array) -> Array:
    """Return the values at the normal scores `z`, from the distribution's `ppf` below the median and `isf` above."""
    z = np.clip(z, -LARGEST_Z, LARGEST_Z)
    tail = special.ndtr(-np.abs(z))
    is_upper = z > 0
    with np.errstate(all="ignore"):
        if np.ndim(distribution.support()[0]):
            # Parameters that broadcast against z cannot be masked.
            x = np.where(is_upper, distribution.isf(tail), distribution.ppf(tail))
            return _mend_far_tails(distribution, z, x)
        x = np.empty_like(z)
        x[is_upper] = distribution.isf(tail[is_upper])
        x[~is_upper] = distribution.ppf(tail[~is_upper])
        is_far = np.abs(z) > _CHECKED_BEYOND
        if is_far.any():
            x[is_far] = _mend_far_tails(distribution, z[is_far], x[is_far])
    return x


def _mend_far_tails(distribution: Distribution, z: Array, x: Array) -> Array:
    """Return `x`, with each far quantile that does not map back to its score `z` found again by bisection.

    `x` holds the quantiles that the distribution gave for the scores `z`. Far means that |z| exceeds `_CHECKED_BEYOND`.
    """
    if is_discrete(distribution):
        is_exact = (normal_score(distribution, just_under(x)) < z) & (z <= normal_score(distribution, x))
    else:
        is_exact = np.abs(normal_score(distribution, x) - z) < 1e-9
        if not is_exact.all():
            # Close to a bound, even the rounding of a right value changes its score by more than that.
            rounding = _ROUNDING * np.abs(x)
            score_below = normal_score(distribution, x - rounding)
            score_above = normal_score(distribution, x + rounding)
            is_exact |= (score_below <= z) & (z <= score_above)
    is_wrong = (np.abs(z) > _CHECKED_BEYOND) & ~is_exact
    if not is_wrong.any():
        return x
    outward = np.where(z > 0, 1.0, -1.0)
    log_tail = special.log_ndtr(-np.abs(z))

    def falls_short(point: Array) -> Array:
        """Return 1 where the point lies nearer the median than the wanted quantile, and 0 elsewhere."""
        return floats(np.where(z > 0, distribution.logsf(point), distribution.logcdf(point)) > log_tail)

    # Walk out from the median in doubling steps, until the quantile lies between inner and inner + step.
    inner = median = distribution.ppf(0.5) + np.zeros_like(z)
    step = outward * np.maximum(distribution.isf(0.01) - distribution.ppf(0.01), 1e-300)
    for _ in range(_MOST_DOUBLINGS):
        short = is_wrong * falls_short(inner + step)
        if not short.any():
            break
        inner = inner + short * step
        step = step * (1 + short)
    for _ in range(_BISECTIONS):
        step = step / 2
        inner = inner + step * falls_short(inner + step)
    mended = median + np.round(inner + step - median) if is_discrete(distribution) else inner + step
    return np.where(is_wrong, np.clip(mended, *distribution.support()), x)
