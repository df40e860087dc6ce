"""CSV tables, in and out."""

import csv
import io
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from tailprob.errors import InputError
from tailprob.files.dates import is_date
from tailprob.files.dialects import read_source
from tailprob.files.text import FilePath, write_text
from tailprob.files.units import SYMBOLS, in_brackets, is_other_unit, unit_in
from tailprob.files.workbooks import UNCALCULATED, write_workbook

_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?:[.,]\d{3})+", re.ASCII)
_UNIT = re.compile(
    rf"[(\[].*[)\]]|[-\u2013\u2014%]*|p\.?u\.?|units?:?|text|id|no\.?|utc|[ymdhs]{{2,4}}[-/:.][-/:. ymdhs]+"
    rf"|{SYMBOLS}|knots|kts?|mph|cfs|ft(?:3?/s)?",
    re.IGNORECASE,
)
_NUMERIC = re.compile(r"[-+]?[\d.,]*\d[\d.,]*(?:[eE][-+]?\d+)?", re.ASCII)
_SPREADSHEET_ERROR = re.compile(r"#(?:N/A|NV|[A-Z]+(?:/0)?[!?])")  # these begin as a comment does
_GAP = re.compile(r"(?i:#?n/?a|nan|null|none|missing|#nv)|MM?|[-\u2013\u2014?.]*")
_QUALIFIED = re.compile(rf"[<>~] ?[\d.,]+|[\d.,]{{2,}}[eE*]|[-+]?(?i:inf|infinity)|{_SPREADSHEET_ERROR.pattern}")
_CREDIT = re.compile(r"(?:sources?|notes?|remarks?|retrieved) ?:|copyright|\u00a9", re.IGNORECASE)
_FOOTER_LINES = 100


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Table:
    """The rows that hold data, header first. Title rows, empty rows and empty columns are gone.

    A row of units has joined the header, as in `sd [MW]`. `places` are the columns' places among the file's `width`.
    """

    path: str
    rows: list[Row]
    separator: str
    places: tuple[int, ...]
    width: int
    known_mark: str | None = None

    def error(self, row: Row, message: str) -> InputError:
        return InputError(f"{self.path}, line {row.line}: {message}")

    def number(self, row: Row, column: int) -> float:
        """In the header's unit. So "10%" is 10 under a header that speaks of per cents, and 0.1 under any other."""
        cell = row.cells[column]
        if cell == UNCALCULATED:
            raise self.error(
                row, f"the formula in column {column + 1} was never calculated. Open the workbook in Excel and save it."
            )
        text, mark = _bare(cell), self.decimal_mark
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
            found = repr(cell) if cell else "an empty cell"
            raise self.error(row, f"column {column + 1} needs a number, but has {found}.")
        return float(text) / 100 if cell.endswith("%") and self.unit(column) != "%" else float(text)

    def find_column(self, *names: str) -> int | None:
        """The column whose header is one of `names`, whatever its letter case, spacing and unit."""
        headers = [header_key(cell) for cell in self.rows[0].cells]
        found = [i for i, header in enumerate(headers) if header in names]
        if len(found) > 1:
            raise self.error(self.rows[0], f"more than one column could be {names[0]!r}. Keep one.")
        return found[0] if found else None

    def unit(self, column: int) -> str:
        header = self.rows[0].cells[column]
        return "" if is_number(header) else unit_in(header)

    def check_unit(self, column: int, wanted: str) -> None:
        """Refuses a column whose header or cells name another unit. A symbol, as the A of `scale (A)`, is none."""
        header = self.rows[0].cells[column]
        named = [self.unit(column), *in_brackets(header)]
        if any(row.cells[column].endswith("%") for row in self.rows[1:]):
            named.append("%")
        if wanted == "MW" and (units := self.find_column("unit", "units")) is not None:
            named += [row.cells[units] for row in self.rows[1:] if row.cells[units].isalpha()]
        if any(is_other_unit(unit, wanted) and unit.lower() not in ("a", "c", "k", "v") for unit in named):
            raise self.error(self.rows[0], f"the column {header!r} is not in {wanted}. Convert it to {wanted}.")

    def has_numbers(self, column: int) -> bool:
        return any(is_number(row.cells[column]) for row in self.rows[1:])

    def further_rows(self, text: str, lines_before: int) -> list[Row]:
        """Rows from later in the same file."""
        rows = [Row(row.line + lines_before, row.cells) for row in _split_or_refuse(self.path, text, self.separator)]
        for row in _evened(self, rows, self.width):
            if sum(map(bool, row.cells)) > sum(bool(row.cells[i]) for i in self.places):
                raise self.error(row, "this row has a value in a column without a header.")
        return [Row(row.line, [row.cells[i] for i in self.places]) for row in rows]

    @cached_property
    def decimal_mark(self) -> str | None:
        """The mark that the file's unambiguous numbers agree on."""
        marks = {self.known_mark} if self.known_mark else set[str]()
        for cell in (_bare(cell) for row in self.rows for cell in row.cells):
            mark = cell[max(cell.rfind(","), cell.rfind(".")) :][:1]
            if mark not in marks and cell.count(mark) == 1 and is_number(cell) and not _GROUPED.fullmatch(cell):
                marks |= {mark} & {",", "."}
        return marks.pop() if len(marks) == 1 else None


