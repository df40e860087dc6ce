"""Cutting a MATLAB file into statements, and reading its tables of numbers quickly.

Nearly all of a case file is a few large tables, such as `mpc.bus = [...]`. Those are cut out whole and given to NumPy.
Only the rest is scanned piece by piece. Throughout, `source` is what messages call the file.

`text` is the whole file, unless a function says otherwise, and a position is an index into it. `variables` has the
value of each name that earlier statements defined, as a table.
"""

import io
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array
from tailprob.errors import InputError
from tailprob.grid.cases.expressions import Expression, NotUnderstood

# This matches a line that opens or closes a block comment, and captures its brace.
_BLOCK_MARK = re.compile(r"^[ \t]*[%#]([{}])[ \t]*$", re.MULTILINE)
# This matches a line that ends in the opening of a block comment, after some code.
_LATE_OPENING = re.compile(r"^[ \t]*[^\s%#][^\n%#]*[%#]\{[ \t]*$", re.MULTILINE)
_COMMENT = re.compile(r"[%#][^\n]*")
_CONTINUATION = re.compile(r"\.\.\.[^\n]*\n")
# This matches whatever lies between two statements, which may be nothing.
_GAP = re.compile(r"(?:[\s;,]++|[%#][^\n]*+)*+")
# This matches a string. A single quote right after a value is a transpose, and opens none.
_STRING = r"""(?<![\w)\]}.'])'(?:[^'\n]|'')*+'|"[^"\n]*+\""""
# This matches the next piece of a statement: a string, a continuation, a comment, plain text, or any one character.
_PIECE = re.compile(rf"{_STRING}|\.\.\.[^\n]*\n|[%#][^\n]*|[^'\"%#.;,\n()\[\]{{}}]+|.", re.DOTALL)
# This matches the start of a table, such as "mpc.bus = [", and captures its name and its bracket.
_TABLE_START = re.compile(r"(\w+\.\w+)[ \t]*=\s*(?:\.\.\.[^\n]*\n\s*)?([\[{])")
# This matches the rest of a cell array that has no other inside it, with its closing brace.
_CELLS = re.compile(rf"(?:[^{{}}%#'\"]++|[%#][^\n]*+|{_STRING})*+\}}")
# A statement may have this many characters outside its table, which bounds the time that scanning it takes.
_MAX_STATEMENT_LENGTH = 100_000


class Statement(NamedTuple):
    """One statement of a file.

    Attributes
    ----------
    line : int
        The line on which it begins, or on which its table does, counted from 1.
    text : str
        The statement without comments or continuations. The word TABLE takes the place of any table that was cut out.
    table : str or None
        What stood between that table's brackets.
    """

    line: int
    text: str
    table: str | None = None


def statements(source: str, text: str) -> Iterator[Statement]:
    """Yield the statements in the `text` of a file, in order."""
    if "%{" in text or "#{" in text:
        text = _without_block_comments(text)
        late_opening = _LATE_OPENING.search(text)
        if late_opening and _BLOCK_MARK.search(text, late_opening.end()):
            line = text.count("\n", 0, late_opening.end()) + 1
            raise InputError(f"{source}, line {line}: only Octave opens a block here. Give it its own line.")
    line = 1
    counted_up_to = 0
    position = _after_gap(text, 0)
    while position < len(text):
        start = position
        head = ""
        table = None
        table_start = _TABLE_START.match(text, position)
        table_end = _end_of_table(text, table_start.end(), table_start[2]) if table_start else None
        if table_start and table_end:
            start = table_start.end()
            head = f"{table_start[1]} = TABLE"
            table = text[start : table_end - 1]
            position = table_end
        line += text.count("\n", counted_up_to, start)
        counted_up_to = start
        tail, position = _up_to_end_of_statement(text, position)
        if tail is None:
            what = f"the table {table_start[1]}" if table_start else "a bracket"
            raise InputError(f"{source}, line {line}: {what} is never closed. Is the file cut off?")
        yield Statement(line, (head + tail).strip(), table)
        position = _after_gap(text, position)


def _after_gap(text: str, position: int) -> int:
    """Return where the next statement begins, past any blanks, separators and comments at `position`."""
    gap = _GAP.match(text, position)
    return gap.end() if gap else position


