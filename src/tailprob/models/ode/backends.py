"""Choosing the solver for a system of differential equations, and the steps that it must take.

The back end is Diffrax where JAX can trace the user's functions, and otherwise SciPy. A row holds the inputs of
one trajectory: its starting state, and then its random parameters.

A `system` is the equation dx/dt = rhs(t, x) with its settings, and with the function `observe` that gives the one
number of the state that is followed. Its rate is dx/dt, and its horizon is the time at which a trajectory ends.
`inputs` holds the distributions of the entries of a row. A stop is a time at which a solver's step must end.
"""

import contextlib
import importlib
import importlib.util
from dataclasses import replace
from typing import Any, cast

import numpy as np

from tailprob.basics.arrays import Array, Mask, floats
from tailprob.basics.extras import require
from tailprob.errors import InputError, ModelError, TailprobError
from tailprob.inputs.joint import Inputs
from tailprob.models.ode.features import SCAN_POINTS, features_in
from tailprob.models.ode.on_scipy import SciPySolver
from tailprob.models.ode.system import OdeSolver, OdeSystem
from tailprob.models.sde.noise import noise_of
from tailprob.models.sde.on_numpy import Equation, NumPyEquation

# A system whose scan along t would hold more numbers than this is not scanned, for the sake of memory.
_MOST_SCANNED = 2**23
# A state of 0 is moved by up to this much before a check, since at 0 many terms of a right-hand side vanish.
_OFF_ZERO = 0.1
# Compiled and plain rates may differ by this share of the largest one, which leaves room for rounding.
_COMPILED_TOLERANCE = 1e-5


def solver_for(system: OdeSystem, inputs: Inputs, backend: str) -> tuple[OdeSolver, list[str]]:
    """Return the solver for a system, set up to meet any short pulses, and the warnings that go with it.

    `backend` is "auto", "diffrax" or "scipy".
    """
    rows = _typical_rows(inputs)
    solver, warnings = _choose_solver(system, inputs, rows, backend)
    with precision(solver.name):
        solver.system = _with_features(solver, rows)
    return solver, warnings


def equation_for(solver: OdeSolver, noise_spec: Any, inputs: Inputs) -> Equation:
    """Return the solver's system with noise added, as a stochastic equation on JAX if that can trace it.

    `noise_spec` is the user's factor of dW: numbers, or a function of the time and the state.
    """
    with precision(solver.name):
        noise = noise_of(noise_spec, solver.system, _typical_rows(inputs))
        if solver.name == "diffrax":
            with contextlib.suppress(Exception):
                on_jax = importlib.import_module("tailprob.models.sde.on_jax")
                return cast(Equation, on_jax.JaxEquation(solver.system, noise, inputs.size))
    return NumPyEquation(solver.system, noise)


def _typical_rows(inputs: Inputs) -> Array:
    """Return four rows of inputs without drawing any: the medians, and three within one sd of them."""
    return inputs.to_x(np.sin(np.outer(np.arange(4), np.arange(1, inputs.dim + 1))))


def precision(backend: str) -> Any:
    """Return the context in which the `backend` "diffrax" computes in float64. For "scipy" it does nothing."""
    return require("jax", "jax", "Diffrax").enable_x64(True) if backend == "diffrax" else np.errstate()


def _choose_solver(system: OdeSystem, inputs: Inputs, rows: Array, backend: str) -> tuple[OdeSolver, list[str]]:
    """Return the solver and its warnings, after checking the user's functions at the typical `rows`.

    `backend` is as in `solver_for`. With "auto", Diffrax is taken if it is installed and JAX can trace the
    functions. Otherwise SciPy is taken, with a warning.

    `rows` has the shape (4, inputs), with the medians first, as `_typical_rows` gives it.
    """
    advice = 'pip install ".[jax]" and write rhs with jax.numpy'
    if backend == "diffrax" or (backend == "auto" and importlib.util.find_spec("diffrax")):
        require("diffrax", "jax", 'backend="diffrax"')
        on_diffrax = importlib.import_module("tailprob.models.ode.on_diffrax")
        try:
            shapes = on_diffrax.traced_shapes(system, inputs.size)
        except Exception as error:
            advice = f"write rhs and observe with jax.numpy (tracing raised {type(error).__name__})"
            if backend == "diffrax":
                raise InputError(f'For backend="diffrax", {advice}.') from error
        else:
            _check_shapes(system, *shapes)
            solver: OdeSolver = on_diffrax.DiffraxSolver(system)
            with precision(solver.name):
                _check_compiled_rates(solver, rows[1])
            return solver, []
    _check_shapes(system, *_plain_shapes(system, rows[0], inputs))
    warnings = []
    if backend == "auto":
        warnings.append(f"The trajectories ran on SciPy. For speed and adjoint gradients, {advice}.")
    return SciPySolver(system, rows), warnings


