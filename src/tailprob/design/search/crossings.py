"""Where along one line of designs a target begins or ceases to be met."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, floats

Excesses = Callable[[Sequence[float]], Array]  # of the index over its target, at these values
_PARTS, _ZOOMS, _PEAK_ZOOMS = 4, 4, 2  # that a bracket is cut into, and how often
JUMP = 0.1  # in the index, across the last bracket


class Crossing(NamedTuple):
    """The target is met at `safe`, and not at `unsafe` close by. The index differs by `jump`, and has this `slope`."""

    safe: float
    unsafe: float
    jump: float
    slope: float


def brackets(excesses: Excesses, values: list[float], *, are_choices: bool) -> tuple[list[tuple[float, float]], float]:
    """The neighbours between which the excess changes its sign, and the value at which it is nearest to 0."""
    for zoom in range(_PEAK_ZOOMS + 1):
        found = excesses(values)
        known = floats(values)[~np.isnan(found)].tolist() or values[:1]
        found = found[~np.isnan(found)] if np.isfinite(found).any() else np.ones(1)
        changes, nearest = np.flatnonzero(np.diff(found >= 0)).tolist(), int(np.abs(found).argmin())
        if changes or are_choices or zoom == _PEAK_ZOOMS or nearest in (0, len(known) - 1):
            break
        # The top of a window may lie between two values.
        values = np.linspace(known[nearest - 1], known[nearest + 1], 2 * _PARTS + 1).tolist()
    return [(known[i], known[i + 1]) for i in changes], known[nearest]


def spread_over(choices: Sequence[float], count: int) -> list[float]:
    """At most so many, evenly by their order, with both ends."""
    return [choices[i] for i in np.unique(np.linspace(0, len(choices) - 1, count).round().astype(int)).tolist()]


def narrowed(excesses: Excesses, low: float, high: float, choices: Sequence[float] = ()) -> Crossing:
    """Among `choices`, down to two neighbours."""
    below, above = excesses([low, high]).tolist()
    slope = (above - below) / (high - low)
    for _ in range(len(choices).bit_length() or _ZOOMS):
        between = [choice for choice in choices if low <= choice <= high]
        values = spread_over(between, _PARTS + 1) if choices else np.linspace(low, high, _PARTS + 1).tolist()
        found = np.nan_to_num(excesses(values), nan=-1)
        first = int(np.diff(found >= 0).argmax())
        (low, high), (below, above) = values[first : first + 2], found[first : first + 2].tolist()
    safe, unsafe = (high, low) if above >= 0 else (low, high)
    return Crossing(safe, unsafe, abs(above - below), slope)
