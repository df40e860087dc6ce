"""Large tables of numbers.

The head of a table, which is its header and first rows, is parsed cell by cell to learn its layout. The rest is read in
chunks: by NumPy where every line is a plain row of numbers, and cell by cell elsewhere.

`columns` holds the positions in the head of the columns that are read as numbers, and `others` those of the rest, which
are read as text. `is_missing` says from a cell's text whether it is a missing value, which becomes NaN. If it is None,
every cell in `columns` must be a number. The decimal mark is "." or ",".
"""

import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Indices
from tailprob.files.dialects import read_source
from tailprob.files.rows import split_rows
from tailprob.files.tables import Row, Table, header_key, table_from, without_footer
from tailprob.files.text import FilePath

IsMissing = Callable[[str], bool] | None
# The characters in a chunk. Larger ones have less overhead, but one odd cell then sends more rows the slow way.
_CHUNK_SIZE = 2**19
# The head has this many filled lines, enough to get past titles and to show which columns hold numbers.
_HEAD_LINES = 200
# Once the head is this many characters long, fewer lines will do, since a wide table is slow to parse by cell.
_HEAD_SIZE = 2**14
# Even the widest table has this many filled lines in its head.
_LEAST_HEAD_LINES = 12
# In this many last rows, a word such as "total" is looked for in every column.
_FOOTER_ROWS = 8
# The type of the text cells that NumPy reads, which keeps their first 64 characters.
_TEXT = "U64"
# Matches the label of a row that sums up the others, such as "total", "mean" or "max".
_SUMMARIES = re.compile(r"totals?|sum|mean|median|average|sd|std|stdev|min(?:imum)?|max(?:imum)?|count")


def is_summary(cell: str) -> bool:
    """Return whether the cell labels a summary, such as "Total" or "Mean (kN)"."""
    return bool(_SUMMARIES.fullmatch(header_key(cell)))


class Body(NamedTuple):
    """The rows of a table under its header.

    Attributes
    ----------
    numbers : ndarray of shape (rows, chosen columns)
        The numbers in the chosen columns.
    texts : ndarray of str, of shape (rows, other columns)
        The cells of the other columns, in order.
    lines : ndarray of int
        Each row's line number in the file, from 1.
    """

    numbers: Array
    texts: np.ndarray
    lines: Indices