def _check_compiled_rates(solver: OdeSolver, row: Array) -> None:
    """Raise `InputError` if the right-hand side means something else when JAX compiles it.

    The rates are compared at three times, for the state and the parameters in `row`.

    JAX clamps an index that is out of range, and freezes a random draw or a counter. Plain Python does neither.
    """
    system = solver.system
    # The times are irregular, so that a periodic forcing is unlikely to vanish at all of them.
    times = system.horizon * np.array([0.013, 0.37, 0.97])
    row = row + _OFF_ZERO * np.cos(np.arange(len(row))) * _is_zero_state(system, row)
    try:
        with np.errstate(all="ignore"):
            system.observe(row[: system.size])
            plain = floats([system.rate(t, row[: system.size].copy(), row) for t in times])
    except IndexError as error:
        raise _signature_error(system, error) from error
    except Exception:
        return  # it is written for JAX alone
    if (np.abs(plain - solver.rates(times, row)) > _COMPILED_TOLERANCE * np.abs(plain).max() + 1e-12).any():
        raise InputError(
            "rhs gives other values when JAX compiles it. It must depend on its arguments alone: "
            "pass random numbers as parameters, and keep no state between calls."
        )


def _is_zero_state(system: OdeSystem, rows: Array) -> Mask:
    """Return a mask of the entries of one or more rows that belong to the state and are 0."""
    return np.asarray((rows == 0) & (np.arange(rows.shape[-1]) < system.size))


def _with_features(solver: OdeSolver, rows: Array) -> OdeSystem:
    """Return the solver's system with the stops, or the step limit, that its short pulses and jumps need.

    A step that straddles a short pulse never feels it, so the right-hand side is scanned along t first. The
    scans hold the state fixed at the starts of the second and third of the typical `rows`.
    """
    system = solver.system
    times = np.linspace(0, system.horizon, SCAN_POINTS)
    with contextlib.suppress(Exception):
        system.rate(_UnusableTime(), rows[0, : system.size].copy(), rows[0])
        return system  # it makes no use of t
    if system.size * SCAN_POINTS > _MOST_SCANNED:
        return system
    rows = rows[1:3] + _OFF_ZERO * _is_zero_state(system, rows[1:3])
    try:
        with np.errstate(all="ignore"):
            scans = floats([solver.rates(times, row) for row in rows])
    except Exception:
        return system  # a solve will meet the same error, and name it
    # Stops may use up a quarter of max_steps, and a step limit a third, so that the solver has some left to adapt.
    stops, step = features_in(times, scans, most_stops=system.max_steps // 4)
    step = max(step, 3 * system.horizon / system.max_steps)
    return replace(system, found_stops=tuple(stops.tolist()), found_step=step)


class _UnusableTime:
    """A time that raises an error on any use, to find out whether a right-hand side depends on t."""

    def __eq__(self, other: object) -> bool:
        raise TypeError


def _signature_error(system: OdeSystem, error: Exception) -> InputError:
    """Return the error for user's functions that raised this `error` when they were given one state."""
    return InputError(f"rhs(t, x, **parameters) or observe(x) does not take one state of {system.size} values: {error}")


def _plain_shapes(system: OdeSystem, row: Array, inputs: Inputs) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Return the shapes that rhs and observe give in plain Python, at time 0 and the median `row`.

    `inputs` serves only to name the values of that row in an error.
    """
    state = row[: system.size]
    try:
        with np.errstate(all="ignore"):
            return floats(system.rate(0.0, state.copy(), row)).shape, floats(system.observe(state)).shape
    except TailprobError:
        raise
    except (TypeError, IndexError, ValueError) as error:
        raise _signature_error(system, error) from error
    except Exception as error:
        raise ModelError(
            f"rhs raised {type(error).__name__} at the median start: {error}", inputs.point(row)
        ) from error


def _check_shapes(system: OdeSystem, rate: tuple[int, ...], observed: tuple[int, ...]) -> None:
    """Raise `InputError` unless the shape of the `rate` is that of the state, and the `observed` value is a scalar."""
    if rate != (system.size,):
        raise InputError(f"rhs must return shape ({system.size},), like the state, but returned shape {rate}.")
    if observed != ():
        raise InputError(f"observe must return one number, but returned shape {observed}.")
