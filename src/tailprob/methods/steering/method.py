"""The probability that an equation with noise passes a level within its horizon.

The automatic method finds the optimal forcings, which are the likeliest noises that reach the level. A feedback control
made from them steers paths there, and importance weights undo the steering. Where that does not work, subset simulation
takes over.

The time grid is refined until two checks pass. The step error is the relative change in the probability that shorter
steps would bring, and it is added to the cv. The stiffness is the step times the fastest rate at which a state changes.

The level is the value that the observed quantity must pass for a failure. The `run` holds the budget of calls, the
warnings, and the target for the cv, which is the estimate's standard error over its value. A `simulator` solves paths
on an even time grid and charges them to the run, and `substeps` cuts each of its steps into so many parts. Probes are
random paths with a stronger noise. A path blows up if a state becomes infinite or undefined.

The `strata` are the usual state of the random starts and parameters, first, and then any rare ones, such as a rare
value of a discrete input. Each stratum holds a simulator, its search for forcings, and a rough log probability.
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array
from tailprob.details import NoiseDetails
from tailprob.errors import InputError
from tailprob.estimates import ErrorBar
from tailprob.methods.automatic import Auto, probe_count
from tailprob.methods.base import Method
from tailprob.methods.monte_carlo import MonteCarlo
from tailprob.methods.steering.optimal_forcing import OptimalForcing
from tailprob.methods.steering.paths import Passages, limit_state_of
from tailprob.methods.steering.refinement import MOST_PATH_STIFFNESS, marked_if_stiff, search_on_a_fine_grid
from tailprob.methods.steering.sampling import Steering
from tailprob.methods.steering.simulator import MOST_REFINEMENT, RESOLVED_STIFFNESS, PathSimulator, resolved_simulator
from tailprob.methods.steering.strata import Stratum, search_record
from tailprob.methods.steering.unsteered import estimate_unsteered
from tailprob.methods.subset import SubsetSimulation
from tailprob.models.ode.backends import precision
from tailprob.problems.dynamics.excursion import Excursion
from tailprob.result import Result, Status
from tailprob.sampling.average import Average
from tailprob.sampling.run import Run, SampleBatch, marked_unreliable
from tailprob.sampling.sample_buffer import SampleBuffer
from tailprob.sampling.status import status

# The step error may be this share of the target cv. A smaller one would take more steps, and save a few paths.
_STEP_ERROR_SHARE = 0.3
# A step error over this share of the target cv leaves sampling no room to reach it.
_NO_ROOM_SHARE = 0.9
# Without a target, the step is chosen as it would be for this cv.
_DEFAULT_CV = 0.02
# The likeliest forcing may take this many standard deviations in one step. With more, a path outruns its control.
_LARGEST_CONTROL = 1.2
# The error is first judged after this many steered paths.
_LEAST_PATHS = 512
# At most this many paths are solved at once.
_BATCH_LIMIT = 1024
# Steering is judged after a trial of this many paths.
_TRIAL_PATHS = 4096
# It goes on only if the effective number of failures is at least this share of them.
_LEAST_EFFICIENCY = 0.01
# Subset simulation meets a rare state of the inputs by itself only if that state has at least this chance.
_LOG_CHANCE_MET = math.log(0.01)
_STATE_UNMET = (
    "A rare state of the inputs matters here, and splitting cannot aim at it. Estimate the probability with that "
    "input fixed at each of its values, and add them up by their chances."
)
_UNBATCHED = (
    "The paths were solved one at a time, which is slow. Write the functions so that they also work when each state "
    "is an array of paths, as with np.where in place of if; or in jax.numpy."
)


class _SamplingAccount(NamedTuple):
    """How the paths of an estimate were sampled, for the result's details.

    Attributes
    ----------
    estimator : str
        "steering", "subset" or "plain".
    substeps : int
        The number of the paths' steps in each of the simulator's.
    step_error : float
        The error of the time step, relative to the probability.
    setup_calls : int
        The calls that were spent before the sampling.
    passages : Passages
        The failing paths' times of first passage.
    likeliest : OptimalForcing or None
        The likeliest forcing, if the paths were steered.
    """

    estimator: str
    substeps: int
    step_error: float
    setup_calls: int
    passages: Passages
    likeliest: OptimalForcing | None = None


def check_method(method: Method, has_store: bool) -> None:
    """Raise an InputError if a problem with noise cannot be estimated by this method, or a call store is given.

    `has_store` says whether the user gave a store, in which the model's calls would be kept.
    """
    # Only the search for a threshold gives no probability.
    if not method.gives_probability:
        raise InputError('find_threshold cannot take noise. Use solve(problem, "level", ...), or tailprob solve.')
    if not isinstance(method, Auto | SubsetSimulation | MonteCarlo):
        raise InputError(f'"{method.name}" cannot take noise. Use "auto", "subset" or "monte-carlo".')
    if has_store:
        raise InputError("Paths with noise are drawn as they are solved, so they take no store. Leave it out.")


def first_passage(run: Run, method: Method) -> Result:
    """Estimate the run's problem, an `Excursion` with noise, by a method that `check_method` accepts."""
    problem = run.problem
    assert isinstance(problem, Excursion)
    if run.evaluator.dispatcher.workers > 1:
        run.warnings.append("Paths with noise are solved here in batches, so the workers were not used.")
    with precision(problem.backend), np.errstate(all="ignore"):
        run.announce("choosing the step")
        simulator = resolved_simulator(run, problem)
        if isinstance(method, Auto):
            result = _estimate_automatically(simulator, method.effort)
        else:
            result = _estimate_without_steering(simulator, method, reason="")
    is_batched = getattr(simulator.equation, "is_batched", True)
    return result if is_batched else replace(result, warnings=(*result.warnings, _UNBATCHED))


