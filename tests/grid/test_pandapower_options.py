"""A pandapower network's ratings and options in AC, against its own power flow."""

import numpy as np
import pandapower
import pytest

import tailprob as tp

LOADS = {"model": "ac", "random": "loads", "relative_sd": 0.03}


def solved(net, **options):
    """The voltages and the branches' loadings in per cent. pandapower then solves the same network."""
    case = tp.grid.read_case(net)
    state = tp.grid.limit_violation(case, flow_limits=True, **LOADS | options)._states[-1]
    own = {"enforce_q_lims": True} if options.get("reactive_limits") else {}
    pandapower.runpp(net, numba=False, lightsim2grid=False, tolerance_mva=1e-10, **own)
    loadings = 100 * np.abs(state.signed_values) / case.branch[state.model.monitored.rows, 5]
    return np.abs(state.start[: len(net.bus)]), loadings


def network(*voltages):
    net = pandapower.create_empty_network()
    for kv in voltages:
        pandapower.create_bus(net, kv)
    pandapower.create_ext_grid(net, 0)
    return net


def feeder():
    net = network(110, 110)
    pandapower.create_line_from_parameters(net, 0, 1, 1, 4, 24, 0, 2, temperature_degree_celsius=80, alpha=4e-3)
    pandapower.create_load(net, 1, 100, 30)
    return net


@pytest.mark.parametrize(("high", "low"), [(20, 0.42), (21, 0.39)])
def test_a_transformer_is_rated_at_each_end(high, low):
    net = network(20, 0.4)
    pandapower.create_transformer_from_parameters(net, 0, 1, 0.63, high, low, 1, 4, 0, 0)
    pandapower.create_load(net, 1, 0.55)
    assert solved(net)[1] == pytest.approx(net.res_trafo.loading_percent.to_numpy(), abs=1e-4)


@pytest.mark.parametrize("powers", [(20, 3), (2, 9)])
def test_three_windings_are_rated_at_their_buses(powers):
    net = network(110, 20, 10)
    pandapower.create_transformer3w_from_parameters(
        net, 0, 1, 2, 115, 21, 10.5, 40, 25, 10, 10, 10, 10, 0.3, 0.3, 0.3, 0, 0
    )
    for bus, mw in enumerate(powers, 1):
        pandapower.create_load(net, bus, mw, mw / 3)
    assert solved(net)[1].max() == pytest.approx(net.res_trafo3w.loading_percent[0], abs=1e-4)


@pytest.mark.parametrize(("mvar", "by_option"), [(20, False), (-20, True)])
def test_a_static_generator_keeps_its_reactive_limits(mvar, by_option):
    net = feeder()
    pandapower.create_sgen(net, 1, 10, mvar, min_q_mvar=-8, max_q_mvar=8)
    free = solved(net)[0]
    assert free == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-7)
    pandapower.set_user_pf_options(net, **{"enforce_q_lims": True} if by_option else {})
    limited = solved(net, reactive_limits=not by_option)[0]
    assert limited == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-7) and abs(limited[1] - free[1]) > 0.01


def test_the_lines_temperature_is_obeyed_and_other_options_are_named():
    net = feeder()
    cold = solved(net)[0]
    pandapower.set_user_pf_options(net, consider_line_temperature=True)
    warm = solved(net)[0]
    assert warm == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-7) and warm[1] < cold[1] - 0.005
    pandapower.set_user_pf_options(net, distributed_slack=True)
    warnings = tp.grid.limit_violation(tp.grid.read_case(net), flow_limits=True, **LOADS).warnings
    assert any("not obeyed: distributed_slack" in warning for warning in warnings)
