"""CSV tables as people save them: finding the header, reading numbers, and writing tables out.

A file may have titles above its header, a row of units under it, remarks at its end, and either decimal mark. A number
that could be read in two ways is refused.

A `cell` is the text of one field, and `cells` are those of one row. A `Row` holds its `cells` and its `line` number in
the file at `path`. A gap is a missing value. A `typical` row is the one in the middle of the data, which shows what
each column holds.
"""

import csv
import io
import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from tailprob.errors import InputError
from tailprob.files.dates import is_date
from tailprob.files.dialects import read_source
from tailprob.files.rows import SPREADSHEET_ERROR, first_lines, separator_of, split_or_refuse, split_rows
from tailprob.files.rows import Row as Row
from tailprob.files.text import FilePath, write_text
from tailprob.files.units import SYMBOLS, in_brackets, is_other_unit, unit_in
from tailprob.files.workbooks import UNCALCULATED, write_workbook

# Matches a number as Python reads it, with a decimal point and no grouping, such as "-1.5" or "2e-3".
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)
# Matches digits that could be grouped in thousands, such as "1,234" or "12.345.678".
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?:[.,]\d{3})+", re.ASCII)
# Matches a cell in a row of units, such as "(kN)", "m/s", "%", "-", "yyyy-mm-dd" or an empty one.
_UNIT = re.compile(
    rf"[(\[].*[)\]]|[-\u2013\u2014%]*|p\.?u\.?|units?:?|text|id|no\.?|utc|[ymdhs]{{2,4}}[-/:.][-/:. ymdhs]+"
    rf"|{SYMBOLS}|knots|kts?|mph|cfs|ft(?:3?/s)?",
    re.IGNORECASE,
)
# Matches a number with any decimal mark and grouping, such as "1.234,5" or "-2e3".
_NUMERIC = re.compile(r"[-+]?[\d.,]*\d[\d.,]*(?:[eE][-+]?\d+)?", re.ASCII)
# Matches a missing value, such as "NA", "null", "MM", "--" or an empty cell.
_GAP = re.compile(r"(?i:#?n/?a|nan|null|none|missing|#nv)|MM?|[-\u2013\u2014?.]*")
# Matches a value that is no plain number, such as ">120", "35e" (estimated), "inf" or "#DIV/0!".
_QUALIFIED = re.compile(rf"[<>~] ?[\d.,]+|[\d.,]{{2,}}[eE*]|[-+]?(?i:inf|infinity)|{SPREADSHEET_ERROR.pattern}")
# Matches the start of a line of credit, such as "Source: NOAA" or "Copyright 2020".
_CREDIT = re.compile(r"(?:sources?|notes?|remarks?|retrieved) ?:|copyright|\u00a9", re.IGNORECASE)
# Matches the start of a remark: a letter, or the "*" or "(" of a footnote such as "* estimated".
_START_OF_REMARK = re.compile(r"[^\W\d]|[*(]")
# Matches the unit that a row of units adds to a header, such as the " [MW]" of "sd [MW]".
_JOINED_UNIT = re.compile(r" \[[^\[\]]*\]$")
# Matches what is ignored in comparing headers: brackets with their text, and punctuation, as in "Wind_speed (m/s)".
_IGNORED_IN_HEADER = re.compile(r"\(.*?\)|\[.*?\]|[\W_]")
# Matches a space or an apostrophe between thousands, as in "12 345" or "12'345".
_THOUSANDS_SPACE = re.compile(r"(?<=\d)[ '\u2019](?=\d{3}\b)")
# Matches the first line by which Excel declares a separator, such as "sep=;".
_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?\n', re.IGNORECASE)
# Matches any usual separator, such as the ";" of "a;b".
_ANY_SEPARATOR = re.compile(r"[\t;|,]")
# Matches a digit anywhere, such as the "1" of "Test 1".
_DIGIT = re.compile(r"\d")
# Matches a character that a real unit has, such as the "m" of "(m)". A placeholder such as "[-]" has none.
_UNIT_CHARACTER = re.compile(r"[\w%]")
# Remarks are sought in this many last lines. Longer prose is left in place, and is then refused as data.
_FOOTER_LINES = 100
# A first look at a table takes this many lines, which is enough to get past its titles.
_FIRST_LINES = 100


