"""A table that a user hands in, from a file, a dict or a DataFrame, and what each of its cells means."""

import contextlib
import enum
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Mask, floats
from tailprob.errors import InputError
from tailprob.files.dialects import read_source
from tailprob.files.headers import columns_named
from tailprob.files.tables import Table, table_from
from tailprob.files.text import FilePath
from tailprob.files.workbooks import UNCALCULATED


class Word(enum.Enum):
    """What may stand in place of a number. `#N/A` is open, since a lookup gives it for a run that is not back yet."""

    OPEN = re.compile(r"|[-\u2013\u2014?]+|#?n/?a|#nv|none|null|open|pending|queued|running|waiting", re.IGNORECASE)
    FAILED = re.compile(r"[-+]?nan|fail(?:ed)?|error|crash(?:ed)?|aborted|diverged|timeout|timed out", re.IGNORECASE)

    def fits(self, text: str) -> bool:
        return bool(self.value.fullmatch(text))


class Numbers(NamedTuple):
    """A cell without a number is NaN. It is marked as failed, unless it `is_empty`."""

    values: Array
    is_empty: Mask


@dataclass(frozen=True)
class Cells:
    """Each cell is text or a number, and an empty one is "". `place` names a row for a message."""

    name: str
    headers: Sequence[str]
    columns: Sequence[Sequence[Any]]
    place: Callable[[int], str]
    table: Table | None = None
    has_line_end: bool = True

    def __len__(self) -> int:
        return len(self.columns[0])

    def error(self, row: int, message: str) -> InputError:
        return InputError(f"{self.place(row)}: {message}")

    def numbers(self, columns: Sequence[int]) -> Numbers:
        values, is_empty = np.empty((len(self), len(columns))), np.zeros((len(self), len(columns)), bool)
        for place, column in enumerate(columns):
            if (plain := self._plain(column)) is None:
                plain = floats([self.number(row, column) for row in range(len(self))])
            values[:, place], rows = plain, np.flatnonzero(np.isnan(plain)).tolist()
            is_empty[rows, place] = [Word.OPEN.fits(str(self.columns[column][row])) for row in rows]
        return Numbers(values, is_empty)

    def number(self, row: int, column: int) -> float:
        cell = self.columns[column][row]
        if isinstance(cell, Real) and not isinstance(cell, bool):
            return float(cell)
        if isinstance(cell, str):
            if Word.OPEN.fits(cell) or Word.FAILED.fits(cell):
                return math.nan
            if self.table is not None and (cell == UNCALCULATED or re.match(r"(?!#).*\d", cell)):
                return self.table.number(self.table.rows[row + 1], column)
            with contextlib.suppress(ValueError):
                return float(cell)
        raise self.error(
            row,
            f"{self.headers[column]} is {cell!r:.40}. It needs a number, the word failed, or nothing while it is open.",
        )

    def _plain(self, column: int) -> Array | None:
        cells = np.asarray(self.columns[column], object if self.table else None)
        if cells.dtype.kind in "fiu" or (self.table and self.table.decimal_mark == "."):
            with contextlib.suppress(ValueError):
                return floats(cells)
        return None


def from_file(path: FilePath, sheet: str | None, names: Sequence[str]) -> Cells:
    """The header is the first row with two of these `names`."""

    def is_header(cells: list[str]) -> bool:
        return sum(column is not None for column in columns_named(cells, names)) > 1

    text = read_source(path, sheet).text
    table = table_from(str(path), text, is_header)
    header, *rows = table.rows
    columns = [[row.cells[column] for row in rows] for column in range(len(header.cells))]
    return Cells(
        str(path), header.cells, columns, lambda row: f"{path}, line {rows[row].line}", table, text.endswith("\n")
    )


def from_columns(given: Any, vectors: Mapping[str, Sequence[str]]) -> Cells:
    """A dict of columns, or a DataFrame. A column with several numbers a row is split as `vectors` labels them."""
    if hasattr(given, "columns") and not isinstance(given, Mapping):
        has_named_index = getattr(getattr(given, "index", None), "name", None) not in (None, *given.columns)
        frame = given.reset_index() if has_named_index else given
        if len(set(frame.columns)) < len(frame.columns):
            raise InputError("The results have two columns of the same name. Keep one.")
        given = {name: frame[name] for name in frame.columns}
    if not isinstance(given, Mapping) or not given:
        raise InputError(f"The results are a file, a dict of columns or a DataFrame, not {given!r:.60}.")
    is_one_row = any(np.isscalar(column) for name, column in given.items() if str(name).lower() == "id")
    headers, columns = list[str](), list[Sequence[Any]]()
    for name, column in ((str(name), _array(str(name), own, is_one_row)) for name, own in given.items()):
        labels = vectors.get(name, ())
        if column.ndim == 2 and column.shape[1] not in (1, len(labels)):
            labels = [f"{name}[{i}]" for i in range(column.shape[1])]
        headers += labels if column.ndim == 2 and column.shape[1] == len(labels) else [name]
        columns += list(column.T) if column.ndim == 2 else [column]
    if len(counts := {len(column): header for header, column in zip(headers, columns)}) > 1:
        lengths = " and ".join(f"{header} has {count:,}" for count, header in list(counts.items())[:2])
        raise InputError(f"The results' columns differ in length: {lengths}. Each needs an entry for each row.")
    return Cells("the results", headers, columns, lambda row: f"The results, row {row + 1}")


def _array(name: str, column: Any, is_one_row: bool) -> Any:
    """pandas and masked arrays have their own ways to leave a cell empty. Elsewhere, NaN is a failed call."""
    values: Any = np.ma.asarray([column] if is_one_row else column, None if hasattr(column, "dtype") else object)
    if values.ndim not in (1, 2):
        raise InputError(f"The results' {name} must have an entry for each row, but has the shape {values.shape}.")
    is_empty = np.ma.getmaskarray(values) | (np.asarray(column.isna()) if hasattr(column, "isna") else False)
    if values.dtype.kind in "fiu" and not is_empty.any():
        return values.data
    cells = np.where(is_empty, "", values.data.astype(object))
    return np.frompyfunc(lambda cell: "" if cell is None else cell.strip() if isinstance(cell, str) else cell, 1, 1)(
        cells
    )
