"""Samples that a surrogate picks from many candidates, and the true model then judges."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from tailprob.arrays import Array, Rng, effective_size, log_sum, log_sum_rows, normalised
from tailprob.methods.auto.outlook import Belief
from tailprob.models.blas import one_thread
from tailprob.proposals.base import Proposal
from tailprob.proposals.gaussian import lift

_THOROUGH_SAMPLES = 1024  # past these the model is evidently cheap, and the surrogate would be the cost


@dataclass(eq=False)
class Guided:
    """Resampled importance sampling (Talbot et al. 2005).

    Each sample is one of its own candidates, picked in proportion to a score, and its weight undoes
    the pick. So the samples are independent and the estimate is unbiased and never negative, whatever the
    surrogate believes. A `defensive` share of the score ignores the surrogate altogether.
    """

    candidates: Proposal
    belief: Belief
    defensive: float
    log_mean_merit: float
    pool: int  # candidates for each sample
    drawn: int = 0

    @classmethod
    def of(cls, rng: Rng, candidates: Proposal, belief: Belief, defensive: float) -> "Guided":
        merits = _log_merits(belief, *candidates.draw(rng, 1000))
        pool = int(np.clip(20 * 1000 / effective_size(normalised(merits)), 64, 512))
        return cls(candidates, belief, defensive, log_sum(merits) - math.log(1000), pool)

    def draw(self, rng: Rng, count: int) -> tuple[Array, Array]:
        if self.drawn == _THOROUGH_SAMPLES:
            self.pool //= 8
        self.drawn += count
        points, log_weights = self.candidates.draw(rng, count * self.pool)
        trusting = math.log1p(-self.defensive) + _log_merits(self.belief, points, log_weights) - self.log_mean_merit
        scores = np.logaddexp(trusting, math.log(self.defensive)).reshape(count, self.pool)
        picks = (scores + rng.gumbel(size=scores.shape)).argmax(axis=1) + self.pool * np.arange(count)
        correction = log_sum_rows(scores) - math.log(self.pool) - scores.ravel()[picks]
        return lift(rng, points[picks], self.belief.basis), log_weights[picks] + correction


def _log_merits(belief: Belief, points: Array, log_weights: Array) -> Array:
    """The variance is least when a point is drawn by its weight times the root of its chance to fail."""
    with one_thread():
        return np.asarray(log_weights + special.log_ndtr(-belief.safety(points) / 1.5) / 2)