def without_unit(cell: str) -> str:
    return re.sub(r" \[[^\[\]]*\]$", "", cell)


def header_key(cell: str) -> str:
    return re.sub(r"\(.*?\)|\[.*?\]|[\W_]", "", cell.lower())


def is_number(cell: str) -> bool:
    return bool(_NUMERIC.fullmatch(_bare(cell)))


def is_gap(cell: str) -> bool:
    return bool(_GAP.fullmatch(cell))


def holds_data(cells: list[str]) -> bool:
    """A row of a record, even if its value is missing or carries a mark such as `>`."""
    return any(is_number(cell) or is_date(cell) or _QUALIFIED.fullmatch(cell) for cell in cells) or (
        all(map(is_gap, cells)) and "a" in "".join(cells).lower()
    )


def _is_heading(cells: list[str], typical: list[str]) -> bool:
    """A word above dates or numbers, as in `date,01542500`; or the numbers that pandas gives to unnamed columns."""
    if not (is_date(typical[0]) or is_number(typical[0])):
        return False
    if _QUALIFIED.fullmatch(cells[0]):
        return False
    is_pandas = not cells[0] and cells[1:] == list(map(str, range(len(cells) - 1)))
    return is_pandas or (len(cells) > 1 and not re.search(r"\d", cells[0]) and not is_gap(cells[0]))


def _lacks_its_values(cells: list[str], typical: list[str]) -> bool:
    """A row with its label, and with a gap wherever the others have a number."""
    values = [cell for cell, other in zip(cells, typical) if is_number(other)]
    return len(cells) == len(typical) and not is_gap(cells[0]) and bool(values) and all(map(is_gap, values))


def _bare(cell: str) -> str:
    return re.sub(r"(?<=\d)[ '\u2019](?=\d{3}\b)", "", cell.removesuffix("%").rstrip()).replace("\u2212", "-")


def without_footer(text: str) -> str:
    """Without the remarks under a table of numbers. A line with a number in a cell stays, unless it names a source."""
    end = len(text)
    for _ in range(_FOOTER_LINES):
        start = text.rfind("\n", 0, end) + 1
        cells = [cell.strip('" ') for cell in re.split(r"[\t;|,]", text[start:end])]
        line = " ".join(cells).strip()
        if not start or (line and not _is_remark(line, cells)):
            return text[: end + 1]
        end = start - 1
    return text


def _is_remark(line: str, cells: list[str]) -> bool:
    if _CREDIT.match(line):
        return True
    begins_with_a_word = re.match(r"[^\W\d]|[*(]", line) is not None
    # A short phrase with a figure, such as "about 135", may be a value.
    is_prose = not re.search(r"\d", line) or ":" in line or len(line.split()) > 3
    return begins_with_a_word and is_prose and not holds_data(cells)


def read_table(path: FilePath, is_first_row: Callable[[list[str]], bool]) -> Table:
    """`is_first_row` recognises the header (or the first data), which tells it from titles above it."""
    return table_from(str(path), read_source(path).text, is_first_row)


