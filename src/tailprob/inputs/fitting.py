"""Distributions fitted to measurements, with or without the uncertainty of the fit."""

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
_OF_MAXIMA = ("gumbel", "gev", "pareto")
OF_EXCESSES = ("pareto", "exponential", "weibull", "gamma")
_LEAST_VALUES, _LEAST_FOR_SHAPE = 3, 10
_TAIL_SHARE = 0.1  # of the data, where no threshold is given
_REGULAR_SHAPES = (-0.5, 0.98)  # under -0.5, the likeliest tail ends at about the largest value (Smith, 1985)


class _Setup(NamedTuple):
    """The family is fitted to `used`, and `whole` makes the variable's law from that fit."""

    name: str
    x: Array
    used: Array
    threshold: float | None = None
    rate: float | None = None
    zeros: int = 0
    is_mirrored: bool = False

    def whole(self, law: Distribution, *, is_rate_known: bool = True) -> Distribution:
        if self.name == "logpearson3":
            law = LogOf(law, has_moments=True)
        if self.threshold is not None and self.rate:
            count = None if is_rate_known else len(self.used)
            law = YearlyPeak(self.threshold, self.rate, law, float(self.used.mean()), count)
        elif self.threshold is not None:
            law = WithTail(self.x, self.threshold, law)
        if share := self.zeros / len(self.x):
            law = WithAtoms(law, np.zeros(1), floats([share]), 1 - share)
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
    """A distribution fitted to an array, to a `column` of a file, or to the result of `maxima`, `minima` or `peaks`.

    `family` is normal, lognormal, gumbel, weibull, gamma, exponential, gev or logpearson3; or pareto, for the data as
    they are up to a `threshold` (by default their 90% fractile) and a generalised Pareto tail above it.
    The law is averaged over the parameters that the data allow, which widens its tails. With `predictive=False` it is
    the best fit alone. `missing` lists the figures that stand for a gap.
    The result has the fitted `figures`, its `log_likelihood`, the `observed` range and any `warnings`.
    """
    name = re.sub(r"[\s_-]", "", str(family).lower())
    checks.one_of("family to fit", name := _ALIASES.get(name, name), FAMILIES)
    record = data if isinstance(data, Extremes | Series) else series_of(data, column, sheet, missing)
    setup, x = _set_up(name, record, threshold), record.values
    best, errors, log_likelihood = likeliest(name, setup.used)
    log_likelihood -= float(setup.used.sum()) * (name == "logpearson3")  # from the logarithms back to the values
    figures = {key: float(value) for key, value in FAMILIES[name].figures(*best).items()}
    is_at_bound = name in SHAPED and not (
        np.isfinite(log_likelihood) and _REGULAR_SHAPES[0] < figures.get("shape", 0) < _REGULAR_SHAPES[1]
    )
    predictive = bool(predictive) or is_at_bound
    law = setup.whole(FAMILIES[name].law(*best))
    if predictive:
        best_fit, law = law, setup.whole(predictive_law(name, setup.used, best, errors), is_rate_known=False)
        law.best_fit = best_fit
    if setup.is_mirrored and "location" in figures:
        figures["location"] *= -1
    extras = {"threshold": setup.threshold, "rate": setup.rate, "zero_share": setup.zeros / len(x) or None}
    extras |= {"threshold": -setup.threshold} if setup.is_mirrored and setup.threshold is not None else {}
    law.figures = figures | {key: value for key, value in extras.items() if value is not None}
    law.log_likelihood, law.observed = log_likelihood, Observed(len(x), float(x.min()), float(x.max()))
    law.is_at_bound, law.alternatives = is_at_bound, functools.partial(_alternatives, setup, best, errors)
    law.values_a_year = values_a_year(record) if isinstance(record, Series) else 1.0
    law.warnings = (*record.warnings, *_warnings(setup, law, None if predictive else (best, errors)))
    what = "values" if isinstance(record, Series) else record.kind
    law.given = listed(f"{'predictive ' * predictive}{name} fitted to {len(x):,} {what}", **law.figures)
    return cast(Fitted, law)


