import csv
import itertools
import json
import os
import signal
import sqlite3
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

import tailprob as tp
from tailprob.models.storage.store import Store

MODEL = """
import os, signal, time

def margin(a, b):
    with open(os.environ["LOG"], "a") as log:
        log.write(f"{os.getpid()} {a!r}\\n")
    if os.environ.get("PAUSE"):
        time.sleep(float(os.environ["PAUSE"]))
    return 3 - a + 0.1 * b * b
"""
STUDY = """
[inputs]
a = { distribution = "normal", mean = 0, sd = 1 }
b = { distribution = "normal", mean = 0, sd = 1 }
[model]
python = "model.py:margin"
vectorized = false
"""


def counted(seen, level=3):
    def g(u):
        seen.append(len(u))
        return level - u[:, 0]

    return tp.Problem(g, 2)


@pytest.fixture
def start(write, tmp_path):
    write("model.py", MODEL)
    write("study.toml", STUDY)

    def launch(log, *flags, pause=""):
        command = [sys.executable, "-m", "tailprob", "run", "study.toml", "--json", *flags]
        env = os.environ | {"LOG": str(tmp_path / log), "PAUSE": pause}
        (tmp_path / log).touch()
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        # A shell's background job ignores Ctrl-C, and would pass that on to its children.
        signal.signal(signal.SIGINT, signal.default_int_handler)
        return subprocess.Popen(command, cwd=tmp_path, env=env, text=True, start_new_session=True, **pipes)

    return launch


def wait_for_calls(log, count, process):
    while len(log.read_text().splitlines()) < count:
        assert process.poll() is None, process.communicate()
        time.sleep(0.005)


@pytest.mark.parametrize("workers", [1, 2])
def test_a_killed_run_resumes_to_the_same_result(start, tmp_path, workers):
    unbroken = json.loads(start("whole.log", "--seed", "5").communicate()[0])
    flags, kills = ("--store", "calls.db", "--workers", str(workers)), (10, 90, unbroken["calls"] - 60)
    for count in kills:
        process = start("parts.log", *flags, *(("--seed", "5") if count == kills[0] else ()), pause="0.02")
        wait_for_calls(tmp_path / "parts.log", count, process)
        os.killpg(process.pid, signal.SIGKILL)
        process.communicate()
    assert json.loads(start("parts.log", *flags).communicate()[0]) == unbroken
    repeated = len((tmp_path / "parts.log").read_text().splitlines()) - unbroken["calls"]
    assert 0 <= repeated <= len(kills) * (2 + (1 if workers == 1 else 2 * workers))  # two checks, and those in flight


def test_ctrl_c_stops_the_workers_and_says_how_to_go_on(start, tmp_path):
    process = start("log", "--method", "ce", "--target-cv", "0.001", "--store", "calls.db", "--workers", "2")
    wait_for_calls(tmp_path / "log", 4500, process)
    os.killpg(process.pid, signal.SIGINT)
    errors = process.communicate(timeout=60)[1]
    assert process.returncode == 130
    assert "estimate so far" in errors and "run the same command again" in errors and "Traceback" not in errors
    assert not any(psutil.pid_exists(int(line.split()[0])) for line in (tmp_path / "log").read_text().splitlines())
    assert tp.export_calls(tmp_path / "calls.db", tmp_path / "calls.csv") > 3000


def test_two_runs_share_one_store(start, tmp_path):
    runs = [start("log", "--store", "calls.db", pause="0.002") for _ in range(2)]
    first, second = (json.loads(run.communicate()[0]) for run in runs)
    assert first == second
    assert tp.export_calls(tmp_path / "calls.db", tmp_path / "calls.csv") == first["calls"]


@pytest.mark.parametrize("method", ["auto", "monte-carlo", "icered", "design-point"])
def test_a_tighter_target_pays_only_for_what_is_missing(tmp_path, method):
    seen, store = [], tmp_path / "calls.db"
    loose = tp.estimate(counted(seen, 2), method, target_cv=0.1, store=store)
    tight = tp.estimate(counted(seen, 2), method, target_cv=0.02, store=store)
    assert loose.seed == tight.seed
    assert loose.calls < sum(seen) <= tight.calls + tight.check_calls <= tight.calls + 2
    assert tight == tp.estimate(counted([], 2), method, target_cv=0.02, seed=tight.seed)


