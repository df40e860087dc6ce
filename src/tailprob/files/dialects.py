"""Turning workbooks, agencies' formats and columns parted by spaces into the text of an ordinary table.

Lines that are dropped are left empty, so that a message can give a row's line number in the user's file.

RDB is the tab-separated format of the United States Geological Survey (USGS). NRFA is the United Kingdom's National
River Flow Archive, whose files hold annual maxima (AM) or peaks over a threshold (POT). `path` is the user's file.
"""

import re
from collections import Counter
from typing import NamedTuple

from tailprob.errors import InputError
from tailprob.files.dates import Times, times_of
from tailprob.files.text import MEGABYTE, FilePath, read_bytes, text_of
from tailprob.files.workbooks import is_workbook, sheet_text

SIZE_LIMIT = 200 * MEGABYTE
# Matches a run of blank lines and comments, such as "# Station 12". An error such as "#N/A" or "#DIV/0!" is no comment.
_COMMENTS = re.compile(r"(?:(?:#(?!N/A|NV\b|[A-Z]+(?:/0)?[!?]).*|[ \t]*)\n)*")
# Matches lines that begin with no digit, then a header such as "# STN,YYYYMMDD,FG", then the first line that does.
_PROSE_AND_HEADER = re.compile(r"(?P<prose>(?:(?![ \t]*\d).*\n)*)(?P<header>#.*\n)(?:[ \t]*\n)*(?P<first>[ \t]*\d.*)")
# Matches the header of a USGS RDB file and the line of widths and types under it, such as "5s<tab>10d<tab>8n".
_RDB_WIDTHS = re.compile(r"(.*\n)(\d*[sdn](?:\t\d*[sdn])+)\t*\n")
# Matches the line "[AM Values]" or "[POT Values]", which marks a file of the National River Flow Archive.
_NRFA_VALUES = re.compile(r"^\[(AM|POT) Values\].*$", re.IGNORECASE | re.MULTILINE)
# Matches the title of a section in such a file, and captures "Rejected" from "[AM Rejected]".
_NRFA_TITLE = re.compile(r"\s*\[(?:AM |POT )?(.*?)\]", re.IGNORECASE)
# Matches the titles "[POT Gaps]" and "[POT Rejected]", whose sections list times without a record.
_NRFA_GAPS = re.compile(r"\[POT (?:Gaps|Rejected)\]", re.IGNORECASE)
# Matches a number with any marks among its digits, such as "-1.5", "1,5" or "2e-3".
_PLAIN_NUMBER = re.compile(r"[-+]?\.?\d[\d.,]*(?:[eE][-+]?\d+)?")
# Matches a cell of data: one that begins like a number, such as "-1.5", or is blank, or is NOAA's gap "MM".
_DATA_CELL = re.compile(r"^\W*\d|^\s*(?:MM)?$")
# Matches a sign that spaces are not the separator: a tab, ";", "|", a quote, or a comma before no digit as in "a, b".
_OTHER_SEPARATOR = re.compile(r'[\t;|"]|,(?!\d)')
# Matches a number whose thousands are parted by spaces, such as "12 345,6".
_SPACED_THOUSANDS = re.compile(r"[-+]?\d{1,3}( \d{3})+([.,]\d+)?")
# Matches the spaces at each end of a line, as in "  1 2 ".
_OUTER_SPACES = re.compile(r"^ +| +$", re.MULTILINE)
# Matches a run of spaces, such as the one in "1   2".
_SPACES = re.compile(r" +")
# This many lines decide whether spaces are the separator. More would outweigh a longer title, and take longer.
_FIRST_LINES = 60
# A header under prose is sought in this many characters, which bounds the time that the search can take.
_HEAD_SIZE = 2**15


class Source(NamedTuple):
    """A file's table as plain text, with what its format says about it.

    Attributes
    ----------
    text : str
        The table, with its cells parted by a separator such as a comma or a tab.
    comments : str
        The comments that stood above the table.
    main_column : str or None
        The header of the column that the format exists for, such as the flow.
    warnings : tuple of str
        What was left out, or needs the user's attention.
    """

    text: str
    comments: str = ""
    main_column: str | None = None
    warnings: tuple[str, ...] = ()


def read_source(path: FilePath, sheet: str | None = None) -> Source:
    """Read a text file, or a `sheet` of a workbook, and return its table as plain text."""
    data = read_bytes(path, SIZE_LIMIT)
    if is_workbook(data):
        return Source(sheet_text(str(path), data, sheet))
    if sheet is not None:
        raise InputError(f"{path} is no workbook, so it has no sheets. Leave out sheet.")
    text = text_of(path, data)
    if text.lstrip()[:1] == "[" and _NRFA_VALUES.search(text):
        return _nrfa(str(path), text)
    comments = _preamble(text)
    body = text[len(comments) :]
    rdb = _RDB_WIDTHS.match(body)
    if rdb:
        header, widths = rdb.groups()
        blank_lines = "\n" * comments.count("\n")
        return Source(f"{blank_lines}{header}\n{body[rdb.end() :]}", comments, _rdb_main_column(header, widths))
    return Source(_tabbed(_headers_among(comments, body) + body), comments)


def _rdb_main_column(header: str, widths: str) -> str | None:
    """Return the header of a USGS file's peak flows, or else of its only numeric column, or else None.

    `header` is the line of column names. `widths` is the line under it, in which an entry such as "8n" marks a numeric
    column.
    """
    names = header.rstrip("\n").split("\t")
    if "peak_va" in names:
        return "peak_va"
    numeric = [name for name, width in zip(names, widths.split("\t")) if width[-1] == "n"]
    return numeric[0] if len(numeric) == 1 else None


