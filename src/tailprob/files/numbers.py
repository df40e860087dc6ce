"""Large tables of numbers. NumPy reads each stretch of rows that is plain, and only the others go cell by cell."""

import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Indices
from tailprob.files.dialects import read_source
from tailprob.files.tables import Row, Table, header_key, split_rows, table_from, without_footer
from tailprob.files.text import FilePath

IsMissing = Callable[[str], bool] | None
_STRETCH = 2**19  # characters
_HEAD_LINES, _LEAST_HEAD_LINES, _HEAD_SIZE = 200, 12, 2**14
_FOOTER_ROWS = 8
_TEXT = "U64"
_SUMMARIES = re.compile(r"totals?|sum|mean|median|average|sd|std|stdev|min(?:imum)?|max(?:imum)?|count")


def is_summary(cell: str) -> bool:
    return bool(_SUMMARIES.fullmatch(header_key(cell)))


class Body(NamedTuple):
    numbers: Array
    texts: np.ndarray  # the other columns' cells
    lines: Indices


class NumberTable:
    """`head` has the header and the first rows, by which the caller chooses the columns to `read`."""

    def __init__(
        self,
        path: FilePath,
        is_first_row: Callable[[list[str]], bool],
        *,
        is_data: bool = False,
        sheet: str | None = None,
    ) -> None:
        """With `is_data`, it recognises the first row of data, and the header is whatever stands above that."""
        self.source = read_source(path, sheet)
        self._text, self._start = without_footer(self.source.text), 0
        filled = 0
        while self._start < len(self._text) and filled < (
            _HEAD_LINES if self._start < _HEAD_SIZE else _LEAST_HEAD_LINES
        ):
            end = self._line_end(self._start)
            filled, self._start = filled + bool(self._text[self._start : end].strip(" \t\n,;")), end
        self._start = self._outside_quotes(0, self._start)
        self.head: Table = table_from(str(path), self._text[: self._start], is_first_row, is_data=is_data)

    def read(self, columns: Sequence[int], *, is_missing: IsMissing = None) -> Body:
        """A cell that `is_missing` is NaN."""
        head, others = self.head, sorted(set(range(len(self.head.places))) - set(columns))
        if head.decimal_mark is None and self._start < len(self._text):
            head = replace(head, known_mark=self._mark_further_on())
        numbers, count = np.empty((self._text.count("\n") + 1, len(columns))), 0
        texts, lines = [], []
        for part in self._parts(head, columns, others, is_missing):
            numbers[count : (count := count + len(part.lines))] = part.numbers
            texts.append(part.texts.astype(np.dtypes.StringDType()))
            lines.append(part.lines)
        return Body(numbers[:count], np.concatenate(texts), np.concatenate(lines))

    def read_records(self, columns: Sequence[int]) -> Array:
        return self.read_observations(columns).numbers

    def read_observations(self, columns: Sequence[int], *, is_missing: IsMissing = None) -> Body:
        """Like `read`, where each row is one observation, and so none may sum up the others."""
        body = self.read(columns, is_missing=is_missing)
        in_front = body.texts[:, : min(columns)]
        words = {cell for cell in set(in_front.ravel()) if not cell[:1].isdigit()}
        sums = [(in_front == cell).any(axis=1) for cell in words if is_summary(cell)]
        for cell in set(body.texts[-_FOOTER_ROWS:].ravel()) - words:
            if _SUMMARIES.fullmatch(cell.lower()) and (rows := (body.texts == cell).any(axis=1)).sum() == 1:
                sums.append(rows)
        # A word in every row names the quantity, such as a daily mean.
        if lines := [body.lines[rows.argmax()] for rows in sums if not rows.all()]:
            raise self.head.error(Row(min(lines), []), "this row sums up the others, and is no observation. Remove it.")
        return body

    def _parts(self, head: Table, columns: Sequence[int], others: list[int], is_missing: IsMissing) -> Iterator[Body]:
        def slowly(rows: list[Row]) -> Body:
            numbers = [
                [np.nan if is_missing and is_missing(row.cells[i]) else head.number(row, i) for i in columns]
                for row in rows
            ]
            texts = np.array([[row.cells[i] for i in others] for row in rows], object)
            lines = np.array([row.line for row in rows], np.intp)
            return Body(np.reshape(numbers, (len(rows), len(columns))), texts.reshape(len(rows), len(others)), lines)

        yield slowly(head.rows[1:])
        for before, text in self._stretches():
            yield _quickly(head, text, before, columns, others) or slowly(head.further_rows(text, before))

    def _stretches(self) -> Iterator[tuple[int, str]]:
        start, before = self._start, self._text.count("\n", 0, self._start)
        while start < len(self._text):
            end = self._outside_quotes(start, self._line_end(start + _STRETCH))
            yield before, self._text[start:end]
            start, before = end, before + self._text.count("\n", start, end)

    def _line_end(self, start: int) -> int:
        return self._text.find("\n", start) + 1 or len(self._text)

    def _outside_quotes(self, start: int, end: int) -> int:
        """A quoted cell may hold line ends."""
        if self._text.count('"', start, end) % 2 and (closing := self._text.find('"', end, end + _STRETCH)) >= 0:
            return self._line_end(closing)
        return end

    def _mark_further_on(self) -> str | None:
        for _, text in self._stretches():
            if self.head.separator == "," and '"' not in text:
                return None  # a comma cannot be the mark
            rows = split_rows(text, self.head.separator) if "." in text or "," in text else []
            if mark := replace(self.head, rows=rows).decimal_mark:
                return mark
        return None


def _quickly(head: Table, text: str, before: int, columns: Sequence[int], others: list[int]) -> Body | None:
    """None unless every line is a full row of plain numbers."""
    separator, mark, lines = head.separator, head.decimal_mark, text.splitlines()
    is_doubtful = mark is None and separator == ";" and "." in text
    if is_doubtful or text.count(separator) != len(lines) * (head.width - 1) or "#" in text:
        return None
    numeric = text.replace(".", "!").replace(",", ".").splitlines() if mark == "," else lines
    unused = sorted(set(range(head.width)) - set(head.places))
    options = {"delimiter": separator, "comments": None, "quotechar": '"', "ndmin": 2}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            numbers = np.loadtxt(numeric, usecols=[head.places[i] for i in columns], **options)  # type: ignore[call-overload]
            rest = [head.places[i] for i in others] + unused
            texts = np.loadtxt(lines, _TEXT, usecols=rest, **options) if rest else np.empty((len(lines), 0), _TEXT)  # type: ignore[call-overload]
    except ValueError:
        return None
    texts = np.char.strip(texts)
    if len(numbers) != text.count("\n") + (text[-1] != "\n") or not np.isfinite(numbers).all():
        return None
    if (texts[:, len(others) :] != "").any():
        return None
    return Body(numbers, texts[:, : len(others)], before + 1 + np.arange(len(numbers)))
