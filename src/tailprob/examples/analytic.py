"""The problems of Uribe et al. (2020) and Owen et al. (2018) whose answers are known exactly.

Their inputs u are independent standard normals, and Phi is the distribution function of one.
"""

import math

import numpy as np

from tailprob.basics import checks
from tailprob.basics.arrays import Array, floats
from tailprob.problems.problem import Problem
from tailprob.problems.unions.halfspaces import HalfSpaces


def linear(dim: int = 1000, beta: float = 3.5) -> Problem:
    """Return the problem g(u) = beta - sum(u) / sqrt(dim), whose probability of failure is Phi(-beta).

    Parameters
    ----------
    dim : int, default 1000
        The number of standard normal inputs.
    beta : float, default 3.5
        The reliability index.

    Returns
    -------
    Problem
        The problem, with its gradient.
    """
    slope = 1 / math.sqrt(checks.whole_number("dim", dim))
    return Problem(lambda u: beta - slope * u.sum(axis=1), dim, gradient=lambda u: np.full(u.shape, -slope))


def quadratic(dim: int = 1000, curvature: float = 5.0, *, beta: float = 4.0, gradient: bool = True) -> Problem:
    """Return the problem g(u) = beta + curvature / 4 * (u1 - u2)^2 - sum(u) / sqrt(dim).

    Its probability of failure does not depend on `dim`. With the defaults it is 6.621e-6.

    Parameters
    ----------
    dim : int, default 1000
        The number of standard normal inputs, at least 2.
    curvature : float, default 5.0
        The curvature of the failure boundary at the design point.
    beta : float, default 4.0
        The distance from the origin to the design point.
    gradient : bool, default True
        Whether the problem has its gradient.

    Returns
    -------
    Problem
        The problem.
    """
    slope = 1 / math.sqrt(checks.whole_number("dim", dim, 2))

    def g(u: Array) -> Array:
        return floats(beta + curvature / 4 * (u[:, 0] - u[:, 1]) ** 2 - slope * u.sum(axis=1))

    def gradient_of_g(u: Array) -> Array:
        slopes = np.full(u.shape, -slope)
        slopes[:, :2] += np.outer(u[:, 0] - u[:, 1], [curvature / 2, -curvature / 2])
        return slopes

    return Problem(g, dim, gradient=gradient_of_g if gradient else None)


def polygon(sides: int = 360, radius: float = 6.0) -> HalfSpaces:
    """Return the problem that two standard normals fall outside a regular polygon, drawn about a circle.

    With many sides, the probability is just under exp(-radius^2 / 2).

    Parameters
    ----------
    sides : int, default 360
        The number of sides, at least 3.
    radius : float, default 6.0
        The radius of the circle, in standard deviations.

    Returns
    -------
    HalfSpaces
        The union of the half-spaces beyond the sides.
    """
    angles = 2 * np.pi * np.arange(checks.whole_number("sides", sides, 3)) / sides
    return HalfSpaces(np.column_stack([np.sin(angles), np.cos(angles)]), radius)
