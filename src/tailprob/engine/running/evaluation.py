"""From the queries of one round to their replies. All calls of a round go out as one batch, whatever their settings."""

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
    """Calls at one `setting`. One that is `strict` raises if it gives no number."""

    setting: Problem
    u: Array
    strict: Mask | None = None


class _Plan(NamedTuple):
    """The `calls` that one query needs: its own first, if it has a margin, and then those of its evidence.

    The evidence is called for the rows that `need_evidence`, and `evidence_places` says which of the calls serves each
    of its own. A call that is the same for both is made once.
    """

    calls: list[ModelCalls]
    need_evidence: Mask
    evidence_places: list[int]


def evaluate(
    run: Run, engine: EngineSettings, state: EngineState, queries: Mapping[int, Query]
) -> dict[int, Reply | ModelError]:
    """A model that fails at one setting gives that integral an error for its reply, if the question outlives errors."""
    question, before = engine.question, run.remaining
    plans = {index: _plan(question, index, state.integrals[index], query) for index, query in queries.items()}
    outputs, errors = dict[int, list[Array]](), dict[int, ModelError]()
    with run.together([(calls.setting, calls.u) for plan in plans.values() for calls in plan.calls]):
        for index, plan in plans.items():
            try:
                outputs[index] = [outputs_of(run, question.reader, calls) for calls in plan.calls]
            except ModelError as error:
                if not question.outlives_errors:
                    raise
                errors[index] = error
    margins = {index: _margins(question, index, queries[index], found) for index, found in outputs.items()}
    _fix_scales(question, margins)
    replies = {k: _reply(run, engine, k, queries[k], plans[k], outputs[k], margins[k]) for k in outputs}
    replies = _with_earlier_steps(run, engine, state, queries, replies)
    # Checks of the model and second tries belong to no integral, so the first is charged with them.
    for index in list(replies)[:1]:
        others = sum(reply.cost for other, reply in replies.items() if other != index)
        replies[index] = replies[index]._replace(cost=before - run.remaining - others)
    return {**replies, **errors}


def outputs_of(run: Run, reader: MarginReader, calls: ModelCalls) -> Array:
    """With the shape (points, outputs), and NaN where a call gave no number."""
    if not len(calls.u):
        return np.zeros((0, reader.output_layout.width if reader.output_layout else 0))
    evaluation = run.outputs(*calls)
    reader.note_layout(evaluation.layout)
    return evaluation.values


def _plan(question: Question, index: int, state: IntegralState, query: Query) -> _Plan:
    integral, strict = question.integrals[index], _strict(question, state, query)
    calls = [ModelCalls(integral.problem, question.model_points(index, query.u), strict)] if integral.has_margin else []
    settings = [integral.setting] if integral.has_margin else []
    need_evidence = ~is_exploring(query.roles) & (query.roles != Role.DIFFERENCE) & (query.roles != Role.REPEAT)
    places = []
    for call in () if integral.evidence is None else question.evidence[integral.evidence].calls:
        points = call.points(query.u)
        same = [
            k for k, setting in enumerate(settings) if setting == call.setting and np.array_equal(calls[k].u, points)
        ]
        places.append(same[0] if same else len(calls))
        if not same:
            kept = None if strict is None else strict[need_evidence]
            calls.append(ModelCalls(question.settings[call.setting], points[need_evidence], kept))
            settings.append(call.setting)
    return _Plan(calls, need_evidence, places)


def _strict(question: Question, state: IntegralState, query: Query) -> Mask | None:
    """A call that gives no number raises only if it is a sample with weight, and `on_error` says so."""
    if question.reader.problem.on_error != "raise":
        return None
    strict, is_sample = query.roles == Role.PLAIN, query.roles == Role.SAMPLE
    if is_sample.any():
        scale = state.log_probability if state.log_probability > -math.inf else 0.0
        strict |= is_sample & (query.log_weights + state.density.log_weights(query.u) > scale - WEIGHTLESS)
    return np.asarray(strict)


def _margins(question: Question, index: int, query: Query, outputs: list[Array]) -> Array:
    if not question.integrals[index].has_margin:
        return np.full((len(query.u), 1), -1.0)
    return question.margins(index, query.u, outputs[0])


def _fix_scales(question: Question, margins: Mapping[int, Array]) -> None:
    """The first calls put the modes on one scale, and those of all settings together do that best."""
    system = question.reader.system
    if system is not None and system.scales is None:
        whole = [
            part
            for k, part in margins.items()
            if question.integrals[k].has_margin and part.shape[1] == system.layout.width
        ]
        question.reader.value(np.vstack([np.zeros((0, system.layout.width)), *whole]))


