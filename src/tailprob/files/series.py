"""One measured quantity, with its dates if it has any, from a file, an array or a pandas table.

A gap is a missing value: an empty cell, a word such as "NA", or a code, which is a number such as -999. Gaps are left
out with a warning. `place` turns a row's index into words for messages, such as "flows.csv, line 12".

`data` is the user's file, array or table. `path` is a text file or a workbook, and `sheet` names a workbook's sheet.
`missing` and `codes` list the numbers that stand for a gap, or are None if those are to be recognised.
"""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tailprob.basics import checks
from tailprob.basics.arrays import Array, Mask, floats
from tailprob.errors import InputError
from tailprob.files import agency_codes
from tailprob.files.columns import chosen_columns, open_columns
from tailprob.files.date_columns import PART_HEADERS, date_columns, times_in
from tailprob.files.dates import Place, Times, is_date, times_of
from tailprob.files.tables import header_key, is_gap, without_unit
from tailprob.files.text import FilePath

Codes = float | Sequence[float] | None

# The figures that loggers and agencies write for a gap: nines, other repeated digits, and the ends of number types.
_USUAL_CODES = (
    *(99, 99.9, 99.99, 997, 998, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999),
    *(6999, 7777, 7999, 8888, 32767, 32768, 65535, 2147483647, 2147483648),
)
# netCDF and its like fill gaps with a figure beyond this.
_FILL_VALUE = 1e19
# A usual code that is this many times the largest value is a gap: a heavy tail seldom passes its second value so far.
_VASTLY = 20
# With fewer distinct dates than this share of its rows, a table may hold several stations.
_LEAST_DISTINCT_DATES = 0.75


class Series(NamedTuple):
    """The values of one measured quantity, in the order in which they were given and without their gaps.

    Attributes
    ----------
    values : ndarray
        The values.
    times : ndarray of datetime64, or None
        The time of each value, if the data have dates.
    name : str
        The header of the column, if the data come from a file.
    reading : str
        A sentence that says which column and lines of the file were read.
    warnings : tuple of str
        What was left out.
    undated : str
        Why there are no times, as the message for a caller that needs them.
    """

    values: Array
    times: Times | None = None
    name: str = ""
    reading: str = ""
    warnings: tuple[str, ...] = ()
    undated: str = "The data have no dates. Give a file with dates, a pandas Series, or a pair (dates, values)."


def series_of(data: Any, column: str | None = None, sheet: str | None = None, missing: Codes = None) -> Series:
    """Return the series in a file, an array, a pandas Series, a `column` of a table, or a pair (dates, values).

    `sheet` is that of a workbook. `missing` lists the codes for a gap. By default they are those of the file's format,
    or else those that evidently are no values.
    """
    if missing is not None:
        missing = [checks.finite_number("missing", code) for code in np.atleast_1d(missing).tolist()]
    if isinstance(data, str | os.PathLike):
        return _from_file(data, column, sheet, missing)
    dates: Any = getattr(data, "index", None)
    if column is not None:
        names = list(map(str, data.keys())) if hasattr(data, "keys") else []
        checks.one_of("column", column, names)
        date_names = [name for name in names if header_key(name) in (*PART_HEADERS["date"], "time")]
        if date_names:
            dates = data[date_names[0]]
        data = data[column]
    elif isinstance(data, tuple) and len(data) == 2 and np.ndim(data[0]) == 1:
        dates, data = data
    values = _with_gaps(data)
    name = str(column or getattr(data, "name", ""))
    codes = agency_codes.gap_codes([name], name) if missing is None else missing
    return _without_gaps(Series(values, _given_times(dates, len(values))), lambda row: f"entry {row}", codes)


def _with_gaps(data: Any) -> Array:
    """Return the data as a checked one-dimensional array, with NaN for masked and missing entries."""
    try:
        values: Array = np.ma.filled(np.ma.asarray(data, dtype=float), np.nan)
    except (TypeError, ValueError):
        return checks.number_array("data", data, 1)
    values = np.squeeze(values) if values.ndim == 2 else values
    checks.number_array("data", np.where(np.isnan(values), 0, values), 1)
    return floats(values)


