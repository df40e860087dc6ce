"""Gradients by forward differences, split into the points to call (the stencil) and the formula for their values.

In many dimensions, a gradient usually lies in the span of earlier ones. The differences are then taken only within that
span, and along a few random directions across it, which show how much is left out.
"""

import numpy as np

from tailprob.basics.arrays import Array, Rng, floats
from tailprob.regions.tuning import CHECKS, STEP


def stencil(rng: Rng, u: Array, span: Array | None = None) -> Array:
    """Return the point `u` and its neighbours, one a row.

    There is a neighbour along each axis, on a random side. If `span` has orthonormal columns, there is instead one
    along each of those, and then along `CHECKS` random directions across them.
    """
    if span is None:
        directions = np.diag(rng.choice([-1.0, 1.0], len(u)))
    else:
        directions = np.linalg.qr(np.hstack([span, rng.standard_normal((len(u), CHECKS))]))[0].T
    return np.vstack([u, u + STEP * directions])


def gradient_from(points: Array, g: Array) -> tuple[Array, float]:
    """Return the gradient from the values `g` at a stencil's `points`, and the share of its square that is left out.

    The gradient lies within the stencil's span. The share is that outside, as the random directions estimate it.
    """
    dim = points.shape[1]
    directions = (points[1:] - points[0]) / STEP
    slopes = (g[1:] - g[0]) / STEP
    if len(directions) == dim:
        return floats(slopes @ directions), 0.0
    span_slopes, check_slopes = slopes[:-CHECKS], slopes[-CHECKS:]
    gradient = floats(span_slopes @ directions[:-CHECKS])
    square_outside = float(np.mean(check_slopes**2)) * (dim - len(span_slopes))
    if square_outside == 0:
        return gradient, 0.0
    return gradient, square_outside / (square_outside + float(span_slopes @ span_slopes))


def saves_calls(span: Array) -> bool:
    """Return whether a stencil within the columns of `span` takes under half the calls of one along every axis."""
    dim, direction_count = span.shape
    return bool(span.size and direction_count + CHECKS < dim / 2)
