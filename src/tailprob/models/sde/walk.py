"""Paths in even steps, with what happens between two steps."""

from collections.abc import Sequence

import numpy as np

from tailprob.basics.arrays import Array, floats
from tailprob.models.ode.models import Barrier
from tailprob.models.sde.on_numpy import Equation

_HUGE = 1e100
_SMOOTH = 0.01  # of a bend's square: under this, the variance of a step leaves the bend in charge


class PathBatch:
    """`margins` are each path's nearest approach so far, and `passed` the time of its first passage, or infinity.

    Where the noise drives the observed value, its peak between two steps is that of a Brownian bridge. Elsewhere it
    is that of a parabola. A path that has blown up at the time `broken` stays where it was.
    """

    def __init__(self, equation: Equation, barriers: Sequence[Barrier], steps: int, rows: Array) -> None:
        self.equation, self._barriers, self.h = equation, barriers, equation.system.horizon / steps
        self.rows, self.done = np.ascontiguousarray(rows.T), 0
        self.x = self.rows[: equation.system.size]
        self.value, self.variance = equation.seen(0.0, self.x, self.rows)
        self._before, self.highest, self.lowest = self.value, self.value, self.value
        self.margins, self._bend = self._margins(), np.zeros(len(rows))
        self.passed, self.broken = np.where(self.margins <= 0, 0.0, np.inf), np.full(len(rows), np.inf)

    @property
    def time(self) -> float:
        return self.done * self.h

    @property
    def state(self) -> Array:
        """With the random parameters."""
        return np.vstack([self.x, self.rows[len(self.x) :]])

    def step(self, normals: Array, exponentials: Array | float = 0.0) -> None:
        """The `exponentials` draw the bridges' peaks."""
        x, value, variance = self.equation.step(self.time, self.h, self.x, normals, self.rows)
        self.done += 1
        if not (is_whole := (np.abs(x).sum(axis=0) + np.abs(value) + variance < _HUGE) & (self.broken == np.inf)).all():
            self.broken = np.where(is_whole, np.inf, np.minimum(self.broken, self.time))
            x, value, variance = (
                np.where(is_whole, x, self.x),
                np.where(is_whole, value, self.value),
                np.where(is_whole, variance, 0),
            )
        rise, earlier, spread = value - self.value, self.value - self._before, self.h * (variance + self.variance) / 2
        middle, reach = self.value + rise / 2, np.sqrt(rise**2 / 4 + spread * exponentials / 2)
        self.highest, self.lowest, bend = middle + reach, middle - reach, rise - earlier
        if (turns := (rise * earlier < 0) & (spread < _SMOOTH * bend**2)).any():
            peak = self.value - np.divide((rise + earlier) ** 2, 8 * bend, out=np.zeros(len(bend)), where=turns)
            # A jump in the value looks like a sharp turn too, but the step before it shows no such bend.
            most = np.maximum(self._bend * np.sign(bend), 0) / 2
            peak = np.clip(peak, self.value - most, self.value + most)
            self.highest, self.lowest = np.maximum(self.highest, peak), np.minimum(self.lowest, peak)
        self._bend = bend
        self.x, self._before, self.value, self.variance = x, self.value, value, variance
        self.margins = np.minimum(self.margins, self._margins())
        self.passed = np.where(self.margins <= 0, np.minimum(self.passed, self.time), np.inf)

    def _margins(self) -> Array:
        own = [height - (self.highest if sign > 0 else -self.lowest) for sign, height in self._barriers]
        return floats(own[0] if len(own) == 1 else np.minimum(*own))
