"""Choosing and reading the columns of measurements in a table, by name or because they alone hold numbers.

`path` is a text file or a workbook. `sheet` names a workbook's sheet, or is None for its only filled one. A `table`
holds the first rows of the file, with the header as `rows[0]`.
"""

from collections.abc import Sequence

from tailprob.basics import checks
from tailprob.basics.arrays import Array
from tailprob.files.numbers import NumberTable
from tailprob.files.tables import Row, Table, header_key, holds_data
from tailprob.files.text import FilePath


def read_columns(
    path: FilePath, names: Sequence[str] | None, count: int | None = 1, sheet: str | None = None
) -> tuple[list[str], Array]:
    """Return the headers and the numbers, of shape (rows, columns), of the columns with these `names`.

    Without names it reads the columns that hold numbers. There must be exactly `count`, or any number if that is None.
    """
    file = open_columns(path, names, sheet)
    columns = chosen_columns(file.head, names, count)
    return [file.head.rows[0].cells[i] for i in columns], file.read_records(columns)


def open_columns(path: FilePath, names: Sequence[str] | None, sheet: str | None = None) -> NumberTable:
    """Open a table whose header holds one of the `names`, or without names, stands above the first row of data."""
    wanted = {header_key(name) for name in names or ()}
    if not wanted:
        return NumberTable(path, holds_data, is_data=True, sheet=sheet)
    return NumberTable(path, lambda cells: bool(wanted & set(map(header_key, cells))), sheet=sheet)


def chosen_columns(
    table: Table, names: Sequence[str] | None, count: int | None, aside: Sequence[int] = ()
) -> list[int]:
    """Return the positions of the columns with these `names`, or else of the `count` that hold numbers.

    A `count` of None allows any number. The columns at the positions `aside`, such as those of dates, are taken only
    by name or if the table has no other.
    """
    columns = [_named(table, name) for name in names] if names else _numeric(table, count, aside)
    if len(table.rows) < 2:
        raise table.error(table.rows[0], "there are no numbers under this row.")
    return columns


def _named(table: Table, name: str) -> int:
    """Return the position of the column with this name: exactly so, or else in any case, spacing and unit."""
    header = table.rows[0]
    column = header.cells.index(name) if header.cells.count(name) == 1 else table.find_column(header_key(name))
    if column is None:
        raise table.error(header, f"no column is named {name!r}. {checks.suggestion(name, header.cells)}")
    return column


def _numeric(table: Table, count: int | None, aside: Sequence[int]) -> list[int]:
    """Return the positions of the columns with numbers, other than those `aside`. Raise unless there are `count`."""
    header: Row = table.rows[0]
    columns = [i for i in range(len(header.cells)) if table.has_numbers(i)]
    if len(header.cells) > len(aside):
        columns = [i for i in columns if i not in aside]
    if not columns or (count and len(columns) != count):
        listed = ", ".join(repr(header.cells[i]) for i in columns)
        raise table.error(
            header, f"{len(columns)} columns have numbers ({listed}), where {count or 'some'} should. Name the column."
        )
    return columns
