"""The loop that runs the engine: it asks for points, calls the model, and tells the replies, until all is done.

A question is a family of integrals and a rule that combines them. A `Run` holds the model, the budget, the random
stream and any store. A "probe" is a far-out call that looks for unknown failure regions.

An integral is one of the probabilities to estimate. `engine` has the fixed options of a run, `state` is its progress,
and an `outcome` holds both with the samples. A "query" has the points that one integral asks for in a round. An
"offline" model is run outside this process, so its batch stays open until the results come in. The "coarse model" is a
cheap approximation that the user may give beside the true one, and then serves as the surrogate.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from tailprob.engine import steps
from tailprob.engine.calls import Query, Reply, Role
from tailprob.engine.cheap.earlier_steps import with_survival
from tailprob.engine.cheap.gaps import with_gaps_judged
from tailprob.engine.cheap.plans import with_plans
from tailprob.engine.cheap.probes import FULL_PROBES
from tailprob.engine.cheap.survivors import with_survivors
from tailprob.engine.question import Question
from tailprob.engine.reporting.outcome import EngineOutcome, SampleLog, own_run_warnings
from tailprob.engine.running.coarse_run import with_coarse_runs
from tailprob.engine.running.earlier_calls import EarlierCalls, earlier_calls
from tailprob.engine.running.evaluation import evaluate
from tailprob.engine.running.forecast import still_to_come
from tailprob.engine.running.journal import PLAN, Journal
from tailprob.engine.state import EngineState, Stage
from tailprob.engine.surrogates.kriging import capacity
from tailprob.engine.task import EngineSettings
from tailprob.engine.tuning import CRASH_RATE
from tailprob.models.calling.evaluator import BudgetExhausted
from tailprob.problems.counting import stored
from tailprob.problems.counting.call_log import LoggedCalls
from tailprob.regions.tuning import HALF_SPACE_PROBES, MISS_CHANCE, PROBES
from tailprob.result import Result
from tailprob.sampling.run import CostForecast, Run


class DefaultBatchSize(int):
    """A default batch size, which an offline model's store overrules with the value that it last ran with."""


# A round has at least this many calls by default. More save rounds, and waste calls.
USUAL_BATCH = DefaultBatchSize(16)

# A cheap model keeps this share of its budget for the points that results hold of the posterior and of the survivors.
_SHARE_FOR_POSTERIORS = 0.1

# Such a function makes a provisional result from an unfinished run.
ProvisionalResult = Callable[[EngineOutcome], Result]


class Effort(NamedTuple):
    """The settings of the engine that a user can choose.

    Attributes
    ----------
    batch_size
        The least number of calls in a round.
    probes
        The number of safe probes that completes a search for failure regions.
    most_training
        The most calls to train a surrogate on, or None for as many as one can be fitted to.
    """

    batch_size: int = USUAL_BATCH
    probes: int = PROBES
    most_training: int | None = None


def answer(run: Run, question: Question, effort: Effort, so_far: ProvisionalResult | None = None) -> EngineOutcome:
    """Run the engine on a question, and return its final state and samples.

    `so_far` makes the provisional result that is shown while a batch of an offline model is open.

    `effort` has the user's choices of batch size, probes and training. The calls are charged to `run`, and added to its
    call log.
    """
    name = (
        f"{run.method} plan {PLAN} {run.seed} {effort.batch_size} {effort.probes} {effort.most_training}{question.name}"
    )
    earlier = EarlierCalls.none(question) if run.is_cheap else earlier_calls(run, question, name)
    engine = engine_settings(run, question, effort, has_coarse=run.coarse is not None and question.can_use_coarse)
    journal = Journal(run, f"{stored.question_digest(run, name)} {engine.entropy}" if run.evaluator.ledger else "")
    with run.capped(engine.budget):
        outcome = _run_to_end(run, engine, earlier, journal, so_far)
    run.finish_checks()
    if not engine.is_cheap:
        _log_calls(run, question, outcome.state)
    return outcome


