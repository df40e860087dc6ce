"""Steps of an equation that JAX can trace, with adjoints. They must run under JAX's float64."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tailprob.basics.arrays import Array
from tailprob.models.ode.system import OdeSystem
from tailprob.models.sde.noise import Noise, stepped

_WIDTHS = (32, 256, 1024)  # batches are padded to these, since each shape is compiled anew


class JaxEquation:
    name = "diffrax"

    def __init__(self, system: OdeSystem, noise: Noise, width: int) -> None:
        """It raises whatever JAX does, if the noise cannot be traced."""
        self.system, self.noise, self._width = system, noise, width
        jax.eval_shape(self._stepped, 0.0, 1.0, jnp.zeros(system.size), jnp.zeros(noise.count), jnp.zeros(width))
        self._step, self._pull_back = _batched(self._stepped, 2, 3), _batched(self._pulled_back, 2, 4)
        self._seen, self._gradient = _batched(self._observed, 1, 2), _batched(lambda x: [self._slopes(x)], 0, 1)

    def __reduce__(self) -> tuple[Any, ...]:
        return JaxEquation, (self.system, self.noise, self._width)

    def step(self, t: float, h: float, x: Array, normals: Array, rows: Array) -> tuple[Array, Array, Array]:
        new, value, variance = self._step(t, h, x, normals, rows)
        return new, value, variance

    def seen(self, t: float, x: Array, rows: Array) -> tuple[Array, Array]:
        value, variance = self._seen(t, x, rows)
        return value, variance

    def gradient(self, x: Array) -> Array:
        return self._gradient(x)[0]

    def pull_back(
        self, t: float, h: float, x: Array, normals: Array, rows: Array, slopes: Array
    ) -> tuple[Array, Array]:
        back, by_normals = self._pull_back(t, h, x, normals, rows, slopes)
        return back, by_normals

    def _noise(self, t: Any, x: Any, row: Any) -> Any:
        if self.noise.function is None:
            return None
        return jnp.asarray(self.noise.value(self.system, t, x, row), float).reshape(self.noise.shape)

    def _slopes(self, x: Any) -> Any:
        return jax.grad(lambda own: jnp.asarray(self.system.observe(own), float))(x)

    def _observed(self, t: Any, x: Any, row: Any) -> tuple[Any, Any]:
        reach = self.noise.against(self._noise(t, x, row), jnp.nan_to_num(self._slopes(x)))
        return jnp.asarray(self.system.observe(x), float), reach @ reach

    def _advanced(self, t: Any, h: Any, x: Any, normals: Any, row: Any) -> Any:
        def rate(time: Any, state: Any) -> Any:
            return jnp.asarray(self.system.rate(time, state, row), float)

        return stepped(self.noise, rate, lambda time, state: self._noise(time, state, row), t, h, x, normals)

    def _stepped(self, t: Any, h: Any, x: Any, normals: Any, row: Any) -> tuple[Any, ...]:
        new = self._advanced(t, h, x, normals, row)
        return new, *self._observed(t + h, new, row)

    def _pulled_back(self, t: Any, h: Any, x: Any, normals: Any, row: Any, slopes: Any) -> tuple[Any, Any]:
        by_state, by_normals, by_row = jax.vjp(lambda *own: self._advanced(t, h, *own), x, normals, row)[1](slopes)
        return jnp.concatenate([by_state, by_row[len(x) :]]), by_normals


def _batched(function: Callable[..., Any], scalars: int, arrays: int) -> Callable[..., list[Array]]:
    compiled = jax.jit(jax.vmap(function, (None,) * scalars + (-1,) * arrays, -1))

    def call(*arguments: Any) -> list[Array]:
        count, own = arguments[-1].shape[1], arguments[scalars:]
        if (width := next((width for width in _WIDTHS if width >= count), count)) > count:
            columns = np.minimum(np.arange(width), count - 1)
            own = tuple(array[:, columns] for array in own)
        return [np.asarray(part)[..., :count] for part in compiled(*map(float, arguments[:scalars]), *own)]

    return call
