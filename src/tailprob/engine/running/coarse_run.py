"""A run of the engine on the coarse model alone, which finds the regions and their shapes at that model's cost."""

import contextlib
import copy
import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse, stats

from tailprob.basics.arrays import Array, Rng, floats
from tailprob.engine.calls import Calls, Query, Reply
from tailprob.engine.density import InputDensity
from tailprob.engine.question import Combination, EvidenceCall, IntegralEstimate, Question
from tailprob.engine.stages import proposing
from tailprob.engine.state import EngineState, IntegralState
from tailprob.engine.surrogates.coarse import CoarseRun
from tailprob.engine.surrogates.kriging import Chart
from tailprob.engine.tuning import FIRST_RESIDUALS, LEAST_AGREEMENT, USUAL_CV
from tailprob.models.base import Model
from tailprob.models.calling.coarse import CoarseCalls
from tailprob.models.calling.evaluator import Evaluation, Evaluator
from tailprob.models.outputs import Layout
from tailprob.proposals.base import Mixture
from tailprob.sampling.run import Run

_USUAL_SAMPLES = 20_000  # of a surrogate's own integral
Explore = Callable[[Run, Question], EngineState]


class _Converted(Evaluator):
    """The coarse model's outputs in the fine one's units."""

    def __init__(self, calls: CoarseCalls, layout: Layout, shifts: Array, scales: Array) -> None:
        super().__init__()
        self._calls, self._layout, self._shifts, self._scales = calls, layout, shifts, scales

    def outputs(self, u: Array, x: Array) -> Array:
        return self._shifts + self._scales * self._calls.outputs(u, x, self._layout)

    @contextlib.contextmanager
    def ahead(
        self, model: Model, parts: list[tuple[Array, Array]], budget: int, charge: Callable[[int], None]
    ) -> Iterator[None]:
        """A coarse model is cheap, so each part is called in its turn."""
        yield

    def evaluate(
        self, model: Model, u: Array, x: Array, *, strict: bool, budget: int, is_trial: bool = False
    ) -> Evaluation:
        return Evaluation(self.outputs(u, x), self._layout, len(u))


class _PredictedEvidence(NamedTuple):
    """Evidence whose predicted likelihood is taken as the true one, so that it needs no call."""

    known: InputDensity
    calls: Sequence[EvidenceCall] = ()

    def log_likelihood(self, u: Array, outputs: Sequence[Array]) -> Array:
        return self.known.log_weights(u) + self.known.log_evidence

    def density(self, rng: Rng, calls: Calls, earlier: InputDensity | None) -> InputDensity:
        return self.known


class _CoarseQuestion(Question):
    """The integrals of a question that have margins, each for its own sake. A call without a number is safe here."""

    can_use_gradient = keeps_samples = False

    def __init__(self, fine: Question, state: EngineState) -> None:
        self._fine, self.dim, self.settings, self.is_smooth = fine, fine.dim, fine.settings, fine.is_smooth
        self.integrals = [integral._replace(target_share=1.0) for integral in fine.integrals if integral.has_margin]
        densities = {integral.evidence: known.density for integral, known in zip(fine.integrals, state.integrals)}
        self.evidence = [_PredictedEvidence(densities[number]) for number in range(len(fine.evidence))]
        self.places, self.chart, self.steps = fine.places[: len(self.integrals)], fine.chart, fine.steps
        self.reader = copy.copy(fine.reader)
        self.reader.problem = copy.copy(fine.reader.problem)
        self.reader.problem.on_error, self.reader.problem.gradient_model = "safe", None

    def combine(self, estimates: Sequence[IntegralEstimate]) -> Combination:
        count = len(estimates)
        return Combination(floats([found.log_value for found in estimates]), sparse.eye_array(count), np.zeros(count))

    def model_points(self, index: int, u: Array) -> Array:
        return self._fine.model_points(index, u)

    def margins(self, index: int, u: Array, outputs: Array) -> Array:
        return self._fine.margins(index, u, outputs)

    def margins_of_variants(self, index: int, u: Array, outputs: Array) -> list[Array]:
        return self._fine.margins_of_variants(index, u, outputs)

    def shared_charts(self, extra: Array) -> Sequence[Chart]:
        return self._fine.shared_charts(extra)


def with_coarse_runs(
    run: Run,
    question: Question,
    state: EngineState,
    queries: Mapping[int, Query],
    replies: Mapping[int, Reply],
    explore: Explore,
) -> EngineState:
    """With each integral's coarse run, or the reason why it has none.

    The first design gives the coarse model its units.
    """
    first = {index: reply for index, reply in replies.items() if question.integrals[index].has_margin}
    found = _coarse_runs(run, question, state, queries, first, explore)
    changed = {}
    for index, (integral, known) in enumerate(zip(question.integrals, state.integrals)):
        if integral.has_margin:
            outcome = found if isinstance(found, str) else found[index]
            fields = {"set_aside": outcome} if isinstance(outcome, str) else {"coarse": outcome}
            changed[index] = known._replace(learning=known.learning._replace(**fields))
    return state.with_integrals(changed)


