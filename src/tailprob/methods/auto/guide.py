"""Samples that a surrogate picks from many candidates, and the true model then judges."""

import math
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Rng, effective_size, floats, log_sum, log_sum_rows, normalised
from tailprob.methods.auto.prediction import Prediction, log_guide
from tailprob.methods.auto.surrogate import Surrogate
from tailprob.methods.auto.tuning import CANDIDATES, POOL, USUAL_CV
from tailprob.proposals.base import Mixture, Proposal

_CANDIDATES_COST = 0.05  # of a call: what those of one sample may cost, where a coarse model judges them
_LEAST_POOL = 8  # candidates for each sample; with fewer, the pick would hardly follow the surrogate


class Guide(NamedTuple):
    """A share `trust` of the samples follows the surrogate, and the rest a `defence` that ignores its verdicts.

    Each sample is picked from its own `pool` of candidates, and its weight undoes the pick (Talbot et al. 2005). So the
    samples are independent and the estimate is unbiased, whatever the surrogate believes.
    """

    defence: Proposal
    candidates: Proposal
    surrogate: Surrogate | None = None
    trust: float = 0.0
    pool: int = 1
    log_mass: float = 0.0

    @classmethod
    def following(cls, rng: Rng, prediction: Prediction, defence: Proposal, trust: float, samples: float) -> "Guide":
        """For about this many `samples`."""
        candidates = Mixture.of([prediction.mixture, defence], [0.5 + trust / 3, 0.5 - trust / 3])
        points, log_weights = candidates.draw(rng, POOL * 2 // 3)
        merits = log_weights + log_guide(prediction.surrogate.safety(points))
        if merits.max() == -np.inf:
            return cls(defence, defence)
        # A finite pool adds to the variance. It is made so large that this costs a fifth more samples.
        wanted = len(points) / effective_size(normalised(merits)) / (samples * USUAL_CV**2 / 5)
        work = max(1, defence.dim / 200, len(prediction.surrogate.columns) / 2000)
        pool = max(_LEAST_POOL, int(min(wanted, CANDIDATES / work / samples)))
        if cost := prediction.surrogate.cost:
            pool = int(np.clip(_CANDIDATES_COST / cost, 2, 8 * _LEAST_POOL))
        return cls(defence, candidates, prediction.surrogate, trust, pool, log_sum(merits) - math.log(len(points)))

    def draw(self, rng: Rng, count: int, drawn: int = 0) -> tuple[Array, Array]:
        """Samples and their log weights, after so many have been `drawn`."""
        if self.surrogate is None:
            return self.defence.draw(rng, count)
        # After so many samples the model is evidently cheap, and the surrogate would be the cost.
        pool = self.pool if drawn * self.pool < 3 * CANDIDATES or self.surrogate.cost else _LEAST_POOL
        points, log_weights = self.candidates.draw(rng, count * pool)
        scores = (self._log_target(points) + log_weights).reshape(count, pool)
        picks = (scores + rng.gumbel(size=scores.shape)).argmax(axis=1) + pool * np.arange(count)
        return points[picks], floats(log_weights[picks] + log_sum_rows(scores) - math.log(pool) - scores.ravel()[picks])

    def log_parts(self, u: Array) -> Array:
        """The densities of the part that follows the surrogate and of the defence, over the standard normal's."""
        assert self.surrogate is not None
        return np.column_stack([log_guide(self.surrogate.safety(u)) - self.log_mass, self.defence.log_ratio(u)])

    def log_ratio(self, u: Array) -> Array:
        """That of the samples, nearly: no point is picked more often than it is among the candidates."""
        if self.surrogate is None:
            return self.defence.log_ratio(u)
        return floats(-np.logaddexp(-self._log_target(u), -self.candidates.log_ratio(u) - math.log(self.pool)))

    def _log_target(self, u: Array) -> Array:
        return log_sum_rows(self.log_parts(u) + np.log([self.trust, 1 - self.trust]))
