"""Users' functions that would give a wrong answer without a word."""

import math

import numpy as np
import pytest
from scipy import special, stats

import tailprob as tp

INPUTS = {"R": tp.lognormal(450, 45), "S": tp.gumbel(200, 30)}
MIXERS = {
    "max": lambda R, S: R - np.max([S, 0.5 * S]),
    "norm": lambda R, S: R - np.linalg.norm([S, 0.1 * S]),
    "sum": lambda R, S: R - np.array([S, 0.1 * S]).sum(),
    "cumsum": lambda R, S: R - np.cumsum(S),
    "sort": lambda R, S: np.sort(R) - S,
    "mean": lambda R, S: R - S * S.mean() / 200,
}


@pytest.mark.parametrize("method", ["auto", "monte-carlo", "form"])
@pytest.mark.parametrize("name", MIXERS)
def test_a_function_that_mixes_its_batch_is_refused(name, method):
    with pytest.raises(tp.InputError, match="function mixes the points"):
        tp.estimate(tp.Problem(MIXERS[name], INPUTS), method, seed=1)


def test_so_it_is_with_a_store_and_in_one_batch(tmp_path):
    for _ in range(2):
        with pytest.raises(tp.InputError, match=r"mixes the points|another model"):
            tp.estimate(tp.Problem(MIXERS["max"], INPUTS), "monte-carlo", max_calls=100, store=tmp_path / "calls.db")


def test_so_are_limit_states_gradients_and_conditional_inputs():
    state = tp.Problem(lambda S: {"load": S}, INPUTS, limit_states={"m": lambda R, load: R - load.max()})
    slope = tp.Problem(lambda u: 6 - np.hypot(*(u + 1).T), 2, gradient=lambda u: -(u + 1) / np.linalg.norm(u + 1))
    chained = tp.Problem(
        lambda R, S: R - S, {"R": INPUTS["R"], "S": tp.Conditional(lambda R: stats.norm(0 * R + R.min(), 9))}
    )
    for problem, words in [
        (state, "limit state mixes"),
        (slope, "gradient mixes"),
        (chained, "Conditional input mixes"),
    ]:
        with pytest.raises(tp.InputError, match=words):
            tp.estimate(problem, "icered", seed=1)


@pytest.mark.parametrize("kind", ["normal", "tiny", "coin", "seeded", "single precision", "shared iterations"])
def test_noise_and_rounding_are_not_accused(kind):
    rng = np.random.default_rng(0)
    noise = {
        "normal": lambda u: 0.3 * rng.standard_normal(len(u)),
        "tiny": lambda u: 0.007 * rng.standard_normal(len(u)),
        "coin": lambda u: rng.integers(2, size=len(u)),
        "seeded": lambda u: 0.3 * np.random.default_rng(1).standard_normal(len(u)),
        "single precision": lambda u: (u.astype(np.float32) + 100).sum(axis=1) - 200 - u.sum(axis=1),
        "shared iterations": lambda u: 1e-3 * np.tanh(u.max()),
    }[kind]
    for seed in range(40):
        result = tp.estimate(tp.Problem(lambda u: 1 - u[:, 0] + noise(u), 2), "monte-carlo", max_calls=300, seed=seed)
        assert result.calls <= 300


def margin(u):
    return 4 - u[:, 0] - 0.5 * u[:, 1] + 0.05 * u[:, 2] ** 2


def slopes(u):
    return np.column_stack([-np.ones(len(u)), np.full(len(u), -0.5), 0.1 * u[:, 2]])


@pytest.mark.parametrize(
    "wrong", [lambda u: slopes(u)[:, [1, 0, 2]], lambda u: slopes(u) * [1, 0, 1], lambda u: 2 * slopes(u)]
)
def test_a_wrong_gradient_is_named_and_the_answer_is_right(wrong):
    form = tp.estimate(tp.Problem(margin, 3, gradient=wrong), "form", seed=1)
    assert form.reliability_index == pytest.approx(4 / math.hypot(1, 0.5), abs=1e-3)
    assert "gradient disagrees" in form.warnings[0] and "Differences" in form.warnings[0]
    assert any(
        "gradient disagrees" in w for w in tp.estimate(tp.Problem(margin, 3, gradient=wrong), "icered", seed=1).warnings
    )