@dataclass(frozen=True)
class Table:
    """The rows of a file that hold data, header first, without titles, empty rows and empty columns.

    In the methods, `column` is a position among the columns that were kept.

    Attributes
    ----------
    path : str
        The file, for messages.
    rows : list of Row
        The header and the rows under it. A row of units has joined the header, as in `sd [MW]`.
    separator : str
        The character between the cells.
    places : tuple of int
        The position in the file of each column that was kept.
    width : int
        The number of columns in the file, empty ones included.
    known_mark : str or None
        The decimal mark, if rows that are not held here show it.
    """

    path: str
    rows: list[Row]
    separator: str
    places: tuple[int, ...]
    width: int
    known_mark: str | None = None

    def error(self, row: Row, message: str) -> InputError:
        """Return an InputError whose message begins with the file and the row's line."""
        return InputError(f"{self.path}, line {row.line}: {message}")

    def number(self, row: Row, column: int) -> float:
        """Return the number in a cell, in the unit of its header, or raise if it is none or is ambiguous.

        So "10%" is 10 under a header that speaks of per cents, and 0.1 under any other.
        """
        cell = row.cells[column]
        if cell == UNCALCULATED:
            raise self.error(
                row, f"the formula in column {column + 1} was never calculated. Open the workbook in Excel and save it."
            )
        text = _bare(cell)
        mark = self.decimal_mark
        if mark is None and _GROUPED.fullmatch(text) and ("," in text or self.separator == ";"):
            raise self.error(
                row,
                f"{cell!r} could hold a decimal mark or a thousands separator. "
                "Save the file without thousands separators, or with another number of decimals.",
            )
        thousands = "." if mark == "," else ","
        whole, point, decimals = text.partition(mark or ".")
        if _GROUPED.fullmatch(whole):
            whole = whole.replace(thousands, "")
        text = whole + ("." if point else "") + decimals
        if not _NUMBER.fullmatch(text) or not math.isfinite(float(text)):
            content = repr(cell) if cell else "an empty cell"
            raise self.error(row, f"column {column + 1} needs a number, but has {content}.")
        return float(text) / 100 if cell.endswith("%") and self.unit(column) != "%" else float(text)

    def find_column(self, *names: str) -> int | None:
        """Return the column whose header is one of `names`, or None. Raise if there are several.

        The names are spelt as `header_key` gives them, so a header's letter case, spacing and unit do not count.
        """
        headers = [header_key(cell) for cell in self.rows[0].cells]
        matches = [i for i, header in enumerate(headers) if header in names]
        if len(matches) > 1:
            raise self.error(self.rows[0], f"more than one column could be {names[0]!r}. Keep one.")
        return matches[0] if matches else None

    def unit(self, column: int) -> str:
        """Return the unit that the column's header names, or "" if it names none."""
        header = self.rows[0].cells[column]
        return "" if is_number(header) else unit_in(header)

    def check_unit(self, column: int, wanted: str) -> None:
        """Raise if the column's header or cells name another unit than `wanted`.

        If `wanted` is "MW", the cells of a column headed "unit" or "units" are checked too.
        """
        header = self.rows[0].cells[column]
        named = [self.unit(column), *in_brackets(header)]
        if any(row.cells[column].endswith("%") for row in self.rows[1:]):
            named.append("%")
        units = self.find_column("unit", "units") if wanted == "MW" else None
        if units is not None:
            named += [row.cells[units] for row in self.rows[1:] if row.cells[units].isalpha()]
        # These letters are more likely a parameter's symbol than a unit, as in "scale (A)".
        if any(is_other_unit(unit, wanted) and unit.lower() not in ("a", "c", "k", "v") for unit in named):
            raise self.error(self.rows[0], f"the column {header!r} is not in {wanted}. Convert it to {wanted}.")

    def has_numbers(self, column: int) -> bool:
        """Return whether any cell under the column's header is a number."""
        return any(is_number(row.cells[column]) for row in self.rows[1:])

    def further_rows(self, text: str, lines_before: int) -> list[Row]:
        """Return the rows in `text`, a later part of the same file, with the columns that this table keeps.

        `lines_before` is the number of lines above `text` in the file, from which the rows get their line numbers.
        """
        rows = [Row(row.line + lines_before, row.cells) for row in split_or_refuse(self.path, text, self.separator)]
        _even_out(self, rows)
        for row in rows:
            if sum(map(bool, row.cells)) > sum(bool(row.cells[i]) for i in self.places):
                raise self.error(row, "this row has a value in a column without a header.")
        return [Row(row.line, [row.cells[i] for i in self.places]) for row in rows]

    @cached_property
    def decimal_mark(self) -> str | None:
        """The mark, "." or ",", that the unambiguous numbers agree on. It is None if they show neither, or both."""
        marks = {self.known_mark} if self.known_mark else set[str]()
        for cell in (_bare(cell) for row in self.rows for cell in row.cells):
            position = max(cell.rfind(","), cell.rfind("."))
            if position < 0:
                continue
            mark = cell[position]
            if mark not in marks and cell.count(mark) == 1 and is_number(cell) and not _GROUPED.fullmatch(cell):
                marks.add(mark)
        return marks.pop() if len(marks) == 1 else None


