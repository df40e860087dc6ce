"""The interface that every kind of model offers.

A model maps rows to outputs. A row holds the inputs of one call in the user's units, and then the problem's
parameters. A task is the group of rows that one worker gets at once, and a store is the file that keeps the calls.

A call has failed if it gave no outputs, and a task has crashed if the model raised an exception for it. A digest is
a short text that changes when some part of the model does. Format 1 is the oldest version of a store.
"""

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
    """What a model gave for the n rows of one task.

    Attributes
    ----------
    values
        The outputs, with shape (n, columns).
    errors
        The reason for each failed call, by its row.
    crash
        The exception, if the whole task raised one. `values` then has no columns.
    layout
        The names and lengths of the outputs. None stands for one unnamed output.
    warnings
        Sentences for the user about these calls.
    """

    values: Array
    errors: dict[int, str] = field(default_factory=dict)
    crash: BaseException | None = None
    layout: Layout | None = None
    warnings: tuple[str, ...] = ()


class Model(ABC):
    """A function from rows to outputs, with what is needed to run it on workers and to store its calls.

    Attributes
    ----------
    name
        The name under which a store keeps this model's calls apart from those of others, such as its gradient.
    is_gradient
        Whether the values are derivatives, so that each output spans one column for each input.
    block
        The number of rows in a task, or None if that may follow the number of workers.
    sees
        The inputs and parameters that the model depends on, or None for all.
    precision
        The share of a value by which it may depend on the other points of its batch.
    is_written_by_user
        Whether the model is the user's code or program, whose consistency a run checks.
    may_mix_points
        Whether a mistake in the model could let the points of a batch affect each other.
    parameter_count
        The number of columns at the end of a row that hold parameters.
    layout
        The names and lengths of the outputs, if they are known before any call.
    is_offline
        Whether the calls are handed out to run elsewhere.
    takes_one_array
        Whether the user's function gets a batch of several inputs as one matrix.
    prefers_threads
        Whether the workers should be threads, because the work happens outside Python.
    crash_hint
        Advice for the message when a batch crashes and its single points do not.
    formulas
        The text of each output, if the model is written as formulas.
    """

    name = "value"
    is_gradient = False
    block: int | None = None
    sees: Collection[str] | None = None
    precision = 1e-9
    is_written_by_user = False
    may_mix_points = False
    parameter_count = 0
    layout: Layout | None = None
    is_offline = False
    takes_one_array = False
    prefers_threads = False
    crash_hint = ""
    formulas: Mapping[str, str] = MappingProxyType({})

    def describe(self) -> str:
        """Return a phrase that names the model in a report, or "" if its formulas say it all.

        By default it is "". The models of functions, commands and offline solvers override this.
        """
        return ""

    @abstractmethod
    def __call__(self, x: Array) -> CallResults:
        """Compute the outputs for the rows `x`, which have shape (n, columns)."""

    @abstractmethod
    def identity(self) -> dict[str, str]:
        """Return a digest of each part of the model, by a name for messages such as "the model's code"."""

    @abstractmethod
    def fingerprint(self) -> str:
        """Return the one digest by which a store of format 1 knows this model."""

    def as_seen(self, x: Array) -> Array:
        """Return the rows as the model gets them, which differs from `x` if they are rounded on the way.

        By default they are `x` itself. `CommandModel` overrides this, since it writes the values as text.
        """
        return x

    def would_repeat(self, error: str) -> bool | None:
        """Return whether a call that once failed with this `error` would fail again, or None if only a try can tell.

        By default it is None. `CommandModel` overrides this for calls that ran past a time limit.
        """
        return None

    def cancel(self) -> None:  # noqa: B027
        """Stop whatever this model has started outside Python.

        By default this does nothing. `CommandModel` overrides it to end its running programs.
        """


def attempt(model: Model, x: Array) -> CallResults:
    """Call the model on the rows `x`, and return its results, which hold any exception that it raised.

    An `InputError` or a plain `TailprobError` is a fault of the set-up and not of the call, and is still raised.
    """
    try:
        return model(x)
    except (Exception, SystemExit) as error:
        if isinstance(error, InputError) or type(error) is TailprobError:
            raise
        return crashed(len(x), error)


def crashed(count: int, error: BaseException) -> CallResults:
    """Return the results of a task of `count` rows that raised this `error`."""
    reason = str(error) if isinstance(error, ModelError) else f"it raised {type(error).__name__}: {error}"
    return CallResults(values=np.empty((count, 0)), errors=dict.fromkeys(range(count), reason), crash=error)
