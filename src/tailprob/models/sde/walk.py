"""Paths of a stochastic equation in even steps, with the peaks that they reach between two steps.

The observed value is the one number of the state that is followed. A barrier is a pair (sign, height), and is
passed where sign * value >= height. A margin is the distance of the observed value from the nearest barrier, and is
<= 0 once that is passed.

Where the noise drives the observed value, its peak within a step from a to b is that of a Brownian bridge:
`(a + b) / 2 + sqrt((b - a)^2 / 4 + v E / 2)`, where v is the variance of the step and E a standard exponential
draw. Where the value is smooth, the peak is that of a parabola through its last three steps.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, floats
from tailprob.models.ode.models import Barrier
from tailprob.models.sde.on_numpy import Equation
from tailprob.models.sde.scans import Arrays, forwards

# A turn counts as smooth if the step's variance is under this share of the squared second difference. A larger
# share would fit parabolas to more turns, some of which are only noise.
_SMOOTH = 0.01


class Feedback(NamedTuple):
    """A linear control: each step's normals fall by its `gains` times the product of its `slopes` and the state.

    `gains` has the shape (steps, Wiener processes, n), and `slopes` the shape (steps, size, n).
    """

    gains: Array
    slopes: Array


class Stretch(NamedTuple):
    """Some steps of n paths. Each array has a row for each step, and a last axis for the paths.

    Attributes
    ----------
    x, values, variances
        The state after the step, its observed value, and the variance that the noise gives that in a unit of time.
    normals
        The step's normals, after any feedback.
    """

    x: Array
    values: Array
    variances: Array
    normals: Array


class PathBatch:
    """A batch of n paths, which `step` and `advance` move together over a horizon of `steps` even steps.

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
        self.margins = self._margins_within(self.highest, self.lowest)
        self.passed = np.where(self.margins <= 0, 0.0, np.inf)
        self.broken = np.full(len(rows), np.inf)
        self._first_value = self.value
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

    def history(self, stretch: Stretch, steps: int) -> tuple[Array, Array]:
        """Return the `state` and the `value` at the start and after each of `steps` steps, a row for each time.

        The paths' first steps are those of the `stretch`, and the rows after those repeat the start.
        """
        states = np.tile(self.rows, (steps + 1, 1, 1))
        values = np.tile(self._first_value, (steps + 1, 1))
        states[1 : len(stretch.x) + 1, : len(self.x)] = stretch.x
        values[1 : len(stretch.x) + 1] = stretch.values
        return states, values

    def step(self, normals: Array, exponentials: Array | float = 0.0) -> None:
        """Advance all paths by one step, and update their states, extremes, margins and times of passage.

        `normals` has shape (Wiener processes, n). `exponentials` are the standard exponential draws, with shape (n,),
        that set the bridges' peaks. With 0, a bridge stays between its ends.
        """
        # One step gains nothing from a scan, which JAX would have to compile.
        _, results = forwards(self.equation, self.time, self.h, self.rows, self._carried, (normals,))
        self._take_in([result[None] for result in results], exponentials)

    def advance(self, normals: Array, exponentials: Array | float = 0.0, feedback: Feedback | None = None) -> Stretch:
        """Take a step for each row of `normals` and `exponentials`, as `step` does but far faster, and return them."""
        items = normals, *(feedback or ())
        starts = self._next_times(len(normals))[:-1]
        return self._take_in(
            self.equation.scan(forwards, starts, self.h, self.rows, self._carried, items), exponentials
        )

    @property
    def _carried(self) -> Arrays:
        """What `forwards` takes over from the last step."""
        return self.x, self.value, self.broken == np.inf

    def _next_times(self, count: int) -> Array:
        """Return the present time, and those after each of the next `count` steps."""
        return floats((self.done + np.arange(count + 1)) * self.h)

    def _take_in(self, results: list[Array], exponentials: Array | float) -> Stretch:
        """Move the paths on by the `results` of `forwards`, which have a row for each step, and return those steps."""
        x, values, is_intact, variances, normals = results
        ends = self._next_times(len(x))[1:, None]
        highest, lowest = self._extremes(values, variances, exponentials)
        margins = self._margins_within(highest, lowest)
        self.done += len(normals)
        self.x = x[-1]
        self.value = values[-1]
        self.variance = variances[-1]
        self.highest = highest[-1]
        self.lowest = lowest[-1]
        self.margins = np.minimum(self.margins, margins.min(axis=0))
        self.passed = np.minimum(self.passed, np.where(margins <= 0, ends, np.inf).min(axis=0))
        self.broken = np.minimum(self.broken, np.where(is_intact, np.inf, ends).min(axis=0))
        return Stretch(x, values, variances, normals)

    def _extremes(self, next_values: Array, next_variances: Array, exponentials: Array | float) -> tuple[Array, Array]:
        """Return the highest and the lowest value within each of the steps that lead to the `next_values`.

        `next_variances` are those per unit of time at the steps' ends, and `exponentials` is as in `advance`. This also
        keeps the last step's first value and second difference, in `_previous_value` and `_previous_bend`.
        """
        values = np.concatenate([self._previous_value[None], self.value[None], next_values])
        variances = np.concatenate([self.variance[None], next_variances])
        rises = values[1:] - values[:-1]
        start, previous_rise, rise = values[1:-1], rises[:-1], rises[1:]
        step_variance = self.h / 2 * (variances[1:] + variances[:-1])
        middle = start + rise / 2
        bridge_reach = np.sqrt(rise**2 / 4 + step_variance * exponentials / 2)
        highest = middle + bridge_reach
        lowest = middle - bridge_reach

        bends = np.concatenate([self._previous_bend[None], rise - previous_rise])  # the second differences
        turns = np.nonzero((rise * previous_rise < 0) & (step_variance < _SMOOTH * bends[1:] ** 2))
        if len(turns[0]):
            bend = bends[1:][turns]
            to_vertex = (rise[turns] + previous_rise[turns]) ** 2 / (8 * bend)
            # A jump in the value looks like a sharp turn too, but the step before it shows no such bend.
            most_overshoot = np.maximum(bends[:-1][turns] * np.sign(bend), 0) / 2
            vertex = start[turns] - np.clip(to_vertex, -most_overshoot, most_overshoot)
            highest[turns] = np.maximum(highest[turns], vertex)
            lowest[turns] = np.minimum(lowest[turns], vertex)
        self._previous_value = start[-1]
        self._previous_bend = bends[-1]
        return highest, lowest

    def _margins_within(self, highest: Array, lowest: Array) -> Array:
        """Return the least margin of each step that has these extremes, from the one or two barriers."""
        margins = [height - (highest if sign > 0 else -lowest) for sign, height in self._barriers]
        return floats(margins[0] if len(margins) == 1 else np.minimum(*margins))
