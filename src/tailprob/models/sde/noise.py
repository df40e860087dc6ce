"""The noise of an Ito equation dx = f(t, x) dt + G(t, x) dW, and one step of that equation.

The noise is held as a constant force over a classical Runge-Kutta step. That converges to Stratonovich's solution,
so the drift is corrected by -1/2 sum_j (dG_j/dx) G_j, where G_j is the column of G for Wiener process j.

The formulas serve NumPy and JAX, and either one state or a matrix with a column for each path.

A `system` holds the drift f, the size of the state, and the horizon at which a path ends. A row holds the inputs of
one path: its starting state, and then the random parameters.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tailprob.basics.arrays import Array, floats
from tailprob.errors import InputError
from tailprob.models.ode.features import SCAN_POINTS
from tailprob.models.ode.system import OdeSystem

# The drift correction takes a difference over this share of a step's noise, between truncation and rounding.
_NUDGE = 1e-4


@dataclass(frozen=True, eq=False)
class Noise:
    """The factor G of dW, which has a row for each state and a column for each Wiener process.

    G is `mixing` if there is no function. A function that gives a vector scales the rows of `mixing`, and one that
    gives a matrix is G itself. The methods take that function's result as `value`, or None without a function.

    Attributes
    ----------
    mixing
        A constant matrix with shape (states, Wiener processes).
    function
        The user's `noise(t, x, **parameters)`, if the noise is not constant.
    shape
        The shape of what the function returns.
    depends_on_state
        Whether the function uses x, so that the drift needs Ito's correction.
    """

    mixing: Array
    function: Callable[..., Any] | None = None
    shape: tuple[int, ...] = ()
    depends_on_state: bool = False

    @property
    def count(self) -> int:
        """The number of independent Wiener processes."""
        return int(self.mixing.shape[1])

    def value(self, system: OdeSystem, t: Any, state: Any, row: Any) -> Any:
        """Call the user's function, with the random parameters that the inputs in `row` hold."""
        assert self.function is not None
        return self.function(t, state, **system.parameters(row))

    def times(self, value: Any, increments: Any) -> Any:
        """Return G @ increments: the change of each state from an increment of each Wiener process."""
        if len(self.shape) == 2:
            return (value * increments).sum(1)
        return self.mixing @ increments if value is None else value * (self.mixing @ increments)

    def transposed_times(self, value: Any, slopes: Any) -> Any:
        """Return G.T @ slopes: a quantity's derivatives by each Wiener process, from its `slopes` by the state."""
        if len(self.shape) == 2:
            return (value * slopes[:, None]).sum(0)
        return self.mixing.T @ (slopes if value is None else value * slopes)


def stepped(
    noise: Noise, rate: Callable[..., Any], value: Callable[..., Any], t: Any, h: Any, x: Any, normals: Any
) -> Any:
    """Return the state after one step of the Ito equation.

    Parameters
    ----------
    noise
        The factor of dW.
    rate
        The drift f, as a function of the time and the state.
    value
        The result of the noise's function, or None, as a function of the time and the state.
    t, h
        The time at the start of the step, and the step's length.
    x
        The state at time t.
    normals
        A standard normal number for each Wiener process, whose increment is sqrt(h) times that.
    """
    white_noise = normals / h**0.5
    if noise.depends_on_state:
        constant_term = _drift_correction(noise, value, t + h / 2, h, x, normals)
    else:
        constant_term = noise.times(value(t + h / 2, x), white_noise)

    def slope(time: Any, state: Any) -> Any:
        total = rate(time, state) + constant_term
        if noise.depends_on_state:
            return total + noise.times(value(time, state), white_noise)
        return total

    first = slope(t, x)
    second = slope(t + h / 2, x + h / 2 * first)
    third = slope(t + h / 2, x + h / 2 * second)
    return x + h / 6 * (first + 2 * (second + third) + slope(t + h, x + h * third))


