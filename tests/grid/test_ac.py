"""The AC model, against PYPOWER, pandapower, and the closed forms of two buses."""

import json
import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy import special

import tailprob as tp
from tailprob.grid.ac.linear import Linearisation

LOADS = {"random": "loads", "relative_sd": 0.03, "model": "ac"}
FARMS = dict.fromkeys([4, 8, 16, 21, 27], tp.grid.wind_farm(380, tp.weibull(shape=2, scale=8)))
WIND = {"injections": FARMS, "injection_correlation": 0.6, "participation": "pmax", "flow_limits": True} | LOADS


def two_buses(load=0.0, reactive=0.0, rating=0.0, lines=1):
    """A slack at 1 pu feeds bus 2 through a reactance of 0.5 in all, so it collapses at 100 MW."""
    bus = [[1, 3, 0, 0, 0, 0, 1, 1, 0, 110, 1, 0, 0], [2, 1, load, reactive, 0, 0, 1, 1, 0, 110, 1, 0, 0]]
    branch = [[1, 2, 0, 0.5 * lines, 0, rating, 0, 0, 0, 0, 1]] * lines
    return tp.grid.read_case(
        {"baseMVA": 100, "bus": bus, "gen": [[1, 0, 0, 999, -999, 1, 100, 1, 999, 0]], "branch": branch}
    )


def mw_at(voltage, reactance=0.5):
    return 100 * voltage * (1 - voltage**2) ** 0.5 / reactance


def run(case, seed=1, **options):
    return tp.estimate(tp.grid.limit_violation(case, **{"model": "ac"} | options), seed=seed)


def by_pypower(case):
    from pypower import api

    tables = {
        "bus": case.bus,
        "gen": np.pad(case.gen, ((0, 0), (0, max(0, 21 - case.gen.shape[1])))),
        "branch": case.branch,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found, converged = api.runpf(
            {"version": "2", "baseMVA": case.base_mva} | tables, api.ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-10)
        )
    assert converged
    return found


@pytest.mark.parametrize("name", ["case14", "case39", "case89pegase", "case118", "case1354pegase"])
def test_voltages_and_flows_are_pypowers_before_and_after_outages(name):
    case = tp.grid.read_case(name)
    case.branch[3::7, 8], case.branch[1::9, 9], case.branch[:, 5] = 1.01, 0.2, 1e4 + np.arange(len(case.branch))
    case.bus[2::5, 4:6] += 1, 3
    outages = (np.random.default_rng(0).permutation(len(case.branch))[:8] + 1).tolist()
    problem = tp.grid.limit_violation(case, flow_limits=True, outages=outages, **LOADS)
    states = problem._states[-4:]
    assert len(states) == 4
    for state in states:
        branch = case.branch.copy()
        branch[state.lost_branches, 10] = 0
        theirs, is_in = by_pypower(replace(case, branch=branch)), np.tile(branch[:, 10] > 0, 2)
        assert state.start == pytest.approx(
            theirs["bus"][:, 7] * np.exp(1j * np.radians(theirs["bus"][:, 8])), abs=1e-6
        )
        flows = np.append(theirs["branch"][:, 13:15] @ [1, 1j], -theirs["branch"][:, 15:17] @ [1, 1j])
        assert state.base_values()[is_in] == pytest.approx(flows[is_in], abs=1e-6 * case.base_mva)


def test_a_lost_generator_and_random_loads_are_pypowers():
    case = tp.grid.read_case("case39")
    problem = tp.grid.limit_violation(case, flow_limits=True, outages=["gen 3"], participation="pmax", **LOADS)
    rows, factors = np.array(problem.random_buses) - 1, np.linspace(-0.1, 0.2, len(problem.random_buses))
    changes, bus, gen = -factors * case.bus[rows, 2], case.bus.copy(), case.gen.copy()
    bus[rows, 2:4] *= 1 + factors[:, None]
    gen[:, 1] -= changes.sum() * gen[:, 8] / gen[:, 8].sum()
    gen[:, 1] += gen[2, 1] * gen[:, 8] / np.delete(gen[:, 8], 2).sum()
    gen[2, 7] = 0
    theirs = by_pypower(replace(case, bus=bus, gen=gen))["bus"]
    assert np.abs(problem._states[0].flows(changes[None]).voltages[0]) == pytest.approx(theirs[:, 7], abs=1e-7)


