import re
import sys
import tempfile
import time
from pathlib import Path

import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tailprob as tp
from tailprob.models.commands import process
from tailprob.models.commands.solver_output import read_number

INPUTS = {"R": tp.normal(3, 1)}


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    (tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "scratch"))
    return tmp_path / "scratch"


def python(code, **options):
    return tp.Command([sys.executable, "-S", "-c", code, "{R}"], **options)


def run(command, calls=1, on_error="raise", **options):
    return tp.estimate(
        tp.Problem(command, INPUTS, on_error=on_error), "monte-carlo", max_calls=calls, seed=1, **options
    )


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("step 1\ng = 1.5D+03\ndone\n", (None, None), 1500),
        ("-0.1234-105", (None, None), -0.1234e-105),
        ("g=-2.5 for u1", (None, None), -2.5),
        ("g = 4.\ntime 9", (r"g = (\S+)", None), 4),
        ('log\n{"out": {"g": [7, 8]}}', (None, "out.g.1"), 8),
    ],
)
def test_reading_the_number(text, options, expected):
    assert read_number(text, *options) == expected


@given(st.floats(allow_nan=False), st.sampled_from(["{!r}", "g = {:.17E} kN", "iter 3: {:.17e}\r\n"]))
def test_any_printed_float_is_read_back(value, form):
    assert read_number(form.format(value), None, None) == value


def test_templates_hold_full_precision_and_folders_are_removed(write, scratch, tmp_path):
    write("deck.in", '{"R": {R}, "name": "{{R}}"}')
    write(
        "solve.py",
        "import json; d = json.load(open('in.json')); assert d['name'] == '{R}'; json.dump(d, open('out', 'w'))",
    )
    command = tp.Command(
        [sys.executable, "solve.py"], templates={"in.json": "deck.in"}, output="out", json_key="R", folder=tmp_path
    )
    direct = tp.estimate(tp.Problem(lambda R: R, INPUTS), "monte-carlo", max_calls=4, seed=1)
    assert run(command, 4, workers=2)._samples.g.tolist() == direct._samples.g.tolist()
    assert not list(scratch.iterdir())


def test_arguments_stay_text(tmp_path):
    run(tp.Command([sys.executable, "-c", "print(1)", f"; touch {tmp_path}/hit", "$(echo 2)"]))
    assert not (tmp_path / "hit").exists()


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("import sys; print(1); sys.exit('mesh is inverted')", r"(?s)exited with code 1.*mesh is inverted"),
        ("print('no result')", r"(?s)no number.*no result"),
        ("print(3); print('g = NaN')", "NaN"),
        ("print(3); print('g = *******')", "where the number should be"),
    ],
)
def test_a_failed_call_keeps_its_folder(code, message):
    with pytest.raises(tp.ModelError, match=message) as caught:
        run(python(code))
    assert (Path(re.search(r"kept: (\S+?)\.? If", str(caught.value))[1]) / "stdout.txt").exists()
    assert list(caught.value.point) == ["R"]


def test_a_time_limit_ends_the_whole_group(tmp_path):
    code = "import subprocess; c = subprocess.Popen(['sleep', '100']); "
    code += f"open(r'{tmp_path}/pid', 'w').write(str(c.pid)); c.wait()"
    with pytest.raises(tp.ModelError, match="time limit"):
        run(python(code, timeout=3))
    time.sleep(0.3)
    child = int((tmp_path / "pid").read_text())
    assert not psutil.pid_exists(child) or psutil.Process(child).status() == "zombie"


def test_endless_output_is_stopped(monkeypatch):
    monkeypatch.setattr(process, "OUTPUT_LIMIT", 4 * 2**20)
    with pytest.raises(tp.ModelError, match=r"(?s)printed more than.*spam"):
        run(python("while True: print('spam ' * 100)"))


def test_retries(tmp_path):
    code = f"import os; seen = os.path.exists(r'{tmp_path}/once'); "
    code += f"open(r'{tmp_path}/once', 'w'); print(-1 if seen else 'no')"
    assert run(python(code, retries=1)).probability == 1


def test_faults_of_the_set_up_are_never_failures(monkeypatch, tmp_path):
    with pytest.raises(tp.InputError, match="no-such-solver"):
        run(tp.Command(["no-such-solver"]), on_error="failure")
    with pytest.raises(tp.InputError, match=r"\{r\}.*Did you mean 'R'"):
        run(tp.Command(["echo", "{r}"]))
    with pytest.raises(tp.InputError, match="list"):
        tp.Command("echo {R}")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "gone"))
    with pytest.raises(tp.TailprobError, match="cannot be written"):
        run(python("print(1)"), on_error="failure")
