"""What a command says of a threshold, and of how bad a failure is: as data for JSON, and in sentences.

The `formulas` are those of --expect, whose means given failure the user asks for.

g is the limit state's value, which is <= 0 at failure. A `Threshold` is the value t at which P[g <= t] has a given
probability, and its *shortfall* is the mean of g under t. A `result` is what `estimate` returned.
"""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from tailprob.analysis.expectation import expectation, values_of
from tailprob.analysis.threshold import Threshold
from tailprob.errors import InputError
from tailprob.grid.base import Grid
from tailprob.grid.findings import overload
from tailprob.problems.problem import Problem
from tailprob.result import Result


def check_formulas(problem: object, formulas: Sequence[str]) -> None:
    """Evaluate each formula once at the medians, so that a mistake in it raises before any model call is spent.

    The medians are those of the problem's inputs, and g is taken as 0. A `problem` without inputs, such as a union
    of events, is not checked.
    """
    if isinstance(problem, Problem):
        for formula in formulas:
            values_of(problem, formula, u=np.zeros((1, problem.dim)), g=np.zeros(1))


def means_given_failure(result: Result, formulas: Sequence[str]) -> tuple[dict[str, Any], list[str]]:
    """Return the formulas' means given failure: as entries for JSON, and as a sentence for each.

    A mean that the run cannot give is None, and its sentence says why. A grid's entries also have its mean overload.
    """
    means: dict[str, Any] = {}
    sentences = []
    for formula in formulas:
        try:
            mean = expectation(result, formula)
        except InputError as error:
            means[formula] = None
            sentences.append(f"The mean of {formula} given failure is unknown. {error}")
        else:
            means[formula] = mean.to_dict()
            sentences.append(" ".join([f"Given failure, the mean of {formula} is {mean.text()}.", *mean.warnings]))
    data: dict[str, Any] = {"expectations": means} if formulas else {}
    if isinstance(result.problem, Grid):
        with contextlib.suppress(InputError):
            data["overload"] = overload(result).to_dict()
    return data, sentences


def threshold_sentences(threshold: Threshold) -> list[str]:
    """Return one sentence with the threshold and its interval, and one with the mean of g under it."""
    low, high = threshold.interval
    shortfall = threshold.shortfall
    return [
        f"P[g <= t] = {threshold.probability:g} at t = {threshold.value:.6g} (95% interval {low:.6g} to {high:.6g}).",
        " ".join([f"Under t, the mean of g is {shortfall.text()}.", *shortfall.warnings]),
    ]


def threshold_data(threshold: Threshold) -> dict[str, Any]:
    """Return the threshold, its shortfall and its last estimate as entries for JSON."""
    return {
        "threshold": threshold.value,
        "interval": threshold.interval,
        "probability": threshold.probability,
        "shortfall": threshold.shortfall.to_dict(),
        "failed_calls": threshold.failed_calls,
        "result": threshold.result.to_dict(),
    }
