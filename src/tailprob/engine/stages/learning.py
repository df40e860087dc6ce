"""The LEARN stage: trains a surrogate of the margins for as long as that saves calls.

A margin is a limit state's value, which is <= 0 at failure. The first round is a space-filling "first design", and
later rounds go where the surrogate's errors hold the most probability. A round is "blind" if it begins with no failure
known. The surrogate's "variance" is the relative variance that it forecasts for one importance sample.

`state` is the progress of one integral (one of the probabilities that a run estimates), and `task` has its definition
and its share of the budget in this round. A `query` has the points that an integral asks for in one round, and its
`reply` has the model's values there. A surrogate's `prediction` is a set of weighted points where it predicts failure.
The "coarse model" is a cheap approximation that the user may give beside the true one, and then serves as the
surrogate. "Evidence" is observed data, whose likelihood weights the inputs. "Stored" calls were made by other runs, and
"own runs" were supplied by the user. A "probe" is a far-out call of the search for failure regions, and a "walk"
follows a failing probe towards its design point. A call is "in focus" unless it was made to explore, and so may lie
where the inputs have no weight.
"""

import math

import numpy as np

from tailprob.basics.arrays import Array, Rng, floats, log_sum, unit_rows
from tailprob.engine.calls import Calls, Query, Reply, Role
from tailprob.engine.stages import own_runs, searching
from tailprob.engine.stages.training_points import (
    design_size,
    first_design,
    training_points,
    with_differences,
    with_first_slopes,
    with_own_gradients,
)
from tailprob.engine.state import IntegralState, Learning
from tailprob.engine.surrogates.coarse import CoarseRun, CoarseSurrogate, predict_by_coarse
from tailprob.engine.surrogates.interface import Surrogate
from tailprob.engine.surrogates.kriging import fit_own_surrogate
from tailprob.engine.surrogates.prediction import Prediction, predict_failure
from tailprob.engine.task import Task
from tailprob.engine.tuning import (
    BLIND_ROUNDS,
    FIRST_COARSE_RESIDUALS,
    GROWTH,
    LEAST_FITTED_CALLS,
    OWN_SHARE,
    PAYBACK,
    STORED_SHARE,
    USUAL_CV,
)
from tailprob.proposals.regions import FEW_DIMENSIONS
from tailprob.regions.coverage import index_of
from tailprob.regions.stencils import gradient_from
from tailprob.regions.tuning import LOG_LEAST_REGION_SHARE, SURE

# Failure is ruled out only after this many rounds of calls where the surrogate comes nearest to a failure that the
# evidence allows. More are safer, and cost calls.
_RULED_OUT_ROUNDS = 2

# Failure counts as common, and gets plain Monte Carlo, if over this share of the first plain samples fail. Less would
# often choose it by chance.
_COMMON_SHARE = 0.6

# Training grows twice as fast while sampling would cost over this many times the calls so far, which saves rounds.
_FAR_OFF = 20

# A coarse model may train on this many more calls for each input, so that its regression can fit their slopes.
_COARSE_CALLS_PER_INPUT = 4


def ask(task: Task, state: IntegralState, rng: Rng) -> Query:
    """Return the first design or the next training points. The first round also repeats a few of the user's runs."""
    repeats = own_runs.repeats(state.calls if state.rounds == 0 else Calls.none(task.dim))
    if state.learning.surrogate is not None:
        state = state._replace(spent=state.spent + len(repeats.u))
        query = _training_query(task, state, rng, len(repeats.u))
    elif task.engine.has_coarse and task.round == 0:
        query = first_design(rng, state.density, design_size(task, is_for_coarse=True))
    else:
        design = first_design(rng, state.density, design_size(task))
        query = with_first_slopes(task, state, rng, design)
    return query.joined(repeats)


