"""Runs the engine on the coarse model alone, to find the failure regions and their shapes at that model's cost.

The coarse model is a cheap approximation that the user gives beside the true, or "fine", model. The first design is
called on both, and a line through each output converts the coarse model to the fine one's units. A margin is a limit
state's value, which is <= 0 at failure, and u is a point in standard normal space.

The "first design" is the set of points of the first round. `question` has the integrals, which are the probabilities to
estimate and are named by their `index`. `queries` and `replies` have their points and the fine model's values there.
`run` makes and counts the model calls, and gathers the warnings for the result. A `layout` says which columns of the
outputs have which name. A `CoarseRun` is what the run on the coarse model has shown of one integral.
"""

import contextlib
import copy
import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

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

# A surrogate's own integral usually takes about this many samples, which tells whether a coarse model is affordable.
_USUAL_SAMPLES = 20_000

# The elements of a vector share one line unless that has this many times the error of a line each. A shared line rests
# on more numbers.
_SHARED_LINE_TOLERANCE = 2

# A line is reweighted this many times. More would come nearer to the least absolute errors, and change little.
_REWEIGHTINGS = 20

# Such a function runs the engine on a question, and returns its final state.
Explore = Callable[[Run, Question], EngineState]


class _ConvertedCoarseModel(Evaluator):
    """An evaluator that gives the coarse model's outputs in the fine model's units: shifts + scales * outputs.

    `calls` makes and counts the calls of the coarse model. `layout` is that of the fine model's outputs, and `shifts`
    and `scales` have a number for each of its columns.
    """

    def __init__(self, calls: CoarseCalls, layout: Layout, shifts: Array, scales: Array) -> None:
        super().__init__()
        self._calls = calls
        self._layout = layout
        self._shifts = shifts
        self._scales = scales

    def outputs(self, u: Array, x: Array) -> Array:
        """Return the converted (points, outputs) array at the points `u`, whose physical values are `x`."""
        return self._shifts + self._scales * self._calls.outputs(u, x, self._layout)

    @contextlib.contextmanager
    def ahead(
        self, model: Model, parts: list[tuple[Array, Array]], budget: int, charge: Callable[[int], None]
    ) -> Iterator[None]:
        """Make no calls ahead of time. A coarse model is cheap, so each part of a batch is called in its turn.

        `model`, `parts`, `budget` and `charge` belong to the interface of `Evaluator`, and are ignored.
        """
        yield

    def evaluate(
        self, model: Model, u: Array, x: Array, *, strict: bool, budget: int, is_trial: bool = False
    ) -> Evaluation:
        """Return the converted outputs as an evaluation that cost one call for each point.

        `u` has the standard normal points, and `x` their physical values. `model`, `strict`, `budget` and `is_trial`
        belong to the interface of `Evaluator`, and are ignored.
        """
        return Evaluation(self.outputs(u, x), self._layout, cost=len(u))


class _PredictedEvidence(NamedTuple):
    """Evidence whose predicted likelihood is taken as the true one, so that it needs no call.

    Attributes
    ----------
    posterior
        The inputs' density given the evidence, as the fine run knows it.
    calls
        The model calls that the likelihood needs, which are none.
    """

    posterior: InputDensity
    calls: Sequence[EvidenceCall] = ()

    def log_likelihood(self, u: Array, outputs: Sequence[Array]) -> Array:
        """Return the predicted log likelihood at each row of `u`.

        `outputs` would hold the model's outputs for the evidence, and is ignored.
        """
        return self.posterior.log_weights(u) + self.posterior.log_evidence

    def density(self, rng: Rng, calls: Calls, earlier: InputDensity | None) -> InputDensity:
        """Return the fixed posterior, whatever the `calls` and the `earlier` density."""
        return self.posterior


