"""One probability, given the problem's evidence if it has any; and the results of a family of them."""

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

BEFORE_SHARE = 2.0  # of the target cv, for the probability without the evidence, which is only there to compare with
_POSTERIOR_NUMBERS, _LEAST_POSTERIOR, _MOST_POSTERIOR = 2**17, 1000, 8000


def estimate_probability(run: Run, effort: Effort, *, with_before: bool = False) -> Result:
    """`with_before` adds the probability without the evidence, which shares the surrogate and the rounds."""
    problem = run.problem
    question = IntegralFamily(
        MarginReader(problem, run.threshold), [problem, problem.without_evidence()][: 2 if with_before else 1]
    )
    if with_before:
        question.integrals[1] = question.integrals[1]._replace(target_share=BEFORE_SHARE, is_by_product=True)
    return _result(run, question, question.answered(run, effort, functools.partial(_result, run, question)))


def family_result(
    run: Run, question: IntegralFamily, outcome: EngineOutcome, tasks: Tasks, values: QuestionValues, index: int
) -> Result:
    """The result of one of the family's problems, with what its evidence adds to it."""
    number = question.integrals[index].evidence
    if number is None:
        return result_of(run, outcome, tasks, values, index)
    regions = question.evidence[number].regions
    run.unreliable_reasons += regions.unreliable_reasons
    run.warnings += [*regions.warnings, *question.evidence_warnings(run, outcome, index)]
    result = result_of(run, outcome, tasks, values, index, is_unfinished=not regions.is_complete)
    # A sweep keeps fewer, since each of its results holds them.
    count = posterior_count(run.dim) if question.result_count <= 2 else _LEAST_POSTERIOR
    return replace(result, _posterior=posterior_points(run.rng, outcome, question.result_count + number, count))


def posterior_count(dim: int) -> int:
    return int(np.clip(_POSTERIOR_NUMBERS / dim, _LEAST_POSTERIOR, _MOST_POSTERIOR))


def posterior_points(rng: Rng, outcome: EngineOutcome, denominator: int, count: int) -> Array:
    """Equally weighted u given the evidence. Where its surrogate is rough, they are the true model's few samples."""
    sample_buffer = outcome.samples.sample_buffers.get(denominator)
    samples = None if sample_buffer is None else sample_buffer.samples()
    if samples is not None and len(samples.g) and effective_size(normalised(samples.log_weights)) < samples.count / 2:
        return floats(samples.u[rng.permutation(resampled(rng, normalised(samples.log_weights), count))])
    return outcome.state.integrals[denominator].density.particles(rng, count)


def _result(run: Run, question: IntegralFamily, outcome: EngineOutcome) -> Result:
    tasks, values = Tasks(outcome.engine, outcome.state), outcome.values
    result = family_result(run, question, outcome, tasks, values, 0)
    if question.result_count == 1:
        return result
    calls = outcome.state.integrals[1].spent
    alone = run.part(question.integrals[1].problem, calls)
    alone.target_cv = None if run.target_cv is None else BEFORE_SHARE * run.target_cv
    before = result_of(alone, outcome, tasks, values, 1)
    return replace(result, before=replace(before, _samples=None, _predicted=None, proposal=None))
