"""Finding the dates of a record in its table.

Dates may be text such as 2001-12-31, packed digits such as 20011231, Excel's day numbers, or separate columns for the
year, month, day, hour and minute. `parts` maps the name of such a part to its column, and `place` turns a row's index
into words for messages.
"""

import re

import numpy as np

from tailprob.basics.arrays import Array, floats
from tailprob.errors import InputError
from tailprob.files.dates import Place, Times, is_date, times_from, times_of
from tailprob.files.numbers import Body
from tailprob.files.tables import Table, header_key

# The headers of each part of a date, as `header_key` spells them.
PART_HEADERS = {
    "year": ("year", "yr", "yy", "yyyy", "wateryear", "wy", "jahr"),
    "month": ("month", "mo", "mon", "mm"),
    "day": ("day", "dd", "dy"),
    "hour": ("hour", "hh", "hr"),
    "minute": ("minute", "mn", "mm"),
    "date": ("date", "datum", "datetime", "yyyymmdd", "yyyymmddhh", "yyyymmddhhmm", "messdatum"),
}
_EXCEL_ORIGIN = np.datetime64("1899-12-30T00:00")
# Numbers in this range, from 1908 to 2173, are Excel's days. Smaller ones are more likely years.
_EXCEL_DAYS = (3000, 1e5)
# Matches a number without a sign or an exponent, such as "2001" or "36892,5".
_UNSIGNED = re.compile(r"\d+(?:[.,]\d*)?", re.ASCII)
# Matches a time of day, such as "6:30" or "18:30:00".
_CLOCK = re.compile(r"\d+:\d\d[:\d]*")


def date_columns(table: Table) -> dict[str, int]:
    """Return the position of each numeric column that holds a date or a part of one, by the name of that part.

    The names are the keys of `PART_HEADERS`. A first column without a header that counts 0, 1, ... is returned as
    "index", since pandas writes one.
    """
    keys = [header_key(cell) for cell in table.rows[0].cells]
    has_day = bool(set(keys) & set(PART_HEADERS["day"]))
    parts: dict[str, int] = {}
    for part, headers in PART_HEADERS.items():
        # "mm" is a month only beside a day, and a minute only beside an hour. Elsewhere it may be rain.
        may_be_mm = "hour" in parts if part == "minute" else has_day
        for column, key in enumerate(keys):
            is_named_so = key in headers and (key != "mm" or may_be_mm)
            if is_named_so and column not in parts.values() and table.has_numbers(column):
                parts[part] = column
                break
    if not keys[0] and any(keys) and [row.cells[0] for row in table.rows[1:3]] == ["0", "1"]:
        parts["index"] = 0
    return parts


def times_in(table: Table, body: Body, value_column: int, parts: dict[str, int], place: Place) -> Times:
    """Return the time of each row in `body`, or raise if the table has no dates that can be read.

    `table` is the file's head. `body` has the numbers of `value_column`, and every other column as text.

    The head is the header, as `rows[0]`, and the first rows. `body` holds all the rows under the header. Dates as text
    are tried first, then packed digits, then Excel's day numbers, and last the separate columns.
    """

    def cells(column: int) -> list[str]:
        position = column - 1 if column > value_column else column
        return list(body.texts[:, position].tolist())

    def numbers(part: str) -> Array:
        """Return the numbers in a part's column, or zeros if it has none."""
        if part not in parts or parts[part] == value_column:
            return np.zeros(len(body.lines))
        written = cells(parts[part])
        for row, cell in enumerate(written):
            if not _UNSIGNED.fullmatch(cell):
                raise InputError(f"{place(row)}: {cell!r} is not a {part}.")
        return floats([cell.replace(",", ".") for cell in written])

    others = [i for i in range(len(table.places)) if i != value_column]
    for column in others:
        if any(is_date(row.cells[column]) for row in table.rows[1:]):
            dates = cells(column)
            if column + 1 in others and ":" not in dates[0] and _CLOCK.fullmatch(cells(column + 1)[0]):
                dates = [f"{date} {time}".strip() for date, time in zip(dates, cells(column + 1))]
            return times_of(dates, place)

    packed = numbers("date")
    for digits in (8, 10, 12):  # YYYYMMDD, then with hh, then with hhmm
        if packed.min() > 10 ** (digits - 1) and packed.max() < 10**digits:
            day, clock = np.divmod(packed.astype(int) * 10 ** (12 - digits), 10_000)
            return times_from(day // 10_000, day // 100 % 100, day % 100, clock // 100 * 60 + clock % 100, place)
    is_in_excel_range = packed.min() > _EXCEL_DAYS[0] and packed.max() < _EXCEL_DAYS[1]
    # Six digits with a leading 0 are a date such as 010131, whose order is unknown, and no day number of Excel's.
    if is_in_excel_range and not cells(parts["date"])[0].startswith("0"):
        # A day has 1440 minutes.
        return np.asarray(_EXCEL_ORIGIN + np.round(1440 * packed).astype(int))

    if "year" not in parts or parts["year"] == value_column:
        raise InputError(f"{table.path} has no column of dates. Write them like 2001-12-31, or as year, month and day.")
    year, month, day, hour, minute = (numbers(part).astype(int) for part in ("year", "month", "day", "hour", "minute"))
    return times_from(year, month, day, 60 * hour + minute, place)
