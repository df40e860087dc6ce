from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special, stats

import tailprob as tp





from tailprob.models.evaluator import Evaluator
from tailprob.proposals.base import StandardNormal
from tailprob.proposals.gaussian import Gaussian






from tailprob.sampling.run import Run

AXES = np.linalg.qr(np.random.default_rng(0).standard_normal((16, 3)))[0]


def steep_bowl_and_plane(u):
    a, b, c = (u @ AXES).T
    return np.minimum(20 * (4.5 - a + 0.15 * b**2), 4.8 - c)


def walked(g, start, known):
    def gradient(u, values, _):
        return np.array([(g(point + 1e-6 * np.eye(len(point))) - value) / 1e-6 for point, value in zip(u, values)])

    walk = Walk(start, known)
    advance(Surface(lambda u, _: g(u), gradient), [walk.steps()])
    return walk


@pytest.mark.parametrize("seed", range(5))
def test_a_walk_ends_at_the_design_point_of_its_own_region(seed):
    noise = 4 * np.random.default_rng(seed).standard_normal(16)
    start = noise + AXES @ ([11, 5, 2] - noise @ AXES)
    walk = walked(steep_bowl_and_plane, start, np.zeros((0, 16)))
    assert walk.has_arrived and len(walk.normals) <= 6
    assert steep_bowl_and_plane(walk.u[None]) <= 0 and np.linalg.norm(walk.u - 4.5 * AXES[:, 0]) < 0.7


def test_a_walk_stays_on_a_step_in_front_of_a_known_plane():
    walk = walked(lambda u: 6 - u[:, 0] - 1.3 * (u[:, 1] > 1), np.array([5.2, 5.0]), known=np.array([[6.0, 0.0]]))
    assert 4.7 <= walk.u[0] < 6 and 1 < walk.u[1] < 2.5


@pytest.mark.parametrize("seed", range(3))
def test_a_walk_that_slips_off_a_step_to_a_distant_plane_goes_back(seed):
    problem = tp.Problem(lambda u: 6.5 - u @ AXES[:, 0] - 1.5 * (u @ AXES[:, 1] > 1), 16)
    run = Run(problem, method="", target_cv=None, max_calls=9000, seed=seed, evaluator=Evaluator())
    search = RegionSearch(run, is_explained=lambda u, corner: np.linalg.norm(corner) > 6.2)
    search.follow((AXES @ [5.02, 3, 16])[None], StandardNormal(16), special.log_ndtr(-5.2))
    assert len(search.centres) == 1 and np.linalg.norm(search.centres[0]) < 6.2
    assert not search.are_design_points(np.array(search.centres))


@pytest.mark.parametrize("bend", [-0.08, 0.15])
def test_a_bend_is_not_taken_for_a_step(bend):
    walk = walked(lambda u: 5 - u[:, 0] + bend * u[:, 1] ** 2, np.array([5.02 + 25 * bend, 5, 6]), np.zeros((0, 3)))
    assert walk.has_arrived and walk.from_its_ledge() is None


@pytest.mark.parametrize("is_flat", [False, True], ids=["a slope", "a jump"])
def test_only_a_design_point_shows_that_a_region_is_small(is_flat):
    problem = tp.Problem(lambda u: np.minimum(4.5 - u[:, 0], np.sign(5.3 - u[:, 1]) if is_flat else 5.3 - u[:, 1]), 2)
    calls = Calls(Run(problem, method="", target_cv=None, max_calls=9000, seed=1, evaluator=Evaluator()), 16)
    search = Search(calls, Planes(calls), probes=48)
    search.look(None, Gaussian.isotropic(np.array([4.5, 0.0]), 1.0), special.log_ndtr(-4.5))
    assert (len(search.anchors), len(search.minor)) == ((1, 0) if is_flat else (0, 1))


def test_probes_avoid_known_regions_and_still_hit_the_others():
    rng, known = np.random.default_rng(0), 4 * np.vstack([np.eye(6), -np.eye(6)[:5]])
    probes = short_of(rng, wide_probes(rng, 4000, 6, 5), known)
    assert (probes @ known.T < 16).all()
    rate = special.ndtr(-4 / (3.5 * np.sqrt(1 + 0.5 / 6)))
    assert (probes[:, 5] < -4).mean() == pytest.approx(rate, abs=4 * np.sqrt(rate * (1 - rate) / 4000))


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