@pytest.mark.parametrize(("name", "reactive_limits"), [("example_multivoltage", False), ("case118", True)])
def test_a_pandapower_network_has_pandapowers_voltages_and_loadings(name, reactive_limits):
    import pandapower
    import pandapower.networks

    case = tp.grid.read_case(net := getattr(pandapower.networks, name)())
    state = tp.grid.limit_violation(case, flow_limits=True, reactive_limits=reactive_limits, **LOADS)._states[-1]
    pandapower.runpp(net, numba=False, lightsim2grid=False, enforce_q_lims=reactive_limits, tolerance_mva=1e-9)
    rows = case.rows_of(np.array([case.fused_buses.get(index, index) for index in net.bus.index], float))
    assert np.abs(state.start[rows]) == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-6)
    loadings = 100 * np.abs(state.signed_values) / case.branch[state.model.monitored.rows, 5]
    assert loadings[: len(net.line)] == pytest.approx(net.res_line.loading_percent.to_numpy(), abs=1e-4)
    net.load.loc[net.load.index[0], "const_z_p_percent"] = 50
    notes = tp.grid.limit_violation(tp.grid.read_case(net), flow_limits=True, **LOADS).warnings
    assert any("depend on the voltage" in note for note in notes)


@pytest.mark.parametrize("options", [{}, {"reactive_limits": True, "flow_measure": "current"}])
def test_the_linearisation_has_the_slopes_of_differences(options):
    limits = {
        "voltage_limits": True,
        "angle_limit": 1,
        "power_limits": True,
        "slack_limits": True,
        "outages": ["gen 2"],
    }
    state = tp.grid.limit_violation(tp.grid.read_case("case39"), **WIND | limits | options)._states[0]
    monitored, x = (
        state.model.monitored,
        1e-2 * np.random.default_rng(0).standard_normal((3, state.model.origin.shape[1])),
    )
    ahead, behind, linear = state.flows(x).values, state.flows(-x).values, Linearisation(state, state.start)
    assert linear.responses(x) == pytest.approx((ahead - behind) / 2, abs=1e-6)
    slopes = linear.slopes(*monitored.leading_terms(state.base_values(), np.arange(2 * monitored.count)))
    assert x @ slopes.T == pytest.approx((monitored.side_values(ahead) - monitored.side_values(behind)) / 2, abs=1e-6)


def test_a_voltage_that_falls_whichever_way_the_power_flows(unbiased):
    """At the mean it has no slope at all."""
    problem = tp.grid.limit_violation(two_buses(), sd={2: 12}, model="ac", voltage_limits=(0.95, None))
    unbiased([tp.estimate(problem, seed=seed) for seed in range(12)], 2 * special.ndtr(-mw_at(0.95) / 12))


def test_a_collapse_is_counted_and_named(agrees):
    agrees(result := run(two_buses(60), sd={2: 8}, angle_limit=3), special.ndtr(-5))
    assert tp.grid.rank_constraints(result)[0].name == "divergence"
    assert result.details.diverged > 100
    assert any("no AC solution" in warning for warning in result.warnings)
    assert tp.grid.instanton(result)[0].mw == pytest.approx(-100, abs=1)


def test_a_violation_all_around_the_mean_goes_to_the_general_method():
    """Each of four feeders lowers the voltage behind them by the square of its power."""
    bus = [[1, 3, 0, 0, 0, 0, 1, 1, 0, 110, 1, 0, 0], [2, 1, 0, 0, 0, 0, 1, 1, 0, 110, 1, 0, 0.998]]
    bus += [[i, 1, 0, 0, 0, 0, 1, 1, 0, 110, 1, 0, 0] for i in range(3, 7)]
    branch = [[1, 2, 0, 0.02, 0, 0, 0, 0, 0, 0, 1], *([2, i, 0, 0.4, 0, 0, 0, 0, 0, 0, 1] for i in range(3, 7))]
    case = tp.grid.read_case({"baseMVA": 100, "bus": bus, "gen": [[1, 0, 0, 9, -9, 1, 100, 1, 9, 0]], "branch": branch})
    result = run(case, sd=dict.fromkeys(range(3, 7), 13), voltage_limits=True)
    plain = tp.estimate(result.problem, "monte-carlo", seed=1)
    assert "too many directions" in result.explanation
    assert abs(result.probability - plain.probability) < 4 * np.hypot(result.std_error, plain.std_error)
    assert tp.grid.rank_constraints(result)[0].name == "voltage 2"


