"""The engine as ask and tell: its purity, its rounds, and going on from a store."""

import contextlib
import itertools
import pickle
import sqlite3

import numpy as np
import pytest
from scipy import special

import tailprob as tp
from tailprob.engine import steps
from tailprob.engine.calls import Role
from tailprob.engine.running import journal
from tailprob.surrogates.kriging import Kriging


def bent(u):
    return 4 - u.sum(axis=1) / 6**0.5 + 0.1 * (u[:, 0] - u[:, 1]) ** 2


def two_ways(u):
    return np.minimum(np.arctan(4.5 - u[:, 0]) / 5, 5 * (2.9 - u[:, 1:3].min(axis=1)))


def rounds_of(question):
    seen = [0]
    answer = question(lambda progress: seen.append(progress.calls))
    return answer, np.diff(np.unique(seen))


@pytest.fixture
def told(monkeypatch):
    """Every round of the runs to come, as the arguments of `tell`."""
    rounds, tell = [], steps.tell
    monkeypatch.setattr(steps, "tell", lambda *arguments: rounds.append(arguments) or tell(*arguments))
    return rounds


def test_ask_and_tell_change_nothing_that_they_are_given(told):
    tp.estimate(tp.Problem(two_ways, 4), seed=1)
    rounds = told.copy()
    assert {state.integrals[0].stage.name for _, state, _, _ in rounds} == {"LEARN", "SEARCH", "PILOT", "SAMPLE"}
    for (engine, state, queries, replies), (_, after, _, _) in itertools.pairwise(rounds):
        integral = state.integrals[0]
        parts = integral.calls, integral.search, integral.pool, integral.sampling.failures[:4], queries, replies
        before = pickle.dumps(parts)
        np.testing.assert_array_equal(steps.ask(engine, state)[0].u, queries[0].u)
        again, told_once = steps.tell(engine, state, queries, replies).integrals[0], after.integrals[0]
        assert pickle.dumps(parts) == before
        assert (again.stage, again.size) == (told_once.stage, told_once.size)
        assert again.log_probability == told_once.log_probability


def test_the_estimate_is_the_mean_of_every_sample_that_was_given_a_share(told):
    result = tp.estimate(tp.Problem(two_ways, 4), seed=1)
    samples = [(queries[0], replies[0]) for _, _, queries, replies in told if queries[0].roles[0] == Role.SAMPLE]
    terms = np.concatenate([np.exp(query.log_weights) * (reply.g <= 0) for query, reply in samples])
    assert len(samples) > 1 and result.probability == pytest.approx(terms.mean(), rel=1e-12)


@pytest.mark.parametrize("g", [bent, two_ways])
def test_no_round_but_the_last_is_smaller_than_the_batch(g, tmp_path):
    sizes = []
    problem, method = tp.Problem(lambda u: sizes.append(len(u)) or g(u), 6), tp.Auto(batch_size=64)
    _, rounds = rounds_of(lambda show: tp.estimate(problem, method, seed=1, store=tmp_path / "calls.db", progress=show))
    assert rounds[:-1].min() >= 64
    # A walk may come back to a point, which the store then answers.
    assert g is two_ways or (len(rounds) <= 6 and min(sizes[:-1]) >= 64)


def test_a_sweep_and_a_solve_take_few_and_full_rounds():
    inputs = {"R": tp.lognormal(mean=30, sd=3), "P": tp.gumbel(mean=10, sd=2), "L": tp.normal(mean=100, sd=5)}
    problem = tp.Problem("R * h**2 / 6e6 - P * L / 4e3", inputs, parameters={"h": 400.0}, cheap=False)
    method, heights = tp.Auto(batch_size=64), {"h": np.linspace(300, 420, 20)}
    sweep, rounds = rounds_of(lambda show: tp.sweep(problem, heights, method, seed=1, progress=show))
    assert len(rounds) <= 12 and rounds.min() >= 64
    assert all(result.status == "converged" and result.search.complete for result in sweep.results)
    _, rounds = rounds_of(
        lambda show: tp.solve(problem, "h", (250, 500), method, reliability_index=4, seed=1, progress=show)
    )
    assert len(rounds) <= 12 and rounds.min() >= 64


@pytest.mark.parametrize("g", [bent, two_ways])
@pytest.mark.parametrize("wobble", [1e-13, 0.02], ids=["rounding", "another fit"])
def test_a_run_goes_on_from_its_store_on_another_processor(monkeypatch, tmp_path, g, wobble):
    seen, store, inputs = [], tmp_path / "calls.db", [tp.normal(mean=0, sd=1)] * 6
    problem = tp.Problem(lambda u: seen.append(len(u)) or g(u), inputs)
    whole = tp.estimate(problem, seed=1)

    def interrupt(progress):
        if progress.calls > 0.6 * whole.calls:
            raise KeyboardInterrupt

    seen.clear()
    with pytest.raises(KeyboardInterrupt):
        tp.estimate(problem, seed=1, store=store, progress=interrupt)
    paid, predict, to_x = sum(seen), Kriging.predict, tp.Inputs.to_x
    monkeypatch.setattr(journal, "arithmetic_digest", lambda run: "another")
    monkeypatch.setattr(tp.Inputs, "to_x", lambda self, u: np.nextafter(to_x(self, u), np.inf))
    monkeypatch.setattr(
        Kriging, "predict", lambda *given: tuple(part * (1 + wobble) + wobble / 50 for part in predict(*given))
    )
    seen.clear()
    resumed = tp.estimate(problem, store=store)
    assert sum(seen) <= resumed.calls - paid + resumed.check_calls
    assert resumed.status == "converged"
    assert resumed.probability == pytest.approx(whole.probability, abs=4 * np.hypot(whole.std_error, resumed.std_error))


def test_a_store_holds_each_calls_role_and_each_samples_weight(tmp_path):
    result = tp.estimate(
        tp.Problem(lambda u: 4 - u[:, 0], 3), target_cv=None, max_calls=300, seed=1, store=tmp_path / "calls.db"
    )
    with contextlib.closing(sqlite3.connect(tmp_path / "calls.db")) as db:
        rows = db.execute("SELECT role, log_weight, value FROM points JOIN calls USING (draw)").fetchall()
    terms = [np.exp(weight) * (np.frombuffer(g)[0] <= 0) for role, weight, g in rows if role == Role.SAMPLE]
    assert np.mean(terms) == pytest.approx(result.probability) == pytest.approx(special.ndtr(-4), rel=0.2)
    assert sum(role == Role.PROBE for role, _, _ in rows) == result.search.probes
