"""The READ stage: fresh calls on the surrogate's boundary, which show how far off it is.

If they bear it out, they make the estimate. If not, they train it, and the estimate by signs takes over in the end.
"""

import math

import numpy as np

from tailprob.basics.arrays import Rng
from tailprob.methods.auto import proposing, sizes
from tailprob.methods.auto.calls import Answer, Batch, Role
from tailprob.methods.auto.curve import curve_of
from tailprob.methods.auto.state import Reading, Settings, Stage, State
from tailprob.methods.auto.tuning import (
    FIRST_COARSE_READ,
    FIRST_READ,
    FORETOLD,
    LEAST_READ,
    LEAST_SAMPLES,
    READABLE,
    ROUGHLY_READABLE,
    USUAL_CV,
)


def is_possible(settings: Settings, state: State) -> bool:
    """Whether the margin may be smooth about a boundary that the surrogate knows, and better than at the last try."""
    known, calls = state.learning, state.calls
    if known.prediction is None or state.pool or state.sampling.variances or state.has_crashes:
        return False
    if settings.target_cv is None and settings.budget - state.spent > LEAST_SAMPLES:
        return False  # with so many calls to spend, its bias would come to outweigh the signs' error
    # A margin that moves in steps has the same value again and again, and no slope to read an error by.
    nearest = np.sort(calls.g[np.argsort(np.abs(calls.g))[:FIRST_READ]])
    if (np.diff(nearest) == 0).sum() > 1:
        return False
    if proposing.has_missed(state):
        return False
    if settings.budget - state.spent < 2 * FIRST_READ:
        return True  # so few samples would say less, however rough the surrogate is
    # A coarse model's forecast rests on few calls, so it always gets a try.
    is_due = settings.budget - state.spent < LEAST_SAMPLES or (known.coarse and state.least_unread == math.inf)
    is_promising = known.variance < min(ROUGHLY_READABLE, state.least_unread / 2)
    return bool(is_due or is_promising) and known.is_good and bool((calls.g <= 0).any())


def is_ripe(settings: Settings, state: State) -> bool:
    """Whether more training would save less than it costs. A small budget has room for one try only."""
    known, is_small = state.learning, state.spare(settings) < settings.probes - state.hunt.clear
    is_current = state.round > (is_small or settings.has_coarse) and known.finds == state.hunt.finds
    return is_current and known.variance < READABLE / (1 + 2 * is_small) and is_possible(settings, state)


def begun(settings: Settings, state: State) -> State:
    """With a first round, if the surrogate's own probability can be had."""
    reading, remaining = _opened(settings, state), settings.budget - state.spent
    if reading is None or remaining < LEAST_READ:
        return state._replace(least_unread=0.0)
    size = max(FIRST_COARSE_READ if state.learning.coarse else FIRST_READ, settings.batch_size)
    is_all = settings.target_cv is None or remaining < size + LEAST_READ
    return state._replace(stage=Stage.READ, reading=reading, size=remaining if is_all else size)


def _opened(settings: Settings, state: State) -> Reading | None:
    if (prediction := state.learning.prediction) is None:
        return None
    stand_in, proposal = prediction.surrogate, proposing.candidates(settings, state)
    cv = settings.target_cv or USUAL_CV
    curve = curve_of(settings.rng(1, state.round), stand_in, proposal, USUAL_CV, cv, stand_in.can_afford(cv))
    if curve is None or not sizes.has_band(curve) or curve.tally.complaint():
        return None
    known = state.learning
    # A surrogate learns from a reading that failed, but no correction takes the scatter out of a coarse model.
    scatter = state.unread_scatter if known.coarse else FORETOLD * min(known.variance, 1)
    return Reading(stand_in, proposal, curve, sizes.Sizes.none(), state.hunt.finds, known.variance, scatter)


def ask(state: State, rng: Rng) -> Batch:
    assert state.reading is not None
    return sizes.calls_for(rng, state.reading.curve, state.reading.stand_in, state.size)


def tell(settings: Settings, state: State, batch: Batch, answer: Answer) -> State:
    """A recalled round may come to a processor that had planned none."""
    reading = state.reading or _opened(settings, state)
    reading = reading and reading.with_round(batch, answer)
    calls = state.calls.with_rows(batch._replace(roles=np.full(len(batch.u), Role.TRAINING)), answer)
    return state._replace(reading=reading, calls=calls, screened=calls.size)


def planned(settings: Settings, state: State) -> State:
    """With another round, or as done; or without the reading, if it will not do."""
    reading, remaining = state.reading, settings.budget - state.spent
    assert reading is not None
    is_sound = reading.sizes.is_usable and reading.finds == state.hunt.finds and not state.has_crashes
    target, made = settings.target_cv or 0.0, len(reading.sizes.shifts)
    # Stopping at the first dip of the error would favour readings that have not met their large terms.
    if remaining < 1 or (is_sound and reading.cv <= target and made >= reading.planned):
        return state._replace(stage=Stage.DONE)
    room = target**2 - reading.least_cv**2
    more = made * (1.1 * reading.sampling_cv**2 / room - 1) if is_sound and room > 0 else math.inf
    other_way = min(
        cost_by_signs(state, max(target, 1e-3)), state.learning.coarse.calls if state.learning.coarse else math.inf
    )
    if more < min(other_way, remaining):
        size = min(settings.batch_size * math.ceil(max(min(more, made), LEAST_READ) / settings.batch_size), remaining)
        reading = reading._replace(planned=made + int(min(max(more, 0), 3 * made)))
        return state._replace(stage=Stage.READ, reading=reading, size=size)
    if remaining < FIRST_READ:  # the last few calls of a budget can do nothing else
        return state._replace(stage=Stage.READ if is_sound else Stage.DONE, size=remaining)
    scatter = reading.sampling_cv * math.sqrt(reading.sizes.count) if reading.sizes.count > 1 else 1.0
    return state._replace(reading=None, least_unread=reading.forecast, unread_scatter=scatter, is_estimated=False)


def cost_by_signs(state: State, cv: float) -> float:
    """They cost more than is forecast, and far more with a coarse model, whose errors are given a heavy tail."""
    return max(LEAST_SAMPLES, (5 if state.learning.coarse else 1.5) * state.learning.variance / cv**2)
