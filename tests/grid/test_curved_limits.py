"""Limits in AC that no tangent at the mean shows, against plain samples of the same power flow."""

import numpy as np
import pandapower.networks
import pytest
from scipy import stats

import tailprob as tp


def plain(problem, count=100_000):
    """The probability and its standard error."""
    inputs = problem.inputs
    fails = np.concatenate(
        [
            problem.model(inputs.to_x(u)).values[:, 0] <= 0
            for u in np.split(np.random.default_rng(0).standard_normal((count, inputs.dim)), 10)
        ]
    )
    return fails.mean(), fails.std() / count**0.5


def in_case30(injections, band):
    case = tp.grid.read_case(pandapower.networks.case30())
    loads = {"random": "loads", "relative_sd": 0.05}
    return tp.grid.limit_violation(case, model="ac", injections=injections, voltage_limits=band, **loads)


def test_a_voltage_that_rises_and_then_falls_is_found_in_every_seed():
    problem = in_case30({25: tp.grid.wind_farm(160, tp.weibull(shape=2, scale=4))}, (0.954, 1.154))
    # This is from a million plain samples, and has a standard error of 3.5e-5.
    exact, results = 1.246e-3, [tp.estimate(problem, seed=seed) for seed in range(20)]
    for result in results:
        assert result.status == "converged"
        assert result.calls + result.gradient_calls < 5000
        assert abs(result.probability - exact) < 4 * np.hypot(result.std_error, 3.5e-5)
        assert result.search.complete
        assert result.search.clear >= 130


@pytest.mark.parametrize(
    ("injections", "band"),
    [
        ({29: tp.grid.wind_farm(200, tp.weibull(shape=2, scale=5.2))}, (0.95, 1.12)),
        ({25: tp.mixture([tp.normal(0, 1), tp.normal(156, 2)], [0.997, 0.003])}, (0.9545, 1.2)),
    ],
    ids=["another bus", "a rare state beyond the turn"],
)
def test_other_limits_that_are_not_monotone(injections, band):
    problem = in_case30(injections, band)
    exact, error = plain(problem)
    assert exact > 1e-3
    for seed in range(3):
        result = tp.estimate(problem, seed=seed, max_calls=5000)
        assert result.status == "converged"
        assert abs(result.probability - exact) < 4 * np.hypot(result.std_error, error)


@pytest.mark.parametrize("options", [{}, {"injections": {4: tp.uniform(lower=0, upper=400)}}])
def test_the_dc_model_says_why_it_needs_no_probes(options):
    loads = {"random": "loads", "relative_sd": 0.05}
    result = tp.estimate(tp.grid.limit_violation(tp.grid.read_case("case39"), flow_limits=True, **loads, **options))
    assert result.search.complete
    assert "known" in str(result.search)


def test_a_rare_output_between_common_ones():
    outputs = stats.rv_discrete(values=([0, 112, 140], [0.9, 1e-4, 0.0999]))
    problem = in_case30({25: outputs}, (0.9, 1.154))
    for seed in range(3):
        assert tp.estimate(problem, seed=seed).probability == pytest.approx(1e-4, rel=0.15)
