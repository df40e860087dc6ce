"""Bounded injections in DC, against integrals and against plain samples of a model that is written out here."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import tailprob as tp

WIND = tp.weibull(shape=2, scale=8)
BUSES = [4, 8, 16, 21, 27]
LOADS = {"random": "loads", "relative_sd": 0.03, "participation": "pmax"}


def power(speed):
    return (speed < 25) * np.clip((speed**3 - 27) / 1701, 0, 1)


def five_farms(mw=380, **options):
    farms = dict.fromkeys(BUSES, tp.grid.wind_farm(mw, WIND))
    options = {"flow_limits": True, "injection_correlation": 0.6} | LOADS | options
    return tp.grid.limit_violation(tp.grid.read_case("case39"), injections=farms, **options)


def overloads(count, mw, limit, correlation=0.6, out=None, unit=None):
    """For plain samples of case39, with a branch or a generator out."""
    case, rng = tp.grid.read_case("case39"), np.random.default_rng(0)
    scores = rng.multivariate_normal(np.zeros(5), correlation + (1 - correlation) * np.eye(5), count)
    changes = -0.03 * rng.standard_normal((count, 39)) * case.bus[:, 2] * (case.bus[:, 1] != 3)
    changes[:, np.array(BUSES) - 1] += mw * power(8 * np.sqrt(-special.log_ndtr(-scores)))
    outputs = case.gen[:, 1] - changes.sum(axis=1, keepdims=True) * case.gen[:, 8] / case.gen[:, 8].sum()
    if unit is not None:
        others = case.gen[:, 8] * (np.arange(10) != unit)
        outputs += outputs[:, [unit]] * (others / others.sum() - (np.arange(10) == unit))
    changes[:, case.gen[:, 0].astype(int) - 1] += outputs
    branch, free = case.branch[np.arange(46) != out], case.bus[:, 1] != 3
    incidence = (np.eye(39)[branch[:, 0].astype(int) - 1] - np.eye(39)[branch[:, 1].astype(int) - 1])[:, free]
    flows = incidence / (branch[:, 3] * np.where(branch[:, 8], branch[:, 8], 1))[:, None]
    mw = (changes - case.bus[:, 2])[:, free] @ (flows @ np.linalg.inv(incidence.T @ flows)).T
    return (np.abs(mw) > limit * branch[:, 5]).any(axis=1)


def check(result, terms):
    assert result.status == "converged"
    assert abs(result.probability - terms.mean()) < 4 * np.hypot(result.std_error, terms.std() / len(terms) ** 0.5)


@given(st.floats(1.2, 4), st.floats(5, 12), st.floats(0.01, 0.99))
def test_a_farms_law_has_its_two_masses(shape, scale, share):
    farm, wind = tp.grid.wind_farm(50, tp.weibull(shape=shape, scale=scale)), stats.weibull_min(shape, scale=scale)
    assert farm.cdf(0) == pytest.approx(wind.cdf(3) + wind.sf(25))
    assert farm.sf(50 - 1e-9) == pytest.approx(wind.cdf(25) - wind.cdf(12), abs=1e-9)
    assert farm.sf(50 * share) == pytest.approx(wind.cdf(25) - wind.cdf((27 + 1701 * share) ** (1 / 3)), rel=1e-4)


def test_one_farm_and_one_gaussian_against_an_integral(triangle, unbiased):
    """Line 1-3 takes 2/3 of bus 1's power and 1/3 of bus 2's."""
    farm = tp.grid.wind_farm(40, WIND)
    problem = tp.grid.limit_violation(triangle(), injections={2: farm}, sd={1: 3}, flow_limits=True)

    def passing(speed):
        return WIND.pdf(speed) * special.ndtr((200 / 3 + 40 / 3 * power(speed) - 90) / 2)

    truth = integrate.quad(passing, 3, 25, points=[12], epsabs=0)[0]
    unbiased([tp.estimate(problem, seed=seed) for seed in range(12)], truth)


def test_five_farms_agree_with_plain_samples_and_fail_in_a_possible_way():
    check(result := tp.estimate(five_farms(420), seed=1), overloads(300_000, 420, 1))
    outputs = {own.bus: own.injected_mw for own in tp.grid.instanton(result) if own.injected_mw is not None}
    assert sorted(outputs) == BUSES
    assert 0 <= min(outputs.values()) < max(outputs.values()) <= 420 + 1e-9
    assert tp.grid.rank_constraints(result)[0].name == "flow 16-21"


def test_a_storm_that_stops_the_farm_is_found(triangle, agrees):
    """Bus 1's load overloads the line only when the farm gives next to nothing, in a wind that is never calm."""
    farm, case = tp.grid.wind_farm(100, tp.normal(15, 2)), triangle(pg=0, load=136)
    result = tp.estimate(tp.grid.limit_violation(case, injections={1: farm}, flow_limits=True), seed=1)
    agrees(result, special.ndtr(-5) + special.ndtr(((27 + 17.01) ** (1 / 3) - 15) / 2))


def test_outages_in_turn_and_by_their_chances():
    parts = [overloads(100_000, 300, 1.25, **own) for own in ({}, {"out": 25}, {"out": 8}, {"unit": 2})]
    listed = [26, 9, "gen 3"]
    check(tp.estimate(five_farms(300, flow_limits=1.25, outages=listed), seed=1), np.any(parts, axis=0))
    rated = five_farms(300, flow_limits=1.25, outages=listed, outage_rates=[0.1, 0.2, 0.3])
    check(tp.estimate(rated, seed=1), np.dot([0.4, 0.1, 0.2, 0.3], parts))
    with pytest.raises(tp.InputError, match='"auto"'):
        tp.estimate(rated, "monte-carlo")


