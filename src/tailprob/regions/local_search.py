"""Local searches for the nearest point of g = 0, several advancing in one batch."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Indices, norm

_MEMORY, _LEAST_CURVATURE = 12, 0.02  # steps that BFGS keeps; and the curvature under which it forgets them
_FARTHEST, _LONGEST_STEP, _NOISY_TOLERANCE = 1e6, 8, 0.01  # in standard deviations
_SIDEWAYS = 3  # times the tolerance: an error along the boundary moves beta only in the second order
_PENALTY, _LEAST_PENALTY, _ARMIJO = 1.5, 0.1, 1e-4  # of the line search's merit, and the decrease that it asks for
_SHRINKS = (0.5,) * 2 + (0.3,) * 8  # of its step, after each trial


@dataclass(frozen=True, eq=False)
class Point:
    """Where a search ended. `normal` points into failure, and `slope` is the gradient's length."""

    u: Array
    beta: float
    normal: Array
    slope: float
    converged: bool
    depth: float = 0.0  # how far into failure g must be read, where another mode hides this one on the safe side

    def margin(self, u: Array) -> Array:
        """How far the points lie on the safe side of the tangent plane."""
        return self.beta - u @ self.normal


class Surface(NamedTuple):
    """g and its gradient. The last argument says which search each row is from."""

    value: Callable[[Array, Indices], Array]
    gradient: Callable[[Array, Array, Indices], Array]


# A search yields a point, with g there if it wants the gradient and None if it wants g.
Search = Generator[tuple[Array, float | None], Any, Point | None]


def search_from(
    surface: Surface,
    starts: Array,
    tolerance: float,
    max_iterations: int,
    *,
    lead: float = np.inf,
    best: float = np.inf,
) -> list[Point | None]:
    """One search from each start. `tolerance` is a distance in standard deviations."""
    return advance(surface, [_search(start, tolerance, max_iterations) for start in starts], lead, best)


def search_within(
    surface: Surface, failing: Array, depth: float, tolerance: float, max_iterations: int
) -> Point | None:
    """A search that never reads g on the safe side. It aims `depth` into failure, and steps back at the end.

    In the minimum of margins with unlike units, the steeper one shows only where it fails.
    """
    rows, only = failing[None], np.zeros(1, np.intp)
    shift = depth * norm(surface.gradient(rows, surface.value(rows, only), only)[0])

    def shifted(u: Array, which: Indices) -> Array:
        values = surface.value(u, which)
        return np.where(values <= 0, values + shift, np.nan)

    inner = Surface(shifted, lambda u, g, which: surface.gradient(u, g - shift, which))
    if (point := search_from(inner, rows, tolerance, max_iterations)[0]) is None:
        return None
    back = shift / point.slope
    return replace(point, u=point.u - back * point.normal, beta=point.beta - back, depth=back)


def advance(surface: Surface, searches: list[Search], lead: float = np.inf, best: float = np.inf) -> list[Point | None]:
    """A search is dropped once it has gone `lead` further out than the `best` point that any has reached."""
    requests = {i: next(search) for i, search in enumerate(searches)}
    points: list[Point | None] = [None] * len(searches)
    while requests:
        # Line searches finish first, so that the gradients stay in one batch.
        asking = [i for i, (_, g) in requests.items() if g is None] or list(requests)
        u, values = np.array([requests[i][0] for i in asking]), [requests[i][1] for i in asking]
        which = np.array(asking)
        answers = surface.value(u, which) if values[0] is None else surface.gradient(u, np.array(values), which)
        for i, answer in zip(asking, answers):
            try:
                requests[i] = searches[i].send(answer)
            except StopIteration as stop:
                points[i] = stop.value
                del requests[i]
                if stop.value is not None and stop.value.converged:
                    best = min(best, abs(stop.value.beta))
        requests = {i: asked for i, asked in requests.items() if asked[1] is None or norm(asked[0]) <= best + lead}
    return points


def _search(u: Array, tolerance: float, max_iterations: int) -> Search:
    """Sequential quadratic programming with a limited-memory BFGS Hessian.

    Its first step is that of HL-RF; the later ones learn the curvature on which HL-RF oscillates.
    """
    g = yield u, None
    point, previous, multiplier = None, None, 0.0
    pairs: list[tuple[Array, Array]] = []
    for _ in range(max_iterations if np.isfinite(g) else 0):
        gradient = yield u, g
        slope = norm(gradient)
        if not 1e-150 < slope < np.inf or norm(u) > _FARTHEST:
            return point
        normal, gap = -gradient / slope, float(g / slope)
        height = float(normal @ u)
        error = max(abs(gap), norm(u - height * normal) / max(abs(height), 1) / _SIDEWAYS)
        point = Point(u + gap * normal, height + gap, normal, slope, error <= tolerance)
        if point.converged:
            return point
        if previous is not None:
            step = u - previous[0]
            change = step + multiplier * (gradient - previous[1])
            pairs = [*pairs[1 - _MEMORY :], (step, change)] if step @ change > _LEAST_CURVATURE * step @ step else []
        pull, push = _inverse_hessian(pairs, u), _inverse_hessian(pairs, gradient)
        multiplier = float((g - gradient @ pull) / (gradient @ push))
        penalty = _PENALTY * abs(multiplier) + _LEAST_PENALTY / slope
        moved = yield from _line_search(u, g, -(pull + multiplier * push), penalty, gradient / slope**2)
        if moved is None and not pairs:
            # No step helps: either the gradient's noise is all that is left, or this is a corner.
            return Point(point.u, point.beta, normal, slope, error <= max(_NOISY_TOLERANCE, tolerance))
        if moved is None:
            pairs, previous = [], None
        else:
            previous, (u, g) = (u, gradient), moved
    return point


def _line_search(
    u: Array, g: float, step: Array, penalty: float, correction: Array
) -> Generator[tuple[Array, None], Any, tuple[Array, float] | None]:
    def merit(point: Array, value: float) -> float:
        return float(point @ point / 2 + penalty * abs(value)) if np.isfinite(value) else np.inf

    start, descent = merit(u, g), min(float(u @ step) - penalty * abs(g), 0.0)
    length = min(1.0, (2 * norm(u) + _LONGEST_STEP) / max(norm(step), 1e-300))
    for attempt, shrink in enumerate(_SHRINKS):
        trial, enough = u + length * step, start + _ARMIJO * length * descent
        value = yield trial, None
        if merit(trial, value) < enough:
            return trial, value
        if attempt == 0 and np.isfinite(value) and abs(value) * norm(correction) < norm(trial - u):
            # On a curved surface a good step leaves it, so step back onto it before judging.
            trial = trial - value * correction
            value = yield trial, None
            if merit(trial, value) < enough:
                return trial, value
        length *= shrink
    return None


def _inverse_hessian(pairs: list[tuple[Array, Array]], vector: Array) -> Array:
    factors = []
    for step, change in reversed(pairs):
        factors.append(step @ vector / (step @ change))
        vector = vector - factors[-1] * change
    for (step, change), factor in zip(pairs, reversed(factors)):
        vector = vector + (factor - change @ vector / (step @ change)) * step
    return vector
