"""Chooses the next stage of an integral that has a surrogate of its own.

The integral trains its surrogate for as long as that saves calls. It then searches for failure regions that the
surrogate lacks, until enough probes in a row have been safe. Last, it is estimated by a residual correction if the
surrogate is good enough, and otherwise by importance sampling.

`state` is the progress of one integral (one of the probabilities that a run estimates), and `task` has its definition
and its share of the budget in this round. A surrogate is a cheap predictor of the margin, which is <= 0 at failure. A
"probe" is a far-out call that looks for unknown failure regions. `search.clear` counts the safe probes in a row,
`search.finds` the failure regions found, and `search.lost` holds failures that belong to no region. A "correction"
estimates the probability from the surrogate's errors at a few fresh calls on its boundary. The "coarse model" is a
cheap approximation that the user may give beside the true one, and then serves as the surrogate. "Evidence" is observed
data, whose likelihood weights the inputs.
"""

import math

from tailprob.basics.arrays import Rng
from tailprob.engine.estimators.importance_density import ImportanceDensity
from tailprob.engine.stages import correcting, learning, proposing, sampling, searching
from tailprob.engine.state import IntegralState, Stage
from tailprob.engine.surrogates.coarse import for_sampling
from tailprob.engine.surrogates.prediction import predict_weight
from tailprob.engine.task import Task
from tailprob.engine.tuning import BOUND_FACTOR, CORRECTABLE, USUAL_CV
from tailprob.regions.tuning import SURE

# This completes the warning "The coarse model was set aside, since ...".
COARSE_SAVES_NOTHING = "it stays too far from the fine model to save calls"


def plan_next_stage(task: Task, state: IntegralState, rng: Rng) -> IntegralState:
    """Return the integral's state with its next stage, refitting its surrogate where that is due."""
    if not task.integral.has_margin:
        return _plan_mean_weight(task, state, rng)
    if task.engine.is_cheap:
        return _plan_for_cheap_model(task, state, rng)
    # A walk is a series of calls that follows a failing probe. A new fit may explain that failure and save them.
    if searching.wants_second_look(task, state):
        state = searching.drop_explained_walks(task, learning.refit_surrogate(task, state, rng))

    # A search or an estimate that has begun goes on. Planning a correction may refute it, and remove it.
    if _is_mid_search(state) and searching.is_owed(task, state):
        return state._replace(stage=Stage.SEARCH)
    if state.correction is not None:
        state = correcting.plan_next_round(task, state)
    if state.correction is not None:
        return with_leftover_search(state)
    # Importance sampling has begun, or most of the first samples of the inputs failed.
    if state.sampling.density is not None or state.is_common:
        return with_leftover_search(sampling.plan_next_round(task, state, rng))

    # Otherwise the order is to learn, to search, and to estimate.
    state = learning.refit_surrogate(task, state, rng)
    reason = _reason_against_coarse_model(task, state, rng)
    if reason:
        state = learning.restart(task, state, set_aside=reason)
        state = learning.refit_surrogate(task, state, rng)
    if learning.training_pays(task, state) and not correcting.is_ready(task, state):
        return state._replace(stage=Stage.LEARN)
    state = searching.screen_failures(task, drop_rough_surrogate(state))
    if not takes_plain_samples(task, state) and searching.is_owed(task, state):
        return state._replace(stage=Stage.SEARCH)
    return with_estimate_begun(task, state, rng)


def with_estimate_begun(task: Task, state: IntegralState, rng: Rng) -> IntegralState:
    """Return the state after the search: with an upper bound if that will do, or with an estimator's first round."""
    state = state._replace(log_bound=_log_bound(task, state))
    if state.log_bound is not None:
        return with_leftover_search(state._replace(stage=Stage.DONE))
    if not takes_plain_samples(task, state) and correcting.is_possible(task, state):
        state = correcting.begin(task, state)
        if state.correction is not None:
            return state
    return with_leftover_search(sampling.plan_next_round(task, state, rng))


def takes_plain_samples(task: Task, state: IntegralState) -> bool:
    """Return whether the integral is to be estimated by plain Monte Carlo, which needs no search."""
    return not task.is_search_only and proposing.is_plain_best(state)


def with_leftover_search(state: IntegralState) -> IntegralState:
    """Return the state with its search resumed, if that was cut short for an estimate that is now done."""
    if state.stage is Stage.DONE and state.is_search_cut and not state.is_estimated:
        return state._replace(stage=Stage.SEARCH, is_search_cut=False, is_estimated=True)
    return state


