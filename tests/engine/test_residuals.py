"""The residual correction's own checks, on residuals that are made up."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

from tailprob.engine.estimators.correction import Correction
from tailprob.engine.estimators.residuals import Residuals
from tailprob.engine.sharing import pooling


def residuals(shifts, interior_depths=(), safe_depths=()):
    """Calls on the boundary with these shifts, and inside it at these depths, where the model fails or is safe."""
    count, inside = len(shifts), [*interior_depths, *safe_depths]
    size = count + len(inside)
    return Residuals(
        shifts=np.concatenate([shifts, np.full(len(inside), np.mean(shifts))]),
        weight_shifts=np.zeros(size),
        weights=np.ones(size),
        depths=np.concatenate([np.linspace(-0.3, 0.3, count), inside]),
        is_interior=np.arange(size) >= count,
        is_safe=np.arange(size) >= count + len(interior_depths),
    )


def state_with(*groups):
    corrections = [Correction(None, None, None, 3, 0, 0.0, round_residuals=(residuals(group),)) for group in groups]
    windows = dict.fromkeys(range(len(groups)), tuple(range(len(groups))))
    integrals = [SimpleNamespace(correction=correction) for correction in corrections]
    return SimpleNamespace(integrals=integrals, shared=SimpleNamespace(windows=windows))


def test_a_residual_that_is_the_same_everywhere_gives_its_factor():
    found = residuals(np.full(16, 0.1), [-1, -2])
    assert found.are_usable and found.refuted_share == 0
    assert found.factor == pytest.approx(math.exp(0.1))
    assert 0 < found.sampling_cv < 0.03


def test_the_error_of_the_factor_holds_its_scatter_over_draws():
    rng = np.random.default_rng(1)
    draws = [residuals(0.1 * rng.standard_normal(16)) for _ in range(400)]
    covered = [abs(found.factor - math.exp(0.005)) <= 1.96 * found.sampling_cv for found in draws]
    assert np.mean(covered) >= 0.95 - 3 * math.sqrt(0.95 * 0.05 / 400)
    assert np.mean([found.sampling_cv for found in draws]) < 2 * 0.1 / 4


def test_a_safe_call_inside_puts_all_beyond_the_last_failure_in_doubt():
    assert residuals(np.zeros(16), [-1, -2], [-3]).refuted_share == pytest.approx(math.exp(-2))
    assert residuals(np.zeros(16), [-4], [-3]).refuted_share == pytest.approx(math.exp(-0.3))


@pytest.mark.parametrize("shifts", [[0.0] * 15 + [3.0], [0.0] * 15 + [math.inf], np.linspace(-0.3, 0.3, 16), [0.0] * 3])
def test_a_cliff_a_crash_a_flat_margin_or_too_few_calls_make_it_unusable(shifts):
    assert not residuals(np.array(shifts)).are_usable


def test_a_setting_whose_residuals_are_unlike_its_neighbours_is_not_pooled():
    rng = np.random.default_rng(2)
    groups = [0.01 * rng.standard_normal(3) + 0.5 * (k == 4) for k in range(10)]
    state = state_with(*groups)
    assert pooling.outliers(state, list(range(10))) == {4}
    assert pooling.pooled(state, 4, {4}).pooling is None
    assert pooling.pooled(state, 3, {4}).residuals.size == 27


def test_a_true_difference_from_the_pool_goes_into_the_error():
    state = state_with(np.full(3, 0.06), *[np.zeros(3)] * 5)
    assert pooling.pooled(state, 0, set()).pooling.cv == pytest.approx(0.05)
