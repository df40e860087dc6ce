"""What the AC model needs of a pandapower network beyond its DC model, and notes on what it cannot take.

The network must have been solved, so that it holds pandapower's "model": tables in MATPOWER's form. The case's buses
and branches are in the rows of that model. Its generators are the external grids, the generators, and then the static
generators ("sgen"), which hold no voltage.

`net` is that network, and a `kind` is the name of one of its tables. `is_live` marks the buses that are not isolated.
`model_branch` is the model's branch table with pandapower's further columns. An extended ward is a network equivalent
that holds a voltage at an inner bus, which pandapower adds to the model.
"""

from dataclasses import replace

import numpy as np

from tailprob.basics.arrays import Array, Mask, floats
from tailprob.grid.cases import columns as col
from tailprob.grid.cases.case import Case
from tailprob.grid.cases.pandapower_ratings import end_shares
from tailprob.grid.cases.pandapower_tables import Net, branch_ranges, column, names_of, notes_on, places_of

# pandapower adds these columns to the branch table: a conductance, and by how much the second end differs.
_R_ASYM = 21
_X_ASYM = 22
_G = 23
_G_ASYM = 24
_B_ASYM = 25
# A line's resistance grows by this share with each kelvin, if the table of lines has no column for that.
_USUAL_ALPHA = 4e-3
# A line's resistance is stated at this temperature, in degrees Celsius.
_REFERENCE_CELSIUS = 20
# pandapower writes this highest voltage, in per unit, for a bus that has no limit.
_NO_VOLTAGE_LIMIT = 2
# These options change pandapower's power flow, and are not obeyed here.
_NOT_OBEYED = ("distributed_slack", "tdpf", "enforce_p_lims", "run_control")
# These columns make a load depend on its voltage.
_VOLTAGE_DEPENDENCE = [f"const_{kind}{power}_percent" for kind in "zi" for power in ("", "_p", "_q")]


def with_ac_data(case: Case, net: Net) -> Case:
    """Return the `case` that was made from `net` for the DC model, with the data that the AC model needs too.

    The copy that is returned has the generators' voltages and reactive limits, the buses' voltage limits, the lines'
    resistances at their temperatures, and the attributes that `Case` lists as mattering only in AC.
    """
    bus = case.bus.copy()
    gen = case.gen.copy()
    is_live = bus[:, col.BUS_TYPE] != col.ISOLATED
    first_static = len(net.ext_grid) + len(net.gen)
    for key, position, default in (
        ("vm_pu", col.VG, 1),
        ("min_q_mvar", col.QMIN, -np.inf),
        ("max_q_mvar", col.QMAX, np.inf),
    ):
        gen[:first_static, position] = np.append(column(net.ext_grid, key, default), column(net.gen, key, default))
    # A static generator's reactive power leaves its bus's demand, so that it goes when the generator is out.
    static_mvar = _set_mvar(net, "sgen", is_live)
    gen[first_static:, [col.QG, col.QMIN, col.QMAX]] = static_mvar[:, None]
    np.add.at(bus[:, col.QD], places_of(net, net.sgen), static_mvar)
    bus[:, [col.VMAX, col.VMIN]] = _voltage_bands(net, len(bus))

    model_branch = np.real(net["_ppc"]["branch"])
    model_branch = np.pad(model_branch, [(0, 0), (0, max(_B_ASYM + 1 - model_branch.shape[1], 0))])
    last_bus = int(net.bus.index.max())
    return replace(
        case,
        bus=bus,
        gen=gen,
        branch=_at_their_temperatures(case.branch, net),
        end_shares=end_shares(net, len(model_branch)),
        enforces_reactive_limits=bool(net.user_pf_options.get("enforce_q_lims")),
        limited_reactive=_limited_static_mvar(net, first_static),
        end_shunts=_end_shunts(model_branch),
        reactive_loads=_reactive_loads(net, is_live),
        held_voltages=_voltages_of_extended_wards(net, bus, last_bus),
        flow_measure="current",
        last_bus=last_bus,
        ac_notes=_notes(case, net, model_branch),
    )


def dc_line_voltages(net: Net) -> Array:
    """Return the voltage that each end of each DC line holds and its least and most MVAr, with shape (lines, 2, 3)."""
    keys = (("vm_{}_pu", 0.0), ("min_q_{}_mvar", -np.inf), ("max_q_{}_mvar", np.inf))
    columns = [[column(net.dcline, key.format(end), default) for key, default in keys] for end in ("from", "to")]
    return floats(columns).transpose(2, 0, 1)


def _set_mvar(net: Net, kind: str, is_live: Mask) -> Array:
    """Return the MVAr that each element of a `kind` is set to, or 0 if it is out of service or its bus is not live."""
    table = net[kind]
    is_on = column(table, "in_service", 0) * is_live[places_of(net, table)]
    return floats(column(table, "q_mvar", 0) * column(table, "scaling", 1) * is_on)


def _limited_static_mvar(net: Net, first_row: int) -> dict[int, float]:
    """Return the MVAr that each static generator gives at its limit, for those that are set past a reactive limit.

    The keys are rows of the case's generator table, in which the static generators start at `first_row`.
    """
    set_points = column(net.sgen, "q_mvar", 0)
    limited = np.clip(set_points, column(net.sgen, "min_q_mvar", -np.inf), column(net.sgen, "max_q_mvar", np.inf))
    is_past = (limited != set_points) & (column(net.sgen, "in_service", 0) > 0)
    scaled = limited * column(net.sgen, "scaling", 1)
    return dict(zip((first_row + np.flatnonzero(is_past)).tolist(), scaled[is_past].tolist()))


