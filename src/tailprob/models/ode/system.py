"""A dynamical system, and what a solver reports of its trajectories."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from tailprob.basics.arrays import Array, floats
from tailprob.models.fingerprint import code_identity, fingerprint

LEAST_STEPS = 64  # keeps the cubic between two steps accurate where the solver alone could stride
_FINER_STEPS = 1000  # of the solve that checks an answer
_BESIDE = 1e-11  # of the horizon


@dataclass(frozen=True, eq=False)
class OdeSystem:
    """A row of inputs holds the state, and then the random parameters at `parameter_columns`."""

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
    # What a scan of the right-hand side has shown the steps to need.
    found_stops: tuple[float, ...] = ()
    found_step: float = math.inf

    @property
    def stops(self) -> Array:
        """The times at which a step must end: just before and just after each jump, so that none feels its far side."""
        sides = np.add.outer(self.jump_times, [-_BESIDE * self.horizon, _BESIDE * self.horizon]).ravel()
        times = np.union1d(sides, self.found_stops)
        return floats(times[(times > 0) & (times < self.horizon * (1 - _BESIDE))])

    def largest_step(self, *, finer: bool = False) -> float:
        step = min(self.horizon / LEAST_STEPS, self.max_step or math.inf, self.found_step)
        return max(min(step / 2, self.horizon / _FINER_STEPS), 1.2 * self.horizon / self.max_steps) if finer else step

    def rate(self, t: Any, state: Any, row: Any) -> Any:
        return self.rhs(t, state, **self.parameters(row))

    def parameters(self, row: Any) -> dict[str, Any]:
        return {**self.constants, **{name: row[columns] for name, columns in self.parameter_columns.items()}}

    def identity(self) -> dict[str, str]:
        """Of what the user gave, and of none of tailprob's own code: stores must outlive its changes."""
        return {
            **code_identity("the right-hand side", self.rhs),
            **code_identity("what is observed", self.observe),
            **{f"the constant {name}": fingerprint(value) for name, value in self.constants.items()},
            **{name: repr(getattr(self, name)) for name in ("horizon", "rtol", "atol", "stiff", "max_steps")},
            **{name: repr(value) for name in ("jump_times", "max_step") if (value := getattr(self, name))},
        }

    def fingerprint(self) -> str:
        numbers = self.horizon, self.rtol, self.atol, self.stiff, self.max_steps
        steps = [(self.jump_times, self.max_step)] if self.jump_times or self.max_step else []
        return fingerprint(self.rhs, self.observe, self.size, dict(self.constants), numbers, *steps)


@dataclass(frozen=True, eq=False)
class LinearObserver:
    """One component of the state, or a weighted sum."""

    index_or_weights: int | Array

    def __call__(self, state: Any) -> Any:
        which = self.index_or_weights
        return state[which] if isinstance(which, int) else state.T @ which

    def fingerprint(self) -> str:
        return fingerprint(self.index_or_weights)


class Knots(NamedTuple):
    """The observed value and its slope at each step, one row a trajectory. Short rows repeat their end."""

    t: Array
    value: Array
    slope: Array
    errors: dict[int, str]

    def highest(self, sign: float) -> tuple[Array, Array]:
        """The maximum of sign * value over continuous time, and when it is reached."""
        a, b, c, d = (sign * coefficient for coefficient in self._cubics())
        with np.errstate(all="ignore"):
            root = np.sqrt(c * c - 3 * b * d)  # the local maximum of a + b s + c s^2 + d s^3, without cancellation
            inner = np.clip(np.nan_to_num(np.where(c < 0, b / (root - c), -(root + c) / (3 * d))), 0, 1)
        values = np.hstack([sign * self.value, a + inner * (b + inner * (c + inner * d))])
        times = np.hstack([self.t, self.t[:, :-1] + inner * np.diff(self.t)])
        best = np.arange(len(values)), values.argmax(axis=1)
        return values[best], times[best]

    def at(self, times: Array) -> tuple[Array, Array]:
        """Values and slopes at each trajectory's row of `times`."""
        rows = np.arange(len(self.t))[:, None]
        offsets = rows * 2 * (self.t.max() + times.max())  # lays the rows end to end, for a single search
        found = np.searchsorted((self.t + offsets).ravel(), times + offsets) - rows * self.t.shape[1]
        step = (rows, np.clip(found - 1, 0, np.maximum((np.diff(self.t) > 0).sum(axis=1, keepdims=True) - 1, 0)))
        width = np.maximum(np.diff(self.t)[step], 1e-300)
        s = np.clip((times - self.t[step]) / width, 0, 1)
        a, b, c, d = (coefficient[step] for coefficient in self._cubics())
        return floats(a + s * (b + s * (c + s * d))), floats((b + s * (2 * c + 3 * s * d)) / width)

    def _cubics(self) -> tuple[Array, Array, Array, Array]:
        width, rise = np.diff(self.t), np.diff(self.value)
        left, right = width * self.slope[:, :-1], width * self.slope[:, 1:]
        return self.value[:, :-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise


class OdeSolver(Protocol):
    name: str
    system: OdeSystem
    block: int  # trajectories in one task

    def knots(self, x: Array, *, finer: bool = False) -> Knots: ...

    def rates(self, times: Array, row: Array) -> Array:
        """The right-hand side at each time, for the state that the row holds."""


@runtime_checkable
class AdjointSolver(OdeSolver, Protocol):
    def gradients(self, x: Array, requests: Array) -> Array: ...


def gave_up(system: OdeSystem, time: float, is_out_of_steps: bool) -> str:
    if is_out_of_steps:
        return (
            f"the solver had only reached t = {time:.6g} after max_steps = {system.max_steps}; "
            "the trajectory blows up there, or needs stiff=True or more steps"
        )
    return f"the trajectory blew up, or the solver gave up, at t = {time:.6g}"
