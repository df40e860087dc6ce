"""The weight of the samples whose calls gave no number, and which fail or not as the option `on_error` says.

A margin is <= 0 at failure, and is infinite where its call gave none. A sample is "undecided" if the system would fail
with its missing margins at their worst, and be safe with them at their best.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, log_sum
from tailprob.problems.counting.failed_calls import FailedCalls
from tailprob.problems.systems.system import System


class Undecided(NamedTuple):
    """Running sums of importance weights, which show how much the answer depends on calls that gave no number.

    Attributes
    ----------
    log_mass
        The log of the sum of the undecided samples' weights.
    log_squares
        The log of the sum of their squared weights.
    log_certain
        The log of the sum of the weights of the samples that fail either way.
    """

    log_mass: float = -math.inf
    log_squares: float = -math.inf
    log_certain: float = -math.inf

    def plus(
        self, g: Array, modes: Array | None, log_weights: Array, system: System | None, threshold: float
    ) -> "Undecided":
        """Return the sums with a batch of weighted samples added.

        `g` is the system's margin, less the `threshold`. `modes` has the margins of its modes, with shape (n, modes),
        or is None if they were not kept. `log_weights` are the samples' log importance weights, and `system` combines
        the modes' margins into one.
        """
        at_best = at_worst = g
        if system is not None and modes is not None and modes.shape[1]:
            is_missing = np.isinf(modes)
            if is_missing.any():
                at_best = system.value(np.where(is_missing, np.inf, modes)) - threshold
                at_worst = system.value(np.where(is_missing, -np.inf, modes)) - threshold
        else:
            is_missing = np.isinf(g)
            if is_missing.any():
                at_best = np.where(is_missing, np.inf, g)
                at_worst = np.where(is_missing, -np.inf, g)
        log_undecided = log_weights[(at_worst <= 0) & (at_best > 0)]
        batch_sums = log_sum(log_undecided), log_sum(2 * log_undecided), log_sum(log_weights[at_best <= 0])
        return Undecided(*np.logaddexp(self, batch_sums).tolist())

    def scaled(self, log_factor: float) -> "Undecided":
        """Return the sums with every weight multiplied by exp(log_factor)."""
        return Undecided(self.log_mass + log_factor, self.log_squares + 2 * log_factor, self.log_certain + log_factor)

    def weighed(self, errors: FailedCalls, count: int, log_probability: float) -> FailedCalls:
        """Return the account of failed calls, with the probability if they all were failures and if they all were safe.

        `errors` is that account, which lists the calls that gave no number. `log_probability` is the estimate from
        `count` samples, with those calls treated as `on_error` says.

        The copy has `log_if_failures` and `log_if_safe` set. If any sample is undecided, its `samples` is their
        effective number.
        """
        if self.log_mass == -math.inf:
            return replace(errors, log_if_failures=log_probability, log_if_safe=log_probability)
        if errors.on_error == "safe":
            log_if_failures = float(np.logaddexp(log_probability, self.log_mass - math.log(count)))
            log_if_safe = log_probability
        else:
            log_if_failures = log_probability
            log_if_safe = log_probability + self.log_certain - float(np.logaddexp(self.log_certain, self.log_mass))
        effective_size = math.exp(2 * self.log_mass - self.log_squares)
        return replace(
            errors, log_if_failures=min(log_if_failures, 0.0), log_if_safe=log_if_safe, samples=effective_size
        )
