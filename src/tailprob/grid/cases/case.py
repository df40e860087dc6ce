"""A grid's data in the form of MATPOWER's tables, and the checks that make a `Case` of them.

A case's `fields` are the entries of MATPOWER's struct, by name. Names in capitals are MATPOWER's columns: PD and QD are
a bus's demand in MW and MVAr, and QMIN and QMAX a generator's reactive limits. A dispatch sets the generators' outputs.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from tailprob.basics.arrays import Array, Indices, floats
from tailprob.errors import InputError
from tailprob.grid.cases import columns as col

# This takes the place of a table that a reader has passed over.
UNREAD = object()
# These fields of a case are known not to change a power flow. Those in the second line set up an optimal power flow.
_MOVE_NOTHING = (
    *("baseMVA", "gencost", "dclinecost", "areas", "bus_name", "gentype", "genfuel", "bus_geo", "bus_coords"),
    *("A", "l", "u", "N", "fparm", "H", "Cw", "z0", "zl", "zu", "x", "mu", "g", "dg"),
)
# These tables are known to move power, and are not modelled.
_MOVE_POWER = ("convdc", "dcconv", "branchdc", "dcbranch", "branch_dc", "vsc", "tcsc", "switch", "storage", "load")
# So many of each table's first columns hold bus numbers.
_BUS_COLUMN_COUNTS = {"gen": 1, "branch": 2, "dcline": 2}

# This takes a table's name, a row from 0 and the rest of a sentence about that row, and returns the error to raise.
_RowError = Callable[[str, int, str], InputError]


@dataclass(frozen=True, eq=False, repr=False)
class Case:
    """A grid, as MATPOWER's tables after the source's own conversions of units. `read_case` makes one.

    The attributes from `branch_names` on hold what a pandapower network has and MATPOWER's tables have no place for.
    Those from `end_shunts` on matter only in AC. Rows are counted from 0.

    Attributes
    ----------
    name : str
        What messages call the case, such as its file.
    base_mva : float
        The power that is 1 per unit, in MVA.
    bus, gen, branch, dcline : ndarray
        The tables of the buses, generators, branches and DC lines, with MATPOWER's columns.
    notes : tuple of str
        Warnings that every problem of this case gives, such as on what the source holds but was not read.
    gencost : ndarray or None
        MATPOWER's table of the generators' costs, if the source has one.
    dispatch_cost : float or None
        The cost of the dispatch, if it is a new one from `dispatch`. It has the unit of `gencost`.
    branch_names, gen_names : tuple of str
        The name of each branch and of each generator. They are empty if the source has no names of its own.
    uncontrolled : tuple of int
        The rows of the generators that take no part in the balance.
    fused_buses : mapping
        For each bus that closed switches join to another, its number and the number of the bus that stands for both.
    fixed_demand : ndarray or None
        The MW of each bus's PD that are no load, such as storage, and so do not vary with random loads.
    flexible : ndarray or None
        The loads and storage that a dispatch may move, as rows of a generator table. Their MW are part of PD.
    storage : tuple of int
        The rows of `flexible` that are storage.
    wholes : mapping
        For each element that is several branches, such as a transformer with three windings, its name and their rows.
    outage_rating : str
        The letter of the rating that holds after an outage, unless another is asked for.
    end_shunts : ndarray or None
        Each branch's further G and B at its first end, and then at its second, in per unit.
    end_shares : ndarray or None
        Each branch's rating over the current that each of its two ends may carry.
    enforces_reactive_limits : bool
        Whether the source itself asks that generators keep QMIN and QMAX.
    limited_reactive : mapping
        For each generator that holds no voltage and is set past a reactive limit, its row and that limit in MVAr.
    reactive_loads : ndarray or None
        The MVAr of each bus's QD that go with its loads.
    held_voltages : mapping
        The voltages that something other than a generator holds, in per unit and by bus number.
    flow_measure : str
        What the ratings limit: "mva" or "current".
    last_bus : float
        The highest number of a bus that the user knows. The source added the others, such as a transformer's star
        point.
    ac_notes : tuple of str
        Warnings on what the source has and the AC model lacks.
    """

    name: str
    base_mva: float
    bus: Array
    gen: Array
    branch: Array
    dcline: Array
    notes: tuple[str, ...] = ()
    gencost: Array | None = None
    dispatch_cost: float | None = None
    branch_names: tuple[str, ...] = ()
    gen_names: tuple[str, ...] = ()
    uncontrolled: tuple[int, ...] = ()
    fused_buses: Mapping[int, int] = field(default_factory=dict)
    fixed_demand: Array | None = None
    flexible: Array | None = None
    storage: tuple[int, ...] = ()
    wholes: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    outage_rating: str = "A"
    end_shunts: Array | None = None
    end_shares: Array | None = None
    enforces_reactive_limits: bool = False
    limited_reactive: Mapping[int, float] = field(default_factory=dict)
    reactive_loads: Array | None = None
    held_voltages: Mapping[int, float] = field(default_factory=dict)
    flow_measure: str = "mva"
    last_bus: float = np.inf
    ac_notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"<Case {self.name}: {len(self.bus):,} buses, {len(self.branch):,} branches>"

    @property
    def loads(self) -> Array:
        """The load at each bus in MW, which is its PD less its `fixed_demand`."""
        return floats(self.bus[:, col.PD] - (0 if self.fixed_demand is None else self.fixed_demand))

    @property
    def dispatched(self) -> Array:
        """All that a dispatch may move, as one generator table in the order of `gencost`: `gen`, then `flexible`."""
        return self.gen if self.flexible is None else np.vstack([self.gen, self.flexible])

    def with_reactive_limits(self) -> "Case":
        """Move each generator that holds no voltage, and is set past a reactive limit, to that limit.

        Returns
        -------
        Case
            A changed copy, or this case if it has no such generator.
        """
        if not self.limited_reactive:
            return self
        gen = self.gen.copy()
        for row, mvar in self.limited_reactive.items():
            gen[row, [col.QG, col.QMIN, col.QMAX]] = mvar
        return replace(self, gen=gen)

    @cached_property
    def _order(self) -> Indices:
        """The rows of the bus table, sorted by bus number."""
        return np.argsort(self.bus[:, col.BUS_I], kind="stable")

    def rows_of(self, numbers: Array) -> Indices:
        """Find buses in the bus table.

        Parameters
        ----------
        numbers : ndarray
            Bus numbers, in an array of any shape.

        Returns
        -------
        ndarray of int
            The row of each bus, counted from 0, or -1 if the case has no such bus.
        """
        sorted_numbers = self.bus[self._order, col.BUS_I]
        places = np.minimum(np.searchsorted(sorted_numbers, numbers), len(sorted_numbers) - 1)
        return np.where(sorted_numbers[places] == numbers, self._order[places], -1)


def check_case(case: object) -> None:
    """Raise an InputError unless a user's argument `case` is a `Case`."""
    if not isinstance(case, Case):
        raise InputError("case must come from tailprob.grid.read_case.")


