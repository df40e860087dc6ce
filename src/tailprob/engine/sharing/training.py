"""Training a shared surrogate. Each round judges it at a few settings that lie far apart, and makes its calls there."""

import math

import numpy as np

from tailprob.basics.arrays import Rng, draw_indices, floats, normalised
from tailprob.engine.calls import Query, Role
from tailprob.engine.sharing import fitting
from tailprob.engine.stages import learning, own_runs
from tailprob.engine.stages.training_points import (
    design_size,
    first_design,
    training_points,
    with_first_slopes,
    with_own_gradients,
)
from tailprob.engine.state import EngineState, IntegralState, Stage
from tailprob.engine.surrogates.prediction import predict_from_neighbour
from tailprob.engine.task import EngineSettings, Task, Tasks
from tailprob.engine.tuning import (
    BLIND_ROUNDS,
    CALLS_AT_A_SETTING,
    CORRECTABLE,
    FIRST_CALLS,
    FIRST_COARSE_RESIDUALS,
    GROWTH,
    LEAST_SAMPLES,
    PAYBACK,
    RAREST_SHARED,
    TRAINED_SETTINGS,
    USUAL_CV,
)
from tailprob.proposals.clusters import far_apart

_PATIENCE, _PROGRESS = 3, 0.8  # training ends when so many rounds have not cut the worst variance to this share
_USELESS = 3.0  # a relative variance above which a setting gets no larger share of the calls


def trained(engine: EngineSettings, state: EngineState, waiting: list[int], rng: Rng) -> EngineState:
    """With another round of training for some of the `waiting` integrals, or else with a prediction for each."""
    question = engine.question
    leaders = _leaders(engine, state, waiting)
    if _wants_design(engine, state):
        designed = _with_first_design(engine, state, leaders, rng)
        if designed is not state:
            return designed
    if state.shared.course is None and any(state.integrals[index].has_calls_of(Role.COURSE) for index in state.sharing):
        state = state._replace(shared=state.shared._replace(course=fitting.course_coordinates(question, state)))
    state = fitting.refitted(question, state)
    if state.integrals[waiting[0]].learning.surrogate is None:
        return state
    tasks = Tasks(engine, state)
    state = state.with_integrals({k: _predicted(tasks(k), state.integrals[k], rng) for k in leaders})
    state = _with_training(engine, state, waiting, leaders, rng)
    if any(state.integrals[index].stage is Stage.LEARN for index in state.sharing):
        return state
    return _with_all_predicted(engine, state, waiting, leaders, rng)


def _leaders(engine: EngineSettings, state: EngineState, waiting: list[int]) -> list[int]:
    """The ends, and a spread between them that changes with each round."""
    first = int((0.5 + 0.618 * state.round) % 1 * len(waiting))
    places = np.column_stack([engine.question.places[waiting], 1e-6 * np.arange(len(waiting))])
    leaders = [waiting[row] for row in far_apart(places, TRAINED_SETTINGS, first)]
    # The user's own runs are checked in the first round, so one setting that has them must take part in it.
    counts = [int((state.integrals[index].calls.roles == Role.OWN).sum()) for index in waiting]
    if state.round == 0 and max(counts) > 0:
        leaders.append(waiting[int(np.argmax(counts))])
    return sorted(set(leaders))


def _wants_design(engine: EngineSettings, state: EngineState) -> bool:
    integrals = [state.integrals[index] for index in state.sharing]
    if engine.has_coarse and state.round == 0:
        return True
    if integrals[0].learning.coarse is not None or integrals[0].learning.surrogate is not None:
        return False
    tasks = Tasks(engine, state)
    known = sum(int(integral.calls.in_focus.sum()) for integral in integrals)
    settings = {
        engine.question.integrals[k].setting for k, integral in zip(state.sharing, integrals) if integral.calls.size
    }
    spans_settings = len(settings) >= min(len({engine.question.integrals[k].setting for k in state.sharing}), 3)
    has_tried = any(integral.told is Stage.LEARN and not integral.learning.wants_design for integral in integrals)
    is_enough = known >= design_size(tasks(state.sharing[0], tasks.calls_for_sharing)) * (0.5 if has_tried else 1)
    return (
        not (is_enough and spans_settings)
        and sum(integral.learning.rounds for integral in integrals) == 0
        and state.round < 3
    )