class _CoarseQuestion(Question):
    """The integrals of a `fine` question that have margins, each asked for its own sake on the coarse model.

    A call that gives no number counts as safe here.

    `state` is the progress of the run on the fine model, and supplies the posterior of any evidence.

    The attributes are those that `Question` describes, and are taken from `fine`. Each integral here has the run's
    whole target cv, the evidence needs no model call, and the `reader` of the margins is a copy without gradients.
    """

    can_use_gradient = False
    keeps_samples = False

    def __init__(self, fine: Question, state: EngineState) -> None:
        self._fine = fine
        self.dim = fine.dim
        self.settings = fine.settings
        self.is_smooth = fine.is_smooth
        self.integrals = [integral._replace(target_share=1.0) for integral in fine.integrals if integral.has_margin]
        densities = {integral.evidence: state.integrals[k].density for k, integral in enumerate(fine.integrals)}
        self.evidence = [_PredictedEvidence(densities[number]) for number in range(len(fine.evidence))]
        self.places = fine.places[: len(self.integrals)]
        self.chart = fine.chart
        self.steps = fine.steps
        self.reader = copy.copy(fine.reader)
        self.reader.problem = copy.copy(fine.reader.problem)
        self.reader.problem.on_error = "safe"
        self.reader.problem.gradient_model = None

    def combine(self, estimates: Sequence[IntegralEstimate]) -> Combination:
        """Return each of the integrals' `estimates` as a value of its own."""
        count = len(estimates)
        log_values = floats([estimate.log_value for estimate in estimates])
        return Combination(log_values, sensitivities=np.eye(count), allowances=np.zeros(count))

    def model_points(self, index: int, u: Array) -> Array:
        """Return the points at which the fine question would call the model.

        `u` has the (points, dim) standard normals of integral `index`, and the result has a row for each.
        """
        return self._fine.model_points(index, u)

    def margins(self, index: int, u: Array, outputs: Array) -> Array:
        """Return the fine question's margins for these converted outputs.

        `outputs` has a row for each of the points `u` of integral `index`. The result has shape (points, elements).
        """
        return self._fine.margins(index, u, outputs)

    def margins_of_variants(self, index: int, u: Array, outputs: Array) -> list[Array]:
        """Return the fine question's margins of each variant, for these converted outputs.

        A variant is one set of the values that only the limit states see. Each gets an array like that of `margins`.
        """
        return self._fine.margins_of_variants(index, u, outputs)

    def shared_charts(self, extra: Array) -> Sequence[Chart]:
        """Return the fine question's maps from u to a shared surrogate's coordinates, one for each setting.

        A setting is one set of values of the model's parameters. `extra` has a row for each, with further coordinates
        to append.
        """
        return self._fine.shared_charts(extra)


def with_coarse_runs(
    run: Run,
    question: Question,
    state: EngineState,
    queries: Mapping[int, Query],
    replies: Mapping[int, Reply],
    explore: Explore,
) -> EngineState:
    """Return the state with each integral's coarse run, or with the reason why it has none.

    They are stored as `learning.coarse` and `learning.set_aside`. An integral without a margin gets neither.

    Parameters
    ----------
    run, question, state
        The run on the fine model, its question, and its progress.
    queries, replies
        The first design's points and the fine model's values there, by the integral's index.
    explore
        Runs the engine to its end on a `Run` and a `Question`, and returns the final state. It is called once with
        those of the coarse model, unless that is set aside at once.
    """
    with_margins = {index: reply for index, reply in replies.items() if question.integrals[index].has_margin}
    outcomes = _coarse_runs(run, question, state, queries, with_margins, explore)
    changed = {}
    for index, (integral, integral_state) in enumerate(zip(question.integrals, state.integrals)):
        if not integral.has_margin:
            continue
        outcome = outcomes if isinstance(outcomes, str) else outcomes[index]
        if isinstance(outcome, str):
            learning = integral_state.learning._replace(set_aside=outcome)
        else:
            learning = integral_state.learning._replace(coarse=outcome)
        changed[index] = integral_state._replace(learning=learning)
    return state.with_integrals(changed)


