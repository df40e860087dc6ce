"""The SEARCH stage: runs the search for failure regions, and tells it what the surrogate knows.

A "probe" is a call in a wide box about the inputs. A failing probe that no known region explains starts a "walk", which
is a series of calls towards that region's design point. A "front" is a place just in front of a known boundary, where a
thin layer of failure could hide. The search is complete after enough safe probes in a row.

The search works in v = u - centre, where u is standard normal and the centre is that of the inputs given any evidence.

`state` is the progress of one integral (one of the probabilities that a run estimates), and `task` has its definition
and its share of the budget in this round. A `query` has the points that an integral asks for in one round, and its
`reply` has the model's values there. The search's `settings` are what `search_settings` returns. `search.clear` counts
the safe probes in a row, and `task.probes` is the count that is needed. A search is "cut" when it stops for lack of
calls. A "crash" is a call that gives no number, and a "plain" sample follows the inputs' own density.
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

# These moves of a walk call points so close together that they teach a surrogate nothing.
_CROWDED_MOVES = (Move.SLOPE, Move.FULL_SLOPE, Move.AROUND, Move.INPUTS)

# A finished search is taken up again only when the probes that it has earned rise by this factor. Less would cost many
# small rounds.
_REOPENING_FACTOR = 1.5

# The usual size of residuals is judged by this quantile. It is low, so that many outliers do not raise it.
_USUAL_QUANTILE = 0.3

# This is the same quantile of the absolute value of a standard normal.
_NORMAL_AT_USUAL_QUANTILE = 0.385


def search_settings(task: Task, state: IntegralState) -> SearchSettings:
    """Return what the search is told in this state: the probes to make, the probability, and the surrogate.

    Returns
    -------
    SearchSettings
        `probes` is the number of safe probes in a row that completes the search, and `log_probability` sets how far out
        they go. `steps` are the jumps of the discrete inputs. `surrogate` predicts the margin as a function of v, and
        is None unless it is trusted. `clearance` is the distance in standard deviations that probes keep from its
        boundary, which is 0 unless other integrals' probes check that boundary.
    """
    # A costly run earns more probes, but once the estimate has begun their count rises no further.
    earned_probes = 0 if state.pool or state.is_sharing else PROBE_SHARE * (state.spent - task.dim)
    probes = int(np.clip(earned_probes, task.probes, MOST_PROBES * task.probes))
    learning = state.learning
    # A shared surrogate has been judged at other settings, so it also speaks where it predicts no failure that matters.
    is_trusted = learning.is_good or (state.is_sharing and learning.prediction is None)
    boundary = Centred(learning.surrogate, state.density.centre) if learning.surrogate and is_trusted else None
    return SearchSettings(
        probes=probes,
        log_probability=log_depth(task, state),
        steps=task.steps(state),
        has_gradient=task.engine.has_gradient,
        surrogate=boundary,
        proposal=None,
        probe_frame=state.density.probe_frame,
        clearance=0.0 if task.is_leading else CLEARANCE,
    )


def known_failures(task: Task, state: IntegralState) -> KnownRegions:
    """Return where failure is accounted for: beyond the tangent planes found, or by a trusted surrogate."""
    return KnownRegions(state.search.tangent_planes, search_settings(task, state).surrogate)


def credit_stored_probes(task: Task, state: IntegralState) -> RegionSearch:
    """Return the search with another run's probes counted, where they are safe for this integral too.

    The width of their box is inferred from their mean square. A batch of fresh probes is still due afterwards.
    """
    safe_probes = state.calls.u[(state.calls.roles == Role.PROBE) & (state.calls.g > 0)]
    if not len(safe_probes) or state.density.has_evidence:
        return state.search
    mean_squares = np.mean(safe_probes**2, axis=0)
    if np.quantile(mean_squares, 1 / len(safe_probes)) < mean_squares.mean() / 3:
        # The probes are narrow in some inputs, so they were laid about other evidence and fill no box.
        return state.search
    width = math.sqrt(2 * float(mean_squares.mean()))
    credited = max(min(len(safe_probes), task.probes - task.batch_size), 0)
    return state.search._replace(clear=credited, box=width, width=width)


def is_owed(task: Task, state: IntegralState) -> bool:
    """Return whether the search still has calls to make: probes, failures to follow, or checks for crashes."""
    if state.is_search_cut:
        return False
    lacks_probes = state.search.clear < max(task.probes, search_settings(task, state).probes / _REOPENING_FACTOR)
    return state.search.has_leads or lacks_probes or crash_checks(task, state) > 0


def crash_checks(task: Task, state: IntegralState) -> int:
    """Return how many plain samples are still due to look for crashes. None are until the probes are done."""
    are_probes_done = state.search.clear >= task.probes and not state.search.walks
    return task.plain_samples - state.plain_samples if are_probes_done else 0


def screen_failures(task: Task, state: IntegralState) -> IntegralState:
    """Return the state with its search brought up to date after training.

    A walk starts from each unexplained failure among the new calls, and the search is cut if the budget has no room for
    it.
    """
    learning = state.learning
    settings = search_settings(task, state)
    search = state.search.with_suspects(_unexplained_failures(state, settings), settings.surrogate)
    if task.has_fronts and settings.surrogate is not None and learning.prediction and not search.probes:
        # A coarse model's many landmarks mostly belong to one region, so one of them will do.
        # A landmark is a point in a predicted failure region.
        landmarks = learning.prediction.landmarks[:1] if learning.coarse else learning.prediction.landmarks
        search = search._replace(fronts=search.fronts[:0]).with_fronts(landmarks)
    # Probes in a box of the wrong size for this probability do not count.
    if search.clear and not NARROWING < search.box / half_width(index_of(settings.log_probability)) < NARROWING**-2:
        search = search.restarted()
    # Where the budget has no room for the probes, the estimate goes first.
    lacks_room = not state.is_estimated and not search.walks and task.spare(state) < task.probes - search.clear
    return state._replace(search=search, screened=state.calls.size, is_search_cut=state.is_search_cut or lacks_room)


def _unexplained_failures(state: IntegralState, settings: SearchSettings) -> Array:
    """Return the points v of the failing calls that the search has not yet looked at, and should follow.

    Steps of walks are left out. If the surrogate predicts any failure, so are calls within the radius of likely
    failures. If it is trusted, so are calls whose failure it predicts from the other calls alone.
    """
    calls = state.calls
    learning = state.learning
    v = calls.u - state.density.centre
    rows = np.arange(state.screened, calls.size)
    rows = rows[(calls.g[rows] <= 0) & (calls.roles[rows] != Role.WALK)]
    if learning.prediction is not None:
        rows = rows[remoteness(v[rows], index_of(settings.log_probability)) > 0]
    if settings.surrogate is not None and learning.surrogate is not None and len(rows):
        rows = np.setdiff1d(rows, learning.surrogate.foreseen(calls))
    return v[rows]


def ask(task: Task, state: IntegralState, rng: Rng) -> Query:
    """Return the search's next points: plain samples that look for crashes, or else probes and the steps of walks."""
    spare = task.spare(state)
    checks_due = crash_checks(task, state)
    if checks_due > 0 and spare > 0:
        return Query.of(state.density.particles(rng, min(max(checks_due, task.batch_size), spare)), Role.PLAIN)
    # This is the least size of the round. It is waived when the estimate is finished and few calls are left.
    least = task.batch_size
    if state.is_estimated and spare < task.probes:
        least = 0
        if not state.search.walks:
            # The last few calls are kept for the failures that the probes before them meet.
            spare -= LINE // 2
    settings = search_settings(task, state)
    # Each point's owner is the number of its walk, or a marker such as PROBE.
    v, owners, wants_gradient = ask_search(state.search, settings, rng, least, spare, fills=task.engine.fills_rounds)
    roles = np.where(owners == PROBE, Role.PROBE, Role.WALK)
    moves = moves_of(state.search, owners)
    return Query(
        v + state.density.centre,
        roles,
        log_weights=np.full(len(v), math.nan),
        walks=owners,
        moves=moves,
        wants_gradient=wants_gradient,
    )


