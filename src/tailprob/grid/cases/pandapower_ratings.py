"""The names and ratings of a pandapower network's branches."""

from typing import Any

import numpy as np

from tailprob.basics.arrays import Array, Indices, floats

Net = Any  # a pandapowerNet
_WINDINGS = {"trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
_AFTER_OUTAGE = ("max_loading_percent_nminus1", "max_loading_nminus1_percent")  # pandapower reads both
_SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}
_AT_STAR = 1e-6  # of the current there; it is not 0, since a flow takes its direction from either end
_NAMED = 5  # in a note


def column(table: Any, key: str, default: float | Array) -> Array:
    values = floats(table[key].astype(float)) if key in table else np.full(len(table), np.nan)
    return np.where(np.isnan(values), default, values)


def names_of(kind: str, table: Any, part: str = "") -> list[str]:
    names = (f" ({name})" if isinstance(name, str) and name else "" for name in table.get("name", [""] * len(table)))
    return [f"{kind} {index}{part}{name}" for index, name in zip(table.index, names)]


def places_of(net: Net, table: Any, key: str = "bus") -> Indices:
    """The rows of their buses in pandapower's model."""
    return np.asarray(net["_pd2ppc_lookups"]["bus"][table[key].to_numpy(int)], np.intp)


def notes_on(place: str, lacks: dict[str, list[str]]) -> tuple[str, ...]:
    """One for each reason that has names under it."""
    return tuple(
        f"{place}, {why}: {', '.join(own[:_NAMED])}{f' and {len(own) - _NAMED:,} more' * (len(own) > _NAMED)}."
        for why, own in lacks.items()
        if own
    )


def branch_names(net: Net, count: int) -> list[str]:
    names = [f"branch {row + 1}" for row in range(count)]
    for kind, table, rows in _tables(net):
        parts = [f" {winding}" for winding in _WINDINGS[kind]] if kind == "trafo3w" else [""]
        own = [name for part in parts for name in names_of(kind, table, part)]
        names[rows] = own if len(own) == len(names[rows]) else names[rows]
    return names


def transformers(net: Net) -> dict[str, tuple[int, ...]]:
    """The rows of the windings of each three-winding transformer."""
    start, stop = net["_pd2ppc_lookups"]["branch"].get("trafo3w", (0, 0))
    names = names_of("trafo3w", net.trafo3w)
    return {name: tuple(range(start + i, stop, len(names))) for i, name in enumerate(names)}


def has_outage_ratings(net: Net) -> bool:
    return any(np.isfinite(column(table, key, np.nan)).any() for _, table, _ in _tables(net) for key in _AFTER_OUTAGE)


def ratings(net: Net, count: int) -> Array:
    """In MW at the buses' nominal voltages, now and after an outage. 0 is no limit."""
    found = np.full((count, 2), np.inf)
    for kind, table, rows in _tables(net):
        now = column(table, "max_loading_percent", 100)
        shares = np.column_stack([now, column(table, _AFTER_OUTAGE[0], column(table, _AFTER_OUTAGE[1], now))]) / 100
        if (full := _full_load(net, kind, table)) is not None:
            found[rows] = (full[..., None] * shares).reshape(-1, 2)
    found[~(found > 0)] = np.inf
    # A switch at a branch's end carries that branch's current.
    lookup, switches = net["_pd2ppc_lookups"]["branch"], net.switch[net.switch.closed]
    for switch, mw in zip(switches.itertuples(), _carries(net, switches, "bus", "in_ka")):
        if mw > 0 and (kind := _SWITCHED.get(switch.et, "")) in lookup:
            table, element = net[kind], switch.element
            ends = [table.at[element, f"{w}_bus"] for w in _WINDINGS[kind]] if kind == "trafo3w" else [switch.bus]
            row = lookup[kind][0] + table.index.get_loc(element) + len(table) * ends.index(switch.bus)
            found[row] = np.minimum(found[row], mw)
    return np.where(np.isfinite(found), found, 0)


def end_shares(net: Net, count: int) -> Array:
    """Each branch's rating over the current that each of its ends may carry.

    A transformer's rating is that of its weaker end. Nothing is rated at the star point of three windings.
    """
    shares, rated = np.ones((count, 2)), ratings(net, count)[:, 0]
    for kind, table, rows in _tables(net):
        if kind == "trafo":
            ratios = _voltage_ratios(net, kind, table)
            shares[rows] = (ratios.min(axis=0) / ratios).T
        elif kind == "trafo3w":
            shares[rows] = np.repeat([[1, _AT_STAR], [_AT_STAR, 1], [_AT_STAR, 1]], len(table), axis=0)
        if kind == "trafo" and (full := _full_load(net, kind, table)) is not None:
            # Where a switch carries less, its end must keep the whole rating.
            shares[rows][rated[rows] < full * column(table, "max_loading_percent", 100) / 100 * (1 - 1e-9)] = 1
    return shares


def _tables(net: Net) -> list[tuple[str, Any, slice]]:
    """Of the switches, only those between buses that have an impedance are branches."""
    return [
        (kind, net.switch[net["_impedance_bb_switches"]] if kind == "switch" else net[kind], slice(*rows))
        for kind, rows in net["_pd2ppc_lookups"]["branch"].items()
    ]


def _carries(net: Net, table: Any, bus: str, current: str) -> Array:
    return floats(3**0.5 * floats(net.bus.vn_kv.loc[table[bus]]) * column(table, current, 0))


def _full_load(net: Net, kind: str, table: Any) -> Array | None:
    """The MW at a loading of 100%, for each winding of a three-winding transformer."""
    if kind == "switch":
        return _carries(net, table, "bus", "in_ka")
    systems = column(table, "df", 1) * column(table, "parallel", 1)
    if kind == "line":
        return systems * _carries(net, table, "from_bus", "max_i_ka")
    if kind not in _WINDINGS:
        return None
    ratios = _voltage_ratios(net, kind, table)
    if kind == "trafo":
        return floats(systems * column(table, "sn_mva", 0) * ratios.min(axis=0))
    return floats(ratios * [column(table, f"sn_{w}_mva", 0) for w in _WINDINGS[kind]])


def _voltage_ratios(net: Net, kind: str, table: Any) -> Array:
    """A row for each winding. It is rated by its current, so it carries less on a bus of a lower voltage."""
    ratios = floats(
        [floats(net.bus.vn_kv.loc[table[f"{w}_bus"]]) / column(table, f"vn_{w}_kv", 1) for w in _WINDINGS[kind]]
    )
    return ratios if net["_options"].get("trafo_loading", "current") == "current" else np.ones_like(ratios)