def table_from(path: str, text: str, is_first_row: Callable[[list[str]], bool], *, is_data: bool = False) -> Table:
    declared = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)
    try:
        separator = declared[1] if declared else _separator(text)
    except csv.Error as error:
        raise InputError(f"{path} is not a CSV table: {error}.") from None
    if not (rows := _split_or_refuse(path, text, separator)[bool(declared) :]):
        raise InputError(f"{path} is empty.")
    start = next((i for i, row in enumerate(rows) if is_first_row(row.cells)), 0)
    if not is_data and start:
        start = _header_above(rows, start)
    if is_data:
        typical = rows[(start + len(rows)) // 2].cells
        while (
            is_first_row(typical)
            and start < len(rows) - 1
            and (_is_heading(rows[start].cells, typical) or not is_first_row(rows[start].cells))
        ):
            start += 1
        while start and _lacks_its_values(rows[start - 1].cells, typical):
            start -= 1
        start -= start > 1 and _holds_units(rows[start - 1].cells)
        width = max(len(row.cells) for row in rows[start : start + 2])
        has_header = start > 0 and len(rows[start - 1].cells) >= width
        rows, start = (rows, start - 1) if has_header else ([Row(rows[start].line, [""] * width), *rows[start:]], 0)
    rows = rows[start:]
    width = len(rows[0].cells)
    _evened(Table(path, rows, separator, (), width), rows, width)
    if len(rows) > 2 and _holds_units(rows[1].cells) and any(is_number(c) for row in rows[2:12] for c in row.cells):
        units = [cell.strip("()[] ") if re.search(r"[\w%]", cell) else "" for cell in rows.pop(1).cells]
        rows[0].cells[:] = [f"{name} [{unit}]" if unit and name else name for name, unit in zip(rows[0].cells, units)]
    used = tuple(i for i in range(width) if any(row.cells[i] for row in rows))
    return Table(path, [Row(row.line, [row.cells[i] for i in used]) for row in rows], separator, used, width)


def first_rows(text: str) -> list[list[str]]:
    """The cells of a table's first lines, titles and all."""
    head = "\n".join(text.lstrip().split("\n", _FOOTER_LINES)[:_FOOTER_LINES])
    try:
        return [row.cells for row in split_rows(head, _separator(head))]
    except csv.Error:
        return []


def _header_above(rows: list[Row], start: int) -> int:
    """The row that heads the one at `start`, if that is data which only looked like a header. Otherwise `start`."""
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


def _holds_units(cells: list[str]) -> bool:
    return all(_UNIT.fullmatch(cell) and not is_number(cell.strip("()[]")) for cell in cells if cell != "[1]")


def _evened(table: Table, rows: list[Row], width: int) -> list[Row]:
    for row in rows:
        if any(row.cells[width:]):
            raise table.error(
                row, f"this row has more cells than the first, which has {width}. Is a decimal comma unquoted?"
            )
        row.cells[:] = row.cells[:width] + [""] * (width - len(row.cells))
    return rows


def _split_or_refuse(path: str, text: str, separator: str) -> list[Row]:
    try:
        return split_rows(text, separator)
    except csv.Error as error:
        raise InputError(f"{path} is not a CSV table: {error}.") from None


def split_rows(text: str, separator: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows = []
    for raw in reader:
        cells = [cell.strip() if cell.isascii() else _tidy(cell) for cell in raw]
        if any(cells) and (not cells[0].startswith("#") or _SPREADSHEET_ERROR.fullmatch(cells[0])):
            rows.append(Row(reader.line_num, cells))
    return rows


def _tidy(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).replace("\u200b", "").replace("\ufeff", "").strip()


def _separator(text: str) -> str:
    """The separator that splits most of the first rows alike; on a tie a comma is a decimal mark."""
    head = "\n".join(text.lstrip().split("\n", 60)[:60])

    def agreeing_rows(separator: str) -> int:
        widths = Counter(len(row.cells) for row in split_rows(head, separator))
        width, count = max(widths.items(), key=lambda item: (item[1], item[0]), default=(1, 0))
        return count if width > 1 else 0

    best = max("\t;|,", key=agreeing_rows)
    return best if agreeing_rows(best) else ","


def write_table(path: FilePath, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """As CSV, or as a workbook if the name ends with .xlsx."""
    if Path(path).suffix.lower() == ".xlsx":
        return write_workbook(path, [header, *rows])
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    writer.writerow(map(_inert, header))
    writer.writerows(map(_inert, row) for row in rows)
    write_text(path, buffer.getvalue())


def _inert(cell: object) -> object:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    is_live = isinstance(cell, str) and (cell.lstrip()[:1] in tuple("=+-@") or cell[:1] in ("\t", "\r"))
    return f"'{cell}" if is_live else cell
