"""Solvers that misread a value, or fail and exit with 0."""

import csv
import math
import shutil
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import tailprob as tp
from tailprob.models.commands.placeholders import Placeholder
from tailprob.models.commands.solver_output import Reading

R = {"R": tp.normal(3, 1)}
FINITE = st.floats(allow_nan=False, allow_infinity=False, min_value=-1e300, max_value=1e300, allow_subnormal=False)
BAR = """*NODE, NSET=ALL
1, 0, 0, 0
2, 1, 0, 0
3, 1, 1, 0
4, 0, 1, 0
5, 0, 0, 1
6, 1, 0, 1
7, 1, 1, 1
8, 0, 1, 1
*ELEMENT, TYPE=C3D8, ELSET=CUBE
1, 1, 2, 3, 4, 5, 6, 7, 8
*NSET, NSET=TOP
7
*MATERIAL, NAME=STEEL
*ELASTIC
210000, 0
*DENSITY
{rho}
*SOLID SECTION, ELSET=CUBE, MATERIAL=STEEL
*BOUNDARY
1, 1, 3
2, 1, 3
3, 1, 3
4, 1, 3
*STEP
*STATIC
*DLOAD
CUBE, GRAV, 4.2e14, 0, 0, 1
*NODE PRINT, NSET=TOP
U
*END STEP
"""
CIRCUIT = """RC delay
v1 in 0 pulse(0 1 0 1p 1p 1 2)
r1 in out {r}
c1 out 0 1n
%s
.control
tran 10n 3u
meas tran td when v(out)=0.1 rise=1
meas tran td when v(out)=0.9 rise=1
quit
.endc
.end
"""


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"{program} is not installed")


def python(code, value="{R}", **options):
    return tp.Command([sys.executable, "-S", "-c", f"import sys; x = float(sys.argv[1])\n{code}", value], **options)


def run(command, calls=12, inputs=R, on_error="raise", **options):
    problem = tp.Problem(command, inputs, on_error=on_error)
    return tp.estimate(problem, "monte-carlo", max_calls=calls, seed=1, **options)


@given(FINITE)
def test_any_value_fits_20_characters(value):
    text = Placeholder("x").text(value)
    assert len(text) <= 20 and float(text) == pytest.approx(value, rel=1e-12)


@given(FINITE.filter(lambda x: 1e-99 < abs(x) < 1e99), st.sampled_from(["8", "<8", "8.3f", "8.6e"]))
def test_a_field_is_filled_and_never_passed(value, format):
    text = Placeholder("x", format).text(value)
    assert len(text) == 8 and "." in text and float(text) == pytest.approx(value, rel=0.05, abs=1e-3 * ("f" in format))


@needs("ccx")
def test_calculix_reads_a_density_whole(agrees, write):
    # The cube stretches by rho g / (2 E), which is 1e9 rho here.
    solver = tp.Command(
        ["ccx", "-i", "cube"],
        templates={"cube.inp": write("cube.template", BAR)},
        output="cube.dat",
        outputs={"stretch": r"^ +7 +\S+ +\S+ +(\S+)"},
    )
    problem = tp.Problem(solver, {"rho": tp.normal(7.85e-9, 8e-11)}, limit_states={"long": "8.17 - stretch"})
    agrees(tp.estimate(problem, seed=1, workers=2), stats.norm.sf(4))


def circuit(write, extra="", on_error="raise", **options):
    deck = write("rc.template", CIRCUIT % extra)
    solver = tp.Command(
        ["ngspice", "-b", "rc.cir"], templates={"rc.cir": deck}, outputs={"td": r"^td += +(\S+)"}, **options
    )
    return tp.Problem(solver, {"r": tp.normal(1000, 100)}, limit_states={"slow": "4e-6 - td"}, on_error=on_error)


@needs("ngspice")
def test_a_failed_measure_of_ngspice_is_a_failed_call(agrees, write):
    with pytest.raises(tp.ModelError, match="matched once, where it had always matched 2 times"):
        tp.estimate(circuit(write), seed=1)
    result = tp.estimate(circuit(write, on_error="failure"), "subset", seed=1, target_cv=0.3, max_calls=1200)
    assert abs(result.probability - stats.norm.sf(3000 / math.log(10), 1000, 100)) < 4 * result.std_error


