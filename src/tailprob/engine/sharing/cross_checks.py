"""What one integral's round shows the others: probes at their setting, a region that was found, calls to distrust.

It also follows a probe whose value contradicts a shared surrogate. The same point is called at the neighbouring
settings. If it agrees with the surrogate there, the cause lies at the probe's own setting, which then needs its own.
"""

from collections.abc import Mapping

import numpy as np

from tailprob.basics.arrays import Array, squared_norms
from tailprob.engine.calls import Query, Reply, Role
from tailprob.engine.stages import learning, searching
from tailprob.engine.state import EngineState, IntegralState, Stage, Suspicion
from tailprob.engine.task import Tasks
from tailprob.regions.region_search import box_width, with_probes
from tailprob.regions.tuning import NARROWING

_INSIDE = np.array([1.1, 1.5])[:, None, None]  # times a design point: two points that lie in its region
_COMPARED, _UNLIKE = 2, 0.25  # neighbours; and the share of the residual under which one does not have its cause


def applied(
    tasks: Tasks, state: EngineState, queries: Mapping[int, Query], replies: Mapping[int, Reply]
) -> EngineState:
    """`tasks` are those from before the round, and `state` has been told it."""
    if len(state.integrals) == 1:
        return state
    state = _with_distrust_spread(tasks, state)
    state = _with_regions_tried(tasks, state)
    probes = {
        index: (queries[index].u[is_probe], reply.outputs[is_probe], reply.margins[is_probe])
        for index, reply in replies.items()
        if tasks.state.integrals[index].is_sharing and (is_probe := queries[index].roles == Role.PROBE).any()
    }
    state = _with_probes_credited(tasks, state, {index: probe[:2] for index, probe in probes.items()})
    return _with_suspicions(tasks, state, {index: (u, margins) for index, (u, _, margins) in probes.items()})


def can_use_probes_of(tasks: Tasks, index: int, asker: int) -> bool:
    """Whether a probe of the `asker` is one for this integral too: the same call, in a box that is about as wide."""
    integrals, states = tasks.engine.question.integrals, tasks.state.integrals
    if (integrals[index].setting, integrals[index].evidence) != (integrals[asker].setting, integrals[asker].evidence):
        return False
    wanted, given = (
        box_width(states[k].search, searching.search_settings(tasks(k), states[k])) for k in (index, asker)
    )
    return bool(NARROWING * given <= wanted <= given)


def distinct_settings(state: EngineState) -> tuple[EngineState, set[int]]:
    """The suspects whose neighbours have now been called, and do not share their residual.

    Those suspicions are closed.
    """
    distinct, still_open = set[int](), []
    for suspicion in state.shared.suspicions:
        if any(len(state.integrals[other].search.trials) for other in suspicion.surrogates):
            still_open.append(suspicion)
            continue
        for other, surrogate in suspicion.surrogates.items():
            calls = state.integrals[other].calls
            rows = np.flatnonzero(squared_norms(calls.u - suspicion.u) < 1e-12)[:1]
            if len(rows):
                residual = surrogate.residuals(calls.u[rows], calls.margins[rows])[0, suspicion.column]
                if residual / suspicion.residual < _UNLIKE:
                    distinct.add(suspicion.integral)
    return state._replace(shared=state.shared._replace(suspicions=tuple(still_open))), distinct


def _with_distrust_spread(tasks: Tasks, state: EngineState) -> EngineState:
    """Earlier calls that fresh ones contradict at one setting are set aside at all."""
    before = tasks.state.integrals
    mismatch = max(now.learning.own_mismatch - then.learning.own_mismatch for now, then in zip(state.integrals, before))
    is_overruled = any(
        now.learning.has_overruled_store > then.learning.has_overruled_store
        for now, then in zip(state.integrals, before)
    )
    if not (mismatch > 0 or is_overruled):
        return state
    changed = {}
    for index in state.sharing:
        integral = state.integrals[index]
        integral = learning.without_stored_calls(integral) if is_overruled else integral
        changed[index] = learning.without_own_runs(integral, mismatch, wants_design=True) if mismatch else integral
    shared = state.shared._replace(process=None, seen=0, variances=())
    return state.with_integrals(changed)._replace(shared=shared)


