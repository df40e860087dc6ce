"""The weight of the samples that fail or not as `on_error` says."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, log_sum
from tailprob.problems.counting.failed_calls import FailedCalls
from tailprob.problems.systems.system import System


class Undecided(NamedTuple):
    """Logarithms of their weights' sum, of their squares' sum, and of the sum over the samples that fail either way."""

    log_mass: float = -math.inf
    log_squares: float = -math.inf
    log_certain: float = -math.inf

    def plus(
        self, g: Array, modes: Array | None, log_weights: Array, system: System | None, threshold: float
    ) -> "Undecided":
        """A margin is infinite where its call gave none."""
        best, worst = g, g
        if system is not None and modes is not None and modes.shape[1]:
            if (lacks := np.isinf(modes)).any():
                best, worst = (system.value(np.where(lacks, end, modes)) - threshold for end in (np.inf, -np.inf))
        elif (lacks := np.isinf(g)).any():
            best, worst = np.where(lacks, np.inf, g), np.where(lacks, -np.inf, g)
        own = log_weights[:0] if best is worst else log_weights[(worst <= 0) & (best > 0)]
        sums = log_sum(own), log_sum(2 * own), log_sum(log_weights[best <= 0])
        return Undecided(*np.logaddexp(self, sums).tolist())

    def scaled(self, log_factor: float) -> "Undecided":
        """With every weight multiplied by this factor."""
        return Undecided(self.log_mass + log_factor, self.log_squares + 2 * log_factor, self.log_certain + log_factor)

    def weighed(self, errors: FailedCalls, count: int, log_probability: float) -> FailedCalls:
        """With the probability either way, for an estimate from `count` samples."""
        if self.log_mass == -math.inf:
            return replace(errors, log_if_failures=log_probability, log_if_safe=log_probability)
        if errors.on_error == "safe":
            high, low = float(np.logaddexp(log_probability, self.log_mass - math.log(count))), log_probability
        else:
            high, low = (
                log_probability,
                log_probability + self.log_certain - float(np.logaddexp(self.log_certain, self.log_mass)),
            )
        samples = math.exp(2 * self.log_mass - self.log_squares)
        return replace(errors, log_if_failures=min(high, 0.0), log_if_safe=low, samples=samples)
