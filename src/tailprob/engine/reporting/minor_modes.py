"""The probabilities of the modes that a system's own failures say too little of, as its surrogate predicts them."""

import math

import numpy as np

from tailprob.basics.arrays import Rng, log_sum
from tailprob.engine.density import InputDensity
from tailprob.engine.surrogates.kriging import KrigingSurrogate
from tailprob.engine.surrogates.prediction import predict_failure
from tailprob.engine.tuning import CAUTION, POOL
from tailprob.estimates import ErrorBar, Mode
from tailprob.regions.steps import Steps
from tailprob.sampling.diagnostics import Tally

_MOST_MODES = 12  # each takes a search of the surrogate
_WORST_ERROR = 0.7  # as a logarithm. Beyond it, a bound says more.
_FARTHEST = -30.0  # the logarithm of a mode's probability over the system's, past which no call has been near it


def with_minor_modes(
    rng: Rng, modes: dict[str, Mode], surrogate: KrigingSurrogate, density: InputDensity, steps: Steps, log_whole: float
) -> dict[str, Mode]:
    """A mode keeps its bound where the surrogate is unsure of it, or contradicts that bound."""
    minor, modes = [name for name, mode in modes.items() if not mode.is_resolved], dict(modes)
    for name in minor if len(minor) <= _MOST_MODES else ():
        outputs = surrogate.outputs_of_mode(name)
        found = _predicted(rng, surrogate.only(outputs), density, steps) if len(outputs) else None
        if found and log_whole + _FARTHEST < found[0] <= modes[name].log_interval()[1]:
            modes[name] = Mode(found[0], modes[name].share, True, ErrorBar(found[1]), is_predicted=True)
    return modes


def _predicted(
    rng: Rng, surrogate: KrigingSurrogate, density: InputDensity, steps: Steps
) -> tuple[float, float] | None:
    """Its log probability and cv. Its error is taken to have one sign along the whole boundary."""
    prediction = predict_failure(rng, surrogate, density, steps, np.zeros((0, surrogate.dim)), None)
    if prediction is None:
        return None
    u, log_weights = prediction.mixture.draw(rng, 2 * POOL)
    safety, log_weights = surrogate.safety(u), log_weights + density.log_weights(u)
    tally = Tally(1.0).plus(np.where(safety <= 0, log_weights, -np.inf))
    high, low = (log_sum(log_weights[safety <= side * 2 * CAUTION]) for side in (1, -1))
    error = (high - low) / 2 if tally.failures else math.inf
    return (tally.log_mean, math.hypot(error, tally.cv)) if error < _WORST_ERROR else None
