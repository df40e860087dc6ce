"""Chooses the next stages of the integrals that share a surrogate, and when one leaves to have its own.

They train the surrogate together, search for failure regions together, and make their residual corrections together. An
integral leaves as soon as the shared surrogate fails it, and then goes on as a lone estimate would, with a whole search
of its own. A "setting" is one set of values of the model's parameters, and a "probe" is a far-out call of the search.

`engine` has the fixed options of the run, and `question` has its integrals, which are the probabilities to estimate and
are named by their `index`. A `state` is the progress of the whole run (`EngineState`) or of one integral
(`IntegralState`). `tasks(index)` gives an integral's `task`: its definition and its share of the budget. To "release"
an integral is to let it leave, and an "unplanned" one has no next stage yet. A "correction" estimates the probability
from the surrogate's errors at a few fresh calls on its boundary. A "pilot" is a round of samples that only improves an
importance density. The "coarse model" is a cheap approximation that the user may give beside the true one, and then
serves as the surrogate. `search.clear` counts the safe probes in a row, `search.finds` the failure regions found, and
`search.lost` holds failures that belong to no region.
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

# While any sharing integral is in one of these stages, the others wait for it.
_TOGETHER = (Stage.LEARN, Stage.SEARCH, Stage.CORRECT)

# If the probes would take over this share of the remaining calls, the estimates go first. More would often leave too
# few calls for them.
_MOST_SEARCH_SHARE = 0.7

# A phase takes the state one step further, and may give some integrals their next stage.
Phase = Callable[[EngineSettings, EngineState, Rng], EngineState]


def plan_next_stages(engine: EngineSettings, state: EngineState) -> EngineState:
    """Return the state with the next stage of the sharing integrals. Those that have left are unplanned.

    The phases are tried in order, until one asks for a round that the integrals make together.
    """
    phases: tuple[Phase, ...] = (
        _release_misfits,
        _resume_search,
        _resume_estimates,
        _train,
        _begin_search,
        _begin_estimates,
    )
    rng = engine.rng(0, 3, state.round)
    for phase in phases:
        if not state.sharing or any(state.integrals[index].stage in _TOGETHER for index in state.sharing):
            break
        state = phase(engine, state, rng)
    return state


def _release_misfits(engine: EngineSettings, state: EngineState, rng: Rng) -> EngineState:
    """Return the state with those integrals on their own that the last round has shown to need their own surrogate.

    An integral leaves if its probe contradicted the surrogate at its setting alone, if it `_has_outgrown` the
    surrogate, or if it lacks the coarse model that others have. All leave if any has had a call without a number, where
    such calls count as failed or as safe.
    """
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
    return _release(engine, state, leaving)


def _has_outgrown(state: IntegralState) -> bool:
    """Return whether the search has found what the shared surrogate lacks, or samples have shown it to be too rough."""
    return bool(state.search.finds or len(state.search.lost) or state.sampling.variances or state.has_crashes)


def _resume_search(engine: EngineSettings, state: EngineState, rng: Rng) -> EngineState:
    """Return the state with another round of a search that has begun, after a refit if new probes call for one.

    A refit is made if a failure is about to be followed that it might explain, or if an integral has yet to make its
    first probe. `rng` is unused, and is there since every phase takes one.
    """
    if not state.shared.has_searched:
        return state
    tasks = Tasks(engine, state)
    integrals = {index: state.integrals[index] for index in state.sharing}
    has_new_probes = any(integral.calls.has_new_probes(integral.learning.seen) for integral in integrals.values())
    wants_fit = (
        searching.wants_second_look(tasks(k), integral) or (tasks(k).probes > 0 and not integral.search.probes)
        for k, integral in integrals.items()
    )
    if has_new_probes and any(wants_fit):
        state = fitting.refit_shared_surrogate(engine.question, state)
        state = state.with_integrals(
            {k: searching.drop_explained_walks(tasks(k), state.integrals[k]) for k in state.sharing}
        )
    return _with_search_round(engine, state)


def _resume_estimates(engine: EngineSettings, state: EngineState, rng: Rng) -> EngineState:
    """Return the state with the next round of each estimate that has begun. Corrections pool their residuals first."""
    tasks = Tasks(engine, state)
    corrected = [index for index in state.sharing if state.integrals[index].correction is not None]
    outlying = pooling.outliers(state, corrected)
    changed = {}
    for index in _unplanned(state):
        integral = state.integrals[index]
        if integral.correction is not None:
            integral = integral._replace(correction=pooling.pooled(state, index, outlying))
            integral = correcting.plan_next_round(tasks(index, tasks.calls_for_sharing), integral)
        elif integral.sampling.density is not None:
            integral = sampling.plan_next_round(tasks(index), integral, rng)
        changed[index] = planning.with_leftover_search(integral)
    return _fill_batch(engine, state.with_integrals(changed))


def _train(engine: EngineSettings, state: EngineState, rng: Rng) -> EngineState:
    """Return the state with a round of training, or once that ends, without the integrals that the surrogate fails.

    If it is a coarse model and fails most of them, they all start again without it.
    """
    # One whose surrogate was borne out samples for the sake of an earlier step, and needs no better one.
    waiting = [index for index in _unplanned(state) if not state.integrals[index].is_borne_out]
    if not waiting:
        return state
    state = training.train(engine, state, waiting, rng)
    if any(state.integrals[index].stage is Stage.LEARN for index in state.sharing):
        return state
    tasks = Tasks(engine, state)
    unserved = [index for index in waiting if not _is_served(tasks(index), state.integrals[index])]
    refuted = [index for index in waiting if state.integrals[index].refuted_variance < math.inf]
    if state.integrals[waiting[0]].learning.coarse and len({*unserved, *refuted}) > len(state.sharing) / 2:
        return _train(engine, _without_coarse_model(tasks, state), rng)
    return _release(engine, state, unserved)


def _is_served(task: Task, state: IntegralState) -> bool:
    """Return whether the trained shared surrogate is good enough for this integral.

    It is if the integral is so small that an upper bound will do. Otherwise the probability must be at least
    RAREST_SHARED, the surrogate must forecast a low variance, and the search must know no failure that it may miss.
    """
    if state.learning.surrogate is None:
        return False
    if state.log_probability < task.log_floor:
        return True  # Such an integral needs a search only.
    is_too_rare = state.log_probability < math.log(RAREST_SHARED)
    return state.learning.is_good and not is_too_rare and not proposing.has_missed(state)


def _begin_search(engine: EngineSettings, state: EngineState, rng: Rng) -> EngineState:
    """Return the state with the training calls screened for unexplained failures, and a round of the search."""
    tasks = Tasks(engine, state)
    changed = {}
    for index in _unplanned(state):
        changed[index] = searching.screen_failures(tasks(index, tasks.calls_for_sharing), state.integrals[index])
    if not state.shared.has_searched:
        # Integrals with the same setting and evidence share their probes, so those count once.
        probes_due = {(tasks(k).integral.setting, tasks(k).integral.evidence): tasks(k).probes for k in changed}
        if sum(probes_due.values()) > _MOST_SEARCH_SHARE * tasks.calls_for_sharing:
            changed = {index: integral._replace(is_search_cut=True) for index, integral in changed.items()}
    state = state.with_integrals(changed)._replace(shared=state.shared._replace(has_searched=True))
    return _with_search_round(engine, state)


def _with_search_round(engine: EngineSettings, state: EngineState) -> EngineState:
    """Return the state with the integrals whose search owes calls in the SEARCH stage.

    Of those that could use the same probes, only the one with the widest box asks for them.
    """
    tasks = Tasks(engine, state)
    integrals = state.integrals
    owing = [
        index
        for index in _unplanned(state)
        if searching.is_owed(tasks(index), integrals[index])
        and not planning.takes_plain_samples(tasks(index), integrals[index])
    ]
    # A surrogate has seen little of the probes' range, so a few settings go first and teach it. That saves walks.
    # `tasks.spread` has the indices of a few integrals whose settings lie far apart.
    leading = [index for index in owing if index in tasks.spread and not integrals[index].search.probes]
    owing = leading or owing
    widths = {k: box_width(integrals[k].search, searching.search_settings(tasks(k), integrals[k])) for k in owing}
    askers_by_setting = dict[int, list[int]]()
    changed = {}
    for index in sorted(owing, key=lambda index: -widths[index]):
        integral = integrals[index]
        task = tasks(index)
        askers = askers_by_setting.setdefault(task.integral.setting, [])
        # A search has leads if it has failures to follow or particular points to try.
        wants_probes_only = not integral.search.has_leads and integral.search.clear < task.probes
        if wants_probes_only and any(cross_checks.can_use_probes_of(tasks, index, asker) for asker in askers):
            continue
        if integral.search.clear < task.probes and not integral.search.walks:
            askers.append(index)
        changed[index] = integral._replace(stage=Stage.SEARCH)
    return state.with_integrals(changed)


def _begin_estimates(engine: EngineSettings, state: EngineState, rng: Rng) -> EngineState:
    """Return the state with the first round of each estimator. The corrections divide their calls between them.

    An integral that needs a pilot leaves, since the shared surrogate does not serve it.
    """
    tasks = Tasks(engine, state)
    changed = {}
    for index in _unplanned(state):
        task = tasks(index, tasks.calls_for_sharing) if engine.target_cv else tasks(index)
        changed[index] = planning.with_estimate_begun(task, state.integrals[index], rng)
    being_corrected = [index for index, integral in changed.items() if integral.stage is Stage.CORRECT]
    windows = dict(state.shared.windows)
    # Only the integrals of one density are alike enough to pool their residuals.
    for has_evidence in (False, True):
        indices = [index for index in being_corrected if changed[index].density.has_evidence == has_evidence]
        if not indices:
            continue
        # Neighbouring settings pool their residuals, in groups that have `window` calls between them.
        window = correcting.first_count(changed[indices[0]])
        most = int(tasks.calls_for_sharing * len(indices) / len(changed) / engine.cost_of_a_point(indices[-1]))
        batch_size = math.ceil(engine.batch_size * len(indices) / len(being_corrected))
        counts = pooling.first_counts(engine.question, indices, window, batch_size, most)
        windows |= pooling.windows_of(engine.question, indices, counts, window)
        for index, count in zip(indices, counts.tolist()):
            changed[index] = changed[index]._replace(size=count, stage=Stage.CORRECT if count else Stage.UNPLANNED)
    state = state.with_integrals(changed)._replace(shared=state.shared._replace(windows=windows))
    return _release(engine, state, [index for index in changed if changed[index].stage is Stage.PILOT])


def _fill_batch(engine: EngineSettings, state: EngineState) -> EngineState:
    """Return the state with the corrections' next rounds enlarged in proportion, so that they make a whole batch."""
    asking = {k: state.integrals[k] for k in state.sharing if state.integrals[k].stage is Stage.CORRECT}
    total = sum(integral.size for integral in asking.values())
    if not engine.fills_rounds or not 0 < total < engine.batch_size:
        return state
    sizes = {index: math.ceil(integral.size * engine.batch_size / total) for index, integral in asking.items()}
    return state.with_integrals({index: asking[index]._replace(size=size) for index, size in sizes.items()})


