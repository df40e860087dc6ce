"""The threshold with a given probability, roughly, from a surrogate that is trained on the way."""

import math

import numpy as np

from tailprob.basics.arrays import Array, floats
from tailprob.methods.auto.calls import Batch, Calls, Role
from tailprob.methods.auto.driver import earlier_calls, evaluate
from tailprob.methods.auto.surrogate import Surrogate
from tailprob.methods.auto.tuning import FIRST_CALLS
from tailprob.models.blas import one_thread
from tailprob.regions.coverage import index_of
from tailprob.sampling.run import Run
from tailprob.sampling.subsets import levels
from tailprob.surrogates.features import Features

_PARTICLES, _BATCH, _MOST_ROUNDS = 600, 16, 8


def rough_quantile(run: Run, probability: float) -> float | None:
    """None if the surrogate does not settle. The calls are left in `run.earlier`, for the run that follows."""
    features, surrogate, first = Features(run.problem.inputs), None, run.dim + FIRST_CALLS
    with run.keeping_calls():
        calls = earlier_calls(run, f"quantile {probability} {run.seed}")
        if is_fresh := calls.size < first:
            calls = _with_calls(run, calls, run.rng.standard_normal((first, run.dim)))
        if run.system is None or run.system.is_used.sum() > 1 or run.failed_calls or not np.isfinite(calls.g).all():
            return None
        usual = float(np.median(calls.g[-first:]) if is_fresh else calls.g.max())
        for _ in range(_MOST_ROUNDS):
            with one_thread():
                surrogate = Surrogate(features, calls, calls.u[:0], index_of(math.log(probability)), surrogate)
                u = run.decisions.kept(f"quantile {probability}", _at_the_quantile(run, surrogate, probability))
            calls = _with_calls(run, calls, u)
            if run.failed_calls:
                return None
            move, spread = float(np.median(calls.g[-len(u) :])), float(calls.g[-len(u) :].std())
            run.threshold, usual = run.threshold + move, usual - move
            calls = calls._replace(g=calls.g - move, margins=calls.margins - move)
            # It has settled when a batch's values differ by little, beside their distance from the usual value.
            if np.hypot(spread, move) < 0.05 * abs(usual):
                return run.threshold
    return None


def _with_calls(run: Run, calls: Calls, u: Array) -> Calls:
    batch = Batch.of(u, Role.TRAINING)
    return calls.with_rows(batch, evaluate(run, batch))


def _at_the_quantile(run: Run, surrogate: Surrogate, probability: float) -> Array:
    goal, share = math.log(probability), 0.2
    for level in levels(surrogate.margin, run.rng, run.dim, _PARTICLES, share, stop=-math.inf):
        if level.log_mass + math.log(share) <= goal or level.step < 1e-3:
            break
    rank = round(min(math.exp(goal - level.log_mass), 1) * _PARTICLES)
    first = int(np.clip(rank - _BATCH // 2, 0, _PARTICLES - _BATCH))
    return floats(level.population.u[np.argsort(level.population.g)[first : first + _BATCH]])
