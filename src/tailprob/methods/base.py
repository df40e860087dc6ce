"""What every method offers."""

from abc import ABC, abstractmethod

from tailprob.result import Result
from tailprob.sampling.run import Run


class Method(ABC):
    name: str

    @abstractmethod
    def _run(self, run: Run) -> Result: ...
