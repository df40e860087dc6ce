"""A cheap model is its own surrogate, for every question."""

import json
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import tailprob as tp
from tailprob.engine.cheap.chains import followed
from tailprob.engine.cheap.cover import Cover
from tailprob.engine.cheap.probes import Box, ProbeSet
from tailprob.problems.reused_points import reused, values_at
from tailprob.sampling import cheap_hint

Phi = stats.norm.cdf
TWO = {"a": tp.normal(0, 1), "b": tp.normal(0, 1)}
STUDY = """
[inputs]
R = { distribution = "normal", mean = 40, sd = 4 }
S = { distribution = "normal", mean = 20, sd = 3 }
[model]
python = "model.py:margin"
"""


def mean_over_a_normal(function):
    return integrate.quad(lambda v: function(v) * stats.norm.pdf(v), -10, 10, points=[-1, 0, 1], limit=200)[0]


def counted(function):
    """Return a function of a and b that adds up its calls in its attribute `calls`."""

    def model(a, b, **parameters):
        model.calls += len(a)
        return function(a, b, **parameters)

    model.calls = 0
    return model


def test_formulas_alone_are_cheap_unless_the_user_says_no():
    assert tp.Problem("4 - a", TWO).cheap
    assert tp.Problem({"y": "a + b"}, TWO, limit_states={"g": "4 - y"}).cheap
    assert not tp.Problem("4 - a", TWO, cheap=False).cheap
    assert not tp.Problem(lambda a, b: 4 - a, TWO).cheap
    assert not tp.Problem({"y": "a + b"}, TWO, limit_states={"g": lambda y: 4 - y}).cheap
    assert not tp.Problem("4 - a", TWO, coarse="3 - a").cheap
    assert tp.estimate(tp.Problem("4 - a", TWO, cheap=False), seed=1).calls < 500


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (tp.Command(["solver", "{a}", "{b}"]), {}, "a formula or a Python function"),
        (tp.Offline(outputs=["y"]), {}, "a formula or a Python function"),
        ("4 - a", {"coarse": "3 - a"}, "needs no coarse one"),
        ("4 - a", {"cheap": "yes"}, "cheap"),
    ],
)
def test_what_cannot_be_cheap_is_refused(model, options, message):
    with pytest.raises(tp.InputError, match=message):
        tp.Problem(model, TWO, **{"cheap": True} | options)


def test_a_narrow_notch_is_found_with_an_error_that_holds(unbiased):
    inputs = {f"u{k}": tp.normal(0, 1) for k in (1, 2, 3, 4)}
    problem = tp.Problem("4 - exp(-((u4 - 1) / 0.1)**2 / 2) - (u1 + u2 + u3) / sqrt(3)", inputs)
    results = [tp.estimate(problem, seed=seed) for seed in range(20)]
    unbiased(results, mean_over_a_normal(lambda v: Phi(np.exp(-(((v - 1) / 0.1) ** 2) / 2) - 4)))
    assert all(result.status == "converged" and result.search.clear >= 10_000 for result in results)
    assert "0.046%" in str(results[0].search)


def test_a_small_disc_that_no_slope_leads_to_is_found(agrees):
    def margin(a, b):
        return np.where(np.hypot(a + 3, b - 2.5) < 0.3, -1, 4.5 - a)

    truth = Phi(-4.5) + stats.ncx2.cdf(0.3**2, 2, 3**2 + 2.5**2)
    for seed in range(4):
        agrees(tp.estimate(tp.Problem(margin, TWO, cheap=True), seed=seed), truth)


@pytest.mark.parametrize(
    ("margin", "dim", "truth"),
    [
        (lambda u: np.maximum(3 - u[:, 3], 3.5 - u[:, 7]), 40, Phi(-3) * Phi(-3.5)),
        (lambda u: (u**2).sum(axis=1) - 8, 30, stats.chi2.cdf(8, 30)),
        (lambda u: 5 - np.abs(u).max(axis=1), 12, -np.expm1(12 * np.log1p(-2 * Phi(-5)))),
        (lambda u: 11 - u[:, 0], 3, Phi(-11)),
    ],
    ids=["corner", "ball", "many regions", "far out"],
)
def test_regions_of_other_shapes(margin, dim, truth, agrees):
    agrees(tp.estimate(tp.Problem(margin, dim, cheap=True), seed=2), truth)


