"""Tables that carry labels, such as those of pandas. Their values are matched by label, never by position."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tailprob.errors import InputError


def _labels(axis: Any) -> list[str] | None:
    """Return the labels of a table's axis as text. The default 0, 1, 2, ... says nothing, and gives None."""
    if axis is None or callable(axis):
        return None
    labels = [str(label) for label in axis]
    return None if labels == [str(i) for i in range(len(labels))] else labels


def rows_of(table: Any) -> list[str] | None:
    """Return the labels of a table's rows, or None if it has none."""
    return _labels(getattr(table, "index", None))


def columns_of(table: Any) -> list[str] | None:
    """Return the labels of a table's columns or of a Series' elements, or None if it has none."""
    if hasattr(table, "iloc") and table.ndim == 1:
        return rows_of(table)
    return _labels(getattr(table, "columns", None))


def ordered(name: str, table: Any, order: Sequence[str] | None) -> Any:
    """Return a labelled vector or square matrix as an array whose axes follow the labels in `order`.

    If the table has no labels, or `order` is None, the table is returned as it is. Messages call it `name`.
    """
    if not hasattr(table, "iloc") and not hasattr(table, "columns"):
        return table
    row_labels, column_labels = rows_of(table), columns_of(table)
    if order is None or not (row_labels or column_labels):
        return table
    values = np.asarray(table)
    # An axis without labels takes those of the other axis.
    labels_by_axis = [row_labels or column_labels, column_labels or row_labels]
    for axis, axis_labels in enumerate(labels_by_axis[: values.ndim]):
        assert axis_labels is not None
        if sorted(axis_labels) != sorted(order):
            unmatched = ", ".join(sorted({*axis_labels} ^ {*order})[:5]) or "some are repeated"
            raise InputError(f"The labels of {name} do not match ({unmatched}). Rename them, or pass a plain array.")
        position = {label: i for i, label in enumerate(axis_labels)}
        values = values.take([position[label] for label in order], axis=axis)
    return values
