"""Several outputs, limit states apart from the model, and systems of modes."""

import itertools
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import tailprob as tp
from tailprob.methods.registry import METHODS
from tailprob.models.outputs import Layout
from tailprob.problems.systems.gates import parse_gate
from tailprob.problems.systems.system import System

GENERAL = [name for name in METHODS if name not in ("aloe", "rice")]
UNITS = np.array([1e-6, 1.0, 1e6])
SYSTEMS = {"any": [2.6, 2.7, 2.9], "all": [0.8, 0.9, 1.1], "at_least(2, a, b, c)": [1.5, 1.6, 1.8]}
BEAM = {"R": tp.lognormal(30, 4.5), "E": tp.lognormal(12000, 1560), "Q": tp.gumbel(7, 1.2)}


def beam(R, E, Q):
    return {"bending": 3.7e6 * R - 4.5e6 * Q, "deflection": 60 - 22600 * Q / E}


def three_planes(fails, units=UNITS, **options):
    return tp.Problem(lambda u: dict(zip("abc", (units * (SYSTEMS[fails] - u)).T)), 3, fails=fails, **options)


def closed_form(fails):
    """The system's probability, and each mode's share."""
    p, needed = special.ndtr(-np.array(SYSTEMS[fails])), {"any": 1, "all": 3}.get(fails, 2)
    states = np.array([state for state in itertools.product([0, 1], repeat=3) if sum(state) >= needed])
    chances = np.where(states, p, 1 - p).prod(axis=1)
    return chances.sum(), chances / states.sum(axis=1) @ states / chances.sum()


@pytest.mark.parametrize("fails", SYSTEMS)
@pytest.mark.parametrize("method", GENERAL)
def test_every_method_on_modes_in_any_units(agrees, method, fails):
    truth, shares = closed_form(fails)
    result = tp.estimate(three_planes(fails), method, seed=2, max_calls=400_000)
    modes, own = list(result.modes.values()), special.ndtr(-np.array(SYSTEMS[fails]))
    assert list(result.modes) == ["a", "b", "c"]
    if method in ("form", "sorm"):
        assert result.probability == pytest.approx(truth, rel=3e-3)
        assert [mode.reliability_index for mode in modes] == pytest.approx(SYSTEMS[fails], abs=1e-4)
        assert [mode.share for mode in modes] == pytest.approx(shares, abs=3e-3)
    else:
        agrees(result, truth)
        assert all(mode.interval(0.9999)[0] <= p <= mode.interval(0.9999)[1] for mode, p in zip(modes, own))
        assert [mode.share for mode in modes] == pytest.approx(shares, abs=4 * 0.5 * max(result.cv, 0.1))
        assert fails != "any" or all(mode.is_resolved for mode in modes)
    other = tp.estimate(three_planes(fails, UNITS * 2.0 ** np.array([30, -20, -9])), method, seed=2, max_calls=400_000)
    assert other.probability == pytest.approx(result.probability, rel=1e-6)


@pytest.mark.parametrize("method", ["monte-carlo", "subset", "ice", "line"])
def test_a_modes_estimate_is_unbiased_and_its_error_is_right(unbiased, method):
    results = [tp.estimate(three_planes("any"), method, target_cv=0.1, seed=seed) for seed in range(30)]
    unbiased([result.modes["b"] for result in results], special.ndtr(-2.7))


def test_the_beam_by_name(agrees):
    problem = tp.Problem(beam, BEAM)
    result = tp.estimate(problem, seed=1)
    agrees(result, 5.978e-7)
    bending, deflection = result.modes.values()
    assert abs(bending.probability - 5.970e-7) < 4 * bending.std_error and bending.share > 0.95
    for minor in (deflection, *(tp.estimate(problem, seed=seed).modes["deflection"] for seed in (2, 3))):
        assert minor.is_predicted and minor.interval()[0] <= 1.068e-9 <= minor.interval()[1] < 5e-9
    by_signs = tp.estimate(problem, target_cv=None, max_calls=500, seed=1).modes["deflection"]
    assert not by_signs.is_resolved and by_signs.interval()[0] <= 1.068e-9 <= by_signs.interval()[1]
    assert "problem.mode('deflection')" in result.warnings[0]
    agrees(tp.estimate(problem.mode("deflection"), seed=1), 1.068e-9)
    agrees(tp.estimate(problem.mode("bending"), seed=1), 5.970e-7)
    agrees(tp.estimate(tp.Problem(beam, BEAM, fails="all"), seed=1), 3.450e-10)
    sorm = tp.estimate(problem, "sorm", seed=1)
    assert [mode.probability for mode in sorm.modes.values()] == pytest.approx([5.970e-7, 1.068e-9], rel=0.01)
    assert sorm.details.by_mode["bending"][0].x["E"] == pytest.approx(BEAM["E"].median())


