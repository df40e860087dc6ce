"""Turns the engine's outcome for a service life into a result at each time, and one for the whole span.

The engine has an integral for each step, including the *past* ones that were survived, and one more for any evidence.
It combines them into three curves over the future steps: the probability in one step, the cumulative one, and the
annual one. A step is *negligible* if its probability is too small to matter, so that a bound is enough.

The *engine* is the algorithm behind the method "auto", and an *integral* is one probability that it estimates.
`question` describes the life: its steps, how many are past, and any *evidence*, which is what has been observed.
`outcome` holds the engine's final state and estimates, and an integral's *findings* are its warnings, its reasons to be
unreliable, and the account of its search for failure regions. `run` holds the count of calls, the target coefficient of
variation (cv), and the warnings that the result will carry.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Mask, floats
from tailprob.design.life.curves import reported_estimate
from tailprob.details import AutoDetails
from tailprob.engine.cheap.model import margin_at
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
_BY_A_CHEAP_MODEL = "The model is cheap, so it was searched and sampled at every time itself, with no surrogate."

# The question's values hold these curves in this order.
_CURVES = ("per_step", "cumulative", "annual")
# An upper bound whose logarithm is this or more says nothing, so the probability is called unknown.
_LOG_USELESS_BOUND = -1


class LifeResults(NamedTuple):
    """The results of a service life. Each curve has one for each future step.

    Attributes
    ----------
    whole : Result
        The result of the whole span, which has the warnings.
    per_step : tuple of Result
        The probability of failure in each step, given survival until it begins.
    cumulative : tuple of Result
        The probability of failure by the end of each step.
    annual : tuple of Result
        The probability of failure in the unit of time that ends with each step, given survival until that begins.
    """

    whole: Result
    per_step: tuple[Result, ...]
    cumulative: tuple[Result, ...]
    annual: tuple[Result, ...]


def life_results(run: Run, question: ServiceLife, outcome: EngineOutcome, times: Array) -> LifeResults:
    """Return the results of a service life whose steps, the past ones too, end at these `times`.

    The findings of the steps and of the evidence are added to the run's warnings.

    Parameters
    ----------
    run : Run
        The run that made the calls. Its `search` is set to the weakest of the steps, and its `system` to None.
    question : ServiceLife
        The life. Its `past` is the number of steps survived, and its `step` the length of one.
    outcome : EngineOutcome
        The engine's final state and estimates.
    times : ndarray of shape (steps,)
        The end of each step from the start of the life.

    Returns
    -------
    LifeResults
        The result of the whole span, and the three curves over the future steps.
    """
    tasks = Tasks(outcome.engine, outcome.state)
    values = outcome.values
    past = question.past
    findings = [findings_of(outcome, tasks, index) for index in range(len(question.integrals))]
    steps = findings[: len(times)]
    is_evidence_unfinished = _note_evidence(run, question, outcome, findings[len(times) :])

    # Each time rests on the survival of all earlier steps, so it inherits their faults.
    is_unreliable = np.logical_or.accumulate(
        [bool(run.unreliable_reasons or step.unreliable_reasons) for step in steps]
    )
    # A step's floor is the log probability under which a bound will do. A floor of 0 or more covers any value.
    is_negligible = tasks.log_floors[: len(times)] >= 0
    lacks_calls = [
        step.is_unfinished or not (negligible or _search_of(step).complete)
        for step, negligible in zip(steps, is_negligible)
    ]
    is_unfinished = np.logical_or.accumulate(lacks_calls) | is_evidence_unfinished
    weakest_searches = _weakest_searches([_search_of(step) for step in steps], is_negligible)

    log_ceilings = _log_ceilings(question, values)
    future_count = len(times) - past
    last_step_of_first_year = min(past + math.ceil(1 / question.step) - 1, len(times) - 1)

    def result_at(curve: str, step: int) -> Result:
        place = _CURVES.index(curve) * future_count + step - past
        log_probability, bar = reported_estimate(values.log_values[place], values.cvs[place], log_ceilings[place])
        # The first year's probability is that of all its steps, also at the times within it.
        last_step = max(step, last_step_of_first_year) if curve == "annual" else step
        verdict = status(
            bar.cv,
            run.target_cv,
            is_unreliable=bool(is_unreliable[last_step]),
            is_unfinished=bool(is_unfinished[last_step]),
            is_at_its_limit=outcome.has_calls_left or log_probability == -math.inf,
        )
        search = weakest_searches[step] if curve == "cumulative" else steps[step].search
        result = bare_result(run, replace(bar, is_trusted=not is_unreliable[last_step]))
        return replace(result, log_probability=log_probability, status=verdict, search=search)

    curves = [tuple(result_at(curve, step) for step in range(past, len(times))) for curve in _CURVES]
    _note_steps(run, steps, times)
    run.search = weakest_searches[-1]
    run.system = None  # The whole span's result has no estimates by mode.
    whole = _whole_result(run, question, outcome, curves, times[past:], bool(is_unfinished[-1]))
    return LifeResults(whole, *curves)


def bare_result(run: Run, bar: ErrorBar) -> Result:
    """Return an unreliable result without a probability, from which that of one time is made.

    `bar` is its error bar. It has few details, since the whole span's result has all that the times have in common.
    """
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
    """Return the question's log values if each step without an estimate were at its upper bound, or else certain.

    `values.estimates` holds the estimate of each step's integral, and then that of any evidence. The result is laid out
    like `values.log_values`: the three `_CURVES` in turn, each with an entry for each future step.
    """
    step_count = question.result_count
    log_evidence = values.estimates[step_count].log_value if question.evidence else 0.0
    if log_evidence == -math.inf:
        return np.zeros(len(values.log_values))
    highest = []
    for step in values.estimates[:step_count]:
        if step.log_value == -math.inf:
            step = step._replace(log_value=(step.log_bound or 0.0) + log_evidence)
        highest.append(step)
    return question.combine([*highest, *values.estimates[step_count:]]).log_values


def _search_of(step: Findings) -> Search:
    """Return the account of a step's search for failure regions, which every step has."""
    assert step.search is not None
    return step.search


