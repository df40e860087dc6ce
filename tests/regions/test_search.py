import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import tailprob as tp
from tailprob.regions.box import box_points, draw_probes, half_width
from tailprob.regions.known import KnownRegions, TangentPlanes
from tailprob.regions.region_search import RegionSearch, SearchSettings, ask_search, tell_search
from tailprob.regions.stencils import gradient_from, stencil
from tailprob.regions.steps import Steps
from tailprob.regions.tuning import HIT_CHANCE, MISS_CHANCE, PROBES

AXES = np.linalg.qr(np.random.default_rng(0).standard_normal((16, 3)))[0]


def steep_bowl_and_plane(u):
    a, b, c = (u @ AXES).T
    return np.minimum(20 * (4.5 - a + 0.15 * b**2), 4.8 - c)


def searched(g, inputs=16, *, start=None, known=(), probes=0, index=4.5, seed=0):
    """The finished search, and its calls. With a `start` and no probes, it is one walk."""
    problem, rng, calls = tp.Problem(g, inputs), np.random.default_rng(seed), 0
    search = RegionSearch.start(problem.dim)._replace(
        tangent_planes=TangentPlanes.of(np.reshape(known, (-1, problem.dim)))
    )
    search = search if start is None else search.with_suspects(np.array([start], float), None)
    settings = SearchSettings(probes, special.log_ndtr(-index), Steps.of(problem.inputs), False)
    while not search.is_complete(settings):
        batch = ask_search(search, settings, rng, 1, 10**5)
        values, calls = g(problem.inputs.to_x(batch.u)), calls + len(batch.u)
        search = tell_search(search, settings, batch, values, np.zeros(len(values), bool), batch.u[:0])
    return search, calls


def far_out(seed, along):
    noise = 4 * np.random.default_rng(seed).standard_normal(16)
    return noise + AXES @ (along - noise @ AXES)


def gap(search, point):
    return np.linalg.norm(search.tangent_planes.design_points - point, axis=1).min()


@pytest.mark.parametrize("seed", range(5))
def test_a_walk_ends_at_the_design_point_of_its_own_region(seed):
    search, calls = searched(steep_bowl_and_plane, start=far_out(seed, [11, 5, 2]), seed=seed)
    assert np.linalg.norm(search.tangent_planes.design_points[0] - 4.5 * AXES[:, 0]) < 0.7 and calls < 300


@pytest.mark.parametrize("seed", range(3))
def test_a_walk_finds_a_corner_of_three_planes_from_its_slopes(seed):
    search, calls = searched(lambda u: 2.5 - (u @ AXES).min(axis=1), start=far_out(seed, [4, 7, 9]), seed=seed)
    assert gap(search, AXES @ [2.5, 2.5, 2.5]) < 0.3 and calls < 300


@pytest.mark.parametrize("seed", range(3))
def test_a_walk_stays_on_a_step_in_front_of_a_known_plane(seed):
    def g(u):
        return 6 - u @ AXES[:, 0] - 1.3 * (u @ AXES[:, 1] > 1.5)

    search, _ = searched(g, start=far_out(seed, [5.2, 6, 0]), known=6 * AXES[:, 0], index=5, seed=seed)
    a, b, _ = search.tangent_planes.design_points[1] @ AXES
    assert a == pytest.approx(4.7, abs=0.05) and 1 < b < 3


@pytest.mark.parametrize("axes", [AXES, np.eye(16, 3)], ids=["rotated", "few inputs"])
def test_signs_alone_lead_to_a_corner(axes):
    noise = 3 * np.random.default_rng(1).standard_normal(16)
    start = noise + axes[:, :2] @ (5 - noise @ axes[:, :2])
    centre = searched(lambda u: np.where((u @ axes[:, :2] > 3).all(axis=1), -1, 1), start=start)[
        0
    ].tangent_planes.design_points[0]
    np.testing.assert_allclose(centre @ axes[:, :2], stats.truncnorm(3, np.inf).mean(), atol=0.5)
    assert np.linalg.norm(centre - axes[:, :2] @ (centre @ axes[:, :2])) < np.linalg.norm(noise) / 4


@pytest.mark.parametrize("seed", range(3))
def test_signs_leave_out_no_input_that_moves_the_boundary(seed):
    normal = np.append(0.6, np.full(15, 0.8 / np.sqrt(15)))
    search, _ = searched(lambda u: np.where(u @ normal > 4.5, -1, 1), start=7.6 * np.eye(16)[0], seed=seed)
    assert gap(search, 4.5 * normal) < 2


def test_a_walk_holds_the_states_that_it_needs_and_drops_the_others():
    inputs = [stats.norm()] * 2 + [stats.bernoulli(1e-3)] * 3
    search, _ = searched(lambda x: 9 - x[:, 0] - 7 * x[:, 2] * x[:, 3], inputs, start=[6, 5, 6, 5, 7], index=5)
    assert gap(search, [2, 0, 3.09, 3.09, 0]) < 0.5


