"""Pools the residuals of neighbouring settings, since a surrogate that they share errs alike at them.

A setting is one set of values of the model's parameters. A residual is the true margin less the predicted one, and its
"shift" is the log factor by which it would change the probability. Each setting still has calls of its own. What their
mean shift differs by from the pool's, beyond its noise, is a true difference and goes into that setting's error.

`question` defines the integrals, which are the probabilities to estimate, and `indices` names some of them. `state` is
the progress of the whole run. A "correction" estimates the probability from the surrogate's errors at a few fresh calls
on its boundary. Neighbours are integrals that lie close in `question.places`. An integral's "window" is the group of
neighbours that it pools with; the argument `window` is the number of calls that such a group should have.
"""

import functools
import math

import numpy as np

from tailprob.basics.arrays import Indices, floats, squared_norms
from tailprob.engine.estimators.correction import Correction, Pooling
from tailprob.engine.estimators.residuals import Residuals
from tailprob.engine.question import Question
from tailprob.engine.state import EngineState
from tailprob.engine.tuning import FIRST_RESIDUALS, RESIDUALS_AT_A_SETTING, SHARED_RESIDUALS, UNSEEN
from tailprob.regions.tuning import SURE

# This quantile of the absolute deviations is the standard deviation of a normal, and a few outliers do not move it.
_ONE_SIGMA_QUANTILE = 0.68


def first_counts(question: Question, indices: list[int], window: int, batch_size: int, most: int) -> Indices:
    """Return the number of calls in the first round of each of these integrals' corrections.

    Parameters
    ----------
    question
        The question that the integrals belong to.
    indices
        The integrals' indices.
    window
        The number of calls that make up one pool.
    batch_size, most
        The least and the most calls for all the integrals together.
    """
    # A usual pool of FIRST_RESIDUALS calls gives SHARED_RESIDUALS in all, and a larger pool more in proportion.
    total = min(SHARED_RESIDUALS * window / FIRST_RESIDUALS, window * len(indices))
    if not question.is_smooth:
        total = max(total, RESIDUALS_AT_A_SETTING * len(indices))
    total = min(max(total, batch_size), most)
    # A lone call would never lie inside the failure region, so the calls are dealt in threes where they are few.
    unit = RESIDUALS_AT_A_SETTING if total < RESIDUALS_AT_A_SETTING * len(indices) else 1
    edges = np.floor(np.linspace(0.5, total // unit + 0.5, len(indices) + 1))
    return np.asarray(np.diff(edges) * unit, np.intp)


def windows_of(question: Question, indices: list[int], counts: Indices, window: int) -> dict[int, tuple[int, ...]]:
    """Return for each integral the nearest ones that have `window` calls between them, with itself first.

    `counts` has the number of calls of each integral in `indices`.
    """
    places = question.places[indices]
    windows = {}
    for row, index in enumerate(indices):
        # The sort is by distance, and puts the integral itself before others at the same place.
        nearest = np.lexsort([np.arange(len(indices)) != row, squared_norms(places - places[row])])
        size = int(np.searchsorted(np.cumsum(counts[nearest]), window)) + 1
        windows[index] = tuple(indices[other] for other in nearest[:size].tolist() if counts[other] or other == row)
    return windows


def outliers(state: EngineState, indices: list[int]) -> set[int]:
    """Return those of these integrals whose own residuals are too large to use, or are unlike the others'.

    They are unlike if their mean shift differs from the median of all shifts by over SURE robust standard deviations,
    plus a fixed allowance of UNSEEN / 2.
    """
    outlying = set[int]()
    shifts = {}
    for index in indices:
        correction = state.integrals[index].correction
        if correction is None:
            continue
        residuals = correction.unpooled_residuals
        if not residuals.are_small or residuals.refuted_share > UNSEEN / 8:
            outlying.add(index)
        elif residuals.boundary_count:
            shifts[index] = residuals.total_shifts
    if len(shifts) < 2 * RESIDUALS_AT_A_SETTING:
        # So few settings do not show what is usual.
        return outlying
    all_shifts = np.concatenate(list(shifts.values()))
    usual_shift = float(np.median(all_shifts))
    scatter = float(np.quantile(np.abs(all_shifts - usual_shift), _ONE_SIGMA_QUANTILE))
    largest_gap = SURE * scatter + UNSEEN / 2
    return outlying | {index for index, values in shifts.items() if abs(values.mean() - usual_shift) > largest_gap}


def pooled(state: EngineState, index: int, outlying: set[int]) -> Correction:
    """Return the correction of integral `index`, with the residuals of its neighbours pooled into it.

    Only neighbours that began their corrections in the same round take part, and none that is `outlying`. An integral
    that is outlying itself, or has enough calls of its own, pools with none.
    """
    correction = state.integrals[index].correction
    assert correction is not None
    unpooled = correction.unpooled_residuals
    is_alone = index in outlying or unpooled.size >= FIRST_RESIDUALS
    window = () if is_alone else state.shared.windows.get(index, ())
    others = (state.integrals[other].correction for other in window if other != index and other not in outlying)
    neighbours = [other.unpooled_residuals for other in others if other is not None and other.began == correction.began]
    neighbours = [residuals for residuals in neighbours if residuals.boundary_count]
    if not neighbours:
        return correction._replace(pooling=None)
    together = functools.reduce(Residuals.joined, neighbours, unpooled)
    return correction._replace(pooling=Pooling(together, len(neighbours) + 1, _pooling_cv(unpooled, neighbours)))


def _pooling_cv(unpooled: Residuals, neighbours: list[Residuals]) -> float:
    """Return the error that pooling adds to one setting, by an analysis of variance of the settings' shifts.

    It is the larger of the true spread between the settings and this setting's true gap from their mean.

    `unpooled` has this setting's residuals, and `neighbours` has those of each other setting in its pool.
    """
    groups = [residuals.weighted_shifts for residuals in (unpooled, *neighbours) if residuals.boundary_count]
    means = floats([group.mean() for group in groups])
    sizes = floats([len(group) for group in groups])
    variance_within = sum(group.var() * len(group) for group in groups) / max(sizes.sum() - len(groups), 1)
    variance_between = float(means.var() - (variance_within / sizes).mean())
    squared_gap = 0.0
    if unpooled.boundary_count:
        squared_gap = (means[0] - np.average(means, weights=sizes)) ** 2 - variance_within / sizes[0]
    return math.sqrt(max(squared_gap, variance_between, 0))
