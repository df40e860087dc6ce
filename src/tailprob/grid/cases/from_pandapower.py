"""A pandapower network as a case. pandapower makes its own DC model, and this adds its names, ratings and costs."""

import contextlib
import copy
import json
import logging
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from tailprob.basics.arrays import Array, Mask, floats
from tailprob.basics.extras import require
from tailprob.errors import InputError
from tailprob.grid.cases import columns as col
from tailprob.grid.cases.case import Case, make_case
from tailprob.grid.cases.pandapower_ac import dc_line_voltages, with_ac_data
from tailprob.grid.cases.pandapower_ratings import (
    Net,
    branch_names,
    column,
    has_outage_ratings,
    names_of,
    notes_on,
    places_of,
    ratings,
    transformers,
)

_NOT_MODELLED = ("tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "line_dc")
_FRAME_KEYS = ("orient", "dtype", "index_name", "column_name")
_LOADS, _FLEXIBLE = ("load", "motor"), ("load", "storage")
# These are in the DC model, or move reactive power alone.
_USED = (
    "bus",
    "ext_grid",
    "gen",
    "sgen",
    "shunt",
    "ward",
    "xward",
    "svc",
    "ssc",
    "dcline",
    "impedance",
    "line",
    "trafo",
    "trafo3w",
    *_LOADS,
    *_FLEXIBLE,
)


def is_net(source: object) -> bool:
    return type(source).__name__ == "pandapowerNet"


def case_from_json(name: str, text: str) -> Case:
    pandapower = require("pandapower", "pandapower", "A pandapower network")
    try:
        tables = json.dumps(_plain_tables(json.loads(text)))
        with _quietly():
            net = pandapower.from_json_string(tables, convert=True)
    except Exception as error:  # pandapower and pandas raise many kinds on a damaged file
        raise InputError(f"{name} is cut off, or was not written by pandapower.to_json ({error!s:.100}).") from None
    return case_from_net(name, net)


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """pandapower advises on its own speed and formats, which do not matter here."""
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.setLevel(level)


def _plain_tables(document: dict[str, Any]) -> dict[str, Any]:
    """pandapower imports whatever module a file names, so it is given only numbers, text and tables of them."""
    if document["_class"] != "pandapowerNet":
        raise ValueError("it holds no network")
    parts = json.loads(document["_object"]) if isinstance(document["_object"], str) else document["_object"]
    kept = {key: part for key, part in parts.items() if not isinstance(part, dict | list)}
    for key, part in parts.items():
        if isinstance(part, dict) and part.get("_class") == "DataFrame":
            frame = json.loads(part["_object"])
            frame["data"] = [[None if isinstance(x, dict | list) else x for x in row] for row in frame["data"]]
            if key == "controller":
                frame["data"] = [
                    [x if isinstance(x, bool | int | float) else None for x in row] for row in frame["data"]
                ]
                key = "controllers"  # pandapower would look into the objects of its own table
            kept[key] = {"_module": "pandas.core.frame", "_class": "DataFrame", "_object": json.dumps(frame)}
            kept[key] |= {option: part[option] for option in _FRAME_KEYS if option in part}
            kept[key]["dtype"] = {str(column): str(kind) for column, kind in part.get("dtype", {}).items()}
            kept[key] |= {option: str(kept[key][option]) for option in _FRAME_KEYS if option in part.keys() - {"dtype"}}
    options = parts.get("user_pf_options", {})
    kept["user_pf_options"] = {key: x for key, x in options.items() if not isinstance(x, dict | list) and key[0] != "_"}
    return {"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": kept}


def case_from_net(name: str, given: Net) -> Case:
    """Buses keep their indices. Those that closed switches join become one, under the lowest index."""
    if used := [key for key in _NOT_MODELLED if key in given and given[key].in_service.any()]:
        raise InputError(f"{name} has devices that move power and are not modelled: {', '.join(used)}.")
    net, pandapower = copy.deepcopy(given), require("pandapower", "pandapower", "A pandapower network")
    try:
        with _quietly():
            pandapower.rundcpp(net, numba=False)
    except Exception as error:
        raise InputError(f"pandapower cannot solve {name}: {error!s:.200}") from None
    model, lookups = net["_ppc"], net["_pd2ppc_lookups"]
    bus, branch = (np.real(model[key])[:, :13].copy() for key in ("bus", "branch"))
    places, indices = lookups["bus"][net.bus.index], net.bus.index.to_numpy()
    numbers = indices.max() + 1 + np.arange(len(bus))  # for pandapower's own, such as a transformer's star point
    np.minimum.at(numbers, places, indices)
    bus[:, col.VA] = np.nan_to_num(bus[:, col.VA])
    rated, names = ratings(net, len(branch)), branch_names(net, len(branch))
    is_live = bus[:, col.BUS_TYPE] != col.ISOLATED
    branch[:, [*col.RATES.values()]] = np.column_stack(
        [rated[:, 0], rated[:, 1] * has_outage_ratings(net), 0 * rated[:, 0]]
    )
    gen, keys, gen_names, fixed = _generators(net, bus)
    dcline, (flexible, flexible_keys) = _dc_lines(net, bus), _flexible(net, is_live)
    loads = sum(np.bincount(places_of(net, net[kind]), _powers(net, kind), len(bus)) for kind in _LOADS)
    fixed_demand = np.where(np.abs(bus[:, col.PD] - loads) > 1e-9, bus[:, col.PD] - loads, 0)
    bus[:, col.PD] = loads + fixed_demand
    for table, count in ((bus, 1), (gen, 1), (flexible, 1), (branch, 2), (dcline, 2)):
        table[:, :count] = numbers[table[:, :count].astype(int)]
    case = replace(
        make_case(name, {"baseMVA": model["baseMVA"], "bus": bus, "gen": gen, "branch": branch, "dcline": dcline}),
        gencost=_costs(net, keys + flexible_keys),
        notes=_notes(name, net, is_live, rated[:, 0]),
        fixed_demand=fixed_demand,
        flexible=flexible,
        storage=tuple(row for row, (kind, _) in enumerate(flexible_keys) if kind == "storage"),
        wholes=transformers(net),
        outage_rating="B" if has_outage_ratings(net) else "A",
        branch_names=tuple(names),
        gen_names=tuple(gen_names),
        uncontrolled=fixed,
        fused_buses={index: own for index, own in zip(indices.tolist(), numbers[places].tolist()) if index != own},
    )
    return with_ac_data(case, net)


def _powers(net: Net, kind: str, key: str = "p_mw") -> Array:
    return column(net[f"res_{kind}"].reindex(net[kind].index), key, 0)


def _generators(net: Net, bus: Array) -> tuple[Array, list[tuple[str, int]], list[str], tuple[int, ...]]:
    """Static generators leave their bus's demand, and become generators that are controlled only if they say so."""
    rows, names, keys, is_controlled = list[Array](), list[str](), list[tuple[str, int]](), list[bool]()
    for kind in ("ext_grid", "gen", "sgen"):
        table, outputs, places = net[kind], _powers(net, kind), places_of(net, net[kind])
        is_free = column(table, "controllable", kind != "sgen") > 0 if kind != "ext_grid" else np.ones(len(table), bool)
        own = np.zeros((len(table), col.LEAST_COLUMNS["gen"]))
        own[:, col.GEN_BUS], own[:, col.PG], own[:, col.GEN_STATUS] = places, outputs, table.in_service
        own[:, col.PMAX] = np.where(is_free, column(table, "max_p_mw", np.inf), outputs)
        own[:, col.PMIN] = np.where(is_free, column(table, "min_p_mw", -np.inf), outputs)
        rows.append(own)
        names, keys = names + names_of(kind, table), keys + [(kind, index) for index in table.index]
        is_controlled += is_free.tolist()
        if kind == "sgen":
            np.add.at(bus[:, col.PD], places, outputs)
    # The ends of DC lines and the extended wards are generators in pandapower's model, and fixed injections here.
    gen, model = np.vstack(rows), np.real(net["_ppc"]["gen"])
    is_own = np.arange(len(gen)) < len(net.ext_grid) + len(net.gen)
    np.subtract.at(bus[:, col.PD], model[:, col.GEN_BUS].astype(int), model[:, col.PG] * (model[:, col.GEN_STATUS] > 0))
    np.add.at(bus[:, col.PD], gen[is_own, col.GEN_BUS].astype(int), gen[is_own, col.PG])
    return gen, keys, names, tuple(np.flatnonzero(~np.array(is_controlled)).tolist())


def _dc_lines(net: Net, bus: Array) -> Array:
    """They leave their buses' demand, each from the end that sends."""
    table = net.dcline
    ends = np.column_stack([places_of(net, table, "from_bus"), places_of(net, table, "to_bus")])
    is_forward, held = column(table, "p_mw", 0)[:, None] > 0, dc_line_voltages(net)
    ends, held = np.where(is_forward, ends, ends[:, ::-1]), np.where(is_forward[..., None], held, held[:, ::-1])
    lines, sent = np.zeros((len(table), col.LEAST_COLUMNS["dcline"])), np.abs(column(table, "p_mw", 0))
    lines[:, :2], lines[:, col.DC_STATUS], lines[:, col.DC_PF] = ends, 1, sent
    lines[:, col.DC_LOSS0], lines[:, col.DC_LOSS1] = column(table, "loss_mw", 0), column(table, "loss_percent", 0) / 100
    lines[:, col.DC_VOLTAGES], lines[:, col.DC_QMINS], lines[:, col.DC_QMAXS] = held.transpose(2, 0, 1)
    is_on = (column(table, "in_service", 0) > 0) & (bus[ends, col.BUS_TYPE] != col.ISOLATED).all(axis=1)
    received = sent * (1 - lines[:, col.DC_LOSS1]) - lines[:, col.DC_LOSS0]
    np.add.at(bus[:, col.PD], ends[is_on], np.column_stack([-sent, received])[is_on])
    return floats(lines[is_on])


def _flexible(net: Net, is_live: Mask) -> tuple[Array, list[tuple[str, int]]]:
    """The loads and storage that say that they are controllable, as generators of the opposite power."""
    rows, keys = list[Array](), list[tuple[str, int]]()
    for kind in _FLEXIBLE:
        table, places = net[kind], places_of(net, net[kind])
        own = np.zeros((len(table), col.LEAST_COLUMNS["gen"]))
        own[:, col.GEN_BUS], own[:, col.PG], own[:, col.GEN_STATUS] = places, -_powers(net, kind), 1
        own[:, col.PMAX], own[:, col.PMIN] = -column(table, "min_p_mw", -np.inf), -column(table, "max_p_mw", np.inf)
        is_free = (column(table, "controllable", 0) * column(table, "in_service", 0) > 0) & is_live[places]
        rows, keys = [*rows, own[is_free]], [*keys, *((kind, index) for index in table.index[is_free])]
    return np.vstack(rows), keys


def _notes(name: str, net: Net, is_live: Mask, rated: Array) -> tuple[str, ...]:
    """On whatever the network holds and the answer lacks."""
    lookups, tables = net["_pd2ppc_lookups"], {key: table for key, table in net.items() if hasattr(table, "columns")}
    is_off = {
        kind: (column(net[kind], "in_service", 0) > 0) & ~is_live[places_of(net, net[kind])]
        for kind in ("gen", "sgen", "storage", *_LOADS)
    }
    is_fused = (net.switch.et == "b") & net.switch.closed & ~(column(net.switch, "z_ohm", 0) > 0)
    lacks = {
        "no slack reaches these, so they are left out": [
            own for kind, off in is_off.items() for own in names_of(kind, net[kind][off])
        ],
        "these switches have no impedance, so their currents are unknown and their in_ka is not checked": names_of(
            "switch", net.switch[is_fused & (column(net.switch, "in_ka", 0) > 0)]
        ),
        "these lines have no max_i_ka, so they have no limit": names_of(
            "line", net.line[(rated[slice(*lookups["branch"].get("line", (0, 0)))] == 0) & net.line.in_service]
        ),
        "these tables are not used, so set points stay as they are": [
            key for key, table in tables.items() if key not in _USED and column(table, "in_service", 0).any()
        ],
    }
    return notes_on(f"In {name}", lacks)


def _costs(net: Net, keys: list[tuple[str, int]]) -> Array | None:
    """Polynomial ones only."""
    if len(net.pwl_cost) or not len(net.poly_cost):
        return None
    terms = net.poly_cost[["cp2_eur_per_mw2", "cp1_eur_per_mw", "cp0_eur"]].to_numpy().tolist()
    by_key = dict(zip(zip(net.poly_cost.et, net.poly_cost.element), terms))
    costs = floats([[2, 0, 0, 3, *by_key.get(key, (0, 0, 0))] for key in keys])
    costs[[kind in _FLEXIBLE for kind, _ in keys], -2] *= -1  # their costs are by the power that they take
    return costs
