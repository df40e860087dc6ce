"""A grid's tables, checked."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from tailprob.basics.arrays import Array, Indices, floats
from tailprob.errors import InputError
from tailprob.grid.cases import columns as col

UNREAD = object()  # in place of a table that a reader has passed over
_MOVE_NOTHING = (
    *("baseMVA", "gencost", "dclinecost", "areas", "bus_name", "gentype", "genfuel", "bus_geo", "bus_coords"),
    *("A", "l", "u", "N", "fparm", "H", "Cw", "z0", "zl", "zu", "x", "mu", "g", "dg"),  # of an optimal power flow
)
_MOVE_POWER = ("convdc", "dcconv", "branchdc", "dcbranch", "branch_dc", "vsc", "tcsc", "switch", "storage", "load")


@dataclass(frozen=True, eq=False, repr=False)
class Case:
    """MATPOWER's tables, after the file's own conversions of units. `dispatch_cost` is that of a new dispatch."""

    name: str
    base_mva: float
    bus: Array
    gen: Array
    branch: Array
    dcline: Array
    notes: tuple[str, ...] = ()  # on what the file holds, but was not read
    gencost: Array | None = None
    dispatch_cost: float | None = None
    branch_names: tuple[str, ...] = ()  # where the source has its own
    gen_names: tuple[str, ...] = ()
    uncontrolled: tuple[int, ...] = ()  # rows of generators that take no part in the balance
    fused_buses: Mapping[int, int] = field(default_factory=dict)  # a bus's number, and that of the one it is part of
    fixed_demand: Array | None = None  # the MW of each bus's PD that are no load, such as storage
    flexible: Array | None = None  # loads and storage that a dispatch may move, as rows of generators. They are in PD
    storage: tuple[int, ...] = ()  # those rows of `flexible`
    wholes: Mapping[str, tuple[int, ...]] = field(default_factory=dict)  # elements that are several rows of branches
    outage_rating: str = "A"  # the one that holds after an outage, unless another is asked for
    # What only the AC model needs, and MATPOWER's tables have no place for.
    end_shunts: Array | None = None  # each branch's G and B in per unit at its first end, and then at its second
    end_shares: Array | None = None  # each branch's rating over the current that each of its two ends may carry
    enforces_reactive_limits: bool = False  # whether the source itself asks for them
    limited_reactive: Mapping[int, float] = field(default_factory=dict)  # MVAr by row, of generators set past a limit
    reactive_loads: Array | None = None  # the MVAr of each bus's QD that go with its loads
    held_voltages: Mapping[int, float] = field(default_factory=dict)  # by bus number, where no generator holds it
    flow_measure: str = "mva"  # what its ratings limit
    last_bus: float = np.inf  # those with higher numbers are the source's own, such as a transformer's star point
    ac_notes: tuple[str, ...] = ()  # on what its AC model lacks

    def __repr__(self) -> str:
        return f"<Case {self.name}: {len(self.bus):,} buses, {len(self.branch):,} branches>"

    @property
    def loads(self) -> Array:
        return floats(self.bus[:, col.PD] - (0 if self.fixed_demand is None else self.fixed_demand))

    @property
    def dispatched(self) -> Array:
        """All that a dispatch may move, in the order of `gencost`."""
        return self.gen if self.flexible is None else np.vstack([self.gen, self.flexible])

    def with_reactive_limits(self) -> "Case":
        """With the generators that hold no voltage, and are set past a reactive limit, at that limit."""
        if not self.limited_reactive:
            return self
        gen = self.gen.copy()
        for row, mvar in self.limited_reactive.items():
            gen[row, [col.QG, col.QMIN, col.QMAX]] = mvar
        return replace(self, gen=gen)

    @cached_property
    def _order(self) -> Indices:
        return np.argsort(self.bus[:, col.BUS_I], kind="stable")

    def rows_of(self, numbers: Array) -> Indices:
        """The row of each bus number, or -1."""
        known = self.bus[self._order, col.BUS_I]
        places = np.minimum(np.searchsorted(known, numbers), len(known) - 1)
        return np.where(known[places] == numbers, self._order[places], -1)


def check_case(case: object) -> None:
    if not isinstance(case, Case):
        raise InputError("case must come from tailprob.grid.read_case.")


def make_case(name: str, fields: Mapping[str, Any], line_of: Callable[[str, int], int] | None = None) -> Case:
    def error(table: str, row: int, complaint: str) -> InputError:
        line = f", line {line_of(table, row)}" if line_of else ""
        return InputError(f"{name}{line}: row {row + 1} of the {table} table {complaint}.")

    if missing := [key for key in ("baseMVA", "bus", "gen", "branch") if key not in fields]:
        cause = "it is no MATPOWER case" if len(missing) >= 3 and "baseMVA" in missing else "it may be cut off"
        raise InputError(f"{name} defines no {' and no '.join(missing)}: {cause}.")
    base = _numbers(name, "baseMVA", fields["baseMVA"])
    if base.size != 1 or not 0 < base.item() < np.inf:
        raise InputError(f"{name}: baseMVA must be one positive number.")
    tables: dict[str, Any] = {}
    for key, least in col.LEAST_COLUMNS.items():
        table = _numbers(name, key, fields.get(key, ()))
        tables[key] = table = table if table.size else np.zeros((0, least))
        if table.ndim != 2 or table.shape[1] < least:
            raise error(key, 0, f"has {table.shape[-1]} columns, but needs at least {least}")
        for row, column in np.argwhere(~np.isfinite(table[:, col.MUST_BE_FINITE[key]]))[:1]:
            raise error(key, row, f"has no finite number in column {col.MUST_BE_FINITE[key][column] + 1}")
    case = Case(name, base.item(), **tables, notes=_unread(name, fields), gencost=_costs(fields.get("gencost")))
    numbers = case.bus[:, col.BUS_I]
    if not len(numbers):
        raise InputError(f"{name} has no buses.")
    for row in np.flatnonzero(case.rows_of(numbers) != np.arange(len(numbers)))[:1]:
        raise error("bus", row, f"repeats bus {numbers[row]:.0f}")
    for row in np.flatnonzero(~np.isin(case.bus[:, col.BUS_TYPE], [1, 2, 3, 4]))[:1]:
        raise error("bus", row, f"has type {case.bus[row, col.BUS_TYPE]:g}, but the types are 1 to 4")
    for key, ends in (("gen", 1), ("branch", 2), ("dcline", 2)):
        for row, end in np.argwhere(case.rows_of(tables[key][:, :ends]) < 0)[:1]:
            raise error(key, row, f"names bus {tables[key][row, end]:.0f}, which the bus table does not have")
    return case


def _unread(name: str, fields: Mapping[str, Any]) -> tuple[str, ...]:
    """A table that is known to move power is refused, and any other of numbers is named."""
    others = [key for key in fields if key not in (*col.LEAST_COLUMNS, *_MOVE_NOTHING) and _is_table(fields[key])]
    if moving := [key for key in others if key.lower() in _MOVE_POWER]:
        raise InputError(
            f"{name} has tables that move power and are not modelled: {', '.join(moving)}. "
            "Write the set points of such converters or devices into dcline or the buses' PD, and remove the tables."
        )
    note = f"{name} has tables that were not read: {', '.join(others)}. If they move power, the answer lacks it."
    return (note,) * bool(others)


def _costs(table: Any) -> Array | None:
    """Only a dispatch needs them, so a fault in them stops nothing else."""
    try:
        return None if table is None or table is UNREAD else _numbers("", "gencost", table)
    except InputError:
        return None


def _is_table(value: Any) -> bool:
    is_numeric = isinstance(value, np.ndarray) and value.dtype.kind in "fiuc" and value.size > 1
    return value is UNREAD or is_numeric or (isinstance(value, list) and bool(value) and isinstance(value[0], list))


def _numbers(name: str, key: str, values: Any) -> Array:
    try:
        return np.array(np.real(values), dtype=np.float64, ndmin=2)  # pandapower's branch table is complex
    except (TypeError, ValueError):
        raise InputError(f"{name}: {key} must be a table of numbers, with rows of equal length.") from None
