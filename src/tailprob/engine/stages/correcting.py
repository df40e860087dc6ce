"""The CORRECT stage: fresh calls on the surrogate's boundary, whose residuals show how far off it is.

A residual is the true margin less the predicted one. If the residuals are small, the estimate is the surrogate's own
probability times the mean factor that they imply. If not, the correction is "refuted": its calls train the surrogate,
and importance sampling takes over in the end.

`state` is the progress of one integral (one of the probabilities that a run estimates), and `task` has its definition
and its share of the budget in this round. A `query` has the points that an integral asks for in one round, and its
`reply` has the model's values there. A surrogate's `prediction` is a set of weighted points where it predicts failure.
Its "variance" is the variance that it forecasts for one importance sample, over the squared probability. A "cv" is a
coefficient of variation. The "coarse model" is a cheap approximation that the user may give beside the true one, and
then serves as the surrogate.
"""

import math

import numpy as np

from tailprob.basics.arrays import Rng
from tailprob.engine.calls import Query, Reply, Role
from tailprob.engine.estimators.correction import Correction
from tailprob.engine.estimators.margin_distribution import margin_distribution
from tailprob.engine.estimators.residuals import residual_query
from tailprob.engine.stages import proposing
from tailprob.engine.state import IntegralState, Stage
from tailprob.engine.task import Task
from tailprob.engine.tuning import (
    CORRECTABLE,
    FIRST_COARSE_RESIDUALS,
    FIRST_RESIDUALS,
    FORECAST_SCATTER,
    LEAST_RESIDUALS,
    LEAST_SAMPLES,
    ROUGHLY_CORRECTABLE,
    USUAL_CV,
)
from tailprob.sampling.stopping import may_stop

# A question's results keep this many numbers of the surrogate's samples between them. More make later analysis finer,
# and files larger.
_KEPT_NUMBERS = 2**18

# Further calls are planned with this factor to spare, so that another round is seldom needed.
_SPARE_FACTOR = 1.1

# Importance sampling is taken to cost this many times its forecast. More keeps a correction going for longer.
_SAMPLING_EXCESS = 1.5

# With a coarse model it is taken to cost this many times its forecast, since that model's errors get a heavy tail.
_COARSE_SAMPLING_EXCESS = 5


def is_possible(task: Task, state: IntegralState) -> bool:
    """Return whether a correction may be tried.

    The margin must seem smooth about a boundary that the surrogate knows, and the surrogate must be better than at the
    last try.
    """
    learning = state.learning
    remaining = task.remaining(state)
    # A `pool` or measured `variances` show that importance sampling has begun. A crash is a call without a number.
    if learning.prediction is None or state.pool or state.sampling.variances or state.has_crashes:
        return False
    if state.target_cv is None and remaining > LEAST_SAMPLES:
        # With so many calls to spend, the correction's bias would come to outweigh the error of sampling.
        return False
    # A refuted variance of 0 forbids another try, and an infinite one means that no try has been refuted.
    if state.refuted_variance == 0 or (task.integral.has_margin and (_has_ties(state) or proposing.has_missed(state))):
        return False
    if remaining < 2 * FIRST_RESIDUALS:
        # So few samples would say less, however rough the surrogate is.
        return True
    # A coarse model's forecast rests on few calls, so it always gets a try.
    is_due = remaining < LEAST_SAMPLES or (learning.coarse is not None and state.refuted_variance == math.inf)
    is_promising = learning.variance < min(ROUGHLY_CORRECTABLE, state.refuted_variance / 2)
    # A surrogate that several integrals share needs no failing call at this one.
    has_met_failure = state.is_sharing or not task.integral.has_margin or state.has_failure
    return (is_due or is_promising) and learning.is_good and has_met_failure


