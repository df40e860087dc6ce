"""The SEARCH stage: the search for regions, told what the surrogate knows."""

import math

import numpy as np

from tailprob.basics.arrays import Rng
from tailprob.methods.auto.calls import Answer, Batch, Calls, Role
from tailprob.methods.auto.state import Settings, State
from tailprob.methods.auto.surrogate import remoteness
from tailprob.methods.auto.tuning import DENSE_DIMENSIONS, MOST_PROBES, PROBE_SHARE
from tailprob.proposals.regions import FEW_DIMENSIONS
from tailprob.regions.box import half_width
from tailprob.regions.coverage import index_of
from tailprob.regions.hunt import FRONT, PROBE, Brief, Hunt, Sortie, adopted, ask_hunt, moves_of, tell_hunt
from tailprob.regions.known import Known
from tailprob.regions.tuning import LINE, NARROWING
from tailprob.regions.walk import Move


def brief(settings: Settings, state: State) -> Brief:
    """Once the estimate has begun, the count of probes rises no further."""
    earned = 0 if state.pool else PROBE_SHARE * (state.spent - settings.dim)
    probes = int(np.clip(earned, settings.probes, MOST_PROBES * settings.probes))
    surrogate = state.learning.surrogate if state.learning.is_good else None
    return Brief(probes, state.log_probability, settings.steps, settings.has_gradient, surrogate)


def credited(settings: Settings, hunt: Hunt, stored: Calls) -> Hunt:
    """Another run's probes count where they are safe for this question too, but a batch of fresh ones is still due."""
    if not len(safe := stored.u[(stored.roles == Role.PROBE) & (stored.g > 0)]):
        return hunt
    width = math.sqrt(2 * float(np.mean(safe**2)))
    return hunt._replace(clear=max(min(len(safe), settings.probes - settings.batch_size), 0), box=width, width=width)


def is_owed(settings: Settings, state: State) -> bool:
    if state.is_search_cut:
        return False
    wanted = brief(settings, state).probes
    # The count rises with the calls, so a search that is nearly there is not taken up again.
    is_short = state.hunt.clear < max(settings.probes, wanted / 1.5)
    return bool(state.hunt.walks) or len(state.hunt.fronts) > 0 or is_short or crash_checks(settings, state) > 0


def crash_checks(settings: Settings, state: State) -> int:
    """The plain samples that are still due, once the probes are done."""
    due = settings.plain_samples - state.plain_samples
    return due if state.hunt.clear >= settings.probes and not state.hunt.walks else 0


def screened(settings: Settings, state: State) -> State:
    """With a walk from each distant failure that the surrogate does not foresee when it is left out of the fit."""
    calls, hunt, told = state.calls, state.hunt, brief(settings, state)
    rows = np.arange(state.screened, calls.size)
    rows = rows[(calls.g[rows] <= 0) & (calls.roles[rows] != Role.WALK)]
    if state.learning.prediction is not None:
        rows = rows[remoteness(calls.u[rows], index_of(state.log_probability)) > 0]
    if told.surrogate is not None and (surrogate := state.learning.surrogate) is not None:
        rows = np.setdiff1d(rows, surrogate.foreseen(calls))
    hunt = hunt.with_suspects(calls.u[rows], told.surrogate)
    if told.surrogate is not None and state.learning.prediction and not hunt.probes:
        most = 1 if state.learning.coarse else None  # a coarse model's many landmarks are mostly one region's
        hunt = hunt._replace(fronts=hunt.fronts[:0]).with_fronts(state.learning.prediction.landmarks[:most])
    # Probes in a box of the wrong size keep no promise.
    if hunt.clear and not NARROWING < hunt.box / half_width(index_of(state.log_probability)) < NARROWING**-2:
        hunt = hunt.restarted()
    # Where the budget has no room for the probes, the estimate goes first.
    is_short = not state.is_estimated and not hunt.walks and state.spare(settings) < settings.probes - hunt.clear
    return state._replace(hunt=hunt, screened=calls.size, is_search_cut=state.is_search_cut or is_short)


def ask(settings: Settings, state: State, rng: Rng) -> Batch:
    spare = state.spare(settings)
    if (count := min(max(due := crash_checks(settings, state), settings.batch_size), spare)) > 0 and due > 0:
        return Batch.of(rng.standard_normal((count, settings.dim)), Role.PLAIN)
    least, is_last = settings.batch_size, state.is_estimated and spare < settings.probes
    if is_last:  # the last few calls are kept for the failures that the probes before them meet
        least, spare = 0, spare - LINE // 2 * (not state.hunt.walks)
    u, owners, is_sloped = ask_hunt(state.hunt, brief(settings, state), rng, least, spare, fills=settings.fills_rounds)
    roles = np.where(owners == PROBE, Role.PROBE, Role.WALK)
    return Batch(u, roles, np.full(len(u), math.nan), owners, moves_of(state.hunt, owners), is_sloped)


def tell(settings: Settings, state: State, batch: Batch, answer: Answer) -> State:
    if not len(batch.u):
        return state._replace(is_search_cut=True)
    told = brief(settings, state)
    if batch.roles[0] == Role.PLAIN:
        return state._replace(hunt=state.hunt.with_suspects(batch.u[answer.g <= 0], told.surrogate))
    sortie = adopted(state.hunt, Sortie(batch.u, batch.owners, batch.is_sloped), batch.moves)
    batch = batch._replace(owners=sortie.owners)
    hunt = tell_hunt(state.hunt, told, sortie, answer.g, answer.is_refused, answer.gradients)
    if state.learning.is_dropped:
        return state._replace(hunt=hunt)
    # Differences would teach a surrogate nothing, and a failure that is not yet followed might come to look explained.
    moves = [walk.move for walk in state.hunt.walks]
    crowded = [n for n, move in enumerate(moves) if move in (Move.SLOPE, Move.FULL_SLOPE, Move.AROUND, Move.INPUTS)]
    untraced = [PROBE, FRONT, *(n for n, move in enumerate(moves) if move is Move.RETREAT)]
    is_untraced = np.isin(batch.owners, untraced) & (answer.g <= 0) & (settings.dim > DENSE_DIMENSIONS)
    is_kept = ~np.isin(batch.owners, crowded) & ~is_untraced
    return state._replace(hunt=hunt, calls=state.calls.with_rows(batch, answer, is_kept))


def wants_second_look(settings: Settings, state: State) -> bool:
    """Whether a walk is about to start from a failure that a surrogate with more calls might explain.

    Among many inputs a fit takes seconds, so there it is made only once, when the first probes are in.
    """
    has_seen_probes = (state.calls.roles[: state.learning.seen] == Role.PROBE).any()
    is_waiting = all(walk.move in _unbegun(settings) for walk in state.hunt.walks)
    return state.learning.is_good and is_waiting and (settings.dim <= FEW_DIMENSIONS or not has_seen_probes)


def reviewed(settings: Settings, state: State) -> State:
    known = Known(state.hunt.fences, brief(settings, state).surrogate)
    return state._replace(hunt=state.hunt.reviewed(known, _unbegun(settings)))


def _unbegun(settings: Settings) -> tuple[Move, ...]:
    """Where the surrogate learns from failing probes, it can take a retreat's place too."""
    return (Move.INWARD, Move.RETREAT) if settings.dim <= DENSE_DIMENSIONS else (Move.INWARD,)
