"""A dynamical system that passes a level."""

import importlib
import importlib.util
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np

from tailprob import checks
from tailprob.arrays import Array, floats
from tailprob.errors import InputError, ModelError, TailprobError
from tailprob.extras import require
from tailprob.inputs.blocks import Constant
from tailprob.inputs.joint import CorrelationKind, Inputs
from tailprob.inputs.specs import is_random
from tailprob.models.base import Model
from tailprob.models.cuts import even_pieces
from tailprob.models.ode import models
from tailprob.models.ode.models import Barrier
from tailprob.models.ode.on_scipy import SciPySolver
from tailprob.models.ode.system import AdjointSolver, LinearObserver, Solver, System
from tailprob.problems.problem import OnError, Problem


class Excursion(Problem):
    """The event that observe(x(t)) passes `level` at some time in [0, horizon], where x' = rhs(t, x).

    `rhs(t, x, **parameters)` takes one state. `initial` is like a Problem's inputs, and a list or dict may
    hold plain numbers for fixed starts. `parameters` are distributions or constants by name. `observe` is an
    index, a vector c or a function of x. `level` is passed upwards, or as `side` says; a pair is a band.
    `correlation` is as for Inputs, over the starts and then the random parameters.
    A right-hand side that JAX can trace runs on Diffrax, and any other on SciPy.
    """

    def __init__(
        self,
        rhs: Callable[..., Any],
        initial: Any,
        *,
        horizon: float,
        level: float | tuple[float, float],
        observe: Any,
        parameters: Mapping[str, Any] | None = None,
        correlation: Any = None,
        correlation_kind: CorrelationKind = "pearson",
        side: Literal["upper", "lower", "both"] | None = None,
        backend: Literal["auto", "diffrax", "scipy"] = "auto",
        stiff: bool = False,
        rtol: float = 1e-7,
        atol: float = 1e-9,
        max_steps: int = 4096,
        on_error: OnError = "raise",
    ) -> None:
        checks.one_of("backend", backend, ("auto", "diffrax", "scipy"))
        if not callable(rhs) or not isinstance(parameters or {}, Mapping):
            raise InputError("rhs must be a function rhs(t, x, **parameters), and parameters a dict by name.")
        random = {name: value for name, value in (parameters or {}).items() if is_random(value)}
        constants = {name: value for name, value in (parameters or {}).items() if name not in random}
        inputs = _joined(initial, random, correlation, correlation_kind)
        columns = {name: inputs.columns[name] for name in random}
        size = min([c if isinstance(c, int) else c.start for c in columns.values()], default=inputs.size)
        self.horizon = checks.positive("horizon", horizon)
        tolerances = checks.fraction("rtol", rtol), checks.positive("atol", atol)
        steps = checks.whole_number("max_steps", max_steps, 100)
        system = System(
            rhs, _observer(observe, size), size, columns, constants, self.horizon, *tolerances, stiff, steps
        )
        self._setup(system, inputs, _barriers(level, side), backend, on_error)

    def _setup(self, system: System, inputs: Inputs, barriers: list[Barrier], backend: str, on_error: OnError) -> None:
        self._barriers, self._solver = barriers, self._choose_solver(system, inputs, backend)
        self.backend = self._solver.name
        with self._precision():
            start = float(system.observe(inputs.to_x(np.zeros((1, inputs.dim)))[0, : system.size]))
        for sign, height in barriers:
            if sign * start >= height:
                other = "lower" if sign > 0 else "upper"
                raise InputError(
                    f"The level {sign * height:g} is already passed at t = 0, where the median start gives {start:g}. "
                    f'To pass it the other way, give side="{other}".'
                )
        self._paths: dict[int, Model] = {}
        self._adjoint = gradient = None
        if isinstance(self._solver, AdjointSolver):
            self._adjoint = models.AdjointModel(self._solver, inputs.size)
            gradient = models.MarginGradientModel(self._solver, inputs.size, barriers)
        self._assemble(inputs, models.MarginModel(self._solver, inputs.size, barriers), gradient, on_error)

    def _path_model(self, count: int) -> Model:
        return self._paths.setdefault(count, models.PathModel(self._solver, self.inputs.size, count))

    def _observed(self, x: Array, times: Array) -> Array:
        model, rows = self._path_model(len(times)), np.column_stack([x, np.tile(times, (len(x), 1))])
        return np.vstack(
            [model(rows[piece]).values[:, : len(times)] for piece in even_pieces(len(x), self._solver.block)]
        )

    def _precision(self) -> Any:
        return require("jax", "jax", "Diffrax").enable_x64(True) if self.backend == "diffrax" else np.errstate()

    def _choose_solver(self, system: System, inputs: Inputs, backend: str) -> Solver:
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
                solver: Solver = on_diffrax.DiffraxSolver(system)
                return solver
        rows = inputs.to_x(np.sin(np.outer(np.arange(4), np.arange(1, inputs.dim + 1))))
        _check_shapes(system, *_plain_shapes(system, rows[0], inputs))
        if backend == "auto":
            self._warnings = (f"The trajectories ran on SciPy. For speed and adjoint gradients, {advice}.",)
        return SciPySolver(system, rows)


