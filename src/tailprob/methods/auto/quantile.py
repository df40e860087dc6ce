"""The threshold with a given probability, roughly, from a surrogate that is trained on the way."""

import math

import numpy as np

from tailprob.arrays import Array, floats
from tailprob.methods.auto.calls import Calls
from tailprob.methods.auto.learner import FIRST_CALLS
from tailprob.methods.auto.prediction import LEVEL_SHARE, STUCK_STEP
from tailprob.methods.auto.surrogate import Surrogate
from tailprob.models.blas import one_thread
from tailprob.problems.stored import stored_calls
from tailprob.regions.probes import index_of
from tailprob.sampling.run import Run
from tailprob.sampling.subsets import levels
from tailprob.surrogates.features import Features

_PARTICLES, _MOST_STORED = 600, 400
_BATCH, _MOST_ROUNDS = 16, 8
_SETTLED = 0.05  # the spread of a batch's values, over their distance from the median of g


def rough_quantile(run: Run, probability: float) -> float | None:
    """None if the surrogate does not settle. The calls are left in `run.earlier`, for the run that follows."""
    calls, features, surrogate = Calls(run, _BATCH), Features(run.problem.inputs), None
    first = run.dim + FIRST_CALLS
    with run.keeping_calls():
        if (stored := stored_calls(run, f"quantile {probability} {run.seed}", _MOST_STORED)) is not None:
            calls.add(*stored)
        if len(calls) < first:
            calls.make(run.rng.standard_normal((first, run.dim)), in_focus=True)
        if run.system is None or run.system.is_used.sum() > 1 or not np.isfinite(calls.g).all():
            return None
        usual = float(np.median(calls.g[:first])) if stored is None else float(calls.g.max())
        for _ in range(_MOST_ROUNDS):
            with one_thread():
                surrogate = Surrogate(features, calls, index_of(math.log(probability)), surrogate)
                u = _at_the_quantile(run, surrogate, probability)
            g = calls.make(u, in_focus=True)
            if not np.isfinite(g).all():
                return None
            move = float(np.median(g))
            run.threshold, calls.g, usual = run.threshold + move, calls.g - move, usual - move
            if np.hypot(g.std(), move) < _SETTLED * abs(usual):
                return run.threshold
    return None


def _at_the_quantile(run: Run, surrogate: Surrogate, probability: float) -> Array:
    goal = math.log(probability)
    for level in levels(
        lambda u: surrogate.combined(surrogate.predict(u)[0]), run.rng, run.dim, _PARTICLES, LEVEL_SHARE, stop=-math.inf
    ):
        if level.log_mass + math.log(LEVEL_SHARE) <= goal or level.step < STUCK_STEP:
            break
    rank = round(min(math.exp(goal - level.log_mass), 1) * _PARTICLES)
    first = int(np.clip(rank - _BATCH // 2, 0, _PARTICLES - _BATCH))
    return floats(level.population.u[np.argsort(level.population.g)[first : first + _BATCH]])
