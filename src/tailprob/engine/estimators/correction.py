"""The residual correction: a surrogate's own integral, times the mean factor that its residuals at fresh calls give.

    I = F(0) * mean of F(-r_i) / F(0)

F(t) is the probability that the surrogate's margin is <= t, which is sampled without calling the model. r_i is the true
margin less the predicted one, at a call on the predicted boundary of failure. Errors are given as coefficients of
variation (cv).

A surrogate is a cheap predictor of the margin, which is <= 0 at failure. An integral is one of the probabilities that a
run estimates, and a "setting" is one set of values of the model's parameters. A `query` has the points that an integral
asks for in one round, and its `reply` has the model's values there. A "shift" is the log factor by which one call's
error would change the probability. In a service life each time step has an integral, which counts "first failures":
those with no failure at an earlier step.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array
from tailprob.engine.calls import Query, Reply
from tailprob.engine.estimators.margin_distribution import MarginDistribution
from tailprob.engine.estimators.residuals import Residuals
from tailprob.engine.surrogates.prediction import Prediction
from tailprob.engine.tuning import UNSEEN
from tailprob.proposals.base import Proposal


class SurvivalFactor(NamedTuple):
    """In a service life, the share of a step's predicted failures that are first failures.

    Attributes
    ----------
    log_share
        The logarithm of that share.
    cv
        The share's coefficient of variation.
    shifts
        Returns the change of `log_share` that each call of a round shows, with its partner at an earlier step.
    log_alive
        The predicted log probability of surviving up to the step.
    alive_cv
        That probability's coefficient of variation.
    """

    log_share: float
    cv: float
    shifts: Callable[[Query, Reply], Array]
    log_alive: float = 0.0
    alive_cv: float = 0.0


class Pooling(NamedTuple):
    """The residuals of neighbouring settings that share a surrogate, taken together.

    Attributes
    ----------
    residuals
        The residuals of all those settings.
    settings
        Their number.
    cv
        The error that true differences between them add.
    """

    residuals: Residuals
    settings: int
    cv: float


class Correction(NamedTuple):
    """The state of one integral's residual correction.

    Attributes
    ----------
    prediction
        The surrogate that is corrected, and where it predicts failure.
    proposal
        The density from which the surrogate's own integral was sampled.
    distribution
        The distribution F of the surrogate's margin.
    began
        The number of the run's round in which the correction began.
    finds
        The number of failure regions that the search had found by then.
    least_scatter
        The standard deviation that the terms are taken to have, if they show less.
    rounds
        The query and the reply of each of its rounds.
    round_residuals
        The residuals of each of those rounds.
    planned
        The number of calls at which it may stop.
    pooling
        Its residuals together with its neighbours', if they are pooled.
    survival
        In a service life, the share of the failures that are first failures.
    """

    prediction: Prediction
    proposal: Proposal
    distribution: MarginDistribution
    began: int
    finds: int
    least_scatter: float
    rounds: tuple[tuple[Query, Reply], ...] = ()
    round_residuals: tuple[Residuals, ...] = ()
    planned: int = 0
    pooling: Pooling | None = None
    survival: SurvivalFactor | None = None

    @property
    def unpooled_residuals(self) -> Residuals:
        """The residuals at this integral's own calls, from all its rounds."""
        return functools.reduce(Residuals.joined, self.round_residuals, Residuals.none())

    @property
    def residuals(self) -> Residuals:
        """The residuals that make the estimate, including any that are pooled from neighbours."""
        return self.unpooled_residuals if self.pooling is None else self.pooling.residuals

    @property
    def is_usable(self) -> bool:
        """Whether the residuals are many and small enough to make an estimate."""
        return self.residuals.are_usable

    @property
    def log_value(self) -> float:
        """The logarithm of the integral. With evidence, it is not yet divided by the probability of the evidence."""
        log_predicted = self.distribution.tally.log_mean + self.prediction.density.log_evidence
        return log_predicted + math.log(self.residuals.factor) + (self.survival.log_share if self.survival else 0.0)

    @property
    def cv(self) -> float:
        """The whole coefficient of variation of the estimate."""
        return math.hypot(self.sampling_cv, self.least_cv)

    @property
    def sampling_cv(self) -> float:
        """The part of the cv that falls with more calls."""
        residuals = self.residuals
        return max(residuals.sampling_cv, self.least_scatter / math.sqrt(residuals.boundary_count))

    @property
    def least_cv(self) -> float:
        """The part of the cv that more calls would leave."""
        return math.hypot(
            self.residuals.bias,
            self.distribution.tally.cv,
            self.unpooled_residuals.refuted_share,
            self.pooling.cv if self.pooling else 0.0,
            self.survival.cv if self.survival else 0.0,
            # Residuals that cannot make a proper estimate get a fixed allowance besides.
            0.0 if self.is_usable else UNSEEN / 2,
        )

    def with_round(self, query: Query, reply: Reply) -> "Correction":
        """Return the correction with one more round of calls, and their residuals."""
        residuals = self._residuals_of(query, reply)
        return self._replace(rounds=(*self.rounds, (query, reply)), round_residuals=(*self.round_residuals, residuals))

    def with_survival(self, survival: SurvivalFactor) -> "Correction":
        """Return the correction with this survival factor, and its residuals computed again to include it."""
        correction = self._replace(survival=survival)
        return correction._replace(round_residuals=tuple(correction._residuals_of(*pair) for pair in self.rounds))

    def _residuals_of(self, query: Query, reply: Reply) -> Residuals:
        """Return the residuals of one round, with the shifts by errors in the predicted likelihood and survival."""
        prediction = self.prediction
        weight_shifts = prediction.density.weight_shifts(
            prediction.points, prediction.log_failure_weights, query.u, reply.evidence_outputs
        )
        if self.survival is not None:
            weight_shifts = weight_shifts + self.survival.shifts(query, reply)
        weight_shifts = np.nan_to_num(weight_shifts, nan=np.inf)
        return Residuals.of(self.distribution, prediction.surrogate, query, reply, weight_shifts)
