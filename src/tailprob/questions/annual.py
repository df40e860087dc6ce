"""The probability of failure in one unit of time (a "year"), from the probability in each step of a service life.

A step's hazard is H = -log(1 - p). With steps of a year or less, a year's hazard is the sum over the steps in it. A
longer step is divided into years whose hazard grows as it does from step to step. A step's "growth" is the log of the
factor by which its hazard rate grows from its beginning to its end. No call shows what happens within a step, so the
error allows for each growth that the neighbouring steps suggest.

A "rise" is the change of log H from one step to the next. `hazards` and `growths` have one entry for each step.
"""

import math
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Indices, floats

# Even a steady growth is taken to be uncertain by this share of itself.
_INTERPOLATION_ERROR = 0.05

# With a renewed load, it is uncertain by this share. That load may matter little, and the last year of a step then
# takes the whole growth, which this puts two standard errors away.
_RENEWED_INTERPOLATION_ERROR = 0.5

# Two rises between steps count as one steady growth if the larger is under this many times the smaller.
_STEADY_RATIO = 2


class Annual(NamedTuple):
    """The failure probabilities in some years, each given survival until that year begins.

    Attributes
    ----------
    probabilities
        The probability in each year.
    sensitivities
        The derivatives of their logarithms by those of the steps' probabilities, with shape (years, steps).
    allowances
        The relative standard error that interpolation within a step adds to each probability.
    """

    probabilities: Array
    sensitivities: Array
    allowances: Array


def annual_from_steps(per_step: Array, step: float, ends: Array | None = None, *, is_renewed: bool = False) -> Annual:
    """Return the failure probabilities in the years that end at given times.

    Parameters
    ----------
    per_step
        The failure probability in each step, given survival until that step.
    step
        The length of a step, in years.
    ends
        The times after the start at which the years end, by default the end of each step. A year that would begin
        before the start is the first one instead, or the whole span scaled to a year.
    is_renewed
        Whether a load is drawn anew in each step. A step's loads then all meet the margin at its end, so its last year
        has its mean hazard.

    Returns
    -------
    Annual
        For each of the `ends`: the year's probability, its sensitivities to the steps, and its interpolation error.
    """
    count = len(per_step)
    if step == 1 and ends is None:
        return Annual(probabilities=per_step, sensitivities=np.eye(count), allowances=np.zeros(count))
    has_long_steps = step > 1
    edges = step * np.arange(count + 1)
    year_length = min(1.0, edges[-1])
    ends = np.maximum(edges[1:] if ends is None else ends, year_length)
    hazards = -np.log1p(-np.minimum(per_step, 1 - 1e-12))
    growths, growth_derivatives = _growths(hazards) if has_long_steps else (np.zeros(count), np.zeros((count, count)))

    # These arrays have the shape (years, steps). Positions within a step are shares of its length.
    begins_at = np.clip(((ends - year_length)[:, None] - edges[:-1]) / step, 0, 1)
    ends_at = np.clip((ends[:, None] - edges[:-1]) / step, 0, 1)
    hazard_parts = hazards * (_share_before(ends_at, growths) - _share_before(begins_at, growths)) / year_length
    offsets_from_middle = (begins_at + ends_at - 1) / 2
    offset_of_last_year = max(1 - 1 / step, 0) / 2
    if is_renewed and has_long_steps:
        share_of_last_year = 1 - _share_before(floats(1 - 1 / step), growths)
        hazard_parts = hazard_parts / (step * share_of_last_year)
        offsets_from_middle = offsets_from_middle - offset_of_last_year

    annual_hazards = hazard_parts.sum(axis=1)
    step_shares = hazard_parts / np.maximum(annual_hazards, 1e-300)[:, None]
    by_log_hazards = step_shares
    allowances = np.zeros(len(ends))
    if has_long_steps:
        by_log_hazards = step_shares + (step_shares * offsets_from_middle) @ growth_derivatives
        relative_error = _RENEWED_INTERPOLATION_ERROR if is_renewed else _INTERPOLATION_ERROR
        growth_errors = _growth_errors(hazards, growths) + relative_error * np.abs(growths)
        # At the cap, two standard errors upwards would give a year all of its step's hazard.
        allowances = step_shares @ np.minimum(offset_of_last_year * growth_errors, math.log(step) / 2)
    sensitivities = _elasticity(annual_hazards)[:, None] * by_log_hazards / _elasticity(hazards)
    return Annual(floats(-np.expm1(-annual_hazards)), floats(sensitivities), floats(allowances))


def _growth_errors(hazards: Array, growths: Array) -> Array:
    """Return each growth's error: the larger of its differences from the two rises nearest to its step.

    The error is infinite if there are not two rises. So is the first step's, which holds all that fails at once.
    """
    errors = np.full(len(hazards), np.inf)
    rises = np.diff(np.log(np.maximum(hazards, 1e-300)))
    if len(rises) < 2:
        return errors
    for k in range(1, len(hazards)):
        errors[k] = np.abs(rises[_nearest_rises(k, len(hazards))] - growths[k]).max()
    return errors


def _growths(hazards: Array) -> tuple[Array, Array]:
    """Return each step's growth, and the matrix of the growths' derivatives by the log hazards.

    A growth is the mean of the rises from and to the neighbouring steps. Where those differ much, as about one bad year
    or after the first step, which holds all that fails at once, it is the lesser. At a peak it is 0.
    """
    count = len(hazards)
    derivatives = np.zeros((count, count))
    log_hazards = np.log(np.maximum(hazards, 1e-300))
    rises = np.where((hazards[1:] > 0) & (hazards[:-1] > 0), np.diff(log_hazards), 0)
    if count > 1:
        for k in range(count):
            used = _rises_used(k, rises)
            if len(used):
                np.add.at(derivatives[k], used + 1, 1 / len(used))
                np.add.at(derivatives[k], used, -1 / len(used))
    return floats(derivatives @ log_hazards), derivatives


def _nearest_rises(k: int, count: int) -> Indices:
    """Return the numbers of the two rises nearest to step `k` of `count`. Rise j leads from step j to step j + 1."""
    if count == 2:
        return np.array([0])
    first = min(max(k - 1, 0), count - 3)
    return np.array([first, first + 1])


def _rises_used(k: int, rises: Array) -> Indices:
    """Return the numbers of the `rises` whose mean is the growth of step `k`. There are none at a peak."""
    nearest = _nearest_rises(k, len(rises) + 1)
    has_one_sign = (rises[nearest] > 0).all() or (rises[nearest] < 0).all()
    if not has_one_sign:
        return nearest[:0]
    sizes = np.abs(rises[nearest])
    is_steady = sizes.max() < _STEADY_RATIO * sizes.min()
    if not is_steady:
        return nearest[[int(sizes.argmin())]]
    # At each end of the life, the second rise only confirms that the growth is steady there.
    if k == 0:
        return nearest[:1]
    if k == len(rises):
        return nearest[-1:]
    return nearest


def _share_before(position: Array, growths: Array) -> Array:
    """Return the share of each step's hazard that lies before a `position`, which is a share of the step's length."""
    growths = np.where(np.abs(growths) < 1e-9, 1e-9, np.clip(growths, -50, 50))
    return floats(np.expm1(growths * position) / np.expm1(growths))


def _elasticity(hazards: Array) -> Array:
    """Return d log p / d log H at each hazard H, where p = 1 - exp(-H)."""
    hazards = np.clip(hazards, 1e-12, 30)
    return floats(hazards / np.expm1(hazards))
