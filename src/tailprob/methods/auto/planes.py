"""Tangent planes at failing points. Among many inputs they place a region better than thousands of samples do."""

import numpy as np

from tailprob.arrays import Array, Mask, squared_norms
from tailprob.methods.auto.calls import GRADIENTS_AT_ONCE, Calls
from tailprob.regions.coverage import MOST_REGIONS, log_masses

_COVERED = 0.99  # of the way to a plane, past which a point needs none of its own
_LEAST_MASS, _MOST_MASS = -9.0, 1.5  # in log shares. A plane that holds more than all touches a bent region.
_PATIENCE = 3  # gradients in a row that give no such plane
_MARGIN = 1.02  # of the way to a plane, where its mirror image is tried


class Planes:
    """`feet` are the planes' nearest points."""

    def __init__(self, calls: Calls) -> None:
        self._calls, self._run = calls, calls.run
        self.feet: Array = np.zeros((0, calls.run.dim))

    def add(self, feet: Array, log_probability: float) -> int:
        """Keep those that matter, and say how many did."""
        excess = log_masses(feet) - log_probability
        feet = feet[(excess > _LEAST_MASS) & (excess < _MOST_MASS)]
        self.feet = np.vstack([self.feet, feet])[: 2 * MOST_REGIONS]
        return len(feet)

    def cover(self, failing: Array, g: Array, log_probability: float, most_calls: int) -> None:
        """Take gradients at the points in their order, until each lies beyond a plane."""
        run, pending, misses = self._run, np.arange(len(failing)), 0
        last = run.remaining - most_calls
        while run.remaining - run.gradient_cost > last and misses < _PATIENCE and len(self.feet) < 2 * MOST_REGIONS:
            pending = pending[~self._covers(failing[pending])]
            if not len(pending):
                return
            rows, pending = np.split(pending, [GRADIENTS_AT_ONCE if run.has_gradient else 1])
            count = self.add(self._calls.take_gradients(failing[rows], g[rows]), log_probability)
            misses = 0 if count else misses + 1
            if count and not run.has_gradient:
                self._try_opposite(self.feet[-1])

    def _try_opposite(self, foot: Array) -> None:
        """It costs one call, where its gradient would cost many."""
        if (
            not self._covers(-foot[None])[0]
            and self._run.remaining
            and self._run.explore(-_MARGIN * foot[None])[0] <= 0
        ):
            self.feet = np.vstack([self.feet, -foot])

    def _covers(self, u: Array) -> Mask:
        return np.asarray((u @ self.feet.T >= _COVERED * squared_norms(self.feet)).any(axis=1))
