"""The union of any events that the user can sample from, one at a time."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from tailprob.basics import checks
from tailprob.basics.arrays import Array, Indices, Rng
from tailprob.errors import InputError, ModelError
from tailprob.problems.unions.union_bounds import samples_needed

Outcomes = TypeVar("Outcomes")


class EventUnion:
    """At least one of J events happens. It has no limit state, so ALOE alone can estimate it.

    `probabilities[j]` is the probability of event j. `sample(rng, events)` returns one outcome for each
    entry of the integer array `events`, conditional on that event. `occurs(outcomes)` returns an
    `(n, J)` array that says which events each outcome belongs to.
    """

    dim, on_error = 0, "raise"
    gradient_model = None
    warnings: tuple[str, ...] = ()
    log_unlisted = -math.inf  # a bound on events that a subclass has left out

    def __init__(
        self,
        probabilities: ArrayLike,
        sample: Callable[[Rng, Indices], Outcomes],
        occurs: Callable[[Outcomes], ArrayLike],
    ) -> None:
        self.probabilities = checks.number_array("probabilities", probabilities, 1)
        if ((self.probabilities < 0) | (self.probabilities > 1)).any():
            raise InputError("probabilities must lie between 0 and 1.")
        self.sample: Callable[[Rng, Indices], Any] = sample
        self.occurs: Callable[[Any], ArrayLike] = occurs
        with np.errstate(divide="ignore"):
            self.log_probabilities: Array = np.log(self.probabilities)

    @property
    def bounds(self) -> tuple[float, float]:
        """The largest single probability and the union bound, between which the answer lies."""
        return float(self.probabilities.max()), float(self.probabilities.sum()) + math.exp(self.log_unlisted)

    def samples_needed(self, target_cv: float) -> int:
        """A number of ALOE samples that is sure to reach `target_cv`."""
        return samples_needed(self.log_probabilities, target_cv)

    def draw(self, rng: Rng, events: Indices) -> tuple[Any, Indices]:
        """Outcomes conditional on `events`, and how many events each belongs to."""
        outcomes = self.sample(rng, events)
        occurring = np.array(self.occurs(outcomes), dtype=bool)
        if occurring.shape != (expected := (len(events), len(self.probabilities))):
            raise InputError(f"occurs must return shape {expected}, but returned shape {occurring.shape}.")
        own = occurring[np.arange(len(events)), events]
        if (~own).sum() > 1 + len(events) // 100:  # rounding may put a few just outside
            raise ModelError(f"sample returned outcomes outside event {events[~own][0]}, which they were drawn for.")
        return outcomes, occurring.sum(axis=1) + ~own
