import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import tailprob as tp

UNBOUNDED = [
    stats.norm(3, 2), stats.lognorm(0.4, scale=5), stats.expon(), stats.gumbel_r(1, 2), stats.gumbel_l(),
    stats.weibull_min(2.5), stats.gamma(3), stats.rayleigh(), stats.logistic(), stats.t(8), stats.laplace(),
    stats.invgamma(4), stats.chi2(5),
]  # fmt: skip
FAMILIES = [tp.normal, tp.lognormal, tp.gumbel, tp.weibull, tp.gamma, tp.uniform]


@pytest.mark.parametrize("distribution", UNBOUNDED, ids=lambda d: d.dist.name)
def test_both_tails_hold_out_to_37(distribution):
    u = np.array([0.5, 4, 8.5, 20, 37])
    upper, lower = (tp.Inputs([distribution]).to_x(sign * u[:, None])[:, 0] for sign in (1, -1))
    np.testing.assert_allclose(distribution.logsf(upper), special.log_ndtr(-u), rtol=1e-7)
    np.testing.assert_allclose(distribution.logcdf(lower), special.log_ndtr(-u), rtol=1e-7)


def test_a_family_without_its_own_isf_is_mended_in_the_tail():
    class Exponential(stats.rv_continuous):
        def _sf(self, x):
            return np.exp(-x)

        def _cdf(self, x):
            return -np.expm1(-x)

        def _ppf(self, q):
            return -np.log1p(-q)

    x = tp.Inputs([Exponential(a=0)()]).to_x(np.array([[7.0], [12.0], [30.0]]))[:, 0]
    np.testing.assert_allclose(x, -special.log_ndtr(-np.array([7.0, 12, 30])), rtol=1e-9)


@given(st.sampled_from(FAMILIES), st.floats(1e-3, 1e6), st.floats(0.01, 1.5))
def test_helpers_have_the_moments_asked_for(family, mean, cv):
    distribution = family(mean=mean, cv=cv)
    assert (distribution.mean(), distribution.std()) == pytest.approx((mean, cv * mean), rel=1e-7)


@given(st.sampled_from(UNBOUNDED), st.floats(-30, 30))
def test_the_transform_inverts(distribution, u):
    inputs = tp.Inputs([distribution])
    assert inputs.to_u(inputs.to_x(np.array([[u]]))).item() == pytest.approx(u, abs=1e-6)


@given(st.lists(st.floats(-4, 4), min_size=7, max_size=7))
def test_the_chain_rule_matches_differences(point):
    marginals = {"a": tp.gumbel(3, 1), "b": tp.weibull(2, 0.5), "v": [tp.gamma(4, 1), tp.uniform(0, 1)]}
    marginals |= {"w": stats.multivariate_normal([0, 1], [[1, 0.3], [0.3, 2]]), "c": tp.truncated(stats.norm(), 0)}
    inputs, u, weights = tp.Inputs(marginals, {("a", "v[0]"): 0.5}), np.array([point]), np.arange(1.0, 8)
    steps = 1e-5 * np.eye(7)
    expected = (inputs.to_x(u + steps) - inputs.to_x(u - steps)) @ weights / 2e-5
    np.testing.assert_allclose(inputs.pull_back(u, weights[None])[0], expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(("lower", "upper"), [(-1, 2), (9, np.inf), (-np.inf, -12)])
def test_truncation_matches_the_truncated_normal(lower, upper):
    cut, exact, u = tp.truncated(stats.norm(), lower, upper), stats.truncnorm(lower, upper), np.linspace(-4, 4, 9)
    np.testing.assert_allclose(tp.Inputs([cut]).to_x(u[:, None])[:, 0], exact.ppf(special.ndtr(u)), rtol=1e-8)
    assert cut.logpdf(exact.median()) == pytest.approx(exact.logpdf(exact.median()))


def test_discrete_quantiles_are_right_far_out():
    poisson, u = stats.poisson(3), np.array([-9, -1, 0.3, 4, 9, 20])
    x = tp.Inputs([poisson]).to_x(u[:, None])[:, 0]
    assert (poisson.logsf(x) <= special.log_ndtr(-u)).all()
    assert (poisson.logsf(x - 1) > special.log_ndtr(-u)).all()


def test_a_singular_normal_takes_fewer_dimensions():
    inputs = tp.Inputs(stats.multivariate_normal([1, 2], [[1, 2], [2, 4]], allow_singular=True))
    x = inputs.to_x(np.array([[1.5]]))[0]
    assert inputs.dim == 1
    assert (abs(x[0] - 1), x[1]) == pytest.approx((1.5, 2 * x[0]))


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({"a": stats.norm}, "frozen"),
        ([3.0], "frozen"),
        ([stats.norm(0, -1)], "not valid"),
        ([], "empty"),
        (0, "at least 1"),
    ],
)
def test_bad_inputs_are_named(spec, message):
    with pytest.raises(tp.InputError, match=message):
        tp.Inputs(spec)
