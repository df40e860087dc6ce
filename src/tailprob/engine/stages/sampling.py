"""The PILOT and SAMPLE stages: the estimate by importance sampling.

    I = (1 / N) sum of w(u_i) 1{g(u_i) <= 0} phi(u_i) / q(u_i)

The true model gives every margin g and every weight w. A round's share in the estimate is fixed before it is drawn:
none for a pilot, and otherwise the same for every sample. No round is dropped afterwards, whatever it shows.
"""

import math

import numpy as np

from tailprob.basics.arrays import Array, Rng
from tailprob.engine.calls import Query, Reply, Role
from tailprob.engine.stages import proposing, searching
from tailprob.engine.state import IntegralState, SamplePool, Stage
from tailprob.engine.task import Task
from tailprob.engine.tuning import BLIND_SAMPLES, GROWTH, LEAST_FAILURES, LEAST_PILOT, LEAST_SAMPLES, UNMET, USUAL_CV
from tailprob.proposals.base import Mixture
from tailprob.sampling.diagnostics import MIN_FAILURES, Tally
from tailprob.sampling.importance import batch_limit
from tailprob.sampling.stopping import may_stop, planned_count

_SCREENED_FAILURES = 400  # of which none is a first failure, after which a step of a service life gets a bound
_RULED_OUT_FAILURES = 100  # of which the evidence allows none, after which an integral gets a bound


