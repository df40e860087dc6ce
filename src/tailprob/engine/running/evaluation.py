"""Calls the model for the queries of one round, and builds their replies.

All calls of a round go out as one batch, whatever their settings. A query is the points u, in standard normal space,
that one integral asks for. A "setting" is the problem at one set of parameter values. A margin is a limit state's
value, which is <= 0 at failure, and g is the system's margin.

`engine` has the fixed options of the run, and `question` has its integrals, which are the probabilities to estimate and
are named by their `index`. A `state` is the progress of the whole run (`EngineState`) or of one integral
(`IntegralState`). `run` makes and counts the model calls, and `reader` computes the margins from the model's outputs.
"Evidence" is observed data, whose likelihood weights the inputs. A call is "strict" if it raises an error when it gives
no number. In a service life each time step has an integral, which counts a failure only if the earlier steps were
survived.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Mask
from tailprob.engine.calls import Query, Reply, Role, is_exploring
from tailprob.engine.question import Question
from tailprob.engine.state import EngineState, IntegralState
from tailprob.engine.task import EngineSettings
from tailprob.errors import ModelError
from tailprob.problems.problem import Problem
from tailprob.problems.systems.margins import MarginReader
from tailprob.sampling.importance import WEIGHTLESS
from tailprob.sampling.run import Run


class ModelCalls(NamedTuple):
    """Model calls at one setting.

    Attributes
    ----------
    setting
        The problem at the parameter values to call the model with.
    u
        The standard normal points, with shape (points, dim).
    strict
        Whether each call raises if it gives no number, or None if none does.
    """

    setting: Problem
    u: Array
    strict: Mask | None = None


class _Plan(NamedTuple):
    """The model calls that one query needs. A call that serves both the margin and the evidence is made once.

    Attributes
    ----------
    calls
        Those for the integral's margin first, if it has one, and then those for its evidence.
    need_evidence
        Whether each row of the query needs the likelihood of the evidence.
    evidence_places
        For each call that the evidence needs, its index in `calls`.
    """

    calls: list[ModelCalls]
    need_evidence: Mask
    evidence_places: list[int]


def evaluate(
    run: Run, engine: EngineSettings, state: EngineState, queries: Mapping[int, Query]
) -> dict[int, Reply | ModelError]:
    """Return the reply to each integral's query.

    If the model raises at one setting and the question outlives errors, that integral's reply is the error.
    """
    question = engine.question
    remaining_before = run.remaining
    plans = {index: _plan(question, index, state.integrals[index], query) for index, query in queries.items()}
    outputs = dict[int, list[Array]]()
    errors = dict[int, ModelError]()
    # Gathering a cheap model's calls into one batch would take longer than making them.
    gathered = [] if engine.is_cheap else [(calls.setting, calls.u) for plan in plans.values() for calls in plan.calls]
    with run.together(gathered):
        for index, plan in plans.items():
            try:
                outputs[index] = [outputs_of(run, question.reader, calls) for calls in plan.calls]
            except ModelError as error:
                if not question.outlives_errors:
                    raise
                errors[index] = error
    margins = {index: _margins(question, index, queries[index], outputs[index]) for index in outputs}
    _fix_scales(question, margins)
    replies = {k: _reply(run, engine, k, queries[k], plans[k], outputs[k], margins[k]) for k in outputs}
    if not engine.is_cheap:
        replies = _with_earlier_steps(run, engine, state, queries, replies)
    if replies:
        # Checks of the model and second tries belong to no integral, so the first is charged with them.
        first = next(iter(replies))
        cost_of_others = sum(reply.cost for index, reply in replies.items() if index != first)
        replies[first] = replies[first]._replace(cost=remaining_before - run.remaining - cost_of_others)
    return {**replies, **errors}


def outputs_of(run: Run, reader: MarginReader, calls: ModelCalls) -> Array:
    """Call the model, and return its (points, outputs) array. It is NaN where a call gave no number.

    `reader` is told the names and lengths of the outputs, which it needs to compute margins.
    """
    if not len(calls.u):
        return np.zeros((0, reader.output_layout.width if reader.output_layout else 0))
    evaluation = run.outputs(*calls)
    reader.note_layout(evaluation.layout)
    return evaluation.values


def _plan(question: Question, index: int, state: IntegralState, query: Query) -> _Plan:
    """Return the model calls that the query of integral `index` needs."""
    integral = question.integrals[index]
    strict = _strict(question, state, query)
    need_evidence = ~is_exploring(query.roles) & (query.roles != Role.DIFFERENCE) & (query.roles != Role.REPEAT)
    calls = []
    settings = []
    if integral.has_margin:
        calls.append(ModelCalls(integral.problem, question.model_points(index, query.u), strict))
        settings.append(integral.setting)
    evidence_calls = () if integral.evidence is None else question.evidence[integral.evidence].calls
    places = []
    for call in evidence_calls:
        points = call.points(query.u)
        same = [
            k for k, setting in enumerate(settings) if setting == call.setting and np.array_equal(calls[k].u, points)
        ]
        if same:
            places.append(same[0])
            continue
        places.append(len(calls))
        strict_rows = None if strict is None else strict[need_evidence]
        calls.append(ModelCalls(question.settings[call.setting], points[need_evidence], strict_rows))
        settings.append(call.setting)
    return _Plan(calls, need_evidence, places)


def _strict(question: Question, state: IntegralState, query: Query) -> Mask | None:
    """Return whether each of the query's calls raises if it gives no number, or None if `on_error` says not to.

    Only a plain sample raises, or an importance sample whose weight is not negligible. A cheap model's samples are
    judged together, afterwards.
    """
    if question.reader.problem.on_error != "raise" or state.plan is not None:
        return None
    strict = query.roles == Role.PLAIN
    is_sample = query.roles == Role.SAMPLE
    if is_sample.any():
        log_scale = state.log_probability if state.log_probability > -math.inf else 0.0
        # A weight is negligible if its logarithm lies over WEIGHTLESS below that of the probability.
        has_weight = query.log_weights + state.density.log_weights(query.u) > log_scale - WEIGHTLESS
        strict |= is_sample & has_weight
    return np.asarray(strict)


def _margins(question: Question, index: int, query: Query, outputs: list[Array]) -> Array:
    """Return the (points, elements) margins of integral `index`. If it has none they are -1, so every point counts.

    `outputs` has a (points, outputs) array for each of the plan's calls, of which the first is for the margins.
    """
    if not question.integrals[index].has_margin:
        return np.full((len(query.u), 1), -1.0)
    return question.margins(index, query.u, outputs[0])


def _fix_scales(question: Question, margins: Mapping[int, Array]) -> None:
    """Put the system's modes on one scale, if that is not yet done, by the `margins` of all integrals together.

    The scales are stored in the system of the question's reader.
    """
    system = question.reader.system
    if system is None or system.scales is not None:
        return
    width = system.layout.width
    complete = [
        values for k, values in margins.items() if question.integrals[k].has_margin and values.shape[1] == width
    ]
    # The reader sets the scales from the first margins that it combines.
    question.reader.value(np.vstack([np.zeros((0, width)), *complete]))


def _reply(
    run: Run, engine: EngineSettings, index: int, query: Query, plan: _Plan, outputs: list[Array], margins: Array
) -> Reply:
    """Return the model's reply to one integral's query: its margins, its gradients, its likelihood and its cost.

    Parameters
    ----------
    run
        Computes and counts any gradients that the query wants. It is then also given the reader's `system`.
    engine, index
        The options of the run, and the integral's index in their question.
    query, plan
        The integral's points, and the model calls that were made for them.
    outputs
        A (points, outputs) array for each of the plan's calls.
    margins
        The integral's margins at the query's points, with shape (points, elements).
    """
    question = engine.question
    integral = question.integrals[index]
    reader = question.reader
    count = len(query.u)
    if integral.has_margin and reader.system is not None and margins.shape[1] != reader.system.layout.width:
        # These margins were computed before any call had worked, so their width was unknown.
        margins = np.full((count, reader.system.layout.width), np.nan)
    g = reader.value(margins) if integral.has_margin else margins[:, 0]
    remaining_before = run.remaining
    gradients = np.zeros((0, question.dim))
    if query.wants_gradient.any():
        run.system = reader.system
        with run.at(integral.problem):
            gradients = run.gradient_where_finite(query.u[query.wants_gradient], g[query.wants_gradient])
    evidence_outputs = _evidence_outputs(reader, plan, outputs)
    log_likelihood = np.zeros(count)
    if integral.evidence is not None:
        # Evidence on the inputs alone needs no call, so its likelihood is known at every point.
        is_known = plan.need_evidence if plan.evidence_places else np.ones(count, bool)
        log_likelihood[~is_known] = np.nan
        if is_known.any():
            known_outputs = [values[is_known] for values in evidence_outputs]
            evidence = question.evidence[integral.evidence]
            log_likelihood[is_known] = evidence.log_likelihood(query.u[is_known], known_outputs)
    return Reply(
        setting=integral.setting,
        outputs=outputs[0] if integral.has_margin else np.zeros((count, 0)),
        margins=margins,
        g=g,
        is_refused=reader.is_refused(g),
        gradients=gradients,
        log_likelihood=log_likelihood,
        evidence_outputs=tuple(evidence_outputs),
        cost=sum(len(calls.u) for calls in plan.calls) + remaining_before - run.remaining,
    )


def _evidence_outputs(reader: MarginReader, plan: _Plan, outputs: list[Array]) -> list[Array]:
    """Return the outputs of each of the evidence's calls, with a row for each point. Rows without a call are NaN.

    `outputs` has an array for each of the `plan`'s calls.
    """
    count = len(plan.need_evidence)
    width = reader.output_layout.width if reader.output_layout else 0
    evidence_outputs = []
    for place in plan.evidence_places:
        values = np.full((count, width), np.nan)
        if outputs[place].shape[1] == width:
            rows = slice(None) if len(outputs[place]) == count else plan.need_evidence
            values[rows] = outputs[place]
        evidence_outputs.append(values)
    return evidence_outputs


def _with_earlier_steps(
    run: Run, engine: EngineSettings, state: EngineState, queries: Mapping[int, Query], replies: dict[int, Reply]
) -> dict[int, Reply]:
    """Return the replies with the calls that tell whether their points survived a service life's earlier steps.

    These go out in two further batches. The second has the calls that could wait, for the points that survived the
    first.
    """
    survival = engine.question.survival
    replies = dict(replies)
    if survival is None:
        return replies
    due = dict[int, Mask]()
    for index, reply in replies.items():
        rng = engine.rng(0, 4, state.round, index)
        # A point that the evidence rules out counts as safe, and needs no further call.
        g = np.where(reply.log_likelihood == -np.inf, np.inf, reply.g)
        earlier = survival.earlier_steps(rng, state.integrals, index, queries[index], g)
        if earlier is not None:
            replies[index] = reply._replace(earlier_steps=earlier)
            due[index] = ~earlier.can_wait
    replies = _with_steps_called(run, engine.question, state, queries, replies, due)
    for index in due:
        earlier = replies[index].earlier_steps
        assert earlier is not None
        has_failed = np.isin(earlier.rows, earlier.rows[earlier.g <= 0])
        due[index] = earlier.can_wait & ~has_failed
    return _with_steps_called(run, engine.question, state, queries, replies, due)


def _with_steps_called(
    run: Run,
    question: Question,
    state: EngineState,
    queries: Mapping[int, Query],
    replies: dict[int, Reply],
    due: Mapping[int, Mask],
) -> dict[int, Reply]:
    """Make the calls that are `due` among each reply's earlier steps, as one batch, and return the replies.

    The margins are written into each reply's `earlier_steps` in place, and the calls are added to its cost.

    Parameters
    ----------
    run, question, state
        The run that makes the calls, its question, and its progress.
    queries, replies
        The round's points and the model's values there, by the integral's index. A reply's `earlier_steps` lists calls
        at earlier time steps, each for one row of the query. The dict `replies` is changed in place.
    due
        For each integral, whether each call in that list is to be made now.
    """
    # Both are keyed by the index of the integral that asks, and that of the earlier step.
    groups = dict[tuple[int, int], Mask]()
    calls = dict[tuple[int, int], ModelCalls]()
    for index, is_due in due.items():
        earlier = replies[index].earlier_steps
        assert earlier is not None
        strict = _strict(question, state.integrals[index], queries[index])
        for step in np.unique(earlier.integrals[is_due]).tolist():
            groups[index, step] = is_due & (earlier.integrals == step)
            at_step = earlier.among(groups[index, step])
            is_same_setting = question.integrals[step].setting == replies[index].setting
            if is_same_setting and np.array_equal(at_step.u, queries[index].u[at_step.rows]):
                continue  # The reply has these outputs already.
            points = question.model_points(step, at_step.u)
            strict_rows = None if strict is None else strict[at_step.rows]
            calls[index, step] = ModelCalls(question.integrals[step].problem, points, strict_rows)
    with run.together([(step_calls.setting, step_calls.u) for step_calls in calls.values()]):
        outputs = {key: outputs_of(run, question.reader, step_calls) for key, step_calls in calls.items()}
    for (index, step), group in groups.items():
        reply = replies[index]
        earlier = reply.earlier_steps
        assert earlier is not None
        step_outputs = outputs.get((index, step), reply.outputs[earlier.rows[group]])
        earlier.g[group] = question.reader.value(question.margins(step, earlier.u[group], step_outputs))
        if (index, step) in calls:
            replies[index] = reply._replace(cost=reply.cost + int(group.sum()))
    return replies
