"""Outages, shared balancing, new injections and dispatch, against closed forms and a fresh solution of each outage."""

import json
import warnings
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import tailprob as tp
from tailprob.grid.contingencies.outage_screening import log_wedge

AT_BUS_1 = {"sd": {1: 10}, "flow_limits": True}


def run(case, **options):
    return tp.estimate(tp.grid.limit_violation(case, **options), target_cv=0.01, seed=1)


@pytest.fixture
def rated(triangle):
    """Every line is limited to 140 MW."""
    case = triangle()
    case.branch[:, 5] = 140
    return case


@pytest.fixture(scope="module")
def rts():
    return tp.grid.read_case("case24_ieee_rts")


def pypower(solver, case, **tables):
    from pypower import api

    gen = np.pad(case.gen, ((0, 0), (0, max(0, 21 - case.gen.shape[1]))))
    given = {"version": "2", "baseMVA": case.base_mva, "bus": case.bus, "gen": gen, "branch": case.branch} | tables
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return getattr(api, solver)(given, api.ppoption(VERBOSE=0, OUT_ALL=0))


def test_two_buses_share_the_balance(triangle, write, agrees):
    table = write("shares.csv", "Bus;Participation (%)\r\n2;50\r\n3;50\r\n")
    for participation in ({2: 1, 3: 1}, table):
        agrees(run(triangle(), participation=participation, **AT_BUS_1), 1.53e-6, slack=3e-3)


def test_the_triangle_after_any_outage_and_by_their_chances(rated, agrees):
    result = run(rated, outages="branches", **AT_BUS_1)
    agrees(result, 3.167e-5)
    assert "flow 1-3 after the loss of 1-2" in [c.name for c in tp.grid.rank_constraints(result)]
    assert tp.grid.instanton(result)[0].mw == pytest.approx(140)
    agrees(run(rated, outages="branches", outage_rates=1e-3, **AT_BUS_1), 9.5e-8)
    agrees(run(rated, outage_rates={(3, 1): 0.02, "1-2": 0.01}, **AT_BUS_1), 0.03 * 3.167e-5)


@pytest.mark.parametrize(("participation", "truth"), [(None, 2.181e-6), ("pmax", 2.212e-9)])
def test_the_24_bus_system(rts, participation, truth, agrees):
    options = {"random": "loads", "relative_sd": 0.1, "flow_limits": 1.25, "outages": "branches"}
    result = run(rts, participation=participation, **options)
    agrees(result, truth)
    assert result.problem.skipped_outages == ("7-8",)
    assert "split the network is left out: 7-8." in result.warnings[0]


@pytest.mark.parametrize("name", ["case9", "case30", "case39", "case89pegase", "case300"])
def test_flows_after_outages_are_those_of_a_fresh_solution(name):
    case = tp.grid.read_case(name)
    case.branch[3::7, 8], case.branch[1::5, 9], case.branch[:, 5] = 1.07, 4.0, 1e7
    rows = np.random.default_rng(0).permutation(len(case.branch))[:12].tolist()
    compared = 0
    for row in rows:
        # With a rating of next to nothing, every flow is listed as violated, with its value.
        case.branch[:, 6] = 1e-4
        options = {"outages": [row + 1], "outage_rating": "B", "flow_limits": True, "set_aside": True}
        result = run(case, random="loads", relative_sd=0.1, **options)
        if result.problem.skipped_outages:
            continue
        case.branch[row, 10] = 0
        theirs = pypower("rundcpf", case)[0]["branch"][:, 13]
        case.branch[row, 10], pairs = 1, result.problem.constraints.violated
        listed = result.problem.constraints.described(pairs, np.zeros(len(pairs)))
        assert [c.base_value for c in listed] == pytest.approx([theirs[c.row - 1] for c in listed], abs=1e-6)
        compared += len(listed)
    assert compared > len(case.branch)


def by_fresh_networks(case, outages, **options):
    """Each outage's own probability, from a case in which that element is out of service."""
    for table, row, column in outages:
        changed = getattr(case, table).copy()
        changed[row, column] = 0
        yield run(replace(case, **{table: changed}), **options)


@pytest.mark.parametrize("participation", [None, "pmax"])
def test_outages_by_their_chances_sum_up_the_separate_networks(rts, participation, agrees):
    options = {"random": "loads", "relative_sd": 0.15, "flow_limits": 1.05, "participation": participation}
    rates = {5: 0.1, 10: 0.02, 25: 0.01, 27: 0.03}
    parts = [run(rts, **options), *by_fresh_networks(rts, [("branch", row - 1, 10) for row in rates], **options)]
    truth = np.dot([1 - sum(rates.values()), *rates.values()], [part.probability for part in parts])
    agrees(run(rts, outage_rates=rates, **options), truth, slack=0.02)