def test_a_larger_budget_goes_on(tmp_path):
    seen = []
    for budget in (1000, 2500):
        result = tp.estimate(counted(seen), "monte-carlo", max_calls=budget, store=tmp_path / "calls.db")
    assert (sum(seen), result.check_calls) == (2502, 2)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (tp.Problem(lambda u: 2 - u[:, 0], 3), "other inputs"),
        (tp.Problem(lambda u: 2 + u[:, 0], 2), "another model"),
        (tp.Problem(lambda u: 2.5 - u[:, 0], 2), "another model"),
    ],
)
def test_another_problems_store_is_refused(tmp_path, other, message):
    tp.estimate(tp.Problem(lambda u: 2 - u[:, 0], 2), "form", store=tmp_path / "calls.db")
    with pytest.raises(tp.InputError, match=message):
        tp.estimate(other, store=tmp_path / "calls.db")


def test_a_changed_closure_is_another_model(tmp_path):
    tp.estimate(counted([], 3), "form", store=tmp_path / "calls.db")
    with pytest.raises(tp.InputError, match="another model"):
        tp.estimate(counted([], 4), "form", store=tmp_path / "calls.db")


def test_a_counter_is_state_and_a_table_of_constants_is_not(tmp_path):
    count, constants = np.zeros(1), {"level": 3}

    def g(u):
        count[0] += len(u)
        return constants["level"] - u[:, 0]

    for _ in range(2):
        result = tp.estimate(tp.Problem(g, 1), "form", store=tmp_path / "calls.db")
    assert 0 < count[0] <= result.calls + result.check_calls
    constants["level"] = 4
    with pytest.raises(tp.InputError, match="another model"):
        tp.estimate(tp.Problem(g, 1), "form", store=tmp_path / "calls.db")


def test_calls_in_flight_are_kept_when_another_fails(tmp_path):
    started = itertools.count()

    def g(u):
        is_first = next(started) == 0
        time.sleep(0.2 if is_first else 1)
        return np.nan if is_first else 1.0

    with ThreadPoolExecutor(4) as executor, pytest.raises(tp.ModelError):
        tp.estimate(tp.Problem(g, 1, vectorized=False), "monte-carlo", executor=executor, store=tmp_path / "calls.db")
    assert 3 <= tp.export_calls(tmp_path / "calls.db", tmp_path / "calls.csv") == next(started) - 1 <= 8


def test_a_call_that_raised_is_tried_again(tmp_path):
    broken = tmp_path / "broken"
    broken.touch()
    problem = tp.Problem(lambda u: np.where(broken.exists() & (u[:, 0] > 2), np.nan, 2 - u[:, 0]), 1)
    with pytest.raises(tp.ModelError):
        tp.estimate(problem, "monte-carlo", seed=1, store=tmp_path / "calls.db")
    broken.unlink()
    assert tp.estimate(problem, "monte-carlo", store=tmp_path / "calls.db") == tp.estimate(
        problem, "monte-carlo", seed=1
    )


@pytest.mark.parametrize("harm", ["newer", "damaged", "text"])
def test_a_store_that_cannot_be_read_is_left_alone(tmp_path, harm):
    path = tmp_path / "calls.db"
    tp.estimate(counted([]), "monte-carlo", max_calls=2000, store=path)
    if harm == "newer":
        database = sqlite3.connect(path)
        database.execute("PRAGMA user_version = 99")
        database.close()
    else:
        path.write_bytes(path.read_bytes()[:20_000] if harm == "damaged" else b"name,value\n" * 99)
    before = path.read_bytes()
    with pytest.raises(tp.InputError, match="newer" if harm == "newer" else "damaged"):
        tp.estimate(counted([]), "monte-carlo", store=path)
    assert path.read_bytes() == before


def test_a_full_disk_leaves_the_stored_calls_whole(tmp_path, monkeypatch):
    prepare, path, seen = Store._prepare, tmp_path / "calls.db", []
    with monkeypatch.context() as patch:
        patch.setattr(Store, "_prepare", lambda store: (prepare(store), store._pragma("max_page_count = 30")))
        with pytest.raises(tp.TailprobError, match="disk is full"):
            tp.estimate(counted([]), "monte-carlo", max_calls=5000, store=path)
    kept = tp.export_calls(path, tmp_path / "calls.csv")
    resumed = tp.estimate(counted(seen), "monte-carlo", max_calls=5000, store=path)
    assert kept > 0 and resumed.check_calls in (1, 2) and sum(seen) == 5000 - kept + resumed.check_calls
    with (tmp_path / "calls.csv").open() as file:
        assert all(float(row["g"]) == 3 - float(row["x[0]"]) for row in csv.DictReader(file))
