"""All that the model has said so far, and what may still be asked of it."""

import numpy as np

from tailprob.arrays import Array, Indices, Mask, floats, squared_norms, unit_rows
from tailprob.models.evaluator import BudgetExhausted
from tailprob.problems.budget import HUGE
from tailprob.regions.slopes import Slopes
from tailprob.sampling.run import Run

USUAL_CV = 0.05  # the plan is made for this target whatever the real one, so that a tighter one can go on from it
LEAST_SAMPLES = 80  # of an estimate: fewer would seldom meet what a surrogate has wrong
_LEAST_PERCENT, _MOST_PERCENT = 30, 25  # of a small budget that the estimate keeps, and of a large one that it may
_LEAST_BATCH, _LEAST_ROUNDS = 3, 8  # a small budget is cut into smaller batches, so that there are rounds to learn in
GRADIENTS_AT_ONCE = 4  # of the model's own
_MOST_NORMALS = 256


class Calls:
    """The points `u` with their `margins` and `g`, and the unit gradients that were taken, as `normals`.

    Those `in_focus` lie where the inputs have weight, so a surrogate is judged by them. The first `stored` are
    from earlier runs.
    """

    def __init__(self, run: Run, batch_size: int) -> None:
        self.run, self.slopes, self.budget = run, Slopes(run), run.remaining
        self._before = run.calls + run.gradient_calls
        self.batch_size = min(batch_size, max(_LEAST_BATCH, self.budget // _LEAST_ROUNDS - _LEAST_BATCH))
        self.u, self.g, self.margins = np.zeros((0, run.dim)), np.zeros(0), np.zeros((0, 1))
        self.in_focus: Mask = np.zeros(0, bool)
        self.normals: Array = np.zeros((0, run.dim))
        self.stored = 0

    def __len__(self) -> int:
        return len(self.g)

    @property
    def failed(self) -> Mask:
        return self.g <= 0

    @property
    def spent(self) -> int:
        return self.run.calls + self.run.gradient_calls - self._before

    def spare(self, variance: float) -> int:
        """The calls that an estimate with this relative variance leaves for other things."""
        least = min(LEAST_SAMPLES, self.budget * _LEAST_PERCENT // 100)
        return int(self.run.remaining - max(least, min(variance / USUAL_CV**2, self.budget * _MOST_PERCENT // 100)))

    def in_batches(self, count: float) -> int:
        return self.batch_size * max(1, round(count / self.batch_size))

    def make(self, u: Array, *, in_focus: bool = False) -> Array:
        """Call the model, and return g."""
        return self.add(u, self.run.margins(u), in_focus=in_focus) if len(u) else np.zeros(0)

    def add(self, u: Array, margins: Array, *, in_focus: bool = True) -> Array:
        g = self.run.value_of(margins)
        earlier = np.broadcast_to(self.margins, (len(self), margins.shape[1]))  # NaN, until a call has worked
        self.u, self.margins = np.vstack([self.u, u]), np.vstack([earlier, margins])
        self.g, self.in_focus = np.append(self.g, g), np.append(self.in_focus, np.full(len(u), in_focus))
        return g

    def values(self, rows: Indices, columns: Indices) -> Array:
        """The margins to learn. A call without a number has a side but no size, so it gets a typical one."""
        values = self.margins[np.ix_(rows, columns)] - self.run.threshold
        if (is_known := np.abs(values) < HUGE / 2).all():
            return floats(values)
        sizes = np.nanmedian(np.where(is_known, np.abs(values), np.where(is_known.any(axis=0), np.nan, 1)), axis=0)
        side = np.where(np.isnan(values), 1.0 if self.run.problem.on_error == "safe" else -1.0, np.sign(values))
        return floats(np.where(is_known, values, side * np.where(sizes > 0, sizes, 1)))

    def take_gradients(self, u: Array, g: Array) -> Array:
        """Returns the nearest points of the tangent planes."""
        u, g = u[np.isfinite(g)], g[np.isfinite(g)]
        try:
            gradients = np.nan_to_num(self.slopes(u, g)) if len(u) else u
        except BudgetExhausted:
            return u[:0]
        slopes = np.sqrt(squared_norms(gradients))
        kept = slopes > 0
        normals = -unit_rows(gradients[kept])
        self.add_normals(normals)
        heights = np.einsum("ij,ij->i", normals, u[kept]) + g[kept] / slopes[kept]
        return floats(np.maximum(heights, 0)[:, None] * normals)

    def add_normals(self, normals: Array) -> None:
        self.normals = np.vstack([self.normals, normals])[-_MOST_NORMALS:]
