"""Workbooks, agencies' formats and columns parted by spaces, as an ordinary table whose lines keep their numbers."""

import re
from collections import Counter
from typing import NamedTuple

from tailprob.errors import InputError
from tailprob.files.dates import times_of
from tailprob.files.text import MEGABYTE, FilePath, read_bytes, text_of
from tailprob.files.workbooks import is_workbook, sheet_text

SIZE_LIMIT = 200 * MEGABYTE
_COMMENTS = re.compile(r"(?:(?:#(?!N/A|NV\b|[A-Z]+(?:/0)?[!?]).*|[ \t]*)\n)*")
_PROSE_AND_HEADER = re.compile(r"(?P<prose>(?:(?![ \t]*\d).*\n)*)(?P<header>#.*\n)(?:[ \t]*\n)*(?P<first>[ \t]*\d.*)")
_RDB_WIDTHS = re.compile(r"(.*\n)(\d*[sdn](?:\t\d*[sdn])+)\t*\n")
_NRFA_VALUES = re.compile(r"^\[(AM|POT) Values\].*$", re.IGNORECASE | re.MULTILINE)
_PLAIN_NUMBER = re.compile(r"[-+]?\.?\d[\d.,]*(?:[eE][-+]?\d+)?")
_FIRST_LINES, _HEAD_SIZE = 60, 2**15


class Source(NamedTuple):
    """`comments` are those above the table. `main_column` is the one that the format exists for."""

    text: str
    comments: str = ""
    main_column: str | None = None
    warnings: tuple[str, ...] = ()


def read_source(path: FilePath, sheet: str | None = None) -> Source:
    if is_workbook(data := read_bytes(path, SIZE_LIMIT)):
        return Source(sheet_text(str(path), data, sheet))
    if sheet is not None:
        raise InputError(f"{path} is no workbook, so it has no sheets. Leave out sheet.")
    text = text_of(path, data)
    if text.lstrip()[:1] == "[" and _NRFA_VALUES.search(text):
        return _nrfa(str(path), text)
    comments = _preamble(text)
    body = text[len(comments) :]
    if rdb := _RDB_WIDTHS.match(body):
        names = rdb[1].rstrip("\n").split("\t")
        numeric = [name for name, width in zip(names, rdb[2].split("\t")) if width[-1] == "n"]
        main = "peak_va" if "peak_va" in names else numeric[0] if len(numeric) == 1 else None
        return Source("\n" * comments.count("\n") + f"{rdb[1]}\n{body[rdb.end() :]}", comments, main)
    return Source(_tabbed(_headers_among(comments, body) + body), comments)


def _preamble(text: str) -> str:
    """The comments at the top; or all the prose above a header that stands behind a #, as the KNMI writes it."""
    if found := _PROSE_AND_HEADER.match(text[:_HEAD_SIZE]):
        commas = found["first"].count(",")
        # A line of the prose with as many commas could be the true header.
        has_rival = any(line.count(",") == commas for line in found["prose"].split("\n"))
        if commas and found["header"].count(",") == commas and not has_rival:
            return text[: found.start("first")]
    return found[0] if (found := _COMMENTS.match(text)) else ""


def _headers_among(comments: str, body: str) -> str:
    """Empty lines in place of the comments, but for one that heads the numbers under it, as NOAA and NumPy write it."""
    lines, first = comments.split("\n")[:-1], body[:10_000].partition("\n")[0]
    separator = next((mark for mark in "\t;," if mark in first), None)
    cells, kept = first.split(separator), [""] * len(lines)
    if len(cells) > 1 and all(re.search(r"^\W*\d|^\s*(?:MM)?$", cell) for cell in cells):
        end = row = len(comments.rstrip().split("\n")) if lines else 0
        # A row of units may stand under the header.
        while row > max(end - 2, 0) and len(lines[row - 1].lstrip("# ").split(separator)) == len(cells):
            row -= 1
        if row < end:
            kept[row] = lines[row].lstrip("# ")
    return "".join(f"{line}\n" for line in kept)


def _tabbed(text: str) -> str:
    lines = [
        line for line in text.lstrip().split("\n", _FIRST_LINES)[:_FIRST_LINES] if line.strip()[:1] not in ("", "#")
    ]
    rows = [line.split() for line in lines if not re.search(r'[\t;|"]|,(?!\d)', line)]
    width, count = max(Counter(map(len, rows)).items(), key=lambda item: item[1], default=(1, 0))
    rows = [row for row in rows if len(row) == width and _PLAIN_NUMBER.fullmatch(row[-1].replace("MM", "0"))]
    if width < 2 or 2 * count <= len(lines) or not rows or all(_is_one_number(rows)):
        return text
    is_headed = "," not in lines[0] and len(lines[0].split()) == width
    if any("," in "".join(row) and not (is_headed and all(map(_PLAIN_NUMBER.fullmatch, row))) for row in rows):
        return text  # the comma is the separator, as in "Test 1,5", and no decimal mark
    return re.sub(r" +", "\t", re.sub(r"^ +| +$", "", text, flags=re.MULTILINE))


def _is_one_number(rows: list[list[str]]) -> list[bool]:
    """Spaces may part thousands, unless the first figures count the rows."""
    is_counted = len(rows) > 3 and [row[0] for row in rows] in (
        [str(i + start) for i in range(len(rows))] for start in (0, 1)
    )
    return [not is_counted and bool(re.fullmatch(r"[-+]?\d{1,3}( \d{3})+([.,]\d+)?", " ".join(row))) for row in rows]


def _nrfa(path: str, text: str) -> Source:
    """The values of a National River Flow Archive file, without those that it marks as rejected."""
    lines, section = text.split("\n"), ""
    sections: dict[str, list[int]] = {}
    for number, line in enumerate(lines):
        if title := re.match(r"\s*\[(?:AM |POT )?(.*?)\]", line, re.IGNORECASE):
            section = title[1].lower()
        elif line.strip(", "):
            sections.setdefault(section, []).append(number)
    if not (rows := sections.get("values")):
        raise InputError(f"{path} has no rows under its [AM Values] or [POT Values].")
    times = times_of([lines[row].split(",")[0].strip() for row in rows], lambda i: f"{path}, line {rows[i] + 1}")
    kept = set(rows)
    for row in sections.get("rejected", []):
        # A bare year is the water year that begins in its October.
        first, last = ([cell.strip() for cell in lines[row].split(",") if cell.strip()] * 2)[:2]
        ends = [f"{first}-10-01", f"{int(last) + 1}-09-30"] if first.isdigit() and last.isdigit() else [first, last]
        start, end = times_of(ends, lambda _, row=row: f"{path}, line {row + 1}").astype("M8[D]")  # type: ignore[misc]
        kept -= {own for own, day in zip(rows, times.astype("M8[D]")) if start <= day <= end}
    table = [line if number in kept else "" for number, line in enumerate(lines)]
    table[rows[0] - 1] = "date,flow,stage"
    warnings = [f"{len(rows) - len(kept):,} values that {path} marks as rejected were left out."] * (
        len(kept) < len(rows)
    )
    if re.search(r"\[POT (?:Gaps|Rejected)\]", text, re.IGNORECASE):
        warnings.append(f"{path} lists times without a record. Give the years that it covers as years= or --years.")
    return Source("\n".join(table), "", "flow", tuple(warnings))
