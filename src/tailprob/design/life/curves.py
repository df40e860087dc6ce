"""The results along a service life: those that have a bound only, and the years that the steps make up."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tailprob.basics.arrays import Array, floats, safe_log
from tailprob.estimates import ErrorBar
from tailprob.questions.annual import annual_from_steps
from tailprob.result import Result, Status

_MOST_UNRESOLVED = 0.05  # the share of a probability that may come from steps with a bound only


def bar_of(log_probability: float, cv: float, log_ceiling: float) -> tuple[float, ErrorBar]:
    """The log probability to report, and its error bar. It is `log_ceiling` if the steps are at their upper bounds."""
    omitted = max(math.exp(log_ceiling) - math.exp(log_probability), 0.0)
    if log_probability > -math.inf and omitted <= _MOST_UNRESOLVED * math.exp(log_probability):
        return float(log_probability), ErrorBar(float(cv), log_omitted=safe_log(omitted))
    log_highest = float(np.logaddexp(log_ceiling, log_probability))
    return -math.inf, ErrorBar(math.inf, log_ceiling=min(log_highest, 0.0))


def annual_results(
    per_step: Sequence[Result], step: float, ends: Array | None = None, *, is_renewed: bool
) -> tuple[Result, ...]:
    """For the years that end at these times after the start, or at the end of each step. Their steps err alike."""
    probabilities = floats([result.probability for result in per_step])
    ceilings = floats([result.probability or result.interval()[1] for result in per_step])
    cvs = floats([(result.cv or 0.0) if result.probability else 0.0 for result in per_step])
    annual, highest = (annual_from_steps(each, step, ends, is_renewed=is_renewed) for each in (probabilities, ceilings))
    annual_cvs, results = np.hypot(np.abs(annual.sensitivities) @ cvs, annual.allowances), []
    for row, probability in enumerate(annual.probabilities.tolist()):
        log_probability, bar = bar_of(safe_log(probability), annual_cvs[row], safe_log(highest.probabilities[row]))
        steps = [per_step[k] for k in np.flatnonzero(highest.sensitivities[row]).tolist()] or [per_step[0]]
        worst = max(steps, key=lambda result: list(Status).index(result.status))
        bar = replace(bar, is_trusted=worst.error_bar.is_trusted)
        results.append(replace(worst, log_probability=log_probability, _error_bar=bar))
    return tuple(results)
