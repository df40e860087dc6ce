"""Trains a surrogate that several integrals share.

A setting is one set of values of the model's parameters. Each round judges the surrogate at a few settings that lie far
apart, called the leaders, and makes its calls there. The "waiting" integrals are those that still need the surrogate to
be trained. A "variance" is the relative variance that the surrogate forecasts for one importance sample. The "profile"
is one point that is called at every setting, to show how the model changes between them.

`engine` has the fixed options of the run, and `question` has its integrals, which are the probabilities to estimate and
are named by their `index`. A `state` is the progress of the whole run (`EngineState`) or of one integral
(`IntegralState`). `tasks(index)` gives an integral's `task`: its definition and its share of the budget. `waiting`,
`leaders` and `judged` are lists of such indices. A "first design" is the space-filling set of points that training
begins with, and a "query" has the points that one integral asks for. A surrogate's `prediction` is a set of weighted
points where it predicts failure. A call is "in focus" unless it was made to explore, and so may lie where the inputs
have no weight. The "coarse model" is a cheap approximation that the user may give beside the true one, and then serves
as the surrogate.
"""

import math

import numpy as np

from tailprob.basics.arrays import Array, Rng, draw_indices, floats, normalised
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
    LEAST_FITTED_CALLS,
    LEAST_SAMPLES,
    PAYBACK,
    RAREST_SHARED,
    STORED_SHARE,
    TRAINED_SETTINGS,
    USUAL_CV,
)
from tailprob.proposals.clusters import far_apart

# Training ends after this many rounds without progress. More outlast a plateau, and waste calls on a rough model.
_PATIENCE = 3

# Progress means that the worst variance falls to this share. A smaller share ends training sooner.
_PROGRESS = 0.8

# A setting with a larger variance than this gets no larger share of the calls, so that a hopeless one starves no other.
_USELESS = 3.0

# Training leaves this share of the budget for the search and the estimates. More ends training sooner.
_RESERVED_SHARE = 0.3

# A first design is called only in this many rounds, so that a model that refuses most points does not use up the
# budget.
_DESIGN_ROUNDS = 3

# Steps of the golden ratio spread the leaders of successive rounds evenly over the settings.
_GOLDEN_RATIO = 0.618


def train(engine: EngineSettings, state: EngineState, waiting: list[int], rng: Rng) -> EngineState:
    """Return the state with a round of training planned, or with a prediction for each `waiting` integral.

    A first design is planned if one is due. Otherwise the shared surrogate is refitted and judged at the leaders. If
    more training pays, the leaders get their queries and the LEARN stage; if not, training is over and the predictions
    are made. If no surrogate can be fitted, there are neither queries nor predictions.
    """
    question = engine.question
    leaders = _leaders(engine, state, waiting)
    if _wants_design(engine, state):
        with_design = _with_first_design(engine, state, leaders, rng)
        if with_design is not state:
            return with_design
    if state.shared.profile is None and any(
        state.integrals[index].has_calls_of(Role.PROFILE) for index in state.sharing
    ):
        state = state._replace(shared=state.shared._replace(profile=fitting.profile_coordinates(question, state)))
    state = fitting.refit_shared_surrogate(question, state)
    if state.integrals[waiting[0]].learning.surrogate is None:
        return state
    tasks = Tasks(engine, state)
    state = state.with_integrals({k: _with_prediction(tasks(k), state.integrals[k], rng) for k in leaders})
    state = _with_training(engine, state, waiting, leaders, rng)
    if any(state.integrals[index].stage is Stage.LEARN for index in state.sharing):
        return state
    return _with_all_predicted(engine, state, waiting, leaders, rng)


def _leaders(engine: EngineSettings, state: EngineState, waiting: list[int]) -> list[int]:
    """Return the indices of this round's leaders: the ends, and a spread between them that changes with each round."""
    first = int((0.5 + _GOLDEN_RATIO * state.round) % 1 * len(waiting))
    # A tiny further coordinate tells apart the integrals that have the same place.
    places = np.column_stack([engine.question.places[waiting], 1e-6 * np.arange(len(waiting))])
    leaders = [waiting[row] for row in far_apart(places, TRAINED_SETTINGS, first)]
    # The user's own runs are checked in the first round, so one setting that has them must take part in it.
    own_run_counts = [int((state.integrals[index].calls.roles == Role.OWN).sum()) for index in waiting]
    if state.round == 0 and max(own_run_counts) > 0:
        leaders.append(waiting[int(np.argmax(own_run_counts))])
    return sorted(set(leaders))


