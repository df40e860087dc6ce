"""Steps of a stochastic equation that JAX can trace, with exact adjoints. They must run under JAX's float64.

`t` is the time and `h` the length of a step. `x` is the state, `normals` holds a step's standard normal number for
each Wiener process, and `rows` are the inputs: the starting state and then the random parameters. In the public
methods each array has a column for each path. The private ones take one path, and are batched by `vmap`.

A `system` holds the drift, and the function that gives the observed value, which is the one number of the state
that is compared with a level. `noise` is the factor of dW. `slopes` are some quantity's derivatives by the state
after a step.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tailprob.basics.arrays import Array
from tailprob.models.ode.system import OdeSystem
from tailprob.models.sde.noise import Noise, stepped
from tailprob.models.sde.scans import Arrays, Body

# Each shape is compiled anew, so batches are padded to these numbers of paths, or else to a power of two.
_WIDTHS = (32, 256, 1024)
# For that reason too, one call of a scan takes this many steps. More save calls, and waste steps past the last.
_STEPS_AT_ONCE = 32


class JaxEquation:
    """A stochastic differential equation that steps many paths at once on JAX. Each path has `width` inputs.

    The constructor raises whatever JAX does if the noise cannot be traced.
    """

    name = "diffrax"

    def __init__(self, system: OdeSystem, noise: Noise, width: int) -> None:
        self.system = system
        self.noise = noise
        self._width = width
        jax.eval_shape(self._stepped, 0.0, 1.0, jnp.zeros(system.size), jnp.zeros(noise.count), jnp.zeros(width))
        self._batched_step = _batched(self._stepped, scalars=2, arrays=3)
        self._compiled_scan = jax.jit(self._scanned, static_argnums=0)
        self._batched_observed = _batched(self._observed, scalars=1, arrays=2)
        self._batched_gradient = _batched(lambda x: [self._observed_gradient(x)], scalars=0, arrays=1)

    def __reduce__(self) -> tuple[Any, ...]:
        return JaxEquation, (self.system, self.noise, self._width)

    def step(self, t: float, h: float, x: Array, normals: Array, rows: Array) -> tuple[Array, Array, Array]:
        """Return the next state, its observed value, and the variance that the noise gives that in a unit of time."""
        next_state, value, variance = self._batched_step(t, h, x, normals, rows)
        return next_state, value, variance

    def seen(self, t: float, x: Array, rows: Array) -> tuple[Array, Array]:
        """Return the observed value, and the variance that the noise gives it in a unit of time."""
        value, variance = self._batched_observed(t, x, rows)
        return value, variance

    def gradient(self, x: Array) -> Array:
        """Return the derivatives of the observed value by the state, with the shape of `x`."""
        return self._batched_gradient(x)[0]

    def scan(self, body: Body, times: Array, h: float, rows: Array, carried: Arrays, items: Arrays) -> list[Array]:
        """Apply a `body` of the module `scans` to the steps that begin at these `times`, in their order.

        `carried` is what the first step takes over. Each of the `items`, and each result, has a row for each step.
        """
        count = rows.shape[1]
        wide_rows = _padded(rows)
        carried = tuple(map(_padded, carried))
        blocks = []
        for start in range(0, len(times), _STEPS_AT_ONCE):
            # The last block is filled up with copies of its last step, whose results are dropped.
            steps = np.minimum(np.arange(start, start + _STEPS_AT_ONCE), len(times) - 1)
            own_items = tuple(_padded(item[steps]) for item in items)
            carried, results = self._compiled_scan(body, times[steps], float(h), wide_rows, carried, own_items)
            blocks.append([np.asarray(result)[: len(times) - start, ..., :count] for result in results])
        return [np.concatenate(column) for column in zip(*blocks)]

    def _scanned(self, body: Body, times: Any, h: Any, rows: Any, carried: Arrays, items: Arrays) -> Any:
        """Return what a `body` carries over from the last of these steps, and its results at all of them."""
        equation = SimpleNamespace(
            step=_over_paths(self._stepped, scalars=2, arrays=3),
            pull_back=_over_paths(self._pulled_back, scalars=2, arrays=4),
        )
        return jax.lax.scan(lambda last, step: body(equation, step[0], h, rows, last, step[1]), carried, (times, items))

    def _noise(self, t: Any, x: Any, row: Any) -> Any:
        """Return what the noise's function gives, or None if the noise is constant."""
        if self.noise.function is None:
            return None
        return jnp.asarray(self.noise.value(self.system, t, x, row), float).reshape(self.noise.shape)

    def _observed_gradient(self, x: Any) -> Any:
        """Return the derivatives of the observed value by one state."""
        return jax.grad(lambda state: jnp.asarray(self.system.observe(state), float))(x)

    def _observed(self, t: Any, x: Any, row: Any) -> tuple[Any, Any]:
        """Return one path's observed value, and the variance that the noise gives it in a unit of time."""
        by_process = self.noise.transposed_times(self._noise(t, x, row), jnp.nan_to_num(self._observed_gradient(x)))
        return jnp.asarray(self.system.observe(x), float), by_process @ by_process

    def _advanced(self, t: Any, h: Any, x: Any, normals: Any, row: Any) -> Any:
        """Return one path's state after a step."""

        def rate(time: Any, state: Any) -> Any:
            return jnp.asarray(self.system.rate(time, state, row), float)

        return stepped(self.noise, rate, lambda time, state: self._noise(time, state, row), t, h, x, normals)

    def _stepped(self, t: Any, h: Any, x: Any, normals: Any, row: Any) -> tuple[Any, ...]:
        """Return one path's state after a step, with its observed value and that value's variance in a unit of time."""
        next_state = self._advanced(t, h, x, normals, row)
        return next_state, *self._observed(t + h, next_state, row)

    def _pulled_back(self, t: Any, h: Any, x: Any, normals: Any, row: Any, slopes: Any) -> tuple[Any, Any]:
        """Return one path's `slopes` carried back over a step: by its inputs, and by its `normals`."""
        _, backwards = jax.vjp(lambda *arguments: self._advanced(t, h, *arguments), x, normals, row)
        by_state, by_normals, by_row = backwards(slopes)
        return jnp.concatenate([by_state, by_row[len(x) :]]), by_normals


def _batched(function: Callable[..., Any], scalars: int, arrays: int) -> Callable[..., list[Array]]:
    """Compile a function of one path into one of many paths, which returns a list of NumPy arrays.

    The function takes `scalars` numbers that all paths share, and then `arrays` arrays. In the compiled one, those
    arrays and the results have a last axis for the paths.
    """
    compiled = jax.jit(_over_paths(function, scalars, arrays))

    def call(*arguments: Any) -> list[Array]:
        count = arguments[-1].shape[1]
        outputs = compiled(*map(float, arguments[:scalars]), *map(_padded, arguments[scalars:]))
        return [np.asarray(output)[..., :count] for output in outputs]

    return call


def _over_paths(function: Callable[..., Any], scalars: int, arrays: int) -> Callable[..., Any]:
    """Return a function of one path as one of many paths, without compiling it. The arguments are as in `_batched`."""
    return jax.vmap(function, in_axes=(None,) * scalars + (-1,) * arrays, out_axes=-1)


def _padded(array: Array) -> Array:
    """Return the array with its last path repeated, up to the next number of paths that is compiled for."""
    count = array.shape[-1]
    width = next((width for width in _WIDTHS if width >= count), 1 << (count - 1).bit_length())
    if width == count:
        return array
    padded = np.empty((*array.shape[:-1], width), array.dtype)
    padded[..., :count] = array
    padded[..., count:] = array[..., -1:]
    return padded