def test_a_limit_beyond_the_farms_reach_is_never_violated(triangle):
    problem = tp.grid.limit_violation(triangle(), injections={1: tp.grid.wind_farm(34, WIND)}, flow_limits=True)
    assert ((result := tp.estimate(problem, seed=1)).probability, result.status) == (0, "converged")


def test_the_scale_at_a_target(triangle):
    problem = tp.grid.limit_violation(
        triangle(), injections={1: tp.uniform(lower=0, upper=10)}, sd={2: 6}, flow_limits=True
    )
    found = tp.solve(problem, "scale", (0, 5), probability=1e-3, seed=1)
    risks = [
        integrate.quad(lambda mw, s=s: special.ndtr((2 * (100 + s * mw) / 3 - 90) / 2) / 10, 0, 10)[0]
        for s in found.interval
    ]
    assert 0.9 * risks[0] < 1e-3 < 1.1 * risks[1] < 3e-3


def test_gaussian_injections_that_imply_impossible_output_point_to_farms():
    options = {"mean": dict.fromkeys(BUSES, 114), "sd": dict.fromkeys(BUSES, 120), "participation": "pmax"}
    for correlation, fault in (
        (None, "under 0 MW 17% of the time"),
        ((BUSES, 0.6 + 0.4 * np.eye(5)), "violation has -"),
    ):
        problem = tp.grid.limit_violation(
            tp.grid.read_case("case39"), flow_limits=1.4, correlation=correlation, **options
        )
        assert any(fault in warning and "wind_farm" in warning for warning in tp.estimate(problem, seed=1).warnings)


def test_records_keep_their_masses_and_their_dependence(write):
    scores = np.random.default_rng(1).multivariate_normal(np.zeros(5), 0.6 + 0.4 * np.eye(5), 20_000)
    rows = (420 * power(8 * np.sqrt(-special.log_ndtr(-scores)))).round(2).astype(str)
    path = write("output.csv", "\n".join(map(",".join, [list(map(str, BUSES)), *rows])))
    problem = tp.grid.limit_violation(tp.grid.read_case("case39"), injections=path, flow_limits=True, **LOADS)
    assert tp.estimate(problem, seed=1).probability == pytest.approx(overloads(300_000, 420, 1).mean(), rel=0.25)


def test_a_copula_joins_the_farms(triangle, agrees):
    farms, copula = dict.fromkeys([1, 2], tp.uniform(lower=0, upper=30)), tp.Copula("clayton", ["1", "2"], tau=0.5)
    problem = tp.grid.limit_violation(triangle(), injections=farms, injection_correlation=copula, flow_limits=True)

    def passing(u):
        v = (70 - 60 * u) / 30
        return 1 - u**-3 * (u**-2 + v**-2 - 1) ** -1.5

    agrees(tp.estimate(problem, seed=1), integrate.quad(passing, 2 / 3, 1)[0])


def test_the_command_reads_farms_and_curves(cli, write, tmp_path):
    write(
        "curve.csv",
        "Wind speed (m/s);Power (kW)\r\n"
        + "".join(f"{v:g};{3000 * power(v):.1f}\r\n".replace(".", ",") for v in np.arange(3, 24.9, 0.25)),
    )
    write(
        "farms.csv",
        "Bus,Capacity (MW),Shape,Scale,Curve,Cut-out\n" + "".join(f"{bus},420,2,8,curve.csv,25\n" for bus in BUSES),
    )
    flags = "--injections farms.csv --injection-correlation 0.6 --random loads --relative-sd 0.03 --participation pmax"
    outputs = (
        "--flow-limits --seed 1 --json --csv ranked.csv --instanton-csv worst.csv --report page.html --save r.json"
    )
    printed = json.loads(cli("grid", "case39", *flags.split(), *outputs.split()).stdout)
    assert printed["probability"] == pytest.approx(tp.estimate(five_farms(420), seed=2).probability, rel=0.1)
    assert "injected_mw" in (tmp_path / "worst.csv").read_text()
    assert "a wind farm of 420 MW" in (tmp_path / "page.html").read_text()
    assert tp.grid.rank_constraints(tp.Result.load(tmp_path / "r.json"))[0].name == "flow 16-21"


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: {"injections": {77: tp.grid.wind_farm(5, WIND)}}, "77"),
        (
            lambda: {"injections": {1: tp.grid.wind_farm(5, WIND, curve={3: 0, 4: -1, 9: 5})}},
            "negative: -1 at a speed of 4",
        ),
        (lambda: {"injections": {1: tp.grid.wind_farm(5, WIND, cut_in=13)}}, "cut_in < rated"),
        (lambda: {"injections": {1: 30}}, "Give a fixed one as mean"),
        (lambda: {"injections": {1: [1.0, np.nan] * 20}}, "gaps"),
        (lambda: {"injections": {1: WIND, 2: WIND}, "injection_correlation": 1.2}, "between -1 and 1"),
        (lambda: {"sd": {1: 3}, "injection_correlation": 0.5}, "needs injections"),
        (lambda: {"sd": {1: 3}, "voltage_limits": True}, 'model="ac"'),
    ],
)
def test_bad_input_is_named(triangle, build, message):
    with pytest.raises(tp.InputError, match=message):
        tp.grid.limit_violation(triangle(), flow_limits=True, **build())
