"""The order in which integrals that share a surrogate go through the stages, and when one leaves to have its own.

They learn together, search together and correct together. An integral leaves as soon as the shared surrogate fails it,
and then goes on as a plain estimate would, with a whole search of its own.
"""

import math
from collections.abc import Callable, Iterable

from tailprob.basics.arrays import Rng
from tailprob.engine import planning
from tailprob.engine.sharing import cross_checks, fitting, pooling, training
from tailprob.engine.stages import correcting, learning, proposing, sampling, searching
from tailprob.engine.state import EngineState, IntegralState, SharedState, Stage
from tailprob.engine.task import EngineSettings, Task, Tasks
from tailprob.engine.tuning import RAREST_SHARED
from tailprob.regions.region_search import box_width

_TOGETHER = (Stage.LEARN, Stage.SEARCH, Stage.CORRECT)
Phase = Callable[[EngineSettings, EngineState, Rng], EngineState]


def planned(engine: EngineSettings, state: EngineState) -> EngineState:
    """With the next stage of the sharing integrals. Those that have left are unplanned."""
    phases: tuple[Phase, ...] = (_without_misfits, _search_resumed, _estimates_resumed, _learnt, _searched, _estimated)
    rng = engine.rng(0, 3, state.round)
    for phase in phases:
        if not state.sharing or any(state.integrals[index].stage in _TOGETHER for index in state.sharing):
            break
        state = phase(engine, state, rng)
    return state


def _without_misfits(engine: EngineSettings, state: EngineState, rng: Rng) -> EngineState:
    state, distinct = cross_checks.distinct_settings(state)
    integrals = {index: state.integrals[index] for index in state.sharing}
    # Crashes that count may strike anywhere, and only a search for them at each setting can weigh them.
    has_crashes = engine.counts_crashes and any(integral.has_crashes for integral in integrals.values())
    has_coarse = any(integral.learning.coarse for integral in integrals.values())
    leaving = [
        index
        for index, integral in integrals.items()
        if has_crashes or index in distinct or _has_outgrown(integral) or (has_coarse and not integral.learning.coarse)
    ]
    return _released(engine, state, leaving)


def _has_outgrown(state: IntegralState) -> bool:
    """Whether the search has found what the shared surrogate lacks, or samples have shown it to be too rough."""
    return bool(state.search.finds or len(state.search.lost) or state.sampling.variances or state.has_crashes)


def _search_resumed(engine: EngineSettings, state: EngineState, rng: Rng) -> EngineState:
    if not state.shared.has_searched:
        return state
    tasks = Tasks(engine, state)
    integrals = {index: state.integrals[index] for index in state.sharing}
    has_news = any(integral.calls.has_new_probes(integral.learning.seen) for integral in integrals.values())
    wants_fit = (
        searching.wants_second_look(tasks(k), integral) or (tasks(k).probes > 0 and not integral.search.probes)
        for k, integral in integrals.items()
    )
    if has_news and any(wants_fit):
        state = fitting.refitted(engine.question, state)
        state = state.with_integrals({k: searching.reviewed(tasks(k), state.integrals[k]) for k in state.sharing})
    return _with_search_round(engine, state)


def _estimates_resumed(engine: EngineSettings, state: EngineState, rng: Rng) -> EngineState:
    tasks, unplanned = Tasks(engine, state), _unplanned(state)
    corrected = [index for index in state.sharing if state.integrals[index].correction is not None]
    outlying, changed = pooling.outliers(state, corrected), {}
    for index in unplanned:
        integral = state.integrals[index]
        if integral.correction is not None:
            integral = integral._replace(correction=pooling.pooled(state, index, outlying))
            integral = correcting.planned(tasks(index, tasks.calls_for_sharing), integral)
        elif integral.sampling.density is not None:
            integral = sampling.planned(tasks(index), integral, rng)
        changed[index] = planning.with_leftover_search(integral)
    return _filled(engine, state.with_integrals(changed))


def _learnt(engine: EngineSettings, state: EngineState, rng: Rng) -> EngineState:
    """Training, and then the release of the integrals that the surrogate cannot serve."""
    # One whose surrogate was borne out samples for the sake of an earlier step, and needs no better one.
    waiting = [index for index in _unplanned(state) if not state.integrals[index].is_borne_out]
    if not waiting:
        return state
    state = training.trained(engine, state, waiting, rng)
    if any(state.integrals[index].stage is Stage.LEARN for index in state.sharing):
        return state
    tasks = Tasks(engine, state)
    poor = [index for index in waiting if not _is_served(tasks(index), state.integrals[index])]
    refuted = [index for index in waiting if state.integrals[index].refuted_variance < math.inf]
    if state.integrals[waiting[0]].learning.coarse and len({*poor, *refuted}) > len(state.sharing) / 2:
        return _learnt(engine, _without_coarse_model(tasks, state), rng)
    return _released(engine, state, poor)


def _is_served(task: Task, state: IntegralState) -> bool:
    if state.learning.surrogate is None:
        return False
    if state.log_probability < task.log_floor:
        return True  # it needs a search only
    is_too_rare = state.log_probability < math.log(RAREST_SHARED)
    return state.learning.is_good and not is_too_rare and not proposing.has_missed(state)


