"""A table that a user hands in, from a file, a dict or a DataFrame, and what each of its cells means.

A cell holds a number, or says that its call has failed, or that the call is open because its result is not back yet.
A call is one evaluation of the user's model, and has one row of the table.
"""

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
    """The words that may take the place of a number, as patterns.

    `OPEN` includes the empty cell, and `#N/A`, since a lookup gives that for a run which is not back yet.
    """

    OPEN = re.compile(r"|[-\u2013\u2014?]+|#?n/?a|#nv|none|null|open|pending|queued|running|waiting", re.IGNORECASE)
    FAILED = re.compile(r"[-+]?nan|fail(?:ed)?|error|crash(?:ed)?|aborted|diverged|timeout|timed out", re.IGNORECASE)

    def fits(self, text: str) -> bool:
        """Return whether the whole text is one of these words."""
        return bool(self.value.fullmatch(text))


class Numbers(NamedTuple):
    """Some columns of a table as numbers. Both arrays have shape (rows, columns).

    Attributes
    ----------
    values
        The numbers, with NaN for a cell that has none.
    is_empty
        Whether each cell is open. A NaN in any other cell marks a failed call.
    """

    values: Array
    is_empty: Mask


@dataclass(frozen=True)
class Cells:
    """The cells of a table, by column. `len` gives the number of its rows.

    Attributes
    ----------
    name
        What messages call the table.
    headers
        The header of each column.
    columns
        The cells of each column. A cell is text or a number, and an empty one is "".
    place
        A function that names a row, from 0, for a message.
    table
        The parsed file, which knows its decimal mark, or None for a dict or a DataFrame.
    has_line_end
        Whether the last line is ended. A file whose last line is not may have been cut short.
    """

    name: str
    headers: Sequence[str]
    columns: Sequence[Sequence[Any]]
    place: Callable[[int], str]
    table: Table | None = None
    has_line_end: bool = True

    def __len__(self) -> int:
        return len(self.columns[0])

    def error(self, row: int, message: str) -> InputError:
        """Return an error whose message starts with the place of this row."""
        return InputError(f"{self.place(row)}: {message}")

    def numbers(self, columns: Sequence[int]) -> Numbers:
        """Return these columns as numbers, or raise `InputError` for a cell that cannot be read.

        `columns` are positions from 0. The result has the `values`, with NaN for a cell without a number, and the mask
        `is_empty` of the open cells. Both have a row for each row of the table.
        """
        values = np.empty((len(self), len(columns)))
        is_empty = np.zeros((len(self), len(columns)), bool)
        for position, column in enumerate(columns):
            column_values = self._convert_at_once(column)
            if column_values is None:
                column_values = floats([self.number(row, column) for row in range(len(self))])
            values[:, position] = column_values
            nan_rows = np.flatnonzero(np.isnan(column_values)).tolist()
            is_empty[nan_rows, position] = [Word.OPEN.fits(str(self.columns[column][row])) for row in nan_rows]
        return Numbers(values, is_empty)

    def number(self, row: int, column: int) -> float:
        """Return one cell as a number, or NaN if it is open or failed. Any other text raises `InputError`."""
        cell = self.columns[column][row]
        if isinstance(cell, Real) and not isinstance(cell, bool):
            return float(cell)
        if isinstance(cell, str):
            if Word.OPEN.fits(cell) or Word.FAILED.fits(cell):
                return math.nan
            # The file's reader knows its decimal mark, and has the message for a formula without a value.
            if self.table is not None and (cell == UNCALCULATED or re.match(r"(?!#).*\d", cell)):
                return self.table.number(self.table.rows[row + 1], column)
            with contextlib.suppress(ValueError):
                return float(cell)
        raise self.error(
            row,
            f"{self.headers[column]} is {cell!r:.40}. It needs a number, the word failed, or nothing while it is open.",
        )

    def _convert_at_once(self, column: int) -> Array | None:
        """Return a column that holds only plain numbers as an array, or None if it must be read cell by cell."""
        cells = np.asarray(self.columns[column], object if self.table else None)
        if cells.dtype.kind in "fiu" or (self.table and self.table.decimal_mark == "."):
            with contextlib.suppress(ValueError):
                return floats(cells)
        return None


