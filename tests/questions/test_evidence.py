import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

import tailprob as tp

INPUTS = {"R": tp.normal(10, 1.5), "S": tp.normal(5, 1)}
NORMALS = {"x": stats.norm(), "y": stats.norm()}


def index_after(value, sd, k=1, mean=10):
    """Of k R - S, given a reading of R."""
    variance = 1 / (1 / 1.5**2 + 1 / sd**2)
    return (k * variance * (mean / 1.5**2 + value / sd**2) - 5) / np.sqrt(k**2 * variance + 1)


def bar(**options):
    return tp.Problem(lambda R, S, k: k * R - S, INPUTS, parameters={"k": 1}, **options)


@pytest.fixture(scope="module")
def updated():
    return tp.estimate(bar().given(tp.measured("R", 9, sd=0.3)), seed=1)


def test_a_reading_gives_the_probability_before_and_after(updated, agrees):
    agrees(updated, stats.norm.sf(index_after(9, 0.3)))
    agrees(updated.before, stats.norm.sf(5 / np.hypot(1.5, 1)))
    assert "without the evidence" in str(updated)


def test_the_posterior_is_that_of_the_conjugate_normal(updated):
    found, variance = tp.posterior(updated), 1 / (1 / 1.5**2 + 1 / 0.3**2)
    error = 4 * np.sqrt(2 / len(found.after))
    assert found["R"].after.mean == pytest.approx(variance * (10 / 1.5**2 + 100), abs=error * variance**0.5)
    assert found["R"].after.sd == pytest.approx(variance**0.5, rel=error)
    assert (found["R"].before.sd, found["S"].after.sd) == pytest.approx((1.5, 1), rel=error)


def test_analyses_allow_for_the_evidence(updated):
    logs = stats.norm.logsf([index_after(9, 0.3, mean=mean) for mean in (9.99, 10.01)])
    found = tp.sensitivities(updated)["R"]
    assert found.mean_elasticity == pytest.approx(10 * np.diff(logs)[0] / 0.02, abs=4 * found.mean_elasticity_error)
    moved = tp.reweight(updated, {"R": tp.normal(10.5, 1.5)})
    assert moved.probability == pytest.approx(stats.norm.sf(index_after(9, 0.3, mean=10.5)), abs=4 * moved.std_error)
    assert tp.input_importance(updated)["S"] == pytest.approx(0.92, abs=0.05)
    assert tp.design_values(updated)["R"].value == pytest.approx(8.717, abs=0.1)


def test_a_precise_reading_of_an_output_at_another_setting_counts_every_call(agrees):
    seen = []

    def model(R, load):
        seen.append(len(R))
        return {"strain": load / R}

    problem = tp.Problem(model, INPUTS, parameters={"load": 1}, limit_states={"g": "1 / strain - S"})
    result = tp.estimate(problem.given(tp.measured("2 / strain", 9, sd=0.015, at={"load": 2})), seed=1)
    agrees(result, stats.norm.sf(index_after(9, 0.015)))
    assert result.calls == sum(seen) < 1500


def test_a_proof_load_and_a_chance_of_detection(agrees):
    def weight(r):
        return stats.norm.pdf(r, 10, 1.5) * (1 - np.exp(-r / 20))

    exact = integrate.quad(lambda r: weight(r) * stats.norm.sf(r - 5), 8, 20)[0] / integrate.quad(weight, 8, 20)[0]
    agrees(
        tp.estimate(bar().given(tp.observed("R > 8"), tp.likelihood(lambda R: -np.expm1(-abs(R) / 20))), seed=1), exact
    )


def test_evidence_that_leaves_two_separate_possibilities(agrees):
    result = tp.estimate(tp.Problem("5 + x - y", NORMALS).given(tp.measured("x^2", 4, sd=0.02)), seed=1)
    agrees(result, stats.norm.sf(3) / 2)