def test_a_right_gradient_costs_at_most_six_calls_even_at_a_kink():
    seen = []
    problem = tp.Problem(
        lambda u: seen.append(len(u)) or margin(u), 3, gradient=lambda u: seen.append(len(u)) or slopes(u)
    )
    checked = tp.estimate(problem, "form", seed=1)
    assert sum(seen) == checked.calls + checked.gradient_calls and not checked.warnings
    plain = tp.Problem(lambda u: margin(u[None])[0], 3, gradient=lambda u: slopes(u[None])[0], vectorized=False)
    assert sum(seen) - (result := tp.estimate(plain, "form", seed=1)).calls - result.gradient_calls <= 4
    corner = tp.Problem(lambda u: 2 - u.min(axis=1), 2, gradient=lambda u: -np.eye(2)[u.argmin(axis=1)])
    assert not any("disagrees" in w for w in tp.estimate(corner, "icered", seed=1).warnings)


def test_the_first_advice_is_the_cause():
    with pytest.raises(tp.ModelError, match="vectorized=False") as caught:
        tp.estimate(tp.Problem(lambda R, S: math.sqrt(R) - S, INPUTS), seed=1)
    assert "on_error" not in str(caught.value)
    assert "is the sign right" in tp.estimate(tp.Problem(lambda R, S: S - R, INPUTS), seed=1).warnings[-1]


BEAM = {"R": tp.lognormal(30, 4.5), "E": tp.lognormal(12000, 1560), "Q": tp.gumbel(7, 1.2)}


@pytest.mark.parametrize("method", ["form", "sorm"])
@pytest.mark.parametrize("scales", [(1e6, 1), (1, 1e6), (1, 1e-9), (300, 1)])
def test_a_mode_in_other_units_is_found(method, scales):
    problem = tp.Problem(lambda u: np.minimum(scales[0] * (4 - u[:, 0]), scales[1] * (4.5 - u[:, 1])), 2)
    for seed in range(3):
        assert tp.estimate(problem, method, seed=seed).probability == pytest.approx(
            special.ndtr([-4, -4.5]).sum(), rel=0.01
        )


@pytest.mark.parametrize("method", ["form", "sorm"])
def test_the_beam_with_both_modes_in_one_minimum(method):
    problem = tp.Problem(lambda R, E, Q: np.minimum(3.7e6 * R - 4.5e6 * Q, 60 - 22600 * Q / E), BEAM)
    assert tp.estimate(problem, method, seed=1).probability == pytest.approx(5.978e-7, rel=0.06)
    steep = tp.Problem(lambda u: np.minimum(1e6 * (4 - u[:, 0]), 5 - u[:, 1]), 2)
    assert tp.estimate(steep, method, seed=1).probability == pytest.approx(3.196e-5, rel=0.01)


@pytest.mark.parametrize("method", ["form", "auto", "subset"])
def test_importance_is_each_inputs_own_effect(method):
    pair = tp.Inputs({"a": stats.norm(), "b": stats.norm()}, {("a", "b"): 0.8})
    assert tp.input_importance(tp.estimate(tp.Problem(lambda a, b: 4 - b, pair), method, seed=1))["a"] < 0.04
    vector = stats.multivariate_normal([0, 0], [[1, 1.6], [1.6, 4]])
    shares = tp.input_importance(tp.estimate(tp.Problem(lambda x: 9 - x.sum(axis=1), vector), method, seed=1))
    assert shares["x[1]"] == pytest.approx(0.8, abs=0.12)


def test_line_sampling_finds_a_thin_band(agrees):
    def band(u):
        return np.abs(u[:, 4] - (u[:, :4] ** 2).sum(axis=1) - 3.51) - 0.01

    agrees(tp.estimate(tp.Problem(band, 5), "line", seed=2, target_cv=0.08), 2.240e-7)


@pytest.mark.parametrize("method", ["line", "directional"])
def test_a_thin_slab_is_integrated(agrees, method):
    result = tp.estimate(tp.Problem(lambda u: (u[:, 0] - 3.01) ** 2 - 1e-4, 2), method, seed=1)
    agrees(result, special.ndtr(-3) - special.ndtr(-3.02), slack=0.02)
