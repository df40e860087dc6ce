"""A rough forecast of the calls and rounds that a run still needs. It steers nothing."""

import math

from tailprob.methods.auto import estimating
from tailprob.methods.auto.state import Settings, Stage, State
from tailprob.methods.auto.tuning import FIRST_READ, GROWTH, LEAST_SAMPLES, READABLE, ROUGHLY_READABLE


def still_to_come(settings: Settings, state: State, size: int) -> tuple[int, int]:
    """The calls and the rounds after the present one, which has this `size`."""
    target, spent = settings.target_cv, state.spent + size
    if target is None:
        left = settings.budget - spent
        return left, math.ceil(math.log2(1 + left / spent))
    rounds: list[float] = []
    variance = state.learning.variance
    if state.stage is Stage.READ:
        return 0, 0
    if state.stage is Stage.LEARN:
        # A round of learning is taken to divide the variance by ten, and the first design to leave it at 1.
        variance = 1.0 if math.isinf(variance) else min(variance, 10) / 10
        while variance > READABLE:
            rounds.append(settings.in_batches(GROWTH * (spent + sum(rounds))))
            variance /= 10
    if state.stage in (Stage.LEARN, Stage.SEARCH):
        owed = settings.probes - state.hunt.clear - size * (state.stage is Stage.SEARCH)
        rounds += [max(owed, settings.batch_size)] * (owed > 0)
        if settings.plain_samples > state.plain_samples:
            rounds.append(settings.plain_samples - state.plain_samples)
        if variance < min(ROUGHLY_READABLE, state.least_unread / 2) and not state.sampling.drawn:
            return min(round(sum(rounds)) + max(FIRST_READ, settings.batch_size), settings.budget - spent), len(
                rounds
            ) + 1
    done = (state.pool.tally.count if state.pool else 0) + size * (state.stage is Stage.ESTIMATE)
    if state.pool and state.pool.tally.failures > 1:
        needed = state.pool.tally.count * (estimating.cv_of(state.pool) / target) ** 2
    else:
        needed = max(min([variance, *state.sampling.variances[-1:], 100]) / target**2, LEAST_SAMPLES)
    while done < needed:
        rounds.append(more := settings.batch_size * math.ceil(min(needed - done, done or needed) / settings.batch_size))
        done += more
    return min(round(sum(rounds)), settings.budget - spent), len(rounds)