def _drift_correction(noise: Noise, value: Callable[..., Any], t: Any, h: Any, x: Any, normals: Any) -> Any:
    """Return -1/2 sum_j (dG_j/dx) G_j at the time `t` and the state `x`, by forward differences.

    `noise`, `value` and the step's length `h` are as in `stepped`. Of `normals`, only the shape is used.
    """
    value_at_x = value(t, x)
    nudge = _NUDGE * h**0.5
    correction = 0 * x
    for unit in np.eye(noise.count):
        unit_increment = (0 * normals.T + unit).T
        column = noise.times(value_at_x, unit_increment)
        nudged_column = noise.times(value(t, x + nudge * column), unit_increment)
        correction = correction - (nudged_column - column) / (2 * nudge)
    return correction


def noise_of(spec: Any, system: OdeSystem, rows: Array) -> Noise:
    """Check the user's noise, and return it without the Wiener processes that drive nothing.

    `spec` is a number for each state, a matrix, or a function that returns either. `rows` are some typical
    inputs, of which the first holds the medians.
    """
    if callable(spec):
        return _noise_of_function(spec, system, rows)
    value = _checked(spec, system.size, "noise must be")
    mixing = np.diag(value) if value.ndim == 1 else value
    if not mixing.any():
        raise InputError("noise is 0 on every state. Leave it out, or give some state a noise.")
    return Noise(mixing[:, mixing.any(axis=0)])


def _noise_of_function(function: Callable[..., Any], system: OdeSystem, rows: Array) -> Noise:
    """Return the noise for the user's function, after trying at the typical `rows` whether it depends on the state.

    `function` is called as `function(t, x, **parameters)`, and returns a number for each state or a matrix. `rows` has
    a row of inputs for each trial, with the medians first.
    """
    size = system.size
    try:
        with np.errstate(all="ignore"):
            at_start = function(0.0, rows[0, :size].copy(), **system.parameters(rows[0]))
    except (TypeError, IndexError, ValueError) as error:
        raise InputError(f"noise(t, x, **parameters) does not take one state of {size} values: {error}") from error
    shape = _checked(at_start, size, "noise must return").shape
    noise = Noise(np.eye(size, shape[-1]), function, shape)
    times = np.linspace(0, system.horizon, SCAN_POINTS // 8)
    repeated_rows = np.resize(rows, (len(times), rows.shape[1]))
    try:
        # A function that works with None as the state does not depend on the state.
        values = floats([noise.value(system, t, None, row) for t, row in zip(times, repeated_rows)])
    except Exception:
        return Noise(noise.mixing, function, shape, depends_on_state=True)
    if values.shape[1:] != np.shape(at_start):
        # It takes its shape from the state, as np.ones_like(x) does.
        return Noise(noise.mixing, function, shape, depends_on_state=True)
    # A state whose noise is 0 at every time needs no Wiener process.
    is_driven = np.asarray(values.any(axis=0) if len(shape) == 1 and values.any() else np.ones(shape[-1], bool))
    return Noise(noise.mixing[:, is_driven], function, shape)


def _checked(numbers: Any, size: int, subject: str) -> Array:
    """Return the `numbers` as a finite vector or matrix with `size` rows. `subject` opens any error's message."""
    noun = "numbers" if size > 1 else "number"
    rule = f"{subject} {size} {noun}, one for each state, or a matrix with a row for each state"
    try:
        value = floats(numbers)
    except (TypeError, ValueError):
        raise InputError(f"{rule}; not {numbers!r:.60}.") from None
    if value.ndim == 0 and size == 1:
        value = value.reshape(1)
    if value.ndim not in (1, 2) or len(value) != size or not value.size:
        raise InputError(f"{rule} and a column for each Wiener process; not shape {value.shape}.")
    if not np.isfinite(value).all():
        raise InputError(f"{rule}, and all must be finite at the median start.")
    return value
