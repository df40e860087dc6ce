import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

import tailprob as tp


def normal_correlation(inputs):
    return inputs.correlated(np.eye(2))[0, 1]


@given(st.floats(0.1, 1.5), st.floats(0.1, 1.5), st.floats(-0.9999, 0.9999))
def test_nataf_matches_the_closed_form_for_lognormals(s, t, rho):
    pearson = np.expm1(rho * s * t) / np.sqrt(np.expm1(s * s) * np.expm1(t * t))
    inputs = tp.Inputs([stats.lognorm(s), stats.lognorm(t)], [[1, pearson], [pearson, 1]])
    assert normal_correlation(inputs) == pytest.approx(rho, abs=1e-7)


@pytest.mark.parametrize("kind", ["pearson", "spearman"])
def test_uniforms_follow_the_sine_rule(kind):
    inputs = tp.Inputs([stats.uniform(), stats.uniform()], [[1, 0.9999], [0.9999, 1]], correlation_kind=kind)
    assert normal_correlation(inputs) == pytest.approx(2 * np.sin(np.pi * 0.9999 / 6), abs=1e-9)


def test_the_joint_density_is_the_copulas():
    inputs = tp.Inputs([stats.norm(1, 2), stats.norm(0, 3)], [[1, 0.5], [0.5, 1]])
    x = np.array([[0.3, -2.0], [6, 5]])
    np.testing.assert_allclose(inputs.log_density(x), stats.multivariate_normal([1, 0], [[4, 3], [3, 9]]).logpdf(x))


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        ({("a", "b"): 0.9, ("b", "c"): 0.9, ("a", "c"): -0.9}, r"not positive semi-definite.*\(a, c\)"),
        ([[1, 0.5, 0], [0.4, 1, 0], [0, 0, 1]], r"not symmetric.*\(a, b\)"),
        ({("a", "b"): 1.2}, r"1.2 for \(a, b\)"),
        ({("a", "bb"): 0.2}, "Did you mean 'b'"),
        ({("a", "b"): 1.0}, "function of the others"),
        (np.eye(2), "shape"),
    ],
)
def test_bad_correlations_name_their_entries(correlation, message):
    with pytest.raises(tp.InputError, match=message):
        tp.Inputs(dict.fromkeys("abc", stats.norm()), correlation)


@pytest.mark.parametrize("method", ["auto", "icered"])
def test_a_rosenblatt_chain(agrees, method):
    height = stats.weibull_min(1.5, scale=2)
    inputs = {"h": height, "t": tp.Conditional(lambda h: stats.lognorm(0.2, scale=3 + h))}
    problem = tp.Problem(lambda h, t: 25 - t, inputs, gradient=lambda h, t: np.column_stack([0 * h, 0 * h - 1]))
    truth = integrate.quad(lambda h: height.pdf(h) * stats.lognorm.sf(25, 0.2, scale=3 + h), 0, 60, epsabs=0)[0]
    agrees(tp.estimate(problem, method, seed=1), truth)


def test_a_conditional_must_follow_its_parent():
    with pytest.raises(tp.InputError, match="not an input before it"):
        tp.Inputs({"t": tp.Conditional(lambda h: stats.norm(h)), "h": stats.norm()})


def test_the_exponential_kernels_eigenvalues_match_their_closed_form():
    field = tp.RandomField(np.linspace(-1, 1, 5), mean=0, sd=1, length=0.5, terms=3)
    even = [optimize.brentq(lambda w: 2 - w * np.tan(w), k * np.pi, k * np.pi + 1.57) for k in (0, 1)]
    odd = optimize.brentq(lambda w: w + 2 * np.tan(w), 1.58, np.pi)
    np.testing.assert_allclose(field.eigenvalues, 2 / (np.array([even[0], odd, even[1]]) ** 2 + 4), rtol=1e-3)


@pytest.mark.parametrize(
    ("kernel", "exact"),
    [
        ("matern", lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r)),
        ("squared-exponential", lambda r: np.exp(-r * r / 2)),
    ],
)
def test_a_field_has_its_covariance(kernel, exact):
    points = np.random.default_rng(0).random((12, 2)) * [2, 1]
    field = tp.RandomField(points, mean=5, sd=2, length=0.7, kernel=kernel, variance_share=0.9995, nodes=30)
    factor = tp.Inputs({"f": field}).to_x(np.eye(field.dim)) - 5
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    np.testing.assert_allclose(factor.T @ factor, 4 * exact(distances / 0.7), atol=0.02)


def test_a_lognormal_field_has_its_mean_and_sd():
    field = tp.RandomField([0, 0.5, 1], mean=10, sd=3, length=1, kernel="matern", distribution="lognormal", terms=30)
    x = tp.Inputs({"f": field}).to_x(np.random.default_rng(1).standard_normal((40_000, 30)))
    np.testing.assert_allclose([x.mean(axis=0), x.std(axis=0)], [[10] * 3, [3] * 3], atol=4 * 3 / 200)
