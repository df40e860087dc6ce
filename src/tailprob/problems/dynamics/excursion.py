"""A dynamical system that passes a level."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from numbers import Integral, Real
from typing import Any, Literal, Self, TypedDict, cast

import numpy as np
from numpy.typing import ArrayLike

from tailprob.basics import checks
from tailprob.basics.arrays import Array
from tailprob.errors import InputError
from tailprob.inputs.blocks import Constant
from tailprob.inputs.copulas import Copula
from tailprob.inputs.joint import Correlation, CorrelationKind, FixedInputs, Inputs, InputsLike, OneInput
from tailprob.inputs.kinds import MarginalLike
from tailprob.inputs.specs import is_random
from tailprob.models.base import Model
from tailprob.models.calling.chunks import even_pieces
from tailprob.models.ode import models
from tailprob.models.ode.backends import equation_for, precision, solver_for
from tailprob.models.ode.models import Barrier
from tailprob.models.ode.system import AdjointSolver, LinearObserver, OdeSystem
from tailprob.models.sde.on_numpy import Equation
from tailprob.problems.dynamics.moving_level import (
    CLOCK,
    AgainstLevel,
    ClockedRates,
    Level,
    MovingLevel,
    clocked_noise,
    is_moving,
)
from tailprob.problems.evidence import Evidence
from tailprob.problems.problem import OnError, Problem

_MOST_STEPS = (4096, 32_768)  # without noise, and with it

Observe = int | ArrayLike | Callable[[Array], ArrayLike]


class ExcursionOptions(TypedDict, total=False):
    """The keywords of `Excursion` that a built-in example leaves open."""

    correlation: Correlation | None
    correlation_kind: CorrelationKind
    copulas: Sequence[Copula]
    side: Literal["upper", "lower", "both"] | None
    backend: Literal["auto", "diffrax", "scipy"]
    stiff: bool
    rtol: float
    atol: float
    max_steps: int
    jump_times: Sequence[float]
    max_step: float | None
    on_error: OnError


class Excursion(Problem):
    """The event that observe(x(t)) passes `level` at some time in [0, horizon], where x' = rhs(t, x).

    `rhs(t, x, **parameters)` takes one state. `initial` is like a Problem's inputs, and a list or dict may
    hold plain numbers for fixed starts. `parameters` are distributions or constants by name. `observe` is an
    index, a vector c or a function of x. `level` is passed upwards, or as `side` says; a pair is a band.
    A level may be a function of the time. Paths are then shown as they lie against its value at t = 0.
    `correlation` and `copulas` are as for Inputs, over the starts and then the random parameters.
    A right-hand side that JAX can trace runs on Diffrax, and any other on SciPy. `jump_times` are
    where it jumps, and `max_step` bounds the solver's step; both keep a short pulse from being stepped over.

    With `noise` it is Ito's equation dx = rhs dt + noise dW. That is a vector, for a Wiener process at each state; a
    matrix with a column for each process; or a function like rhs that returns either. Every start may then be fixed.
    """

    with_constants: Callable[[Mapping[str, float]], Problem] | None = None  # a study's own way to set them

    equation: Equation | None = None  # where there is noise

    def given(self, *evidence: Evidence) -> Problem:
        raise InputError("An excursion cannot take evidence. Solve the equation in the function of a tp.Problem.")

    def __init__(
        self,
        rhs: Callable[..., ArrayLike],
        initial: InputsLike | Sequence[float | MarginalLike],
        *,
        horizon: float,
        level: Level | tuple[Level, Level],
        observe: Observe,
        parameters: Mapping[str, OneInput | ArrayLike] | None = None,
        correlation: Correlation | None = None,
        correlation_kind: CorrelationKind = "pearson",
        copulas: Sequence[Copula] = (),
        side: Literal["upper", "lower", "both"] | None = None,
        noise: ArrayLike | Callable[..., ArrayLike] | None = None,
        backend: Literal["auto", "diffrax", "scipy"] = "auto",
        stiff: bool = False,
        rtol: float = 1e-7,
        atol: float = 1e-9,
        max_steps: int | None = None,
        jump_times: Sequence[float] = (),
        max_step: float | None = None,
        on_error: OnError = "raise",
    ) -> None:
        self._given = {name: value for name, value in locals().items() if name != "self"}
        checks.one_of("backend", backend, ("auto", "diffrax", "scipy"))
        if not callable(rhs) or not isinstance(parameters or {}, Mapping):
            raise InputError("rhs must be a function rhs(t, x, **parameters), and parameters a dict by name.")
        random = {name: value for name, value in (parameters or {}).items() if is_random(value)}
        constants = {name: value for name, value in (parameters or {}).items() if name not in random}
        self.horizon = checks.positive("horizon", horizon)
        moving = MovingLevel.of(level, side, self.horizon) if is_moving(level) else None
        clock = {} if moving is None else {CLOCK: Constant(0.0)}
        inputs = _joined(
            initial,
            clock | random,
            correlation,
            correlation_kind,
            copulas,
            FixedInputs if noise is not None else Inputs,
        )
        columns = {name: inputs.columns[name] for name in random}
        size = min([c if isinstance(c, int) else c.start for c in columns.values()], default=inputs.size)
        observer = _observer(observe, size - len(clock))
        if moving is not None:
            rhs, observer, noise = ClockedRates(rhs), AgainstLevel(observer, moving), clocked_noise(noise)
            max_step = min(self.horizon / moving.steps, self.horizon if max_step is None else max_step)
        tolerances = checks.fraction("rtol", rtol), checks.positive("atol", atol)
        steps = checks.whole_number(
            "max_steps", _MOST_STEPS[noise is not None] if max_steps is None else max_steps, 100
        )
        system = OdeSystem(rhs, observer, size, columns, constants, self.horizon, *tolerances, stiff, steps)
        system = _with_steps(system, jump_times, max_step)
        self._setup(system, inputs, _barriers(level if moving is None else moving.start, side), backend, on_error)
        if noise is not None:
            self.equation = equation_for(self.solver, noise, inputs)
            self.backend = self.equation.name

    def _setup(
        self, system: OdeSystem, inputs: Inputs, barriers: list[Barrier], backend: str, on_error: OnError
    ) -> None:
        self.barriers, (self.solver, warnings) = barriers, solver_for(system, inputs, backend)
        self.backend, self.warnings = self.solver.name, tuple(warnings)
        with precision(self.backend):
            start = float(system.observe(inputs.to_x(np.zeros((1, inputs.dim)))[0, : system.size]))
        for sign, height in barriers:
            if sign * start >= height:
                other = "lower" if sign > 0 else "upper"
                raise InputError(
                    f"The level {sign * height:g} is already passed at t = 0, where the median start gives {start:g}. "
                    f'To pass it the other way, give side="{other}".'
                )
        self.headroom = min(height - sign * start for sign, height in barriers)
        self.finer_model = models.FinerMarginModel(self.solver, inputs.size, barriers)
        self._paths: dict[int, Model] = {}
        self.adjoint = gradient = None
        if isinstance(self.solver, AdjointSolver):
            self.adjoint = models.AdjointModel(self.solver, inputs.size)
            gradient = models.MarginGradientModel(self.solver, inputs.size, barriers)
        self._assemble(inputs, models.MarginModel(self.solver, inputs.size, barriers), gradient, on_error)

    @property
    def constants(self) -> list[str]:
        """What `at` can set: the parameters and named starts that are numbers, the horizon, and a single level."""
        given = {**(self._given["parameters"] or {}), "horizon": self.horizon, "level": self._given["level"]}
        numbers = [name for name, value in given.items() if isinstance(value, Real | Constant)]
        return [name for name in dict.fromkeys([*self.inputs.constants, *numbers]) if name != CLOCK]

    def at(self, **parameters: float) -> Self:
        """The same excursion with other values of its constants. Each is another model, and is compiled anew."""
        for name in parameters:
            checks.one_of("constant", name, self.constants)
        moved = cast(Self, (self.with_constants or self._with_constants)(parameters))
        moved.period = self.period
        return moved

    def _with_constants(self, values: Mapping[str, float]) -> Self:
        given = dict(self._given)
        for name, value in values.items():
            if name in (given["parameters"] or {}):
                given["parameters"] = {**given["parameters"], name: value}
            elif name not in self.inputs.constants:
                given[name] = value
            elif isinstance(initial := given["initial"], Inputs):
                given["initial"] = initial.replacing({name: float(value)})
            else:
                given["initial"] = {**initial, name: value}
        return type(self)(**given)

    def path_model(self, count: int) -> Model:
        return self._paths.setdefault(count, models.PathModel(self.solver, self.inputs.size, count))

    def observed(self, x: Array, times: Array) -> Array:
        model, rows = self.path_model(len(times)), np.column_stack([x, np.tile(times, (len(x), 1))])
        return np.vstack(
            [model(rows[piece]).values[:, : len(times)] for piece in even_pieces(len(x), self.solver.block)]
        )


def has_noise(problem: object) -> bool:
    return isinstance(problem, Excursion) and problem.equation is not None


def _with_steps(system: OdeSystem, jump_times: Sequence[float], max_step: float | None) -> OdeSystem:
    times = checks.number_array("jump_times", jump_times, 1).tolist() if np.size(jump_times) else []
    max_step = None if max_step is None else checks.positive("max_step", max_step)
    needed = 2 * len(times) + system.horizon / (max_step or system.horizon)
    if needed > system.max_steps:
        raise InputError(f"max_step and jump_times need {needed:,.0f} steps or more. Raise max_steps above that.")
    return replace(system, jump_times=tuple(sorted(times)), max_step=max_step)


def _joined(
    initial: Any,
    parameters: Mapping[str, Any],
    correlation: Any,
    kind: CorrelationKind,
    own_copulas: Sequence[Copula],
    build: type[Inputs],
) -> Inputs:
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
    copulas = whole.copulas if whole else ()
    if whole is None or whole.correlation is None:
        return build({**states, **parameters}, correlation, correlation_kind=kind, copulas=[*copulas, *own_copulas])
    if correlation is not None:
        raise InputError("Give the correlation either in initial or as correlation, not in both.")
    return build(
        {**states, **parameters},
        whole.correlated_pairs(),
        correlation_kind=whole.correlation_kind,
        copulas=[*copulas, *own_copulas],
    )


def _observer(observe: Observe, size: int) -> Callable[[Array], ArrayLike]:
    if callable(observe):
        return observe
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
