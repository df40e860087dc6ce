"""What every method offers."""

from abc import ABC, abstractmethod
from typing import ClassVar

from tailprob.result import Result
from tailprob.sampling.run import Run


class Method(ABC):
    name: ClassVar[str]

    @abstractmethod
    def _run(self, run: Run) -> Result: ...
