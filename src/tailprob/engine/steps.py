"""The engine as two pure steps: `ask` gives the next points, and `tell` takes in the model's replies.

Neither calls the model or changes its arguments, so the rounds so far are all that a run needs to go on. A coarse
model is called from within them, as the cheap function that it is.
"""

import functools
from collections.abc import Mapping, Sequence

import numpy as np

from tailprob.engine import combining, planning, weighting
from tailprob.engine.calls import Calls, Query, Reply, Role, is_exploring
from tailprob.engine.estimators.failures import TrueFailures
from tailprob.engine.sharing import cross_checks, schedule
from tailprob.engine.stages import correcting, learning, sampling, searching
from tailprob.engine.stages.training_points import design_size
from tailprob.engine.state import EngineState, IntegralState, Learning, Sampling, Stage
from tailprob.engine.task import EngineSettings, Task, Tasks
from tailprob.errors import ModelError
from tailprob.models.calling.blas import one_thread
from tailprob.regions.region_search import RegionSearch
from tailprob.sampling.diagnostics import Tally

_REOPENINGS = 3  # for survival, for tighter targets, and for what either changes of the other


def start(engine: EngineSettings, stored: Sequence[Calls], evidence_calls: Calls) -> EngineState:
    """From the calls that each integral has from other runs, and those that the evidence has."""
    question = engine.question
    with one_thread():
        densities = weighting.first_densities(
            question, Calls.joined([*stored, evidence_calls]), functools.partial(engine.rng, 0, 2)
        )
        is_shared = sum(integral.has_margin for integral in question.integrals) > 1
        states = []
        for index, integral in enumerate(question.integrals):
            states.append(
                IntegralState(
                    densities[index],
                    stored[index],
                    Learning(),
                    RegionSearch.start(question.dim),
                    Sampling(TrueFailures.none(question.dim)),
                    None if engine.target_cv is None else min(engine.target_cv * integral.target_share, 1.0),
                    is_sharing=is_shared and integral.has_margin,
                    log_survival=question.survival.log_guess(index) if question.survival else 0.0,
                )
            )
        state = EngineState(tuple(states), evidence_calls)
        tasks = Tasks(engine, state)
        state = state.with_integrals({k: _with_stored(tasks(k), integral) for k, integral in enumerate(states)})
        return _planned(engine, state)


