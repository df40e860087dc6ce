"""The importance density: samples that a surrogate picks from many candidates, and that the true model then judges.

    q(u) = trust * f(u) + (1 - trust) * defence(u)

f is the inputs' density, times the predicted weight, times the root of the predicted chance of failure. It has no
sampler, so each sample is picked from a pool of candidates, and its weight undoes the pick (Talbot et al. 2005). The
samples are independent and the estimate is unbiased, whatever the surrogate predicts.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Rng, effective_size, floats, log_sum, log_sum_rows, normalised
from tailprob.engine.surrogates.prediction import Prediction, log_preference
from tailprob.engine.tuning import CANDIDATES, POOL, USUAL_CV
from tailprob.proposals.base import Mixture, Proposal

_CANDIDATES_COST = 0.05  # of a call: what those of one sample may cost, where a coarse model judges them
_LEAST_POOL = 8  # candidates for each sample; with fewer, the pick would hardly follow the surrogate


class ImportanceDensity(NamedTuple):
    """Without a `prediction`, all samples come from the `defence`. It `is_plain` if that ignores failure.

    `log_mass` is the normalising constant of f. `log_survival` is a further factor of f, in a service life.
    """

    defence: Proposal
    candidates: Proposal
    is_plain: bool = False
    prediction: Prediction | None = None
    log_survival: Callable[[Array], Array] | None = None
    trust: float = 0.0
    pool: int = 1
    log_mass: float = 0.0

    @classmethod
    def guided(
        cls,
        rng: Rng,
        prediction: Prediction,
        log_survival: Callable[[Array], Array] | None,
        defence: Proposal,
        trust: float,
        samples: float,
    ) -> "ImportanceDensity":
        """For about this many `samples`."""
        candidates = Mixture.of([prediction.mixture, defence], [0.5 + trust / 3, 0.5 - trust / 3])
        density = cls(defence, candidates, False, prediction, log_survival, trust)
        points, log_weights = candidates.draw(rng, POOL * 2 // 3)
        merits = log_weights + density._log_preference(points)
        if merits.max() == -np.inf:
            return cls(defence, defence)
        # A finite pool adds to the variance. It is made so large that this costs a fifth more samples.
        wanted = len(points) / effective_size(normalised(merits)) / (samples * USUAL_CV**2 / 5)
        work = max(1, defence.dim / 200, len(prediction.surrogate.columns) / 2000)
        pool = max(_LEAST_POOL, int(min(wanted, CANDIDATES / work / samples)))
        if prediction.surrogate.cost:
            pool = int(np.clip(_CANDIDATES_COST / prediction.surrogate.cost, 2, 8 * _LEAST_POOL))
        return density._replace(pool=pool, log_mass=log_sum(merits) - math.log(len(points)))

    def draw(self, rng: Rng, count: int, drawn: int = 0) -> tuple[Array, Array]:
        """Samples and their log weights, after so many have been `drawn`."""
        if self.prediction is None:
            return self.defence.draw(rng, count)
        # After so many samples the model is evidently cheap, and the surrogate would be the cost.
        pool = self.pool if drawn * self.pool < 3 * CANDIDATES or self.prediction.surrogate.cost else _LEAST_POOL
        points, log_weights = self.candidates.draw(rng, count * pool)
        scores = (self._log_target(points) + log_weights).reshape(count, pool)
        picks = (scores + rng.gumbel(size=scores.shape)).argmax(axis=1) + pool * np.arange(count)
        return points[picks], floats(log_weights[picks] + log_sum_rows(scores) - math.log(pool) - scores.ravel()[picks])

    def log_parts(self, u: Array) -> Array:
        """The densities f and the defence over the standard normal's, as two columns."""
        return np.column_stack([self._log_preference(u) - self.log_mass, self.defence.log_ratio(u)])

    def log_ratio(self, u: Array) -> Array:
        """That of the samples, nearly: no point is picked more often than it is among the candidates."""
        if self.prediction is None:
            return self.defence.log_ratio(u)
        return floats(-np.logaddexp(-self._log_target(u), -self.candidates.log_ratio(u) - math.log(self.pool)))

    def _log_preference(self, u: Array) -> Array:
        assert self.prediction is not None
        logs = log_preference(self.prediction.surrogate.safety(u))
        logs = logs + self.prediction.density.log_weights(u, is_cautious=True)
        return logs if self.log_survival is None else logs + self.log_survival(u)

    def _log_target(self, u: Array) -> Array:
        return log_sum_rows(self.log_parts(u) + np.log([self.trust, 1 - self.trust]))
