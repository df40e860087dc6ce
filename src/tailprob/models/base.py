"""What every kind of model offers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np

from tailprob.arrays import Array
from tailprob.errors import InputError, ModelError, TailprobError

_PIECES = 16


@dataclass(frozen=True)
class Outcome:
    """One row of values for each point. A failed call has NaN there, and its reason in `errors`."""

    values: Array
    errors: dict[int, str] = field(default_factory=dict)
    crash: BaseException | None = None  # the whole piece raised this


class Model(ABC):
    name = "value"  # tells this model's calls from others' in a store
    width = 1
    prefers_threads = False
    crash_hint = ""

    @abstractmethod
    def __call__(self, x: Array) -> Outcome: ...

    @abstractmethod
    def fingerprint(self) -> str:
        """Text that changes when the model does."""

    def pieces(self, count: int) -> list[slice]:
        """How a batch is cut into tasks.

        The cut depends on the batch alone, never on the workers: the last bits of a matrix product
        depend on its shape, and an adaptive method would amplify the difference.
        """
        return even_pieces(count, max(2, -(-count // _PIECES)))

    def cancel(self) -> None:  # noqa: B027
        """Stop whatever this model has started outside Python."""


def even_pieces(count: int, rows: int) -> list[slice]:
    return [slice(start, min(start + rows, count)) for start in range(0, count, rows)]


def attempt(model: Model, x: Array) -> Outcome:
    """Call the model, and turn a crash into data. Faults of the set-up are not crashes."""
    try:
        return model(x)
    except (Exception, SystemExit) as error:
        if isinstance(error, InputError) or type(error) is TailprobError:
            raise
        return crashed(model, len(x), error)


def crashed(model: Model, count: int, error: BaseException) -> Outcome:
    reason = str(error) if isinstance(error, ModelError) else f"it raised {type(error).__name__}: {error}"
    return Outcome(np.full((count, model.width), np.nan), dict.fromkeys(range(count), reason), error)