def _estimate_automatically(simulator: PathSimulator, effort: float) -> Result:
    """Search for the optimal forcings and steer paths by them, or fall back on paths that are not steered.

    `effort` is a factor on the number of probes in a batch. The record of the search is put into `run.search`.
    """
    run = simulator.run
    batch_size = probe_count(effort)
    run.announce("finding the likeliest forcings")
    strata, stiffness = search_on_a_fine_grid(simulator, batch_size)
    simulator = strata[0].simulator
    if strata[0].search.fails_without_noise:
        reason = "The level is passed even without noise, so plain paths do."
        return _estimate_without_steering(simulator, MonteCarlo(), reason=reason)
    for stratum in strata:
        _report_blow_ups(stratum, batch_size)
    flaw = next((stratum.search.flaw for stratum in strata if stratum.search.flaw), "")
    if not flaw:
        run.search = search_record(strata)
        steered = _estimate_by_steering(strata, stiffness)
        if steered is not None:
            return steered
        flaw = "The weights of steered paths were too uneven"
    reason = f"{flaw}, so splitting (subset simulation) took over."
    result = _estimate_without_steering(simulator, SubsetSimulation(), reason=reason)
    if any(stratum.simulator.rare_state.log_chance < _LOG_CHANCE_MET for stratum in strata):
        return marked_unreliable(result, _STATE_UNMET)
    return result


def _report_blow_ups(stratum: Stratum, batch_size: int) -> None:
    """Warn if some of the stratum's probes blew up. Unless those count as safe, the result is unreliable.

    The text is added to the run's warnings or unreliable reasons. If `on_error` is "raise", `batch_size` paths with the
    usual noise are solved first, and a ModelError is raised if any of those blows up.
    """
    simulator, search, _ = stratum
    if not search.blown_up:
        return
    text = f"{search.blown_up} of {search.probes} probes blew up, with {search.noise_factor:.2g} times the noise."
    if simulator.problem.on_error == "raise":
        # This raises a ModelError if paths with the usual noise blow up too.
        plain = simulator.random_trace(batch_size, noise_factor=1)
        limit_state_of(simulator, plain.u, plain.batch)
    if simulator.problem.on_error == "safe":
        simulator.run.warnings.append(text)
    else:
        advice = 'If that is a failure, observe the state that blows up. If not, set on_error to "safe".'
        simulator.run.unreliable_reasons.append(f"{text} No path is aimed at that. {advice}")


