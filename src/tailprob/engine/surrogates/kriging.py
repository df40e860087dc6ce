"""Kriging as the surrogate: a Gaussian process of the margins, for one setting or shared by several.

A margin is a limit state's value, which is <= 0 at failure. A model may have many margins, called elements, which a
system combines into one. Points `u` are in standard normal space with shape (points, dim). A "setting" is one set of
values of the model's parameters, and a "chart" maps its points to the coordinates that a process is fitted in.

An integral is one of the probabilities that a run estimates, and `calls` is its table of model calls. A call is "in
focus" unless it was made to explore, and so may lie where the inputs have no weight. "sd" is short for standard
deviation.
"""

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

# At least so many of the latest calls near the centre measure a fit's error. More are steadier, but lie further from
# the present boundary.
_LEAST_JUDGING_CALLS = 16

# The kernel's directions come from the last fit's gradients at this many calls. More are steadier, and cost time.
_GRADIENT_CALLS = 96

# A direction of a shared process is ignored if its part in u is shorter than this, since it mostly follows the
# settings.
_LEAST_PART_IN_U = 0.1

# Predictions are made in chunks of about this many numbers, so that thousands of outputs fit in the cache.
_NUMBERS_IN_A_CHUNK = 2**20


class Chart(Protocol):
    """The map from the points of one setting to the coordinates of a Gaussian process."""

    @property
    def features(self) -> InputFeatures:
        """The map from those coordinates to the features that the process's kernels use."""

    def coordinates(self, u: Array) -> Array:
        """Return the process's coordinates, with a row for each row of `u`."""

    def pull_back(self, u: Array, gradients: Array) -> Array:
        """Return the gradients by u at the points `u`, from the `gradients` by the coordinates."""


class InputChart(NamedTuple):
    """The chart of a process that serves one setting, whose coordinates are the model's own standard normals.

    Attributes
    ----------
    features
        The map from those coordinates to the features that the kernels use.
    dim
        The number of the model's standard normals. A point may have more, which only evidence uses.
    """

    features: InputFeatures
    dim: int

    def coordinates(self, u: Array) -> Array:
        """Return the columns of `u` that the model sees."""
        return u[:, : self.dim]

    def pull_back(self, u: Array, gradients: Array) -> Array:
        """Return the gradients with a zero for each column of `u` that the model does not see."""
        return gradients if u.shape[1] == self.dim else np.pad(gradients, [(0, 0), (0, u.shape[1] - self.dim)])


class TrainingData(NamedTuple):
    """The calls that a process is fitted to, oldest first.

    Attributes
    ----------
    coordinates
        Each call's point in the process's coordinates.
    values
        The margins to fit, with shape (calls, outputs).
    g
        The system's margin at each call.
    remoteness
        How far each call lies beyond the radius of likely failures. It is 0 within that radius.
    in_focus
        Whether each call lies where the inputs have weight, and is not a far-out call of the search.
    """

    coordinates: Array
    values: Array
    g: Array
    remoteness: Array
    in_focus: Mask


def capacity(dim: int) -> int:
    """Return the most calls that a Gaussian process of `dim` inputs is fitted to. Its time grows with their cube."""
    return min(400 + 8 * dim, 800)


