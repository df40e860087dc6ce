"""The base class of all methods, and the protocols of problems that take part in their own estimate.

A `run` holds the problem, the budget of model calls, the random generator and the warnings of one estimate.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol, runtime_checkable

from tailprob.engine.running.driver import Effort
from tailprob.result import Result
from tailprob.sampling.run import Run


@runtime_checkable
class Structured(Protocol):
    """A problem that has a specialised estimator, such as a power grid with wind farms.

    Attributes
    ----------
    needs_own_method : bool
        Whether the problem lacks a plain limit state, so that no general method can estimate it.
    """

    needs_own_method: bool

    def estimate_in(self, run: Run, effort: float) -> Result:
        """Estimate the probability within the run's budget. `effort` multiplies the work of any search."""


@runtime_checkable
class Recorded(Protocol):
    """A problem that may hold a measured record of its inputs, which outranks any distribution fitted to it."""

    def estimate_with_record(self, run: Run, by_model: Callable[[], Result], *, is_automatic: bool) -> Result:
        """Estimate the probability from the record, or else from the fitted distribution.

        `by_model` runs the estimate on the fitted distribution. `is_automatic` says whether the method is `Auto`.
        """


class Method(ABC):
    """The settings of a way to estimate a probability. Subclasses are frozen dataclasses that implement `_run`.

    Attributes
    ----------
    name : str
        The name by which `estimate` knows the method, and which its results carry.
    gives_probability : bool
        False for the search for a threshold, whose runs are steps of that search and not answers.
    rests_on_gradient : bool
        Whether a wrong gradient from the model would give a wrong answer, and not only a slower run.
    """

    name: str
    gives_probability = True
    rests_on_gradient = False

    def with_batch_size(self, size_for: Callable[[int], int]) -> "Method":
        """Return a copy whose `batch_size` is `size_for(batch_size)`, or this method if it has no such setting."""
        if not hasattr(self, "batch_size"):
            return self
        settings: Any = self
        resized: Method = replace(settings, batch_size=size_for(settings.batch_size))
        return resized

    def engine_effort(self) -> Effort | None:
        """Return None, which says that this method does not run on the surrogate-based engine.

        This is a hook. `Auto` and `ActiveLearning` override it to return their settings for the engine. Only a method
        that runs on the engine can answer other questions than one probability, such as a sweep.
        """
        return None

    @abstractmethod
    def _run(self, run: Run) -> Result:
        """Estimate the probability of `run.problem`, with the run's budget and random numbers."""
