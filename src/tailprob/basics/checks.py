"""Checks of users' arguments, with messages that name the argument and the fix.

In each check, `name` is what the message calls the argument. A value that fails raises `InputError`.
"""

import difflib
import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from tailprob.basics.arrays import Array
from tailprob.errors import InputError

_MOST_CHOICES_SHOWN = 30


def suggestion(word: object, choices: Collection[str]) -> str:
    """Return a sentence that offers the choice nearest to a misspelt word, or lists the choices if none is near."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(word).lower(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean {by_lower_case[nearest[0]]!r}?"
    shown = ", ".join(list(choices)[:_MOST_CHOICES_SHOWN])
    ellipsis = ", ..." if len(choices) > _MOST_CHOICES_SHOWN else ""
    return f"Choose from: {shown}{ellipsis}."


def one_of(name: str, value: object, choices: Collection[str]) -> None:
    """Check that the value is one of the `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"Unknown {name} {value!r}. {suggestion(value, choices)}")


def whole_number(name: str, value: Any, least: int = 1) -> int:
    """Return the value as an int, after checking that it is a whole number of at least `least`."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and (isinstance(value, Integral) or float(value).is_integer()) and value >= least):
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return value if isinstance(value, int) else int(value)


def flag(name: str, value: Any) -> bool:
    """Return the value as a bool, after checking that it is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def counts(settings: object, **least: int) -> None:
    """Check the whole-number fields of the frozen dataclass `settings`, and convert them in place, as 1e3 to 1000.

    Each keyword names a field and gives its smallest value. A field that is None means "automatic", and passes.
    """
    for name, smallest in least.items():
        value = getattr(settings, name)
        if value is not None:
            object.__setattr__(settings, name, whole_number(name, value, smallest))


def finite_number(name: str, value: Any) -> float:
    """Return the value as a float, after checking that it is a finite real number and not a bool."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    """Return the value as a float, after checking that it is finite and above 0."""
    if finite_number(name, value) <= 0:
        raise InputError(f"{name} must be positive, not {value!r}.")
    return float(value)


def fraction(name: str, value: Any) -> float:
    """Return the value as a float, after checking that it lies strictly between 0 and 1."""
    if not 0 < finite_number(name, value) < 1:
        raise InputError(f"{name} must lie between 0 and 1 (5% is 0.05), not {value!r}.")
    return float(value)


def number_array(name: str, values: Any, ndim: int, *, allow_infinite: bool = False) -> Array:
    """Return a copy of the values as a vector (`ndim` = 1) or a matrix (`ndim` = 2) of floats.

    The array may not be empty or hold NaN, and may hold infinities only with `allow_infinite`.
    """
    try:
        array = np.array(values, dtype=np.float64, ndmin=ndim)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers with rows of equal length: {error}") from None
    if array.ndim != ndim or array.size == 0:
        kind = "a vector" if ndim == 1 else "a matrix"
        raise InputError(f"{name} must be {kind} that is not empty, but has shape {array.shape}.")
    bad = np.isnan(array) if allow_infinite else ~np.isfinite(array)
    if bad.any():
        where = np.argwhere(bad)[0].tolist()
        raise InputError(f"{name}{where} is {array[tuple(where)]}; give a finite number.")
    return array
