"""The LEARN stage: training a surrogate where its doubt holds the most probability."""

import math

import numpy as np
from scipy import special
from scipy.stats import qmc

from tailprob.basics.arrays import Array, Rng, draw_indices, floats, log_sum, normalised, unit_rows
from tailprob.methods.auto import own_check
from tailprob.methods.auto.calls import Answer, Batch, Calls, Role
from tailprob.methods.auto.corrected import Corrected, on_the_boundary, prediction_for
from tailprob.methods.auto.prediction import Prediction, descend, prediction_of
from tailprob.methods.auto.state import Learning, Settings, State
from tailprob.methods.auto.surrogate import Surrogate
from tailprob.methods.auto.tuning import (
    BLIND_ROUNDS,
    FIRST_CALLS,
    FIRST_COARSE_READ,
    GROWTH,
    MOST_FITTED,
    OWN_SHARE,
    PAYBACK,
    USUAL_CV,
)
from tailprob.proposals.clusters import spread_out
from tailprob.proposals.regions import FEW_DIMENSIONS
from tailprob.regions.box import box_points
from tailprob.regions.coverage import index_of, log_masses
from tailprob.regions.stencils import gradient_from, stencil
from tailprob.regions.tuning import CLOSE, MATTERS, SURE


def design_size(settings: Settings, *, is_for_coarse: bool = False) -> int:
    if is_for_coarse:
        return min(max(FIRST_CALLS, settings.batch_size), settings.budget // 3)
    is_fitted = not settings.has_gradient and settings.dim <= MOST_FITTED
    wanted = max(FIRST_CALLS + settings.dim * is_fitted, 2 * FIRST_CALLS, settings.batch_size)
    # A small budget gives it a third, or up to half where that is needed to show a linear trend at all.
    return min(wanted, max(settings.budget // 3, min(settings.dim + FIRST_CALLS // 2, settings.budget * 9 // 20)))


def ask(settings: Settings, state: State, rng: Rng) -> Batch:
    repeats = own_check.repeats(state)
    if state.learning.surrogate is None:
        return _first_design(settings, state, rng).joined(repeats)
    return _training(settings, state._replace(spent=state.spent + len(repeats.u)), rng, len(repeats.u)).joined(repeats)


def _training(settings: Settings, state: State, rng: Rng, riders: int) -> Batch:
    learning, spare = state.learning, state.spare(settings)
    is_far_off = min(learning.variance / USUAL_CV**2, spare) > 20 * state.calls.size
    count = min(
        GROWTH * (1 + is_far_off) * _paid(state.calls.among(state.calls.in_focus), stored_share=1),
        learning.variance / USUAL_CV**2 / 2,
    )
    count = max(settings.in_batches(count) - settings.riders * (state.round == 1) - riders, 1)
    count = min(count, spare, max(_most_training(settings, state) - learning.trained, settings.batch_size))
    # Among many inputs, values show a bent model's directions slowly, and differences show one at once.
    wants_slope = is_far_off and not settings.has_gradient and not learning.coarse
    if wants_slope and FEW_DIMENSIONS < settings.dim < min(2 * count, spare / 4):
        return _with_slope(settings, state, rng, _points(settings, state, rng, settings.in_batches(count / 4)))
    batch = Batch.of(_points(settings, state, rng, count), Role.TRAINING)
    return _with_own_gradients(settings, state, batch)


def tell(settings: Settings, state: State, batch: Batch, answer: Answer) -> State:
    learning, calls, hunt = state.learning, state.calls, state.hunt
    is_difference = batch.roles == Role.DIFFERENCE
    gradients = answer.gradients
    if is_difference.any() and np.isfinite(answer.g[is_difference]).all():
        gradients = floats([gradient_from(batch.u[is_difference], answer.g[is_difference])[0]])
    learning = learning._replace(wants_design=False)
    is_repeat, has_stored = batch.roles == Role.REPEAT, (calls.roles == Role.STORED).any()
    if mismatch := own_check.mismatch(calls, batch, answer):
        learning, calls = learning._replace(own_mismatch=mismatch), calls.among(calls.roles != Role.OWN)
        learning = learning._replace(
            surrogate=None, prediction=None, seen=0, wants_design=Role.PLAIN not in batch.roles
        )
    elif not state.round and has_stored and learning.surrogate and _contradicts(learning.surrogate, batch, answer):
        learning, hunt = Learning(has_overruled_store=True, wants_design=True), hunt.restarted()
        calls = Calls.none(settings.dim)
    hunt = hunt.with_refusals(batch.u[answer.is_refused])
    hunt, rank = hunt.with_normals(-unit_rows(np.nan_to_num(gradients, posinf=0, neginf=0))), hunt.span.shape[1]
    if learning.surrogate is not None:
        learning = learning._replace(
            rounds=learning.rounds + 1,
            blind_rounds=learning.blind_rounds + _is_blind(state),
            trained=learning.trained + int((~is_difference).sum()),
            finds=hunt.finds,
        )
    if learning.set_aside and not state.round:  # its first design was sized for the coarse model
        learning = learning._replace(wants_design=design_size(settings) > 2 * len(batch.u))
    plain = answer.g[batch.roles == Role.PLAIN]
    return state._replace(
        calls=calls.with_rows(batch, answer, ~is_difference & ~(is_repeat & (not mismatch))),
        learning=learning._replace(wants_gradients=hunt.span.shape[1] > rank),
        hunt=hunt,
        is_common=bool(len(plain)) and (plain <= 0).mean() > 0.6,
    )


def refitted(settings: Settings, state: State, rng: Rng) -> State:
    """With a surrogate that has seen every call, unless it was dropped."""
    learning, calls = state.learning, state.calls
    if learning.is_dropped or learning.seen == calls.size or (calls.in_focus.sum() < FIRST_CALLS / 2):
        return state
    if learning.wants_design:
        return state
    if learning.coarse is not None:
        # Samples are kept for their large weights, so they would overstate its error.
        if learning.surrogate and not (calls.roles[learning.seen :] == Role.TRAINING).any():
            return state._replace(learning=learning._replace(seen=calls.size))
        stand_in = Corrected(learning.coarse, settings.features, calls)
        prediction = prediction_for(rng, stand_in, learning.prediction)
        return state._replace(learning=learning._replace(surrogate=stand_in, prediction=prediction, seen=calls.size))
    surrogate = Surrogate(
        settings.features, calls, state.hunt.normals, index_of(state.log_probability), learning.surrogate
    )
    prediction = prediction_of(rng, surrogate, settings.steps, regions(state), learning.prediction)
    is_distant = ~calls.in_focus[learning.seen :] & (calls.g[learning.seen :] > 0)
    saving = settings.dim * len(state.hunt.walks)
    if is_distant.all() and learning.prediction and prediction and _is_no_gain(learning.prediction, prediction, saving):
        return state._replace(learning=learning._replace(seen=calls.size))
    return state._replace(learning=learning._replace(surrogate=surrogate, prediction=prediction, seen=calls.size))


def without_coarse(settings: Settings, state: State, reason: str) -> State:
    """A surrogate starts from the calls so far, with a first design of its own if they are too few."""
    old = state.learning
    is_short = state.calls.in_focus.sum() < design_size(settings) / 2 and state.spare(settings) >= design_size(settings)
    known = Learning(wants_design=bool(is_short), set_aside=reason, own_mismatch=old.own_mismatch)
    # No probe has gone where the coarse model foresaw failure, and a surrogate may not know those places.
    return state._replace(
        hunt=state.hunt.restarted(), learning=known, least_unread=math.inf, sampling=state.sampling._replace(first=None)
    )


def _is_no_gain(old: Prediction, new: Prediction, saving: int) -> bool:
    """Safe probes can blur a fit where it matters. They are worth that if they point to a new failure.

    They may also explain failures, which would be a `saving` of so many calls.
    """
    is_news = (new.safety < 0) & (old.surrogate.safety(new.points) > SURE)
    has_news = log_sum(new.log_weights[is_news]) > old.log_probability + MATTERS
    return not has_news and (new.relative_variance - old.relative_variance) / USUAL_CV**2 > saving


def pays(settings: Settings, state: State) -> bool:
    learning, calls = state.learning, state.calls
    if learning.surrogate is None:
        return learning.wants_design and state.spare(settings) >= design_size(settings) >= FIRST_CALLS / 2
    if learning.is_dropped or learning.trained >= _most_training(settings, state):
        return False
    if state.spare(settings) < settings.batch_size:
        return False
    if _is_blind(state):
        return learning.blind_rounds < BLIND_ROUNDS
    made = _paid(calls, stored_share=0.25)  # most of another run's calls lie off this one's boundary
    return not learning.rounds or learning.finds < state.hunt.finds or learning.variance / USUAL_CV**2 > PAYBACK * made


def _most_training(settings: Settings, state: State) -> int:
    """A coarse model's correction has a shift and a scale, and among few inputs a few slopes for each.

    Its errors may be rare and large, so even the shift may take as many calls as a reading.
    """
    if state.learning.coarse is None:
        return settings.most_training
    return min(FIRST_COARSE_READ + 4 * settings.dim * (settings.dim <= FEW_DIMENSIONS), settings.budget // 3 - 4)


def _paid(calls: Calls, stored_share: float) -> float:
    """What these calls are worth in fresh ones. The user's own were not aimed at failure at all."""
    roles = calls.roles
    return float(np.select([roles == Role.STORED, roles == Role.OWN], [stored_share, OWN_SHARE], 1).sum())


def regions(state: State) -> Array:
    """The nearest points of those that the search has found, and that may matter."""
    feet = state.hunt.fences.feet
    return floats(feet[log_masses(feet) > state.log_probability + 2 * MATTERS])


def most_doubtful(rng: Rng, prediction: Prediction, count: int, anchors: Array | None = None) -> Array:
    """A spread of points, drawn by their part in the variance. Its power is under 1, so lesser doubts get calls too."""
    merit = 0.7 * prediction.log_doubts + rng.gumbel(size=len(prediction.points))
    best = np.argsort(-merit)[: 8 * count]
    chosen = best[spread_out(prediction.points[best], merit[best], count, CLOSE)]
    points = floats(prediction.points[np.resize(np.concatenate([chosen, best[~np.isin(best, chosen)]]), count)])
    centres = prediction.modes if anchors is None else np.vstack([prediction.modes, anchors])
    if len(centres) > 1:
        # The error in a region is known only where it was called, so each gets some calls whatever its doubt.
        centres = centres[draw_indices(rng, normalised(0.3 * log_masses(centres)), count // 3)]
        points[count - len(centres) :] = centres + rng.standard_normal(centres.shape)
    return points


def _first_design(settings: Settings, state: State, rng: Rng) -> Batch:
    """A third is plain, to show whether failure is common. The rest is wider, and more so among few inputs."""
    is_for_coarse = settings.has_coarse and not state.round
    count = design_size(settings, is_for_coarse=is_for_coarse)
    plain, wide = np.split(rng.standard_normal((count, settings.dim)), [max(4, count // 3)])
    if settings.dim <= FEW_DIMENSIONS:  # evenly spread points are less likely to leave a side unseen
        even = qmc.Sobol(settings.dim, seed=rng).random_base2(math.ceil(math.log2(len(wide))))[: len(wide)]
        wide = special.ndtri(np.clip(even, 1e-3, 1 - 1e-3))
    wide = wide * (1 + 2.2 * math.sqrt(min(1, 6 / settings.dim)))
    batch = Batch.of(plain, Role.PLAIN).joined(Batch.of(wide, Role.TRAINING))
    if is_for_coarse:
        return batch
    if not settings.has_gradient and MOST_FITTED < settings.dim < state.spare(settings) - settings.probes:
        return batch.joined(Batch.of(stencil(rng, plain[0]), Role.DIFFERENCE))
    return _with_own_gradients(settings, state, batch)


def _points(settings: Settings, state: State, rng: Rng, count: int) -> Array:
    learning = state.learning
    if learning.prediction is not None and learning.coarse is not None:
        return on_the_boundary(rng, learning.prediction, count)
    if learning.prediction is not None:
        near = most_doubtful(rng, learning.prediction, count, regions(state))
    else:
        assert learning.surrogate is not None
        level = descend(rng, learning.surrogate, deepest=-10.0 * (learning.blind_rounds + 1))
        near = rng.permutation(level.population.u[level.population.g <= level.threshold])[:count]
    # Where the surrogate's own choices have not met a failure, half of the calls go far out instead.
    if learning.prediction is None or (_is_blind(state) and learning.blind_rounds):
        near = near[: count // 2]
        far = box_points(rng, count - len(near), settings.dim, min(4.5 * 1.3**learning.blind_rounds, 20))
        near = np.vstack([far, near])
    bound = state.hunt.bound(max(state.log_probability, -20))
    return floats(np.clip(near, -bound, bound))


def _with_slope(settings: Settings, state: State, rng: Rng, points: Array) -> Batch:
    """At the lowest call that lies along no known gradient."""
    calls, batch = state.calls, Batch.of(points, Role.TRAINING)
    is_open = np.isfinite(calls.g) & ((calls.u @ state.hunt.normals.T).max(axis=1, initial=0) < 2)
    if not is_open.any():
        return batch
    return batch.joined(Batch.of(stencil(rng, calls.u[is_open][calls.g[is_open].argmin()]), Role.DIFFERENCE))


def _with_own_gradients(settings: Settings, state: State, batch: Batch) -> Batch:
    """At a quarter of the points, for as long as they show new directions."""
    if not (settings.has_gradient and settings.dim > FEW_DIMENSIONS and state.learning.wants_gradients):
        return batch
    count = min(len(batch.u) // 4, max(state.spare(settings) - len(batch.u), 0))
    return batch._replace(is_sloped=np.arange(len(batch.u)) >= len(batch.u) - count)


def _is_blind(state: State) -> bool:
    return state.learning.prediction is None or not (state.calls.g <= 0).any()


def _contradicts(surrogate: Surrogate, batch: Batch, answer: Answer) -> bool:
    """Whether most fresh calls lie beyond the doubt of a surrogate that knows stored ones alone."""
    fresh = Calls.none(surrogate.dim).with_rows(batch, answer, batch.roles != Role.DIFFERENCE)
    if not fresh.size:
        return False
    found = surrogate.process.standardise(fresh.values(np.arange(fresh.size), surrogate.columns))
    means, sds = surrogate.predict(fresh.u)
    return bool(np.median(np.abs(found - means) / sds, axis=0).max() > SURE)