def make_case(name: str, fields: Mapping[str, Any], line_of: Callable[[str, int], int] | None = None) -> Case:
    """Check the `fields` of a MATPOWER case, such as "baseMVA" and "bus", and return them as a case of this `name`.

    For a text file, `line_of` takes a table's name and a row from 0, and gives the line that a message should cite.
    """

    def row_error(table: str, row: int, complaint: str) -> InputError:
        """Return the error for a faulty row. `complaint` is the rest of a sentence about it."""
        line = f", line {line_of(table, row)}" if line_of else ""
        return InputError(f"{name}{line}: row {row + 1} of the {table} table {complaint}.")

    missing = [key for key in ("baseMVA", "bus", "gen", "branch") if key not in fields]
    if missing:
        cause = "it is no MATPOWER case" if len(missing) >= 3 and "baseMVA" in missing else "it may be cut off"
        raise InputError(f"{name} defines no {' and no '.join(missing)}: {cause}.")
    base_mva = _numbers(name, "baseMVA", fields["baseMVA"])
    if base_mva.size != 1 or not 0 < base_mva.item() < np.inf:
        raise InputError(f"{name}: baseMVA must be one positive number.")
    tables: dict[str, Any] = {}
    for key in col.LEAST_COLUMNS:
        tables[key] = _checked_table(key, _numbers(name, key, fields.get(key, ())), row_error)
    notes = _notes_on_unread_tables(name, fields)
    case = Case(name, base_mva.item(), **tables, notes=notes, gencost=_costs(fields.get("gencost")))
    _check_buses(case, row_error)
    return case


