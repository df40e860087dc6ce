"""Reading a sheet of an Excel workbook as the text of a table, and writing a table as a workbook.

A cell is read as it would be in a CSV file: an error as its name, and a per cent with its sign. In the functions,
`data` holds the file's bytes and `path` is only for messages.
"""

import csv
import datetime
import io
import re
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from tailprob.basics import checks
from tailprob.basics.extras import require
from tailprob.errors import InputError
from tailprob.files.text import MEGABYTE, FilePath, write_bytes

# The first bytes of an .xlsx file, and of an .xls one.
_ZIP = b"PK\x03\x04"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
# A workbook that unpacks to more than this is refused, since it would be too slow to read.
UNPACKED_LIMIT = 100 * MEGABYTE
# This text stands for a formula whose value was never computed.
UNCALCULATED = "#UNCALCULATED!"
# The most cells in the rectangle up to a sheet's last cell. Empty ones take memory too.
_MOST_CELLS = 20_000_000
# The errors that the libraries raise for a damaged file.
_DAMAGE = (zipfile.BadZipFile, zlib.error, struct.error, EOFError, OSError, LookupError, SyntaxError, RuntimeError)
# Matches a cell's address in a sheet's XML and captures its column, such as the AB of r="AB12".
_COLUMN_LETTERS = re.compile(rb'\br="([A-Z]+)\d')
# Matches a cell's address and captures its row, such as the 12 of r="AB12".
_ROW_NUMBER = re.compile(rb'\br="[A-Z]+(\d+)"')
# Matches the tag that opens a formula, such as "<f>" or "<x:f ".
_FORMULA_TAG = re.compile(rb"<(?:\w+:)?f[ >]")
# Matches fullCalcOnLoad="1", by which a program leaves the formulas for Excel to calculate.
_CALCULATE_ON_LOAD = re.compile(rb'fullCalcOnLoad="(?:1|true)"')
# Matches literal text in a number format, in quotes or behind a backslash, such as the \% of 0.0\%.
_FORMAT_LITERAL = re.compile(r'"[^"]*"|\\.')


def is_workbook(data: bytes) -> bool:
    """Return whether the bytes begin as an .xlsx or an .xls file does."""
    return data.startswith((_ZIP, _OLD_EXCEL))


def sheet_text(path: str, data: bytes, sheet: str | None) -> str:
    """Return a sheet with tabs between its cells and a line for each row. By default it is the only filled one."""
    buffer = io.StringIO()
    try:
        with warnings.catch_warnings(action="ignore"):  # they are about styles and extensions that are not read
            rows = _xlsx_rows(path, data, sheet) if data.startswith(_ZIP) else _xls_rows(path, data, sheet)
            csv.writer(buffer, delimiter="\t", lineterminator="\n").writerows(_evened(list(rows)))
    except _DAMAGE as error:
        raise _unreadable(path, error) from None
    return buffer.getvalue()


def write_workbook(path: FilePath, rows: Iterable[Sequence[object]]) -> None:
    """Write the rows as the one sheet of an .xlsx file. Text stays text, even if it looks like a formula."""
    book = require("openpyxl", "excel", "A workbook").Workbook()
    for row in rows:
        book.active.append([None if cell == "" else cell for cell in row])
    for cell in (cell for row in book.active.iter_rows() for cell in row if isinstance(cell.value, str)):
        cell.data_type = "s"
    buffer = io.BytesIO()
    book.save(buffer)
    write_bytes(path, buffer.getvalue())


def _xlsx_rows(path: str, data: bytes, sheet: str | None) -> Iterator[list[str]]:
    """Yield the cells of each row of an .xlsx sheet, as text."""
    openpyxl = require("openpyxl", "excel", "A workbook")
    is_stale = _checked_archive(path, data)

    def opened(*, data_only: bool) -> Any:
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=data_only)
        for worksheet in book.worksheets:
            worksheet.reset_dimensions()  # some programs write wrong ones
        return book

    book = opened(data_only=True)
    filled = [page.title for page in book.worksheets if any(cell is not None for row in page.values for cell in row)]
    name = _chosen(path, sheet, [page.title for page in book.worksheets], filled)
    # A second copy shows which cells are formulas, where the first has only their values.
    sources = opened(data_only=False)[name].rows if is_stale else None
    for row in book[name].rows:
        cells = [_written(cell.value, cell.number_format) for cell in row]
        for column, source in enumerate(next(sources) if sources else ()):
            # A program that cannot calculate leaves a formula's value empty, or writes 0.
            if source.data_type == "f" and not row[column].value:
                cells[column] = UNCALCULATED
        yield cells


