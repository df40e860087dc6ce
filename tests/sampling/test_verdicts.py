"""The one stopping rule and the one status."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

from tailprob.sampling.diagnostics import MIN_FAILURES
from tailprob.sampling.status import status
from tailprob.sampling.stopping import may_stop, planned_count, tightened_targets


def search(complete):
    return SimpleNamespace(complete=complete)


@pytest.mark.parametrize(
    ("cv", "target_cv", "facts", "expected"),
    [
        (0.05, 0.05, {}, "converged"),
        (0.3, None, {}, "converged"),
        (0.04, 0.05, {"search": search(True)}, "converged"),
        (0.04, 0.05, {"search": search(False)}, "budget_exhausted"),
        (0.04, 0.05, {"is_unfinished": True}, "budget_exhausted"),
        (0.04, 0.05, {"is_unreliable": True}, "unreliable"),
        (0.06, 0.05, {}, "budget_exhausted"),
        (0.06, 0.05, {"is_at_its_limit": True}, "approximate"),
        (math.inf, None, {}, "budget_exhausted"),
        (math.nan, 0.05, {}, "budget_exhausted"),
        (None, 0.05, {}, "approximate"),
    ],
)
def test_converged_needs_the_target_a_whole_search_and_no_doubt(cv, target_cv, facts, expected):
    assert status(cv, target_cv, **facts) == expected


def test_a_dip_of_the_cv_before_the_planned_count_does_not_stop_a_run():
    assert not may_stop(0.04, 0.05, 300, 400)
    assert not may_stop(0.06, 0.05, 400, 400)
    assert not may_stop(0.01, None, 400, 400)
    assert may_stop(0.05, 0.05, 400, 400)


def test_the_planned_count_follows_the_square_of_the_shortfall():
    assert 400 <= planned_count(0.1, 0.05, 100, 10_000) <= 420
    assert planned_count(0.1, 0.05, 100, 250) == planned_count(math.inf, 0.05, 100, 250) == 250
    assert planned_count(0.01, 0.05, 100, 10_000, effective_size=MIN_FAILURES / 3) == pytest.approx(300, abs=1)


def test_only_the_estimates_that_make_a_values_error_are_tightened():
    parts, cvs = np.array([[0.08, 0.06, 0.001, 0]]), np.full(4, 0.05)
    targets = tightened_targets(parts, np.array([2.0]), cvs, cvs)
    assert np.linalg.norm(parts * targets / cvs) <= 0.05
    assert targets[2:].tolist() == [0.05, 0.05]
