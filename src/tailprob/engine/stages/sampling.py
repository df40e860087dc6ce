"""The PILOT and SAMPLE stages: the estimate by importance sampling.

    I = (1 / N) sum of w(u_i) 1{g(u_i) <= 0} phi(u_i) / q(u_i)

The points u_i are drawn from the importance density q, and phi is the standard normal density. The true model gives
every margin g and every weight w, which is a likelihood or survival of earlier steps. A pilot is a round that only
improves q. A "plain" density is that of the inputs themselves.

A round's share in the estimate is fixed before it is drawn: none for a pilot, and otherwise the same for every sample.
No round is dropped afterwards, whatever it shows.

`state` is the progress of one integral (one of the probabilities that a run estimates), and `task` has its definition
and its share of the budget in this round. A `query` has the points that an integral asks for in one round, and its
`reply` has the model's values there. The "pool" tallies the samples that make up the estimate, and a "cv" is a
coefficient of variation. The "defensive mixture" is the part of q that ignores the surrogate, which is a cheap
predictor of g. "Evidence" is observed data, whose likelihood weights the inputs. In a service life each time step has
an integral, which counts "first failures": those with no failure at an earlier step.
"""

import math

import numpy as np

from tailprob.basics.arrays import Array, Rng
from tailprob.engine.calls import Query, Reply, Role
from tailprob.engine.stages import proposing, searching
from tailprob.engine.state import IntegralState, SamplePool, Stage
from tailprob.engine.task import Task
from tailprob.engine.tuning import (
    BLIND_SAMPLES,
    BOUND_FACTOR,
    GROWTH,
    LEAST_FAILURES,
    LEAST_PILOT,
    LEAST_SAMPLES,
    UNMET,
    USUAL_CV,
)
from tailprob.proposals.base import Mixture
from tailprob.sampling.diagnostics import MIN_FAILURES, Tally
from tailprob.sampling.importance import batch_limit
from tailprob.sampling.stopping import may_stop, planned_count

# A step of a service life gets an upper bound after this many failures of which none is a first failure. More would
# tighten the bound, and cost calls.
_SCREENED_FAILURES = 400

# A cheap model can afford this many.
_SCREENED_CHEAP_FAILURES = 2500

# An integral gets an upper bound after this many failures of which the evidence allows none. More would tighten the
# bound, and cost calls.
_RULED_OUT_FAILURES = 100

# Samples are drawn in chunks with a random stream each. Small chunks waste little of a surrogate's time.
_SMALLEST_CHUNK = 16

# Without a surrogate a chunk has up to this many samples, since each stream takes time to start.
_LARGEST_CHUNK = 1024

# Such a chunk holds no more than about this many numbers, which bounds its memory.
_NUMBERS_IN_A_CHUNK = 2**17

# The first round has this share of the forecast samples. More would save a round, and overshoot more often.
_FIRST_ROUND_SHARE = 0.7

# The first round is sized for a relative variance of at most this, since a larger forecast is unreliable.
MOST_FORECAST_VARIANCE = 100

# With a cheap model that limit is this, since a round that is too large costs less than a further one.
_MOST_CHEAP_VARIANCE = 1000

# A cheap model's first round also has this many times the forecast samples, since a pilot's forecast runs low.
_CHEAP_SURPLUS = 1.6

# Refining ends after this many densities, so that a model that defeats every fit still gets an estimate.
_MOST_DENSITIES = 24

# A failure is a stray if it came from the widest part of the defensive mixture with more than this chance. Less would
# spend calls on following failures in known regions.
_STRAY_CHANCE = 0.99