@pytest.mark.parametrize("seed", [2, 3, 4])
def test_a_rare_root_of_a_reading_that_a_proof_load_does_not_rule_out_holds_the_failures(seed, agrees):
    problem = tp.Problem(
        lambda e, Q, c: {"m": c - 1.5 * e - Q, "y": (e - 1.5) ** 2},
        {"e": tp.normal(0, 1), "Q": tp.normal(0, 1)},
        parameters={"c": 4},
        limit_states={"f": "m"},
    ).given(tp.measured("y", 4, sd=0.05), tp.observed("m > 0", at={"c": 6, "Q": 0}))
    e = np.linspace(-9, 4, 130_001)
    posterior = stats.norm.pdf(e) * stats.norm.pdf((e - 1.5) ** 2, 4, 0.05)
    agrees(tp.estimate(problem, seed=seed), posterior @ stats.norm.sf(4 - 1.5 * e) / posterior.sum())


def test_a_system_keeps_its_modes(agrees):
    system = tp.Problem({"a": "4 - x", "b": "4 - y"}, NORMALS).given(tp.measured("x + y", 1, sd=0.1))
    result = tp.estimate(system, seed=1)
    agrees(result, 2 * stats.norm.sf((4 - 1 / 2.01) / np.sqrt(1 - 1 / 2.01)))
    assert result.modes["a"].share == pytest.approx(0.5, abs=4 * 0.5 / np.sqrt(result.diagnostics.failures))


def test_unlikely_evidence_is_used_and_named(agrees):
    result = tp.estimate(bar().given(tp.measured("R", 19, sd=0.3)), seed=1)
    agrees(result, stats.norm.sf(index_after(19, 0.3)))
    (warning,) = result.warnings
    chance = float(warning.split("is about ")[1].split(". ")[0])
    assert np.log10(chance) == pytest.approx(np.log10(2 * stats.norm.sf(9 / np.hypot(1.5, 0.3))), abs=0.6)


def test_a_small_budget_goes_by_the_stand_in():
    result = tp.estimate(bar().given(tp.measured("R", 9, sd=0.3)), max_calls=64, seed=1)
    assert (result.status, result.details.estimate) == ("budget_exhausted", "sizes")
    assert result.probability == pytest.approx(stats.norm.sf(index_after(9, 0.3)), abs=4 * result.std_error)


def test_new_evidence_finds_the_earlier_run_in_the_store(tmp_path):
    store = tmp_path / "calls.sqlite"
    plain = tp.estimate(bar(), seed=1, store=store)
    result = tp.estimate(bar().given(tp.observed("R > 8")), store=store)
    assert abs(result.before.probability - plain.probability) < 4 * result.before.std_error
    assert result.calls < tp.estimate(bar().given(tp.observed("R > 8")), seed=1).calls


def test_sweeps_and_targets_are_given_the_evidence(agrees):
    problem = bar().given(tp.measured("R", 9, sd=0.3))
    curve = tp.sweep(problem, {"k": [0.8, 1, 1.2]}, seed=1)
    for k, result in zip(curve.values, curve.results):
        agrees(result, stats.norm.sf(index_after(9, 0.3, k)))
    found = tp.solve(problem, "k", (0.5, 2), reliability_index=4.5, seed=1)
    exact = optimize.brentq(lambda k: index_after(9, 0.3, k) - 4.5, 0.5, 2)
    assert abs(found.value - exact) <= np.ptp(found.interval)


def test_the_proof_load_that_meets_a_target_is_chosen():
    problem = tp.Problem("R - S", INPUTS, parameters={"proof": 6}).given(tp.observed("R > proof"))
    # By quadrature, the index is 3.29 after a load of 7, 3.86 after 8 and 4.59 after 9.
    assert tp.solve(problem, "proof", range(5, 11), reliability_index=3.6, seed=1).value == 8


