"""The probability of failure in one unit of time, from that in each step.

A step's hazard is H = -log(1 - p). With steps of a unit or less, a year's hazard is the sum over the steps in it. A
longer step is divided into years whose hazard grows as it does from step to step, and the error allows for that guess.
"""

from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, floats

_INTERPOLATION_ERROR = 0.1  # of the logarithm of the factor by which a year differs from the mean of its step


class Annual(NamedTuple):
    """The `probabilities` in the years that end at some times, given survival until they begin.

    `sensitivities` has the derivatives of their logarithms by those of the steps' probabilities, and `allowances` are
    the relative errors of interpolation.
    """

    probabilities: Array
    sensitivities: Array
    allowances: Array


def annual_from_steps(per_step: Array, step: float, ends: Array | None = None) -> Annual:
    """For the years that end at these times after the start, or at the end of each step.

    A year that would begin before the start is the first one instead, or the whole span scaled to a year.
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
    totals = parts.sum(axis=1)
    shares, offsets = parts / np.maximum(totals, 1e-300)[:, None], (low + high - 1) / 2
    by_hazards = shares + (shares * offsets) @ of_growths if step > 1 else shares
    probabilities = -np.expm1(-totals)
    sensitivities = _elasticity(totals)[:, None] * by_hazards / _elasticity(hazards)
    allowances = _INTERPOLATION_ERROR * np.abs((shares * offsets) @ growths)
    return Annual(floats(probabilities), floats(sensitivities), floats(allowances))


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
