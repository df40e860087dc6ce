"""Excursions of dynamical systems, after Rao et al. (2020). The papers give no coefficients, so these are ours.

Each system is dx/dt = f(t, x) with a random start, and fails when one of its states passes a level. The functions f use
no array library by name, so they run on Diffrax where it is installed, and on SciPy otherwise.

An `Excursion` is such a problem: it watches the state whose index is `observe`, from time 0 to the `horizon`. In
each f, `t` is the time and `x` is the state.
"""

import math
from functools import partial
from typing import Any, Unpack

import numpy as np
from scipy import stats

from tailprob.examples.example import Example
from tailprob.inputs.families import lognormal, normal
from tailprob.inputs.kinds import MarginalLike
from tailprob.problems.dynamics.excursion import Excursion, ExcursionOptions

# A state on the attractor, rounded: a chaotic spin-up would differ between platforms.
_LORENZ_MEAN = (
    0.65, -1.57, 1.5, 7.06, 3.07, -2.99, -2.45, 2.41, 3.28, 5.88, -2.47, -3.42, -6.22, -0.71, 9.13, 2.02,
    5.41, 4.12, -5.5, 2.14, 1.25, 3.7, 9.92, 3.91, 3.65, 4.68, 3.08, 5.14, 4.5, 2.11, 5.06, 3.58, -1.82,
    3.78, 8.46, 5.93, 0.72, -2.76, 0.7, -1.81, -1.73, 6.97, 5.69, 1.82, 4.17, -1.29, 1.81, 3.91, 9.34,
    -5.18, -1.72, 2.19, 2.93, 2.97, 5.73, -0.7, -2.33, 1.48, 2.94, 5.56, 0.27, -2.82, 1.51, 7.11, 5.43,
    0.64, -1.13, 3.52, 4.54, 6.81, 7.94, -1.61, 2.57, 1.59, 0.72, 3.32, 9.01, -1.58, 2.28, 2.01, 4.98,
    5.2, -4.78, 0.39, 0.3, 1.01, 7.32, 0.13, 1.07, 1.55, 3.8, 4.79, -3.41, -0.09, 1.18, 7.37, 7.24, -1.78,
    1.18, 4.57,
)  # fmt: skip


def _predator_prey(t: Any, x: Any, coupling: float) -> list[Any]:
    """Return dx/dt of the Lotka-Volterra equations, for x = (prey, predators).

    `coupling` is the strength with which the two populations interact.
    """
    return [x[0] - coupling * x[0] * x[1], coupling * x[0] * x[1] - x[1]]


def _lorenz(t: Any, x: Any) -> Any:
    """Return dx/dt of the Lorenz-96 ring: (x[i+1] - x[i-2]) * x[i-1] - x[i] + 8 at each site i."""
    roll = partial(x.__array_namespace__().roll, x, axis=0)
    return (roll(shift=-1) - roll(shift=2)) * roll(shift=1) - x + 8


def _oscillator(t: Any, x: Any) -> list[Any]:
    """Return dx/dt of a linear oscillator with a damping ratio of 0.1, for x = (position, velocity)."""
    return [x[1], -x[0] - 0.2 * x[1]]


def _swing(t: Any, x: Any, inertia: Any) -> list[Any]:
    """Return dx/dt of a 60 Hz generator's swing equation, for x = (rotor angle in radians, its rate).

    `inertia` is the inertia constant H, in seconds. The mechanical power is 0.9 and the largest electrical power is
    1.5, both per unit. 120 pi is the synchronous speed in radians a second, and 5 is the damping coefficient.
    """
    surplus_power = 0.9 - 1.5 * x.__array_namespace__().sin(x[0])
    return [x[1], (120 * math.pi * surplus_power - 5 * x[1]) / (2 * inertia)]


def lotka_volterra(
    coupling: float = 0.2, level: float = 17, start: MarginalLike | None = None, **options: Unpack[ExcursionOptions]
) -> Excursion:
    """Return the problem that the predators of a Lotka-Volterra system reach a level within 10 units of time.

    The prey x and the predators y follow dx/dt = x - coupling * x * y and dy/dt = coupling * x * y - y.

    Parameters
    ----------
    coupling : float, default 0.2
        The strength with which the two populations interact.
    level : float, default 17
        The number of predators that counts as failure.
    start : distribution, optional
        The distribution of each of the two independent initial populations. By default it is normal, with mean 10 and
        variance 0.8.
    **options
        Further keywords of `Excursion`, such as `backend`, `side` and `rtol`.

    Returns
    -------
    Excursion
        The problem.
    """
    initial = [start or normal(10, math.sqrt(0.8))] * 2
    return Excursion(
        _predator_prey, initial, horizon=10, level=level, observe=1, parameters={"coupling": coupling}, **options
    )


def lorenz_96(dim: int = 100, level: float = 3.4, **options: Unpack[ExcursionOptions]) -> Excursion:
    """Return the problem that the first site of a chaotic Lorenz-96 ring reaches a level within one unit of time.

    The sites start as independent normals with an sd of 0.25, about a state on the attractor.

    Parameters
    ----------
    dim : int, default 100
        The number of sites. Past 100 sites, the mean of the start repeats.
    level : float, default 3.4
        The value of the first site that counts as failure.
    **options
        Further keywords of `Excursion`, such as `backend`, `side` and `rtol`.

    Returns
    -------
    Excursion
        The problem.
    """
    initial = stats.norm(np.resize(_LORENZ_MEAN, dim), 0.25)
    return Excursion(_lorenz, initial, horizon=1, level=level, observe=0, **options)


def damped_oscillator(level: float = 3.1, **options: Unpack[ExcursionOptions]) -> Excursion:
    """Return the problem that a linear oscillator's position reaches `level` within 10 units of time."""
    return Excursion(_oscillator, [normal(0, 0.5), normal(1, 0.5)], horizon=10, level=level, observe=0, **options)


def swing(**options: Unpack[ExcursionOptions]) -> Excursion:
    """Return the problem that a generator with a random start and inertia swings past 90 degrees within 2 seconds."""
    initial = [normal(0.8, 0.08), normal(3.5, 0.4)]
    parameters = {"inertia": stats.lognorm(0.15, scale=4)}
    return Excursion(_swing, initial, horizon=2, level=math.pi / 2, observe=0, parameters=parameters, **options)


_POLAR = "polar quadrature"
# Each has a name, a description, a reference probability, how that was computed, and a builder.
DYNAMICS = (
    Example("lotka-volterra", "predators pass a level", 3.267257e-5, _POLAR, lotka_volterra),
    Example("lotka-volterra-ring", "the same about an equilibrium: failure is a ring", 5.028172e-5, _POLAR,
            partial(lotka_volterra, coupling=0.1, level=15)),
    Example("lotka-volterra-lognormal", "the same from a lognormal start", 8.491997e-6, _POLAR,
            partial(lotka_volterra, coupling=0.2, level=18, start=lognormal(10, math.sqrt(0.8)))),
    Example("lorenz-96", "a chaotic ring of 100 sites", 1.3371e-5, "importance sampling, cv 0.14%", lorenz_96),
    Example("damped-oscillator", "a linear system, for which Rice's formula is exact", 7.88486e-7, _POLAR,
            damped_oscillator),
    Example("swing", "a generator's angle passes 90 degrees", 9.92635e-6, _POLAR, swing),
)  # fmt: skip
