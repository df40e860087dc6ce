"""The errors that users see, each with the exit code it gives on the command line."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeAlias

# The command line's --help imports this file, and answers sooner without NumPy.
if TYPE_CHECKING:
    import numpy as np

# One point in the user's units: by name, if the inputs have names.
InputValues: TypeAlias = "Mapping[str, float | list[float]] | np.ndarray[tuple[int, ...], np.dtype[np.float64]]"


class TailprobError(Exception):
    """The base of every error that tailprob raises on purpose.

    Attributes
    ----------
    exit_code : int
        The code with which the command line exits on this error: 2 for an `InputError`, 3 for a `ConvergenceError`,
        and otherwise 1.
    """

    exit_code = 1


class InputError(TailprobError, ValueError):
    """An argument or a file is wrong. The message says what to change."""

    exit_code = 2


class ModelError(TailprobError):
    """The model crashed, or returned no number.

    Parameters
    ----------
    message : str
        What went wrong.
    point : mapping or ndarray, optional
        The input at fault, in the user's units. If the inputs have names it is a mapping by name, which also has the
        values that a sweep or a search varies.
    parameters : mapping of str to float, optional
        The problem's parameters in that call.

    Attributes
    ----------
    point : mapping, ndarray or None
        The input at fault, if it is known.
    parameters : dict of str to float
        The problem's parameters in that call. It is empty if there are none.
    """

    def __init__(
        self, message: str, point: "InputValues | None" = None, parameters: Mapping[str, float] | None = None
    ) -> None:
        super().__init__(message)
        self.point = point
        self.parameters = dict(parameters or {})


class ConvergenceError(TailprobError):
    """A search failed, such as that for a design point or a threshold, so there is no number to report."""

    exit_code = 3