def _coarse_runs(
    run: Run,
    question: Question,
    state: EngineState,
    queries: Mapping[int, Query],
    replies: Mapping[int, Reply],
    explore: Explore,
) -> list[CoarseRun | str] | str:
    """Return each integral's coarse run or the reason why it has none, or else one reason for all of them.

    The coarse model is calibrated on the `replies` and marked as used, and `explore` then runs the engine on it. That
    spends up to half of the coarse model's remaining budget.

    The arguments are those of `with_coarse_runs`, but `replies` has only the integrals with a margin.
    """
    calls = run.coarse
    assert calls is not None
    calls.is_used = True
    evaluator = _calibrate(calls, question, queries, replies)
    if isinstance(evaluator, str):
        return evaluator
    coarse_question = _CoarseQuestion(question, state)

    def margins(index: int, u: Array) -> Array:
        """Return the coarse model's (points, elements) margins for integral `index`."""
        outputs = evaluator.outputs(*_model_arguments(question, index, u)) if len(u) else u[:, :0]
        return question.margins(index, u, outputs)

    run.announce("exploring the coarse model")
    problem = coarse_question.reader.problem
    # Half of the coarse model's budget is left for its work as the surrogate.
    budget = calls.remaining // 2
    run_on_coarse = Run(
        problem, method=run.method, target_cv=2 * USUAL_CV, max_calls=budget, seed=0, evaluator=evaluator
    )
    run_on_coarse.rng = run.rng.spawn(1)[0]
    run_on_coarse.skip_checks()
    final_states = explore(run_on_coarse, coarse_question).integrals
    return [
        _coarse_run(calls, final_state, functools.partial(margins, index), len(final_states))
        for index, final_state in enumerate(final_states)
    ]


def _calibrate(
    calls: CoarseCalls, question: Question, queries: Mapping[int, Query], replies: Mapping[int, Reply]
) -> _ConvertedCoarseModel | str:
    """Return the coarse model converted to the units of the fine model's `replies`, or the reason to set it aside.

    The coarse model is called through `calls`, at the points of the `queries`. It is set aside if it gives too few
    numbers, or if the rank correlation of the two models' margins is under LEAST_AGREEMENT.
    """
    layout = question.reader.output_layout
    replies = {
        k: reply for k, reply in replies.items() if layout is not None and reply.outputs.shape[1] == layout.width
    }
    if layout is None or not replies:
        return "the fine model gave no number to compare it with"
    raw = {index: calls.outputs(*_model_arguments(question, index, queries[index].u), layout) for index in replies}
    coarse = np.vstack(list(raw.values()))
    fine = np.vstack([reply.outputs for reply in replies.values()])
    is_known = np.isfinite(coarse + fine).all(axis=1)
    if is_known.sum() < min(FIRST_RESIDUALS / 2, len(fine) - 1):
        return f"it gave too few numbers ({calls.complaint})"
    shifts, scales = _conversion(coarse[is_known], fine[is_known], layout)
    converted = [question.margins(index, queries[index].u, shifts + scales * outputs) for index, outputs in raw.items()]
    coarse_g = question.reader.value(np.vstack(converted))[is_known]
    fine_g = np.concatenate([reply.g for reply in replies.values()])[is_known]
    do_both_vary = np.ptp(coarse_g) > 0 and np.ptp(fine_g) > 0
    if not do_both_vary or stats.spearmanr(coarse_g, fine_g)[0] < LEAST_AGREEMENT:
        return "its margin does not follow the fine model's"
    return _ConvertedCoarseModel(calls, layout, shifts, scales)


def _model_arguments(question: Question, index: int, u: Array) -> tuple[Array, Array]:
    """Return the standard normals and the physical values that a model is called with, for integral `index`."""
    points = question.model_points(index, u)
    return points, question.integrals[index].problem.model_rows(points)


