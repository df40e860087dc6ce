import csv
from pathlib import Path

import numpy as np
import pytest
from scipy import special

import tailprob as tp

# Computed apart from this package, by ALOE with 200,000 samples on MATPOWER's DC model.
with Path(__file__).with_name("references.csv").open() as file:
    REFERENCES = list(csv.DictReader(file))
OHMS_AND_KW = """
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
    VA, BASE_KV] = idx_bus;
[F_BUS, T_BUS, BR_R, BR_X] = idx_brch;
Vbase = mpc.bus(1, BASE_KV) * 1e3;  Sbase = mpc.baseMVA * 1e6;
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (Vbase^2 / Sbase);
mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;
"""


def solve(case, **options):
    return tp.estimate(tp.grid.limit_violation(case, **options), seed=1)


def flow_probability(case, **uncertainty):
    return solve(case, flow_limits=True, **uncertainty or {"sd": {1: 10}}).probability


@pytest.mark.parametrize("row", REFERENCES, ids=lambda row: row["case"])
def test_the_references(row):
    limit = {"flow_limits": True} if row["limit"] == "RATE_A" else {"angle_limit": float(row["limit"])}
    result = solve(tp.grid.read_case(row["case"]), random=row["random"], relative_sd=float(row["relative_sd"]), **limit)
    problem, expected = result.problem, float(row["probability"])
    assert (len(problem.random_buses), problem.constraint_count) == (int(row["random_buses"]), int(row["half_spaces"]))
    assert problem.bounds == pytest.approx((float(row["largest"]), float(row["union_bound"])), rel=1e-5, abs=0)
    assert (
        abs(result.probability - expected) <= 4 * np.hypot(result.std_error, float(row["std_error"])) + 1e-4 * expected
    )


@pytest.mark.parametrize(
    ("changes", "slope", "offset"),
    [
        ({}, 2 / 3, 0),
        ({"shift": np.degrees(0.03)}, 2 / 3, -10),
        ({"tap": 1.25}, 8 / 13, 0),
        ({"r": 0.1}, 2 / 3, 0),
        ({"kv": 0}, 2 / 3, 0),
        ({"x": -0.05}, 4 / 3, 0),
        ({"x": 0}, 1, 0),
        ({"x": 12.1, "others": 12.1, "load": 20_000, "pg": 120, "tail": OHMS_AND_KW}, 2 / 3, 0),
        (
            {
                "buses": "7 4 50 0 0 0 1 1 0 0 1 1.1 0.9",
                "branches": "1 7 0 1 0 1 0 0 0 0 1 0 0; 1 3 0 1 0 1 0 0 0 0 0 0 0",
            },
            2 / 3,
            0,
        ),
        ({"tail": "mpc.dcline = [1 3 1 15 15 0 0 1 1 0 0 0 0 0 0 0 0];"}, 2 / 3, -10),
        ({"tail": "mpc.bus(1, 5) = 15;"}, 2 / 3, -10),
    ],
)
def test_the_triangle(triangle, changes, slope, offset):
    result = solve(triangle(**changes), sd={1: 10}, flow_limits=True)
    worst = tp.grid.rank_constraints(result)[0]
    assert (worst.name, worst.base_value, worst.sd) == (
        "flow 1-3",
        pytest.approx(100 * slope + offset),
        pytest.approx(10 * slope),
    )
    assert result.probability == pytest.approx(special.ndtr((100 * slope + offset - 90) / (10 * slope)), rel=1e-7)


def test_power_limits_in_any_combination(triangle):
    case, sd = triangle(), {1: 10}
    assert solve(case, sd=sd, power_limits=True).probability == pytest.approx(special.ndtr(-4))
    assert solve(case, sd=sd, slack_limits=True).probability == pytest.approx(special.ndtr(-3.5))
    result = solve(case, sd=sd, slack_limits=True, power_limits=True, angle_limit="0.088rad", flow_limits=1.1)
    assert result.interval(0.9999)[0] <= special.ndtr(-3.2) <= result.interval(0.9999)[1]
    assert [c.kind for c in tp.grid.rank_constraints(result)[:4]] == ["angle", "slack", "power", "flow"]


