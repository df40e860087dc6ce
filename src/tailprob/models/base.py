"""What every kind of model offers."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from types import MappingProxyType

import numpy as np

from tailprob.basics.arrays import Array
from tailprob.errors import InputError, ModelError, TailprobError
from tailprob.models.outputs import Layout


@dataclass(frozen=True)
class CallResults:
    """One row of values for each point. A failed call has its reason in `errors`.

    Without a `layout`, the values are one unnamed output.
    """

    values: Array
    errors: dict[int, str] = field(default_factory=dict)
    crash: BaseException | None = None  # the whole piece raised this, and has no values
    layout: Layout | None = None
    warnings: tuple[str, ...] = ()


class Model(ABC):
    name = "value"  # tells this model's calls from others' in a store
    is_gradient = False  # each output spans one column for each input
    block: int | None = None  # the rows of one task, where the workers may not decide
    sees: Collection[str] | None = None  # the inputs and parameters that it depends on, if not all
    precision = 1e-9  # the share of a value by which it may depend on the other points of its batch
    is_written_by_user = may_mix_points = False  # so it is checked
    parameter_count = 0  # the last columns of a row that hold parameters
    layout: Layout | None = None  # where it is known before any call
    is_offline = takes_one_array = False
    prefers_threads = False
    crash_hint = ""
    formulas: Mapping[str, str] = MappingProxyType({})  # by output, where it is written as such

    def describe(self) -> str:
        """For a report, unless its formulas say it all."""
        return ""

    @abstractmethod
    def __call__(self, x: Array) -> CallResults: ...

    @abstractmethod
    def identity(self) -> dict[str, str]:
        """Digests that change when the model does, each under the words that a message calls its part by."""

    @abstractmethod
    def fingerprint(self) -> str:
        """The one digest that a store of format 1 knows this model by."""

    def as_seen(self, x: Array) -> Array:
        """These rows as the model gets them, where they are rounded on the way."""
        return x

    def would_repeat(self, error: str) -> bool | None:
        """Whether a call that once failed so would fail again, where that is known without making it."""
        return None

    def cancel(self) -> None:  # noqa: B027
        """Stop whatever this model has started outside Python."""


def attempt(model: Model, x: Array) -> CallResults:
    """Call the model, and turn a crash into data. Faults of the set-up are not crashes."""
    try:
        return model(x)
    except (Exception, SystemExit) as error:
        if isinstance(error, InputError) or type(error) is TailprobError:
            raise
        return crashed(len(x), error)


def crashed(count: int, error: BaseException) -> CallResults:
    reason = str(error) if isinstance(error, ModelError) else f"it raised {type(error).__name__}: {error}"
    return CallResults(np.empty((count, 0)), dict.fromkeys(range(count), reason), error)
