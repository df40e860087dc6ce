"""The LEARN stage: training a surrogate for as long as that saves calls."""

import math

import numpy as np

from tailprob.basics.arrays import Rng, floats, log_sum, unit_rows
from tailprob.engine.calls import Calls, Query, Reply, Role
from tailprob.engine.stages import own_runs
from tailprob.engine.stages.training_points import (
    design_size,
    first_design,
    training_points,
    with_differences,
    with_first_slopes,
    with_own_gradients,
)
from tailprob.engine.state import IntegralState, Learning
from tailprob.engine.surrogates.coarse import CoarseSurrogate, predict_by_coarse
from tailprob.engine.surrogates.interface import Surrogate
from tailprob.engine.surrogates.kriging import fit_own_surrogate
from tailprob.engine.surrogates.prediction import Prediction, predict_failure
from tailprob.engine.task import Task
from tailprob.engine.tuning import (
    BLIND_ROUNDS,
    FIRST_CALLS,
    FIRST_COARSE_RESIDUALS,
    GROWTH,
    OWN_SHARE,
    PAYBACK,
    USUAL_CV,
)
from tailprob.proposals.regions import FEW_DIMENSIONS
from tailprob.regions.coverage import index_of
from tailprob.regions.stencils import gradient_from
from tailprob.regions.tuning import MATTERS, SURE

_RULED_OUT_ROUNDS = 2  # of calls where the surrogate comes nearest to a failure that the evidence allows


def ask(task: Task, state: IntegralState, rng: Rng) -> Query:
    repeats = own_runs.repeats(state.calls if state.rounds == 0 else Calls.none(task.dim))
    if state.learning.surrogate is not None:
        state = state._replace(spent=state.spent + len(repeats.u))
        return _training(task, state, rng, len(repeats.u)).joined(repeats)
    if task.engine.has_coarse and task.round == 0:
        return first_design(rng, state.density, design_size(task, is_for_coarse=True)).joined(repeats)
    return with_first_slopes(task, state, rng, first_design(rng, state.density, design_size(task))).joined(repeats)


def tell(task: Task, state: IntegralState, query: Query, reply: Reply) -> IntegralState:
    mismatch = own_runs.mismatch(state.calls, query, reply, task.system)
    state = state._replace(learning=state.learning._replace(wants_design=False))
    if mismatch:
        state = without_own_runs(state, mismatch, wants_design=Role.PLAIN not in query.roles)
    elif state.rounds == 0 and state.has_calls_of(Role.STORED) and _contradicts(state.learning.surrogate, query, reply):
        state = without_stored_calls(state)
    is_difference, gradients = query.roles == Role.DIFFERENCE, reply.gradients
    if is_difference.any() and np.isfinite(reply.g[is_difference]).all():
        gradients = floats([gradient_from(query.u[is_difference], reply.g[is_difference])[0]])
    search = state.search.with_refusals(query.u[reply.is_refused] - state.density.centre)
    search = search.with_normals(-unit_rows(np.nan_to_num(gradients, posinf=0, neginf=0)))
    learning = state.learning._replace(wants_gradients=search.span.shape[1] > state.search.span.shape[1])
    if learning.surrogate is not None:
        learning = learning._replace(
            rounds=learning.rounds + 1,
            blind_rounds=learning.blind_rounds + is_blind(state),
            trained=learning.trained + int((~is_difference).sum()),
            finds=search.finds,
        )
    if learning.set_aside and task.round == 0:  # its first design was sized for the coarse model
        learning = learning._replace(wants_design=design_size(task) > 2 * len(query.u))
    is_kept = ~is_difference if mismatch else ~is_difference & (query.roles != Role.REPEAT)
    plain = reply.g[query.roles == Role.PLAIN]
    # A search needs its surrogate however common failure is, and so do the later steps of a service life.
    may_be_plain = not (state.is_sharing or task.is_search_only or task.question.survival)
    return state._replace(
        calls=state.calls.with_rows(query, reply, task.round, is_kept),
        learning=learning,
        search=search,
        is_common=may_be_plain and len(plain) > 0 and bool((plain <= 0).mean() > 0.6),
    )


