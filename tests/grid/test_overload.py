"""The mean overload given a violation, against closed forms and plain samples."""

import json
import re

import numpy as np
import pytest
from scipy import stats

import tailprob as tp


def check(problem, truth, error=0.0):
    mean = tp.grid.overload(tp.estimate(problem, seed=1))
    assert abs(mean.value - truth) < 4 * np.hypot(mean.std_error, error) < 0.5 * truth


def test_gaussian_injections(triangle):
    """Line 1-3 takes 2/3 of bus 1's power, so it is full at 3.5 standard deviations."""
    excess = 20 / 3 * (stats.norm.pdf(3.5) / stats.norm.sf(3.5) - 3.5)
    check(tp.grid.limit_violation(triangle(), sd={1: 10}, flow_limits=True), excess)


def test_wind(triangle):
    farm, rng = tp.grid.wind_farm(40, tp.weibull(shape=2, scale=8)), np.random.default_rng(0)
    over = 2 / 3 * rng.normal(100, 8, 10**6) + farm.ppf(rng.random(10**6)) / 3 - 90
    over = over[over > 0]
    problem = tp.grid.limit_violation(triangle(), injections={2: farm}, sd={1: 8}, flow_limits=True)
    check(problem, over.mean(), over.std() / len(over) ** 0.5)


def test_in_ac():
    """Through a reactance of 0.5, a load of P MW takes 200 sin(asin(P / 100) / 2) MVA from the slack."""
    bus = [[1, 3, 0, 0, 0, 0, 1, 1, 0, 110, 1, 0, 0], [2, 1, 40, 0, 0, 0, 1, 1, 0, 110, 1, 0, 0]]
    tables = {
        "bus": bus,
        "gen": [[1, 0, 0, 999, -999, 1, 100, 1, 999, 0]],
        "branch": [[1, 2, 0, 0.5, 0, 60, 0, 0, 0, 0, 1]],
    }
    problem = tp.grid.limit_violation(
        tp.grid.read_case({"baseMVA": 100} | tables), sd={2: 5}, flow_limits=True, model="ac"
    )
    full = 100 * np.sin(2 * np.arcsin(0.3))
    check(
        problem,
        stats.norm(40, 5).expect(lambda p: 200 * np.sin(np.arcsin(p / 100) / 2) - 60, lb=full, ub=99, conditional=True),
    )


def test_without_flow_limits_there_is_none(triangle):
    result = tp.estimate(tp.grid.limit_violation(triangle(), sd={1: 10}, angle_limit="5deg"), seed=1)
    with pytest.raises(tp.InputError, match="flow limit"):
        tp.grid.overload(result)


def test_the_command_line_gives_it(cli):
    arguments = ("grid", "case39", "--random", "loads", "--relative-sd", 0.05, "--flow-limits", "--seed", 1)
    mean = json.loads(cli(*arguments, "--json").stdout)["overload"]
    printed = re.search(r"overload.*?([\d.]+) MW", cli(*arguments).stdout)
    assert float(printed[1]) == pytest.approx(mean["value"], rel=5e-3)
