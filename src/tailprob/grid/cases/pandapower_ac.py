"""What the AC model needs of a pandapower network beyond its DC model, and notes on what it cannot take."""

from dataclasses import replace

import numpy as np

from tailprob.basics.arrays import Array, Mask, floats
from tailprob.grid.cases import columns as col
from tailprob.grid.cases.case import Case
from tailprob.grid.cases.pandapower_ratings import Net, column, end_shares, names_of, notes_on, places_of

_R_ASYM, _X_ASYM, _G, _G_ASYM, _B_ASYM = range(21, 26)  # pandapower's own columns of the branch table
_USUAL_ALPHA = 4e-3  # by which a resistance grows with each kelvin, where pandapower is given none
_NOT_OBEYED = ("distributed_slack", "tdpf", "enforce_p_lims", "run_control")  # options that change a power flow
_DEPENDENCE = [f"const_{kind}{part}_percent" for kind in "zi" for part in ("", "_p", "_q")]


def with_ac_data(case: Case, net: Net) -> Case:
    """The rows of its bus table are those of pandapower's model."""
    bus, gen, last_bus = case.bus.copy(), case.gen.copy(), int(net.bus.index.max())
    is_live, count = bus[:, col.BUS_TYPE] != col.ISOLATED, len(net.ext_grid) + len(net.gen)
    ranges = (("vm_pu", col.VG, 1), ("min_q_mvar", col.QMIN, -np.inf), ("max_q_mvar", col.QMAX, np.inf))
    for key, place, default in ranges:
        gen[:count, place] = np.append(column(net.ext_grid, key, default), column(net.gen, key, default))
    # A static generator's reactive power leaves its bus's demand, so that it goes when the generator is out.
    gen[count:, [col.QG, col.QMIN, col.QMAX]] = (own := _given(net, "sgen", is_live))[:, None]
    np.add.at(bus[:, col.QD], places_of(net, net.sgen), own)
    set_points = column(net.sgen, "q_mvar", 0)
    limited = np.clip(set_points, column(net.sgen, "min_q_mvar", -np.inf), column(net.sgen, "max_q_mvar", np.inf))
    is_past = (limited != set_points) & (column(net.sgen, "in_service", 0) > 0)
    limited = limited * column(net.sgen, "scaling", 1)
    motors = column(net.res_motor.reindex(net.motor.index), "p_mw", 0) * np.tan(
        np.arccos(column(net.motor, "cos_phi", 1))
    )
    loads = np.bincount(places_of(net, net.load), _given(net, "load", is_live), len(bus))
    band, places = np.tile([np.inf, 0.0], (len(bus), 1)), net["_pd2ppc_lookups"]["bus"][net.bus.index]
    np.minimum.at(band[:, 0], places, column(net.bus, "max_vm_pu", np.inf))
    np.maximum.at(band[:, 1], places, column(net.bus, "min_vm_pu", 0))
    bus[:, [col.VMAX, col.VMIN]] = np.where(band < 2, band, 0)  # pandapower writes 2 and 0 for none
    branch = np.real(net["_ppc"]["branch"])
    branch = np.pad(branch, [(0, 0), (0, max(_B_ASYM + 1 - branch.shape[1], 0))])
    taps = np.where(branch[:, col.TAP] == 0, 1, branch[:, col.TAP])
    shunts = [branch[:, _G] / taps**2, 0 * taps, branch[:, _G] + branch[:, _G_ASYM], branch[:, _B_ASYM]]
    sources = np.real(net["_ppc"]["gen"])
    held = zip(bus[sources[:, col.GEN_BUS].astype(int), col.BUS_I].astype(int).tolist(), sources[:, col.VG].tolist())
    return replace(
        case,
        bus=bus,
        gen=gen,
        branch=_at_their_temperatures(case.branch, net),
        end_shares=end_shares(net, len(branch)),
        enforces_reactive_limits=bool(net.user_pf_options.get("enforce_q_lims")),
        limited_reactive=dict(zip((count + np.flatnonzero(is_past)).tolist(), limited[is_past].tolist())),
        end_shunts=np.column_stack(shunts) / 2,
        reactive_loads=floats(loads + np.bincount(places_of(net, net.motor), motors, len(bus))),
        held_voltages={number: voltage for number, voltage in held if number > last_bus},  # of the extended wards
        flow_measure="current",
        last_bus=last_bus,
        ac_notes=_notes(case, net, branch),
    )


def dc_line_voltages(net: Net) -> Array:
    """For each line and each of its ends: the voltage that it holds, and the least and most MVAr."""
    keys = (("vm_{}_pu", 0.0), ("min_q_{}_mvar", -np.inf), ("max_q_{}_mvar", np.inf))
    columns = [[column(net.dcline, key.format(end), default) for key, default in keys] for end in ("from", "to")]
    return floats(columns).transpose(2, 0, 1)


def _at_their_temperatures(branch: Array, net: Net) -> Array:
    """With the lines' resistances as the network's options ask. Its DC model leaves that out."""
    rows = net["_pd2ppc_lookups"]["branch"].get("line")
    is_applied = net["_options"].get("consider_line_temperature")
    if rows is None or is_applied or not net.user_pf_options.get("consider_line_temperature"):
        return branch
    alphas = column(net.line, "alpha", 0 if "alpha" in net.line else _USUAL_ALPHA)
    branch = branch.copy()
    branch[slice(*rows), col.BR_R] *= 1 + alphas * (column(net.line, "temperature_degree_celsius", 20) - 20)
    return branch


def _given(net: Net, kind: str, is_live: Mask) -> Array:
    table = net[kind]
    is_on = column(table, "in_service", 0) * is_live[places_of(net, table)]
    return floats(column(table, "q_mvar", 0) * column(table, "scaling", 1) * is_on)


def _notes(case: Case, net: Net, branch: Array) -> tuple[str, ...]:
    def those(kind: str, keys: list[str]) -> list[str]:
        table = net[kind]
        return names_of(
            kind, table[sum(column(table, key, 0) != 0 for key in keys) * column(table, "in_service", 0) > 0]
        )

    lacks = {
        "these user_pf_options are not obeyed": [key for key in _NOT_OBEYED if net.user_pf_options.get(key)],
        "these loads depend on the voltage, and were taken at constant power": those("load", _DEPENDENCE),
        "these compensators are left out": [
            name for kind in ("svc", "ssc") if kind in net for name in those(kind, ["in_service"])
        ],
        "these have a capability curve, and keep min_q_mvar and max_q_mvar in its place": those(
            "gen", ["reactive_capability_curve"]
        ),
        "these have another impedance in each direction, and take the first in both": [
            case.branch_names[row] for row in np.flatnonzero(branch[:, [_R_ASYM, _X_ASYM]].any(axis=1))
        ],
        "these are rated by power, and flow_measure holds for all branches alike": names_of("trafo", net.trafo)
        * (net["_options"].get("trafo_loading") == "power"),
    }
    return notes_on(f"In AC, in {case.name}", lacks)
