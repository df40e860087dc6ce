"""Distributions fitted to measurements, with or without the uncertainty of the fit.

A family is fitted to part of the data, or to a transform of them, such as the excesses over a threshold. The variable's
law is then built around that fit. The predictive law averages it over the posterior of its parameters.

A law is a distribution of one variable. A fit is made in working parameters, which are a location or the log of one, a
log scale, and perhaps a shape (see `likelihoods.FAMILIES`). `best` holds those of the best fit, and `errors` their
rough standard errors. The figures are the customary parameters that the user sees. A `record` is the data, as a
`Series` of all the values or as their `Extremes`, and `setup` is a `_Setup`.
"""

import functools
import re
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from tailprob.basics import checks
from tailprob.basics.arrays import Array, floats
from tailprob.errors import InputError
from tailprob.files.series import Codes, Series, series_of
from tailprob.files.text import FilePath
from tailprob.inputs.atoms import WithAtoms
from tailprob.inputs.descriptions import listed
from tailprob.inputs.extremes import Extremes, values_a_year
from tailprob.inputs.kinds import Fitted
from tailprob.inputs.laws import Observed
from tailprob.inputs.likelihoods import FAMILIES, SHAPED, likeliest, posterior, predictive_law
from tailprob.inputs.quantiles import Distribution
from tailprob.inputs.tails import LogOf, WithTail
from tailprob.inputs.yearly import Mirrored, YearlyPeak

_ALIASES = {
    "gaussian": "normal",
    **dict.fromkeys(["gpd", "genpareto", "generalisedpareto", "generalizedpareto"], "pareto"),
    **dict.fromkeys(["lp3", "logpearson", "logpearsoniii"], "logpearson3"),
}
_POSITIVE = ("lognormal", "weibull", "gamma", "exponential", "logpearson3")
# These families describe an upper tail, so they are mirrored for minima.
_OF_MAXIMA = ("gumbel", "gev", "pareto")
# These families can describe the amounts by which peaks pass their threshold.
OF_EXCESSES = ("pareto", "exponential", "weibull", "gamma")
# A fit needs more values than the two parameters of a place and a spread.
_LEAST_VALUES = 3
# Fewer values than this say next to nothing about a shape.
_LEAST_FOR_SHAPE = 10
# The share of the data in a Pareto tail, where no threshold is given. A larger one has less scatter and more bias.
_TAIL_SHARE = 0.1
# Outside this range a best fit is not trusted alone. Under -0.5 its tail ends at about the largest value (Smith, 1985).
_REGULAR_SHAPES = (-0.5, 0.98)
# A tail's fitted end gets a warning if the posterior gives more than this probability to tails without one.
_MOST_ENDLESS_SHARE = 0.025


class _Setup(NamedTuple):
    """What a family is fitted to, and how the variable's law follows from that fit.

    Attributes
    ----------
    name : str
        The family.
    x : ndarray
        All the data, negated if `is_mirrored`.
    used : ndarray
        What the family is fitted to: the data, their positive values, their logarithms, or their excesses.
    threshold : float or None
        The level that the excesses are measured from, on the scale of `x`.
    rate : float or None
        The number of peaks a year, if the data are peaks.
    zeros : int
        The number of values that are 0, which a positive family leaves to a point mass.
    is_mirrored : bool
        Whether the data are minima that were negated.
    """

    name: str
    x: Array
    used: Array
    threshold: float | None = None
    rate: float | None = None
    zeros: int = 0
    is_mirrored: bool = False

    def variable_law(self, law: Distribution, *, is_rate_known: bool = True) -> Distribution:
        """Return the variable's law, given the `law` of the values in `used`.

        This undoes what was done to the data before the fit. It takes the exponential of a logarithm, turns excesses
        into a yearly maximum or into a tail on the data, puts back the point mass at 0, and negates minima again.
        Unless `is_rate_known`, a law of peaks allows for the uncertainty of their rate.
        """
        if self.name == "logpearson3":
            law = LogOf(law, has_moments=True)
        if self.threshold is not None and self.rate:
            count = None if is_rate_known else len(self.used)
            law = YearlyPeak(self.threshold, self.rate, excess=law, scale=float(self.used.mean()), count=count)
        elif self.threshold is not None:
            law = WithTail(self.x, self.threshold, law)
        if self.zeros:
            share = self.zeros / len(self.x)
            law = WithAtoms(law, values=np.zeros(1), chances=floats([share]), continuous_share=1 - share)
        return Mirrored(law) if self.is_mirrored else law