def _without_block_comments(text: str) -> str:
    """Return the text with its block comments, which nest, as empty comment lines. So the count of lines holds."""
    pieces: list[str] = []
    depth = 0
    start = 0
    for mark in _BLOCK_MARK.finditer(text):
        if mark[1] == "{":
            if not depth:
                pieces.append(text[start : mark.start()])
                start = mark.start()
            depth += 1
        elif depth:
            depth -= 1
            if not depth:
                line_count = text.count("\n", start, mark.end()) + 1
                pieces.append("\n".join(["%"] * line_count))
                start = mark.end()
    if not depth:
        pieces.append(text[start:])
    return "".join(pieces)


def _end_of_table(text: str, start: int, opening: str) -> int | None:
    """Return the position after the bracket that closes a table, whose contents begin at `start`.

    `opening` is "[" or "{". The result is None if the table is never closed, or has another such bracket inside it.
    """
    if opening == "{":
        cells = _CELLS.match(text, start)
        return cells.end() if cells else None
    closing = text.find("]", start)
    while closing >= 0:
        line_start = max(text.rfind("\n", start, closing), start)
        is_in_comment = _COMMENT.search(text, line_start, closing)
        if not is_in_comment:
            is_nested = text.find("[", start, closing) >= 0 and "[" in _COMMENT.sub("", text[start:closing])
            return None if is_nested else closing + 1
        closing = text.find("]", closing + 1)
    return None


def _up_to_end_of_statement(text: str, start: int) -> tuple[str | None, int]:
    """Return a statement's code from `start` on, and the position after it. The code is None if it never ends."""
    code: list[str] = []
    depth = 0
    for match in _PIECE.finditer(text, start, start + _MAX_STATEMENT_LENGTH):
        piece = match[0]
        if piece in ("(", "[", "{"):
            depth += 1
        elif piece in (")", "]", "}"):
            depth -= 1
        if depth <= 0 and piece in (";", ",", "\n"):
            return "".join(code), match.end()
        if piece.startswith("..."):
            code.append(" ")
        elif piece == "\n":
            code.append(";")  # In brackets, a new line begins a new row.
        elif piece[0] not in "%#":
            code.append(piece)
    if depth > 0 or len(text) > start + _MAX_STATEMENT_LENGTH:
        return None, len(text)
    return "".join(code), len(text)


def read_numbers(source: str, statement: Statement, variables: Mapping[str, Array]) -> Array:
    """Return the numbers in a statement's table. Its entries may be formulas in the known `variables`."""
    body = statement.table or ""
    if "%" in body or "#" in body:
        body = _COMMENT.sub("", body)
    if "..." in body:
        body = _CONTINUATION.sub(" ", body)
    if not body.strip(" \t\n;,"):
        return np.zeros((0, 0))
    try:
        return np.loadtxt(io.StringIO(body.replace(";", "\n").replace(",", " ")), ndmin=2, comments=None)
    except ValueError:
        return _read_row_by_row(source, statement, variables)


def rows_with_lines(statement: Statement) -> Iterator[tuple[int, str]]:
    """Yield each row of a statement's table: the line of the file on which it ends, and its text."""
    unfinished_row = ""
    for offset, line in enumerate((statement.table or "").split("\n")):
        code, continuation, _ = _COMMENT.sub("", line).partition("...")
        line_end = "" if continuation else ";"
        *rows, unfinished_row = f"{unfinished_row} {code}{line_end}".split(";")
        for row in rows:
            if row.strip(" \t,"):
                yield statement.line + offset, row


def _read_row_by_row(source: str, statement: Statement, variables: Mapping[str, Array]) -> Array:
    """Return the numbers in a statement's table slowly, which reads entries such as 50/3 and finds a faulty line."""
    rows: list[list[float]] = []
    for line, text in rows_with_lines(statement):
        try:
            new_rows = _rows_in(text, variables)
        except NotUnderstood as error:
            raise InputError(f"{source}, line {line}: this row is not a list of numbers ({error}).") from None
        if rows and new_rows and len(new_rows[0]) != len(rows[0]):
            raise InputError(
                f"{source}, line {line}: this row has {len(new_rows[0])} numbers, but the first has {len(rows[0])}."
            )
        rows += new_rows
    return np.array(rows, dtype=np.float64) if rows else np.zeros((0, 0))


def _rows_in(text: str, variables: Mapping[str, Array]) -> list[list[float]]:
    """Return the numbers in the text of one row. If it has variables that are tables, it may give several rows."""
    try:
        return [[float(word) for word in text.replace(",", " ").split()]]
    except ValueError:
        return [row for row in Expression(f"[{text}]", variables).value().tolist() if row]
