"""The importance samples of a cheap model's integrals. Neighbours that have the same density share their samples.

Shared samples are mapped to the inputs' values only once, and in a service life they need only one path through the
earlier steps. The true model still judges each sample at each time or value.

An integral is one of the probabilities that a question estimates, and is named by its `index`. A `state` is the
progress of the whole run, and `engine` has its fixed options. A `query` has the points that an integral asks for.
"""

from tailprob.engine.calls import Query, Role
from tailprob.engine.state import EngineState, Stage
from tailprob.engine.task import EngineSettings
from tailprob.problems.reused_points import reused

# The points and the replies of one round hold about this many numbers, which bounds its memory.
_NUMBERS_IN_A_ROUND = 2**23

# A reply holds about this many numbers for each point, beside its outputs and margins.
_NUMBERS_IN_A_REPLY = 4

# However wide the replies are, a query may have this many points.
_LEAST_POINTS = 256


def ask(engine: EngineSettings, state: EngineState) -> dict[int, Query]:
    """Return the next samples of as many sampling integrals as fit in memory. The others wait for a later round."""
    question = engine.question
    neighbours = dict[int, list[int]]()
    for index, integral in enumerate(state.integrals):
        if integral.stage is Stage.SAMPLE and integral.plan is not None:
            neighbours.setdefault(id(integral.plan.proposal), []).append(index)
    reader = question.reader
    reply_width = _NUMBERS_IN_A_REPLY + 2 * (reader.output_layout.width if reader.output_layout else 1)
    if reader.system is not None:
        reply_width += reader.system.layout.width
    queries = dict[int, Query]()
    room = _NUMBERS_IN_A_ROUND
    calls_left = engine.budget - state.spent
    for indices in neighbours.values():
        if room < _NUMBERS_IN_A_ROUND / 2:
            break
        indices = indices[: max(room // (_LEAST_POINTS * reply_width), 1)]
        # A point is held with its values, and with a copy of each for the model.
        width = 4 * question.dim + len(indices) * reply_width
        cost = sum(engine.cost_of_a_point(index) for index in indices)
        wanted = max(state.integrals[index].size for index in indices)
        size = min(wanted, max(room // width, _LEAST_POINTS), calls_left // cost)
        plan = state.integrals[indices[0]].plan
        assert plan is not None
        u, log_weights = plan.proposal.draw(engine.rng(0, 6, state.round, indices[0]), size)
        queries |= dict.fromkeys(indices, Query.of(reused(u), Role.SAMPLE, log_weights))
        room -= size * width
        calls_left -= size * cost
    return queries