def _searched(engine: EngineSettings, state: EngineState, rng: Rng) -> EngineState:
    tasks, changed = Tasks(engine, state), {}
    for index in _unplanned(state):
        changed[index] = searching.screened(tasks(index, tasks.calls_for_sharing), state.integrals[index])
    if not state.shared.has_searched:
        # Where the budget has no room for all the probes, the estimates go first.
        due = {(tasks(k).integral.setting, tasks(k).integral.evidence): tasks(k).probes for k in changed}
        if sum(due.values()) > 0.7 * tasks.calls_for_sharing:
            changed = {index: integral._replace(is_search_cut=True) for index, integral in changed.items()}
    state = state.with_integrals(changed)._replace(shared=state.shared._replace(has_searched=True))
    return _with_search_round(engine, state)


def _with_search_round(engine: EngineSettings, state: EngineState) -> EngineState:
    """Of the integrals that could use the same probes, only the one with the widest box asks for them."""
    tasks, integrals = Tasks(engine, state), state.integrals
    owing = [
        index
        for index in _unplanned(state)
        if searching.is_owed(tasks(index), integrals[index])
        and not planning.takes_plain_samples(tasks(index), integrals[index])
    ]
    # A surrogate has seen little of the probes' range, so a few settings go first and teach it. That saves walks.
    leading = [index for index in owing if index in tasks.spread and not integrals[index].search.probes]
    owing = leading or owing
    widths = {k: box_width(integrals[k].search, searching.search_settings(tasks(k), integrals[k])) for k in owing}
    askers, changed = dict[int, list[int]](), {}
    for index in sorted(owing, key=lambda index: -widths[index]):
        integral, task = integrals[index], tasks(index)
        others = askers.setdefault(task.integral.setting, [])
        wants_probes_only = not integral.search.has_leads and integral.search.clear < task.probes
        if wants_probes_only and any(cross_checks.can_use_probes_of(tasks, index, other) for other in others):
            continue
        if integral.search.clear < task.probes and not integral.search.walks:
            others.append(index)
        changed[index] = integral._replace(stage=Stage.SEARCH)
    return state.with_integrals(changed)


def _estimated(engine: EngineSettings, state: EngineState, rng: Rng) -> EngineState:
    """With the first round of each estimator. The corrections then divide their calls between them."""
    tasks, changed = Tasks(engine, state), {}
    for index in _unplanned(state):
        task = tasks(index, tasks.calls_for_sharing) if engine.target_cv else tasks(index)
        changed[index] = planning.with_estimate_begun(task, state.integrals[index], rng)
    correcting_now = [index for index, integral in changed.items() if integral.stage is Stage.CORRECT]
    windows = dict(state.shared.windows)
    # Only the integrals of one density are alike enough to pool their residuals.
    for has_evidence in (False, True):
        indices = [index for index in correcting_now if changed[index].density.has_evidence == has_evidence]
        if not indices:
            continue
        window = correcting.first_count(changed[indices[0]])
        most = int(tasks.calls_for_sharing * len(indices) / len(changed) / engine.cost_of_a_point(indices[-1]))
        batch_size = math.ceil(engine.batch_size * len(indices) / len(correcting_now))
        counts = pooling.first_counts(engine.question, indices, window, batch_size, most)
        windows |= pooling.windows_of(engine.question, indices, counts, window)
        for index, count in zip(indices, counts.tolist()):
            changed[index] = changed[index]._replace(size=count, stage=Stage.CORRECT if count else Stage.UNPLANNED)
    state = state.with_integrals(changed)._replace(shared=state.shared._replace(windows=windows))
    return _released(engine, state, [index for index in changed if changed[index].stage is Stage.PILOT])


def _filled(engine: EngineSettings, state: EngineState) -> EngineState:
    """With enough further residuals to make a whole batch."""
    asking = {k: state.integrals[k] for k in state.sharing if state.integrals[k].stage is Stage.CORRECT}
    total = sum(integral.size for integral in asking.values())
    if not engine.fills_rounds or not 0 < total < engine.batch_size:
        return state
    sizes = {index: math.ceil(integral.size * engine.batch_size / total) for index, integral in asking.items()}
    return state.with_integrals({index: asking[index]._replace(size=size) for index, size in sizes.items()})


def _released(engine: EngineSettings, state: EngineState, leaving: Iterable[int]) -> EngineState:
    """With these integrals on their own. Their calls leave with them, so that they no longer blur the shared fit."""
    tasks, changed = Tasks(engine, state), {}
    for index in leaving:
        integral = state.integrals[index]._replace(is_sharing=False, stage=Stage.UNPLANNED, told=Stage.UNPLANNED)
        first = integral.learning.prediction.mixture if integral.learning.prediction else None
        integral = learning.started_again(tasks(index), integral, coarse=integral.learning.coarse)
        changed[index] = integral._replace(
            sampling=integral.sampling._replace(first=first), log_bound=None, is_borne_out=False, is_search_cut=False
        )
    return state.with_integrals(changed)


def _without_coarse_model(tasks: Tasks, state: EngineState) -> EngineState:
    reason = "it stays too far from the fine model to save calls"
    changed = {}
    for index in state.sharing:
        integral = learning.started_again(tasks(index), state.integrals[index], set_aside=reason)
        changed[index] = integral._replace(stage=Stage.UNPLANNED, log_bound=None, is_borne_out=False)
    return state.with_integrals(changed)._replace(shared=SharedState())


def _unplanned(state: EngineState) -> list[int]:
    return [index for index in state.sharing if state.integrals[index].stage is Stage.UNPLANNED]
