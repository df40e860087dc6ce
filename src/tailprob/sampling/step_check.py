"""The check of whether an excursion's probability depends on the step of the differential equation's solver.

An excursion's margin g is the level less the trajectory's peak. The trajectories nearest to g = 0 are solved again more
finely, and the result is unreliable if their peaks move.

An excursion is the event that a trajectory passes a level. A `run` makes the model calls and holds the budget, of which
its `reserved` calls are kept from the method. A problem's `headroom` is the distance from the start to the level.
"""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from tailprob.basics.arrays import Array, floats
from tailprob.details import design_points_in
from tailprob.problems.counting.audited import LEAST_BUDGET
from tailprob.problems.dynamics.excursion import Excursion
from tailprob.result import Result
from tailprob.sampling.run import Run, marked_unreliable

# So many trajectories are solved again. More would catch rarer faults of the solver, and each is a costly call.
_CALLS = 2

# A peak may move by this share of the way from the start to the level. At an index of 5, that is 5% of the probability.
_TOLERANCE = 2e-3


@contextlib.contextmanager
def checking_steps(run: Run) -> Iterator[Callable[[Result], Result]]:
    """Hold back the check's calls within a `with` block, and yield the function that checks the result afterwards.

    That function returns the result as it is if the problem needs no check, or the budget has no room for one.
    """
    # An excursion has an `equation` only if it is driven by noise, and its paths then take even steps.
    is_solved_adaptively = isinstance(run.problem, Excursion) and run.problem.equation is None
    # Out of a budget under LEAST_BUDGET, the check would take too large a share.
    is_checked = is_solved_adaptively and run.makes_checks and run.max_calls >= LEAST_BUDGET
    reserved_calls = _CALLS if is_checked else 0

    def check(result: Result) -> Result:
        return _checked(run, result) if is_checked else result

    run.reserved += reserved_calls
    try:
        yield check
    finally:
        run.reserved -= reserved_calls


def _checked(run: Run, result: Result) -> Result:
    """Return the result with the check's calls counted, and marked unreliable if a finer solve moves a peak."""
    problem = run.problem
    assert isinstance(problem, Excursion)
    u, g = _nearest_the_boundary(result, run.dim)
    if not len(u):
        return result
    # The finer model takes no columns beyond the inputs, and its one output is the margin.
    finer_g = run.evaluate(problem.finer_model, u, extra=u[:, :0])[:, 0] - run.threshold
    change = np.abs(finer_g - g)
    result = replace(result, calls=run.calls).accounting_for(run.failures.account(problem))
    if not (change > _TOLERANCE * problem.headroom).any():
        return result
    reason = (
        f"The answer depends on the solver's step: a finer solve moves a trajectory's peak by {np.nanmax(change):.3g}. "
        "Give jump_times or a max_step under the shortest feature of the right-hand side, or a smaller rtol."
    )
    return marked_unreliable(result, reason)


def _nearest_the_boundary(result: Result, dim: int) -> tuple[Array, Array]:
    """Return the few samples or design points of a result that are nearest to g = 0, one a row, and their margins.

    The points lie in standard normal space, and have `dim` columns.
    """
    samples = result.samples
    # Samples with a basis hold only their coordinates in a subspace, so they cannot be solved again.
    if samples is not None and samples.basis is None:
        rows = np.argsort(np.abs(samples.g))[:_CALLS]
        rows = rows[np.isfinite(samples.g[rows])]
        return samples.u[rows], samples.g[rows]
    points = [point.u for point in design_points_in(result.details)[:_CALLS]]
    return floats(points).reshape(-1, dim), np.zeros(len(points))