def _weakest_searches(searches: Sequence[Search], is_negligible: Mask) -> list[Search]:
    """Return, for each step, the weakest of the `searches` for failure regions up to that step.

    An incomplete search is weaker than a complete one. Otherwise the weaker has the smaller `clear`, the number of its
    last calls in a row that met no new region. Plain samples need no search and have a `clear` of 0, which counts as
    the strongest. Steps after the first are skipped where `is_negligible` is true.
    """
    weakest = [searches[0]]
    for search, negligible in zip(searches[1:], is_negligible[1:]):
        rivals = [weakest[-1]] if negligible else [weakest[-1], search]
        weakest.append(min(rivals, key=lambda rival: (rival.complete, rival.clear or math.inf)))
    return weakest


def _note_evidence(run: Run, question: ServiceLife, outcome: EngineOutcome, findings: Sequence[Findings]) -> bool:
    """Add the warnings on the user's own runs and on the evidence to the run.

    `findings` holds those of the evidence's integral, if there is one. Returns whether its estimate is unfinished.
    """
    run.warnings += own_run_warnings(outcome)
    if not question.evidence:
        return False
    # This is the outcome of the search for the inputs that explain the evidence.
    regions = question.evidence[0].regions
    (integral,) = findings
    run.unreliable_reasons += [*regions.unreliable_reasons, *integral.unreliable_reasons]
    run.warnings += [*regions.warnings, *integral.warnings, *question.evidence_warnings(run, outcome, index=0)]
    return integral.is_unfinished or not regions.is_complete


def _note_steps(run: Run, steps: Sequence[Findings], times: Array) -> None:
    """Add the steps' warnings, and their reasons to be unreliable, to the run."""
    run.unreliable_reasons += _with_their_times([step.unreliable_reasons for step in steps], times)
    run.warnings += _with_their_times([step.warnings for step in steps], times)


def _with_their_times(notes_by_step: Sequence[Sequence[str]], times: Array) -> list[str]:
    """Return each of the steps' notes once, preceded by the times that it holds for unless those are all.

    `notes_by_step` holds a list of sentences for each step, and `times` the time at which each step ends.
    """
    times_by_note: dict[str, list[str]] = {}
    for notes, time in zip(notes_by_step, times.tolist()):
        for note in notes:
            times_by_note.setdefault(note, []).append(f"{time:g}")
    return [note if len(at) == len(times) else f"At {some_of(at)}: {note}" for note, at in times_by_note.items()]


def _whole_result(
    run: Run,
    question: ServiceLife,
    outcome: EngineOutcome,
    curves: Sequence[tuple[Result, ...]],
    times: Array,
    is_unfinished: bool,
) -> Result:
    """Return the result of the whole span, given the three `curves` at the future `times`.

    Its probability is the last cumulative one. It is converged only if every time that has an estimate is. The years
    within a long step are no estimates: they are interpolated, and have a status of their own.

    `curves` holds the results per step, the cumulative and the annual ones. `is_unfinished` says whether any step or
    the evidence lacked calls. Warnings on bounds and on accuracy are added to the `run`.
    """
    per_step, cumulative, annual = curves
    explanation, details = _how_estimated(run, question, outcome)
    fields: dict[str, Any] = {"details": details, "_posterior": _posterior_sample(run, question, outcome)}
    if not any(result.probability for result in per_step):
        if outcome.has_calls_left:
            return run.nothing_found(**fields)
        run.unreliable_reasons.insert(0, RAN_OUT)
        return run.without_estimate(**fields)

    run.warnings += _bound_warnings(times, annual)
    run.warnings += _accuracy_warnings(annual, cumulative, run.target_cv, has_calls_left=outcome.has_calls_left)
    last = cumulative[-1]
    whole = run.result(last.log_probability, last.error_bar, is_at_its_limit=True, explanation=explanation, **fields)

    # The first `result_count` integrals are the steps'. One has a `log_bound` if it was too small to estimate.
    future_states = outcome.state.integrals[question.past : question.result_count]
    if any(not result.probability and state.log_bound is None for result, state in zip(per_step, future_states)):
        largest_cv = math.inf  # A step has neither an estimate nor a bound.
    else:
        estimated = curves if question.step <= 1 else (per_step, cumulative)
        largest_cv = max(result.cv or 0.0 for curve in estimated for result in curve if result.probability)
    verdict = status(
        largest_cv,
        run.target_cv,
        is_unreliable=bool(run.unreliable_reasons),
        is_unfinished=is_unfinished,
        is_at_its_limit=outcome.has_calls_left,
    )
    return with_own_runs_named(replace(whole, status=verdict), outcome)


