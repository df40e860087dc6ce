"""The cheapest dispatch for a risk, against a closed form and against flat margins."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import special

import tailprob as tp

LOADS = {"random": "loads", "relative_sd": 0.03}


def risk(case, **options):
    return tp.estimate(
        tp.grid.limit_violation(case, **{"flow_limits": True} | options), seed=7, target_cv=0.01
    ).probability


def test_the_cheap_generator_gives_what_the_line_allows(triangle):
    """Line 1-3 takes 2/3 of bus 1's power and 1/3 of bus 2's."""
    case = replace(triangle(), gencost=np.array([[2, 0, 0, 2, 10, 0], [2, 0, 0, 2, 20, 0]], float))
    case.bus[2, 2] = 200
    output = tp.grid.dispatch(case, probability=1e-5, sd={2: 15}).gen[0, 1]
    assert 0.93e-5 <= special.ndtr((2 * output / 3 - 90) / 5) <= 1e-5


def test_it_meets_the_target_for_less_than_a_flat_margin():
    case = tp.grid.read_case("pglib_opf_case118_ieee")
    found = tp.grid.dispatch(case, probability=1e-4, **LOADS)
    assert 0.9e-4 < risk(found, **LOADS) <= 1e-4
    too_small = tp.grid.dispatch(case, 0.065)
    assert risk(too_small, **LOADS) > 1e-4
    assert found.dispatch_cost < too_small.dispatch_cost


@pytest.mark.parametrize(
    "options",
    [
        {"outages": "all", "flow_limits": 1.5, "participation": "pmax"},
        {"outages": "branches", "outage_rates": 1e-3, "flow_limits": 1.35},
        {"power_limits": True, "participation": "pmax"},
        {"injections": {21: tp.grid.wind_farm(500, tp.weibull(shape=2, scale=8))}},
    ],
)
def test_with_outages_generators_limits_and_wind(options):
    assert 0.85e-4 < risk(tp.grid.read_case("case39"), dispatch_risk=1e-4, **LOADS | options) < 1.02e-4


def test_a_target_that_no_dispatch_meets_is_refused_with_the_reason():
    case = tp.grid.read_case("pglib_opf_case118_ieee")
    with pytest.raises(tp.InputError, match=r"The safest has .* flow \d+-\d+"):
        tp.grid.dispatch(case, probability=1e-4, random="loads", relative_sd=0.3)
    with pytest.raises(tp.InputError, match="not both"):
        tp.grid.dispatch(case, 0.1, probability=1e-4, **LOADS)


def test_the_command_gives_the_dispatch_and_the_case_has_the_farms(cli, write):
    write("farms.csv", "bus,capacity,shape,scale\n8,20,2,8\n")
    arguments = "grid", "case30", "--injections", "farms.csv", "--random", "loads", "--relative-sd", 0.03
    arguments += "--flow-limits", "--dispatch-risk", 1e-3, "--seed", 1
    dispatch, case = json.loads(cli(*arguments, "--json").stdout)["dispatch"], tp.grid.read_case("case30")
    farm = tp.grid.wind_farm(20, tp.weibull(shape=2, scale=8))
    assert sum(unit["mw"] for unit in dispatch["generators"]) == pytest.approx(case.bus[:, 2].sum() - farm.mean())
    assert f"at a cost of {dispatch['cost']:,.0f}" in cli(*arguments).stdout
    options = {"random": "loads", "relative_sd": 0.03, "flow_limits": True, "dispatch_risk": 1e-3}
    dispatched = tp.grid.limit_violation(case, injections={8: farm}, **options).case
    assert dispatched.gen[:, 1].sum() == pytest.approx(dispatched.bus[:, 2].sum())
