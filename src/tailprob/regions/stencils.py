"""Gradients by differences, as points to call and a formula for their values."""

import numpy as np

from tailprob.basics.arrays import Array, Rng, floats
from tailprob.regions.tuning import CHECKS, STEP


def stencil(rng: Rng, u: Array, span: Array | None = None) -> Array:
    """The point, and a neighbour along each axis; or only along the columns of `span` and a few others."""
    if span is None:
        directions = np.diag(rng.choice([-1.0, 1.0], len(u)))
    else:
        directions = np.linalg.qr(np.hstack([span, rng.standard_normal((len(u), CHECKS))]))[0].T
    return np.vstack([u, u + STEP * directions])


def gradient_from(points: Array, g: Array) -> tuple[Array, float]:
    """With the share of its square that lies outside the stencil's span, as the other directions estimate it."""
    directions, slopes, dim = (points[1:] - points[0]) / STEP, (g[1:] - g[0]) / STEP, points.shape[1]
    if len(directions) == dim:
        return floats(slopes @ directions), 0.0
    directions, slopes, checks = directions[:-CHECKS], slopes[:-CHECKS], slopes[-CHECKS:]
    outside = float(np.mean(checks**2)) * (dim - len(slopes))
    return floats(slopes @ directions), outside and outside / (outside + float(slopes @ slopes))


def saves_calls(span: Array) -> bool:
    return bool(span.size and span.shape[1] + CHECKS < len(span) / 2)
