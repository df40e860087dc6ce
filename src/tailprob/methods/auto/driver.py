"""The one place where the automatic method calls the model."""

import contextlib
import functools
import math

import numpy as np

from tailprob.basics.arrays import Array
from tailprob.methods.auto import stages
from tailprob.methods.auto.calls import USUAL_BATCH, Answer, Batch, Calls, Role, Unstated
from tailprob.methods.auto.journal import PLAN, Journal
from tailprob.methods.auto.scouting import scouted
from tailprob.methods.auto.state import Settings, Stage, State
from tailprob.methods.auto.summary import Report
from tailprob.methods.auto.surrogate import capacity
from tailprob.methods.auto.tuning import CRASH_RATE
from tailprob.models.evaluator import BudgetExhausted, Evaluation
from tailprob.problems.own import own_runs_for
from tailprob.problems.stored import question, stored_calls
from tailprob.regions.steps import Steps
from tailprob.regions.tuning import MISS_CHANCE, PROBES
from tailprob.result import Result
from tailprob.sampling.importance import WEIGHTLESS
from tailprob.sampling.run import Run
from tailprob.surrogates.features import Features


def drive(run: Run, batch_size: int, probes: int, most_training: int | None = None) -> Result:
    name = f"{run.method} plan {PLAN} {run.seed} {batch_size} {probes} {most_training}"
    stored = earlier_calls(run, name)
    if (own := own_runs_for(run, name, capacity(run.dim) * 3 // 4)) and len(own.u):
        stored = stored.with_rows(Batch.of(own.u, Role.OWN), answer_from(run, own.margins))
    settings, report = _settings(run, batch_size, probes, most_training), Report(run, own)
    journal = Journal(run, f"{question(run, name)} {settings.entropy}" if run.evaluator.ledger else "")
    state = _to_the_end(run, settings, stages.start(settings, stored), journal, report)
    run.finish_checks()
    return report.result(settings, state)


def _to_the_end(run: Run, settings: Settings, state: State, journal: Journal, report: Report) -> State:
    with contextlib.suppress(BudgetExhausted):
        while state.stage is not Stage.DONE:
            report.announce(state)
            if (batch := journal.recalled(state.round, run.remaining)) is None:
                journal.write(state.round, batch := stages.ask(settings, state))
            run.outlook = functools.partial(report.outlook, settings, state, len(batch.u))
            if settings.has_coarse and not state.round and state.stage is Stage.LEARN:
                state, answer = _with_coarse(run, settings, state, batch)
            else:
                answer = evaluate(run, batch, state)
            state = stages.tell(settings, state, batch, answer)
            report.note(batch, answer)
    run.outlook = None
    return state


def _with_coarse(run: Run, settings: Settings, state: State, batch: Batch) -> tuple[State, Answer]:
    """The first design's outputs give the coarse model its units, and it then has a run of its own."""
    seen, observer = list[Evaluation](), run.observer

    def observe(u: Array, x: Array, calls: Evaluation) -> None:
        seen.append(calls)
        if observer is not None:
            observer(u, x, calls)

    def explore(scout: Run) -> State:
        own = _settings(scout, USUAL_BATCH, PROBES, None)._replace(counts_crashes=False)
        return _to_the_end(scout, own, stages.start(own, Calls.none(run.dim)), Journal(scout, ""), Report(scout, None))

    run.observer = observe
    try:
        answer = evaluate(run, batch, state)
    finally:
        run.observer = observer
    run.announce("exploring the coarse model")
    found = scouted(run, batch.u, seen[0] if seen else Evaluation(batch.u[:, :0]), explore)
    if isinstance(found, str):
        return state._replace(learning=state.learning._replace(set_aside=found)), answer
    return state._replace(learning=state.learning._replace(coarse=found)), answer


def evaluate(run: Run, batch: Batch, state: State | None = None) -> Answer:
    """A call that gives no number raises only if it is a sample with weight, and `on_error` says so."""
    before, strict = run.remaining, None
    if state is not None and run.problem.on_error == "raise":
        scale = state.log_probability if state.log_probability > -math.inf else 0.0
        strict = (batch.roles == Role.PLAIN) | ((batch.roles == Role.SAMPLE) & (batch.log_weights > scale - WEIGHTLESS))
    with run.together([(run.problem, batch.u)]):
        answer = answer_from(run, run.margins(batch.u, strict))
    gradients = run.gradient_where_finite(batch.u[batch.is_sloped], answer.g[batch.is_sloped])
    return answer._replace(gradients=gradients, cost=before - run.remaining)


def answer_from(run: Run, margins: Array) -> Answer:
    g = run.value_of(margins) if len(margins) else np.zeros(0)
    return Answer(margins - run.threshold, g, run.is_refused(g), np.zeros((0, run.dim)), run.system, 0)


def earlier_calls(run: Run, name: str) -> Calls:
    """Those of other runs, from a store or from the sweep that this run is part of."""
    if (found := stored_calls(run, name, capacity(run.dim) * 3 // 4)) is None:
        return Calls.none(run.dim)
    batch = Batch.of(found[0], Role.STORED)._replace(roles=np.where(found[2], Role.PROBE, Role.STORED))
    return Calls.none(run.dim).with_rows(batch, answer_from(run, found[1]))


def _settings(run: Run, batch_size: int, probes: int, most_training: int | None) -> Settings:
    crash_calls = math.log(MISS_CHANCE) / math.log1p(-CRASH_RATE) * probes / PROBES
    return Settings(
        dim=run.dim,
        features=Features(run.problem.inputs),
        steps=Steps.of(run.problem.inputs),
        has_gradient=run.has_gradient,
        target_cv=run.target_cv,
        budget=run.remaining,
        # A small budget is cut into smaller batches, so that there are rounds to learn in.
        batch_size=min(batch_size, max(3, run.remaining // 8 - 3)),
        # Among few inputs the probes are spread evenly, and a region fills more of the directions.
        probes=math.ceil(probes * min(1, (run.dim + 2) / 6)),
        plain_samples=round(crash_calls) * (run.problem.on_error == "failure"),
        counts_crashes=run.problem.on_error != "raise",
        most_training=most_training or capacity(run.dim),
        riders=run.riders,
        fills_rounds=not isinstance(batch_size, Unstated),
        has_coarse=run.coarse is not None,
        entropy=int(run.rng.integers(2**62)),
    )
