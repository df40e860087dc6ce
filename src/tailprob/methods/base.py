"""What every method offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from tailprob.result import Result
from tailprob.sampling.run import Run


class Method(ABC):
    name: str
    gives_probability = True  # and not a threshold, whose runs are steps and no answer
    rests_on_gradient = False  # so that a wrong one would give a wrong answer

    def with_batch_size(self, size_for: Callable[[int], int]) -> "Method":
        """With the size that this function gives for its own, if it has one."""
        settings: Any = self
        return replace(settings, batch_size=size_for(settings.batch_size)) if hasattr(self, "batch_size") else self

    @abstractmethod
    def _run(self, run: Run) -> Result: ...