def _xls_rows(path: str, data: bytes, sheet: str | None) -> Iterator[list[str]]:
    """Yield the cells of each row of an .xls sheet, as text."""
    xlrd = require("xlrd", "excel", "A workbook")
    try:
        book = xlrd.open_workbook(file_contents=data, formatting_info=True, logfile=io.StringIO())
    except (xlrd.XLRDError, xlrd.compdoc.CompDocError, AssertionError) as error:
        raise _unreadable(path, error) from None
    name = _chosen(path, sheet, book.sheet_names(), [page.name for page in book.sheets() if page.nrows])

    def value_of(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    for row in book.sheet_by_name(name).get_rows():
        formats = (book.format_map[book.xf_list[cell.xf_index].format_key].format_str for cell in row)
        yield list(map(_written, map(value_of, row), formats))


def _chosen(path: str, sheet: str | None, names: list[str], filled: list[str]) -> str:
    """Return the name of the sheet to read, or raise if there is no clear choice.

    `names` lists all the sheets, and `filled` those that have cells. `sheet` is the user's choice in any letter case,
    or None for the only filled one.
    """
    if sheet is not None:
        name = {name.casefold(): name for name in names}.get(str(sheet).casefold(), sheet)
        checks.one_of("sheet", name, names)
        return name
    if len(filled) != 1:
        fix = f" ({', '.join(filled)}). Choose one with sheet= or --sheet, or save it alone" if filled else ""
        raise InputError(f"{path} has {len(filled)} sheets with cells{fix}.")
    return filled[0]


def _checked_archive(path: str, data: bytes) -> bool:
    """Raise if an archive is too large or no workbook, and return whether it has formulas left to be calculated."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > UNPACKED_LIMIT:
            raise InputError(
                f"{path} unpacks to over the limit of {UNPACKED_LIMIT // MEGABYTE} MB. Save the sheet as CSV."
            )
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(f"{path} is an archive, but no .xlsx workbook. Save the table as .xlsx or CSV.")
        has_formulas = False
        for xml in (archive.read(name) for name in archive.namelist() if "worksheets/" in name):
            if _cell_count(xml) > _MOST_CELLS:
                raise InputError(f"{path} has a sheet past the limit of {_MOST_CELLS:,} cells. Delete its far cells.")
            has_formulas |= bool(_FORMULA_TAG.search(xml))
        return has_formulas and bool(_CALCULATE_ON_LOAD.search(archive.read("xl/workbook.xml")))


def _cell_count(xml: bytes) -> int:
    """Return the number of cells in the rectangle up to the last column and the last row of a sheet's XML."""
    last_column = max(set(_COLUMN_LETTERS.findall(xml)), key=lambda name: (len(name), name), default=b"")
    # The letters are digits in base 26, with A as 1.
    columns: int = sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(last_column)))
    return columns * max(map(int, _ROW_NUMBER.findall(xml)), default=0)


def _unreadable(path: str, error: Exception) -> InputError:
    return InputError(f"{path} cannot be read as a workbook: {error}. Save it again as .xlsx or CSV.")


def _evened(rows: list[list[str]]) -> Iterator[list[str]]:
    """Return the rows, padded with empty cells to the width of the widest."""
    width = max(map(len, rows), default=0)
    return (row + [""] * (width - len(row)) for row in rows)


def _written(value: Any, number_format: str | None) -> str:
    """Return a cell's value as the text that a CSV file would hold, given its `number_format` such as "0.0%"."""
    if isinstance(value, float | int) and not isinstance(value, bool):
        # A sign in quotes or behind a backslash is only shown, and does not scale the number.
        if "%" in _FORMAT_LITERAL.sub("", number_format or ""):
            return f"{100 * value:.15g}%"
        sign = "%" if "%" in (number_format or "") else ""
        return (str(int(value)) if float(value).is_integer() else repr(value)) + sign
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return "" if value is None else " ".join(str(value).split())