def _reactive_loads(net: Net, is_live: Mask) -> Array:
    """Return the MVAr of the loads and motors at each bus."""
    motor_mw = column(net.res_motor.reindex(net.motor.index), "p_mw", 0)
    motor_mvar = motor_mw * np.tan(np.arccos(column(net.motor, "cos_phi", 1)))
    of_loads = np.bincount(places_of(net, net.load), _set_mvar(net, "load", is_live), len(is_live))
    return floats(of_loads + np.bincount(places_of(net, net.motor), motor_mvar, len(is_live)))


def _voltage_bands(net: Net, bus_count: int) -> Array:
    """Return each bus's highest and lowest voltage in per unit, or 0 for none. Joined buses keep the tightest.

    The result has the shape (`bus_count`, 2), with a row for each bus of the model.
    """
    bands = np.tile([np.inf, 0.0], (bus_count, 1))
    places = net["_pd2ppc_lookups"]["bus"][net.bus.index]
    np.minimum.at(bands[:, 0], places, column(net.bus, "max_vm_pu", np.inf))
    np.maximum.at(bands[:, 1], places, column(net.bus, "min_vm_pu", 0))
    return np.where(bands < _NO_VOLTAGE_LIMIT, bands, 0)


def _end_shunts(model_branch: Array) -> Array:
    """Return the G and B in per unit that MATPOWER's branch lacks: at each branch's first end, then at its second.

    G is a shunt conductance and B a shunt susceptance. The result has the shape (branches, 4).
    """
    taps = np.where(model_branch[:, col.TAP] == 0, 1, model_branch[:, col.TAP])
    conductances = model_branch[:, _G]
    at_first_end = [conductances / taps**2, 0 * taps]
    at_second_end = [conductances + model_branch[:, _G_ASYM], model_branch[:, _B_ASYM]]
    return np.column_stack([*at_first_end, *at_second_end]) / 2


def _voltages_of_extended_wards(net: Net, bus: Array, last_bus: int) -> dict[int, float]:
    """Return, by bus number, the voltages that the model's generators hold at the buses that pandapower added.

    `bus` is the case's bus table. The added buses have numbers above `last_bus`, the highest of the user's.
    """
    model_gen = np.real(net["_ppc"]["gen"])
    numbers = bus[model_gen[:, col.GEN_BUS].astype(int), col.BUS_I].astype(int).tolist()
    return {number: voltage for number, voltage in zip(numbers, model_gen[:, col.VG].tolist()) if number > last_bus}


def _at_their_temperatures(branch: Array, net: Net) -> Array:
    """Return the branch table with the lines' resistances at their temperatures, if the network's options ask for it.

    pandapower's DC model leaves that out.
    """
    rows = branch_ranges(net).get("line")
    # `_options` are those of the power flow that has been run, and `user_pf_options` those that the user stored.
    is_applied_already = net["_options"].get("consider_line_temperature")
    if rows is None or is_applied_already or not net.user_pf_options.get("consider_line_temperature"):
        return branch
    alphas = column(net.line, "alpha", 0 if "alpha" in net.line else _USUAL_ALPHA)
    warming = column(net.line, "temperature_degree_celsius", _REFERENCE_CELSIUS) - _REFERENCE_CELSIUS
    branch = branch.copy()
    branch[slice(*rows), col.BR_R] *= 1 + alphas * warming
    return branch


def _names_with_any(net: Net, kind: str, keys: list[str]) -> list[str]:
    """Return the names of the elements of a `kind` that are in service, and not 0 in some of the columns `keys`."""
    table = net[kind]
    has_any = np.any([column(table, key, 0) != 0 for key in keys], axis=0)
    return names_of(kind, table[has_any & (column(table, "in_service", 0) > 0)])


def _notes(case: Case, net: Net, model_branch: Array) -> tuple[str, ...]:
    """Return notes on whatever the network has and the AC model lacks."""
    options = [key for key in _NOT_OBEYED if net.user_pf_options.get(key)]
    dependent_loads = _names_with_any(net, "load", _VOLTAGE_DEPENDENCE)
    compensators = [
        name for kind in ("svc", "ssc") if kind in net for name in _names_with_any(net, kind, ["in_service"])
    ]
    with_curves = _names_with_any(net, "gen", ["reactive_capability_curve"])
    unsymmetric = [case.branch_names[row] for row in np.flatnonzero(model_branch[:, [_R_ASYM, _X_ASYM]].any(axis=1))]
    rated_by_power = names_of("trafo", net.trafo) if net["_options"].get("trafo_loading") == "power" else []
    names_by_reason = {
        "these user_pf_options are not obeyed": options,
        "these loads depend on the voltage, and were taken at constant power": dependent_loads,
        "these compensators are left out": compensators,
        "these have a capability curve, and keep min_q_mvar and max_q_mvar in its place": with_curves,
        "these have another impedance in each direction, and take the first in both": unsymmetric,
        "these are rated by power, and flow_measure holds for all branches alike": rated_by_power,
    }
    return notes_on(f"In AC, in {case.name}", names_by_reason)