def tell(task: Task, state: IntegralState, query: Query, reply: Reply) -> IntegralState:
    """Return the state with the search told this round's margins, and the useful calls kept for the surrogate.

    An empty query means that the budget had no room, and cuts the search.

    Failures among plain samples are handed to the search to follow. Otherwise the search takes in the probes and the
    steps of its walks. While probes are still due, it also gets points to try for those safe probes whose margins were
    far lower than predicted.
    """
    if not len(query.u):
        return state._replace(is_search_cut=True)
    settings = search_settings(task, state)
    v = query.u - state.density.centre
    if query.roles[0] == Role.PLAIN:
        return state._replace(search=state.search.with_suspects(v[reply.g <= 0], settings.surrogate))
    batch = adopted(state.search, SearchBatch(v, query.walks, query.wants_gradient), query.moves)
    search = tell_search(state.search, settings, batch, reply.g, reply.is_refused, reply.gradients)
    if state.search.clear < settings.probes:
        is_safe_probe = (batch.owners == PROBE) & (reply.g > 0) & np.isfinite(reply.g)
        search = search.with_trials(
            _follow_up_points(task, state, settings, v[is_safe_probe], reply.margins[is_safe_probe])
        )
    if state.learning.is_dropped:
        return state._replace(search=search)
    calls = state.calls.with_rows(query, reply, task.round, _is_worth_learning(task, state, batch, reply.g))
    return state._replace(search=search, calls=calls)


