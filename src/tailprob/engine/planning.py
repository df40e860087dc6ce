"""What an integral with a surrogate of its own does next.

It learns for as long as that saves calls, then searches until the promise holds, and then estimates.
"""

import math

from tailprob.basics.arrays import Rng
from tailprob.engine.stages import correcting, learning, proposing, sampling, searching
from tailprob.engine.state import IntegralState, Stage
from tailprob.engine.surrogates.coarse import for_sampling
from tailprob.engine.surrogates.prediction import predict_weight
from tailprob.engine.task import Task
from tailprob.engine.tuning import CORRECTABLE, USUAL_CV
from tailprob.regions.tuning import SURE


def planned(task: Task, state: IntegralState, rng: Rng) -> IntegralState:
    """With its next stage."""
    if not task.integral.has_margin:
        return _planned_mean_weight(task, state, rng)
    if searching.wants_second_look(task, state):
        state = searching.reviewed(task, learning.refitted(task, state, rng))
    if _is_mid_search(state) and searching.is_owed(task, state):
        return state._replace(stage=Stage.SEARCH)
    if state.correction is not None:
        state = correcting.planned(task, state)
    if state.correction is not None:
        return with_leftover_search(state)
    if state.sampling.density is not None or state.is_common:
        return with_leftover_search(sampling.planned(task, state, rng))
    state = learning.refitted(task, state, rng)
    if reason := _against_the_coarse_model(task, state, rng):
        state = learning.refitted(task, learning.started_again(task, state, set_aside=reason), rng)
    if learning.pays(task, state) and not correcting.is_ripe(task, state):
        return state._replace(stage=Stage.LEARN)
    state = searching.screened(task, judged(state))
    if not takes_plain_samples(task, state) and searching.is_owed(task, state):
        return state._replace(stage=Stage.SEARCH)
    return with_estimate_begun(task, state, rng)


def with_estimate_begun(task: Task, state: IntegralState, rng: Rng) -> IntegralState:
    """Once the search is done: with an upper bound if that will do, or else with the first round of an estimator."""
    state = state._replace(log_bound=_log_bound(task, state))
    if state.log_bound is not None:
        return with_leftover_search(state._replace(stage=Stage.DONE))
    if not takes_plain_samples(task, state) and correcting.is_possible(task, state):
        state = correcting.begun(task, state)
        if state.correction is not None:
            return state
    return with_leftover_search(sampling.planned(task, state, rng))


def takes_plain_samples(task: Task, state: IntegralState) -> bool:
    return not task.is_search_only and proposing.is_plain_best(state)


def with_leftover_search(state: IntegralState) -> IntegralState:
    """A search that made way for the estimate gets what that has left."""
    if state.stage is Stage.DONE and state.is_search_cut and not state.is_estimated:
        return state._replace(stage=Stage.SEARCH, is_search_cut=False, is_estimated=True)
    return state


def judged(state: IntegralState) -> IntegralState:
    """Once learning has ended, a rough surrogate is dropped. What it knew is kept, since a find may spoil its fit."""
    learnt = state.learning._replace(wants_design=False)
    if learnt.prediction is None or not state.has_failure:
        return state._replace(learning=learnt)
    first = state.sampling.first or learnt.prediction.mixture
    return state._replace(
        learning=learnt._replace(is_dropped=not learnt.is_good), sampling=state.sampling._replace(first=first)
    )


def _is_mid_search(state: IntegralState) -> bool:
    """Whether the search goes on without a new fit: it has leads, or its last probes showed nothing new."""
    if state.learning.surrogate is None and not state.learning.is_dropped and state.sampling.density is None:
        return False  # a surrogate would explain most of what it has to follow
    has_news = state.correction is None and bool((state.calls.g[state.learning.seen :] <= 0).any())
    has_leads = bool(state.search.walks) or len(state.search.trials) > 0
    return has_leads or (state.told is Stage.SEARCH and state.search.clear > 0 and not has_news)


def _log_bound(task: Task, state: IntegralState) -> float | None:
    """The upper bound of an integral that needs no estimate, or None."""
    if task.is_search_only:
        return 0.0
    has_looked = state.learning.surrogate is not None or state.search.clear >= task.probes
    if state.log_probability < task.log_floor and has_looked and not len(state.search.lost):
        return min(max(task.log_floor, state.log_probability + math.log(4)), 0.0)
    if learning.is_ruled_out(state):
        return state.log_probability
    return None


def _planned_mean_weight(task: Task, state: IntegralState, rng: Rng) -> IntegralState:
    """The probability of the evidence has no margin and no search of its own: its density has been searched."""
    assert task.integral.evidence is not None
    if not task.question.evidence[task.integral.evidence].calls:
        return state._replace(stage=Stage.DONE)
    if state.correction is not None:
        state = correcting.planned(task, state)
    if state.correction is not None:
        return state
    if state.sampling.density is None and not state.learning.is_dropped:
        prediction = predict_weight(rng, state.density)
        surrogate = None if prediction is None else prediction.surrogate
        state = state._replace(learning=state.learning._replace(surrogate=surrogate, prediction=prediction))
        if state.learning.variance > min(CORRECTABLE, state.refuted_variance / 2) and learning.pays(task, state):
            return state._replace(stage=Stage.LEARN)
        if correcting.is_possible(task, state):
            state = correcting.begun(task, state)
    return state if state.correction is not None else sampling.planned(task, state, rng)


def _against_the_coarse_model(task: Task, state: IntegralState, rng: Rng) -> str:
    """Why the integral should go on without its coarse model, if it should."""
    coarse, prediction = state.learning.coarse, state.learning.prediction
    if coarse is None or state.sampling.drawn or state.learning.wants_design:
        return ""
    if prediction is None:
        return "it has gaps or no failure where the fine model fails"
    if state.search.finds and prediction.surrogate.safety(state.density.centre + state.regions).max(initial=0) > SURE:
        return "the search found a failure region that it lacks"
    if learning.pays(task, state) or correcting.is_possible(task, state):
        return ""
    state = state._replace(learning=state.learning._replace(prediction=for_sampling(rng, prediction)))
    # The run on the coarse model alone has shown what a model of this kind costs without help.
    is_dearer = correcting.sampling_cost(state, USUAL_CV) > coarse.calls and task.spare(state) > task.probes
    return "it stays too far from the fine model to save calls" if is_dearer or not state.learning.is_good else ""
