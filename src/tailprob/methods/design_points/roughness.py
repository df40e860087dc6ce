"""Whether a slope says anything of g beyond the point where it was taken."""

import numpy as np

from tailprob.basics.arrays import Array, floats, unit_rows
from tailprob.errors import ConvergenceError
from tailprob.problems.counting.differences import gradient_step
from tailprob.regions.local_search import Point
from tailprob.sampling.run import Run

_CHORDS, _AGREES = floats([0.02, -0.05]), 0.2  # in standard deviations; and the share by which their slopes may differ
_LINES = 3
_GAPS = np.geomspace(0.01, 0.15, 15)  # in standard deviations: uneven, so that no ripple's period hides it
_SWING, _MOST_TURNS = 0.25, 3  # of the usual slope; and the turns by as much that kinks and bends can account for


class RoughMargin(ConvergenceError):
    """No other start and no fall-back can mend this, so it ends the run."""


def refuse_if_rough(run: Run, point: Point) -> None:
    """Two chords clear most margins. Any other is followed along a few lines, where its slope must not zigzag."""
    step = 0.0 if run.has_gradient else gradient_step(run.noise(point.u))
    centre, chords = point.u + point.depth * point.normal, _CHORDS * max(1, step / _CHORDS[0])
    # A search tends to stop on a ripple's crest, where the ripple runs across the normal. So the lines are slanted.
    sideways = run.rng.spawn(1)[0].standard_normal((_LINES, run.dim))
    sideways = unit_rows(sideways - np.outer(sideways @ point.normal, point.normal))
    ways = point.normal + np.nan_to_num(sideways)
    if point.converged and not run.noise_complaint:
        slopes = (-point.depth * point.slope - run.probe(centre + chords[:, None] * ways[:2])) / chords
        if (np.abs(slopes / point.slope - 1) < _AGREES).all():
            return
    places = np.cumsum([0, *np.maximum(_GAPS, step)])
    for way in ways:
        g = run.probe(centre + np.outer(places - np.median(places), way))
        slopes = np.diff(g[np.isfinite(g)]) / np.diff(places[np.isfinite(g)])
        if _zigzags(slopes):
            cause = run.noise_complaint or (
                f"The margin is rough: within {np.ptp(places):.1g} sd, its slope swings back and forth between "
                f"{slopes.min():.3g} and {slopes.max():.3g}."
            )
            raise RoughMargin(f'{cause} "{run.method}" needs slopes that can be trusted. Use "auto" or "subset".')


def _zigzags(slopes: Array) -> bool:
    changes = np.diff(slopes)
    swings = np.sign(changes[np.abs(changes) > _SWING * np.abs(slopes).sum() / max(len(slopes), 1)])
    return int(np.count_nonzero(np.diff(swings))) > _MOST_TURNS
