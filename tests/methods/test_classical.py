import numpy as np
import pytest
from scipy import integrate, special, stats

import tailprob as tp


def test_form_in_the_users_units():
    result = tp.estimate(
        tp.Problem(lambda R, S: R - S, {"R": stats.norm(30, 3), "S": stats.norm(10, 4)}), "form", seed=1
    )
    assert result.reliability_index == pytest.approx(4)
    assert result.details.design_point == pytest.approx({"R": 22.8, "S": 22.8})
    assert result.details.importance_factors == pytest.approx([0.36, 0.64])


@pytest.mark.parametrize("method", ["form", "sorm"])
def test_a_saddle_is_left(method):
    problem = tp.Problem(
        lambda u: 3 - u[:, 0] - 0.3 * u[:, 1] ** 2,
        2,
        gradient=lambda u: np.column_stack([0 * u[:, 0] - 1, -0.6 * u[:, 1]]),
    )
    betas = [point.beta for point in tp.estimate(problem, method, seed=1).details.design_points]
    assert betas == pytest.approx([np.sqrt(25 / 9 + 40 / 9)] * 2, rel=1e-5)


def test_system_form_counts_the_overlap_once():
    result = tp.estimate(tp.Problem(lambda u: 1 - u.max(axis=1), 2), "form", seed=1)
    assert result.probability == pytest.approx(1 - special.ndtr(1) ** 2, rel=5e-3)


def test_sorm_in_10000_dimensions_needs_few_gradients():
    result = tp.estimate(tp.examples.quadratic(10_000), "sorm", seed=1)
    assert result.probability == pytest.approx(special.ndtr(-4) / np.sqrt(1 + 4 * 5), rel=0.01)
    assert result.gradient_calls < 200


def test_the_three_formulas():
    problem = tp.Problem(lambda u: 3 - u[:, 0] + 0.1 * u[:, 1] ** 2, 2)
    details = tp.estimate(problem, tp.SORM(formula="tvedt"), seed=1).details
    exact = integrate.quad(lambda v: stats.norm.pdf(v) * special.ndtr(-3 - 0.1 * v * v), -9, 9)[0]
    assert details.hohenbichler == pytest.approx(
        special.ndtr(-3) / np.sqrt(1 + 0.2 * stats.norm.pdf(3) / special.ndtr(-3)), rel=1e-4
    )
    assert abs(details.tvedt / exact - 1) < 1e-3 < abs(details.breitung / exact - 1)


def test_sorm_gives_no_number_on_a_sphere():
    with pytest.raises(tp.ConvergenceError, match="sphere"):
        tp.estimate(tp.Problem(lambda u: 16 - (u**2).sum(axis=1), 3), "sorm", seed=1)


def test_form_refuses_discrete_inputs():
    with pytest.raises(tp.InputError, match="continuous"):
        tp.estimate(tp.Problem(lambda x: 9 - x[:, 0], [stats.poisson(2)]), "form")


@pytest.mark.parametrize("method", ["line", "directional"])
def test_lines_leave_a_bounded_region(agrees, method):
    agrees(
        tp.estimate(tp.Problem(lambda u: (u[:, 0] - 4) ** 2 + u[:, 1] ** 2 - 2, 2), method, seed=1),
        stats.ncx2.cdf(2, 2, 16),
    )


@pytest.mark.parametrize("size", [1000, 20])
def test_subset_simulation_reports_its_true_scatter(unbiased, size):
    method, options = (
        tp.SubsetSimulation(samples_per_level=size),
        {"target_cv": 0.9} if size > 20 else {"max_calls": 1500},
    )
    unbiased(
        [tp.estimate(tp.examples.linear(5, 2.8), method, seed=s, **options) for s in range(120)], special.ndtr(-2.8)
    )


def test_subset_simulation_crosses_plateaus(agrees):
    agrees(
        tp.estimate(tp.Problem(lambda u: np.ceil(4 - u[:, 0]), 2), "subset", target_cv=0.15, seed=1), special.ndtr(-4)
    )


def test_subset_simulation_keeps_to_max_levels():
    result = tp.estimate(tp.examples.linear(2, 8), tp.SubsetSimulation(max_levels=3), seed=1)
    assert result.status == "unreliable" and len(result.details.thresholds) == 3
