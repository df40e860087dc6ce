"""Rough forecasts of the model calls and the rounds that a run needs. No running estimate is steered by them.

The "open" round is the one whose points have been asked for and not yet answered. A "variance" here is that of one
importance sample over the squared probability.

`engine` has the fixed options of the run. An integral is one of the probabilities that it estimates, and a `task` has
one integral's definition and its share of the budget. A `state` is the progress of the whole run (`EngineState`) or of
one integral (`IntegralState`). A "probe" is a far-out call that looks for unknown failure regions. A "correction"
estimates the probability from the surrogate's errors at a few fresh calls on its boundary.
"""

import math
from collections.abc import Mapping

from tailprob.engine.calls import Query
from tailprob.engine.stages import sampling
from tailprob.engine.state import EngineState, IntegralState, Stage
from tailprob.engine.task import EngineSettings, Task, Tasks
from tailprob.engine.tuning import (
    CORRECTABLE,
    FIRST_CALLS,
    FIRST_RESIDUALS,
    GROWTH,
    LEAST_SAMPLES,
    RESIDUALS_AT_A_SETTING,
    ROUGHLY_CORRECTABLE,
    SHARED_RESIDUALS,
)
from tailprob.regions.tuning import HALF_SPACE_PROBES
from tailprob.sampling.run import Cost

# A round of training is taken to divide the variance by this factor.
_GAIN_PER_ROUND = 10


def still_to_come(engine: EngineSettings, state: EngineState, queries: Mapping[int, Query]) -> tuple[int, int]:
    """Return the forecast calls and rounds after the open round, which holds these `queries`."""
    open_calls = sum(len(query.u) * engine.cost_of_a_point(index) for index, query in queries.items())
    calls_left = max(engine.budget - state.spent - open_calls, 0)
    if engine.target_cv is None:
        # The whole budget is spent, in rounds that each double the calls so far.
        return calls_left, math.ceil(math.log2(1 + calls_left / max(state.spent + open_calls, 1)))
    tasks = Tasks(engine, state)
    calls = 0.0
    rounds = 0
    is_learning_together = any(state.integrals[index].stage is Stage.LEARN for index in state.sharing)
    for index, integral in enumerate(state.integrals):
        if integral.stage is Stage.DONE:
            continue
        stage = Stage.LEARN if integral.is_sharing and is_learning_together else integral.stage
        open_size = len(queries[index].u) if index in queries else 0
        sizes = _rounds_of(tasks(index), integral._replace(stage=stage), open_size, len(state.sharing))
        calls += sum(sizes)
        rounds = max(rounds, len(sizes))
    return min(round(calls), calls_left), rounds


def usual_cost(dim: int, batch_size: int, probes: int, results: int = 1) -> Cost:
    """Return the usual calls and rounds of a question on a smooth model, before its first call.

    The model has `dim` inputs, a search takes so many `probes`, and the question reports so many `results`.

    No round has fewer than `batch_size` calls.
    """
    # Training is taken to be a first design and two rounds that each add the share GROWTH of it.
    training = [FIRST_CALLS + dim, *[GROWTH * (FIRST_CALLS + dim)] * 2]
    search = max(probes, HALF_SPACE_PROBES * results)
    rounds = [*training, search, max(FIRST_RESIDUALS, RESIDUALS_AT_A_SETTING * results)]
    return Cost(round(sum(max(size, batch_size) for size in rounds)), len(rounds))


def _rounds_of(task: Task, state: IntegralState, open_size: int, sharing_count: int) -> list[float]:
    """Return the calls of each round that one integral has after its open one, which has `open_size` points.

    `sharing_count` is the number of integrals that share a surrogate.

    The list has the rounds of training, of probes, of plain samples that look for calls without a number, and of the
    estimate, as far as each is still due. It is empty once a correction has begun.
    """
    rounds = list[float]()
    if state.correction is not None:
        return rounds
    cost = task.engine.cost_of_a_point(task.number)
    variance = state.learning.variance
    if state.stage is Stage.LEARN:
        # The first design is taken to leave the variance at 1, and a later round to leave it no higher.
        variance = 1.0 if math.isinf(variance) else min(variance, _GAIN_PER_ROUND) / _GAIN_PER_ROUND
        while variance > CORRECTABLE:
            rounds.append(cost * task.in_batches(GROWTH * (state.spent + open_size + sum(rounds))))
            variance /= _GAIN_PER_ROUND
    # Without an importance density, sampling has not begun, so the search and a correction may still come.
    if state.sampling.density is None:
        probes_owed = task.probes - state.search.clear - (open_size if state.stage is Stage.SEARCH else 0)
        if probes_owed > 0:
            rounds.append(max(probes_owed, task.batch_size))
        if task.plain_samples > state.plain_samples:
            rounds.append(task.plain_samples - state.plain_samples)
        if task.is_search_only:
            return rounds
        if variance < min(ROUGHLY_CORRECTABLE, state.refuted_variance / 2) and not state.sampling.drawn:
            residuals: float = FIRST_RESIDUALS
            if state.is_sharing:
                residuals = min(max(SHARED_RESIDUALS / sharing_count, RESIDUALS_AT_A_SETTING), FIRST_RESIDUALS)
            return [*rounds, cost * max(residuals, task.batch_size)]
    return rounds + [cost * size for size in _sample_rounds(task, state, open_size, variance)]


def _sample_rounds(task: Task, state: IntegralState, open_size: int, variance: float) -> list[int]:
    """Return the points in each round of importance sampling, if the trained surrogate forecasts this `variance`.

    The open round, of `open_size` points, is not among them.
    """
    target_cv = state.target_cv or 1.0
    pool = state.pool
    drawn = pool.tally.count if pool else 0
    if state.stage is Stage.SAMPLE:
        drawn += open_size
    cv = sampling.cv_of(pool) if pool and pool.tally.failures > 1 else math.inf
    if pool and math.isfinite(cv):
        needed = pool.tally.count * (cv / target_cv) ** 2
    else:
        variance = min([variance, *state.sampling.variances[-1:], sampling.MOST_FORECAST_VARIANCE])
        needed = max(variance / target_cv**2, LEAST_SAMPLES)
    sizes = []
    while drawn < needed:
        # A round at most doubles the samples.
        size = task.batch_size * math.ceil(min(needed - drawn, drawn or needed) / task.batch_size)
        sizes.append(size)
        drawn += size
    return sizes
