"""Pipes, hang-ups and process groups, with real processes."""

import functools
import os
import signal
import sqlite3
import subprocess
import sys
import time

import psutil
import pytest

import tailprob as tp
from tailprob.models.storage import store

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="These are POSIX signals.")
INPUTS = '[inputs]\nx = { distribution = "normal", mean = 0, sd = 1 }\n'


def has_ended(pid_file):
    for _ in range(100):
        try:
            if psutil.Process(int(pid_file.read_text())).status() == psutil.STATUS_ZOMBIE:
                return True
        except psutil.NoSuchProcess:
            return True
        time.sleep(0.05)
    return False


@pytest.mark.parametrize("flags", [[], ["--json"]])
def test_a_closed_pipe_loses_no_file(write, tmp_path, flags):
    write("model.py", "def g(x):\n    print('x' * 9000, flush=True)\n    return 2 - x")
    write("study.toml", f'{INPUTS}[model]\npython = "model.py:g"')
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "tailprob", "run", "study.toml", "--save", "r.json", *flags]
    done = subprocess.run(command, cwd=tmp_path, stdout=writer, stderr=writer)
    os.close(writer)
    assert done.returncode == 0 and tp.Result.load(tmp_path / "r.json").status == "converged"


@pytest.mark.parametrize("name", ["SIGHUP", "SIGKILL"])
def test_the_solver_ends_with_its_parent(write, tmp_path, name):
    pid = tmp_path / "pid"
    write("study.toml", f'{INPUTS}[model]\ncommand = ["sh", "-c", "echo $$ > {pid}; exec sleep 60 # {{x}}"]')
    command = [sys.executable, "-m", "tailprob", "run", "study.toml"]
    listening = functools.partial(signal.signal, signal.SIGHUP, signal.SIG_DFL)  # the tests may run under nohup
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL, preexec_fn=listening) as run:
        while not pid.exists() or not pid.read_text():
            assert run.poll() is None
            time.sleep(0.05)
        time.sleep(0.2)
        run.send_signal(getattr(signal, name))
    assert has_ended(pid)


@pytest.mark.parametrize("escape", ["os.setpgid(0, 0)", "os.setsid()", "os.setsid(); os.fork() and os._exit(0)"])
def test_a_child_that_leaves_the_group_does_not_outlive_the_timeout(tmp_path, escape):
    pid = tmp_path / "pid"
    child = f"{escape}; open({str(pid)!r}, 'w').write(str(os.getpid()))"
    code = f"import os, time\nif not os.fork():\n {child}\ntime.sleep(60)"
    with pytest.raises(tp.ModelError, match="time limit"):
        command = tp.Command([sys.executable, "-S", "-c", code, "{x}"], timeout=0.5)
        tp.estimate(tp.Problem(command, {"x": tp.normal(0, 1)}), "monte-carlo", max_calls=1)
    assert has_ended(pid)


def test_a_solver_may_tidy_its_folder():
    def run(script):
        problem = tp.Problem(tp.Command(["sh", "-c", script], timeout=0.5), {"x": tp.normal(0, 1)})
        return tp.estimate(problem, "monte-carlo", max_calls=1)

    assert run("rm *.txt; sleep 0.1; echo -1 # {x}").probability == 1
    with pytest.raises(tp.ModelError, match="time limit"):
        run("rm -r $PWD; sleep 60 # {x}")


def test_a_locked_store_is_called_locked(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "_LOCK_WAIT", 0.05)
    other = sqlite3.connect(tmp_path / "calls.db", isolation_level=None)
    other.execute("BEGIN EXCLUSIVE")
    with pytest.raises(tp.TailprobError, match="locked by another program"):
        tp.estimate(tp.examples.linear(1, 2), store=tmp_path / "calls.db")
    other.close()