def test_a_region_brings_its_mirror_image_for_two_calls():
    search, _ = searched(lambda u: 4.5 - np.abs(u @ AXES[:, 0]), start=far_out(0, [7, 0, 0]))
    assert search.finds == 2 and gap(search, -4.5 * AXES[:, 0]) < 0.1


def test_a_failure_without_neighbours_is_lost_and_not_dropped():
    search, _ = searched(lambda u: np.where(u[:, 0] == 3.0, -1.0, 1.0), 4, start=[3, 1, 0, 2])
    assert len(search.lost) == 1 and not search.finds


@pytest.mark.parametrize("dim", [3, 8, 40])
@pytest.mark.parametrize("is_rotated", [False, True])
def test_a_probe_hits_a_corner_of_three_conditions_as_often_as_the_promise_needs(dim, is_rotated):
    rng, probability = np.random.default_rng(dim), 1e-7
    axes = np.linalg.qr(rng.standard_normal((dim, 3)))[0] if is_rotated else np.eye(dim, 3)
    u = box_points(rng, 2**14, dim, half_width(stats.norm.isf(probability)))
    hits = ((u @ axes) > stats.norm.isf(probability ** (1 / 3))).all(axis=1)
    assert hits.mean() > 0.75 * HIT_CHANCE


def test_a_region_of_the_promised_size_is_missed_no_more_often_than_promised():
    width, runs = half_width(4.5), 2000
    edge = width * np.cos(np.pi * np.sqrt(HIT_CHANCE))
    rng, known = np.random.default_rng(0), KnownRegions(TangentPlanes.of(4.5 * np.eye(12)[[5]]))
    misses = sum(not (draw_probes(rng, PROBES, width, 1, known)[:, :2] > edge).all(axis=1).any() for _ in range(runs))
    assert misses <= stats.binom.isf(1e-3, runs, MISS_CHANCE)


def test_probes_avoid_many_known_regions_and_still_reach_the_last():
    known = 4.5 * np.vstack([np.eye(20), -np.eye(20)[:-1]])
    probes = draw_probes(np.random.default_rng(0), 2000, half_width(3.6), 1, KnownRegions(TangentPlanes.of(known)))
    assert (probes @ known.T < 4.5**2).all()
    assert (probes[:, -1] < -4.5).mean() > HIT_CHANCE


@given(st.integers(20, 60), st.integers(0, 10**6))
def test_differences_within_a_span_say_how_much_it_leaves_out(dim, seed):
    rng = np.random.default_rng(seed)
    axes, u = np.linalg.qr(rng.standard_normal((dim, 3)))[0], rng.standard_normal(dim)
    points = stencil(rng, u, axes[:, :2])
    gradient, left_out = gradient_from(points, points @ axes @ [3, 4, 0])
    np.testing.assert_allclose(gradient, axes @ [3, 4, 0], atol=1e-8)
    assert len(points) == 9 and left_out < 1e-12 and gradient_from(points, points @ axes[:, 2])[1] > 0.99


@pytest.mark.parametrize("seed", range(3))
def test_a_steep_bent_region_beside_a_gentle_plane(agrees, seed):
    truth = stats.norm.expect(lambda v: special.ndtr(-4.5 - 0.15 * v**2)) + special.ndtr(-4.8)
    agrees(tp.estimate(tp.Problem(steep_bowl_and_plane, 16), seed=seed), truth)


@pytest.mark.parametrize("seed", range(3))
def test_a_step_that_holds_most_of_a_second_region(agrees, seed):
    def g(u):
        a, b, c = (u @ AXES).T
        return np.minimum(5 * (6 - a - 1.3 * (b > 1)), 0.5 * (5 - c))

    truth = special.ndtr(-5) + special.ndtr(-1) * special.ndtr(-4.7) + special.ndtr(1) * special.ndtr(-6)
    agrees(tp.estimate(tp.Problem(g, 16), seed=seed), truth)


@pytest.mark.parametrize("method", ["design-point", "icered"])
def test_the_other_methods_state_their_search_too(agrees, method):
    result = tp.estimate(tp.Problem(lambda u: 4 - u[:, 0], 6), method, seed=1)
    agrees(result, special.ndtr(-4))
    assert result.search.complete and result.search.probes >= result.search.clear > 30


def test_a_walk_that_needs_one_fault_finds_where_a_second_one_matters():
    def g(x):
        return 11 - x[:, 0] - 1.5 * (x[:, 3] + x[:, 4]) - 5 * x[:, 3] * x[:, 4]

    search, _ = searched(g, [stats.norm()] * 3 + [stats.bernoulli(0.02)] * 3, start=[10, 1, -1, 4, -3, 0])
    edge = stats.norm.isf(0.02)
    assert gap(search, [3, 0, 0, edge, edge, 0]) < 1
