"""Passes on what one integral's round shows the others: probes, a region that was found, and calls to set aside.

A "probe" is a far-out call that looks for unknown failure regions, and a "trial" is a point that an integral's search
is told to call. A setting is one set of values of the model's parameters. Points u are standard normal, and a search
works in v = u - centre.

This module also follows a probe whose value contradicts a shared surrogate. The same point is called at the
neighbouring settings. If it agrees with the surrogate there, the cause lies at the probe's own setting, which then
needs its own surrogate.

An integral is one of the probabilities that a run estimates. A `state` is the progress of the whole run (`EngineState`)
or of one integral (`IntegralState`). `tasks(index)` gives an integral's `task`: its definition and its share of the
budget. `tasks.state` is the run's state that the tasks were made from. `queries` and `replies` have the round's points
and the model's values there, by the integral's index. A "suspicion" records a contradicting probe until the neighbours
have been called. A "residual" is the true margin less the predicted one. `search.clear` counts the safe probes in a
row, `search.finds` the failure regions found, and `search.lost` holds failures that belong to no region.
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

# These multiples of a design point lie in its region. The second still does where that region begins further out.
_INSIDE = np.array([1.1, 1.5])[:, None, None]

# A contradicting probe is repeated at this many neighbours, and an integral tries this many of the regions that others
# found in a round. Each costs a call or two.
_COMPARED = 2

# A neighbour lacks a residual's cause if its own residual is under this share of it. More would release more settings
# from the shared surrogate.
_UNLIKE = 0.25


def apply_round(
    tasks: Tasks, state: EngineState, queries: Mapping[int, Query], replies: Mapping[int, Reply]
) -> EngineState:
    """Return the state with what each integral's round shows passed on to the others.

    `state` has been told the round's replies, and `tasks` are those of the state before it.
    """
    if len(state.integrals) == 1:
        return state
    state = _with_distrust_spread(tasks, state)
    state = _with_regions_tried(tasks, state)
    probes_with_outputs = {}
    probes_with_margins = {}
    for index, reply in replies.items():
        is_probe = queries[index].roles == Role.PROBE
        if tasks.state.integrals[index].is_sharing and is_probe.any():
            u = queries[index].u[is_probe]
            probes_with_outputs[index] = (u, reply.outputs[is_probe])
            probes_with_margins[index] = (u, reply.margins[is_probe])
    state = _with_probes_credited(tasks, state, probes_with_outputs)
    return _with_suspicions(tasks, state, probes_with_margins)


def can_use_probes_of(tasks: Tasks, index: int, asker: int) -> bool:
    """Return whether the probes of integral `asker` serve integral `index`: the same calls, in a box about as wide."""
    integrals = tasks.engine.question.integrals
    states = tasks.state.integrals
    if (integrals[index].setting, integrals[index].evidence) != (integrals[asker].setting, integrals[asker].evidence):
        return False
    wanted_width = box_width(states[index].search, searching.search_settings(tasks(index), states[index]))
    askers_width = box_width(states[asker].search, searching.search_settings(tasks(asker), states[asker]))
    return bool(NARROWING * askers_width <= wanted_width <= askers_width)


def distinct_settings(state: EngineState) -> tuple[EngineState, set[int]]:
    """Return the state without the suspicions whose neighbours have been called, and the distinct integrals.

    An integral is distinct, and needs its own surrogate, if a neighbour's residual at its probe is under the share
    _UNLIKE of the probe's residual. The set holds the indices of such integrals.
    """
    distinct = set[int]()
    still_open = []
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
    """Return the state with earlier calls set aside at all settings, if this round contradicted them at one.

    Earlier calls are those of a store and the user's own runs. The shared Gaussian process is then discarded too.
    """
    changes = [(before.learning, after.learning) for before, after in zip(tasks.state.integrals, state.integrals)]
    mismatch = max(after.own_runs_mismatch - before.own_runs_mismatch for before, after in changes)
    is_overruled = any(after.has_overruled_store and not before.has_overruled_store for before, after in changes)
    if not (mismatch > 0 or is_overruled):
        return state
    changed = {}
    for index in state.sharing:
        integral = state.integrals[index]
        if is_overruled:
            integral = learning.without_stored_calls(integral)
        if mismatch:
            integral = learning.without_own_runs(integral, mismatch, wants_design=True)
        changed[index] = integral
    shared = state.shared._replace(process=None, seen=0, variances=())
    return state.with_integrals(changed)._replace(shared=shared)


def _with_regions_tried(tasks: Tasks, state: EngineState) -> EngineState:
    """Return the state with a trial in each newly found region for the other integrals, whose probes may miss it.

    The trials lie at the multiples _INSIDE of the region's design point, which is its likeliest point. An integral gets
    only the last few of those that its known regions and its surrogate do not explain.
    """
    points_by_finder = {}
    for index, (before, after) in enumerate(zip(tasks.state.integrals, state.integrals)):
        if after.search.finds > before.search.finds:
            new_design_points = after.search.found[before.search.finds :]
            inside = (_INSIDE * new_design_points).reshape(-1, after.density.dim)
            points_by_finder[index] = after.density.centre + inside
    if not points_by_finder:
        return state
    changed = {}
    for index, integral in enumerate(state.integrals):
        points = [u for finder, u in points_by_finder.items() if finder != index]
        # A floor of 0 or more marks an integral that needs no search.
        is_searched = tasks.engine.question.integrals[index].has_margin and tasks.log_floors[index] < 0
        if points and is_searched and integral.error is None:
            v = np.vstack(points) - integral.density.centre
            v = v[~searching.known_failures(tasks(index), integral).explains(v)]
            changed[index] = _with_trials(integral, v[-len(_INSIDE) * _COMPARED :])
    return state.with_integrals(changed)


def _with_probes_credited(tasks: Tasks, state: EngineState, probes: Mapping[int, tuple[Array, Array]]) -> EngineState:
    """Return the state with each integral's probes counted for the other integrals of its setting.

    `probes` has the points u and the model's outputs for each integral that made probes. One call gives the margins of
    every integral at its setting.
    """
    question = tasks.engine.question
    askers_by_setting = dict[int, list[int]]()
    for asker in probes:
        askers_by_setting.setdefault(question.integrals[asker].setting, []).append(asker)
    changed = dict[int, IntegralState]()
    for index in state.sharing:
        task = tasks(index)
        integral = state.integrals[index]
        for asker in askers_by_setting.get(task.integral.setting, ()):
            if index in probes or integral.search.clear >= task.probes or not can_use_probes_of(tasks, index, asker):
                continue
            u, outputs = probes[asker]
            v = u - integral.density.centre
            g = question.reader.value(question.margins(index, u, outputs))
            rows = ~searching.known_failures(task, integral).explains(v)
            if rows.any():
                settings = searching.search_settings(task, integral)
                search = with_probes(integral.search, settings, v[rows], g[rows], question.reader.is_refused(g[rows]))
                integral = integral._replace(search=search)
                changed[index] = integral
    return state.with_integrals(changed)


def _with_suspicions(tasks: Tasks, state: EngineState, probes: Mapping[int, tuple[Array, Array]]) -> EngineState:
    """Return the state with each integral's most contradicting probe set as a trial for its neighbours.

    `probes` has the points u and the (points, elements) margins for each integral that made probes.
    """
    probe_residuals = _probe_residuals(tasks, probes)
    if not probe_residuals:
        return state
    largest = {index: np.abs(residuals).max(axis=1) for index, (_, residuals) in probe_residuals.items()}
    # The probes of all integrals together say what size of residual is usual.
    all_contradictions = searching.contradictions(np.concatenate(list(largest.values())))
    contradictions = np.split(all_contradictions, np.cumsum([len(sizes) for sizes in largest.values()]))
    suspicions = list(state.shared.suspicions)
    changed = dict[int, IntegralState]()
    for (index, (u, residuals)), contradicts in zip(probe_residuals.items(), contradictions):
        row, column = map(int, np.unravel_index(residuals.argmin(), residuals.shape))
        # Only a margin that is lower than predicted can point to a failure.
        if not contradicts[row] or -residuals[row, column] < largest[index][row]:
            continue
        surrogates = {}
        for other in _neighbours(tasks, state, index):
            integral = changed.get(other, state.integrals[other])
            surrogate = tasks.state.integrals[other].learning.surrogate
            if surrogate is not None:
                surrogates[other] = surrogate
                changed[other] = _with_trials(integral, u[[row]] - integral.density.centre)
        suspicions.append(Suspicion(index, u[row], column, float(residuals[row, column]), surrogates))
    return state.with_integrals(changed)._replace(shared=state.shared._replace(suspicions=tuple(suspicions)))


def _probe_residuals(tasks: Tasks, probes: Mapping[int, tuple[Array, Array]]) -> dict[int, tuple[Array, Array]]:
    """Return each integral's probes that may raise a suspicion, and their residuals in predictive sds.

    `probes` has the points u and the margins of each. The surrogates are those from before the round.

    The result maps an integral's index to its (probes, dim) points and their (probes, predicted margins) residuals.
    Probes without a number are left out, and none counts if the user has declared the model smooth in its parameters.
    """
    probe_residuals = {}
    for index, (u, margins) in probes.items():
        before = tasks.state.integrals[index]
        surrogate = before.learning.surrogate
        has_numbers = ~np.isnan(margins).any(axis=1)
        # Probes that only fill a round raise no suspicion, or the search would never end.
        were_owed = before.search.clear < tasks(index).probes
        if surrogate is not None and has_numbers.any() and were_owed and not tasks.engine.question.is_smooth:
            residuals = np.nan_to_num(surrogate.residuals(u[has_numbers], margins[has_numbers]))
            probe_residuals[index] = (u[has_numbers], residuals)
    return probe_residuals


def _neighbours(tasks: Tasks, state: EngineState, index: int) -> list[int]:
    """Return the nearest integrals at other settings that use the same outputs of the shared surrogate.

    They are at most _COMPARED indices. Nearness to integral `index` is measured in `question.places`, which gives each
    integral coordinates.
    """
    integrals = tasks.engine.question.integrals
    places = tasks.engine.question.places
    others = [
        other
        for other in state.sharing
        if integrals[other].variant == integrals[index].variant and integrals[other].setting != integrals[index].setting
    ]
    return [others[row] for row in np.argsort(squared_norms(places[others] - places[index]), kind="stable")[:_COMPARED]]


def _with_trials(state: IntegralState, v: Array) -> IntegralState:
    """Return the integral's state with the points `v` due as trials, and reopened if it was done."""
    if not len(v):
        return state
    stage = Stage.UNPLANNED if state.stage is Stage.DONE else state.stage
    return state._replace(search=state.search.with_trials(v), stage=stage)