def _reply(
    run: Run, engine: EngineSettings, index: int, query: Query, plan: _Plan, outputs: list[Array], margins: Array
) -> Reply:
    question, count = engine.question, len(query.u)
    integral, reader = question.integrals[index], question.reader
    if integral.has_margin and reader.system is not None and margins.shape[1] != reader.system.layout.width:
        margins = np.full((count, reader.system.layout.width), np.nan)  # it was read before any call had worked
    g = reader.value(margins) if integral.has_margin else margins[:, 0]
    gradients, before = np.zeros((0, question.dim)), run.remaining
    if query.wants_gradient.any():
        run.system = reader.system
        with run.at(integral.problem):
            gradients = run.gradient_where_finite(query.u[query.wants_gradient], g[query.wants_gradient])
    log_likelihood, evidence_outputs = np.zeros(count), []
    if integral.evidence is not None:
        width = reader.output_layout.width if reader.output_layout else 0
        for place in plan.evidence_places:
            evidence_outputs.append(np.full((count, width), np.nan))
            if outputs[place].shape[1] == width:
                evidence_outputs[-1][slice(None) if len(outputs[place]) == count else plan.need_evidence] = outputs[
                    place
                ]
        known = plan.need_evidence if plan.evidence_places else np.ones(count, bool)
        log_likelihood[~known] = np.nan
        if known.any():
            paid = [values[known] for values in evidence_outputs]
            log_likelihood[known] = question.evidence[integral.evidence].log_likelihood(query.u[known], paid)
    return Reply(
        integral.setting,
        outputs[0] if integral.has_margin else np.zeros((count, 0)),
        margins,
        g,
        reader.is_refused(g),
        gradients,
        log_likelihood,
        tuple(evidence_outputs),
        cost=sum(len(calls.u) for calls in plan.calls) + before - run.remaining,
    )


def _with_earlier_steps(
    run: Run, engine: EngineSettings, state: EngineState, queries: Mapping[int, Query], replies: dict[int, Reply]
) -> dict[int, Reply]:
    """In a service life, further batches tell whether these points survived the steps before their own."""
    survival, replies = engine.question.survival, dict(replies)
    if survival is None:
        return replies
    due = dict[int, Mask]()
    for index, reply in replies.items():
        rng, g = engine.rng(0, 4, state.round, index), np.where(reply.log_likelihood == -np.inf, np.inf, reply.g)
        if (earlier := survival.earlier_steps(rng, state.integrals, index, queries[index], g)) is not None:
            replies[index], due[index] = reply._replace(earlier_steps=earlier), ~earlier.can_wait
    replies = _with_steps_called(run, engine.question, state, queries, replies, due)
    for index in due:
        earlier = replies[index].earlier_steps
        assert earlier is not None
        due[index] = earlier.can_wait & ~np.isin(earlier.rows, earlier.rows[earlier.g <= 0])
    return _with_steps_called(run, engine.question, state, queries, replies, due)


def _with_steps_called(
    run: Run,
    question: Question,
    state: EngineState,
    queries: Mapping[int, Query],
    replies: dict[int, Reply],
    due: Mapping[int, Mask],
) -> dict[int, Reply]:
    """With the margins of the calls that are `due` among each reply's earlier steps. They go out as one batch."""
    wanted = {index: earlier for index in due if (earlier := replies[index].earlier_steps) is not None}
    groups, calls = dict[tuple[int, int], Mask](), dict[tuple[int, int], ModelCalls]()
    for index, earlier in wanted.items():
        strict = _strict(question, state.integrals[index], queries[index])
        for step in np.unique(earlier.integrals[due[index]]).tolist():
            groups[index, step] = due[index] & (earlier.integrals == step)
            at_step = earlier.among(groups[index, step])
            is_same_setting = question.integrals[step].setting == replies[index].setting
            if not (is_same_setting and np.array_equal(at_step.u, queries[index].u[at_step.rows])):
                points, kept = question.model_points(step, at_step.u), None if strict is None else strict[at_step.rows]
                calls[index, step] = ModelCalls(question.integrals[step].problem, points, kept)
    with run.together([(part.setting, part.u) for part in calls.values()]):
        outputs = {key: outputs_of(run, question.reader, part) for key, part in calls.items()}
    for (index, step), group in groups.items():
        earlier, reply = wanted[index], replies[index]
        found = outputs.get((index, step), reply.outputs[earlier.rows[group]])
        earlier.g[group] = question.reader.value(question.margins(step, earlier.u[group], found))
        replies[index] = reply._replace(cost=reply.cost + (int(group.sum()) if (index, step) in calls else 0))
    return replies
