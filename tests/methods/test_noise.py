"""First passage under noise, against closed forms and against the backward equation solved on a grid."""

import json
import math

import numpy as np
import pytest
from scipy import integrate, linalg, special, stats

import tailprob as tp


def drifting(level, drift=0.0, sd=1.0, horizon=1.0):
    """The chance that a Brownian motion with this drift passes the level."""
    spread = sd * math.sqrt(horizon)
    mirrored = 2 * drift * level / sd**2 + special.log_ndtr(-(level + drift * horizon) / spread)
    return special.ndtr(-(level - drift * horizon) / spread) + math.exp(mirrored)


def by_backward_equation(drift, sd, start, level, horizon, far):
    x = np.linspace(far, level, 601)
    h, inner = x[1] - x[0], x[:-1]
    up, down = (sd**2 / (2 * h * h) * np.exp(sign * h * drift(inner + sign * h / 2) / sd**2) for sign in (1, -1))
    down[0] = 0
    rates = np.diag(up, 1) + np.diag(np.append(down[1:], 0), -1) - np.diag(np.append(up + down, 0))
    return np.interp(start, x, linalg.expm(horizon * rates)[:, -1])


def brownian(level=4.0, **options):
    own = {"initial": [0.0], "noise": [1], "horizon": 1, "observe": 0, "backend": "scipy"}
    return tp.Excursion(lambda t, x, **_: 0 * x, level=level, **own | options)


@pytest.fixture(scope="module")
def passage():
    return tp.estimate(brownian(), seed=1)


def test_crossings_between_steps_are_counted(unbiased):
    unbiased([tp.estimate(brownian(), seed=seed) for seed in range(12)], drifting(4))


@pytest.mark.parametrize("backend", ["scipy", "diffrax"])
def test_a_linear_system_takes_few_paths(agrees, backend):
    problem = tp.Excursion(lambda t, x: -x, [0.0], noise=[2**0.5], horizon=5, observe=0, level=5, backend=backend)
    result = tp.estimate(problem, seed=1)
    agrees(result, by_backward_equation(np.negative, 2**0.5, 0, 5, 5, -5))
    assert result.calls + result.gradient_calls < 3000
    assert (result.details.path, result.details.backend) == ("steering", backend)


def test_a_double_well_where_a_linear_prediction_pushes_too_hard(agrees):
    problem = tp.Excursion(
        lambda t, x: x - x**3, [-1.0], noise=[0.25], horizon=8, observe=0, level=0.5, backend="scipy"
    )
    agrees(tp.estimate(problem, seed=1), by_backward_equation(lambda x: x - x**3, 0.25, -1, 0.5, 8, -2))


@pytest.mark.parametrize("backend", ["scipy", "diffrax"])
def test_noise_that_depends_on_the_state_follows_ito(agrees, backend):
    problem = tp.Excursion(
        lambda t, x: 0.1 * x, [1.0], noise=lambda t, x: 0.5 * x, horizon=1, observe=0, level=8, backend=backend
    )
    agrees(tp.estimate(problem, seed=1), drifting(math.log(8), 0.1 - 0.125, 0.5))


def test_a_random_start_and_a_random_strength(agrees):
    problem = brownian(
        5, initial=[tp.normal(0, 0.5)], parameters={"sd": stats.uniform(0.7, 0.4)}, noise=lambda t, x, sd: [sd]
    )
    truth = integrate.dblquad(
        lambda sd, x: stats.norm.pdf(x, 0, 0.5) * drifting(5 - x, 0, sd) / 0.4, -2, 4, 0.7, 1.1, epsabs=1e-10
    )[0]
    agrees(tp.estimate(problem, seed=1), truth)


def test_a_matrix_shares_its_processes_between_states(agrees):
    problem = brownian(9, initial=[0.0, 0.0], noise=[[1, 0], [0.6, 0.8]], observe=[1, 1])
    agrees(tp.estimate(problem, seed=1), drifting(9, sd=math.hypot(1.6, 0.8)))


def test_both_sides_and_two_ways_to_one_level_are_found(agrees):
    agrees(tp.estimate(brownian((-4.1, 4)), seed=1), drifting(4) + drifting(4.1))
    worst = brownian(initial=[0.0, 0.0], noise=[1, 1], observe=lambda x: np.maximum(x[0], x[1] - 0.05))
    agrees(tp.estimate(worst, seed=1), drifting(4) + drifting(4.05))


def test_six_equal_ways_to_one_level_are_all_found(agrees):
    worst = brownian(4.5, initial=[0.0] * 6, noise=np.eye(6), observe=lambda x: x.max(axis=0))
    agrees(tp.estimate(worst, seed=1), 6 * drifting(4.5))


def test_a_short_burst_of_noise_is_felt(agrees):
    problem = brownian(1.3, noise=lambda t, x: [3 * np.exp(-(((t - 0.6) / 0.008) ** 2))])
    agrees(tp.estimate(problem, seed=1), drifting(1.3, sd=math.sqrt(9 * 0.008 * math.sqrt(math.pi / 2))))


@pytest.mark.parametrize(("method", "level", "path"), [("subset", 3, "subset"), ("monte-carlo", 2, "plain")])
def test_paths_that_are_not_steered(agrees, method, level, path):
    result = tp.estimate(brownian(level), method, seed=1, target_cv=0.1)
    agrees(result, drifting(level))
    assert result.details.path == path


