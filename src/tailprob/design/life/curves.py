"""Results along a service life: when a time has a bound only, and how steps make up years.

A step whose probability is too small to matter gets no estimate, but only an upper bound. A year is one unit of time.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tailprob.basics.arrays import Array, floats, safe_log
from tailprob.estimates import ErrorBar
from tailprob.questions.annual import annual_from_steps
from tailprob.result import Result, Status

# Steps with a bound only may add at most this share to a probability. With more, it is reported as a bound itself.
_MOST_UNRESOLVED = 0.05


def reported_estimate(log_probability: float, cv: float, log_ceiling: float) -> tuple[float, ErrorBar]:
    """Return the log probability to report and its error bar. The former is -inf where only a bound is known.

    `log_probability` and its `cv` come from the steps that have estimates. `log_ceiling` is the log probability if the
    other steps are at their upper bounds.
    """
    omitted = max(math.exp(log_ceiling) - math.exp(log_probability), 0.0)
    if log_probability > -math.inf and omitted <= _MOST_UNRESOLVED * math.exp(log_probability):
        return float(log_probability), ErrorBar(cv=float(cv), log_omitted=safe_log(omitted))
    log_highest = float(np.logaddexp(log_ceiling, log_probability))
    return -math.inf, ErrorBar(cv=math.inf, log_ceiling=min(log_highest, 0.0))


def annual_results(
    per_step: Sequence[Result], step: float, ends: Array | None = None, *, is_renewed: bool
) -> tuple[Result, ...]:
    """Return the probability of failure in each of some years, from that in each step.

    The steps' errors are taken to be fully correlated, and a year has the worst status among its steps.

    Parameters
    ----------
    per_step : sequence of Result
        The probability of failure in each step, given survival until it begins.
    step : float
        The length of a step, in years.
    ends : ndarray, optional
        The times after the first step's start at which the years end. By default one ends with each step.
    is_renewed : bool
        Whether any input is drawn anew at each step.

    Returns
    -------
    tuple of Result
        For each year, the probability of failure in it, given survival until it begins.
    """
    probabilities = floats([result.probability for result in per_step])
    # A step with a bound only has a probability of 0. Its upper bound is used here.
    ceilings = floats([result.probability or result.interval()[1] for result in per_step])
    cvs = floats([(result.cv or 0.0) if result.probability else 0.0 for result in per_step])
    annual = annual_from_steps(probabilities, step, ends, is_renewed=is_renewed)
    highest = annual_from_steps(ceilings, step, ends, is_renewed=is_renewed)
    # The sensitivities carry the steps' cvs over to the years, and the allowances are the conversion's own errors.
    annual_cvs = np.hypot(np.abs(annual.sensitivities) @ cvs, annual.allowances)
    results = []
    for year, probability in enumerate(annual.probabilities.tolist()):
        log_ceiling = safe_log(highest.probabilities[year])
        log_probability, bar = reported_estimate(safe_log(probability), annual_cvs[year], log_ceiling)
        steps = [per_step[k] for k in np.flatnonzero(highest.sensitivities[year]).tolist()] or [per_step[0]]
        worst = max(steps, key=lambda result: list(Status).index(result.status))
        bar = replace(bar, is_trusted=worst.error_bar.is_trusted)
        results.append(replace(worst, log_probability=log_probability, _error_bar=bar))
    return tuple(results)
