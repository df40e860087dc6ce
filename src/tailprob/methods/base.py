"""What every method offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol, runtime_checkable

from tailprob.engine.running.driver import Effort
from tailprob.result import Result
from tailprob.sampling.run import Run


@runtime_checkable
class Structured(Protocol):
    """A problem that knows its own best estimate. One that `needs_own_method` has no plain limit state."""

    needs_own_method: bool

    def estimate_in(self, run: Run, effort: float) -> Result: ...


@runtime_checkable
class Recorded(Protocol):
    """A problem that may hold a record of its inputs, which outranks the answer `by_model` of any law fitted to it."""

    def estimate_with_record(self, run: Run, by_model: Callable[[], Result], *, is_automatic: bool) -> Result: ...


class Method(ABC):
    name: str
    gives_probability = True  # and not a threshold, whose runs are steps and no answer
    rests_on_gradient = False  # so that a wrong one would give a wrong answer

    def with_batch_size(self, size_for: Callable[[int], int]) -> "Method":
        """With the size that this function gives for its own, if it has one."""
        settings: Any = self
        return replace(settings, batch_size=size_for(settings.batch_size)) if hasattr(self, "batch_size") else self

    def engine_effort(self) -> Effort | None:
        """The settings of the engine, for a method that is the engine and so can answer any question."""
        return None

    @abstractmethod
    def _run(self, run: Run) -> Result: ...
