"""`Excursion`: the event that a dynamical system passes a level within a time.

For x' = rhs(t, x) with a random start or random parameters, the limit state is
g = level - max over t in [0, horizon] of observe(x(t)), which is <= 0 at failure (Rao and Anitescu 2020).
"""

from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Literal, Self, TypedDict, cast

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
from tailprob.models.ode.system import AdjointSolver, OdeSystem
from tailprob.models.sde.on_numpy import Equation
from tailprob.problems.dynamics.excursion_parts import Observe, barriers_of, joint_inputs, observer_of, with_step_limits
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

# These are the defaults of max_steps. More steps let harder trajectories finish, and make one that blows up cost more.
_MOST_STEPS = 4096
_MOST_STEPS_WITH_NOISE = 32_768
# A smaller max_steps than this is refused.
_LEAST_STEPS = 100


class ExcursionOptions(TypedDict, total=False):
    """The keywords of `Excursion` that a built-in example leaves open. `Excursion` describes each of them."""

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

    Parameters
    ----------
    rhs : callable
        `rhs(t, x, **parameters)` returns the derivative of one state x.
    initial : int, list, dict or Inputs
        The distribution of x(0), given like a `Problem`'s inputs. In a list or a dict, a number is a fixed start.
    horizon : float
        The length of time, in the equation's own unit.
    level : float, callable or pair of those
        The level, in the units of the observed value. A pair (low, high) is a band that must not be left. A level may
        be a function of the time; paths are then shown as they lie against its value at t = 0.
    observe : int, array_like or callable
        The observed value: an index into x, a vector c for c @ x, or a function of x.
    parameters : dict, optional
        Distributions or constants by name, which `rhs` gets as keywords.
    correlation : array_like or dict, optional
        As for `Inputs`, over the starts and then the random parameters. By default they are independent.
    correlation_kind : str, default "pearson"
        The kind of those coefficients, as for `Inputs`.
    copulas : sequence of Copula, optional
        As for `Inputs`, over the starts and the random parameters.
    side : {"upper", "lower", "both"}, optional
        Whether a single level is passed upwards, which is the default, or downwards. "both" makes it the band from
        -level to level.
    noise : array_like or callable, optional
        Makes the equation Ito's dx = rhs dt + noise dW. It is a vector, for a Wiener process at each state; a matrix
        with a column for each process; or a function like `rhs` that returns either. Every start may then be fixed.
    backend : {"auto", "diffrax", "scipy"}, default "auto"
        The solver. "auto" takes Diffrax for a right-hand side that JAX can trace, and SciPy for any other.
    stiff : bool, default False
        Whether to use an implicit solver.
    rtol, atol : float
        The solver's relative and absolute tolerances, by default 1e-7 and 1e-9.
    max_steps : int, optional
        The most steps of one trajectory, and at least 100. The default is 4,096, or 32,768 with noise.
    jump_times : sequence of float, optional
        Times at which `rhs` jumps. Steps end there, so that a short pulse is not stepped over.
    max_step : float, optional
        The longest step, in units of time, which serves the same purpose.
    on_error : {"raise", "failure", "safe"}, default "raise"
        What a trajectory means that blows up, or uses up `max_steps`.

    Attributes
    ----------
    backend : str
        The name of the solver that was chosen.
    headroom : float
        The distance from the observed value at the median start to the nearest level.

    Raises
    ------
    InputError
        If an argument has the wrong form, or if the median start has passed the level already.

    Examples
    --------
    An oscillator starts at x = 0 with a standard normal velocity v, so its amplitude is |v|.

    >>> import tailprob as tp
    >>> def oscillator(t, x):
    ...     return [x[1], -x[0]]
    >>> swing = tp.Excursion(oscillator, [0.0, tp.normal(0, 1)], horizon=2, level=3, observe=0, backend="scipy")
    >>> round(tp.estimate(swing, "form").reliability_index, 2)
    3.0
    """

    # A study sets this to its own way of making the excursion again with other constants.
    with_constants: Callable[[Mapping[str, float]], Problem] | None = None
    equation: Equation | None = None  # This is the stochastic equation, where there is noise.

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
        # This must come first, while the arguments are the only local names.
        self._init_arguments = {name: value for name, value in locals().items() if name != "self"}
        checks.one_of("backend", backend, ("auto", "diffrax", "scipy"))
        parameters = parameters or {}
        if not callable(rhs) or not isinstance(parameters, Mapping):
            raise InputError("rhs must be a function rhs(t, x, **parameters), and parameters a dict by name.")
        random_parameters = {name: value for name, value in parameters.items() if is_random(value)}
        constants = {name: value for name, value in parameters.items() if name not in random_parameters}
        self.horizon = checks.positive("horizon", horizon)

        # A moving level adds a clock to the end of the state. The random parameters come after that.
        moving_level = MovingLevel.of(level, side, self.horizon) if is_moving(level) else None
        clock = {} if moving_level is None else {CLOCK: Constant(0.0)}
        inputs_class = Inputs if noise is None else FixedInputs
        inputs = joint_inputs(initial, clock | random_parameters, correlation, correlation_kind, copulas, inputs_class)
        columns = {name: inputs.columns[name] for name in random_parameters}
        first_columns = [column if isinstance(column, int) else column.start for column in columns.values()]
        state_size = min(first_columns, default=inputs.size)
        observer = observer_of(observe, state_size - len(clock))
        if moving_level is not None:
            rhs = ClockedRates(rhs)
            observer = AgainstLevel(observer, moving_level)
            noise = clocked_noise(noise)
            max_step = min(self.horizon / moving_level.steps, self.horizon if max_step is None else max_step)
            level = cast(Level, moving_level.start)

        rtol = checks.fraction("rtol", rtol)
        atol = checks.positive("atol", atol)
        if max_steps is None:
            max_steps = _MOST_STEPS if noise is None else _MOST_STEPS_WITH_NOISE
        max_steps = checks.whole_number("max_steps", max_steps, _LEAST_STEPS)
        system = OdeSystem(rhs, observer, state_size, columns, constants, self.horizon, rtol, atol, stiff, max_steps)
        system = with_step_limits(system, jump_times, max_step)
        self._build_models(system, inputs, barriers_of(level, side), backend, on_error)
        if noise is not None:
            self.equation = equation_for(self.solver, noise, inputs)
            self.backend = self.equation.name

    def _build_models(
        self, system: OdeSystem, inputs: Inputs, barriers: list[Barrier], backend: str, on_error: OnError
    ) -> None:
        """Choose the solver, refuse a start beyond a barrier, and make the models of the margin and its gradient.

        This sets `barriers`, `solver`, `backend`, `warnings` and `headroom`. It also sets `finer_model`, for the margin
        from a more accurate solution, and `adjoint`, which is None unless the solver gives gradients. The base class's
        `_assemble` then sets `inputs`, `model` and `gradient_model`.

        Parameters
        ----------
        system : OdeSystem
            The equation, with the settings of its solver.
        inputs : Inputs
            The joint distribution of the starting state, followed by the random parameters.
        barriers : list of Barrier
            One or two pairs (sign, height), each of which is passed where sign * observed value >= height.
        backend : {"auto", "diffrax", "scipy"}
            The solver that the user asked for.
        on_error : {"raise", "failure", "safe"}
            What a trajectory means that cannot be solved.
        """
        self.barriers = barriers
        self.solver, warnings = solver_for(system, inputs, backend)
        self.backend = self.solver.name
        self.warnings = tuple(warnings)
        with precision(self.backend):
            median_state = inputs.to_x(np.zeros((1, inputs.dim)))[0, : system.size]
            start = float(system.observe(median_state))
        for sign, height in barriers:
            if sign * start >= height:
                other_side = "lower" if sign > 0 else "upper"
                raise InputError(
                    f"The level {sign * height:g} is already passed at t = 0, where the median start gives {start:g}. "
                    f'To pass it the other way, give side="{other_side}".'
                )
        self.headroom = min(height - sign * start for sign, height in barriers)
        self.finer_model = models.FinerMarginModel(self.solver, inputs.size, barriers)
        self._path_models: dict[int, Model] = {}
        self.adjoint = None
        gradient_model = None
        if isinstance(self.solver, AdjointSolver):
            self.adjoint = models.AdjointModel(self.solver, inputs.size)
            gradient_model = models.MarginGradientModel(self.solver, inputs.size, barriers)
        self._assemble(inputs, models.MarginModel(self.solver, inputs.size, barriers), gradient_model, on_error)

    def given(self, *evidence: Evidence) -> Problem:
        """Raise an InputError, since an excursion cannot take evidence."""
        raise InputError("An excursion cannot take evidence. Solve the equation in the function of a tp.Problem.")

    @property
    def constants(self) -> list[str]:
        """The names that `at` can set: numeric parameters and named starts, the horizon, and a single level."""
        arguments = self._init_arguments
        candidates = {**(arguments["parameters"] or {}), "horizon": self.horizon, "level": arguments["level"]}
        numbers = [name for name, value in candidates.items() if isinstance(value, Real | Constant)]
        return [name for name in dict.fromkeys([*self.inputs.constants, *numbers]) if name != CLOCK]

    def at(self, **parameters: float) -> Self:
        """Return the same excursion with other values of its constants.

        Parameters
        ----------
        **parameters : float
            New values for names in `constants`.

        Returns
        -------
        Excursion
            Another model, which is compiled anew and cannot share a store with this one.

        Raises
        ------
        InputError
            If a name is not in `constants`.
        """
        for name in parameters:
            checks.one_of("constant", name, self.constants)
        remake = self.with_constants or self._with_constants
        moved = cast(Self, remake(parameters))
        moved.period = self.period
        return moved

    def _with_constants(self, values: Mapping[str, float]) -> Self:
        """Make the excursion again from its arguments, with these values of its constants."""
        arguments = dict(self._init_arguments)
        for name, value in values.items():
            if name in (arguments["parameters"] or {}):
                arguments["parameters"] = {**arguments["parameters"], name: value}
            elif name not in self.inputs.constants:
                arguments[name] = value  # This is the horizon or the level.
            elif isinstance(arguments["initial"], Inputs):
                arguments["initial"] = arguments["initial"].replacing({name: float(value)})
            else:
                arguments["initial"] = {**arguments["initial"], name: value}
        return type(self)(**arguments)

    def path_model(self, count: int) -> Model:
        """Return the model of the observed path at `count` times, whose rows hold the inputs and then those times."""
        return self._path_models.setdefault(count, models.PathModel(self.solver, self.inputs.size, count))

    def observed(self, x: Array, times: Array) -> Array:
        """Solve the equation, and return the observed value along each trajectory.

        Parameters
        ----------
        x : ndarray of shape (n, inputs.size)
            The starts and the random parameters of each trajectory, in their own units.
        times : ndarray of shape (k,)
            The times at which to observe.

        Returns
        -------
        ndarray of shape (n, k)
            The observed values. No budget counts these trajectories.
        """
        model = self.path_model(len(times))
        rows = np.column_stack([x, np.tile(times, (len(x), 1))])
        chunks = even_pieces(len(x), self.solver.block)
        return np.vstack([model(rows[chunk]).values[:, : len(times)] for chunk in chunks])


def has_noise(problem: object) -> bool:
    """Return whether a problem is an excursion that white noise drives."""
    return isinstance(problem, Excursion) and problem.equation is not None
