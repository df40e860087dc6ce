"""The engine as two pure steps: `ask` gives the next points, and `tell` takes in the model's replies.

A run estimates a family of integrals E[w(u) 1{g(u) <= 0}] over standard normals u, where g is the margin. In each
round, every unfinished integral asks for points according to its stage: it trains a surrogate, searches for failure
regions, corrects the surrogate by its residuals, or draws importance samples. `tell` ends by planning the next stages.

Neither step calls the model or changes its arguments, so the rounds so far are all that a run needs to go on. A coarse
model is called from within them, as the cheap function that it is. A cheap model needs no surrogate: the driver
searches it in one go (see `cheap`), and only its samples come through these steps.

`engine` has the fixed options of the run, and `question` has its integrals, which are the probabilities to estimate and
are named by their `index`. A `state` is the progress of the whole run (`EngineState`) or of one integral
(`IntegralState`). A `task` has one integral's definition and its share of the budget. A `query` has the points that an
integral asks for in one round, and its `reply` has the model's values there. A "first design" is the space-filling set
of points that training begins with. A "plain" sample follows the inputs' own density, and a "crash" is a call that
gives no number. The "coarse model" is a cheap approximation that the user may give beside the true one, and then serves
as the surrogate.
"""

import functools
from collections.abc import Mapping, Sequence

import numpy as np

from tailprob.engine import combining, planning, weighting
from tailprob.engine.calls import Calls, Query, Reply, Role, is_exploring
from tailprob.engine.cheap import samples as shared_samples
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

# Finished integrals are reopened at most this many times in a round: for survival, for tighter targets, and for what
# either changes of the other.
_REOPENINGS = 3


def start(engine: EngineSettings, stored: Sequence[Calls], evidence_calls: Calls) -> EngineState:
    """Return the state before the first round, with the first stage of each integral planned.

    `stored` has each integral's calls from other runs, and `evidence_calls` has those of the evidence.
    """
    question = engine.question
    with one_thread():
        all_calls = Calls.joined([*stored, evidence_calls])
        densities = weighting.first_densities(question, all_calls, functools.partial(engine.rng, 0, 2))
        is_shared = sum(integral.has_margin for integral in question.integrals) > 1 and not engine.is_cheap
        states = [
            IntegralState(
                density=densities[index],
                calls=stored[index],
                learning=Learning(),
                search=RegionSearch.start(question.dim),
                sampling=Sampling(failures=TrueFailures.none(question.dim)),
                target_cv=None if engine.target_cv is None else min(engine.target_cv * integral.target_share, 1.0),
                is_sharing=is_shared and integral.has_margin,
                log_survival=question.survival.log_guess(index) if question.survival else 0.0,
            )
            for index, integral in enumerate(question.integrals)
        ]
        state = EngineState(tuple(states), evidence_calls)
        tasks = Tasks(engine, state)
        state = state.with_integrals({k: _with_stored(tasks(k), integral) for k, integral in enumerate(states)})
        return planned(engine, state)


