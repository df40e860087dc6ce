"""What a surrogate over inputs and parameters says at one value of the parameters: its worst points on a sphere."""

import functools
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Indices, floats, unit_rows
from tailprob.engine.surrogates.kriging import KrigingSurrogate
from tailprob.errors import InputError
from tailprob.proposals.framed import unwhitened
from tailprob.proposals.gaussian import Gaussian

_MOST_SEARCHED, _SEARCH_STEPS, _MEMORY = 32, 5, 0.3  # margins; steps; and the weight of the last direction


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
        """The margins at those points. The target is met where none is negative."""
        return self.reserves_from(worst, self.all_margins(np.pad(worst.v, [(1, 0), (0, 0)])))

    def all_margins(self, v: Array) -> Array:
        """Of every mode, with the shape (points, outputs)."""
        return self._whole.predict(unwhitened(self._frame, v))[0]

    def reserves_from(self, worst: WorstPoints, margins: Array) -> Array:
        """Given all margins at the origin, and then at those points."""
        means = margins[:, self._kept]
        means[0, worst.outputs] = means[1 + np.arange(len(worst.outputs)), worst.outputs]
        is_series = self._whole.is_series or self._mode is not None
        return floats(means[0, worst.outputs] if is_series else self._whole.combined(means[:1]))
