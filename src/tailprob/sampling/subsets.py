"""Populations that Markov chains carry down through nested sets {g <= threshold}."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Indices, Mask, Rng
from tailprob.sampling.noise import Noise, moves

LimitState = Callable[[Array], Array | tuple[Array, Array]]  # g, or g with its modes
_TARGET_ACCEPTANCE = 0.38


class SubsetPopulation(NamedTuple):
    u: Array
    g: Array
    ancestors: Indices  # the first-level sample that each one descends from
    modes: Array

    @classmethod
    def at(cls, u: Array, values: Array | tuple[Array, Array], ancestors: Indices) -> "SubsetPopulation":
        g, modes = values if isinstance(values, tuple) else (values, u[:, :0])
        return cls(u, g, ancestors, modes)

    def select(self, rows: Mask | Indices) -> "SubsetPopulation":
        return SubsetPopulation(self.u[rows], self.g[rows], self.ancestors[rows], self.modes[rows])


@dataclass(frozen=True)
class Level:
    """A population conditional on the levels before it, whose probability is exp(log_mass)."""

    population: SubsetPopulation
    log_mass: float
    threshold: float  # of the next level
    step: float


def pcn_step(
    g: LimitState,
    noise: Noise,
    state: SubsetPopulation,
    threshold: float,
    step: float | Array,
    out: Array | None = None,
) -> tuple[SubsetPopulation, Mask]:
    """One move of every chain, which leaves the standard normal on {g <= threshold} unchanged. It uses `noise` up."""
    u = np.multiply(state.u, np.sqrt(1 - step**2), out=out)
    noise *= step
    u += noise
    moved = SubsetPopulation.at(u, g(u), state.ancestors)
    accepted = moved.g <= threshold
    rejected = (~accepted).nonzero()[0]
    u[rejected] = state.u[rejected]
    modes = np.where(accepted[:, None], moved.modes, state.modes) if moved.modes.size else moved.modes
    return SubsetPopulation(u, np.where(accepted, moved.g, state.g), state.ancestors, modes), accepted


def levels(
    g: LimitState, rng: Rng, dim: int, size: int, share: float, plan: list[Level] | None = None, stop: float = 0.0
) -> Iterator[Level]:
    """The levels down to g <= stop, or until no sample can go lower.

    With a `plan`, its thresholds and steps are used as they are, which makes the estimate unbiased
    at any size. Otherwise both adapt. Each level's u is written over by the next.
    """
    chains = np.empty((max(2, round(1 / share)), max(1, round(size * share)), dim))
    u = chains.reshape(-1, dim) if chains.size == size * dim else np.empty((size, dim))
    noise = moves(rng, chains.shape[1:], len(chains))
    for start in range(0, size - size % chains.shape[1], chains.shape[1]):
        u[start : start + chains.shape[1]] = next(noise)
    rng.standard_normal(out=u[size - size % chains.shape[1] :])
    population, log_mass, step = SubsetPopulation.at(u, g(u), np.arange(size)), 0.0, 0.7
    for depth in range(len(plan) if plan else 10**6):
        threshold = plan[depth].threshold if plan else _next_threshold(population.g, share, stop)
        yield Level(population, log_mass, threshold, step)
        below = np.flatnonzero(population.g <= threshold)
        if threshold <= stop or not len(below):
            return
        log_mass += math.log(len(below) / len(population.g))
        state = population.select(np.resize(rng.permutation(below), chains.shape[1]))
        states, step = [state], plan[depth + 1].step if plan else step
        chains[0] = state.u
        for move in range(1, len(chains)):
            state, accepted = pcn_step(g, next(noise), state, threshold, step, chains[move])
            states.append(state)
            if not plan:
                excess = np.count_nonzero(accepted) / len(accepted) - _TARGET_ACCEPTANCE
                step = min(1.0, step * math.exp(excess / math.sqrt(move)))
        population = SubsetPopulation(chains.reshape(-1, dim), *map(np.concatenate, list(zip(*states))[1:]))


def _next_threshold(values: Array, share: float, stop: float) -> float:
    """The quantile; on a plateau, the value just under it; and `stop` where nothing lies under it."""
    threshold = float(np.partition(values, rank := max(0, round(len(values) * share) - 1))[rank])
    if threshold > stop and (values <= threshold).mean() > (1 + share) / 2:
        threshold = float(values[values < threshold].max(initial=stop))
    return max(threshold, stop)