def test_every_form_of_uncertainty(triangle, write):
    case, covariance = triangle(), np.array([[64, 48], [48, 144]])
    expected = special.ndtr(-70 / np.sqrt([2, 1] @ covariance @ [2, 1]))
    sd = write("sd.csv", "Wind farms\r\nBus;SD (MW)\r\n2;12,0\r\n1;8\r\n", "utf-16")
    assert flow_probability(case, sd=sd, correlation=write("c.csv", ",2,1\n2,1,\n1,0.5,1\n")) == pytest.approx(expected)
    assert flow_probability(case, sd={1: 8, 2: 12}, correlation=([1, 2], [[1, 0.5], [0.5, 1]])) == pytest.approx(
        expected
    )
    errors = np.sqrt(1.5) * np.vstack([np.eye(2), -np.eye(2)]) @ np.linalg.cholesky(covariance).T + 3
    history = write("e.csv", "time,bus 1,bus 2\n" + "".join(f"0{i}:00,{a},{b}\n" for i, (a, b) in enumerate(errors)))
    assert flow_probability(case, forecast_errors=history) == pytest.approx(expected)
    assert flow_probability(case, forecast_errors={1: [-5, 0, 5], 2: [-10, 0, 10]}) == pytest.approx(special.ndtr(-3.5))
    assert flow_probability(triangle(pg=80, load=-60), random="both", relative_sd=0.1) == pytest.approx(
        special.ndtr(0.5)
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [("time,farm,2\na,1,2\nb,3,5", "line 1: 'farm' is not a bus"), ("time,1\na,1\nb,3\nTotal,4", "line 4.*sums up")],
)
def test_forecast_errors_lose_no_column_and_gain_no_row(triangle, write, text, message):
    with pytest.raises(tp.InputError, match=message):
        flow_probability(triangle(), forecast_errors=write("e.csv", text))


def test_the_instanton_and_the_tables(triangle, tmp_path):
    result = solve(triangle(), sd={1: 10, 2: 10}, flow_limits=True)
    assert [(i.bus, i.mw) for i in tp.grid.instanton(result)] == [(1, pytest.approx(128)), (2, pytest.approx(14))]
    tp.grid.write_constraints(result, tmp_path / "out.csv")
    with (tmp_path / "out.csv").open() as file:
        first = next(csv.DictReader(file))
    assert (first["from_bus"], first["to_bus"], float(first["limit"]), float(first["share"])) == ("1", "3", 90, 1)


def test_a_violated_base_case_is_reported_first(triangle):
    result = solve(triangle(rate=60), sd={1: 10}, flow_limits=True)
    assert "base case already violates 1 constraint" in result.warnings[0]
    assert tp.grid.rank_constraints(result)[0].violated_in_base_case


@pytest.mark.parametrize(("rate", "expected"), [(5, special.ndtr(-3.5)), (4.9, 1)])
def test_a_branch_that_nothing_random_reaches(triangle, rate, expected):
    case = triangle(buses="4 1 5 0 0 0 1 1 0 0 1 1.1 0.9", branches=f"3 4 0 0.3 0 {rate} 0 0 0 0 1 0 0")
    assert flow_probability(case) == pytest.approx(expected)


def test_a_sweep_matches_single_runs_and_general_methods_agree(agrees):
    case, options = tp.grid.read_case("case1354pegase"), {"random": "loads", "relative_sd": 0.3}
    for problem, limit in zip(tp.grid.limit_sweep(case, angle_limits=["25deg", 0.5], **options), ["25deg", 0.5]):
        assert problem.bounds == pytest.approx(
            tp.grid.limit_violation(case, angle_limit=limit, **options).bounds, rel=1e-7, abs=0
        )
    agrees(tp.estimate(problem, "design-point", seed=1), tp.estimate(problem, seed=1).probability, slack=0.02)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"buses": "8 1 5 0 0 0 1 1 0 0 1 1.1 0.9"}, {}, "island of bus 8.*no slack"),
        ({"x": 0, "others": 0}, {}, "branch 1-2.*zero reactance"),
        ({"rate": 0}, {}, "RATE_A is 0"),
        ({}, {"sd": "bus,sd\n1,3\n44,2\n"}, r"sd\.csv, line 3.*no bus 44"),
        ({}, {"sd": "bus,sd\n1,3\n1,2\n"}, "line 3.*twice"),
        ({}, {"sd": "bus,sd (kW)\n1,3\n"}, "not in MW"),
        ({}, {"angle_limit": "30"}, "unit"),
        ({}, {"random": "loads"}, "in one way"),
    ],
)
def test_mistakes_are_named(triangle, write, changes, options, message):
    if "sd" in options:
        options = {"sd": write("sd.csv", options["sd"])}
    with pytest.raises(tp.InputError, match=message):
        solve(triangle(**changes), **{"sd": {1: 10}, "flow_limits": True} | options)
