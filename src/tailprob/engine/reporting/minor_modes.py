"""Predicts the probabilities of a system's minor failure modes from its surrogate.

A mode is minor, or unresolved, if too few of the system's failing samples belong to it to give more than a bound.

A mode is one named limit state, and the surrogate is a cheap predictor of the margins of all modes. `density` is that
of the inputs given any evidence, and `steps` are the places where the discrete inputs jump. A "cv" is a coefficient of
variation.
"""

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

# With more minor modes than this none is predicted, since each takes a search of the surrogate.
_MOST_MODES = 12

# A prediction is dropped if its logarithm may be off by this much, since the bound then says more.
_WORST_ERROR = 0.7

# A prediction is dropped if the log of its ratio to the system's probability is under this, since no call has been near
# such a mode.
_FARTHEST = -30.0


def with_minor_modes(
    rng: Rng,
    modes: dict[str, Mode],
    surrogate: KrigingSurrogate,
    density: InputDensity,
    steps: Steps,
    log_system: float,
) -> dict[str, Mode]:
    """Return a copy of the modes with a predicted probability in place of each minor one's bound.

    A mode keeps its bound where the surrogate is unsure of it, or contradicts that bound. All keep theirs if over
    _MOST_MODES are minor.

    Parameters
    ----------
    rng
        The random stream.
    modes
        Each mode's estimate by its name. The minor ones have `is_resolved` false.
    surrogate
        The Gaussian process of the margins of all modes.
    density, steps
        The inputs' density, and the places in standard normal space where the discrete inputs jump.
    log_system
        The log probability that the whole system fails.
    """
    modes = dict(modes)
    minor_names = [name for name, mode in modes.items() if not mode.is_resolved]
    if len(minor_names) > _MOST_MODES:
        return modes
    for name in minor_names:
        outputs = surrogate.outputs_of_mode(name)
        estimate = _predict_mode(rng, surrogate.only(outputs), density, steps) if len(outputs) else None
        if estimate is None:
            continue
        log_probability, cv = estimate
        if log_system + _FARTHEST < log_probability <= modes[name].log_interval()[1]:
            modes[name] = Mode(
                log_probability, modes[name].share, is_resolved=True, _error_bar=ErrorBar(cv), is_predicted=True
            )
    return modes


def _predict_mode(
    rng: Rng, surrogate: KrigingSurrogate, density: InputDensity, steps: Steps
) -> tuple[float, float] | None:
    """Return the log probability and cv that the surrogate of one mode predicts, or None if it is too unsure."""
    prediction = predict_failure(rng, surrogate, density, steps, anchors=np.zeros((0, surrogate.dim)), earlier=None)
    if prediction is None:
        return None
    u, log_weights = prediction.mixture.draw(rng, 2 * POOL)
    # A safety is the predicted margin in predictive standard deviations.
    safety = surrogate.safety(u)
    log_weights = log_weights + density.log_weights(u)
    tally = Tally(unmet=1.0).plus(np.where(safety <= 0, log_weights, -np.inf))
    # The surrogate's error is taken to have one sign along the whole boundary, which is moved out and in by it.
    log_highest = log_sum(log_weights[safety <= 2 * CAUTION])
    log_lowest = log_sum(log_weights[safety <= -2 * CAUTION])
    error = (log_highest - log_lowest) / 2 if tally.failures else math.inf
    return (tally.log_mean, math.hypot(error, tally.cv)) if error < _WORST_ERROR else None