def without_unit(cell: str) -> str:
    """Return a header without a last unit in square brackets, so that "sd [MW]" becomes "sd"."""
    return _JOINED_UNIT.sub("", cell)


def header_key(cell: str) -> str:
    """Return the form in which headers are compared, so that "Wind speed (m/s)" becomes "windspeed"."""
    return _IGNORED_IN_HEADER.sub("", cell.lower())


def is_number(cell: str) -> bool:
    """Return whether the cell looks like a number, with any decimal mark, grouping or per cent sign."""
    return bool(_NUMERIC.fullmatch(_bare(cell)))


def is_gap(cell: str) -> bool:
    """Return whether the cell is empty, or holds a word or a dash for a missing value."""
    return bool(_GAP.fullmatch(cell))


def holds_data(cells: list[str]) -> bool:
    """Return whether these cells are a row of a record, even if its value is missing or has a mark such as `>`."""
    if any(is_number(cell) or is_date(cell) or _QUALIFIED.fullmatch(cell) for cell in cells):
        return True
    # A row of "NA" or "nan" is data, whereas one of dashes may be a rule under a title.
    return all(map(is_gap, cells)) and "a" in "".join(cells).lower()


def _is_heading(cells: list[str], typical: list[str]) -> bool:
    """Return whether a row that looks like data is a header, given the cells of a `typical` row of data.

    It is if it has a word above dates or numbers, as in `date,01542500`, or pandas' numbers for unnamed columns.
    """
    if not (is_date(typical[0]) or is_number(typical[0])):
        return False
    if _QUALIFIED.fullmatch(cells[0]):
        return False
    is_pandas = not cells[0] and cells[1:] == list(map(str, range(len(cells) - 1)))
    return is_pandas or (len(cells) > 1 and not _DIGIT.search(cells[0]) and not is_gap(cells[0]))


def _lacks_its_values(cells: list[str], typical: list[str]) -> bool:
    """Return whether a row has its label, but a gap wherever a `typical` row of data has a number."""
    values = [cell for cell, other in zip(cells, typical) if is_number(other)]
    return len(cells) == len(typical) and not is_gap(cells[0]) and bool(values) and all(map(is_gap, values))


def _bare(cell: str) -> str:
    """Return a number's text without a per cent sign and spaces between thousands, and with a plain minus."""
    return _THOUSANDS_SPACE.sub("", cell.removesuffix("%").rstrip()).replace("\u2212", "-")


def without_footer(text: str) -> str:
    """Return the text without the remarks under its table. A line with a number stays, unless it is a credit."""
    end = len(text)
    for _ in range(_FOOTER_LINES):
        start = text.rfind("\n", 0, end) + 1
        cells = [cell.strip('" ') for cell in _ANY_SEPARATOR.split(text[start:end])]
        line = " ".join(cells).strip()
        if not start or (line and not _is_remark(line, cells)):
            return text[: end + 1]
        end = start - 1
    return text


def _is_remark(line: str, cells: list[str]) -> bool:
    """Return whether a line, which splits into these `cells`, is a credit or prose and holds no data."""
    if _CREDIT.match(line):
        return True
    begins_with_a_word = _START_OF_REMARK.match(line) is not None
    # A short phrase with a figure, such as "about 135", may be a value.
    is_prose = not _DIGIT.search(line) or ":" in line or len(line.split()) > 3
    return begins_with_a_word and is_prose and not holds_data(cells)


def read_table(path: FilePath, is_first_row: Callable[[list[str]], bool]) -> Table:
    """Read a whole file as a table. `is_first_row` recognises the header by its cells, among any titles."""
    return table_from(str(path), read_source(path).text, is_first_row)


