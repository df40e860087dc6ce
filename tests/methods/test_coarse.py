import json

import numpy as np
import pytest
from scipy import special

import tailprob as tp

# The least of 24 margins, which a surrogate of that one number learns slowly.
_NORMALS = np.eye(1, 12) + 0.4 * np.random.default_rng(0).standard_normal((24, 12))
_NORMALS /= np.linalg.norm(_NORMALS, axis=1, keepdims=True)
TRUTH = tp.estimate(tp.HalfSpaces(_NORMALS, np.full(24, 4.5)), target_cv=0.002, seed=0, max_calls=10**6).probability


def kinked(u):
    return 4.5 - (u @ _NORMALS.T).max(axis=1)


def biased(u):
    return 1000 * (kinked(u) + 0.4 + 0.01 * np.sin(u[:, 3]))


class Counted:
    def __init__(self, function):
        self.function, self.calls = function, 0

    def __call__(self, x):
        self.calls += len(x)
        return self.function(x)


def test_a_biased_model_in_other_units_does_most_of_the_work(agrees):
    fine, coarse = Counted(kinked), Counted(biased)
    result = tp.estimate(tp.Problem(fine, 12, coarse=coarse, coarse_cost=0.001), seed=1)
    agrees(result, TRUTH)
    assert (result.calls, result.coarse_calls) == (fine.calls, coarse.calls) and result.calls < 330
    assert result.search.complete and "coarse model's" in result.explanation and not result.warnings


@pytest.mark.parametrize("cost", [0.001, 0.05, 0.9])
def test_the_coarse_calls_cost_no_more_than_the_budget(cost):
    result = tp.estimate(tp.Problem(kinked, 12, coarse=biased, coarse_cost=cost), max_calls=64, seed=1)
    assert result.calls <= 64 and 0 < result.coarse_calls * cost <= 64
    assert result.interval(0.999)[0] <= TRUTH <= result.interval(0.999)[1] and (cost > 0.001 or result.cv < 0.06)


def two_modes(u):
    return np.minimum(3.8 - u[:, 0], 3.8 + u[:, 1] - 0.001 * u[:, 2])


def raises(u):
    raise RuntimeError("no mesh")


MISLEADING = {
    "lacks a mode": lambda u: 3.8 - u[:, 0],
    "unrelated": lambda u: np.sin(3 * u[:, 3]) + 0.999,
    "constant": lambda u: np.ones(len(u)),
    "raises": raises,
    "has a hole at failure": lambda u: np.where(u[:, 0] > 3.3, np.nan, two_modes(u)),
    "crashes here and there": lambda u: np.where(1e7 * np.abs(u[:, 0]) % 1 < 0.05, np.nan, two_modes(u)),
}


@pytest.mark.parametrize("name", MISLEADING)
def test_a_model_that_misleads_or_fails_is_set_aside_and_bends_nothing(agrees, name):
    result = tp.estimate(tp.Problem(two_modes, 4, coarse=MISLEADING[name]), seed=1)
    agrees(result, 2 * special.ndtr(-3.8))
    assert any("coarse model was set aside" in warning for warning in result.warnings)


INPUTS = {"strength": tp.lognormal(300, cv=0.08), "load": tp.gumbel(100, 12), "t": tp.normal(1, 0.03)}


def solver(load, t):
    return {"stress": 1.6 * load / t**2, "sag": load / t**3}


def member(model=solver, **coarse):
    return tp.Problem(model, INPUTS, limit_states={"yield": "strength - stress", "sag": "230 - sag"}, **coarse)


@pytest.fixture(scope="module")
def truth():
    return tp.estimate(member(), "design-point", target_cv=0.005, max_calls=10**6, seed=0).probability


def test_outputs_in_other_units_and_orders_from_fewer_inputs_are_converted(agrees, truth):
    result = tp.estimate(member(coarse=lambda load: {"sag": load / 1000, "stress": 1.5e6 * load}), seed=1)
    agrees(result, truth, slack=0.015)


def test_both_kinds_of_call_are_stored_and_a_new_coarse_model_keeps_the_fine_calls(tmp_path, agrees, truth):
    store, seen = tmp_path / "calls.db", []

    def coarse(load, t):
        seen.append(len(load))
        return solver(0.9 * load, t)

    first = tp.estimate(member(coarse=coarse), seed=1, store=store)
    seen.clear()
    again = tp.estimate(member(coarse=coarse), seed=1, store=store)
    assert again == first and sum(seen) <= 4 and tp.export_calls(store, tmp_path / "calls.csv") <= first.calls
    agrees(tp.estimate(member(coarse={"stress": "load / t^2", "sag": "load / t^3"}), store=store), truth, slack=0.015)


def test_the_fine_model_may_be_offline(tmp_path, agrees, truth):
    problem = member(tp.Offline(["stress", "sag"], inputs=["load", "t"]), coarse=lambda load, t: solver(0.9 * load, t))
    while len(batch := tp.ask(problem, store=tmp_path / "calls.db", seed=1, batch_size=48)):
        tp.tell(problem, {"id": batch.ids, **solver(**batch.inputs)}, store=tmp_path / "calls.db")
    agrees(batch.result, truth, slack=0.015)
    assert batch.result.coarse_calls and "coarse model's" in batch.result.explanation


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: member(coarse=solver, coarse_cost=1), "coarse_cost must lie between 0 and 1"),
        (lambda: member(coarse=solver, coarse_cost=0), "coarse_cost must lie between 0 and 1"),
        (lambda: member(coarse_cost=0.1), "Give that model as coarse"),
        (lambda: member(coarse="lod"), "The coarse model: .*lod"),
        (lambda: member(coarse=tp.Offline()), "runs here"),
        (lambda: member(tp.Offline(["stress", "sag"]), coarse={"stress": "load"}), "'sag' is missing"),
        (lambda: tp.estimate(member(coarse=lambda load: {"stress": load, "tilt": load})), "'tilt' is new"),
    ],
)
def test_misuse_is_named(attempt, message):
    with pytest.raises(tp.InputError, match=message):
        attempt()


def test_a_method_without_a_place_for_it_says_so():
    result = tp.estimate(member(coarse=solver), "form")
    assert not result.coarse_calls and "coarse model was not used" in str(result)


def test_a_study_has_a_coarse_table(cli, write, tmp_path):
    inputs = "".join(f'{name} = {{ distribution = "normal", mean = 0, sd = 1 }}\n' for name in "ab")
    study = f'[inputs]\n{inputs}h = 4\n[model]\nformula = "h - a - 0.1 * b"\n[coarse]\nformula = "2 * (h - a)"\n'
    write("study.toml", f"{study}cost = 0.001\n")
    assert "coarse model gives g = 8" in cli("check", "study.toml").stdout
    found = json.loads(cli("run", "study.toml", "--seed", 1, "--json", "--report", "report.html").stdout)
    assert found["coarse_calls"] > 1000 and "A coarse model" in (tmp_path / "report.html").read_text()
    assert abs(found["probability"] - special.ndtr(-4 / np.hypot(1, 0.1))) < 4 * found["std_error"]
    assert "of the coarse model" in cli("sweep", "study.toml", "--vary", "h=3.5,4,4.5", "--seed", 1).stdout
    write("study.toml", f"{study}on_error = 'safe'\n")
    assert "coarse.on_error" in cli("run", "study.toml", code=2).stderr
