"""Finding what is too short in time for a solver's steps to meet: pulses, spikes and jumps.

A scan is the right-hand side at a fixed state, on a fine grid of times. A cell is the interval between two
neighbouring times of that grid. A rate is one component of the right-hand side, and a feature is a short stretch of
time over which a rate changes sharply. A stop is a time at which a solver's step must end.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from tailprob.basics.arrays import Array, floats
from tailprob.models.ode.system import LEAST_STEPS

# A scan has this many times. More would find shorter pulses, at one call of the right-hand side each.
SCAN_POINTS = 2**13 + 1
# This is the solver's largest step, in cells.
_WINDOW = (SCAN_POINTS - 1) // LEAST_STEPS
# A change over one cell counts from this share of the rate's size. Less would find weaker pulses, and rounding too.
_LEAST_CHANGE = 1e-5
# A sharp stretch counts as a feature if it has fewer cells than this. The solver meets longer ones by itself.
_LONGEST_FEATURE = _WINDOW / 8


class TimeFeatures(NamedTuple):
    """What a solver must do so that it steps over no short feature.

    Attributes
    ----------
    stops
        The times at which a step must end, for features whose times are fixed.
    max_step
        The longest step, for features that move with the inputs or are too many for stops. Otherwise it is infinite.
    """

    stops: Array
    max_step: float


def features_in(times: Array, scans: Array, most_stops: int) -> TimeFeatures:
    """Return the stops, at most `most_stops`, or else the step limit that the features in these scans need.

    `scans` holds the rates at the `times` for a few sets of inputs, with shape (sets, times, state size).
    """
    cells_by_scan = [_sharp_cells(scan) for scan in np.nan_to_num(scans, posinf=0, neginf=0)]
    cells_by_scan = [cells for cells in cells_by_scan if len(cells)]
    if not cells_by_scan:
        return TimeFeatures(stops=np.zeros(0), max_step=np.inf)
    all_cells = np.unique(np.concatenate(cells_by_scan))
    # The features are fixed in time if several scans show each of them, to within one cell.
    is_fixed = len(cells_by_scan) > 1 and all(
        np.abs(all_cells[:, None] - cells).min(axis=1).max() <= 1 for cells in cells_by_scan
    )
    if is_fixed and 2 * len(all_cells) <= most_stops:
        return TimeFeatures(stops=floats(np.union1d(times[all_cells], times[all_cells + 1])), max_step=np.inf)
    shortest_gap = min(np.diff(cells).min(initial=2 * _WINDOW) for cells in cells_by_scan)
    return TimeFeatures(stops=np.zeros(0), max_step=float(shortest_gap * (times[1] - times[0]) / 2))


def _sharp_cells(rates: Array) -> np.ndarray:
    """Return the middle cell of each short stretch over which a rate changes far faster than around it.

    `rates` is one scan, with shape (times, state size).
    """
    changes = np.diff(rates, axis=0) / (np.abs(rates).max(axis=0) + 1e-300)
    stretches = []
    # The two top-hat filters keep the peaks and the dips that are narrower than the window.
    for tophat in (ndimage.white_tophat, ndimage.black_tophat):
        peaks = tophat(changes, (_WINDOW, 1)).max(axis=1)
        is_sharp = peaks > np.maximum(_LEAST_CHANGE, ndimage.maximum_filter1d(peaks, _WINDOW) / 2)
        stretch_numbers, _ = ndimage.label(is_sharp)
        stretches += [stretch for (stretch,) in ndimage.find_objects(stretch_numbers)]
    short = [stretch for stretch in stretches if stretch.stop - stretch.start < _LONGEST_FEATURE]
    return np.unique(np.array([(stretch.start + stretch.stop - 1) // 2 for stretch in short], np.intp))
