"""Cheap checks that a user's function means what it seems to. A wrong one would give a confident wrong answer.

There are three faults to find. A function *mixes* the points of a batch if one point's value depends on the others,
as with `np.max` without an axis. It is *noisy* if the same point gives different values. A *gradient* may disagree
with its function.

Throughout, `u` holds a batch's points in standard normal space, with shape (n, dim), and `values` what the function
gave there, with shape (n, outputs). `evaluate` calls the function at other such points, which may cost calls of the
model. A *repeat* is a second call at nearly the same point. A batch's two *most unlike* points are those with the
least and the largest value of the output that varies most for its size.
"""

import math
from collections.abc import Callable

import numpy as np

from tailprob.basics.arrays import Array, Indices, floats, norm, squared_norms, unit_rows
from tailprob.errors import InputError
from tailprob.models.calling.evaluator import BudgetExhausted

# This gives a row of values for each point, with NaN where there is none.
Evaluate = Callable[[Array], Array]

# A batch can show mixing only if it has this many points, and they are this many standard deviations apart.
LEAST_ROWS = 4
LEAST_SPREAD = 0.3
# A repeat may differ by this share of the values' spread, as it does where a solver shares its steps among points.
_SPREAD_TOLERANCE = 0.01
# It may also differ by this share of its value, as it does in single precision.
_SIZE_TOLERANCE = 1e-6
# A repeated point is moved by multiples of this, so that a store takes it for a call of its own.
_NUDGE = 1e-10
# A difference that varies between repeats by more than this share of itself is noise.
_REPEATABLE = 0.05
# Mixing must show in the same way this many times. Each time costs eight calls, and makes a false alarm rarer.
_MIXING_TRIALS = 4
# A gradient is compared with a central difference of this step, which trades the curvature's error against noise.
_DIFFERENCE_STEP = 1e-2
# It is blamed only if it disagrees at this many places, which lie about this many standard deviations apart.
_GRADIENT_PLACES = 3
_PLACE_SPREAD = 0.3
# A slope may be off by this share of the gradient's length. A tighter limit would blame approximate gradients.
_SLOPE_TOLERANCE = 0.02
# One direction shows about 1 / sqrt(dim) of an error, so that limit shrinks with the dimension, up to this one.
_MOST_SCALED_DIM = 25
_TINY = 1e-300  # This keeps a divisor above 0.


def spread_of(u: Array) -> float:
    """Return the root mean square, over the coordinates, of the points' standard deviation."""
    return math.sqrt(float(u.var(axis=0).mean()))


def points_to_repeat(u: Array, values: Array) -> Array:
    """Return the batch's two most unlike points, to be called again as part of another batch."""
    return floats(u[_most_unlike(u, values)[0]] + _NUDGE / 2)


def repeats_differ(u: Array, values: Array, repeated_values: Array) -> bool:
    """Return whether the `repeated_values`, found at the `points_to_repeat`, differ from the batch's values there."""
    pair, tolerances = _most_unlike(u, values)
    if repeated_values.shape != tolerances.shape:
        return True
    return not (np.abs(repeated_values - values[pair]) <= tolerances).all()


def _most_unlike(u: Array, values: Array) -> tuple[Indices, Array]:
    """Return the two rows at the extremes of the output that varies most, and by how much their repeats may differ.

    The tolerances have shape (2, outputs). Both arrays are empty if fewer than two rows are finite.
    """
    rows = np.flatnonzero(np.isfinite(values).all(axis=1))
    if len(rows) < 2 or not values.size:
        return rows[:0], values[:0]
    deviations = np.abs(values[rows] - np.median(values[rows], axis=0))
    change_per_sd = np.median(deviations, axis=0) / max(spread_of(u[rows]), LEAST_SPREAD)
    relative_variation = deviations.max(axis=0) / (np.abs(values[rows]).max(axis=0) + _TINY)
    order = np.argsort(values[rows, int(relative_variation.argmax())])
    if len(rows) > 2:
        order = order[order > 0]  # The first row may have been called alone already.
    pair = rows[order[[0, -1]]]
    return pair, _SPREAD_TOLERANCE * change_per_sd + _SIZE_TOLERANCE * np.abs(values[pair])


def refuse_mixing(evaluate: Evaluate, u: Array, values: Array, what: str, *, alone: int = 2) -> str | None:
    """Raise an InputError if a function mixes the points of a batch. Messages call the function `what`.

    Parameters
    ----------
    evaluate : callable
        Calls the function at points of shape (m, dim), and returns shape (m, outputs).
    u : ndarray of shape (n, dim)
        The points of a batch.
    values : ndarray of shape (n, outputs)
        What the function gave for that batch.
    what : str
        What the message calls the function, such as "gradient".
    alone : int
        How many of the batch's two most unlike points are called again, each by itself.

    Returns
    -------
    str or None
        A sentence on the noise, if a repeat differs through noise and not through mixing. Otherwise None.
    """
    pair, tolerances = _most_unlike(u, values)
    for row, tolerance in zip(pair[:alone], tolerances):
        values_alone = evaluate(u[[row]] + _NUDGE)[0]
        excess = np.abs(values_alone - values[row]) - tolerance
        if not excess.max() > 0:
            continue
        column = int(np.nanargmax(excess))
        noise = abs(evaluate(u[[row]] + 2 * _NUDGE)[0, column] - values_alone[column])
        change = abs(values_alone[column] - values[row, column])
        try:
            is_mixing = noise < _REPEATABLE * change and _depends_on_neighbour(evaluate, u[pair], column)
        except BudgetExhausted:
            is_mixing = noise < _SIZE_TOLERANCE * change
        if is_mixing:
            raise InputError(
                f"The {what} mixes the points of a batch: one point gives {values[row, column]:.6g} among others, "
                f"but {values_alone[column]:.6g} alone. Each input is an array with an entry for each point, so give "
                "np.max, np.sum, np.linalg.norm and the like an axis, or use np.maximum; or pass vectorized=False."
            )
        return _noise_sentence(values[row, column], values_alone[column])
    return None


