"""A sheet of an Excel workbook, as the text of a table with a line for each row.

A cell is written as it would be in a CSV file: an error as its name, and a per cent with its sign.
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

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
UNPACKED_LIMIT = 100 * MEGABYTE
UNCALCULATED = "#UNCALCULATED!"  # stands for a formula whose value was never computed
_MOST_CELLS = 20_000_000  # in the rectangle up to a sheet's last cell
_DAMAGE = (zipfile.BadZipFile, zlib.error, struct.error, EOFError, OSError, LookupError, SyntaxError, RuntimeError)


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _OLD_EXCEL))


def sheet_text(path: str, data: bytes, sheet: str | None) -> str:
    buffer = io.StringIO()
    try:
        with warnings.catch_warnings(action="ignore"):  # they are about styles and extensions that are not read
            rows = _xlsx_rows(path, data, sheet) if data.startswith(_ZIP) else _xls_rows(path, data, sheet)
            csv.writer(buffer, delimiter="\t", lineterminator="\n").writerows(_evened(list(rows)))
    except _DAMAGE as error:
        raise _unreadable(path, error) from None
    return buffer.getvalue()


def write_workbook(path: FilePath, rows: Iterable[Sequence[object]]) -> None:
    """Text stays text, even if it looks like a formula."""
    book = require("openpyxl", "excel", "A workbook").Workbook()
    for row in rows:
        book.active.append([None if cell == "" else cell for cell in row])
    for cell in (cell for row in book.active.iter_rows() for cell in row if isinstance(cell.value, str)):
        cell.data_type = "s"
    book.save(buffer := io.BytesIO())
    write_bytes(path, buffer.getvalue())


def _xlsx_rows(path: str, data: bytes, sheet: str | None) -> Iterator[list[str]]:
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
    sources = opened(data_only=False)[name].rows if is_stale else None
    for row in book[name].rows:
        cells = [_written(cell.value, cell.number_format) for cell in row]
        for column, source in enumerate(next(sources) if sources else ()):
            # A program that cannot calculate leaves a formula's value empty, or writes 0.
            if source.data_type == "f" and not row[column].value:
                cells[column] = UNCALCULATED
        yield cells


def _xls_rows(path: str, data: bytes, sheet: str | None) -> Iterator[list[str]]:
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
    """The sheet of this name in any letter case, or else the only one that is `filled`."""
    if sheet is not None:
        name = {name.casefold(): name for name in names}.get(str(sheet).casefold(), sheet)
        checks.one_of("sheet", name, names)
        return name
    if len(filled) != 1:
        fix = f" ({', '.join(filled)}). Choose one with sheet= or --sheet, or save it alone" if filled else ""
        raise InputError(f"{path} has {len(filled)} sheets with cells{fix}.")
    return filled[0]


def _checked_archive(path: str, data: bytes) -> bool:
    """Refuses one that is too large, and tells whether it has formulas that wait to be calculated."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > UNPACKED_LIMIT:
            raise InputError(
                f"{path} unpacks to over the limit of {UNPACKED_LIMIT // MEGABYTE} MB. Save the sheet as CSV."
            )
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(f"{path} is an archive, but no .xlsx workbook. Save the table as .xlsx or CSV.")
        has_formulas = False
        for text in (archive.read(name) for name in archive.namelist() if "worksheets/" in name):
            letters = max(set(re.findall(rb'\br="([A-Z]+)\d', text)), key=lambda name: (len(name), name), default=b"")
            columns = sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))
            if columns * max(map(int, re.findall(rb'\br="[A-Z]+(\d+)"', text)), default=0) > _MOST_CELLS:
                raise InputError(f"{path} has a sheet past the limit of {_MOST_CELLS:,} cells. Delete its far cells.")
            has_formulas |= bool(re.search(rb"<(?:\w+:)?f[ >]", text))
        return has_formulas and bool(re.search(rb'fullCalcOnLoad="(?:1|true)"', archive.read("xl/workbook.xml")))


def _unreadable(path: str, error: Exception) -> InputError:
    return InputError(f"{path} cannot be read as a workbook: {error}. Save it again as .xlsx or CSV.")


def _evened(rows: list[list[str]]) -> Iterator[list[str]]:
    width = max(map(len, rows), default=0)
    return (row + [""] * (width - len(row)) for row in rows)


def _written(value: Any, number_format: str | None) -> str:
    if isinstance(value, float | int) and not isinstance(value, bool):
        # A sign in quotes or behind a backslash is only shown, and does not scale the number.
        if "%" in re.sub(r'"[^"]*"|\\.', "", number_format or ""):
            return f"{100 * value:.15g}%"
        sign = "%" if "%" in (number_format or "") else ""
        return (str(int(value)) if float(value).is_integer() else repr(value)) + sign
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return "" if value is None else " ".join(str(value).split())