def refitted(task: Task, state: IntegralState, rng: Rng) -> IntegralState:
    """With a surrogate of its own that has seen every call, unless it was dropped."""
    learning, calls, density = state.learning, state.calls, state.density
    if learning.is_dropped or learning.wants_design or learning.seen == calls.size:
        return state
    if calls.in_focus.sum() < FIRST_CALLS / 2:
        return state
    chart, unchanged = task.question.chart(task.integral.setting), learning._replace(seen=calls.size)
    surrogate: Surrogate
    if learning.coarse is not None:
        # Samples are kept for their large weights, so they would overstate its error.
        if learning.surrogate and not (calls.roles[learning.seen :] == Role.TRAINING).any():
            return state._replace(learning=unchanged)
        surrogate = CoarseSurrogate.fitted(learning.coarse, chart, calls, task.system, density.centre)
    else:
        index = index_of(max(state.log_probability, min(task.log_floor, 0)))
        surrogate = fit_own_surrogate(
            chart, calls, task.system, density.centre, index, state.search.normals, learning.surrogate
        )
    prediction = predicted(task, state, surrogate, rng)
    are_safe_probes = ~calls.in_focus[learning.seen :] & (calls.g[learning.seen :] > 0)
    may_blur, saving = learning.coarse is None and are_safe_probes.all(), task.dim * len(state.search.walks)
    if may_blur and learning.prediction and prediction and _is_no_gain(learning.prediction, prediction, saving):
        return state._replace(learning=unchanged)
    return state._replace(learning=unchanged._replace(surrogate=surrogate, prediction=prediction))


def predicted(task: Task, state: IntegralState, surrogate: Surrogate, rng: Rng) -> Prediction | None:
    """Where this surrogate has the integral fail."""
    if isinstance(surrogate, CoarseSurrogate):
        return predict_by_coarse(rng, surrogate, state.density, state.learning.prediction)
    return predict_failure(rng, surrogate, state.density, task.steps(state), state.regions, state.learning.prediction)


def pays(task: Task, state: IntegralState) -> bool:
    """Whether another round of training is likely to save more calls than it costs."""
    learning = state.learning
    if learning.surrogate is None:
        return learning.wants_design and task.spare(state) >= design_size(task) >= FIRST_CALLS / 2
    if learning.is_dropped or learning.trained >= _most_training(task, state) or task.spare(state) < task.batch_size:
        return False
    if is_blind(state):
        return learning.blind_rounds < BLIND_ROUNDS and not is_ruled_out(state)
    if learning.rounds == 0 or learning.finds < state.search.finds:
        return True
    # Most of another run's calls lie off this one's boundary.
    return learning.variance / USUAL_CV**2 > PAYBACK * worth_of(state.calls, stored_share=0.25)


def is_blind(state: IntegralState) -> bool:
    """Whether the surrogate or the calls know of no failure."""
    return state.learning.prediction is None or not state.has_failure


def is_ruled_out(state: IntegralState) -> bool:
    """Whether the model fails, but only where the evidence says that the inputs are not.

    The surrogate must be sure of no failure that the evidence allows, and calls where it comes nearest must be safe.
    """
    learning = state.learning
    if not state.density.has_evidence or learning.blind_rounds < _RULED_OUT_ROUNDS or state.has_failure:
        return False
    is_predicted = learning.prediction is not None and bool((learning.prediction.safety < -SURE / 2).any())
    return bool((state.calls.g <= 0).any()) and not is_predicted and not len(state.regions)


def worth_of(calls: Calls, stored_share: float) -> float:
    """What these calls are worth in fresh ones. The user's own were not aimed at failure at all."""
    roles = calls.roles
    return float(np.select([roles == Role.STORED, roles == Role.OWN], [stored_share, OWN_SHARE], 1).sum())


