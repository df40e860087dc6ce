"""Finds where a target begins or ceases to be met along one parameter.

The *excess* at a value of the parameter is the reliability index there less its target, so the target is met where
the excess is 0 or more. Excesses are asked for in batches, since a batch of calls costs one round of waiting.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, floats

# This gives the excess at each of some values, or NaN where the model gave no number.
Excesses = Callable[[Sequence[float]], Array]
# An index that differs by this much across the narrowest bracket is taken to jump there.
JUMP = 0.1
# A bracket is cut into this many parts, this many times. More parts cost calls, and more times cost rounds.
_PARTS = 4
_ZOOMS = 4
# Without any crossing, the neighbourhood of the nearest value is looked at more closely this many times.
_PEAK_ZOOMS = 2


class Crossing(NamedTuple):
    """Two close values of a parameter, between which the excess changes its sign.

    Attributes
    ----------
    safe : float
        The value at which the target is met.
    unsafe : float
        The value at which it is not.
    jump : float
        The absolute difference of the index between the two.
    slope : float
        The derivative of the index by the parameter, taken across the bracket that was narrowed to these two.
    """

    safe: float
    unsafe: float
    jump: float
    slope: float


def brackets(excesses: Excesses, values: list[float], *, are_choices: bool) -> tuple[list[tuple[float, float]], float]:
    """Return the pairs of neighbours between which the excess changes its sign, and the value where it is nearest 0.

    If no sign changes, finer lists are tried about the value whose excess is nearest 0. Values whose excess is NaN are
    skipped.

    Parameters
    ----------
    excesses : callable
        Takes a list of values of the parameter, and returns an array with the excess at each.
    values : list of float
        The values to try first, in rising order.
    are_choices : bool
        Whether the parameter is discrete, so that no value between them may be tried.

    Returns
    -------
    pairs : list of tuple
        The (lower, higher) values on either side of each change of sign, from the lowest up. It may be empty.
    nearest : float
        The value of the last list tried whose excess is nearest 0.
    """
    for zoom in range(_PEAK_ZOOMS + 1):
        excess = excesses(values)
        has_number = ~np.isnan(excess)
        usable = floats(values)[has_number].tolist() or values[:1]
        excess = excess[has_number] if np.isfinite(excess).any() else np.ones(1)
        changes = np.flatnonzero(np.diff(excess >= 0)).tolist()
        nearest = int(np.abs(excess).argmin())
        if changes or are_choices or zoom == _PEAK_ZOOMS or nearest in (0, len(usable) - 1):
            break
        # The target may be met in a narrow window that lies between two values.
        values = np.linspace(usable[nearest - 1], usable[nearest + 1], 2 * _PARTS + 1).tolist()
    return [(usable[i], usable[i + 1]) for i in changes], usable[nearest]


def spread_over(choices: Sequence[float], count: int) -> list[float]:
    """Return at most `count` of the sorted `choices`, evenly spaced by their order and including both ends."""
    places = np.linspace(0, len(choices) - 1, count).round().astype(int)
    return [choices[i] for i in np.unique(places).tolist()]


def narrowed(excesses: Excesses, low: float, high: float, choices: Sequence[float] = ()) -> Crossing:
    """Narrow the interval from `low` to `high` about the lowest value at which the excess changes its sign.

    Parameters
    ----------
    excesses : callable
        Takes a list of values of the parameter, and returns an array with the excess at each.
    low, high : float
        The ends of the interval, whose excesses must differ in sign.
    choices : sequence of float
        The only values of a discrete parameter, in rising order. It is empty for a continuous parameter.

    Returns
    -------
    Crossing
        The ends of the narrowed interval. For a discrete parameter they are two neighbouring choices.
    """
    low_excess, high_excess = excesses([low, high]).tolist()
    slope = (high_excess - low_excess) / (high - low)
    for _ in range(len(choices).bit_length() or _ZOOMS):
        if choices:
            values = spread_over([choice for choice in choices if low <= choice <= high], _PARTS + 1)
        else:
            values = np.linspace(low, high, _PARTS + 1).tolist()
        excess = np.nan_to_num(excesses(values), nan=-1)  # A value without a number counts as unsafe.
        first = int(np.diff(excess >= 0).argmax())
        low, high = values[first : first + 2]
        low_excess, high_excess = excess[first : first + 2].tolist()
    safe, unsafe = (high, low) if high_excess >= 0 else (low, high)
    return Crossing(safe=safe, unsafe=unsafe, jump=abs(high_excess - low_excess), slope=slope)
