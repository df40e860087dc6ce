"""Combines the integrals' estimates into the question's values, and says which integrals must go on.

Errors are carried to first order: integral k adds |d log value / d log integral_k| cv_k to a value's coefficient of
variation (cv). Correlated parts add up directly, and the others in squares.

`engine` has the fixed options of the run, and `question` has its integrals, which are the probabilities to estimate and
are named by their `index`. A `state` is the progress of the whole run (`EngineState`) or of one integral
(`IntegralState`). `tasks(index)` gives an integral's `task`: its definition and its share of the budget. An integral is
estimated by a `correction` of its surrogate from a few fresh calls, or by a `pool` of importance samples. A "probe" is
a far-out call that looks for unknown failure regions, and `search.clear` counts the safe ones in a row. In a service
life each time step has an integral, which counts "first failures": those with no failure at an earlier step.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, floats
from tailprob.engine.estimators.correction import SurvivalFactor
from tailprob.engine.planning import takes_plain_samples
from tailprob.engine.question import IntegralEstimate, Question
from tailprob.engine.stages import sampling
from tailprob.engine.state import CheapPlan, EngineState, IntegralState, Stage
from tailprob.engine.task import EngineSettings, Task, Tasks
from tailprob.engine.tuning import BOUND_FACTOR, TIGHTEST
from tailprob.sampling.stopping import tightened_targets

# This takes the place of an infinite cv, which a sensitivity of 0 must be able to cancel.
_NO_ESTIMATE = 1e3

# A step of a service life with a smaller share of first failures than this gets an upper bound, unless that share is
# precise. Less would spend calls on steps that add nearly nothing.
_LEAST_SURVIVAL = 1e-3

# No integral is tightened for a value whose fixed error takes this share of its target, since it would cost too much.
_MOST_ALLOWANCE = 0.9


class QuestionValues(NamedTuple):
    """The values that a question reports, with their errors.

    Attributes
    ----------
    log_values
        The logarithm of each value.
    cvs
        Each value's coefficient of variation.
    allowances
        The part of each cv that no call can reduce.
    target_shares
        Each value's target cv over the question's.
    error_parts
        What each integral adds to each value's cv, with shape (values, integrals).
    estimates
        The estimate of each integral.
    """

    log_values: Array
    cvs: Array
    allowances: Array
    target_shares: Array
    error_parts: Array
    estimates: Sequence[IntegralEstimate]


def estimate_of(question: Question, index: int, state: IntegralState) -> IntegralEstimate:
    """Return the estimate of integral `index`, by whichever estimator it has come to.

    Without an estimate, the value is 0 and the cv is infinite.
    """
    integral = question.integrals[index]
    correction = state.correction
    pool = state.pool
    if state.error is not None:
        return IntegralEstimate(-math.inf, math.inf)
    if state.log_bound is not None:
        return IntegralEstimate(-math.inf, 0.0, log_bound=state.log_bound)
    if correction is not None and correction.residuals.boundary_count > 1:
        # One surrogate errs alike at all its settings, and so does one integration of survival.
        is_correlated = integral.has_margin and (state.is_sharing or correction.survival is not None)
        return _with_alive(IntegralEstimate(correction.log_value, correction.cv, is_correlated), correction.survival)
    if pool is not None and pool.tally.failures:
        # A cheap model's integrals share samples with their neighbours.
        estimate = IntegralEstimate(pool.tally.log_mean, sampling.cv_of(pool), is_correlated=state.plan is not None)
        return _with_alive(estimate, state.plan)
    # This is the probability of observed data on the inputs or on a cheap model, which the posterior has integrated.
    if not integral.has_margin and state.density.is_exact:
        return IntegralEstimate(state.density.log_evidence, state.density.evidence_cv)
    return IntegralEstimate(-math.inf, math.inf)


def _with_alive(estimate: IntegralEstimate, source: SurvivalFactor | CheapPlan | None) -> IntegralEstimate:
    """Return the estimate of a step with the probability of reaching that, as the `source` has it."""
    return estimate if source is None else estimate._replace(log_alive=source.log_alive, alive_cv=source.alive_cv)


def values_of(question: Question, state: EngineState) -> QuestionValues:
    """Return the question's values in this state, with their errors to first order."""
    estimates = [estimate_of(question, index, integral) for index, integral in enumerate(state.integrals)]
    log_values, sensitivities, allowances, target_shares = question.combine(estimates)
    cvs = np.minimum([estimate.cv for estimate in estimates], _NO_ESTIMATE)
    error_parts = np.abs(sensitivities)
    error_parts *= cvs
    is_correlated = floats([estimate.is_correlated for estimate in estimates])
    correlated_variances = (error_parts @ is_correlated) ** 2
    independent_variances = np.einsum("ij,ij,j->i", error_parts, error_parts, 1 - is_correlated)
    variances = correlated_variances + independent_variances + allowances**2
    is_estimated = (log_values > -np.inf) & (variances < _NO_ESTIMATE)
    value_cvs = np.where(is_estimated, np.sqrt(variances), np.inf)
    target_shares = np.broadcast_to(target_shares, len(log_values))
    return QuestionValues(log_values, value_cvs, allowances, target_shares, error_parts, estimates)


