import itertools
import math

import numpy as np
import pytest
from scipy import optimize, special

import tailprob as tp
from tailprob.surrogates import kriging


def test_batches_lead_to_the_right_answer_and_no_call_is_asked_twice(member, agrees):
    last, batches = member.finish(batch_size=64)
    agrees(last.result, member.truth)
    ids, points = np.concatenate([b.ids for b in batches]), np.concatenate([b.inputs["R"] for b in batches])
    assert len(set(ids)) == len(set(points)) == len(ids) == last.result.calls
    assert last.round == len(batches) <= 6 and min(map(len, batches)) >= 64
    assert all(b.result is None or b.result.status != "converged" for b in batches)
    for done, batch in enumerate(batches):
        assert 0.5 < batch.calls_left / sum(map(len, batches[done:])) < 2
        assert abs(batch.rounds_left - len(batches[done:])) <= 2


def test_asking_again_gives_what_is_still_open_even_without_the_seed_and_the_size(member):
    first = member.ask(batch_size=40, seed=7)
    assert np.array_equal(first.ids, member.ask(seed=None).ids) and len(first) == 40
    told = member.tell({name: column[::2] for name, column in member.results(first).items()})
    rest = member.ask(seed=None)
    assert (told.results, told.open) == (20, 20) and np.array_equal(rest.ids, first.ids[1::2])
    assert np.array_equal(rest.inputs["S"], first.inputs["S"][1::2])


def test_slow_failing_runs_hold_the_estimate_up_and_never_count_as_safe(member):
    member.problem.on_error = "safe"
    while True:
        results = member.results(batch := member.ask())
        is_slow = results["capacity"] <= results["demand"]
        if batch.stage in ("sampling", "reading the surrogate's error") and is_slow.any():
            break
        member.tell(results)
    member.tell(results | {name: np.where(is_slow, None, results[name]) for name in ("capacity", "demand")})
    waiting = member.ask()
    assert np.array_equal(waiting.ids, batch.ids[is_slow]) and waiting.result is None


def test_the_estimate_so_far_holds_the_truth_and_a_tighter_target_goes_on(member, agrees):
    before = member.finish()[0].result
    batch = member.ask(target_cv=0.01)
    assert batch.result.status == "budget_exhausted" and "so far" in str(batch.result) and "not final" in str(batch)
    assert abs(batch.result.probability - before.probability) < 2 * before.std_error
    last, batches = member.finish(target_cv=0.01)
    agrees(last.result, member.truth)
    # A point that is drawn again is counted again, and is not asked for again.
    assert 0 <= last.result.calls - before.calls - sum(map(len, batches)) <= 4


@pytest.mark.parametrize("method", ["monte-carlo", "ce", "subset", "design-point"])
def test_other_methods_work_offline(member, method):
    options = {"target_cv": 0.25, "max_calls": 20_000}
    found = member.finish(method, **options)[0].result
    assert abs(found.probability - member.truth) < 4 * found.std_error


@pytest.mark.parametrize(("on_error", "truth"), [("failure", 2.0), ("safe", 3.0)])
def test_a_call_that_is_marked_as_failed_follows_on_error(tmp_path, agrees, on_error, truth):
    problem, store = tp.Problem(tp.Offline(), 2, on_error=on_error), tmp_path / "calls.db"
    while len(batch := tp.ask(problem, store=store, seed=1, batch_size=200)):
        x = batch.inputs["x"]
        errors = np.where(x[:, 1] > 2, "no mesh", "")
        tp.tell(problem, {"id": batch.ids, "g": 3 - x[:, 0], "error": errors}, store=store)
    crash, fail = special.ndtr(-2), special.ndtr(-3)
    agrees(batch.result, fail * (1 - crash) + crash * (truth == 2))
    assert batch.result.failed_calls and "no mesh" in str(batch.result)


def test_a_failed_call_with_weight_stops_the_run_until_its_result_comes(member):
    results = member.results(batch := member.ask("monte-carlo"))
    member.tell({"id": batch.ids[0], "capacity": math.nan, "demand": math.nan})
    member.tell({name: column[1:] for name, column in results.items()})
    for _ in range(2):
        with pytest.raises(tp.ModelError, match=f"call {batch.ids[0]} was told as failed"):
            member.ask("monte-carlo")
    assert member.tell(results).results == 1 and member.ask("monte-carlo").round == 2