def wants_second_look(task: Task, state: IntegralState) -> bool:
    """Return whether to refit first, since a walk is about to start from a failure that a new fit might explain.

    Among many inputs a fit takes seconds, so there it is made only once, when the first probes are in.
    """
    search = state.search
    learning = state.learning
    if not (search.walks and search.probes and learning.is_good):
        return False
    has_seen_probes = (state.calls.roles[: learning.seen] == Role.PROBE).any()
    is_waiting = all(walk.move in _opening_moves(task, state) for walk in search.walks)
    return is_waiting and (task.dim <= FEW_DIMENSIONS or not has_seen_probes)


def drop_explained_walks(task: Task, state: IntegralState) -> IntegralState:
    """Return the state without the walks that have not set out, and whose failures the surrogate predicts."""
    return state._replace(search=state.search.reviewed(known_failures(task, state), _opening_moves(task, state)))


def contradictions(residuals: Array) -> Mask:
    """Return which `residuals` are far larger than both the predicted errors and those that most probes show.

    There is one for each probe, in predictive standard deviations. The limit is SURE times the larger of 1 and their
    usual size.
    """
    usual_size = float(np.quantile(np.abs(residuals), _USUAL_QUANTILE)) / _NORMAL_AT_USUAL_QUANTILE
    return np.asarray(np.abs(residuals) > SURE * max(usual_size, 1))


def _follow_up_points(task: Task, state: IntegralState, settings: SearchSettings, v: Array, margins: Array) -> Array:
    """Return points to try, for those of the safe probes whose margins are far lower than predicted.

    Each lies just on the safe side of the predicted boundary, where it fails if the probe's residual (the true margin
    less the predicted one) holds there too.

    Parameters
    ----------
    task, state, settings
        The integral's definition, its progress, and the search's settings.
    v
        The safe probes, with shape (probes, dim).
    margins
        The model's margins there, with shape (probes, margins).

    Returns
    -------
    ndarray, shape (points, dim)
        Points v within the box of the probes, for at most the FOLLOWED_VALUES such probes nearest to the centre. There
        are none without a trusted surrogate, or if this integral's search makes no calls at fronts.
    """
    boundary = settings.surrogate
    surrogate = state.learning.surrogate
    if boundary is None or surrogate is None or not len(v) or not task.has_fronts:
        return v[:0]
    means, gradients, sds = boundary.planes(v)
    shortfalls = means - surrogate.standardised(np.nan_to_num(margins, nan=1e9))
    # A shortfall over the slope is a distance in standard deviations, and one under CLOSE is ignored.
    would_move_boundary = shortfalls > CLOSE * np.sqrt(squared_norms(gradients))
    contradicting = v[contradictions(np.nan_to_num(shortfalls / sds)) & would_move_boundary]
    if not len(contradicting):
        return contradicting
    width = box_width(state.search, settings)
    nearest = contradicting[np.argsort(squared_norms(contradicting))[:FOLLOWED_VALUES]]
    return np.clip(known_failures(task, state).in_front(nearest), -width, width)


def _is_worth_learning(task: Task, state: IntegralState, batch: SearchBatch, g: Array) -> Mask:
    """Return which calls of the batch, with the margins `g`, the surrogate should be trained on.

    Finite differences would teach it nothing. A failure that no walk has traced is left out too, since it might come to
    look explained.

    `batch.owners` has for each call the number of its walk, or a marker such as PROBE or FRONT. The result has a truth
    value for each call. Among very few inputs, an unshared surrogate gets the untraced failures too.
    """
    moves = [walk.move for walk in state.search.walks]
    crowded = [number for number, move in enumerate(moves) if move in _CROWDED_MOVES]
    is_kept = ~np.isin(batch.owners, crowded)
    if _learns_from_failing_probes(task, state):
        return is_kept
    untraced = [PROBE, FRONT, *(number for number, move in enumerate(moves) if move is Move.RETREAT)]
    return np.asarray(is_kept & ~(np.isin(batch.owners, untraced) & (g <= 0)))


def _opening_moves(task: Task, state: IntegralState) -> tuple[Move, ...]:
    """Return the moves at which a walk counts as not having set out.

    Where the surrogate learns from failing probes, it can take the place of a retreat too.

    INWARD tries the line from a failure to the origin. RETREAT steps away from a fitted boundary, whose error may have
    caused the failure.
    """
    return (Move.INWARD, Move.RETREAT) if _learns_from_failing_probes(task, state) else (Move.INWARD,)


def _learns_from_failing_probes(task: Task, state: IntegralState) -> bool:
    """Return whether the inputs are so few that the surrogate learns a region from the probes that hit it."""
    return task.dim <= DENSE_DIMENSIONS and not state.is_sharing


def log_depth(task: Task, state: IntegralState) -> float:
    """Return the log probability that sets how far out the search goes, and which regions matter.

    It is the best guess at the integral, but no less than `task.log_floor`, under which an upper bound will do.
    """
    return max(state.log_probability, min(task.log_floor, 0))