@pytest.mark.parametrize("random", ["loads", "generators"])
def test_a_lost_generator_is_made_up_by_the_others(rts, random):
    options = {"random": random, "relative_sd": 0.2, "flow_limits": True, "participation": "pmax"}
    after = run(rts, outage_rates={"gen 23": 1.0}, **options)
    gen = rts.gen.copy()
    lost, gen[22, 7] = gen[22, 1], 0
    # The same by hand: the unit is off, and a demand of its size, shared by the others, stands in for its loss.
    bus = rts.bus.copy()
    bus[17, 4] -= lost
    (by_hand,) = [run(replace(rts, gen=gen, bus=bus), mean={18: -lost}, **options)]
    ours, theirs = (tp.grid.rank_constraints(result)[0] for result in (after, by_hand))
    assert (ours.row, ours.outage) == (theirs.row, "gen 23")
    assert (ours.base_value, ours.sd) == pytest.approx((theirs.base_value, theirs.sd))


def test_screening_loses_nothing_among_many_outages(agrees):
    """The union of every pair, written out in full from fresh networks."""
    case, normals, gaps = tp.grid.read_case("case118"), [], []
    options = {"random": "loads", "relative_sd": 0.3, "angle_limit": "48deg"}
    problem = tp.grid.limit_violation(case, outages="branches", **options)
    names, buses = problem.constraints.screen.network.names, np.array(problem.random_buses) - 1
    incidence = np.eye(118)[case.branch[:, 0].astype(int) - 1] - np.eye(118)[case.branch[:, 1].astype(int) - 1]
    b, free = 1 / (case.branch[:, 3] * np.where(case.branch[:, 8], case.branch[:, 8], 1)), case.bus[:, 1] != 3
    net = np.bincount(case.gen[:, 0].astype(int) - 1, case.gen[:, 1], 118) - case.bus[:, 2]
    for out in (row for row in range(-1, len(b)) if row < 0 or names.branch(row) not in problem.skipped_outages):
        rows = incidence[np.arange(len(b)) != out][:, free]
        slopes = rows @ np.linalg.inv(rows.T * b[np.arange(len(b)) != out] @ rows) / 100
        spread = slopes[:, np.searchsorted(np.flatnonzero(free), buses)] * 0.3 * case.bus[buses, 2]
        normals += [spread, -spread]
        gaps += [np.radians(48) - slopes @ net[free], np.radians(48) + slopes @ net[free]]
    whole = tp.estimate(tp.HalfSpaces(np.vstack(normals), np.concatenate(gaps)), target_cv=0.002, seed=2)
    assert problem.constraint_count == sum(map(len, gaps))
    agrees(tp.estimate(problem, target_cv=0.005, seed=1), whole.probability, slack=0.008)


@given(st.floats(-2, 6), st.floats(0, 2), st.floats(-0.95, 0.9999))
def test_the_bound_on_what_a_half_space_adds_holds(nearest, further, rho):
    z = np.linspace(nearest + further, nearest + further + 12, 40_001)
    exact = np.trapezoid(stats.norm.pdf(z) * special.ndtr((nearest - rho * z) / np.sqrt(1 - rho**2)), z)
    assert np.exp(log_wedge(z[:1], nearest, np.array([rho]))[0]) >= exact * (1 - 1e-3) - 1e-300


def test_parallel_circuits_and_branches_without_reactance(triangle, agrees):
    case = triangle(branches="1 3 0 0.1 0 90 0 0 0 0 1 -360 360;")
    result = run(case, outages=[(1, 3, 2)], **AT_BUS_1)
    agrees(result, 2.326e-4)
    assert tp.grid.rank_constraints(result)[0].name == "flow 1-3#1 after the loss of 1-3#2"
    tied = triangle(branches="1 2 0 0 0 0 0 0 0 0 1 -360 360;")
    agrees(run(tied, outages=["1-2#2"], **AT_BUS_1), 2.326e-4)


def test_the_rating_after_an_outage_and_pairs_that_are_set_aside(triangle, agrees):
    case = triangle()
    assert run(case, outages="branches", **AT_BUS_1).probability > 0.8
    result = run(case, outages="branches", set_aside=True, **AT_BUS_1)
    agrees(result, 2.326e-4)
    aside = [c.name for c in tp.grid.rank_constraints(result) if c.is_set_aside]
    assert aside == ["flow 1-3 after the loss of 1-2", "flow 1-3 after the loss of 2-3"]
    case.branch[2, 7] = 130
    agrees(run(case, outages="branches", outage_rating="C", **AT_BUS_1), special.ndtr(-3))