def is_ready(task: Task, state: IntegralState) -> bool:
    """Return whether the surrogate is good enough to stop training for a correction.

    It must have been trained since the search last found a region, and forecast a variance under CORRECTABLE. A budget
    that cannot pay for the rest of the search has room for one try only, so there the variance must be under a third of
    that.
    """
    # The right side is the number of safe far-out calls that the search for failure regions still lacks.
    is_budget_small = task.spare(state) < task.probes - state.search.clear
    least_rounds = 2 if is_budget_small or task.engine.has_coarse else 1
    is_current = state.rounds >= least_rounds and state.learning.finds == state.search.finds
    is_precise = state.learning.variance < (CORRECTABLE / 3 if is_budget_small else CORRECTABLE)
    return is_current and is_precise and is_possible(task, state)


def first_count(state: IntegralState) -> int:
    """Return the number of calls that a correction begins with."""
    return FIRST_COARSE_RESIDUALS if state.learning.coarse else FIRST_RESIDUALS


def begin(task: Task, state: IntegralState) -> IntegralState:
    """Return the state with a correction's first round planned, or with corrections ruled out if none can be made.

    The new state has the CORRECT stage, the `correction`, and the round's `size`. If the surrogate's integral cannot be
    sampled or too few calls are left, `refuted_variance` becomes 0 instead, which forbids another try.
    """
    correction = _new_correction(task, state)
    remaining = task.remaining(state)
    if correction is None or remaining < LEAST_RESIDUALS:
        return state._replace(refuted_variance=0.0, is_contradicted=correction is None)
    size = max(first_count(state), task.batch_size)
    takes_all = state.target_cv is None or remaining < size + LEAST_RESIDUALS
    return state._replace(stage=Stage.CORRECT, correction=correction, size=remaining if takes_all else size)


def ask(state: IntegralState, rng: Rng) -> Query:
    """Return the correction's next `state.size` points, on and inside the surrogate's boundary."""
    assert state.correction is not None
    return residual_query(rng, state.correction.distribution, state.correction.prediction.surrogate, state.size)


def tell(task: Task, state: IntegralState, query: Query, reply: Reply) -> IntegralState:
    """Return the state with this round's residuals in its correction, and its calls in the table for training."""
    # A round that is recalled from a store may come to a processor that had planned no correction.
    correction = state.correction or _new_correction(task, state)
    calls = state.calls.with_rows(query._replace(roles=np.full(len(query.u), Role.TRAINING)), reply, task.round)
    correction = None if correction is None else correction.with_round(query, reply)
    return state._replace(correction=correction, calls=calls, screened=calls.size)


def plan_next_round(task: Task, state: IntegralState) -> IntegralState:
    """Return the state with another round of its correction, or as done, or without the correction if it is refuted.

    Another round is planned if the further calls that the target cv needs are fewer than those left, and fewer than the
    alternative would take. That is importance sampling, or starting again without the coarse model.
    """
    correction = state.correction
    assert correction is not None
    remaining = task.remaining(state)
    calls_made = correction.residuals.size
    target_cv = state.target_cv or 0.0
    # A sound correction has usable residuals, and no region found since it began or call without a number.
    is_sound = correction.is_usable and correction.finds == state.search.finds and not state.has_crashes
    if remaining < 1 or (is_sound and may_stop(correction.cv, state.target_cv, calls_made, correction.planned)):
        return state._replace(stage=Stage.DONE, is_borne_out=is_sound)
    # Integrals that share a surrogate pool their residuals. One that is unlike the others makes more calls itself.
    unpooled_count = correction.unpooled_residuals.size
    if state.is_sharing and unpooled_count < FIRST_RESIDUALS <= remaining and _stands_out(correction, target_cv):
        return state._replace(stage=Stage.CORRECT, size=FIRST_RESIDUALS - unpooled_count)

    # The sampling variance falls as 1 / calls, and must fit into what the fixed errors leave of the target.
    variance_left = target_cv**2 - correction.least_cv**2 if is_sound else 0.0
    more_calls = math.inf
    if variance_left > 0:
        more_calls = calls_made * (_SPARE_FACTOR * correction.sampling_cv**2 / variance_left - 1)
    # Where residuals are pooled, the neighbours make their part of the further calls.
    settings = correction.pooling.settings if correction.pooling else 1
    coarse = state.learning.coarse
    alternative_cost = min(sampling_cost(state, max(target_cv, 1e-3)), coarse.calls if coarse else math.inf)
    if more_calls / settings < min(alternative_cost, remaining):
        pooled_size = max(min(more_calls, calls_made), LEAST_RESIDUALS)
        size = task.batch_size * math.ceil(pooled_size / settings / task.batch_size)
        correction = correction._replace(planned=calls_made + int(min(max(more_calls, 0), 3 * calls_made)))
        return state._replace(stage=Stage.CORRECT, correction=correction, size=min(size, remaining))
    if remaining < FIRST_RESIDUALS:
        # The last few calls of a budget can do nothing else.
        return state._replace(stage=Stage.CORRECT if is_sound else Stage.DONE, size=remaining)
    return _refute(state, correction)


