"""Paths of a stochastic equation in even steps, with the peaks that they reach between two steps.

The observed value is the one number of the state that is followed. A barrier is a pair (sign, height), and is
passed where sign * value >= height. A margin is the distance of the observed value from the nearest barrier, and is
<= 0 once that is passed.

Where the noise drives the observed value, its peak within a step from a to b is that of a Brownian bridge:
`(a + b) / 2 + sqrt((b - a)^2 / 4 + v E / 2)`, where v is the variance of the step and E a standard exponential
draw. Where the value is smooth, the peak is that of a parabola through its last three steps.
"""

from collections.abc import Sequence

import numpy as np

from tailprob.basics.arrays import Array, floats
from tailprob.models.ode.models import Barrier
from tailprob.models.sde.on_numpy import Equation

# A path has blown up when it passes this size, which is still safe to square.
_HUGE = 1e100
# A turn counts as smooth if the step's variance is under this share of the squared second difference. A larger
# share would fit parabolas to more turns, some of which are only noise.
_SMOOTH = 0.01


class PathBatch:
    """A batch of n paths, which `step` advances together over a horizon of `steps` even steps.

    The constructor takes their inputs as `rows`, with shape (n, inputs): the starting state, and then the random
    parameters. `barriers` holds one or two barriers. A path that has blown up stays where it was.

    Attributes
    ----------
    equation
        The stochastic equation.
    h
        The length of a step.
    done
        The number of steps taken.
    rows
        The inputs, transposed to shape (inputs, n).
    x
        The current state, with shape (size, n).
    value, variance
        The observed value now, and the variance that the noise gives it in a unit of time, with shape (n,).
    highest, lowest
        The extremes of the observed value within the last step.
    margins
        Each path's least margin so far.
    passed
        The time of each path's first passage, or infinity.
    broken
        The time at which each path blew up, or infinity.
    """

    def __init__(self, equation: Equation, barriers: Sequence[Barrier], steps: int, rows: Array) -> None:
        self.equation = equation
        self._barriers = barriers
        self.h = equation.system.horizon / steps
        self.done = 0
        self.rows = np.ascontiguousarray(rows.T)
        self.x = self.rows[: equation.system.size]
        self.value, self.variance = equation.seen(0.0, self.x, self.rows)
        self.highest = self.value
        self.lowest = self.value
        self.margins = self._step_margins()
        self.passed = np.where(self.margins <= 0, 0.0, np.inf)
        self.broken = np.full(len(rows), np.inf)
        self._previous_value = self.value
        self._previous_bend = np.zeros(len(rows))

    @property
    def time(self) -> float:
        """The time that the paths have reached."""
        return self.done * self.h

    @property
    def state(self) -> Array:
        """The current state followed by the random parameters, with shape (inputs, n)."""
        return np.vstack([self.x, self.rows[len(self.x) :]])

    def step(self, normals: Array, exponentials: Array | float = 0.0) -> None:
        """Advance all paths by one step, and update their states, extremes, margins and times of passage.

        `normals` has shape (Wiener processes, n). `exponentials` are the standard exponential draws, with shape (n,),
        that set the bridges' peaks. With 0, a bridge stays between its ends.
        """
        x, value, variance = self.equation.step(self.time, self.h, self.x, normals, self.rows)
        self.done += 1
        is_bounded = np.abs(x).sum(axis=0) + np.abs(value) + variance < _HUGE
        is_intact = is_bounded & (self.broken == np.inf)
        if not is_intact.all():
            self.broken = np.where(is_intact, np.inf, np.minimum(self.broken, self.time))
            x = np.where(is_intact, x, self.x)
            value = np.where(is_intact, value, self.value)
            variance = np.where(is_intact, variance, 0)
        self._update_extremes(value, variance, exponentials)
        self._previous_value = self.value
        self.x = x
        self.value = value
        self.variance = variance
        self.margins = np.minimum(self.margins, self._step_margins())
        self.passed = np.where(self.margins <= 0, np.minimum(self.passed, self.time), np.inf)

    def _update_extremes(self, next_value: Array, next_variance: Array, exponentials: Array | float) -> None:
        """Set `highest` and `lowest` for the step that leads from the current value to `next_value`.

        `next_variance` is the variance per unit of time at the step's end, and `exponentials` is as in `step`. This
        also keeps the step's second difference in `_previous_bend`.
        """
        rise = next_value - self.value
        step_variance = self.h * (next_variance + self.variance) / 2
        middle = self.value + rise / 2
        bridge_reach = np.sqrt(rise**2 / 4 + step_variance * exponentials / 2)
        self.highest = middle + bridge_reach
        self.lowest = middle - bridge_reach

        previous_rise = self.value - self._previous_value
        bend = rise - previous_rise  # the second difference
        turns_smoothly = (rise * previous_rise < 0) & (step_variance < _SMOOTH * bend**2)
        if turns_smoothly.any():
            to_vertex = np.divide((rise + previous_rise) ** 2, 8 * bend, out=np.zeros(len(bend)), where=turns_smoothly)
            # A jump in the value looks like a sharp turn too, but the step before it shows no such bend.
            most_overshoot = np.maximum(self._previous_bend * np.sign(bend), 0) / 2
            vertex = np.clip(self.value - to_vertex, self.value - most_overshoot, self.value + most_overshoot)
            self.highest = np.maximum(self.highest, vertex)
            self.lowest = np.minimum(self.lowest, vertex)
        self._previous_bend = bend

    def _step_margins(self) -> Array:
        """Return each path's least margin within the last step, from its one or two barriers."""
        margins = [height - (self.highest if sign > 0 else -self.lowest) for sign, height in self._barriers]
        return floats(margins[0] if len(margins) == 1 else np.minimum(*margins))
