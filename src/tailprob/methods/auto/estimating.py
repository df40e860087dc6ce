"""The PILOT and ESTIMATE stages.

A round's share in the estimate is fixed before it is drawn: none for a pilot, and otherwise the same for every sample.
No round is dropped afterwards, whatever it shows.
"""

import math

import numpy as np

from tailprob.basics.arrays import Rng
from tailprob.methods.auto import proposing, searching
from tailprob.methods.auto.calls import Answer, Batch, Role
from tailprob.methods.auto.learning import regions
from tailprob.methods.auto.state import Pool, Settings, Stage, State
from tailprob.methods.auto.tuning import (
    BLIND_SAMPLES,
    GROWTH,
    LEAST_FAILURES,
    LEAST_PILOT,
    LEAST_SAMPLES,
    UNMET,
    USUAL_CV,
)
from tailprob.proposals.base import Mixture, StandardNormal
from tailprob.sampling.diagnostics import MIN_FAILURES, Tally
from tailprob.sampling.importance import batch_limit


def ask(settings: Settings, state: State) -> Batch:
    """A guide's samples are one stream, so they do not depend on how it is cut into rounds."""
    guide, first = state.sampling.guide, state.sampling.recent.count
    assert guide is not None
    chunk = 16 if guide.surrogate else max(16, min(1024, 2**17 // settings.dim))
    parts = [
        guide.draw(settings.rng(0, state.sampling.drawn - first + start), chunk, start)
        for start in range(first - first % chunk, first + state.size, chunk)
    ]
    u, log_weights = (np.concatenate(column)[first % chunk :][: state.size] for column in zip(*parts))
    return Batch.of(u, Role.PILOT if state.stage is Stage.PILOT else Role.SAMPLE, log_weights)


def tell(settings: Settings, state: State, batch: Batch, answer: Answer, rng: Rng) -> State:
    if state.sampling.guide is None:
        state = proposing.with_guide(settings, state, rng)
    if state.pool is None and state.stage is Stage.ESTIMATE:
        state = state._replace(pool=_empty_pool(state, len(batch.u)))
    log_terms = np.where(answer.g <= 0, batch.log_weights, -np.inf)
    recent, pool = state.sampling.recent.plus(log_terms), state.pool
    if state.stage is Stage.ESTIMATE and pool is not None:
        pool = pool._replace(tally=pool.tally.plus(log_terms), since_find=pool.since_find.plus(log_terms))
    state = _with_strays(settings, state, batch, answer)
    state = state._replace(
        sampling=state.sampling._replace(recent=recent, drawn=state.sampling.drawn + len(batch.u)), pool=pool
    )
    needed = _usual_count(recent) if recent.failures > 1 else math.inf
    if pool and pool.tally.failures > 1:
        needed = max(needed, _usual_count(pool.tally))
    # A new fit costs time and no call, so it is made whenever much sampling is still to come.
    is_scattered = needed > 2 * max(pool.tally.count if pool else 0, LEAST_PILOT)
    if (
        pool
        and _is_plain(state)
        and recent.count * math.exp(min(state.log_probability, 0)) > 4 * recent.failures + LEAST_FAILURES
    ):
        # Failure is far rarer than it seemed, so plain samples were the wrong choice.
        known, pool = state.learning._replace(is_dropped=True), pool._replace(since_find=Tally())
        return proposing.adapted(
            settings, state._replace(learning=known, pool=pool, is_common=False), batch, answer, rng
        )
    if state.stage is Stage.PILOT or (is_scattered and not _is_plain(state)):
        return proposing.adapted(settings, state, batch, answer, rng)
    return state


def planned(settings: Settings, state: State, rng: Rng) -> State:
    """With the next round of samples, or as done."""
    remaining, pool = settings.budget - state.spent, state.pool
    if remaining <= 0 or (pool and _is_enough(settings, state, pool)):
        return state._replace(stage=Stage.DONE)
    if state.sampling.guide is None:
        state = proposing.with_guide(settings, state, rng)
        needed = proposing.variance(state) / USUAL_CV**2
        if not proposing.is_plain_best(state) and _pays_to_refine(settings, state, needed):
            return state._replace(stage=Stage.PILOT, size=_pilot_size(settings, state))
        if state.sampling.failures.size < 2 and not state.learning.is_good and not state.hunt.finds:
            state = _without_a_failure(settings, state)
    count = pool.tally.count if pool else 0
    if pool is None:
        pool = _empty_pool(state, more := _first_size(settings, state))
    elif count < pool.planned <= 2 * count and state.size >= _most_rows(settings, state):
        more = pool.planned - count  # memory cut the last round short, so its plan stands
    else:
        pool = pool._replace(planned=_samples_needed(settings, pool))
        more = min(max(pool.planned - count, count // 10), count)
    size = settings.batch_size * max(1, math.ceil(min(more, _most_rows(settings, state)) / settings.batch_size))
    return state._replace(stage=Stage.ESTIMATE, pool=pool, size=min(size, remaining))


def cv_of(pool: Pool) -> float:
    """Samples that were drawn before a region was found have missed it, and the error allows for that."""
    if pool.since_find.count == pool.tally.count:
        return pool.tally.cv
    lack = math.expm1(min(pool.since_find.log_mean - pool.tally.log_mean, 10)) if pool.since_find.failures else 1.0
    return math.hypot(pool.tally.cv, max(lack, 0))


def complaint(state: State, pool: Pool) -> str | None:
    return pool.tally.complaint(MIN_FAILURES if _is_plain(state) else LEAST_FAILURES)


def _empty_pool(state: State, planned: int) -> Pool:
    is_uneven = bool(state.sampling.variances or state.learning.coarse) or len(regions(state)) > 0
    tally = Tally(UNMET * (is_uneven and not _is_plain(state)))
    return Pool(tally, tally, planned)


def _is_enough(settings: Settings, state: State, pool: Pool) -> bool:
    """Stopping at the first dip of the error would favour runs that have not yet met their large weights.

    So the samples before the last round must themselves have forecast that this many would do.
    """
    if not pool.tally.failures:
        return pool.tally.count >= BLIND_SAMPLES and not state.is_common
    if settings.target_cv is None or pool.tally.count < pool.planned:
        return False
    return cv_of(pool) <= settings.target_cv and complaint(state, pool) is None


def _usual_count(tally: Tally) -> float:
    """The samples of this scatter that would reach the usual target."""
    return tally.count * (tally.sample_cv / USUAL_CV) ** 2


def _samples_needed(settings: Settings, pool: Pool) -> int:
    if settings.target_cv is None or not math.isfinite(cv := cv_of(pool)):
        return settings.budget
    shortfall = max(1.03 * (cv / settings.target_cv) ** 2, MIN_FAILURES / pool.tally.effective_size)
    return math.ceil(min(pool.tally.count * shortfall, settings.budget))


def _first_size(settings: Settings, state: State) -> int:
    """Most of the samples that are forecast for the usual target, or for a looser one."""
    failures, guide = state.sampling.failures, state.sampling.guide
    assert guide is not None
    if _is_plain(state):
        return LEAST_SAMPLES
    variance = failures.relative_variance(guide.log_ratio) if failures.size > 1 else state.learning.variance
    wanted = 0.7 * min(variance, 100) / max(settings.target_cv or 0, USUAL_CV) ** 2
    least = max(
        LEAST_PILOT if state.sampling.variances else LEAST_SAMPLES,
        min(GROWTH * (state.spent - settings.dim), 10 * LEAST_PILOT),
    )
    return round(max(wanted, least))


def _pays_to_refine(settings: Settings, state: State, samples: float) -> bool:
    """Whether these would cost more than all calls so far, with room left to do better.

    The bar doubles with each pilot since the best one, so that refining ends when it has stopped helping.
    """
    sampling, size = state.sampling, _pilot_size(settings, state)
    if settings.budget - state.spent < 3 * size or len(sampling.variances) > 24:
        return False
    if state.learning.coarse and not proposing.has_missed(state):
        return False  # the coarse model's own run has refined the proposal, on far more samples
    if sampling.failures.size < 2 and len(sampling.levels) > 1:
        return sampling.levels[-1] < sampling.levels[-2]
    in_vain = len(sampling.variances) - 1 - int(np.argmin(sampling.variances)) if sampling.variances else 0
    return bool(samples > 2**in_vain * max(state.spent, LEAST_PILOT))


def _pilot_size(settings: Settings, state: State) -> int:
    """Enough for a fit to have an effective failure for each input, but a fair share of the calls at most."""
    variances = state.sampling.variances
    wanted = max(settings.dim, 4 * LEAST_FAILURES) * (variances[-1] if variances else 4)
    wanted = max(min(wanted, GROWTH * state.spent), LEAST_PILOT)
    if len(state.hunt.lost):  # so many plain samples meet scattered failures again, at the rate that they have shown
        wanted = max(wanted, LEAST_FAILURES * state.spent / len(state.hunt.lost))
    return settings.in_batches(min(wanted, max((settings.budget - state.spent) / 4, LEAST_SAMPLES)))


def _without_a_failure(settings: Settings, state: State) -> State:
    """That a proposal meets no failure says nothing of the probability; that the inputs meet none does."""
    guide = state.sampling.guide
    if guide is None or (state.calls.g <= 0).any():
        return state
    plain = StandardNormal(settings.dim)
    return state._replace(sampling=state.sampling._replace(guide=guide._replace(defence=plain, candidates=plain)))


def _with_strays(settings: Settings, state: State, batch: Batch, answer: Answer) -> State:
    """A sample that only the share in every direction could have drawn is a probe, and is followed like one."""
    guide, failed = state.sampling.guide, np.flatnonzero((answer.g <= 0) & ~answer.is_refused)
    if guide is None or not isinstance(guide.defence, Mixture) or not len(failed):
        return state
    strays = batch.u[failed][guide.defence.responsibilities(batch.u[failed])[:, -1] > 0.99]
    return state._replace(hunt=state.hunt.with_suspects(strays, searching.brief(settings, state).surrogate))


def _is_plain(state: State) -> bool:
    return state.sampling.guide is not None and isinstance(state.sampling.guide.defence, StandardNormal)


def _most_rows(settings: Settings, state: State) -> int:
    return batch_limit(settings.dim + state.calls.margins.shape[1])
