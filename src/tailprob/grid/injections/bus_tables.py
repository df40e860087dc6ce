"""Users' tables by bus, from CSV files or from Python."""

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
from tailprob.grid.cases.case import Case

ByBus = FilePath | Mapping[int, float]
ErrorsByBus = FilePath | Mapping[int, ArrayLike]
_BUS = re.compile(r"(?:bus[ _#:.-]*)?(\d+)(?:[.,]0+)?\s*(?:[(\[]mw[)\]]|_?mw)?", re.IGNORECASE)
_TIME = re.compile(r"time|date|year|month|week|day|hour|minute|period|step|index|sample|scenario|^t$", re.IGNORECASE)
BUS_HEADERS = ("bus", "busi", "busid", "busno", "busnumber", "node")
_MEAN_HEADERS = ("mean", "meanmw", "mu", "average", "expected", "forecast", "forecastmw")
_SD_HEADERS = ("sd", "sdmw", "std", "stdmw", "stdev", "stddev", "sigma", "sigmamw", "standarddeviation")


def as_table(source: ByBus | Table) -> Table | Mapping[int, float]:
    """A file is read here once, however many of its columns are wanted."""
    if not isinstance(source, str | os.PathLike):
        return source
    return read_table(
        source, lambda cells: any(header_key(c) in BUS_HEADERS for c in cells) or sum(map(is_number, cells)) > 1
    )


def read_sd(case: Case, source: ByBus | Table) -> tuple[Indices, Array, list[str]]:
    """Bus rows, their standard deviations in MW, and what was left unused."""
    rows, sd, table = read_by_bus(case, source, "sd", _SD_HEADERS)
    for i in np.flatnonzero(sd < 0)[:1]:
        if table is None:
            raise InputError(f"sd is negative at bus {case.bus[rows[i], 0]:.0f}.")
        raise table.error(table.rows[i - len(sd)], "a standard deviation cannot be negative.")
    has_header = table is not None and len(table.rows) > len(sd)
    return rows, sd, unused_columns(table, (*_SD_HEADERS, *_MEAN_HEADERS)) if table and has_header else []


def read_means(case: Case, mean: ByBus | None, sd: ByBus | Table | None) -> tuple[dict[int, float], list[str]]:
    """The MW that are added by bus row, from `mean` and from a column mean beside the standard deviations."""
    found: dict[int, float] = {}
    unused: list[str] = []
    beside_sd = sd if isinstance(sd, Table) and sd.find_column(*_MEAN_HEADERS) is not None else None
    for source in (beside_sd, mean):
        if source is None:
            continue
        headers = _MEAN_HEADERS if source is beside_sd else (*_MEAN_HEADERS, "mw", "p", "pmw")
        rows, values, table = read_by_bus(case, source, "mean", headers)
        unused = unused_columns(table, (*headers, *_SD_HEADERS)) if table and source is not beside_sd else []
        for row, value in zip(rows.tolist(), values.tolist()):
            if value and found.setdefault(row, value) != value:
                raise InputError(f"Bus {case.bus[row, 0]:.0f} has one mean with its sd, and another in mean. Keep one.")
    return found, unused


def read_by_bus(case: Case, source: Any, name: str, headers: tuple[str, ...]) -> tuple[Indices, Array, Table | None]:
    """Bus rows and one number in MW for each, from a CSV or a dict by bus number."""
    if not isinstance(table := as_table(source), Table):
        values = by_bus(name, source)
        return (
            bus_rows(case, [(name, bus) for bus in values]),
            checks.number_array(name, list(values.values()), 1),
            None,
        )
    bus_column, column, body = table.find_column(*BUS_HEADERS), table.find_column(*headers), table.rows[1:]
    if len(table.rows[0].cells) == 2 and all(map(is_number, table.rows[0].cells)):
        bus_column, column, body = 0, 1, table.rows
    if bus_column is None or column is None or not body:
        raise table.error(table.rows[0], f"a header with the columns bus and {name} is needed, and rows under it.")
    if name != "participation":
        table.check_unit(column, "MW")
    numbers = floats([table.number(row, column) for row in body])
    return bus_rows(case, [(_place(table, row), row.cells[bus_column]) for row in body]), numbers, table


