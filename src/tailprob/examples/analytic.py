"""The problems of Uribe et al. (2020) and Owen et al. (2018) whose answers are known exactly."""

import math

import numpy as np

from tailprob.basics import checks
from tailprob.basics.arrays import Array, floats
from tailprob.problems.problem import Problem
from tailprob.problems.unions.halfspaces import HalfSpaces


def linear(dim: int = 1000, beta: float = 3.5) -> Problem:
    """beta - sum(u) / sqrt(dim), whose probability is Phi(-beta)."""
    slope = 1 / math.sqrt(checks.whole_number("dim", dim))
    return Problem(lambda u: beta - slope * u.sum(axis=1), dim, gradient=lambda u: np.full(u.shape, -slope))


def quadratic(dim: int = 1000, curvature: float = 5.0, *, beta: float = 4.0, gradient: bool = True) -> Problem:
    """The linear problem plus curvature / 4 * (u1 - u2)^2. The probability does not depend on dim."""
    slope = 1 / math.sqrt(checks.whole_number("dim", dim, 2))

    def g(u: Array) -> Array:
        return floats(beta + curvature / 4 * (u[:, 0] - u[:, 1]) ** 2 - slope * u.sum(axis=1))

    def dg(u: Array) -> Array:
        result = np.full(u.shape, -slope)
        result[:, :2] += np.outer(u[:, 0] - u[:, 1], [curvature / 2, -curvature / 2])
        return result

    return Problem(g, dim, gradient=dg if gradient else None)


def polygon(sides: int = 360, radius: float = 6.0) -> HalfSpaces:
    """The outside of a regular polygon about a circle; the probability is just under exp(-radius^2 / 2)."""
    angles = 2 * np.pi * np.arange(checks.whole_number("sides", sides, 3)) / sides
    return HalfSpaces(np.column_stack([np.sin(angles), np.cos(angles)]), radius)
