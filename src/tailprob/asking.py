"""An estimate whose model runs elsewhere, one batch at a time."""

import dataclasses
from typing import Any, Unpack

import numpy as np

from tailprob.errors import InputError
from tailprob.estimation import Options, estimate, method_from
from tailprob.exchange.batch import Batch, CallsNeeded
from tailprob.methods.base import Method
from tailprob.problems.problem import Problem
from tailprob.result import Result


def ask(
    problem: Problem, method: Method | str = "auto", *, batch_size: int | None = None, **options: Unpack[Options]
) -> Batch:
    """The calls that an estimate needs next. Asking again gives those of them that `tell` has not stored yet.

    The options are those of `estimate`, and `store` is needed. It remembers the `seed` and the `batch_size`, which is
    the least number of calls in a round. A command's or a formula's calls can be handed out like an Offline's.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"ask takes a tp.Problem(tp.Offline(...), inputs), not {problem!r:.60}.")
    settings: Any = method_from(method)
    notes: tuple[str, ...] = ()
    if batch_size is not None and hasattr(settings, "batch_size"):
        settings = dataclasses.replace(settings, batch_size=batch_size)
    elif batch_size is not None:
        notes = (f'"{settings.name}" sizes its own batches, so batch_size is not used.',)
    try:
        return finished(estimate(problem.offline(), settings, **options))
    except CallsNeeded as needed:
        return dataclasses.replace(needed.batch, notes=(*needed.batch.notes, *notes))


def finished(result: Result) -> Batch:
    problem = result.problem
    assert isinstance(problem, Problem)
    rows = np.zeros((0, len(problem.row_layout().labels)))
    return Batch(np.zeros(0, np.intp), result, result.settings.get("rounds", 0), "done", 0, 0, (), rows, problem)
