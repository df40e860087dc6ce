"""Small inputs of the kinds that break reliability tools."""

import numpy as np
import pytest
from scipy import special, stats

import tailprob as tp

ADAPTIVE = ["auto", "active-learning", "design-point", "line", "subset", "ce", "ice", "icered"]
SAMPLERS = [*ADAPTIVE, "monte-carlo", "directional"]
each_sampler = pytest.mark.parametrize("method", SAMPLERS)


def estimate(problem, method="auto", **options):
    return tp.estimate(problem, method, **{"seed": 1, "target_cv": 0.1, "max_calls": 2_000_000} | options)


def rounded(scale=1.0):
    return tp.Problem(lambda u: scale * np.round(3 - u[:, 0] + 0.1 * u[:, 1] ** 2, 6), 2)


def test_unused_inputs(agrees):
    problem = tp.Problem(lambda u: 3 - (u[:, 0] + u[:, 2]) / np.sqrt(2), 9)
    form = estimate(problem, "form")
    assert form.probability == pytest.approx(1.349898e-3, rel=1e-5)
    np.testing.assert_allclose(np.delete(form.details.design_point, [0, 2]), 0, atol=1e-9)
    agrees(estimate(problem), 1.349898e-3)


@each_sampler
def test_failure_impossible(method):
    problem = tp.Problem(lambda R, S: R - S, {"R": stats.uniform(2, 1), "S": stats.uniform()})
    result = estimate(problem, method, max_calls=20_000)
    assert (result.probability, result.status) == (0, "unreliable")
    assert result.calls <= 20_000 and 0 < result.interval()[1] < 0.05


@pytest.mark.parametrize("method", ["form", "sorm"])
def test_failure_impossible_has_no_design_point(method):
    with pytest.raises(tp.ConvergenceError):
        estimate(tp.Problem(lambda R, S: R - S, {"R": stats.uniform(2, 1), "S": stats.uniform()}), method)


@each_sampler
def test_failure_certain(method):
    result = estimate(tp.Problem(lambda u: u[:, 0] - 5000, 2), method)
    assert result.probability == pytest.approx(1, abs=1e-12)
    assert result.status == "converged" and result.calls <= 3000
    assert result.interval()[0] < 1


@pytest.mark.parametrize("method", [*SAMPLERS, "form", "sorm"])
def test_failure_likely(method):
    result = estimate(tp.Problem(lambda x: x[:, 0] - 0.9, [stats.uniform()]), method)
    assert abs(result.probability - 0.9) < 4 * (result.std_error or 1e-5)
    assert result.reliability_index < 0


@pytest.mark.parametrize("scale", [1, 1e9, 1e-9])
def test_rounded_output_in_any_units(scale):
    sorm = estimate(rounded(scale), "sorm")
    assert sorm.probability == pytest.approx(1.067188e-3, rel=1e-3)
    assert sorm.details.curvatures == pytest.approx([0.2], rel=3e-3)
    assert estimate(rounded(scale), "form").reliability_index == pytest.approx(3, abs=1e-4)


@each_sampler
def test_units(agrees, method):
    results = [estimate(rounded(scale), method) for scale in (1, 1e9, 1e-9)]
    for result in results:
        agrees(result, 1.043599e-3)
        assert abs(result.probability - results[0].probability) <= 4 * np.hypot(result.std_error, results[0].std_error)


def test_narrow_paraboloid(agrees):
    problem = tp.Problem(lambda u: 3.5 - u[:, 0] + (u[:, 1:] ** 2).sum(axis=1), 5)
    sorm = estimate(problem, "sorm")
    assert sorm.probability == pytest.approx(3.6348e-6, rel=1e-3)
    assert sorm.details.form / 2.810171e-6 == pytest.approx(83, abs=0.5)
    for method in ("auto", "ice", "icered"):
        agrees(estimate(problem, method), 2.810171e-6)


@each_sampler
def test_two_sides(agrees, method):
    agrees(estimate(tp.Problem(lambda u: np.minimum(3 - u[:, 0], 3.01 + u[:, 0]), 2), method), 2.656136e-3)


def test_two_sides_by_form():
    problem = tp.Problem(lambda u: np.minimum(3 - u[:, 0], 3.01 + u[:, 0]), 2)
    form = estimate(problem, "form")
    assert form.probability == pytest.approx(2.656136e-3, rel=1e-5)
    assert "2 design points" in form.warnings[0]
    assert estimate(problem, tp.FORM(max_points=1)).probability == pytest.approx(special.ndtr(-3), rel=1e-5)


