"""The stand-in's own probabilities, where fresh calls show that it is close enough.

Each call's error, over the depth of a typical failure, is about the logarithm of the factor by which it would change
the probability. The answer is not corrected by those factors. They are its allowance.
"""

import math
from collections.abc import Sequence

import numpy as np

from tailprob.basics.arrays import Array, Indices, Rng, draw_indices, floats, log_sum
from tailprob.conditioning.calls import FOR_EVIDENCE, Caller, Table
from tailprob.conditioning.curves import Curves
from tailprob.conditioning.forecast import Forecast
from tailprob.conditioning.integral import Sums, lives_from
from tailprob.conditioning.signature import far_apart, plain_coordinates
from tailprob.conditioning.stand_in import StandIn
from tailprob.conditioning.tuning import LEAST_IN_WINDOW, MOST_PREDICTIONS, SAMPLING_SHARE, WINDOW

_BAND = 0.6  # in depths: how far in front of the boundary the calls reach
_SCREENED = 0.7  # where first failures are this much shallower than all, an earlier step is called too
_POOL, _LARGEST = 400, 3.0  # points that an error in the evidence is tried on; and the most that a term may be
_MOST_REPEATS = 512
_LEAST_CV = 0.005  # for the noise of the strata, which the samples do not show


def allowances(caller: Caller, forecast: Forecast, count: int) -> Array:
    """The relative error to allow for at each of the forecast's steps, from so many fresh points. They are learnt."""
    run, course, lives, stand_in = caller.run, caller.course, forecast.lives, forecast.histories.stand_in
    first = forecast.depths(forecast.alive)
    whole = np.maximum(forecast.depths(np.broadcast_to(lives.weights[:, None], forecast.alive.shape)), first)
    z, q, steps, earlier = run.decisions.kept("sizes", _points(run.rng, forecast, count, first, whole))
    usual = run.rng.permutation(forecast.belief.particles)[: count // 3 * bool(course.paid)]
    usual, is_paired = run.decisions.kept("usual", usual), earlier >= 0
    calls, evidence = caller.with_evidence(
        np.vstack([z, z[is_paired], usual]),
        np.vstack([q, q[is_paired], np.zeros((len(usual), q.shape[1]))]),
        np.concatenate([steps, earlier[is_paired], np.full(len(usual), FOR_EVIDENCE)]),
        np.ones(len(z) + is_paired.sum() + len(usual), bool),
    )
    predicted = forecast.histories(calls.u)[np.arange(len(calls.u)), calls.steps]
    errors = np.nan_to_num(caller.g(calls) - predicted, posinf=1e100, neginf=-1e100)
    own, scale = errors[: len(z)], np.where(is_paired, whole[steps], first[steps])
    terms = -own / np.maximum(scale, np.abs(predicted[: len(z)]) / 2)
    # A first failure needs the earlier steps to be safe, so the error's change since then counts too.
    terms[is_paired] -= (own[is_paired] - errors[len(z) :]) * (1 / first - 1 / whole)[steps[is_paired]]
    of_usual = np.zeros(1)
    if course.paid:
        failing = (forecast.alive * forecast.chances)[:, forecast.steps]
        pool = lives.z[draw_indices(run.rng, (failing / failing.sum(axis=0)).sum(axis=1), _POOL)]
        terms += _of_evidence(stand_in, pool, [own.among(np.arange(len(z))) for own in evidence])
        last = np.arange(len(evidence[0].u))[-len(usual) :]
        of_usual = _of_evidence(stand_in, forecast.belief.particles[:_POOL], [own.among(last) for own in evidence])
    for table in (*evidence, calls):
        caller.learn(table)
    return _by_step(np.clip(terms, -_LARGEST, _LARGEST), of_usual, _places(stand_in), steps, forecast.steps)


def by_sizes(rng: Rng, forecast: Forecast, allowed: Array, target: float) -> Curves:
    """The stand-in's integral, with these allowances for the forecast's steps."""
    histories, sampler, stand_in = forecast.histories, forecast.sampler, forecast.histories.stand_in
    past, own, before = stand_in.course.past, forecast.steps - stand_in.course.past, stand_in.predictions
    size, sums, bias = forecast.lives.drawn, None, forecast.sums.biases
    while True:
        if np.quantile(np.abs(bias[:, own]), 0.9) > SAMPLING_SHARE * target and sampler.repeats < _MOST_REPEATS:
            sampler, size, sums = sampler._replace(repeats=2 * sampler.repeats), max(size // 2, 1), None
        found = Sums.of(lives_from(rng, histories, sampler, size), past)
        sums = found if sums is None else sums.plus(found)
        cvs, work = sums.cvs[:, own], (stand_in.predictions - before) / MOST_PREDICTIONS
        work *= max(1, len(stand_in.course.steps) * stand_in.table.outputs.shape[1] / len(histories.knots) / 100)
        bias = sums.biases * (np.median(sums.sizes[0][own]) > 100)
        is_enough = (np.hypot(np.hypot(cvs, allowed), bias[:, own] / 2) <= target).all()
        if (
            np.quantile(np.abs(bias[:, own]), 0.9) > SAMPLING_SHARE * target
            and sampler.repeats < _MOST_REPEATS
            and work < 1
        ):
            continue
        if work > 1 or (is_enough and (cvs.max() <= SAMPLING_SHARE * target or work > 0.1)):
            break
    annual = np.full(sums.tops.shape[1], 0.5)
    annual[own] = allowed
    cumulative = np.cumsum(annual * sums.tops[0]) / np.maximum(sums.tops[1], 1e-300)
    cvs = np.sqrt(sums.cvs**2 + sums.biases**2 / 4 + np.stack([annual, cumulative]) ** 2 + _LEAST_CV**2)
    return Curves.of(np.minimum(sums.ratios * (1 - sums.biases), 1), cvs, own, forecast.ceilings)


def _points(
    rng: Rng, forecast: Forecast, count: int, first: Array, whole: Array
) -> tuple[Array, Array, Indices, Indices]:
    """First failures and near misses, each with its step, and with the earlier step that screens it or else -1."""
    lives, own = forecast.lives, forecast.steps
    unlike = own[far_apart(_places(forecast.histories.stand_in)[own], count // 4)]
    rest = count - len(unlike)
    steps = np.append(unlike, own[((np.arange(rest) + rng.random()) * len(own) / rest).astype(np.intp)])
    rows, repeats, earlier = np.zeros((3, count), np.intp)
    for i, step in enumerate(steps.tolist()):
        weights = forecast.alive[:, step, None] * lives.q_weights * (lives.g[:, :, step] <= _BAND * first[step])
        weights[rows[:i], repeats[:i]] *= 1e-6
        rows[i], repeats[i] = divmod(int(draw_indices(rng, weights.ravel(), 1)[0]), weights.shape[1])
        earlier[i], chances = -1, forecast.chances[rows[i], :step]
        if step and first[step] < _SCREENED * whole[step]:
            nearest = step - 1 - lives.g[rows[i], repeats[i], step - 1 :: -1].argmin()
            earlier[i] = draw_indices(rng, chances, 1)[0] if chances.any() else nearest
    return lives.z[rows], lives.q[rows, repeats], steps, earlier


def _of_evidence(stand_in: StandIn, pool: Array, calls: Sequence[Table]) -> Array:
    """How much each call's error would change the weight of the pool, if the error were the same everywhere.

    The pool has no point that an observation rules out. What an error would let in is what its opposite shuts out.
    """
    course, outputs = stand_in.course, stand_in.for_evidence(pool)
    errors = [own.outputs - stand_in.outputs(own.u, own.settings) for own in calls]
    count, many = len(errors[0]), np.tile(pool, (len(errors[0]), 1))
    usual, logs = course.log_likelihood(pool, outputs, is_guess=True), []
    for sign in (1, -1):
        moved = [(own + sign * error[:, None]).reshape(len(many), -1) for own, error in zip(outputs, errors)]
        ratios = (
            course.log_likelihood(many, moved, is_guess=True).reshape(count, -1)[:, usual > -np.inf]
            - usual[usual > -np.inf]
        )
        logs.append(np.clip([log_sum(row) - math.log(len(pool)) for row in ratios], -_LARGEST, _LARGEST))
    is_sharp = any(own.piece.kind != "measured" for occasion in course.paid for own in occasion.likelihoods)
    change = floats(logs[0] - logs[1]) / (1 if is_sharp else 2)
    return np.where(np.minimum(*logs) < -1, _LARGEST, change)


def _places(stand_in: StandIn) -> Array:
    """Of the steps: two that lie close share their errors."""
    course = stand_in.course
    return np.column_stack(
        [plain_coordinates(np.arange(len(course.steps) + 1.0)[:, None])[1:], stand_in.coordinates[course.setting_of]]
    )


def _by_step(terms: Array, of_usual: Array, places: Array, called: Indices, steps: Indices) -> Array:
    size = min(max(round(WINDOW * len(terms)), LEAST_IN_WINDOW), len(terms))
    gaps = np.square(places[steps, None] - places[called]).sum(axis=2)
    near = terms[np.argsort(gaps, axis=1, kind="stable")[:, :size]]
    variances = near.var(axis=1, ddof=1)
    shifts = np.exp(near).mean(axis=1) / np.exp(of_usual).mean() - 1
    squares = shifts**2 + 2 * variances / size + (variances / 2) ** 2 + 2 * of_usual.var() / len(of_usual)
    # One step may be far off among neighbours that are right.
    is_own = steps[:, None] == called
    alone = np.abs(is_own @ terms) / np.maximum(is_own.sum(axis=1), 1) - 4 * np.median(np.abs(near), axis=1) * 1.5
    return floats(np.maximum(np.sqrt(squares), alone / 2))