def _coarse_run(
    calls: CoarseCalls, state: IntegralState, margins: Callable[[Array], Array], count: int
) -> CoarseRun | str:
    """Return what one integral's run on the coarse model has shown, or the reason why it is of no use.

    Parameters
    ----------
    calls
        The coarse model, with its cost and its remaining budget.
    state
        The integral's final state in that run.
    margins
        Maps points u to the coarse model's converted margins.
    count
        The number of integrals that share the coarse model's budget.
    """
    prediction = state.learning.prediction
    correction = state.correction
    fitted = state.sampling.fitted or (prediction.mixture if prediction else None)
    if not isinstance(fitted, Mixture) or state.log_probability == -math.inf or proposing.is_plain_best(state):
        gaps = f" ({calls.complaint})" if calls.complaint else ""
        return f"a run on it alone found no rare failure to go by{gaps}"
    # The defensive proposal reaches all failure regions, and comes from whichever estimator that run used.
    if correction:
        defensive = correction.proposal
    elif state.sampling.density:
        defensive = state.sampling.density.defensive
    else:
        defensive = fitted
    # That run aimed at twice the usual cv, so the fine model would need four times its samples.
    calls_without_help = state.spent + 3 * (state.pool.tally.count if state.pool else 0)
    coarse_run = CoarseRun(
        margins,
        fitted,
        defensive,
        state.log_probability,
        calls=calls_without_help,
        cost=calls.cost,
        left=lambda: calls.remaining,
    )
    is_costly = calls.cost * _USUAL_SAMPLES * count > 2 * FIRST_RESIDUALS or calls.remaining < _USUAL_SAMPLES * count
    if is_costly and correction is not None and correction.is_usable:
        # The surrogate of the coarse model has the same shape, and costs nothing.
        return coarse_run._replace(margins=correction.prediction.surrogate.in_units, cost=0.0, left=lambda: math.inf)
    return coarse_run


def _conversion(coarse: Array, fine: Array, layout: Layout) -> tuple[Array, Array]:
    """Return a shift and a scale for each column that take the `coarse` (points, outputs) array to the `fine` one.

    The elements of a vector share theirs, unless that fits far worse.
    """
    shifts, scales = _fit_lines(coarse, fine)
    for columns in layout.columns.values():
        if not isinstance(columns, slice):
            continue
        shift, scale = _fit_lines(coarse[:, columns].reshape(-1, 1), fine[:, columns].reshape(-1, 1))
        error_apart = np.abs(shifts[columns] + scales[columns] * coarse[:, columns] - fine[:, columns]).mean(axis=0)
        error_shared = np.abs(shift + scale * coarse[:, columns] - fine[:, columns]).mean(axis=0)
        if np.median(error_shared / np.maximum(error_apart, 1e-300)) < _SHARED_LINE_TOLERANCE:
            shifts[columns] = shift
            scales[columns] = scale
    return shifts, scales


def _fit_lines(x: Array, y: Array) -> tuple[Array, Array]:
    """Return the intercept and the slope of a line through each column of `y` against the same column of `x`.

    The lines have the least absolute errors, by iteratively reweighted least squares, so that a few calls in a mode
    that the coarse model lacks do not tilt them.
    """
    weights = np.ones_like(x)
    least_error = 1e-3 * np.abs(y - np.median(y, axis=0)).mean(axis=0) + 1e-300
    for _ in range(_REWEIGHTINGS):
        x_mean = np.average(x, axis=0, weights=weights)
        y_mean = np.average(y, axis=0, weights=weights)
        squares = (weights * (x - x_mean) ** 2).sum(axis=0)
        products = (weights * (x - x_mean) * (y - y_mean)).sum(axis=0)
        slopes = products / np.where(np.ptp(x, axis=0) > 0, squares, np.inf)
        errors = np.abs(y - y_mean - slopes * (x - x_mean))
        weights = least_error / np.maximum(errors, least_error)
    return floats(y_mean - slopes * x_mean), floats(slopes)
