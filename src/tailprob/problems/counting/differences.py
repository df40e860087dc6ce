"""Finite differences whose step follows the noise in the model's output.

The best step grows with the square root of the noise for a gradient, and with its fourth root for a curvature. The
noise is estimated as by Moré and Wild (2011). Points u and all steps are in standard normal space.
"""

import math
from collections.abc import Callable

import numpy as np

from tailprob.basics.arrays import Array, floats, norm

# The noise is estimated from this many calls along a line. More would steady the estimate, at a call each.
NOISE_CALLS = 9
# Differences of this order cancel a smooth trend. A higher order leaves fewer of them to average.
_ORDER = 5
# The calls lie this far apart. A wider spacing is tried where the output is flat over a narrower one.
_SPACINGS = (0.01, 0.1, 0.5)
# The line starts this far from the given point, which is often a kink or a centre of symmetry.
_OFFSET = 0.1
# Rounding to a grid has about this standard deviation, in steps of the grid.
_ROUNDING_SD = 0.3
# The noise level is never taken to be under this, which double precision cannot beat.
_LEAST_NOISE = 1e-14
# This noise level is assumed where the calls cannot show one.
_ASSUMED_NOISE = 1e-6
# A batch of shifted points holds at most this many numbers, which trades memory against the number of batches.
_FLOATS_PER_BATCH = 2**22


def noise_level(g: Callable[[Array], Array], near: Array, direction: Array) -> float:
    """Return the distance in u over which g's trend equals its noise, be that rounding or a solver's tolerance.

    g is called along a short line in this `direction`, close to the point `near`. Both have shape (dim,).
    """
    direction = direction / norm(direction)
    for spacing in _SPACINGS:
        values = g(near + np.outer(_OFFSET + spacing * np.arange(NOISE_CALLS), direction))
        if not np.isfinite(values).all():
            break
        steps = np.diff(values)
        if np.count_nonzero(steps) > len(steps) // 2:
            # A difference of order k of independent noise has C(2k, k) times its variance.
            noise = math.sqrt(np.mean(np.diff(values, _ORDER) ** 2) / math.comb(2 * _ORDER, _ORDER))
            rounding = _ROUNDING_SD * _decimal_grid(steps, np.abs(values).max())
            # A random direction shows about 1 / sqrt(dim) of the gradient's length.
            slope = np.abs(steps).mean() / spacing * math.sqrt(len(near))
            return max(noise / slope, rounding / slope, _LEAST_NOISE)
    return _ASSUMED_NOISE


def _decimal_grid(steps: Array, magnitude: float) -> float:
    """Return the largest power of ten of which all `steps` are multiples, within ten digits of `magnitude`; or 0.

    This finds rounding that high differences miss, since along a straight line it can look perfectly smooth.

    `steps` holds the differences between successive values of g, and `magnitude` is the largest absolute value of g.
    """
    leading_exponent = math.ceil(math.log10(magnitude))
    for exponent in range(leading_exponent, leading_exponent - 10, -1):
        multiples = steps / 10.0**exponent
        if np.abs(multiples).max() > 0.5 and np.abs(multiples - np.round(multiples)).max() < 1e-4:
            return float(10.0**exponent)
    return 0.0


def gradient_step(noise: float) -> float:
    """Return the step for a first difference, 3 sqrt(noise) within [1e-6, 0.3], given the `noise_level`."""
    return min(max(3 * math.sqrt(noise), 1e-6), 0.3)


def curvature_step(noise: float) -> float:
    """Return the step for a second difference, 4 noise^(1/4) within [0.01, 0.7], given the `noise_level`."""
    return float(min(max(4 * noise**0.25, 1e-2), 0.7))


def forward_differences(g: Callable[[Array], Array], u: Array, values: Array, step: float) -> Array:
    """Return the gradient of g at the points u, of shape (points, dim), where g has these `values`.

    The gradient has shape (points, dim); or (points, m, dim), where g and `values` have m columns.

    g takes points of shape (k, dim), and returns a value or a row for each. It is called at each point moved by `step`
    along each axis in turn, which is points * dim calls.
    """
    count, dim = u.shape
    shifted_values = np.empty((count * dim, *values.shape[1:]))
    batch_size = max(1, _FLOATS_PER_BATCH // dim)
    for start in range(0, count * dim, batch_size):
        point, axis = np.divmod(np.arange(start, min(start + batch_size, count * dim)), dim)
        batch = u[point]
        batch[np.arange(len(batch)), axis] += step
        shifted_values[start : start + batch_size] = g(batch)
    with np.errstate(invalid="ignore"):
        changes = shifted_values.reshape(count, dim, *values.shape[1:]) - values[:, None]
        return floats(np.moveaxis(changes, 1, -1) / step)
