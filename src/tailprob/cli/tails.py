"""What a command says of a threshold, and of how bad a failure is: as data, and in sentences."""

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
    """Before the run, so that a slip of the pen wastes no call."""
    if isinstance(problem, Problem):
        for text in formulas:
            values_of(problem, text, np.zeros((1, problem.dim)), np.zeros(1))


def means(result: Result, formulas: Sequence[str]) -> tuple[dict[str, Any], list[str]]:
    """One that the run cannot give is None, and its sentence says why."""
    found, sentences = dict[str, Any](), list[str]()
    for text in formulas:
        try:
            mean = expectation(result, text)
        except InputError as error:
            found[text] = None
            sentences.append(f"The mean of {text} given failure is unknown. {error}")
        else:
            found[text] = mean.to_dict()
            sentences.append(" ".join([f"Given failure, the mean of {text} is {mean.text()}.", *mean.warnings]))
    data: dict[str, Any] = {"expectations": found} if formulas else {}
    if isinstance(result.problem, Grid):
        with contextlib.suppress(InputError):
            data["overload"] = overload(result).to_dict()
    return data, sentences


def threshold_sentences(found: Threshold) -> list[str]:
    (low, high), mean = found.interval, found.shortfall
    return [
        f"P[g <= t] = {found.probability:g} at t = {found.value:.6g} (95% interval {low:.6g} to {high:.6g}).",
        " ".join([f"Under t, the mean of g is {mean.text()}.", *mean.warnings]),
    ]


def threshold_data(found: Threshold) -> dict[str, Any]:
    return {
        "threshold": found.value,
        "interval": found.interval,
        "probability": found.probability,
        "shortfall": found.shortfall.to_dict(),
        "failed_calls": found.failed_calls,
        "result": found.result.to_dict(),
    }
