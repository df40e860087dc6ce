"""The posterior densities of the integrals that have evidence, and the calls that those are fitted to.

Evidence on the model's outputs has a likelihood that only a call can tell, so its posterior rests on a surrogate and
improves as calls come in.

"Evidence" is observed data, whose likelihood weights the inputs. `engine` has the fixed options of the run, and
`question` has its integrals, which are the probabilities to estimate and are named by their `index`. `state` is the
progress of the whole run. `queries` and `replies` have a round's points and the model's values there, by the integral's
index. A question may have several sets of evidence, which are told apart by their `number`.
"""

from collections.abc import Callable, Mapping

import numpy as np

from tailprob.basics.arrays import Rng
from tailprob.engine.calls import Calls, Query, Reply, Role, is_exploring
from tailprob.engine.density import InputDensity, PriorDensity
from tailprob.engine.question import Question
from tailprob.engine.state import EngineState, IntegralState
from tailprob.engine.surrogates.kriging import capacity
from tailprob.engine.task import EngineSettings

# Only a round with calls of these roles refits a posterior.
_TEACHING_ROLES = (Role.TRAINING, Role.PILOT, Role.BOUNDARY)

# One query fills at most a surrogate's capacity over this number, so that a large pilot leaves room for other rounds.
_QUERIES_PER_FIT = 6


def first_densities(question: Question, calls: Calls, rng_of: Callable[[int], Rng]) -> list[InputDensity]:
    """Return the inputs' density for each integral, before any fresh call.

    The user's own runs are left out of `calls`, since nothing has confirmed them yet. `rng_of` gives the random stream
    for the evidence with that index.
    """
    calls = calls.among(calls.roles != Role.OWN)
    prior = PriorDensity(question.dim)
    posteriors = [evidence.density(rng_of(k), calls, None) for k, evidence in enumerate(question.evidence)]
    return [prior if integral.evidence is None else posteriors[integral.evidence] for integral in question.integrals]


def with_evidence_calls(
    engine: EngineSettings, state: EngineState, queries: Mapping[int, Query], replies: Mapping[int, Reply]
) -> EngineState:
    """Return the state with this round's calls for the evidence added, and the posteriors refitted to them.

    The calls go into `state.evidence_calls`, and each integral with that evidence gets a new `density`. Only a query
    with points for training, for a pilot or on a surrogate's boundary counts. Its far-out points and finite differences
    are left out. Without such a query the state is returned as it is.
    """
    question = engine.question
    tables = [state.evidence_calls]
    called_evidence = set[int]()
    for index, reply in replies.items():
        number = question.integrals[index].evidence
        query = queries[index]
        if number is None or not reply.evidence_outputs or not np.isin(query.roles, _TEACHING_ROLES).any():
            continue
        called_evidence.add(number)
        is_useful = ~is_exploring(query.roles) & (query.roles != Role.DIFFERENCE)
        rows = np.flatnonzero(is_useful)[: capacity(question.dim) // _QUERIES_PER_FIT]
        for call, outputs in zip(question.evidence[number].calls, reply.evidence_outputs):
            points = call.points(query.u[rows])
            u = np.pad(points, [(0, 0), (0, question.dim - points.shape[1])])
            tables.append(Calls.of_outputs(u, call.setting, outputs[rows], Role.TRAINING, state.round))
    if not called_evidence:
        return state
    return _refit_posteriors(engine, state._replace(evidence_calls=Calls.joined(tables)), sorted(called_evidence))


def _refit_posteriors(engine: EngineSettings, state: EngineState, evidence_numbers: list[int]) -> EngineState:
    """Return the state with a new posterior for each integral whose evidence is among `evidence_numbers`."""
    question = engine.question
    table = state.table()
    changed = dict[int, IntegralState]()
    for number in evidence_numbers:
        indices = [index for index, integral in enumerate(question.integrals) if integral.evidence == number]
        earlier = state.integrals[indices[0]].density
        density = question.evidence[number].density(engine.rng(0, 2, number, state.round), table, earlier)
        changed |= {index: state.integrals[index]._replace(density=density) for index in indices}
    return state.with_integrals(changed)
