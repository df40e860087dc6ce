"""Nearing a design point by the sign of g alone."""

import numpy as np

from tailprob.arrays import Array, floats, norm
from tailprob.proposals.denoised import denoised_mean
from tailprob.sampling.importance import batch_limit
from tailprob.sampling.run import Run


def settled_by_signs(run: Run, failing: Array) -> Array:
    """A nearer point of the same region, where g has no slope to follow: a jump, or calls that fail.

    About a point of the boundary, the moves that fail lean along its normal.
    """
    boundary = _first_failure(run, failing, np.linspace(0.8, 1, 6))
    lean, count = np.zeros(run.dim), 16 + 12 * run.dim
    run.require(count)
    for part in np.array_split(np.arange(count), -(-count // batch_limit(run.dim))):
        moves = run.rng.standard_normal((len(part), run.dim))
        fails = run.explore(boundary + moves) <= 0
        lean += (fails - fails.mean()) @ moves
    if not lean.any():
        return boundary
    normal = denoised_mean(lean[None] / count * 2, np.ones(1), count, np.zeros((run.dim, 0)))
    return _first_failure(
        run,
        normal / max(norm(normal), 1e-300) * norm(boundary),
        np.geomspace(1 / (2 + run.dim) ** 0.5 / 2, 1, 32),
        boundary,
    )


def _first_failure(run: Run, end: Array, shares: Array, otherwise: Array | None = None) -> Array:
    points = np.outer(shares, end)
    failing = points[run.explore(points) <= 0]
    return floats(failing[0] if len(failing) else end if otherwise is None else otherwise)
