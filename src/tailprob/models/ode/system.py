"""A dynamical system dx/dt = rhs(t, x, **parameters), and what a solver reports of its trajectories.

A row holds the inputs of one trajectory: its starting state, and then its random parameters. Of the state, only
one number is followed, the observed value. Its slope is its derivative by time.

A store is the file that keeps a model's finished calls. It compares digests to notice that the system has changed,
and format 1 is its oldest version.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from tailprob.basics.arrays import Array, floats
from tailprob.models.fingerprint import code_identity, fingerprint

# Every solve takes at least this many steps. That costs time where the solver alone could stride, and keeps the
# cubic between two steps accurate.
LEAST_STEPS = 64
# The finer solve that checks an answer aims at this many steps or more. More would catch shorter pulses, at a cost.
_FINER_STEPS = 1000
# The finer solve's steps are at least this many times horizon / max_steps, so that it does not run out of steps.
_STEP_RESERVE = 1.2
# Steps end this share of the horizon before and after a jump: near enough to be exact, and yet distinct as floats.
_BESIDE_JUMP = 1e-11


@dataclass(frozen=True, eq=False)
class OdeSystem:
    """An ordinary differential equation, with the settings of its solver.

    Attributes
    ----------
    rhs
        The right-hand side, called as `rhs(t, state, **parameters)`.
    observe
        The function that gives the observed value of a state.
    size
        The length of the state.
    parameter_columns
        Where each random parameter stands in a row.
    constants
        The parameters that are not random.
    horizon
        The time at which a trajectory ends. It starts at 0.
    rtol, atol
        The solver's relative and absolute tolerances.
    stiff
        Whether to use a solver for stiff equations.
    max_steps
        The number of steps after which the solver gives up.
    jump_times
        The times at which the user says that the right-hand side jumps.
    max_step
        The user's limit on the length of a step, if any.
    found_stops
        The times at which steps must end, as a scan of the right-hand side has shown.
    found_step
        The limit on the length of a step that the same scan has shown.
    """

    rhs: Callable[..., Any]
    observe: Callable[[Any], Any]
    size: int
    parameter_columns: Mapping[str, int | slice]
    constants: Mapping[str, Any]
    horizon: float
    rtol: float
    atol: float
    stiff: bool
    max_steps: int
    jump_times: tuple[float, ...] = ()
    max_step: float | None = None
    found_stops: tuple[float, ...] = ()
    found_step: float = math.inf

    @property
    def stops(self) -> Array:
        """The times at which a step must end: just before and just after each jump, so that none feels its far side."""
        sides = np.add.outer(self.jump_times, [-_BESIDE_JUMP * self.horizon, _BESIDE_JUMP * self.horizon]).ravel()
        times = np.union1d(sides, self.found_stops)
        return floats(times[(times > 0) & (times < self.horizon * (1 - _BESIDE_JUMP))])

    def largest_step(self, *, finer: bool = False) -> float:
        """Return the longest step that a solver may take, in an ordinary solve or in the `finer` one that checks it."""
        step = min(self.horizon / LEAST_STEPS, self.max_step or math.inf, self.found_step)
        if not finer:
            return step
        finer_step = min(step / 2, self.horizon / _FINER_STEPS)
        return max(finer_step, _STEP_RESERVE * self.horizon / self.max_steps)

    def rate(self, t: Any, state: Any, row: Any) -> Any:
        """Return dx/dt at this time and state, with the random parameters that `row` holds."""
        return self.rhs(t, state, **self.parameters(row))

    def parameters(self, row: Any) -> dict[str, Any]:
        """Return the keywords of the right-hand side: the constants, and the random parameters in `row`."""
        return {**self.constants, **{name: row[columns] for name, columns in self.parameter_columns.items()}}

    def identity(self) -> dict[str, str]:
        """Return the digests by which a store knows the system, each under the words that a message calls it by.

        They cover what the user gave and none of tailprob's code, since stores must outlive changes of that code.
        """
        return {
            **code_identity("the right-hand side", self.rhs),
            **code_identity("what is observed", self.observe),
            **{f"the constant {name}": fingerprint(value) for name, value in self.constants.items()},
            **{name: repr(getattr(self, name)) for name in ("horizon", "rtol", "atol", "stiff", "max_steps")},
            **{name: repr(getattr(self, name)) for name in ("jump_times", "max_step") if getattr(self, name)},
        }

    def fingerprint(self) -> str:
        """Return the one digest by which a store of format 1 knows the system."""
        numbers = self.horizon, self.rtol, self.atol, self.stiff, self.max_steps
        steps = [(self.jump_times, self.max_step)] if self.jump_times or self.max_step else []
        return fingerprint(self.rhs, self.observe, self.size, dict(self.constants), numbers, *steps)


@dataclass(frozen=True, eq=False)
class LinearObserver:
    """An observed value that is one component of the state, or a weighted sum of its components.

    Attributes
    ----------
    index_or_weights
        The index of the component, or a weight for each component.
    """

    index_or_weights: int | Array

    def __call__(self, state: Any) -> Any:
        """Return the observed value of one state, or of each column of a matrix of states."""
        which = self.index_or_weights
        return state[which] if isinstance(which, int) else state.T @ which

    def fingerprint(self) -> str:
        """Return the digest by which a store knows this observer."""
        return fingerprint(self.index_or_weights)


class Knots(NamedTuple):
    """The observed values of n trajectories at their solver's steps, with a cubic Hermite curve between steps.

    The arrays have shape (n, steps + 1). A trajectory with fewer steps repeats its last entry.

    Attributes
    ----------
    t
        The time of each step.
    value
        The observed value at those times.
    slope
        The derivative of the observed value by time.
    errors
        The reason for each trajectory that could not be solved, by its row.
    """

    t: Array
    value: Array
    slope: Array
    errors: dict[int, str]

    def highest(self, sign: float) -> tuple[Array, Array]:
        """Return the maximum of sign * value over continuous time, and when it is reached, each with shape (n,)."""
        a, b, c, d = (sign * coefficient for coefficient in self._cubics())
        with np.errstate(all="ignore"):
            # The local maximum of a + b s + c s^2 + d s^3 has two forms, and the one without cancellation is taken.
            root = np.sqrt(c * c - 3 * b * d)
            stationary = np.where(c < 0, b / (root - c), -(root + c) / (3 * d))
            s = np.clip(np.nan_to_num(stationary), 0, 1)
        # The candidates are the knots themselves, and the best point within each step.
        values = np.hstack([sign * self.value, a + s * (b + s * (c + s * d))])
        times = np.hstack([self.t, self.t[:, :-1] + s * np.diff(self.t)])
        best = np.arange(len(values)), values.argmax(axis=1)
        return values[best], times[best]

    def at(self, times: Array) -> tuple[Array, Array]:
        """Return the interpolated values and slopes at `times`, which has a row for each trajectory."""
        rows = np.arange(len(self.t))[:, None]
        # The offsets lay the rows end to end, so that a single search serves them all.
        offsets = rows * 2 * (self.t.max() + times.max())
        next_knot = np.searchsorted((self.t + offsets).ravel(), times + offsets) - rows * self.t.shape[1]
        step_counts = (np.diff(self.t) > 0).sum(axis=1, keepdims=True)
        step = (rows, np.clip(next_knot - 1, 0, np.maximum(step_counts - 1, 0)))
        width = np.maximum(np.diff(self.t)[step], 1e-300)
        s = np.clip((times - self.t[step]) / width, 0, 1)
        a, b, c, d = (coefficient[step] for coefficient in self._cubics())
        values = a + s * (b + s * (c + s * d))
        slopes = (b + s * (2 * c + 3 * s * d)) / width
        return floats(values), floats(slopes)

    def _cubics(self) -> tuple[Array, Array, Array, Array]:
        """Return a, b, c and d of each step's curve a + b s + c s^2 + d s^3, where s runs from 0 to 1 over the step."""
        width = np.diff(self.t)
        rise = np.diff(self.value)
        start_slope = width * self.slope[:, :-1]
        end_slope = width * self.slope[:, 1:]
        quadratic = 3 * rise - 2 * start_slope - end_slope
        cubic = start_slope + end_slope - 2 * rise
        return self.value[:, :-1], start_slope, quadratic, cubic


