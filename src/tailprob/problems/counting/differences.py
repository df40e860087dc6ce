"""Finite differences whose step follows the noise in the model's output."""

import math
from collections.abc import Callable

import numpy as np

from tailprob.basics.arrays import Array, floats, norm

NOISE_CALLS = 9
_FLOATS_PER_BATCH = 2**22


def noise_level(g: Callable[[Array], Array], near: Array, direction: Array) -> float:
    """The distance in u over which g's trend equals its noise, be that rounding or a solver's tolerance.

    High differences along a short line cancel the trend and leave the noise (More and Wild 2011).
    """
    direction = direction / norm(direction)
    for spacing in (0.01, 0.1, 0.5):
        # Off the point itself, which is often a kink or a centre of symmetry.
        values = g(near + np.outer(0.1 + spacing * np.arange(NOISE_CALLS), direction))
        if not np.isfinite(values).all():
            break
        steps = np.diff(values)
        if np.count_nonzero(steps) > len(steps) // 2:
            noise = math.sqrt(np.mean(np.diff(values, 5) ** 2) / math.comb(10, 5))
            rounding = 0.3 * _quantum(steps, np.abs(values).max())
            slope = np.abs(steps).mean() / spacing * math.sqrt(len(near))
            return max(noise / slope, rounding / slope, 1e-14)
    return 1e-6


def _quantum(steps: Array, magnitude: float) -> float:
    """The grid that the steps lie on. Rounding along a straight line can look perfectly smooth."""
    for exponent in range(math.ceil(math.log10(magnitude)), math.ceil(math.log10(magnitude)) - 10, -1):
        multiples = steps / 10.0**exponent
        if np.abs(multiples).max() > 0.5 and np.abs(multiples - np.round(multiples)).max() < 1e-4:
            return float(10.0**exponent)
    return 0.0


def gradient_step(noise: float) -> float:
    return min(max(3 * math.sqrt(noise), 1e-6), 0.3)


def curvature_step(noise: float) -> float:
    return float(min(max(4 * noise**0.25, 1e-2), 0.7))


def forward_differences(g: Callable[[Array], Array], u: Array, values: Array, step: float) -> Array:
    """Shape (points, dim); or (points, m, dim), where g and `values` have m columns."""
    count, dim = u.shape
    shifted = np.empty((count * dim, *values.shape[1:]))
    rows = max(1, _FLOATS_PER_BATCH // dim)
    for start in range(0, count * dim, rows):
        point, axis = np.divmod(np.arange(start, min(start + rows, count * dim)), dim)
        batch = u[point]
        batch[np.arange(len(batch)), axis] += step
        shifted[start : start + rows] = g(batch)
    with np.errstate(invalid="ignore"):
        return floats(np.moveaxis(shifted.reshape(count, dim, *values.shape[1:]) - values[:, None], 1, -1) / step)
