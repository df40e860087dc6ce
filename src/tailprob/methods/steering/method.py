"""The first passage of an equation with noise: steered paths where that works, and otherwise splitting."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tailprob.basics.arrays import Array
from tailprob.details import NoiseDetails
from tailprob.errors import InputError
from tailprob.estimates import ErrorBar
from tailprob.methods.active_learning import LEAST_PROBES
from tailprob.methods.automatic import Auto
from tailprob.methods.base import Method
from tailprob.methods.monte_carlo import MonteCarlo
from tailprob.methods.steering.course import RESOLVED, PathSimulator, resolved
from tailprob.methods.steering.paths import Passages, margins_of
from tailprob.methods.steering.plans import OptimalForcing, action
from tailprob.methods.steering.refinement import ON_ROUTE, if_resolved, searched_on_a_fine_grid
from tailprob.methods.steering.sampling import Steering
from tailprob.methods.steering.strata import Stratum, search_record
from tailprob.methods.steering.unsteered import unsteered
from tailprob.methods.subset import SubsetSimulation
from tailprob.models.ode.backends import precision
from tailprob.problems.dynamics.excursion import Excursion
from tailprob.regions.tuning import PROBES
from tailprob.result import Result, Status
from tailprob.sampling.average import Average
from tailprob.sampling.run import Run, SampleBatch, marked_unreliable
from tailprob.sampling.sample_buffer import SampleBuffer
from tailprob.sampling.status import status

_STEP_SHARE = 0.3  # of the target cv, for the error of the step
_NO_TARGET = 0.02  # the cv that the step is chosen for when there is no target
_HARDEST_PUSH = 1.2  # standard deviations in one step: a path that moves further outruns its steering
_FIRST, _BATCH = 512, 1024  # paths
_TRIAL, _LEAST_WORTH = 4096, 0.01  # steering goes on past so many paths only if each is worth this much of a failure
# Splitting meets a rare state by itself only if that has at least this chance.
_LOG_MET = math.log(0.01)
_STATE_UNMET = (
    "A rare state of the inputs matters here, and splitting cannot aim at it. Estimate the probability with that "
    "input fixed at each of its values, and add them up by their chances."
)
_UNBATCHED = (
    "The paths were solved one at a time, which is slow. Write the functions so that they also work when each state "
    "is an array of paths, as with np.where in place of if; or in jax.numpy."
)


def check_method(method: Method, has_store: bool) -> None:
    if not method.gives_probability:
        raise InputError('find_threshold cannot take noise. Use solve(problem, "level", ...), or tailprob solve.')
    if not isinstance(method, Auto | SubsetSimulation | MonteCarlo):
        raise InputError(f'"{method.name}" cannot take noise. Use "auto", "subset" or "monte-carlo".')
    if has_store:
        raise InputError("Paths with noise are drawn as they are solved, so they take no store. Leave it out.")


def first_passage(run: Run, method: Method) -> Result:
    problem = run.problem
    assert isinstance(problem, Excursion)
    if run.evaluator.dispatcher.workers > 1:
        run.warnings.append("Paths with noise are solved here in batches, so the workers were not used.")
    with precision(problem.backend), np.errstate(all="ignore"):
        run.announce("choosing the step")
        course = resolved(run, problem)
        result = _automatic(course, method.effort) if isinstance(method, Auto) else _unsteered(course, method, "")
    is_batched = getattr(course.equation, "is_batched", True)
    return result if is_batched else replace(result, warnings=(*result.warnings, _UNBATCHED))


def _automatic(course: PathSimulator, effort: float) -> Result:
    run, batch_size = course.run, max(LEAST_PROBES, round(PROBES * effort))
    run.announce("finding the likeliest forcings")
    strata, fastest = searched_on_a_fine_grid(course, batch_size)
    course = strata[0].course
    if strata[0].found.median.walk.margins[0] <= 0:
        return _unsteered(course, MonteCarlo(), "The level is passed even without noise, so plain paths do.")
    for stratum in strata:
        _report_blow_ups(stratum, batch_size)
    if not (reason := next((found.flaw for _, found, _ in strata if found.flaw), "")):
        run.search = search_record(strata)
        if (result := _steered(strata, fastest)) is not None:
            return result
        reason = "The weights of steered paths were too uneven"
    result = _unsteered(course, SubsetSimulation(), f"{reason}, so splitting (subset simulation) took over.")
    if any(stratum.course.rare_state.log_chance < _LOG_MET for stratum in strata):
        return marked_unreliable(result, _STATE_UNMET)
    return result


def _report_blow_ups(stratum: Stratum, batch_size: int) -> None:
    course, found, _ = stratum
    if not found.blown_up:
        return
    text = f"{found.blown_up} of {found.probes} probes blew up, with {found.heat:.2g} times the noise."
    if course.problem.on_error == "raise":
        margins_of(course, (plain := course.heated(batch_size, 1)).u, plain.walk)
    if course.problem.on_error == "safe":
        course.run.warnings.append(text)
    else:
        advice = 'If that is a failure, observe the state that blows up. If not, set on_error to "safe".'
        course.run.unreliable_reasons.append(f"{text} No path is aimed at that. {advice}")


def _steered(strata: list[Stratum], fastest: float) -> Result | None:
    course, plans = strata[0].course, [plan for _, found, _ in strata for plan in found.plans]
    run, leading = course.run, max((stratum for stratum in strata if stratum.found.plans), key=lambda s: s.log_mass)
    likeliest = min(leading.found.plans, key=action)
    run.announce("checking the step")
    hardest = float(np.square(likeliest.normals).sum(axis=1).max())
    substeps = min(max(math.ceil(hardest / _HARDEST_PUSH**2), math.ceil(fastest / ON_ROUTE), 1), course.most_substeps)
    while more := _finer(course, substeps, error := (steering := Steering(strata, substeps)).step_error()):
        substeps = more
    average, sample_buffer, passages, setup = (
        Average(run, _FIRST),
        SampleBuffer(),
        Passages(course),
        run.calls + run.gradient_calls,
    )

    def log_terms(count: int) -> Array:
        paths = steering.paths(count)
        batch = SampleBatch(paths.u, margins_of(course, paths.u, paths), paths.log_weights)
        sample_buffer.add(batch)
        average.note(batch)
        passages.add(paths, batch.g)
        return batch.log_terms

    run.announce("sampling")
    with _leaving_room(run, error):
        with run.capped(_TRIAL):
            average.accumulate(log_terms, limit=_BATCH)
        if (tally := average.tally).count >= _TRIAL:
            if tally.effective_size < _LEAST_WORTH * tally.count and run.remaining > 4 * _TRIAL:
                return None
            average.min_samples = tally.count + _FIRST
            average.accumulate(log_terms, limit=_BATCH)
    result = average.conclude(error_bar=ErrorBar(math.hypot(tally.cv, error)), _samples=sample_buffer.samples())
    reason = (
        f"Paths were steered by the likeliest forcings for {len(plans)} times and ways of passing the level, and "
        "weighted to undo that."
    )
    if len(strata) > 1:
        reason += f" Rare states of the inputs had forcings of their own: {len(strata) - 1} could matter."
    result = if_resolved(result, course, substeps, fastest / substeps)
    described = _described(course, result, "steering", substeps, error, setup, passages, likeliest)
    return replace(described, explanation=f"{reason} {described.explanation}")


def _unsteered(course: PathSimulator, method: Method, reason: str) -> Result:
    run, substeps = course.run, min(2, course.most_substeps)
    while True:
        setup, said = run.calls + run.gradient_calls, (len(run.warnings), len(run.unreliable_reasons))
        with _leaving_room(run, _STEP_SHARE * (run.target_cv or 0)):
            result, passages, error, fastest = unsteered(course, method, substeps)
        is_affordable = run.remaining > run.calls + run.gradient_calls - setup
        needed = min(math.ceil(substeps * fastest / RESOLVED), course.most_substeps) if fastest > ON_ROUTE else 0
        if not (is_affordable and (more := max(_finer(course, substeps, error) or 0, needed)) > substeps):
            break
        substeps = more
        del run.warnings[said[0] :], run.unreliable_reasons[said[1] :]
    bar = replace(result.error_bar, cv=math.hypot(result.cv or 0, error))
    result = if_resolved(replace(result, _error_bar=bar), course, substeps, fastest)
    if result.status == Status.CONVERGED and (verdict := status(result.cv, run.target_cv)) != result.status:
        advice = f"With the error of the step the cv is {result.cv:.2g}. Raise max_calls, or give a smaller max_step."
        result = replace(result, status=verdict, warnings=(advice, *result.warnings))
    path = "plain" if isinstance(method, MonteCarlo) else "subset"
    described = _described(course, result, path, substeps, error, setup, passages, None)
    return replace(described, explanation=f"{reason} {described.explanation}".strip())


def _finer(course: PathSimulator, substeps: int, error: float) -> int | None:
    """More substeps, if the error asks for them and max_steps allows them. It falls at least as the step does."""
    excess = error / (_STEP_SHARE * (course.run.target_cv or _NO_TARGET))
    if excess <= 1 or substeps == course.most_substeps:
        return None
    return min(math.ceil(substeps * min(max(excess**0.75, 1.5), 8)), course.most_substeps)


@contextlib.contextmanager
def _leaving_room(run: Run, error: float) -> Iterator[None]:
    """Within this block the target is what this error leaves of it, or the whole one if it leaves next to nothing."""
    if (target := run.target_cv) and error < 0.9 * target:
        run.target_cv = math.sqrt(target**2 - error**2)
    try:
        yield
    finally:
        run.target_cv = target


def _described(
    course: PathSimulator,
    result: Result,
    path: str,
    substeps: int,
    error: float,
    setup: int,
    passages: Passages,
    plan: OptimalForcing | None,
) -> Result:
    steps, end = course.steps * substeps, 0 if plan is None else plan.end
    details = NoiseDetails(
        course.problem.backend,
        path,
        steps,
        error,
        setup,
        forcing_times=np.linspace(0, end * course.h, end + 1)[1:],
        forcing=np.zeros((0, 0)) if plan is None else plan.normals[:end] / course.h**0.5,
        likeliest_path=np.zeros(0) if plan is None else plan.values[1 : end + 1],
        **passages.fields(result.probability, result.cv or 0.0),
    )
    size = f"{error:.1%}" if error >= 1e-3 else "under 0.1%"
    allowed = f", whose error of {size} is in the interval" * (0 < error < math.inf)
    result = replace(result, details=details, explanation=f"Each path had {steps:,} steps{allowed}.")
    if substeps == course.most_substeps and error > 0.9 * (course.run.target_cv or math.inf):
        return marked_unreliable(
            result, f"The answer depends on the step: {steps:,} leave an error of {error:.0%}. Raise max_steps."
        )
    return result