def fit(
    data: ArrayLike | FilePath | Extremes,
    family: str,
    predictive: bool = True,
    *,
    threshold: float | None = None,
    column: str | None = None,
    sheet: str | None = None,
    missing: Codes = None,
) -> Fitted:
    """Fit a distribution to measurements, allowing by default for the uncertainty of its parameters.

    Parameters
    ----------
    data : array_like, path or Extremes
        The values: an array, a table, a file, or the result of `maxima`, `minima` or `peaks`. A fit to peaks is the
        distribution of the yearly maximum.
    family : str
        "normal", "lognormal", "gumbel", "weibull", "gamma", "exponential", "gev" or "logpearson3". Or "pareto",
        which takes the data as they are up to a threshold, with a generalised Pareto tail above it. Peaks take
        "pareto", "exponential", "weibull" or "gamma", for their excess.
    predictive : bool, default True
        Whether to average over the parameters that the data allow, which widens the tails. With False the result is
        the best fit alone, unless its shape is at a bound.
    threshold : float, optional
        Where a "pareto" tail begins. By default it holds 10% of the data.
    column : str, optional
        The column of a file or a table. A file needs it only if several columns hold measurements.
    sheet : str, optional
        The sheet of a workbook. It is needed only if several sheets have cells.
    missing : float or sequence of float, optional
        The numbers that stand for a gap, such as -999. By default evident codes are recognised.

    Returns
    -------
    distribution
        A distribution with the methods of a frozen SciPy one. It also has the best fit's parameters by name as
        `figures`, its `log_likelihood`, the data's count, least and largest value as `observed`, and `warnings`.

    Raises
    ------
    InputError
        If the data cannot be read, are constant, are negative for a positive family, or are too few. A fit needs 3
        values, or 10 for "gev", "pareto" and "logpearson3".

    Examples
    --------
    >>> import tailprob as tp
    >>> strengths = [31.0, 35.5, 29.0, 33.5, 36.0, 33.0]
    >>> best = tp.fit(strengths, "normal", predictive=False)
    >>> {name: round(value, 2) for name, value in best.figures.items()}
    {'mean': 33.0, 'sd': 2.43}

    Six values leave the lower tail uncertain, so the predictive 1% fractile is much lower:

    >>> round(float(best.ppf(0.01)), 1), round(float(tp.fit(strengths, "normal").ppf(0.01)), 1)
    (27.3, 23.3)
    """
    name = re.sub(r"[\s_-]", "", str(family).lower())
    name = _ALIASES.get(name, name)
    checks.one_of("family to fit", name, FAMILIES)
    record = data if isinstance(data, Extremes | Series) else series_of(data, column, sheet, missing)
    x = record.values
    setup = _set_up(name, record, threshold)

    best, errors, log_likelihood = likeliest(name, setup.used)
    if name == "logpearson3":
        log_likelihood -= float(setup.used.sum())  # from the logarithms back to the values
    figures = _figures(setup, best)
    is_regular = np.isfinite(log_likelihood) and _REGULAR_SHAPES[0] < figures.get("shape", 0) < _REGULAR_SHAPES[1]
    # SHAPED lists the families with a bounded shape parameter: "gev", "pareto" and "logpearson3".
    is_at_bound = name in SHAPED and not is_regular
    predictive = bool(predictive) or is_at_bound
    law = setup.variable_law(FAMILIES[name].law(*best))
    if predictive:
        best_fit = law
        law = setup.variable_law(predictive_law(name, setup.used, best, errors), is_rate_known=False)
        law.best_fit = best_fit

    law.figures = figures
    law.log_likelihood = log_likelihood
    law.observed = Observed(size=len(x), least=float(x.min()), most=float(x.max()))
    law.is_at_bound = is_at_bound
    law.alternatives = functools.partial(_alternatives, setup, best, errors)
    law.values_a_year = values_a_year(record) if isinstance(record, Series) else 1.0
    law.warnings = (*record.warnings, *_warnings(setup, best, errors, is_at_bound=is_at_bound, predictive=predictive))
    title = f"predictive {name}" if predictive else name
    what = "values" if isinstance(record, Series) else record.kind
    law.given = listed(f"{title} fitted to {len(x):,} {what}", **figures)
    return cast(Fitted, law)


def values_of(data: Any) -> Array:
    """Return the values of an array, a file or a set of extremes, without their gaps."""
    return data.values if isinstance(data, Extremes) else series_of(data).values


def _set_up(name: str, record: Extremes | Series, threshold: float | None) -> _Setup:
    """Check the data for the family `name`, and return what it is to be fitted to.

    `threshold` is the user's level for the start of a "pareto" tail, or None for the default. Peaks bring theirs in the
    `record`.
    """
    x = record.values
    if isinstance(record, Extremes) and record.threshold is not None:
        checks.one_of("family for peaks", name, OF_EXCESSES)
        if threshold not in (None, record.threshold):
            raise InputError(f"These peaks have their own threshold, {record.threshold:g}. Leave out threshold.")
        excesses = x - record.threshold
        _check(name, excesses, record.threshold)
        return _Setup(name, x, excesses, record.threshold, record.rate)
    if threshold is not None and name != "pareto":
        raise InputError(f'A threshold goes with the family "pareto", not with {name}.')
    _check("normal" if name == "pareto" else name, x, threshold=None)
    is_mirrored = getattr(record, "kind", None) == "minima" and name in _OF_MAXIMA
    sign = -1 if is_mirrored else 1
    x = used = sign * x
    zeros = 0
    if name == "pareto":
        if threshold is None:
            threshold = float(np.quantile(x, 1 - _TAIL_SHARE))
        else:
            threshold = sign * checks.finite_number("threshold", threshold)
        used = x[x > threshold] - threshold
    elif name in _POSITIVE:
        if x.min() < 0:
            raise InputError(f"A {name} input is positive, but the data have {x.min():g}. Choose another family.")
        used = x[x > 0]
        zeros = len(x) - len(used)
    _check(name, used, 0 if name in _POSITIVE else threshold)
    if name == "logpearson3":
        used = np.log(used)
    return _Setup(name, x, used, threshold, rate=None, zeros=zeros, is_mirrored=is_mirrored)


