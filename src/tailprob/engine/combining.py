"""From the integrals to the question's values, and back: which integrals must go on for those to meet their target."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tailprob.basics.arrays import Array, floats
from tailprob.engine.planning import takes_plain_samples
from tailprob.engine.question import IntegralEstimate, Question
from tailprob.engine.stages import sampling
from tailprob.engine.state import EngineState, IntegralState, Stage
from tailprob.engine.task import EngineSettings, Task, Tasks
from tailprob.engine.tuning import TIGHTEST
from tailprob.sampling.stopping import tightened_targets

_NO_ESTIMATE = 1e3  # in place of an infinite cv, which a sensitivity of 0 must be able to cancel
_LEAST_SURVIVAL = 1e-3  # a step with a smaller share of first failures gets a bound, unless that share is precise


class QuestionValues(NamedTuple):
    """The question's values as logarithms, with their `cvs`. No call reduces the `allowances` among those.

    `error_parts` has a row for each value, with what each integral adds to its error.
    """

    log_values: Array
    cvs: Array
    allowances: Array
    target_shares: Array
    error_parts: sparse.csr_array
    estimates: Sequence[IntegralEstimate]


def estimate_of(question: Question, index: int, state: IntegralState) -> IntegralEstimate:
    """By whichever estimator the integral has come to."""
    integral, correction, pool = question.integrals[index], state.correction, state.pool
    if state.error is not None:
        return IntegralEstimate(-math.inf, math.inf)
    if state.log_bound is not None:
        return IntegralEstimate(-math.inf, 0.0, log_bound=state.log_bound)
    if correction is not None and correction.residuals.boundary_count > 1:
        # One surrogate errs alike at all its settings, and so does one integration of survival.
        is_correlated = integral.has_margin and (state.is_sharing or correction.survival is not None)
        return IntegralEstimate(correction.log_value, correction.cv, is_correlated, survival=correction.survival)
    if pool is not None and pool.tally.failures:
        return IntegralEstimate(pool.tally.log_mean, sampling.cv_of(pool))
    if not integral.has_margin and integral.evidence is not None and not question.evidence[integral.evidence].calls:
        return IntegralEstimate(state.density.log_evidence, state.density.evidence_cv)
    return IntegralEstimate(-math.inf, math.inf)


def values_of(question: Question, state: EngineState) -> QuestionValues:
    """To first order in the integrals' errors."""
    estimates = [estimate_of(question, index, integral) for index, integral in enumerate(state.integrals)]
    log_values, sensitivities, allowances, target_shares = question.combine(estimates)
    cvs = np.minimum([estimate.cv for estimate in estimates], _NO_ESTIMATE)
    parts = sparse.csr_array(abs(sparse.csr_array(sensitivities)).multiply(cvs))
    is_correlated = floats([estimate.is_correlated for estimate in estimates])
    variances = (parts @ is_correlated) ** 2 + parts.power(2) @ (1 - is_correlated) + allowances**2
    value_cvs = np.where((log_values > -np.inf) & (variances < _NO_ESTIMATE), np.sqrt(variances), np.inf)
    return QuestionValues(
        log_values, value_cvs, allowances, np.broadcast_to(target_shares, len(log_values)), parts, estimates
    )


def reopened(engine: EngineSettings, state: EngineState) -> EngineState:
    """Once no integral asks for calls: with those unplanned again that the question's values need more of."""
    if engine.question.survival is not None and (screened := _with_survival(engine, state)) is not None:
        return screened
    values, tasks = values_of(engine.question, state), Tasks(engine, state)
    targets = _targets(engine, state, values)
    changed = {}
    for index, (integral, estimate) in enumerate(zip(state.integrals, values.estimates)):
        if integral.log_bound is None:
            is_short = integral.error is None and not estimate.cv <= (targets[index] or 0.0)
        else:  # the floor follows the other integrals, so it may have sunk under this one
            is_short = integral.log_probability > max(tasks.log_floors[index], integral.log_bound)
        # What a search owes may have risen too, as where a later step turns out to matter.
        is_short |= integral.error is None and _owes_probes(tasks(index), integral)
        if is_short and engine.budget > state.spent:
            changed[index] = integral._replace(stage=Stage.UNPLANNED, target_cv=targets[index], log_bound=None)
    return state.with_integrals(changed)


def _owes_probes(task: Task, state: IntegralState) -> bool:
    return state.search.clear < task.probes and not state.is_search_cut and not takes_plain_samples(task, state)


def _targets(engine: EngineSettings, state: EngineState, values: QuestionValues) -> list[float | None]:
    """Each integral's target, tightened where a value that it goes into misses the question's."""
    target = engine.target_cv
    if target is None:
        return [None] * len(state.integrals)
    wanted = target * values.target_shares
    missing = np.flatnonzero((values.cvs > wanted) & np.isfinite(values.cvs) & (values.allowances < 0.9 * wanted))
    fixed = values.allowances[missing] ** 2
    shortfalls = np.sqrt((values.cvs[missing] ** 2 - fixed) / (wanted[missing] ** 2 - fixed))
    # A value that even the tightest targets could not serve is left as it is, with its wider interval.
    present = floats([integral.target_cv for integral in state.integrals])
    cvs = floats([estimate.cv for estimate in values.estimates])
    parts = values.error_parts[missing].toarray()
    is_within_reach = cvs[parts.argmax(axis=1)] / shortfalls >= TIGHTEST * target
    targets = tightened_targets(parts[is_within_reach], shortfalls[is_within_reach], cvs, present)
    return list(np.maximum(targets, TIGHTEST * target).tolist())


def _with_survival(engine: EngineSettings, state: EngineState) -> EngineState | None:
    """With the survival factor of each corrected step, or None if none lacks it."""
    survival = engine.question.survival
    assert survival is not None
    factors = survival.factors(engine.rng(0, 1, state.round), state.integrals)
    if not factors:
        return None
    changed = {}
    for index, factor in factors.items():
        integral = state.integrals[index]._replace(stage=Stage.UNPLANNED)
        assert integral.correction is not None
        if factor is None:
            # An earlier step has no surrogate to go by, so only calls can tell which failures are the first.
            changed[index] = integral._replace(correction=None, refuted_variance=0.0)
        elif factor.log_share < math.log(_LEAST_SURVIVAL) and not factor.cv < (integral.target_cv or 0.0):
            log_bound = integral.correction.prediction.log_probability + math.log(4 * _LEAST_SURVIVAL)
            log_survival = max(factor.log_share, 2 * math.log(_LEAST_SURVIVAL))
            changed[index] = integral._replace(
                stage=Stage.DONE, correction=None, log_bound=log_bound, log_survival=log_survival
            )
        else:
            correction = integral.correction.with_survival(factor)
            changed[index] = integral._replace(correction=correction, log_survival=factor.log_share)
    return state.with_integrals(changed)
