"""Choosing the solver for a system, and the steps that it must take."""

import contextlib
import importlib
import importlib.util
from dataclasses import replace
from typing import Any, cast

import numpy as np

from tailprob.basics.arrays import Array, floats
from tailprob.basics.extras import require
from tailprob.errors import InputError, ModelError, TailprobError
from tailprob.inputs.joint import Inputs
from tailprob.models.ode.features import SCAN_POINTS, features_in
from tailprob.models.ode.on_scipy import SciPySolver
from tailprob.models.ode.system import OdeSolver, OdeSystem
from tailprob.models.sde.noise import noise_of
from tailprob.models.sde.on_numpy import Equation, NumPyEquation

_MOST_SCANNED = 2**23  # numbers


def solver_for(system: OdeSystem, inputs: Inputs, backend: str) -> tuple[OdeSolver, list[str]]:
    """With the warnings that go with it."""
    rows = _typical_rows(inputs)
    solver, warnings = _chosen(system, inputs, rows, backend)
    with precision(solver.name):
        solver.system = _with_features(solver, rows)
    return solver, warnings


def equation_for(solver: OdeSolver, given: Any, inputs: Inputs) -> Equation:
    """The solver's system with this noise, on JAX if that can trace both."""
    with precision(solver.name):
        noise = noise_of(given, solver.system, _typical_rows(inputs))
        if solver.name == "diffrax":
            with contextlib.suppress(Exception):
                on_jax = importlib.import_module("tailprob.models.sde.on_jax")
                return cast(Equation, on_jax.JaxEquation(solver.system, noise, inputs.size))
    return NumPyEquation(solver.system, noise)


def _typical_rows(inputs: Inputs) -> Array:
    return inputs.to_x(np.sin(np.outer(np.arange(4), np.arange(1, inputs.dim + 1))))


def precision(backend: str) -> Any:
    return require("jax", "jax", "Diffrax").enable_x64(True) if backend == "diffrax" else np.errstate()


def _chosen(system: OdeSystem, inputs: Inputs, rows: Array, backend: str) -> tuple[OdeSolver, list[str]]:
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
                _check_meaning(solver, rows[1])
            return solver, []
    _check_shapes(system, *_plain_shapes(system, rows[0], inputs))
    warnings = [f"The trajectories ran on SciPy. For speed and adjoint gradients, {advice}."] * (backend == "auto")
    return SciPySolver(system, rows), warnings


def _check_meaning(solver: OdeSolver, row: Array) -> None:
    """JAX clamps an index that is out of range, and freezes a random draw or a counter. Plain Python does neither."""
    system, times = solver.system, solver.system.horizon * np.array([0.013, 0.37, 0.97])
    row = row + 0.1 * np.cos(np.arange(len(row))) * (row == 0) * (np.arange(len(row)) < system.size)
    try:
        with np.errstate(all="ignore"):
            system.observe(row[: system.size])
            plain = floats([system.rate(t, row[: system.size].copy(), row) for t in times])
    except IndexError as error:
        raise _misfit(system, error) from error
    except Exception:
        return  # it is written for JAX alone
    if (np.abs(plain - solver.rates(times, row)) > 1e-5 * np.abs(plain).max() + 1e-12).any():
        raise InputError(
            "rhs gives other values when JAX compiles it. It must depend on its arguments alone: "
            "pass random numbers as parameters, and keep no state between calls."
        )


def _with_features(solver: OdeSolver, rows: Array) -> OdeSystem:
    """A step that straddles a short pulse never feels it, so the right-hand side is scanned along t first."""
    system, times = solver.system, np.linspace(0, solver.system.horizon, SCAN_POINTS)
    with contextlib.suppress(Exception):
        system.rate(_Unusable(), rows[0, : system.size].copy(), rows[0])
        return system  # it makes no use of t
    if system.size * SCAN_POINTS > _MOST_SCANNED:
        return system
    rows = rows[1:3] + 0.1 * (rows[1:3] == 0) * (np.arange(rows.shape[1]) < system.size)
    try:
        with np.errstate(all="ignore"):
            scans = floats([solver.rates(times, row) for row in rows])
    except Exception:
        return system  # a solve will meet the same error, and name it
    stops, step = features_in(times, scans, system.max_steps // 4)
    step = max(step, 3 * system.horizon / system.max_steps)
    return replace(system, found_stops=tuple(stops.tolist()), found_step=step)


class _Unusable:
    def __eq__(self, other: object) -> bool:
        raise TypeError


def _misfit(system: OdeSystem, error: Exception) -> InputError:
    return InputError(f"rhs(t, x, **parameters) or observe(x) does not take one state of {system.size} values: {error}")


def _plain_shapes(system: OdeSystem, row: Array, inputs: Inputs) -> tuple[tuple[int, ...], tuple[int, ...]]:
    state = row[: system.size]
    try:
        with np.errstate(all="ignore"):
            return floats(system.rate(0.0, state.copy(), row)).shape, floats(system.observe(state)).shape
    except TailprobError:
        raise
    except (TypeError, IndexError, ValueError) as error:
        raise _misfit(system, error) from error
    except Exception as error:
        raise ModelError(
            f"rhs raised {type(error).__name__} at the median start: {error}", inputs.point(row)
        ) from error


def _check_shapes(system: OdeSystem, rate: tuple[int, ...], observed: tuple[int, ...]) -> None:
    if rate != (system.size,):
        raise InputError(f"rhs must return shape ({system.size},), like the state, but returned shape {rate}.")
    if observed != ():
        raise InputError(f"observe must return one number, but returned shape {observed}.")