@pytest.mark.parametrize(("fails", "needed"), [("all", 6), ("at_least(3)", 3), ("any", 1), ("at_least(8)", 8)])
def test_form_combines_correlated_modes(fails, needed):
    count = 6 if needed < 8 else 16  # too many cuts to list
    problem = tp.Problem(lambda u: 3 - 0.6 * u[:, :1] - 0.8 * u[:, 1:], count + 1, fails=fails)
    truth = stats.norm.expect(
        lambda v: stats.binom.sf(needed - 1, count, special.ndtr((0.6 * v - 3) / 0.8)), lb=-9, ub=9
    )
    result = tp.estimate(problem, "form", seed=1)
    assert result.probability == pytest.approx(truth, rel=0.01 if needed < 8 else 0.3)


def test_form_with_more_modes_than_inputs_and_one_that_cannot_fail():
    def modes(u):
        return {"a": 2 - u[:, 0], "b": 3 - u[:, 0], "c": 1 - u[:, 1], "d": u[:, 0] - 5, "e": 1 + 0 * u[:, 0]}

    result = tp.estimate(tp.Problem(modes, 2, fails="(a and b and c and d) or e"), "form", seed=1)
    assert result.probability == pytest.approx((special.ndtr(-3) - special.ndtr(-5)) * special.ndtr(-1), rel=2e-3)
    assert "mode e: No design point" in result.warnings[0] and result.modes["e"].share == 0


@pytest.mark.parametrize("method", ["auto", "form", "subset"])
def test_a_named_vector_fails_if_any_element_does(method):
    problem = tp.Problem(lambda u: {"bars": np.array([3, 3.1, 6]) - u[:, :3], "sag": 1e4 * (3.3 - u[:, 3])}, 4)
    result, truth = tp.estimate(problem, method, seed=1), special.ndtr([-3, -3.1]).sum()
    assert abs(result.modes["bars"].probability - truth) < 4 * (result.modes["bars"].std_error or 1e-3 * truth)


@pytest.mark.parametrize(
    "make",
    [
        lambda: tp.Problem(lambda a, b: np.column_stack([3 - a, 4 - b]), NORMALS),
        lambda: tp.Problem(lambda a, b: (3 - a, 4 - b), NORMALS),
        lambda: tp.Problem(lambda a, b: [3 - a, 4 - b], NORMALS, vectorized=False),
        lambda: tp.Problem({"0": "3 - a", "1": "k - b  # a constant"}, NORMALS | {"k": 4.0}),
        lambda: tp.Problem(None, NORMALS, limit_states={"0": "3 - a", "1": lambda b, k: k - b}, parameters={"k": 4}),
        lambda: tp.Problem(lambda a: 2 * a, NORMALS, limit_states={"0": "6 - output", "1": "4 - b"}),
        lambda: tp.Problem(lambda x, k: [3, k] - x, 2, parameters={"k": 9}).at(k=4),
        lambda: tp.Problem(
            lambda a, c: {"v": [a, c]},
            NORMALS,
            vectorized=False,
            define={"c": "half / 2", "half": "2 * b", "top": "v[1]"},
            limit_states={"0": lambda v: 3 - max(v[:1]), "1": "4 - top"},
        ),
    ],
)
def test_every_way_to_state_two_modes(make):
    modes = tp.estimate(make(), "form", seed=1).modes
    assert {name: mode.reliability_index for name, mode in modes.items()} == pytest.approx({"0": 3, "1": 4}, abs=1e-5)


NORMALS = {"a": tp.normal(0, 1), "b": tp.normal(0, 1)}


def test_an_int_is_still_standard_normals_and_a_float_is_a_constant():
    assert tp.Problem(lambda a, k: a, {"a": 1, "k": 2}).dim == 3
    assert tp.Problem(lambda a, k: a, {"a": tp.normal(0, 1), "k": 2.0}).dim == 1