def _with_regions_tried(tasks: Tasks, state: EngineState) -> EngineState:
    """A region that was found for one integral may exist for any other, whose own probes may not have met it."""
    found = [
        (index, now.density.centre + (_INSIDE * now.search.found[then.search.finds :]).reshape(-1, now.density.dim))
        for index, (now, then) in enumerate(zip(state.integrals, tasks.state.integrals))
        if now.search.finds > then.search.finds
    ]
    changed = {}
    for index, integral in enumerate(state.integrals if found else ()):
        points = [u for finder, u in found if finder != index]
        is_searched = tasks.engine.question.integrals[index].has_margin and tasks.log_floors[index] < 0
        if points and is_searched and integral.error is None:
            v = np.vstack(points) - integral.density.centre
            v = v[~searching.known_failures(tasks(index), integral).explains(v)]
            changed[index] = _with_trials(integral, v[-len(_INSIDE) * _COMPARED :])
    return state.with_integrals(changed)


def _with_probes_credited(tasks: Tasks, state: EngineState, probes: Mapping[int, tuple[Array, Array]]) -> EngineState:
    """One call serves every variant of its setting, so each judges the others' probes as its own."""
    question, changed = tasks.engine.question, dict[int, IntegralState]()
    askers = dict[int, list[int]]()
    for asker in probes:
        askers.setdefault(question.integrals[asker].setting, []).append(asker)
    for index in state.sharing:
        task, integral = tasks(index), state.integrals[index]
        for asker in askers.get(task.integral.setting, ()):
            if index in probes or integral.search.clear >= task.probes or not can_use_probes_of(tasks, index, asker):
                continue
            u, outputs = probes[asker]
            v, g = u - integral.density.centre, question.reader.value(question.margins(index, u, outputs))
            rows = ~searching.known_failures(task, integral).explains(v)
            if rows.any():
                settings = searching.search_settings(task, integral)
                search = with_probes(integral.search, settings, v[rows], g[rows], question.reader.is_refused(g[rows]))
                changed[index] = integral = integral._replace(search=search)
    return state.with_integrals(changed)


def _with_suspicions(tasks: Tasks, state: EngineState, probes: Mapping[int, tuple[Array, Array]]) -> EngineState:
    """With the worst contradiction of each setting put to its neighbours."""
    question, before = tasks.engine.question, tasks.state.integrals
    residuals = {}
    for index, (u, margins) in probes.items():
        surrogate, is_whole = before[index].learning.surrogate, ~np.isnan(margins).any(axis=1)
        # Probes that only fill a round raise no suspicion, or the search would never end.
        is_owed = before[index].search.clear < tasks(index).probes
        if surrogate is not None and is_whole.any() and is_owed and not question.is_smooth:
            residuals[index] = u[is_whole], np.nan_to_num(surrogate.residuals(u[is_whole], margins[is_whole]))
    if not residuals:
        return state
    worst = {index: np.abs(values).max(axis=1) for index, (_, values) in residuals.items()}
    are_odd = np.split(
        searching.contradictions(np.concatenate(list(worst.values()))), np.cumsum([*map(len, worst.values())])
    )
    suspicions, changed = list(state.shared.suspicions), dict[int, IntegralState]()
    for (index, (u, values)), is_odd in zip(residuals.items(), are_odd):
        row, column = map(int, np.unravel_index(values.argmin(), values.shape))
        # Only a margin that is lower than predicted can point to a failure.
        if not is_odd[row] or -values[row, column] < worst[index][row]:
            continue
        surrogates = {}
        for other in _neighbours(tasks, state, index):
            integral = changed.get(other, state.integrals[other])
            if (surrogate := before[other].learning.surrogate) is not None:
                surrogates[other] = surrogate
                changed[other] = _with_trials(integral, u[[row]] - integral.density.centre)
        suspicions.append(Suspicion(index, u[row], column, float(values[row, column]), surrogates))
    return state.with_integrals(changed)._replace(shared=state.shared._replace(suspicions=tuple(suspicions)))


def _neighbours(tasks: Tasks, state: EngineState, index: int) -> list[int]:
    """The nearest integrals that share the surrogate's outputs for this one, at other settings."""
    integrals, places = tasks.engine.question.integrals, tasks.engine.question.places
    others = [
        other
        for other in state.sharing
        if integrals[other].variant == integrals[index].variant and integrals[other].setting != integrals[index].setting
    ]
    return [others[row] for row in np.argsort(squared_norms(places[others] - places[index]), kind="stable")[:_COMPARED]]


def _with_trials(state: IntegralState, v: Array) -> IntegralState:
    if not len(v):
        return state
    stage = Stage.UNPLANNED if state.stage is Stage.DONE else state.stage
    return state._replace(search=state.search.with_trials(v), stage=stage)
