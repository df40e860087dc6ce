"""Means given failure, against closed forms."""

import json
import math

import numpy as np
import pytest
from scipy import special, stats

import tailprob as tp

Z = -special.ndtri(1e-5)
TAILS = {
    "normal": (stats.norm(), stats.norm.pdf(Z) / 1e-5),
    "lognormal": (stats.lognorm(1), math.exp(0.5) * special.ndtr(1 - Z) / 1e-5),
    "pareto": (stats.pareto(3), 1.5 * 1e5 ** (1 / 3)),
}


def holds(mean, truth):
    low, high = mean.interval(0.9999)
    return low <= truth <= high and high - low < abs(truth)


@pytest.mark.parametrize("name", TAILS)
def test_a_shortfall(name):
    law, truth = TAILS[name]
    assert holds(tp.find_threshold(tp.Problem(lambda x: -x[:, 0], [law]), 1e-5, seed=1).shortfall, -truth)


def test_a_tail_without_a_mean_is_called_so():
    mean = tp.find_threshold(tp.Problem(lambda x: -x[:, 0], [stats.pareto(1)]), 1e-5, seed=1).shortfall
    assert (mean.heavy_tail, mean.interval()[0]) == ("lower", -math.inf)
    assert "too heavy" in str(mean)


@pytest.mark.parametrize("method", ["auto", "subset", "design-point"])
def test_means_given_failure_cost_no_call(method):
    calls = []

    def margin(R, S):
        calls.append(np.size(R))
        return R - S

    result = tp.estimate(tp.Problem(margin, {"R": tp.normal(5, 1), "S": tp.normal(0, 1)}), method, seed=1)
    before, beta = len(calls), 5 / math.sqrt(2)
    shift = stats.norm.pdf(beta) / special.ndtr(-beta) / math.sqrt(2)
    assert holds(tp.expectation(result, "S"), shift)
    assert holds(tp.expectation(result, lambda R, S: R + S), 5)
    assert holds(tp.expectation(result, "1 - g"), 2 * shift - 4)
    assert len(calls) == before


def test_a_quantity_that_has_no_mean_here_is_refused():
    problem = tp.Problem("3 - x", {"x": tp.normal(0, 1)})
    result = tp.estimate(problem, seed=1)
    with pytest.raises(tp.InputError, match="no finite value"):
        tp.expectation(result, "log(3.2 - x)")
    with pytest.raises(tp.InputError, match="'y'"):
        tp.expectation(result, "y")
    with pytest.raises(tp.InputError, match="samples"):
        tp.expectation(tp.estimate(problem, "form"), "x")


def test_the_command_line_gives_both(cli, tmp_path):
    text = '[inputs]\nx = { distribution = "normal", mean = 0, sd = 1 }\n[model]\nformula = "3 - x"\n'
    (tmp_path / "s.toml").write_text(text)
    mean = json.loads(cli("run", "s.toml", "--seed", 1, "--expect", "x", "--json").stdout)["expectations"]["x"]
    assert abs(mean["value"] - stats.norm.pdf(3) / special.ndtr(-3)) < 4 * mean["std_error"]
    assert "'y'" in cli("run", "s.toml", "--expect", "y", code=2).stderr
    mean = json.loads(cli("run", "s.toml", "--target-probability", 1e-5, "--seed", 1, "--json").stdout)["shortfall"]
    assert abs(mean["value"] - 3 + TAILS["normal"][1]) < 4 * mean["std_error"]