def tell(task: Task, state: IntegralState, query: Query, reply: Reply) -> IntegralState:
    """Return the state with this round's calls in its table, and without earlier calls that they contradict.

    The search is also given the round's gradients and the points that the model refused. The counts of training are
    raised, and `is_common` says whether most of the plain samples failed.
    """
    mismatch = own_runs.mismatch(state.calls, query, reply, task.system)
    state = state._replace(learning=state.learning._replace(wants_design=False))
    if mismatch:
        state = without_own_runs(state, mismatch, wants_design=Role.PLAIN not in query.roles)
    elif state.rounds == 0 and state.has_calls_of(Role.STORED) and _contradicts(state.learning.surrogate, query, reply):
        state = without_stored_calls(state)

    search = state.search.with_refusals(query.u[reply.is_refused] - state.density.centre)
    search = search.with_normals(_directions_to_failure(query, reply))
    is_difference = query.roles == Role.DIFFERENCE
    has_new_direction = search.span.shape[1] > state.search.span.shape[1]
    learning = state.learning._replace(wants_gradients=has_new_direction)
    if learning.surrogate is not None:
        learning = learning._replace(
            rounds=learning.rounds + 1,
            blind_rounds=learning.blind_rounds + int(is_blind(state)),
            trained=learning.trained + int((~is_difference).sum()),
            finds=search.finds,
        )
    if learning.set_aside and task.round == 0:
        # The first design was sized for the coarse model, and may be too small without it.
        learning = learning._replace(wants_design=design_size(task) > 2 * len(query.u))

    # A repeat that agrees with the user's run is in the table already.
    is_kept = ~is_difference if mismatch else ~is_difference & (query.roles != Role.REPEAT)
    plain_g = reply.g[query.roles == Role.PLAIN]
    # A search needs its surrogate however common failure is, and so do the later steps of a service life.
    # Plain samples follow the inputs' density, and `is_sharing` means that other integrals use the same surrogate.
    may_be_plain = not (state.is_sharing or task.is_search_only or task.question.survival)
    return state._replace(
        calls=state.calls.with_rows(query, reply, task.round, is_kept),
        learning=learning,
        search=search,
        is_common=may_be_plain and len(plain_g) > 0 and bool((plain_g <= 0).mean() > _COMMON_SHARE),
    )


def _directions_to_failure(query: Query, reply: Reply) -> Array:
    """Return unit rows that point down the margin's gradients of this round, with shape (gradients, dim).

    If the query has finite differences and all gave a number, their one gradient is used. Otherwise the gradients are
    those that the model returned.
    """
    gradients = reply.gradients
    is_difference = query.roles == Role.DIFFERENCE
    if is_difference.any() and np.isfinite(reply.g[is_difference]).all():
        gradients = floats([gradient_from(query.u[is_difference], reply.g[is_difference])[0]])
    return -unit_rows(np.nan_to_num(gradients, posinf=0, neginf=0))


def refit_surrogate(task: Task, state: IntegralState, rng: Rng) -> IntegralState:
    """Return the state with its surrogate fitted to all its calls, and a new prediction of where that fails.

    The old surrogate stays if it was dropped, if there is nothing new to fit, or if the new fit is no gain.
    """
    learning = state.learning
    calls = state.calls
    centre = state.density.centre
    # `seen` is the number of calls at the last fit.
    if learning.is_dropped or learning.wants_design or learning.seen == calls.size:
        return state
    if calls.in_focus.sum() < LEAST_FITTED_CALLS:
        return state
    chart = task.question.chart(task.integral.setting)
    with_old_fit = learning._replace(seen=calls.size)
    surrogate: Surrogate
    if learning.coarse is not None:
        # Samples are kept for their large weights, so they would overstate a coarse model's error.
        if learning.surrogate and not (calls.roles[learning.seen :] == Role.TRAINING).any():
            return state._replace(learning=with_old_fit)
        surrogate = CoarseSurrogate.fitted(learning.coarse, chart, calls, task.system, centre)
    else:
        index = index_of(searching.log_depth(task, state))
        surrogate = fit_own_surrogate(
            chart, calls, task.system, centre, index, state.search.normals, learning.surrogate
        )
    prediction = predict(task, state, surrogate, rng)
    are_safe_probes = ~calls.in_focus[learning.seen :] & (calls.g[learning.seen :] > 0)
    may_blur = learning.coarse is None and are_safe_probes.all()
    cost_of_walks = task.dim * len(state.search.walks)
    if may_blur and learning.prediction and prediction and _is_no_gain(learning.prediction, prediction, cost_of_walks):
        return state._replace(learning=with_old_fit)
    return state._replace(learning=with_old_fit._replace(surrogate=surrogate, prediction=prediction))


