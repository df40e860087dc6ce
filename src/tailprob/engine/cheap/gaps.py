"""Decides whether a cheap model's samples without a number, its "gaps", are enough to stop a run.

So many samples meet gaps that hardly matter, such as the root of a normal strength far in its tail. Those count as
failures, and the result gives their share. Only gaps that the estimate would rest on raise an error.

A `query` has the samples of one integral, which is named by its `index`, and its `reply` has the model's values there.
"""

import math
from collections.abc import Mapping

import numpy as np

from tailprob.basics.arrays import log_sum
from tailprob.engine.calls import Query, Reply
from tailprob.engine.cheap.model import margin_at
from tailprob.engine.state import EngineState
from tailprob.engine.task import EngineSettings
from tailprob.engine.tuning import USUAL_CV
from tailprob.errors import ModelError
from tailprob.sampling.run import Run

# Gaps may hold this many times the target cv as their share of the probability, and never more than at the usual one.
_TOLERATED_SHARE = 0.5


def with_gaps_judged(
    run: Run,
    engine: EngineSettings,
    state: EngineState,
    queries: Mapping[int, Query],
    replies: Mapping[int, Reply | ModelError],
) -> dict[int, Reply | ModelError]:
    """Return the replies, or raise the model's error. If the question outlives errors, that error becomes the reply."""
    question = engine.question
    judged = dict(replies)
    if question.reader.problem.on_error != "raise":
        return judged
    log_tolerance = math.log(_TOLERATED_SHARE * min(engine.target_cv or USUAL_CV, USUAL_CV))
    for index, reply in replies.items():
        if not isinstance(reply, Reply) or not reply.is_refused.any():
            continue
        integral = state.integrals[index]
        assert integral.plan is not None
        u = queries[index].u[reply.is_refused]
        log_weights = queries[index].log_weights[reply.is_refused] + integral.density.log_weights(u)
        if log_sum(log_weights) - math.log(len(reply.g)) > integral.plan.log_probability + log_tolerance:
            try:
                # This call raises the error that names the point and the cause.
                margin_at(run, question, index, u[[int(np.argmax(log_weights))]], is_strict=True)
            except ModelError as error:
                if not question.outlives_errors:
                    raise
                judged[index] = error
    return judged
