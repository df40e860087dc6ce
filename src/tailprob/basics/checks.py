"""Checks of users' arguments, with messages that name the argument and the fix."""

import difflib
import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from tailprob.basics.arrays import Array
from tailprob.errors import InputError


def suggestion(word: object, known: Collection[str]) -> str:
    """A sentence that offers the nearest known word, or lists some."""
    by_lower = {name.lower(): name for name in known}
    if near := difflib.get_close_matches(str(word).lower(), by_lower, n=1):
        return f"Did you mean {by_lower[near[0]]!r}?"
    return f"Choose from: {', '.join(list(known)[:30])}{', ...' if len(known) > 30 else ''}."


def one_of(name: str, value: object, known: Collection[str]) -> None:
    if not isinstance(value, str) or value not in known:
        raise InputError(f"Unknown {name} {value!r}. {suggestion(value, known)}")


def whole_number(name: str, value: Any, least: int = 1) -> int:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and (isinstance(value, Integral) or float(value).is_integer()) and value >= least):
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return value if isinstance(value, int) else int(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def counts(settings: object, **least: int) -> None:
    """Check a frozen object's whole-number fields, and turn 1e3 into 1000. None means 'automatic'."""
    for name, smallest in least.items():
        if (value := getattr(settings, name)) is not None:
            object.__setattr__(settings, name, whole_number(name, value, smallest))


def finite_number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    if finite_number(name, value) <= 0:
        raise InputError(f"{name} must be positive, not {value!r}.")
    return float(value)


def fraction(name: str, value: Any) -> float:
    if not 0 < finite_number(name, value) < 1:
        raise InputError(f"{name} must lie between 0 and 1 (5% is 0.05), not {value!r}.")
    return float(value)


def number_array(name: str, values: Any, ndim: int, *, allow_infinite: bool = False) -> Array:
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