def training_rows(in_focus: Mask, dim: int, g: Array | None = None) -> Indices:
    """Return the sorted rows of the calls to fit, which are all of them up to the `capacity` for `dim` inputs.

    If they are too many, the distant ones (those not `in_focus`) get a fifth of the room, or more if the others leave
    more. If the calls' margins `g` are given, half of that goes to the distant calls with the lowest margins.
    """
    room = capacity(dim)
    near = np.flatnonzero(in_focus)
    distant = np.flatnonzero(~in_focus)
    distant_room = max(room // 5, room - len(near))
    lowest = distant[:0] if g is None else distant[np.argsort(g[distant], kind="stable")[: distant_room // 2]]
    other_distant = thinned(np.setdiff1d(distant, lowest), distant_room - len(lowest))
    kept_distant = np.union1d(lowest, other_distant)
    return np.union1d(kept_distant, thinned(near, room - len(kept_distant)))


def used_columns(system: System | None) -> Indices:
    """Return the indices of the margins that the system uses. Without a system, that is the first alone."""
    return np.zeros(1, np.intp) if system is None else system.used_columns


def fit_process(
    features: InputFeatures, training: TrainingData, system: System | None, normals: Array, earlier: Kriging | None
) -> Kriging:
    """Return a Gaussian process with an output for each column of the training values.

    Parameters
    ----------
    features
        The map from coordinates to the features that the kernels use.
    training
        The calls to fit.
    system
        The system that combines the outputs. Without one, the least of them decides.
    normals
        Unit rows along the model's own gradients, in the process's coordinates.
    earlier
        A fit to start from. It is ignored if it has another shape.
    """
    coordinates = training.coordinates
    dim = coordinates.shape[1]
    output_count = training.values.shape[1]
    is_nearer_half = training.remoteness <= np.median(training.remoteness[training.in_focus])
    near = np.flatnonzero(training.in_focus & is_nearer_half)
    # The cube of the rank lets only the calls farthest from the boundary count much less.
    ranks = np.abs(training.g).argsort().argsort()
    off_boundary = (ranks / len(training.remoteness)) ** 3
    judging = near[-max(_LEAST_JUDGING_CALLS, len(near) // 3) :]
    data = Data(coordinates, training.values, training.remoteness, off_boundary, judging)
    if earlier is None or (earlier.dim, len(earlier.warp.centre)) != (dim, output_count):
        earlier = Kriging(features, data, Metric.of(normals))

    # The kernel's metric follows the directions of the last fit's gradients (Constantine 2015).
    columns = np.arange(output_count) if system is None else system.used_columns
    last_fit = KrigingSurrogate(earlier, InputChart(features, dim), dim, system, columns)
    _, gradients, _ = last_fit.planes(coordinates[thinned(near, _GRADIENT_CALLS)])
    # The model's own gradients, however few, count as much as all the surrogate's.
    directions = [rows / math.sqrt(len(rows) or 1) for rows in (unit_rows(gradients), normals)]
    return Kriging(features, data, Metric.of(np.vstack(directions)), earlier)


def fit_own_surrogate(
    chart: Chart,
    calls: Calls,
    system: System | None,
    centre: Array,
    index: float,
    normals: Array,
    earlier: Surrogate | None,
) -> "KrigingSurrogate":
    """Return a surrogate that is fitted to the calls of one integral alone.

    Parameters
    ----------
    chart
        The map from points to the process's coordinates.
    calls
        The integral's table of calls.
    system
        The system that combines the margins, or None for a single margin.
    centre
        The centre of the inputs' density.
    index
        About how far from the centre failure lies, in standard deviations.
    normals
        Unit rows along the model's own gradients by u.
    earlier
        The integral's last surrogate, which the fit starts from if it is a Gaussian process.
    """
    rows = training_rows(calls.in_focus, len(centre))
    columns = used_columns(system)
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
    """A Gaussian process as a surrogate. Predicted margins are on the process's warped scales.

    A warp is a monotone map of a margin that makes it easier to fit. `dim` is the number of standard normals in a
    point, `system` combines the elements (None for a single margin), and `columns` has the indices of the elements that
    are predicted.

    Attributes
    ----------
    process
        The Gaussian process, which has an output for each of the surrogate's `columns`.
    chart
        The map from points to the process's coordinates.
    """

    def __init__(self, process: Kriging, chart: Chart, dim: int, system: System | None, columns: Indices) -> None:
        self.process = process
        self.chart = chart
        self.dim = dim
        self.system = system
        self.columns = columns
        self.is_series = system is None or system.is_series
        self._fitted_rows: Indices = np.zeros(0, np.intp)
        self._left_out: Array = np.zeros((0, len(columns)))

    def fitted_to(self, rows: Indices, left_out: Array) -> "KrigingSurrogate":
        """Return a copy that knows the `rows` of the calls that it was fitted to.

        `left_out` has their leave-one-out predictions, with shape (rows, columns).
        """
        surrogate = copy.copy(self)
        surrogate._fitted_rows = rows
        surrogate._left_out = left_out
        return surrogate

    def outputs_of_mode(self, name: str) -> Indices:
        """Return the indices of the process's outputs for the failure mode `name`, or none if the system ignores it."""
        assert self.system is not None
        elements = self.system.elements(self.system.names.index(name))
        return np.flatnonzero((self.columns >= elements.start) & (self.columns < elements.stop))

    def only(self, outputs: Indices) -> "KrigingSurrogate":
        """Return the surrogate of the least of these outputs of the process.

        `outputs` has indices into `columns`. The new surrogate fails where any one of them does, whatever the system.
        """
        process = self.process.only(outputs)
        columns = self.columns[outputs]
        surrogate = KrigingSurrogate(process, self.chart, self.dim, self.system, columns)
        surrogate.is_series = True
        return surrogate

    def predict(self, u: Array, elements: Indices | None = None) -> tuple[Array, Array]:
        """Return the predicted means and standard deviations, each with shape (points, columns).

        Given the index of one output for each point in `elements`, the shape is (points, 1).
        """
        return self.process.predict(self.chart.coordinates(u), elements)

    def means(self, u: Array) -> Array:
        """Return the predicted margins, with shape (points, columns)."""
        return self.process.means(self.chart.coordinates(u))

    def unrounded_means(self, u: Array) -> Array:
        """Return the `means` in double precision, for a few points at which they must be smooth."""
        return self.process.unrounded_means(self.chart.coordinates(u))

    def gradients(self, u: Array, elements: Indices) -> Array:
        """Return the (points, dim) gradient of the mean of one output at each point, as `elements` names it."""
        return self.chart.pull_back(u, self.process.gradients(self.chart.coordinates(u), elements))

    def margin(self, u: Array) -> Array:
        """Return the system's predicted margin at each point."""
        return np.concatenate([self.combined(self.means(chunk)) for chunk in self._chunks(u)])

    def lower_bound(self, u: Array) -> Array:
        """Return the system's margin at each point, with every element one predictive sd lower."""
        return self._reduced(u, np.subtract)

    def deviations(self, u: Array) -> Array:
        """Return how far the system's margin falls at each point if every element is one predictive sd lower."""
        predictions = map(self.predict, self._chunks(u))
        return np.concatenate([self.combined(means) - self.combined(means - sds) for means, sds in predictions])

    def safety(self, u: Array) -> Array:
        """Return the system's margin at each point, with every element divided by its predictive sd."""
        return self._reduced(u, np.divide)

    def planes(self, u: Array, elements: Indices | None = None) -> tuple[Array, Array, Array]:
        """Return the mean, the (points, dim) gradient and the predictive sd of one output at each point.

        `elements` gives that output for each point, as an index into `columns`. By default it is the output whose mean
        is nearest to the system's margin there.
        """
        if elements is None and len(self.columns) > 1:
            means = self.predict(u)[0]
            elements = np.abs(means - self.combined(means)[:, None]).argmin(axis=1)
        elements = np.zeros(len(u), np.intp) if elements is None else elements
        means, sds = self.predict(u, elements)
        return means[:, 0], self.gradients(u, elements), sds[:, 0]

    def standardised(self, margins: Array) -> Array:
        """Return the system's margin on the warped scale, from the model's (points, elements) `margins`."""
        return self.combined(self.process.standardise(margins[:, self.columns]))

    def residuals(self, u: Array, margins: Array) -> Array:
        """Return the model's margins less the predicted ones in predictive sds, with shape (points, columns)."""
        means, sds = self.predict(u)
        return floats((self.process.standardise(margins[:, self.columns]) - means) / sds)

    def in_units(self, u: Array, shift: float = 0.0) -> Array:
        """Return the (points, elements) margins in the model's units, after lowering each warped one by `shift`."""
        return self.with_unused(self.process.restore(self.means(u) - shift))

    def foreseen(self, calls: Calls) -> Indices:
        """Return the rows of the fitted calls whose leave-one-out prediction fails.

        They are rows of the table that `fitted_to` was told of, so `calls` itself is not read.
        """
        return self._fitted_rows[self.combined(self._left_out) <= 0] if len(self._left_out) else self._fitted_rows

    def leading_directions(self) -> Array:
        """Return orthonormal columns with the directions in u along which the kernel changes fastest."""
        directions = self.process.kernel.metric.leading()
        if len(directions) == self.dim and isinstance(self.chart, InputChart):
            return directions
        in_u = self.chart.pull_back(np.zeros((directions.shape[1], self.dim)), directions.T)
        axes, sizes, _ = np.linalg.svd(in_u.T, full_matrices=False)
        return floats(axes[:, sizes > _LEAST_PART_IN_U])

    def combined(self, margins: Array) -> Array:
        """Return the system's margin at each point, from `margins` with shape (points, columns)."""
        if self.system is None or self.is_series:
            return floats(margins.min(axis=1))
        return self.system.root.value(self.system.modes(self.with_unused(margins)))

    def with_unused(self, margins: Array) -> Array:
        """Return the (points, columns) margins with a very safe column for each element that the system ignores."""
        whole = np.full((len(margins), self.system.layout.width if self.system else 1), 1e9)
        whole[:, self.columns] = margins
        return whole

    def _reduced(self, u: Array, measure: Callable[[Array, Array], Array]) -> Array:
        """Return the system's margin at each point, with `measure(means, sds)` in place of its elements.

        `measure` takes the predicted means and sds, each with shape (points, columns), and returns that shape too.
        """
        return np.concatenate([self.combined(measure(*self.predict(chunk))) for chunk in self._chunks(u)])

    def _chunks(self, u: Array) -> list[Array]:
        """Return the rows of `u` in chunks whose predictions fit in the cache."""
        return np.array_split(u, 1 + len(u) * len(self.columns) // _NUMBERS_IN_A_CHUNK)