def drop_rough_surrogate(state: IntegralState) -> IntegralState:
    """Return the state at the end of training, with its surrogate dropped if that is too rough.

    The surrogate's proposal is kept in any case, since a region that is found later may spoil its fit.

    Too rough means that it would choose samples no better than unit Gaussians at the design points.
    """
    trained = state.learning._replace(wants_design=False)
    if trained.prediction is None or not state.has_failure:
        return state._replace(learning=trained)
    first_proposal = state.sampling.first_proposal or trained.prediction.mixture
    return state._replace(
        learning=trained._replace(is_dropped=not trained.is_good),
        sampling=state.sampling._replace(first_proposal=first_proposal),
    )


def _plan_for_cheap_model(task: Task, state: IntegralState, rng: Rng) -> IntegralState:
    """Return the state of a cheap model's integral with its next stage: first its search, and then its samples."""
    plan = state.plan
    if plan is None:
        return state._replace(stage=Stage.SEARCH)
    log_bound = None if state.pool else _log_bound(task, state)
    if log_bound is not None:
        return state._replace(stage=Stage.DONE, log_bound=log_bound)
    density = ImportanceDensity(defensive=plan.proposal, candidates=plan.proposal, is_plain=plan.is_plain)
    return sampling.plan_next_round(task, state._replace(sampling=state.sampling._replace(density=density)), rng)


def _is_mid_search(state: IntegralState) -> bool:
    """Return whether the search goes on without a new fit: it has failures to follow, or its probes met none."""
    if state.learning.surrogate is None and not state.learning.is_dropped and state.sampling.density is None:
        return False  # A first surrogate would explain most of the failures that are to be followed.
    has_new_failure = state.correction is None and bool((state.calls.g[state.learning.seen :] <= 0).any())
    # Walks follow failing probes to their regions, and trials are single points that the search was told to call.
    has_leads = bool(state.search.walks) or len(state.search.trials) > 0
    return has_leads or (state.last_stage is Stage.SEARCH and state.search.clear > 0 and not has_new_failure)


def _log_bound(task: Task, state: IntegralState) -> float | None:
    """Return the log upper bound of an integral that needs no estimate, or None if it needs one.

    It needs none if only its search is wanted, if its guessed probability is under `task.log_floor`, or if the evidence
    rules out failure. In the second case the bound is BOUND_FACTOR times the guess, and at least that floor.
    """
    if task.is_search_only:
        return 0.0
    has_looked = bool(state.plan or state.learning.surrogate) or state.search.clear >= task.probes
    if state.log_probability < task.log_floor and has_looked and not len(state.search.lost):
        return min(max(task.log_floor, state.log_probability + math.log(BOUND_FACTOR)), 0.0)
    if state.plan is None and learning.is_ruled_out(state):
        return state.log_probability
    return None


def _plan_mean_weight(task: Task, state: IntegralState, rng: Rng) -> IntegralState:
    """Return the state with the next stage of an integral without a margin, which is the probability of the evidence.

    It is done at once if the likelihood is known exactly. Otherwise it trains while that pays, and is then estimated
    by a correction or by importance sampling. It needs no search, since the posterior has been searched already.
    """
    if state.density.is_exact:
        return state._replace(stage=Stage.DONE)
    if state.correction is not None:
        state = correcting.plan_next_round(task, state)
    if state.correction is not None:
        return state
    if state.sampling.density is None and not state.learning.is_dropped:
        prediction = predict_weight(rng, state.density)
        surrogate = None if prediction is None else prediction.surrogate
        state = state._replace(learning=state.learning._replace(surrogate=surrogate, prediction=prediction))
        if state.learning.variance > min(CORRECTABLE, state.refuted_variance / 2) and learning.training_pays(
            task, state
        ):
            return state._replace(stage=Stage.LEARN)
        if correcting.is_possible(task, state):
            state = correcting.begin(task, state)
    return state if state.correction is not None else sampling.plan_next_round(task, state, rng)


def _reason_against_coarse_model(task: Task, state: IntegralState, rng: Rng) -> str:
    """Return why the integral should go on without its coarse model, or "" if it should keep it."""
    coarse = state.learning.coarse
    prediction = state.learning.prediction
    if coarse is None or state.sampling.drawn or state.learning.wants_design:
        return ""
    if prediction is None:
        return "it has gaps or no failure where the fine model fails"
    # A point counts as surely safe if its margin is over SURE predictive standard deviations.
    if state.search.finds and prediction.surrogate.safety(state.density.centre + state.regions).max(initial=0) > SURE:
        return "the search found a failure region that it lacks"
    if learning.training_pays(task, state) or correcting.is_possible(task, state):
        return ""
    state = state._replace(learning=state.learning._replace(prediction=for_sampling(rng, prediction)))
    # The run on the coarse model alone has shown what a model of this kind costs without help.
    costs_more = correcting.sampling_cost(state, USUAL_CV) > coarse.calls and task.spare(state) > task.probes
    return COARSE_SAVES_NOTHING if costs_more or not state.learning.is_good else ""