def reopen_integrals(engine: EngineSettings, state: EngineState) -> EngineState:
    """Return a finished state with those integrals unplanned again that the question's values need more of.

    An unplanned integral gets a next stage, and so goes on. It is reopened if it misses its target cv, which may be
    tightened here, if its upper bound no longer does, or if it owes probes. In a service life, any missing survival
    factors are added first, and nothing else is done in that call.
    """
    if engine.question.survival is not None:
        with_factors = _with_survival(engine, state)
        if with_factors is not None:
            return with_factors
    values = values_of(engine.question, state)
    tasks = Tasks(engine, state)
    targets = _targets(engine, state, values)
    changed = {}
    for index, (integral, estimate) in enumerate(zip(state.integrals, values.estimates)):
        if integral.log_bound is None:
            needs_more = integral.error is None and not estimate.cv <= (targets[index] or 0.0)
        else:
            # The floor follows the other integrals, so it may have sunk under this one.
            needs_more = integral.log_probability > max(tasks.log_floors[index], integral.log_bound)
        # What a search owes may have risen too, as where a later step turns out to matter.
        needs_more |= integral.error is None and _owes_probes(tasks(index), integral)
        if needs_more and engine.budget > state.spent:
            changed[index] = integral._replace(stage=Stage.UNPLANNED, target_cv=targets[index], log_bound=None)
    return state.with_integrals(changed)


def _owes_probes(task: Task, state: IntegralState) -> bool:
    """Return whether the integral's search for failure regions still lacks probes that it should make."""
    if task.engine.is_cheap:
        return False
    return state.search.clear < task.probes and not state.is_search_cut and not takes_plain_samples(task, state)


def _targets(engine: EngineSettings, state: EngineState, values: QuestionValues) -> list[float | None]:
    """Return each integral's target cv, tightened where a value that it goes into misses the question's.

    `values` are the question's present values, with each integral's part in their errors. If the run has no target,
    each entry is None.
    """
    target = engine.target_cv
    if target is None:
        return [None] * len(state.integrals)
    wanted_cvs = target * values.target_shares
    misses_target = (values.cvs > wanted_cvs) & np.isfinite(values.cvs)
    missing = np.flatnonzero(misses_target & (values.allowances < _MOST_ALLOWANCE * wanted_cvs))
    fixed_variances = values.allowances[missing] ** 2
    # A shortfall is the factor by which the reducible part of a value's error must shrink.
    shortfalls = np.sqrt((values.cvs[missing] ** 2 - fixed_variances) / (wanted_cvs[missing] ** 2 - fixed_variances))
    present_targets = floats([integral.target_cv for integral in state.integrals])
    cvs = floats([estimate.cv for estimate in values.estimates])
    error_parts = values.error_parts[missing]
    # A value that even the tightest targets could not serve is left as it is, with its wider interval.
    is_within_reach = cvs[error_parts.argmax(axis=1)] / shortfalls >= TIGHTEST * target
    targets = tightened_targets(error_parts[is_within_reach], shortfalls[is_within_reach], cvs, present_targets)
    # No target falls under the share TIGHTEST of the question's, since the cost grows as its inverse square.
    return list(np.maximum(targets, TIGHTEST * target).tolist())


def _with_survival(engine: EngineSettings, state: EngineState) -> EngineState | None:
    """Return the state with a survival factor in each step's residual correction, or None if none lacks one.

    The factor is the share of the step's failures that are first failures of the service life.
    """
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
            log_bound = integral.correction.prediction.log_probability + math.log(BOUND_FACTOR * _LEAST_SURVIVAL)
            log_survival = max(factor.log_share, 2 * math.log(_LEAST_SURVIVAL))
            changed[index] = integral._replace(
                stage=Stage.DONE, correction=None, log_bound=log_bound, log_survival=log_survival
            )
        else:
            correction = integral.correction.with_survival(factor)
            changed[index] = integral._replace(correction=correction, log_survival=factor.log_share)
    return state.with_integrals(changed)
