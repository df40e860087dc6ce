"""Studies with several outputs, from the command line."""

import json
import shutil
import sys
from pathlib import Path

import pytest
from scipy import special

import tailprob as tp

AMPLIFIER = Path(__file__).parents[2] / "examples" / "amplifier" / "study.toml"
STUDY = """
[inputs]
a = { distribution = "normal", mean = 0, sd = 1, unit = "<b>kN</b>", note = "a load" }
b = { distribution = "normal", mean = 0, sd = 1 }
h = 3

[define]
margin = '''
  limit    # the capacity
  - a'''
limit = "degrees(radians(h))"

[limit_states]
first = "margin"
second = "6.5 - b"
"""
SOLVER = """
import json, sys
a, twice = map(float, sys.argv[1:])
print("peak =", a, *(f"\\nstep {k * twice}" for k in range(3)))
json.dump({"out": {"pair": [a, twice]}}, open("r.json", "w"))
"""


def test_the_terminal_and_the_json_show_the_modes(cli, write):
    write("study.toml", STUDY)
    assert all(word in cli("check", "study.toml").stdout for word in ("<b>kN</b>", "a load", "second     6.5   safe"))
    shown = cli("run", "study.toml", "--no-cheap", "--seed", "1", "--report", "report.html").stdout
    assert all(word in shown for word in ("reliability   index", "Modes", "(predicted)", "--mode"))
    page = (write("other", "").parent / "report.html").read_text()
    assert "&lt;b&gt;kN" in page and "<b>" not in page
    data = json.loads(cli("run", "study.toml", "--method", "form", "--set", "h=3.5", "--json").stdout)
    assert [mode["reliability_index"] for mode in data["modes"].values()] == pytest.approx([3.5, 6.5])
    alone = json.loads(cli("run", "study.toml", "--method", "form", "--mode", "second", "--json").stdout)
    assert alone["probability"] == pytest.approx(special.ndtr(-6.5), rel=1e-4)
    assert "NAME=VALUE" in cli("run", "study.toml", "--set", "h=3,5", code=2).stderr


@pytest.mark.parametrize(
    ("old", "new", "constants", "message"),
    [
        ("(h)", "(margin)", {}, "cycle: (limit uses margin|margin uses limit) uses"),
        ("[define]", '[system]\nfails = "first or third"\n[define]', {}, "Unknown mode 'third'"),
        ('"margin"', '"margn"', {}, "limit state 'first'.*Did you mean 'margin'"),
        ('"margin"', '{ formula = "a" }', {}, "'first' is a formula, or"),
        ("limit =", "h = 1\nlimit =", {}, "'h' is given twice"),
        ("", "", {"a": 1}, "'a' cannot be set: it is not a constant"),
        ("", "", {"hh": 1}, "Did you mean 'h'"),
        ("[define]", "[model]\ncommand = ['x']\noutputs = { y = { patern = 'y' } }\n[define]", {}, "'y'.*'pattern'"),
    ],
)
def test_mistakes_are_named(write, old, new, constants, message):
    with pytest.raises(tp.InputError, match=message):
        tp.load_study(write("study.toml", STUDY.replace(old, new, 1)), constants)


def test_a_commands_outputs(write, tmp_path):
    def problem(**outputs):
        command = tp.Command([sys.executable, "-S", write("solver.py", SOLVER), "{a}", "{twice}"], outputs=outputs)
        return tp.Problem(command, {"a": tp.normal(9, 1)}, define={"twice": "2 * a"}, limit_states={"m": "peak"})

    steps, pair = {"pattern": r"step (\S+)", "all": True}, {"file": "r.json", "json_key": "out.pair"}
    options = {"max_calls": 3, "store": tmp_path / "calls.db"}
    tp.estimate(problem(peak=r"peak = (\S+)", steps=steps, pair=pair), "monte-carlo", **options)
    tp.export_calls(tmp_path / "calls.db", tmp_path / "calls.csv")
    header, row, *_ = (tmp_path / "calls.csv").read_text().splitlines()
    assert header == "a,peak,steps[0],steps[1],steps[2],pair[0],pair[1],error"
    a, *outputs = map(float, row.split(",")[:-1])
    assert outputs == [a, 0, 2 * a, 4 * a, a, 2 * a]
    with pytest.raises(tp.ModelError, match="the output 'sag' is missing") as caught:
        tp.estimate(problem(peak=r"peak = (\S+)", sag=r"sag = (\S+)"), "monte-carlo")
    shutil.rmtree(str(caught.value).partition("kept: ")[2].partition(". ")[0])
    with pytest.raises(tp.InputError, match="the reading of pair changed"):
        tp.estimate(problem(peak=r"peak = (\S+)", steps=steps), "monte-carlo", **options)
    with pytest.raises(tp.InputError, match="unknown name 'peak'"):
        problem(top=r"peak = (\S+)")


@pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed, so the amplifier was not run")
def test_an_amplifier_keeps_its_calls_through_a_change_of_specification(cli, tmp_path):
    def run(*flags, code=0):
        return json.loads(
            cli("run", AMPLIFIER, "--store", "calls.db", "--workers", "2", "--json", *flags, code=code).stdout
        )

    def stored():
        return tp.export_calls(tmp_path / "calls.db", tmp_path / "calls.csv")

    plain = ("--method", "monte-carlo", "--max-calls", "60", "--target-cv", "none")
    loose, tight = (run(*plain, "--set", f"least_gain={gain}") for gain in (14.45, 14.6))
    assert stored() == 60 and 0 < loose["probability"] < tight["probability"] < 1
    gains = [float(line.split(",")[6]) for line in (tmp_path / "calls.csv").read_text().splitlines()[1:]]
    assert tight["modes"]["gain"]["probability"] == pytest.approx(sum(gain <= 14.6 for gain in gains) / 60)
    result = run()
    assert list(result["modes"]) == ["gain", "bandwidth", "supply"] and result["modes"]["bandwidth"]["share"] > 0.9
    # The droop is that of rc and cload nearly alone, so its first-order probability is within a few percent.
    assert abs(result["probability"] - 4.47e-5) < 4 * result["std_error"] + 2e-6