class OdeSolver(Protocol):
    """A back end that solves a system for a block of rows at once.

    Attributes
    ----------
    name
        "scipy" or "diffrax".
    system
        The system that it solves.
    block
        The number of trajectories in one task.
    """

    name: str
    system: OdeSystem
    block: int

    def knots(self, x: Array, *, finer: bool = False) -> Knots:
        """Solve one trajectory for each row of `x`. With `finer`, the steps are shorter, to check an answer."""

    def rates(self, times: Array, row: Array) -> Array:
        """Return the right-hand side at each time for the starting state in `row`, with shape (times, size)."""


@runtime_checkable
class AdjointSolver(OdeSolver, Protocol):
    """A solver that can also differentiate a trajectory by its inputs."""

    def gradients(self, x: Array, requests: Array) -> Array:
        """Return the gradient of a * value(t) + b * slope(t) by each row of `x`. `requests` has rows (t, a, b)."""


def gave_up(system: OdeSystem, time: float, is_out_of_steps: bool) -> str:
    """Return the reason for a trajectory whose solve ended early, at this `time`.

    `is_out_of_steps` says whether it ended because the solver had taken the system's `max_steps`.
    """
    if is_out_of_steps:
        return (
            f"the solver had only reached t = {time:.6g} after max_steps = {system.max_steps}; "
            "the trajectory blows up there, or needs stiff=True or more steps"
        )
    return f"the trajectory blew up, or the solver gave up, at t = {time:.6g}"