def ask(engine: EngineSettings, state: EngineState) -> dict[int, Query]:
    """The points that each integral asks for in the next round. One that the budget has no room for asks for none."""
    tasks, left, queries = Tasks(engine, state), engine.budget - state.spent, {}
    with one_thread():
        for index, integral in enumerate(state.integrals):
            if integral.is_asking:
                task = tasks(index, left) if integral.is_sharing else tasks(index)
                cost = engine.cost_of_a_point(index, is_for_training=integral.stage is Stage.LEARN)
                queries[index] = query = _query(task, integral, left // cost)
                is_own_call_only = is_exploring(query.roles)
                left -= int(np.where(is_own_call_only, 1, cost).sum())
                left -= int(query.wants_gradient.sum())
    return queries


def tell(
    engine: EngineSettings, state: EngineState, queries: Mapping[int, Query], replies: Mapping[int, Reply | ModelError]
) -> EngineState:
    """The next state. An integral whose reply is an error has ended with it."""
    tasks, told = Tasks(engine, state), {}
    answered = {index: reply for index, reply in replies.items() if isinstance(reply, Reply)}
    with one_thread():
        for index, reply in replies.items():
            integral = state.integrals[index]
            if isinstance(reply, Reply):
                told[index] = _told(tasks(index), integral, queries[index], reply)
            else:
                told[index] = integral._replace(error=reply, stage=Stage.DONE, is_sharing=False)
        spent = state.spent + sum(reply.cost for reply in answered.values())
        after = state.with_integrals(told)._replace(spent=spent)
        after = cross_checks.applied(tasks, after, queries, answered)
        after = weighting.with_evidence_calls(engine, after, queries, answered)
        return _planned(engine, after._replace(round=state.round + 1))


def _with_stored(task: Task, state: IntegralState) -> IntegralState:
    """Earlier calls take the place of the first design, if there are as many. The user's own are kept in any case."""
    if state.is_sharing or not task.integral.has_margin:
        return state._replace(search=searching.credited(task, state))
    is_short = state.calls.size < design_size(task)
    if is_short:
        state = state._replace(calls=state.calls.among(state.calls.roles == Role.OWN))
    wants_design = is_short or task.engine.has_coarse
    return state._replace(learning=Learning(wants_design=wants_design), search=searching.credited(task, state))


def _query(task: Task, state: IntegralState, most: int) -> Query:
    rng, state = task.rng(2 * state.rounds), state._replace(size=min(state.size, most))
    if state.stage is Stage.SEARCH:
        return searching.ask(task, state, rng)
    if most < 1 or (state.queued is not None and len(state.queued.u) > most):
        return Query.of(np.zeros((0, task.dim)), Role.TRAINING)
    if state.stage is Stage.LEARN:
        return state.queued or learning.ask(task, state, rng)
    if state.stage is Stage.CORRECT:
        return correcting.ask(state, rng)
    return sampling.ask(task, state)


def _told(task: Task, state: IntegralState, query: Query, reply: Reply) -> IntegralState:
    if not len(query.u) and state.stage is not Stage.SEARCH:
        return state._replace(stage=Stage.DONE, queued=None)
    # The query says what it is for, since one that is recalled from a store may not be what `ask` would give.
    state, finds = state._replace(told=_stage_of(query), stage=Stage.UNPLANNED, queued=None), state.search.finds
    if state.told is Stage.LEARN:
        state = learning.tell(task, state, query, reply)
    elif state.told is Stage.SEARCH:
        state = searching.tell(task, state, query, reply)
    elif state.told is Stage.CORRECT:
        state = correcting.tell(task, state, query, reply)
    else:
        state = sampling.tell(task, state, query, reply, task.rng(2, state.rounds))
    if state.search.finds > finds:
        pool = None if state.pool is None else state.pool._replace(since_find=Tally())
        state = state._replace(pool=pool, sampling=state.sampling._replace(density=None), log_bound=None)
    # A model may refuse far-out points and still be smooth wherever the inputs have weight.
    has_weight = task.engine.counts_crashes | ~(is_exploring(query.roles) | (query.roles == Role.TRAINING))
    plain = reply.g[query.roles == Role.PLAIN]
    are_safe_draws = (plain > 0).all() and not state.density.has_evidence
    return state._replace(
        has_crashes=state.has_crashes or bool((np.isinf(reply.g) & has_weight).any()),
        plain_samples=state.plain_samples + len(plain),
        safe_draws=state.safe_draws + (len(plain) if are_safe_draws else 0),
        rounds=state.rounds + 1,
        spent=state.spent + reply.cost,
    )


def _stage_of(query: Query) -> Stage:
    if np.isin(query.roles, (Role.TRAINING, Role.REPEAT, Role.COURSE)).any():
        return Stage.LEARN
    if Role.BOUNDARY in query.roles:
        return Stage.CORRECT
    if Role.PILOT in query.roles:
        return Stage.PILOT
    return Stage.SAMPLE if Role.SAMPLE in query.roles else Stage.SEARCH


def _planned(engine: EngineSettings, state: EngineState) -> EngineState:
    """With the next stage of every integral. All are done only when the question's values need nothing more."""
    state = _each_planned(engine, state)
    for _ in range(_REOPENINGS):
        if not state.is_done:
            break
        state = _each_planned(engine, combining.reopened(engine, state))
    return state


def _each_planned(engine: EngineSettings, state: EngineState) -> EngineState:
    state = schedule.planned(engine, state)
    tasks, planned = Tasks(engine, state), {}
    for index, integral in enumerate(state.integrals):
        if integral.stage is Stage.UNPLANNED and not integral.is_sharing:
            task = tasks(index)
            rng = task.rng(2 * integral.rounds - 1) if integral.rounds else task.rng()
            planned[index] = planning.planned(task, integral, rng)
    return state.with_integrals(planned)