def _preamble(text: str) -> str:
    """Return the text above the table's rows: its comments, or prose that ends in a header behind a #.

    The Dutch weather service, KNMI, writes the second kind.
    """
    layout = _PROSE_AND_HEADER.match(text[:_HEAD_SIZE])
    if layout:
        commas = layout["first"].count(",")
        # A line of the prose with as many commas could be the true header.
        has_rival = any(line.count(",") == commas for line in layout["prose"].split("\n"))
        if commas and layout["header"].count(",") == commas and not has_rival:
            return text[: layout.start("first")]
    comments = _COMMENTS.match(text)
    return comments[0] if comments else ""


def _headers_among(comments: str, body: str) -> str:
    """Return the text that replaces the `comments` above a table: as many lines, all empty but for any header.

    NOAA and NumPy write their headers as comments. If the table's `body` begins with data, one of the last two comments
    is taken for its header, provided that it has as many cells. It is kept without its #.
    """
    lines = comments.split("\n")[:-1]
    first_line = body[:10_000].partition("\n")[0]
    separator = next((mark for mark in "\t;," if mark in first_line), None)
    cells = first_line.split(separator)
    kept = [""] * len(lines)
    if len(cells) > 1 and all(_DATA_CELL.search(cell) for cell in cells):
        end = row = len(comments.rstrip().split("\n")) if lines else 0
        # The last two comments are tried, since a row of units may stand under the header.
        while row > max(end - 2, 0) and len(lines[row - 1].lstrip("# ").split(separator)) == len(cells):
            row -= 1
        if row < end:
            kept[row] = lines[row].lstrip("# ")
    return "".join(f"{line}\n" for line in kept)


def _tabbed(text: str) -> str:
    """Return the text with tabs between its columns if spaces part them, and otherwise as it is."""
    first_lines = text.lstrip().split("\n", _FIRST_LINES)[:_FIRST_LINES]
    lines = [line for line in first_lines if line.strip()[:1] not in ("", "#")]
    rows = [line.split() for line in lines if not _OTHER_SEPARATOR.search(line)]
    # Most lines must split into the same number of words, and some of those must end with a number.
    width, count = max(Counter(map(len, rows)).items(), key=lambda item: item[1], default=(1, 0))
    rows = [row for row in rows if len(row) == width and _PLAIN_NUMBER.fullmatch(row[-1].replace("MM", "0"))]
    if width < 2 or 2 * count <= len(lines) or not rows or _are_single_numbers(rows):
        return text
    has_spaced_header = "," not in lines[0] and len(lines[0].split()) == width
    for row in rows:
        may_have_decimal_commas = has_spaced_header and all(map(_PLAIN_NUMBER.fullmatch, row))
        if "," in "".join(row) and not may_have_decimal_commas:
            return text  # the comma is the separator, as in "Test 1,5"
    return _SPACES.sub("\t", _OUTER_SPACES.sub("", text))


def _are_single_numbers(rows: list[list[str]]) -> bool:
    """Return whether each row of words is really one number with spaces between its thousands, such as "12 345".

    The answer is no if there are over three rows whose first words count up from 0 or 1, since those number the rows.
    """
    first_words = [row[0] for row in rows]
    countings = [[str(start + i) for i in range(len(rows))] for start in (0, 1)]
    if len(rows) > 3 and first_words in countings:
        return False
    return all(_SPACED_THOUSANDS.fullmatch(" ".join(row)) for row in rows)


def _nrfa(path: str, text: str) -> Source:
    """Return the values of a National River Flow Archive file, without those that it marks as rejected."""
    lines = text.split("\n")
    sections = _nrfa_sections(lines)
    rows = sections.get("values")
    if not rows:
        raise InputError(f"{path} has no rows under its [AM Values] or [POT Values].")
    times = times_of([lines[row].split(",")[0].strip() for row in rows], lambda i: f"{path}, line {rows[i] + 1}")
    kept = set(rows)
    for rejected in sections.get("rejected", []):
        start, end = _rejected_days(lines[rejected], f"{path}, line {rejected + 1}")
        kept -= {row for row, day in zip(rows, times.astype("M8[D]")) if start <= day <= end}
    table = [line if number in kept else "" for number, line in enumerate(lines)]
    table[rows[0] - 1] = "date,flow,stage"
    warnings = []
    if len(kept) < len(rows):
        warnings.append(f"{len(rows) - len(kept):,} values that {path} marks as rejected were left out.")
    if _NRFA_GAPS.search(text):
        warnings.append(f"{path} lists times without a record. Give the years that it covers as years= or --years.")
    return Source("\n".join(table), "", "flow", tuple(warnings))


def _nrfa_sections(lines: list[str]) -> dict[str, list[int]]:
    """Return the indices of the filled lines in each section, by its title in lower case, such as "values"."""
    sections: dict[str, list[int]] = {}
    section = ""
    for number, line in enumerate(lines):
        title = _NRFA_TITLE.match(line)
        if title:
            section = title[1].lower()
        elif line.strip(", "):
            sections.setdefault(section, []).append(number)
    return sections


def _rejected_days(line: str, place: str) -> Times:
    """Return the first and last day of a rejected period, from a line of one or two dates or years at `place`."""
    cells = [cell.strip() for cell in line.split(",") if cell.strip()]
    first, last = cells[:2] if len(cells) > 1 else cells * 2
    if first.isdigit() and last.isdigit():
        # A bare year is the water year that begins in its October.
        first, last = f"{first}-10-01", f"{int(last) + 1}-09-30"
    return times_of([first, last], lambda _: place).astype("M8[D]")
