"""What can be asked of a trajectory, as models. Each answer is one counted call.

A row `x` starts with the trajectory's inputs, and any later columns say what is asked. The value is the one number
that is observed of the state, and the slope is its derivative by time. The margin is the least distance of the
value from a barrier over the whole horizon, and is <= 0 at failure.

A barrier is a level that the value must not pass, and the horizon is the time at which a trajectory ends. `knots`
holds the times, values and slopes at the solver's steps, and interpolates between them. A store is the file that
keeps finished calls, and format 1 is its oldest version.
"""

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
    """A level that a trajectory passes where sign * value >= height.

    Attributes
    ----------
    sign
        1 for an upper level, and -1 for a lower one.
    height
        The level, multiplied by the sign.
    """

    sign: float
    height: float


class _SolverModel(Model):
    """A model that asks a `solver` about trajectories. The first `size` columns of a row are their inputs.

    `barriers` are the levels that the margin is measured from, if the model needs any. `width` is the number of
    values that a call gives.

    The other attributes are those of `Model`: `name` keeps a model's calls apart in a store, `block` is the number of
    rows in one task, `is_gradient` says that the values are derivatives, and `precision` is the share of a value by
    which it may depend on the other rows of its batch.
    """

    precision = 3e-3  # trajectories may share their steps, and between two steps a slope is interpolated

    def __init__(self, solver: OdeSolver, size: int, barriers: Sequence[Barrier] = ()) -> None:
        self.solver = solver
        self.size = size
        self.barriers = barriers
        self.block = solver.block
        self.width = 1

    def identity(self) -> dict[str, str]:
        """Return the digests by which a store knows the back end, the system and the barriers."""
        level = {"the level": fingerprint(self.barriers)} if self.barriers else {}
        return {"the back end": self.solver.name, **self.solver.system.identity(), **level}

    def fingerprint(self) -> str:
        """Return the one digest by which a store of format 1 knows this model."""
        return fingerprint(self.solver.name, self.solver.system.fingerprint(), self.barriers)


class _TrajectoryModel(_SolverModel):
    """A model that solves each trajectory and reads its answer from the knots. `is_finer` asks for shorter steps."""

    is_finer = False

    def __call__(self, x: Array) -> CallResults:
        """Return the answer for each row of `x`, or NaN and an error where the solve failed."""
        knots = self.solver.knots(x[:, : self.size], finer=self.is_finer)
        values = np.array(self._answer(knots, x)).reshape(len(x), self.width)
        values[list(knots.errors)] = np.nan
        return CallResults(values, knots.errors, layout=Layout.unnamed(1 if self.is_gradient else self.width))

    @abstractmethod
    def _answer(self, knots: Knots, x: Array) -> Array:
        """Return `width` numbers for each row of `x`, from the knots of its trajectory."""


class MarginModel(_TrajectoryModel):
    """The limit state: the margin by which the trajectory stays clear of its barriers."""

    def _answer(self, knots: Knots, x: Array) -> Array:
        """Return the least margin of each trajectory, with shape (n,)."""
        margins, _ = _nearest_approach(knots, self.barriers)
        return margins


class FinerMarginModel(MarginModel):
    """The margin from a solve with shorter steps, which checks that the ordinary steps miss nothing."""

    name = "value by a finer solve"
    is_finer = True


class MarginGradientModel(_TrajectoryModel):
    """The gradient of the margin by the inputs.

    The margin is taken at the time of the nearest approach to a barrier. A shift of that time does not change the
    margin to first order, so this is the gradient at a fixed time. The first `size` columns of a row are the inputs.
    """

    name = "gradient"
    is_gradient = True
    solver: AdjointSolver

    def __init__(self, solver: AdjointSolver, size: int, barriers: Sequence[Barrier]) -> None:
        super().__init__(solver, size, barriers)
        self.width = size

    def _answer(self, knots: Knots, x: Array) -> Array:
        """Return the gradient of each trajectory's margin, with shape (n, size)."""
        _, requests = _nearest_approach(knots, self.barriers)
        return self.solver.gradients(x, requests)


class PathModel(_TrajectoryModel):
    """A trajectory's values and slopes at the `count` times that follow the inputs in its row.

    `solver` and `size` are as in `_SolverModel`.
    """

    def __init__(self, solver: OdeSolver, size: int, count: int) -> None:
        super().__init__(solver, size)
        self.name = f"path at {count} times"
        self.width = 2 * count

    def _answer(self, knots: Knots, x: Array) -> Array:
        """Return the values and then the slopes, with shape (n, 2 * count)."""
        return np.hstack(knots.at(x[:, self.size :]))


class AdjointModel(_SolverModel):
    """The gradient of a * value(t) + b * slope(t) by the inputs, where t, a and b follow the inputs in a row.

    `solver` and `size` are as in `_SolverModel`.
    """

    name = "gradient at a time"
    is_gradient = True
    solver: AdjointSolver

    def __init__(self, solver: AdjointSolver, size: int) -> None:
        super().__init__(solver, size)
        self.width = size

    def __call__(self, x: Array) -> CallResults:
        """Return the gradient that each row asks for, with shape (n, size)."""
        return CallResults(self.solver.gradients(x[:, : self.size], x[:, self.size :]), layout=Layout.unnamed(1))


def _nearest_approach(knots: Knots, barriers: Sequence[Barrier]) -> tuple[Array, Array]:
    """Return each trajectory's least margin from the `barriers`, with shape (n,), and rows (t, a, b).

    There is one such row for each trajectory. The gradient of a * value(t) + b * slope(t) is that of the margin: t
    is the time of the nearest approach, a is minus the sign of the nearest barrier, and b is 0.
    """
    # The peaks and their times have shape (n, barriers).
    peaks, times = np.array([knots.highest(barrier.sign) for barrier in barriers]).transpose(1, 2, 0)
    signs, heights = np.array(barriers).T
    margins = heights - peaks
    nearest = margins.argmin(axis=1)
    nearest_times = times[np.arange(len(times)), nearest]
    requests = np.column_stack([nearest_times, -signs[nearest], np.zeros(len(times))])
    return margins.min(axis=1), requests
