"""Solvers, workers and files with real processes, in ways that Windows has too."""

import os
import subprocess
import sys
import time

import psutil
import pytest

import tailprob as tp
from tailprob.files import paths
from tailprob.models.commands import programs

IS_WINDOWS = sys.platform == "win32"
INPUTS = '[inputs]\nx = { distribution = "normal", mean = 0, sd = 1 }\n'
# It starts a child that notes both their ids, and then both sleep.
SLEEPER = """import os, subprocess, sys, time
if sys.argv[1] == "child":
    open(os.path.join(os.path.dirname(__file__), "pids", f"{os.getpid()} {sys.argv[2]}"), "w").close()
else:
    subprocess.Popen([sys.executable, __file__, "child", str(os.getpid())])
time.sleep(90)
"""


@pytest.fixture
def sleepers(tmp_path):
    """Waits until so many have noted their ids, and gives those."""
    (tmp_path / "pids").mkdir(), (tmp_path / "sleeper.py").write_text(SLEEPER)

    def started(count):
        for _ in range(1200):
            if len(names := os.listdir(tmp_path / "pids")) >= count:
                return [int(pid) for name in names for pid in name.split()]
            time.sleep(0.05)
        raise AssertionError("nothing started")

    return started


def all_end(pids):
    for _ in range(200):
        states = {own.pid: own.info["status"] for own in psutil.process_iter(["status"])}
        if all(states.get(pid, psutil.STATUS_ZOMBIE) == psutil.STATUS_ZOMBIE for pid in pids):
            return True
        time.sleep(0.05)
    return False


def test_a_timeout_ends_the_solver_and_its_child(tmp_path, sleepers):
    command = tp.Command(["sleeper.py", "{x}"], folder=tmp_path, timeout=6 if IS_WINDOWS else 1.5)
    with pytest.raises(tp.ModelError, match="time limit"):
        tp.estimate(tp.Problem(command, {"x": tp.normal(0, 1)}), "monte-carlo")
    assert all_end(sleepers(1))


@pytest.mark.parametrize("end", ["kill", "interrupt"])
@pytest.mark.parametrize("model", ['command = ["python3", "sleeper.py", "{x}"]', 'python = "model.py:g"'])
def test_solvers_and_workers_end_with_their_parent(tmp_path, write, sleepers, model, end):
    write("model.py", "import os, time\ndef g(x):\n    open(f'pids/{os.getpid()}', 'w').close(), time.sleep(90)")
    write("study.toml", f"{INPUTS}[model]\n{model}")
    # Ctrl-C is raised from a thread, as Windows does it, since a test has no console to press it in.
    start = (
        "import os, signal, sys, threading, time, tailprob.cli\n"
        "def press():\n"
        "    while not os.path.exists('pressed'): time.sleep(0.05)\n"
        "    signal.raise_signal(signal.SIGINT) if os.name == 'nt' else os.kill(os.getpid(), signal.SIGINT)\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "threading.Thread(target=press, daemon=True).start(), tailprob.cli.main()"
    )
    command = [sys.executable, "-c", start, "run", "study.toml", "--workers", "2"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL) as run:
        pids = sleepers(2)
        run.kill() if end == "kill" else write("pressed", "")
        assert run.wait(30) == 130 or end == "kill"
    assert all_end(pids)


def test_two_workers_give_what_one_gives():
    problem = tp.Problem(lambda u: 3 - u[:, 0], 2)
    assert tp.estimate(problem, seed=1, workers=2).probability == tp.estimate(problem, seed=1).probability


def test_a_script_of_this_system_starts(tmp_path, write):
    write("solve.bat", "@echo %1\r\n"), write("solve", "#!/bin/sh\necho $1\n").chmod(0o755)
    command = tp.Command(["solve.bat" if IS_WINDOWS else "solve", "{x}"], folder=tmp_path)
    found = tp.estimate(tp.Problem(command, {"x": tp.normal(0, 1)}), "monte-carlo", max_calls=9, seed=1, workers=2)
    assert found.calls == 9 and 0 < found.probability < 1


def test_a_closed_pipe_loses_no_file(write, tmp_path):
    write("study.toml", f'{INPUTS}[model]\nformula = "2 - x"')
    command = [sys.executable, "-m", "tailprob", "run", "study.toml", "--save", "r.json"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE) as run:
        run.stdout.close()
    assert run.returncode == 0 and tp.Result.load(tmp_path / "r.json").status == "converged"


@pytest.mark.parametrize("name", ["D:x.inp", "/out/x.inp", r"\out\x.inp", r"..\x.inp", r"\\host\share\x.inp"])
def test_a_name_that_leaves_the_calls_folder_on_any_system_is_refused(name):
    with pytest.raises(tp.InputError, match="inside the call's own folder"):
        tp.Command(["solver"], templates={name: "deck"})


@pytest.mark.parametrize(("platform", "is_same"), [("win32", True), ("darwin", True), ("linux", False)])
def test_names_that_differ_in_case_are_one_file_where_case_is_folded(monkeypatch, tmp_path, platform, is_same):
    monkeypatch.setattr(paths.sys, "platform", platform)
    assert paths.could_be_same(tmp_path / "calls.db", tmp_path / "Calls.db") == is_same


def test_windows_gets_its_own_quotes_and_no_live_text_reaches_a_batch_file(monkeypatch, tmp_path):
    monkeypatch.setattr(programs.shutil, "which", {"abaqus": r"C:\bin\abaqus.BAT"}.get)
    monkeypatch.setattr(sys, "platform", "win32")
    assert paths.command_line(["tailprob", "my study.toml"]) == 'tailprob "my study.toml"'
    assert programs.startable(["abaqus", "job=a"], tmp_path) == r'C:\bin\abaqus.BAT "job=a"'
    assert programs.startable(["python3", "solver.py"], tmp_path) == [sys.executable, "solver.py"]
    with pytest.raises(tp.InputError, match="as a command"):
        programs.startable(["abaqus", "a&b"], tmp_path)


@pytest.mark.skipif(not IS_WINDOWS, reason="Only Windows locks an open file.")
def test_a_file_that_is_open_elsewhere_is_refused_before_the_run(tmp_path, write):
    import _winapi

    handle = _winapi.CreateFile(str(path := write("table.csv", "")), _winapi.GENERIC_READ, 1, 0, 3, 0, 0)
    with pytest.raises(tp.InputError, match="open in Excel"):
        paths.check_destinations([path], [])
    _winapi.CloseHandle(handle)
