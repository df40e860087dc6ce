import math
from pathlib import Path

import pytest

import tailprob as tp


def test_version_1():
    study = tp.load_study(Path(__file__).with_name("study-1.toml"))
    assert (study.title, study.options["method"]) == ("Sample of format 1", tp.FORM(max_points=1))
    assert study.problem.inputs.labels == ("R", "S", "factor")
    assert tp.estimate(study.problem, **study.options).reliability_index == pytest.approx(3.3057, abs=1e-3)


def test_version_2():
    study = tp.load_study(Path(__file__).with_name("study-2.toml"))
    assert (study.problem.inputs.units, study.problem.inputs.notes) == (
        {"R": "kN", "angle": "deg"},
        {"R": "of one bar"},
    )
    modes = tp.estimate(study.problem, **study.options).modes
    secant = 1 / math.cos(math.radians(30))
    assert modes["total"].reliability_index == pytest.approx((400 - 200 * secant) / (20 * 2**0.5 * secant), abs=1e-4)
    assert list(modes) == ["bars", "total", "weak"]


def test_version_3():
    study = tp.load_study(Path(__file__).with_name("study-3.toml"))
    assert [piece.kind for piece in study.problem.evidence] == ["observed", "measured", "measured", "likelihood"]
    assert (study.problem.evidence[1].at, study.problem.evidence[2].error.support()) == ({"t": 2}, (-1, 1))
    assert study.problem.coarse_cost == 0.05
    assert study.lifetime == {"time": "t", "until": 6, "renewed": ["Q"], "survived": 2, "step": 2, "probability": 1e-4}


def test_version_3_with_noise():
    study = tp.load_study(Path(__file__).with_name("study-3-noise.toml"))
    equation = study.problem.equation
    assert equation.noise.value(equation.system, 0.25, None, [0, 0, 1.5]) == [[1.5, 0], [0.5, 0.25]]
    assert list(study.expect) == ["sd"]


def test_version_4():
    study = tp.load_study(Path(__file__).with_name("study-4.toml"))
    assert study.lifetime == {"time": "t", "until": 6, "renewed": ["Q"], "smooth": True}
    assert study.problem.evidence[0].at == {"Q": 8, "t": 0}