def test_a_walk_from_a_point_that_noise_has_made_safe():
    walk = walked(lambda u: 4 - u[:, 0], np.array([3.0, 5.0]), np.zeros((0, 2)))
    assert np.linalg.norm(walk.u) <= np.hypot(3, 5) and np.isfinite(walk.heights).all()


@pytest.mark.parametrize("axes", [AXES, np.eye(16, 3)], ids=["rotated", "few inputs"])
def test_signs_alone_lead_to_a_corner(axes):
    problem = tp.Problem(lambda u: np.where((u @ axes[:, :2] > 3).all(axis=1), -1, 1), 16)
    run = Run(problem, method="", target_cv=None, max_calls=9000, seed=1, evaluator=Evaluator())
    noise = 3 * run.rng.standard_normal(16)
    centre = settled_by_signs(run, noise + axes[:, :2] @ (5 - noise @ axes[:, :2]), np.zeros((0, 16)), 5.5)
    np.testing.assert_allclose(centre @ axes[:, :2], 3, atol=0.5)
    assert np.linalg.norm(centre - axes[:, :2] @ (centre @ axes[:, :2])) < np.linalg.norm(noise) / 5


@pytest.mark.parametrize("seed", range(3))
def test_signs_leave_out_no_input_that_moves_the_boundary(seed):
    normal = np.append(0.6, np.full(15, 0.8 / np.sqrt(15)))
    problem = tp.Problem(lambda u: np.where(u @ normal > 4.5, -1, 1), 16)
    run = Run(problem, method="", target_cv=None, max_calls=9000, seed=seed, evaluator=Evaluator())
    centre = settled_by_signs(run, 7.6 * np.eye(16)[0], np.zeros((0, 16)), 5.5)
    assert np.linalg.norm(centre - 4.5 * normal) < 2


@pytest.mark.parametrize("seed", range(3))
def test_a_region_is_not_judged_small_by_where_a_walk_was_stuck(seed):
    problem = tp.Problem(lambda u: np.where(u @ AXES[:, 0] > 4.5, -1, 1), 16)
    search = RegionSearch(Run(problem, method="", target_cv=None, max_calls=9000, seed=seed, evaluator=Evaluator()))
    search.follow((AXES @ [4.55, 2.9, 0])[None], StandardNormal(16), special.log_ndtr(-4.5))
    assert special.ndtr(-np.linalg.norm(search.centres[0])) > 0.05 * special.ndtr(-4.5)


def test_differences_stay_in_the_span_of_earlier_gradients_until_it_falls_short():
    axes = np.linalg.qr(np.random.default_rng(0).standard_normal((80, 2)))[0]
    problem = tp.Problem(lambda u: 4 - (u @ axes).max(axis=1), 80)
    run = Run(problem, method="", target_cv=None, max_calls=9000, seed=1, evaluator=Evaluator())
    slopes, costs = Slopes(run), []
    for column in (0, 0, 1, 0, 1):
        u, before = 3 * axes.T[[column]], run.calls
        np.testing.assert_allclose(slopes(u, np.ones(1))[0], -axes[:, column], atol=1e-6)
        costs.append(run.calls - before)
    assert costs[1:] == [7, 80, 8, 8]


def test_a_found_region_is_surveyed_behind_a_surrogates_spurious_landmark():
    defence = Defence(2)
    defence.remember(SimpleNamespace(landmarks=np.array([[2.0, 0.0]])))
    defence.missed = np.array([[2.0, 4.5]])
    proposal, regions = defence.survey()
    assert regions == 2
    assert (proposal.sample(np.random.default_rng(0), 1000)[:, 1] > 4.4).mean() > 0.1


def test_a_failure_that_a_surrogate_ruled_out_is_followed_though_its_region_is_bounded():
    surrogate = SimpleNamespace(safety=lambda u: np.full(len(u), 40.0))
    failing = np.array([[7.0, 1.0]])
    assert still_failing(surrogate, failing, call=lambda u: np.ones(len(u))).tolist() == failing.tolist()