def _checked_table(key: str, table: Array, row_error: _RowError) -> Array:
    """Return the table called `key`, once it is known to have enough columns, and finite numbers where it must.

    Otherwise this raises the error that `row_error` makes from the table's name, a row and a complaint.
    """
    least_columns = col.LEAST_COLUMNS[key]
    if not table.size:
        return np.zeros((0, least_columns))
    if table.ndim != 2 or table.shape[1] < least_columns:
        raise row_error(key, 0, f"has {table.shape[-1]} columns, but needs at least {least_columns}")
    columns = col.MUST_BE_FINITE[key]
    not_finite = np.argwhere(~np.isfinite(table[:, columns]))
    if len(not_finite):
        row, place = not_finite[0]
        raise row_error(key, row, f"has no finite number in column {columns[place] + 1}")
    return table


def _check_buses(case: Case, row_error: _RowError) -> None:
    """Raise an InputError unless the buses have distinct numbers and known types, and no other bus is referred to.

    `row_error` makes the error from a table's name, a row and a complaint.
    """
    numbers = case.bus[:, col.BUS_I]
    if not len(numbers):
        raise InputError(f"{case.name} has no buses.")
    repeated = np.flatnonzero(case.rows_of(numbers) != np.arange(len(numbers)))
    if len(repeated):
        raise row_error("bus", repeated[0], f"repeats bus {numbers[repeated[0]]:.0f}")
    types = case.bus[:, col.BUS_TYPE]
    # The types are 1 for a PQ bus, 2 for a PV bus, 3 for a reference bus, and 4 for an isolated one.
    mistyped = np.flatnonzero(~np.isin(types, [1, 2, 3, 4]))
    if len(mistyped):
        raise row_error("bus", mistyped[0], f"has type {types[mistyped[0]]:g}, but the types are 1 to 4")
    for key, column_count in _BUS_COLUMN_COUNTS.items():
        named_buses = getattr(case, key)[:, :column_count]
        unknown = np.argwhere(case.rows_of(named_buses) < 0)
        if len(unknown):
            row, column = unknown[0]
            raise row_error(key, row, f"names bus {named_buses[row, column]:.0f}, which the bus table does not have")


def _notes_on_unread_tables(name: str, fields: Mapping[str, Any]) -> tuple[str, ...]:
    """Return a note that names any tables of numbers that are not read. One that is known to move power is refused."""
    unread = [key for key in fields if key not in (*col.LEAST_COLUMNS, *_MOVE_NOTHING) and _is_table(fields[key])]
    moving_power = [key for key in unread if key.lower() in _MOVE_POWER]
    if moving_power:
        raise InputError(
            f"{name} has tables that move power and are not modelled: {', '.join(moving_power)}. "
            "Write the set points of such converters or devices into dcline or the buses' PD, and remove the tables."
        )
    if not unread:
        return ()
    return (f"{name} has tables that were not read: {', '.join(unread)}. If they move power, the answer lacks it.",)


def _costs(table: Any) -> Array | None:
    """Return the table gencost, or None if it is absent or faulty. Only a dispatch needs it, so that stops nothing."""
    if table is None or table is UNREAD:
        return None
    try:
        return _numbers("", "gencost", table)
    except InputError:
        return None


def _is_table(value: Any) -> bool:
    """Return whether a field's `value` is a table of numbers: an array, a list of lists, or one that was not read."""
    is_numeric_array = isinstance(value, np.ndarray) and value.dtype.kind in "fiuc" and value.size > 1
    is_list_of_lists = isinstance(value, list) and bool(value) and isinstance(value[0], list)
    return value is UNREAD or is_numeric_array or is_list_of_lists


def _numbers(name: str, key: str, values: Any) -> Array:
    """Return the `values` of the field `key` of the case `name` as a table of floats."""
    try:
        return np.array(np.real(values), dtype=np.float64, ndmin=2)  # pandapower's branch table is complex.
    except (TypeError, ValueError):
        raise InputError(f"{name}: {key} must be a table of numbers, with rows of equal length.") from None
