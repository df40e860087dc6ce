"""The levels of subset simulation (Au and Beck 2001): populations that move down through nested sets {g <= threshold}.

The margin g is <= 0 at failure, and u is a point in standard normal space. At each level, the lowest samples start
Markov chains, which refill the population. The chains move by conditional sampling (Papaioannou et al. 2015), which is
also known as preconditioned Crank-Nicolson:

    u' = sqrt(1 - step^2) u + step * noise,    accepted if g(u') <= threshold
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Indices, Mask, Rng
from tailprob.sampling.noise import Noise, moves

# This takes points with shape (n, dim). It returns g, or g together with the margins of its modes.
LimitState = Callable[[Array], Array | tuple[Array, Array]]

# The step adapts until this share of the moves is accepted. Longer steps mix faster, and are rejected more often.
_TARGET_ACCEPTANCE = 0.38

# The chains of the first level start with this step.
_FIRST_STEP = 0.7

# The levels end after this many, which in practice is no limit.
_MOST_LEVELS = 10**6


class SubsetPopulation(NamedTuple):
    """The samples of one level, or the present states of its chains.

    Attributes
    ----------
    u
        The points, with shape (n, dim).
    g
        The margin at each point.
    ancestors
        The number of the first-level sample that each point descends from.
    modes
        The margin of each mode, with shape (n, modes). It has no columns if the limit state gives g alone.
    """

    u: Array
    g: Array
    ancestors: Indices
    modes: Array

    @classmethod
    def at(cls, u: Array, values: Array | tuple[Array, Array], ancestors: Indices) -> "SubsetPopulation":
        """Build a population from the `values` that a `LimitState` returned at the points `u`."""
        g, modes = values if isinstance(values, tuple) else (values, u[:, :0])
        return cls(u, g, ancestors, modes)

    def select(self, rows: Mask | Indices) -> "SubsetPopulation":
        """Return a copy of these rows of the population."""
        return SubsetPopulation(self.u[rows], self.g[rows], self.ancestors[rows], self.modes[rows])


@dataclass(frozen=True)
class Level:
    """One level of a subset simulation.

    Attributes
    ----------
    population
        Samples of the inputs, given that g is under the thresholds of all earlier levels.
    log_mass
        The estimated log probability of that condition.
    threshold
        The value of g that bounds the next level.
    step
        The step that the chains had at the end of this level.
    """

    population: SubsetPopulation
    log_mass: float
    threshold: float
    step: float


def pcn_step(
    g: LimitState, noise: Noise, state: SubsetPopulation, threshold: float, step: float, out: Array
) -> tuple[SubsetPopulation, Mask]:
    """Move every chain once, and return the new states and whether each move was accepted.

    The move leaves the standard normal on {g <= threshold} unchanged.

    Parameters
    ----------
    g
        The limit state, which is called once with all the proposed points.
    noise
        Standard normals with shape (chains, dim), which are written over.
    state
        The chains' present states, with a row for each chain.
    threshold
        The largest margin at which a proposed point is accepted.
    step
        The factor of the noise, between 0 and 1. At 1, a proposed point is independent of the present one.
    out
        An array with shape (chains, dim), which the new points are written into.

    Returns
    -------
    state
        The new states. A chain whose move was rejected stays where it was.
    is_accepted
        Whether each chain's move was accepted.
    """
    u = np.multiply(state.u, np.sqrt(1 - step**2), out=out)
    noise *= step
    u += noise
    proposed = SubsetPopulation.at(u, g(u), state.ancestors)
    is_accepted = proposed.g <= threshold
    rejected = np.flatnonzero(~is_accepted)
    u[rejected] = state.u[rejected]
    modes = np.where(is_accepted[:, None], proposed.modes, state.modes) if proposed.modes.size else proposed.modes
    return SubsetPopulation(u, np.where(is_accepted, proposed.g, state.g), state.ancestors, modes), is_accepted


def levels(
    g: LimitState, rng: Rng, dim: int, size: int, share: float, plan: list[Level] | None = None, stop: float = 0.0
) -> Iterator[Level]:
    """Yield the levels of a subset simulation, down to g <= stop or until no sample can go lower.

    Each level's points are written over by the next level, so a caller must copy those that it keeps.

    Parameters
    ----------
    g
        The limit state. It takes points with shape (n, dim), and returns their margins, or a pair of those and the
        margins of the failure modes.
    rng
        The source of randomness.
    dim
        The number of coordinates of a point.
    size
        The number of samples at the first level, and about that at the others.
    share
        The share of a level's samples that lie within the next level, and start its chains.
    plan
        The levels of an earlier pass. Their thresholds and steps are then used as they are, which makes the estimate
        unbiased at any size. By default both adapt.
    stop
        The last threshold.
    """
    chain_length = max(2, round(1 / share))
    chain_count = max(1, round(size * share))
    chains = np.empty((chain_length, chain_count, dim))
    noise = moves(rng, (chain_count, dim), chain_length)

    # The first level uses the chains' memory if it fits, and their fast source of noise as far as that divides it.
    u = chains.reshape(-1, dim) if chains.size == size * dim else np.empty((size, dim))
    rows_from_noise = size - size % chain_count
    for start in range(0, rows_from_noise, chain_count):
        u[start : start + chain_count] = next(noise)
    rng.standard_normal(out=u[rows_from_noise:])

    population = SubsetPopulation.at(u, g(u), np.arange(size))
    log_mass = 0.0
    step = _FIRST_STEP
    for depth in range(len(plan) if plan else _MOST_LEVELS):
        threshold = plan[depth].threshold if plan else _next_threshold(population.g, share, stop)
        yield Level(population, log_mass, threshold, step)
        below = np.flatnonzero(population.g <= threshold)
        if threshold <= stop or not len(below):
            return
        log_mass += math.log(len(below) / len(population.g))
        seeds = population.select(np.resize(rng.permutation(below), chain_count))
        if plan:
            step = plan[depth + 1].step
        population, step = _run_chains(g, noise, seeds, threshold, step, chains, adapts=not plan)


def _run_chains(
    g: LimitState,
    noise: Iterator[Noise],
    seeds: SubsetPopulation,
    threshold: float,
    step: float,
    chains: Array,
    *,
    adapts: bool,
) -> tuple[SubsetPopulation, float]:
    """Grow a chain within {g <= threshold} from each seed, and return all their states and the last step.

    Parameters
    ----------
    g
        The limit state, which is called once for each move of all the chains.
    noise
        Yields the standard normals for each move, with shape (chains, dim).
    seeds
        The first state of each chain.
    threshold
        The largest margin at which a proposed point is accepted.
    step
        The factor of the noise in the first move.
    chains
        An array with shape (chain length, chains, dim), which the points are written into.
    adapts
        Whether the step is changed after each move, towards the target share of accepted moves.

    Returns
    -------
    population
        The seeds, and then the states after each move. Its points are a view of `chains`.
    step
        The step after the last move.
    """
    chains[0] = seeds.u
    states = [seeds]
    for move in range(1, len(chains)):
        state, is_accepted = pcn_step(g, next(noise), states[-1], threshold, step, chains[move])
        states.append(state)
        if adapts:
            excess = np.count_nonzero(is_accepted) / len(is_accepted) - _TARGET_ACCEPTANCE
            step = min(1.0, step * math.exp(excess / math.sqrt(move)))
    population = SubsetPopulation(
        u=chains.reshape(-1, chains.shape[2]),
        g=np.concatenate([state.g for state in states]),
        ancestors=np.concatenate([state.ancestors for state in states]),
        modes=np.concatenate([state.modes for state in states]),
    )
    return population, step


def _next_threshold(margins: Array, share: float, stop: float) -> float:
    """Return the quantile of the `margins` at this `share`, but never less than `stop`.

    Where most margins tie at that quantile, it is the next value under them, or `stop` if there is none.
    """
    rank = max(0, round(len(margins) * share) - 1)
    threshold = float(np.partition(margins, rank)[rank])
    is_on_plateau = threshold > stop and (margins <= threshold).mean() > (1 + share) / 2
    if is_on_plateau:
        threshold = float(margins[margins < threshold].max(initial=stop))
    return max(threshold, stop)
