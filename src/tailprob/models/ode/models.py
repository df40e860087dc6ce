"""What can be asked of a trajectory. Each answer is one counted call."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array
from tailprob.models.base import CallResults, Model
from tailprob.models.fingerprint import fingerprint
from tailprob.models.ode.system import AdjointSolver, Knots, OdeSolver
from tailprob.models.outputs import Layout


class Barrier(NamedTuple):
    """Passed where sign * value >= height."""

    sign: float
    height: float


class _SolverModel(Model):
    """The columns after the first `size` say what is asked."""

    precision = 3e-3  # trajectories may share their steps, and between two steps a slope is interpolated

    def __init__(self, solver: OdeSolver, size: int, barriers: Sequence[Barrier] = ()) -> None:
        self.solver, self.size, self.barriers = solver, size, barriers
        self.block, self.width = solver.block, 1

    def identity(self) -> dict[str, str]:
        level = {"the level": fingerprint(self.barriers)} if self.barriers else {}
        return {"the back end": self.solver.name, **self.solver.system.identity(), **level}

    def fingerprint(self) -> str:
        return fingerprint(self.solver.name, self.solver.system.fingerprint(), self.barriers)


class _TrajectoryModel(_SolverModel):
    is_finer = False

    def __call__(self, x: Array) -> CallResults:
        knots = self.solver.knots(x[:, : self.size], finer=self.is_finer)
        values = np.array(self._answer(knots, x)).reshape(len(x), self.width)
        values[list(knots.errors)] = np.nan
        return CallResults(values, knots.errors, layout=Layout.unnamed(1 if self.is_gradient else self.width))

    @abstractmethod
    def _answer(self, knots: Knots, x: Array) -> Array: ...


class MarginModel(_TrajectoryModel):
    """The limit state: how near the trajectory comes to a barrier."""

    def _answer(self, knots: Knots, x: Array) -> Array:
        return _nearest_approach(knots, self.barriers)[0]


class FinerMarginModel(MarginModel):
    name, is_finer = "value by a finer solve", True


class MarginGradientModel(_TrajectoryModel):
    """At a maximum the time's own change does not count, so this is the gradient at a fixed time."""

    name, is_gradient = "gradient", True
    solver: AdjointSolver

    def __init__(self, solver: AdjointSolver, size: int, barriers: Sequence[Barrier]) -> None:
        super().__init__(solver, size, barriers)
        self.width = size

    def _answer(self, knots: Knots, x: Array) -> Array:
        return self.solver.gradients(x, _nearest_approach(knots, self.barriers)[1])


class PathModel(_TrajectoryModel):
    """The values and then the slopes, at the `count` times that follow the inputs."""

    def __init__(self, solver: OdeSolver, size: int, count: int) -> None:
        super().__init__(solver, size)
        self.name, self.width = f"path at {count} times", 2 * count

    def _answer(self, knots: Knots, x: Array) -> Array:
        return np.hstack(knots.at(x[:, self.size :]))


class AdjointModel(_SolverModel):
    """The gradient for the columns (t, a, b) after the inputs: that of a * value(t) + b * slope(t)."""

    name, is_gradient = "gradient at a time", True
    solver: AdjointSolver

    def __init__(self, solver: AdjointSolver, size: int) -> None:
        super().__init__(solver, size)
        self.width = size

    def __call__(self, x: Array) -> CallResults:
        return CallResults(self.solver.gradients(x[:, : self.size], x[:, self.size :]), layout=Layout.unnamed(1))


def _nearest_approach(knots: Knots, barriers: Sequence[Barrier]) -> tuple[Array, Array]:
    """The least margin, and the request for its gradient."""
    peaks, times = np.array([knots.highest(barrier.sign) for barrier in barriers]).transpose(1, 2, 0)
    signs, heights = np.array(barriers).T
    nearest = (heights - peaks).argmin(axis=1)
    requests = np.column_stack([times[np.arange(len(times)), nearest], -signs[nearest], np.zeros(len(times))])
    return (heights - peaks).min(axis=1), requests
