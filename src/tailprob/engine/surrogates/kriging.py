"""Kriging as the surrogate: a Gaussian process of the margins, for one setting or shared by several."""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from tailprob.basics.arrays import Array, Indices, Mask, floats, thinned, unit_rows
from tailprob.engine.calls import Calls, learnable
from tailprob.engine.surrogates.interface import Surrogate, remoteness
from tailprob.problems.systems.system import System
from tailprob.surrogates.features import InputFeatures
from tailprob.surrogates.kernel import Metric
from tailprob.surrogates.kriging import Data, Kriging


class Chart(Protocol):
    """The map from the points of one setting to the coordinates of a Gaussian process, which has these `features`."""

    @property
    def features(self) -> InputFeatures: ...

    def coordinates(self, u: Array) -> Array: ...

    def pull_back(self, u: Array, gradients: Array) -> Array:
        """Gradients by u, from those by the coordinates."""


class OwnChart(NamedTuple):
    """The coordinates are the model's own `dim` standard normals."""

    features: InputFeatures
    dim: int

    def coordinates(self, u: Array) -> Array:
        return u[:, : self.dim]

    def pull_back(self, u: Array, gradients: Array) -> Array:
        return gradients if u.shape[1] == self.dim else np.pad(gradients, [(0, 0), (0, u.shape[1] - self.dim)])


class TrainingData(NamedTuple):
    """Calls in a process's coordinates, oldest first, with their `remoteness` and the system's margin `g`."""

    coordinates: Array
    values: Array
    g: Array
    remoteness: Array
    in_focus: Mask


def capacity(dim: int) -> int:
    """The most calls that a Gaussian process is fitted to. Its time grows with their cube."""
    return min(400 + 8 * dim, 800)


