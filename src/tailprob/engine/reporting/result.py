"""The result of one of a question's values that is a single integral's probability, given any evidence."""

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
    """The value number `index`, whose numerator is the integral of that number. `run` gathers its warnings.

    It `is_unfinished` if something outside the engine's run was cut short.
    """
    state, reader = outcome.state.integrals[index], outcome.engine.question.reader
    run.system, run.threshold = reader.system, reader.threshold
    is_unfinished |= _note_findings(run, outcome, tasks, values, index)
    log_probability, cv = min(float(values.log_values[index]), 0.0), float(values.cvs[index])
    flags = {"is_unfinished": is_unfinished, "is_at_its_limit": outcome.has_calls_left}
    correction, density = state.correction, state.sampling.density
    if state.log_bound is not None:
        bar = ErrorBar(0.0 if state.log_bound == -math.inf else math.inf, log_ceiling=state.log_bound)
        return run.result(-math.inf, bar, is_unfinished=is_unfinished, is_at_its_limit=True, explanation=_RULED_OUT)
    if correction is not None and log_probability > -math.inf:
        fields = corrected_fields(run, tasks(index), correction, log_probability, cv)
        result = run.result(log_probability, ErrorBar(cv), **flags, **fields)
        path, reason, final_calls = "surrogate", _of_correction(state), correction.own_residuals.size
    else:
        average = outcome.samples.averages.get(index, Average(run))
        has_failures, final_calls = log_probability > -math.inf, average.tally.count
        is_plain = index not in outcome.samples.weighted
        path = "plain" if is_plain else "surrogate" if density and density.prediction else "mixture"
        reason = _REASONS["blind" if is_plain and not has_failures else path].format(
            _surrogate_name(state).capitalize()
        )
        run.safe_draws += state.safe_draws + (final_calls if is_plain and not has_failures else 0)
        result = _sampled(run, outcome, index, average, log_probability, cv, flags)
    if state.density.has_evidence:
        result = replace(result, proposal=None)  # it holds densities that no file can, and serves no other problem
    search_calls = state.spent + (run.calls + run.gradient_calls - outcome.state.spent if len(values.cvs) == 1 else 0)
    details = AutoDetails(path, (), max(search_calls - final_calls, 0), proposing.known_directions(state))
    details = replace(details, estimate="sizes" if correction is not None else "signs")
    surrogate = state.learning.surrogate if state.learning.is_good else None
    result = with_regions(replace(result, explanation=reason, details=details), run.rng, surrogate, state.density)
    result = with_own_runs_named(result, outcome)
    if path == "mixture" and state.search.planar_finds > 1 and state.calls.margins.shape[1] == 1:
        return replace(result, explanation=result.explanation + _KINKS)
    return result


def with_own_runs_named(result: Result, outcome: EngineOutcome) -> Result:
    used = sum(int((integral.calls.roles == Role.OWN).sum()) for integral in outcome.state.integrals)
    if not used or not isinstance(result.details, AutoDetails):
        return result
    learnt = f" Of your own runs, {used:,} trained the surrogate, and none is in the estimate."
    return replace(result, explanation=result.explanation + learnt, details=replace(result.details, own_runs=used))


def _note_findings(run: Run, outcome: EngineOutcome, tasks: Tasks, values: QuestionValues, index: int) -> bool:
    """Those of this integral and of its evidence's. It tells whether either is unfinished."""
    integrals = outcome.engine.question.integrals
    evidence = integrals[index].evidence
    of_evidence = [
        k for k, integral in enumerate(integrals) if not integral.has_margin and integral.evidence == evidence
    ]
    findings = [findings_of(outcome, tasks, k) for k in (index, *of_evidence)]
    run.search = findings[0].search
    run.warnings += own_run_warnings(outcome)
    for found in findings:
        run.unreliable_reasons, run.warnings = (
            run.unreliable_reasons + found.unreliable_reasons,
            run.warnings + found.warnings,
        )
    if any(values.estimates[k].log_value == -math.inf for k in of_evidence):
        run.unreliable_reasons.append(
            "No sample agreed with the evidence, so its own probability is unknown. Raise max_calls."
        )
    return any(found.is_unfinished for found in findings)


def _sampled(
    run: Run,
    outcome: EngineOutcome,
    index: int,
    average: Average,
    log_probability: float,
    cv: float,
    flags: dict[str, bool],
) -> Result:
    """The samples' weights hold the likelihood, so they are scaled here by the probability of the evidence."""
    state, sample_buffer = outcome.state.integrals[index], outcome.samples.sample_buffers.get(index)
    samples = None if sample_buffer is None else sample_buffer.samples(run.system)
    average = replace(average, run=run)
    if state.density.has_evidence and log_probability > -math.inf:
        log_scale = log_probability - average.tally.log_mean
        average = average.scaled(log_scale)
        samples = samples and replace(samples, log_weights=samples.log_weights + log_scale)
    elif average.tally.failures and log_probability == -math.inf:
        return run.without_estimate()
    density = state.sampling.density
    proposal = state.density.plain() if density is None else density.candidates
    return average.conclude(error_bar=ErrorBar(cv), proposal=proposal, _samples=samples, **flags)


def _surrogate_name(state: IntegralState) -> str:
    return "the coarse model" if state.learning.coarse else "a surrogate"


def _of_correction(state: IntegralState) -> str:
    assert state.correction is not None
    residuals = state.correction.residuals
    where = " at and near this value" if state.correction.pooling else ""
    scatter = f"{residuals.scatter:.0%}" if residuals.scatter >= 0.01 else "under 1%"
    return (
        f"The estimate is {_surrogate_name(state)}'s, corrected by the size of its error in {residuals.size} fresh "
        f"calls{where} (typically {scatter})."
    )
