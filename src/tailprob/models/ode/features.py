"""Finding what is too short in time for a solver's steps to meet: pulses, spikes and jumps."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from tailprob.basics.arrays import Array, floats
from tailprob.models.ode.system import LEAST_STEPS

SCAN_POINTS = 2**13 + 1
_WINDOW = (SCAN_POINTS - 1) // LEAST_STEPS  # the largest step, in points of the scan
_LEAST_CHANGE = 1e-5  # of a rate's size, from one point to the next


class TimeFeatures(NamedTuple):
    """`stops` are times at which a step must end. Features that move with the inputs need a `max_step` instead."""

    stops: Array
    max_step: float


def features_in(times: Array, scans: Array, most_stops: int) -> TimeFeatures:
    """`scans` are the rates at fixed states, with the shape (set of inputs, time, state)."""
    found = [_sharp_cells(scan) for scan in np.nan_to_num(scans, posinf=0, neginf=0)]
    shown = [cells for cells in found if len(cells)]
    if not shown:
        return TimeFeatures(np.zeros(0), np.inf)
    cells = np.unique(np.concatenate(shown))
    is_fixed = len(shown) > 1 and all(np.abs(cells[:, None] - own).min(axis=1).max() <= 1 for own in shown)
    if is_fixed and 2 * len(cells) <= most_stops:
        return TimeFeatures(floats(np.union1d(times[cells], times[cells + 1])), np.inf)
    shortest = min(np.diff(own).min(initial=2 * _WINDOW) for own in shown)
    return TimeFeatures(np.zeros(0), float(shortest * (times[1] - times[0]) / 2))


def _sharp_cells(rates: Array) -> np.ndarray:
    """The middle of each short stretch over which a rate changes far faster than around it."""
    changes = np.diff(rates, axis=0) / (np.abs(rates).max(axis=0) + 1e-300)
    size = (_WINDOW, 1)
    runs = []
    for tophat in (ndimage.white_tophat, ndimage.black_tophat):
        peaks = tophat(changes, size).max(axis=1)
        is_sharp = peaks > np.maximum(_LEAST_CHANGE, ndimage.maximum_filter1d(peaks, _WINDOW) / 2)
        runs += [run for (run,) in ndimage.find_objects(ndimage.label(is_sharp)[0])]
    inner = [run for run in runs if run.stop - run.start < _WINDOW / 8]
    return np.unique(np.array([(run.start + run.stop - 1) // 2 for run in inner], np.intp))
