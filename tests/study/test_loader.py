import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import special

import tailprob as tp

STUDY = """title = "Tr\u00e4ger"
[inputs]
R = { distribution = "lognormal", mean = 450, sd = 45 }
F = { distribution = "normal", mean = 75000, sd = 5000 }
[model]
formula = "R - F / (100 * pi)"
[estimate]
method = "form"
seed = 1
"""


def run(path):
    study = tp.load_study(path)
    return tp.estimate(study.problem, **study.options)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_studies_open_as_editors_save_them(write, encoding):
    saved = write("saved.toml", STUDY.replace("\n", "\r\n").replace('"lognormal"', '"Log-Normal"'), encoding)
    assert tp.load_study(saved).title == "Tr\u00e4ger"
    assert run(saved) == run(write("clean.toml", STUDY))


def test_inputs_and_correlations_from_csv(write):
    write("inputs.csv", "Loads\n\nName;Distribution;Mean;SD;Unit\nR;LOGNORMAL;450,0;45;MPa\nF;Normal;75000;5000;N\n")
    write("rho.csv", ";F;R\nF;1;0,3\nR;0,3;1\n")
    model = STUDY[STUDY.index("[model]") :]
    from_csv = write("a.toml", f'inputs = "inputs.csv"\n{model}[correlation]\nfile = "rho.csv"')
    assert (
        run(from_csv)
        == run(write("b.toml", f'{STUDY}[correlation]\npairs = [["R", "F", 0.3]]'))
        != run(write("c.toml", STUDY))
    )


def test_constants_vectors_truncation_and_scipy_families(write):
    inputs = """[inputs]
    k = 2
    v = { distribution = "exponential", mean = 3, size = 2 }
    t = { distribution = "normal", mean = 0, sd = 1, lower = 0 }
    n = { distribution = "poisson", mu = 4 }
    w = { distribution = "uniform", lower = 1, upper = 3 }
    [model]
    formula = "k - sum(v)"
    """
    medians = tp.load_study(write("s.toml", inputs)).problem.inputs.to_x(np.zeros((1, 5)))[0]
    assert medians == pytest.approx([2, 3 * np.log(2), 3 * np.log(2), special.ndtri(0.75), 4, 2])


@pytest.mark.parametrize(
    "rhs", ['rhs = { y = "k * cos(t)" }', 'python = "ode.py:rhs"\nstates = ["y"]\nbackend = "scipy"']
)
def test_an_excursion(write, agrees, rhs):
    write("ode.py", "import math\ndef rhs(t, x, k):\n    return [k * math.cos(t)]")
    inputs = '[inputs]\ny = 0\nk = { distribution = "normal", mean = 0, sd = 1 }\n[estimate]\nseed = 1\n'
    agrees(
        run(write("s.toml", f'{inputs}[excursion]\n{rhs}\nobserve = "2 * y"\nhorizon = 3\nlevel = 8')), special.ndtr(-4)
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("seed", "sede", "Did you mean 'seed'"),
        ("[model]", "[modle]", "Did you mean 'model'"),
        ('"normal"', '"nromal"', "Input F.*Did you mean 'normal'"),
        ("sd = 45", "sdd = 45", "Input R.*Did you mean 'sd'"),
        ("mean = 450", 'mean = "high"', "Input R.*high"),
        ("R - F", "R - Ff", "Did you mean 'F'"),
        ("seed = 1", 'seed = "one"', "estimate.seed is 'one'"),
        ("seed = 1", "options = { probe = 3 }", "Did you mean 'probes'"),
        ("formula", 'python = "a.py:b"\nformula', "exactly one"),
        ("formula", "timeout = 3\nformula", "no meaning"),
        ('formula = "R - F / (100 * pi)"', 'python = "gone.py:f"', "no such file"),
        ("sd = 45", "sd = 4,5", "decimal point"),
        ("title", "version = 5\ntitle", "newer"),
        ("seed = 1", "seed = " + "[" * 500, "nested"),
    ],
)
def test_mistakes_are_named(write, old, new, message):
    with pytest.raises(tp.InputError, match=f"s.toml.*{message}"):
        tp.load_study(write("s.toml", STUDY.replace(old, new)))


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=200)
@given(
    st.sampled_from(
        [
            '"lognormal"',
            "450",
            "45 ",
            '"form"',
            '"R - F / (100 * pi)"',
            "1\n",
            '{ distribution = "normal", mean = 75000, sd = 5000 }',
        ]
    ),
    st.sampled_from(["[]", "{}", "true", "-1", "nan", "inf", '""', "[1, 2]", "1979-05-27", "1e400", "{ a = 1 }", "0"]),
)
def test_any_value_in_any_place_loads_or_is_an_input_error(write, old, new):
    try:
        assert tp.load_study(write("s.toml", STUDY.replace(old, new + "\n" * old.endswith("\n")))).problem.dim >= 1
    except tp.InputError as error:
        assert "s.toml" in str(error)
