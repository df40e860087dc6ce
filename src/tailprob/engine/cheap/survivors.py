"""The probability of reaching each step of a cheap model's service life, from whole lives that are drawn at random.

Where most have failed, 1 less the cumulative probability is a small difference with a large error, so the survivors are
counted instead. Integral k of the question is the step k, and a `state` is the progress of the whole run. "Renewed"
inputs are drawn anew at each step. A "cv" is a coefficient of variation.
"""

import math

import numpy as np

from tailprob.basics.arrays import Array, Rng, floats
from tailprob.engine.cheap.model import margin_at
from tailprob.engine.density import InputDensity
from tailprob.engine.question import Question, redraw_renewed
from tailprob.engine.state import EngineState
from tailprob.engine.task import EngineSettings
from tailprob.engine.tuning import USUAL_CV
from tailprob.sampling.importance import batch_limit
from tailprob.sampling.run import Run

# Lives are drawn only if the steps' probabilities add up to this, since the difference is precise enough otherwise.
_MANY_FAILURES = 0.3

# The survivors are counted to this share of the target cv.
_TARGET_SHARE = 0.4

# The first batch has this many lives, and each later one twice as many as the last.
_FIRST_LIVES = 4000

# No more lives are drawn once they have taken this share of the calls that were left.
_MOST_CALLS_SHARE = 0.1


def with_survivors(run: Run, engine: EngineSettings, state: EngineState) -> EngineState:
    """Return the state with the chance of reaching each step in its plan, if many fail, and with those calls."""
    plans = [integral.plan for integral in state.integrals if integral.plan is not None]
    probabilities = np.exp([plan.log_probability for plan in plans])
    if probabilities[:-1].sum() < _MANY_FAILURES:
        return state
    assert engine.question.survival is not None
    count = len(plans) - sum(engine.question.survival.is_moot(state.integrals))
    rng = engine.rng(0, 7)
    density = state.integrals[0].density
    remaining_before = run.remaining
    most_calls = _MOST_CALLS_SHARE * remaining_before
    # Row 0 has the weight of the lives that reach each step, and row 1 the sum of its squares.
    sums = np.zeros((2, count))
    size = _FIRST_LIVES
    while True:
        size = max(min(size, batch_limit(density.dim), int(most_calls / count)), 1)
        sums += _weights_alive(run, rng, engine.question, density, count, size)
        with np.errstate(divide="ignore", invalid="ignore"):
            log_alive = np.log(sums[0] / sums[0, 0])
            cvs = np.sqrt(sums[1]) / sums[0]
        if cvs[-1] <= _TARGET_SHARE * (engine.target_cv or USUAL_CV) or remaining_before - run.remaining > most_calls:
            break
        size *= 2
    changed = {
        k: state.integrals[k]._replace(plan=plans[k]._replace(log_alive=float(log_alive[k]), alive_cv=float(cvs[k])))
        for k in range(count)
        if math.isfinite(log_alive[k])
    }
    return state.with_integrals(changed)._replace(spent=state.spent + remaining_before - run.remaining)


def _weights_alive(run: Run, rng: Rng, question: Question, density: InputDensity, count: int, size: int) -> Array:
    """Draw `size` lives, and return the sums of the weights and their squares that reach each of `count` steps."""
    assert question.survival is not None
    renewed = question.survival.renewed
    u, log_weights = density.plain().draw(rng, size)
    weights = np.exp(log_weights + density.log_weights(u))
    sums = []
    for step in range(count):
        sums.append([weights.sum(), weights @ weights])
        if len(u) and step < count - 1:
            redraw_renewed(rng, u, renewed)
            survives = margin_at(run, question, step, u) > 0
            u, weights = u[survives], weights[survives]
    return floats(sums).T
