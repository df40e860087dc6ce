"""Reading users' tables by bus, from CSV files or from Python objects.

Users name a bus by its number. The functions here return its row in the case's bus table, counted from 0.

Throughout, `case` is the grid, and a `source` is what the user gave for an option: a file's path or a Python object. A
`Table` is a CSV file that has been read, whose `rows` include any header. Headers are compared in the form that
`header_key` gives them, such as "busid" for "Bus ID". A "record" is a series of past values in MW.
"""

import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tailprob.basics import checks, labels
from tailprob.basics.arrays import Array, Indices, floats
from tailprob.errors import InputError
from tailprob.files.matrices import read_labelled_matrix
from tailprob.files.numbers import NumberTable
from tailprob.files.series import suspected_codes
from tailprob.files.tables import Row, Table, header_key, is_number, read_table, without_unit
from tailprob.files.text import FilePath
from tailprob.grid.cases import columns as col
from tailprob.grid.cases.case import Case

ByBus = FilePath | Mapping[int, float]
ErrorsByBus = FilePath | Mapping[int, ArrayLike]

# This matches a bus as people write it, such as "12", "12.0", "Bus 12" or "bus_12 (MW)", and captures its number.
_BUS = re.compile(r"(?:bus[ _#:.-]*)?(\d+)(?:[.,]0+)?\s*(?:[(\[]mw[)\]]|_?mw)?", re.IGNORECASE)
# This matches the header of a column of times or row numbers.
_TIME = re.compile(r"time|date|year|month|week|day|hour|minute|period|step|index|sample|scenario|^t$", re.IGNORECASE)
BUS_HEADERS = ("bus", "busi", "busid", "busno", "busnumber", "node")
_MEAN_HEADERS = ("mean", "meanmw", "mu", "average", "expected", "forecast", "forecastmw")
_SD_HEADERS = ("sd", "sdmw", "std", "stdmw", "stdev", "stddev", "sigma", "sigmamw", "standarddeviation")


def as_table(source: ByBus | Table) -> Table | Mapping[int, float]:
    """Return the table in a CSV file, or `source` itself if it is no path. So a file need only be read once."""
    if not isinstance(source, str | os.PathLike):
        return source
    return read_table(source, lambda cells: starts_table(cells, BUS_HEADERS))


def starts_table(cells: list[str], headers: tuple[str, ...]) -> bool:
    """Return whether the `cells` of a file's row include one of these `headers`, or two or more numbers."""
    return any(header_key(cell) in headers for cell in cells) or sum(map(is_number, cells)) > 1


def read_sd(case: Case, source: ByBus | Table) -> tuple[Indices, Array, list[str]]:
    """Return the bus rows, their standard deviations in MW, and warnings on the columns that were not used."""
    rows, sd, table = read_by_bus(case, source, "sd", _SD_HEADERS)
    if (sd < 0).any():
        first = int((sd < 0).argmax())
        if table is None:
            raise InputError(f"sd is negative at bus {case.bus[rows[first], col.BUS_I]:.0f}.")
        # Counting from the end finds the row with a header and without one.
        raise table.error(table.rows[first - len(sd)], "a standard deviation cannot be negative.")
    has_header = table is not None and len(table.rows) > len(sd)
    warnings = unused_columns(table, (*_SD_HEADERS, *_MEAN_HEADERS)) if table and has_header else []
    return rows, sd, warnings