def ask(task: Task, state: IntegralState) -> Query:
    """A density's samples are one stream, so they do not depend on how it is cut into rounds."""
    density, first = state.sampling.density, state.sampling.recent.count
    assert density is not None
    chunk = 16 if density.prediction else max(16, min(1024, 2**17 // task.dim))
    parts = [
        density.draw(task.rng(0, state.sampling.drawn - first + start), chunk, start)
        for start in range(first - first % chunk, first + state.size, chunk)
    ]
    u, log_weights = (np.concatenate(column)[first % chunk :][: state.size] for column in zip(*parts))
    return Query.of(u, Role.PILOT if state.stage is Stage.PILOT else Role.SAMPLE, log_weights)


def terms_of(query: Query, reply: Reply) -> tuple[Array, Array]:
    """The logarithm of the size of each sample's term, and its sign."""
    survival = reply.survival()
    with np.errstate(divide="ignore"):
        log_sizes = query.log_weights + reply.log_likelihood + np.log(np.abs(survival))
    return np.where(reply.g <= 0, log_sizes, -np.inf), np.sign(survival)


def tell(task: Task, state: IntegralState, query: Query, reply: Reply, rng: Rng) -> IntegralState:
    state, is_pilot = state._replace(correction=None), state.told is Stage.PILOT
    if state.sampling.density is None:
        state = proposing.with_importance_density(task, state, rng)
    terms, pool = terms_of(query, reply), state.pool
    if not is_pilot:
        pool = pool or _empty_pool(state, len(query.u))
        pool = pool._replace(tally=pool.tally.plus(*terms), since_find=pool.since_find.plus(*terms))
        if task.question.survival is not None:
            pool = _with_unscreened(state, pool, query, reply)
    recent = state.sampling.recent.plus(*terms)
    ruled_out = state.sampling.ruled_out + int(((reply.g <= 0) & (reply.log_likelihood == -np.inf)).sum())
    sampling = state.sampling._replace(recent=recent, drawn=state.sampling.drawn + len(query.u), ruled_out=ruled_out)
    state = _with_strays(task, state, query, reply)._replace(sampling=sampling, pool=pool)
    expected_failures = recent.count * math.exp(min(state.log_probability, 0))
    if pool and _is_plain(state) and expected_failures > 4 * recent.failures + LEAST_FAILURES:
        # Failure is far rarer than it seemed, so plain samples were the wrong choice.
        learning, pool = state.learning._replace(is_dropped=True), pool._replace(since_find=Tally())
        return proposing.adapted(task, state._replace(learning=learning, pool=pool, is_common=False), query, reply, rng)
    needed = _usual_count(recent) if recent.failures > 1 else math.inf
    if pool and pool.tally.failures > 1:
        needed = max(needed, _usual_count(pool.tally))
    # A new fit costs time and no call, so it is made whenever much sampling is still to come.
    is_scattered = needed > 2 * max(pool.tally.count if pool else 0, LEAST_PILOT)
    if is_pilot or (is_scattered and not _is_plain(state)):
        return proposing.adapted(task, state, query, reply, rng)
    return state


def planned(task: Task, state: IntegralState, rng: Rng) -> IntegralState:
    """With the next round of samples, or as done."""
    remaining, pool = task.remaining(state), state.pool
    if pool and not pool.tally.failures and pool.unscreened.failures >= _SCREENED_FAILURES:
        log_bound = pool.unscreened.log_mean - state.density.log_evidence + math.log(4 / pool.unscreened.effective_size)
        return state._replace(stage=Stage.DONE, log_bound=log_bound)
    if state.sampling.ruled_out >= _RULED_OUT_FAILURES and not state.sampling.failures.size:
        # The samples were aimed at failures that the evidence allows, and met only others.
        log_bound = state.log_probability + math.log(4 / state.sampling.ruled_out)
        return state._replace(stage=Stage.DONE, log_bound=log_bound)
    if remaining <= 0 or (pool and _is_enough(state, pool)):
        return state._replace(stage=Stage.DONE)
    if state.sampling.density is None:
        state = proposing.with_importance_density(task, state, rng)
        needed = proposing.sample_variance(state) / _planning_cv(task) ** 2
        if not proposing.is_plain_best(state) and _pays_to_refine(task, state, needed):
            return state._replace(stage=Stage.PILOT, size=_pilot_size(task, state))
        if state.sampling.failures.size < 2 and not (state.learning.is_good or state.search.finds or state.has_failure):
            # That a proposal meets no failure says nothing of the probability; that the inputs meet none does.
            state = state._replace(sampling=state.sampling._replace(density=proposing.plain_density(state)))
    count, most_rows = pool.tally.count if pool else 0, batch_limit(task.dim + state.calls.margins.shape[1])
    if pool is None:
        more = _first_size(task, state)
        pool = _empty_pool(state, more)
    elif count < pool.planned <= 2 * count and state.size >= most_rows:
        more = pool.planned - count  # memory cut the last round short, so its plan stands
    else:
        most = count + remaining
        pool = pool._replace(
            planned=planned_count(cv_of(pool), state.target_cv, count, most, pool.tally.effective_size)
        )
        more = min(max(pool.planned - count, count // 10), count)
    size = task.batch_size * max(1, math.ceil(min(more, most_rows) / task.batch_size))
    return state._replace(stage=Stage.SAMPLE, pool=pool, size=min(size, remaining))


def cv_of(pool: SamplePool) -> float:
    """Samples that were drawn before a region was found have missed it, and the error allows for that."""
    if pool.since_find.count == pool.tally.count or not math.isfinite(pool.tally.cv):
        return pool.tally.cv
    lack = math.expm1(min(pool.since_find.log_mean - pool.tally.log_mean, 10)) if pool.since_find.failures else 1.0
    return math.hypot(pool.tally.cv, max(lack, 0))


def complaint(state: IntegralState, pool: SamplePool) -> str | None:
    """Why the error of these samples cannot be trusted, if it cannot."""
    return pool.tally.complaint(MIN_FAILURES if _is_plain(state) else LEAST_FAILURES)


def _with_unscreened(state: IntegralState, pool: SamplePool, query: Query, reply: Reply) -> SamplePool:
    """With what the samples say of this step alone, which the later steps of a service life rest on."""
    log_weights, prediction = query.log_weights + reply.log_likelihood, state.learning.prediction
    is_predicted = np.zeros(len(query.u), bool) if prediction is None else prediction.surrogate.margin(query.u) <= 0
    return pool._replace(
        unscreened=pool.unscreened.plus(np.where(reply.g <= 0, log_weights, -np.inf)),
        misjudged=pool.misjudged.plus(np.where(is_predicted != (reply.g <= 0), log_weights, -np.inf)),
    )


def _is_enough(state: IntegralState, pool: SamplePool) -> bool:
    if not pool.tally.failures:
        return pool.tally.count >= BLIND_SAMPLES and not state.is_common
    return may_stop(cv_of(pool), state.target_cv, pool.tally.count, pool.planned) and complaint(state, pool) is None


def _empty_pool(state: IntegralState, planned: int) -> SamplePool:
    is_uneven = (
        bool(state.sampling.variances or state.learning.coarse) or len(state.regions) > 0 or state.is_contradicted
    )
    tally = Tally(UNMET if is_uneven and not _is_plain(state) else 0.0)
    return SamplePool(tally, tally, planned)


def _planning_cv(task: Task) -> float:
    """The usual target, or a looser one for an integral that the question needs only roughly."""
    return USUAL_CV * max(task.integral.target_share, 1)


def _usual_count(tally: Tally) -> float:
    """The samples of this scatter that would reach the usual target."""
    return tally.count * (tally.sample_cv / USUAL_CV) ** 2


def _first_size(task: Task, state: IntegralState) -> int:
    """Most of the samples that are forecast for the usual target, or for a looser one."""
    failures, density = state.sampling.failures, state.sampling.density
    assert density is not None
    if density.is_plain:
        return LEAST_SAMPLES
    variance = failures.relative_variance(density.log_ratio) if failures.size > 1 else state.learning.variance
    wanted = 0.7 * min(variance, 100) / max(state.target_cv or 0, USUAL_CV) ** 2
    least = LEAST_PILOT if state.sampling.variances else LEAST_SAMPLES
    return round(max(wanted, least, min(GROWTH * (state.spent - task.dim), 10 * LEAST_PILOT)))


def _pays_to_refine(task: Task, state: IntegralState, samples: float) -> bool:
    """Whether these would cost more than all calls so far, with room left to do better.

    The bar doubles with each pilot since the best one, so that refining ends when it has stopped helping.
    """
    sampling = state.sampling
    if task.remaining(state) < 3 * _pilot_size(task, state) or len(sampling.variances) > 24:
        return False
    if state.learning.coarse and not proposing.has_missed(state):
        return False  # the coarse model's own run has refined the proposal, on far more samples
    if sampling.failures.size < 2 and len(sampling.levels) > 1:
        return sampling.levels[-1] < sampling.levels[-2]
    in_vain = len(sampling.variances) - 1 - int(np.argmin(sampling.variances)) if sampling.variances else 0
    return bool(samples > 2**in_vain * max(state.spent, LEAST_PILOT))


def _pilot_size(task: Task, state: IntegralState) -> int:
    """Enough for a fit to have an effective failure for each input, but a fair share of the calls at most."""
    variances = state.sampling.variances
    wanted = max(task.dim, 4 * LEAST_FAILURES) * (variances[-1] if variances else 4)
    wanted = max(min(wanted, GROWTH * state.spent), LEAST_PILOT)
    if len(state.search.lost):  # so many plain samples meet scattered failures again, at the rate that they have shown
        wanted = max(wanted, LEAST_FAILURES * state.spent / len(state.search.lost))
    return task.in_batches(min(wanted, max(task.remaining(state) / 4, LEAST_SAMPLES)))


def _with_strays(task: Task, state: IntegralState, query: Query, reply: Reply) -> IntegralState:
    """A failing sample that only the part in every direction could have drawn is a probe, and is followed like one."""
    density = state.sampling.density
    failing = query.u[(reply.g <= 0) & ~reply.is_refused & (reply.log_likelihood > -np.inf)]
    if density is None or density.is_plain or not task.integral.has_margin or not len(failing):
        return state
    assert isinstance(density.defence, Mixture)
    strays = failing[density.defence.responsibilities(failing)[:, -1] > 0.99] - state.density.centre
    return state._replace(search=state.search.with_suspects(strays, searching.search_settings(task, state).surrogate))


def _is_plain(state: IntegralState) -> bool:
    return state.sampling.density is not None and state.sampling.density.is_plain