def until_answered(member, question):
    for rounds in itertools.count():
        try:
            return question(), rounds
        except tp.CallsNeeded as needed:
            assert needed.batch.result is None and rounds < 20
            member.tell(member.results(needed.batch))


@pytest.fixture
def shaky_fits(monkeypatch):
    """As on another processor each time, but by far more than the last bits."""
    rng, predict = np.random.default_rng(0), kriging.Kriging.predict

    def shaken(self, *arguments):
        self.shift = getattr(self, "shift", 1e-3 * rng.standard_normal())
        means, sds = predict(self, *arguments)
        return means + self.shift, sds

    monkeypatch.setattr(kriging.Kriging, "predict", shaken)


def probability_at(member, k):
    R, S = (member.problem.inputs.marginals[name] for name in "RS")
    return R.expect(lambda r: S.sf(k * r))


def test_a_sweep_wastes_no_call_when_each_replay_fits_otherwise(member, agrees, shaky_fits):
    values, options = [1.0, 1.1, 1.2, 1.3], {"store": member.store, "seed": 1}
    found, _ = until_answered(
        member, lambda: tp.sweep(member.problem, {"k": values}, tp.Auto(batch_size=64), **options)
    )
    for k, result in zip(values, found.results):
        agrees(result, probability_at(member, k))
    assert tp.export_calls(member.store, member.store.with_suffix(".csv")) <= found.calls + 64


@pytest.mark.parametrize("kind", ["solve", "optimize"])
def test_a_target_is_met_offline_when_each_replay_fits_otherwise(member, shaky_fits, kind):
    options = {"method": tp.Auto(batch_size=64), "probability": 1e-4, "store": member.store, "seed": 1}
    question = {
        "solve": lambda: tp.solve(member.problem, "k", (0.8, 2), **options),
        "optimize": lambda: tp.optimize(member.problem, "k", {"k": (0.8, 2)}, **options),
    }
    found, _ = until_answered(member, question[kind])
    exact = optimize.brentq(lambda k: probability_at(member, k) - 1e-4, 0.8, 2)
    assert (found.value if kind == "solve" else found.cost) == pytest.approx(exact, rel=0.02)
    assert tp.export_calls(member.store, member.store.with_suffix(".csv")) <= found.calls + 64


def test_estimate_raises_the_same_batch(member):
    batch = member.ask(batch_size=50)
    with pytest.raises(tp.CallsNeeded) as caught:
        tp.estimate(member.problem, store=member.store)
    assert np.array_equal(caught.value.batch.ids, batch.ids)


def test_inputs_that_the_solver_does_not_take_are_not_handed_out_and_may_change(tmp_path):
    def problem(limit):
        inputs = {"load": [tp.normal(5, 1)] * 2, "limit": limit}
        return tp.Problem(tp.Offline({"force": 2}, inputs=["load"]), inputs, limit_states={"g": "limit - force"})

    batch = tp.ask(problem(8.0), "monte-carlo", store=(store := tmp_path / "calls.db"), seed=1)
    assert list(batch.columns) == ["id", "load[0]", "load[1]"]
    tp.tell(problem(8.0), {"id": batch.ids, "force": batch.inputs["load"]}, store=store)
    assert tp.ask(problem(7.0), "monte-carlo", store=store).round == 2


def test_a_formula_shares_its_store_with_its_offline_self(member):
    member.problem = member.with_model({"capacity": "k * R", "demand": "S"})
    told = member.finish()[0].result
    assert tp.estimate(member.problem, store=member.store).probability == pytest.approx(told.probability, rel=1e-9)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda m: tp.Offline("stress"), "list of names"),
        (lambda m: tp.Offline(["a", "a"]), "twice"),
        (lambda m: tp.Offline({"a": -1}), "length of 'a'"),
        (lambda m: m.with_model(tp.Offline(["capacity"])), "unknown name 'demand'"),
        (lambda m: m.with_model(tp.Offline(["capacity", "demand"], inputs=["r"])), "Did you mean 'R'"),
        (lambda m: m.with_model(tp.Offline(["capacity", "demand"]), gradient=m.solve), "no gradient"),
        (lambda m: tp.estimate(m.problem), "needs a store"),
        (lambda m: tp.ask(m.with_model(m.solve), store=m.store), "tp.Offline"),
        (lambda m: tp.ask(tp.Problem(tp.Offline(["id"]), 1), store=m.store), "Rename"),
    ],
)
def test_misuse_is_named(member, attempt, message):
    with pytest.raises(tp.InputError, match=message):
        attempt(member)