def read_means(case: Case, mean: ByBus | None, sd: ByBus | Table | None) -> tuple[dict[int, float], list[str]]:
    """Return the fixed MW that are added, by bus row, and warnings on the columns that were not used.

    The MW come from the option `mean`, and from a column of means in the table of the option `sd`.
    """
    mw_by_row: dict[int, float] = {}
    warnings: list[str] = []
    beside_sd = sd if isinstance(sd, Table) and sd.find_column(*_MEAN_HEADERS) is not None else None
    for source in (beside_sd, mean):
        if source is None:
            continue
        headers = _MEAN_HEADERS if source is beside_sd else (*_MEAN_HEADERS, "mw", "p", "pmw")
        rows, values, table = read_by_bus(case, source, "mean", headers)
        if table and source is not beside_sd:
            warnings = unused_columns(table, (*headers, *_SD_HEADERS))
        for row, mw in zip(rows.tolist(), values.tolist()):
            if not mw:
                continue
            if mw_by_row.get(row, mw) != mw:
                raise InputError(
                    f"Bus {case.bus[row, col.BUS_I]:.0f} has one mean with its sd, and another in mean. Keep one."
                )
            mw_by_row[row] = mw
    return mw_by_row, warnings


def read_by_bus(case: Case, source: Any, name: str, headers: tuple[str, ...]) -> tuple[Indices, Array, Table | None]:
    """Read one number for each of some buses.

    Parameters
    ----------
    case : Case
        The grid that has the buses.
    source : path, Table or dict
        A CSV file, its table, or a dict by bus number. A file of just two columns needs no header.
    name : str
        The option that is read, for messages. The numbers are in MW, unless this is "participation".
    headers : tuple of str
        The headers that the column of numbers may have.

    Returns
    -------
    rows : ndarray of int
        The rows of the buses.
    numbers : ndarray
        The number for each.
    table : Table or None
        The table that they came from, or None for a dict.
    """
    table = as_table(source)
    if not isinstance(table, Table):
        values = by_bus(name, source)
        rows = bus_rows(case, [(name, bus) for bus in values])
        return rows, checks.number_array(name, list(values.values()), 1), None
    bus_column, number_column, body = two_columns(table, BUS_HEADERS, headers)
    if bus_column is None or number_column is None or not body:
        raise table.error(table.rows[0], f"a header with the columns bus and {name} is needed, and rows under it.")
    if name != "participation":
        table.check_unit(number_column, "MW")
    numbers = floats([table.number(row, number_column) for row in body])
    return bus_rows(case, [(place_in_file(table, row), row.cells[bus_column]) for row in body]), numbers, table


def two_columns(
    table: Table, first_headers: tuple[str, ...], second_headers: tuple[str, ...]
) -> tuple[int | None, int | None, list[Row]]:
    """Return the positions of two columns, each None if none of its headers is there, and the rows of data.

    `first_headers` and `second_headers` are the names that each column may have. A table that begins with just two
    numbers has no header, and its columns are taken in order.
    """
    first_column = table.find_column(*first_headers)
    second_column = table.find_column(*second_headers)
    top_cells = table.rows[0].cells
    if len(top_cells) == 2 and all(map(is_number, top_cells)):
        return 0, 1, table.rows
    return first_column, second_column, table.rows[1:]


def unused_columns(table: Table, used: tuple[str, ...]) -> list[str]:
    """Return a warning for each column of numbers whose header is neither that of a bus nor among those `used`."""
    warnings = []
    for column, header in enumerate(table.rows[0].cells):
        is_used = header_key(header) in (*BUS_HEADERS, *used)
        is_row_index = column == 0 and not header
        if not is_used and table.has_numbers(column) and not is_row_index and not is_number(header):
            warnings.append(f"{table.path}: the column {header or column + 1!r} has numbers, but is not used.")
    return warnings


def refuse_gap_codes(what: str, values: Array) -> None:
    """Raise an InputError if a record, which the message calls `what`, holds a code for a gap such as -999.

    The record's `values` are used as they are, so such a code would count as MW.
    """
    evident, unclear = suspected_codes(values)
    codes = (*evident, *unclear)
    if codes:
        row_number = int((values == codes[0]).argmax()) + 1
        raise InputError(
            f"{what} has {codes[0]:g} in row {row_number:,} of its values, which looks like a code "
            "for a gap. Leave out such rows, at every bus. If it is a true value, change its last digit."
        )


