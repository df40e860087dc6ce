"""Dates as people write them, read into NumPy times to the minute.

Functions take a `place`, which turns a row's index into words such as "flows.csv, line 12" for messages.
"""

import datetime
import re
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from tailprob.errors import InputError

Times = NDArray[np.datetime64]
Place = Callable[[int], str]
_NAMES = "jan feb mar apr may jun jul aug sep oct nov dec"
_MONTHS = {name: number for number, name in enumerate(_NAMES.split(), 1)}
_MONTHS |= {"mär": 3, "mrz": 3, "mai": 5, "okt": 10, "dez": 12}
# Matches one part of a date: up to four digits, or a word such as "Dec" or "December".
_PART = r"(\d{1,4}|[^\W\d]{3,9})"
# Matches three parts and perhaps a time of day, such as "2001-12-31", "31 Dec 01" or "12/31/2001 6:30:00 pm UTC".
# The groups are the three parts, the hour, the minute, and "am" or "pm". Seconds and a time zone are passed over.
_DATE = re.compile(
    rf"{_PART}[-/. ]+{_PART}[-/., ]+(\d{{1,4}})\.?"
    r"(?:[T, ]+(\d{1,2}):(\d\d)(?::[\d.]+)? ?([ap]m)? ?(?:[a-z]{1,4}|[-+]\d\d:?\d*)?)?",
    re.IGNORECASE,
)


def is_date(cell: str) -> bool:
    """Return whether the cell has the form of a date, with each part a number or a month's name."""
    match = _DATE.fullmatch(cell)
    return match is not None and all(part.isdigit() or part[:3].lower() in _MONTHS for part in match.groups()[:3])


def times_of(cells: Sequence[str], place: Place) -> Times:
    """Return the times in a column of cells, ignoring any time zone.

    In dates like 03/04/2001, the whole column decides whether the day or the month is first.
    """
    rows = []
    for row, cell in enumerate(cells):
        match = _DATE.fullmatch(cell)
        if match is None or not is_date(cell):
            raise InputError(f"{place(row)}: {cell!r} is not a date. Write it like 2001-12-31.")
        if int(match[4] or 0) > 24 or int(match[5] or 0) > 59:
            raise InputError(f"{place(row)}: {cell!r} has no such time of day. Write it like 2001-12-31 23:59.")
        rows.append(_date_parts(match))
    years, months, days, minutes, ambiguous = np.array(rows).reshape(-1, 5).T
    is_ambiguous = ambiguous.astype(bool)
    if is_ambiguous.any() and _is_month_first(cells, days[is_ambiguous], months[is_ambiguous], place):
        months, days = np.where(is_ambiguous, [days, months], [months, days])
    return times_from(years, months, days, minutes, place)


def _date_parts(match: re.Match[str]) -> tuple[int, int, int, int, bool]:
    """Return a date's year, month, day and minute of the day, and whether the month and day could be swapped.

    An ambiguous date is read with its day first. A day that is a word becomes -1, which is refused later.

    `match` is a match of `_DATE` with one cell.
    """
    first, second, third, hour, minute, half_of_day = match.groups()
    if not first.isdigit():
        first, second = second, first  # as in "Dec 31, 2001"
    is_year_first = len(first) == 4
    is_month_named = not second.isdigit()
    month = _MONTHS[second[:3].lower()] if is_month_named else int(second)
    year, day = (first, third) if is_year_first else (third, first)
    # A clock without am or pm may show 24:00.
    hours = int(hour or 0) % (12 if half_of_day else 25)
    if half_of_day and half_of_day.lower() == "pm":
        hours += 12
    is_ambiguous = not (is_year_first or is_month_named)
    return int(year), month, int(day) if day.isdigit() else -1, 60 * hours + int(minute or 0), is_ambiguous


def _is_month_first(cells: Sequence[str], first: NDArray[np.int_], second: NDArray[np.int_], place: Place) -> bool:
    """Return whether dates with these `first` and `second` numbers begin with the month. Raise if it is unclear.

    The arrays hold the first two numbers of each ambiguous date, and one above 12 can only be a day. `cells` is the
    whole column as text, of which only the first entry is looked at.
    """
    if first.max() > 12 or second.max() > 12:
        return bool(first.max() <= 12)
    # Dates with dots, as in 3.4.2001, have the day first.
    if (first == second).all() or "." in cells[0][:3]:
        return False
    raise InputError(f"{place(0)}: in dates like {cells[0]!r}, the day or the month could be first. Write 2001-12-31.")


def times_from(
    years: NDArray[np.int_], months: NDArray[np.int_], days: NDArray[np.int_], minutes: NDArray[np.int_], place: Place
) -> Times:
    """Return the times with these parts, or raise if a date does not exist. `minutes` count from midnight.

    A year of two digits is the latest such year up to the present one. A month or day of 0, which the USGS writes
    for an unknown one, is the first.
    """
    this_year = datetime.date.today().year
    years = np.where(years < 100, this_year - (this_year - years) % 100, years)
    month = (12 * (years - 1970) + np.maximum(months, 1) - 1).astype("M8[M]")
    day = month.astype("M8[D]") + (np.maximum(days, 1) - 1)
    is_impossible = (months < 0) | (months > 12) | (days < 0) | (day.astype("M8[M]") != month)
    if is_impossible.any():
        row = int(is_impossible.argmax())
        raise InputError(f"{place(row)}: there is no day {days[row]} in month {months[row]} of {years[row]}.")
    return np.asarray(day.astype("M8[m]") + minutes)
