"""Where a parameter may lie: in an interval, or among a few choices."""

from collections.abc import Collection
from numbers import Integral
from typing import Any, NamedTuple

from tailprob.basics import checks
from tailprob.errors import InputError

MOST_CHOICES = 10_000
Bounds = tuple[float, float] | Collection[float]


class Range(NamedTuple):
    """Without `choices`, every value between the ends."""

    low: float
    high: float
    choices: tuple[float, ...] = ()
    is_whole: bool = False  # its choices were given as integers

    def as_given(self, value: float) -> float:
        return round(value) if self.is_whole else value


def checked_range(name: str, given: Any) -> Range:
    """A pair is an interval. A `range`, a set or a list of any other length holds choices."""
    if isinstance(given, Collection) and getattr(given, "shape", None) != () and len(given) > MOST_CHOICES:
        raise InputError(f"{name} has {len(given):,} choices, past the limit of {MOST_CHOICES:,}. Give it an interval.")
    if isinstance(given, list | tuple | set | dict) and any(
        isinstance(value, str) and value[:1].isalpha() for value in given
    ):
        raise InputError(
            f"The choices of {name} must be numbers. For named ones, such as sections, vary their place in a list "
            f"with range({len(given)}), and look it up in the model and the cost."
        )
    is_listed = isinstance(given, range | set | frozenset)
    values = checks.number_array(f"The range of {name}", list(given) if is_listed else given, 1).tolist()
    if is_listed or len(values) > 2:
        choices = tuple(sorted(set(values)))
        return Range(choices[0], choices[-1], choices, all(isinstance(value, Integral) for value in given))
    if len(values) != 2 or not values[0] < values[1]:
        raise InputError(f"The range of {name} is empty: it needs a lower and a higher end, not {given!r}.")
    return Range(*values)
