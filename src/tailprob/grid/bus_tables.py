"""Users' tables by bus, from CSV files or from Python."""

import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from tailprob import checks
from tailprob.arrays import Array, Indices, floats
from tailprob.errors import InputError
from tailprob.files.matrices import read_labelled_matrix
from tailprob.files.tables import Row, Table, header_key, is_number, read_table
from tailprob.grid.case import Case

_BUS = re.compile(r"(?:bus[ _#:.-]*)?(\d+)(?:[.,]0+)?\s*(?:[(\[]mw[)\]]|_?mw)?", re.IGNORECASE)
_TIME = re.compile(r"time|date|year|month|week|day|hour|minute|period|step|index|sample|scenario|^t$", re.IGNORECASE)
_SUMMARIES = ("total", "totals", "sum", "mean", "average", "sd", "std", "stdev", "min", "max")
_BUS_HEADERS = ("bus", "busi", "busid", "busno", "busnumber", "node")
_SD_HEADERS = ("sd", "sdmw", "std", "stdmw", "stdev", "stddev", "sigma", "sigmamw", "standarddeviation")


def read_sd(case: Case, source: Any) -> tuple[Indices, Array]:
    """Bus rows and their standard deviations in MW, from a CSV or a dict by bus number."""
    if not isinstance(source, str | os.PathLike):
        values = _by_bus("sd", source)
        rows, sd = (_rows(case, [("sd", bus) for bus in values]), checks.number_array("sd", list(values.values()), 1))
        if (sd < 0).any():
            raise InputError(f"sd is negative at bus {list(values)[int(sd.argmin())]}.")
        return rows, sd
    table = read_table(
        source, lambda cells: any(header_key(c) in _BUS_HEADERS for c in cells) or sum(map(is_number, cells)) > 1
    )
    bus_column, sd_column, body = (table.find_column(*_BUS_HEADERS), table.find_column(*_SD_HEADERS), table.rows[1:])
    if len(table.rows[0].cells) == 2 and all(map(is_number, table.rows[0].cells)):
        bus_column, sd_column, body = 0, 1, table.rows
    if bus_column is None or sd_column is None or not body:
        raise table.error(table.rows[0], "a header with the columns bus and sd (in MW) is needed, and rows under it.")
    _refuse_other_units(table, [sd_column])
    sd = floats([table.number(row, sd_column) for row in body])
    if (sd < 0).any():
        raise table.error(body[int(sd.argmin())], "a standard deviation cannot be negative.")
    return _rows(case, [(_place(table, row), row.cells[bus_column]) for row in body]), sd


def read_errors(case: Case, source: Any) -> tuple[Indices, Array]:
    """Bus rows and past errors in MW, one column a bus. Other columns, such as a time, may stand in front."""
    if not isinstance(source, str | os.PathLike):
        values = _by_bus("forecast_errors", source)
        errors = checks.number_array("forecast_errors", list(values.values()), 2).T
        return _rows(case, [("forecast_errors", bus) for bus in values]), errors
    table = read_table(source, lambda cells: any(_BUS.fullmatch(cell) for cell in cells))
    header = table.rows[0]
    first = next((i for i, cell in enumerate(header.cells) if _BUS.fullmatch(cell)), 0)
    for column, cell in enumerate(header.cells[:first]):
        # Passing over a column of numbers could drop a bus, so it must say that it is a time or an index.
        is_index = _TIME.search(cell) or (column == 0 and not cell)
        if not is_index and (is_number(cell) or any(is_number(row.cells[column]) for row in table.rows[1:])):
            raise table.error(header, f"{cell!r} is not a bus number. The first row must name the buses.")
    for row in table.rows[1:]:
        if any(header_key(cell) in _SUMMARIES for cell in row.cells[:first]):
            raise table.error(row, "this row sums up the others, and is no forecast error. Remove it.")
    columns = range(first, len(header.cells))
    rows = _rows(case, [(_place(table, header), header.cells[i]) for i in columns])
    return rows, floats([[table.number(row, i) for i in columns] for row in table.rows[1:]]).reshape(-1, len(rows))


def read_correlation(case: Case, source: Any) -> tuple[Indices, Any]:
    """Bus rows and their matrix, from a CSV or a pair (buses, matrix)."""
    if isinstance(source, str | os.PathLike):
        labels, matrix = read_labelled_matrix(
            source, lambda cell: found[1] if (found := _BUS.fullmatch(cell)) else None
        )
        return _rows(case, [(str(source), label) for label in labels]), matrix
    if not isinstance(source, tuple | list) or len(source) != 2 or np.ndim(source[1]) != 2:
        raise InputError("correlation must be a CSV file, or a pair (bus numbers, matrix).")
    return _rows(case, [("correlation", bus) for bus in source[0]]), source[1]


def _by_bus(name: str, source: Any) -> Mapping[Any, Any]:
    if not hasattr(source, "keys") or not len(source.keys()):
        raise InputError(f"{name} must be a CSV file, or a dict by bus number.")
    return {bus: source[bus] for bus in source.keys()}  # noqa: SIM118  (a pandas Series iterates over values)


def _place(table: Table, row: Row) -> str:
    return f"{table.path}, line {row.line}"


def _refuse_other_units(table: Table, columns: list[int]) -> None:
    for cell in (table.rows[0].cells[i] for i in columns):
        if re.search(r"[kg]w|%|\bp\.?u\b", cell, re.IGNORECASE):
            raise table.error(table.rows[0], f"the column {cell!r} is not in MW. Convert it to MW.")


def _rows(case: Case, named: list[tuple[str, Any]]) -> Indices:
    """Each item is a place to report and a bus as it was written there."""
    numbers: dict[int, str] = {}
    for place, written in named:
        if not (found := _BUS.fullmatch(str(written))):
            raise InputError(f"{place}: {written!r} is not a bus number.")
        if int(found[1]) in numbers:
            raise InputError(f"{place}: bus {found[1]} is listed twice.")
        numbers[int(found[1])] = place
    rows = case._rows_of(floats(list(numbers)))
    for (number, place), row in zip(numbers.items(), rows):
        if row < 0:
            raise InputError(f"{place}: {case.name} has no bus {number}.")
    return rows
