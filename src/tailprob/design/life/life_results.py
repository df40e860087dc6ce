"""From the engine's outcome for a service life to a result at each time, and one for the whole span."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Mask, floats
from tailprob.design.life.curves import bar_of
from tailprob.details import AutoDetails
from tailprob.engine.combining import QuestionValues
from tailprob.engine.reporting.outcome import EngineOutcome, Findings, findings_of, own_run_warnings
from tailprob.engine.reporting.result import with_own_runs_named
from tailprob.engine.task import Tasks
from tailprob.estimates import ErrorBar
from tailprob.questions.estimate import posterior_count, posterior_points
from tailprob.questions.service_life import ServiceLife
from tailprob.result import Result, Search
from tailprob.sampling.modes import some_of
from tailprob.sampling.run import Run
from tailprob.sampling.status import status

RAN_OUT = "max_calls ran out before there was an estimate."
_BY_CORRECTION = "The answer is a surrogate's. Fresh calls showed how far off it is, and the intervals allow for that."
_BY_SAMPLES = "Importance samples of the model itself gave the answer"


class LifeResults(NamedTuple):
    """`whole` is the result of the whole span, which has the warnings. The rest have one for each future step."""

    whole: Result
    per_step: tuple[Result, ...]
    cumulative: tuple[Result, ...]
    annual: tuple[Result, ...]


def life_results(run: Run, question: ServiceLife, outcome: EngineOutcome, times: Array) -> LifeResults:
    tasks, values, past = Tasks(outcome.engine, outcome.state), outcome.values, question.past
    findings = [findings_of(outcome, tasks, index) for index in range(len(question.integrals))]
    steps, is_unfinished = findings[: len(times)], _note_evidence(run, question, outcome, findings[len(times) :])
    is_unreliable = np.logical_or.accumulate(
        [bool(run.unreliable_reasons or step.unreliable_reasons) for step in steps]
    )
    is_moot = tasks.log_floors[: len(times)] >= 0
    lacks_calls = [step.is_unfinished or not (moot or _search_of(step).complete) for step, moot in zip(steps, is_moot)]
    is_short = np.logical_or.accumulate(lacks_calls) | is_unfinished
    bars = [bar_of(*figures) for figures in zip(values.log_values, values.cvs, _log_ceilings(question, values))]
    weakest = _weakest_searches([_search_of(step) for step in steps], is_moot)
    curves = []
    for curve, first in enumerate(range(0, len(bars), len(times) - past)):
        results = []
        for step, (log_probability, bar) in enumerate(bars[first : first + len(times) - past], past):
            # The first year's probability is that of all its steps, also at the times within it.
            last = min(max(step, past + math.ceil(1 / question.step) - 1), len(times) - 1) if curve == 2 else step
            verdict = status(
                bar.cv,
                run.target_cv,
                is_unreliable=bool(is_unreliable[last]),
                is_unfinished=bool(is_short[last]),
                is_at_its_limit=outcome.has_calls_left or log_probability == -math.inf,
            )
            search = weakest[step] if curve == 1 else steps[step].search
            bar = replace(bar, is_trusted=not is_unreliable[last])
            result = bare_result(run, bar)
            results.append(replace(result, log_probability=log_probability, status=verdict, search=search))
        curves.append(tuple(results))
    _note_steps(run, steps, times)
    run.search, run.system = weakest[-1], None
    return LifeResults(_whole(run, question, outcome, curves, times[past:], bool(is_short[-1])), *curves)


def bare_result(run: Run, bar: ErrorBar) -> Result:
    """That of one time, without a probability. The result of the whole span has all that the times have in common."""
    return Result(
        log_probability=-math.inf,
        status=status(math.inf, run.target_cv, is_unreliable=True),
        calls=run.calls,
        gradient_calls=0,
        method=run.method,
        seed=run.seed,
        settings={"dim": run.dim},
        _error_bar=bar,
    )


def _log_ceilings(question: ServiceLife, values: QuestionValues) -> Array:
    """The question's values if each step that has no estimate were at its upper bound, or else certain to fail."""
    count = question.result_count
    log_evidence = values.estimates[count].log_value if question.evidence else 0.0
    if log_evidence == -math.inf:
        return np.zeros(len(values.log_values))
    highest = [
        step._replace(log_value=(step.log_bound or 0.0) + log_evidence) if step.log_value == -math.inf else step
        for step in values.estimates[:count]
    ]
    return question.combine([*highest, *values.estimates[count:]]).log_values


def _search_of(step: Findings) -> Search:
    assert step.search is not None
    return step.search


def _weakest_searches(searches: Sequence[Search], is_moot: Mask) -> list[Search]:
    """For each step, the search that promises least among those so far. Plain samples need none, so they come last."""
    weakest = [searches[0]]
    for search, moot in zip(searches[1:], is_moot[1:]):
        rivals = [weakest[-1]] if moot else [weakest[-1], search]
        weakest.append(min(rivals, key=lambda rival: (rival.complete, rival.clear or math.inf)))
    return weakest


