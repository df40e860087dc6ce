"""The CORRECT stage: fresh calls on the surrogate's boundary, which show how far off it is.

If they bear it out, they make the estimate. If not, they train it, and importance sampling takes over in the end.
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

_KEPT_NUMBERS = 2**18  # of the surrogate's samples that a question's results keep between them


def is_possible(task: Task, state: IntegralState) -> bool:
    """Whether the margin may be smooth about a boundary that the surrogate knows, and better than at the last try."""
    learning, remaining = state.learning, task.remaining(state)
    if learning.prediction is None or state.pool or state.sampling.variances or state.has_crashes:
        return False
    if state.target_cv is None and remaining > LEAST_SAMPLES:
        return False  # with so many calls to spend, its bias would come to outweigh the error of sampling
    if state.refuted_variance == 0 or (task.integral.has_margin and (_has_ties(state) or proposing.has_missed(state))):
        return False
    if remaining < 2 * FIRST_RESIDUALS:
        return True  # so few samples would say less, however rough the surrogate is
    # A coarse model's forecast rests on few calls, so it always gets a try.
    is_due = remaining < LEAST_SAMPLES or (learning.coarse is not None and state.refuted_variance == math.inf)
    is_promising = learning.variance < min(ROUGHLY_CORRECTABLE, state.refuted_variance / 2)
    has_met_failure = state.is_sharing or not task.integral.has_margin or state.has_failure
    return (is_due or is_promising) and learning.is_good and has_met_failure


def is_ripe(task: Task, state: IntegralState) -> bool:
    """Whether more training would save less than it costs. A small budget has room for one try only."""
    is_small = task.spare(state) < task.probes - state.search.clear
    least_rounds = 2 if is_small or task.engine.has_coarse else 1
    is_current = state.rounds >= least_rounds and state.learning.finds == state.search.finds
    is_precise = state.learning.variance < (CORRECTABLE / 3 if is_small else CORRECTABLE)
    return is_current and is_precise and is_possible(task, state)


def first_count(state: IntegralState) -> int:
    """The calls that a correction begins with."""
    return FIRST_COARSE_RESIDUALS if state.learning.coarse else FIRST_RESIDUALS


def begun(task: Task, state: IntegralState) -> IntegralState:
    """With a first round, if the surrogate's own integral can be had."""
    correction, remaining = _opened(task, state), task.remaining(state)
    if correction is None or remaining < LEAST_RESIDUALS:
        return state._replace(refuted_variance=0.0, is_contradicted=correction is None)
    size = max(first_count(state), task.batch_size)
    takes_all = state.target_cv is None or remaining < size + LEAST_RESIDUALS
    return state._replace(stage=Stage.CORRECT, correction=correction, size=remaining if takes_all else size)


def ask(state: IntegralState, rng: Rng) -> Query:
    assert state.correction is not None
    return residual_query(rng, state.correction.distribution, state.correction.prediction.surrogate, state.size)


def tell(task: Task, state: IntegralState, query: Query, reply: Reply) -> IntegralState:
    """A round that is recalled from a store may come to a processor that had planned none."""
    correction = state.correction or _opened(task, state)
    calls = state.calls.with_rows(query._replace(roles=np.full(len(query.u), Role.TRAINING)), reply, task.round)
    correction = None if correction is None else correction.with_round(query, reply)
    return state._replace(correction=correction, calls=calls, screened=calls.size)


def planned(task: Task, state: IntegralState) -> IntegralState:
    """With another round, or as done; or without the correction, if it is refuted."""
    correction, remaining = state.correction, task.remaining(state)
    assert correction is not None
    is_sound = correction.is_usable and correction.finds == state.search.finds and not state.has_crashes
    made, target = correction.residuals.size, state.target_cv or 0.0
    if remaining < 1 or (is_sound and may_stop(correction.cv, state.target_cv, made, correction.planned)):
        return state._replace(stage=Stage.DONE, is_borne_out=is_sound)
    own = correction.own_residuals
    if state.is_sharing and own.size < FIRST_RESIDUALS <= remaining and _stands_out(correction, target):
        return state._replace(stage=Stage.CORRECT, size=FIRST_RESIDUALS - own.size)
    room = target**2 - correction.least_cv**2 if is_sound else 0.0
    more = made * (1.1 * correction.sampling_cv**2 / room - 1) if room > 0 else math.inf
    # Where residuals are pooled, the neighbours make their part of the further calls.
    pooled = correction.pooling.settings if correction.pooling else 1
    coarse = state.learning.coarse
    other_way = min(sampling_cost(state, max(target, 1e-3)), coarse.calls if coarse else math.inf)
    if more / pooled < min(other_way, remaining):
        size = task.batch_size * math.ceil(max(min(more, made), LEAST_RESIDUALS) / pooled / task.batch_size)
        correction = correction._replace(planned=made + int(min(max(more, 0), 3 * made)))
        return state._replace(stage=Stage.CORRECT, correction=correction, size=min(size, remaining))
    if remaining < FIRST_RESIDUALS:  # the last few calls of a budget can do nothing else
        return state._replace(stage=Stage.CORRECT if is_sound else Stage.DONE, size=remaining)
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
    """Samples cost more than is forecast, and far more with a coarse model, whose errors are given a heavy tail."""
    excess = 5 if state.learning.coarse else 1.5
    # Only first failures count, and a surrogate cannot pick those where the earlier steps have loads of their own.
    screening = math.expm1(min(-state.log_survival, 10)) if state.correction and state.correction.survival else 0.0
    return max(LEAST_SAMPLES, (excess * state.learning.variance + screening) / cv**2)


def _stands_out(correction: Correction, target_cv: float) -> bool:
    """Whether a setting's few residuals are small, but too unlike its neighbours' to be pooled with them."""
    is_unlike = correction.pooling is None or correction.pooling.cv > target_cv / 2
    return is_unlike and correction.own_residuals.are_small


def _opened(task: Task, state: IntegralState) -> Correction | None:
    learning, prediction = state.learning, state.learning.prediction
    if prediction is None:
        return None
    proposal, cv = proposing.for_the_surrogate(state), state.target_cv or USUAL_CV
    kept_numbers = _KEPT_NUMBERS // len(task.question.integrals) if task.question.keeps_samples else 0
    distribution = margin_distribution(
        task.rng(1, state.rounds), prediction.surrogate, prediction.density, proposal, cv, kept_numbers
    )
    if (
        distribution is None
        or distribution.tally.complaint()
        or (task.integral.has_margin and not distribution.has_band)
    ):
        return None
    # A Gaussian process learns from a refuted correction, but nothing takes the scatter out of a coarse model.
    scatter = state.refuted_scatter if learning.coarse else FORECAST_SCATTER * min(learning.variance, 1)
    return Correction(prediction, proposal, distribution, task.round, state.search.finds, scatter)


def _has_ties(state: IntegralState) -> bool:
    """A margin that moves in steps has the same value again and again, and no slope to read a residual by."""
    g = state.calls.g[state.calls.in_focus]
    nearest = np.sort(g[np.argsort(np.abs(g))[:FIRST_RESIDUALS]])
    with np.errstate(invalid="ignore"):
        return bool((np.diff(nearest) == 0).sum() > 1)
