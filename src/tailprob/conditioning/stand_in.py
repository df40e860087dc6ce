"""A surrogate of the model's outputs over inputs and settings. Limit states and evidence are taken of it exactly."""

import math
from functools import cached_property

import numpy as np
from scipy import linalg

from tailprob.basics.arrays import Array, Indices, Rng, floats, squared_norms, thinned, unit_rows
from tailprob.conditioning.calls import Caller
from tailprob.inputs.families import STANDARD_NORMAL
from tailprob.inputs.joint import Inputs
from tailprob.methods.auto.surrogate import capacity, remoteness
from tailprob.surrogates.features import Features
from tailprob.surrogates.kernel import Metric
from tailprob.surrogates.kriging import Data, Kriging
from tailprob.surrogates.warps import spread_of

_JUDGED = 32  # of the latest calls, whose errors stand for the stand-in's
_NEARBY, _LEAST_NEARBY = 2.0, 6  # standard deviations, and calls within them, that can rule out a jump
_ROUNDING, _OF_A_STEP = 5e-4, 0.02  # the most that interpolation in time may miss: of the spread, and of one step


class StandIn:
    """`coordinates` has a row for each setting. The answer has its weight within `index` of the `centre`."""

    def __init__(
        self, rng: Rng, caller: Caller, coordinates: Array, centre: Array, index: float, earlier: "StandIn | None"
    ) -> None:
        assert caller.table is not None
        self.course, self.coordinates, table = caller.course, coordinates, caller.table
        room, near = capacity(self.course.problem.dim), np.flatnonzero(table.in_focus)
        distant = thinned(np.flatnonzero(~table.in_focus), max(room // 4, room - len(near)))
        self.table = table = table.among(np.union1d(distant, thinned(near, room - len(distant))))
        self.process: Kriging | None = None
        self.predictions = 0
        self._left_out = table.outputs
        if not table.outputs.shape[1]:
            return
        if earlier is not None and earlier.coordinates.shape == coordinates.shape:
            self._features: Features = earlier._features
            process = earlier.process
        else:
            laws = self.course.problem.inputs.scalar_distributions()
            width = self.course.problem.dim + coordinates.shape[1]
            self._features, process = Features(Inputs([laws.get(i, STANDARD_NORMAL) for i in range(width)])), None
        v, near = self._placed(table.u, table.settings), np.flatnonzero(table.in_focus)
        near = near if len(near) > 3 else np.arange(len(v))
        distance = np.abs(caller.g(table._replace(steps=np.maximum(table.steps, 0)))) * (table.steps >= 0)
        offside = (distance.argsort().argsort() / len(v)) ** 3 * (not self.course.paid or ~table.in_focus)
        data = Data(v, table.outputs, remoteness(table.u - centre, index), offside, near[-max(16, len(near) // 3) :])
        process = process or Kriging(self._features, data, Metric.even(v.shape[1]))
        rows = np.resize(thinned(near, 96), 96)
        metric = Metric.of(unit_rows(process.gradients(v[rows], rng.integers(table.outputs.shape[1], size=96))))
        self.process = Kriging(self._features, data, metric, process, may_round=False)
        self._left_out = self.process.restore(self.process.left_out)

    def outputs(self, u: Array, settings: Indices | int) -> Array:
        self.predictions += len(u)
        if self.process is None or not len(u):
            return np.zeros((len(u), self.table.outputs.shape[1]))
        return self.process.restore(self.process.means(self._placed(u, settings)))

    def margin(self, u: Array, steps: Indices | int) -> Array:
        course = self.course
        outputs = self.outputs(u, course.setting_of[steps])
        modes = course.modes(u, outputs, steps) if isinstance(steps, int) else course.modes_at(u, outputs, steps)
        return self.value(modes)

    def value(self, modes: Array) -> Array:
        """Its outputs may be such as the model never gives, so a limit state without a number is no failure here."""
        return self.course.value(np.nan_to_num(modes, nan=1e100, posinf=1e100, neginf=-1e100))

    def for_evidence(self, z: Array) -> list[Array]:
        return [self.outputs(z[:, own.columns], own.setting or 0) for own in self.course.paid]

    def log_likelihood(self, z: Array) -> Array:
        return self.course.log_likelihood(z, self.for_evidence(z), is_guess=True)

    @cached_property
    def errors(self) -> Array:
        """Of its outputs, at the latest calls, each predicted without its own help."""
        rows = np.flatnonzero(self.table.in_focus)[-_JUDGED:]
        return floats((self.table.outputs - self._left_out)[rows])

    @cached_property
    def doubt(self) -> float:
        """Likewise, the typical error of its margin."""
        rows = np.flatnonzero(self.table.in_focus & (self.table.steps >= 0))[-_JUDGED:]
        return (
            max(1.25 * float(np.quantile(np.abs(np.subtract(*self._judged(rows))), 0.7)), 1e-100) if len(rows) else 1.0
        )

    def jump_near(self, u: Array, step: int) -> float:
        """Its largest error at the calls about this failure, as far as the error could turn a sign."""
        rows = np.flatnonzero((self.table.steps == step) & (squared_norms(self.table.u - u) < _NEARBY**2))
        if len(rows) < _LEAST_NEARBY:
            return math.inf
        true, own = self._judged(rows)
        return float(np.abs(true - own).max(initial=0, where=np.abs(true - own) > np.abs(true) / 2))

    def _judged(self, rows: Indices) -> list[Array]:
        """The true margins at these calls, and those predicted without their own help."""
        u, steps = self.table.u[rows], self.table.steps[rows]
        return [self.value(self.course.modes_at(u, own[rows], steps)) for own in (self.table.outputs, self._left_out)]

    def modes_over(self, u: Array, steps: Indices) -> Array:
        """With the shape (point, mode, step)."""
        course, by_setting = self.course, dict[int, Array]()
        for setting in np.unique(course.setting_of[steps]).tolist():
            by_setting[setting] = self.outputs(u, setting)
        modes = [course.modes(u, by_setting[course.setting_of[step]], step) for step in steps.tolist()]
        return floats(np.nan_to_num(np.stack(modes, axis=2), nan=1e100, posinf=1e100, neginf=-1e100))

    def _placed(self, u: Array, settings: Indices | int) -> Array:
        own = np.broadcast_to(self.coordinates[settings], (len(u), self.coordinates.shape[1]))
        return np.hstack([self.course.problem.inputs.correlated(u), own])


class Histories:
    """The stand-in's margin at every step, from its values at a few. Those are chosen on the `usual` points."""

    def __init__(self, stand_in: StandIn, usual: Array) -> None:
        self.stand_in, count = stand_in, len(stand_in.course.steps)
        self.knots: Indices = np.arange(count)
        self._spread: Array | None = None
        if count < 8 or stand_in.course.is_history:
            return
        modes = stand_in.modes_over(usual, self.knots)
        modes /= np.min([spread_of(own) for own in modes.transpose(2, 0, 1)], axis=0)[:, None]
        rows = modes.reshape(-1, count)
        rows /= np.maximum(np.abs(rows).min(axis=1, keepdims=True) / 3, 1)  # far from failure, less precision will do
        tolerance = np.clip(_OF_A_STEP * np.median(np.abs(np.diff(rows))), 1e-7, _ROUNDING) * len(rows) ** 0.5
        triangle, order = linalg.qr(rows, mode="r", pivoting=True)
        if (rank := max(int((np.abs(np.diag(triangle)) > tolerance).sum()), 1)) < min(count, len(rows) // 4):
            self.knots = np.sort(order[:rank]).astype(np.intp)
            self._spread = floats(np.linalg.lstsq(rows[:, self.knots], rows, rcond=None)[0])

    def __call__(self, u: Array) -> Array:
        modes = self.stand_in.modes_over(u, self.knots)
        if self._spread is not None:
            modes = (modes.reshape(-1, len(self.knots)) @ self._spread).reshape(*modes.shape[:2], -1)
        return self.stand_in.course.value(modes.transpose(0, 2, 1).reshape(-1, modes.shape[1])).reshape(len(u), -1)