def _refute(state: IntegralState, correction: Correction) -> IntegralState:
    """Return the state without its correction, and with a note of how that fared for any later try.

    `refuted_variance` keeps the variance that the surrogate had forecast, and `refuted_scatter` the relative scatter of
    one call's term. `is_contradicted` says whether any residual was too large to use. The next stage is left open.
    """
    count = correction.residuals.boundary_count
    return state._replace(
        stage=Stage.UNPLANNED,
        correction=None,
        refuted_variance=correction.prediction.relative_variance,
        refuted_scatter=correction.sampling_cv * math.sqrt(count) if count > 1 else 1.0,
        is_borne_out=False,
        is_contradicted=not correction.residuals.are_small,
        is_estimated=False,
    )


def sampling_cost(state: IntegralState, cv: float) -> float:
    """Return the calls that importance sampling is expected to need for this `cv`."""
    excess = _COARSE_SAMPLING_EXCESS if state.learning.coarse else _SAMPLING_EXCESS
    # Only first failures count, and a surrogate cannot pick those where the earlier steps have loads of their own.
    survival_variance = (
        math.expm1(min(-state.log_survival, 10)) if state.correction and state.correction.survival else 0.0
    )
    return max(LEAST_SAMPLES, (excess * state.learning.variance + survival_variance) / cv**2)


def _stands_out(correction: Correction, target_cv: float) -> bool:
    """Return whether an integral's few residuals are small, but too unlike its neighbours' to be pooled with them.

    Neighbours share the surrogate at nearby parameter values. They are too unlike if pooling adds an error of over half
    of `target_cv`, or if nothing was pooled.
    """
    is_unlike = correction.pooling is None or correction.pooling.cv > target_cv / 2
    return is_unlike and correction.unpooled_residuals.are_small


def _new_correction(task: Task, state: IntegralState) -> Correction | None:
    """Return a correction without calls, or None if the surrogate's own integral cannot be sampled well."""
    learning = state.learning
    prediction = learning.prediction
    if prediction is None:
        return None
    proposal = proposing.proposal_for_surrogate(state)
    cv = state.target_cv or USUAL_CV
    kept_numbers = _KEPT_NUMBERS // len(task.question.integrals) if task.question.keeps_samples else 0
    distribution = margin_distribution(
        task.rng(1, state.rounds), prediction.surrogate, prediction.density, proposal, cv, kept_numbers
    )
    if distribution is None or distribution.tally.complaint():
        return None
    if task.integral.has_margin and not distribution.has_band:
        return None
    # A Gaussian process learns from a refuted correction, but nothing takes the scatter out of a coarse model.
    scatter = state.refuted_scatter if learning.coarse else FORECAST_SCATTER * min(learning.variance, 1)
    return Correction(
        prediction, proposal, distribution, began=task.round, finds=state.search.finds, least_scatter=scatter
    )


def _has_ties(state: IntegralState) -> bool:
    """Return whether the margins nearest to 0 repeat exactly.

    A margin that moves in steps does so, and it has no slope by which a residual could move the boundary.
    """
    g = state.calls.g[state.calls.in_focus]
    nearest = np.sort(g[np.argsort(np.abs(g))[:FIRST_RESIDUALS]])
    with np.errstate(invalid="ignore"):
        return bool((np.diff(nearest) == 0).sum() > 1)
