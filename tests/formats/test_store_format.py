import contextlib
import csv
import functools
import math
import shutil
import sqlite3
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import tailprob as tp
from tailprob.engine.calls import Role

SEEN = []


def margin(u):
    SEEN.append(len(u))
    return 1.5 - u[:, 0]


def test_version_1_opens_whole_and_replays_after_two_checks(tmp_path):
    store = shutil.copy(Path(__file__).with_name("store-1.sqlite"), tmp_path)
    result = tp.estimate(tp.Problem(margin, 2), "monte-carlo", max_calls=50, store=store)
    assert (result.seed, result.calls, SEEN) == (11, 50, [1, 1])
    assert tp.estimate(tp.Problem(margin, 2), "monte-carlo", max_calls=50, store=store) == result
    assert tp.export_calls(store, tmp_path / "calls.csv") == 50
    with (tmp_path / "calls.csv").open() as file:
        assert all(float(row["g"]) == 1.5 - float(row["x[0]"]) for row in csv.DictReader(file))


def test_an_excursions_store_is_still_its_own_and_no_other(tmp_path):
    store = shutil.copy(Path(__file__).with_name("excursion-store-1.sqlite"), tmp_path)
    study = tp.load_study(Path(__file__).with_name("excursion-1.toml"))
    assert tp.export_calls(store, tmp_path / "calls.csv") == 20
    assert tp.estimate(study.problem, "monte-carlo", max_calls=20, store=store).seed == 11
    assert tp.export_calls(store, tmp_path / "calls.csv") == 20
    for old, new in [("1.5", "1.6"), ("= 10", "= 11"), ("2 * zeta", "zeta"), ('observe = "x"', 'observe = "v"')]:
        (tmp_path / "changed.toml").write_text(study.text.replace(old, new))
        with pytest.raises(tp.InputError, match="holds the calls of"):
            tp.estimate(tp.load_study(tmp_path / "changed.toml").problem, "monte-carlo", max_calls=20, store=store)


def test_version_1_is_refused_to_another_model_before_and_after_its_first_run(tmp_path):
    store = shutil.copy(Path(__file__).with_name("store-1.sqlite"), tmp_path)
    for _ in range(2):
        with pytest.raises(tp.InputError, match="another model"):
            tp.estimate(tp.Problem(lambda u: 1.5 - u[:, 1], 2), "monte-carlo", max_calls=50, store=store)
        assert tp.estimate(tp.Problem(margin, 2), "monte-carlo", max_calls=50, store=store).check_calls == 2


def test_version_2_opens_whole_and_replays(tmp_path):
    store = shutil.copy(Path(__file__).with_name("store-2.sqlite"), tmp_path)
    problem = tp.load_study(Path(__file__).with_name("study-2.toml")).problem
    result = tp.estimate(problem, "monte-carlo", max_calls=30, store=store)
    assert (result.seed, result.calls, result.check_calls) == (12, 30, 2)
    assert tp.export_calls(store, tmp_path / "calls.csv") == 30
    with (tmp_path / "calls.csv").open() as file:
        for row in csv.DictReader(file):
            assert float(row["forces[1]"]) == pytest.approx(float(row["loads[1]"]) / math.cos(math.radians(30)))


def test_version_2_calls_take_the_place_of_a_first_design(tmp_path):
    store = shutil.copy(Path(__file__).with_name("store-2.sqlite"), tmp_path)
    problem = tp.load_study(Path(__file__).with_name("study-2.toml")).problem
    learnt, afresh = (tp.estimate(problem, seed=1, store=kept) for kept in (store, None))
    assert learnt.status == "converged" and not any("contradict" in warning for warning in learnt.warnings)
    assert learnt.probability == pytest.approx(
        afresh.probability, abs=4 * math.hypot(learnt.std_error, afresh.std_error)
    )
    with contextlib.closing(sqlite3.connect(store)) as db:
        assert db.execute("SELECT count(*) FROM points WHERE role = ?", (int(Role.PLAIN),)).fetchone() == (0,)


def test_version_3_opens_whole_and_a_new_run_learns_from_it(agrees, tmp_path):
    store = shutil.copy(Path(__file__).with_name("store-3.sqlite"), tmp_path)
    inputs = {"R": tp.lognormal(mean=10, cv=0.1), "S": tp.gumbel(mean=5, sd=0.8)}
    assert tp.export_calls(store, tmp_path / "calls.csv") == 132
    problem = tp.Problem("h * R - S", inputs, parameters={"h": 1.0})
    agrees(result := tp.estimate(problem, store=store), inputs["R"].expect(inputs["S"].sf))
    assert result.seed == 13 and result.calls < tp.estimate(problem, seed=13).calls
    assert tp.export_calls(store, tmp_path / "calls.csv") == 132 + result.calls


