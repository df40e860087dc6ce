"""Restates an excursion past a level that moves with time as one past a fixed level.

The ODE's state gains a clock as its last element, and the observed value y is measured against the level b(t) at the
clock's time: y - b(t) + b(0). At t = 0 that is y itself, so the fixed level is b(0).

An *excursion* is the event that y, a function of the state, passes the level before the time `horizon`. A *band* is a
pair of levels between which y must stay. A *store* is a database of the model's calls.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tailprob.basics.arrays import Array, floats
from tailprob.errors import InputError
from tailprob.models.fingerprint import fingerprint

CLOCK = "elapsed_time"  # This is the clock's name among the inputs.
# The level is checked at the ends of this many even steps. The solver takes at most half as many for the level's sake.
_CHECKED_STEPS = 4096
# Straight lines between the solver's steps may miss the level by this share of how far it moves. Less needs more steps.
_TOLERANCE = 0.002
# The level is evaluated this much after the clock's time, since one such as sqrt(t) has no slope at 0.
_JUST_AFTER = 1e-14

Level = float | Callable[[Any], Any]


def is_moving(level: object) -> bool:
    """Return whether a level, or either end of a band, is a function of time."""
    return callable(level) or (isinstance(level, tuple | list) and any(map(callable, level)))


@dataclass(frozen=True)
class MovingLevel:
    """A level or a band that moves with time.

    Attributes
    ----------
    ends : tuple
        One level, or the lower and the upper end of a band. Each is a number or a function of time.
    is_mirrored : bool
        Whether the one level stands for the band between its negative and itself.
    steps : int
        The number of even steps over the horizon that follow it closely enough.
    """

    ends: tuple[Level, ...]
    is_mirrored: bool
    steps: int = 1

    @classmethod
    def of(cls, level: Any, side: str | None, horizon: float) -> "MovingLevel":
        """Return the moving level for these arguments of `Excursion`, after checking it from 0 to `horizon`.

        `level` is a function of time, or a pair (low, high) of numbers or such functions. If `side` is "both", a single
        function stands for the band from its negative to itself.
        """
        moving = cls((level,), is_mirrored=side == "both") if callable(level) else cls(tuple(level), is_mirrored=False)
        times = np.linspace(0, horizon, _CHECKED_STEPS + 1).tolist()
        try:
            values = floats([moving.at(time) for time in times])
        except (TypeError, ValueError) as error:
            raise InputError(
                f"A level that moves must be a function of the time that gives a number: {error}"
            ) from None
        if values.ndim != 2 or not np.isfinite(values).all() or (np.diff(values, axis=1) <= 0).any():
            raise InputError("A level that moves must be one finite number at every time, and a band must stay open.")
        return replace(moving, steps=_steps_to_follow(values))

    @property
    def start(self) -> float | tuple[float, ...]:
        """The level at t = 0, or the band's two ends at t = 0."""
        ends = tuple(map(float, self.at(0.0)))
        return ends[0] if len(ends) == 1 else ends

    def at(self, time: Any) -> list[Any]:
        """Return a list of the one level at this time, or of the band's lower and upper end."""
        ends = [end(time) if callable(end) else end for end in self.ends]
        return [-ends[0], ends[0]] if self.is_mirrored else ends


def _steps_to_follow(values: Array) -> int:
    """Return the fewest steps, as a power of 2, whose straight lines pass near all `values`, of shape (times, ends)."""
    places = np.arange(len(values))
    allowed_miss = _TOLERANCE * np.ptp(values, axis=0).max()
    steps = 1
    while steps < _CHECKED_STEPS // 2:
        knots = places[:: _CHECKED_STEPS // steps]
        misses = [np.abs(np.interp(places, knots, end[knots]) - end).max() for end in values.T]
        if max(misses) <= allowed_miss:
            break
        steps *= 2
    return steps


@dataclass(frozen=True)
class AgainstLevel:
    """The observed value of a state with a clock, shifted as one level moves, or shifted and scaled as a band does.

    Attributes
    ----------
    observe : callable
        The observed value of a state without the clock.
    level : MovingLevel
        The level that it is measured against.
    """

    observe: Callable[[Any], Any]
    level: MovingLevel

    def __call__(self, x: Any) -> Any:
        """Return the observed value of the state x, as it lies against the level's place at t = 0."""
        value = self.observe(x[:-1])
        current = self.level.at(abs(x[-1]) + _JUST_AFTER)
        initial = self.level.at(0.0)
        if len(current) == 1:
            return value - current[0] + initial[0]
        return initial[0] + (value - current[0]) * (initial[1] - initial[0]) / (current[1] - current[0])

    def fingerprint(self) -> str:
        """Return the digest by which a store recognises this observer."""
        return fingerprint(self.observe, self.level.ends, self.level.is_mirrored)


@dataclass(frozen=True)
class ClockedRates:
    """The right-hand side of a state with a clock.

    Attributes
    ----------
    rhs : callable
        The user's right-hand side, which does not see the clock.
    """

    rhs: Callable[..., Any]

    def __call__(self, t: Any, x: Any, /, **parameters: Any) -> list[Any]:
        """Return the derivative of the state x, followed by the clock's rate of 1."""
        clock_rate = 1 + 0 * x[-1]  # This has the shape of the other rates, also for a batch of states.
        return [*self.rhs(t, x[:-1], **parameters), clock_rate]

    def fingerprint(self) -> str:
        """Return the digest by which a store recognises this right-hand side."""
        return fingerprint(self.rhs, CLOCK)


@dataclass(frozen=True)
class _ClockedNoise:
    """The noise factor of a state with a clock.

    Attributes
    ----------
    noise : callable
        The user's function for the factor, which does not see the clock.
    """

    noise: Callable[..., Any]

    def __call__(self, t: Any, x: Any, /, **parameters: Any) -> list[Any]:
        """Return a row of the factor for each element of the state x, followed by zeros for the clock."""
        factor = self.noise(t, None if x is None else x[:-1], **parameters)
        rows = list(factor) if isinstance(factor, list | tuple) or np.ndim(factor) else [factor]
        if isinstance(rows[0], list | tuple):
            return [*rows, [0 * entry for entry in rows[0]]]
        return [*rows, 0 * rows[0]]


def clocked_noise(noise: Any) -> Any:
    """Return the noise factor, be it None, a function or an array, extended with no noise on the clock."""
    if noise is None:
        return None
    if callable(noise):
        return _ClockedNoise(noise)
    factor = np.atleast_1d(floats(noise))
    return np.concatenate([factor, 0 * factor[:1]])
