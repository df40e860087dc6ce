"""One measured quantity, with its dates if it has any, from a file, an array or a pandas table."""

import os
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tailprob.basics import checks
from tailprob.basics.arrays import Array, Mask, floats
from tailprob.errors import InputError
from tailprob.files import agency_codes
from tailprob.files.columns import chosen_columns, open_columns
from tailprob.files.dates import Place, Times, is_date, times_from, times_of
from tailprob.files.numbers import Body
from tailprob.files.tables import Table, header_key, is_gap, without_unit
from tailprob.files.text import FilePath

Codes = float | Sequence[float] | None
_PARTS = {
    "year": ("year", "yr", "yy", "yyyy", "wateryear", "wy", "jahr"),
    "month": ("month", "mo", "mon", "mm"),
    "day": ("day", "dd", "dy"),
    "hour": ("hour", "hh", "hr"),
    "minute": ("minute", "mn", "mm"),
    "date": ("date", "datum", "datetime", "yyyymmdd", "yyyymmddhh", "yyyymmddhhmm", "messdatum"),
}
# The figures that loggers and agencies write for a gap: nines, other repeated digits, and the ends of number types.
_USUAL_CODES = (
    *(99, 99.9, 99.99, 997, 998, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999),
    *(6999, 7777, 7999, 8888, 32767, 32768, 65535, 2147483647, 2147483648),
)
_FILL_VALUE = 1e19  # netCDF and its like fill gaps with a figure beyond this
_VASTLY = 20  # times the largest value: a heavy tail seldom passes its second value by that much
_EXCEL_ORIGIN = np.datetime64("1899-12-30T00:00")


class Series(NamedTuple):
    """Gaps are left out. `undated` says why there are no `times`, and `reading` what was taken for what."""

    values: Array
    times: Times | None = None
    name: str = ""
    reading: str = ""
    warnings: tuple[str, ...] = ()
    undated: str = "The data have no dates. Give a file with dates, a pandas Series, or a pair (dates, values)."


def series_of(data: Any, column: str | None = None, sheet: str | None = None, missing: Codes = None) -> Series:
    """`missing` are the figures that stand for a gap, where the file's format does not say."""
    if missing is not None:
        missing = [checks.finite_number("missing", code) for code in np.atleast_1d(missing).tolist()]
    if isinstance(data, str | os.PathLike):
        return _from_file(data, column, sheet, missing)
    dates: Any = getattr(data, "index", None)
    if column is not None:
        checks.one_of("column", column, names := list(map(str, getattr(data, "keys", tuple)())))
        dates = next((data[name] for name in names if header_key(name) in (*_PARTS["date"], "time")), dates)
        data = data[column]
    elif isinstance(data, tuple) and len(data) == 2 and np.ndim(data[0]) == 1:
        dates, data = data
    values = _with_gaps(data)
    name = str(column or getattr(data, "name", ""))
    codes = agency_codes.gap_codes([name], name) if missing is None else missing
    return _without_gaps(Series(values, _given_times(dates, len(values))), lambda row: f"entry {row}", codes)


def _with_gaps(data: Any) -> Array:
    try:
        values: Array = np.ma.filled(np.ma.asarray(data, dtype=float), np.nan)
    except (TypeError, ValueError):
        return checks.number_array("data", data, 1)
    values = np.squeeze(values) if values.ndim == 2 else values
    checks.number_array("data", np.where(np.isnan(values), 0, values), 1)
    return floats(values)


def _given_times(dates: Any, count: int) -> Times | None:
    if dates is None or callable(dates):
        return None
    dates = np.asarray(dates.tz_localize(None) if getattr(dates, "tz", None) else dates)
    if len(dates) != count:
        raise InputError(f"There are {len(dates):,} dates for {count:,} values.")
    if dates.dtype.kind == "M" and not np.isnat(dates).any():
        return np.asarray(dates, "M8[m]")
    if dates.dtype.kind in "MOU" and count and is_date(str(dates[0])):
        return times_of(list(map(str, dates)), lambda row: f"The date at entry {row}")
    return None


def _from_file(path: FilePath, column: str | None, sheet: str | None, missing: Codes) -> Series:
    file = open_columns(path, None if column is None else [column], sheet)
    table, parts = file.head, _date_columns(file.head)
    name = column or file.source.main_column
    (own,) = chosen_columns(table, None if name is None else [name], 1, aside=list(parts.values()))
    body = file.read_observations([own], is_missing=lambda cell: is_gap(cell) or agency_codes.is_gap_word(cell))
    name, lines = table.rows[0].cells[own], body.lines
    reading = (
        f"In {path}, {repr(name) if name else f'column {own + 1}'} was read from lines {lines[0]:,} to {lines[-1]:,}."
    )
    series = Series(body.numbers[:, 0], None, name, reading, file.source.warnings)
    if not name and table.width == 1 and table.rows[1].cells == ["0"] and series.values[1:].all():
        raise InputError(
            f"{path} begins with a lone 0, which may be a value or the header that pandas writes. "
            "Put a name in the first line: above the 0 if it is a value, or in its place."
        )
    try:
        times = _times_in(table, body, own, parts, lambda row: f"{path}, line {lines[row]}")
        series = series._replace(times=times, reading=f"{reading[:-1]}, dated {_span(times)}.")
    except InputError as error:
        series = series._replace(undated=str(error))
    names = [without_unit(cell) for cell in table.rows[0].cells]
    others = dict(zip(names[:own] + names[own + 1 :], body.texts.T))
    if series.times is not None:
        agency_codes.check_one_station(str(path), others, has_repeats=len(np.unique(series.times)) < 0.75 * len(lines))
    if names[own] == "peak_va" and "peak_cd" in others:
        is_left_out, warnings = agency_codes.unsystematic_peaks(str(path), others["peak_cd"], series.values)
        series, lines = _among(series, ~is_left_out, warnings), lines[~is_left_out]
    codes = agency_codes.gap_codes(names, names[own]) if missing is None else missing
    return _without_gaps(series, lambda row: f"{path}, line {lines[row]}", codes)


