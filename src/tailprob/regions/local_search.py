"""FORM's local search for a design point, with several searches advancing in one batch.

    minimise |u|^2 / 2    subject to    g(u) = 0

Here u is a point in standard normal space, and the margin g is <= 0 at failure. The method is sequential quadratic
programming, with a limited-memory BFGS Hessian and a line search. Its first step is that of HL-RF, and the later ones
learn the curvature on which HL-RF oscillates. Distances and tolerances are in standard deviations.

Each search is a generator, which yields the point that it needs next and is sent the answer.

A `surface` holds the functions that give g and its gradient. A search has converged when its distance from the
boundary, and its scaled offset from the line along the gradient through the origin, are within `tolerance`. It takes at
most `max_iterations` gradients. BFGS's `pairs` each hold a step, and the `change` of the Lagrangian's gradient over it.
"""

from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Indices, norm

# BFGS keeps this many steps. More learn the curvature in more directions, and hold stale ones for longer.
_MEMORY = 12

# BFGS forgets its steps when one shows less curvature than this, since its Hessian must stay positive definite.
_LEAST_CURVATURE = 0.02

# A search gives up beyond this distance from the origin.
_FARTHEST = 1e6

# A step is at most this much longer than twice the point's distance from the origin.
_LONGEST_STEP = 8

# Where no step helps any more, as with a noisy gradient, an error up to this counts as converged.
_NOISY_TOLERANCE = 0.01

# An error along the boundary may be this many times the tolerance, since it moves beta only in the second order.
_SIDEWAYS_TOLERANCE = 3

# The line search penalises |g| by this many times the Lagrange multiplier. It must be over 1 for a step to descend.
_PENALTY = 1.5

# It adds this penalty for each standard deviation from the boundary, in case the multiplier vanishes.
_LEAST_PENALTY = 0.1

# A step must achieve this share of the decrease that its slope promises (Armijo's condition).
_ARMIJO_SHARE = 1e-4

# The line search shrinks its step by these factors in turn, and then gives up.
_SHRINK_FACTORS = (0.5,) * 2 + (0.3,) * 8


@dataclass(frozen=True, eq=False)
class Point:
    """The point on the boundary where a search ended, with its tangent plane.

    Attributes
    ----------
    u
        The point, with shape (dim,).
    beta
        The plane's distance from the origin, which is negative if the origin lies on its failing side.
    normal
        The plane's unit normal, which points into failure.
    slope
        The length of the gradient of g.
    converged
        Whether the point is a design point to within the tolerance.
    depth
        How far into failure g must be read, where another mode hides this one on the safe side.
    """

    u: Array
    beta: float
    normal: Array
    slope: float
    converged: bool
    depth: float = 0.0

    def margin(self, u: Array) -> Array:
        """Return how far each row of `u` lies on the safe side of the tangent plane."""
        return self.beta - u @ self.normal


class Surface(NamedTuple):
    """A margin g and its gradient, for batches of points from several searches.

    Attributes
    ----------
    value
        Takes points with shape (n, dim) and the number of the search that each is from, and returns g.
    gradient
        Takes the points, g at them, and the searches' numbers, and returns the gradients with shape (n, dim).
    """

    value: Callable[[Array, Indices], Array]
    gradient: Callable[[Array, Array, Indices], Array]


class _Request(NamedTuple):
    """What a search needs next.

    Attributes
    ----------
    u
        One point.
    g
        The margin there if the search wants the gradient, and None if it wants the margin.
    """

    u: Array
    g: float | None = None


_LocalSearch = Generator[_Request, Any, Point | None]

# Each pair is a step, and the change of the Lagrangian's gradient over that step.
_BfgsPairs = list[tuple[Array, Array]]


def search_from(
    surface: Surface,
    starts: Array,
    tolerance: float,
    max_iterations: int,
    *,
    lead: float = np.inf,
    best: float = np.inf,
) -> list[Point | None]:
    """Search from each row of `starts`, and return where each search ended, or None if it found no slope.

    Parameters
    ----------
    surface
        The functions that give g and its gradient.
    starts
        The starting points, with shape (searches, dim).
    tolerance
        The error, in standard deviations, within which a search has converged.
    max_iterations
        The most gradients that one search may take.
    lead
        A search is dropped once its distance from the origin exceeds that of the nearest design point so far by this.
    best
        The distance of the nearest design point that was known beforehand.

    Returns
    -------
    list of Point or None
        An entry for each start, which need not have `converged`. It is None for a dropped search too.
    """
    searches = [_search(start, tolerance, max_iterations) for start in starts]
    requests = {number: next(search) for number, search in enumerate(searches)}
    points: list[Point | None] = [None] * len(searches)
    while requests:
        for number, answer in _answers(surface, requests):
            try:
                requests[number] = searches[number].send(answer)
            except StopIteration as stop:
                del requests[number]
                points[number] = stop.value
                if stop.value is not None and stop.value.converged:
                    best = min(best, abs(stop.value.beta))
        requests = {
            number: request
            for number, request in requests.items()
            if request.g is None or norm(request.u) <= best + lead
        }
    return points


def _answers(surface: Surface, requests: dict[int, _Request]) -> list[tuple[int, Any]]:
    """Answer one batch of requests, and return each answer with its search's number.

    Requests for margins go first, so that line searches finish and the gradients stay in one batch.
    """
    wanting_margins = [number for number, request in requests.items() if request.g is None]
    numbers = wanting_margins or list(requests)
    u = np.array([requests[number].u for number in numbers])
    if wanting_margins:
        answers = surface.value(u, np.array(numbers))
    else:
        answers = surface.gradient(u, np.array([requests[number].g for number in numbers]), np.array(numbers))
    return list(zip(numbers, answers))


