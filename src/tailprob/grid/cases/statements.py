"""Cutting a MATLAB file into statements, and reading its tables of numbers quickly."""

import io
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array
from tailprob.errors import InputError
from tailprob.grid.cases.expressions import Expression, NotUnderstood

_BLOCK_MARK = re.compile(r"^[ \t]*[%#]([{}])[ \t]*$", re.MULTILINE)
_LATE_OPENING = re.compile(r"^[ \t]*[^\s%#][^\n%#]*[%#]\{[ \t]*$", re.MULTILINE)
_COMMENT = re.compile(r"[%#][^\n]*")
_CONTINUATION = re.compile(r"\.\.\.[^\n]*\n")
_GAP = re.compile(r"(?:[\s;,]++|[%#][^\n]*+)*+")
_STRING = r"""(?<![\w)\]}.'])'(?:[^'\n]|'')*+'|"[^"\n]*+\""""
_PIECE = re.compile(rf"{_STRING}|\.\.\.[^\n]*\n|[%#][^\n]*|[^'\"%#.;,\n()\[\]{{}}]+|.", re.DOTALL)
_LITERAL = re.compile(r"(\w+\.\w+)[ \t]*=\s*(?:\.\.\.[^\n]*\n\s*)?([\[{])")
_CELLS = re.compile(rf"(?:[^{{}}%#'\"]++|[%#][^\n]*+|{_STRING})*+\}}")
_MAX_STATEMENT = 100_000


class Statement(NamedTuple):
    line: int
    text: str
    table: str | None = None  # what stood in the brackets, where `text` now says TABLE


def statements(source: str, text: str) -> Iterator[Statement]:
    if "%{" in text or "#{" in text:
        text = _without_block_comments(text)
        if (late := _LATE_OPENING.search(text)) and _BLOCK_MARK.search(text, late.end()):
            line = text.count("\n", 0, late.end()) + 1
            raise InputError(f"{source}, line {line}: only Octave opens a block here. Give it its own line.")
    at, line, counted = 0, 1, 0
    while (at := _GAP.match(text, at).end()) < len(text):  # type: ignore[union-attr]
        line, counted = line + text.count("\n", counted, at), at
        start, table = "", None
        if (literal := _LITERAL.match(text, at)) and (end := _closing(text, literal.end(), literal[2])):
            start, table, at = f"{literal[1]} = TABLE", text[literal.end() : end - 1], end
            line, counted = line + text.count("\n", counted, literal.end()), literal.end()
        rest, at = _until_end(text, at)
        if rest is None:
            what = f"the table {literal[1]}" if literal else "a bracket"
            raise InputError(f"{source}, line {line}: {what} is never closed. Is the file cut off?")
        yield Statement(line, (start + rest).strip(), table)


def _without_block_comments(text: str) -> str:
    """They nest. Their lines stay as plain comments, so that the count of lines holds."""
    kept, depth, start = list[str](), 0, 0
    for mark in _BLOCK_MARK.finditer(text):
        if mark[1] == "{":
            if not depth:
                kept, start = [*kept, text[start : mark.start()]], mark.start()
            depth += 1
        elif depth and not (depth := depth - 1):
            kept, start = [*kept, "%" + "\n%" * text.count("\n", start, mark.end())], mark.end()
    return "".join(kept) + ("" if depth else text[start:])


def _closing(text: str, at: int, opening: str) -> int | None:
    """The end of a bracket with no other inside it."""
    if opening == "{":
        found = _CELLS.match(text, at)
        return found.end() if found else None
    end = at - 1
    while (end := text.find("]", end + 1)) >= 0:
        if not _COMMENT.search(text, max(text.rfind("\n", at, end), at), end):
            is_nested = text.find("[", at, end) >= 0 and "[" in _COMMENT.sub("", text[at:end])
            return None if is_nested else end + 1
    return None


def _until_end(text: str, at: int) -> tuple[str | None, int]:
    kept, depth = list[str](), 0
    for piece in _PIECE.finditer(text, at, at + _MAX_STATEMENT):
        word = piece[0]
        depth += (word in "([{") - (word in ")]}")
        if depth <= 0 and word in (";", ",", "\n"):
            return "".join(kept), piece.end()
        if word[0] not in "%#":
            kept.append(" " if word.startswith("...") else ";" if word == "\n" else word)
    return None if depth > 0 or len(text) > at + _MAX_STATEMENT else "".join(kept), len(text)


def read_numbers(source: str, statement: Statement, variables: Mapping[str, Array]) -> Array:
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
        return _read_slowly(source, statement, variables)


def rows_with_lines(statement: Statement) -> Iterator[tuple[int, str]]:
    carried = ""
    for offset, line in enumerate((statement.table or "").split("\n")):
        code, continued, _ = _COMMENT.sub("", line).partition("...")
        *rows, carried = f"{carried} {code}{'' if continued else ';'}".split(";")
        yield from ((statement.line + offset, row) for row in rows if row.strip(" \t,"))


def _read_slowly(source: str, statement: Statement, variables: Mapping[str, Array]) -> Array:
    """Row by row: for entries such as 50/3, and to find the line that is at fault."""
    rows: list[list[float]] = []
    for line, text in rows_with_lines(statement):
        try:
            try:
                part = [[float(word) for word in text.replace(",", " ").split()]]
            except ValueError:
                part = [row for row in Expression(f"[{text}]", variables).value().tolist() if row]
        except NotUnderstood as error:
            raise InputError(f"{source}, line {line}: this row is not a list of numbers ({error}).") from None
        if rows and part and len(part[0]) != len(rows[0]):
            raise InputError(
                f"{source}, line {line}: this row has {len(part[0])} numbers, but the first has {len(rows[0])}."
            )
        rows += part
    return np.array(rows, dtype=np.float64) if rows else np.zeros((0, 0))