def _with_first_design(engine: EngineSettings, state: EngineState, leaders: list[int], rng: Rng) -> EngineState:
    tasks = Tasks(engine, state)
    whole = tasks(leaders[0], tasks.calls_for_sharing)
    count = design_size(whole, is_for_coarse=engine.has_coarse and state.round == 0)
    if len({engine.question.integrals[index].setting for index in leaders}) > 1:
        count = max(count, min(count + FIRST_CALLS, whole.remaining(state.integrals[leaders[0]]) // 3))
    if count < FIRST_CALLS / 2 or count > whole.remaining(state.integrals[leaders[0]]):
        return state
    queries = {}
    for index, rows in zip(leaders, np.array_split(np.arange(count), len(leaders))):
        if len(rows):
            queries[index] = first_design(rng, state.integrals[index].density, len(rows))
    queries[leaders[0]] = with_first_slopes(whole, state.integrals[leaders[0]], rng, queries[leaders[0]])
    return _queued(state, queries)


def _with_training(
    engine: EngineSettings, state: EngineState, waiting: list[int], leaders: list[int], rng: Rng
) -> EngineState:
    """With the queries of another round, if that pays."""
    tasks, shared = Tasks(engine, state), state.shared
    judged = [index for index in leaders if _is_within_reach(tasks(index), state.integrals[index])]
    variances = floats([min(state.integrals[index].learning.variance, _USELESS) for index in judged or leaders])
    whole = tasks(leaders[0], tasks.calls_for_sharing)
    made = sum(
        learning.worth_of(state.integrals[k].calls.among(state.integrals[k].calls.in_focus), 0.25)
        for k in state.sharing
    )
    count = max(GROWTH * made, CALLS_AT_A_SETTING * len(variances), engine.batch_size)
    spare = whole.remaining(state.integrals[leaders[0]]) - 0.3 * engine.budget / engine.cost_of_a_point(leaders[0])
    count = int(min(count, max(spare, whole.remaining(state.integrals[leaders[0]]) / 3 if not shared.variances else 0)))
    if count < len(variances) or not _pays(engine, state, judged, len(waiting), made):
        return state
    counts = np.maximum(np.ceil(count * (variances + 1e-9) / (variances + 1e-9).sum() - 0.01), 1).astype(int)
    queries = {}
    for index, size in zip(judged or leaders, counts.tolist()):
        task, integral = tasks(index, tasks.calls_for_sharing), state.integrals[index]
        points = training_points(task, integral, rng, size)
        queries[index] = with_own_gradients(task, integral, Query.of(points, Role.TRAINING))
    if judged and shared.course is None:
        queries = _with_course(engine, state, queries, judged, spare - count, rng)
    worst = max(state.integrals[index].learning.variance for index in judged or leaders)
    shared = shared._replace(variances=(*shared.variances, worst), trained=shared.trained + count)
    return _queued(state._replace(shared=shared), queries)


def _pays(engine: EngineSettings, state: EngineState, judged: list[int], waiting: int, made: float) -> bool:
    history, integrals = state.shared.variances, [state.integrals[index] for index in judged]
    has_coarse = state.integrals[state.sharing[0]].learning.coarse is not None
    if state.shared.trained >= (2 * FIRST_COARSE_RESIDUALS if has_coarse else engine.most_training):
        return False
    if not judged:
        return len(history) < BLIND_ROUNDS // 2 and not state.shared.has_searched
    if not history:
        return True
    if len(history) > _PATIENCE and min(history[-_PATIENCE:]) > _PROGRESS * min(history[:-_PATIENCE]):
        return False
    # Pooled residuals must also carry the differences between settings, so the bar is lower than for one alone.
    if all(integral.learning.variance < min(CORRECTABLE, integral.refuted_variance) / 2 for integral in integrals):
        return False
    samples = np.mean([max(integral.learning.variance / USUAL_CV**2, LEAST_SAMPLES) for integral in integrals])
    return bool(waiting * samples > PAYBACK * made)


def _with_course(
    engine: EngineSettings, state: EngineState, queries: dict[int, Query], judged: list[int], spare: float, rng: Rng
) -> dict[int, Query]:
    """With one predicted failure at every setting, unless the first design has been to each or the model is smooth."""
    question = engine.question
    at_setting = {question.integrals[index].setting: index for index in reversed(state.sharing)}
    is_known = any(state.integrals[index].has_calls_of(Role.COURSE) for index in state.sharing)
    if question.is_smooth or is_known or not TRAINED_SETTINGS < len(at_setting) <= spare / 2:
        return queries
    prediction = state.integrals[judged[len(judged) // 2]].learning.prediction
    assert prediction is not None
    point = prediction.points[draw_indices(rng, normalised(prediction.log_failure_weights), 1)]
    course = Query.of(point, Role.COURSE)
    return queries | {k: queries[k].joined(course) if k in queries else course for k in at_setting.values()}


def _queued(state: EngineState, queries: dict[int, Query]) -> EngineState:
    changed = {}
    for index, query in queries.items():
        integral = state.integrals[index]
        if state.round == 0 and Role.COURSE not in query.roles[:1]:
            query = query.joined(own_runs.repeats(integral.calls))
        changed[index] = integral._replace(stage=Stage.LEARN, queued=query)
    return state.with_integrals(changed)


def _with_all_predicted(
    engine: EngineSettings, state: EngineState, waiting: list[int], leaders: list[int], rng: Rng
) -> EngineState:
    """Outwards from the leaders, so that each setting can start from a neighbour's proposal."""
    question, tasks = engine.question, Tasks(engine, state)
    done = {index: state.integrals[index] for index in leaders}
    gaps = {
        k: np.abs(question.places[leaders] - question.places[k]).sum(axis=1).min() for k in waiting if k not in done
    }
    for index in sorted(gaps, key=gaps.__getitem__):
        integral, known = state.integrals[index], list(done)
        neighbour = done[known[int(np.abs(question.places[known] - question.places[index]).sum(axis=1).argmin())]]
        surrogate, nearby, prediction = integral.learning.surrogate, neighbour.learning.prediction, None
        if surrogate is not None and nearby is not None and integral.learning.coarse is None:
            prediction = predict_from_neighbour(rng, surrogate, integral.density, tasks(index).steps(integral), nearby)
        if prediction is None:
            done[index] = _predicted(tasks(index), integral, rng)
        else:
            done[index] = integral._replace(learning=integral.learning._replace(prediction=prediction))
    return state.with_integrals(done)


def _predicted(task: Task, state: IntegralState, rng: Rng) -> IntegralState:
    surrogate, prediction = state.learning.surrogate, state.learning.prediction
    assert surrogate is not None
    if prediction is not None and prediction.surrogate is surrogate and prediction.density is state.density:
        return state
    return state._replace(learning=state.learning._replace(prediction=learning.predicted(task, state, surrogate, rng)))


def _is_within_reach(task: Task, state: IntegralState) -> bool:
    """Whether the surrogate predicts a failure here that is worth training for."""
    return state.learning.prediction is not None and state.log_probability > max(
        task.log_floor, math.log(RAREST_SHARED)
    )