def _estimate_by_steering(strata: list[Stratum], stiffness: float) -> Result | None:
    """Return the estimate from steered paths, or None if their weights prove too uneven.

    `stiffness` is that of the search's time grid along the optimal forcings.

    None is returned only if the calls that are left can pay for another method.
    """
    simulator = strata[0].simulator
    run = simulator.run
    leading = max((stratum for stratum in strata if stratum.search.forcings), key=lambda stratum: stratum.log_mass)
    likeliest = min(leading.search.forcings, key=lambda forcing: forcing.action)
    run.announce("checking the step")
    steering, substeps, step_error = _steering_on_a_fine_grid(strata, likeliest, stiffness)
    setup_calls = run.calls + run.gradient_calls
    average = Average(run, _LEAST_PATHS)
    sample_buffer = SampleBuffer()
    passages = Passages(simulator)

    def log_terms(count: int) -> Array:
        paths = steering.paths(count)
        batch = SampleBatch(paths.u, limit_state_of(simulator, paths.u, paths), paths.log_weights)
        sample_buffer.add(batch)
        average.note(batch)
        passages.add(paths, batch.g)
        return batch.log_terms

    run.announce("sampling")
    tally = average.tally
    with _leaving_room(run, step_error):
        with run.capped(_TRIAL_PATHS):
            average.accumulate(log_terms, limit=_BATCH_LIMIT)
        if tally.count >= _TRIAL_PATHS:
            can_afford_fallback = run.remaining > 4 * _TRIAL_PATHS
            if tally.effective_size < _LEAST_EFFICIENCY * tally.count and can_afford_fallback:
                return None
            average.min_samples = tally.count + _LEAST_PATHS
            average.accumulate(log_terms, limit=_BATCH_LIMIT)
    result = average.conclude(error_bar=ErrorBar(cv=math.hypot(tally.cv, step_error)), _samples=sample_buffer.samples())
    result = marked_if_stiff(result, simulator, substeps, stiffness / substeps)
    account = _SamplingAccount("steering", substeps, step_error, setup_calls, passages, likeliest)
    return _with_details(result, simulator, account, _steering_explanation(strata))


def _steering_on_a_fine_grid(
    strata: list[Stratum], likeliest: OptimalForcing, stiffness: float
) -> tuple[Steering, int, float]:
    """Cut the search's steps until the step error is small, and return the steering, its substeps and that error.

    The first number of substeps is enough for the `likeliest` forcing's largest increment of noise, and for the
    `stiffness` of the search's grid.
    """
    simulator = strata[0].simulator
    largest_square = float(np.square(likeliest.normals).sum(axis=1).max())
    for_the_control = math.ceil(largest_square / _LARGEST_CONTROL**2)
    for_the_stiffness = math.ceil(stiffness / MOST_PATH_STIFFNESS)
    substeps = min(max(for_the_control, for_the_stiffness, 1), simulator.most_substeps)
    while True:
        steering = Steering(strata, substeps)
        step_error = steering.step_error()
        needed = _substeps_for_error(simulator, substeps, step_error)
        if needed == substeps:
            return steering, substeps, step_error
        substeps = needed


def _steering_explanation(strata: list[Stratum]) -> str:
    """Return the sentences that tell the user how the paths were steered."""
    count = sum(len(stratum.search.forcings) for stratum in strata)
    text = (
        f"Paths were steered by the likeliest forcings for {count} times and ways of passing the level, and "
        "weighted to undo that."
    )
    if len(strata) > 1:
        text += f" Rare states of the inputs had forcings of their own: {len(strata) - 1} could matter."
    return text