def _check(name: str, x: Array, threshold: float | None) -> None:
    """Raise if the values `x` are constant, or too few for the family `name`. `threshold` is only for the message."""
    least = _LEAST_FOR_SHAPE if name in SHAPED else _LEAST_VALUES
    where = "" if threshold is None else f" above {threshold:g}"
    if len(x) < least:
        raise InputError(f"A {name} fit needs at least {least} values{where}, but the data have {len(x)}.")
    if np.ptp(x) <= 1e-12 * np.abs(x).max():
        raise InputError(f"The data{where} are constant, so there is no spread to fit. Give the value as a constant.")


def _figures(setup: _Setup, best: Array) -> dict[str, float]:
    """Return the figures that the user sees for the working parameters `best`, with the signs of the data."""
    figures = {key: float(value) for key, value in FAMILIES[setup.name].figures(*best).items()}
    if setup.is_mirrored and "location" in figures:
        figures["location"] *= -1
    if setup.threshold is not None:
        figures["threshold"] = -setup.threshold if setup.is_mirrored else setup.threshold
    if setup.rate is not None:
        figures["rate"] = setup.rate
    if setup.zeros:
        figures["zero_share"] = setup.zeros / len(setup.x)
    return figures


def _warnings(setup: _Setup, best: Array, errors: Array, *, is_at_bound: bool, predictive: bool) -> list[str]:
    """Return the warnings on a fit whose working parameters are `best`, with the standard `errors`.

    Parameters
    ----------
    setup : _Setup
        The family, and the data that it was fitted to.
    best, errors : ndarray
        The working parameters of the best fit, and the rough standard error of each.
    is_at_bound : bool
        Whether the fitted shape is too near a bound to be trusted.
    predictive : bool
        Whether the law is averaged over the posterior, and is not the best fit alone.

    Returns
    -------
    list of str
        Sentences on zeros in the data, on a shape at its bound, and on a tail whose end the data do not establish.
    """
    warnings = []
    if setup.zeros:
        warnings.append(
            f"{setup.zeros:,} values are 0. That has its own chance, and the {setup.name} is fitted to the rest."
        )
    if is_at_bound:
        warnings.append(
            f"The shape of the {setup.name} fit is at or near its bound, where the data do not fix the tail. "
            "The law is averaged over the shapes that they allow. Use more data, or a family without a shape."
        )
    elif not predictive and setup.name in SHAPED and best[-1] < 0:
        # The shape is the last parameter, and a negative one gives the tail an end.
        points, weights = posterior(setup.name, setup.used, best, errors)
        if weights[points[:, -1] >= 0].sum() > _MOST_ENDLESS_SHARE * weights.sum():
            warnings.append(
                f"The fitted {setup.name} tail has an end, which the data do not establish. "
                "A small probability can then be far too low: leave out predictive=False."
            )
    return warnings


def _alternatives(setup: _Setup, best: Array, errors: Array, count: int) -> list[Distribution]:
    """Return `count` laws that the data allow, drawn from the posterior with a fixed seed.

    Parameters
    ----------
    setup : _Setup
        The family, and the data that it was fitted to.
    best, errors : ndarray
        The working parameters of the best fit and their rough standard errors, which place the posterior's grid.
    count : int
        The number of laws to draw.

    Returns
    -------
    list of distributions
        The variable's law at each draw of the parameters. For peaks, the yearly rate is drawn too.
    """
    points, weights = posterior(setup.name, setup.used, best, errors)
    rng = np.random.default_rng(0)
    rows = rng.choice(len(points), count, p=weights / weights.sum())
    # A rate that was estimated from n peaks is uncertain by a gamma factor of mean 1 and shape n.
    peak_count = len(setup.used)
    rate_factors = rng.gamma(peak_count, 1 / peak_count, count).tolist()
    laws = []
    for row, factor in zip(rows, rate_factors):
        rate = None if setup.rate is None else setup.rate * factor
        laws.append(setup._replace(rate=rate).variable_law(FAMILIES[setup.name].law(*points[row])))
    return laws
