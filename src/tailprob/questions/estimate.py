"""Estimating one failure probability with the engine, given any evidence; and the results of a family of such.

With evidence, a result also holds points of the posterior, which is the inputs' distribution given that evidence.

The engine is the default method, which estimates integrals in rounds of model calls with the help of a surrogate. A
`run` holds the problem, the budget of calls, the random generator and the warnings. `effort` holds the user's settings
of the engine, such as the batch size. A `question` lists the integrals: one for each problem, and then one for the mean
likelihood of each evidence. An `outcome` is the engine's state and samples when it stopped. A cv is a standard error
over its estimate.
"""

import functools
from dataclasses import replace

import numpy as np

from tailprob.basics.arrays import Array, Rng, effective_size, floats, normalised
from tailprob.engine.combining import QuestionValues
from tailprob.engine.reporting.outcome import EngineOutcome
from tailprob.engine.reporting.result import result_of
from tailprob.engine.running.driver import Effort
from tailprob.engine.task import Tasks
from tailprob.problems.systems.margins import MarginReader
from tailprob.questions.family import IntegralFamily
from tailprob.questions.particles import resampled
from tailprob.result import Result
from tailprob.sampling.run import Run

# The probability before the evidence has this many times the target cv, since it is only there to compare with.
BEFORE_SHARE = 2.0

# A result's posterior points hold about this many numbers. More describe it better, and make saved results larger.
_POSTERIOR_NUMBERS = 2**17

# However many inputs there are, a result keeps this many posterior points.
_LEAST_POSTERIOR_POINTS = 1000

# However few inputs there are, it keeps no more than this many.
_MOST_POSTERIOR_POINTS = 8000


def estimate_probability(run: Run, effort: Effort, *, with_before: bool = False) -> Result:
    """Estimate the failure probability of the run's problem, given its evidence if it has any.

    `with_before` adds the probability without the evidence as `result.before`, which shares the surrogate and rounds.
    """
    problem = run.problem
    problems = [problem, problem.without_evidence()] if with_before else [problem]
    question = IntegralFamily(MarginReader(problem, run.threshold), problems)
    if with_before:
        # The second integral is the one without evidence. As a by-product, it gets a lighter search for failure
        # regions.
        question.integrals[1] = question.integrals[1]._replace(target_share=BEFORE_SHARE, is_by_product=True)
    result_from = functools.partial(_result, run, question)
    return result_from(question.answered(run, effort, so_far=result_from))


def family_result(
    run: Run, question: IntegralFamily, outcome: EngineOutcome, tasks: Tasks, values: QuestionValues, index: int
) -> Result:
    """Return the result of the family's problem with this `index`, with its evidence's warnings and posterior.

    Parameters
    ----------
    run
        The run that reports this result. The evidence's warnings, and its reasons for unreliability, are added to it.
    question
        The family of integrals that was estimated.
    outcome
        The engine's state and samples.
    tasks
        Each integral's definition together with its state.
    values
        The probabilities that the integrals combine to.
    index
        The problem's place in the family, which is also that of its integral and its value.

    Returns
    -------
    Result
        The result. With evidence it holds posterior points, and counts as unfinished if the search for the inputs that
        explain the evidence was cut short.
    """
    evidence_number = question.integrals[index].evidence
    if evidence_number is None:
        return result_of(run, outcome, tasks, values, index)
    regions = question.evidence[evidence_number].regions
    run.unreliable_reasons += regions.unreliable_reasons
    run.warnings += [*regions.warnings, *question.evidence_warnings(run, outcome, index)]
    # A sweep keeps fewer points, since each of its results holds them.
    count = posterior_count(run.dim) if question.result_count <= 2 else _LEAST_POSTERIOR_POINTS
    # These points come first, since a cheap model is called for them and the result counts those calls.
    posterior = posterior_points(run.rng, outcome, question.result_count + evidence_number, count)
    result = result_of(run, outcome, tasks, values, index, is_unfinished=not regions.is_complete)
    return replace(result, _posterior=posterior)


def posterior_count(dim: int) -> int:
    """Return how many posterior points a result keeps, where each has `dim` coordinates."""
    return int(np.clip(_POSTERIOR_NUMBERS / dim, _LEAST_POSTERIOR_POINTS, _MOST_POSTERIOR_POINTS))


def posterior_points(rng: Rng, outcome: EngineOutcome, denominator: int, count: int) -> Array:
    """Return `count` equally weighted points of standard normal space given the evidence, one a row.

    `denominator` is the index of the integral that is the evidence's mean likelihood. Uneven weights among its samples
    show that the surrogate is rough, and the points are then drawn from those few samples of the true model.
    """
    sample_buffer = outcome.samples.sample_buffers.get(denominator)
    samples = None if sample_buffer is None else sample_buffer.samples()
    if samples is not None and len(samples.g):
        weights = normalised(samples.log_weights)
        if effective_size(weights) < samples.count / 2:
            return floats(samples.u[rng.permutation(resampled(rng, weights, count))])
    return outcome.state.integrals[denominator].density.particles(rng, count)


def _result(run: Run, question: IntegralFamily, outcome: EngineOutcome) -> Result:
    """Return the result of a plain estimate, with the probability before the evidence if that was asked for."""
    tasks = Tasks(outcome.engine, outcome.state)
    result = family_result(run, question, outcome, tasks, outcome.values, 0)
    if question.result_count == 1:
        return result
    # This run makes no calls. It only reports the second integral, with the number of calls that it took.
    before_run = run.part(question.integrals[1].problem, outcome.state.integrals[1].spent)
    before_run.target_cv = None if run.target_cv is None else BEFORE_SHARE * run.target_cv
    before = result_of(before_run, outcome, tasks, outcome.values, 1)
    return replace(result, before=replace(before, _samples=None, _predicted=None, proposal=None))