def read_errors(case: Case, source: Any) -> tuple[Indices, Array]:
    """Return bus rows and their past errors or outputs in MW, with a row for each time and a column for each bus.

    `source` is a dict of arrays by bus number, or a CSV file with a column for each bus and perhaps some for the time.
    """
    if not isinstance(source, str | os.PathLike):
        values = by_bus("forecast_errors", source)
        errors = checks.number_array("forecast_errors", list(values.values()), 2).T
        return bus_rows(case, [("forecast_errors", bus) for bus in values]), errors
    file = NumberTable(source, lambda cells: any(_BUS.fullmatch(cell) for cell in cells))
    table = file.head
    header = table.rows[0]
    bus_columns = [column for column, cell in enumerate(header.cells) if _BUS.fullmatch(without_unit(cell))]
    for column in bus_columns:
        table.check_unit(column, "MW")
    for column, cell in enumerate(header.cells):
        if column in bus_columns:
            continue
        # Passing over a column of numbers could drop a bus, so it must say that it is a time or an index.
        is_index = _TIME.search(without_unit(cell)) or (column == 0 and not cell)
        if not bus_columns or (not is_index and (is_number(cell) or table.has_numbers(column))):
            raise table.error(header, f"{cell!r} is not a bus number. The first row must name the buses.")
    place = place_in_file(table, header)
    rows = bus_rows(case, [(place, without_unit(header.cells[column])) for column in bus_columns])
    return rows, file.read_records(bus_columns)


def read_correlation(case: Case, source: Any) -> tuple[Indices, Any]:
    """Return bus rows and their matrix, unchecked, from a CSV file, a data frame, or a pair (bus numbers, matrix)."""
    if isinstance(source, str | os.PathLike):
        buses, matrix = read_labelled_matrix(source, _bus_number_in)
        return bus_rows(case, [(str(source), bus) for bus in buses]), matrix
    frame_columns = labels.columns_of(source)
    if frame_columns:
        source = (frame_columns, source)
    if not isinstance(source, tuple | list) or len(source) != 2 or np.ndim(source[1]) != 2:
        raise InputError("correlation must be a CSV file, or a pair (bus numbers, matrix).")
    buses, matrix = source
    rows = bus_rows(case, [("correlation", bus) for bus in buses])
    return rows, labels.ordered("correlation", matrix, [str(bus) for bus in buses])


def by_bus(name: str, source: Any) -> Mapping[Any, Any]:
    """Return a dict or a pandas object as a plain dict. `name` is the option that it was given for."""
    if not hasattr(source, "keys") or not len(source.keys()):
        raise InputError(f"{name} must be a CSV file, or a dict by bus number.")
    return {bus: source[bus] for bus in source.keys()}  # noqa: SIM118  (a pandas Series iterates over values)


def place_in_file(table: Table, row: Row) -> str:
    """Return the file and the line of a row, to begin a message with."""
    return f"{table.path}, line {row.line}"


def _bus_number_in(text: str) -> str | None:
    """Return the digits of the bus that `text` names, or None if it names none."""
    match = _BUS.fullmatch(text)
    return match[1] if match else None


def bus_rows(case: Case, named: list[tuple[str, Any]]) -> Indices:
    """Return the rows of some buses, or raise an InputError if one is unknown or listed twice.

    Each item of `named` is a place for the message to name, and a bus as it was written there.
    """
    place_of_number: dict[int, str] = {}
    for place, written in named:
        digits = _bus_number_in(str(written))
        if digits is None:
            raise InputError(f"{place}: {written!r} is not a bus number.")
        # A bus that closed switches join to another goes by the number of that one.
        number = case.fused_buses.get(int(digits), int(digits))
        if number in place_of_number:
            reason = f", as closed switches join bus {digits} to it" if number != int(digits) else ""
            raise InputError(f"{place}: bus {number} is listed twice{reason}.")
        place_of_number[number] = place
    rows = case.rows_of(floats(list(place_of_number)))
    for (number, place), row in zip(place_of_number.items(), rows):
        if row < 0:
            raise InputError(f"{place}: {case.name} has no bus {number}.")
    return rows