def from_file(path: FilePath, sheet: str | None, names: Sequence[str]) -> Cells:
    """Read the CSV file or the workbook at `path`. `sheet` names the workbook's sheet, if one is chosen.

    `names` are the column names that are expected. The header is the first row that has at least two of them.
    """

    def is_header(cells: list[str]) -> bool:
        return sum(column is not None for column in columns_named(cells, names)) > 1

    text = read_source(path, sheet).text
    table = table_from(str(path), text, is_header)
    header, *rows = table.rows
    columns = [[row.cells[column] for row in rows] for column in range(len(header.cells))]
    return Cells(
        name=str(path),
        headers=header.cells,
        columns=columns,
        place=lambda row: f"{path}, line {rows[row].line}",
        table=table,
        has_line_end=text.endswith("\n"),
    )


def from_columns(results: Any, vectors: Mapping[str, Sequence[str]]) -> Cells:
    """Read `results`, which is a dict of columns or a DataFrame.

    A column with several numbers in each row is split into one for each. `vectors` has the labels of the elements
    of each input, and any other such column gets the labels "name[0]", "name[1]" and so on.
    """
    if hasattr(results, "columns") and not isinstance(results, Mapping):
        results = _columns_of_frame(results)
    if not isinstance(results, Mapping) or not results:
        raise InputError(f"The results are a file, a dict of columns or a DataFrame, not {results!r:.60}.")
    is_one_row = any(np.isscalar(values) for name, values in results.items() if str(name).lower() == "id")
    headers: list[str] = []
    columns: list[Sequence[Any]] = []
    for key, values in results.items():
        name = str(key)
        column = _as_cells(name, values, is_one_row)
        if column.ndim == 2:
            headers += _element_headers(name, column.shape[1], vectors.get(name, ()))
            columns += list(column.T)
        else:
            headers.append(name)
            columns.append(column)
    header_by_length = {len(column): header for header, column in zip(headers, columns)}
    if len(header_by_length) > 1:
        lengths = " and ".join(f"{header} has {count:,}" for count, header in list(header_by_length.items())[:2])
        raise InputError(f"The results' columns differ in length: {lengths}. Each needs an entry for each row.")
    return Cells(name="the results", headers=headers, columns=columns, place=lambda row: f"The results, row {row + 1}")


def _columns_of_frame(frame: Any) -> dict[Any, Any]:
    """Return the columns of the DataFrame `frame` by name. A named index, such as "id", counts as a column."""
    index_name = getattr(getattr(frame, "index", None), "name", None)
    if index_name not in (None, *frame.columns):
        frame = frame.reset_index()
    if len(set(frame.columns)) < len(frame.columns):
        raise InputError("The results have two columns of the same name. Keep one.")
    return {name: frame[name] for name in frame.columns}


def _element_headers(name: str, width: int, labels: Sequence[str]) -> Sequence[str]:
    """Return the headers for the column `name`, which has `width` numbers in each row.

    They are the `labels` of the input of that name, if those are as many. Otherwise they are "name[0]", "name[1]"
    and so on, or the name alone for a width of 1.
    """
    if width == len(labels):
        return labels
    if width == 1:
        return [name]
    return [f"{name}[{i}]" for i in range(width)]


def _as_cells(name: str, column: Any, is_one_row: bool) -> Any:
    """Return one column of a dict as an array of numbers, or else as an array of cells with "" for the empty ones.

    None is empty, and so is what pandas or a masked array marks as missing. Any other NaN is a failed call. If
    `is_one_row`, the column is the entry of a single row. Messages call the column `name`.
    """
    dtype = None if hasattr(column, "dtype") else object
    values: Any = np.ma.asarray([column] if is_one_row else column, dtype)
    if values.ndim not in (1, 2):
        raise InputError(f"The results' {name} must have an entry for each row, but has the shape {values.shape}.")
    is_empty = np.ma.getmaskarray(values)
    if hasattr(column, "isna"):
        is_empty = is_empty | np.asarray(column.isna())
    if values.dtype.kind in "fiu" and not is_empty.any():
        return values.data
    cells = np.where(is_empty, "", values.data.astype(object))
    return np.frompyfunc(_tidied, 1, 1)(cells)


def _tidied(cell: Any) -> Any:
    """Return "" for None, text without the spaces around it, and a number as it is."""
    if cell is None:
        return ""
    return cell.strip() if isinstance(cell, str) else cell
