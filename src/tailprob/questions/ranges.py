"""Where a design parameter may lie: in an interval, or among a few choices."""

from collections.abc import Collection
from numbers import Integral
from typing import Any, NamedTuple

from tailprob.basics import checks
from tailprob.errors import InputError

# More choices than this are refused, since an interval serves as well and is far quicker to search.
MOST_CHOICES = 10_000

# A user gives a range as the two ends of an interval, or as a collection of choices.
Bounds = tuple[float, float] | Collection[float]


class Range(NamedTuple):
    """The values that one parameter may take.

    Attributes
    ----------
    low, high
        The least and the largest value.
    choices
        The allowed values in rising order. If it is empty, every value between the ends is allowed.
    is_whole
        Whether the choices were given as integers.
    """

    low: float
    high: float
    choices: tuple[float, ...] = ()
    is_whole: bool = False

    def as_given(self, value: float) -> float:
        """Return a value in the user's own type: an integer if the choices were integers."""
        return round(value) if self.is_whole else value


def checked_range(name: str, bounds: Any) -> Range:
    """Return the `bounds` that a user gave for the parameter `name` as a `Range`.

    A pair is an interval. A `range`, a set, or a sequence of more than two numbers holds choices.

    Raises
    ------
    InputError
        If the bounds are not numbers, are too many, or leave no value.
    """
    has_length = isinstance(bounds, Collection) and getattr(bounds, "shape", None) != ()
    if has_length and len(bounds) > MOST_CHOICES:
        raise InputError(
            f"{name} has {len(bounds):,} choices, past the limit of {MOST_CHOICES:,}. Give it an interval."
        )
    is_container = isinstance(bounds, list | tuple | set | dict)
    if is_container and any(isinstance(value, str) and value[:1].isalpha() for value in bounds):
        raise InputError(
            f"The choices of {name} must be numbers. For named ones, such as sections, vary their place in a list "
            f"with range({len(bounds)}), and look it up in the model and the cost."
        )
    is_always_choices = isinstance(bounds, range | set | frozenset)
    values = checks.number_array(f"The range of {name}", list(bounds) if is_always_choices else bounds, 1).tolist()
    if is_always_choices or len(values) > 2:
        choices = tuple(sorted(set(values)))
        return Range(choices[0], choices[-1], choices, all(isinstance(value, Integral) for value in bounds))
    if len(values) != 2 or not values[0] < values[1]:
        raise InputError(f"The range of {name} is empty: it needs a lower and a higher end, not {bounds!r}.")
    return Range(*values)
