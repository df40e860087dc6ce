import numpy as np
import pytest
from scipy import special, stats

import tailprob as tp


@pytest.mark.parametrize("name", ["four-branch", "rp8", "rp14", "rp28"])
def test_smooth_problems_take_few_calls(agrees, name):
    example = tp.examples.get(name)
    result = tp.estimate(example.problem(), seed=1)
    agrees(result, example.probability)
    assert result.calls <= 280 and (result.details.path, result.details.estimate) == ("surrogate", "sizes")
    assert result.calls - result.details.search_calls == result.diagnostics.samples >= 16


@pytest.mark.parametrize("name", ["rp25", "rp63", "rp77", "rp110", "quadratic", "quadratic-blind"])
def test_corners_jumps_decoys_and_many_inputs(agrees, name):
    example = tp.examples.get(name)
    agrees(tp.estimate(example.problem(), seed=1), example.probability)


def test_many_regions(agrees):
    agrees(tp.estimate(tp.Problem(lambda u: 4.5 - np.abs(u).max(axis=1), 15), seed=1), 30 * special.ndtr(-4.5))


def test_the_result_counts_the_regions_and_their_shares():
    result = tp.estimate(tp.Problem(lambda u: np.minimum(3 - u[:, 0], 3.3 + u[:, 0]), 2), seed=1)
    share = special.ndtr(-3) / (special.ndtr(-3) + special.ndtr(-3.3))
    assert result.details.region_shares == pytest.approx([share, 1 - share], abs=4 * np.sqrt(share * (1 - share) / 100))
    assert "2 failure regions" in result.explanation


@pytest.mark.parametrize("dim", [2, 100])
def test_a_common_event_costs_about_what_monte_carlo_would(agrees, dim):
    problem = tp.Problem(lambda u: stats.chi2.isf(0.2, dim) - (u**2).sum(axis=1), dim)
    result = tp.estimate(problem, seed=1)
    agrees(result, 0.2)
    assert result.calls < 1.3 * 0.8 / 0.2 / 0.05**2


def test_a_small_budget_is_planned_for():
    result = tp.estimate(tp.examples.get("rp8").problem(), max_calls=150, seed=1)
    assert result.calls <= 150 and result.cv < 0.15 and abs(result.probability - 7.9e-4) < 4 * result.std_error


@pytest.mark.parametrize(
    ("g", "dim", "truth"),
    [
        (lambda u: np.sign(3.5 - u[:, 0]), 30, special.ndtr(-3.5)),
        (
            lambda u: 3.5 - u[:, 0] + 0.3 * special.ndtri((1e6 * np.abs(u[:, 1])) % 1),
            3,
            special.ndtr(-3.5 / np.hypot(1, 0.3)),
        ),
        (lambda u: np.expm1(8 * (4 - u[:, 0])), 2, special.ndtr(-4)),
        (lambda u: 4 - u[:, 7], 200, special.ndtr(-4)),
    ],
    ids=["pass or fail", "noisy", "many decades", "idle inputs"],
)
def test_awkward_outputs(agrees, g, dim, truth):
    agrees(tp.estimate(tp.Problem(g, dim), seed=2), truth)


@pytest.mark.parametrize("dim", [2, 40])
def test_a_constant_model(dim):
    result = tp.estimate(tp.Problem(lambda u: np.ones(len(u)), dim), seed=1)
    assert (result.probability, result.status) == (0, "unreliable") and result.interval()[1] < 1e-3


@pytest.mark.parametrize("seed", range(3))
def test_a_region_that_shows_only_near_its_boundary(agrees, seed):
    problem = tp.Problem(lambda u: np.minimum(np.tanh(4.6 - u[:, 0]), 5 * (4.4 - u[:, 1:].sum(axis=1) / 2)), 5)
    agrees(tp.estimate(problem, seed=seed), special.ndtr(-4.6) + special.ndtr(-4.4))


@pytest.mark.parametrize("method", ["auto", "icered", "design-point"])
@pytest.mark.parametrize("inside", [np.nan, -1.0])
def test_a_second_region_without_a_slope(agrees, method, inside):
    def g(u):
        return np.where(u[:, 1:].sum(axis=1) > 4 * 3.4, inside, 3.5 - u[:, 0])

    result = tp.estimate(tp.Problem(g, 17, on_error="failure"), method, seed=1)
    agrees(result, 1 - special.ndtr(3.5) * special.ndtr(3.4))


