"""Splitting the text of a table into rows of cells, and finding the separator between them."""

import csv
import io
import re
import unicodedata
from collections import Counter
from typing import NamedTuple

from tailprob.errors import InputError

# Matches a spreadsheet's error value, such as "#N/A" or "#DIV/0!". These begin as a comment does.
SPREADSHEET_ERROR = re.compile(r"#(?:N/A|NV|[A-Z]+(?:/0)?[!?])")
# This many lines decide the separator. More would outweigh a longer title, and take longer.
_SEPARATOR_LINES = 60


class Row(NamedTuple):
    """One row of a table.

    Attributes
    ----------
    line : int
        Its line number in the file, from 1.
    cells : list of str
        Its cells, without surrounding spaces.
    """

    line: int
    cells: list[str]


def split_rows(text: str, separator: str) -> list[Row]:
    """Return the rows of a CSV text, without empty ones and comments. Malformed text raises `csv.Error`."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows = []
    for raw in reader:
        cells = [cell.strip() if cell.isascii() else _tidy(cell) for cell in raw]
        if any(cells) and (not cells[0].startswith("#") or SPREADSHEET_ERROR.fullmatch(cells[0])):
            rows.append(Row(reader.line_num, cells))
    return rows


def split_or_refuse(path: str, text: str, separator: str) -> list[Row]:
    """Return the rows of a CSV text, or raise an InputError that names the file at `path`."""
    try:
        return split_rows(text, separator)
    except csv.Error as error:
        raise InputError(f"{path} is not a CSV table: {error}.") from None


def _tidy(cell: str) -> str:
    """Return a cell with the plain forms of its characters, and without invisible ones."""
    return unicodedata.normalize("NFKC", cell).replace("\u200b", "").replace("\ufeff", "").strip()


def first_lines(text: str, count: int) -> str:
    """Return the first `count` lines of a text, after any blank ones at its start."""
    return "\n".join(text.lstrip().split("\n", count)[:count])


def separator_of(text: str) -> str:
    """Return the tab, ";", "|" or "," that splits the most of the first rows into equally many cells, two or more.

    On a tie the comma loses, since it may be a decimal mark. If none splits the rows, the result is a comma.
    """
    head = first_lines(text, _SEPARATOR_LINES)

    def agreeing_rows(separator: str) -> int:
        widths = Counter(len(row.cells) for row in split_rows(head, separator))
        width, count = max(widths.items(), key=lambda item: (item[1], item[0]), default=(1, 0))
        return count if width > 1 else 0

    best = max("\t;|,", key=agreeing_rows)
    return best if agreeing_rows(best) else ","