def _span(times: Times) -> str:
    return f"{times.min().astype('M8[D]')} to {times.max().astype('M8[D]')}"


def _date_columns(table: Table) -> dict[str, int]:
    """The numeric columns that hold a date or a part of one, and pandas' index."""
    keys, found = [header_key(cell) for cell in table.rows[0].cells], dict[str, int]()
    for part, names in _PARTS.items():
        own = [i for i, key in enumerate(keys) if key in names and i not in found.values() and table.has_numbers(i)]
        # "mm" is a month only before a day, and a minute only after an hour. Elsewhere it may be rain.
        is_clock = "hour" in found if part == "minute" else set(keys) & set(_PARTS["day"])
        own = [i for i in own if keys[i] != "mm" or is_clock]
        found |= {part: own[0]} if own else {}
    is_index = not keys[0] and any(keys) and [row.cells[0] for row in table.rows[1:3]] == ["0", "1"]
    return found | ({"index": 0} if is_index else {})


def _times_in(table: Table, body: Body, own: int, parts: dict[str, int], place: Place) -> Times:
    def cells(column: int) -> Sequence[str]:
        return list(body.texts[:, column - (column > own)].tolist())

    def numbers(part: str) -> Array:
        if part not in parts or parts[part] == own:
            return np.zeros(len(body.lines))
        for row, cell in enumerate(written := cells(parts[part])):
            if not re.fullmatch(r"\d+(?:[.,]\d*)?", cell, re.ASCII):
                raise InputError(f"{place(row)}: {cell!r} is not a {part}.")
        return floats([cell.replace(",", ".") for cell in written])

    others = [i for i in range(len(table.places)) if i != own]
    for column in (i for i in others if any(is_date(row.cells[i]) for row in table.rows[1:])):
        dates = cells(column)
        if column + 1 in others and ":" not in dates[0] and re.fullmatch(r"\d+:\d\d[:\d]*", cells(column + 1)[0]):
            dates = [f"{date} {time}".strip() for date, time in zip(dates, cells(column + 1))]
        return times_of(dates, place)
    packed = numbers("date")
    for digits in (8, 10, 12):  # a day, with its hour, and with its minute
        if packed.min() > 10 ** (digits - 1) and packed.max() < 10**digits:
            day, clock = np.divmod(packed.astype(int) * 10 ** (12 - digits), 10_000)
            return times_from(day // 10_000, day // 100 % 100, day % 100, clock // 100 * 60 + clock % 100, place)
    # Six digits with a leading 0 are a date such as 010131, whose order is unknown, and no day number of Excel's.
    if packed.min() > 3000 and packed.max() < 1e5 and not cells(parts["date"])[0].startswith("0"):
        return np.asarray(_EXCEL_ORIGIN + np.round(1440 * packed).astype(int))
    if "year" not in parts or parts["year"] == own:
        raise InputError(f"{table.path} has no column of dates. Write them like 2001-12-31, or as year, month and day.")
    year, month, day, hour, minute = (numbers(part).astype(int) for part in ("year", "month", "day", "hour", "minute"))
    return times_from(year, month, day, 60 * hour + minute, place)


def _among(series: Series, rows: Mask, warnings: Sequence[str]) -> Series:
    times = None if series.times is None else series.times[rows]
    return series._replace(values=series.values[rows], times=times, warnings=(*series.warnings, *warnings))


def _without_gaps(series: Series, place: Place, codes: Codes) -> Series:
    is_code = np.isin(series.values, _evident_codes(series.values, place) if codes is None else codes)
    is_missing = np.isnan(series.values) | is_code
    if not is_missing.any():
        return series
    taken = "".join(f" The value {code:g} was taken for a gap." for code in np.unique(series.values[is_code]))
    warning = (
        f"{is_missing.sum():,} of {len(is_missing):,} values are gaps and were left out, "
        f"the first at {place(int(is_missing.argmax()))}.{taken}"
    )
    return _among(series, ~is_missing, [warning])


def _evident_codes(values: Array, place: Place) -> list[float]:
    """The codes that cannot be values. One that merely stands out could be the record's extreme, so it is refused."""
    evident, unclear = suspected_codes(values)
    for code in unclear[:1]:
        raise InputError(
            f"At {place(int((values == code).argmax()))}, {code:g} could be a value or a code for a gap. "
            f"Give missing=[{code:g}] if it is a gap, or missing=[] if it is not (--missing {code:g}, or none)."
        )
    return evident


def suspected_codes(values: Array) -> tuple[list[float], list[float]]:
    """The usual codes for a gap among these values: those that are evident, and those that only stand out.

    A code is evident if it is negative among values that are not, or lies far outside the others.
    """
    is_usual = np.isin(np.abs(values), _USUAL_CODES) | (np.abs(values) > _FILL_VALUE)
    evident, unclear = list[float](), list[float]()
    if len(rest := values[~is_usual & ~np.isnan(values)]) < 2:
        return evident, unclear
    for code in np.unique(values[is_usual]).tolist():
        beyond = max(code - rest.max(), rest.min() - code)
        is_unlike_a_value = (code < 0 or code >= 9999) and beyond > np.ptp(rest)
        if code < 0 <= rest.min() or is_unlike_a_value or beyond > _VASTLY * np.abs(rest).max():
            evident.append(code)
        elif beyond > np.ptp(rest) / 2:
            unclear.append(code)
    return evident, unclear