@needs("ngspice")
def test_an_aborted_transient_of_ngspice_is_a_failed_call(write):
    chatter = "b1 x 0 v = time > 2u ? (v(x) > 0.5 ? 0 : 1) : 0\nr2 x 0 1"
    with pytest.raises(tp.ModelError, match="Timestep too small"):
        tp.estimate(circuit(write, chatter, fails_on="(?i)too small"), "monte-carlo", seed=1)


def test_the_store_holds_what_the_solver_saw(tmp_path):
    run(python("print(x)", "{R:.3f}"), store=tmp_path / "calls.db")
    tp.export_calls(tmp_path / "calls.db", tmp_path / "calls.csv")
    rows = list(csv.DictReader((tmp_path / "calls.csv").read_text(encoding="utf-8-sig").splitlines()))
    assert len(rows) == 12 and all(row["R"] == row["g"] for row in rows)


def test_formats_that_spoil_a_value_are_named():
    with pytest.raises(tp.InputError, match="loses the value"):
        tp.Problem(python("", "{rho:.6f}"), {"rho": tp.normal(7.85e-9, 8e-11)})
    with pytest.raises(tp.InputError, match="whole numbers"):
        tp.Problem(python("", "{R:d}"), R)
    assert "coarse" in tp.Problem(python("", "{R:.0f}"), R).warnings[0]
    assert "{load:.6e}" in tp.Problem(python("", "{lod:.3e}"), {"load": tp.normal(3, 1)}).warnings[0]
    assert not tp.Problem(python("", "{n:d}"), {"n": stats.poisson(3)}).warnings


def test_a_scripts_own_formats_stay_as_they_are():
    result = run(python("print(f'{x:.6e}', len({1:2}) - 1 - x)"))
    assert result.probability == 1 and not any("stays" in warning for warning in result.warnings)


@pytest.mark.parametrize("where", ["sys.stdout", "sys.stderr", "open('out', 'a')"])
def test_a_message_fails_a_call(where):
    code = (
        f"if x > 3: print('step 4\\r\\nERROR: diverged\\r', file={where}, flush=True)\nprint(x, file=open('out', 'a'))"
    )
    with pytest.raises(tp.ModelError, match="'ERROR: diverged', which fails_on matches"):
        run(python(code, output="out", fails_on="(?i)^error.*d$"))


def test_iterations_of_any_number_are_no_fault():
    code = "for i in range(6 + (x > 3.5) - (x < 2)): print('g =', x + 10.0**-i)"
    assert not any("match" in warning for warning in run(python(code, pattern=r"g = (\S+)"), 30).warnings)


def test_an_unsteady_number_of_matches_is_warned_of_until_it_is_settled(tmp_path):
    def solver(**options):
        flag = tmp_path / f"{options.get('matches')}"
        code = f"import os; print('t = 1'); os.path.exists({str(flag)!r}) and print('t = 9'); open({str(flag)!r}, 'w')"
        return python(code, pattern=r"t = (\S+)", **options)

    assert any("matches more often" in warning for warning in run(solver()).warnings)
    assert not any("matches" in warning for warning in run(solver(matches="any")).warnings)
    assert run(solver(matches=2), on_error="failure").failed_calls == 1


def test_a_last_number_with_another_label_is_warned_of():
    result = run(python("print('step 7'); x < 3 and print('margin', x)"))
    assert any("'margin' in some calls and 'step' in others" in warning for warning in result.warnings)


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_line_ends_do_not_matter(end):
    text = "".join(f"  {element}  1  {element}.5E+00 0 0 0 0 0{end}" for element in range(48))
    reading = Reading(pattern=r"^ +\d+ +[1-4] +(\S+)(?: +\S+){5} *$", all=True)
    assert reading.read(text, may_be_vector=True) == [element + 0.5 for element in range(48)]
