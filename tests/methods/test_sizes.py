"""The estimate from the sizes of a stand-in's errors, and the cases in which the signs must take over."""

import numpy as np
import pytest
from scipy import special

import tailprob as tp


def bent(u):
    return 4 - u[:, 0] + 0.1 * u[:, 1] ** 2 + 0.3 * np.sin(u[:, 2])


_U = np.random.default_rng(0).standard_normal((2_000_000, 3)) * [0, 1, 1]


def bent_below(t=0.0):
    return float(special.ndtr(t - bent(_U)).mean())


def test_64_calls_give_a_few_per_cent_and_an_error_bar_that_holds():
    results = [tp.estimate(tp.Problem(bent, 3), max_calls=64, seed=seed) for seed in range(12)]
    errors = np.array([result.probability for result in results]) / bent_below() - 1
    assert np.sqrt(np.mean(errors**2)) < 0.04 and (np.abs(errors) < [3 * result.cv for result in results]).all()
    for result in results:
        assert result.details.estimate == "sizes" and result.calls <= 64
        assert result.status != "converged" and not result.search.complete and "search" in str(result)


def test_a_tight_target_is_met_within_its_own_error(agrees):
    agrees(result := tp.estimate(tp.Problem(bent, 3), target_cv=0.01, seed=1), bent_below())
    assert result.calls < 700


@pytest.mark.parametrize(
    ("g", "index"),
    [
        (lambda u: np.ceil(2 * (3.7 - u[:, 0])), 3.7),
        (lambda u: np.where(u[:, 0] > 3.7, -1.0, 1.0), 3.7),
        (lambda u: np.where(u[:, 0] > 3.2, -5, 3.7 - u[:, 0] + 0.01 * u[:, 1]), 3.2),
    ],
    ids=["stairs", "pass or fail", "jump"],
)
def test_signs_take_over_where_the_margin_has_no_slope_to_read_an_error_by(agrees, g, index):
    agrees(result := tp.estimate(tp.Problem(g, 3), seed=1), special.ndtr(-index))
    assert result.details.estimate == "signs"


@pytest.mark.parametrize("max_calls", [64, 100_000])
def test_a_margin_that_flattens_at_its_boundary_is_covered(max_calls):
    problem = tp.Problem(lambda u: np.exp(5 + 1.5 * u.sum(axis=1) / 2) - 1, 4)
    for seed in range(6):
        result = tp.estimate(problem, max_calls=max_calls, seed=seed)
        assert abs(result.probability - special.ndtr(-5 / 1.5)) < 3 * result.std_error


def test_crashes_that_count_leave_the_estimate_to_the_signs(agrees):
    problem = tp.Problem(lambda u: np.where(u[:, 1] > 1, np.nan, 3.5 - u[:, 0]), 3, on_error="safe")
    agrees(result := tp.estimate(problem, seed=1), special.ndtr(-3.5) * special.ndtr(1))
    assert result.details.estimate == "signs"


@pytest.fixture(scope="module")
def result():
    return tp.estimate(tp.Problem(bent, 3), seed=1)


def test_failures_are_the_models_own_calls(result):
    failing = tp.failures(result)
    assert np.array_equal(failing.g, bent(failing.x)) and (failing.g <= 0).all()


def test_the_exceedance_curve_is_smooth_and_its_band_holds_and_widens(result):
    curve = tp.exceedance(result)
    assert len(curve.thresholds) > 50 and curve.probabilities[-1] > 20 * curve.probabilities[0]
    for i in (0, len(curve.thresholds) // 2, -1):
        assert curve.low[i] <= bent_below(curve.thresholds[i]) <= curve.high[i]
    widths, centre = curve.high / curve.low, np.searchsorted(curve.thresholds, 0)
    assert widths[0] > widths[centre] > np.exp(2 * 1.96 * result.cv)


def test_sensitivities_rest_on_the_stand_in_and_carry_its_error(tmp_path):
    problem = tp.Problem("R - S", {"R": tp.normal(10, 1), "S": tp.normal(5, 0.75)}, cheap=False)
    (result := tp.estimate(problem, seed=1)).save(tmp_path / "result.json")
    found = tp.sensitivities(tp.Result.load(tmp_path / "result.json", problem))["R"]
    exact = -np.exp(-8) / np.sqrt(2 * np.pi) / 1.25
    assert abs(found.by_mean - exact) < 3 * found.by_mean_error
    assert result.cv < found.by_mean_error / -exact < 0.08


def test_a_sweep_shares_its_sizes_between_values(agrees):
    problem = tp.Problem(lambda x, h: bent(x) - h, 3, parameters={"h": 0})
    values = np.linspace(-0.5, 1, 12)
    found = tp.sweep(problem, {"h": values}, seed=1)
    for h, result in zip(values, found.results):
        agrees(result, bent_below(h))
    assert sum("at and near this value" in result.explanation for result in found.results) >= 10
    assert tp.sweep(problem, {"h": values}, smooth=True, seed=1).calls < 520 and found.calls < 700
