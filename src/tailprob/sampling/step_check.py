"""Whether an excursion's answer depends on the solver's step."""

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

_CALLS = 2
_TOLERANCE = 2e-3  # of the way from the start to the level. At an index of 5, that moves the probability by 5%.


@contextlib.contextmanager
def checking_steps(run: Run) -> Iterator[Callable[[Result], Result]]:
    """Holds back the calls of the check, which is made afterwards on the result."""
    is_solved_adaptively = isinstance(run.problem, Excursion) and run.problem.equation is None
    held = _CALLS * (is_solved_adaptively and run.makes_checks and run.max_calls >= LEAST_BUDGET)
    run.reserved += held
    try:
        yield (lambda result: _checked(run, result)) if held else lambda result: result
    finally:
        run.reserved -= held


def _checked(run: Run, result: Result) -> Result:
    problem, (u, g) = run.problem, _nearest_the_boundary(result, run.dim)
    assert isinstance(problem, Excursion)
    if not len(u):
        return result
    change = np.abs(run.evaluate(problem.finer_model, u, u[:, :0])[:, 0] - run.threshold - g)
    result = replace(result, calls=run.calls).accounting_for(run.failures.account(problem))
    if not (change > _TOLERANCE * problem.headroom).any():
        return result
    doubt = (
        f"The answer depends on the solver's step: a finer solve moves a trajectory's peak by {np.nanmax(change):.3g}. "
        "Give jump_times or a max_step under the shortest feature of the right-hand side, or a smaller rtol."
    )
    return marked_unreliable(result, doubt)


def _nearest_the_boundary(result: Result, dim: int) -> tuple[Array, Array]:
    if (samples := result.samples) is not None and samples.basis is None:
        rows = np.argsort(np.abs(samples.g))[:_CALLS]
        rows = rows[np.isfinite(samples.g[rows])]
        return samples.u[rows], samples.g[rows]
    points = [point.u for point in design_points_in(result.details)[:_CALLS]]
    return floats(points).reshape(-1, dim), np.zeros(len(points))
