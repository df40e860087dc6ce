"""The names that a model or a limit state may use, and the places of their values in a row.

A row holds the numbers of one call: the values of the random inputs, and then the problem's fixed parameters.

A limit state is a formula or function that is <= 0 at failure. A definition is a named formula of the inputs and
parameters, such as area = b * h.
"""

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

from tailprob.errors import InputError
from tailprob.models.functions.definitions import Definitions


@dataclass(frozen=True, eq=False)
class Arguments:
    """The names of a problem's inputs, parameters and definitions, with their places in a row.

    This is plain data without the distributions, because it travels to workers and a random field can be large.

    Attributes
    ----------
    columns
        The column of each scalar input, and the slice of each vector input.
    size
        The number of columns that the inputs take.
    is_named
        Whether a function gets the inputs by name. Otherwise it gets them as one array.
    parameters
        The names of the parameters, whose columns follow those of the inputs.
    definitions
        The named formulas that may be used beside the inputs and parameters.
    sources
        The names that the distributions are made from, which the model need not take.
    """

    columns: Mapping[str, int | slice]
    size: int
    is_named: bool
    parameters: tuple[str, ...]
    definitions: Definitions
    sources: frozenset[str]

    @property
    def lengths(self) -> dict[str, int]:
        """The number of elements of each input and parameter, or 0 for a scalar."""
        lengths = {name: 0 if isinstance(at, int) else at.stop - at.start for name, at in self.columns.items()}
        return lengths | dict.fromkeys(self.parameters, 0)

    def split(self, rows: Any) -> tuple[Any, dict[str, float]]:
        """Return the inputs' columns of these rows, and the parameters by name, which all the rows must share."""
        return rows[:, : self.size], dict(zip(self.parameters, rows[0, self.size :].tolist()))

    def by_name(self, x: Any) -> dict[str, Any]:
        """Return each input's values by name, from `x`, which is one row or a matrix of rows."""
        return {name: x[..., columns][()] for name, columns in self.columns.items()}


def keywords_of(function: Callable[..., Any], offered: Collection[str]) -> tuple[list[str], list[str]] | None:
    """Return the `offered` names that a function takes, and the names that it requires but is not offered.

    The result is None if the function takes any keyword, or if its signature cannot be read.
    """
    if not callable(function):
        raise InputError(f"The limit state and its gradient must be functions, not {function!r:.60}.")
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    if any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters):
        return None
    named = [parameter for parameter in parameters if parameter.kind != parameter.VAR_POSITIONAL]
    missing = [
        argument.name for argument in named if argument.name not in offered and argument.default is argument.empty
    ]
    return [argument.name for argument in named if argument.name in offered], missing