def test_an_optimum_leans_on_the_member_that_was_measured():
    inputs = {"A": tp.normal(10, 2), "B": tp.normal(10, 2), "S": tp.normal(5, 1)}
    problem = tp.Problem("a * A + b * B - S", inputs, parameters={"a": 1, "b": 1}).given(tp.measured("A", 8, sd=0.1))
    best = tp.optimize(problem, "a + b", {"a": (0.05, 2), "b": (0.05, 2)}, reliability_index=4, seed=1)
    rule = {"type": "ineq", "fun": lambda x: (x @ [8.005, 10] - 5) / np.sqrt(x**2 @ [0.01, 4] + 1) - 4}
    assert best.cost == pytest.approx(optimize.minimize(sum, np.ones(2), constraints=rule).fun, rel=0.015)


def test_evidence_that_moves_with_a_swept_parameter_is_named():
    problem = bar().given(tp.measured("k * R", 9, sd=0.3))
    assert 'add at={"k"' in tp.sweep(problem, {"k": [1]}, seed=1, max_calls=100).warnings[0]


@pytest.mark.parametrize(
    ("act", "named"),
    [
        (lambda: tp.measured("R", 9, sd=0), "'R' has an sd of 0"),
        (lambda: tp.measured("R", 9), "exactly one of sd and error"),
        (lambda: tp.observed("R"), "must compare"),
        (lambda: bar().given(tp.likelihood("R - 10")), "'R - 10' is negative"),
        (lambda: bar().given(tp.observed("R > 1", at={"K": 1})), "'K'"),
        (lambda: tp.estimate(bar().given(tp.observed("R > 12"), tp.observed("R < 11"))), "impossible.*R [<>] 1"),
        (lambda: tp.estimate(bar().given(tp.measured("R", 9000, sd=0.3))), "impossible.*9000"),
        (lambda: tp.estimate(bar().given(tp.observed("r > 8"))), "'r'"),
        (lambda: tp.estimate(bar().given(tp.observed("R > 8")), "form"), '"form" cannot take evidence'),
        (lambda: tp.find_threshold(bar().given(tp.observed("R > 8")), 1e-3, "subset"), "cannot take evidence"),
        (lambda: tp.posterior(tp.estimate(bar(), "form")), "problem.given"),
    ],
)
def test_bad_evidence_is_refused_by_name(act, named):
    with pytest.raises(tp.InputError, match=named):
        act()


@given(st.text("RS0123 <>=!()andor+.", max_size=20))
def test_any_text_is_an_observation_or_is_refused(text):
    try:
        assert tp.observed(text).alternatives
    except tp.InputError as error:
        assert str(error)


STUDY = """
[inputs]
R = { distribution = "normal", mean = 10, sd = 1.5 }
S = { distribution = "normal", mean = 5, sd = 1 }
[model]
formula = "R - S"
[[evidence]]
measured = "R"
value = 9
sd = 0.3
"""


def test_a_study_with_evidence(cli, write, tmp_path):
    found = json.loads(cli("run", write("s.toml", STUDY), "--seed", 1, "--json", "--report", "r.html").stdout)
    assert found["probability"] == pytest.approx(stats.norm.sf(index_after(9, 0.3)), abs=4 * found["std_error"])
    assert found["before"]["probability"] > 1e-3
    assert found["posterior"]["R"]["after"]["sd"] < 0.32
    page = (tmp_path / "r.html").read_text()
    assert all(text in page for text in ("R was measured as 9", "Without the evidence", "R before and after"))


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("sd = 0.3", "sd = 0", "number 1: .*sd of 0"),
        ("value = 9\n", "", "needs the value"),
        ("[[evidence]]", "[evidence]", "double brackets"),
        ('measured = "R"', 'observed = "R > 8"', "goes with measured"),
    ],
)
def test_a_mistake_in_a_studys_evidence_is_named(write, old, new, named):
    with pytest.raises(tp.InputError, match=named):
        tp.load_study(write("s.toml", STUDY.replace(old, new)))
