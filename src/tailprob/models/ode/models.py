"""What can be asked of a trajectory. Each answer is one counted call."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tailprob.arrays import Array
from tailprob.models.base import Model, Outcome, even_pieces
from tailprob.models.fingerprint import fingerprint
from tailprob.models.ode.system import AdjointSolver, Knots, Solver


class Barrier(NamedTuple):
    """Passed where sign * value >= height."""

    sign: float
    height: float


class _SolverModel(Model):
    solver: Solver

    def pieces(self, count: int) -> list[slice]:
        return even_pieces(count, self.solver.block)

    def fingerprint(self) -> str:
        return fingerprint(self.solver.name, vars(self.solver.system))


class TrajectoryModel(_SolverModel):
    """`answer` takes the knots, the inputs, and any columns after them."""

    def __init__(
        self, solver: Solver, size: int, name: str, width: int, answer: Callable[[Knots, Array, Array], Array]
    ) -> None:
        self.solver, self.size, self.name, self.width, self._answer = solver, size, name, width, answer

    def __call__(self, x: Array) -> Outcome:
        knots = self.solver.knots(x[:, : self.size])
        values = np.array(self._answer(knots, x[:, : self.size], x[:, self.size :])).reshape(len(x), self.width)
        values[list(knots.errors)] = np.nan
        return Outcome(values, knots.errors)

    def fingerprint(self) -> str:
        return fingerprint(self.solver.name, vars(self.solver.system), self._answer)


class AdjointModel(_SolverModel):
    """The gradient for the columns (t, a, b) after the inputs: that of a * value(t) + b * slope(t)."""

    name = "gradient at a time"
    solver: AdjointSolver

    def __init__(self, solver: AdjointSolver, size: int) -> None:
        self.solver, self.size, self.width = solver, size, size

    def __call__(self, x: Array) -> Outcome:
        return Outcome(self.solver.gradients(x[:, : self.size], x[:, self.size :]))


def _nearest_approach(knots: Knots, barriers: Sequence[Barrier]) -> tuple[Array, Array]:
    """The least margin, and the request for its gradient."""
    peaks, times = np.array([knots.highest(barrier.sign) for barrier in barriers]).transpose(1, 2, 0)
    signs, heights = np.array(barriers).T
    nearest = (heights - peaks).argmin(axis=1)
    requests = np.column_stack([times[np.arange(len(times)), nearest], -signs[nearest], np.zeros(len(times))])
    return (heights - peaks).min(axis=1), requests


def margin_model(solver: Solver, size: int, barriers: Sequence[Barrier]) -> Model:
    return TrajectoryModel(solver, size, "value", 1, lambda knots, x, _: _nearest_approach(knots, barriers)[0])


def margin_gradient_model(solver: AdjointSolver, size: int, barriers: Sequence[Barrier]) -> Model:
    """At a maximum the time's own change does not count, so this is the gradient at a fixed time."""

    def answer(knots: Knots, x: Array, _: Array) -> Array:
        return np.asarray(solver.gradients(x, _nearest_approach(knots, barriers)[1]))

    return TrajectoryModel(solver, size, "gradient", size, answer)


def path_model(solver: Solver, size: int, count: int) -> Model:
    """The values and then the slopes, at the `count` times that follow the inputs."""
    return TrajectoryModel(solver, size, f"path at {count} times", 2 * count, lambda k, x, t: np.hstack(k.at(t)))
