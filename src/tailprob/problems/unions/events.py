"""The union of any events from which the user can sample, one event at a time.

ALOE (Owen, Maximov and Chertkov 2019) draws event j with a chance in proportion to its probability P_j, and then an
outcome within it. The union's probability is sum(P_j) times the mean of 1 / S, where S counts the events that an
outcome belongs to.
"""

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
# Rounding may put one outcome in this many just outside its event. Any more are taken for a fault of the sampler.
_OUTCOMES_PER_STRAY = 100


class EventUnion:
    """The event that at least one of J events happens.

    It has no limit state, so ALOE is the only method that can estimate it.

    Parameters
    ----------
    probabilities : array_like of shape (J,)
        The probability of each event.
    sample : callable
        `sample(rng, events)` returns one outcome for each entry of the integer array `events`, conditional on that
        event. `rng` is a NumPy generator. The outcomes may have any form that `occurs` takes.
    occurs : callable
        `occurs(outcomes)` returns a boolean array of shape (n, J) that says which events each outcome belongs to.

    Raises
    ------
    InputError
        If a probability does not lie between 0 and 1.
    """

    # A run reads these of any problem.
    dim = 0
    on_error = "raise"
    gradient_model = None
    warnings: tuple[str, ...] = ()
    log_unlisted = -math.inf  # This bounds the log probability of the events that a subclass has left out.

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
        """The largest single probability and the sum of all, between which the union's probability lies."""
        return float(self.probabilities.max()), float(self.probabilities.sum()) + math.exp(self.log_unlisted)

    def samples_needed(self, target_cv: float) -> int:
        """Return a number of ALOE samples that is sure to reach an accuracy.

        Parameters
        ----------
        target_cv : float
            The standard error wanted, as a share of the probability.

        Returns
        -------
        int
            The number of samples, from a bound on the variance. Fewer are often enough.
        """
        return samples_needed(self.log_probabilities, target_cv)

    def draw(self, rng: Rng, events: Indices) -> tuple[Any, Indices]:
        """Draw an outcome within each of some events.

        Parameters
        ----------
        rng : numpy.random.Generator
            The source of randomness.
        events : ndarray of shape (n,)
            The index of the event that each outcome is conditional on.

        Returns
        -------
        outcomes : object
            What `sample` returned.
        counts : ndarray of shape (n,)
            The number of events that each outcome belongs to, which always includes the one it was drawn for.

        Raises
        ------
        InputError
            If `occurs` returns the wrong shape.
        ModelError
            If more outcomes lie outside their events than rounding can explain.
        """
        outcomes = self.sample(rng, events)
        occurring = np.array(self.occurs(outcomes), dtype=bool)
        expected_shape = (len(events), len(self.probabilities))
        if occurring.shape != expected_shape:
            raise InputError(f"occurs must return shape {expected_shape}, but returned shape {occurring.shape}.")
        is_stray = ~occurring[np.arange(len(events)), events]
        if is_stray.sum() > 1 + len(events) // _OUTCOMES_PER_STRAY:
            raise ModelError(
                f"sample returned outcomes outside event {events[is_stray][0]}, which they were drawn for."
            )
        return outcomes, occurring.sum(axis=1) + is_stray
