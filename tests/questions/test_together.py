"""Evidence, aids and options, each with questions other than a plain estimate."""

import json

import numpy as np
import pytest
from scipy import stats

import tailprob as tp

INPUTS = {"R": tp.normal(10, 1), "S": tp.normal(4, 1)}
READING = tp.measured("R", 9, sd=0.5)
MEAN_AFTER, SD_AFTER = 9.2 - 4, 1.2**0.5  # of R - S, given the reading
TIMES = {"t": [0, 1, 2, 3]}


def wearing(R, S, t):
    return R - 0.2 * t - S


def member(model=wearing, **options):
    return tp.Problem(model, INPUTS, parameters={"t": 0}, **options)


def holds(answer, exact):
    low, high = answer.interval
    return answer.result.status == "converged" and abs(answer.value - exact) <= high - low


def test_a_threshold_is_given_the_evidence():
    assert holds(tp.find_threshold(member().given(READING), 1e-4, seed=1), stats.norm.ppf(1e-4, MEAN_AFTER, SD_AFTER))


def test_the_design_point_passes_the_proof_load():
    inputs = {"R": tp.lognormal(720, 79.2), "G": tp.normal(260, 18.2), "Q": tp.gumbel(210, 25.2)}
    problem = tp.Problem(lambda R, G, Q: R - G - Q, inputs).given(tp.observed("R > G + 340"))
    values = {name: found.value for name, found in tp.design_values(tp.estimate(problem, seed=1)).items()}
    assert values == pytest.approx({"R": 607, "G": 267, "Q": 340}, abs=6)


def test_an_input_that_only_evidence_takes_is_no_misspelling(agrees):
    problem = tp.Problem(lambda R, S: R - S, INPUTS | {"bias": tp.normal(0, 0.3)})
    result = tp.estimate(problem.given(tp.measured("R + bias", 9, sd=0.4)), seed=1)
    agrees(result, stats.norm.sf(MEAN_AFTER / SD_AFTER))
    with pytest.raises(tp.InputError, match="takes 'bias'"):
        tp.estimate(problem)


def test_a_proof_load_at_a_fixed_input_brings_no_warning(tmp_path):
    problem = tp.Problem(lambda R, Q: R - Q, {"R": tp.lognormal(100, 10), "Q": tp.gumbel(40, 5)})
    for store in (None, tmp_path / "calls.sqlite"):
        assert not tp.estimate(problem.given(tp.observed("g > 0", at={"Q": 85})), seed=1, store=store).warnings


def test_a_level_that_evidence_on_a_curved_output_rules_out_ends_with_a_bound():
    inputs = {"R": tp.lognormal(log_mean=1, log_sd=0.3), "M": tp.lognormal(log_mean=0, log_sd=0.1)}
    problem = tp.Problem(lambda R, M, h: R * M - h, inputs, parameters={"h": 2})
    result = tp.estimate(problem.given(tp.observed("g > 0", at={"h": 2.2})), seed=1)
    assert result.probability == 0 and result.interval()[1] < 1e-3 and result.calls < 6000


def test_readings_that_are_unlikely_only_together_are_named():
    far, usual = np.full(8, 18.7), 10 + 3 * np.random.default_rng(0).standard_normal(8)
    assert tp.estimate(member().given(tp.measured("R", far, sd=3)), seed=1).warnings
    assert not tp.estimate(member().given(tp.measured("R", usual, sd=3)), seed=1).warnings


def test_ten_thousand_readings(agrees):
    readings = 9 + 3 * np.random.default_rng(0).standard_normal(10_000)
    variance = 1 / (1 + 10_000 / 9)
    exact = stats.norm.cdf(4, variance * (10 + readings.sum() / 9), (1 + variance) ** 0.5)
    agrees(tp.estimate(member().given(tp.measured("R", readings, sd=3)), seed=1), exact)


def test_a_vast_range_is_refused_before_it_is_listed():
    with pytest.raises(tp.InputError, match="past the limit"):
        tp.sweep(member(), {"t": range(10**12)})


def test_smooth_shares_the_probes_and_says_so(agrees):
    values = {"t": np.linspace(0, 10, 40)}
    apart, shared = (tp.sweep(member(), values, smooth=smooth, seed=1) for smooth in (False, True))
    assert shared.calls < 0.6 * apart.calls
    assert "declared smooth" in str(shared.results[0].search) and "smooth" not in str(apart.results[0].search)
    for t, result in zip(values["t"], shared.results):
        agrees(result, stats.norm.sf((6 - 0.2 * t) / 2**0.5))


def test_a_coarse_model_serves_a_sweep_with_evidence(agrees):
    problem = member(coarse=lambda R, S, t: 1.1 * R - 0.3 * t - S, coarse_cost=0.001)
    sweep = tp.sweep(problem.given(READING), TIMES, seed=1)
    assert sweep.coarse_calls > 0
    for t, result in zip(TIMES["t"], sweep.results):
        agrees(result, stats.norm.sf((MEAN_AFTER - 0.2 * t) / SD_AFTER))


