import numpy as np
import pytest
from scipy import integrate, special, stats

import tailprob as tp


@pytest.mark.parametrize("along_lines", [False, True])
def test_three_half_planes_against_quadrature(unbiased, along_lines):
    angles, distances = np.array([0, 0.3, 1.0]), np.array([3, 3.1, 3.2])
    problem = tp.HalfSpaces(np.column_stack([np.cos(angles), np.sin(angles)]), distances)
    theta = np.linspace(-np.pi, np.pi, 20_001)
    reach = (distances / np.maximum(np.cos(theta[:, None] - angles), 1e-9)).min(axis=1)
    truth = integrate.trapezoid(np.exp(-(reach**2) / 2), theta) / (2 * np.pi)
    unbiased([tp.estimate(problem, tp.ALOE(along_lines=along_lines), seed=seed) for seed in range(100)], truth)


def test_a_singular_gaussian_with_a_mean():
    problem = tp.HalfSpaces([[1, 0], [0, -1], [2, -1]], [5, 6, 1], mean=[1, 2], cov=[[1, 2], [2, 4]])
    assert tp.estimate(problem, seed=1).probability == pytest.approx(2 * special.ndtr(-4))


def test_no_overlap_still_gives_a_real_interval():
    result = tp.estimate(tp.HalfSpaces(np.eye(50), 6), seed=1)
    low, high = result.interval()
    assert result.details.overlaps == 0 and result.probability == pytest.approx(50 * special.ndtr(-6))
    assert low < -np.expm1(50 * special.log_ndtr(6)) < high and low < 0.998 * high


def test_bounds_and_planning():
    problem = tp.examples.polygon(360, 6)
    assert problem.bounds == pytest.approx((special.ndtr(-6), 360 * special.ndtr(-6)))
    assert problem.samples_needed(0.1) == np.ceil((360 + 1 / 360 - 2) / 4 / 0.01)
    result = tp.estimate(problem, seed=1)
    assert result.cv < result.details.cv_bound


def test_dropped_half_spaces_widen_the_upper_end():
    result = tp.estimate(tp.HalfSpaces(np.eye(2), [3, 6.5]), seed=1)
    assert result.details.events.tolist() == [0] and result.details.omitted == pytest.approx(special.ndtr(-6.5))
    assert result.interval()[1] >= special.ndtr(-3) + special.ndtr(-6.5)


def test_a_sub_event(agrees):
    method = tp.ALOE(within=lambda x: (x[:, 0] > 4) & (x[:, 2] > 1))
    agrees(tp.estimate(tp.HalfSpaces(np.eye(3)[:2], 4), method, seed=1), special.ndtr(-4) * special.ndtr(-1))


def test_general_events(agrees):
    chances = np.array([0.2, 0.1, 0.3])

    def sample(rng, events):
        return (rng.random((len(events), 3)) < chances) | (events[:, None] == np.arange(3))

    agrees(tp.estimate(tp.EventUnion(chances, sample, lambda outcomes: outcomes), seed=1), 1 - np.prod(1 - chances))
    with pytest.raises(tp.ModelError, match="outside event"):
        tp.estimate(tp.EventUnion(chances, sample, lambda outcomes: ~outcomes), seed=1)


def test_certain_and_impossible_half_spaces():
    assert tp.estimate(tp.HalfSpaces([[0, 0], [1, 0]], [-1, 3]), seed=1).probability == 1
    assert tp.estimate(tp.HalfSpaces([[0, 0], [1, 0]], [1, np.inf]), seed=1).probability == 0


def test_directional_sampling_has_the_closed_form(agrees):
    result = tp.estimate(tp.examples.polygon(360, 6), "directional", seed=1)
    assert result.probability == pytest.approx(np.exp(-18), rel=6e-4) and result.calls == result.diagnostics.samples
    agrees(
        tp.estimate(tp.HalfSpaces(np.eye(2), [-0.5, 1]), "directional", seed=1), 1 - stats.norm.cdf([-0.5, 1]).prod()
    )
    assert tp.estimate(tp.HalfSpaces(np.eye(200), 6), "directional", max_calls=5000, seed=1).status == "unreliable"