def values_of(data: Any) -> Array:
    return data.values if isinstance(data, Extremes) else series_of(data).values


def _set_up(name: str, record: Extremes | Series, threshold: float | None) -> _Setup:
    x, kind = record.values, getattr(record, "kind", None)
    if isinstance(record, Extremes) and record.threshold is not None:
        checks.one_of("family for peaks", name, OF_EXCESSES)
        if threshold not in (None, record.threshold):
            raise InputError(f"These peaks have their own threshold, {record.threshold:g}. Leave out threshold.")
        _check(name, x - record.threshold, record.threshold)
        return _Setup(name, x, x - record.threshold, record.threshold, record.rate)
    if threshold is not None and name != "pareto":
        raise InputError(f'A threshold goes with the family "pareto", not with {name}.')
    _check("normal" if name == "pareto" else name, x, None)
    sign = -1 if kind == "minima" and name in _OF_MAXIMA else 1
    x = used = sign * x
    if name == "pareto":
        given = None if threshold is None else sign * checks.finite_number("threshold", threshold)
        threshold = float(np.quantile(x, 1 - _TAIL_SHARE)) if given is None else given
        used = x[x > threshold] - threshold
    elif name in _POSITIVE:
        if x.min() < 0:
            raise InputError(f"A {name} input is positive, but the data have {x.min():g}. Choose another family.")
        used = x[x > 0]
    _check(name, used, 0 if name in _POSITIVE else threshold)
    zeros = len(x) - len(used) if name in _POSITIVE else 0
    return _Setup(name, x, np.log(used) if name == "logpearson3" else used, threshold, None, zeros, sign < 0)


def _check(name: str, x: Array, threshold: float | None) -> None:
    least = _LEAST_FOR_SHAPE if name in SHAPED else _LEAST_VALUES
    where = "" if threshold is None else f" above {threshold:g}"
    if len(x) < least:
        raise InputError(f"A {name} fit needs at least {least} values{where}, but the data have {len(x)}.")
    if np.ptp(x) <= 1e-12 * np.abs(x).max():
        raise InputError(f"The data{where} are constant, so there is no spread to fit. Give the value as a constant.")


def _warnings(setup: _Setup, law: Distribution, plain: tuple[Array, Array] | None) -> list[str]:
    """`plain` has the parameters and their errors, if the law is that one fit."""
    warnings = []
    if setup.zeros:
        warnings.append(
            f"{setup.zeros:,} values are 0. That has its own chance, and the {setup.name} is fitted to the rest."
        )
    if law.is_at_bound:
        warnings.append(
            f"The shape of the {setup.name} fit is at or near its bound, where the data do not fix the tail. "
            "The law is averaged over the shapes that they allow. Use more data, or a family without a shape."
        )
    elif plain is not None and setup.name in SHAPED and plain[0][-1] < 0:
        points, weights = posterior(setup.name, setup.used, *plain)
        if weights[points[:, -1] >= 0].sum() > 0.025 * weights.sum():
            warnings.append(
                f"The fitted {setup.name} tail has an end, which the data do not establish. "
                "A small probability can then be far too low: leave out predictive=False."
            )
    return warnings


def _alternatives(setup: _Setup, best: Array, errors: Array, count: int) -> list[Distribution]:
    """Laws that the data allow, drawn from the posterior."""
    points, weights = posterior(setup.name, setup.used, best, errors)
    rng, peaks = np.random.default_rng(0), len(setup.used)
    rows = rng.choice(len(points), count, p=weights / weights.sum())
    rates = [setup.rate and setup.rate * factor for factor in rng.gamma(peaks, 1 / peaks, count).tolist()]
    return [setup._replace(rate=rate).whole(FAMILIES[setup.name].law(*points[row])) for row, rate in zip(rows, rates)]
