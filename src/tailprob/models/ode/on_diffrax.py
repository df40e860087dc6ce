"""Trajectories of a right-hand side that JAX can trace: batched, compiled once, and in float64.

A row holds the inputs of one trajectory: its starting state, and then its random parameters. The value is the one
number that is observed of the state, and the slope is its derivative by time.

A `system` is the equation dx/dt = rhs(t, x) with its settings, and with the function `observe` that gives the
value. Its horizon is the time at which a trajectory ends, and its stops are times at which a step must end. A block
is the fixed number of trajectories that are solved at once. The knots are the times, values and slopes at the
solver's steps.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from tailprob.basics.arrays import Array, floats
from tailprob.models.ode.system import Knots, OdeSystem, gave_up

# A block holds about this many state values. Larger blocks are faster in bulk, and waste more on padding.
_VALUES_IN_BLOCK = 2048
_SMALLEST_BLOCK = 4
_LARGEST_BLOCK = 64
# A solve gives up when its step falls under this share of the horizon, where times can hardly be told apart.
_SHORTEST_STEP = 1e-15


def traced_shapes(system: OdeSystem, width: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Return the shapes that rhs and observe give for a row of `width` inputs.

    This raises whatever JAX does if they cannot be traced.
    """

    def rate_and_observed(t: Any, row: Any) -> tuple[Any, Any]:
        state = row[: system.size]
        return jnp.asarray(system.rate(t, state, row)), jnp.asarray(system.observe(state))

    with jax.enable_x64(True):
        rate, observed = jax.eval_shape(rate_and_observed, jnp.zeros(()), jnp.zeros(width))
    return rate.shape, observed.shape


class DiffraxSolver:
    """Solves a system and differentiates its trajectories on Diffrax: by Tsit5, or by Kvaerno5 if it is stiff."""

    name = "diffrax"

    def __init__(self, system: OdeSystem) -> None:
        self.system = system
        # Every batch is padded to this, since each new shape would be compiled again.
        self.block = int(np.clip(_VALUES_IN_BLOCK // system.size, _SMALLEST_BLOCK, _LARGEST_BLOCK))

    def __reduce__(self) -> tuple[Any, ...]:
        return DiffraxSolver, (self.system,)

    def knots(self, x: Array, *, finer: bool = False) -> Knots:
        """Solve one trajectory for each row of `x`, and return its values and slopes at the steps.

        With `finer`, the steps are shorter, to check an answer.

        `x` has at most `block` rows. The times, values and slopes have the shape (n, steps + 1), and the result's
        `errors` has the reason for each row that could not be solved.
        """
        largest_steps = np.full(len(x), self.system.largest_step(finer=finer))
        t, value, slope, steps, tries, is_solved = self._call_padded(self._trajectories, x, largest_steps)
        # Diffrax pads its output to max_steps. It is cut to the longest trajectory, and shorter ones repeat their end.
        kept_steps = np.minimum(np.arange(max(steps.max(), 1) + 1), steps[:, None])
        t, value, slope = (np.take_along_axis(column, kept_steps, axis=1) for column in (t, value, slope))
        failed = ~is_solved | ~np.isfinite(value + slope).all(axis=1)
        value[failed] = slope[failed] = 0
        errors = {
            int(row): gave_up(self.system, t[row, -1], is_out_of_steps=tries[row] >= self.system.max_steps)
            for row in np.flatnonzero(failed)
        }
        return Knots(t, value, slope, errors)

    def rates(self, times: Array, row: Array) -> Array:
        """Return the right-hand side at each time for the starting state in `row`, with shape (times, size)."""
        with jax.enable_x64(True):
            return floats(self._scan(times, row))

    @cached_property
    def _scan(self) -> Callable[..., Any]:
        """The compiled function behind `rates`."""
        return jax.jit(jax.vmap(lambda t, row: self._rate(t, row[: self.system.size], row), (0, None)))

    def gradients(self, x: Array, requests: Array) -> Array:
        """Return the adjoint gradient of a * value(t) + b * slope(t) by each row of `x`.

        `requests` has a row (t, a, b) for each. The gradient is NaN where the solve fails.
        """
        return floats(self._call_padded(self._gradients, x, requests)[0])

    def _call_padded(self, compiled: Callable[..., Any], *arrays: Array) -> list[Any]:
        """Call a compiled function on arrays whose last row is repeated to fill a block, and drop those rows after.

        Each of the `arrays` has a row for each trajectory, and at most `block` rows. `compiled` takes them in that
        order. The result lists its outputs as NumPy arrays.
        """
        count = len(arrays[0])
        rows = np.minimum(np.arange(self.block), count - 1)
        with jax.enable_x64(True):
            return [np.asarray(output)[:count] for output in compiled(*(array[rows] for array in arrays))]

    @cached_property
    def _trajectories(self) -> Callable[..., Any]:
        """The compiled solve of a block of rows, each with its largest step.

        Its results are the times, values and slopes, the counts of accepted and tried steps, and a mask of successes.
        """

        def trajectory(row: Any, largest_step: Any) -> tuple[Any, ...]:
            save = diffrax.SaveAt(t0=True, steps=True, fn=self._observed)
            solution = self._solve(row, self.system.horizon, save, largest_step)
            accepted_steps = solution.stats["num_accepted_steps"]
            tried_steps = solution.stats["num_steps"]
            return solution.ts, *solution.ys, accepted_steps, tried_steps, solution.result == diffrax.RESULTS.successful

        return jax.jit(jax.vmap(trajectory))

    @cached_property
    def _gradients(self) -> Callable[..., Any]:
        """The compiled function behind `gradients`, which returns a tuple of one array."""

        def combined(row: Any, request: Any) -> Any:
            time, value_weight, slope_weight = request
            solution = self._solve(row, time, diffrax.SaveAt(t1=True), self.system.largest_step())
            value, slope = self._observed(time, solution.ys[0], row)
            is_solved = solution.result == diffrax.RESULTS.successful
            return (value_weight * value + slope_weight * slope) * jnp.where(is_solved, 1.0, jnp.nan)

        return jax.jit(jax.vmap(lambda row, request: (jax.grad(combined)(row, request),)))

    def _rate(self, t: Any, state: Any, row: Any) -> Any:
        """Return dx/dt as a JAX array of the state's type."""
        return jnp.asarray(self.system.rate(t, state, row), dtype=state.dtype)

    def _observed(self, t: Any, state: Any, row: Any) -> Any:
        """Return the observed value of a state, and its slope along the trajectory."""
        return jax.jvp(self.system.observe, (state,), (self._rate(t, state, row),))

    def _solve(self, row: Any, end: Any, save: Any, largest_step: Any) -> Any:
        """Return Diffrax's solution for one row, from time 0 to `end`.

        `save` is the `diffrax.SaveAt` that says what it keeps, and no step is longer than `largest_step`.
        """
        system = self.system
        controller: Any = diffrax.PIDController(
            rtol=system.rtol,
            atol=system.atol,
            dtmax=largest_step,
            dtmin=_SHORTEST_STEP * system.horizon,
            force_dtmin=False,
        )
        if len(system.stops):
            controller = diffrax.ClipStepSizeController(controller, step_ts=jnp.asarray(system.stops))
        return diffrax.diffeqsolve(
            diffrax.ODETerm(self._rate),
            diffrax.Kvaerno5() if system.stiff else diffrax.Tsit5(),
            t0=0.0,
            t1=end,
            dt0=jnp.minimum(system.horizon / 1000, largest_step),
            y0=row[: system.size],
            args=row,
            saveat=save,
            stepsize_controller=controller,
            max_steps=system.max_steps,
            throw=False,
        )