def _coarse_runs(
    run: Run,
    question: Question,
    state: EngineState,
    queries: Mapping[int, Query],
    replies: Mapping[int, Reply],
    explore: Explore,
) -> list[CoarseRun | str] | str:
    calls, layout = run.coarse, question.reader.output_layout
    assert calls is not None
    calls.is_used = True
    replies = {
        k: reply for k, reply in replies.items() if layout is not None and reply.outputs.shape[1] == layout.width
    }
    if layout is None or not replies:
        return "the fine model gave no number to compare it with"

    def rows_of(index: int, u: Array) -> tuple[Array, Array]:
        points = question.model_points(index, u)
        return points, question.integrals[index].problem.model_rows(points)

    raw = {index: calls.outputs(*rows_of(index, queries[index].u), layout) for index in replies}
    coarse, fine = np.vstack(list(raw.values())), np.vstack([reply.outputs for reply in replies.values()])
    is_known = np.isfinite(coarse + fine).all(axis=1)
    if is_known.sum() < min(FIRST_RESIDUALS / 2, len(fine) - 1):
        return f"it gave too few numbers ({calls.complaint})"
    shifts, scales = _conversion(coarse[is_known], fine[is_known], layout)
    converted = [question.margins(index, queries[index].u, shifts + scales * outputs) for index, outputs in raw.items()]
    coarse_g = question.reader.value(np.vstack(converted))[is_known]
    fine_g = np.concatenate([reply.g for reply in replies.values()])[is_known]
    if not (np.ptp(coarse_g) > 0 and np.ptp(fine_g) > 0) or stats.spearmanr(coarse_g, fine_g)[0] < LEAST_AGREEMENT:
        return "its margin does not follow the fine model's"
    evaluator, coarse_question = _Converted(calls, layout, shifts, scales), _CoarseQuestion(question, state)

    def margins(index: int, u: Array) -> Array:
        return question.margins(index, u, evaluator.outputs(*rows_of(index, u)) if len(u) else u[:, :0])

    run.announce("exploring the coarse model")
    problem, budget = coarse_question.reader.problem, calls.remaining // 2
    alone = Run(problem, method=run.method, target_cv=2 * USUAL_CV, max_calls=budget, seed=0, evaluator=evaluator)
    alone.rng = run.rng.spawn(1)[0]
    alone.skip_checks()
    explored = explore(alone, coarse_question).integrals
    return [_coarse_run(calls, known, functools.partial(margins, k), len(explored)) for k, known in enumerate(explored)]


def _coarse_run(
    calls: CoarseCalls, state: IntegralState, margins: Callable[[Array], Array], count: int
) -> CoarseRun | str:
    """From the final state of one of `count` integrals on the coarse model."""
    prediction, correction, density = state.learning.prediction, state.correction, state.sampling.density
    fitted = state.sampling.fitted or (prediction.mixture if prediction else None)
    if not isinstance(fitted, Mixture) or state.log_probability == -math.inf or proposing.is_plain_best(state):
        gaps = f" ({calls.complaint})" if calls.complaint else ""
        return f"a run on it alone found no rare failure to go by{gaps}"
    defence = correction.proposal if correction else density.defence if density else fitted
    # That run aimed at twice the usual cv, so the fine model would need four times its samples.
    alone = state.spent + 3 * (state.pool.tally.count if state.pool else 0)
    found = CoarseRun(margins, fitted, defence, state.log_probability, alone, calls.cost, lambda: calls.remaining)
    is_dear = calls.cost * _USUAL_SAMPLES * count > 2 * FIRST_RESIDUALS or calls.remaining < _USUAL_SAMPLES * count
    if is_dear and correction is not None and correction.is_usable:
        # Its own surrogate has its shape, and costs nothing.
        return found._replace(margins=correction.prediction.surrogate.in_units, cost=0.0, left=lambda: math.inf)
    return found


def _conversion(coarse: Array, fine: Array, layout: Layout) -> tuple[Array, Array]:
    """A shift and a scale for each column. The elements of a vector share theirs, unless that fits far worse."""
    shifts, scales = _line(coarse, fine)
    for columns in layout.columns.values():
        if not isinstance(columns, slice):
            continue
        shift, scale = _line(coarse[:, columns].reshape(-1, 1), fine[:, columns].reshape(-1, 1))
        error_apart = np.abs(shifts[columns] + scales[columns] * coarse[:, columns] - fine[:, columns]).mean(axis=0)
        error_shared = np.abs(shift + scale * coarse[:, columns] - fine[:, columns]).mean(axis=0)
        if np.median(error_shared / np.maximum(error_apart, 1e-300)) < 2:
            shifts[columns], scales[columns] = shift, scale
    return shifts, scales


def _line(x: Array, y: Array) -> tuple[Array, Array]:
    """By least absolute errors in each column, so that a few calls in a mode that it lacks do not tilt the line."""
    weights, floor = np.ones_like(x), 1e-3 * np.abs(y - np.median(y, axis=0)).mean(axis=0) + 1e-300
    for _ in range(20):
        x_mean, y_mean = np.average(x, axis=0, weights=weights), np.average(y, axis=0, weights=weights)
        spread = (weights * (x - x_mean) ** 2).sum(axis=0)
        scales = (weights * (x - x_mean) * (y - y_mean)).sum(axis=0) / np.where(np.ptp(x, axis=0) > 0, spread, np.inf)
        weights = floor / np.maximum(np.abs(y - y_mean - scales * (x - x_mean)), floor)
    return floats(y_mean - scales * x_mean), floats(scales)