def test_far_beyond_the_usual_range(agrees):
    agrees(tp.estimate(tp.examples.linear(4, 20), seed=1), special.ndtr(-20))


@pytest.mark.parametrize("method", ["auto", "icered"])
def test_a_bent_region_behind_a_flat_g(agrees, method):
    def g(u):
        return np.minimum(np.tanh((4.4 - u[:, 0]) / 2), 9 * (4.1 - u[:, 1] + 0.1 * u[:, 2] ** 2))

    bent = stats.norm.expect(lambda v: special.ndtr(-4.1 - 0.1 * v**2))
    agrees(tp.estimate(tp.Problem(g, 6), method, seed=1), special.ndtr(-4.4) + bent)


def test_a_load_that_is_seldom_on(unbiased):
    inputs = {"R": tp.lognormal(12, 1.2), "S": tp.gumbel(10, 2), "B": stats.bernoulli(1e-4)}
    unbiased([tp.estimate(tp.Problem(lambda R, S, B: R - B * S, inputs), seed=seed) for seed in range(5)], 1.7583e-5)


def test_a_sum_of_exponentials_is_one_region(agrees):
    result = tp.estimate(tp.Problem(lambda x: 35.3 - x.sum(axis=1), [stats.expon()] * 10), seed=1)
    agrees(result, stats.gamma.sf(35.3, 10))
    assert result.details.region_shares == (1,) and result.calls < 400


@pytest.mark.parametrize("name", ["rp8", "rp14", "rp28"])
def test_fifty_calls_give_a_useful_answer(name):
    example = tp.examples.get(name)
    result = tp.estimate(example.problem(), max_calls=50, seed=1)
    assert result.calls <= 50 and result.cv < 0.25
    assert abs(result.probability - example.probability) < 4 * result.std_error


@pytest.mark.parametrize("name", ["rp14", "four-branch"])
def test_a_cap_above_what_a_run_needs_changes_nothing(name):
    free = tp.estimate(tp.examples.get(name).problem(), seed=1)
    capped = tp.estimate(tp.examples.get(name).problem(), max_calls=free.calls + 20, seed=1)
    assert (capped.probability, capped.calls, capped.status) == (free.probability, free.calls, "converged")


def test_many_inputs_that_add_up(agrees):
    result = tp.estimate(tp.Problem(lambda x: x.sum(axis=1) - 30, [stats.expon()] * 60), seed=1)
    agrees(result, stats.gamma.cdf(30, 60))
    assert result.calls < 600


def test_more_inputs_than_a_surrogate_can_take(agrees):
    result = tp.estimate(tp.examples.linear(5000, 4), seed=1)
    agrees(result, special.ndtr(-4))
    assert result.details.region_shares == (1,) and result.details.basis.shape[0] == 5000


def test_each_of_many_margins_is_learnt(agrees):
    shared = stats.norm.expect(lambda v: -np.expm1(40 * special.log_ndtr((5 - 0.6 * v) / 0.8)), lb=-10, ub=12)
    result = tp.estimate(tp.Problem(lambda u: np.expm1((5 - 0.6 * u[:, :1] - 0.8 * u[:, 1:]) / 4), 41), seed=1)
    agrees(result, shared)
    assert result.calls < 600


def test_it_starts_from_the_store_and_resumes_exactly(agrees, tmp_path):
    seen = []

    def demand(S, F):
        seen.append(len(S))
        return S * F

    def run(limit):
        inputs = {"R": stats.lognorm(0.1), "S": stats.lognorm(0.2), "F": stats.lognorm(0.2), "limit": limit}
        seen.clear()
        problem = tp.Problem(demand, inputs, limit_states={"m": "limit * R - output"})
        return tp.estimate(problem, seed=1, store=tmp_path / "calls.db"), sum(seen)

    (_, first), (moved, second), (again, third) = run(np.exp(1.2)), run(np.exp(1.29)), run(np.exp(1.29))
    agrees(moved, special.ndtr(-4.3))
    assert second == moved.calls + moved.check_calls <= first / 2
    assert again == moved and third == again.check_calls
