"""What a surrogate over inputs and parameters says at one value of the parameters: its worst points on a sphere."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, Indices, floats, log_normal_density, unit_rows
from tailprob.engine.surrogates.kriging import KrigingSurrogate
from tailprob.errors import InputError
from tailprob.proposals.framed import unwhitened
from tailprob.proposals.gaussian import Gaussian

_MOST_SEARCHED, _SEARCH_STEPS, _MEMORY = 32, 5, 0.3  # margins; steps; and the weight of the last direction
_LEAST_RADIUS = 0.5  # a smaller sphere gives no slope


class WorstPoints(NamedTuple):
    """For each of some `outputs` of a surrogate, the direction in which it is least on a sphere of this `radius`."""

    outputs: Indices
    directions: Array
    radius: float

    @property
    def v(self) -> Array:
        """The points, in the coordinates of the frame."""
        return self.radius * self.directions


class Slice:
    """Of the `whole` system, or of one `mode` alone. Points v are in the coordinates where the `frame` is standard."""

    def __init__(self, whole: KrigingSurrogate, mode: str | None, frame: Gaussian) -> None:
        self._whole, self._mode, self._frame = whole, mode, frame
        self._kept: Indices = np.arange(len(whole.columns)) if mode is None else whole.outputs_of_mode(mode)
        if not len(self._kept):
            raise InputError(f"The mode {mode!r} has a target, but is no part of this system. Drop that target.")

    @functools.cached_property
    def surrogate(self) -> KrigingSurrogate:
        return self._whole if self._mode is None else self._whole.only(self._kept)

    def worst_points(self, radius: float, start: WorstPoints | None = None) -> WorstPoints:
        """Where each of the nearest margins is least on a sphere (the inverse reliability problem)."""
        dim, frame = self._whole.dim, self._frame
        outputs = np.sort(np.argsort(self.all_margins(np.zeros((1, dim)))[0, self._kept])[:_MOST_SEARCHED])
        is_warm = start is not None and np.array_equal(start.outputs, outputs)
        directions = start.directions if start and is_warm else np.full((len(outputs), dim), 1e-2 / dim)
        for _ in range(_SEARCH_STEPS):
            by_u = self._whole.gradients(unwhitened(frame, radius * directions), self._kept[outputs])
            downhill = -unit_rows(unwhitened(frame, by_u) - frame.mean)
            directions = unit_rows(downhill + _MEMORY * directions)
        return WorstPoints(outputs, directions, radius)

    def reserves(self, worst: WorstPoints) -> Array:
        """The margins at those points, and that of their union. The target is met where none is negative."""
        return self.reserves_from(worst, self.all_margins(np.pad(worst.v, [(1, 0), (0, 0)])))

    def all_margins(self, v: Array) -> Array:
        """Of every mode, with the shape (points, outputs)."""
        return self._whole.predict(unwhitened(self._frame, v))[0]

    def reserves_from(self, worst: WorstPoints, margins: Array) -> Array:
        """Given all margins at the origin, and then at those points."""
        means = margins[:, self._kept]
        means[0, worst.outputs] = means[1 + np.arange(len(worst.outputs)), worst.outputs]
        if not self._whole.is_series and self._mode is None:
            return floats(self._whole.combined(means[:1]))
        on_sphere = floats(means[0, worst.outputs])
        if len(on_sphere) == 1:
            return on_sphere
        return np.append(on_sphere, _union_reserve(margins[0, self._kept[worst.outputs]], on_sphere, worst))


def _union_reserve(at_origin: Array, on_sphere: Array, worst: WorstPoints) -> float:
    """By how much the first-order index of the margins' union exceeds the radius.

    Without it a design would give each margin the same index, whatever that costs, and could not allow for one that
    no parameter moves. Each margin adds to the union what is left by the likelier one that overlaps it
    most. A margin's overlap is taken at the mean point of its own failures.
    """
    slopes = (at_origin - on_sphere) / max(worst.radius, _LEAST_RADIUS)
    is_falling = (slopes > 0) & (at_origin > 0)
    if worst.radius < _LEAST_RADIUS or is_falling.sum() < 2:
        return float(on_sphere.min())
    indices = worst.radius + on_sphere[is_falling] / slopes[is_falling]
    order = np.argsort(indices)
    indices, directions = np.minimum(indices[order], 30), worst.directions[is_falling][order]
    log_probabilities, correlations = special.log_ndtr(-indices), np.clip(directions @ directions.T, -1, 1)
    mean_depths = np.exp(log_normal_density(indices) - log_probabilities)
    overlaps = special.ndtr((correlations * mean_depths[:, None] - indices) / np.sqrt(1 - correlations**2 + 1e-6))
    log_union = special.logsumexp(log_probabilities, b=1 - np.tril(overlaps, -1).max(axis=1))
    return float(-special.ndtri_exp(min(log_union, -1e-9)) - worst.radius)
