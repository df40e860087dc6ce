"""The interface of a stochastic equation, and its steps in plain NumPy, with derivatives by forward differences.

`t` is the time and `h` the length of a step. `x` is the state, `normals` holds a step's standard normal number for
each Wiener process, and `rows` are the inputs: the starting state and then the random parameters. Each array has
a column for each path. The observed value is the one number of the state that is compared with a level.

A `system` holds the drift, the function that gives the observed value, and the time at which a path ends. `noise`
is the factor of dW.
"""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from tailprob.basics.arrays import Array, floats
from tailprob.models.ode.system import LinearObserver, OdeSystem
from tailprob.models.sde.noise import Noise, stepped
from tailprob.models.sde.scans import Arrays, Body

# A batched function is checked against one path in each of its first so many calls, and then once in so many.
# More checks would see sooner that paths mix, at one call each. A prime keeps the checks from falling into step.
_CHECKED_EVERY = 61
# That check allows this relative difference, which leaves room for rounding.
_MIXING_TOLERANCE = 1e-6
# A forward difference moves a value by this share of its size, which balances truncation against rounding.
_NUDGE = 1e-6


class Equation(Protocol):
    """A stochastic differential equation that steps many paths at once.

    Attributes
    ----------
    name
        The back end, "scipy" or "diffrax".
    system
        The drift, the observed value and the horizon.
    noise
        The factor of dW.
    """

    name: str
    system: OdeSystem
    noise: Noise

    def step(self, t: float, h: float, x: Array, normals: Array, rows: Array) -> tuple[Array, Array, Array]:
        """Return the next state, its observed value, and the variance that the noise gives that in a unit of time."""

    def seen(self, t: float, x: Array, rows: Array) -> tuple[Array, Array]:
        """Return the observed value, and the variance that the noise gives it in a unit of time."""

    def gradient(self, x: Array) -> Array:
        """Return the derivatives of the observed value by the state, with the shape of `x`."""

    def scan(self, body: Body, times: Array, h: float, rows: Array, carried: Arrays, items: Arrays) -> list[Array]:
        """Apply a `body` of the module `scans` to the steps that begin at these `times`, in their order.

        `carried` is what the first step takes over. Each of the `items`, and each result, has a row for each step.
        """


class _BatchedFunction:
    """Calls a user's function on all paths at once, for as long as that gives what it gives for each alone.

    The function takes (t, x, rows), and `shape` is that of its result for one path.
    """

    def __init__(self, function: Callable[[float, Array, Array], Any], shape: tuple[int, ...]) -> None:
        self._function = function
        self._shape = shape
        self._calls = 0
        self.is_batched = True

    def __call__(self, t: float, x: Array, rows: Array) -> Array:
        """Return the function's result for every path, with shape (*shape, paths).

        If the call on all paths raises an error or fails its check, `is_batched` becomes False for good.
        """
        self._calls += 1
        if self.is_batched and x.shape[1] > 1:
            is_check_due = self._calls <= _CHECKED_EVERY or self._calls % _CHECKED_EVERY == 0
            try:
                values = _stacked(self._function(t, x.copy(), rows), self._shape, x.shape[1])
                if not is_check_due or self._agrees(values, t, x, rows):
                    return values
            except Exception:
                pass  # one path at a time will raise it again, if it is more than a matter of shape
            self.is_batched = False
        return np.stack([self._alone(t, x[:, i], rows[:, i]) for i in range(x.shape[1])], axis=-1)

    def _alone(self, t: float, x: Array, row: Array) -> Array:
        """Return the function's result for one path, or NaN if it overflows."""
        try:
            return floats(self._function(t, x.copy(), row)).reshape(self._shape)
        except OverflowError:
            return np.full(self._shape, np.nan)

    def _agrees(self, values: Array, t: float, x: Array, rows: Array) -> bool:
        """Return whether one path gives alone what it gave among the batch's `values`. The paths take turns."""
        path = self._calls % x.shape[1]
        alone = self._alone(t, x[:, path], rows[:, path])
        tolerance = _MIXING_TOLERANCE * np.abs(alone).max() + 1e-12
        return not (np.abs(alone - values[..., path]) > tolerance).any()


def _stacked(value: Any, shape: tuple[int, ...], count: int) -> Array:
    """Return a batched result as an array with shape (*shape, count).

    Lists may mix plain numbers with arrays that have a value for each of the `count` paths.
    """
    if isinstance(value, list | tuple) and shape:
        if len(value) != shape[0]:
            raise ValueError
        return floats([_stacked(item, shape[1:], count) for item in value])
    value = floats(value)
    if value.shape == (*shape, count):
        return floats(value)
    return np.broadcast_to(value.reshape(*shape, -1), (*shape, count))


