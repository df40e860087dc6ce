"""What a surrogate of the margins says of the system."""

import math
from collections.abc import Callable

import numpy as np

from tailprob.basics.arrays import Array, Indices, floats, squared_norms, thinned, unit_rows
from tailprob.methods.auto.calls import Calls
from tailprob.methods.auto.tuning import MOST_WORK
from tailprob.surrogates.features import Features
from tailprob.surrogates.kernel import Metric
from tailprob.surrogates.kriging import Data, Kriging


def capacity(dim: int) -> int:
    """The most calls that a surrogate is fitted to. Its time grows with their cube."""
    return min(400 + 8 * dim, 800)


def remoteness(u: Array, index: float) -> Array:
    """0 within the radius of likely failures at this reliability index, and growing beyond it, up to a limit."""
    dim = u.shape[1]
    usual = dim + 2 * math.sqrt(2 * dim) + (index + 0.5) ** 2
    return floats(np.clip(squared_norms(u) / usual - 1, 0, 10) ** 2)


class Surrogate:
    """A surrogate of the margins in `columns`, fitted to the calls in `rows`. Margins are on its own warped scales.

    `normals` are the directions of the model's own gradients. It starts its fit from an `earlier` one.
    """

    cost = 0.0  # of one prediction, in calls of the model

    def __init__(
        self, features: Features, calls: Calls, normals: Array, index: float, earlier: "Surrogate | None" = None
    ) -> None:
        self.system, self.is_series = calls.system, calls.system is None or calls.system.is_series
        self.rows: Indices = _training_rows(calls)
        self.columns: Indices = np.zeros(1, np.intp) if self.system is None else self.system.used_columns
        u, is_near = calls.u[self.rows], calls.in_focus[self.rows]
        far = remoteness(u, index)
        near = np.flatnonzero(is_near & (far <= np.median(far[is_near])))
        # Only the calls farthest from the boundary may count much less, and the latest near ones measure the error.
        offside = (np.abs(calls.g[self.rows]).argsort().argsort() / len(u)) ** 3
        data = Data(u, calls.values(self.rows, self.columns), far, offside, near[-max(16, len(near) // 3) :])
        if earlier is not None and np.array_equal(earlier.columns, self.columns):
            self.process: Kriging = earlier.process
        else:
            self.process = Kriging(features, data, Metric.of(normals))
        # The model's own gradients, however few, count as much as all the surrogate's.
        parts = [unit_rows(self.planes(u[thinned(near, 96)])[1]), normals]
        metric = Metric.of(np.vstack([part / math.sqrt(len(part) or 1) for part in parts]))
        self.process = Kriging(features, data, metric, self.process)

    @property
    def dim(self) -> int:
        return int(self.process.dim)

    def leading(self) -> Array:
        """An orthonormal basis of the directions that stand out."""
        return self.process.kernel.metric.leading()

    def predict(self, u: Array, outputs: Indices | None = None) -> tuple[Array, Array]:
        return self.process.predict(u, outputs)

    def gradients(self, u: Array, outputs: Indices) -> Array:
        return self.process.gradients(u, outputs)

    def margin(self, u: Array) -> Array:
        return np.concatenate([self.combined(self.means(piece)) for piece in self._pieces(u)])

    def means(self, u: Array) -> Array:
        return self.process.means(u)

    def deviations(self, u: Array) -> Array:
        """The standard deviation of the margin that decides."""
        return self.margin(u) - self.lower_bound(u)

    def standardised(self, margins: Array) -> Array:
        """The model's own margins as one, on the scale of `margin`."""
        return self.combined(self.process.standardise(margins[:, self.columns]))

    def in_units(self, u: Array, shift: float) -> Array:
        """All the margins as the model would give them, if its boundary lay where this one's margin is `shift`."""
        return self.spread_out(self.process.restore(self.means(u) - shift))

    def foreseen(self, calls: Calls) -> Indices:
        """The calls whose failure it predicts from the others alone."""
        return self.rows[self.combined(self.process.left_out) <= 0]

    def can_afford(self, cv: float) -> Callable[[int, float], bool]:
        """Whether to draw more samples of it, after so many that have this error. Its work grows with its outputs."""
        return lambda count, error: count * len(self.columns) < MOST_WORK * (24 if error > cv / 2 else 4)

    def safety(self, u: Array) -> Array:
        """The predicted margin in standard deviations: Phi(-safety) is the chance of failure."""
        return self._reduced(u, np.divide)

    def lower_bound(self, u: Array) -> Array:
        return self._reduced(u, np.subtract)

    def planes(self, u: Array, outputs: Indices | None = None) -> tuple[Array, Array, Array]:
        """The mean, gradient and standard deviation of the margin that decides at each point, or of those given."""
        if outputs is None and len(self.columns) > 1:
            means = self.predict(u)[0]
            outputs = np.abs(means - self.combined(means)[:, None]).argmin(axis=1)
        outputs = np.zeros(len(u), np.intp) if outputs is None else outputs
        means, sds = self.predict(u, outputs)
        return means[:, 0], self.gradients(u, outputs), sds[:, 0]

    def combined(self, margins: Array) -> Array:
        if self.system is None or self.is_series:
            return floats(margins.min(axis=1))
        return self.system.root.value(self.system.modes(self.spread_out(margins)))

    def spread_out(self, margins: Array) -> Array:
        """With a safe column for each margin that the system does not use."""
        whole = np.full((len(margins), self.system.layout.width if self.system else 1), 1e9)
        whole[:, self.columns] = margins
        return whole

    def _reduced(self, u: Array, measure: Callable[[Array, Array], Array]) -> Array:
        return np.concatenate([self.combined(measure(*self.predict(piece))) for piece in self._pieces(u)])

    def _pieces(self, u: Array) -> list[Array]:
        """So that thousands of outputs fit in the cache."""
        return np.array_split(u, 1 + len(u) * len(self.columns) // 2**20)


def _training_rows(calls: Calls) -> Indices:
    """All the calls. If they are too many, distant ones get a fifth of the room."""
    room = capacity(calls.u.shape[1])
    near, distant = np.flatnonzero(calls.in_focus), np.flatnonzero(~calls.in_focus)
    distant = thinned(distant, max(room // 5, room - len(near)))
    return np.union1d(distant, thinned(near, room - len(distant)))