def ask(engine: EngineSettings, state: EngineState) -> dict[int, Query]:
    """Return the points that each integral asks for in the next round, by the integral's index.

    The query of an integral that the budget has no room for is empty.
    """
    if engine.is_cheap:
        return shared_samples.ask(engine, state)
    tasks = Tasks(engine, state)
    calls_left = engine.budget - state.spent
    queries = {}
    with one_thread():
        for index, integral in enumerate(state.integrals):
            if not integral.is_asking:
                continue
            task = tasks(index, calls_left) if integral.is_sharing else tasks(index)
            cost = engine.cost_of_a_point(index, is_for_training=integral.stage is Stage.LEARN)
            query = _query(task, integral, calls_left // cost)
            queries[index] = query
            # An exploring point takes one call, since it needs neither the evidence nor the earlier steps.
            calls_left -= int(np.where(is_exploring(query.roles), 1, cost).sum())
            calls_left -= int(query.wants_gradient.sum())
    return queries


def tell(
    engine: EngineSettings, state: EngineState, queries: Mapping[int, Query], replies: Mapping[int, Reply | ModelError]
) -> EngineState:
    """Return the state after the model's `replies` to `queries`, with the next stages planned.

    An integral whose reply is an error ends with that error.
    """
    tasks = Tasks(engine, state)
    answered = {index: reply for index, reply in replies.items() if isinstance(reply, Reply)}
    changed = {}
    with one_thread():
        for index, reply in replies.items():
            integral = state.integrals[index]
            if isinstance(reply, Reply):
                changed[index] = _tell_integral(tasks(index), integral, queries[index], reply)
            else:
                changed[index] = integral._replace(error=reply, stage=Stage.DONE, is_sharing=False)
        spent = state.spent + sum(reply.cost for reply in answered.values())
        after = state.with_integrals(changed)._replace(spent=spent)
        if not engine.is_cheap:
            after = cross_checks.apply_round(tasks, after, queries, answered)
            after = weighting.with_evidence_calls(engine, after, queries, answered)
        return planned(engine, after._replace(round=state.round + 1))


def _with_stored(task: Task, state: IntegralState) -> IntegralState:
    """Return an integral's first state, with the calls of other runs put to use or dropped.

    If they are as many as a first design has, they take its place, unless the run has a coarse model. Fewer are
    dropped, except for the user's own runs. An integral that shares a surrogate or has no margin keeps them all. Safe
    probes (far-out calls) among those that stay count towards the search.
    """
    if state.is_sharing or not task.integral.has_margin:
        return state._replace(search=searching.credit_stored_probes(task, state))
    is_short = state.calls.size < design_size(task)
    if is_short:
        state = state._replace(calls=state.calls.among(state.calls.roles == Role.OWN))
    wants_design = is_short or task.engine.has_coarse
    return state._replace(
        learning=Learning(wants_design=wants_design), search=searching.credit_stored_probes(task, state)
    )


def _query(task: Task, state: IntegralState, most: int) -> Query:
    """Return one integral's query for its planned stage, given that the budget has room for `most` points."""
    rng = task.rng(2 * state.rounds)
    state = state._replace(size=min(state.size, most))
    if state.stage is Stage.SEARCH:
        return searching.ask(task, state, rng)
    # `queued` holds points that the training of a shared surrogate has already chosen for this integral.
    if most < 1 or (state.queued is not None and len(state.queued.u) > most):
        return Query.of(np.zeros((0, task.dim)), Role.TRAINING)
    if state.stage is Stage.LEARN:
        return state.queued or learning.ask(task, state, rng)
    if state.stage is Stage.CORRECT:
        return correcting.ask(state, rng)
    return sampling.ask(task, state)


def _tell_integral(task: Task, state: IntegralState, query: Query, reply: Reply) -> IntegralState:
    """Return one integral's state after the reply to its query, with its next stage not yet planned.

    The reply goes to the stage that the query belongs to, which is noted as `last_stage`. If a new failure region was
    found, the importance density and any upper bound are discarded. An empty query means that the budget had no room,
    and ends the integral unless it is searching.
    """
    if not len(query.u) and state.stage is not Stage.SEARCH:
        return state._replace(stage=Stage.DONE, queued=None)
    finds_before = state.search.finds
    # The query says what it is for, since one that is recalled from a store may not be what `ask` would give.
    state = state._replace(last_stage=_stage_of(query), stage=Stage.UNPLANNED, queued=None)
    if state.last_stage is Stage.LEARN:
        state = learning.tell(task, state, query, reply)
    elif state.last_stage is Stage.SEARCH:
        state = searching.tell(task, state, query, reply)
    elif state.last_stage is Stage.CORRECT:
        state = correcting.tell(task, state, query, reply)
    else:
        state = sampling.tell(task, state, query, reply, task.rng(2, state.rounds))
    if state.search.finds > finds_before:
        # The importance density and any upper bound were made without the new region.
        pool = None if state.pool is None else state.pool._replace(since_find=Tally())
        state = state._replace(pool=pool, sampling=state.sampling._replace(density=None), log_bound=None)
    return _with_round_counted(task, state, query, reply)


def _with_round_counted(task: Task, state: IntegralState, query: Query, reply: Reply) -> IntegralState:
    """Return the state with this round's calls, plain samples and crashes added to its counts."""
    # A model may refuse far-out points and still be smooth wherever the inputs have weight.
    may_be_far_out = is_exploring(query.roles) | (query.roles == Role.TRAINING)
    crash_matters = task.engine.counts_crashes | ~may_be_far_out
    plain_g = reply.g[query.roles == Role.PLAIN]
    # Plain samples help to bound the probability only if none in their round failed, and there is no evidence.
    are_safe_draws = (plain_g > 0).all() and not state.density.has_evidence
    return state._replace(
        has_crashes=state.has_crashes or bool((np.isinf(reply.g) & crash_matters).any()),
        plain_samples=state.plain_samples + len(plain_g),
        safe_draws=state.safe_draws + (len(plain_g) if are_safe_draws else 0),
        rounds=state.rounds + 1,
        spent=state.spent + reply.cost,
    )


def _stage_of(query: Query) -> Stage:
    """Return the stage that a query belongs to, judged by the roles of its points."""
    roles = set(np.flatnonzero(np.bincount(query.roles)).tolist())
    if roles & {Role.TRAINING, Role.REPEAT, Role.PROFILE}:
        return Stage.LEARN
    if Role.BOUNDARY in roles:
        return Stage.CORRECT
    if Role.PILOT in roles:
        return Stage.PILOT
    return Stage.SAMPLE if Role.SAMPLE in roles else Stage.SEARCH


def planned(engine: EngineSettings, state: EngineState) -> EngineState:
    """Return the state with every next stage. All are done only when the question's values need nothing more."""
    state = _plan_each(engine, state)
    for _ in range(_REOPENINGS):
        if not state.is_done:
            break
        reopened = combining.reopen_integrals(engine, state)
        if all(after is before for after, before in zip(reopened.integrals, state.integrals)):
            break
        state = _plan_each(engine, reopened)
    return state


def _plan_each(engine: EngineSettings, state: EngineState) -> EngineState:
    """Return the state with a next stage for the integrals that share a surrogate, and then for the others."""
    state = schedule.plan_next_stages(engine, state)
    tasks = Tasks(engine, state)
    changed = {}
    for index, integral in enumerate(state.integrals):
        if integral.stage is Stage.UNPLANNED and not integral.is_sharing:
            task = tasks(index)
            rng = task.rng(2 * integral.rounds - 1) if integral.rounds else task.rng()
            changed[index] = planning.plan_next_stage(task, integral, rng)
    return state.with_integrals(changed)
