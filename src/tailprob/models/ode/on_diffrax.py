"""Trajectories of a right-hand side that JAX can trace: batched, compiled once, and in float64."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from tailprob.basics.arrays import Array, floats
from tailprob.models.ode.system import Knots, OdeSystem, gave_up


def traced_shapes(system: OdeSystem, width: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The shapes that rhs and observe return. Raises whatever JAX does if they cannot be traced."""

    def both(t: Any, row: Any) -> tuple[Any, Any]:
        state = row[: system.size]
        return jnp.asarray(system.rate(t, state, row)), jnp.asarray(system.observe(state))

    with jax.enable_x64(True):
        rate, observed = jax.eval_shape(both, jnp.zeros(()), jnp.zeros(width))
    return rate.shape, observed.shape


class DiffraxSolver:
    name = "diffrax"

    def __init__(self, system: OdeSystem) -> None:
        self.system = system
        # Every batch is padded to this, since each new shape would be compiled again.
        self.block = int(np.clip(2048 // system.size, 4, 64))

    def __reduce__(self) -> tuple[Any, ...]:
        return DiffraxSolver, (self.system,)

    def knots(self, x: Array, *, finer: bool = False) -> Knots:
        largest = np.full(len(x), self.system.largest_step(finer=finer))
        t, value, slope, steps, tries, is_solved = self._call(self._trajectories, x, largest)
        last = np.minimum(np.arange(max(steps.max(), 1) + 1), steps[:, None])
        t, value, slope = (np.take_along_axis(column, last, axis=1) for column in (t, value, slope))
        failed = ~is_solved | ~np.isfinite(value + slope).all(axis=1)
        value[failed] = slope[failed] = 0
        errors = {
            int(row): gave_up(self.system, t[row, -1], tries[row] >= self.system.max_steps)
            for row in np.flatnonzero(failed)
        }
        return Knots(t, value, slope, errors)

    def rates(self, times: Array, row: Array) -> Array:
        with jax.enable_x64(True):
            return floats(self._scan(times, row))

    @cached_property
    def _scan(self) -> Callable[..., Any]:
        return jax.jit(jax.vmap(lambda t, row: self._rate(t, row[: self.system.size], row), (0, None)))

    def gradients(self, x: Array, requests: Array) -> Array:
        """For each request (t, a, b), the adjoint gradient of a * value(t) + b * slope(t)."""
        return floats(self._call(self._gradients, x, requests)[0])

    def _call(self, compiled: Callable[..., Any], *arrays: Array) -> list[Any]:
        count = len(arrays[0])
        rows = np.minimum(np.arange(self.block), count - 1)
        with jax.enable_x64(True):
            return [np.asarray(part)[:count] for part in compiled(*(array[rows] for array in arrays))]

    @cached_property
    def _trajectories(self) -> Callable[..., Any]:
        def one(row: Any, largest_step: Any) -> tuple[Any, ...]:
            save = diffrax.SaveAt(t0=True, steps=True, fn=self._observed)
            solution = self._solve(row, self.system.horizon, save, largest_step)
            steps, tries = solution.stats["num_accepted_steps"], solution.stats["num_steps"]
            return solution.ts, *solution.ys, steps, tries, solution.result == diffrax.RESULTS.successful

        return jax.jit(jax.vmap(one))

    @cached_property
    def _gradients(self) -> Callable[..., Any]:
        def combined(row: Any, request: Any) -> Any:
            solution = self._solve(row, request[0], diffrax.SaveAt(t1=True), self.system.largest_step())
            value, slope = self._observed(request[0], solution.ys[0], row)
            is_solved = solution.result == diffrax.RESULTS.successful
            return (request[1] * value + request[2] * slope) * jnp.where(is_solved, 1.0, jnp.nan)

        return jax.jit(jax.vmap(lambda row, request: (jax.grad(combined)(row, request),)))

    def _rate(self, t: Any, state: Any, row: Any) -> Any:
        return jnp.asarray(self.system.rate(t, state, row), dtype=state.dtype)

    def _observed(self, t: Any, state: Any, row: Any) -> Any:
        return jax.jvp(self.system.observe, (state,), (self._rate(t, state, row),))

    def _solve(self, row: Any, end: Any, save: Any, largest_step: Any) -> Any:
        system = self.system
        controller: Any = diffrax.PIDController(
            rtol=system.rtol, atol=system.atol, dtmax=largest_step, dtmin=1e-15 * system.horizon, force_dtmin=False
        )
        if len(system.stops):
            controller = diffrax.ClipStepSizeController(controller, step_ts=jnp.asarray(system.stops))
        return diffrax.diffeqsolve(
            diffrax.ODETerm(self._rate),
            diffrax.Kvaerno5() if system.stiff else diffrax.Tsit5(),
            0.0,
            end,
            jnp.minimum(system.horizon / 1000, largest_step),
            row[: system.size],
            args=row,
            saveat=save,
            stepsize_controller=controller,
            max_steps=system.max_steps,
            throw=False,
        )
