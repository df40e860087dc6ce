"""The loop that runs the engine: it asks, calls the model, and tells, until the question is answered."""

import contextlib
import functools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from tailprob.engine import steps
from tailprob.engine.calls import Query, Reply, Role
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


class Unstated(int):
    """A default batch size, which an offline model's store overrules with the value that it last ran with."""


USUAL_BATCH = Unstated(16)
SoFar = Callable[[EngineOutcome], Result]


class Effort(NamedTuple):
    """The least calls in a round, the safe probes that complete a search, and the most calls to train on."""

    batch_size: int = USUAL_BATCH
    probes: int = PROBES
    most_training: int | None = None


def answer(run: Run, question: Question, effort: Effort, so_far: SoFar | None = None) -> EngineOutcome:
    """Run the engine on a question. `so_far` makes the result that is shown while an offline batch is open."""
    name = (
        f"{run.method} plan {PLAN} {run.seed} {effort.batch_size} {effort.probes} {effort.most_training}{question.name}"
    )
    earlier = earlier_calls(run, question, name)
    engine = engine_settings(run, question, effort, has_coarse=run.coarse is not None and question.can_use_coarse)
    journal = Journal(run, f"{stored.question(run, name)} {engine.entropy}" if run.evaluator.ledger else "")
    outcome = _to_the_end(run, engine, earlier, journal, so_far)
    run.finish_checks()
    _log_calls(run, question, outcome.state)
    return outcome


def engine_settings(run: Run, question: Question, effort: Effort, *, has_coarse: bool = False) -> EngineSettings:
    on_error, scale = question.reader.problem.on_error, effort.probes / PROBES
    crash_checks = round(scale * math.log(MISS_CHANCE) / math.log1p(-CRASH_RATE))
    return EngineSettings(
        question=question,
        target_cv=run.target_cv,
        budget=run.remaining,
        # A small budget is cut into smaller batches, so that there are rounds to learn in.
        batch_size=min(effort.batch_size, max(3, run.remaining // 8 - 3)),
        # Among few inputs the probes are spread evenly, and a region fills more of the directions.
        probes=math.ceil(effort.probes * min(1, (run.dim + 2) / 6)),
        half_space_probes=math.ceil(HALF_SPACE_PROBES * scale),
        plain_samples=crash_checks if on_error == "failure" else 0,
        counts_crashes=on_error != "raise",
        most_training=effort.most_training or capacity(question.dim),
        riders=run.riders,
        entropy=int(run.rng.integers(2**62)),
        has_gradient=run.has_gradient and question.can_use_gradient and question.dim == run.dim,
        has_coarse=has_coarse,
        fills_rounds=not isinstance(effort.batch_size, Unstated),
    )


def _to_the_end(
    run: Run, engine: EngineSettings, earlier: EarlierCalls, journal: Journal, so_far: SoFar | None = None
) -> EngineOutcome:
    state = steps.start(engine, earlier.by_integral, earlier.for_evidence)
    outcome = EngineOutcome(engine, state, SampleLog(run, engine.question), earlier.own, earlier.are_of_other_questions)
    with contextlib.suppress(BudgetExhausted):
        while not state.is_done:
            _announce(run, outcome)
            queries = journal.recalled(state.round, run.remaining)
            if queries is None:
                queries = steps.ask(engine, state)
                journal.write(state.round, queries)
            run.cost_forecast = functools.partial(_cost_forecast, outcome, queries, so_far)
            replies = evaluate(run, engine, state, queries)
            answered = {index: reply for index, reply in replies.items() if isinstance(reply, Reply)}
            if engine.has_coarse and state.round == 0:
                state = with_coarse_runs(run, engine.question, state, queries, answered, _explored)
            state = steps.tell(engine, state, queries, replies)
            outcome = outcome._replace(state=state)
            outcome.samples.add(queries, answered)
    run.cost_forecast = None
    return outcome


def _explored(run: Run, question: Question) -> EngineState:
    """The final state of a run that only says where to look, so that nothing of it is stored."""
    engine = engine_settings(run, question, Effort())._replace(counts_crashes=False)
    return _to_the_end(run, engine, EarlierCalls.none(question), Journal(run, "")).state


def _announce(run: Run, outcome: EngineOutcome) -> None:
    """The earliest stage that any integral is in. A lone integral's samples announce their own estimate."""
    stages = [integral.stage for integral in outcome.state.integrals if integral.is_asking]
    stage = min(stages, key=list(Stage).index)
    if stage is not Stage.SAMPLE or not outcome.samples.shows_progress:
        run.announce(stage.value)


def _cost_forecast(outcome: EngineOutcome, queries: Mapping[int, Query], so_far: SoFar | None) -> CostForecast:
    result = so_far(outcome) if so_far is not None and outcome.values.log_values[0] > -np.inf else None
    return CostForecast(
        result, *still_to_come(outcome.engine, outcome.state, queries), tuple(own_run_warnings(outcome))
    )


def _log_calls(run: Run, question: Question, state: EngineState) -> None:
    """So that the question's later runs learn from this one's fresh calls."""
    layout = question.reader.output_layout
    for index, (integral, known) in enumerate(zip(question.integrals, state.integrals)):
        if integral.has_margin:
            calls = known.calls.among(known.calls.rounds >= 0)
            points = question.model_points(index, calls.u)
            run.call_log.add(LoggedCalls(integral.problem, points, calls.outputs, calls.roles == Role.PROBE), layout)
    for setting in np.unique(state.evidence_calls.settings).tolist():
        calls = state.evidence_calls.among(
            (state.evidence_calls.settings == setting) & (state.evidence_calls.rounds >= 0)
        )
        points = calls.u[:, : run.dim]
        run.call_log.add(
            LoggedCalls(question.settings[setting], points, calls.outputs, np.zeros(calls.size, bool)), layout
        )
