"""The probabilities of the modes that a system's own failures say too little of, as its surrogate predicts them."""

import copy
import math

import numpy as np

from tailprob.basics.arrays import Array, Indices, Rng, log_sum
from tailprob.estimates import ErrorBar, Mode
from tailprob.methods.auto.prediction import prediction_of
from tailprob.methods.auto.surrogate import Surrogate
from tailprob.methods.auto.tuning import CAUTION, POOL
from tailprob.regions.steps import Steps
from tailprob.sampling.diagnostics import Tally

_MOST_MODES = 12  # each takes a search of the surrogate
_WORST_DOUBT = 0.7  # as a logarithm. Beyond it, a bound says more.
_FARTHEST = -30.0  # the logarithm of a mode's probability over the system's, past which no call has been near it


class _OneMode(Surrogate):
    def __init__(self, whole: Surrogate, kept: Indices) -> None:
        self.system, self.is_series, self._whole = whole.system, True, whole
        self.columns, self._kept = whole.columns[kept], kept

    @property
    def dim(self) -> int:
        return self._whole.dim

    def leading(self) -> Array:
        return self._whole.leading()

    def means(self, u: Array) -> Array:
        return self._whole.means(u)[:, self._kept]

    def predict(self, u: Array, outputs: Indices | None = None) -> tuple[Array, Array]:
        if outputs is not None:
            return self._whole.predict(u, self._kept[outputs])
        means, sds = self._whole.predict(u)
        return means[:, self._kept], sds[:, self._kept]

    def gradients(self, u: Array, outputs: Indices) -> Array:
        return self._whole.gradients(u, self._kept[outputs])


def with_minor_modes(
    rng: Rng, modes: dict[str, Mode], surrogate: Surrogate, steps: Steps, log_whole: float
) -> dict[str, Mode]:
    """A mode keeps its bound where the surrogate is in doubt about it, or contradicts that bound."""
    minor, modes = [name for name, mode in modes.items() if not mode.is_resolved], copy.copy(modes)
    assert surrogate.system is not None
    for name in minor if len(minor) <= _MOST_MODES else ():
        own = surrogate.system.elements(surrogate.system.names.index(name))
        kept = np.flatnonzero((surrogate.columns >= own.start) & (surrogate.columns < own.stop))
        found = _predicted(rng, _OneMode(surrogate, kept), steps) if len(kept) else None
        if found and log_whole + _FARTHEST < found[0] <= modes[name].log_interval()[1]:
            modes[name] = Mode(found[0], modes[name].share, True, ErrorBar(found[1]), is_predicted=True)
    return modes


def _predicted(rng: Rng, surrogate: Surrogate, steps: Steps) -> tuple[float, float] | None:
    """Its log probability and cv. Its error is taken to have one sign along the whole boundary."""
    if (prediction := prediction_of(rng, surrogate, steps, np.zeros((0, surrogate.dim)), None)) is None:
        return None
    u, log_weights = prediction.mixture.draw(rng, 2 * POOL)
    safety = surrogate.safety(u)
    tally = Tally(1.0).plus(np.where(safety <= 0, log_weights, -np.inf))
    high, low = (log_sum(log_weights[safety <= side * 2 * CAUTION]) for side in (1, -1))
    doubt = (high - low) / 2 if tally.failures else math.inf
    return (tally.log_mean, math.hypot(doubt, tally.cv)) if doubt < _WORST_DOUBT else None
