"""What Rice's method tells of an excursion, for one that the automatic method's own loop has estimated."""

import contextlib
import math
from dataclasses import replace

import numpy as np

from tailprob.basics.arrays import Array, floats, log_sum
from tailprob.details import AutoDetails, ExcursionDetails
from tailprob.methods.rice.crossings import about_points
from tailprob.methods.rice.paths import ObservedPaths
from tailprob.models.calling.evaluator import BudgetExhausted
from tailprob.problems.dynamics.excursion import Excursion
from tailprob.regions.coverage import undominated
from tailprob.result import Result
from tailprob.sampling.run import Run

_MOST_POINTS = 4  # each costs a trajectory an input
_NEAR = 2.0  # in standard deviations past the likeliest crossing, for a time to be reported


def with_crossings(result: Result, run: Run, problem: Excursion) -> Result:
    expected, times, betas = math.nan, np.zeros(0), np.zeros(0)
    if (samples := result.fullest_samples) is not None and (points := undominated(samples.u[samples.g <= 0])):
        with contextlib.suppress(BudgetExhausted):
            sides = [
                about_points(ObservedPaths(run, problem, side), floats(points[:_MOST_POINTS]))
                for side in problem.barriers
            ]
            expected = math.exp(log_sum(floats([side.log_expected for side in sides])))
            likeliest = max(sides, key=lambda side: side.log_expected)
            times, betas = _near_the_peak(likeliest.times, likeliest.betas)
    assert isinstance(result.details, AutoDetails)
    details = ExcursionDetails(
        **vars(result.details),
        backend=problem.backend,
        inverse="surrogate",
        expected_upcrossings=expected,
        times=times,
        betas=betas,
        pairs=np.zeros((0, 2)),
        setup_calls=result.details.search_calls,
        training_losses=(),
        validation_losses=(),
    )
    return replace(result, details=details, calls=run.calls, gradient_calls=run.gradient_calls)


def _near_the_peak(times: Array, betas: Array) -> tuple[Array, Array]:
    is_near = betas < betas.min() + _NEAR
    return times[is_near], betas[is_near]