def unused_columns(table: Table, used: tuple[str, ...]) -> list[str]:
    return [
        f"{table.path}: the column {cell or i + 1!r} has numbers, but is not used."
        for i, cell in enumerate(table.rows[0].cells)
        if header_key(cell) not in (*BUS_HEADERS, *used)
        and table.has_numbers(i)
        and (cell or i)
        and not is_number(cell)
    ]


def refuse_gap_codes(what: str, values: Array) -> None:
    """A record is replayed as it is, so a code for a gap would count as MW."""
    evident, unclear = suspected_codes(values)
    for code in (*evident, *unclear)[:1]:
        raise InputError(
            f"{what} has {code:g} in row {int((values == code).argmax()) + 1:,} of its values, which looks like a code "
            "for a gap. Leave out such rows, at every bus. If it is a true value, change its last digit."
        )


def read_errors(case: Case, source: Any) -> tuple[Indices, Array]:
    """Bus rows and past errors or outputs in MW, one column a bus. Columns such as a time may stand beside them."""
    if not isinstance(source, str | os.PathLike):
        values = by_bus("forecast_errors", source)
        errors = checks.number_array("forecast_errors", list(values.values()), 2).T
        return bus_rows(case, [("forecast_errors", bus) for bus in values]), errors
    file = NumberTable(source, lambda cells: any(_BUS.fullmatch(cell) for cell in cells))
    table, header = file.head, file.head.rows[0]
    columns = [i for i, cell in enumerate(header.cells) if _BUS.fullmatch(without_unit(cell))]
    for column in columns:
        table.check_unit(column, "MW")
    for column, cell in enumerate(header.cells):
        # Passing over a column of numbers could drop a bus, so it must say that it is a time or an index.
        is_index = columns and (_TIME.search(without_unit(cell)) or (column == 0 and not cell))
        if column not in columns and not is_index and (is_number(cell) or table.has_numbers(column) or not columns):
            raise table.error(header, f"{cell!r} is not a bus number. The first row must name the buses.")
    rows = bus_rows(case, [(_place(table, header), without_unit(header.cells[i])) for i in columns])
    return rows, file.read_records(columns)


def read_correlation(case: Case, source: Any) -> tuple[Indices, Any]:
    """Bus rows and their matrix, from a CSV or a pair (buses, matrix)."""
    if isinstance(source, str | os.PathLike):
        buses, matrix = read_labelled_matrix(source, lambda cell: found[1] if (found := _BUS.fullmatch(cell)) else None)
        return bus_rows(case, [(str(source), label) for label in buses]), matrix
    if own := labels.columns_of(source):
        source = own, source
    if not isinstance(source, tuple | list) or len(source) != 2 or np.ndim(source[1]) != 2:
        raise InputError("correlation must be a CSV file, or a pair (bus numbers, matrix).")
    return bus_rows(case, [("correlation", bus) for bus in source[0]]), labels.ordered(
        "correlation", source[1], list(map(str, source[0]))
    )


def by_bus(name: str, source: Any) -> Mapping[Any, Any]:
    if not hasattr(source, "keys") or not len(source.keys()):
        raise InputError(f"{name} must be a CSV file, or a dict by bus number.")
    return {bus: source[bus] for bus in source.keys()}  # noqa: SIM118  (a pandas Series iterates over values)


def _place(table: Table, row: Row) -> str:
    return f"{table.path}, line {row.line}"


def bus_rows(case: Case, named: list[tuple[str, Any]]) -> Indices:
    """Each item is a place to report and a bus as it was written there."""
    numbers: dict[int, str] = {}
    for place, written in named:
        if not (found := _BUS.fullmatch(str(written))):
            raise InputError(f"{place}: {written!r} is not a bus number.")
        if (number := case.fused_buses.get(int(found[1]), int(found[1]))) in numbers:
            joined = f", as closed switches join bus {found[1]} to it" * (number != int(found[1]))
            raise InputError(f"{place}: bus {number} is listed twice{joined}.")
        numbers[number] = place
    rows = case.rows_of(floats(list(numbers)))
    for (number, place), row in zip(numbers.items(), rows):
        if row < 0:
            raise InputError(f"{place}: {case.name} has no bus {number}.")
    return rows