class NumPyEquation:
    """An `Equation` whose functions are plain Python or NumPy."""

    name = "scipy"

    def __init__(self, system: OdeSystem, noise: Noise) -> None:
        self.system = system
        self.noise = noise
        self._rate = _BatchedFunction(system.rate, (system.size,))
        self._observe = _BatchedFunction(lambda t, x, row: system.observe(x), ())
        self._noise_value = _BatchedFunction(lambda t, x, row: noise.value(system, t, x, row), noise.shape)

    def __reduce__(self) -> tuple[Any, ...]:
        return NumPyEquation, (self.system, self.noise)

    @property
    def is_batched(self) -> bool:
        """Whether all the user's functions have so far worked on all paths at once."""
        return self._rate.is_batched and self._observe.is_batched and self._noise_value.is_batched

    def step(self, t: float, h: float, x: Array, normals: Array, rows: Array) -> tuple[Array, Array, Array]:
        """Return the next state, its observed value, and the variance that the noise gives that in a unit of time."""
        next_state = self._advanced(t, h, x, normals, rows)
        return next_state, *self.seen(t + h, next_state, rows)

    def seen(self, t: float, x: Array, rows: Array) -> tuple[Array, Array]:
        """Return the observed value, and the variance that the noise gives it in a unit of time."""
        by_process = self.noise.transposed_times(self._noise(t, x, rows), self.gradient(x))
        return self._observe(t, x, x), np.square(by_process).sum(axis=0)

    def gradient(self, x: Array) -> Array:
        """Return the derivatives of the observed value by the state, with the shape of `x`."""
        observe = self.system.observe
        if isinstance(observe, LinearObserver):
            return np.broadcast_to(observe(np.eye(len(x)))[:, None], x.shape)
        moved, nudges = _nudged(x)
        values = self._observe(0.0, moved, moved).reshape(len(x) + 1, -1)
        return floats((values[1:] - values[0]) / nudges)

    def pull_back(
        self, t: float, h: float, x: Array, normals: Array, rows: Array, slopes: Array
    ) -> tuple[Array, Array]:
        """Carry a quantity's derivatives by the next state, `slopes`, back over one step.

        The results are its derivatives by this state and the random parameters, and those by the step's normals.

        They have the shapes of `rows` and of `normals`. `x` is the state at the time `t`, when the step begins.
        """
        size = len(x)
        copies = len(rows) + 1
        moved, nudges = _nudged(np.vstack([x, rows[size:]]))
        ends = self._advanced(t, h, moved[:size], np.tile(normals, copies), moved).reshape(size, copies, -1)
        end_changes = ends[:, 1:] - ends[:, :1]
        by_inputs = (end_changes * slopes[:, None]).sum(axis=0) / nudges
        # The noise acts over the whole step, so its effect is taken at the step's middle.
        middle_noise = self._noise(t + h / 2, (x + ends[:, 0]) / 2, rows)
        middle_slopes = (by_inputs[:size] + slopes) / 2
        return by_inputs, h**0.5 * self.noise.transposed_times(middle_noise, middle_slopes)

    def scan(self, body: Body, times: Array, h: float, rows: Array, carried: Arrays, items: Arrays) -> list[Array]:
        """Apply a `body` to the steps that begin at these `times`, as `Equation.scan` describes."""
        results = []
        for t, *own_items in zip(times.tolist(), *items):
            carried, result = body(self, t, h, rows, carried, tuple(own_items))
            results.append(result)
        return [np.array(column) for column in zip(*results)]

    def _noise(self, t: float, x: Array, rows: Array) -> Array | None:
        """Return what the noise's function gives for every path, or None if the noise is constant."""
        return None if self.noise.function is None else self._noise_value(t, x, rows)

    def _advanced(self, t: float, h: float, x: Array, normals: Array, rows: Array) -> Array:
        """Return the state of every path after one step."""

        def rate(time: float, state: Array) -> Array:
            return self._rate(time, state, rows)

        def noise_value(time: float, state: Array) -> Array | None:
            return self._noise(time, state, rows)

        return floats(stepped(self.noise, rate, noise_value, t, h, x, normals))


def _nudged(x: Array) -> tuple[Array, Array]:
    """Return the points for forward differences by each row of `x`, and the nudges, which have the shape of `x`.

    For `x` with shape (m, paths), the points have shape (m, (m + 1) * paths): first `x` itself, and then a copy
    for each row with that row nudged.
    """
    # A value near 0 takes its scale from the largest one of its path.
    least_size = 1e-3 * np.abs(x).max(axis=0) + 1e-6
    nudges = _NUDGE * np.maximum(np.abs(x), least_size)
    is_nudged = np.eye(len(x), len(x) + 1, 1)
    copies = x[:, None] + is_nudged[..., None] * nudges[:, None]
    return floats(copies.reshape(len(x), -1)), nudges
