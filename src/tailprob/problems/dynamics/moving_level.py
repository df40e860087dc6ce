"""A level that moves with the time, restated as a fixed one.

The state gains a clock as its last part, and the observed value is measured against where the level is then. At t = 0
it is unchanged, so the fixed level is the moving one's first value.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tailprob.basics.arrays import Array, floats
from tailprob.errors import InputError
from tailprob.models.fingerprint import fingerprint

CLOCK = "elapsed_time"
# The level is read at the ends of so many even steps, and no grid is made finer than half of that for its sake.
_CHECKED_STEPS = 4096
# Straight lines between the steps may miss the level by this share of how far it moves.
_TOLERANCE = 0.002
# The level is read this much after the clock's time, since one such as sqrt(t) has no slope at 0.
_JUST_AFTER = 1e-14

Level = float | Callable[[Any], Any]


def is_moving(level: object) -> bool:
    return callable(level) or (isinstance(level, tuple | list) and any(map(callable, level)))


@dataclass(frozen=True)
class MovingLevel:
    """One level or the two ends of a band. With `is_mirrored`, the band lies between one level and its negative."""

    ends: tuple[Level, ...]
    is_mirrored: bool
    steps: int = 1  # that follow it closely enough

    @classmethod
    def of(cls, level: Any, side: str | None, horizon: float) -> "MovingLevel":
        moving = cls((level,), side == "both") if callable(level) else cls(tuple(level), False)
        try:
            values = floats([moving.at(time) for time in np.linspace(0, horizon, _CHECKED_STEPS + 1).tolist()])
        except (TypeError, ValueError) as error:
            raise InputError(
                f"A level that moves must be a function of the time that gives a number: {error}"
            ) from None
        if values.ndim != 2 or not np.isfinite(values).all() or (np.diff(values, axis=1) <= 0).any():
            raise InputError("A level that moves must be one finite number at every time, and a band must stay open.")
        return replace(moving, steps=_steps_to_follow(values))

    @property
    def start(self) -> float | tuple[float, ...]:
        ends = tuple(map(float, self.at(0.0)))
        return ends[0] if len(ends) == 1 else ends

    def at(self, time: Any) -> list[Any]:
        ends = [end(time) if callable(end) else end for end in self.ends]
        return [-ends[0], ends[0]] if self.is_mirrored else ends


def _steps_to_follow(values: Array) -> int:
    """The fewest steps, as a power of 2, whose straight lines pass near all these values."""
    places, steps = np.arange(len(values)), 1
    while steps < _CHECKED_STEPS // 2:
        knots = places[:: _CHECKED_STEPS // steps]
        misses = [np.abs(np.interp(places, knots, end[knots]) - end).max() for end in values.T]
        if max(misses) <= _TOLERANCE * np.ptp(values, axis=0).max():
            break
        steps *= 2
    return steps


@dataclass(frozen=True)
class AgainstLevel:
    """The observed value, shifted as a single level moves, or shifted and scaled as a band does."""

    observe: Callable[[Any], Any]
    level: MovingLevel

    def __call__(self, x: Any) -> Any:
        value, now, first = self.observe(x[:-1]), self.level.at(abs(x[-1]) + _JUST_AFTER), self.level.at(0.0)
        if len(now) == 1:
            return value - now[0] + first[0]
        return first[0] + (value - now[0]) * (first[1] - first[0]) / (now[1] - now[0])

    def fingerprint(self) -> str:
        return fingerprint(self.observe, self.level.ends, self.level.is_mirrored)


@dataclass(frozen=True)
class ClockedRates:
    """The right-hand side, and the clock's own rate of 1."""

    rhs: Callable[..., Any]

    def __call__(self, t: Any, x: Any, /, **parameters: Any) -> list[Any]:
        return [*self.rhs(t, x[:-1], **parameters), 1 + 0 * x[-1]]

    def fingerprint(self) -> str:
        return fingerprint(self.rhs, CLOCK)


@dataclass(frozen=True)
class _ClockedNoise:
    noise: Callable[..., Any]

    def __call__(self, t: Any, x: Any, /, **parameters: Any) -> list[Any]:
        value = self.noise(t, None if x is None else x[:-1], **parameters)
        rows = list(value) if isinstance(value, list | tuple) or np.ndim(value) else [value]
        return [*rows, [0 * part for part in rows[0]] if isinstance(rows[0], list | tuple) else 0 * rows[0]]


def clocked_noise(noise: Any) -> Any:
    """The noise, with none on the clock."""
    if noise is None or callable(noise):
        return noise and _ClockedNoise(noise)
    values = np.atleast_1d(floats(noise))
    return np.concatenate([values, 0 * values[:1]])
