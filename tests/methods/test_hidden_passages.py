"""Rare states, stiff stretches and moving levels, against the backward equation and closed forms."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

import tailprob as tp


@pytest.fixture
def backward(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    from random_equations import first_passage_probability

    return first_passage_probability


def one_state(drift, level, horizon, noise=(1,), **options):
    return tp.Excursion(drift, [0.0], noise=noise, horizon=horizon, observe=0, level=level, backend="scipy", **options)


@pytest.mark.parametrize(
    ("law", "strength"),
    [
        (stats.bernoulli(1e-5), lambda z: 1 + 2 * z),
        (stats.norm(), lambda z: np.where(z < special.ndtri(1e-5), 3.0, 1.0)),
    ],
    ids=["discrete", "a jump in a continuous input"],
)
def test_a_rare_state_of_the_noise(agrees, law, strength):
    problem = one_state(lambda t, x, z: -x, 4, 3, lambda t, x, z: [strength(z)], parameters={"z": law})
    for seed in range(3):
        agrees(result := tp.estimate(problem, seed=seed, target_cv=0.15), 3.27e-6)
        assert result.search.complete
        assert result.search.clear >= 130


def test_a_rare_state_that_fails_without_noise(agrees, backward):
    problem = one_state(lambda t, x, z: 9 * z - x, 4, 3, parameters={"z": stats.bernoulli(1e-6)})
    agrees(tp.estimate(problem, seed=1), 1e-6 + backward(lambda x: -x, lambda x: 1, 0, 4, 3, -4))


@pytest.mark.parametrize(
    ("drift", "level"),
    [(lambda x: -x - 200 * np.maximum(x - 2, 0), 2.15), (lambda x: -x - 8 * np.exp(-(((x - 2) / 0.1) ** 2)), 2.6)],
    ids=["a stop", "a wall on the way"],
)
def test_a_stiff_stretch_is_refined(agrees, backward, drift, level):
    result = tp.estimate(one_state(lambda t, x: drift(x), level, 2), seed=1, target_cv=0.1)
    agrees(result, backward(drift, lambda x: 1, 0, level, 2, -4))


def test_plain_paths_are_refined_at_a_stop(agrees, backward):
    def drift(x):
        return -x - 150 * np.maximum(x - 1, 0)

    result = tp.estimate(one_state(lambda t, x: drift(x), 1.17, 2), "monte-carlo", seed=1, target_cv=0.07)
    agrees(result, backward(drift, lambda x: 1, 0, 1.17, 2, -4))


def test_a_stop_that_max_steps_cannot_follow_is_refused():
    problem = one_state(lambda t, x: -x - 5000 * np.maximum(x - 2, 0), 2.03, 2, max_steps=500)
    with pytest.raises(tp.InputError, match="too stiff"):
        tp.estimate(problem, seed=1)


def test_a_noise_that_takes_only_its_shape_from_the_state(agrees):
    problem = one_state(lambda t, x: 0 * x, 2, 1, lambda t, x: 0.5 * np.ones_like(x))
    agrees(tp.estimate(problem, seed=1), 2 * special.ndtr(-4))


SLOPED = special.ndtr(-4) + np.exp(-6) * special.ndtr(-2)


@pytest.mark.parametrize(
    ("level", "side", "exact"), [(lambda t: 3 + t, None, SLOPED), (lambda t: 3 + t, "both", 2 * SLOPED)]
)
@pytest.mark.parametrize("noise", [[1], lambda t, x: 1.0])
def test_a_level_that_moves(agrees, level, side, exact, noise):
    agrees(tp.estimate(one_state(lambda t, x: 0 * x, level, 1, noise, side=side), seed=1), exact)


@pytest.mark.parametrize("backend", ["scipy", "diffrax"])
def test_a_short_dip_in_the_level_without_noise(agrees, backend):
    def level(t):
        return 6 - 2.5 * np.e ** -(((t - 0.4) / 0.01) ** 2)

    problem = tp.Excursion(lambda t, x: 0 * x, [tp.normal(0, 1)], horizon=1, observe=0, level=level, backend=backend)
    agrees(tp.estimate(problem, seed=1, target_cv=0.1), special.ndtr(-3.5))


def test_a_study_moves_its_level_by_a_formula(cli, write):
    section = 'observe = "x"\nlevel = "3 + t"\nhorizon = 1\nnoise = { x = 1 }\nrhs = { x = "0" }\n'
    write("s.toml", f"[inputs]\nx = 0\n\n[excursion]\n{section}")
    found = json.loads(cli("run", "s.toml", "--seed", 1, "--json").stdout)
    assert abs(found["probability"] - SLOPED) < 4 * found["std_error"]


RARE_IN_THE_MIDDLE = stats.rv_discrete(values=([0, 1, 2], [0.7, 1e-4, 0.2999]))


def test_a_rare_value_between_common_ones(agrees):
    def passing(drift):
        return special.ndtr(drift - 4.5) + np.exp(9 * drift) * special.ndtr(-4.5 - drift)

    problem = one_state(lambda t, x, a: 0 * x + 6 * (a == 1), 4.5, 1, parameters={"a": RARE_IN_THE_MIDDLE})
    agrees(tp.estimate(problem, seed=1, target_cv=0.1), 0.9999 * passing(0) + 1e-4 * passing(6))


def test_a_rare_value_between_common_ones_in_any_model(agrees):
    inputs, exact = {"a": RARE_IN_THE_MIDDLE, "u": tp.normal(0, 1)}, special.ndtr(-4.5) + 1e-4 * special.ndtr(1.5)
    for seed in range(3):
        agrees(tp.estimate(tp.Problem(lambda a, u: 4.5 - u - 6 * (a == 1), inputs), seed=seed), exact)
    joined = tp.Inputs(inputs, {("a", "u"): 0.3}, correlation_kind="normal")
    assert tp.estimate(tp.Problem(lambda a, u: 4.5 - u - 6 * (a == 1), joined), seed=1).status == "unreliable"


def test_a_level_that_jumps_is_not_overshot(agrees):
    problem = one_state(lambda t, x: 0 * x, lambda t: np.where(t > 0.603, 2.5, 5.0), 0.605)
    agrees(tp.estimate(problem, seed=1, target_cv=0.1), 7.58e-4, slack=0.02)


def test_a_passage_in_the_first_moments_of_the_horizon(agrees):
    agrees(tp.estimate(one_state(lambda t, x: 0 * x - 30, 0.2, 2), seed=1, target_cv=0.1), np.exp(-12))
