"""Turning a pandapower network into a case.

pandapower's own DC power flow makes its "model", which is tables in MATPOWER's form. That model folds many elements
into the buses' demand, PD. This module takes them out again as generators and DC lines, and adds names, ratings and
costs. Until the last step, the tables name each bus by its row in the model.

A "case" is this library's grid, in MATPOWER's tables. `net` is a solved copy of the user's network, and holds the model
as `net["_ppc"]`. A `kind` is the name of one of its tables, such as "sgen" for the static generators. `is_live` marks
the rows of the model's bus table that are not isolated. `name` is what messages call the network.
"""

import contextlib
import copy
import logging
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Indices, Mask, floats
from tailprob.basics.extras import require
from tailprob.errors import InputError
from tailprob.grid.cases import columns as col
from tailprob.grid.cases.case import Case, make_case
from tailprob.grid.cases.pandapower_ac import dc_line_voltages, with_ac_data
from tailprob.grid.cases.pandapower_json import plain_json
from tailprob.grid.cases.pandapower_ratings import branch_names, has_outage_ratings, ratings, transformers
from tailprob.grid.cases.pandapower_tables import Net, branch_ranges, column, names_of, notes_on, places_of

# These kinds of element move power and are not modelled, so a network that has one in service is refused.
_NOT_MODELLED = ("tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "line_dc")
# These kinds count as load.
_LOADS = ("load", "motor")
# A dispatch may move these kinds, if they are controllable.
_FLEXIBLE = ("load", "storage")
# These kinds are in the DC model, or move reactive power alone.
_USED = (
    *("bus", "ext_grid", "gen", "sgen", "shunt", "ward", "xward", "svc", "ssc"),
    *("dcline", "impedance", "line", "trafo", "trafo3w", *_LOADS, *_FLEXIBLE),
)
# The model's bus and branch tables begin with this many columns of MATPOWER's.
_MATPOWER_COLUMNS = 13
# A demand that differs from its loads by fewer MW than this does so only by rounding.
_ROUNDING_MW = 1e-9

# An element is known by its kind and its index in that kind's table.
_ElementKey = tuple[str, int]


class _Generators(NamedTuple):
    """A network's external grids, generators and static generators, in that order.

    Attributes
    ----------
    table : ndarray
        Their rows of a generator table.
    keys : list of (str, int)
        The kind and the index of each.
    names : list of str
        The name of each.
    uncontrolled : tuple of int
        The rows of those that are held at their set points.
    """

    table: Array
    keys: list[_ElementKey]
    names: list[str]
    uncontrolled: tuple[int, ...]


def is_net(source: object) -> bool:
    """Return whether `source` is a pandapower network, without importing pandapower."""
    return type(source).__name__ == "pandapowerNet"


def case_from_json(name: str, text: str) -> Case:
    """Return the case in the `text` of a file that pandapower.to_json wrote. Messages call it `name`."""
    pandapower = require("pandapower", "pandapower", "A pandapower network")
    try:
        plain_text = plain_json(text)
        with _quietly():
            net = pandapower.from_json_string(plain_text, convert=True)
    except Exception as error:  # pandapower and pandas raise many kinds on a damaged file.
        raise InputError(f"{name} is cut off, or was not written by pandapower.to_json ({error!s:.100}).") from None
    return case_from_net(name, net)


def case_from_net(name: str, users_net: Net) -> Case:
    """Return the pandapower network `users_net` as a case of this `name`. The network is not changed.

    A bus's number is its index. Buses that closed switches join become one, under the lowest of their indices.
    """
    net = _solved_copy(name, users_net)
    model = net["_ppc"]
    bus = np.real(model["bus"])[:, :_MATPOWER_COLUMNS].copy()
    bus[:, col.VA] = np.nan_to_num(bus[:, col.VA])
    is_live = bus[:, col.BUS_TYPE] != col.ISOLATED
    branch = _rated_branches(net)
    generators = _take_out_generators(net, bus)
    dcline = _take_out_dc_lines(net, bus)
    flexible, flexible_keys = _flexible_units(net, is_live)

    loads = sum(np.bincount(places_of(net, net[kind]), _solved_mw(net, kind), len(bus)) for kind in _LOADS)
    fixed_demand = np.where(np.abs(bus[:, col.PD] - loads) > _ROUNDING_MW, bus[:, col.PD] - loads, 0)
    bus[:, col.PD] = loads + fixed_demand

    bus_numbers, fused_buses = _bus_numbers(net, len(bus))
    # The first one or two columns of each table name buses, and now change from rows to numbers.
    for table, bus_columns in ((bus, 1), (generators.table, 1), (flexible, 1), (branch, 2), (dcline, 2)):
        table[:, :bus_columns] = bus_numbers[table[:, :bus_columns].astype(int)]
    fields = {"baseMVA": model["baseMVA"], "bus": bus, "gen": generators.table, "branch": branch, "dcline": dcline}
    case = replace(
        make_case(name, fields),
        gencost=_costs(net, generators.keys + flexible_keys),
        notes=_notes(name, net, is_live, branch[:, col.RATE_A]),
        fixed_demand=fixed_demand,
        flexible=flexible,
        storage=tuple(row for row, (kind, _) in enumerate(flexible_keys) if kind == "storage"),
        wholes=transformers(net),
        outage_rating="B" if has_outage_ratings(net) else "A",
        branch_names=tuple(branch_names(net, len(branch))),
        gen_names=tuple(generators.names),
        uncontrolled=generators.uncontrolled,
        fused_buses=fused_buses,
    )
    return with_ac_data(case, net)


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Silence pandapower's advice on its own speed and formats, which do not matter here."""
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.setLevel(level)


def _solved_copy(name: str, users_net: Net) -> Net:
    """Return a copy of `users_net` on which pandapower has run its DC power flow."""
    unmodelled = [kind for kind in _NOT_MODELLED if kind in users_net and users_net[kind].in_service.any()]
    if unmodelled:
        raise InputError(f"{name} has devices that move power and are not modelled: {', '.join(unmodelled)}.")
    net = copy.deepcopy(users_net)
    pandapower = require("pandapower", "pandapower", "A pandapower network")
    try:
        with _quietly():
            pandapower.rundcpp(net, numba=False)
    except Exception as error:
        raise InputError(f"pandapower cannot solve {name}: {error!s:.200}") from None
    return net


def _bus_numbers(net: Net, row_count: int) -> tuple[Indices, dict[int, int]]:
    """Return the number for each row of the model's bus table, and for each joined bus the number that it goes by.

    That table has `row_count` rows. A joined bus is one that closed switches tie to a bus of a lower index.
    """
    indices = net.bus.index.to_numpy()
    rows = net["_pd2ppc_lookups"]["bus"][net.bus.index]
    # The buses that pandapower adds, such as a transformer's star point, are numbered after the user's.
    numbers = indices.max() + 1 + np.arange(row_count)
    np.minimum.at(numbers, rows, indices)
    fused = {index: number for index, number in zip(indices.tolist(), numbers[rows].tolist()) if index != number}
    return numbers, fused


def _rated_branches(net: Net) -> Array:
    """Return the model's branch table with the network's ratings as RATE_A, and any for after an outage as RATE_B."""
    branch = floats(np.real(net["_ppc"]["branch"])[:, :_MATPOWER_COLUMNS].copy())
    intact_mw, outage_mw = ratings(net, len(branch)).T
    branch[:, col.RATES["A"]] = intact_mw
    branch[:, col.RATES["B"]] = outage_mw if has_outage_ratings(net) else 0
    branch[:, col.RATES["C"]] = 0
    return branch


def _solved_mw(net: Net, kind: str) -> Array:
    """Return the MW of each element of a `kind` in pandapower's solution."""
    return column(net[f"res_{kind}"].reindex(net[kind].index), "p_mw", 0)


def _generator_rows(buses: Indices, mw: Array, status: Array, pmin: Array, pmax: Array) -> Array:
    """Return rows of a generator table, with 0 in all the columns that are not given.

    Each generator has its bus's row in `buses`, its output in `mw`, a `status` of 1 if it is in service, and its least
    and greatest MW in `pmin` and `pmax`.
    """
    rows = np.zeros((len(buses), col.LEAST_COLUMNS["gen"]))
    rows[:, col.GEN_BUS] = buses
    rows[:, col.PG] = mw
    rows[:, col.GEN_STATUS] = status
    rows[:, col.PMIN] = pmin
    rows[:, col.PMAX] = pmax
    return rows


def _take_out_generators(net: Net, bus: Array) -> _Generators:
    """Return the network's generators, and change the PD of the `bus` table to match.

    The model counts a static generator as negative demand, so its MW are added back to PD, in place. A static generator
    is controllable only if its table says so, and an ordinary one unless its table says otherwise.
    """
    tables: list[Array] = []
    keys: list[_ElementKey] = []
    names: list[str] = []
    controlled_masks: list[Mask] = []
    for kind in ("ext_grid", "gen", "sgen"):
        table = net[kind]
        mw = _solved_mw(net, kind)
        buses = places_of(net, table)
        is_controlled = np.ones(len(table), bool)
        if kind != "ext_grid":
            is_controlled = column(table, "controllable", kind == "gen") > 0
        pmin = np.where(is_controlled, column(table, "min_p_mw", -np.inf), mw)
        pmax = np.where(is_controlled, column(table, "max_p_mw", np.inf), mw)
        tables.append(_generator_rows(buses, mw, table.in_service, pmin, pmax))
        keys += [(kind, index) for index in table.index]
        names += names_of(kind, table)
        controlled_masks.append(is_controlled)
        if kind == "sgen":
            np.add.at(bus[:, col.PD], buses, mw)
    gen = np.vstack(tables)

    # The ends of DC lines and the extended wards are generators in the model, and fixed injections here. So all of the
    # model's generators go into the demand, and the real ones then come out again.
    model_gen = np.real(net["_ppc"]["gen"])
    model_mw = model_gen[:, col.PG] * (model_gen[:, col.GEN_STATUS] > 0)
    np.subtract.at(bus[:, col.PD], model_gen[:, col.GEN_BUS].astype(int), model_mw)
    real_gen = gen[: len(net.ext_grid) + len(net.gen)]
    np.add.at(bus[:, col.PD], real_gen[:, col.GEN_BUS].astype(int), real_gen[:, col.PG])
    uncontrolled = tuple(np.flatnonzero(~np.concatenate(controlled_masks)).tolist())
    return _Generators(gen, keys, names, uncontrolled)


def _take_out_dc_lines(net: Net, bus: Array) -> Array:
    """Return the table of the DC lines in service, and take their power out of the PD of the `bus` table.

    Each line is turned so that its first end is the one that sends.
    """
    table = net.dcline
    mw = column(table, "p_mw", 0)
    is_forward = mw[:, None] > 0
    ends = np.column_stack([places_of(net, table, "from_bus"), places_of(net, table, "to_bus")])
    ends = np.where(is_forward, ends, ends[:, ::-1])
    end_settings = dc_line_voltages(net)
    end_settings = np.where(is_forward[..., None], end_settings, end_settings[:, ::-1])
    sent = np.abs(mw)

    lines = np.zeros((len(table), col.LEAST_COLUMNS["dcline"]))
    lines[:, :2] = ends
    lines[:, col.DC_STATUS] = 1
    lines[:, col.DC_PF] = sent
    lines[:, col.DC_LOSS0] = column(table, "loss_mw", 0)
    lines[:, col.DC_LOSS1] = column(table, "loss_percent", 0) / 100
    lines[:, col.DC_VOLTAGES], lines[:, col.DC_QMINS], lines[:, col.DC_QMAXS] = end_settings.transpose(2, 0, 1)

    is_on = (column(table, "in_service", 0) > 0) & (bus[ends, col.BUS_TYPE] != col.ISOLATED).all(axis=1)
    received = sent * (1 - lines[:, col.DC_LOSS1]) - lines[:, col.DC_LOSS0]
    np.add.at(bus[:, col.PD], ends[is_on], np.column_stack([-sent, received])[is_on])
    return floats(lines[is_on])


def _flexible_units(net: Net, is_live: Mask) -> tuple[Array, list[_ElementKey]]:
    """Return the controllable loads and storage as generators of the opposite power, and each one's kind and index.

    The first result has a row of a generator table for each one that is in service at a live bus. A load of 5 MW has an
    output of -5 MW there. The list has the kind and the index for each row.
    """
    tables: list[Array] = []
    keys: list[_ElementKey] = []
    for kind in _FLEXIBLE:
        table = net[kind]
        buses = places_of(net, table)
        pmin = -column(table, "max_p_mw", np.inf)
        pmax = -column(table, "min_p_mw", -np.inf)
        rows = _generator_rows(buses, -_solved_mw(net, kind), np.ones(len(table)), pmin, pmax)
        is_flexible = (column(table, "controllable", 0) * column(table, "in_service", 0) > 0) & is_live[buses]
        tables.append(rows[is_flexible])
        keys += [(kind, index) for index in table.index[is_flexible]]
    return np.vstack(tables), keys


def _notes(name: str, net: Net, is_live: Mask, rated_mw: Array) -> tuple[str, ...]:
    """Return notes on whatever the network holds and the answer lacks. `rated_mw` has each branch's rating."""
    cut_off = []
    for kind in ("gen", "sgen", "storage", *_LOADS):
        table = net[kind]
        cut_off += names_of(kind, table[(column(table, "in_service", 0) > 0) & ~is_live[places_of(net, table)]])

    # An `et` of "b" marks a switch between two buses, and `z_ohm` is its impedance.
    joins_buses = (net.switch.et == "b") & net.switch.closed & ~(column(net.switch, "z_ohm", 0) > 0)
    unchecked = names_of("switch", net.switch[joins_buses & (column(net.switch, "in_ka", 0) > 0)])
    line_rows = slice(*branch_ranges(net).get("line", (0, 0)))
    unrated = names_of("line", net.line[(rated_mw[line_rows] == 0) & net.line.in_service])
    unused_tables = [
        kind
        for kind, table in net.items()
        if hasattr(table, "columns") and kind not in _USED and column(table, "in_service", 0).any()
    ]
    names_by_reason = {
        "no slack reaches these, so they are left out": cut_off,
        "these switches have no impedance, so their currents are unknown and their in_ka is not checked": unchecked,
        "these lines have no max_i_ka, so they have no limit": unrated,
        "these tables are not used, so set points stay as they are": unused_tables,
    }
    return notes_on(f"In {name}", names_by_reason)


def _costs(net: Net, keys: list[_ElementKey]) -> Array | None:
    """Return MATPOWER's gencost for the elements with these `keys`, or None unless all costs are polynomial.

    `keys` has the kind and the index of each element, and the table has a row for each. An element without a cost gets
    zeros. The result is None if the network has no polynomial cost, or any piecewise linear one.
    """
    if len(net.pwl_cost) or not len(net.poly_cost):
        return None
    coefficients = net.poly_cost[["cp2_eur_per_mw2", "cp1_eur_per_mw", "cp0_eur"]].to_numpy().tolist()
    coefficients_by_key = dict(zip(zip(net.poly_cost.et, net.poly_cost.element), coefficients))
    # A row says that it is a polynomial (2), with no cost to start or to stop, and with three coefficients.
    costs = floats([[2, 0, 0, 3, *coefficients_by_key.get(key, (0, 0, 0))] for key in keys])
    # The costs of loads and storage go by the power that they take, so their linear term changes its sign.
    costs[[kind in _FLEXIBLE for kind, _ in keys], -2] *= -1
    return costs
