"""Residuals that neighbouring settings pool, since a shared surrogate errs alike at them.

Each setting still has calls of its own. What those differ by from the pool, beyond their noise, is a true difference,
and goes into its error.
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


def first_counts(question: Question, indices: list[int], window: int, batch_size: int, most: int) -> Indices:
    """The calls of each of these integrals in its first round, if `window` calls make a pool and `most` may be made."""
    total = min(SHARED_RESIDUALS * window / FIRST_RESIDUALS, window * len(indices))
    if not question.is_smooth:
        total = max(total, RESIDUALS_AT_A_SETTING * len(indices))
    total = min(max(total, batch_size), most)
    # A lone call would never lie inside the failure region, so the calls are dealt in threes where they are few.
    unit = RESIDUALS_AT_A_SETTING if total < RESIDUALS_AT_A_SETTING * len(indices) else 1
    edges = np.floor(np.linspace(0.5, total // unit + 0.5, len(indices) + 1))
    return np.asarray(np.diff(edges) * unit, np.intp)


def windows_of(question: Question, indices: list[int], counts: Indices, window: int) -> dict[int, tuple[int, ...]]:
    """For each integral, the nearest ones that have `window` calls between them, itself first."""
    windows, places = {}, question.places[indices]
    for row, index in enumerate(indices):
        nearest = np.lexsort([np.arange(len(indices)) != row, squared_norms(places - places[row])])
        size = int(np.searchsorted(np.cumsum(counts[nearest]), window)) + 1
        windows[index] = tuple(indices[other] for other in nearest[:size].tolist() if counts[other] or other == row)
    return windows


def outliers(state: EngineState, indices: list[int]) -> set[int]:
    """The integrals whose own residuals are too large to use, or are unlike those of the others."""
    own = {k: correction.own_residuals for k in indices if (correction := state.integrals[k].correction) is not None}
    odd = {k for k, residuals in own.items() if not residuals.are_small or residuals.refuted_share > UNSEEN / 8}
    shifts = {k: residuals.total_shifts for k, residuals in own.items() if residuals.boundary_count and k not in odd}
    if len(shifts) < 2 * RESIDUALS_AT_A_SETTING:
        return odd
    everything = np.concatenate(list(shifts.values()))
    usual = float(np.median(everything))
    scatter = float(np.quantile(np.abs(everything - usual), 0.68))
    return odd | {k for k, values in shifts.items() if abs(values.mean() - usual) > SURE * scatter + UNSEEN / 2}


def pooled(state: EngineState, index: int, outlying: set[int]) -> Correction:
    """An integral's correction, with the residuals of those neighbours that began theirs in the same round."""
    correction = state.integrals[index].correction
    assert correction is not None
    is_alone = index in outlying or correction.own_residuals.size >= FIRST_RESIDUALS
    window = () if is_alone else state.shared.windows.get(index, ())
    others = (state.integrals[other].correction for other in window if other != index and other not in outlying)
    parts = [other.own_residuals for other in others if other is not None and other.began == correction.began]
    own, parts = correction.own_residuals, [part for part in parts if part.boundary_count]
    if not parts:
        return correction._replace(pooling=None)
    groups = [part.weighted_shifts for part in (own, *parts) if part.boundary_count]
    means, sizes = floats([group.mean() for group in groups]), floats([len(group) for group in groups])
    noise = sum(group.var() * len(group) for group in groups) / max(sizes.sum() - len(groups), 1)
    between = float(means.var() - (noise / sizes).mean())
    own_gap = (means[0] - np.average(means, weights=sizes)) ** 2 - noise / sizes[0] if own.boundary_count else 0.0
    residuals = functools.reduce(Residuals.joined, parts, own)
    return correction._replace(pooling=Pooling(residuals, len(parts) + 1, math.sqrt(max(own_gap, between, 0))))
