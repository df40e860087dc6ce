"""Samples that a surrogate picks from many candidates, and the true model then judges."""

import math

import numpy as np

from tailprob.arrays import Array, Rng, effective_size, floats, log_sum, log_sum_rows, normalised
from tailprob.methods.auto.prediction import Prediction, log_guide
from tailprob.models.blas import one_thread
from tailprob.proposals.base import Mixture, Proposal

_PILOT = 1000  # candidates that show how many a sample needs
_PICKING_VARIANCE = 0.04  # what a finite pool may add to a relative variance near 0
_SLACK, _ROUGH = 3, 2  # how much more it may add for each unit of variance that is there anyway, and up to how many
_MOST_CANDIDATES = 40_000  # for the samples that are expected; more would cost seconds
_MOST_DRAWN = 3 * _MOST_CANDIDATES  # by then the model is evidently cheap, and the surrogate would be the cost
_TRUST_PARTS = 3  # a third of the trust moves candidates from the defence to the surrogate
_MOST_NUMBERS, _NUMBERS_AT_ONCE = 2**23, 2**21
_LEAST_POOL = 8


class Guide:
    """A share `trust` of the samples follows the surrogate, and the rest a `defence` that ignores its verdicts.

    Each sample is picked from its own `pool` of candidates, and its weight undoes the pick (Talbot et al. 2005). So the
    samples are independent and the estimate is unbiased, whatever the surrogate believes.
    """

    def __init__(
        self,
        rng: Rng | None,
        prediction: Prediction | None,
        defence: Proposal,
        trust: float,
        variance: float,
        samples: int,
    ) -> None:
        """For about this many `samples`, of about this relative `variance`."""
        self.defence, self.candidates, self.trust, self.pool = defence, defence, 0.0, 1
        self._prediction, self._log_mass, self._drawn, self._total_score = prediction, 0.0, 1, 1.0
        if rng is None or prediction is None or not trust:
            return
        candidates = Mixture.of([prediction.mixture, defence], [0.5 + trust / _TRUST_PARTS, 0.5 - trust / _TRUST_PARTS])
        points, log_weights = candidates.draw(rng, _PILOT)
        merits = log_weights + self._log_following(points)
        if merits.max() > -np.inf:
            self.candidates, self.trust, self._log_mass = candidates, trust, log_sum(merits) - math.log(_PILOT)
            wanted = (
                _PILOT / effective_size(normalised(merits)) / _PICKING_VARIANCE / (1 + _SLACK * min(variance, _ROUGH))
            )
            self.pool = max(
                _LEAST_POOL, int(min(wanted, min(_MOST_CANDIDATES, _MOST_NUMBERS // defence.dim) / samples))
            )

    @classmethod
    def without_surrogate(cls, proposal: Proposal) -> "Guide":
        return cls(None, None, proposal, 0, 0, 0)

    def draw(self, rng: Rng, count: int) -> tuple[Array, Array]:
        if not self.trust:
            return self.defence.draw(rng, count)
        if self._drawn > _MOST_DRAWN:
            self.pool = min(self.pool, _LEAST_POOL)
        pieces = min(count, 1 + count * self.pool * self.defence.dim // _NUMBERS_AT_ONCE)
        picks = [self._pick(rng, len(part)) for part in np.array_split(np.arange(count), pieces)]
        u, log_weights = map(np.concatenate, zip(*picks))
        return u, log_weights

    def log_parts(self, u: Array) -> Array:
        """The densities of the part that follows the surrogate and of the defence, over the standard normal's."""
        return np.column_stack([self._log_following(u), self.defence.log_ratio(u)])

    def log_ratio(self, u: Array) -> Array:
        """That of the samples drawn so far, nearly: no point is picked more often than it is among the candidates."""
        if not self.trust:
            return self.defence.log_ratio(u)
        target = self._log_target(u) - math.log(self._total_score / self._drawn)
        return floats(-np.logaddexp(-target, -self.candidates.log_ratio(u) - math.log(self.pool)))

    def _log_following(self, u: Array) -> Array:
        assert self._prediction is not None
        with one_thread():
            return log_guide(self._prediction.surrogate.safety(u)) - self._log_mass

    def _log_target(self, u: Array) -> Array:
        return log_sum_rows(self.log_parts(u) + np.log([self.trust, 1 - self.trust]))

    def _pick(self, rng: Rng, count: int) -> tuple[Array, Array]:
        with one_thread():
            points, log_weights = self.candidates.draw(rng, count * self.pool)
            scores = (self._log_target(points) + log_weights).reshape(count, self.pool)
        picks = (scores + rng.gumbel(size=scores.shape)).argmax(axis=1) + self.pool * np.arange(count)
        totals = log_sum_rows(scores)
        self._drawn, self._total_score = self._drawn + scores.size, self._total_score + float(np.exp(totals).sum())
        return points[picks], floats(log_weights[picks] + totals - math.log(self.pool) - scores.ravel()[picks])