def _joined(initial: Any, parameters: Mapping[str, Any], correlation: Any, kind: CorrelationKind) -> Inputs:
    def fixed(spec: Any) -> Any:
        return Constant(checks.finite_number("A fixed start", spec)) if isinstance(spec, Real) else spec

    whole = initial if isinstance(initial, Inputs) else None
    spec = initial if whole is None else whole.marginals
    if isinstance(spec, Mapping):
        states = {name: value if whole else fixed(value) for name, value in spec.items()}
    else:
        states = {"x": [fixed(item) for item in spec] if isinstance(spec, Sequence | np.ndarray) else spec}
    for name in set(states) & set(parameters):
        raise InputError(f"{name!r} names both a state and a parameter.")
    if whole is None or whole.correlation is None:
        return Inputs({**states, **parameters}, correlation, correlation_kind=kind)
    if correlation is not None:
        raise InputError("Give the correlation either in initial or as correlation, not in both.")
    return Inputs({**states, **parameters}, whole.correlated_pairs(), correlation_kind=whole.correlation_kind)


def _observer(observe: Any, size: int) -> Callable[[Any], Any]:
    if callable(observe):
        return observe  # type: ignore[no-any-return]
    if isinstance(observe, Integral):
        if not -size <= int(observe) < size:
            raise InputError(f"observe is {observe}, but the state has the indices 0 to {size - 1}.")
        return LinearObserver(int(observe))
    weights = checks.number_array("observe", observe, 1)
    if len(weights) != size or not weights.any():
        raise InputError(f"observe must be an index, a function, or {size} weights that are not all 0.")
    return LinearObserver(weights)


def _barriers(level: Any, side: str | None) -> list[Barrier]:
    if side is not None:
        checks.one_of("side", side, ("upper", "lower", "both"))
    if np.ndim(level) == 0:
        level = checks.finite_number("level", level)
        if side != "both":
            return [Barrier(-1.0, -level) if side == "lower" else Barrier(1.0, level)]
        level = (-level, level)
    band = checks.number_array("level", level, 1)
    if len(band) != 2 or band[0] >= band[1] or side not in (None, "both"):
        raise InputError(
            'A two-sided level is a pair (low, high) with low < high, or a positive number with side="both".'
        )
    return [Barrier(1.0, float(band[1])), Barrier(-1.0, -float(band[0]))]


def _plain_shapes(system: System, row: Array, inputs: Inputs) -> tuple[tuple[int, ...], tuple[int, ...]]:
    state = row[: system.size]
    try:
        with np.errstate(all="ignore"):
            return floats(system.rate(0.0, state.copy(), row)).shape, floats(system.observe(state)).shape
    except TailprobError:
        raise
    except (TypeError, IndexError, ValueError) as error:
        raise InputError(
            f"rhs(t, x, **parameters) or observe(x) does not take one state of {system.size} values: {error}"
        ) from error
    except Exception as error:
        raise ModelError(
            f"rhs raised {type(error).__name__} at the median start: {error}", inputs.point(row)
        ) from error


def _check_shapes(system: System, rate: tuple[int, ...], observed: tuple[int, ...]) -> None:
    if rate != (system.size,):
        raise InputError(f"rhs must return shape ({system.size},), like the state, but returned shape {rate}.")
    if observed != ():
        raise InputError(f"observe must return one number, but returned shape {observed}.")
