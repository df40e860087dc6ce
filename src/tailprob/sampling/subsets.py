"""Populations that Markov chains carry down through nested sets {g <= threshold}."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tailprob.arrays import Array, Indices, Mask, Rng

LimitState = Callable[[Array], Array]
_TARGET_ACCEPTANCE = 0.38


class Population(NamedTuple):
    u: Array
    g: Array
    ancestors: Indices  # the first-level sample that each one descends from

    def select(self, rows: Mask | Indices) -> "Population":
        return Population(self.u[rows], self.g[rows], self.ancestors[rows])


@dataclass(frozen=True)
class Level:
    """A population conditional on the levels before it, whose probability is exp(log_mass)."""

    population: Population
    log_mass: float
    threshold: float  # of the next level
    step: float


def pcn_step(
    g: LimitState, rng: Rng, state: Population, threshold: float, step: float | Array
) -> tuple[Population, Mask]:
    """One move of every chain, which leaves the standard normal on {g <= threshold} unchanged."""
    u = rng.standard_normal(state.u.shape)
    u *= step
    u += np.sqrt(1 - step**2) * state.u
    values = g(u)
    accepted = values <= threshold
    np.copyto(u, state.u, where=~accepted[:, None])
    return Population(u, np.where(accepted, values, state.g), state.ancestors), accepted


def levels(
    g: LimitState, rng: Rng, dim: int, size: int, share: float, plan: list[Level] | None = None, stop: float = 0.0
) -> Iterator[Level]:
    """The levels down to g <= stop, or until no sample can go lower.

    With a `plan`, its thresholds and steps are used as they are, which makes the estimate unbiased
    at any size. Otherwise both adapt.
    """
    u = rng.standard_normal((size, dim))
    population, log_mass, step = Population(u, g(u), np.arange(size)), 0.0, 0.7
    for depth in range(len(plan) if plan else 10**6):
        threshold = plan[depth].threshold if plan else _next_threshold(population.g, share, stop)
        yield Level(population, log_mass, threshold, step)
        below = np.flatnonzero(population.g <= threshold)
        if threshold <= stop or not len(below):
            return
        log_mass += math.log(len(below) / len(population.g))
        state = population.select(np.resize(rng.permutation(below), max(1, round(size * share))))
        states, step = [state], plan[depth + 1].step if plan else step
        for move in range(1, max(2, round(1 / share))):
            state, accepted = pcn_step(g, rng, state, threshold, step)
            states.append(state)
            if not plan:
                step = min(1.0, step * math.exp((accepted.mean() - _TARGET_ACCEPTANCE) / math.sqrt(move)))
        population = Population(*map(np.concatenate, zip(*states)))


def _next_threshold(values: Array, share: float, stop: float) -> float:
    """The quantile; on a plateau, the value just under it; and `stop` where nothing lies under it."""
    threshold = float(np.partition(values, rank := max(0, round(len(values) * share) - 1))[rank])
    if threshold > stop and (values <= threshold).mean() > (1 + share) / 2:
        threshold = float(values[values < threshold].max(initial=stop))
    return max(threshold, stop)
