import json

import numpy as np
import pytest
from scipy import special, stats

import tailprob as tp

LOADS = stats.gumbel_r(100, 20).rvs(80, random_state=2)


@pytest.mark.parametrize(
    ("family", "kind", "fixed"),
    [
        ("normal", stats.norm, {}),
        ("lognormal", stats.lognorm, {"floc": 0}),
        ("gumbel", stats.gumbel_r, {}),
        ("weibull", stats.weibull_min, {"floc": 0}),
        ("gamma", stats.gamma, {"floc": 0}),
        ("exponential", stats.expon, {"floc": 0}),
        ("gev", stats.genextreme, {"loc": 100, "scale": 20}),
    ],
)
def test_a_fit_is_scipys_maximum_of_the_likelihood(family, kind, fixed):
    theirs = kind(*kind.fit(LOADS, *[0.0] * (family == "gev"), **fixed))
    assert tp.fit(LOADS, family, predictive=False).isf(1e-3) == pytest.approx(theirs.isf(1e-3), rel=1e-3)


def test_ten_tests_leave_a_tail_65_times_as_large(agrees):
    values = stats.norm(30, 3).rvs(10, random_state=0)
    level = values.mean() - 4 * values.std(ddof=1)
    result = tp.estimate(tp.Problem(lambda R: R - level, {"R": tp.fit(values, "normal", predictive=True)}), seed=1)
    agrees(result, 2.064e-3)
    assert any("R" in warning and "data" in warning for warning in result.warnings)


def test_a_predictive_tail_is_exceeded_as_often_as_it_says():
    """For a family of place and scale this is exact, whatever the true parameters."""
    rng, truth = np.random.default_rng(3), stats.gumbel_r(50, 7)
    samples = truth.rvs((40, 10), random_state=rng)
    # The chance under the predictive law of a fresh value is uniform.
    fresh = truth.rvs((40, 100), random_state=rng)
    shares = [(tp.fit(x, "gumbel", predictive=True).sf(new) < 0.05).mean() for x, new in zip(samples, fresh)]
    assert abs(np.mean(shares) - 0.05) < 4 * stats.sem(shares)


def test_a_pareto_tail_joins_the_data_at_the_threshold():
    values = stats.pareto(4).rvs(2000, random_state=1)
    law, excess = tp.fit(values, "pareto", False, threshold=1.5), values[values > 1.5] - 1.5
    tail = stats.genpareto(*stats.genpareto.fit(excess, floc=0))
    assert law.sf(12) == pytest.approx(len(excess) / 2000 * tail.sf(10.5), rel=5e-3)
    assert law.median() == pytest.approx(np.median(values), rel=1e-3)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("year,load\n1,5\n2,dry\n3,7\n4,8\n", "line 3.*dry"),
        ("year,load\n1,5\n2,6\n3,7\nTotal,18\n", "line 5.*sums up"),
        ("load,year\n5,1\n#DIV/0!,2\n7,3\n8,4\n", "#DIV/0!"),
        ("year,load\n1,5\n2,5\n3,5\n", "constant"),
        ("year,load\n1,5\n2,6\n", "at least 3"),
        ("year,lead\n1,5\n2,6\n3,7\n", "lead"),
    ],
)
def test_bad_data_are_named(write, text, words):
    with pytest.raises(tp.InputError, match=words):
        tp.fit(write("loads.csv", text), "normal", column="load")


def test_the_command_ranks_families_and_draws_them(cli, write, tmp_path):
    values = np.exp(special.ndtri((np.arange(300) + 0.5) / 300))
    rows = "".join(f"{i};{value:.5f}\r\n".replace(".", ",") for i, value in enumerate(values))
    write("loads.csv", f"Gauge 7\r\n\r\nYear;Load\r\n{rows}", "utf-16")
    fits = json.loads(cli("fit", "loads.csv", "--column", "load", "--json", "--plot", "paper.png").stdout)
    assert fits[0]["family"] == "lognormal"
    assert fits[0]["figures"] == pytest.approx({"log_mean": 0, "log_sd": 1}, abs=0.01)
    assert (tmp_path / "paper.png").read_bytes().startswith(b"\x89PNG")