def _estimate_without_steering(simulator: PathSimulator, method: Method, reason: str) -> Result:
    """Return the estimate by Monte Carlo or subset simulation, with `reason` at the head of its explanation.

    It is repeated on finer time grids for as long as the checks ask for that, and the budget allows it.
    """
    run = simulator.run
    substeps = min(2, simulator.most_substeps)
    while True:
        setup_calls = run.calls + run.gradient_calls
        warning_count = len(run.warnings)
        reason_count = len(run.unreliable_reasons)
        with _leaving_room(run, _STEP_ERROR_SHARE * (run.target_cv or 0)):
            result, passages, step_error, stiffness = estimate_unsteered(simulator, method, substeps)
        # The calls that are left would not pay for another estimate like this one.
        if run.remaining <= run.calls + run.gradient_calls - setup_calls:
            break
        needed = _substeps_for_error(simulator, substeps, step_error)
        if stiffness > MOST_PATH_STIFFNESS:
            needed = max(needed, min(math.ceil(substeps * stiffness / RESOLVED_STIFFNESS), simulator.most_substeps))
        if needed <= substeps:
            break
        substeps = needed
        # What was said of the estimate that is being replaced does not hold for the next.
        del run.warnings[warning_count:]
        del run.unreliable_reasons[reason_count:]

    error_bar = replace(result.error_bar, cv=math.hypot(result.cv or 0, step_error))
    result = marked_if_stiff(replace(result, _error_bar=error_bar), simulator, substeps, stiffness)
    if result.status == Status.CONVERGED:
        new_status = status(result.cv, run.target_cv)
        if new_status != Status.CONVERGED:
            advice = (
                f"With the error of the step the cv is {result.cv:.2g}. Raise max_calls, or give a smaller max_step."
            )
            result = replace(result, status=new_status, warnings=(advice, *result.warnings))
    estimator = "plain" if isinstance(method, MonteCarlo) else "subset"
    account = _SamplingAccount(estimator, substeps, step_error, setup_calls, passages)
    return _with_details(result, simulator, account, reason)


def _substeps_for_error(simulator: PathSimulator, substeps: int, step_error: float) -> int:
    """Return the substeps that this error asks for, within max_steps. They are unchanged if the error is small.

    `step_error` was measured with the present `substeps`, and is relative to the probability.
    """
    excess = step_error / (_STEP_ERROR_SHARE * (simulator.run.target_cv or _DEFAULT_CV))
    if excess <= 1 or substeps == simulator.most_substeps:
        return substeps
    # The error falls at least as fast as the step does.
    refinement = min(max(excess**0.75, 1.5), MOST_REFINEMENT)
    return min(math.ceil(substeps * refinement), simulator.most_substeps)


@contextlib.contextmanager
def _leaving_room(run: Run, step_error: float) -> Iterator[None]:
    """Within this block, lower the run's target cv to sqrt(target^2 - step_error^2).

    The sampling error and the `step_error` together then meet the first target. The target is left as it is if there is
    none, or if the step error alone takes up nearly all of it.
    """
    target = run.target_cv
    if target and step_error < _NO_ROOM_SHARE * target:
        run.target_cv = math.sqrt(target**2 - step_error**2)
    try:
        yield
    finally:
        run.target_cv = target


def _with_details(result: Result, simulator: PathSimulator, account: _SamplingAccount, reason: str) -> Result:
    """Return the result with its details and explanation, marked unreliable if the finest step is still too long.

    `account` says how the paths were sampled, and `reason` is the text that the explanation begins with.
    """
    steps = simulator.steps * account.substeps
    error = account.step_error
    forcing = account.likeliest
    end = 0 if forcing is None else forcing.end
    details = NoiseDetails(
        backend=simulator.problem.backend,
        path=account.estimator,
        steps=steps,
        step_error=error,
        setup_calls=account.setup_calls,
        forcing_times=np.linspace(0, end * simulator.h, end + 1)[1:],
        forcing=np.zeros((0, 0)) if forcing is None else forcing.normals[:end] / simulator.h**0.5,
        likeliest_path=np.zeros(0) if forcing is None else forcing.values[1 : end + 1],
        **account.passages.detail_fields(result.probability, result.cv or 0.0),
    )
    explanation = f"{reason} Each path had {steps:,} steps"
    if 0 < error < math.inf:
        size = f"{error:.1%}" if error >= 1e-3 else "under 0.1%"
        explanation += f", whose error of {size} is in the interval"
    result = replace(result, details=details, explanation=f"{explanation}.".strip())
    is_finest = account.substeps == simulator.most_substeps
    if is_finest and error > _NO_ROOM_SHARE * (simulator.run.target_cv or math.inf):
        return marked_unreliable(
            result, f"The answer depends on the step: {steps:,} leave an error of {error:.0%}. Raise max_steps."
        )
    return result
