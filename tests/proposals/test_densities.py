import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from tailprob.proposals.base import Mixture, defended
from tailprob.proposals.clusters import find_regions
from tailprob.proposals.gaussian import Gaussian, OnSubspace, ShiftedNormals
from tailprob.proposals.shell import Shell
from tailprob.proposals.tilted import Tilted


@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(0, 6), st.floats(0.3, 2))
def test_a_low_rank_gaussian_has_the_dense_density(seed, dim, rank, rest):
    rng, rank = np.random.default_rng(seed), min(rank, dim)
    axes, scales, mean = (
        np.linalg.qr(rng.standard_normal((dim, dim)))[0][:, :rank],
        rng.uniform(0.2, 3, rank),
        rng.normal(size=dim),
    )
    dense = stats.multivariate_normal(mean, rest**2 * np.eye(dim) + axes * (scales**2 - rest**2) @ axes.T)
    u = 3 * rng.standard_normal((5, dim))
    expected = dense.logpdf(u) - stats.norm.logpdf(u).sum(axis=1)
    np.testing.assert_allclose(Gaussian(mean, axes, scales, rest).log_ratio(u), expected, atol=1e-8)


@given(st.integers(0, 10**6), st.integers(3, 40), st.floats(0.1, 60), st.floats(1, 50))
def test_a_shell_is_a_radius_times_a_direction(seed, dim, concentration, shape):
    u = np.random.default_rng(seed).standard_normal((4, dim))
    radii, direction = np.linalg.norm(u, axis=1), np.eye(dim)[0]
    expected = (
        stats.nakagami.logpdf(radii, shape, scale=3)
        + stats.vonmises_fisher(direction, concentration).logpdf(u / radii[:, None])
        - (dim - 1) * np.log(radii)
        - stats.norm.logpdf(u).sum(axis=1)
    )
    np.testing.assert_allclose(Shell(direction, concentration, shape, 9.0).log_ratio(u), expected, atol=1e-7)


NARROW = Gaussian(np.array([1.0, 0, 0, 0]), np.eye(4)[:, :1], np.array([0.4]), 1.2)
SHIFTED = ShiftedNormals(np.array([[1.0, 0], [-1, 1]]), np.array([0.3, 0.7]))


@pytest.mark.parametrize(
    "proposal",
    [
        defended(NARROW),
        OnSubspace(SHIFTED, np.eye(4)[:, 1:3]),
        Shell(np.eye(4)[0], 1.5, 1.5, 6.0),
        Mixture.of([NARROW, NARROW.widened()], [1, 3]),
    ],
)
def test_samples_follow_their_density(proposal):
    u, log_weights = proposal.draw(np.random.default_rng(0), 100_000)
    terms = np.exp(log_weights)[:, None] * np.column_stack([np.ones(len(u)), u, u**2])
    assert (np.abs(terms.mean(axis=0) - [1, 0, 0, 0, 0, 1, 1, 1, 1]) < 4 * terms.std(axis=0) / np.sqrt(len(u))).all()


@pytest.mark.parametrize("count", [1, 3])
def test_separate_regions_are_counted(count):
    rng = np.random.default_rng(1)
    points = rng.standard_normal((600, 4)) + 5 * np.eye(4)[np.arange(600) % count]
    assert find_regions(rng, points, np.full(600, 1 / 600), 600).max() + 1 == count


@given(st.integers(0, 99), st.floats(-1, 1))
def test_tilted_inputs_integrate_to_one_and_follow_their_points(seed, shift):
    rng = np.random.default_rng(seed)
    tilted = Tilted.fit(shift + 1.3 * rng.standard_normal((2000, 2)), np.full(2000, 1 / 2000), 2000)
    u, log_weights = tilted.draw(rng, 20_000)
    assert abs(np.exp(log_weights).mean() - 1) < 5 * np.exp(log_weights).std() / np.sqrt(len(u))
    assert abs(u.mean() - 0.95 * shift) < 5 * 1.3 / np.sqrt(4000)