def _given_times(dates: Any, count: int) -> Times | None:
    """Return the times of `count` values, or None if `dates` holds something else, such as a plain index."""
    # The `index` of a list is a method.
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
    """Return the series in a file's `column`, or by default in its only column of measurements."""
    file = open_columns(path, None if column is None else [column], sheet)
    table = file.head
    date_parts = date_columns(table)
    wanted = column or file.source.main_column
    (value_column,) = chosen_columns(table, None if wanted is None else [wanted], 1, aside=list(date_parts.values()))
    body = file.read_observations(
        [value_column], is_missing=lambda cell: is_gap(cell) or agency_codes.is_gap_word(cell)
    )
    name = table.rows[0].cells[value_column]
    lines = body.lines
    label = repr(name) if name else f"column {value_column + 1}"
    what_was_read = f"In {path}, {label} was read from lines {lines[0]:,} to {lines[-1]:,}"
    series = Series(body.numbers[:, 0], None, name, f"{what_was_read}.", file.source.warnings)
    if not name and table.width == 1 and table.rows[1].cells == ["0"] and series.values[1:].all():
        raise InputError(
            f"{path} begins with a lone 0, which may be a value or the header that pandas writes. "
            "Put a name in the first line: above the 0 if it is a value, or in its place."
        )
    try:
        times = times_in(table, body, value_column, date_parts, lambda row: f"{path}, line {lines[row]}")
        series = series._replace(times=times, reading=f"{what_was_read}, dated {_span(times)}.")
    except InputError as error:
        # A plain fit needs no dates, so the message is kept for a caller that does.
        series = series._replace(undated=str(error))

    headers = [without_unit(cell) for cell in table.rows[0].cells]
    other_columns = dict(zip(headers[:value_column] + headers[value_column + 1 :], body.texts.T))
    if series.times is not None:
        has_repeats = len(np.unique(series.times)) < _LEAST_DISTINCT_DATES * len(lines)
        agency_codes.check_one_station(str(path), other_columns, has_repeats=has_repeats)
    if headers[value_column] == "peak_va" and "peak_cd" in other_columns:
        is_left_out, warnings = agency_codes.unsystematic_peaks(str(path), other_columns["peak_cd"], series.values)
        series = _among(series, ~is_left_out, warnings)
        lines = lines[~is_left_out]
    codes = agency_codes.gap_codes(headers, headers[value_column]) if missing is None else missing
    return _without_gaps(series, lambda row: f"{path}, line {lines[row]}", codes)


def _span(times: Times) -> str:
    """Return the first and the last day among the `times`, as in "2001-01-01 to 2020-12-31"."""
    return f"{times.min().astype('M8[D]')} to {times.max().astype('M8[D]')}"


def _among(series: Series, rows: Mask, warnings: Sequence[str]) -> Series:
    """Return the series with only the `rows` that are True, and with further `warnings`."""
    times = None if series.times is None else series.times[rows]
    return series._replace(values=series.values[rows], times=times, warnings=(*series.warnings, *warnings))


def _without_gaps(series: Series, place: Place, codes: Codes) -> Series:
    """Return the series without its NaNs and its `codes`, which by default are the evident ones."""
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
    """Return the numbers among the `values` that are evidently codes for a gap.

    This raises for a usual code that only stands out from the other values, since it could be a true extreme.
    """
    evident, unclear = suspected_codes(values)
    if unclear:
        code = unclear[0]
        raise InputError(
            f"At {place(int((values == code).argmax()))}, {code:g} could be a value or a code for a gap. "
            f"Give missing=[{code:g}] if it is a gap, or missing=[] if it is not (--missing {code:g}, or none)."
        )
    return evident


def suspected_codes(values: Array) -> tuple[list[float], list[float]]:
    """Return two lists of the usual codes for a gap among the `values`: the evident ones, and the unclear ones.

    The ordinary values are those that are no usual code, and a code's distance is how far it lies outside their range.
    A code is evident in three cases: it is negative and no ordinary value is; it is negative or at least 9999, and its
    distance exceeds the width of the range; or its distance exceeds `_VASTLY` times the largest ordinary magnitude. Any
    other code is unclear if its distance exceeds half of that width.
    """
    is_usual_code = np.isin(np.abs(values), _USUAL_CODES) | (np.abs(values) > _FILL_VALUE)
    ordinary = values[~is_usual_code & ~np.isnan(values)]
    evident: list[float] = []
    unclear: list[float] = []
    if len(ordinary) < 2:
        return evident, unclear
    for code in np.unique(values[is_usual_code]).tolist():
        distance = max(code - ordinary.max(), ordinary.min() - code)
        is_unlike_a_value = (code < 0 or code >= 9999) and distance > np.ptp(ordinary)
        if code < 0 <= ordinary.min() or is_unlike_a_value or distance > _VASTLY * np.abs(ordinary).max():
            evident.append(code)
        elif distance > np.ptp(ordinary) / 2:
            unclear.append(code)
    return evident, unclear