def predict(task: Task, state: IntegralState, surrogate: Surrogate, rng: Rng) -> Prediction | None:
    """Return where `surrogate` predicts that the integral fails, or None if it predicts no failure."""
    if isinstance(surrogate, CoarseSurrogate):
        return predict_by_coarse(rng, surrogate, state.density, state.learning.prediction)
    return predict_failure(rng, surrogate, state.density, task.steps(state), state.regions, state.learning.prediction)


def training_pays(task: Task, state: IntegralState) -> bool:
    """Return whether another round of training is likely to save more calls than it costs."""
    learning = state.learning
    if learning.surrogate is None:
        return learning.wants_design and task.spare(state) >= design_size(task) >= LEAST_FITTED_CALLS
    if learning.is_dropped or learning.trained >= _most_training(task, state) or task.spare(state) < task.batch_size:
        return False
    if is_blind(state):
        return learning.blind_rounds < BLIND_ROUNDS and not is_ruled_out(state)
    # Training always gets one round, and another after the search has found a new failure region.
    if learning.rounds == 0 or learning.finds < state.search.finds:
        return True
    forecast_samples = learning.variance / USUAL_CV**2
    # Training goes on while the samples would cost more than the share PAYBACK of the calls so far.
    return forecast_samples > PAYBACK * worth_of(state.calls, STORED_SHARE)


def is_blind(state: IntegralState) -> bool:
    """Return whether the surrogate predicts no failure, or no call has failed."""
    return state.learning.prediction is None or not state.has_failure


def is_ruled_out(state: IntegralState) -> bool:
    """Return whether the model fails, but only where the evidence says that the inputs are not.

    The surrogate must be sure of no failure that the evidence allows, and calls where it comes nearest must be safe.
    """
    learning = state.learning
    if not state.density.has_evidence or learning.blind_rounds < _RULED_OUT_ROUNDS or state.has_failure:
        return False
    # A safety is a margin in predictive standard deviations, and one of size SURE leaves its sign certain.
    is_predicted = learning.prediction is not None and bool((learning.prediction.safety < -SURE / 2).any())
    return bool((state.calls.g <= 0).any()) and not is_predicted and not len(state.regions)


def worth_of(calls: Calls, stored_share: float) -> float:
    """Return what these calls are worth in fresh ones, if a call of another run is worth `stored_share`.

    The user's own runs are worth OWN_SHARE, since they were not aimed at failure at all.
    """
    roles = calls.roles
    return float(np.select([roles == Role.STORED, roles == Role.OWN], [stored_share, OWN_SHARE], 1).sum())


def restart(
    task: Task, state: IntegralState, *, set_aside: str | None = None, coarse: CoarseRun | None = None
) -> IntegralState:
    """Return the state without its surrogate. A new one starts from the calls so far, after a design if they are few.

    `set_aside` is a new reason for going on without the coarse model. `coarse` is the coarse run to keep, if any.
    """
    needs_design = state.calls.in_focus.sum() < design_size(task) / 2 and task.spare(state) >= design_size(task)
    old = state.learning
    learning = Learning(
        wants_design=bool(needs_design),
        has_overruled_store=old.has_overruled_store,
        coarse=coarse,
        set_aside=old.set_aside if set_aside is None else set_aside,
        own_runs_mismatch=old.own_runs_mismatch,
    )
    # No probe has gone where the old surrogate predicted failure, and a new one may not know those places.
    return state._replace(
        learning=learning,
        search=state.search.restarted(),
        sampling=state.sampling._replace(first_proposal=None, density=None),
        correction=None,
        refuted_variance=math.inf,
    )


def without_own_runs(state: IntegralState, mismatch: float, *, wants_design: bool) -> IntegralState:
    """Return the state without the user's runs or a surrogate, since they were off by `mismatch` of their spread.

    `wants_design` says whether a first design must be called before the next fit.
    """
    learning = state.learning._replace(
        own_runs_mismatch=mismatch, surrogate=None, prediction=None, seen=0, wants_design=wants_design
    )
    return state._replace(learning=learning, calls=state.calls.among(state.calls.roles != Role.OWN), screened=0)


