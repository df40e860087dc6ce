"""The factor of dW, and one step of an Ito equation. The formulas serve one state, or a column for each path."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tailprob.basics.arrays import Array, floats
from tailprob.errors import InputError
from tailprob.models.ode.features import SCAN_POINTS
from tailprob.models.ode.system import OdeSystem

_NUDGE = 1e-4  # of a step's own noise, for the slope of a noise that depends on the state


@dataclass(frozen=True, eq=False)
class Noise:
    """`mixing` takes the Wiener processes to the states. A `function` scales it, or is a matrix in its place."""

    mixing: Array
    function: Callable[..., Any] | None = None
    shape: tuple[int, ...] = ()
    depends_on_state: bool = False

    @property
    def count(self) -> int:
        return int(self.mixing.shape[1])

    def value(self, system: OdeSystem, t: Any, state: Any, row: Any) -> Any:
        assert self.function is not None
        return self.function(t, state, **system.parameters(row))

    def times(self, value: Any, increments: Any) -> Any:
        if len(self.shape) == 2:
            return (value * increments).sum(1)
        return self.mixing @ increments if value is None else value * (self.mixing @ increments)

    def against(self, value: Any, slopes: Any) -> Any:
        """By each Wiener process, from slopes by the state."""
        if len(self.shape) == 2:
            return (value * slopes[:, None]).sum(0)
        return self.mixing.T @ (slopes if value is None else value * slopes)


def stepped(
    noise: Noise, rate: Callable[..., Any], value: Callable[..., Any], t: Any, h: Any, x: Any, normals: Any
) -> Any:
    """The noise is held as a force over a Runge-Kutta step. That is Stratonovich's rule, so Ito's term is taken off."""
    force = normals / h**0.5
    if noise.depends_on_state:
        here, nudge, held = value(t + h / 2, x), _NUDGE * h**0.5, 0 * x
        for unit in np.eye(noise.count):
            own = (0 * normals.T + unit).T
            column = noise.times(here, own)
            held = held - (noise.times(value(t + h / 2, x + nudge * column), own) - column) / (2 * nudge)
    else:
        held = noise.times(value(t + h / 2, x), force)

    def slope(time: Any, state: Any) -> Any:
        own = rate(time, state) + held
        return own + noise.times(value(time, state), force) if noise.depends_on_state else own

    first = slope(t, x)
    second = slope(t + h / 2, x + h / 2 * first)
    third = slope(t + h / 2, x + h / 2 * second)
    return x + h / 6 * (first + 2 * (second + third) + slope(t + h, x + h * third))


def noise_of(given: Any, system: OdeSystem, rows: Array) -> Noise:
    """`rows` are some typical inputs."""
    size = system.size
    if not callable(given):
        value = _checked(given, size, "noise must be")
        mixing = np.diag(value) if value.ndim == 1 else value
        if not mixing.any():
            raise InputError("noise is 0 on every state. Leave it out, or give some state a noise.")
        return Noise(mixing[:, mixing.any(axis=0)])
    try:
        with np.errstate(all="ignore"):
            first = given(0.0, rows[0, :size].copy(), **system.parameters(rows[0]))
    except (TypeError, IndexError, ValueError) as error:
        raise InputError(f"noise(t, x, **parameters) does not take one state of {size} values: {error}") from error
    shape = _checked(first, size, "noise must return").shape
    noise = Noise(np.eye(size, shape[-1]), given, shape)
    try:
        times = np.linspace(0, system.horizon, SCAN_POINTS // 8)
        values = floats(
            [noise.value(system, t, None, row) for t, row in zip(times, np.resize(rows, (len(times), rows.shape[1])))]
        )
    except Exception:
        return Noise(noise.mixing, given, shape, depends_on_state=True)
    if values.shape[1:] != np.shape(first):
        # It takes its shape from the state, as np.ones_like(x) does.
        return Noise(noise.mixing, given, shape, depends_on_state=True)
    # A state whose noise is 0 at every time needs no Wiener process.
    is_driven = np.asarray(values.any(axis=0) if len(shape) == 1 and values.any() else np.ones(shape[-1], bool))
    return Noise(noise.mixing[:, is_driven], given, shape)


def _checked(given: Any, size: int, subject: str) -> Array:
    rule = f"{subject} {size} number{'s' * (size > 1)}, one for each state, or a matrix with a row for each state"
    try:
        value = floats(given)
    except (TypeError, ValueError):
        raise InputError(f"{rule}; not {given!r:.60}.") from None
    value = value.reshape(1) if value.ndim == 0 and size == 1 else value
    if value.ndim not in (1, 2) or len(value) != size or not value.size:
        raise InputError(f"{rule} and a column for each Wiener process; not shape {value.shape}.")
    if not np.isfinite(value).all():
        raise InputError(f"{rule}, and all must be finite at the median start.")
    return value