def search_within(
    surface: Surface, failing: Array, depth: float, tolerance: float, max_iterations: int
) -> Point | None:
    """Search from one `failing` point without using g on the safe side, and return where that ends, or None.

    In the minimum of margins with unlike units, the steeper one shows only where it fails. So the search aims at the
    surface that lies `depth` into failure, and steps back to the boundary at the end.

    `failing` has the shape (dim,), and `depth` is in standard deviations at the slope there. The result is None if the
    search found no slope. Otherwise its own `depth` is the length of the step back.
    """
    start = failing[None]
    number = np.zeros(1, np.intp)
    shift = depth * norm(surface.gradient(start, surface.value(start, number), number)[0])

    def shifted_value(u: Array, numbers: Indices) -> Array:
        values = surface.value(u, numbers)
        return np.where(values <= 0, values + shift, np.nan)

    def shifted_gradient(u: Array, g: Array, numbers: Indices) -> Array:
        return surface.gradient(u, g - shift, numbers)

    point = search_from(Surface(shifted_value, shifted_gradient), start, tolerance, max_iterations)[0]
    if point is None:
        return None
    step_back = shift / point.slope
    return replace(point, u=point.u - step_back * point.normal, beta=point.beta - step_back, depth=step_back)


def _search(u: Array, tolerance: float, max_iterations: int) -> _LocalSearch:
    """Search for a design point from `u`, and return the last point that had a slope, or None if none had.

    It yields requests, and must be sent the margin or the gradient that each asks for.
    """
    g = yield _Request(u)
    if not np.isfinite(g):
        return None
    point = None
    previous: tuple[Array, Array] | None = None  # the point before the last step, and its gradient
    multiplier = 0.0
    pairs: _BfgsPairs = []
    for _ in range(max_iterations):
        gradient = yield _Request(u, g)
        slope = norm(gradient)
        if not 1e-150 < slope < np.inf or norm(u) > _FARTHEST:
            return point
        normal = -gradient / slope
        gap = float(g / slope)
        height = float(normal @ u)
        sideways_error = norm(u - height * normal) / max(abs(height), 1) / _SIDEWAYS_TOLERANCE
        error = max(abs(gap), sideways_error)
        point = Point(u + gap * normal, beta=height + gap, normal=normal, slope=slope, converged=error <= tolerance)
        if point.converged:
            return point

        if previous is not None:
            previous_u, previous_gradient = previous
            last_step = u - previous_u
            pairs = _with_pair(pairs, last_step, last_step + multiplier * (gradient - previous_gradient))
        # The step minimises the quadratic model on the tangent plane, with this Lagrange multiplier.
        solved_u = _inverse_hessian_times(pairs, u)
        solved_gradient = _inverse_hessian_times(pairs, gradient)
        multiplier = float((g - gradient @ solved_u) / (gradient @ solved_gradient))
        step = -(solved_u + multiplier * solved_gradient)
        penalty = _PENALTY * abs(multiplier) + _LEAST_PENALTY / slope
        moved = yield from _line_search(u, g, step, penalty, correction=gradient / slope**2)
        if moved is not None:
            previous = u, gradient
            u, g = moved
        elif pairs:
            pairs = []
            previous = None
        else:
            # No step helps: either the gradient's noise is all that is left, or this is a corner.
            return replace(point, converged=error <= max(_NOISY_TOLERANCE, tolerance))
    return point


def _line_search(
    u: Array, g: float, step: Array, penalty: float, correction: Array
) -> Generator[_Request, Any, tuple[Array, float] | None]:
    """Shorten a `step` from `u` until it lowers the merit, and return the new point and its margin, or None.

    The merit is |u|^2 / 2 + penalty * |g|. `g` is the margin at `u`, and a move by the vector `correction` raises it by
    about 1. Each trial point is yielded as a request for its margin.
    """

    def merit(point: Array, margin: float) -> float:
        return float(point @ point / 2 + penalty * abs(margin)) if np.isfinite(margin) else np.inf

    starting_merit = merit(u, g)
    merit_slope = min(float(u @ step) - penalty * abs(g), 0.0)
    length = min(1.0, (2 * norm(u) + _LONGEST_STEP) / max(norm(step), 1e-300))
    for attempt, shrink_factor in enumerate(_SHRINK_FACTORS):
        trial = u + length * step
        merit_to_beat = starting_merit + _ARMIJO_SHARE * length * merit_slope
        margin = yield _Request(trial)
        if merit(trial, margin) < merit_to_beat:
            return trial, margin
        if attempt == 0 and np.isfinite(margin) and abs(margin) * norm(correction) < norm(trial - u):
            # A good step leaves a curved surface, so it is brought back onto that before it is judged.
            trial = trial - margin * correction
            margin = yield _Request(trial)
            if merit(trial, margin) < merit_to_beat:
                return trial, margin
        length *= shrink_factor
    return None


def _with_pair(pairs: _BfgsPairs, step: Array, change: Array) -> _BfgsPairs:
    """Return the latest pairs with this one added, or none at all if it shows too little curvature."""
    if step @ change > _LEAST_CURVATURE * step @ step:
        return [*pairs[1 - _MEMORY :], (step, change)]
    return []


def _inverse_hessian_times(pairs: _BfgsPairs, vector: Array) -> Array:
    """Multiply a vector by the inverse BFGS Hessian, which starts from the identity, by the two-loop recursion."""
    factors = []
    for step, change in reversed(pairs):
        factors.append(step @ vector / (step @ change))
        vector = vector - factors[-1] * change
    for (step, change), factor in zip(pairs, reversed(factors)):
        vector = vector + (factor - change @ vector / (step @ change)) * step
    return vector
