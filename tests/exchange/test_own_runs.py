import numpy as np
import pandas as pd
import pytest
from scipy import special

import tailprob as tp


def old_runs(member, count=300, scale=1.0):
    inputs = member.problem.inputs
    x = inputs.by_name(inputs.to_x(np.random.default_rng(5).standard_normal((count, inputs.dim))))
    return pd.DataFrame({"R": x["R"], "S": x["S"], "Capacity (kN)": x["R"], "demand": scale * x["S"], "by": "me"})


@pytest.mark.parametrize("is_offline", [True, False])
def test_old_runs_take_the_place_of_the_first_design(member, agrees, tmp_path, is_offline):
    member.problem = member.problem if is_offline else member.with_model(member.solve)
    runs = old_runs(member).rename(columns={} if is_offline else {"Capacity (kN)": "Capacity"})
    runs.to_excel(tmp_path / "old.xlsx", index=False)
    told = member.tell(tmp_path / "old.xlsx")
    assert told.own == 300 and "k = 1" in str(told) and "not read: by" in str(told)
    assert member.tell(tmp_path / "old.xlsx").repeated == 300
    result = member.finish()[0].result if is_offline else tp.estimate(member.problem, store=member.store, seed=1)
    agrees(result, member.truth)
    assert result.details.own_runs > 290 and not any("contradict" in warning for warning in result.warnings)
    assert result.calls < tp.estimate(member.with_model(member.solve), seed=1).calls


def test_old_runs_save_the_calls_of_a_first_design_among_many_inputs(tmp_path, agrees):
    calls = []

    def margin(x):
        calls.append(len(x))
        return 4 - x.sum(axis=1) / 10

    problem, x = tp.Problem(margin, 100), np.random.default_rng(0).standard_normal((300, 100))
    tp.tell(problem, {"x": x, "margin": margin(x)}, store=tmp_path / "calls.db")
    calls.clear()
    result = tp.estimate(problem, store=tmp_path / "calls.db", seed=1)
    agrees(result, special.ndtr(-4))
    assert sum(calls) == result.calls < tp.estimate(problem, seed=1).calls - 80


@pytest.mark.parametrize(("count", "scale"), [(300, 0.85), (300, 1.15), (8, 0.85), (300, 1000)])
def test_old_runs_of_another_model_give_the_right_answer_and_a_warning(member, agrees, count, scale):
    member.tell(old_runs(member, count, scale))
    last, batches = member.finish()
    agrees(last.result, member.truth)
    assert "contradict your own runs" in str(last.result) and "contradict" in str(batches[1])
    assert last.result.details.own_runs == 0


def test_old_runs_never_enter_an_estimate(member):
    plain = tp.estimate(member.with_model(member.solve), "monte-carlo", seed=1, max_calls=2000)
    member.problem = member.with_model(member.solve)
    member.tell(old_runs(member, scale=10))
    result = tp.estimate(member.problem, "monte-carlo", seed=1, max_calls=2000, store=member.store)
    assert result.probability == plain.probability and "own runs were not used" in str(result)


def test_runs_that_cannot_be_used_are_counted_in_the_result(member):
    runs = old_runs(member, 100).assign(k=[1.0] * 60 + [1.2] * 40, error=["no licence"] * 5 + [""] * 95)
    assert "failed were left out: 5" in str(member.tell(runs))
    first = member.ask()
    member.tell(old_runs(member, 110)[100:])
    assert np.array_equal(member.ask().ids, first.ids)
    result = member.finish()[0].result
    assert "Of your own 95 runs, 40 were not used" in str(result) and "began are not used: 10" in str(result)


def test_a_functions_outputs_that_have_no_column_are_named_in_the_result(member, agrees):
    member.problem = member.with_model(member.solve)
    member.tell(old_runs(member).rename(columns={"demand": "load"}))
    result = tp.estimate(member.problem, store=member.store, seed=1)
    agrees(result, member.truth)
    assert "do not name the model's outputs" in str(result)


def test_a_sweep_is_not_misled_by_wrong_old_runs(member, agrees):
    member.problem = member.with_model(member.solve)
    member.tell(old_runs(member, scale=0.85))
    found = tp.sweep(member.problem, {"k": [0.9, 1.0, 1.1]}, store=member.store, seed=1)
    agrees(found.results[1], member.truth)
    assert "contradict" in str(found)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda runs: runs.drop(columns="S"), "no column for S"),
        (lambda runs: runs.assign(S=runs.S.mask(runs.index == 3)), "row 4: .* needs a number for S"),
        (lambda runs: runs.assign(by=["me"] * 299 + ["Mean"]), "row 300: this row sums up"),
        (lambda runs: runs.assign(id=range(300)), "no such store"),
    ],
)
def test_a_bad_table_of_old_runs_makes_no_store(member, change, message):
    with pytest.raises(tp.InputError, match=message):
        member.tell(change(old_runs(member)))
    assert not member.store.exists()