def without_stored_calls(state: IntegralState) -> IntegralState:
    """Return the state without the calls of other runs, and without the surrogate and the probes that rest on them."""
    is_fresh = state.calls.rounds >= 0
    learning = Learning(has_overruled_store=True, wants_design=True, coarse=state.learning.coarse)
    return state._replace(
        learning=learning, calls=state.calls.among(is_fresh), search=state.search.restarted(), screened=0
    )


def _training_query(task: Task, state: IntegralState, rng: Rng, repeats: int) -> Query:
    """Return a round of training points, sized to leave room for so many `repeats` of the user's runs.

    The round adds about the share GROWTH to the calls so far, within the budget and the limit on training. Among many
    inputs, while the surrogate is far from good enough, it may instead have a quarter of those points and one
    finite-difference gradient. `repeats` is a count; those points are added by the caller.
    """
    learning = state.learning
    spare = task.spare(state)
    forecast_samples = learning.variance / USUAL_CV**2
    is_far_off = min(forecast_samples, spare) > _FAR_OFF * state.calls.size
    # A round usually adds the share GROWTH to the calls so far.
    growth = 2 * GROWTH if is_far_off else GROWTH
    calls_so_far = worth_of(state.calls.among(state.calls.in_focus), stored_share=1)
    wanted = min(growth * calls_so_far, forecast_samples / 2)
    check_calls = task.engine.check_calls if task.round == 1 else 0
    count = max(task.in_batches(wanted) - check_calls - repeats, 1)
    training_left = max(_most_training(task, state) - learning.trained, task.batch_size)
    count = min(count, max(spare, 1), training_left)
    # Among many inputs, values show a bent model's directions slowly, and differences show one at once.
    wants_slope = is_far_off and not task.engine.has_gradient and not learning.coarse and task.integral.has_margin
    if wants_slope and FEW_DIMENSIONS < task.dim < min(2 * count, spare / 4):
        points = training_points(task, state, rng, task.in_batches(count / 4))
        return with_differences(state, rng, Query.of(points, Role.TRAINING))
    points = training_points(task, state, rng, count)
    return with_own_gradients(task, state, Query.of(points, Role.TRAINING))


def _most_training(task: Task, state: IntegralState) -> int:
    """Return the most calls that the integral may train on, after its first design.

    A coarse model's regression has only a shift and a scale, and among few inputs a few slopes for each. Its errors may
    be rare and large, so even the shift may take as many calls as a residual correction.
    """
    if state.learning.coarse is None:
        return task.engine.most_training
    for_slopes = _COARSE_CALLS_PER_INPUT * task.dim if task.dim <= FEW_DIMENSIONS else 0
    return min(FIRST_COARSE_RESIDUALS + for_slopes, task.budget // 3 - 4)


def _is_no_gain(old: Prediction, new: Prediction, saving: int) -> bool:
    """Return whether the `new` prediction, from a fit to further safe probes, should give way to the `old` one.

    Safe probes can blur a fit where it matters. The new fit is no gain if it shows no new failure region, and raises
    the forecast number of samples by more than `saving`. That is the number of calls that it might save, by explaining
    failures that walks would have to follow.
    """
    is_new_failure = (new.safety < 0) & (old.surrogate.safety(new.points) > SURE)
    has_new_region = log_sum(new.log_weights[is_new_failure]) > old.log_probability + LOG_LEAST_REGION_SHARE
    return not has_new_region and (new.relative_variance - old.relative_variance) / USUAL_CV**2 > saving


def _contradicts(surrogate: Surrogate | None, query: Query, reply: Reply) -> bool:
    """Return whether the fresh calls contradict a `surrogate` that was fitted to stored calls alone.

    They do if, for any margin, the median size of their residuals is over SURE predictive standard deviations. A
    residual is the true margin less the predicted one. Without a surrogate the answer is False.
    """
    rows = (query.roles != Role.DIFFERENCE) & np.isfinite(reply.g)
    if surrogate is None or not rows.any():
        return False
    residuals = np.nan_to_num(surrogate.residuals(query.u[rows], reply.margins[rows]))
    return bool(np.median(np.abs(residuals), axis=0).max() > SURE)
