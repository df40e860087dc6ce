"""Many steps of a noisy equation in one call."""

import numpy as np
import pytest

import tailprob as tp
from tailprob.models.ode.backends import precision
from tailprob.models.sde.walk import PathBatch

STEPS, PATHS = 45, 40


def escaping(t, x):
    return [x[1], -x[0] + 0.3 * x[0] ** 5]


@pytest.mark.parametrize("backend", ["scipy", "diffrax"])
def test_a_stretch_of_steps_gives_what_single_steps_do(backend):
    problem = tp.Excursion(escaping, [0.0, 0.0], noise=[0, 0.7], horizon=6, observe=0, level=(-1, 1), backend=backend)
    normals = np.random.default_rng(1).standard_normal((STEPS, 1, PATHS))
    with precision(problem.backend), np.errstate(all="ignore"):
        single, together = (PathBatch(problem.equation, problem.barriers, STEPS, np.zeros((PATHS, 2))) for _ in "ab")
        for row in normals:
            single.step(row)
        together.advance(normals[:7])
        together.advance(normals[7:])
    assert 0 < np.isfinite(single.broken).sum() < np.isfinite(single.passed).sum() < PATHS
    for name in ("x", "margins", "passed", "broken"):
        np.testing.assert_allclose(getattr(together, name), getattr(single, name), rtol=1e-6, err_msg=name)