def noise_complaint(evaluate: Evaluate, u: Array, values: Array) -> str | None:
    """Call one point of a batch again, and return a sentence on the noise if its value differs, or else None.

    This is the check for a model that gets one point at a time, and so cannot mix them.
    """
    pair, tolerances = _most_unlike(u, values)
    if not len(pair):
        return None
    row = pair[0]
    repeated_values = evaluate(u[[row]] + _NUDGE)[0]
    excess = np.nan_to_num(np.abs(repeated_values - values[row]) - tolerances[0])
    if excess.max() > 0:
        column = excess.argmax()
        return _noise_sentence(values[row, column], repeated_values[column])
    return None


def _noise_sentence(first: float, second: float) -> str:
    """Return the complaint about a model that gave the value `first` and then `second` at one point."""
    return f"The model is noisy: the same inputs gave {first:.6g} and then {second:.6g}."


def _depends_on_neighbour(evaluate: Evaluate, pair: Array, column: int) -> bool:
    """Return whether the output in this `column` changes with the other point in its batch, alike in every trial.

    `pair` holds two points, with shape (2, dim). Each is called beside a copy of itself, and beside the other point.
    """
    first_change = None
    for trial in range(_MIXING_TRIALS):
        # The multiples of the nudge are arbitrary. They differ so that a store sees a new point in every call.
        points = pair + (3 + trial) * _NUDGE
        beside_itself = floats([evaluate(point + _NUDGE * floats([[0.3], [0.6]]))[:, column] for point in points])
        swapped = evaluate(points[::-1] + 0.9 * _NUDGE)[:, column]
        in_order = evaluate(points)[:, column]
        # Each value is compared with one from the same row of its batch, since a seeded noise depends on the row alone.
        change = np.append(in_order - np.diag(beside_itself), swapped - np.diag(beside_itself[::-1]))
        if first_change is None:
            first_change = change
        is_noticeable = np.abs(change).max() > _SIZE_TOLERANCE * np.abs(beside_itself).max()
        if not (is_noticeable and norm(change - first_change) <= _REPEATABLE * norm(first_change)):
            return False
    return True


def gradient_complaint(evaluate: Evaluate, gradients: Evaluate, u: Array, slopes: Array) -> str | None:
    """Return a sentence on how a gradient disagrees with finite differences of its function, or None if it does not.

    A kink or noise can cause a disagreement too, but not at every place, so several places are tried.

    Parameters
    ----------
    evaluate : callable
        The function.
    gradients : callable
        Its gradient, which gives shape (outputs, dim) for one point.
    u : ndarray of shape (dim,)
        The first place to try.
    slopes : ndarray of shape (outputs, dim)
        The gradient there.
    """
    rng = np.random.default_rng(0)
    across = rng.choice([-1.0, 1.0], len(u)) * rng.uniform(0.5, 1, len(u))
    point = u
    for place in range(_GRADIENT_PLACES):
        if place:
            point = u + _PLACE_SPREAD * rng.standard_normal(len(u))
            slopes = gradients(point[None])
        # Along the gradient a wrong scale shows, and across it a missing term.
        along = unit_rows(np.nan_to_num(unit_rows(slopes)).sum(axis=0, keepdims=True))[0]
        direction = unit_rows((0.5 * np.nan_to_num(along) + across / norm(across))[None])[0]
        claimed = slopes @ direction
        measured = _central_difference(evaluate, point, direction, _DIFFERENCE_STEP)
        sizes = np.maximum(np.sqrt(squared_norms(slopes)), np.abs(measured))
        # An output that does not change at all may only be rounded, so it counts as no error.
        errors = np.nan_to_num(np.where(measured != 0, np.abs(measured - claimed) / (sizes + _TINY), 0.0))
        output = int(errors.argmax())
        if errors[output] <= _SLOPE_TOLERANCE / math.sqrt(min(len(u), _MOST_SCALED_DIM)):
            return None
        finer = _central_difference(evaluate, point, direction, _DIFFERENCE_STEP / 3)
        noise = abs(finer[output] - measured[output])
        if not noise < _REPEATABLE * abs(measured[output] - claimed[output]):
            return None
    return (
        f"The gradient disagrees with the function: along one direction it gives a slope of {claimed[output]:.4g}, "
        f"where differences give {measured[output]:.4g}. Check its signs, its order and its units."
    )


def _central_difference(evaluate: Evaluate, u: Array, direction: Array, step: float) -> Array:
    """Return the slope of each output along a unit `direction` at the one point u, from one `step` to each side."""
    ahead, behind = evaluate(u + np.outer([step, -step], direction))
    return floats((ahead - behind) / (2 * step))
