"""The densities of the integrals that have evidence, and the calls that those are fitted to."""

from collections.abc import Callable, Mapping

import numpy as np

from tailprob.basics.arrays import Rng
from tailprob.engine.calls import Calls, Query, Reply, Role, is_exploring
from tailprob.engine.density import InputDensity, PriorDensity
from tailprob.engine.question import Question
from tailprob.engine.state import EngineState, IntegralState
from tailprob.engine.surrogates.kriging import capacity
from tailprob.engine.task import EngineSettings

_TEACHING_ROLES = (Role.TRAINING, Role.PILOT, Role.BOUNDARY)


def first_densities(question: Question, calls: Calls, rng_of: Callable[[int], Rng]) -> list[InputDensity]:
    """One for each integral. The user's own runs are left out, since no fresh call has borne them out yet."""
    calls = calls.among(calls.roles != Role.OWN)
    prior = PriorDensity(question.dim)
    given = [evidence.density(rng_of(k), calls, None) for k, evidence in enumerate(question.evidence)]
    return [prior if integral.evidence is None else given[integral.evidence] for integral in question.integrals]


def with_evidence_calls(
    engine: EngineSettings, state: EngineState, queries: Mapping[int, Query], replies: Mapping[int, Reply]
) -> EngineState:
    """With the calls that this round made for evidence on the model's outputs, and the densities refitted to them."""
    question, parts, taught = engine.question, [state.evidence_calls], set[int]()
    for index, reply in replies.items():
        number, query = question.integrals[index].evidence, queries[index]
        if number is None or not reply.evidence_outputs or not np.isin(query.roles, _TEACHING_ROLES).any():
            continue
        taught.add(number)
        rows = np.flatnonzero(~is_exploring(query.roles) & (query.roles != Role.DIFFERENCE))[
            : capacity(question.dim) // 6
        ]
        for call, outputs in zip(question.evidence[number].calls, reply.evidence_outputs):
            points = call.points(query.u[rows])
            u = np.pad(points, [(0, 0), (0, question.dim - points.shape[1])])
            parts.append(Calls.of_outputs(u, call.setting, outputs[rows], Role.TRAINING, state.round))
    if not taught:
        return state
    state = state._replace(evidence_calls=Calls.joined(parts))
    table, changed = state.table(), dict[int, IntegralState]()
    for number in sorted(taught):
        users = [index for index, integral in enumerate(question.integrals) if integral.evidence == number]
        earlier = state.integrals[users[0]].density
        density = question.evidence[number].density(engine.rng(0, 2, number, state.round), table, earlier)
        changed |= {index: state.integrals[index]._replace(density=density) for index in users}
    return state.with_integrals(changed)