def test_splitting_takes_over_where_the_value_has_no_slope(agrees):
    result = tp.estimate(brownian(2.9, observe=lambda x: np.floor(4 * x[0]) / 4), seed=1, target_cv=0.2)
    assert "splitting" in result.explanation
    agrees(result, drifting(3))


def test_a_level_that_is_passed_without_noise(agrees):
    problem = tp.Excursion(lambda t, x: 1 + 0 * x, [0.0], noise=[1], horizon=1, observe=0, level=0.8, backend="scipy")
    agrees(tp.estimate(problem, seed=1), drifting(0.8, 1))


def test_the_curve_and_the_likeliest_forcing(passage):
    details = passage.details
    truths = np.array([drifting(4, horizon=t) for t in details.times[50:]])
    assert (np.abs(details.probabilities[50:] - truths) <= 4 * details.std_errors[50:]).all()
    assert details.probabilities[-1] == pytest.approx(passage.probability)
    assert details.forcing == pytest.approx(4, rel=0.02)
    assert (details.paths.max(axis=1) >= 4).all()


def test_it_is_saved_and_reported(passage, tmp_path):
    passage.save(tmp_path / "result.json")
    assert (tp.Result.load(tmp_path / "result.json").details.probabilities == passage.details.probabilities).all()
    tp.write_report(passage, tmp_path / "report.html")
    assert "likeliest forcing" in (tmp_path / "report.html").read_text().lower()


@pytest.mark.parametrize("budget", [30, 200, 450])
def test_a_small_budget_is_kept_and_named(budget):
    result = tp.estimate(brownian(), seed=1, max_calls=budget)
    assert result.calls + result.gradient_calls <= budget
    assert result.status != "converged"


def test_a_function_for_one_path_at_a_time(agrees):
    def rhs(t, x):
        return [1.0 if x[0] < 100 else 0.0]

    result = tp.estimate(
        tp.Excursion(rhs, [0.0], noise=[1], horizon=1, observe=0, level=5, backend="scipy"), seed=1, target_cv=0.1
    )
    agrees(result, drifting(5, 1))
    assert "one at a time" in " ".join(result.warnings)


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        ([1, 1], "one for each state"),
        ([[1], [1]], r"not shape \(2, 1\)"),
        ([0], "0 on every state"),
        ([np.nan], "finite"),
        ("loud", "one for each state"),
        (lambda t, x: [1, 2], "noise must return"),
        (lambda x: [1], r"noise\(t, x"),
    ],
)
def test_noise_of_the_wrong_shape(noise, message):
    with pytest.raises(tp.InputError, match=message):
        brownian(noise=noise)


def test_a_path_that_blows_up_is_named():
    def problem(**options):
        own = {"noise": [1, 0], "horizon": 1, "observe": 0, "level": 3, "backend": "scipy"}
        return tp.Excursion(lambda t, x: [0 * x[0], np.sqrt(x[0] + 1.5)], [0.0, 0.0], **own | options)

    with pytest.raises(tp.ModelError, match="blew up"):
        tp.estimate(problem(), seed=1)
    result = tp.estimate(problem(on_error="failure"), seed=1, max_calls=5000)
    assert result.status != "converged"
    assert "blew up" in " ".join(result.warnings)


def test_a_stiff_system_is_named():
    problem = tp.Excursion(
        lambda t, x: -1e7 * x, [0.0], noise=[1], horizon=1, observe=0, level=1e-3, max_steps=500, backend="scipy"
    )
    with pytest.raises(tp.InputError, match="too stiff for max_steps = 500"):
        tp.estimate(problem, seed=1)


def test_what_cannot_take_noise_says_so(tmp_path):
    with pytest.raises(tp.InputError, match="cannot take noise"):
        tp.estimate(brownian(), "form")
    with pytest.raises(tp.InputError, match="no store"):
        tp.estimate(brownian(), store=tmp_path / "calls.sqlite")
    with pytest.raises(tp.InputError, match="solve"):
        tp.find_threshold(brownian(), 1e-4)


def test_the_level_for_a_probability():
    low, high = tp.solve(brownian(), "level", (3, 5), probability=1e-4, seed=1).interval
    assert abs((low + high) / 2 + special.ndtri(0.5e-4)) < high - low < 0.2


STUDY = """
[inputs]
x = 0
sd = 1

[excursion]
rhs = {{ x = "0" }}
noise = {noise}
observe = "x"
level = 4
horizon = 1
backend = "scipy"
"""


def test_a_study_with_noise(cli, tmp_path):
    (tmp_path / "s.toml").write_text(STUDY.format(noise='{ x = "sd * sqrt(2 * t)" }'))
    found = json.loads(cli("run", "s.toml", "--seed", 1, "--json").stdout)
    assert abs(found["probability"] - drifting(4)) < 4 * found["std_error"]
    assert "noise" in cli("check", "s.toml").stdout
    (tmp_path / "s.toml").write_text(STUDY.format(noise="{ y = 1 }"))
    assert "excursion.noise" in cli("run", "s.toml", code=2).stderr