class NumberTable:
    """A file's table, opened so that the caller can choose from its `head` which columns to `read`.

    Parameters
    ----------
    path : path
        A text file or a workbook.
    is_first_row : callable
        Recognises the header by its cells, which tells it from titles above it.
    is_data : bool, optional
        If True, `is_first_row` recognises the first row of data, and the header is whatever stands above that.
    sheet : str, optional
        The sheet of a workbook.

    Attributes
    ----------
    source : Source
        The file's text, with what its format says about it.
    head : Table
        The header and the first rows.
    """

    def __init__(
        self,
        path: FilePath,
        is_first_row: Callable[[list[str]], bool],
        *,
        is_data: bool = False,
        sheet: str | None = None,
    ) -> None:
        self.source = read_source(path, sheet)
        self._text = without_footer(self.source.text)
        self._head_end = self._find_head_end()
        self.head: Table = table_from(str(path), self._text[: self._head_end], is_first_row, is_data=is_data)

    def read(self, columns: Sequence[int], *, is_missing: IsMissing = None) -> Body:
        """Return all the rows, with numbers from these `columns` of the head. A cell that `is_missing` becomes NaN."""
        head = self.head
        others = sorted(set(range(len(head.places))) - set(columns))
        if head.decimal_mark is None and self._head_end < len(self._text):
            head = replace(head, known_mark=self._mark_further_on())
        numbers = np.empty((self._text.count("\n") + 1, len(columns)))
        count = 0
        texts, lines = [], []
        for chunk in self._bodies(head, columns, others, is_missing):
            numbers[count : count + len(chunk.lines)] = chunk.numbers
            count += len(chunk.lines)
            texts.append(chunk.texts.astype(np.dtypes.StringDType()))
            lines.append(chunk.lines)
        return Body(numbers[:count], np.concatenate(texts), np.concatenate(lines))

    def read_records(self, columns: Sequence[int]) -> Array:
        """Return the numbers in these columns, of shape (rows, columns), refusing a row of totals."""
        return self.read_observations(columns).numbers

    def read_observations(self, columns: Sequence[int], *, is_missing: IsMissing = None) -> Body:
        """Return the rows as `read` does, but raise if one sums up the others and so is no observation."""
        body = self.read(columns, is_missing=is_missing)
        # A summary's label stands in front of the numbers, or else just once in the last rows.
        in_front = body.texts[:, : min(columns)]
        words = {cell for cell in set(in_front.ravel()) if not cell[:1].isdigit()}
        summary_masks = [(in_front == cell).any(axis=1) for cell in words if is_summary(cell)]
        for cell in set(body.texts[-_FOOTER_ROWS:].ravel()) - words:
            if _SUMMARIES.fullmatch(cell.lower()):
                has_cell = (body.texts == cell).any(axis=1)
                if has_cell.sum() == 1:
                    summary_masks.append(has_cell)
        # A word in every row names the quantity, such as a daily mean.
        lines = [body.lines[mask.argmax()] for mask in summary_masks if not mask.all()]
        if lines:
            raise self.head.error(Row(min(lines), []), "this row sums up the others, and is no observation. Remove it.")
        return body

    def _find_head_end(self) -> int:
        """Return the position in the text at which the head ends."""
        position = 0
        filled_lines = 0
        while position < len(self._text):
            if filled_lines >= (_HEAD_LINES if position < _HEAD_SIZE else _LEAST_HEAD_LINES):
                break
            end = self._line_end(position)
            if self._text[position:end].strip(" \t\n,;"):
                filled_lines += 1
            position = end
        return self._outside_quotes(0, position)

    def _bodies(self, head: Table, columns: Sequence[int], others: list[int], is_missing: IsMissing) -> Iterator[Body]:
        """Yield the rows of the head and then of each chunk, with numbers from `columns` and texts from `others`."""

        def by_cell(rows: list[Row]) -> Body:
            numbers = [
                [np.nan if is_missing and is_missing(row.cells[i]) else head.number(row, i) for i in columns]
                for row in rows
            ]
            texts = np.array([[row.cells[i] for i in others] for row in rows], object)
            lines = np.array([row.line for row in rows], np.intp)
            return Body(np.reshape(numbers, (len(rows), len(columns))), texts.reshape(len(rows), len(others)), lines)

        yield by_cell(head.rows[1:])
        for lines_before, text in self._chunks():
            body = _by_numpy(head, text, lines_before, columns, others)
            yield by_cell(head.further_rows(text, lines_before)) if body is None else body

    def _chunks(self) -> Iterator[tuple[int, str]]:
        """Yield the number of lines before each chunk after the head, and the chunk's text of whole rows."""
        start = self._head_end
        lines_before = self._text.count("\n", 0, start)
        while start < len(self._text):
            end = self._outside_quotes(start, self._line_end(start + _CHUNK_SIZE))
            yield lines_before, self._text[start:end]
            lines_before += self._text.count("\n", start, end)
            start = end

    def _line_end(self, start: int) -> int:
        """Return the position just after the line that holds the position `start`."""
        return self._text.find("\n", start) + 1 or len(self._text)

    def _outside_quotes(self, start: int, end: int) -> int:
        """Return a position at which the piece of text from `start` can end without splitting a quoted cell.

        That is `end`, unless a quote is open there. It is then the end of the line that closes the quote, if that is
        near.
        """
        if self._text.count('"', start, end) % 2:
            closing = self._text.find('"', end, end + _CHUNK_SIZE)
            if closing >= 0:
                return self._line_end(closing)
        return end

    def _mark_further_on(self) -> str | None:
        """Return the decimal mark of the first chunk that shows one, or None."""
        for _, text in self._chunks():
            if self.head.separator == "," and '"' not in text:
                return None  # a comma cannot be the mark
            rows = split_rows(text, self.head.separator) if "." in text or "," in text else []
            mark = replace(self.head, rows=rows).decimal_mark
            if mark:
                return mark
        return None


def _by_numpy(head: Table, text: str, lines_before: int, columns: Sequence[int], others: list[int]) -> Body | None:
    """Read a chunk with NumPy, or return None unless every line is a full row with plain numbers in `columns`.

    `text` is the chunk, and `lines_before` the number of lines above it in the file. `head` gives the layout: the
    separator, the decimal mark, and as `places` the position in the file of each of its columns.
    """
    separator = head.separator
    lines = text.splitlines()
    may_group_thousands = head.decimal_mark is None and separator == ";" and "." in text
    if may_group_thousands or text.count(separator) != len(lines) * (head.width - 1) or "#" in text:
        return None
    numeric_lines = lines
    if head.decimal_mark == ",":
        # A point would then group thousands. It is spoilt, so that NumPy refuses the chunk.
        numeric_lines = text.replace(".", "!").replace(",", ".").splitlines()
    unused_places = sorted(set(range(head.width)) - set(head.places))
    text_places = [head.places[i] for i in others] + unused_places
    options: dict[str, Any] = {"delimiter": separator, "comments": None, "quotechar": '"', "ndmin": 2}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            numbers = np.loadtxt(numeric_lines, usecols=[head.places[i] for i in columns], **options)
            if text_places:
                texts = np.loadtxt(lines, _TEXT, usecols=text_places, **options)
            else:
                texts = np.empty((len(lines), 0), _TEXT)
    except ValueError:
        return None
    texts = np.char.strip(texts)
    line_count = text.count("\n") if text.endswith("\n") else text.count("\n") + 1
    if len(numbers) != line_count or not np.isfinite(numbers).all():
        return None
    if (texts[:, len(others) :] != "").any():
        return None  # a column without a header has a value
    return Body(numbers, texts[:, : len(others)], lines_before + 1 + np.arange(len(numbers)))
