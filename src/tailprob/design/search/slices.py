"""A surrogate over inputs and parameters at one design, and its worst points on a sphere.

To first order, a margin has a reliability index of at least r if it is not negative anywhere on the sphere |v| = r
(Tu, Choi and Park 1999). Its least value there is called its *reserve*. The coordinates v are standard normal given
any evidence, and a margin is a limit state's value, which is <= 0 at failure.

A *design* gives a value to each parameter. The *surrogate* is a cheap fit to the model's margins, each of which is one
of its `outputs`. A *mode* is a named way to fail, with one margin or several. A system's *gate* combines its modes'
margins into one, as the least of them does in a series system.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, Indices, floats, log_normal_density, unit_rows
from tailprob.engine.surrogates.kriging import KrigingSurrogate
from tailprob.errors import InputError
from tailprob.proposals.framed import unwhitened
from tailprob.proposals.gaussian import Gaussian

# Worst points are found for at most this many margins, the least at the origin first. More would slow every step.
_MOST_MARGINS = 32
# A search takes this many steps. Few are enough, since the next search starts where it ended.
_SEARCH_STEPS = 5
# Each step keeps this much of the last direction, which damps oscillation and slows convergence.
_DAMPING = 0.3
# A search without a start begins this near the origin.
_COLD_START = 1e-2
# A sphere smaller than this gives no usable slope of a margin.
_LEAST_RADIUS = 0.5
# A first-order index is capped here, where its margin no longer matters to a union.
_LARGEST_INDEX = 30
# A log probability is kept under this, so that its index is finite.
LARGEST_LOG_PROBABILITY = -1e-9


class WorstPoints(NamedTuple):
    """The points on a sphere at which each of k margins is least.

    Attributes
    ----------
    outputs : ndarray of shape (k,)
        The margins' places among those of the system or the mode.
    directions : ndarray of shape (k, dim)
        The unit vector to each one's worst point.
    radius : float
        The sphere's radius, in standard deviations.
    """

    outputs: Indices
    directions: Array
    radius: float

    @property
    def v(self) -> Array:
        """The worst points, with shape (k, dim)."""
        return self.radius * self.directions

    @property
    def origin_and_points(self) -> Array:
        """The origin followed by the worst points, with shape (1 + k, dim)."""
        return np.vstack([np.zeros(self.directions.shape[1]), self.v])


class SurrogateSlice:
    """The surrogate's margins as functions of the inputs, at one design.

    Parameters
    ----------
    whole : KrigingSurrogate
        The surrogate of all the system's margins at that design.
    mode : str or None
        The one mode whose margins count, or None for the whole system.
    frame : Gaussian
        The Gaussian in standard normal space that is standard in the coordinates v.
    """

    def __init__(self, whole: KrigingSurrogate, mode: str | None, frame: Gaussian) -> None:
        self._whole = whole
        self._mode = mode
        self._frame = frame
        self._outputs: Indices = np.arange(len(whole.columns)) if mode is None else whole.outputs_of_mode(mode)
        if not len(self._outputs):
            raise InputError(f"The mode {mode!r} has a target, but is no part of this system. Drop that target.")

    @functools.cached_property
    def surrogate(self) -> KrigingSurrogate:
        """The surrogate of only the margins that count."""
        return self._whole if self._mode is None else self._whole.only(self._outputs)

    def worst_points(self, radius: float, start: WorstPoints | None = None) -> WorstPoints:
        """Return where each margin is least on the sphere of this `radius`, which is the inverse reliability problem.

        At such a point the margin's gradient points at the origin, so each step turns towards the steepest descent. Of
        many margins, only those that are least at the origin are searched. `start` is the result of an earlier search,
        from which this one goes on if it is for the same margins.

        `start` may be None, and the search then begins near the origin. The result has a unit direction for each margin
        that was searched.
        """
        dim = self._whole.dim
        frame = self._frame
        at_origin = self.all_margins(np.zeros((1, dim)))[0, self._outputs]
        outputs = np.sort(np.argsort(at_origin)[:_MOST_MARGINS])
        if start is not None and np.array_equal(start.outputs, outputs):
            directions = start.directions
        else:
            directions = np.full((len(outputs), dim), _COLD_START / dim)
        for _ in range(_SEARCH_STEPS):
            gradients_in_u = self._whole.gradients(unwhitened(frame, radius * directions), self._outputs[outputs])
            # The frame's linear map is symmetric, so it also takes gradients from u to v.
            gradients_in_v = unwhitened(frame, gradients_in_u) - frame.mean
            directions = unit_rows(-unit_rows(gradients_in_v) + _DAMPING * directions)
        return WorstPoints(outputs, directions, radius)

    def all_margins(self, v: Array) -> Array:
        """Return the predicted margins of every mode at the points v, with shape (points, outputs).

        v has the shape (points, dim). The margins are those of the whole system, even if only one mode counts here.
        """
        return self._whole.unrounded_means(unwhitened(self._frame, v))

    def reserves(self, worst: WorstPoints) -> Array:
        """Return each margin's value at its point in `worst`, and then their union's reserve if there are several.

        The design meets its target if none is negative. A system that is not in series has one reserve only.
        """
        return self.reserves_from(worst, self.all_margins(worst.origin_and_points))

    def reserves_from(self, worst: WorstPoints, margins: Array) -> Array:
        """Return the reserves, given the `margins` of every mode at the origin and then at the worst points.

        A system that is not in series has one reserve: its gate applied to each margin's worst value.

        `margins` has the shape (1 + k, outputs) for the k points in `worst`.
        """
        # These are the columns of the margins that count: those of the one mode, or all.
        counted = margins[:, self._outputs]
        # The first row becomes each margin's worst value, or stays its value at the origin if it was not searched.
        counted[0, worst.outputs] = counted[1 + np.arange(len(worst.outputs)), worst.outputs]
        if not self._whole.is_series and self._mode is None:
            return floats(self._whole.combined(counted[:1]))
        on_sphere = floats(counted[0, worst.outputs])
        if len(on_sphere) == 1:
            return on_sphere
        at_origin = margins[0, self._outputs[worst.outputs]]
        return np.append(on_sphere, _union_reserve(at_origin, on_sphere, worst))


def _union_reserve(at_origin: Array, on_sphere: Array, worst: WorstPoints) -> float:
    """Return by how much the first-order index of the union of k margins exceeds the sphere's radius.

    `at_origin` and `on_sphere` hold each margin's value there and at its worst point, with shape (k,).

    Without this reserve, a design would give each margin the same index whatever that costs, and could not allow for
    one that no parameter moves. The union's probability is the sum of the margins' probabilities, each reduced by
    the largest share of it that one likelier margin covers too. That share is the chance that the likelier margin
    fails, taken at the mean point of the rarer one's failures.
    """
    slopes = (at_origin - on_sphere) / max(worst.radius, _LEAST_RADIUS)
    is_falling = (slopes > 0) & (at_origin > 0)
    if worst.radius < _LEAST_RADIUS or is_falling.sum() < 2:
        return float(on_sphere.min())
    indices = worst.radius + on_sphere[is_falling] / slopes[is_falling]
    likeliest_first = np.argsort(indices)
    indices = np.minimum(indices[likeliest_first], _LARGEST_INDEX)
    directions = worst.directions[is_falling][likeliest_first]
    log_probabilities = special.log_ndtr(-indices)
    correlations = np.clip(directions @ directions.T, -1, 1)
    mean_depths = np.exp(log_normal_density(indices) - log_probabilities)
    # Entry (i, j) is the chance that margin j fails at the mean depth of margin i's failures.
    conditional_sds = np.sqrt(1 - correlations**2 + 1e-6)  # The small term keeps parallel margins from giving 0.
    overlaps = special.ndtr((correlations * mean_depths[:, None] - indices) / conditional_sds)
    uncovered_shares = 1 - np.tril(overlaps, -1).max(axis=1)
    log_union = special.logsumexp(log_probabilities, b=uncovered_shares)
    return float(-special.ndtri_exp(min(log_union, LARGEST_LOG_PROBABILITY)) - worst.radius)
