from pathlib import Path

import pytest

import tailprob as tp


def test_version_1():
    study = tp.load_study(Path(__file__).with_name("study-1.toml"))
    assert (study.title, study.options["method"]) == ("Sample of format 1", tp.FORM(max_points=1))
    assert study.problem.inputs.labels == ("R", "S", "factor")
    assert tp.estimate(study.problem, **study.options).reliability_index == pytest.approx(3.3057, abs=1e-3)
