"""A test of whether the slope of the limit state g says anything beyond the point where it was taken.

On a rippled or noisy g, a search converges to some ripple, and FORM would report it with no sign of trouble. Distances
are in standard deviations.

The `run` calls g within a budget. A `point` is where a search for a design point ended. It holds its u in standard
normal space, its unit normal into failure, its slope, which is the gradient's length, and the depth into failure at
which g must be read if another failure mode hides it on the safe side.
"""

import numpy as np

from tailprob.basics.arrays import Array, floats, unit_rows
from tailprob.errors import ConvergenceError
from tailprob.problems.counting.differences import gradient_step
from tailprob.regions.local_search import Point
from tailprob.sampling.run import Run

# The quick test reads g at these signed distances from the point.
_CHORD_LENGTHS = floats([0.02, -0.05])
# It is passed if the slopes of both chords are within this share of the gradient's.
_SLOPE_TOLERANCE = 0.2
# The full test follows this many lines through the point.
_LINES = 3
# It reads g with these gaps along a line. They are uneven, so that no ripple's period hides it.
_GAPS = np.geomspace(0.01, 0.15, 15)
# A change of slope counts as a swing if it is over this share of the mean absolute slope.
_SWING = 0.25
# Kinks and bends can account for this many reversals of the swings along a line.
_MOST_REVERSALS = 3


class RoughMargin(ConvergenceError):
    """The limit state is too rough for slopes. No other start and no fall-back can mend this, so it ends the run."""


def refuse_if_rough(run: Run, point: Point) -> None:
    """Raise RoughMargin if the slope of g zigzags near the point where a search ended.

    Two chords clear most limit states, at two calls. Any other is followed along a few lines.
    """
    step = 0.0 if run.has_gradient else gradient_step(run.noise(point.u))
    centre = point.u + point.depth * point.normal
    # A search tends to stop on a ripple's crest, where the ripple runs across the normal. So the lines are slanted.
    sideways = run.rng.spawn(1)[0].standard_normal((_LINES, run.dim))
    sideways = unit_rows(sideways - np.outer(sideways @ point.normal, point.normal))
    directions = point.normal + np.nan_to_num(sideways)

    # `noise_complaint` is a text that is set once g has proved noisy. The quick test is then skipped.
    if point.converged and not run.noise_complaint:
        lengths = _CHORD_LENGTHS * max(1, step / _CHORD_LENGTHS[0])
        g_at_centre = -point.depth * point.slope
        chord_slopes = (g_at_centre - run.probe(centre + lengths[:, None] * directions[:2])) / lengths
        if (np.abs(chord_slopes / point.slope - 1) < _SLOPE_TOLERANCE).all():
            return

    positions = np.cumsum([0, *np.maximum(_GAPS, step)])
    for direction in directions:
        g = run.probe(centre + np.outer(positions - np.median(positions), direction))
        is_finite = np.isfinite(g)
        slopes = np.diff(g[is_finite]) / np.diff(positions[is_finite])
        if _zigzags(slopes):
            cause = run.noise_complaint or (
                f"The margin is rough: within {np.ptp(positions):.1g} sd, its slope swings back and forth between "
                f"{slopes.min():.3g} and {slopes.max():.3g}."
            )
            raise RoughMargin(f'{cause} "{run.method}" needs slopes that can be trusted. Use "auto" or "subset".')


def _zigzags(slopes: Array) -> bool:
    """Return whether these successive slopes swing up and down more often than kinks and bends explain."""
    changes = np.diff(slopes)
    least_swing = _SWING * np.abs(slopes).sum() / max(len(slopes), 1)
    swing_signs = np.sign(changes[np.abs(changes) > least_swing])
    return int(np.count_nonzero(np.diff(swing_signs))) > _MOST_REVERSALS
