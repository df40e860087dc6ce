"""Failing points from the true model, with no surrogate and no gradient."""

import contextlib
import math
from dataclasses import dataclass

import numpy as np

from tailprob.arrays import Array, squared_norms
from tailprob.methods.auto.survey import Survey
from tailprob.methods.design_points.probes import pulled_in
from tailprob.models.evaluator import BudgetExhausted
from tailprob.sampling.subsets import Population, levels, pcn_step

_LEVEL_SHARE = 0.125


@dataclass(frozen=True, eq=False)
class Particles:
    """Roughly a sample of the inputs given failure. `size` is about how many independent points it is worth."""

    u: Array
    g: Array
    size: float
    log_probability: float = -math.inf
    cv: float = math.inf


def find_particles(survey: Survey, size: int) -> Particles | None:
    run = survey.run
    run.announce("exploring")
    with contextlib.suppress(BudgetExhausted), run.capped(run.remaining // 2):
        if found := _downhill(survey, size):
            return found
    with contextlib.suppress(BudgetExhausted), run.capped(run.remaining // 3):
        if len(survey.failing):
            return _inward(survey)
    return None


def _downhill(survey: Survey, size: int) -> Particles | None:
    run = survey.run
    for depth, level in enumerate(levels(run.explore, run.rng, run.dim, size, _LEVEL_SHARE)):
        if depth == 0 and not (level.population.g <= 0).any():
            run.safe_draws += size
        if level.step < 2e-3 or level.log_mass < -250:
            break
    failing = level.population.select(level.population.g <= 0)
    if not len(failing.g):
        return None
    shares = np.bincount(failing.ancestors) / len(failing.g)
    log_probability = level.log_mass + math.log(len(failing.g) / len(level.population.g))
    worth = len(failing.g) if depth == 0 else len(failing.g) / 8
    return Particles(failing.u, failing.g, max(worth, 2), log_probability, math.sqrt(shares @ shares))


def _inward(survey: Survey) -> Particles:
    """Chains from distant failing probes relax to where failure is likely, using only the sign of g."""
    run, chains = survey.run, 32
    seeds = survey.failing[np.argsort(squared_norms(survey.failing))][:chains]
    seeds = pulled_in(run, seeds)[np.arange(chains) % len(seeds)]
    state, steps = Population.at(seeds, np.zeros(chains), np.arange(chains)), np.full((chains, 1), 0.3)
    states = [state]
    for _ in range(min(run.remaining // chains, 40 + 2 * min(run.dim, 60))):
        state, accepted = pcn_step(run.explore, run.rng.standard_normal(seeds.shape), state, 0.0, steps)
        steps = np.minimum(steps * np.exp(0.2 * (accepted[:, None] - 0.38)), 1.0)
        states.append(state)
    u, g, *_ = map(np.concatenate, zip(*states[len(states) * 2 // 3 :]))
    return Particles(u, g, chains)
