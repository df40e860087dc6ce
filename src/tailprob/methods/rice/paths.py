"""Counted questions about trajectories, in standard space."""

from dataclasses import dataclass

import numpy as np

from tailprob.basics.arrays import Array, floats
from tailprob.models.ode.models import Barrier
from tailprob.problems.dynamics.excursion import Excursion
from tailprob.sampling.run import Run

DIFFERENCE_STEP = 2e-3  # well above the jitter of an adaptive solver


@dataclass(frozen=True)
class ObservedPaths:
    """The observed value, with its sign turned so that the barrier is passed upwards at `height`."""

    run: Run
    problem: Excursion
    barrier: Barrier

    @property
    def height(self) -> float:
        return self.barrier.height

    def along(self, u: Array, times: Array) -> Array:
        """Shape (points, 2, times): values and slopes. `times` is one row for all, or one for each point."""
        times = np.broadcast_to(times, (len(u), times.shape[-1]))
        flat = self.run.evaluate(self.problem.path_model(times.shape[1]), u, times)
        return floats(self.barrier.sign * flat.reshape(len(u), 2, times.shape[1]))

    def at(self, u: Array, times: Array) -> Array:
        """Shape (points, 2): the value and the slope, each point at its own time."""
        return self.along(u, times[:, None])[:, :, 0]

    def jacobians(self, u: Array, times: Array, parts: tuple[int, ...] = (0, 1)) -> Array:
        """Shape (points, parts, dim): the gradients of the value (part 0) and of the slope (part 1)."""
        count, dim = u.shape
        if self.problem.adjoint is None:
            self.run.require(count * (dim + 1))
            moved = u[:, None] + DIFFERENCE_STEP * np.eye(dim + 1, dim, -1)
            seen = self.at(moved.reshape(-1, dim), times.repeat(dim + 1)).reshape(count, dim + 1, 2)
            return floats((seen[:, 1:] - seen[:, :1]).transpose(0, 2, 1)[:, parts] / DIFFERENCE_STEP)
        weights = np.tile(self.barrier.sign * np.eye(2)[list(parts)], (count, 1))
        requests = np.column_stack([times.repeat(len(parts)), weights])
        gradients = self.run.evaluate_gradient(self.problem.adjoint, u.repeat(len(parts), axis=0), requests)
        return gradients.reshape(count, len(parts), dim)