def test_a_mode_too_small_for_any_probe_is_found_by_its_own_slope(agrees):
    def modes(u, h):
        return {"plane": 4.6 - u[:, 0], "all of 18": (h - u[:, 1:]).max(axis=1)}

    problem = tp.Problem(modes, 19, parameters={"h": 0}, cheap=True)
    agrees(tp.estimate(problem, seed=1), Phi(-4.6) + 0.5**18)
    sweep = tp.sweep(problem, {"h": [-0.1, 0, 1, 2]}, seed=1)
    for h, result in zip(sweep.values, sweep.results, strict=True):
        agrees(result, Phi(-4.6) + Phi(-h) ** 18)


def test_common_failure_takes_plain_samples_and_no_search(agrees):
    result = tp.estimate(tp.Problem("2 - a", TWO), seed=1)
    agrees(result, Phi(-2))
    assert result.details.path == "plain"
    assert result.search.probes == 0


def test_a_model_that_cannot_fail_gives_a_bound():
    result = tp.estimate(tp.Problem("2 + sin(a) + 0 * b", TWO), seed=1)
    assert result.status == "unreliable"
    assert result.probability == 0
    assert result.interval()[1] < 1e-5


def test_calls_without_a_number_raise_only_where_they_matter(agrees):
    agrees(tp.estimate(tp.Problem("3.5 - a + 0 * sqrt(7 + b)", TWO), seed=1), Phi(-3.5))
    slight = tp.estimate(tp.Problem("3.5 - a + 0 * sqrt(5 - a)", TWO), seed=1)
    agrees(slight, Phi(-3.5))
    assert slight.failed_calls and slight.warnings
    for gap in ("sqrt(2 + b)", "sqrt(3.8 - a)"):
        with pytest.raises(tp.ModelError):
            tp.estimate(tp.Problem(f"3.5 - a + 0 * {gap}", TWO), seed=1)
    crashing = tp.Problem("4.5 - a + 0 * sqrt(4 + b)", TWO, on_error="failure")
    agrees(tp.estimate(crashing, seed=1), Phi(-4.5) + Phi(-4))


def test_a_budget_that_is_given_is_kept_and_every_call_is_counted():
    model = counted(lambda a, b: 4 - a - 0.1 * b**2)
    problem = tp.Problem(model, TWO, cheap=True)
    result = tp.estimate(problem, seed=1, target_cv=0.001, max_calls=60_000)
    assert result.status == "budget_exhausted"
    assert 55_000 < model.calls == result.calls <= 60_000
    assert result.settings["cheap"]


def test_a_small_budget_or_a_store_gets_the_surrogate_and_says_so(tmp_path):
    declared = tp.Problem("4 - a", TWO, cheap=True)
    for options, reason in (({"max_calls": 2000}, "max_calls of at least"), ({"store": tmp_path / "s"}, "a store")):
        result = tp.estimate(declared, seed=1, **options)
        assert result.calls < 500
        assert "cheap" not in result.settings
        assert reason in result.warnings[0]
    assert not tp.estimate(tp.Problem("4 - a", TWO), seed=1, max_calls=2000).warnings
    movable = tp.Problem("h - a", TWO, parameters={"h": 4}, cheap=True)
    assert "not treated as cheap" in tp.solve(movable, "h", (2, 6), probability=1e-4, max_calls=9000).warnings[0]


def test_memory_does_not_grow_with_the_budget():
    def peak(calls):
        tracemalloc.start()
        tp.estimate(tp.Problem("4 - a", TWO), seed=1, target_cv=None, max_calls=calls)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    assert peak(4_000_000) < 1.3 * peak(1_000_000) < 200e6


def test_a_sweep_searches_each_value_in_full(agrees):
    model = counted(lambda a, b, h: np.minimum(3 + h / 4 - a, 3.2 - b if h == 5 else np.inf))
    sweep = tp.sweep(tp.Problem(model, TWO, parameters={"h": 0}, cheap=True), {"h": range(9)}, seed=1)
    for h, result in enumerate(sweep.results):
        agrees(result, Phi(-3 - h / 4) + (Phi(-3.2) if h == 5 else 0))
        assert result.search.clear >= 10_000
    assert sweep.calls == model.calls


