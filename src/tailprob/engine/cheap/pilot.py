"""A pilot: weighted samples that show how well an importance density would serve, and have no share in the estimate.

A "proposal" is an importance density over standard normal space, and a `margin` is <= 0 at failure. A "relative
variance" is that of one importance sample over the squared probability. The same pilot can be judged by the margins of
neighbouring times or values, which shows whether its proposal serves those too.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Rng, effective_size, log_sum, normalised
from tailprob.engine.density import Margin
from tailprob.problems.reused_points import reused
from tailprob.proposals.base import Proposal

# A pilot has this many samples, and more for each input, whose mean it must show.
_SAMPLES = 2000
_SAMPLES_FOR_EACH_INPUT = 4

# Those further samples stop at this many numbers, which bounds the memory.
_MOST_NUMBERS = 2**22

# A proposal serves another margin if its relative variance there is at most this many times that of its own.
_WORSE_VARIANCE = 2.0

# The log probability must also stay within this, since the search was scaled for the first one.
_LOG_DRIFT = 1.6


class Forecast(NamedTuple):
    """What a pilot shows of one margin.

    Attributes
    ----------
    log_probability
        The logarithm of the failure probability.
    variance
        The relative variance of the proposal that is to be sampled.
    failures
        The failing samples, with shape (failures, dim).
    weights
        Their shares of the probability.
    """

    log_probability: float
    variance: float
    failures: Array
    weights: Array

    @property
    def size(self) -> float:
        """The effective number of failures."""
        return effective_size(self.weights) if len(self.weights) else 0.0

    def is_like(self, first: "Forecast") -> bool:
        """Return whether a proposal that was made for the forecast `first` serves this one too."""
        has_drifted = not abs(self.log_probability - first.log_probability) < _LOG_DRIFT
        return not has_drifted and self.variance + 1 < _WORSE_VARIANCE * (first.variance + 1)


class Pilot(NamedTuple):
    """Samples of one proposal, with the weights that another one would give them.

    Attributes
    ----------
    u
        The samples, with shape (samples, dim).
    log_weights
        Their log weights under the proposal that drew them, with the likelihood of any evidence.
    log_later_weights
        The same under the proposal that is to be sampled.
    """

    u: Array
    log_weights: Array
    log_later_weights: Array

    @classmethod
    def of(cls, rng: Rng, proposal: Proposal, log_likelihood: Callable[[Array], Array] | None = None) -> "Pilot":
        """Draw a pilot from `proposal`. With evidence, `log_likelihood` gives its likelihood over its probability."""
        count = min(_SAMPLES + _SAMPLES_FOR_EACH_INPUT * proposal.dim, max(_MOST_NUMBERS // proposal.dim, _SAMPLES))
        u, log_weights = proposal.draw(rng, count)
        if log_likelihood is not None:
            log_weights = log_weights + log_likelihood(u)
        return cls(reused(u), log_weights, log_weights)

    def forecast(self, margin: Margin) -> Forecast:
        """Call the model at the samples, and return what they show."""
        return self.forecast_from(margin(self.u))

    def forecast_from(self, g: Array) -> Forecast:
        """Return what the samples show, given their margins `g`."""
        counts = (g <= 0) & (self.log_weights > -np.inf)
        if not counts.any():
            return Forecast(-math.inf, math.inf, self.u[:0], np.zeros(0))
        log_weights = self.log_weights[counts]
        log_probability = log_sum(log_weights) - math.log(len(g))
        log_mean_square = log_sum(log_weights + self.log_later_weights[counts]) - math.log(len(g))
        variance = max(math.expm1(min(log_mean_square - 2 * log_probability, 30)), 0)
        return Forecast(log_probability, variance, self.u[counts], normalised(log_weights))
