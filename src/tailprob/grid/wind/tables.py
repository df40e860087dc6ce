"""Reading the option `injections`: distributions by bus, a table of wind farms, or records of past output in MW.

A "record" is a bus's past MW, with a value for each hour, and a "law" is a probability distribution. Throughout, `case`
is the grid, in whose bus table the buses are looked up. An "atom" is a single value that has a positive probability.
"""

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
from tailprob.grid.cases import columns as col
from tailprob.grid.cases.case import Case
from tailprob.grid.injections import bus_tables
from tailprob.grid.wind.turbines import wind_farm
from tailprob.inputs.adapters import adapted, mixture
from tailprob.inputs.families import weibull
from tailprob.inputs.kinds import MarginalLike
from tailprob.inputs.quantiles import Distribution

Injections = FilePath | Mapping[int, MarginalLike | ArrayLike]

# These are the columns of a table of wind farms, each with the headers that it may have.
_FARM_HEADERS = {
    "capacity": ("capacity", "capacitymw", "mw", "size", "pmax"),
    "shape": ("shape", "weibullshape", "k"),
    "scale": ("scale", "weibullscale", "a", "c"),
    "mean": ("meanspeed", "meanwindspeed", "speed", "windspeed"),
    "cut_in": ("cutin", "cutinspeed"),
    "rated": ("rated", "ratedspeed"),
    "cut_out": ("cutout", "cutoutspeed"),
    "curve": ("curve", "powercurve"),
}
# A record needs this many values. Fewer say too little about a distribution.
_LEAST_RECORD_LENGTH = 20
# A record's histogram has at most this many bins. More would follow the record's noise.
_MOST_BINS = 200
# A value that makes up this share of a record keeps its own chance. A smaller share would keep mere ties of rounding.
_ATOM_SHARE = 0.01
# A warning names at most this many buses.
_MOST_NAMED = 8


class InjectionLaws(NamedTuple):
    """The injections that a user gave.

    Attributes
    ----------
    buses : ndarray of int
        The row of each injection's bus in the bus table.
    laws : list of Distribution
        The distribution of each injection's MW. For a record, it is made from the record's values.
    records : mapping
        The values of the injections that were given as records, by their position in `buses`.
    warnings : tuple of str
        What the user should know about how they were read.
    """

    buses: Indices
    laws: list[Distribution]
    records: Mapping[int, Array] = {}
    warnings: tuple[str, ...] = ()


def read_injections(case: Case, source: Any) -> InjectionLaws:
    """Read injections from a `source`, which is a CSV file of wind farms or of records, or a dict by bus number."""
    if isinstance(source, str | os.PathLike):
        header = NumberTable(source, _is_header_of_farms).head.rows[0]
        if _is_header_of_farms(header.cells):
            return _read_farms(case, read_table(source, _is_header_of_farms))
        buses, records = bus_tables.read_errors(case, source)
        return _laws_of(case, buses, list(records.T))
    by_bus = bus_tables.by_bus("injections", source)
    buses = bus_tables.bus_rows(case, [("injections", bus) for bus in by_bus])
    for bus, injection in by_bus.items():
        if adapted(injection) is None and np.ndim(injection) != 1:
            raise InputError(
                f"The injection at bus {bus} must be a distribution, such as tp.grid.wind_farm(...), or a record of "
                f"MW; not {injection!r:.60}. Give a fixed one as mean."
            )
    return _laws_of(case, buses, list(by_bus.values()))


def _is_header_of_farms(cells: list[str]) -> bool:
    """Return whether the `cells` of a header name a bus column or a capacity, which a file of records does not."""
    return any(header_key(cell) in (*bus_tables.BUS_HEADERS, "capacity", "capacitymw") for cell in cells)


def _read_farms(case: Case, table: Table) -> InjectionLaws:
    """Return the wind farms of a table that has a row for each."""
    header, *body = table.rows
    positions = {key: table.find_column(*headers) for key, headers in _FARM_HEADERS.items()}
    columns = {key: position for key, position in positions.items() if position is not None}
    bus_column = table.find_column(*bus_tables.BUS_HEADERS)
    has_wind = "scale" in columns or "mean" in columns
    if bus_column is None or "capacity" not in columns or not has_wind or not body:
        raise table.error(
            header,
            "a table of wind farms needs the columns bus, capacity, shape, and scale or mean_speed; and some rows.",
        )
    for key, column in columns.items():
        if key not in ("shape", "curve"):
            table.check_unit(column, "MW" if key == "capacity" else "m/s")
    buses = bus_tables.bus_rows(case, [(bus_tables.place_in_file(table, row), row.cells[bus_column]) for row in body])
    warnings = bus_tables.unused_columns(table, tuple(name for names in _FARM_HEADERS.values() for name in names))
    return InjectionLaws(
        buses, laws=[_farm_in_row(table, row, columns) for row in body], records={}, warnings=tuple(warnings)
    )


