"""A cheap model as a plain function of standard normal points, whose calls are counted.

A margin g is <= 0 at failure. An integral is one of the probabilities that a question estimates, and is named by its
`index`. The `run` makes and counts the calls, and raises `BudgetExhausted` when it has none left. A call is "strict" if
it raises an error when it gives no number.
"""

import numpy as np

from tailprob.basics.arrays import Array, Mask
from tailprob.engine.question import Question
from tailprob.engine.running.evaluation import ModelCalls, outputs_of
from tailprob.sampling.run import Run


def margin_at(run: Run, question: Question, index: int, u: Array, strict: Mask | None = None) -> Array:
    """Return the system's margin of integral `index` at the points `u`, from batches that fit in memory.

    `strict` marks the strict calls, and None marks none. The margin is +inf where any other call gives no number,
    unless the problem counts that as a failure.
    """
    most = run.most_rows
    if len(u) > most:
        first = margin_at(run, question, index, u[:most], None if strict is None else strict[:most])
        rest = [
            margin_at(run, question, index, u[rows], None if strict is None else strict[rows])
            for rows in np.array_split(np.arange(most, len(u)), -((most - len(u)) // run.most_rows))
        ]
        return np.concatenate([first, *rest])
    reader = question.reader
    calls = ModelCalls(question.integrals[index].problem, question.model_points(index, u), strict)
    g = reader.value(question.margins(index, u, outputs_of(run, reader, calls)))
    return np.where(reader.is_refused(g), np.inf, g)
