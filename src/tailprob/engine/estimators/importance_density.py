"""The importance density: samples that a surrogate picks from many candidates, and that the true model then judges.

    q(u) = surrogate_share * f(u) + (1 - surrogate_share) * defensive(u)

u is a point in standard normal space. f is the inputs' density, times the predicted likelihood of any evidence, times
the root of the predicted chance of failure. The defensive mixture ignores the surrogate, and so bounds the weights
where that is wrong.

q has no sampler, so each sample is picked from a pool of candidates, and its weight undoes the pick (Talbot et al.
2005). The samples are independent and the estimate is unbiased, whatever the surrogate predicts.

A surrogate is a cheap predictor of the margin, which is <= 0 at failure. A surrogate's `prediction` is a set of
weighted points where it predicts failure. A sample's log weight is the log of the standard normal density over the one
that it was drawn from.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Rng, effective_size, floats, log_sum, log_sum_rows, normalised
from tailprob.engine.surrogates.prediction import Prediction, log_preference
from tailprob.engine.tuning import CANDIDATES, POOL, USUAL_CV
from tailprob.proposals.base import Mixture, Proposal

# Where a coarse model judges them, the candidates of one sample may cost this share of a call. More lowers the
# variance, and adds to the cost.
_CANDIDATES_COST = 0.05

# Each sample has at least this many candidates. With fewer, the pick would hardly follow the surrogate.
_LEAST_POOL = 8

# CANDIDATES holds up to this many inputs. Among more, each candidate takes longer, so there are fewer.
_USUAL_DIMENSIONS = 200

# CANDIDATES holds up to this many margins. With more, each prediction takes longer, so there are fewer.
_USUAL_MARGINS = 2000


class ImportanceDensity(NamedTuple):
    """The density q that importance samples are drawn from.

    Attributes
    ----------
    defensive
        The part of q that ignores the surrogate. Without a `prediction`, all samples come from it.
    candidates
        The proposal that the candidates are drawn from.
    is_plain
        Whether q is the inputs' own density, with no regard to failure.
    prediction
        The surrogate that picks the samples, and where it predicts failure.
    log_survival
        In a service life, the predicted log chance of surviving the earlier steps, as a further factor of f.
    surrogate_share
        The share of f in q.
    pool
        The number of candidates for each sample.
    log_mass
        The logarithm of the normalising constant of f.
    """

    defensive: Proposal
    candidates: Proposal
    is_plain: bool = False
    prediction: Prediction | None = None
    log_survival: Callable[[Array], Array] | None = None
    surrogate_share: float = 0.0
    pool: int = 1
    log_mass: float = 0.0

    @classmethod
    def from_prediction(
        cls,
        rng: Rng,
        prediction: Prediction,
        log_survival: Callable[[Array], Array] | None,
        defensive: Proposal,
        surrogate_share: float,
        samples: float,
    ) -> "ImportanceDensity":
        """Return the density that follows a prediction, with a pool that suits about this many `samples`.

        If f seems to be 0 everywhere, the result is the defensive mixture alone.

        Parameters
        ----------
        rng
            The random stream for the trial candidates, which size the pool and normalise f.
        prediction
            The surrogate, and where it predicts failure.
        log_survival
            In a service life, maps (points, dim) standard normals to the predicted log chance that each survives the
            earlier time steps. Otherwise None.
        defensive
            The part of q that ignores the surrogate.
        surrogate_share
            The share of f in q.
        samples
            The number of samples that are expected to be drawn. More of them get fewer candidates each.
        """
        candidates = Mixture.of([prediction.mixture, defensive], [0.5 + surrogate_share / 3, 0.5 - surrogate_share / 3])
        density = cls(
            defensive,
            candidates,
            is_plain=False,
            prediction=prediction,
            log_survival=log_survival,
            surrogate_share=surrogate_share,
        )
        points, log_weights = candidates.draw(rng, POOL * 2 // 3)
        log_merits = log_weights + density._log_preference(points)
        if log_merits.max() == -np.inf:
            return cls(defensive=defensive, candidates=defensive)
        # A finite pool adds to the variance. It is made so large that this costs a fifth more samples.
        candidates_per_effective_point = len(points) / effective_size(normalised(log_merits))
        wanted_pool = candidates_per_effective_point / (samples * USUAL_CV**2 / 5)
        work = max(1, defensive.dim / _USUAL_DIMENSIONS, len(prediction.surrogate.columns) / _USUAL_MARGINS)
        pool = max(_LEAST_POOL, int(min(wanted_pool, CANDIDATES / work / samples)))
        if prediction.surrogate.cost:
            # A surrogate with a cost is a coarse model, and that cost sets the size of the pool.
            pool = int(np.clip(_CANDIDATES_COST / prediction.surrogate.cost, 2, 8 * _LEAST_POOL))
        return density._replace(pool=pool, log_mass=log_sum(log_merits) - math.log(len(points)))

    def draw(self, rng: Rng, count: int, drawn: int = 0) -> tuple[Array, Array]:
        """Return `count` samples with shape (count, dim), and the log weight of each.

        `drawn` is the number of samples that this density has given before. After very many, each gets fewer
        candidates.
        """
        if self.prediction is None:
            return self.defensive.draw(rng, count)
        # After very many samples the model is evidently cheap, and a large pool would be the main cost.
        pool = self.pool if drawn * self.pool < 3 * CANDIDATES or self.prediction.surrogate.cost else _LEAST_POOL
        points, log_weights = self.candidates.draw(rng, count * pool)
        # A candidate's score is the log of q over the density that it came from.
        scores = (self._log_target(points) + log_weights).reshape(count, pool)
        # The largest score plus Gumbel noise picks one candidate of each row, with chances by exp(score).
        picks = (scores + rng.gumbel(size=scores.shape)).argmax(axis=1) + pool * np.arange(count)
        log_picked_weights = log_weights[picks] + log_sum_rows(scores) - math.log(pool) - scores.ravel()[picks]
        return points[picks], floats(log_picked_weights)

    def log_parts(self, u: Array) -> Array:
        """Return two columns: the logs of f and of the defensive mixture, each over the standard normal density."""
        return np.column_stack([self._log_preference(u) - self.log_mass, self.defensive.log_ratio(u)])

    def log_ratio(self, u: Array) -> Array:
        """Return the approximate log of the samples' density over the standard normal, at each row of `u`.

        It is under that of q where the pool is too small, since no point is picked more often than it is a candidate.
        """
        if self.prediction is None:
            return self.defensive.log_ratio(u)
        return floats(-np.logaddexp(-self._log_target(u), -self.candidates.log_ratio(u) - math.log(self.pool)))

    def _log_preference(self, u: Array) -> Array:
        """Return the log of f over the standard normal density, before f is normalised."""
        assert self.prediction is not None
        logs = log_preference(self.prediction.surrogate.safety(u))
        logs = logs + self.prediction.density.log_weights(u, is_cautious=True)
        return logs if self.log_survival is None else logs + self.log_survival(u)

    def _log_target(self, u: Array) -> Array:
        """Return the log of q over the standard normal density. It is the target that the picks aim at."""
        return log_sum_rows(self.log_parts(u) + np.log([self.surrogate_share, 1 - self.surrogate_share]))
