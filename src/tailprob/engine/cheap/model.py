"""A cheap model as a plain function of standard normal points, whose calls are counted.

A margin g is <= 0 at failure. An integral is one of the probabilities that a question estimates, and is named by its
`index`. The `run` makes and counts the calls, and raises `BudgetExhausted` when it has none left. A margin is +inf
where a call gives no number, unless the problem counts that as a failure.
"""

from collections.abc import Iterator

import numpy as np

from tailprob.basics.arrays import Array
from tailprob.engine.question import Question
from tailprob.engine.running.evaluation import ModelCalls, outputs_of
from tailprob.sampling.run import Run

# The points of a batch hold at most this many numbers, since the model gets several copies of them.
_NUMBERS_IN_A_BATCH = 2**20


def margin_at(run: Run, question: Question, index: int, u: Array, *, is_strict: bool = False) -> Array:
    """Return the system's margin of integral `index` at the points `u`.

    If `is_strict`, a call that gives no number raises an error.
    """
    return np.concatenate([_system_margin(question, batch) for batch in _batches(run, question, index, u, is_strict)])


def mode_margins_at(run: Run, question: Question, index: int, u: Array) -> Array:
    """Return a column for each of the model's margins that fails the system alone, and one for the system's own.

    That last column is left out where the others make it up, as in a series system.
    """
    parts = []
    for margins in _batches(run, question, index, u, is_strict=False):
        system = question.reader.system
        if system is None:
            parts.append(_system_margin(question, margins)[:, None])
            continue
        columns = margins[:, system.fails_alone]
        columns[np.isnan(columns)] = np.inf
        parts.append(columns if system.is_series else np.column_stack([columns, _system_margin(question, margins)]))
    return np.vstack(parts)


def _batches(run: Run, question: Question, index: int, u: Array, is_strict: bool) -> Iterator[Array]:
    """Call the model at the points `u` in batches that fit memory, and yield their (points, elements) margins."""
    start = 0
    while start < len(u) or not start:
        most = min(run.most_rows, _NUMBERS_IN_A_BATCH // u.shape[1])
        # A batch that is all of `u` stays the same array, since its values may be known already.
        batch = u if len(u) <= most and not start else u[start : start + most]
        start += max(len(batch), 1)
        strict = np.ones(len(batch), bool) if is_strict else None
        calls = ModelCalls(question.integrals[index].problem, question.model_points(index, batch), strict)
        yield question.margins(index, batch, outputs_of(run, question.reader, calls))


def _system_margin(question: Question, margins: Array) -> Array:
    """Return the system's margin at each point, from the `margins` of all its elements."""
    g = question.reader.value(margins)
    return np.where(question.reader.is_refused(g), np.inf, g)
