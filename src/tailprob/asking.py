"""An estimate whose model runs elsewhere, one batch of calls at a time.

`ask` replays the estimate from its seed and from the calls in the store. It stops at the first batch whose results the
store lacks, and returns that batch.

A *call* is one evaluation of the model, and the *store* is the file that keeps the finished calls. A `Batch` holds
the calls of one *round*, which can be run side by side, and a forecast of the calls and rounds that are left.
"""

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
    """Return the model calls that an estimate needs next, to be run elsewhere.

    Run the calls, store their results with `tell`, and ask again, until the batch is empty. Asking again before that
    gives those calls of the batch that `tell` has not stored yet.

    Parameters
    ----------
    problem : Problem
        Its model is usually an `Offline`. The calls of a command or of a formula can be handed out too.
    method : str or method object, default "auto"
        The method, as for `estimate`.
    batch_size : int, optional
        The least number of calls in a round. By default it is the size that the store remembers, or else the
        method's. A method that sizes its batches itself ignores it, and the batch's `notes` say so.
    **options
        The keywords of `estimate`. `store` is required, and it remembers the `seed`.

    Returns
    -------
    Batch
        The open calls. When none are left it is empty, and its `result` is the answer.

    Raises
    ------
    InputError
        If `problem` is no `Problem`, if `store` is missing, or if another argument is wrong.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"ask takes a tp.Problem(tp.Offline(...), inputs), not {problem!r:.60}.")
    chosen_method: Any = method_from(method)
    notes: tuple[str, ...] = ()
    if batch_size is not None:
        if hasattr(chosen_method, "batch_size"):
            chosen_method = dataclasses.replace(chosen_method, batch_size=batch_size)
        else:
            notes = (f'"{chosen_method.name}" sizes its own batches, so batch_size is not used.',)
    try:
        # The offline form of a problem never calls its model. It raises CallsNeeded for calls that the store lacks.
        result = estimate(problem.offline(), chosen_method, **options)
    except CallsNeeded as needed:
        return dataclasses.replace(needed.batch, notes=(*needed.batch.notes, *notes))
    return final_batch(result)


def final_batch(result: Result) -> Batch:
    """Return the empty batch that carries the result of a finished estimate."""
    problem = result.problem
    assert isinstance(problem, Problem)
    no_ids = np.zeros(0, np.intp)
    no_rows = np.zeros((0, len(problem.row_layout().labels)))
    rounds_made = result.settings.get("rounds", 0)
    return Batch(
        ids=no_ids,
        result=result,
        round=rounds_made,
        stage="done",
        calls_left=0,
        rounds_left=0,
        notes=(),
        _rows=no_rows,
        _problem=problem,
    )