def _responses(R, E, Q, stack=np.stack):
    return {"moment": 4.5e6 * Q, "sags": stack([22600 * Q / E, Q / E, 2 * Q / E, 3 * Q / E], axis=-1)}


def _by_hand(R, E, Q):
    factors = np.array([22600, 1, 2, 3])
    sags = {"R": 0 * R, "E": np.outer(-Q / E**2, factors), "Q": np.outer(1 / E, factors)}
    return {"sags": sags, "moment": np.tile([0, 0, 4.5e6], (len(R), 1))}


@pytest.mark.parametrize("method", ["sorm", "icered", "auto"])
@pytest.mark.parametrize("gradient", ["jax", _by_hand])
def test_gradients_of_several_outputs(method, gradient):
    import jax.numpy as jnp

    seen = []

    def model(R, E, Q):
        seen.append(len(R))
        return _responses(R, E, Q, jnp.stack if gradient == "jax" else np.stack)

    limit_states = {"bending": "3.7e6 * R - moment", "deflection": "60 - sags"}
    result = tp.estimate(tp.Problem(model, BEAM, gradient=gradient, limit_states=limit_states), method, seed=1)
    assert abs(result.probability - 5.978e-7) < 4 * (result.std_error or 2e-9)
    assert result.calls + result.gradient_calls * (gradient == "jax") == sum(seen)
    assert result.gradient_calls > 0 or method == "auto"


def test_a_jacobian_as_one_array_without_the_constants():
    def jacobian(a, b, k):
        return np.tile(-np.eye(2), (len(a), 1, 1))

    problem = tp.Problem(lambda a, b, k: (3 - a, k - b), {"k": 4.0} | NORMALS, gradient=jacobian, fails="0 and 1")
    assert tp.estimate(problem, "form", seed=1).probability == pytest.approx(special.ndtr([-3, -4]).prod(), rel=1e-4)


def _changing(change):
    calls = itertools.count()
    return lambda u: {"a": 3 - u[:, 0], "v": 3 - u} if next(calls) < 1 else change(u)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tp.Problem(beam, BEAM, fails="bending or defelction"), "'defelction'. Did you mean 'deflection'"),
        (lambda: tp.Problem(beam, BEAM).mode("shear"), "Unknown mode 'shear'"),
        (lambda: tp.Problem(lambda u: u[:, 0], 2).mode("a"), "gives one number"),
        (lambda: tp.Problem(beam, BEAM, fails="at_least(3)"), "at least 3 modes, but there are 2"),
        (lambda: tp.Problem(beam, BEAM, fails="bending and"), "lacks a mode's name"),
        (lambda: tp.Problem(beam, BEAM, fails="(" * 999 + "bending"), "nested"),
        (lambda: tp.Problem(beam, BEAM, limit_states={"m": "1 - bendng"}), "'m'.*'bendng'. Did you mean 'bending'"),
        (lambda: tp.Problem(beam, BEAM, limit_states={"m": lambda sag: sag}), "'m' takes 'sag'"),
        (lambda: tp.Problem(beam, BEAM, limit_states={"m": lambda R: 1 / 0}), "'m' raised ZeroDivisionError"),
        (lambda: tp.Problem(beam, BEAM | {"k": 1.0}, limit_states={"m": "R"}), "takes 'k'"),
        (lambda: tp.Problem(lambda R, E, Q: {"R": R}, BEAM, limit_states={"m": "R"}), "both an output and an input"),
        (lambda: tp.Problem("p - R", BEAM, define={"p": "q + 1", "q": "2 * p"}), "cycle: . uses . uses ."),
        (lambda: tp.Problem(lambda u: {"a": u[:, 0], "b": 1.0}, 2), r"output 'b' must return shape"),
        (lambda: tp.Problem(lambda u: np.ones((len(u), 10_001)), 2), "limit of 10,000"),
        (lambda: tp.Problem(_changing(lambda u: {"a": u[:, 0]}), 2), "'v' is missing"),
        (
            lambda: tp.Problem(_changing(lambda u: {"a": u[:, 0], "w": u}), 2),
            "'v' is missing and the output 'w' is new",
        ),
        (lambda: tp.Problem(_changing(lambda u: {"a": u[:, 0], "v": u[:, :1]}), 2), "'v' has length 1, where it had"),
        (lambda: tp.Problem(lambda u: {"a": 3 - u[:, 0], "v": np.sqrt(u + 2)}, 2), r"NaN for v\[.\]"),
        (lambda: tp.Problem(None, NORMALS, limit_states={"a": "3 - a", "r": "sqrt(b + 2)"}), "limit state 'r' is NaN"),
        (
            lambda: tp.Problem(
                lambda a, b: np.sqrt(a + b + 2), NORMALS, limit_states={"w": "where(output < 0, -1, 1)"}
            ),
            "NaN",
        ),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(tp.TailprobError, match=message):
        tp.estimate(make(), "monte-carlo", seed=1)


