"""The names that a model or a limit state may use, and where their values stand in a row."""

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

from tailprob.errors import InputError
from tailprob.models.functions.definitions import Definitions


@dataclass(frozen=True, eq=False)
class Arguments:
    """A row holds the `size` values of the inputs, and then the parameters.

    It is plain data, because it travels to workers, and a random field can be large.
    """

    columns: Mapping[str, int | slice]
    size: int
    is_named: bool
    parameters: tuple[str, ...]
    definitions: Definitions
    sources: frozenset[str]  # what the distributions are made from, which the model need not take

    @property
    def lengths(self) -> dict[str, int]:
        """The number of elements of each input and parameter, or 0 for a scalar."""
        lengths = {name: 0 if isinstance(c, int) else c.stop - c.start for name, c in self.columns.items()}
        return lengths | dict.fromkeys(self.parameters, 0)

    def split(self, rows: Any) -> tuple[Any, dict[str, float]]:
        """The inputs' columns, and the parameters, which all rows of a task share."""
        return rows[:, : self.size], dict(zip(self.parameters, rows[0, self.size :].tolist()))

    def by_name(self, x: Any) -> dict[str, Any]:
        return {name: x[..., columns][()] for name, columns in self.columns.items()}


def keywords_of(function: Callable[..., Any], offered: Collection[str]) -> tuple[list[str], list[str]] | None:
    """The offered names that a function takes, and those that it needs in vain. None if it takes any."""
    if not callable(function):
        raise InputError(f"The limit state and its gradient must be functions, not {function!r:.60}.")
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    if any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters):
        return None
    named = [parameter for parameter in parameters if parameter.kind != parameter.VAR_POSITIONAL]
    missing = [p.name for p in named if p.name not in offered and p.default is p.empty]
    return [p.name for p in named if p.name in offered], missing
