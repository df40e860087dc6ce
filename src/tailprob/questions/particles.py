"""Sequential Monte Carlo on a cheap function. Its particles show where to sample, and are never the result.

A population of points x in standard normal space, whose density is phi, follows

    phi(x) exp(power * log_weight(x)) 1{excess(x) <= level}

`descended` lowers the level to 0, as subset simulation does, and `tempered` raises the power to 1. For evidence, the
log weight is the log likelihood, and the excess is how far a point is from agreeing with what was observed.

A `judge` is the function that gives the log weight and the excess of each of some points. A population's "log mass" is
the log of the integral of its density.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from tailprob.basics.arrays import Array, Indices, Rng, effective_size, floats, log_sum, normalised
from tailprob.proposals.framed import fitted_frame, unwhitened, whitened
from tailprob.proposals.gaussian import Gaussian

# A judge takes points with shape (n, dim), and returns the log weight and the excess of each.
Judge = Callable[[Array], tuple[Array, Array]]

# No coordinate goes past this many standard deviations, where quantiles overflow.
FARTHEST = 36.0

# A log weight is held at or above this, so that differences of two stay finite.
LEAST_LOG_WEIGHT = -1e250

# This share of the population passes each level. A smaller share needs fewer levels, and leaves fewer distinct points.
_PASSING_SHARE = 0.2

# The particles make this many moves after each resampling. More make the copies more distinct, and take longer.
_MOVES = 4

# The step adapts until this share of the moves is accepted.
_TARGET_ACCEPTANCE = 0.3

# The logarithms of the particles' steps scatter by this much, which serves a population whose parts differ in width.
_STEP_SCATTER = 0.7

# A population whose step has shrunk under this is stuck, and descends no further.
_STUCK_STEP = 1e-3

# A descent or a tempering gives up after this many stages.
_MOST_STAGES = 400

# Where the excess is flat, points are drawn with these multiples of the usual spread in turn.
_WIDER_SCALES = (2, 4, 8)


class PosteriorParticles(NamedTuple):
    """An equally weighted population, and the density that it follows.

    Attributes
    ----------
    x
        The points, with shape (n, dim).
    log_weights, excess
        What the judge says of each point.
    level
        The largest excess that the density allows.
    power
        The power to which the density raises the weights.
    log_mass
        An estimate of the log of the density's integral.
    step
        The typical step of the moves, from 0 for none to 1 for an independent draw.
    """

    x: Array
    log_weights: Array
    excess: Array
    level: float = math.inf
    power: float = 1.0
    log_mass: float = 0.0
    step: float = 0.6

    @classmethod
    def of(cls, x: Array, judge: Judge, power: float = 1.0, log_mass: float = 0.0) -> "PosteriorParticles":
        """Build a population at the points `x`, with no bound on the excess yet.

        `x` has the shape (n, dim), and `judge` is called on it once. `power` and `log_mass` describe the density that
        the points already follow.
        """
        log_weights, excess = judge(x)
        return cls(x, log_weights, excess, power=power, log_mass=log_mass)

    def among(self, rows: Indices) -> "PosteriorParticles":
        """Return the population of these rows, which may repeat."""
        return self._replace(x=self.x[rows], log_weights=self.log_weights[rows], excess=self.excess[rows])


def resampled(rng: Rng, weights: Array, count: int) -> Indices:
    """Return `count` indices into `weights`, in rising order, each taken nearly in proportion to its weight.

    This is systematic resampling. The weights may have any scale.
    """
    edges = np.cumsum(weights)
    positions = (np.arange(count) + rng.random()) / count * edges[-1]
    return np.asarray(np.searchsorted(edges[:-1], positions, side="right"))


def moved(
    rng: Rng, population: PosteriorParticles, judge: Judge, about: Gaussian, moves: int = _MOVES
) -> PosteriorParticles:
    """Return the population after so many Markov chain `moves`, which leave its density as it is.

    They are Crank-Nicolson steps in the coordinates in which the Gaussian `about` is standard normal. That Gaussian
    should resemble the population, so that a thin sheet is no obstacle. The population's `step` is adapted too.
    """

    def log_over_gaussian(points: Array, log_weights: Array) -> Array:
        """Return the log of the population's density over the Gaussian's, up to a constant."""
        tempered_logs = population.power * log_weights if population.power else 0
        return floats(tempered_logs - about.log_ratio(points))

    x = population.x
    log_weights = population.log_weights
    excess = population.excess
    step = population.step
    v = whitened(about, x)
    log_target = log_over_gaussian(x, log_weights)
    for _ in range(moves):
        steps = np.minimum(step * np.exp(rng.normal(0, _STEP_SCATTER, (len(x), 1))), 1)
        new_v = np.sqrt(1 - steps**2) * v + steps * rng.standard_normal(v.shape)
        new_x = np.clip(unwhitened(about, new_v), -FARTHEST, FARTHEST)
        new_log_weights, new_excess = judge(new_x)
        new_log_target = log_over_gaussian(new_x, new_log_weights)
        passes_metropolis = new_log_target > log_target - rng.exponential(size=len(x))
        is_accepted = (new_excess <= population.level) & passes_metropolis
        x = np.where(is_accepted[:, None], new_x, x)
        v = np.where(is_accepted[:, None], new_v, v)
        log_weights = np.where(is_accepted, new_log_weights, log_weights)
        excess = np.where(is_accepted, new_excess, excess)
        log_target = np.where(is_accepted, new_log_target, log_target)
        step = min(step * math.exp(1.5 * (is_accepted.mean() - _TARGET_ACCEPTANCE)), 1)
    return population._replace(x=x, log_weights=log_weights, excess=excess, step=max(step, 1e-4))


def descended(
    rng: Rng, population: PosteriorParticles, judge: Judge, deepest: float, about: Gaussian | None = None
) -> PosteriorParticles:
    """Return the population with its level lowered in stages to 0, so that no point has a positive excess.

    Each stage keeps the points with the least excess, copies them, and moves the copies. It stops early, at a level
    over 0, if the log mass falls under `deepest` or the points can get no lower.

    Parameters
    ----------
    rng
        The source of randomness.
    population
        The points to start from.
    judge
        Takes points with shape (n, dim), and returns the log weight and the excess of each.
    deepest
        The log mass under which the descent gives up.
    about
        The Gaussian whose spread the moves use, centred anew on the points at each level. If it is None, one is fitted
        at each level.

    Returns
    -------
    PosteriorParticles
        As many points, at the last level. Its `level` is 0 if the descent succeeded, and its `log_mass` has fallen by
        the log of the share that passed each level.
    """
    count = len(population.x)
    for _ in range(_MOST_STAGES):
        if population.level <= 0 or population.log_mass < deepest:
            break
        level = max(float(np.quantile(population.excess, _PASSING_SHARE, method="lower")), 0.0)
        is_on_plateau = level >= population.excess.max() > 0
        if is_on_plateau:
            if (population.excess == level).all():
                population = _drawn_wider(rng, population, judge, about) or population
            lower = population.excess[population.excess < level]
            if not len(lower):
                break
            level = max(float(lower.max()), 0.0)

        frame = about or fitted_frame(population.x, size=count / 2)
        passes = population.excess <= level
        population = population.among(resampled(rng, floats(passes), count))
        population = population._replace(level=level, log_mass=population.log_mass + math.log(passes.mean()))
        # A tail that is cut off is narrow and long, and steps that are only as wide as it is would never follow it.
        scales = frame.scales if about else np.maximum(frame.scales, np.minimum(3 * frame.scales, 1))
        # Where few points passed, their many copies need more moves to part.
        moves = _MOVES if passes.mean() > _PASSING_SHARE / 2 else 4 * _MOVES
        population = moved(rng, population, judge, Gaussian(population.x.mean(axis=0), frame.axes, scales), moves)
        if population.step < _STUCK_STEP:
            break
    return population


def tempered(rng: Rng, population: PosteriorParticles, judge: Judge) -> PosteriorParticles:
    """Return the population with its power raised to 1, in stages that each keep half of its effective size.

    The points are resampled and moved at each stage, and `log_mass` is updated. The power is still under 1 if
    `_MOST_STAGES` did not suffice.
    """
    count = len(population.x)
    for _ in range(_MOST_STAGES):
        power_left = 1 - population.power
        if power_left <= 0:
            break
        relative_logs = population.log_weights - population.log_weights.max()
        is_last = _size_surplus(math.log(power_left), relative_logs) >= 0
        rise = power_left
        if not is_last:
            log_rise = optimize.brentq(_size_surplus, -700, math.log(power_left), args=(relative_logs,), xtol=0.02)
            rise = math.exp(log_rise)
        frame = fitted_frame(population.x, size=count / 2)
        log_mass = population.log_mass + log_sum(rise * population.log_weights) - math.log(count)
        population = population.among(resampled(rng, normalised(rise * relative_logs), count))
        population = population._replace(power=1.0 if is_last else population.power + rise, log_mass=log_mass)
        population = moved(rng, population, judge, Gaussian(population.x.mean(axis=0), frame.axes, frame.scales))
    return population


def _size_surplus(log_rise: float, log_weights: Array) -> float:
    """Return the population's effective size over its count, less 1/2, after the power rises by exp(`log_rise`).

    Its root is the rise that halves the effective size. `log_weights` are the points' own, before any power.
    """
    return effective_size(normalised(math.exp(log_rise) * log_weights)) / len(log_weights) - 0.5


def _drawn_wider(
    rng: Rng, population: PosteriorParticles, judge: Judge, about: Gaussian | None
) -> PosteriorParticles | None:
    """Return a population of widely drawn points whose excess is lower than any so far, or None if none are met.

    Where the excess is flat, only points that are drawn further out can show the way. They are drawn with a multiple of
    the spread of the Gaussian `about`, or of the standard normal if that is None.
    """
    count, dim = population.x.shape
    for scale in _WIDER_SCALES:
        v = scale * rng.standard_normal((8 * count, dim))
        x = np.clip(unwhitened(about, v) if about else v, -FARTHEST, FARTHEST)
        log_weights, excess = judge(x)
        better = np.flatnonzero((excess < population.excess.min()) & (log_weights > -np.inf))
        if len(better):
            return population._replace(x=x, log_weights=log_weights, excess=excess).among(np.resize(better, count))
    return None
