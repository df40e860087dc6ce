"""A model's outputs: their names and lengths, and whatever a function returns as one row of numbers."""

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

MOST_NUMBERS = 10_000
UNNAMED = "output"  # what limit states call an output that has no name


@dataclass(frozen=True)
class Layout:
    """The outputs in the order of their columns. A length of 0 is a scalar."""

    names: tuple[str, ...]
    lengths: tuple[int, ...]
    is_named: bool = True

    @classmethod
    @cache
    def unnamed(cls, width: int) -> "Layout":
        return cls((UNNAMED,), (0 if width == 1 else width,), is_named=False)

    @cached_property
    def width(self) -> int:
        return sum(max(length, 1) for length in self.lengths)

    @cached_property
    def columns(self) -> dict[str, int | slice]:
        columns: dict[str, int | slice] = {}
        start = 0
        for name, length in zip(self.names, self.lengths):
            columns[name] = slice(start, start + length) if length else start
            start += max(length, 1)
        return columns

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """One name for each column."""
        stems = self.names if self.is_named else ("g",)
        return tuple(
            f"{stem}[{i}]" if length else stem
            for stem, length in zip(stems, self.lengths)
            for i in range(max(length, 1))
        )

    def difference(self, earlier: "Layout") -> str | None:
        """What sets these outputs apart from the earlier ones, their order aside."""
        own, others = dict(zip(self.names, self.lengths)), dict(zip(earlier.names, earlier.lengths))
        missing, new = [name for name in others if name not in own], [name for name in own if name not in others]
        if missing or new:
            parts = [f"the output {name!r} is missing" for name in missing[:3]]
            return " and ".join([*parts, *(f"the output {name!r} is new" for name in new[:3])])
        for name, length in own.items():
            if length != others[name]:
                what = f"the output {name!r}" if self.is_named else "the output"
                return f"{what} has {_size(length)}, where it had {_size(others[name])}"
        return None

    def arrange(self, values: Array, wanted: "Layout") -> Array:
        """Rows in this layout, with the outputs in the order of `wanted`. An output may span equal runs of columns."""
        if self.names == wanted.names:
            return values
        order = np.hstack([np.arange(self.width)[self.columns[name]] for name in wanted.names])
        return values.reshape(len(values), self.width, -1)[:, order].reshape(len(values), -1)


def _size(length: int) -> str:
    return f"length {length}" if length else "one number"


def collect(returned: Any, count: int, vectorized: bool, what: str, hint: str = "") -> tuple[Array, Layout]:
    """What a function returned for `count` points, as a row for each."""
    returned = by_label(returned, vectorized, least=2)
    if not isinstance(returned, Mapping):
        if vectorized and isinstance(returned, tuple) and {np.shape(item) for item in returned} == {(count,)}:
            returned = np.column_stack(returned)
        values = rows_of(returned, count, vectorized, what, hint).reshape(count, -1)
        return values, within_limit(Layout.unnamed(values.shape[1]))
    if not returned or not all(isinstance(name, str) for name in returned):
        raise InputError(f"The {what} returned a dict that is empty, or whose keys are not all text.")
    parts = [rows_of(value, count, vectorized, f"output {name!r}", hint) for name, value in returned.items()]
    return np.column_stack(parts), layout_of(dict(zip(returned, parts)))


def by_label(returned: Any, vectorized: bool, least: int = 1) -> Any:
    """A table with at least so many labelled columns as a dict; likewise one point's labelled row."""
    names = labels.columns_of(returned) if hasattr(returned, "columns") or not vectorized else None
    if names is None or len(names) < least:
        return returned
    return dict(zip(names, np.asarray(returned).T))


def layout_of(parts: Mapping[str, Array]) -> Layout:
    """Of outputs with the shapes (n,) and (n, m)."""
    return within_limit(Layout(tuple(parts), tuple(sum(part.shape[1:]) for part in parts.values())))


def rows_of(returned: Any, count: int, vectorized: bool, what: str, hint: str = "") -> Array:
    """One output, with the shape (count,) or (count, m)."""
    given = numbers(returned, what)
    values = given if vectorized or given.shape == (1, 1) else given[None]
    if values.ndim not in (1, 2) or len(values) != count or not values.size:
        expected = f"shape ({count},) or ({count}, m) for a batch of {count}" if vectorized else "a number or a vector"
        raise InputError(f"The {what} must return {expected}, but returned shape {given.shape}. {hint}".rstrip())
    return values


def numbers(returned: Any, what: str) -> Array:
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
    if layout.width > MOST_NUMBERS:
        raise InputError(
            f"The model gives {layout.width:,} numbers a call, past the limit of {MOST_NUMBERS:,}. "
            "Return the extremes of groups of them instead."
        )
    return layout