def test_each_island_balances_itself(triangle, agrees):
    buses = "4 3 0 0 0 0 1 1 0 110 1 1.1 0.9;\n5 1 0 0 0 0 1 1 0 110 1 1.1 0.9;\n"
    case = triangle(buses=f";{buses}", branches="4 5 0 0.1 0 500 0 0 0 0 1 -360 360;")
    agrees(run(case, participation={2: 1, 3: 1, 5: 98}, **AT_BUS_1), 1.53e-6, slack=3e-3)


def test_the_most_wind_that_a_site_can_take(triangle, agrees, cli, write, tmp_path):
    case = triangle(pg=0)
    farm = tp.grid.limit_violation(case, mean={1: 100}, **AT_BUS_1)
    agrees(tp.estimate(farm, seed=1), 2.326e-4)
    agrees(run(case, mean={1: 100}, participation={2: 1, 3: 1}, **AT_BUS_1), special.ndtr(-8))
    curve = tp.sweep(farm, {"scale": [0, 0.9, 1.1]}, seed=1)
    assert curve.reliability_indices[1:] == pytest.approx([(135 - 90) / 9, (135 - 110) / 11])
    write("farm.csv", "bus,mean,sd\n1,100,10\n")
    arguments = "grid", "triangle.m", "--sd", "farm.csv", "--flow-limits", "--scale", "0:3", "--probability", "1e-6"
    found = json.loads(cli(*arguments, "--json", "--report", "r.html").stdout)
    assert found["value"] == pytest.approx(135 / (100 - 10 * special.ndtri(1e-6)), abs=1e-3)
    assert "100 MW at bus 1" in (tmp_path / "r.html").read_text()


@pytest.mark.parametrize("name", ["case30", "case30pwl", "case24_ieee_rts", "pglib_opf_case118_ieee__api"])
def test_a_dispatch_costs_what_pypowers_does(name):
    case = tp.grid.read_case(name)
    theirs = pypower("rundcopf", case, gencost=case.gencost)
    assert theirs["success"]
    assert tp.grid.dispatch(case).dispatch_cost == pytest.approx(theirs["f"], rel=1e-6)


def test_a_dispatch_with_a_margin_makes_an_overloaded_case_useful():
    case, options = tp.grid.read_case("pglib_opf_case118_ieee"), {"random": "loads", "relative_sd": 0.02}
    assert run(case, flow_limits=True, **options).probability > 0.99
    result = run(case, flow_limits=True, dispatch=0.15, **options)
    assert 0 < result.probability < 0.05
    flows = pypower("rundcpf", result.problem.case)[0]["branch"][:, 13]
    assert (np.abs(flows) / case.branch[:, 5]).max() == pytest.approx(0.85)


def test_the_command_takes_the_same_words(cli, write, tmp_path):
    write("rates.csv", "Outages\r\n\r\nFrom;To;Circuit;Rate [%]\r\n15;21;2;0,5\r\n6;10;;1,5\r\n", "utf-16")
    arguments = "grid", "case24_ieee_rts", "--random", "loads", "--relative-sd", 0.1, "--flow-limits", "--seed", 1
    printed = cli(*arguments, "--outage-rates", "rates.csv", "--participation", "pmax", "--csv", "c.csv").stdout
    assert "flow 2-6 after the loss of 6-10" in printed
    assert "6-10" in (tmp_path / "c.csv").read_text()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"outages": [(1, 9)]}, r"no branch or generator \(1, 9\)"),
        ({"outages": "brunches"}, "Did you mean 'branches'"),
        ({"outages": "branches", "outage_rates": 0.4}, "sum to 1.2"),
        ({"outages": [1, 2], "outage_rates": {1: 0.1}}, "no chance for 2-3"),
        ({"outage_rating": "B"}, "needs outages"),
        ({"participation": {2: -1}}, "Bus 2 has a negative"),
        ({"mean": {7: 5}}, "no bus 7"),
        ({"dispatch": True}, "no gencost"),
        ({"outage": "branches"}, "Did you mean 'outages'"),
    ],
)
def test_mistakes_are_named(triangle, options, words):
    with pytest.raises(tp.InputError, match=words):
        tp.grid.limit_violation(triangle(), **AT_BUS_1, **options)
