"""Whether the answer depends on what the truncation of a random field leaves out."""

import contextlib
import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array
from tailprob.inputs.fields import RandomField
from tailprob.problems.problem import Problem
from tailprob.result import Result
from tailprob.sampling.beyond_data import failing_points
from tailprob.sampling.run import Run, marked_unreliable

_POINTS, _DRAWS = 4, 8
_CALLS = 2 * (_POINTS + _DRAWS)
_STEP = 0.1  # of the way from a failing point to the origin, over which the margin's slope is taken
_TOLERANCE = math.log(1.1)


@contextlib.contextmanager
def checking_truncation(run: Run) -> Iterator[Callable[[Result], Result]]:
    """Holds back the calls of the check, unless they are over a tenth of the budget."""
    cut = _truncated(run.problem)
    held = _CALLS * bool(cut and run.makes_checks and run.max_calls >= 10 * _CALLS)
    run.reserved += held
    try:
        yield lambda result: _checked(run, result, cut) if cut else result
    finally:
        run.reserved -= held


def with_truncation_named(result: Result) -> Result:
    """For a result that had no run of its own, and so no check."""
    return _told(result, cut, math.nan) if (cut := _truncated(result.problem)) else result


def _truncated(problem: object) -> list[tuple[str, RandomField, slice]]:
    fields = problem.inputs.fields() if type(problem) is Problem else []
    return [(name, field, columns) for name, field, columns in fields if field.is_truncated]


def _checked(run: Run, result: Result, cut: list[tuple[str, RandomField, slice]]) -> Result:
    log_ratio = _log_ratio(run, result, cut)
    return _told(replace(result, calls=run.calls), cut, log_ratio)


def _told(result: Result, cut: list[tuple[str, RandomField, slice]], log_ratio: float) -> Result:
    if abs(log_ratio) <= _TOLERANCE:
        return result
    name, field, _ = min(cut, key=lambda one: (not one[1].is_too_large, one[1].least_share))
    effect = (
        "What that does to the answer could not be checked."
        if math.isnan(log_ratio)
        else f"By {_CALLS} more calls, the whole field would make failure about {math.exp(min(log_ratio, 700)):.2g} "
        "times as likely."
    )
    kept = (
        f"The field {name} keeps {field.variance_share:.1%} of its variance in {field.dim:,} terms, "
        f"and {field.least_share:.1%} at the worst point. {effect}"
    )
    if field.is_too_large:
        return marked_unreliable(
            result, f"{kept} No more terms fit in memory: give it at most 8,000 points, or a smoother kernel."
        )
    return replace(result, warnings=(*result.warnings, f"{kept} Leave out terms and variance_share to keep it all."))


def _log_ratio(run: Run, result: Result, cut: list[tuple[str, RandomField, slice]]) -> float:
    """What is left out acts on a linear margin as a shift and as noise, and both are measured at failing points."""
    failing, weights = failing_points(result)
    is_own = all(run.problem.inputs.marginals.get(name) is field for name, field, _ in cut)
    is_own &= not run.problem.evidence  # what is left out would change the evidence's weight too
    if not (len(failing) and is_own and run.makes_checks and run.remaining >= _CALLS and result.probability < 0.5):
        return math.nan
    rng = run.rng.spawn(1)[0]
    u = failing[rng.choice(len(failing), _POINTS, p=weights / weights.sum())]
    wider = copy.copy(run.problem)
    wider.inputs = wider.inputs.replacing({name: field.with_left_out(rng, _DRAWS) for name, field, _ in cut})
    repeated, extra = np.tile(u, (_DRAWS // _POINTS, 1)), np.eye(_DRAWS)
    rows = np.vstack([u, (1 - _STEP) * u, repeated, repeated])
    extra = np.vstack([np.zeros((2 * _POINTS, _DRAWS)), extra, -extra])
    ends = np.repeat([columns.stop for *_, columns in cut], _DRAWS)
    g = np.full(len(rows), np.nan)
    with run.branch(wider, _CALLS) as own, own.checking():
        g = own.probe(np.insert(rows, ends, np.tile(extra, len(cut)), axis=1))
    return _effect(g, float(result.reliability_index))


def _effect(g: Array, index: float) -> float:
    at, nearer, up, down = np.split(g, [_POINTS, 2 * _POINTS, 2 * _POINTS + _DRAWS])
    slopes = np.tile((nearer - at) / (_STEP * index), _DRAWS // _POINTS)
    if not (slopes > 0).all():
        return math.nan
    shift = np.mean(((up + down) / 2 - np.tile(at, _DRAWS // _POINTS)) / slopes)
    variance = np.mean(((up - down) / 2 / slopes) ** 2)
    return float(special.log_ndtr(-(index + shift) / math.sqrt(1 + variance)) - special.log_ndtr(-index))
