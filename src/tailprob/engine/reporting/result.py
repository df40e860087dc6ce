"""Builds the `Result` for a question's value that is one integral's failure probability, given any evidence.

The integral was estimated by importance sampling or by a residual correction of its surrogate, or it has only an upper
bound. The result's `details.path` says what chose the samples: "plain", "surrogate" or "mixture".

An integral is one of the probabilities that the engine estimates, and is named by its `index`. `outcome` is all that
the engine left behind, and `state` is the final progress of one integral. `run` counts the model calls and gathers the
result's warnings. `tasks(index)` gives an integral's definition and budget, and `values` has the numbers to report. A
surrogate is a cheap predictor of the model. A "correction" estimates the probability from the surrogate's errors at a
few fresh calls on its boundary. A "cv" is a coefficient of variation.
"""

import math
from dataclasses import replace

from tailprob.details import AutoDetails
from tailprob.engine.calls import Role
from tailprob.engine.combining import QuestionValues
from tailprob.engine.reporting.corrected import corrected_fields
from tailprob.engine.reporting.outcome import EngineOutcome, findings_of, own_run_warnings
from tailprob.engine.reporting.region_shares import with_regions
from tailprob.engine.stages import proposing
from tailprob.engine.state import IntegralState
from tailprob.engine.task import Tasks
from tailprob.estimates import ErrorBar
from tailprob.result import Result
from tailprob.sampling.average import Average
from tailprob.sampling.run import Run

_REASONS = {
    "plain": "Failure is common, so plain Monte Carlo was used.",
    "surrogate": "{} chose the samples, and the true model judged them.",
    "mixture": "No surrogate was good enough, so a mixture was fitted to failing samples of the true model.",
    "cheap": "The model is cheap, so it was searched and sampled itself, with no surrogate.",
    "blind": "No failure was met, so plain samples were drawn.",
}
_RULED_OUT = "The model fails only where the evidence says that the inputs are not."
_KINKS = (
    " The margin has kinks, as the least of several margins has. If the model can return those as separate outputs, "
    "the estimate will be far cheaper."
)


def result_of(
    run: Run, outcome: EngineOutcome, tasks: Tasks, values: QuestionValues, index: int, *, is_unfinished: bool = False
) -> Result:
    """Return the result for one of the question's values.

    The `run` is changed: it gets the system, the threshold, the record of the search, the warnings, and the count of
    safe plain samples.

    Parameters
    ----------
    run
        The run that gathers the result's warnings and counts its calls.
    outcome
        What the engine's run left behind.
    tasks
        The integrals' tasks in the final state.
    values
        The question's values in that state.
    index
        The index of the value, whose numerator is the integral of the same index.
    is_unfinished
        Whether something outside the engine's run was cut short.
    """
    state = outcome.state.integrals[index]
    reader = outcome.engine.question.reader
    run.system = reader.system
    run.threshold = reader.threshold
    is_unfinished |= _note_findings(run, outcome, tasks, values, index)
    # The integral has only an upper bound, so the result is 0 with that bound on its interval.
    if state.log_bound is not None:
        bar = ErrorBar(0.0 if state.log_bound == -math.inf else math.inf, log_ceiling=state.log_bound)
        return run.result(-math.inf, bar, is_unfinished=is_unfinished, is_at_its_limit=True, explanation=_RULED_OUT)

    log_probability = min(float(values.log_values[index]), 0.0)
    cv = float(values.cvs[index])
    has_failures = log_probability > -math.inf
    flags = {"is_unfinished": is_unfinished, "is_at_its_limit": outcome.has_calls_left}
    if state.correction is not None and has_failures:
        fields = corrected_fields(run, tasks(index), state.correction, log_probability, cv)
        result = run.result(log_probability, ErrorBar(cv), **flags, **fields)
        path = "surrogate"
        explanation = _explain_correction(state)
        final_calls = state.correction.unpooled_residuals.size
    else:
        average = outcome.samples.averages.get(index, Average(run))
        final_calls = average.tally.count
        path = _sampling_path(outcome, index)
        is_blind = path == "plain" and not has_failures
        reason = path
        if is_blind:
            reason = "blind"
        elif path == "mixture" and outcome.engine.is_cheap:
            reason = "cheap"
        explanation = _REASONS[reason].format(_surrogate_name(state).capitalize())
        run.safe_draws += state.safe_draws + (final_calls if is_blind else 0)
        result = _sampled_result(run, outcome, index, average, log_probability, cv, flags)

    calls = state.spent
    if len(values.cvs) == 1:
        # A lone value is also charged with the calls that were made outside the engine's run.
        calls += run.calls + run.gradient_calls - outcome.state.spent
    details = AutoDetails(
        path, region_shares=(), search_calls=max(calls - final_calls, 0), basis=proposing.known_directions(state)
    )
    # A correction uses the sizes of the fresh calls' margins, and sampling uses only their signs.
    details = replace(details, estimate="sizes" if state.correction is not None else "signs")
    return _with_remarks(replace(result, explanation=explanation, details=details), run, outcome, state, path)