def _how_estimated(run: Run, question: ServiceLife, outcome: EngineOutcome) -> tuple[str, AutoDetails]:
    """Return a sentence on whether residual correction or importance sampling gave the steps, and the details."""
    states = outcome.state.integrals[: question.result_count]
    # A step has a `pool` once importance sampling has begun. It has a `correction` if its estimate is the surrogate's,
    # corrected by the errors that fresh calls showed.
    sampled = [state for state in states if state.pool is not None and state.correction is None]
    if outcome.engine.is_cheap:
        explanation = _BY_A_CHEAP_MODEL
    elif not sampled:
        explanation = _BY_CORRECTION
    elif any(state.correction for state in states):
        explanation = f"{_BY_CORRECTION} {_BY_SAMPLES} at {len(sampled):,} of the times."
    else:
        explanation = f"{_BY_SAMPLES}."
    sample_count = sum(state.pool.tally.count for state in sampled if state.pool)
    training_calls = max(run.calls - sample_count, 0)
    # These are the public names of importance sampling and of residual correction.
    estimator = "signs" if sampled else "sizes"
    return explanation, AutoDetails(
        path="mixture" if outcome.engine.is_cheap else "surrogate",
        region_shares=(1.0,),
        search_calls=training_calls,
        basis=np.zeros((run.dim, 0)),
        estimate=estimator,
    )


def _posterior_sample(run: Run, question: ServiceLife, outcome: EngineOutcome) -> Array | None:
    """Return points in standard normal space given the survival so far and the evidence, or None without either.

    The points are equally weighted, with shape (n, dim).
    """
    count = posterior_count(run.dim)
    if question.past:
        true_margin = functools.partial(margin_at, run, question)
        states = outcome.state.integrals
        return question.survival.survivors(run.rng, states, question.past, count, true_margin)[:, : run.dim]
    if question.evidence:
        return posterior_points(run.rng, outcome, question.result_count, count)[:, : run.dim]
    return None


def _bound_warnings(times: Array, annual: Sequence[Result]) -> list[str]:
    """Return warnings that name the `times` at which the annual probability has a bound only, or is unknown."""
    log_ceilings = floats([result.log_interval()[1] for result in annual])
    lacks_estimate = np.array([not result.probability for result in annual])
    bounded = [f"{time:g}" for time in times[lacks_estimate & (log_ceilings < _LOG_USELESS_BOUND)]]
    unknown = [f"{time:g}" for time in times[lacks_estimate & (log_ceilings >= _LOG_USELESS_BOUND)]]
    warnings = []
    if bounded:
        warnings.append(f"The annual probability is too small to matter, and has a bound only, at {some_of(bounded)}.")
    if unknown:
        warnings.append(
            f"The annual probability is unknown at {some_of(unknown)}: too little survives, or no calls were left."
        )
    return warnings


def _accuracy_warnings(
    annual: Sequence[Result], cumulative: Sequence[Result], target_cv: float | None, *, has_calls_left: bool
) -> list[str]:
    """Return a warning for each of the two curves that misses the target cv at some times.

    `has_calls_left` says whether the engine stopped with budget to spare, which decides the advice.
    """
    if not target_cv:
        return []
    remedy = "Raise max_calls."
    if has_calls_left:
        remedy = "More calls would not narrow them. If a step is not one unit, make it so."
    warnings = []
    for name, results in (("annual", annual), ("cumulative", cumulative)):
        cvs = [result.cv or 0 for result in results if result.probability]
        too_wide = [cv for cv in cvs if cv > target_cv]
        if too_wide:
            warnings.append(
                f"The {name} probability misses the target cv of {target_cv:g} at {len(too_wide):,} of the "
                f"{len(results):,} times, with up to {max(too_wide):.2g}. Its intervals show that. {remedy}"
            )
    return warnings