@pytest.mark.parametrize("renewed", [(), "b"])
def test_a_life_counts_first_failures(renewed, agrees):
    model = counted(lambda a, b, t: 5 - t / 8 - a - b)
    problem = tp.Problem(model, TWO, parameters={"t": 0}, cheap=True)
    life = tp.lifetime(problem, "t", until=12, survived=2, renewed=renewed, seed=1)

    def survival(years):
        if not renewed:
            return Phi((5 - years / 8) / np.sqrt(2))
        return mean_over_a_normal(lambda a: Phi(5 - np.arange(1, years + 1) / 8 - a).prod())

    for year, annual, cumulative in zip(range(3, 13), life.annual, life.cumulative, strict=True):
        agrees(annual, 1 - survival(year) / survival(year - 1))
        agrees(cumulative, 1 - survival(year) / survival(2))
    assert life.calls == model.calls


def test_a_life_in_which_most_fail_counts_its_survivors(agrees):
    life = tp.lifetime(tp.Problem("3 - t / 5 - a + 0 * b", TWO, parameters={"t": 0}), "t", until=24, seed=1)
    for year, annual in zip(range(2, 25), life.annual[1:], strict=True):
        agrees(annual, 1 - Phi(3 - year / 5) / Phi(3 - (year - 1) / 5))


def test_evidence_on_an_output_uses_the_true_model(agrees):
    model = counted(lambda a, b: {"y": a + b})
    problem = tp.Problem(model, TWO, limit_states={"g": "3.5 - a"}, cheap=True)
    result = tp.estimate(problem.given(tp.measured("y", 1.0, sd=0.05)), seed=1)
    variance = 2 + 0.05**2
    agrees(result, Phi(-(3.5 - 1 / variance) / np.sqrt(1 - 1 / variance)))
    agrees(result.before, Phi(-3.5))
    assert result.calls == model.calls


def test_a_failure_that_evidence_rules_out_hides_no_other_region(agrees):
    problem = tp.Problem(lambda u: np.where((u[:, 1:3] > 3.2).all(axis=1), -1, 2.5 - u[:, 0]), 12, cheap=True)
    agrees(tp.estimate(problem.given(tp.measured("abs(x[0])", 1.8, sd=0.05)), seed=1), Phi(-3.2) ** 2)


@pytest.mark.parametrize("cheap", [True, False])
def test_a_rare_fault_of_the_gauge_is_part_of_the_posterior(cheap, agrees):
    inputs = {"R": tp.normal(10, 1), "S": tp.normal(5, 0.8), "fault": stats.bernoulli(0.01)}
    problem = tp.Problem("R - S", inputs, cheap=cheap).given(tp.measured("R + 2 * fault", 10.5, sd=0.1))
    R = np.linspace(7, 12, 5001)
    posterior = stats.norm.pdf(R, 10) * (0.99 * stats.norm.pdf(R, 10.5, 0.1) + 0.01 * stats.norm.pdf(R, 8.5, 0.1))
    for seed in (1, 3):
        agrees(tp.estimate(problem, seed=seed), posterior @ Phi((5 - R) / 0.8) / posterior.sum())


def test_a_threshold_at_a_jump_is_the_jump():
    threshold = tp.find_threshold(tp.Problem("-n", {"n": stats.poisson(2)}), 1e-6, seed=1)
    assert stats.poisson(2).sf(12) < 1e-6 < stats.poisson(2).sf(11)
    assert threshold.value == -12


def test_targets_optima_and_thresholds():
    problem = tp.Problem("h - a - b", TWO, parameters={"h": 5})
    exact = 3.8 * np.sqrt(2)
    solution = tp.solve(problem, "h", (2, 9), reliability_index=3.8, seed=1)
    optimum = tp.optimize(problem, "h", {"h": (2, 9)}, reliability_index=3.8, seed=1)
    threshold = tp.find_threshold(problem, Phi(-3.8), seed=1)
    # Four standard errors of 5% in the probability are 0.07 in h.
    assert solution.value == pytest.approx(exact, abs=0.07)
    assert optimum.values["h"] == pytest.approx(exact, abs=0.07)
    assert threshold.value == pytest.approx(5 - exact, abs=0.07)
    assert all(answer.result.settings["cheap"] for answer in (solution, optimum, threshold))