def started_again(task: Task, state: IntegralState, **kept: object) -> IntegralState:
    """Without its surrogate. A new one starts from the calls so far, after a first design if they are too few."""
    is_short = state.calls.in_focus.sum() < design_size(task) / 2 and task.spare(state) >= design_size(task)
    old = state.learning
    learning = Learning(wants_design=bool(is_short), set_aside=old.set_aside, own_mismatch=old.own_mismatch)
    # No probe has gone where the old surrogate predicted failure, and a new one may not know those places.
    return state._replace(
        learning=learning._replace(has_overruled_store=old.has_overruled_store, **kept),  # type: ignore[arg-type]
        search=state.search.restarted(),
        sampling=state.sampling._replace(first=None, density=None),
        correction=None,
        refuted_variance=math.inf,
    )


def without_own_runs(state: IntegralState, mismatch: float, *, wants_design: bool) -> IntegralState:
    learning = state.learning._replace(
        own_mismatch=mismatch, surrogate=None, prediction=None, seen=0, wants_design=wants_design
    )
    return state._replace(learning=learning, calls=state.calls.among(state.calls.roles != Role.OWN), screened=0)


def without_stored_calls(state: IntegralState) -> IntegralState:
    is_fresh = state.calls.rounds >= 0
    learning = Learning(has_overruled_store=True, wants_design=True, coarse=state.learning.coarse)
    return state._replace(
        learning=learning, calls=state.calls.among(is_fresh), search=state.search.restarted(), screened=0
    )


def _training(task: Task, state: IntegralState, rng: Rng, repeats: int) -> Query:
    learning, spare = state.learning, task.spare(state)
    samples = learning.variance / USUAL_CV**2
    is_far_off = min(samples, spare) > 20 * state.calls.size
    growth = 2 * GROWTH if is_far_off else GROWTH
    wanted = min(growth * worth_of(state.calls.among(state.calls.in_focus), stored_share=1), samples / 2)
    riders = task.engine.riders if task.round == 1 else 0
    count = max(task.in_batches(wanted) - riders - repeats, 1)
    count = min(count, max(spare, 1), max(_most_training(task, state) - learning.trained, task.batch_size))
    # Among many inputs, values show a bent model's directions slowly, and differences show one at once.
    wants_slope = is_far_off and not task.engine.has_gradient and not learning.coarse and task.integral.has_margin
    if wants_slope and FEW_DIMENSIONS < task.dim < min(2 * count, spare / 4):
        points = training_points(task, state, rng, task.in_batches(count / 4))
        return with_differences(state, rng, Query.of(points, Role.TRAINING))
    return with_own_gradients(task, state, Query.of(training_points(task, state, rng, count), Role.TRAINING))


def _most_training(task: Task, state: IntegralState) -> int:
    """A coarse model's correction has a shift and a scale, and among few inputs a few slopes for each.

    Its errors may be rare and large, so even the shift may take as many calls as a residual correction.
    """
    if state.learning.coarse is None:
        return task.engine.most_training
    slopes = 4 * task.dim if task.dim <= FEW_DIMENSIONS else 0
    return min(FIRST_COARSE_RESIDUALS + slopes, task.budget // 3 - 4)


def _is_no_gain(old: Prediction, new: Prediction, saving: int) -> bool:
    """Safe probes can blur a fit where it matters. They are worth that if they point to a new failure.

    They may also explain failures, which would be a `saving` of so many calls.
    """
    is_news = (new.safety < 0) & (old.surrogate.safety(new.points) > SURE)
    has_news = log_sum(new.log_weights[is_news]) > old.log_probability + MATTERS
    return not has_news and (new.relative_variance - old.relative_variance) / USUAL_CV**2 > saving


def _contradicts(surrogate: Surrogate | None, query: Query, reply: Reply) -> bool:
    """Whether most fresh calls lie beyond the errors of a surrogate that knows stored ones alone."""
    rows = (query.roles != Role.DIFFERENCE) & np.isfinite(reply.g)
    if surrogate is None or not rows.any():
        return False
    residuals = np.nan_to_num(surrogate.residuals(query.u[rows], reply.margins[rows]))
    return bool(np.median(np.abs(residuals), axis=0).max() > SURE)
