"""The path that needs no surrogate: explore, fit a mixture, then draw fresh samples."""

import functools
import math

import numpy as np

from tailprob.arrays import Array, floats
from tailprob.methods.auto.active_learning import by_plain_samples
from tailprob.methods.auto.particles import Particles, find_particles
from tailprob.methods.auto.refiner import Refiner
from tailprob.methods.auto.summary import summarised
from tailprob.methods.auto.survey import Survey
from tailprob.methods.design_points.coverage import log_masses
from tailprob.methods.design_points.overlooked import Lookout
from tailprob.methods.subset import SubsetSimulation
from tailprob.proposals.regions import FEW_DIMENSIONS
from tailprob.result import Result, Status
from tailprob.sampling.importance import importance_sample

_COMMON = math.log(0.08)


def by_mixture(survey: Survey, why: str, effort: float, batch_size: int) -> Result:
    run = survey.run
    size = min(max(int(effort * (192 + 8 * min(run.dim, 100))), 8 * batch_size), max(16, run.remaining // 16))
    explorers = max(size // 3, min(size, 4 * batch_size)) if survey.was_searched else size
    particles = find_particles(survey, explorers)
    if particles is None:
        with run.capped(10_000):
            return by_plain_samples(survey, "No search reached a failure, so plain samples were drawn.")
    if particles.log_probability > _COMMON:
        return by_plain_samples(survey, "Failure is common, so plain Monte Carlo was used.")
    if run.dim > FEW_DIMENSIONS:
        survey.cover(particles.u, particles.g)
    refiner = Refiner(survey, particles.u, particles.size, _anchors(survey, particles))
    refiner.refine(size, 1, min(size, run.remaining // 4))
    lookout = _look_out(survey, refiner, particles, effort)
    if lookout.is_complete or particles.cv == math.inf:
        refiner.scout(min(1600, run.remaining // 10))
        refiner.refine(size, 2 if lookout.centres else 1, run.remaining // 4)

    spent = run.calls + run.gradient_calls
    subset_variance = particles.cv**2 * explorers * max(1, -particles.log_probability / 2)
    if particles.cv < math.inf and (not lookout.is_complete or refiner.relative_variance > 2 * subset_variance):
        reason = f"{why}, and no mixture covers the failures, so subset simulation was used."
        return summarised(SubsetSimulation()._run(run), run.rng, "subset", reason, survey.basis, spent)
    lookout.doubt_if_incomplete()
    at_least = particles.log_probability - 4 * particles.cv * math.sqrt(size / explorers) - 0.3
    result = _estimate(refiner, size, at_least)
    spent = run.calls + run.gradient_calls - (result.diagnostics.samples if result.diagnostics else 0)
    reason = f"{why}, so a mixture was fitted to failing samples of the true model."
    return summarised(result, run.rng, "mixture", reason, survey.basis, spent)


def _estimate(refiner: Refiner, size: int, log_at_least: float) -> Result:
    """Samples that scatter far more than expected have met a part that the fit lacks, so it is fitted to them."""
    run = refiner.run
    sample = functools.partial(importance_sample, run, min_samples=max(320, size), log_at_least=log_at_least)
    for _ in range(3):
        allowed = max(4000.0, 3 * refiner.relative_variance / (run.target_cv or 1e-9) ** 2)
        if run.doubts or 4 * allowed > run.remaining:
            break
        proposal = refiner.proposal
        with run.capped(int(allowed)):
            result = sample(proposal)
        if result.status == Status.CONVERGED or result._samples is None:
            return result
        run.start_over()
        refiner.learn_from(proposal, result._samples.count, result._samples.u[result._samples.g <= 0])
        refiner.refine(size, 2, run.remaining // 8)
    return sample(refiner.proposal)


def _anchors(survey: Survey, particles: Particles) -> list[Array]:
    """The likeliest failing points so far, and the feet of the tangent planes, where they can matter."""
    feet = [height * normal for normal, height in zip(survey.normals, survey.heights) if height > 0]
    points = np.vstack([survey.failing, floats(feet).reshape(-1, survey.run.dim)])
    if particles.log_probability > -math.inf:
        excess = log_masses(points) - particles.log_probability
        # A plane that holds far more than the whole probability touches a bent region, and is no guide.
        points = points[(excess > -7) & ((excess < 3) | (np.arange(len(points)) < len(survey.failing)))]
    return list(points)


def _look_out(survey: Survey, refiner: Refiner, particles: Particles, effort: float) -> Lookout:
    """A missed region costs more than any variance, so the probes grow with what the run has cost so far."""
    run = survey.run
    lookout = Lookout(run, math.ceil(effort * min(max(192, run.calls / 8), 512, 1 + run.remaining / 12)))
    log_probability = refiner.log_probability if refiner.log_probability > -math.inf else particles.log_probability
    witnesses = np.vstack([part[:: max(1, len(part) // 50)] for part in (particles.u, survey.failing)])
    with run.capped(run.remaining // 2):
        lookout.extend(refiner.proposal, log_probability, witnesses)
    survey.span(lookout.normals)
    refiner.add_anchors(lookout.centres)
    return lookout