def test_minor_modes_get_estimates_of_their_own():
    result = tp.estimate(tp.Problem({"main": "3.5 - a", "minor": "6 - b", "never": "2 + sin(b)"}, TWO), seed=1)
    minor = result.modes["minor"]
    assert minor.is_resolved and abs(minor.probability - Phi(-6)) < 4 * minor.std_error < Phi(-6)
    assert not result.modes["never"].is_resolved
    with pytest.raises(tp.InputError, match="too little of the mode"):
        tp.expectation(result, "b", mode="minor")
    assert len(result.warnings) == 1 and "only a bound for never." in result.warnings[0]


def test_a_result_is_saved_and_opens_whole(tmp_path):
    result = tp.estimate(tp.Problem("max(3 - a, 2 - b)", TWO), seed=1)
    result.save(tmp_path / "result.json")
    assert tp.Result.load(tmp_path / "result.json", result.problem).to_dict() == result.to_dict()


def test_the_hint_goes_to_the_progress_and_never_into_the_result(monkeypatch):
    problem = tp.Problem(lambda a, b: 4 - a, TWO)
    monkeypatch.setattr(cheap_hint, "_LEAST_SECONDS", 0)
    hints, results = [], []
    for factor in (0, np.inf):
        monkeypatch.setattr(cheap_hint, "_FAR_MORE", factor)
        updates = []
        results.append(tp.estimate(problem, seed=1, progress=updates.append).to_dict())
        hints.append(updates[-1].hint)
    assert "--cheap" in hints[0]
    assert not hints[1]
    assert results[0] == results[1]


def test_the_study_key_and_the_flags(cli, write):
    write("model.py", "def margin(R, S):\n    return R - S\n")
    write("plain.toml", STUDY)
    write("cheap.toml", STUDY + "cheap = true\n")
    for arguments, is_cheap in (
        (["plain.toml"], False),
        (["plain.toml", "--cheap"], True),
        (["cheap.toml"], True),
        (["cheap.toml", "--no-cheap"], False),
    ):
        data = json.loads(cli("run", *arguments, "--json", "--seed", 1).stdout)
        assert data["settings"].get("cheap", False) is is_cheap
        assert (data["calls"] > 10_000) is is_cheap
        assert data["probability"] == pytest.approx(Phi(-4), rel=0.2)


def test_chains_settle_as_typical_failures_of_their_own_region():
    rng = np.random.default_rng(1)
    starts = 6 * rng.standard_normal((400, 20))
    starts[:, 0] = np.where(starts[:, 0] > 0, 9, -9)
    ends = followed(rng, lambda v: 4 - np.abs(v[:, 0]), starts, tolerance=0.5)
    assert ends.is_settled.all()
    assert np.array_equal(ends.v[:, 0] > 0, starts[:, 0] > 0)
    assert np.abs(ends.v[:, 0]).mean() < 4.5
    assert ends.v[:, 1:].std() == pytest.approx(1, abs=0.1)


def test_probes_yield_each_failure_once():
    probes = ProbeSet(np.random.default_rng(1), Box(dim=200, width=6), count=10_000)
    first = np.vstack(list(probes.new_failures(lambda v: 5 - v[:, 0])))
    further = np.vstack(list(probes.new_failures(lambda v: 4 - v[:, 0])))
    assert first[:, 0].min() >= 5 > further[:, 0].max()
    assert probes.answered == 10_000


@given(st.integers(1, 6), st.integers(1, 4), st.integers(0, 99))
def test_a_cover_is_a_density_and_bounds_the_weights_behind_its_centres(dim, count, seed):
    rng = np.random.default_rng(seed)
    cover = Cover.empty(dim, -5.0).with_parts(rng.uniform(-1, 1, (count, dim)), rng.normal(-5, 1, count))
    ratios = np.exp(cover.proposal.log_ratio(rng.standard_normal((40_000, dim))))
    assert abs(ratios.mean() - 1) < 6 * ratios.std() / 200 + 0.03
    v = 4 * rng.standard_normal((500, dim))
    assert -cover.proposal.log_ratio(v[cover.lies_behind_a_centre(v)]).min(initial=5) < np.log(1.04 * cover.limit) - 5


def test_reused_points_are_mapped_once_for_each_set_of_inputs():
    first, second = tp.Inputs([tp.lognormal(1, 0.1)]), tp.Inputs([tp.gumbel(1, 0.1)])
    u = reused(np.array([[0.5], [2.0]]))
    assert values_at(first, u) is values_at(first, u)
    assert np.array_equal(values_at(second, u), second.to_x(u))