def training_rows(in_focus: Mask, dim: int, g: Array | None = None) -> Indices:
    """All the calls. If they are too many, distant ones get a fifth of the room, or what the others leave.

    Given their margins `g`, the distant calls nearest to failure take half of that.
    """
    room = capacity(dim)
    near, distant = np.flatnonzero(in_focus), np.flatnonzero(~in_focus)
    count = max(room // 5, room - len(near))
    lowest = distant[:0] if g is None else distant[np.argsort(g[distant], kind="stable")[: count // 2]]
    distant = np.union1d(lowest, thinned(np.setdiff1d(distant, lowest), count - len(lowest)))
    return np.union1d(distant, thinned(near, room - len(distant)))


def used_columns(system: System | None) -> Indices:
    return np.zeros(1, np.intp) if system is None else system.used_columns


def fit_process(
    features: InputFeatures, training: TrainingData, system: System | None, normals: Array, earlier: Kriging | None
) -> Kriging:
    """It starts from an `earlier` fit. `normals` are the directions of the model's own gradients, in its coordinates.

    Without a `system`, the least of the values decides.
    """
    coordinates, far = training.coordinates, training.remoteness
    near = np.flatnonzero(training.in_focus & (far <= np.median(far[training.in_focus])))
    # Only the calls farthest from the boundary may count much less, and the latest near ones measure the error.
    offside = (np.abs(training.g).argsort().argsort() / len(far)) ** 3
    data = Data(coordinates, training.values, far, offside, near[-max(16, len(near) // 3) :])
    if earlier is None or (earlier.dim, len(earlier.warp.centre)) != (coordinates.shape[1], training.values.shape[1]):
        earlier = Kriging(features, data, Metric.of(normals))
    dim, columns = coordinates.shape[1], np.arange(training.values.shape[1]) if system is None else system.used_columns
    last_fit = KrigingSurrogate(earlier, OwnChart(features, dim), dim, system, columns)
    # The model's own gradients, however few, count as much as all the surrogate's.
    parts = [unit_rows(last_fit.planes(coordinates[thinned(near, 96)])[1]), normals]
    metric = Metric.of(np.vstack([part / math.sqrt(len(part) or 1) for part in parts]))
    return Kriging(features, data, metric, earlier)


def fit_own_surrogate(
    chart: Chart,
    calls: Calls,
    system: System | None,
    centre: Array,
    index: float,
    normals: Array,
    earlier: Surrogate | None,
) -> "KrigingSurrogate":
    """For one integral's calls, whose failures lie at about this reliability `index` from the `centre`."""
    rows, columns = training_rows(calls.in_focus, len(centre)), used_columns(system)
    training = TrainingData(
        chart.coordinates(calls.u[rows]),
        learnable(calls.margins[np.ix_(rows, columns)]),
        calls.g[rows],
        remoteness(calls.u[rows] - centre, index),
        calls.in_focus[rows],
    )
    start = earlier.process if isinstance(earlier, KrigingSurrogate) else None
    process = fit_process(chart.features, training, system, chart.coordinates(normals), start)
    return KrigingSurrogate(process, chart, len(centre), system, columns).fitted_to(rows, process.left_out)


class KrigingSurrogate(Surrogate):
    """`process` has an output for each of the `columns`. Margins are on its warped scales."""

    def __init__(self, process: Kriging, chart: Chart, dim: int, system: System | None, columns: Indices) -> None:
        self.process, self.chart, self.dim, self.system, self.columns = process, chart, dim, system, columns
        self.is_series = system is None or system.is_series
        self._fitted_rows: Indices = np.zeros(0, np.intp)
        self._left_out: Array = np.zeros((0, len(columns)))

    def fitted_to(self, rows: Indices, left_out: Array) -> "KrigingSurrogate":
        """With the rows of its integral's calls that it was fitted to, and their leave-one-out predictions."""
        surrogate = copy.copy(self)
        surrogate._fitted_rows, surrogate._left_out = rows, left_out
        return surrogate

    def outputs_of_mode(self, name: str) -> Indices:
        """The outputs of the process that belong to one mode. There are none if the system does not use it."""
        assert self.system is not None
        elements = self.system.elements(self.system.names.index(name))
        return np.flatnonzero((self.columns >= elements.start) & (self.columns < elements.stop))

    def only(self, outputs: Indices) -> "KrigingSurrogate":
        """The surrogate of the least of these outputs."""
        process, columns = self.process.only(outputs), self.columns[outputs]
        surrogate = KrigingSurrogate(process, self.chart, self.dim, self.system, columns)
        surrogate.is_series = True
        return surrogate

    def predict(self, u: Array, elements: Indices | None = None) -> tuple[Array, Array]:
        """Means and standard deviations, with the shape (points, columns); or of one element at each point."""
        return self.process.predict(self.chart.coordinates(u), elements)

    def means(self, u: Array) -> Array:
        return self.process.means(self.chart.coordinates(u))

    def gradients(self, u: Array, elements: Indices) -> Array:
        """Of the mean of one element at each point."""
        return self.chart.pull_back(u, self.process.gradients(self.chart.coordinates(u), elements))

    def margin(self, u: Array) -> Array:
        return np.concatenate([self.combined(self.means(chunk)) for chunk in self._chunks(u)])

    def lower_bound(self, u: Array) -> Array:
        return self._reduced(u, np.subtract)

    def safety(self, u: Array) -> Array:
        return self._reduced(u, np.divide)

    def planes(self, u: Array, elements: Indices | None = None) -> tuple[Array, Array, Array]:
        if elements is None and len(self.columns) > 1:
            means = self.predict(u)[0]
            elements = np.abs(means - self.combined(means)[:, None]).argmin(axis=1)
        elements = np.zeros(len(u), np.intp) if elements is None else elements
        means, sds = self.predict(u, elements)
        return means[:, 0], self.gradients(u, elements), sds[:, 0]

    def standardised(self, margins: Array) -> Array:
        return self.combined(self.process.standardise(margins[:, self.columns]))

    def residuals(self, u: Array, margins: Array) -> Array:
        means, sds = self.predict(u)
        return floats((self.process.standardise(margins[:, self.columns]) - means) / sds)

    def in_units(self, u: Array, shift: float = 0.0) -> Array:
        return self.with_unused(self.process.restore(self.means(u) - shift))

    def foreseen(self, calls: Calls) -> Indices:
        return self._fitted_rows[self.combined(self._left_out) <= 0] if len(self._left_out) else self._fitted_rows

    def leading_directions(self) -> Array:
        directions = self.process.kernel.metric.leading()
        if len(directions) == self.dim and isinstance(self.chart, OwnChart):
            return directions
        in_u = self.chart.pull_back(np.zeros((directions.shape[1], self.dim)), directions.T)
        axes, sizes, _ = np.linalg.svd(in_u.T, full_matrices=False)
        return floats(axes[:, sizes > 0.1])

    def combined(self, margins: Array) -> Array:
        """The system's margin, from one for each of the columns."""
        if self.system is None or self.is_series:
            return floats(margins.min(axis=1))
        return self.system.root.value(self.system.modes(self.with_unused(margins)))

    def with_unused(self, margins: Array) -> Array:
        """With a safe column for each element that the system does not use."""
        whole = np.full((len(margins), self.system.layout.width if self.system else 1), 1e9)
        whole[:, self.columns] = margins
        return whole

    def _reduced(self, u: Array, measure: Callable[[Array, Array], Array]) -> Array:
        return np.concatenate([self.combined(measure(*self.predict(chunk))) for chunk in self._chunks(u)])

    def _chunks(self, u: Array) -> list[Array]:
        """So that thousands of outputs fit in the cache."""
        return np.array_split(u, 1 + len(u) * len(self.columns) // 2**20)