def _wants_design(engine: EngineSettings, state: EngineState) -> bool:
    """Return whether a first design is due, since the calls so far are too few or lie at too few settings."""
    integrals = [state.integrals[index] for index in state.sharing]
    if engine.has_coarse and state.round == 0:
        return True
    if integrals[0].learning.coarse is not None or integrals[0].learning.surrogate is not None:
        return False
    tasks = Tasks(engine, state)
    all_settings = {engine.question.integrals[k].setting for k in state.sharing}
    called_settings = {engine.question.integrals[k].setting for k in state.sharing if state.integrals[k].calls.size}
    spans_settings = len(called_settings) >= min(len(all_settings), 3)
    # After one design, half of its size will do, since the model may have refused the other points.
    has_tried = any(integral.last_stage is Stage.LEARN and not integral.learning.wants_design for integral in integrals)
    wanted_calls = design_size(tasks(state.sharing[0], tasks.calls_for_sharing)) * (0.5 if has_tried else 1)
    usable_calls = sum(int(integral.calls.in_focus.sum()) for integral in integrals)
    if usable_calls >= wanted_calls and spans_settings:
        return False
    has_trained = any(integral.learning.rounds for integral in integrals)
    return not has_trained and state.round < _DESIGN_ROUNDS


def _with_first_design(engine: EngineSettings, state: EngineState, leaders: list[int], rng: Rng) -> EngineState:
    """Return the state with a first design divided among the leaders, or the same object if there is no room."""
    tasks = Tasks(engine, state)
    first = leaders[0]
    joint_task = tasks(first, tasks.calls_for_sharing)
    remaining = joint_task.remaining(state.integrals[first])
    count = design_size(joint_task, is_for_coarse=engine.has_coarse and state.round == 0)
    if len({engine.question.integrals[index].setting for index in leaders}) > 1:
        # The design must also show how the model changes between the settings.
        count = max(count, min(count + FIRST_CALLS, remaining // 3))
    if count < LEAST_FITTED_CALLS or count > remaining:
        return state
    queries = {}
    for index, rows in zip(leaders, np.array_split(np.arange(count), len(leaders))):
        if len(rows):
            queries[index] = first_design(rng, state.integrals[index].density, len(rows))
    queries[first] = with_first_slopes(joint_task, state.integrals[first], rng, queries[first])
    return _queue(state, queries)


def _with_training(
    engine: EngineSettings, state: EngineState, waiting: list[int], leaders: list[int], rng: Rng
) -> EngineState:
    """Return the state with the queries of another round of training, if that pays.

    The calls are divided by variance among the leaders that predict a failure worth training for, or among all leaders
    if none does. Those get the LEARN stage and a queued query. `state.shared` records their worst variance and the
    number of calls. If training does not pay or the budget has no room, the state is returned as it is.
    """
    tasks = Tasks(engine, state)
    shared = state.shared
    judged = [index for index in leaders if _is_within_reach(tasks(index), state.integrals[index])]
    called = judged or leaders
    variances = floats([min(state.integrals[index].learning.variance, _USELESS) for index in called])
    tables = [state.integrals[index].calls for index in state.sharing]
    calls_so_far = sum(learning.worth_of(calls.among(calls.in_focus), STORED_SHARE) for calls in tables)
    wanted = max(GROWTH * calls_so_far, CALLS_AT_A_SETTING * len(variances), engine.batch_size)
    remaining = tasks(leaders[0], tasks.calls_for_sharing).remaining(state.integrals[leaders[0]])
    spare = remaining - _RESERVED_SHARE * engine.budget / engine.cost_of_a_point(leaders[0])
    # The first round may take a third of what is left, whatever the reserve.
    most = max(spare, 0 if shared.variances else remaining / 3)
    count = int(min(wanted, most))
    if count < len(variances) or not _training_pays(engine, state, judged, len(waiting), calls_so_far):
        return state

    # The calls are divided in proportion to the variances, and rounded up unless that is for rounding error alone.
    fair_counts = count * (variances + 1e-9) / (variances + 1e-9).sum()
    counts = np.maximum(np.ceil(fair_counts - 0.01), 1).astype(int)
    queries = {}
    for index, size in zip(called, counts.tolist()):
        task = tasks(index, tasks.calls_for_sharing)
        integral = state.integrals[index]
        points = training_points(task, integral, rng, size)
        queries[index] = with_own_gradients(task, integral, Query.of(points, Role.TRAINING))
    if judged and shared.profile is None:
        queries = _with_profile(engine, state, queries, judged, spare - count, rng)
    worst_variance = max(state.integrals[index].learning.variance for index in called)
    shared = shared._replace(variances=(*shared.variances, worst_variance), trained=shared.trained + count)
    return _queue(state._replace(shared=shared), queries)


def _training_pays(
    engine: EngineSettings, state: EngineState, judged: list[int], waiting_count: int, calls_so_far: float
) -> bool:
    """Return whether another round of training is likely to save more calls than it costs.

    `judged` has the leaders at which the surrogate predicts a failure that is worth training for.

    `waiting_count` is the number of waiting integrals. `calls_so_far` is the worth of the calls in focus, in which
    those of other runs count less than fresh ones.
    """
    # This has the worst variance among the leaders in each round of training so far.
    history = state.shared.variances
    integrals = [state.integrals[index] for index in judged]
    has_coarse = state.integrals[state.sharing[0]].learning.coarse is not None
    if state.shared.trained >= (2 * FIRST_COARSE_RESIDUALS if has_coarse else engine.most_training):
        return False
    if not judged:
        return len(history) < BLIND_ROUNDS // 2 and not state.shared.has_searched
    if not history:
        return True
    if len(history) > _PATIENCE and min(history[-_PATIENCE:]) > _PROGRESS * min(history[:-_PATIENCE]):
        return False
    # Pooled residuals must also carry the differences between settings, so the variance must be lower than for one
    # alone.
    if all(integral.learning.variance < min(CORRECTABLE, integral.refuted_variance) / 2 for integral in integrals):
        return False
    samples = np.mean([max(integral.learning.variance / USUAL_CV**2, LEAST_SAMPLES) for integral in integrals])
    return bool(waiting_count * samples > PAYBACK * calls_so_far)


def _with_profile(
    engine: EngineSettings, state: EngineState, queries: dict[int, Query], judged: list[int], spare: float, rng: Rng
) -> dict[int, Query]:
    """Return the queries with one predicted failure added at every setting, if half of the `spare` calls pay for it.

    That is not needed if it has been done before, if the first design has been to each setting, or if the user has said
    that the model is smooth.

    Parameters
    ----------
    engine, state
        The options and the progress of the run.
    queries
        The training points that are planned for this round, by the integral's index.
    judged
        The leaders that predict a failure worth training for. The point is drawn from the middle one's prediction.
    spare
        The calls that are free for training, after those of `queries`.
    rng
        The random stream.
    """
    question = engine.question
    first_at_setting = {question.integrals[index].setting: index for index in reversed(state.sharing)}
    has_profile = any(state.integrals[index].has_calls_of(Role.PROFILE) for index in state.sharing)
    if question.is_smooth or has_profile or not TRAINED_SETTINGS < len(first_at_setting) <= spare / 2:
        return queries
    prediction = state.integrals[judged[len(judged) // 2]].learning.prediction
    assert prediction is not None
    point = prediction.points[draw_indices(rng, normalised(prediction.log_failure_weights), 1)]
    profile = Query.of(point, Role.PROFILE)
    return queries | {k: queries[k].joined(profile) if k in queries else profile for k in first_at_setting.values()}


def _queue(state: EngineState, queries: dict[int, Query]) -> EngineState:
    """Return the state with these integrals set to ask their queries. The first round also repeats the user's runs."""
    changed = {}
    for index, query in queries.items():
        integral = state.integrals[index]
        if state.round == 0 and Role.PROFILE not in query.roles[:1]:
            query = query.joined(own_runs.repeats(integral.calls))
        changed[index] = integral._replace(stage=Stage.LEARN, queued=query)
    return state.with_integrals(changed)


def _with_all_predicted(
    engine: EngineSettings, state: EngineState, waiting: list[int], leaders: list[int], rng: Rng
) -> EngineState:
    """Return the state with a prediction of failure for every waiting integral.

    They are made outwards from the leaders, so that each setting can start from a neighbour's proposal.
    """
    places = engine.question.places
    tasks = Tasks(engine, state)
    done = {index: state.integrals[index] for index in leaders}

    def distances(index: int, others: list[int]) -> Array:
        """Return the distance from the place of one integral to that of each of the others."""
        return floats(np.abs(places[others] - places[index]).sum(axis=1))

    followers = [index for index in waiting if index not in done]
    for index in sorted(followers, key=lambda index: distances(index, leaders).min()):
        integral = state.integrals[index]
        done_indices = list(done)
        neighbour = done[done_indices[int(distances(index, done_indices).argmin())]]
        surrogate = integral.learning.surrogate
        nearby = neighbour.learning.prediction
        prediction = None
        if surrogate is not None and nearby is not None and integral.learning.coarse is None:
            prediction = predict_from_neighbour(rng, surrogate, integral.density, tasks(index).steps(integral), nearby)
        if prediction is None:
            done[index] = _with_prediction(tasks(index), integral, rng)
        else:
            done[index] = integral._replace(learning=integral.learning._replace(prediction=prediction))
    return state.with_integrals(done)


def _with_prediction(task: Task, state: IntegralState, rng: Rng) -> IntegralState:
    """Return the integral's state with a prediction by its present surrogate and density, unless it has one."""
    surrogate = state.learning.surrogate
    prediction = state.learning.prediction
    assert surrogate is not None
    if prediction is not None and prediction.surrogate is surrogate and prediction.density is state.density:
        return state
    return state._replace(learning=state.learning._replace(prediction=learning.predict(task, state, surrogate, rng)))


def _is_within_reach(task: Task, state: IntegralState) -> bool:
    """Return whether the surrogate predicts a failure of this integral that is worth training for.

    The probability must be over the task's floor, under which a bound will do. It must also be over RAREST_SHARED,
    under which an integral gets a surrogate of its own.
    """
    log_least = max(task.log_floor, math.log(RAREST_SHARED))
    return state.learning.prediction is not None and state.log_probability > log_least