def table_from(path: str, text: str, is_first_row: Callable[[list[str]], bool], *, is_data: bool = False) -> Table:
    """Return the table in a text, leaving out the titles above its header.

    Parameters
    ----------
    path : str
        The file that the text is from, for messages.
    text : str
        The text.
    is_first_row : callable
        Recognises the header by its cells. If it recognises no row, the first is taken.
    is_data : bool, optional
        If True, `is_first_row` recognises a row of data. The header is whatever stands above the first, or is blank.
    """
    declared = _DECLARED_SEPARATOR.match(text)
    try:
        separator = declared[1] if declared else separator_of(text)
    except csv.Error as error:
        raise InputError(f"{path} is not a CSV table: {error}.") from None
    rows = split_or_refuse(path, text, separator)
    if declared:
        rows = rows[1:]
    if not rows:
        raise InputError(f"{path} is empty.")
    start = next((i for i, row in enumerate(rows) if is_first_row(row.cells)), 0)
    rows = _with_header(rows, start, is_first_row) if is_data else rows[_header_above(rows, start) :]
    width = len(rows[0].cells)
    _even_out(Table(path, rows, separator, (), width), rows)
    _join_units(rows)
    used = tuple(i for i in range(width) if any(row.cells[i] for row in rows))
    return Table(path, [Row(row.line, [row.cells[i] for i in used]) for row in rows], separator, used, width)


def first_rows(text: str) -> list[list[str]]:
    """Return the cells of a table's first lines, titles and all, or nothing if the text is no table."""
    head = first_lines(text, _FIRST_LINES)
    try:
        return [row.cells for row in split_rows(head, separator_of(head))]
    except csv.Error:
        return []


def _header_above(rows: list[Row], start: int) -> int:
    """Return the index of the header: `start`, or that of a row of words above it if `start` is all numbers."""
    width = len(rows[start].cells)
    if not all(is_number(cell) or is_date(cell) for cell in rows[start].cells):
        return start
    for above in range(start - 1, -1, -1):
        cells = rows[above].cells
        if len(cells) != width or width < 2 or not all(cells):
            break
        if not all(is_number(cell) or is_date(cell) for cell in cells):
            return above
    return start


def _with_header(rows: list[Row], start: int, is_data: Callable[[list[str]], bool]) -> list[Row]:
    """Return the rows from the header on, given the index `start` of the first that looks like data.

    A table without a header gets a blank one.

    `is_data` says from a row's cells whether it looks like data. The header is the row above the data, or above their
    row of units, if it has enough cells.
    """
    typical = rows[(start + len(rows)) // 2].cells
    if is_data(typical):
        # A title or a header may hold a number too.
        while start < len(rows) - 1 and (_is_heading(rows[start].cells, typical) or not is_data(rows[start].cells)):
            start += 1
    while start and _lacks_its_values(rows[start - 1].cells, typical):
        start -= 1
    if start > 1 and _holds_units(rows[start - 1].cells):
        start -= 1
    width = max(len(row.cells) for row in rows[start : start + 2])
    if start > 0 and len(rows[start - 1].cells) >= width:
        return rows[start - 1 :]
    return [Row(rows[start].line, [""] * width), *rows[start:]]


def _join_units(rows: list[Row]) -> None:
    """If a row of units stands between the header and numbers, remove it and add its units to the header.

    This changes `rows` in place. Its first entry is the header.
    """
    if len(rows) <= 2 or not _holds_units(rows[1].cells):
        return
    if not any(is_number(cell) for row in rows[2:12] for cell in row.cells):
        return
    units = [cell.strip("()[] ") if _UNIT_CHARACTER.search(cell) else "" for cell in rows.pop(1).cells]
    rows[0].cells[:] = [f"{name} [{unit}]" if unit and name else name for name, unit in zip(rows[0].cells, units)]


def _holds_units(cells: list[str]) -> bool:
    """Return whether every cell is a unit or a placeholder for one. "[1]" is the unit of a pure number."""
    return all(_UNIT.fullmatch(cell) and not is_number(cell.strip("()[]")) for cell in cells if cell != "[1]")


def _even_out(table: Table, rows: list[Row]) -> None:
    """Pad or trim the rows in place to the table's width, or raise if one has a value beyond it."""
    width = table.width
    for row in rows:
        if any(row.cells[width:]):
            raise table.error(
                row, f"this row has more cells than the first, which has {width}. Is a decimal comma unquoted?"
            )
        row.cells[:] = row.cells[:width] + [""] * (width - len(row.cells))


def write_table(path: FilePath, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a header and rows as CSV, or as a workbook if the file's name ends with .xlsx."""
    if Path(path).suffix.lower() == ".xlsx":
        return write_workbook(path, [header, *rows])
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    writer.writerow(map(_inert, header))
    writer.writerows(map(_inert, row) for row in rows)
    write_text(path, buffer.getvalue())


def _inert(cell: object) -> object:
    """Return the cell, with a leading apostrophe if it is text that a spreadsheet would run as a formula."""
    is_live = isinstance(cell, str) and (cell.lstrip()[:1] in tuple("=+-@") or cell[:1] in ("\t", "\r"))
    return f"'{cell}" if is_live else cell
