"""The check of whether a failure probability depends on what the truncation of a random field leaves out.

The model is called at a few failing points, with and without random draws of the left-out part. On a linear margin,
that part acts as a shift and as noise, both in standard deviations. With the reliability index beta, the whole field
would then give the probability

    Phi(-(beta + shift) / sqrt(1 + variance of the noise))

A field is a sum of terms with standard normal coefficients, and is "truncated" if its smallest terms are dropped. A
`run` makes the model calls and holds the budget, and `result` is the estimate that is checked.
"""

import contextlib
import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array
from tailprob.inputs.fields import RandomField
from tailprob.problems.problem import Problem
from tailprob.result import Result
from tailprob.sampling.beyond_data import failing_points
from tailprob.sampling.run import Run, marked_unreliable

# The check uses this many failing points. Each takes two calls, which give the margin's slope.
_POINTS = 4

# The points share this many draws of the left-out part. Each takes two calls, one with either sign.
_DRAWS = 8

_DRAWS_PER_POINT = _DRAWS // _POINTS
_CALLS = 2 * (_POINTS + _DRAWS)

# The margin's slope is taken over this share of the way from a failing point to the origin.
_SLOPE_STEP = 0.1

# A truncation that changes the log probability by no more than this needs no warning.
_TOLERANCE = math.log(1.1)


class _TruncatedField(NamedTuple):
    """An input that is a truncated random field.

    Attributes
    ----------
    name
        The input's name.
    field
        The field.
    columns
        The coordinates of standard normal space that its terms take.
    """

    name: str
    field: RandomField
    columns: slice


@contextlib.contextmanager
def checking_truncation(run: Run) -> Iterator[Callable[[Result], Result]]:
    """Hold back the check's calls within a `with` block, and yield the function that checks the result afterwards.

    No calls are held back if they would be over a tenth of the budget.

    That function takes the finished result and makes the check's calls. It returns the result with those calls counted,
    and with a warning unless the truncation has little effect.
    """
    fields = _truncated_fields(run.problem)
    # `makes_checks` is false where the run's checks of the model are turned off.
    has_room = bool(fields) and run.makes_checks and run.max_calls >= 10 * _CALLS
    reserved_calls = _CALLS if has_room else 0

    def check(result: Result) -> Result:
        if not fields:
            return result
        log_ratio = _measured_log_ratio(run, result, fields)
        return _with_warning(replace(result, calls=run.calls), fields, log_ratio)

    run.reserved += reserved_calls
    try:
        yield check
    finally:
        run.reserved -= reserved_calls


def with_truncation_named(result: Result) -> Result:
    """Return a result that had no run of its own, and so no check, with a warning if a field is truncated."""
    fields = _truncated_fields(result.problem)
    return _with_warning(result, fields, math.nan) if fields else result


def _truncated_fields(problem: object) -> list[_TruncatedField]:
    """Return the truncated fields among a plain `Problem`'s inputs. Other kinds of problem are not checked."""
    if type(problem) is not Problem:
        return []
    return [
        _TruncatedField(name, field, columns) for name, field, columns in problem.inputs.fields() if field.is_truncated
    ]


def _with_warning(result: Result, fields: list[_TruncatedField], log_ratio: float) -> Result:
    """Return the result with a warning about one of the `fields`, unless the truncation has little effect.

    The field named is the one that keeps the least share of its variance at any point. Fields that are too large to
    keep whole come first, and make the result unreliable. `log_ratio` is the log of the probability with the whole
    fields over the estimate, or NaN if that is unknown.
    """
    if abs(log_ratio) <= _TOLERANCE:
        return result
    name, field, _ = min(fields, key=lambda one: (not one.field.is_too_large, one.field.least_share))
    if math.isnan(log_ratio):
        effect = "What that does to the answer could not be checked."
    else:
        ratio = math.exp(min(log_ratio, 700))
        effect = f"By {_CALLS} more calls, the whole field would make failure about {ratio:.2g} times as likely."
    finding = (
        f"The field {name} keeps {field.variance_share:.1%} of its variance in {field.dim:,} terms, "
        f"and {field.least_share:.1%} at the worst point. {effect}"
    )
    if field.is_too_large:
        return marked_unreliable(
            result, f"{finding} No more terms fit in memory: give it at most 8,000 points, or a smoother kernel."
        )
    warning = f"{finding} Leave out terms and variance_share to keep it all."
    return replace(result, warnings=(*result.warnings, warning))


def _measured_log_ratio(run: Run, result: Result, fields: list[_TruncatedField]) -> float:
    """Make the check's calls, and return the log of the probability with the whole fields over the estimate.

    It is NaN where the check cannot be made.

    The calls are charged to `run`, and are made at and near failing points that are drawn from `result`. `fields` are
    the inputs that are truncated.
    """
    failing, weights = failing_points(result)
    are_inputs_of_run = all(run.problem.inputs.marginals.get(name) is field for name, field, _ in fields)
    # Evidence is measurements that the inputs are conditioned on. What is left out would change their weight too.
    is_applicable = are_inputs_of_run and not run.problem.evidence and result.probability < 0.5
    if not (len(failing) and is_applicable and run.makes_checks and run.remaining >= _CALLS):
        return math.nan
    rng = run.rng.spawn(1)[0]
    u = failing[rng.choice(len(failing), _POINTS, p=weights / weights.sum())]

    # Each field gets one more term for each draw of its left-out part, after its own terms.
    extended = copy.copy(run.problem)
    extended.inputs = extended.inputs.replacing({name: field.with_left_out(rng, _DRAWS) for name, field, _ in fields})
    repeated = np.tile(u, (_DRAWS_PER_POINT, 1))
    points = np.vstack([u, (1 - _SLOPE_STEP) * u, repeated, repeated])
    extra_terms = np.vstack([np.zeros((2 * _POINTS, _DRAWS)), np.eye(_DRAWS), -np.eye(_DRAWS)])
    places = np.repeat([columns.stop for _, _, columns in fields], _DRAWS)
    extended_points = np.insert(points, places, np.tile(extra_terms, len(fields)), axis=1)

    # The margins stay unknown if the check's calls are cut short.
    g = np.full(len(points), np.nan)
    with run.branch(extended, _CALLS) as check_run, check_run.checking():
        g = check_run.probe(extended_points)
    return _log_ratio_from_margins(g, float(result.reliability_index))


def _log_ratio_from_margins(g: Array, beta: float) -> float:
    """Return the log of the probability with the whole fields over Phi(-beta), or NaN if a slope is not positive.

    `g` has the margins at the failing points, then nearer the origin, then with each draw added, and then subtracted.
    """
    at_points, nearer, added, subtracted = np.split(g, [_POINTS, 2 * _POINTS, 2 * _POINTS + _DRAWS])
    slopes = np.tile((nearer - at_points) / (_SLOPE_STEP * beta), _DRAWS_PER_POINT)
    if not (slopes > 0).all():
        return math.nan
    shift = np.mean(((added + subtracted) / 2 - np.tile(at_points, _DRAWS_PER_POINT)) / slopes)
    variance = np.mean(((added - subtracted) / 2 / slopes) ** 2)
    return float(special.log_ndtr(-(beta + shift) / math.sqrt(1 + variance)) - special.log_ndtr(-beta))
