import numpy as np
import pytest
from scipy import special, stats

import tailprob as tp


def normal_truth(moments, rho=0.0):
    mean_r, sd_r, mean_s, sd_s = moments
    return special.ndtr((mean_s - mean_r) / np.sqrt(sd_r**2 + sd_s**2 - 2 * rho * sd_r * sd_s))


def lognormal_truth(moments, rho=0.0):
    means, log_variances = moments[::2], np.log1p((moments[1::2] / moments[::2]) ** 2)
    return normal_truth(np.column_stack([np.log(means) - log_variances / 2, np.sqrt(log_variances)]).ravel(), rho)


def margin(family, moments, rho=0.0):
    inputs = tp.Inputs(
        {"R": family(*moments[:2]), "S": family(*moments[2:])}, {("R", "S"): rho}, correlation_kind="normal"
    )
    return tp.Problem(lambda R, S: R - S, inputs)


MOMENTS = np.array([30.0, 3, 14, 2.5])


@pytest.mark.parametrize("method", ["auto", "design-point", "subset"])
@pytest.mark.parametrize(
    ("family", "truth", "rho"),
    [
        (tp.normal, normal_truth, 0),
        (tp.lognormal, lognormal_truth, 0),
        (tp.lognormal, lognormal_truth, -0.4),
        (tp.normal, normal_truth, 0.2),
    ],
)
def test_derivatives_match_closed_forms(method, family, truth, rho):
    found = tp.sensitivities(tp.estimate(margin(family, MOMENTS, rho), method, target_cv=0.03, seed=1))
    estimates, errors = (
        np.array([[(s.by_mean, s.by_mean_error), (s.by_sd, s.by_sd_error)] for s in found.values()]).reshape(4, 2).T
    )
    exact = np.array([(truth(MOMENTS + h, rho) - truth(MOMENTS - h, rho)) / 2e-5 for h in 1e-5 * np.eye(4)])
    assert (np.abs(estimates - exact) < 4 * errors).all() and (errors < 0.3 * np.abs(exact)).all()


def test_derivatives_of_a_multivariate_normal_and_of_moving_bounds():
    inputs = {"v": stats.multivariate_normal([30, 14], [[9, 1.5], [1.5, 6.25]]), "w": stats.uniform()}
    found = tp.sensitivities(tp.estimate(tp.Problem(lambda v, w: v[:, 0] - v[:, 1], inputs), seed=1))
    exact = (normal_truth(MOMENTS + [0, 1e-6, 0, 0], 0.2) - normal_truth(MOMENTS, 0.2)) / 1e-6  # noqa: RUF005
    assert abs(found["v[0]"].by_sd - exact) < 4 * found["v[0]"].by_sd_error
    assert abs(found["w"].by_mean) < 4 * found["w"].by_mean_error


def test_importance_matches_the_half_space_and_sees_both_sides():
    problem = tp.Problem(lambda u: 4 - 0.6 * u[:, 0] - 0.8 * u[:, 1], 30)
    for method in ("form", "design-point"):
        shares = tp.input_importance(tp.estimate(problem, method, seed=1))
        assert list(shares.items())[:2] == [
            ("x[1]", pytest.approx(0.64, abs=0.04)),
            ("x[0]", pytest.approx(0.36, abs=0.04)),
        ]
    assert tp.input_importance(tp.estimate(tp.Problem(lambda u: 16 - u[:, 1] ** 2, 3), seed=1))["x[1]"] > 0.95


def test_reweighting(agrees):
    result = tp.estimate(margin(tp.lognormal, MOMENTS), target_cv=0.02, seed=1)
    agrees(tp.reweight(result, {"R": tp.lognormal(31, 2.9)}), lognormal_truth(np.array([31, 2.9, 14, 2.5])))
    for change in (tp.lognormal(45, 3), tp.lognormal(30, 9), tp.normal(30, 9)):
        with pytest.raises(tp.InputError, match="cannot carry"):
            tp.reweight(result, {"R": change})


@pytest.mark.parametrize("method", ["auto", "design-point", "subset", "icered"])
def test_the_exceedance_curve_holds_the_truth(method):
    curve = tp.exceedance(tp.estimate(tp.examples.linear(3, 4), method, seed=2), level=0.9999)
    truth = special.ndtr(curve.thresholds - 4)
    assert ((curve.low <= truth) & (truth <= curve.high)).all()
    assert curve.probabilities[-1] / curve.probabilities[0] > (1000 if method == "subset" else 3)


@pytest.mark.parametrize("method", ["auto", "icered"])
@pytest.mark.parametrize("probability", [1e-6, 0.02])
def test_the_inverse_question(method, probability):
    problem = tp.Problem(lambda x: 10 - x[:, 0] * x[:, 1], [stats.lognorm(0.3), stats.lognorm(0.4)])
    found = tp.find_threshold(problem, probability, method, seed=1)
    low, high = found.interval
    assert low < found.value < high
    assert abs(found.value - (10 - stats.lognorm(0.5).isf(probability))) < high - low < 0.4


def test_a_result_without_samples_says_so():
    with pytest.raises(tp.InputError, match="no samples"):
        tp.failures(tp.estimate(tp.examples.linear(2), "form"))