def _note_evidence(run: Run, question: ServiceLife, outcome: EngineOutcome, findings: Sequence[Findings]) -> bool:
    """Gives the run the doubts and warnings of the evidence, and tells whether its estimate is unfinished."""
    run.warnings += own_run_warnings(outcome)
    if not question.evidence:
        return False
    regions, (found,) = question.evidence[0].regions, findings
    run.unreliable_reasons += [*regions.unreliable_reasons, *found.unreliable_reasons]
    run.warnings += [*regions.warnings, *found.warnings, *question.evidence_warnings(run, outcome, 0)]
    return found.is_unfinished or not regions.is_complete


def _note_steps(run: Run, steps: Sequence[Findings], times: Array) -> None:
    """Gives the run each doubt and each warning once, with the times that it holds for."""
    for kind, notes in (("unreliable_reasons", run.unreliable_reasons), ("warnings", run.warnings)):
        held_at = dict[str, list[str]]()
        for step, time in zip(steps, times.tolist()):
            for text in getattr(step, kind):
                held_at.setdefault(text, []).append(f"{time:g}")
        notes += [text if len(at) == len(times) else f"At {some_of(at)}: {text}" for text, at in held_at.items()]


def _whole(
    run: Run,
    question: ServiceLife,
    outcome: EngineOutcome,
    curves: Sequence[tuple[Result, ...]],
    times: Array,
    is_unfinished: bool,
) -> Result:
    """It is converged only if every time that has an estimate is.

    The years within a long step are no estimates: they are interpolated, and have a status of their own.
    """
    per_step, cumulative, annual = curves
    estimated = curves if question.step <= 1 else (per_step, cumulative)
    states = outcome.state.integrals[: question.result_count]
    sampled = [state for state in states if state.pool is not None and state.correction is None]
    explanation = _BY_CORRECTION
    if sampled:
        is_all = not any(state.correction for state in states)
        explanation = f"{_BY_SAMPLES}." if is_all else f"{explanation} {_BY_SAMPLES} at {len(sampled):,} of the times."
    samples = sum(state.pool.tally.count for state in sampled if state.pool)
    estimate = "signs" if sampled else "sizes"
    details = AutoDetails("surrogate", (1.0,), max(run.calls - samples, 0), np.zeros((run.dim, 0)), estimate=estimate)
    fields: dict[str, Any] = {"details": details, "_posterior": _posterior(run, question, outcome)}
    if not any(result.probability for result in per_step):
        if outcome.has_calls_left:
            return run.nothing_found(**fields)
        run.unreliable_reasons.insert(0, RAN_OUT)
        return run.without_estimate(**fields)
    run.warnings += _shortfalls(times, annual, cumulative, run.target_cv, has_calls_left=outcome.has_calls_left)
    last = cumulative[-1]
    whole = run.result(last.log_probability, last.error_bar, is_at_its_limit=True, explanation=explanation, **fields)
    has_gap = any(
        not result.probability and state.log_bound is None for result, state in zip(per_step[::-1], states[::-1])
    )
    verdict = status(
        math.inf if has_gap else max(result.cv or 0.0 for curve in estimated for result in curve if result.probability),
        run.target_cv,
        is_unreliable=bool(run.unreliable_reasons),
        is_unfinished=is_unfinished,
        is_at_its_limit=outcome.has_calls_left,
    )
    return with_own_runs_named(replace(whole, status=verdict), outcome)


def _posterior(run: Run, question: ServiceLife, outcome: EngineOutcome) -> Array | None:
    count = posterior_count(run.dim)
    if question.past:
        return question.survival.survivors(run.rng, outcome.state.integrals, question.past, count)[:, : run.dim]
    return posterior_points(run.rng, outcome, question.result_count, count)[:, : run.dim] if question.evidence else None


def _shortfalls(
    times: Array, annual: Sequence[Result], cumulative: Sequence[Result], target: float | None, *, has_calls_left: bool
) -> list[str]:
    said, ceilings = [], floats([result.log_interval()[1] for result in annual])
    is_open = np.array([not result.probability for result in annual])
    if bounded := [f"{time:g}" for time in times[is_open & (ceilings < -1)]]:
        said.append(f"The annual probability is too small to matter, and has a bound only, at {some_of(bounded)}.")
    if unknown := [f"{time:g}" for time in times[is_open & (ceilings >= -1)]]:
        said.append(
            f"The annual probability is unknown at {some_of(unknown)}: too little survives, or no calls were left."
        )
    remedy = "More calls would not narrow them. Take steps of one unit." if has_calls_left else "Raise max_calls."
    for name, results in (("annual", annual), ("cumulative", cumulative)):
        cvs = [result.cv or 0 for result in results if result.probability]
        if target and (wide := [cv for cv in cvs if cv > target]):
            said.append(
                f"The {name} probability misses the target cv of {target:g} at {len(wide):,} of the {len(times):,} "
                f"times, with up to {max(wide):.2g}. Its intervals show that. {remedy}"
            )
    return said