def _release(engine: EngineSettings, state: EngineState, leaving: Iterable[int]) -> EngineState:
    """Return the state with the `leaving` integrals on their own.

    Their calls leave with them, so that those do not blur the shared fit.

    Each loses its surrogate and starts its search again, but keeps the surrogate's proposal for sampling.
    """
    tasks = Tasks(engine, state)
    changed = {}
    for index in leaving:
        integral = state.integrals[index]._replace(is_sharing=False, stage=Stage.UNPLANNED, last_stage=Stage.UNPLANNED)
        first_proposal = integral.learning.prediction.mixture if integral.learning.prediction else None
        integral = learning.restart(tasks(index), integral, coarse=integral.learning.coarse)
        changed[index] = integral._replace(
            sampling=integral.sampling._replace(first_proposal=first_proposal),
            log_bound=None,
            is_borne_out=False,
            is_search_cut=False,
        )
    return state.with_integrals(changed)


def _without_coarse_model(tasks: Tasks, state: EngineState) -> EngineState:
    """Return the state with all sharing integrals starting again, on a Gaussian process and not the coarse model."""
    changed = {}
    for index in state.sharing:
        integral = learning.restart(tasks(index), state.integrals[index], set_aside=planning.COARSE_SAVES_NOTHING)
        changed[index] = integral._replace(stage=Stage.UNPLANNED, log_bound=None, is_borne_out=False)
    return state.with_integrals(changed)._replace(shared=SharedState())


def _unplanned(state: EngineState) -> list[int]:
    """Return the indices of the sharing integrals that have no next stage yet."""
    return [index for index in state.sharing if state.integrals[index].stage is Stage.UNPLANNED]