def engine_settings(run: Run, question: Question, effort: Effort, *, has_coarse: bool = False) -> EngineSettings:
    """Return the settings for one run of the engine. Their seed is drawn from `run.rng`.

    `effort` has the user's choices, and `has_coarse` says whether a coarse model is to be used.
    """
    on_error = question.reader.problem.on_error
    thoroughness = effort.probes / PROBES
    # At the usual effort, so many plain samples miss crashes of the rate CRASH_RATE with the chance MISS_CHANCE.
    crash_checks = round(thoroughness * math.log(MISS_CHANCE) / math.log1p(-CRASH_RATE))
    # Among few inputs the probes are spread evenly, and a region fills more of the directions.
    probes = math.ceil(effort.probes * min(1, (run.dim + 2) / 6))
    budget = run.remaining
    if run.is_cheap:
        probes = math.ceil(FULL_PROBES * thoroughness)
        if question.evidence or question.survival:
            budget = int((1 - _SHARE_FOR_POSTERIORS) * budget)
    return EngineSettings(
        question=question,
        target_cv=run.target_cv,
        budget=budget,
        # A small budget is cut into smaller batches, so that there are rounds to learn in.
        batch_size=min(effort.batch_size, max(3, run.remaining // 8 - 3)),
        probes=probes,
        half_space_probes=math.ceil(HALF_SPACE_PROBES * thoroughness),
        plain_samples=crash_checks if on_error == "failure" else 0,
        counts_crashes=on_error != "raise",
        most_training=effort.most_training or capacity(question.dim),
        check_calls=run.pending_check_calls,
        entropy=int(run.rng.integers(2**62)),
        has_gradient=run.has_gradient and question.can_use_gradient and question.dim == run.dim,
        has_coarse=has_coarse,
        is_cheap=run.is_cheap,
        fills_rounds=not isinstance(effort.batch_size, DefaultBatchSize),
    )


def _run_to_end(
    run: Run, engine: EngineSettings, earlier: EarlierCalls, journal: Journal, so_far: ProvisionalResult | None = None
) -> EngineOutcome:
    """Run rounds until every integral is done or the budget is spent, and return the outcome.

    Parameters
    ----------
    run
        Makes and counts the model calls. Its `cost_forecast` is set for each round, and cleared at the end.
    engine
        The question and the fixed options.
    earlier
        The calls to start from: those of a store, and the user's own runs.
    journal
        The stored points of each round. A round that it has from an earlier run is replayed, and not asked for afresh.
        Fresh rounds are written to it.
    so_far
        Turns an unfinished outcome into a provisional result, for a forecast while a batch is open. It may be None.
    """
    state = steps.start(engine, earlier.by_integral, earlier.for_evidence)
    outcome = EngineOutcome(
        engine,
        state,
        SampleLog(run, engine.question),
        earlier.own_runs,
        has_stored_calls=earlier.are_of_other_questions,
    )
    with contextlib.suppress(BudgetExhausted):
        while not state.is_done:
            _announce(run, outcome)
            if engine.is_cheap and any(integral.stage is Stage.SEARCH for integral in state.integrals):
                state = with_plans(run, engine, state)
                state = steps.planned(engine, with_survivors(run, engine, state) if engine.question.survival else state)
                outcome = outcome._replace(state=state)
                continue
            queries = journal.recalled(state.round, run.remaining)
            if queries is None:
                queries = steps.ask(engine, state)
                journal.write(state.round, queries)
            run.cost_forecast = functools.partial(_cost_forecast, outcome, queries, so_far)
            replies = evaluate(run, engine, state, queries)
            if engine.is_cheap:
                replies = with_gaps_judged(run, engine, state, queries, replies)
            if engine.is_cheap and engine.question.survival:
                replies = with_survival(run, engine.rng(0, 4, state.round), engine.question, queries, replies)
            answered = {index: reply for index, reply in replies.items() if isinstance(reply, Reply)}
            if engine.has_coarse and state.round == 0:
                state = with_coarse_runs(run, engine.question, state, queries, answered, _explore)
            state = steps.tell(engine, state, queries, replies)
            outcome = outcome._replace(state=state)
            outcome.samples.add(queries, answered)
    run.cost_forecast = None
    return outcome


def _explore(run: Run, question: Question) -> EngineState:
    """Return the final state of a run that only says where to look, and of which nothing is stored."""
    engine = engine_settings(run, question, Effort())._replace(counts_crashes=False)
    return _run_to_end(run, engine, EarlierCalls.none(question), Journal(run, name="")).state


def _announce(run: Run, outcome: EngineOutcome) -> None:
    """Report the earliest stage that any integral is in. A lone integral's samples report their estimate instead."""
    stages = [integral.stage for integral in outcome.state.integrals if integral.is_asking]
    stage = min(stages, key=list(Stage).index)
    if stage is not Stage.SAMPLE or not outcome.samples.shows_progress:
        run.announce(stage.value)


def _cost_forecast(
    outcome: EngineOutcome, queries: Mapping[int, Query], so_far: ProvisionalResult | None
) -> CostForecast:
    """Return the provisional result, and the calls and rounds that are still to come after these `queries`.

    `so_far` makes that result. Without it, or while the first value has no estimate, the result is None.
    """
    result = so_far(outcome) if so_far is not None and outcome.values.log_values[0] > -np.inf else None
    return CostForecast(
        result, *still_to_come(outcome.engine, outcome.state, queries), tuple(own_run_warnings(outcome))
    )


def _log_calls(run: Run, question: Question, state: EngineState) -> None:
    """Add this run's fresh calls to the call log, so that the question's later runs learn from them."""
    layout = question.reader.output_layout
    for index, (integral, integral_state) in enumerate(zip(question.integrals, state.integrals)):
        if integral.has_margin:
            calls = integral_state.calls.among(integral_state.calls.rounds >= 0)
            points = question.model_points(index, calls.u)
            run.call_log.add(LoggedCalls(integral.problem, points, calls.outputs, calls.roles == Role.PROBE), layout)
    evidence_calls = state.evidence_calls
    for setting in np.unique(evidence_calls.settings).tolist():
        calls = evidence_calls.among((evidence_calls.settings == setting) & (evidence_calls.rounds >= 0))
        points = calls.u[:, : run.dim]
        is_probe = np.zeros(calls.size, bool)
        run.call_log.add(LoggedCalls(question.settings[setting], points, calls.outputs, is_probe), layout)
