"""Calls a cheap model at all the earlier steps of a service life, to see which failing samples are first failures.

Integral k of the `question` is the step k. A `query` has the samples of a step, and its `reply` has their margins g,
which are <= 0 at failure. "Renewed" inputs are drawn anew at each step. Steps that share a query also share each
sample's path through the earlier steps, so a sample is called at most once at each.
"""

from collections.abc import Mapping

import numpy as np

from tailprob.basics.arrays import Rng
from tailprob.engine.calls import Query, Reply
from tailprob.engine.cheap.model import margin_at
from tailprob.engine.question import Question, redraw_renewed
from tailprob.errors import ModelError
from tailprob.sampling.run import Run


def with_survival(
    run: Run, rng: Rng, question: Question, queries: Mapping[int, Query], answers: Mapping[int, Reply | ModelError]
) -> dict[int, Reply | ModelError]:
    """Return the `answers`, each with whether its failures survived all earlier steps, and with those calls' cost.

    The steps are called from the latest down. Without renewed inputs, most samples that fail at one step fail at the
    one before it too, and then need no further call.
    """
    survival = question.survival
    assert survival is not None
    replies = {k: reply for k, reply in answers.items() if isinstance(reply, Reply)}
    failing = {k: (reply.g <= 0) & (reply.log_likelihood > -np.inf) for k, reply in replies.items()}
    last = max((k for k in replies if failing[k].any()), default=0)
    if not last:
        return dict(answers)
    # The distinct queries are stacked, and `rows` says where each step's samples lie in the stack.
    distinct = {id(queries[k]): queries[k].u for k in replies}
    starts = dict(zip(distinct, np.cumsum([0, *map(len, distinct.values())]).tolist()))
    rows = {k: slice(starts[id(queries[k])], starts[id(queries[k])] + len(queries[k].u)) for k in replies}
    u = np.vstack(list(distinct.values()))
    first_failures = np.full(len(u), last)
    is_open = np.zeros(len(u), bool)  # This marks the samples that fail at a later step, and at none since.
    remaining_before = run.remaining
    for step in range(last - 1, -1, -1):
        if step + 1 in replies:
            is_open[rows[step + 1]] |= failing[step + 1]
        is_due = is_open.copy()
        fails = np.zeros(len(u), bool)
        if step in replies and not len(survival.renewed):
            # This step's own samples have just been called at it.
            fails[rows[step]] = is_open[rows[step]] & (replies[step].g <= 0)
            is_due[rows[step]] = False
        due = np.flatnonzero(is_due)
        if len(due):
            points = u[due]
            redraw_renewed(rng, points, survival.renewed)
            fails[due] = margin_at(run, question, step, points) <= 0
        first_failures[fails] = step
        is_open &= ~fails
    changed = {k: reply._replace(has_survived=first_failures[rows[k]] >= k) for k, reply in replies.items()}
    changed[last] = changed[last]._replace(cost=replies[last].cost + remaining_before - run.remaining)
    return {**answers, **changed}
