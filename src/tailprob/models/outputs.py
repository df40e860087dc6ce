"""A model's outputs: their names and lengths, and the conversion of what a function returns to rows of numbers.

Throughout, `returned` is what the user's function returned, and `count` is the number of points that it was
called for. A `vectorized` function takes a batch, and any other one point. `what` names the function or the
output in a message, and `hint` is advice to add to that message.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tailprob.basics import labels
from tailprob.basics.arrays import Array, floats
from tailprob.errors import InputError

Outputs = ArrayLike | Mapping[str, ArrayLike]  # what a model returns

MOST_NUMBERS = 10_000  # in the outputs of one call
UNNAMED = "output"  # what limit states call an output that has no name


@dataclass(frozen=True)
class Layout:
    """The outputs of a model, in the order of their columns.

    Attributes
    ----------
    names
        The name of each output.
    lengths
        The number of elements of each output, or 0 for a scalar.
    is_named
        Whether the user named the outputs. Otherwise there is one output, which is labelled g.
    """

    names: tuple[str, ...]
    lengths: tuple[int, ...]
    is_named: bool = True

    @classmethod
    @cache
    def unnamed(cls, width: int) -> "Layout":
        """Return the layout of one output without a name that takes `width` columns."""
        return cls((UNNAMED,), (0 if width == 1 else width,), is_named=False)

    @cached_property
    def width(self) -> int:
        """The number of columns that all outputs take together."""
        return sum(max(length, 1) for length in self.lengths)

    @cached_property
    def columns(self) -> dict[str, int | slice]:
        """The column of each scalar output, and the slice of each vector output."""
        columns: dict[str, int | slice] = {}
        start = 0
        for name, length in zip(self.names, self.lengths):
            columns[name] = slice(start, start + length) if length else start
            start += max(length, 1)
        return columns

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """One name for each column, such as "stress[2]"."""
        stems = self.names if self.is_named else ("g",)
        return tuple(label for stem, length in zip(stems, self.lengths) for label in element_labels(stem, length))

    def difference(self, earlier: "Layout") -> str | None:
        """Return a phrase on how these outputs differ from the `earlier` ones, or None if at most their order does."""
        lengths = dict(zip(self.names, self.lengths))
        earlier_lengths = dict(zip(earlier.names, earlier.lengths))
        missing = [f"the output {name!r} is missing" for name in earlier_lengths if name not in lengths]
        new = [f"the output {name!r} is new" for name in lengths if name not in earlier_lengths]
        if missing or new:
            return " and ".join(missing[:3] + new[:3])
        for name, length in lengths.items():
            if length != earlier_lengths[name]:
                what = f"the output {name!r}" if self.is_named else "the output"
                return f"{what} has {_length_in_words(length)}, where it had {_length_in_words(earlier_lengths[name])}"
        return None

    def arrange(self, values: Array, wanted: "Layout") -> Array:
        """Return rows that are in this layout with their outputs in the order of `wanted`.

        `values` has shape (n, width). For gradients it has shape (n, width * inputs), and the derivatives of one
        output, which stand side by side, move together.
        """
        if self.names == wanted.names:
            return values
        order = np.hstack([np.arange(self.width)[self.columns[name]] for name in wanted.names])
        return values.reshape(len(values), self.width, -1)[:, order].reshape(len(values), -1)


def element_labels(name: str, length: int) -> list[str]:
    """Return "name[0]", "name[1]" and so on for a vector, or the name alone for a scalar, whose length is 0."""
    if not length:
        return [name]
    return [f"{name}[{i}]" for i in range(length)]


def _length_in_words(length: int) -> str:
    return f"length {length}" if length else "one number"


def collect(returned: Any, count: int, vectorized: bool, what: str, hint: str = "") -> tuple[Array, Layout]:
    """Return what a function returned as a matrix with shape (count, columns), and the layout of its outputs.

    Parameters
    ----------
    returned
        One array, a dict of arrays by output, or a table with labelled columns. A vectorized function may also give a
        tuple with a vector for each column.
    count
        The number of points that the function was called for.
    vectorized
        Whether it took them as a batch. Otherwise `count` is 1, and its outputs have no axis for the points.
    what, hint
        The name of the function, and advice to add, in the `InputError` for a wrong type or shape.
    """
    returned = by_label(returned, vectorized, least=2)
    if not isinstance(returned, Mapping):
        if vectorized and isinstance(returned, tuple) and {np.shape(item) for item in returned} == {(count,)}:
            returned = np.column_stack(returned)
        values = rows_of(returned, count, vectorized, what, hint).reshape(count, -1)
        return values, within_limit(Layout.unnamed(values.shape[1]))
    if not returned or not all(isinstance(name, str) for name in returned):
        raise InputError(f"The {what} returned a dict that is empty, or whose keys are not all text.")
    outputs = [rows_of(value, count, vectorized, f"output {name!r}", hint) for name, value in returned.items()]
    return np.column_stack(outputs), layout_of(dict(zip(returned, outputs)))


def by_label(returned: Any, vectorized: bool, least: int = 1) -> Any:
    """Return a table that has at least `least` labelled columns as a dict, and anything else as it is.

    The labelled row of one point counts as a table if the function is not vectorized.
    """
    names = labels.columns_of(returned) if hasattr(returned, "columns") or not vectorized else None
    if names is None or len(names) < least:
        return returned
    return dict(zip(names, np.asarray(returned).T))


def layout_of(outputs: Mapping[str, Array]) -> Layout:
    """Return the layout of named outputs, each with shape (n,) or (n, m)."""
    return within_limit(Layout(tuple(outputs), tuple(sum(output.shape[1:]) for output in outputs.values())))


def rows_of(returned: Any, count: int, vectorized: bool, what: str, hint: str = "") -> Array:
    """Return one output with shape (count,) or (count, m), or raise `InputError` if it has another shape."""
    as_returned = numbers(returned, what)
    values = as_returned if vectorized or as_returned.shape == (1, 1) else as_returned[None]
    if values.ndim not in (1, 2) or len(values) != count or not values.size:
        expected = f"shape ({count},) or ({count}, m) for a batch of {count}" if vectorized else "a number or a vector"
        raise InputError(f"The {what} must return {expected}, but returned shape {as_returned.shape}. {hint}".rstrip())
    return values


def numbers(returned: Any, what: str) -> Array:
    """Return what a function returned as floats, or raise `InputError` if it is not real numbers."""
    try:
        values = np.asarray(returned)
    except ValueError:
        values = np.array(None)
    if values.dtype.kind == "b":
        raise InputError(
            f"The {what} returned True or False. Return a number that is <= 0 on failure, "
            "such as capacity - demand, or np.where(failed, -1, 1)."
        )
    if values.dtype.kind not in "fiu":
        raise InputError(f"The {what} must return real numbers, but returned {returned!r:.60}.")
    return floats(values)


def within_limit(layout: Layout) -> Layout:
    """Return the layout, after checking that it has at most `MOST_NUMBERS` columns."""
    if layout.width > MOST_NUMBERS:
        raise InputError(
            f"The model gives {layout.width:,} numbers a call, past the limit of {MOST_NUMBERS:,}. "
            "Return the extremes of groups of them instead."
        )
    return layout