def ask(task: Task, state: IntegralState) -> Query:
    """Return the next `state.size` samples of the importance density.

    A density's samples are one stream of fixed chunks, so they do not depend on how it is cut into rounds.
    """
    density = state.sampling.density
    assert density is not None
    chunk_size = _SMALLEST_CHUNK
    if not density.prediction:
        chunk_size = max(_SMALLEST_CHUNK, min(_LARGEST_CHUNK, _NUMBERS_IN_A_CHUNK // task.dim))
    position = state.sampling.recent.count
    offset = position % chunk_size
    of_earlier_densities = state.sampling.drawn - position
    chunks = [
        density.draw(task.rng(0, of_earlier_densities + start), chunk_size, start)
        for start in range(position - offset, position + state.size, chunk_size)
    ]
    u, log_weights = (np.concatenate(column)[offset:][: state.size] for column in zip(*chunks))
    return Query.of(u, Role.PILOT if state.stage is Stage.PILOT else Role.SAMPLE, log_weights)


def terms_of(query: Query, reply: Reply) -> tuple[Array, Array | None]:
    """Return the logarithm of the size of each sample's term in the estimate, and the term's sign.

    Both arrays have a value for each sample. A safe sample has the log size minus infinity. The sign is 1 except in a
    service life, where the unbiased estimate of surviving the earlier steps can be 0 or negative. Where all signs
    are 1, they are given as None.
    """
    if reply.earlier_steps is None:
        counts = reply.g <= 0 if reply.has_survived is None else (reply.g <= 0) & reply.has_survived
        return np.where(counts, query.log_weights + reply.log_likelihood, -np.inf), None
    survival = reply.survival()
    with np.errstate(divide="ignore"):
        log_sizes = query.log_weights + reply.log_likelihood + np.log(np.abs(survival))
    return np.where(reply.g <= 0, log_sizes, -np.inf), np.sign(survival)


def tell(task: Task, state: IntegralState, query: Query, reply: Reply, rng: Rng) -> IntegralState:
    """Return the state with this round's samples tallied, and with a refitted proposal where that is due.

    `state.sampling` gets the round's counts and its tally, and `state.pool` gets the samples unless they are a pilot.
    Any residual correction is discarded, and failures outside the known regions are handed to the search for failure
    regions. The proposal is refitted after a pilot, while much sampling is still to come, or if plain samples fail far
    less often than expected.
    """
    is_pilot = state.last_stage is Stage.PILOT
    state = state._replace(correction=None)
    if state.sampling.density is None:
        state = proposing.with_importance_density(task, state, rng)
    log_terms, signs = terms_of(query, reply)
    pool = state.pool
    if not is_pilot:
        pool = pool or _empty_pool(state, len(query.u))
        tally = pool.tally.plus(log_terms, signs)
        since_find = tally if pool.since_find is pool.tally else pool.since_find.plus(log_terms, signs)
        pool = pool._replace(tally=tally, since_find=since_find)
        if task.question.survival is not None:
            pool = _with_unscreened(state, pool, query, reply)
    recent = pool.tally if pool and state.plan else state.sampling.recent.plus(log_terms, signs)
    is_ruled_out = (reply.g <= 0) & (reply.log_likelihood == -np.inf)
    sampling = state.sampling._replace(
        recent=recent,
        drawn=state.sampling.drawn + len(query.u),
        ruled_out=state.sampling.ruled_out + int(is_ruled_out.sum()),
    )
    if state.plan is not None:
        # A cheap model's density was tuned by its search, and more samples cost less than a new fit.
        return state._replace(sampling=sampling, pool=pool)
    state = _with_stray_failures(task, state, query, reply)._replace(sampling=sampling, pool=pool)

    expected_failures = recent.count * math.exp(min(state.log_probability, 0))
    if pool and _is_plain(state) and expected_failures > 4 * recent.failures + LEAST_FAILURES:
        # Failure is far rarer than it seemed, so plain samples were the wrong choice.
        learning = state.learning._replace(is_dropped=True)
        state = state._replace(learning=learning, pool=pool._replace(since_find=Tally()), is_common=False)
        return proposing.adapt_proposal(task, state, query, reply, rng)

    needed = _usual_count(recent) if recent.failures > 1 else math.inf
    if pool and pool.tally.failures > 1:
        # The pool's error also allows for a weight that has not come up, so one large weight calls for a new fit.
        needed = max(needed, pool.tally.count * (pool.tally.cv / USUAL_CV) ** 2)
    # A new fit costs time and no call, so it is made whenever much sampling is still to come.
    has_far_to_go = needed > 2 * max(pool.tally.count if pool else 0, LEAST_PILOT)
    if is_pilot or (has_far_to_go and not _is_plain(state)):
        return proposing.adapt_proposal(task, state, query, reply, rng)
    return state


def plan_next_round(task: Task, state: IntegralState, rng: Rng) -> IntegralState:
    """Return the state with a pilot or a round of samples planned, or as done."""
    log_bound = _log_bound(state)
    if log_bound is not None:
        return state._replace(stage=Stage.DONE, log_bound=log_bound)
    if task.remaining(state) <= 0 or (state.pool and _is_enough(state, state.pool)):
        return state._replace(stage=Stage.DONE)
    if state.sampling.density is None:
        state = proposing.with_importance_density(task, state, rng)
        needed = proposing.sample_variance(state) / _planning_cv(task) ** 2
        if not proposing.is_plain_best(state) and _pays_to_refine(task, state, needed):
            return state._replace(stage=Stage.PILOT, size=_pilot_size(task, state))
        # Here neither the samples, a good surrogate, the search nor any other call has shown where failure is.
        if state.sampling.failures.size < 2 and not (state.learning.is_good or state.search.finds or state.has_failure):
            # That a proposal meets no failure says nothing of the probability; that the inputs meet none does.
            state = state._replace(sampling=state.sampling._replace(density=proposing.plain_density(state)))
    return _with_sample_round(task, state)


def _log_bound(state: IntegralState) -> float | None:
    """Return a log upper bound if many samples have failed and none of them counts, or else None.

    A failure does not count if an earlier step of a service life failed too, or if the evidence rules its point out.
    """
    pool = state.pool
    most_screened = _SCREENED_FAILURES if state.plan is None else _SCREENED_CHEAP_FAILURES
    if pool and not pool.tally.failures and pool.unscreened.failures >= most_screened:
        # Every failure at this step of a service life had failed at an earlier step too.
        log_step_probability = pool.unscreened.log_mean - state.density.log_evidence
        # If none of n effective samples counts, their share is taken to be under BOUND_FACTOR / n.
        return log_step_probability + math.log(BOUND_FACTOR / pool.unscreened.effective_size)
    # `sampling.failures` grows only when a proposal is refitted, so the pool may hold failures that it lacks.
    has_allowed_failure = state.sampling.failures.size > 0 or (pool is not None and pool.tally.failures > 0)
    if state.sampling.ruled_out >= _RULED_OUT_FAILURES and not has_allowed_failure:
        # The samples were aimed at failures that the evidence allows, and met only others.
        return state.log_probability + math.log(BOUND_FACTOR / state.sampling.ruled_out)
    return None


def _with_sample_round(task: Task, state: IntegralState) -> IntegralState:
    """Return the state in the SAMPLE stage, with the size of its next round."""
    remaining = task.remaining(state)
    pool = state.pool
    count = pool.tally.count if pool else 0
    most_rows = batch_limit(task.dim + state.calls.margins.shape[1])
    if pool is None:
        wanted = _first_size(task, state)
        pool = _empty_pool(state, wanted)
    elif count < pool.planned <= 2 * count and state.size >= most_rows:
        # Memory cut the last round short, so its plan stands.
        wanted = pool.planned - count
    else:
        planned = planned_count(cv_of(pool), state.target_cv, count, count + remaining, pool.tally.effective_size)
        planned = max(planned, _least_samples(state))
        pool = pool._replace(planned=planned)
        # A round adds at least a tenth to the samples, and at most doubles them.
        wanted = min(max(planned - count, count // 10), count)
    size = task.batch_size * max(1, math.ceil(min(wanted, most_rows) / task.batch_size))
    return state._replace(stage=Stage.SAMPLE, pool=pool, size=min(size, remaining))


def cv_of(pool: SamplePool) -> float:
    """Return the coefficient of variation of the pool's estimate.

    Samples that were drawn before a failure region was found have missed it. So the error includes the share by which
    the later samples alone give more than the whole pool.
    """
    if pool.since_find.count == pool.tally.count or not math.isfinite(pool.tally.cv):
        return pool.tally.cv
    missed_share = (
        math.expm1(min(pool.since_find.log_mean - pool.tally.log_mean, 10)) if pool.since_find.failures else 1.0
    )
    return math.hypot(pool.tally.cv, max(missed_share, 0))


def complaint(state: IntegralState, pool: SamplePool) -> str | None:
    """Return why the error of the pool's estimate cannot be trusted, or None if it can."""
    if not _is_plain(state) and pool.tally.count < _least_samples(state):
        return f"The {pool.tally.count:,} samples are too few to meet all the failures that the search has found"
    return pool.tally.complaint(MIN_FAILURES if _is_plain(state) else LEAST_FAILURES)


def _with_unscreened(state: IntegralState, pool: SamplePool, query: Query, reply: Reply) -> SamplePool:
    """Return the pool with this round added to the two tallies that a service life's later steps rest on.

    `unscreened` tallies every failure at this step, whether or not an earlier step failed too. `misjudged` tallies the
    samples at which the surrogate and the model disagree on failure.
    """
    log_weights = query.log_weights + reply.log_likelihood
    fails = reply.g <= 0
    pool = pool._replace(unscreened=pool.unscreened.plus(np.where(fails, log_weights, -np.inf)))
    if state.plan is not None:
        return pool  # A cheap model has no surrogate to misjudge a sample.
    prediction = state.learning.prediction
    is_predicted = np.zeros(len(query.u), bool) if prediction is None else prediction.surrogate.margin(query.u) <= 0
    return pool._replace(misjudged=pool.misjudged.plus(np.where(is_predicted != fails, log_weights, -np.inf)))


def _is_enough(state: IntegralState, pool: SamplePool) -> bool:
    """Return whether sampling may stop: the target is met, or very many samples have met no failure."""
    if pool.tally.count < _least_samples(state):
        return False
    if not pool.tally.failures:
        is_screening = state.plan is not None and pool.unscreened.failures > 0
        return pool.tally.count >= BLIND_SAMPLES and not state.is_common and not is_screening
    return may_stop(cv_of(pool), state.target_cv, pool.tally.count, pool.planned) and complaint(state, pool) is None


def _least_samples(state: IntegralState) -> int:
    """Return the number of samples that a cheap model's plan asks for whatever the target, or 0 without one."""
    return 0 if state.plan is None else state.plan.least_samples


def _empty_pool(state: IntegralState, planned: int) -> SamplePool:
    """Return a pool without samples, which may stop at `planned` of them.

    Where the weights may be uneven, its error allows for one more large weight (Fay and Feuer 1997).
    """
    # They may be with a cheap or a coarse model, after a refit, with regions from the search, or after large residuals.
    is_uneven = bool(state.plan or state.sampling.variances or state.learning.coarse)
    is_uneven = is_uneven or len(state.regions) > 0 or state.is_contradicted
    # The allowance is for a weight of UNMET times the largest so far.
    tally = Tally(unmet=UNMET if is_uneven and not _is_plain(state) else 0.0)
    return SamplePool(tally=tally, since_find=tally, planned=planned)


def _planning_cv(task: Task) -> float:
    """Return the usual target cv, or a looser one for an integral that the question needs only roughly."""
    return USUAL_CV * max(task.integral.target_share, 1)


def _usual_count(tally: Tally) -> float:
    """Return how many samples with the scatter of this tally would reach the usual target cv."""
    return tally.count * (tally.sample_cv / USUAL_CV) ** 2


def _first_size(task: Task, state: IntegralState) -> int:
    """Return the size of the first round: most of the samples that are forecast for the usual or a looser target."""
    if state.plan is not None:
        forecast = min(state.plan.variance, _MOST_CHEAP_VARIANCE) / (state.target_cv or USUAL_CV) ** 2
        return max(round(forecast * (1 if state.plan.is_plain else _CHEAP_SURPLUS)), state.plan.least_samples)
    failures = state.sampling.failures
    density = state.sampling.density
    assert density is not None
    if density.is_plain:
        return LEAST_SAMPLES
    variance = failures.relative_variance(density.log_ratio) if failures.size > 1 else state.learning.variance
    wanted = _FIRST_ROUND_SHARE * min(variance, MOST_FORECAST_VARIANCE) / max(state.target_cv or 0, USUAL_CV) ** 2
    least = LEAST_PILOT if state.sampling.variances else LEAST_SAMPLES
    share_of_spent = min(GROWTH * (state.spent - task.dim), 10 * LEAST_PILOT)
    return round(max(wanted, least, share_of_spent))


def _pays_to_refine(task: Task, state: IntegralState, samples: float) -> bool:
    """Return whether a pilot should come first, given that the present density needs this many `samples`.

    It should if they would cost more than all calls so far, and the budget has room for three pilots. That threshold
    doubles with each pilot since the one with the least variance, so that refining ends when it has stopped helping.
    """
    sampling = state.sampling
    if task.remaining(state) < 3 * _pilot_size(task, state) or len(sampling.variances) > _MOST_DENSITIES:
        return False
    if state.learning.coarse and not proposing.has_missed(state):
        # The run on the coarse model has refined the proposal already, on far more samples.
        return False
    if sampling.failures.size < 2 and len(sampling.levels) > 1:
        # Without failures, pilots go on for as long as they come nearer to failure.
        return sampling.levels[-1] < sampling.levels[-2]
    pilots_since_best = len(sampling.variances) - 1 - int(np.argmin(sampling.variances)) if sampling.variances else 0
    return bool(samples > 2**pilots_since_best * max(state.spent, LEAST_PILOT))


def _pilot_size(task: Task, state: IntegralState) -> int:
    """Return the number of samples in the next pilot, in whole batches.

    It aims at one effective failure for each input, and at 4 LEAST_FAILURES among few inputs. It takes at most the
    share GROWTH of the calls so far, but at least LEAST_PILOT, and more if scattered failures must be met again. Above
    all, it is limited to a quarter of the remaining calls, or to LEAST_SAMPLES if that is more.
    """
    variances = state.sampling.variances
    wanted_failures = max(task.dim, 4 * LEAST_FAILURES)
    samples_per_failure = variances[-1] if variances else 4
    wanted = max(min(wanted_failures * samples_per_failure, GROWTH * state.spent), LEAST_PILOT)
    if len(state.search.lost):
        # So many plain samples meet scattered failures again, at the rate that those have shown.
        wanted = max(wanted, LEAST_FAILURES * state.spent / len(state.search.lost))
    return task.in_batches(min(wanted, max(task.remaining(state) / 4, LEAST_SAMPLES)))


def _with_stray_failures(task: Task, state: IntegralState, query: Query, reply: Reply) -> IntegralState:
    """Return the state with the failing samples that lie in no known region handed to the search.

    These are the ones that only the defensive mixture's last part, which reaches in every direction, could have drawn.
    """
    density = state.sampling.density
    failing = query.u[(reply.g <= 0) & ~reply.is_refused & (reply.log_likelihood > -np.inf)]
    if density is None or density.is_plain or not task.integral.has_margin or not len(failing):
        return state
    assert isinstance(density.defensive, Mixture)
    is_stray = density.defensive.responsibilities(failing)[:, -1] > _STRAY_CHANCE
    strays = failing[is_stray] - state.density.centre
    return state._replace(search=state.search.with_suspects(strays, searching.search_settings(task, state).surrogate))


def _is_plain(state: IntegralState) -> bool:
    """Return whether the samples are drawn from the inputs' own density."""
    return state.sampling.density is not None and state.sampling.density.is_plain
