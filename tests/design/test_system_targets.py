"""A target for a series system, one of whose modes is dear to improve or cannot be moved."""

import numpy as np
import pytest
from scipy import special

import tailprob as tp

TWO_MODES = tp.Problem(lambda u, k, j: {"a": k - u[:, 0], "b": j - u[:, 1]}, 2, parameters={"k": 5, "j": 5})


def least_k(j):
    return -special.ndtri(special.ndtr(-4) - special.ndtr(-j))


def test_an_optimum_spends_on_the_mode_that_is_cheap_to_improve():
    best = tp.optimize(TWO_MODES, "k + 20 * j", {"k": (3, 7), "j": (3, 7)}, reliability_index=4, seed=1)
    values = np.linspace(4.001, 4.2, 200)
    assert best.cost == pytest.approx((least_k(values) + 20 * values).min(), abs=0.4)


def test_an_optimum_allows_for_a_fixed_mode_just_over_the_target():
    best = tp.optimize(TWO_MODES.at(j=4.05), "k", {"k": (3, 9)}, reliability_index=4, seed=1)
    assert best.values["k"] == pytest.approx(least_k(4.05), abs=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_a_solutions_interval_spans_the_values_at_which_the_index_has_levelled_off(seed):
    low, high = tp.solve(TWO_MODES.at(j=4.005), "k", (3, 9), reliability_index=4, seed=seed).interval
    assert 4 < low < least_k(4.005) < high
