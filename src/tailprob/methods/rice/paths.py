"""The observed value of an excursion's trajectories, its slope in time, and their gradients, all charged to a run.

u is a point in standard normal space, which gives a trajectory's random start and parameters.

An excursion is the event that the observed value of a differential equation passes a level, and a barrier is the upper
or the lower level. The run counts the calls against a budget. An adjoint gives a whole gradient in one sweep.
"""

from dataclasses import dataclass

import numpy as np

from tailprob.basics.arrays import Array, floats
from tailprob.models.ode.models import Barrier
from tailprob.problems.dynamics.excursion import Excursion
from tailprob.sampling.run import Run

# Finite differences take this step in u, which is well above the jitter of an adaptive solver.
DIFFERENCE_STEP = 2e-3


@dataclass(frozen=True)
class ObservedPaths:
    """The trajectories as one barrier sees them. Values carry the barrier's sign, so that it is passed upwards.

    Attributes
    ----------
    run : Run
        The run that is charged for each trajectory.
    problem : Excursion
        The dynamical system.
    barrier : Barrier
        The upper or the lower level.
    """

    run: Run
    problem: Excursion
    barrier: Barrier

    @property
    def height(self) -> float:
        """The level that the signed value must reach."""
        return self.barrier.height

    def along(self, u: Array, times: Array) -> Array:
        """Return the values and the slopes, with the shape (points, 2, times).

        `times` is one row for all the points u, or has a row for each.
        """
        times = np.broadcast_to(times, (len(u), times.shape[-1]))
        outputs = self.run.evaluate(self.problem.path_model(times.shape[1]), u, times)
        return floats(self.barrier.sign * outputs.reshape(len(u), 2, times.shape[1]))

    def at(self, u: Array, times: Array) -> Array:
        """Return the value and the slope of each point u at its entry of `times`, with the shape (points, 2)."""
        return self.along(u, times[:, None])[:, :, 0]

    def jacobians(self, u: Array, times: Array, outputs: tuple[int, ...] = (0, 1)) -> Array:
        """Return the gradients by u at each point's entry of `times`, with the shape (points, outputs, dim).

        Output 0 is the value, and output 1 the slope. Without an adjoint, forward differences are used.
        """
        count, dim = u.shape
        if self.problem.adjoint is None:
            self.run.require(count * (dim + 1))
            moved = u[:, None] + difference_offsets(dim, DIFFERENCE_STEP)
            observed = self.at(moved.reshape(-1, dim), times.repeat(dim + 1)).reshape(count, dim + 1, 2)
            differences = observed[:, 1:] - observed[:, :1]
            return floats(differences.transpose(0, 2, 1)[:, outputs] / DIFFERENCE_STEP)
        # Each request to the adjoint is a time, and the weights of the value and the slope.
        weights = np.tile(self.barrier.sign * np.eye(2)[list(outputs)], (count, 1))
        requests = np.column_stack([times.repeat(len(outputs)), weights])
        gradients = self.run.evaluate_gradient(self.problem.adjoint, u.repeat(len(outputs), axis=0), requests)
        return gradients.reshape(count, len(outputs), dim)


def difference_offsets(dim: int, step: float) -> Array:
    """Return the offsets for forward differences: a row of zeros, and then a `step` along each of `dim` axes."""
    return step * np.eye(dim + 1, dim, -1)