@pytest.mark.parametrize("method", ADAPTIVE)
def test_flat_at_the_origin(agrees, method):
    problem = tp.Problem(lambda u: 12.5 - np.abs(u[:, 0] * u[:, 1]), 2)
    agrees(estimate(problem, method), 8.035e-7)
    assert len(estimate(problem, "form").details.design_points) == 4


@each_sampler
def test_pass_or_fail_only(method):
    result = estimate(tp.Problem(lambda u: np.where(u[:, 0] < 3, 1, -1), 2), method, max_calls=100_000)
    assert abs(result.probability - 1.349898e-3) < 4 * result.std_error
    # iCEred has no slope to follow, and says so. Those that need a design point fall back on plain samples.
    assert result.status == {
        "icered": "unreliable",
        "design-point": "budget_exhausted",
        "line": "budget_exhausted",
    }.get(method, "converged")
    assert result.interval(0.9999)[0] <= 1.349898e-3 <= result.interval(0.9999)[1]


@pytest.mark.parametrize("method", ADAPTIVE)
def test_undefined_in_part(agrees, method):
    def problem(on_error):
        return tp.Problem(lambda X: np.sqrt(X) - 0.5, {"X": stats.norm(4, 1)}, on_error=on_error)

    with pytest.raises(tp.ModelError, match="NaN") as caught:
        estimate(problem("raise"), method)
    assert caught.value.point["X"] < 0
    agrees(estimate(problem("failure"), method), 8.8417e-5)
    agrees(estimate(problem("safe"), method), 5.6746e-5)


def test_a_line_search_steps_back_from_nan():
    result = estimate(tp.Problem(lambda X: np.sqrt(X) - 0.5, {"X": stats.norm(4, 1)}), "form")
    assert result.details.design_point["X"] == pytest.approx(0.25, abs=1e-4)


@pytest.mark.parametrize("method", ["auto", "subset", "icered", "design-point"])
def test_samples_in_the_users_units(method):
    failing = tp.failures(estimate(tp.Problem(lambda X: 16 - X, {"X": stats.norm(10, 2)}), method))
    assert len(failing.x) > (6 if method == "auto" else 20) and failing["X"].min() >= 16


def test_strong_correlation():
    pair = [stats.lognorm(1), stats.lognorm(1)]
    assert tp.Inputs(pair, [[1, 0.9984188], [0.9984188, 1]]).correlated(np.eye(2))[0, 1] == pytest.approx(
        0.999, abs=1e-7
    )
    with pytest.raises(tp.InputError, match=r"x\[0\] and x\[1\].*-0.3679 to 1.0000"):
        tp.Inputs(pair, [[1, -0.9], [-0.9, 1]])


def test_negative_mean():
    assert tp.gumbel(mean=-1, cv=0.1).std() == pytest.approx(0.1)
    with pytest.raises(tp.InputError, match="must be positive"):
        tp.gumbel(mean=-1, sd=-0.1)


@pytest.mark.parametrize("method", ["auto", "design-point", "line", "ice", "icered", "directional"])
def test_far_tail(agrees, method):
    problem = tp.Problem(lambda x: 60 - x[:, 0], [stats.expon()])
    agrees(estimate(problem, method), 8.7565e-27)
    assert estimate(problem, "form").probability == pytest.approx(8.7565e-27, rel=1e-3)


@pytest.mark.parametrize("method", ["auto", "form"])
def test_below_the_smallest_float(method):
    result = estimate(tp.HalfSpaces([[1.0]], [40]), method)
    assert result.log_probability == pytest.approx(-804.608, abs=1e-3)
    assert "3.66e-350" in str(result)


def test_tiny_batches():
    result = estimate(
        tp.examples.linear(2, -special.ndtri(1e-3)), tp.SubsetSimulation(samples_per_level=20), max_calls=20_000
    )
    assert np.isfinite(result.cv) and abs(result.probability - 1e-3) < 4 * result.std_error


@pytest.mark.parametrize("method", [tp.Auto(), tp.ICERed(), tp.SubsetSimulation(), tp.SORM()])
def test_reuse(method):
    assert estimate(rounded(), method) == estimate(rounded(), method)


@pytest.mark.parametrize("budget", [2, 32, 1000])
def test_scalar_function(budget):
    with pytest.raises(tp.TailprobError, match="vectorized=False"):
        estimate(tp.Problem(lambda x: x[0] - x[1], 2), "monte-carlo", max_calls=budget)
