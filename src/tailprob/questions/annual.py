"""The probability of failure in one unit of time, from that in each step.

A step's hazard is H = -log(1 - p). With steps of a unit or less, a year's hazard is the sum over the steps in it. A
longer step is divided into years whose hazard grows as it does from step to step. No call shows what happens within a
step, so the error allows for each growth that the neighbouring steps suggest.
"""

import math
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, floats

_INTERPOLATION_ERROR = 0.05  # of the logarithm of the factor by which a year differs from the mean of its step


class Annual(NamedTuple):
    """The `probabilities` in the years that end at some times, given survival until they begin.

    `sensitivities` has the derivatives of their logarithms by those of the steps' probabilities, and `allowances` are
    the relative errors of interpolation.
    """

    probabilities: Array
    sensitivities: Array
    allowances: Array


def annual_from_steps(per_step: Array, step: float, ends: Array | None = None, *, is_renewed: bool = False) -> Annual:
    """For the years that end at these times after the start, or at the end of each step.

    A year that would begin before the start is the first one instead, or the whole span scaled to a year.
    Where a load `is_renewed`, a step's loads all meet the margin at its end, so its last year has its mean hazard.
    """
    count = len(per_step)
    if step == 1 and ends is None:
        return Annual(per_step, np.eye(count), np.zeros(count))
    edges = step * np.arange(count + 1)
    length = min(1.0, edges[-1])
    ends = np.maximum(edges[1:] if ends is None else ends, length)
    hazards = -np.log1p(-np.minimum(per_step, 1 - 1e-12))
    growths, of_growths = _growths(hazards) if step > 1 else (np.zeros(count), np.zeros((count, count)))
    # The part of each step that each year takes, as shares of the step's length from its beginning.
    low, high = (np.clip((times[:, None] - edges[:-1]) / step, 0, 1) for times in (ends - length, ends))
    parts = hazards * (_share_before(high, growths) - _share_before(low, growths)) / length
    middles, last_middle = (low + high - 1) / 2, max(1 - 1 / step, 0) / 2
    if is_renewed and step > 1:
        parts, middles = parts / (step * (1 - _share_before(floats(1 - 1 / step), growths))), middles - last_middle
    totals = parts.sum(axis=1)
    shares = parts / np.maximum(totals, 1e-300)[:, None]
    by_hazards = shares + (shares * middles) @ of_growths if step > 1 else shares
    probabilities = -np.expm1(-totals)
    sensitivities = _elasticity(totals)[:, None] * by_hazards / _elasticity(hazards)
    allowances = np.zeros(len(ends))
    if step > 1:
        # A renewed load may matter little, and the last year then takes the whole growth: two errors away.
        errors = _growth_errors(hazards, growths) + (0.5 if is_renewed else _INTERPOLATION_ERROR) * np.abs(growths)
        # Two errors up, a year would have all of its step's hazard.
        allowances = shares @ np.minimum(last_middle * errors, math.log(step) / 2)
    return Annual(floats(probabilities), floats(sensitivities), floats(allowances))


def _growth_errors(hazards: Array, growths: Array) -> Array:
    """How far each step's growth is from the nearest two rises between steps. Without two, it is unknown.

    The first step's is unknown too, since that step holds all that fails at once.
    """
    errors = np.full(len(hazards), np.inf)
    rises = np.diff(np.log(np.maximum(hazards, 1e-300)))
    for k in range(1, len(hazards) if len(hazards) > 2 else 0):
        nearest = rises[min(k, len(rises) - 1) - 1 :][:2]
        errors[k] = np.abs(nearest - growths[k]).max()
    return errors


def _growths(hazards: Array) -> tuple[Array, Array]:
    """The logarithm of the factor by which the hazard grows within each step, and its derivatives by the log hazards.

    It is the mean of the growths from and to the neighbours. Where those differ much, as about one bad year or after
    the first step, which holds all that fails at once, it is the lesser; and none at a peak.
    """
    count = len(hazards)
    derivatives, logs = np.zeros((count, count)), np.log(np.maximum(hazards, 1e-300))
    rises = np.where((hazards[1:] > 0) & (hazards[:-1] > 0), np.diff(logs), 0)
    for k in range(count if count > 1 else 0):
        # At each end, the two nearest rises say whether the growth is steady there.
        sides = np.unique(np.clip([k - 1, k] if 0 < k < count - 1 else [k - 2, k - 1] if k else [0, 1], 0, count - 2))
        sizes = np.abs(rises[sides])
        if (rises[sides] > 0).all() or (rises[sides] < 0).all():
            is_steady = sizes.max() < 2 * sizes.min()
            used = sides[[sizes.argmin()]] if not is_steady else sides if 0 < k < count - 1 else sides[[-1 if k else 0]]
            np.add.at(derivatives[k], used + 1, 1 / len(used))
            np.add.at(derivatives[k], used, -1 / len(used))
    return floats(derivatives @ logs), derivatives


def _share_before(position: Array, growths: Array) -> Array:
    """The share of a step's hazard that lies before this share of its length."""
    growths = np.where(np.abs(growths) < 1e-9, 1e-9, np.clip(growths, -50, 50))
    return floats(np.expm1(growths * position) / np.expm1(growths))


def _elasticity(hazards: Array) -> Array:
    """d log p / d log H."""
    hazards = np.clip(hazards, 1e-12, 30)
    return floats(hazards / np.expm1(hazards))