@pytest.mark.parametrize("offset", [0, 1.5])
def test_a_solution_sets_aside_old_runs_only_if_they_are_of_another_model(tmp_path, offset):
    rng, store = np.random.default_rng(1), tmp_path / "calls.sqlite"
    runs = {"R": rng.normal(10, 2, 80), "S": rng.normal(4, 2, 80), "t": rng.uniform(0, 20, 80)}
    tp.tell(member(), runs | {"g": wearing(**runs) + offset}, store=store)
    learnt = tp.solve(member(), "t", (0, 20), reliability_index=3, seed=1, store=store, trust_store=True)
    assert holds(learnt, (6 - 3 * 2**0.5) / 0.2)
    assert bool(learnt.warnings or learnt.result.warnings) == bool(offset)


def test_old_runs_of_several_designs_at_the_same_inputs_are_not_taken_to_contradict_each_other(tmp_path):
    store = tmp_path / "calls.sqlite"
    runs = {"R": np.full(20, 9.0), "S": np.full(20, 5.0), "t": np.linspace(1, 19, 20)}
    tp.tell(member(), runs | {"g": wearing(**runs)}, store=store)
    learnt = tp.solve(member(), "t", (0, 20), reliability_index=3, seed=1, store=store, trust_store=True)
    assert holds(learnt, (6 - 3 * 2**0.5) / 0.2)
    assert not learnt.warnings and not learnt.result.warnings


@pytest.mark.parametrize(
    "question",
    [
        lambda problem, **options: tp.sweep(problem.given(READING), TIMES, **options),
        lambda problem, **options: tp.lifetime(problem, "t", until=4, renewed="S", **options),
    ],
    ids=["sweep", "life"],
)
def test_offline_rounds_have_a_forecast_and_give_the_answer_of_a_function(question, tmp_path):
    offline, store, batches = member(tp.Offline()), tmp_path / "calls.sqlite", []
    options = {"method": tp.Auto(batch_size=64), "seed": 1}
    while True:
        try:
            answer = question(offline, store=store, **options)
            break
        except tp.CallsNeeded as needed:
            batches.append(needed.batch)
            tp.tell(offline, {"id": needed.batch.ids, "g": wearing(**needed.batch.inputs)}, store=store)
    assert all(batch.calls_left for batch in batches[1:-1])
    direct = question(member(), **options)
    offline_last, direct_last = ((getattr(each, "results", None) or each.annual)[-1] for each in (answer, direct))
    assert offline_last.probability == pytest.approx(direct_last.probability, rel=1e-6)


def test_a_solution_on_a_flat_index_is_not_taken_for_a_jump():
    inputs = {"u": tp.normal(0, 1), "rare": stats.bernoulli(1e-3)}
    problem = tp.Problem(lambda u, rare, h: 6 - u - rare * (5 + h), inputs, parameters={"h": 0})
    for seed in range(4):
        solution = tp.solve(problem, "h", (-1, 4), probability=1e-3 * stats.norm.cdf(0.5), seed=seed)
        assert holds(solution, 1.5) and not solution.warnings


@pytest.mark.parametrize("seed", range(3))
def test_a_rare_state_is_tried_with_each_mode(agrees, seed):
    def model(u, rare):
        return {"a": 12 - u[:, 0] - 8 * rare, "b": np.hypot(u[:, 1] - 8, u[:, 2]) - 3}

    problem = tp.Problem(model, {"u": [tp.normal(0, 1)] * 8, "rare": stats.bernoulli(2e-3)})
    agrees(tp.estimate(problem, seed=seed), 2e-3 * stats.norm.sf(4) + stats.ncx2.cdf(9, 2, 64))


def test_identical_heavy_losses_are_as_many_regions():
    result = tp.estimate(tp.Problem(lambda x: 500 - x.sum(axis=1), [stats.pareto(2)] * 20), seed=0)
    assert "20 " in result.explanation and "83%" not in result.explanation


def test_modes_that_must_all_fail_show_no_shares():
    modes = {"a": "2 - x", "b": "2 - y"}
    inputs = {"x": tp.normal(0, 1), "y": tp.normal(0, 1)}
    assert "share" not in str(tp.estimate(tp.Problem(modes, inputs, fails="all"), seed=1))
    assert "share" in str(tp.estimate(tp.Problem(modes, inputs), seed=1))


STUDY = """
[inputs]
R = { distribution = "normal", mean = 10, sd = 1 }
S = { distribution = "normal", mean = 4, sd = 1 }
t = 0

[model]
formula = "R - 0.2 * t - S"

[lifetime]
time = "t"
until = 6
survived = 2
renewed = ["S"]
"""


def test_run_says_that_it_leaves_out_the_years_survived(cli, write):
    done = cli("run", write("study.toml", STUDY), "--seed", 1)
    assert "survived" in done.stdout + done.stderr


def test_the_smooth_flag_reaches_the_json(cli, write):
    done = cli("lifetime", write("study.toml", STUDY), "--smooth", "--no-cheap", "--json", "--seed", 1)
    assert json.loads(done.stdout)["search"]["shared_among"] > 1
