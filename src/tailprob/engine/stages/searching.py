"""The SEARCH stage: the search for failure regions, told what the surrogate knows.

The search works in v = u - centre, where the centre is that of the inputs given any evidence.
"""

import math

import numpy as np

from tailprob.basics.arrays import Array, Mask, Rng, squared_norms
from tailprob.engine.calls import Query, Reply, Role
from tailprob.engine.state import IntegralState
from tailprob.engine.surrogates.interface import Centred, remoteness
from tailprob.engine.task import Task
from tailprob.engine.tuning import CLEARANCE, DENSE_DIMENSIONS, FOLLOWED_VALUES, MOST_PROBES, PROBE_SHARE
from tailprob.proposals.regions import FEW_DIMENSIONS
from tailprob.regions.box import half_width
from tailprob.regions.coverage import index_of
from tailprob.regions.known import KnownRegions
from tailprob.regions.region_search import (
    FRONT,
    PROBE,
    RegionSearch,
    SearchBatch,
    SearchSettings,
    adopted,
    ask_search,
    box_width,
    moves_of,
    tell_search,
)
from tailprob.regions.tuning import CLOSE, LINE, NARROWING, SURE
from tailprob.regions.walk import Move

_CROWDED_MOVES = (Move.SLOPE, Move.FULL_SLOPE, Move.AROUND, Move.INPUTS)


def search_settings(task: Task, state: IntegralState) -> SearchSettings:
    """Once the estimate has begun, the count of probes rises no further."""
    earned = 0 if state.pool or state.is_sharing else PROBE_SHARE * (state.spent - task.dim)
    probes = int(np.clip(earned, task.probes, MOST_PROBES * task.probes))
    learning, density = state.learning, state.density
    # A shared surrogate has been judged at other settings, so it also speaks where it predicts no failure that matters.
    is_trusted = learning.is_good or (state.is_sharing and learning.prediction is None)
    boundary = Centred(learning.surrogate, density.centre) if learning.surrogate and is_trusted else None
    return SearchSettings(
        probes,
        _log_depth(task, state),
        task.steps(state),
        task.engine.has_gradient,
        boundary,
        None,
        density.probe_frame,
        0.0 if task.is_leading else CLEARANCE,
    )


def known_failures(task: Task, state: IntegralState) -> KnownRegions:
    return KnownRegions(state.search.tangent_planes, search_settings(task, state).surrogate)


def credited(task: Task, state: IntegralState) -> RegionSearch:
    """Another run's probes count where they are safe for this integral too, but a batch of fresh ones is still due."""
    safe = state.calls.u[(state.calls.roles == Role.PROBE) & (state.calls.g > 0)]
    if not len(safe) or state.density.has_evidence:
        return state.search
    squares = np.mean(safe**2, axis=0)
    if np.quantile(squares, 1 / len(safe)) < squares.mean() / 3:
        return state.search  # they were laid about other evidence, and fill no box
    width = math.sqrt(2 * float(squares.mean()))
    clear = max(min(len(safe), task.probes - task.batch_size), 0)
    return state.search._replace(clear=clear, box=width, width=width)


def is_owed(task: Task, state: IntegralState) -> bool:
    if state.is_search_cut:
        return False
    # The count rises with the calls, so a search that is nearly there is not taken up again.
    is_short = state.search.clear < max(task.probes, search_settings(task, state).probes / 1.5)
    return state.search.has_leads or is_short or crash_checks(task, state) > 0


def crash_checks(task: Task, state: IntegralState) -> int:
    """The plain samples that are still due, once the probes are done."""
    are_probes_done = state.search.clear >= task.probes and not state.search.walks
    return task.plain_samples - state.plain_samples if are_probes_done else 0


def screened(task: Task, state: IntegralState) -> IntegralState:
    """With a walk from each distant failure that the surrogate does not foresee when it is left out of the fit."""
    calls, learning, search, settings = state.calls, state.learning, state.search, search_settings(task, state)
    v, index = calls.u - state.density.centre, index_of(settings.log_probability)
    rows = np.arange(state.screened, calls.size)
    rows = rows[(calls.g[rows] <= 0) & (calls.roles[rows] != Role.WALK)]
    if learning.prediction is not None:
        rows = rows[remoteness(v[rows], index) > 0]
    if settings.surrogate is not None and learning.surrogate is not None and len(rows):
        rows = np.setdiff1d(rows, learning.surrogate.foreseen(calls))
    search = search.with_suspects(v[rows], settings.surrogate)
    if task.has_fronts and settings.surrogate is not None and learning.prediction and not search.probes:
        most = 1 if learning.coarse else None  # a coarse model's many landmarks are mostly one region's
        search = search._replace(fronts=search.fronts[:0]).with_fronts(learning.prediction.landmarks[:most])
    # Probes in a box of the wrong size keep no promise.
    if search.clear and not NARROWING < search.box / half_width(index) < NARROWING**-2:
        search = search.restarted()
    # Where the budget has no room for the probes, the estimate goes first.
    is_short = not state.is_estimated and not search.walks and task.spare(state) < task.probes - search.clear
    return state._replace(search=search, screened=calls.size, is_search_cut=state.is_search_cut or is_short)