@pytest.mark.parametrize("measure", ["mva", "current"])
def test_reactive_power_overloads_a_branch_that_dc_finds_idle(measure, agrees):
    """With next to no MW, the sending end carries 20 MVAr when the far one is at 0.9 pu."""
    case, options = two_buses(1e-3, 12, 20), {"random": "loads", "relative_sd": 0.125, "flow_limits": True}
    agrees(run(case, flow_measure=measure, **options), special.ndtr(-(18 - 12) / 1.5))
    assert run(case, model="dc", **options).probability == 0


def test_outages_in_turn_and_by_their_chances(agrees):
    case, options = two_buses(10, lines=2), {"sd": {2: 5}, "voltage_limits": (0.95, None), "outages": "branches"}
    after, intact = (special.ndtr((10 - mw_at(0.95, x)) / 5) for x in (1, 0.5))
    agrees(run(case, **options), after)
    agrees(run(case, outage_rates=0.01, **options), 0.02 * after + 0.98 * intact)


def test_the_screen_of_outages_names_what_it_left_out_and_loses_nothing():
    case, options = tp.grid.read_case("case39"), {"flow_limits": 1.62, "voltage_limits": (0.92, None)} | LOADS
    result = run(case, outages="branches", **options)
    states = result.problem._states
    assert 25 < len(result.details.screened_outages) < len(states) - 1
    assert any("screened out" in warning for warning in result.warnings)
    x = result.problem._model.x_of(np.zeros((2000, 0)), np.random.default_rng(0).standard_normal((2000, 20)))
    plain = np.any([state.flows(x).fails for state in states], axis=0).mean()
    assert 0.01 < plain < 0.9
    assert abs(result.probability - plain) < 4 * np.hypot(result.std_error, (plain * (1 - plain) / 2000) ** 0.5)


@pytest.mark.parametrize(("band", "truth", "cv"), [(False, 5.39e-4, 0.03), ((0.94, 1.065), 1.552e-2, 0.011)])
def test_five_farms_against_millions_of_plain_flows(band, truth, cv, agrees):
    agrees(result := run(tp.grid.read_case("case39"), voltage_limits=band, **WIND), truth, slack=3 * cv)
    assert result.calls + result.gradient_calls < 2000
    assert tp.grid.rank_constraints(result)[0].name == ("voltage 26" if band else "flow 16-21")
    assert all(0 <= own.injected_mw <= 380 + 1e-9 for own in tp.grid.instanton(result) if own.bus in FARMS)


def test_every_flow_is_counted(monkeypatch):
    from tailprob.grid.ac.solver import PowerFlowSolver

    rows, solve = [], PowerFlowSolver.__call__
    monkeypatch.setattr(
        PowerFlowSolver, "__call__", lambda self, powers, start: rows.append(len(powers)) or solve(self, powers, start)
    )
    assert run(tp.grid.read_case("case39"), outages=[3, 9], **WIND).calls == sum(rows)


@pytest.mark.parametrize("max_calls", [3, 60, 200, 400])
def test_a_small_budget_is_kept_and_not_called_converged(max_calls):
    result = tp.estimate(
        tp.grid.limit_violation(tp.grid.read_case("case39"), **WIND), seed=1, max_calls=max_calls, target_cv=0.02
    )
    assert result.calls + result.gradient_calls <= max_calls
    assert result.status != "converged"


def test_the_command_ranks_voltages(cli, tmp_path):
    flags = "case118 --ac --voltage-band 0.936: --random loads --relative-sd 0.1 --participation pmax --seed 1"
    printed = json.loads(cli("grid", *flags.split(), "--json", "--report", "page.html", "--csv", "ranked.csv").stdout)
    assert printed["probability"] == pytest.approx(5.58e-9, rel=0.08)
    assert printed["details"]["constraints"][0]["buses"] == [53]
    assert "in AC" in (tmp_path / "page.html").read_text()
    assert "voltage,53" in (tmp_path / "ranked.csv").read_text()


@pytest.mark.parametrize(
    ("case", "options", "message"),
    [
        (two_buses(150), {"angle_limit": 1}, "base case .* no AC solution"),
        (two_buses(10), {"voltage_limits": True}, "no VMIN or VMAX"),
        (two_buses(10), {"flow_limits": True}, "no flow limits"),
        (two_buses(10), {"voltage_limits": (105, 95)}, "per unit"),
        (two_buses(10), {"angle_limit": 1, "flow_measure": "amps"}, "flow_measure"),
    ],
)
def test_bad_input_is_named(case, options, message):
    with pytest.raises(tp.InputError, match=message):
        run(case, sd={2: 1}, **options)