def _farm_in_row(table: Table, row: Row, columns: dict[str, int]) -> Distribution:
    """Return the wind farm in one row of a table. `columns` has the position of each column that the table has.

    Its keys are those of `_FARM_HEADERS`. The path of a power curve is relative to the table's file.
    """
    values: dict[str, Any] = {}
    for key, column in columns.items():
        if not row.cells[column] and key != "capacity":
            continue
        values[key] = Path(table.path).parent / row.cells[column] if key == "curve" else table.number(row, column)
    shape = values.pop("shape", None)
    scale = values.pop("scale", None)
    mean_speed = values.pop("mean", None)
    if shape is None or (scale is None) == (mean_speed is None):
        raise table.error(row, "the wind needs its Weibull shape, and one of scale and mean_speed.")
    try:
        if scale is None:
            scale = mean_speed / weibull(shape=shape, scale=1).mean()
        return wind_farm(speed=weibull(shape=shape, scale=scale), **values)
    except InputError as error:
        raise table.error(row, str(error)) from None


def _laws_of(case: Case, buses: Indices, injections: list[Any]) -> InjectionLaws:
    """Return the distributions of the `injections`, with the values of those that are records.

    `injections` has a distribution or a record for each of the `buses`, which are rows of the bus table. A warning
    names the records whose least or greatest value occurs only once.
    """
    laws: list[Distribution] = []
    records: dict[int, Array] = {}
    open_ended_buses: list[str] = []
    for position, (number, injection) in enumerate(zip(case.bus[buses, col.BUS_I].astype(int).tolist(), injections)):
        # This is None for anything that is no distribution, which is then taken for a record.
        law = adapted(injection)
        if law is None:
            values = _checked_record(number, injection)
            records[position] = values
            law = _law_of_record(values)
            # An extreme that was seen only once is hardly a physical bound.
            if any((values == extreme).sum() < 2 for extreme in (values.min(), values.max())):
                open_ended_buses.append(str(number))
        laws.append(law)
    if not open_ended_buses:
        return InjectionLaws(buses, laws, records)
    warning = (
        f"The injections at bus {', '.join(open_ended_buses[:_MOST_NAMED])} stay within the range of their records. "
        "If rarer values can occur, give a distribution, such as one from tp.fit."
    )
    return InjectionLaws(buses, laws, records, (warning,))


def _checked_record(bus: int, record: Any) -> Array:
    """Return the record of the bus with this number as floats, or raise an InputError if it cannot be used."""
    try:
        values = floats(np.ma.filled(np.ma.asarray(record, float), np.nan))
    except (TypeError, ValueError):
        raise InputError(f"The record at bus {bus} must be numbers, in MW.") from None
    if not np.isfinite(values).all():
        raise InputError(f"The record at bus {bus} has gaps. Leave out those rows, at every bus.")
    bus_tables.refuse_gap_codes(f"The record at bus {bus}", values)
    if len(values) < _LEAST_RECORD_LENGTH or not np.ptp(values):
        raise InputError(f"The record at bus {bus} needs {_LEAST_RECORD_LENGTH} or more values, and some that differ.")
    return values


def _law_of_record(values: Array) -> Distribution:
    """Return a record's distribution: atoms at values that recur, such as zero and full power, and a histogram."""
    levels, counts = np.unique(values, return_counts=True)
    is_extreme = np.isin(levels, levels[[0, -1]])
    is_atom = (counts > 1) & ((counts >= _ATOM_SHARE * len(values)) | is_extreme)
    if (~is_atom).sum() < 2:
        return mixture(levels.tolist(), counts / len(values))
    spread_values = values[np.isin(values, levels[~is_atom])]
    # The bins grow finer towards both ends, where the rare values are.
    bin_count = min(_MOST_BINS, len(spread_values) // 2)
    edge_chances = (1 - np.cos(np.linspace(0, np.pi, bin_count + 1))) / 2
    edges = np.unique(np.quantile(spread_values, edge_chances))
    bin_counts = np.histogram(spread_values, edges)[0] + 1e-9  # No bin is empty, so the cdf can be inverted.
    histogram = stats.rv_histogram((bin_counts, edges), density=False)
    if not is_atom.any():
        return histogram()
    weights = np.append(counts[is_atom], len(spread_values)) / len(values)
    return mixture([*levels[is_atom].tolist(), histogram], weights)
