"""Quick descents along the slope of each failure mode, which reach regions too small for any probe.

Points v lie in standard normal space, and a margin is <= 0 at failure. Each margin has a few "parents". In a round they
try many moves by conditional sampling, and the points with the lowest margins become the next parents. This is several
times quicker than subset simulation, and gives no probability.
"""

import math

import numpy as np

from tailprob.basics.arrays import Array, Indices, Rng
from tailprob.engine.density import Margin

# Each margin has this many parents, and each parent tries this many moves in a round.
_PARENTS = 12
_MOVES = 24

# The steps are spread evenly on a log scale between these. Short ones enter a small region, and long ones reach it.
_SHORTEST_STEP = 0.08
_LONGEST_STEP = 0.9

# So many plain samples give the first parents.
_FIRST_SAMPLES = 400

# At most this many margins descend, the nearest to failure by their spread.
_MOST_MARGINS = 32

# A round lowers the log probability by at least about this, and the descents go on to this far under the system's.
_LOG_GAIN_OF_A_ROUND = 1.2
_LOG_BEYOND = 7.0

# However rare failure is, they end after this many rounds.
_MOST_ROUNDS = 60


def failures_downhill(rng: Rng, mode_margins: Margin, dim: int, log_probability: float) -> Array:
    """Return the failing points that the descents reach, with shape (points, dim).

    `mode_margins` gives a column for each margin to descend on. `log_probability` is a guess at the system's.
    """
    v = rng.standard_normal((_FIRST_SAMPLES, dim))
    margins = mode_margins(v)
    columns = _nearest_to_failure(margins)
    # These have a row for each margin that still descends, and in it an entry for each of its points.
    points = np.broadcast_to(v, (len(columns), *v.shape))
    values = margins[:, columns].T
    failures = [v[:0]]
    for _ in range(math.ceil(min((_LOG_BEYOND - log_probability) / _LOG_GAIN_OF_A_ROUND, _MOST_ROUNDS))):
        lowest = (np.arange(len(columns))[:, None], np.argpartition(values, _PARENTS, axis=1)[:, :_PARENTS])
        parents, parent_values = points[lowest], values[lowest]
        failures.append(parents[parent_values <= 0])
        goes_on = parent_values.min(axis=1) > 0
        if not goes_on.any():
            break
        columns, parents, parent_values = columns[goes_on], parents[goes_on], parent_values[goes_on]
        steps = _SHORTEST_STEP * (_LONGEST_STEP / _SHORTEST_STEP) ** rng.random((len(columns), _PARENTS * _MOVES, 1))
        moved = np.sqrt(1 - steps**2) * parents.repeat(_MOVES, axis=1)
        moved += steps * rng.standard_normal(moved.shape)
        moved_values = [mode_margins(batch)[:, column] for batch, column in zip(moved, columns.tolist())]
        points = np.concatenate([parents, moved], axis=1)
        values = np.concatenate([parent_values, moved_values], axis=1)
    return np.vstack(failures)


def _nearest_to_failure(margins: Array) -> Indices:
    """Return the columns of the (points, margins) `margins` that vary, and lie the fewest spreads from failure."""
    lowest, median = np.sort(margins, axis=0)[[0, len(margins) // 2]]
    varying = np.flatnonzero((lowest < median) & np.isfinite(median))
    distances = median[varying] / (median[varying] - lowest[varying])
    return varying[np.argsort(distances)[:_MOST_MARGINS]]
