"""The residual correction: a surrogate's own integral, times the mean factor that its residuals at fresh calls give."""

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
    """The share of a step's predicted failures that are first failures, with its `cv`.

    `shifts` gives the change of its logarithm that each call of a round shows, with its partner at an earlier step.
    `log_alive` is the predicted probability of reaching the step, with the error `alive_cv`.
    """

    log_share: float
    cv: float
    shifts: Callable[[Query, Reply], Array]
    log_alive: float = 0.0
    alive_cv: float = 0.0


class Pooling(NamedTuple):
    """The `residuals` of so many neighbouring `settings` together. Their differences add the error `cv`."""

    residuals: Residuals
    settings: int
    cv: float


class Correction(NamedTuple):
    """A correction of the `prediction`, whose `distribution` was sampled from the `proposal`.

    `rounds` are its calls, and `round_residuals` their residuals. It `began` in that round, after so many `finds`. Its
    terms are taken to have the `least_scatter`, if they show less. It may stop at `planned` calls.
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
    def own_residuals(self) -> Residuals:
        return functools.reduce(Residuals.joined, self.round_residuals, Residuals.none())

    @property
    def residuals(self) -> Residuals:
        """Those that make the estimate."""
        return self.own_residuals if self.pooling is None else self.pooling.residuals

    @property
    def is_usable(self) -> bool:
        return self.residuals.are_usable

    @property
    def log_value(self) -> float:
        """The integral, with the likelihood as it is and not over its mean."""
        log_predicted = self.distribution.tally.log_mean + self.prediction.density.log_evidence
        return log_predicted + math.log(self.residuals.factor) + (self.survival.log_share if self.survival else 0.0)

    @property
    def cv(self) -> float:
        return math.hypot(self.sampling_cv, self.least_cv)

    @property
    def sampling_cv(self) -> float:
        """The part of the error that falls with more calls."""
        residuals = self.residuals
        return max(residuals.sampling_cv, self.least_scatter / math.sqrt(residuals.boundary_count))

    @property
    def least_cv(self) -> float:
        """What more calls would leave of the error."""
        return math.hypot(
            self.residuals.bias,
            self.distribution.tally.cv,
            self.own_residuals.refuted_share,
            self.pooling.cv if self.pooling else 0.0,
            self.survival.cv if self.survival else 0.0,
            0.0 if self.is_usable else UNSEEN / 2,
        )

    def with_round(self, query: Query, reply: Reply) -> "Correction":
        residuals = self._residuals_of(query, reply)
        return self._replace(rounds=(*self.rounds, (query, reply)), round_residuals=(*self.round_residuals, residuals))

    def with_survival(self, survival: SurvivalFactor) -> "Correction":
        correction = self._replace(survival=survival)
        return correction._replace(round_residuals=tuple(correction._residuals_of(*pair) for pair in self.rounds))

    def _residuals_of(self, query: Query, reply: Reply) -> Residuals:
        prediction = self.prediction
        failures = prediction.points, prediction.log_failure_weights
        shifts = prediction.density.weight_shifts(*failures, query.u, reply.evidence_outputs)
        if self.survival is not None:
            shifts = shifts + self.survival.shifts(query, reply)
        return Residuals.of(self.distribution, prediction.surrogate, query, reply, np.nan_to_num(shifts, nan=np.inf))
