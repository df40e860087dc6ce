"""Probabilities over other reference periods, where failures in different periods are independent.

If p is the probability of failure within a period T, that within T' is 1 - (1 - p)^(T' / T).
"""

import math
import re

from scipy import special

from tailprob.basics import checks
from tailprob.errors import InputError


def convert_probability(probability: float, period: float, to: float) -> float:
    """Convert a probability of failure to another reference period.

    Failures in different periods are taken to be independent. Where they are not, as when one resistance
    meets a new load each year, use `lifetime`.

    Parameters
    ----------
    probability : float
        The probability of failure within `period`, from 0 to 1.
    period : float
        The length of the period that `probability` refers to, in any unit of time.
    to : float
        The length of the new period, in the same unit.

    Returns
    -------
    float
        The probability of failure within `to`: ``1 - (1 - probability) ** (to / period)``.

    Raises
    ------
    InputError
        If the probability is not between 0 and 1, or a period is not positive.

    Examples
    --------
    >>> import tailprob as tp
    >>> round(tp.convert_probability(1e-3, period=1, to=50), 4)
    0.0488
    """
    if not 0 <= checks.finite_number("probability", probability) <= 1:
        raise InputError(f"probability must lie between 0 and 1, not {probability!r}.")
    if probability >= 1:
        return 1.0
    log_survival = _ratio(period, to) * math.log1p(-probability)
    return -math.expm1(log_survival)


def convert_index(reliability_index: float, period: float, to: float) -> float:
    """Convert a reliability index to another reference period.

    Failures in different periods are taken to be independent, so Phi(new index) = Phi(index) ** (to / period),
    where Phi is the standard normal distribution function.

    Parameters
    ----------
    reliability_index : float
        The reliability index for `period`, which is -Phi^-1 of the probability of failure.
    period : float
        The length of the period that the index refers to, in any unit of time.
    to : float
        The length of the new period, in the same unit.

    Returns
    -------
    float
        The reliability index for the period `to`.

    Raises
    ------
    InputError
        If the index is not finite, or a period is not positive.

    Examples
    --------
    >>> import tailprob as tp
    >>> round(tp.convert_index(4.7, period=1, to=50), 2)
    3.83
    """
    log_survival = special.log_ndtr(checks.finite_number("reliability_index", reliability_index))
    return float(special.ndtri_exp(_ratio(period, to) * log_survival))


def _ratio(period: float, to: float) -> float:
    """Return `to / period`, after checking that both are positive."""
    return checks.positive("The new period", to) / checks.positive("period", period)


def parse_period(period: float | str) -> tuple[float, str]:
    """Return the length and the unit of a period, from a number of years or from text such as "30 days"."""
    if not isinstance(period, str):
        return checks.positive("period", period), "years"
    match = re.fullmatch(r"\s*(\d+\.?\d*(?:e\d+)?)?\s*([^\W\d]+)\s*", period)
    if not match:
        raise InputError(f'period is a number of years, or a number and a unit such as "30 days", not {period!r}.')
    number, unit = match.groups()
    # A word becomes a plural, and a symbol such as "h" stays as it is.
    if len(unit) > 2 and not unit.endswith("s"):
        unit += "s"
    return checks.positive("period", float(number or 1)), unit
