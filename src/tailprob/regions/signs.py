"""Finding the heart of a region by the sign of g alone: at jumps, corners and calls that fail, no slope leads there."""

import math
from collections.abc import Callable

import numpy as np

from tailprob.arrays import Array, Mask, Rng, floats, norm, squared_norms
from tailprob.proposals.denoised import denoised_mean
from tailprob.regions.coverage import PAST
from tailprob.regions.probes import pulled_in
from tailprob.sampling.importance import batch_limit
from tailprob.sampling.run import Run

_PULL = 0.85  # in standard deviations a step, which is about what keeping the failures pushes back
_MOST_PULL = 0.2  # of the distance
_HIT_RATE, _MOST_HASTE = 0.3, 1.5  # the share of a cloud that should fail; and the most that more adds to the pull
_LEAST_CLOUD, _LAST_CLOUD, _LAST_STAGES = 8, 3, 3  # points; those for each input at the end, and the stages then
_STEPS = 4  # of one stage
_PROGRESS = 0.8  # the share of its excess distance that a stage may leave, or else the region is a distant one
_MOST_TRIED, _FEW = 1000, 0.5  # inputs that are each left out once; and the share of them that is few
_DEEPER = 1.15  # on the boundary itself, every input that adds anything is needed
_BISECTIONS, _JUST_INSIDE = 3, 1.04  # that find a boundary; and times its distance, where the other inputs are shaken
_SHAKES, _SHAKE = 4, 1.5  # opposite pairs, and their standard deviation
_CLOSE = 1.5  # times the noise, within which a centre may be as near as the reach
_NEAR_SHARES = np.linspace(0.8, 1, 6)  # of a failing point, among which the boundary is looked for
_LEAST_MOVES, _MOVES_AN_INPUT, _ALONG_NORMAL = 16, 12, 32  # calls that show the normal, and that then follow it


def settled_by_signs(run: Run, failing: Array, known: Array, reach: float) -> Array | None:
    """The centre of the region about a distant failing point, or None if it lies beyond `reach`.

    Points past the planes of the `known` regions count as safe.
    """
    known = known[known @ failing < PAST * squared_norms(known)]

    def fails(u: Array) -> Mask:
        is_short = np.asarray((u @ known.T < PAST * squared_norms(known)).all(axis=1))
        is_short[is_short] = run.explore(u[is_short]) <= 0
        return np.asarray(is_short)

    is_needed, start = _fewest_inputs(run, fails, failing)

    def whole(part: Array) -> Array:
        u = np.zeros((len(part), run.dim))
        u[:, is_needed] = part
        return u

    centre = _drift(run.rng, lambda part: fails(whole(part)), _DEEPER * start[is_needed], reach)
    return None if centre is None else floats(whole(centre[None])[0])


def _fewest_inputs(run: Run, fails: Callable[[Array], Mask], failing: Array) -> tuple[Mask, Array]:
    """The inputs to search among, and a failing point to start from.

    Often a few alone make the point fail, and the search is far cheaper among those. But a slanting boundary seems
    more distant there than it is, so the others are left out only if they do not move it.
    """
    every = np.ones(run.dim, bool)
    if run.dim > _MOST_TRIED:
        return every, failing
    is_needed = ~fails(_DEEPER * failing * (1 - np.eye(run.dim)))
    if not is_needed.any() or is_needed.mean() > _FEW or not fails(few := _DEEPER * (failing * is_needed)[None])[0]:
        return every, failing
    edge = pulled_in(run.explore, few, _BISECTIONS)[0]
    shakes = _SHAKE * run.rng.standard_normal((_SHAKES, run.dim)) * ~is_needed
    if (run.explore(_JUST_INSIDE * edge + np.vstack([shakes, -shakes])) <= 0).all():
        return is_needed, failing
    return every, min(edge, failing, key=norm)


def _drift(rng: Rng, fails: Callable[[Array], Mask], centre: Array, reach: float) -> Array | None:
    """A cloud of points is pulled towards the origin, and moves to the mean of those that fail.

    What does not matter to failure fades from its centre, down to a noise that more points make smaller.
    """
    dim, rate, pull = len(centre), _HIT_RATE, 0.0

    def step(count: int) -> tuple[Array, int]:
        nonlocal centre, rate, pull
        pull = min(_PULL / reach * min(rate / _HIT_RATE, _MOST_HASTE), _MOST_PULL)
        cloud = (1 - pull) * centre + rng.standard_normal((count, dim))
        hits = cloud[fails(cloud)]
        # A few hits would bring more noise than they take away.
        centre, rate = centre + (hits - centre).sum(axis=0) / max(len(hits), _HIT_RATE * count), len(hits) / count
        return centre, len(hits)

    count = _LEAST_CLOUD + 2 * dim // 3
    noise = dim / (_HIT_RATE * count) / (2 * _PULL / reach)
    excess = math.inf
    while excess > 0:
        hits = sum(step(count)[1] for _ in range(_STEPS))
        before, excess = excess, norm(centre) ** 2 - reach**2 - _CLOSE * noise
        if not hits or excess > _PROGRESS * before + noise:
            return None
        excess = min(excess, _PROGRESS * before)
    # Larger clouds then average the noise away, once their first stage has settled.
    centres, sizes = zip(*[step(_LAST_CLOUD * (dim + 1) + 1) for _ in range(_LAST_STAGES * _STEPS)][_STEPS + 1 :])
    size = max(sum(sizes) * (_PULL / reach), 2)
    return floats(
        (1 - pull) * denoised_mean(floats(centres), np.full(len(sizes), 1 / len(sizes)), size, np.zeros((dim, 0)))
    )


def along_the_lean(run: Run, failing: Array) -> Array:
    """A nearer point of the same region, where g is flat and the boundary is about a plane.

    About a point of the boundary, the moves that fail lean along its normal.
    """
    boundary = _first_failure(run, failing, _NEAR_SHARES)
    lean, count = np.zeros(run.dim), _LEAST_MOVES + _MOVES_AN_INPUT * run.dim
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
        np.geomspace(1 / (2 + run.dim) ** 0.5 / 2, 1, _ALONG_NORMAL),
        boundary,
    )


def _first_failure(run: Run, end: Array, shares: Array, otherwise: Array | None = None) -> Array:
    points = np.outer(shares, end)
    failing = points[run.explore(points) <= 0]
    return floats(failing[0] if len(failing) else end if otherwise is None else otherwise)
