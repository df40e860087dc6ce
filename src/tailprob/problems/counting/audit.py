"""Cheap checks that a user's function means what it seems to. A wrong one would give a confident wrong answer."""

import math
from collections.abc import Callable

import numpy as np

from tailprob.basics.arrays import Array, Indices, floats, norm, squared_norms, unit_rows
from tailprob.errors import InputError
from tailprob.models.calling.evaluator import BudgetExhausted

Evaluate = Callable[[Array], Array]  # a row of values for each point, with NaN where there is none

LEAST_ROWS, LEAST_SPREAD = 4, 0.3  # of a batch that can show mixing; the spread is in standard deviations
_OF_SPREAD, _OF_SIZE = 0.01, 1e-6  # smaller differences may be a solver's shared steps, or single precision
_NUDGE = 1e-10  # makes a repeat a call of its own in a store
_REPEATABLE = 0.05  # of a difference: what varies more than this between repeats is noise
_REPEATS = 4
_STEP, _ELSEWHERE, _PLACES = 1e-2, 0.3, 3
_SLOPE_ERROR = 0.02  # of a gradient's length


def spread_of(u: Array) -> float:
    return math.sqrt(float(u.var(axis=0).mean()))


def echoes(u: Array, values: Array) -> Array:
    """The batch's two most unlike points, to be called again among other neighbours."""
    return floats(u[_most_unlike(u, values)[0]] + _NUDGE / 2)


def differs(u: Array, values: Array, again: Array) -> bool:
    """Whether those gave other values."""
    pair, tolerances = _most_unlike(u, values)
    return again.shape != tolerances.shape or not (np.abs(again - values[pair]) <= tolerances).all()


def _most_unlike(u: Array, values: Array) -> tuple[Indices, Array]:
    """Two rows, and by how much their values may differ when they are called again."""
    rows = np.flatnonzero(np.isfinite(values).all(axis=1))
    if len(rows) < 2 or not values.size:
        return rows[:0], values[:0]
    sizes = np.abs(values[rows] - np.median(values[rows], axis=0))
    scale = np.median(sizes, axis=0) / max(spread_of(u[rows]), LEAST_SPREAD)
    column = int((sizes.max(axis=0) / (np.abs(values[rows]).max(axis=0) + 1e-300)).argmax())
    order = np.argsort(values[rows, column])
    # The first row may have been called alone already.
    pair = rows[order[order > 0][[0, -1]] if len(rows) > 2 else order]
    return pair, _OF_SPREAD * scale + _OF_SIZE * np.abs(values[pair])


def refuse_mixing(evaluate: Evaluate, u: Array, values: Array, what: str, *, alone: int = 2) -> str | None:
    """Call for the batch's most unlike points again, each alone. If noise is why one differs, that is returned."""
    pair, tolerances = _most_unlike(u, values)
    for row, tolerance in zip(pair[:alone], tolerances):
        single = evaluate(u[[row]] + _NUDGE)[0]
        if (excess := np.abs(single - values[row]) - tolerance).max() > 0:
            column = int(np.nanargmax(excess))
            noise = abs(evaluate(u[[row]] + 2 * _NUDGE)[0, column] - single[column])
            change = abs(single[column] - values[row, column])
            try:
                is_mixing = noise < _REPEATABLE * change and _feels_neighbour(evaluate, u[pair], column)
            except BudgetExhausted:
                is_mixing = noise < _OF_SIZE * change
            if is_mixing:
                raise InputError(
                    f"The {what} mixes the points of a batch: one point gives {values[row, column]:.6g} among others, "
                    f"but {single[column]:.6g} alone. Each input is an array with an entry for each point, so give "
                    "np.max, np.sum, np.linalg.norm and the like an axis, or use np.maximum; or pass vectorized=False."
                )
            return _noise_complaint(values[row, column], single[column])
    return None


def noise_complaint(evaluate: Evaluate, u: Array, values: Array) -> str | None:
    """For a model that gets one point at a time, and so cannot mix them. One point is called again."""
    pair, tolerances = _most_unlike(u, values)
    for row, tolerance in zip(pair[:1], tolerances):
        again = evaluate(u[[row]] + _NUDGE)[0]
        if (excess := np.nan_to_num(np.abs(again - values[row]) - tolerance)).max() > 0:
            return _noise_complaint(values[row, excess.argmax()], again[excess.argmax()])
    return None


def _noise_complaint(first: float, second: float) -> str:
    return f"The model is noisy: the same inputs gave {first:.6g} and then {second:.6g}."


def _feels_neighbour(evaluate: Evaluate, pair: Array, column: int) -> bool:
    """Whether a point's value changes with its neighbour alone, and in the same way every time."""
    first = None
    for repeat in range(_REPEATS):
        points = pair + (3 + repeat) * _NUDGE
        twins = floats([evaluate(point + _NUDGE * floats([[0.3], [0.6]]))[:, column] for point in points])
        swapped = evaluate(points[::-1] + 0.9 * _NUDGE)[:, column]
        # Each is compared in its own place, since a seeded noise depends on the place alone.
        change = np.append(evaluate(points)[:, column] - np.diag(twins), swapped - np.diag(twins[::-1]))
        first = change if first is None else first
        if not (
            np.abs(change).max() > _OF_SIZE * np.abs(twins).max() and norm(change - first) <= _REPEATABLE * norm(first)
        ):
            return False
    return True


def gradient_complaint(evaluate: Evaluate, gradients: Evaluate, u: Array, slopes: Array) -> str | None:
    """`slopes` has a row for each output at the point u. A kink or noise can disagree too, but not at every place."""
    rng, point = np.random.default_rng(0), u
    across = rng.choice([-1.0, 1.0], len(u)) * rng.uniform(0.5, 1, len(u))
    for place in range(_PLACES):
        if place:
            point = u + _ELSEWHERE * rng.standard_normal(len(u))
            slopes = gradients(point[None])
        # Along the gradient a wrong scale shows, and across it a missing term.
        along = unit_rows(np.nan_to_num(unit_rows(slopes)).sum(axis=0, keepdims=True))[0]
        direction = unit_rows((0.5 * np.nan_to_num(along) + across / norm(across))[None])[0]
        claimed, found = slopes @ direction, _difference(evaluate, point, direction, _STEP)
        sizes = np.maximum(np.sqrt(squared_norms(slopes)), np.abs(found))
        errors = np.nan_to_num(np.abs(found - claimed) / (sizes + 1e-300) * (found != 0))
        output = int(errors.argmax())
        if errors[output] <= _SLOPE_ERROR / math.sqrt(min(len(u), 25)):
            return None
        noise = abs(_difference(evaluate, point, direction, _STEP / 3)[output] - found[output])
        if not noise < _REPEATABLE * abs(found[output] - claimed[output]):
            return None
    return (
        f"The gradient disagrees with the function: along one direction it gives a slope of {claimed[output]:.4g}, "
        f"where differences give {found[output]:.4g}. Check its signs, its order and its units."
    )


def _difference(evaluate: Evaluate, u: Array, direction: Array, step: float) -> Array:
    ahead, behind = evaluate(u + np.outer([step, -step], direction))
    return floats((ahead - behind) / (2 * step))
