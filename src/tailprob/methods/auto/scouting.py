"""A run on the coarse model alone, which finds the regions and their shape at the coarse model's cost."""

import copy
import math
from collections.abc import Callable

import numpy as np
from scipy import stats

from tailprob.basics.arrays import Array, floats
from tailprob.methods.auto import proposing
from tailprob.methods.auto.corrected import Coarse
from tailprob.methods.auto.state import State
from tailprob.methods.auto.tuning import FIRST_READ, LEAST_AGREEMENT, USUAL_CV
from tailprob.models.base import Model
from tailprob.models.coarse import CoarseCalls
from tailprob.models.evaluator import Evaluation, Evaluator
from tailprob.models.outputs import Layout
from tailprob.proposals.base import Mixture
from tailprob.sampling.run import Run

_USUAL_SAMPLES = 20_000  # of a stand-in's own probability


class _Converted(Evaluator):
    """The coarse model's outputs in the fine one's units."""

    def __init__(self, calls: CoarseCalls, layout: Layout, shifts: Array, scales: Array) -> None:
        super().__init__()
        self._calls, self._layout, self._shifts, self._scales = calls, layout, shifts, scales

    def evaluate(
        self, model: Model, u: Array, x: Array, *, strict: bool, budget: int, is_trial: bool = False
    ) -> Evaluation:
        return Evaluation(self._shifts + self._scales * self._calls.outputs(u, x, self._layout), self._layout, len(u))


def scouted(run: Run, u: Array, fine: Evaluation, explore: Callable[[Run], State]) -> Coarse | str:
    """From the `fine` outputs of the first design at `u`. If the coarse model will not help, the reason."""
    calls, layout, x = run.coarse, fine.layout, run.problem.model_rows(u)
    assert calls is not None
    calls.is_used = True
    if layout is None:
        return "the fine model gave no number to compare it with"
    rough = calls.outputs(u, x, layout)
    if (is_known := np.isfinite(rough + fine.values).all(axis=1)).sum() < min(FIRST_READ / 2, len(u) - 1):
        return f"it gave too few numbers ({calls.complaint})"
    evaluator = _Converted(calls, layout, *_conversion(rough[is_known], fine.values[is_known], layout))
    scout = _run_on(run, evaluator, calls.remaining // 2)

    def margins(u: Array) -> Array:
        if not len(u):
            return scout.margins(u)
        x = scout.problem.model_rows(u)
        found = evaluator.evaluate(calls.model, u, x, strict=False, budget=len(u))
        return scout.margins_from(u, x, found) - run.threshold

    pair = [run.value_of(own + run.threshold) for own in (margins(u[is_known]), _fine(run, scout, u, fine)[is_known])]
    if not np.ptp(pair[0]) > 0 or not np.ptp(pair[1]) > 0 or stats.spearmanr(*pair)[0] < LEAST_AGREEMENT:
        return "its margin does not follow the fine model's"
    state = explore(scout)
    fitted = state.sampling.fitted or (state.learning.prediction and state.learning.prediction.mixture)
    if not isinstance(fitted, Mixture) or state.log_probability == -math.inf or proposing.is_plain_best(state):
        gaps = f" ({calls.complaint})" * bool(calls.complaint)
        return f"a run on it alone found no rare failure to go by{gaps}"
    defence = state.reading.proposal if state.reading else state.sampling.guide and state.sampling.guide.defence
    found = Coarse(
        margins,
        fitted,
        defence or fitted,
        state.log_probability,
        scout.calls + 3 * (state.pool.tally.count if state.pool else 0),
        calls.cost,
        lambda: calls.remaining,
    )
    is_dear = calls.cost * _USUAL_SAMPLES > 2 * FIRST_READ or calls.remaining < _USUAL_SAMPLES
    if is_dear and state.reading and state.reading.sizes.is_usable:
        # Its own surrogate has its shape, and costs nothing.
        stand_in = state.reading.stand_in
        return found._replace(margins=lambda u: stand_in.in_units(u, 0.0), cost=0.0, left=lambda: math.inf)
    return found


def _fine(run: Run, scout: Run, u: Array, fine: Evaluation) -> Array:
    return scout.margins_from(u, run.problem.model_rows(u), fine) - run.threshold


def _run_on(run: Run, evaluator: Evaluator, most_calls: int) -> Run:
    """A call that gives no number is safe there, since this run only says where to look."""
    problem = copy.copy(run.problem)
    problem.on_error, problem.gradient_model, problem.coarse_model = "safe", None, None
    scout = Run(problem, method=run.method, target_cv=2 * USUAL_CV, max_calls=most_calls, seed=0, evaluator=evaluator)
    scout.rng, scout.threshold, scout.system = run.rng.spawn(1)[0], run.threshold, run.system
    scout.skip_checks()
    return scout


def _conversion(rough: Array, fine: Array, layout: Layout) -> tuple[Array, Array]:
    """A shift and a scale for each column. The elements of a vector share theirs, unless that fits far worse."""
    shifts, scales = _line(rough, fine)
    for columns in (own for own in layout.columns.values() if isinstance(own, slice)):
        shift, scale = _line(rough[:, columns].reshape(-1, 1), fine[:, columns].reshape(-1, 1))
        apart, shared = (
            np.abs(a + b * rough[:, columns] - fine[:, columns]).mean(axis=0)
            for a, b in ((shifts[columns], scales[columns]), (shift, scale))
        )
        if np.median(shared / np.maximum(apart, 1e-300)) < 2:
            shifts[columns], scales[columns] = shift, scale
    return shifts, scales


def _line(x: Array, y: Array) -> tuple[Array, Array]:
    """By least absolute errors in each column, so that a few calls in a mode that it lacks do not tilt the line."""
    weights, floor = np.ones_like(x), 1e-3 * np.abs(y - np.median(y, axis=0)).mean(axis=0) + 1e-300
    for _ in range(20):
        x_mean, y_mean = (np.average(own, axis=0, weights=weights) for own in (x, y))
        spread = (weights * (x - x_mean) ** 2).sum(axis=0)
        scales = (weights * (x - x_mean) * (y - y_mean)).sum(axis=0) / np.where(np.ptp(x, axis=0) > 0, spread, np.inf)
        weights = floor / np.maximum(np.abs(y - y_mean - scales * (x - x_mean)), floor)
    return floats(y_mean - scales * x_mean), floats(scales)
