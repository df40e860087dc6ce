"""Models whose slopes mislead: noisy ones, and rough ones."""

import numpy as np
import pytest
from scipy import stats

import tailprob as tp

BY_SLOPES = ["form", "sorm", "design-point", "line"]


def rough(u, height=0.15):
    return 4.5 - u.sum(axis=1) / 3**0.5 + height * np.sin(50 * (u @ [1, -1.7, 2.3]))


def stochastic(seed, **options):
    rng = np.random.default_rng(seed)
    return tp.Problem(
        lambda u: 4.5 - (0.4 / 3) ** 0.5 * u.sum(axis=-1) - 0.6**0.5 * rng.standard_normal(u.shape[:-1]), 3, **options
    )


@pytest.mark.parametrize("method", BY_SLOPES)
def test_a_rough_margin_is_refused(method):
    for seed in range(20):
        with pytest.raises(tp.ConvergenceError, match="rough"):
            tp.estimate(tp.Problem(rough, 3), method, seed=seed)


def test_a_rough_mode_is_named():
    with pytest.raises(tp.ConvergenceError, match="'wavy': The margin is rough"):
        tp.estimate(tp.Problem(lambda u: {"flat": 5 - u[:, 0], "wavy": rough(u)}, 3), "form", seed=1)


@pytest.mark.parametrize("vectorized", [True, False])
@pytest.mark.parametrize("method", BY_SLOPES)
def test_a_noisy_model_is_refused(method, vectorized):
    for seed in range(5):
        with pytest.raises(tp.ConvergenceError, match="noisy: the same inputs gave"):
            tp.estimate(stochastic(seed, vectorized=vectorized), method, seed=seed)


@pytest.mark.parametrize("vectorized", [True, False])
def test_the_automatic_method_names_the_noise(vectorized):
    result = tp.estimate(stochastic(1, vectorized=vectorized), seed=1, max_calls=2000)
    assert any("noisy: the same inputs gave" in warning for warning in result.warnings)
    low, high = result.interval()
    assert result.status == "unreliable" and low <= stats.norm.sf(4.5) <= high


@pytest.mark.parametrize("shape", [lambda m: np.arctan(20 * m), lambda m: np.round(m, 3), lambda m: np.expm1(2 * m)])
def test_steep_and_rounded_margins_are_not_rough(shape):
    result = tp.estimate(tp.Problem(lambda u: shape(3 - u.sum(axis=1) / 3**0.5), 3), "form", seed=1)
    assert result.reliability_index == pytest.approx(3, abs=0.01)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_sign_of_the_index_is_that_of_g_at_the_origin(sign):
    # The first step overshoots into a narrow band, and lands on its far side.
    problem = tp.Problem(
        lambda u: (
            sign * (1 - 0.3 * u[:, 0] - 3 * np.exp(-4 * (u[:, 0] - 2.8) ** 2) + 0.1 * u[:, 0] ** 2 * (u[:, 0] > 3.4))
        ),
        2,
    )
    assert sign * tp.estimate(problem, "form", seed=1).reliability_index > 0
