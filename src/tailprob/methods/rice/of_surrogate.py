"""Details from Rice's formula, for an excursion that the automatic method has estimated with a surrogate.

They are the expected number of upcrossings of the level, and the likely times of a crossing. They do not change the
estimate.
"""

import contextlib
import math
from dataclasses import replace

import numpy as np

from tailprob.basics.arrays import floats, log_sum
from tailprob.details import AutoDetails, ExcursionDetails
from tailprob.methods.rice.crossings import about_points
from tailprob.methods.rice.paths import ObservedPaths
from tailprob.models.calling.evaluator import BudgetExhausted
from tailprob.problems.dynamics.excursion import Excursion
from tailprob.regions.coverage import undominated
from tailprob.result import Result
from tailprob.sampling.run import Run

# The process is linearised about at most this many failing samples. Each costs a trajectory for every input.
_MOST_POINTS = 4
# A time is reported if its crossing is within this many standard deviations of the likeliest one.
_NEAR = 2.0


def with_crossings(result: Result, run: Run, problem: Excursion) -> Result:
    """Return the result with `ExcursionDetails`. Their crossings are empty if no sample failed or no calls are left.

    `result` is the automatic method's estimate of the excursion `problem`. The trajectories that linearise it about a
    few failing samples are charged to the `run`, and the result's counts of calls include them.
    """
    expected_upcrossings = math.nan
    times = np.zeros(0)
    betas = np.zeros(0)
    samples = result.fullest_samples
    failures = [] if samples is None else undominated(samples.u[samples.g <= 0])
    if failures:
        with contextlib.suppress(BudgetExhausted):
            by_barrier = [
                about_points(ObservedPaths(run, problem, barrier), floats(failures[:_MOST_POINTS]))
                for barrier in problem.barriers
            ]
            expected_upcrossings = math.exp(log_sum(floats([crossings.log_expected for crossings in by_barrier])))
            likeliest = max(by_barrier, key=lambda crossings: crossings.log_expected)
            is_near = likeliest.betas < likeliest.betas.min() + _NEAR
            times = likeliest.times[is_near]
            betas = likeliest.betas[is_near]
    assert isinstance(result.details, AutoDetails)
    details = ExcursionDetails(
        **vars(result.details),
        backend=problem.backend,
        inverse="surrogate",
        expected_upcrossings=expected_upcrossings,
        times=times,
        betas=betas,
        pairs=np.zeros((0, 2)),
        setup_calls=result.details.search_calls,
        training_losses=(),
        validation_losses=(),
    )
    return replace(result, details=details, calls=run.calls, gradient_calls=run.gradient_calls)