def ask(task: Task, state: IntegralState, rng: Rng) -> Query:
    spare, due = task.spare(state), crash_checks(task, state)
    if due > 0 and spare > 0:
        return Query.of(state.density.particles(rng, min(max(due, task.batch_size), spare)), Role.PLAIN)
    least = task.batch_size
    if state.is_estimated and spare < task.probes:
        # The last few calls are kept for the failures that the probes before them meet.
        least, spare = 0, spare if state.search.walks else spare - LINE // 2
    settings = search_settings(task, state)
    v, owners, wants_gradient = ask_search(state.search, settings, rng, least, spare, fills=task.engine.fills_rounds)
    roles = np.where(owners == PROBE, Role.PROBE, Role.WALK)
    moves = moves_of(state.search, owners)
    return Query(v + state.density.centre, roles, np.full(len(v), math.nan), owners, moves, wants_gradient)


def tell(task: Task, state: IntegralState, query: Query, reply: Reply) -> IntegralState:
    if not len(query.u):
        return state._replace(is_search_cut=True)
    settings, v = search_settings(task, state), query.u - state.density.centre
    if query.roles[0] == Role.PLAIN:
        return state._replace(search=state.search.with_suspects(v[reply.g <= 0], settings.surrogate))
    batch = adopted(state.search, SearchBatch(v, query.walks, query.wants_gradient), query.moves)
    search = tell_search(state.search, settings, batch, reply.g, reply.is_refused, reply.gradients)
    if state.search.clear < settings.probes:
        is_safe_probe = (batch.owners == PROBE) & (reply.g > 0) & np.isfinite(reply.g)
        search = search.with_trials(
            _followed_values(task, state, settings, v[is_safe_probe], reply.margins[is_safe_probe])
        )
    if state.learning.is_dropped:
        return state._replace(search=search)
    calls = state.calls.with_rows(query, reply, task.round, _is_worth_learning(task, state, batch, reply.g))
    return state._replace(search=search, calls=calls)


def wants_second_look(task: Task, state: IntegralState) -> bool:
    """Whether a walk is about to start from a failure that a surrogate with more calls might explain.

    Among many inputs a fit takes seconds, so there it is made only once, when the first probes are in.
    """
    search, learning = state.search, state.learning
    if not (search.walks and search.probes and learning.is_good):
        return False
    has_seen_probes = (state.calls.roles[: learning.seen] == Role.PROBE).any()
    is_waiting = all(walk.move in _unbegun_moves(task, state) for walk in search.walks)
    return is_waiting and (task.dim <= FEW_DIMENSIONS or not has_seen_probes)


def reviewed(task: Task, state: IntegralState) -> IntegralState:
    """Without the walks that have not set out, and whose failures the surrogate now predicts."""
    return state._replace(search=state.search.reviewed(known_failures(task, state), _unbegun_moves(task, state)))


def contradictions(residuals: Array) -> Mask:
    """Which of these standardised residuals lie beyond both the predicted errors and those that most probes show."""
    usual = float(np.quantile(np.abs(residuals), 0.3)) / 0.385
    return np.asarray(np.abs(residuals) > SURE * max(usual, 1))


def _followed_values(task: Task, state: IntegralState, settings: SearchSettings, v: Array, margins: Array) -> Array:
    """Points to try, for the safe probes that are far less safe than the surrogate predicts.

    Each lies just in front of the predicted boundary, where it fails if the probe's residual holds there too.
    """
    boundary, surrogate = settings.surrogate, state.learning.surrogate
    if boundary is None or surrogate is None or not len(v) or not task.has_fronts:
        return v[:0]
    means, gradients, sds = boundary.planes(v)
    shortfalls = means - surrogate.standardised(np.nan_to_num(margins, nan=1e9))
    is_far = shortfalls > CLOSE * np.sqrt(squared_norms(gradients))
    odd = v[contradictions(np.nan_to_num(shortfalls / sds)) & is_far]
    if not len(odd):
        return odd
    width = box_width(state.search, settings)
    nearest = odd[np.argsort(squared_norms(odd))[:FOLLOWED_VALUES]]
    return np.clip(known_failures(task, state).in_front(nearest), -width, width)


def _is_worth_learning(task: Task, state: IntegralState, batch: SearchBatch, g: Array) -> Mask:
    """Differences would teach a surrogate nothing, and an untraced failure might come to look explained."""
    moves = [walk.move for walk in state.search.walks]
    crowded = [number for number, move in enumerate(moves) if move in _CROWDED_MOVES]
    is_kept = ~np.isin(batch.owners, crowded)
    if _learns_from_failing_probes(task, state):
        return is_kept
    untraced = [PROBE, FRONT, *(number for number, move in enumerate(moves) if move is Move.RETREAT)]
    return np.asarray(is_kept & ~(np.isin(batch.owners, untraced) & (g <= 0)))


def _unbegun_moves(task: Task, state: IntegralState) -> tuple[Move, ...]:
    """Where the surrogate learns from failing probes, it can take a retreat's place too."""
    return (Move.INWARD, Move.RETREAT) if _learns_from_failing_probes(task, state) else (Move.INWARD,)


def _learns_from_failing_probes(task: Task, state: IntegralState) -> bool:
    return task.dim <= DENSE_DIMENSIONS and not state.is_sharing


def _log_depth(task: Task, state: IntegralState) -> float:
    """The probability that sets how far out the search goes, and which regions matter."""
    return max(state.log_probability, min(task.log_floor, 0))