def test_version_4_keeps_its_open_calls_its_marks_and_the_users_runs(agrees, tmp_path):
    store = shutil.copy(Path(__file__).with_name("store-4.sqlite"), tmp_path)
    inputs = {"R": tp.lognormal(mean=10, cv=0.1), "S": tp.gumbel(mean=5, sd=0.8)}
    problem = tp.Problem(tp.Offline(), inputs)
    with contextlib.closing(sqlite3.connect(store)) as db:
        ids, points = zip(*db.execute("SELECT id, x FROM asked"))
    R, S = np.frombuffer(b"".join(points), "<f8").reshape(-1, 2).T
    told = tp.tell(problem, {"id": ids[1:], "R": R[1:], "g": (R - S)[1:]}, store=store)
    assert (told.results, told.repeated, told.open) == (8, 11, 0)
    while len(batch := tp.ask(problem, store=store)):
        tp.tell(problem, {"id": batch.ids, "g": batch.inputs["R"] - batch.inputs["S"]}, store=store)
    agrees(batch.result, inputs["R"].expect(inputs["S"].sf))
    assert batch.result.seed == 14 and batch.result.details.own_runs >= 39


WEARING = tp.Problem(tp.Offline(), {"R": tp.normal(10, 1), "S": tp.normal(4, 1)}, parameters={"t": 0.0})


def finished(question, store):
    """Tells the batch that the store has out, and then answers the question."""
    with contextlib.closing(sqlite3.connect(store)) as db:
        ids, points = zip(*db.execute("SELECT id, x FROM asked"))
    R, S, t = np.frombuffer(b"".join(points), "<f8").reshape(-1, 3).T
    told = tp.tell(WEARING, {"id": ids, "g": R - 0.2 * t - S}, store=store)
    assert told.results > 30 and (told.results + told.repeated, told.open) == (len(ids), 0)
    while True:
        try:
            return question(store=store)
        except tp.CallsNeeded as needed:
            x = needed.batch.inputs
            assert not np.isin(x["R"] + 1j * x["t"], R + 1j * t)[x["R"] != 10].any()
            tp.tell(WEARING, {"id": needed.batch.ids, "g": x["R"] - 0.2 * x["t"] - x["S"]}, store=store)


@pytest.mark.parametrize(("name", "seed"), [("store-4-sweep", 15), ("store-5", 17)])
def test_a_sweeps_open_batch_can_be_told_and_the_sweep_goes_on(agrees, tmp_path, name, seed):
    store = shutil.copy(Path(__file__).with_name(f"{name}.sqlite"), tmp_path)
    sweep = finished(functools.partial(tp.sweep, WEARING, {"t": [1, 2, 3]}), store)
    for t, result in enumerate(sweep.results, 1):
        agrees(result, stats.norm.sf((6 - 0.2 * t) / 2**0.5))
        assert result.seed == seed


def test_a_service_lifes_open_batch_of_version_4_can_be_told(tmp_path):
    store = shutil.copy(Path(__file__).with_name("store-4-life.sqlite"), tmp_path)
    life = finished(functools.partial(tp.lifetime, WEARING, "t", until=4, renewed="S"), store)
    failing = stats.norm(10, 1).expect(lambda R: 1 - stats.norm.cdf(R - 0.2 * np.arange(1, 5), 4).prod())
    assert life.status == "converged"
    assert life.cumulative[-1].probability == pytest.approx(failing, abs=4 * life.cumulative[-1].std_error)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_an_earlier_store_takes_the_users_runs_and_loses_no_call(tmp_path, version):
    store = shutil.copy(Path(__file__).with_name(f"store-{version}.sqlite"), tmp_path)
    count, run = tp.export_calls(store, tmp_path / "before.csv"), {"x": [[0.0, 1.0]], "g": [1.5]}
    assert tp.tell(tp.Problem(tp.Offline(), 2), run, store=store).own == 1
    assert tp.export_calls(store, tmp_path / "after.csv") == count
    assert (tmp_path / "after.csv").read_text() == (tmp_path / "before.csv").read_text()
    with contextlib.closing(sqlite3.connect(store)) as db:
        assert db.execute("PRAGMA user_version").fetchone() == (5,)
