"""Populations that move to where a cheap function leads. They show where to sample, and are never the result."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from tailprob.basics.arrays import Array, Indices, Rng, effective_size, floats, log_sum, normalised
from tailprob.proposals.framed import fitted_frame, unwhitened, whitened
from tailprob.proposals.gaussian import Gaussian

# For each point: its log weight beside the standard normal, and an excess that is 0 or less where it is wanted.
Judge = Callable[[Array], tuple[Array, Array]]
FARTHEST = 36.0  # standard deviations, past which quantiles overflow
_KEPT, _MOVES, _ACCEPTED = 0.2, 4, 0.3  # the share that passes a level; the moves after it; and the share to aim for
_MOST_LEVELS = 400
_WIDER = (2, 4, 8)


class PosteriorParticles(NamedTuple):
    """Of the density phi(x) exp(power * log_weights), within `level` of the excess. That has about `log_mass`."""

    x: Array
    log_weights: Array
    excess: Array
    level: float = math.inf
    power: float = 1.0
    log_mass: float = 0.0
    step: float = 0.6

    @classmethod
    def of(cls, x: Array, judge: Judge, power: float = 1.0) -> "PosteriorParticles":
        return cls(x, *judge(x), power=power)

    def among(self, rows: Indices) -> "PosteriorParticles":
        return self._replace(x=self.x[rows], log_weights=self.log_weights[rows], excess=self.excess[rows])


def resampled(rng: Rng, weights: Array, count: int) -> Indices:
    """Systematically, so that each row is taken as nearly in proportion to its weight as can be."""
    edges = np.cumsum(weights)
    return np.asarray(np.searchsorted(edges[:-1], (np.arange(count) + rng.random()) / count * edges[-1], side="right"))


def moved(
    rng: Rng, population: PosteriorParticles, judge: Judge, about: Gaussian, moves: int = _MOVES
) -> PosteriorParticles:
    """By Crank-Nicolson steps about a Gaussian that is like the population, so that a thin sheet is no obstacle."""
    x, logs, excess, level, power, _, step = population
    v, log_target = whitened(about, x), (power * logs if power else 0) - about.log_ratio(x)
    for _ in range(moves):
        # Lengths of several sizes serve a population whose parts differ in width.
        steps = np.minimum(step * np.exp(rng.normal(0, 0.7, (len(x), 1))), 1)
        new_v = np.sqrt(1 - steps**2) * v + steps * rng.standard_normal(v.shape)
        new_x = np.clip(unwhitened(about, new_v), -FARTHEST, FARTHEST)
        new_logs, new_excess = judge(new_x)
        new_log_target = (power * new_logs if power else 0) - about.log_ratio(new_x)
        takes = (new_excess <= level) & (new_log_target > log_target - rng.exponential(size=len(x)))
        x, v = np.where(takes[:, None], new_x, x), np.where(takes[:, None], new_v, v)
        logs, excess = np.where(takes, new_logs, logs), np.where(takes, new_excess, excess)
        log_target = np.where(takes, new_log_target, log_target)
        step = min(step * math.exp(1.5 * (takes.mean() - _ACCEPTED)), 1)
    return population._replace(x=x, log_weights=logs, excess=excess, step=max(step, 1e-4))


def descended(
    rng: Rng, population: PosteriorParticles, judge: Judge, deepest: float, about: Gaussian | None = None
) -> PosteriorParticles:
    """Level by level to an excess of 0, or as far as it gets above this log mass.

    It moves about the given Gaussian with its mean shifted, or else about its own.
    """
    count = len(population.x)
    for _ in range(_MOST_LEVELS):
        excess = population.excess
        if population.level <= 0 or population.log_mass < deepest:
            break
        level = max(float(np.quantile(excess, _KEPT, method="lower")), 0.0)
        if level >= excess.max() > 0:
            if (excess == level).all() and (wider := _wider(rng, population, judge, about)) is not None:
                population, excess = wider, wider.excess
            if not (excess < level).any():
                break
            level = max(float(excess[excess < level].max()), 0.0)
        frame, passes = about or fitted_frame(population.x, count / 2), excess <= level
        population = population.among(resampled(rng, floats(passes), count))
        population = population._replace(level=level, log_mass=population.log_mass + math.log(passes.mean()))
        # A tail that is cut off is narrow and long, and steps that are only as wide as it is would never follow it.
        scales = frame.scales if about else np.maximum(frame.scales, np.minimum(3 * frame.scales, 1))
        shifted = Gaussian(population.x.mean(axis=0), frame.axes, scales)
        population = moved(rng, population, judge, shifted, _MOVES * (1 if passes.mean() > _KEPT / 2 else 4))
        if population.step < 1e-3:
            break
    return population


def tempered(rng: Rng, population: PosteriorParticles, judge: Judge) -> PosteriorParticles:
    """From a power of 0 to 1, in steps that each keep half of the population."""
    count = len(population.x)
    for _ in range(_MOST_LEVELS):
        logs, room = population.log_weights, 1 - population.power
        if room <= 0:
            break

        def surplus(log_rise: float, logs: Array = logs) -> float:
            return effective_size(normalised(math.exp(log_rise) * (logs - logs.max()))) / count - 0.5

        is_last = surplus(math.log(room)) >= 0
        rise = room if is_last else math.exp(optimize.brentq(surplus, -700, math.log(room), xtol=0.02))
        frame = fitted_frame(population.x, count / 2)
        log_mass = population.log_mass + log_sum(rise * logs) - math.log(count)
        population = population.among(resampled(rng, normalised(rise * (logs - logs.max())), count))
        population = population._replace(power=1.0 if is_last else population.power + rise, log_mass=log_mass)
        population = moved(rng, population, judge, Gaussian(population.x.mean(axis=0), frame.axes, frame.scales))
    return population


def _wider(rng: Rng, population: PosteriorParticles, judge: Judge, about: Gaussian | None) -> PosteriorParticles | None:
    """Where the excess is flat, only points that are drawn further out can show the way."""
    count, dim = population.x.shape
    for scale in _WIDER:
        v = scale * rng.standard_normal((8 * count, dim))
        x = np.clip(unwhitened(about, v) if about else v, -FARTHEST, FARTHEST)
        logs, excess = judge(x)
        if len(rows := np.flatnonzero((excess < population.excess.min()) & (logs > -np.inf))):
            return population._replace(x=x, log_weights=logs, excess=excess).among(np.resize(rows, count))
    return None
