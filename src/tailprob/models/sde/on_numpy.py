"""Steps of a plain NumPy equation, with slopes by differences."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from tailprob.basics.arrays import Array, floats
from tailprob.models.ode.system import LinearObserver, OdeSystem
from tailprob.models.sde.noise import Noise, stepped

_CHECKED_EVERY, _NUDGE = 61, 1e-6  # calls; and of each value's size


class Equation(Protocol):
    """Arrays have a column for each path. `rows` are the inputs, whose first are the starts."""

    name: str
    system: OdeSystem
    noise: Noise

    def step(self, t: float, h: float, x: Array, normals: Array, rows: Array) -> tuple[Array, Array, Array]:
        """The next state, with what `seen` gives there."""

    def seen(self, t: float, x: Array, rows: Array) -> tuple[Array, Array]:
        """The observed value, and the variance that the noise gives it in a unit of time."""

    def gradient(self, x: Array) -> Array:
        """Of the observed value."""

    def pull_back(
        self, t: float, h: float, x: Array, normals: Array, rows: Array, slopes: Array
    ) -> tuple[Array, Array]:
        """From slopes by the next state: those by this one and by the parameters, and those by the normals."""


class _Batched:
    """A user's function on all paths at once, for as long as that gives what it gives for one alone."""

    def __init__(self, function: Callable[[float, Array, Array], Any], shape: tuple[int, ...]) -> None:
        self._function, self._shape, self._calls, self.is_batched = function, shape, 0, True

    def __call__(self, t: float, x: Array, rows: Array) -> Array:
        self._calls += 1
        if self.is_batched and x.shape[1] > 1:
            try:
                values = _stacked(self._function(t, x.copy(), rows), self._shape, x.shape[1])
                if (self._calls > _CHECKED_EVERY and self._calls % _CHECKED_EVERY) or self._agrees(values, t, x, rows):
                    return values
            except Exception:
                pass  # one path at a time will raise it again, if it is more than a matter of shape
            self.is_batched = False
        return np.stack([self._alone(t, x[:, i], rows[:, i]) for i in range(x.shape[1])], axis=-1)

    def _alone(self, t: float, x: Array, row: Array) -> Array:
        try:
            return floats(self._function(t, x.copy(), row)).reshape(self._shape)
        except OverflowError:
            return np.full(self._shape, np.nan)

    def _agrees(self, values: Array, t: float, x: Array, rows: Array) -> bool:
        own = self._alone(t, x[:, i := self._calls % x.shape[1]], rows[:, i])
        return not (np.abs(own - values[..., i]) > 1e-6 * np.abs(own).max() + 1e-12).any()


def _stacked(value: Any, shape: tuple[int, ...], count: int) -> Array:
    """Lists may mix plain numbers with a value for each path."""
    if isinstance(value, list | tuple) and shape:
        if len(value) != shape[0]:
            raise ValueError
        return floats([_stacked(part, shape[1:], count) for part in value])
    value = floats(value)
    if value.shape == (*shape, count):
        return floats(value)
    return np.broadcast_to(value.reshape(*shape, -1), (*shape, count))


class NumPyEquation:
    name = "scipy"

    def __init__(self, system: OdeSystem, noise: Noise) -> None:
        self.system, self.noise = system, noise
        self._rate, self._observe = (
            _Batched(system.rate, (system.size,)),
            _Batched(lambda t, x, row: system.observe(x), ()),
        )
        self._value = _Batched(lambda t, x, row: noise.value(system, t, x, row), noise.shape)

    def __reduce__(self) -> tuple[Any, ...]:
        return NumPyEquation, (self.system, self.noise)

    @property
    def is_batched(self) -> bool:
        return self._rate.is_batched and self._observe.is_batched and self._value.is_batched

    def step(self, t: float, h: float, x: Array, normals: Array, rows: Array) -> tuple[Array, Array, Array]:
        new = self._advanced(t, h, x, normals, rows)
        return new, *self.seen(t + h, new, rows)

    def seen(self, t: float, x: Array, rows: Array) -> tuple[Array, Array]:
        reach = self.noise.against(self._noise(t, x, rows), self.gradient(x))
        return self._observe(t, x, x), np.square(reach).sum(axis=0)

    def gradient(self, x: Array) -> Array:
        if isinstance(observe := self.system.observe, LinearObserver):
            return np.broadcast_to(observe(np.eye(len(x)))[:, None], x.shape)
        moved, nudges = _nudged(x)
        values = self._observe(0.0, moved, moved).reshape(len(x) + 1, -1)
        return floats((values[1:] - values[0]) / nudges)

    def pull_back(
        self, t: float, h: float, x: Array, normals: Array, rows: Array, slopes: Array
    ) -> tuple[Array, Array]:
        moved, nudges = _nudged(np.vstack([x, rows[len(x) :]]))
        ends = self._advanced(t, h, moved[: len(x)], np.tile(normals, len(rows) + 1), moved).reshape(
            len(x), len(rows) + 1, -1
        )
        back = ((ends[:, 1:] - ends[:, :1]) * slopes[:, None]).sum(axis=0) / nudges
        middle = self._noise(t + h / 2, (x + ends[:, 0]) / 2, rows)
        return back, h**0.5 * self.noise.against(middle, (back[: len(x)] + slopes) / 2)

    def _noise(self, t: float, x: Array, rows: Array) -> Array | None:
        return None if self.noise.function is None else self._value(t, x, rows)

    def _advanced(self, t: float, h: float, x: Array, normals: Array, rows: Array) -> Array:
        return floats(
            stepped(
                self.noise, lambda t, x: self._rate(t, x, rows), lambda t, x: self._noise(t, x, rows), t, h, x, normals
            )
        )


def _nudged(x: Array) -> tuple[Array, Array]:
    """All columns as they are, and again with each row nudged in turn; and the nudges."""
    nudges = _NUDGE * np.maximum(np.abs(x), 1e-3 * np.abs(x).max(axis=0) + 1e-6)
    return floats((x[:, None] + np.eye(len(x), len(x) + 1, 1)[..., None] * nudges[:, None]).reshape(len(x), -1)), nudges
