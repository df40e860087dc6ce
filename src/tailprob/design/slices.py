"""What a surrogate over inputs and parameters says at one value of the parameters."""

import math
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Indices, Mask, Rng, floats, unit_rows
from tailprob.conditioning.frames import unwhitened
from tailprob.design.space import Point, Space
from tailprob.methods.auto.prediction import Prediction
from tailprob.methods.auto.surrogate import Surrogate
from tailprob.methods.auto.tuning import USUAL_CV
from tailprob.proposals.base import Mixture, StandardNormal
from tailprob.proposals.gaussian import Gaussian

_MOST_SEARCHED, _SEARCH_STEPS, _MEMORY = 32, 5, 0.3  # margins; steps; and the weight of the last direction
_DRAWS, _USUAL_ROUNDS, _MOST_ROUNDS = 4000, 6, 100  # of a surrogate's own integral
_PRECISION = 0.3  # its error, over the target
_COMMON = math.log(0.01)


class Slice(Surrogate):
    """Of the whole system, or of one `mode` alone. With a `frame`, it takes the coordinates where that is standard."""

    def __init__(self, whole: Surrogate, space: Space, point: Point, mode: str | None, frame: Gaussian | None) -> None:
        self._frame = frame
        self.system, self.process, self._space, self.point = whole.system, whole.process, space, point
        self.is_series, self._kept = whole.is_series or mode is not None, np.arange(len(whole.columns))
        if mode is not None and whole.system is not None:
            own = whole.system.elements(whole.system.names.index(mode))
            self._kept = np.flatnonzero((whole.columns >= own.start) & (whole.columns < own.stop))
        self.columns = whole.columns[self._kept]

    @property
    def dim(self) -> int:
        return int(self._space.at(self.point).dim)

    def leading(self) -> Array:
        axes, sizes, _ = np.linalg.svd(super().leading()[: self.dim], full_matrices=False)
        return floats(axes[:, sizes > 0.1])

    def predict(self, u: Array, outputs: Indices | None = None) -> tuple[Array, Array]:
        if outputs is not None:
            return self.process.predict(self._coordinates(u), self._kept[outputs])
        means, sds = self.process.predict(self._coordinates(u))
        return means[:, self._kept], sds[:, self._kept]

    def means(self, u: Array) -> Array:
        return self.process.means(self._coordinates(u))[:, self._kept]

    def gradients(self, u: Array, outputs: Indices) -> Array:
        gradients = self.process.gradients(self._coordinates(u), self._kept[outputs])
        if self._frame is None:
            return self._space.pull_back(u, self.point, gradients)
        by_u = self._space.pull_back(unwhitened(self._frame, u), self.point, gradients)
        return unwhitened(self._frame, by_u) - self._frame.mean

    def _coordinates(self, u: Array) -> Array:
        return self._space.coordinates(u if self._frame is None else unwhitened(self._frame, u), self.point)

    def verdicts(self, u: Array) -> Mask:
        """Whether the system fails, and then whether each mode does, if it has any."""
        means = self.predict(u)[0]
        fails = self.combined(means)[:, None] <= 0
        if self.system is None or not self.system.has_modes:
            return fails
        return np.hstack([fails, self.system.modes(self.spread_out(means)) <= 0])

    def worst_points(self, radius: float, start: "WorstPoints | None" = None) -> "WorstPoints":
        """Where each of the nearest margins is least on a sphere (the inverse reliability problem)."""
        outputs = np.sort(np.argsort(self.predict(np.zeros((1, self.dim)))[0][0])[:_MOST_SEARCHED])
        is_warm = start is not None and np.array_equal(start.outputs, outputs)
        directions = start.directions if start and is_warm else np.full((len(outputs), self.dim), 1e-2 / self.dim)
        for _ in range(_SEARCH_STEPS):
            downhill = -unit_rows(self.gradients(radius * directions, outputs))
            directions = unit_rows(downhill + _MEMORY * directions)
        return WorstPoints(outputs, directions, radius)

    def reserves(self, worst: "WorstPoints") -> Array:
        """The margins at those points. The target is met where none is negative."""
        return self.reserves_from(worst, self.all_margins(np.vstack([np.zeros(self.dim), worst.u])))

    def all_margins(self, u: Array) -> Array:
        """Of every mode."""
        return self.process.predict(self._coordinates(u))[0]

    def reserves_from(self, worst: "WorstPoints", margins: Array) -> Array:
        """Given all margins at the origin, and then at those points."""
        means = margins[:, self._kept]
        means[0, worst.outputs] = means[1 + np.arange(len(worst.outputs)), worst.outputs]
        return floats(means[0, worst.outputs] if self.is_series else self.combined(means[:1]))


class WorstPoints(NamedTuple):
    outputs: Indices
    directions: Array
    radius: float

    @property
    def u(self) -> Array:
        return self.radius * self.directions


class Integral(NamedTuple):
    """The surrogate's own probabilities, in the order of its `verdicts`, their errors, and the modes' shares."""

    probabilities: Array
    errors: Array
    shares: Array


def integral_of(rng: Rng, prediction: Prediction, target_cv: float = USUAL_CV) -> Integral:
    surrogate, proposal = prediction.surrogate, prediction.mixture
    assert isinstance(surrogate, Slice)
    if prediction.log_probability > _COMMON:
        proposal = Mixture.of([proposal, StandardNormal(surrogate.dim)], [0.5, 0.5])
    unit, verdicts, weights = prediction.log_probability, list[Mask](), list[Array]()
    for _ in range(min(round(_USUAL_ROUNDS * (USUAL_CV / target_cv) ** 2), _MOST_ROUNDS)):
        u, log_weights = proposal.draw(rng, _DRAWS)
        verdicts, weights = [*verdicts, surrogate.verdicts(u)], [*weights, np.exp(np.minimum(log_weights - unit, 300))]
        fails, all_weights = np.vstack(verdicts), np.concatenate(weights)
        # Where most points fail, the safe ones give the probability more exactly.
        terms = fails * all_weights[:, None]
        terms = np.where(
            terms.mean(axis=0) > (half := math.exp(min(-unit, 300)) / 2), 2 * half + terms - all_weights[:, None], terms
        )
        means, errors = terms.mean(axis=0), terms.std(axis=0) / math.sqrt(len(terms))
        if errors[0] <= _PRECISION * target_cv * means[0]:
            break
    blame = np.zeros(fails.shape[1] - 1)
    if surrogate.system is not None and len(blame):
        blame = surrogate.system.root.blame(np.where(fails[:, 1:], -1.0, 1.0), all_weights)
    return Integral(np.clip(means * math.exp(unit), 0, 1), errors * math.exp(unit), blame / (blame.sum() or 1))
