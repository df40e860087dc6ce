"""Checking and evaluating the arguments of a random field: its points, lengths, measurements, mean and sd.

A field's points are where the model needs its values. Its places are any coordinates, such as those of measurements.
Both are arrays of the shape (m, axes), whose columns are x, y and z.
"""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from tailprob.basics import checks
from tailprob.basics.arrays import Array, floats
from tailprob.basics.formula import Formula
from tailprob.errors import InputError

AXES = ("x", "y", "z")
# A quantity that may vary in space: a number, a formula, a value for each point, or a function of the coordinates.
InSpace = float | str | ArrayLike | Callable[..., ArrayLike]


def checked_places(name: str, coordinates: Any) -> Array:
    """Return the coordinates with the shape (m, axes), or raise a message that calls them `name`."""
    places = checks.number_array(name, np.c_[coordinates], 2)
    if places.shape[1] > len(AXES):
        raise InputError(f"{name} needs one row a point and 1 to 3 columns, but has shape {places.shape}.")
    return places


def checked_lengths(length: Any, axes: int) -> Array:
    """Return the positive correlation lengths: one for all the axes, or one for each."""
    lengths = floats([checks.positive("length", one) for one in (length if np.ndim(length) else [length])])
    if len(lengths) not in (1, axes):
        raise InputError(f"length is one number, or one for each of the points' {axes} axes, but has {len(lengths)}.")
    return lengths


def checked_measurements(measured: Any, measurement_sd: Any, axes: int) -> tuple[Array, Array, Array]:
    """Return the places, the values and the error sds of a field's measurements.

    `measured` is the pair (places, values), and each place has `axes` coordinates. `measurement_sd` is one number or
    one for each value, and the returned sds have that same length.
    """
    if not isinstance(measured, Sequence) or len(measured) != 2:
        raise InputError("measured is a pair (places, values).")
    places = checked_places("The measured places", measured[0])
    values = checks.number_array("measured", measured[1], 1)
    if places.shape != (len(values), axes):
        raise InputError(
            f"{len(values)} measured values need places of shape {(len(values), axes)}, not {places.shape}."
        )
    errors = checks.number_array("measurement_sd", np.atleast_1d(measurement_sd), 1)
    if len(errors) not in (1, len(values)) or errors.min() < 0:
        raise InputError("measurement_sd is 0 or more: one number, or one for each measurement.")
    return places, values, errors


def box_corners(points: Array, box: Any) -> Array:
    """Return the lower and upper corner of `box`, or by default of the points, with the shape (2, axes)."""
    if box is None:
        box = [points.min(axis=0), points.max(axis=0)]
    corners = checks.number_array("box", np.c_[box], 2)
    if corners.shape != (2, points.shape[1]) or (corners[1] <= corners[0]).any():
        raise InputError("The field needs an extent along every axis: drop a constant coordinate, or give box.")
    if (points < corners[0] - 1e-12).any() or (points > corners[1] + 1e-12).any():
        raise InputError("box must be a lower and an upper corner that enclose all the points.")
    return corners


def values_at(name: str, quantity: InSpace, places: Array, points: Array) -> Array:
    """Return the field's mean or sd, as `name` says, at each of the `places`.

    Parameters
    ----------
    name : {"mean", "sd"}
        What messages call the quantity.
    quantity : float, str, array_like or callable
        A number, a formula or a function of the coordinates, or an array with one value for each of the `points`.
    places : ndarray of shape (k, axes)
        Where the values are wanted. If `quantity` is an array, each place must be one of the `points`.
    points : ndarray of shape (m, axes)
        The field's points.

    Returns
    -------
    ndarray of shape (k,)
        The value at each place.
    """
    coordinates = dict(zip(AXES, places.T))
    if isinstance(quantity, str):
        quantity = Formula(quantity, coordinates)
    with np.errstate(all="ignore"):
        values: Any = _called(quantity, coordinates) if callable(quantity) else quantity
    if not np.ndim(values):
        return np.full(len(places), checks.finite_number(name, values))
    values = checks.number_array(f"The field's {name}", values, 1)
    if len(values) != len(places if callable(quantity) else points):
        raise InputError(f"The field's {name} has {len(values):,} values, where it needs one for each point.")
    if callable(quantity) or places is points:
        return floats(values)
    distances, nearest = KDTree(points).query(places)
    if distances.max() > 1e-9 * np.abs(points).max():
        raise InputError(f"An array gives no {name} at a measurement between the points. Give a formula or a function.")
    return floats(values[nearest])


def _called(function: Callable[..., ArrayLike], coordinates: dict[str, Array]) -> ArrayLike:
    """Call a function of the coordinates in the way that its arguments suggest.

    Arguments named x, y or z get those coordinates. A single other argument gets all of them as one array, and
    several get them in order.

    `coordinates` maps "x", and "y" and "z" where they exist, to an array with an entry for each place.
    """
    if isinstance(function, Formula):
        return floats(function.evaluate(coordinates))
    names = list(inspect.signature(function).parameters)
    columns = list(coordinates.values())
    if set(names) <= coordinates.keys():
        return function(**{name: coordinates[name] for name in names})
    if len(names) == 1 and len(columns) > 1:
        return function(np.column_stack(columns))
    return function(*columns)


def in_words(quantity: InSpace) -> str:
    """Return `quantity`, a field's mean or sd, for its description: the number, the formula, or "varying"."""
    if isinstance(quantity, str):
        return quantity
    if callable(quantity) or np.ndim(quantity):
        return getattr(quantity, "text", "varying")
    return f"{floats(quantity):g}"
