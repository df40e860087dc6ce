"""The names and ratings of a pandapower network's branches.

The network must have been solved, so that it holds pandapower's "model": tables in MATPOWER's form. Results here have a
row for each of the `count` rows of the model's branch table. A transformer with three windings ("trafo3w") is three
branches there, which meet at a star point. pandapower rates a branch by its current, which at a bus's nominal voltage
is sqrt(3) * kV * kA in MW.

`net` is that network. A `kind` is the name of one of its tables, such as "line" or "trafo", and `table` is that table.
The windings are "hv", "mv" and "lv", for the high, the medium and the low voltage.
"""

from typing import Any

import numpy as np

from tailprob.basics.arrays import Array, floats
from tailprob.grid.cases.pandapower_tables import Net, branch_ranges, column, names_of

_WINDINGS = {"trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
# pandapower reads the allowed loading after an outage from either of these columns, and the first wins.
_OUTAGE_LOADING_KEYS = ("max_loading_percent_nminus1", "max_loading_nminus1_percent")
# These are the codes in a switch's column "et" for the kinds of branch that it can be attached to.
_SWITCHED_KINDS = {"l": "line", "t": "trafo", "t3": "trafo3w"}
# The current at a star point counts by this share. It is not 0, since a flow takes its direction from either end.
_SHARE_AT_STAR = 1e-6


def branch_names(net: Net, count: int) -> list[str]:
    """Return each branch's name, such as "line 3 (North)" or "trafo3w 1 mv", or "branch 7" if it is not known."""
    names = [f"branch {row + 1}" for row in range(count)]
    for kind, table, rows in _branch_tables(net):
        windings = [f" {winding}" for winding in _WINDINGS[kind]] if kind == "trafo3w" else [""]
        names_of_kind = [name for winding in windings for name in names_of(kind, table, winding)]
        if len(names_of_kind) == len(names[rows]):
            names[rows] = names_of_kind
    return names


def transformers(net: Net) -> dict[str, tuple[int, ...]]:
    """Return the name of each transformer with three windings, with the rows of those windings."""
    start, stop = branch_ranges(net).get("trafo3w", (0, 0))
    names = names_of("trafo3w", net.trafo3w)
    # The model lists one winding of every transformer before the next winding.
    return {name: tuple(range(start + i, stop, len(names))) for i, name in enumerate(names)}


def has_outage_ratings(net: Net) -> bool:
    """Return whether any branch has a loading of its own that is allowed after an outage."""
    tables = [table for _, table, _ in _branch_tables(net)]
    return any(np.isfinite(column(table, key, np.nan)).any() for table in tables for key in _OUTAGE_LOADING_KEYS)


def ratings(net: Net, count: int) -> Array:
    """Return each branch's rating in MW without an outage and after one, with shape (count, 2). 0 means no limit."""
    rated_mw = np.full((count, 2), np.inf)
    for kind, table, rows in _branch_tables(net):
        intact_percent = column(table, "max_loading_percent", 100)
        outage_percent = column(table, _OUTAGE_LOADING_KEYS[0], column(table, _OUTAGE_LOADING_KEYS[1], intact_percent))
        loadings = np.column_stack([intact_percent, outage_percent]) / 100
        full_load = _full_load(net, kind, table)
        if full_load is not None:
            rated_mw[rows] = (full_load[..., None] * loadings).reshape(-1, 2)
    rated_mw[~(rated_mw > 0)] = np.inf

    # A switch at a branch's end carries that branch's current.
    ranges = branch_ranges(net)
    switches = net.switch[net.switch.closed]
    for switch, switch_mw in zip(switches.itertuples(), _current_as_mw(net, switches, "bus", "in_ka")):
        kind = _SWITCHED_KINDS.get(switch.et, "")
        if not (switch_mw > 0 and kind in ranges):
            continue
        table = net[kind]
        row = ranges[kind][0] + table.index.get_loc(switch.element)
        if kind == "trafo3w":
            winding_buses = [table.at[switch.element, f"{winding}_bus"] for winding in _WINDINGS[kind]]
            row += len(table) * winding_buses.index(switch.bus)
        rated_mw[row] = np.minimum(rated_mw[row], switch_mw)
    return np.where(np.isfinite(rated_mw), rated_mw, 0)


def end_shares(net: Net, count: int) -> Array:
    """Return each branch's rating over the current that each of its two ends may carry, with shape (count, 2).

    A transformer's rating is that of its weaker end. Nothing is rated at the star point of three windings.
    """
    shares = np.ones((count, 2))
    rated_mw = ratings(net, count)[:, 0]
    for kind, table, rows in _branch_tables(net):
        if kind == "trafo":
            ratios = _voltage_ratios(net, kind, table)
            shares[rows] = (ratios.min(axis=0) / ratios).T
            # Where a switch carries less than the transformer, its end must keep the whole rating.
            transformer_mw = _transformer_full_load(net, table) * column(table, "max_loading_percent", 100) / 100
            shares[rows][rated_mw[rows] < transformer_mw * (1 - 1e-9)] = 1
        elif kind == "trafo3w":
            # The first winding ends at the star point, and the other two begin there.
            by_winding = [[1, _SHARE_AT_STAR], [_SHARE_AT_STAR, 1], [_SHARE_AT_STAR, 1]]
            shares[rows] = np.repeat(by_winding, len(table), axis=0)
    return shares


def _branch_tables(net: Net) -> list[tuple[str, Any, slice]]:
    """Return each kind of branch with its pandas table and its rows in the model.

    Of the switches, only those between buses that have an impedance are branches.
    """
    return [
        (kind, net.switch[net["_impedance_bb_switches"]] if kind == "switch" else net[kind], slice(*rows))
        for kind, rows in branch_ranges(net).items()
    ]


def _nominal_kv(net: Net, table: Any, bus_key: str) -> Array:
    """Return the nominal voltage of each bus that a table names in its column `bus_key`."""
    return floats(net.bus.vn_kv.loc[table[bus_key]])


def _current_as_mw(net: Net, table: Any, bus_key: str, current_key: str) -> Array:
    """Return the MW of the kA in a table's column `current_key`, at the nominal voltage of the bus in `bus_key`."""
    return floats(3**0.5 * _nominal_kv(net, table, bus_key) * column(table, current_key, 0))


def _parallel_systems(table: Any) -> Array:
    """Return each element's number of parallel systems, times its derating factor."""
    return column(table, "df", 1) * column(table, "parallel", 1)


def _full_load(net: Net, kind: str, table: Any) -> Array | None:
    """Return each element's MW at a loading of 100%, or None for a kind that has no rating.

    For transformers with three windings, the result has a row for each winding.
    """
    if kind == "switch":
        return _current_as_mw(net, table, "bus", "in_ka")
    if kind == "line":
        return _parallel_systems(table) * _current_as_mw(net, table, "from_bus", "max_i_ka")
    if kind == "trafo":
        return _transformer_full_load(net, table)
    if kind == "trafo3w":
        winding_mva = [column(table, f"sn_{winding}_mva", 0) for winding in _WINDINGS[kind]]
        return floats(_voltage_ratios(net, kind, table) * winding_mva)
    return None


def _transformer_full_load(net: Net, table: Any) -> Array:
    """Return the MW at which the weaker end of each transformer with two windings has a loading of 100%."""
    weaker_ratios = _voltage_ratios(net, "trafo", table).min(axis=0)
    return floats(_parallel_systems(table) * column(table, "sn_mva", 0) * weaker_ratios)


def _voltage_ratios(net: Net, kind: str, table: Any) -> Array:
    """Return each bus's nominal voltage over that of its winding, with shape (windings, transformers).

    A winding is rated by its current, so it carries less on a bus of a lower voltage. If the network rates transformers
    by power, the ratios are 1.
    """
    ratios = floats(
        [
            _nominal_kv(net, table, f"{winding}_bus") / column(table, f"vn_{winding}_kv", 1)
            for winding in _WINDINGS[kind]
        ]
    )
    return ratios if net["_options"].get("trafo_loading", "current") == "current" else np.ones_like(ratios)
