"""What a surrogate of the margins says of the system."""

import math

import numpy as np

from tailprob.arrays import Array, Indices, floats, squared_norms, thinned, unit_rows
from tailprob.methods.auto.calls import Calls
from tailprob.surrogates.features import Features
from tailprob.surrogates.kernel import Metric
from tailprob.surrogates.kriging import Data, Kriging
from tailprob.surrogates.warps import spread_of

_GRADIENT_POINTS = 96  # at which the last surrogate shows the directions that matter
_FOCUS_PARTS, _LEAST_FOCUS = 3, 16  # its error is measured at the last third of the near calls, or at least so many
_MOST_OUTPUTS = 1000  # of a series system; those that never come near failure are left out
_PROBES_SHARE = 0.2  # of a full training set
_LEAST_CAPACITY, _CALLS_AN_INPUT, _MOST_CAPACITY = 400, 8, 1500  # calls; these trade the fit against its time
_DEPTH = 0.5  # in standard deviations: how far past the boundary likely failures lie
_MOST_REMOTE = 10  # so that the most distant calls still count for something
_OFFSIDE_POWER = 3  # of a call's rank by |g|: only those farthest from the boundary may count much less
_NEVER = 1e9  # the margin of an output that is not learnt


def capacity(dim: int) -> int:
    """The most calls that a surrogate is fitted to. Its time grows with their cube."""
    return min(max(_LEAST_CAPACITY + min(_CALLS_AN_INPUT * dim, _LEAST_CAPACITY), 2 * dim), _MOST_CAPACITY)


def remoteness(u: Array, index: float) -> Array:
    """0 within the radius of likely failures at this reliability index, and growing beyond it."""
    dim = u.shape[1]
    usual = dim + 2 * math.sqrt(2 * dim) + (index + _DEPTH) ** 2
    return floats(np.clip(squared_norms(u) / usual - 1, 0, _MOST_REMOTE) ** 2)


class Surrogate:
    """A surrogate of the margins in `columns`, fitted to the calls in `rows`. Margins are on its own warped scales."""

    def __init__(self, features: Features, calls: Calls, index: float, earlier: "Surrogate | None" = None) -> None:
        self.system, far = calls.run.system, remoteness(calls.u, index)
        self.is_series = self.system is None or self.system.is_series
        self.rows: Indices = _training_rows(calls)
        self.columns: Indices = _columns(calls)
        u, far, is_near = calls.u[self.rows], far[self.rows], calls.in_focus[self.rows]
        near = np.flatnonzero(is_near & (far <= np.median(far[is_near])))
        offside = (np.abs(calls.g[self.rows]).argsort().argsort() / len(u)) ** _OFFSIDE_POWER
        latest = near[-max(_LEAST_FOCUS, len(near) // _FOCUS_PARTS) :]
        data = Data(u, calls.values(self.rows, self.columns), far, offside, latest)
        if earlier is not None and np.array_equal(earlier.columns, self.columns):
            self.process: Kriging = earlier.process
        else:
            self.process = Kriging(features, data, Metric.of(calls.normals))
        # The model's own gradients, however few, count as much as all the surrogate's.
        normals = [unit_rows(self.planes(u[near[:: -math.ceil(len(near) / _GRADIENT_POINTS)]])[1]), calls.normals]
        metric = Metric.of(np.vstack([part / math.sqrt(len(part) or 1) for part in normals]))
        self.process = Kriging(features, data, metric, self.process)

    @property
    def dim(self) -> int:
        return int(self.process.dim)

    def leading(self) -> Array:
        """An orthonormal basis of the directions that stand out."""
        return self.process.kernel.metric.leading()

    def predict(self, u: Array) -> tuple[Array, Array]:
        return self.process.predict(u)

    def gradients(self, u: Array, outputs: Indices) -> Array:
        return self.process.gradients(u, outputs)

    def safety(self, u: Array) -> Array:
        """The predicted margin in standard deviations: Phi(-safety) is the chance of failure."""
        means, sds = self.predict(u)
        return self.combined(means / sds)

    def lower_bound(self, u: Array) -> Array:
        means, sds = self.predict(u)
        return self.combined(means - sds)

    def planes(self, u: Array, outputs: Indices | None = None) -> tuple[Array, Array, Array]:
        """The mean, gradient and standard deviation of the margin that decides at each point, or of those given."""
        means, sds = self.predict(u)
        if outputs is None:
            outputs = np.abs(means - self.combined(means)[:, None]).argmin(axis=1)
        rows = np.arange(len(u))
        return means[rows, outputs], self.gradients(u, outputs), sds[rows, outputs]

    def combined(self, margins: Array) -> Array:
        if self.system is None or self.is_series:
            return floats(margins.min(axis=1))
        return self.system.root.value(self.system.modes(self.spread_out(margins)))

    def spread_out(self, margins: Array) -> Array:
        """With a safe column for each margin that is not learnt."""
        whole = np.full((len(margins), self.system.layout.width if self.system else 1), _NEVER)
        whole[:, self.columns] = margins
        return whole


def _training_rows(calls: Calls) -> Indices:
    """All the calls. If they are too many, probes get a small share; of each kind, the latest and a spread."""
    room = capacity(calls.run.dim)
    near, probes = np.flatnonzero(calls.in_focus), np.flatnonzero(~calls.in_focus)
    probes = thinned(probes, max(int(_PROBES_SHARE * room), room - len(near)))
    return np.union1d(probes, thinned(near, room - len(probes)))


def _columns(calls: Calls) -> Indices:
    system = calls.run.system
    if system is None:
        return np.zeros(1, np.intp)
    columns = system.used_columns
    if len(columns) <= _MOST_OUTPUTS or not system.is_series:
        return columns
    values = calls.values(np.arange(len(calls)), columns)
    return np.sort(columns[np.argsort(np.median(values, axis=0) / spread_of(values))[:_MOST_OUTPUTS]])
