"""The benchmarks' questions with exact answers, at a few seeds."""

import importlib
from pathlib import Path

import numpy as np
import pytest

HARD = [
    "a stage of one year, as its own output",
    "a rare load in one year",
    "a second mode that comes and goes within a few years",
    "a second mode at one end of a sweep",
    "a second mode at one inner value",
    "a rare defect explains a reading of the inputs",
    "a rare defect explains a reading of an output",
    "a narrow band",
    "a coarse model lacks a step",
    "the annual probability, from steps of 0.25",
    "the annual probability, from steps of 5",
    "the least proof load, on the inputs",
    "the least proof load, on an output",
    "a dyke stood at a level that is otherwise random",
    "its fragility curve, which is 0 under that level",
    "a fatigue life with nothing renewed",
]


@pytest.fixture
def benchmark(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    return importlib.import_module


@pytest.mark.parametrize("name", HARD)
def test_a_hard_question_is_converged_and_right(benchmark, name):
    verdict = benchmark("hard_questions").CASES[name](1)
    assert verdict.is_converged and np.abs(verdict.errors).max() <= 4


@pytest.mark.parametrize("seed", range(14))
def test_a_random_question_is_converged_and_right(benchmark, seed):
    outcome = benchmark("questions").run_question(seed)
    assert outcome.is_converged and not outcome.is_missed, str(outcome)


@pytest.mark.parametrize("seed", [1067, 20080], ids=["behind a rare state", "beside one that evidence thins"])
def test_a_mode_that_the_surrogate_knows_is_in_its_integral(benchmark, seed):
    outcome = benchmark("questions").run_question(seed)
    assert outcome.is_converged and not outcome.is_missed, str(outcome)


def test_one_value_or_one_step_costs_what_an_estimate_does_and_a_reading_little_more(benchmark):
    calls = [question(1).calls for question in list(benchmark("hard_questions").COSTS.values())[:6]]
    estimate, one_value, one_step, with_reading, sweep, sweep_with_reading = calls
    assert [one_value, one_step] == pytest.approx([estimate] * 2, rel=0.2)
    assert with_reading <= 1.5 * estimate and sweep_with_reading <= 1.5 * sweep