def _sampling_path(outcome: EngineOutcome, index: int) -> str:
    """Return what chose the samples of integral `index`: "plain", "surrogate" or "mixture"."""
    if index not in outcome.samples.weighted:
        return "plain"
    density = outcome.state.integrals[index].sampling.density
    return "surrogate" if density and density.prediction else "mixture"


def _with_remarks(result: Result, run: Run, outcome: EngineOutcome, state: IntegralState, path: str) -> Result:
    """Return the result with sentences on its failure regions, the user's own runs and any kinks in its margin.

    `path` says what chose the samples. With evidence, the result also loses its proposal.
    """
    if state.density.has_evidence:
        # The proposal holds densities that no file can, and serves no other problem.
        result = replace(result, proposal=None)
    surrogate = state.learning.surrogate if state.learning.is_good else None
    result = with_regions(result, run.rng, surrogate, state.density)
    result = with_own_runs_named(result, outcome)
    # Several regions of one margin, each found by following slopes, suggest that it is the least of several.
    if path == "mixture" and state.search.planar_finds > 1 and state.calls.margins.shape[1] == 1:
        return replace(result, explanation=result.explanation + _KINKS)
    return result


def with_own_runs_named(result: Result, outcome: EngineOutcome) -> Result:
    """Return the result with the number of the user's own runs that trained its surrogate, if any did."""
    used = sum(int((integral.calls.roles == Role.OWN).sum()) for integral in outcome.state.integrals)
    if not used or not isinstance(result.details, AutoDetails):
        return result
    sentence = f" Of your own runs, {used:,} trained the surrogate, and none is in the estimate."
    return replace(result, explanation=result.explanation + sentence, details=replace(result.details, own_runs=used))


def _note_findings(run: Run, outcome: EngineOutcome, tasks: Tasks, values: QuestionValues, index: int) -> bool:
    """Add the warnings of integral `index` and of its evidence to the run, and return whether either is unfinished.

    This also sets `run.search`, and adds to `run.unreliable_reasons`.
    """
    integrals = outcome.engine.question.integrals
    evidence = integrals[index].evidence
    of_evidence = [
        k for k, integral in enumerate(integrals) if not integral.has_margin and integral.evidence == evidence
    ]
    all_findings = [findings_of(outcome, tasks, k) for k in (index, *of_evidence)]
    run.search = all_findings[0].search
    run.warnings += own_run_warnings(outcome)
    for findings in all_findings:
        run.unreliable_reasons = run.unreliable_reasons + findings.unreliable_reasons
        run.warnings = run.warnings + findings.warnings
    if any(values.estimates[k].log_value == -math.inf for k in of_evidence):
        run.unreliable_reasons.append(
            "No sample agreed with the evidence, so its own probability is unknown. Raise max_calls."
        )
    return any(findings.is_unfinished for findings in all_findings)


def _sampled_result(
    run: Run,
    outcome: EngineOutcome,
    index: int,
    average: Average,
    log_probability: float,
    cv: float,
    flags: dict[str, bool],
) -> Result:
    """Return the result of importance sampling, or one without an estimate if samples failed but the value is 0.

    Parameters
    ----------
    run, outcome, index
        As in `result_of`.
    average
        The running mean of the integral's samples.
    log_probability, cv
        The estimate to report, and its error. With evidence (observed data), the mean and the samples' weights are
        rescaled to give that estimate.
    flags
        The keyword arguments `is_unfinished` and `is_at_its_limit` of `Run.result`, which say why the run ended.
    """
    state = outcome.state.integrals[index]
    sample_buffer = outcome.samples.sample_buffers.get(index)
    samples = None if sample_buffer is None else sample_buffer.samples(run.system)
    average = replace(average, run=run)
    if state.density.has_evidence and log_probability > -math.inf:
        # The samples' weights hold the likelihood, so they are divided by the probability of the evidence.
        log_scale = log_probability - average.tally.log_mean
        average = average.scaled(log_scale)
        if samples:
            samples = replace(samples, log_weights=samples.log_weights + log_scale)
    elif average.tally.failures and log_probability == -math.inf:
        return run.without_estimate()
    density = state.sampling.density
    proposal = state.density.plain() if density is None else density.candidates
    return average.conclude(error_bar=ErrorBar(cv), proposal=proposal, _samples=samples, **flags)


def _surrogate_name(state: IntegralState) -> str:
    """Return what an explanation calls this integral's surrogate."""
    return "the coarse model" if state.learning.coarse else "a surrogate"


def _explain_correction(state: IntegralState) -> str:
    """Return the sentence that explains an estimate by residual correction."""
    assert state.correction is not None
    residuals = state.correction.residuals
    where = " at and near this value" if state.correction.pooling else ""
    scatter = f"{residuals.scatter:.0%}" if residuals.scatter >= 0.01 else "under 1%"
    return (
        f"The estimate is {_surrogate_name(state)}'s, corrected by the size of its error in {residuals.size} fresh "
        f"calls{where} (typically {scatter})."
    )