def test_nan_in_one_output_touches_only_its_own_mode(agrees):
    def model(u):
        return {"a": 2 - u[:, 0], "b": np.where(u[:, 1] > 0, np.nan, 1)}

    for problem, factor in [
        (tp.Problem(model, 2).mode("a"), 1),
        (tp.Problem(model, 2, on_error="safe"), 1),
        (tp.Problem(model, 2, on_error="failure", fails="all"), 0.5),
    ]:
        agrees(tp.estimate(problem, "monte-carlo", seed=1), factor * special.ndtr(-2))


def test_analysis_plots_and_files_by_mode(tmp_path):
    problem = three_planes("any")
    result = tp.estimate(problem, "ice", target_cv=0.02, seed=1)
    slope = tp.sensitivities(result, mode="c")["x[2]"]
    assert abs(slope.by_mean - stats.norm.pdf(2.9)) < 4 * slope.by_mean_error
    assert next(iter(tp.input_importance(result, mode="b"))) == "x[1]"
    assert next(iter(tp.input_importance(tp.estimate(problem, "form", seed=1), mode="c"))) == "x[2]"
    assert tp.failures(result, mode="a")["x[0]"].min() >= 2.6
    curve = tp.exceedance(result, 0.9999, mode="c")
    truth = special.ndtr(curve.thresholds / 1e6 - 2.9)
    assert np.ptp(curve.thresholds) > 2e5 and ((curve.low <= truth) & (truth <= curve.high)).all()
    assert tp.find_threshold(problem.mode("c"), special.ndtr(-4), seed=1).value == pytest.approx(-1.1e6, abs=5e4)
    with pytest.raises(tp.InputError, match="one mode's units"):
        tp.find_threshold(problem, 1e-4, seed=1)
    with pytest.raises(tp.InputError, match="too little of the mode 'a'"):
        tp.failures(tp.estimate(three_planes("all"), "ice", seed=1), mode="a")
    result.save(tmp_path / "result.json")
    assert tp.Result.load(tmp_path / "result.json", problem) == result
    assert json.dumps(result.to_dict()["modes"]["a"], allow_nan=False) and "Modes" in str(result)
    tp.write_report(result, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert all(text in page for text in ("<h3>Modes", "Elasticities of b", "Design point of c", "reliability index is"))


def _expressions(parts):
    groups = st.lists(parts, min_size=2, max_size=3, unique_by=lambda part: part[0])
    return st.tuples(groups, st.integers(1, 2), st.sampled_from(["and", "OR", ","])).map(
        lambda t: (
            (f"at_least({t[1]}, " if t[2] == "," else "(") + f" {t[2]} ".join(text for text, _ in t[0]) + ")",
            sum(fails.astype(int) for _, fails in t[0]) >= {"and": len(t[0]), "OR": 1, ",": t[1]}[t[2]],
        )
    )


STATES = np.array(list(itertools.product([-1.0, 1.0], repeat=4)))


@given(st.recursive(st.sampled_from(list(zip(["a", "b", "'c d'", "0"], (STATES < 0).T))), _expressions, max_leaves=8))
def test_generated_expressions_match_their_truth_tables(pair):
    try:
        system = System(Layout(("a", "b", "c d", "0"), (0,) * 4), parse_gate(pair[0]))
    except tp.InputError as error:
        assert "twice" in str(error)
    else:
        np.testing.assert_array_equal(system.value(STATES) <= 0, pair[1])
        assert system.root.blame(STATES, np.ones(16)).sum() == pytest.approx(pair[1].sum())


@given(st.lists(st.sampled_from(["a", "and", "or", "(", ")", ",", "at_least", "2", "'", "#"]), max_size=9))
def test_any_text_gives_a_gate_or_an_input_error(words):
    try:
        assert parse_gate(" ".join(words)).needed >= 1
    except tp.InputError as error:
        assert "fails" in str(error)
