"""Injections by bus as users give them: distributions, a table of wind farms, or records of output."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from tailprob.basics.arrays import Array, Indices, floats
from tailprob.errors import InputError
from tailprob.files.numbers import NumberTable
from tailprob.files.tables import Row, Table, header_key, read_table
from tailprob.files.text import FilePath
from tailprob.grid.cases.case import Case
from tailprob.grid.injections import bus_tables
from tailprob.grid.wind.turbines import wind_farm
from tailprob.inputs.adapters import adapted, mixture
from tailprob.inputs.families import weibull
from tailprob.inputs.kinds import MarginalLike
from tailprob.inputs.quantiles import Distribution

Injections = FilePath | Mapping[int, MarginalLike | ArrayLike]
_COLUMNS = {
    "capacity": ("capacity", "capacitymw", "mw", "size", "pmax"),
    "shape": ("shape", "weibullshape", "k"),
    "scale": ("scale", "weibullscale", "a", "c"),
    "mean": ("meanspeed", "meanwindspeed", "speed", "windspeed"),
    "cut_in": ("cutin", "cutinspeed"),
    "rated": ("rated", "ratedspeed"),
    "cut_out": ("cutout", "cutoutspeed"),
    "curve": ("curve", "powercurve"),
}
_LEAST_RECORDS, _BINS = 20, 200
_HELD = 0.01  # a value that makes up this share of a record keeps its own chance


class Given(NamedTuple):
    """Bus rows and their laws. `records` are the values of those that were given so, by their place among the buses."""

    buses: Indices
    laws: list[Distribution]
    records: Mapping[int, Array] = {}
    warnings: tuple[str, ...] = ()


def read_injections(case: Case, source: Any) -> Given:
    if isinstance(source, str | os.PathLike):
        if _lists_buses(NumberTable(source, _lists_buses).head.rows[0].cells):
            return _farms(case, read_table(source, _lists_buses))
        buses, records = bus_tables.read_errors(case, source)
        return _recorded(case, buses, list(records.T))
    given = bus_tables.by_bus("injections", source)
    buses = bus_tables.bus_rows(case, [("injections", bus) for bus in given])
    for bus, own in given.items():
        if adapted(own) is None and np.ndim(own) != 1:
            raise InputError(
                f"The injection at bus {bus} must be a distribution, such as tp.grid.wind_farm(...), or a record of "
                f"MW; not {own!r:.60}. Give a fixed one as mean."
            )
    return _recorded(case, buses, list(given.values()))


def _lists_buses(header: list[str]) -> bool:
    """A table of farms has a column for the bus, and records have a column for each."""
    return any(header_key(cell) in (*bus_tables.BUS_HEADERS, *_COLUMNS["capacity"][:2]) for cell in header)


def _farms(case: Case, table: Table) -> Given:
    columns = {key: column for key, headers in _COLUMNS.items() if (column := table.find_column(*headers)) is not None}
    bus = table.find_column(*bus_tables.BUS_HEADERS)
    if bus is None or "capacity" not in columns or not {"scale", "mean"} & columns.keys() or len(table.rows) < 2:
        raise table.error(
            table.rows[0],
            "a table of wind farms needs the columns bus, capacity, shape, and scale or mean_speed; and some rows.",
        )
    for key in columns.keys() - {"shape", "curve"}:
        table.check_unit(columns[key], "MW" if key == "capacity" else "m/s")
    buses = bus_tables.bus_rows(case, [(f"{table.path}, line {row.line}", row.cells[bus]) for row in table.rows[1:]])
    unused = bus_tables.unused_columns(table, tuple(header for headers in _COLUMNS.values() for header in headers))
    return Given(buses, [_farm(table, row, columns) for row in table.rows[1:]], {}, tuple(unused))


def _farm(table: Table, row: Row, columns: dict[str, int]) -> Distribution:
    keys: dict[str, Any] = {
        key: Path(table.path).parent / row.cells[column] if key == "curve" else table.number(row, column)
        for key, column in columns.items()
        if row.cells[column] or key == "capacity"
    }
    wind = {key: keys.pop(key) for key in ("shape", "scale", "mean") if key in keys}
    if "shape" not in wind or len(wind) != 2:
        raise table.error(row, "the wind needs its Weibull shape, and one of scale and mean_speed.")
    try:
        scale = wind["scale"] if "scale" in wind else wind["mean"] / weibull(shape=wind["shape"], scale=1).mean()
        return wind_farm(keys.pop("capacity"), weibull(shape=wind["shape"], scale=scale), **keys)
    except InputError as error:
        raise table.error(row, str(error)) from None


def _recorded(case: Case, buses: Indices, given: list[Any]) -> Given:
    laws, records, open_ended = list[Distribution](), dict[int, Array](), list[str]()
    for number, own in zip(case.bus[buses, 0].astype(int).tolist(), given):
        if (law := adapted(own)) is None:
            records[len(laws)] = values = _checked(number, own)
            law = _law_of(values)
            open_ended += [str(number)] * any((values == end).sum() < 2 for end in (values.min(), values.max()))
        laws.append(law)
    warning = (
        f"The injections at bus {', '.join(open_ended[:8])} stay within the range of their records. If rarer values "
        "can occur, give a distribution, such as one from tp.fit."
    )
    return Given(buses, laws, records, (warning,) if open_ended else ())


def _checked(bus: int, record: Any) -> Array:
    try:
        values = floats(np.ma.filled(np.ma.asarray(record, float), np.nan))
    except (TypeError, ValueError):
        raise InputError(f"The record at bus {bus} must be numbers, in MW.") from None
    if not np.isfinite(values).all():
        raise InputError(f"The record at bus {bus} has gaps. Leave out those rows, at every bus.")
    bus_tables.refuse_gap_codes(f"The record at bus {bus}", values)
    if len(values) < _LEAST_RECORDS or not np.ptp(values):
        raise InputError(f"The record at bus {bus} needs {_LEAST_RECORDS} or more values, and some that differ.")
    return values


def _law_of(values: Array) -> Distribution:
    """A histogram with bins of equal counts, beside the values that recur, such as zero and full power."""
    levels, counts = np.unique(values, return_counts=True)
    is_held = (counts > 1) & ((counts >= _HELD * len(values)) | np.isin(levels, levels[[0, -1]]))
    if (~is_held).sum() < 2:
        return mixture(levels.tolist(), counts / len(values))
    rest = values[np.isin(values, levels[~is_held])]
    # Bins grow finer towards both ends, where the rare values are.
    edges = np.unique(np.quantile(rest, (1 - np.cos(np.linspace(0, np.pi, min(_BINS, len(rest) // 2) + 1))) / 2))
    smooth = stats.rv_histogram((np.histogram(rest, edges)[0] + 1e-9, edges), density=False)
    if not is_held.any():
        return smooth()
    return mixture([*levels[is_held].tolist(), smooth], np.append(counts[is_held], len(rest)) / len(values))
