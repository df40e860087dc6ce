"""A rough forecast of the calls and rounds that a run still needs. It steers nothing."""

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


def still_to_come(engine: EngineSettings, state: EngineState, queries: Mapping[int, Query]) -> tuple[int, int]:
    """The calls and the rounds after the open one, which holds these queries."""
    open_calls = sum(len(query.u) * engine.cost_of_a_point(index) for index, query in queries.items())
    left = max(engine.budget - state.spent - open_calls, 0)
    if engine.target_cv is None:
        return left, math.ceil(math.log2(1 + left / max(state.spent + open_calls, 1)))
    tasks, calls, rounds = Tasks(engine, state), 0.0, 0
    is_learning_together = any(state.integrals[index].stage is Stage.LEARN for index in state.sharing)
    for index, integral in enumerate(state.integrals):
        if integral.stage is not Stage.DONE:
            stage = Stage.LEARN if integral.is_sharing and is_learning_together else integral.stage
            size = len(queries[index].u) if index in queries else 0
            sizes = _rounds_of(tasks(index), integral._replace(stage=stage), size, len(state.sharing))
            calls, rounds = calls + sum(sizes), max(rounds, len(sizes))
    return min(round(calls), left), rounds


def usual_cost(dim: int, batch_size: int, probes: int, results: int = 1) -> Cost:
    """Of a question on a smooth model, before its first call."""
    training = [FIRST_CALLS + dim, *[GROWTH * (FIRST_CALLS + dim)] * 2]
    search = max(probes, HALF_SPACE_PROBES * results)
    rounds = [*training, search, max(FIRST_RESIDUALS, RESIDUALS_AT_A_SETTING * results)]
    return Cost(round(sum(max(size, batch_size) for size in rounds)), len(rounds))


def _rounds_of(task: Task, state: IntegralState, size: int, sharing: int) -> list[float]:
    """The calls of each round that one integral has after its open one, which has `size` points."""
    cost, rounds, variance = task.engine.cost_of_a_point(task.number), list[float](), state.learning.variance
    if state.correction is not None:
        return rounds
    if state.stage is Stage.LEARN:
        # A round of learning is taken to divide the variance by ten, and the first design to leave it at 1.
        variance = 1.0 if math.isinf(variance) else min(variance, 10) / 10
        while variance > CORRECTABLE:
            rounds.append(cost * task.in_batches(GROWTH * (state.spent + size + sum(rounds))))
            variance /= 10
    if state.sampling.density is None:
        owed = task.probes - state.search.clear - (size if state.stage is Stage.SEARCH else 0)
        if owed > 0:
            rounds.append(max(owed, task.batch_size))
        if task.plain_samples > state.plain_samples:
            rounds.append(task.plain_samples - state.plain_samples)
        if task.is_search_only:
            return rounds
        if variance < min(ROUGHLY_CORRECTABLE, state.refuted_variance / 2) and not state.sampling.drawn:
            shared = min(max(SHARED_RESIDUALS / sharing, RESIDUALS_AT_A_SETTING), FIRST_RESIDUALS) if sharing else 0
            return [*rounds, cost * max(shared if state.is_sharing else FIRST_RESIDUALS, task.batch_size)]
    target, pool = state.target_cv or 1.0, state.pool
    done = (pool.tally.count if pool else 0) + (size if state.stage is Stage.SAMPLE else 0)
    if pool and pool.tally.failures > 1 and math.isfinite(cv := sampling.cv_of(pool)):
        needed = pool.tally.count * (cv / target) ** 2
    else:
        needed = max(min([variance, *state.sampling.variances[-1:], 100]) / target**2, LEAST_SAMPLES)
    while done < needed:
        more = task.batch_size * math.ceil(min(needed - done, done or needed) / task.batch_size)
        rounds.append(cost * more)
        done += more
    return rounds
