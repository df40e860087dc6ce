"""Many small runs of subset simulation at once, each of which carries a few particles down to one limit's plane.

A particle is a point u of the wind farms in standard normal space. Its margin is the room that the farms leave to the
limit, and the Gaussian injections add a normal error with a known sd. A chain is the set of particles for one plane. At
a level b, it follows the density in proportion to

    phi(u) P[margin(u) + error <= b]

The level is lowered step by step, with resampling and Markov moves, until it is 0. The product of the shares that pass
each step is a rough probability of the plane, called the chain's mass.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Indices, Mask, Rng, log_sum_rows
from tailprob.grid.planes.planes import log_passing

# A chain has this many particles. They only show where to sample, so few are enough.
PARTICLES = 32
# Each level keeps at least this effective share of the particles.
_EFFECTIVE_SHARE = 0.3
# Each level also keeps at least this share of the mass, so that a chain stops near its floor.
_LEAST_MASS_SHARE = 0.01
# The next level is found by this many bisections.
_BISECTIONS = 9
# After each level, every particle makes this many Markov moves.
_MOVES = 3
# The moves begin with this step, where 1 draws a point afresh.
_FIRST_STEP = 0.6
# The step adapts so that this share of the moves is accepted.
_TARGET_ACCEPTANCE = 0.35
# A chain is stuck if it has not arrived after this many levels.
_MOST_LEVELS = 200
# A level is idle if it keeps over this share of the mass, as on a flat stretch of a power curve.
_IDLE_SHARE = 0.95
# A chain is also stuck after this many idle levels in a row.
_PATIENCE = 5

# This takes particles with the shape (chains, particles, farms) and those chains' numbers, and returns their margins.
MarginFunction = Callable[[Array, Indices], Array]


class Chains(NamedTuple):
    """Chains after their descent. Every field has a row for each.

    Attributes
    ----------
    planes : Indices
        The plane that the chain belongs to.
    u : Array
        The particles, with the shape (chains, particles, farms).
    log_masses : Array
        The log of a rough probability of the plane. For a chain that has not arrived, it is an upper bound.
    levels : Array
        The last level: 0 for a chain that has arrived, and otherwise the margin that was left.
    is_stuck : Mask
        Whether the chain could get no further. One that neither arrived nor is stuck was dropped as negligible.
    """

    planes: Indices
    u: Array
    log_masses: Array
    levels: Array
    is_stuck: Mask

    @property
    def arrived(self) -> Mask:
        """Whether each chain has reached its plane."""
        return self.levels <= 0

    def among(self, rows: Indices | Mask) -> "Chains":
        """Return the chains in these rows."""
        return Chains._make(field[rows] for field in self)

    def followed_by(self, others: "Chains") -> "Chains":
        """Return these chains and then the others, as one set."""
        return Chains._make(map(np.concatenate, zip(self, others)))


class Floor(NamedTuple):
    """The mass under which a chain is dropped as negligible. It is the larger of two limits.

    Attributes
    ----------
    log_mass : float
        The log of an absolute limit.
    log_share : float
        The log of a share of the largest mass among the chains that have arrived.
    """

    log_mass: float = -math.inf
    log_share: float = -math.inf

    def given(self, log_masses: Array, arrived: Mask) -> float:
        """Return the log of the floor, given chains with these log masses, of which some have `arrived`."""
        return float(max(self.log_mass, log_masses.max(initial=-np.inf, where=arrived) + self.log_share))


def descend(rng: Rng, u: Array, margins_of: MarginFunction, sds: Array, log_starts: Array, floor: Floor) -> Chains:
    """Carry every chain down until it arrives at its plane, is stuck, or falls under the floor.

    Parameters
    ----------
    rng : Rng
        The source of random numbers.
    u : Array
        The first particles, with the shape (chains, particles, farms). The array is written over.
    margins_of : MarginFunction
        Gives the margins of particles.
    sds : Array
        The sd of the normal error on each chain's margin.
    log_starts : Array
        The log of the mass that each chain starts with.
    floor : Floor
        The mass under which a chain is dropped.
    """
    count = len(u)
    log_masses = log_starts.copy()
    margins = margins_of(u, np.arange(count))
    levels = np.full(count, np.inf)
    steps = np.full(count, _FIRST_STEP)
    idle_levels = np.zeros(count, int)
    is_active = log_masses > -np.inf
    for _ in range(_MOST_LEVELS):
        rows = np.flatnonzero(is_active)
        if not len(rows):
            break
        row_sds = sds[rows, None]
        log_chances = log_passing(margins[rows] - np.minimum(levels[rows, None], 1e100), row_sds)
        new_levels = _next_levels(margins[rows], log_chances, row_sds, levels[rows])
        log_weights = _log_weights_at(new_levels, margins[rows], log_chances, row_sds)
        log_totals = log_sum_rows(log_weights)
        log_masses[rows] += np.maximum(log_totals, -50) - math.log(PARTICLES)
        idle_levels[rows] = np.where(log_totals > math.log(_IDLE_SHARE * PARTICLES), idle_levels[rows] + 1, 0)
        levels[rows] = new_levels

        picks = (rows[:, None], _resampled(rng, log_weights, log_totals))
        u[rows], margins[rows], steps[rows] = _markov_moves(
            rng, u[picks], margins[picks], new_levels, row_sds, steps[rows], margins_of, rows
        )
        is_active &= (levels > 0) & (idle_levels < _PATIENCE) & (log_masses > floor.given(log_masses, levels <= 0))
    is_stuck = (levels > 0) & (is_active | (idle_levels >= _PATIENCE))
    return Chains(planes=np.arange(count), u=u, log_masses=log_masses, levels=levels, is_stuck=is_stuck)


def _log_weights_at(levels: Array, margins: Array, log_chances: Array, sds: Array) -> Array:
    """Return each particle's log chance of being under its chain's new level, less its `log_chances` at the old one.

    `levels` has the new level of each chain, and `sds` the sd of its error, with the shape (chains, 1). `margins`,
    `log_chances` and the result have the shape (chains, particles).
    """
    return log_passing(margins - levels[:, None], sds) - np.maximum(log_chances, -1e100)


def _next_levels(margins: Array, log_chances: Array, sds: Array, levels: Array) -> Array:
    """Return for each chain the lowest level, down to 0, that keeps enough of its particles and of its mass.

    `margins` has the shape (chains, particles), and so have the `log_chances` of being under the present `levels`.

    `sds` has the sd of each chain's error, with the shape (chains, 1).
    """

    def keeps_enough(new_levels: Array) -> Mask:
        weights = np.exp(np.minimum(_log_weights_at(new_levels, margins, log_chances, sds), 0))
        totals = weights.sum(axis=1)
        keeps_particles = totals**2 > _EFFECTIVE_SHARE * PARTICLES * np.square(weights).sum(axis=1)
        return np.asarray(keeps_particles & (totals > _LEAST_MASS_SHARE * PARTICLES))

    # Nearly every particle is under this level, which lies four sds above the largest margin.
    above_all = np.where(np.isfinite(margins), margins, 0).max(axis=1) + 4 * sds[:, 0] + 1e-6
    ceilings = np.minimum(levels, above_all)
    low = np.zeros(len(levels))
    high = np.where(keeps_enough(low), 0, np.maximum(ceilings, 0))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_enough = keeps_enough(middle)
        low = np.where(is_enough, low, middle)
        high = np.where(is_enough, middle, high)
    # Where most particles tie, as on a flat stretch, the few that are ahead must carry on alone.
    last_ahead = np.where(margins < low[:, None], margins, -np.inf).max(axis=1)
    is_tied = (high >= 0.99 * ceilings) & (last_ahead > -np.inf)
    return np.where(is_tied, np.maximum(last_ahead + 1e-6, 0), high)


def _resampled(rng: Rng, log_weights: Array, log_totals: Array) -> Indices:
    """Return the indices of the particles that each chain keeps, by systematic resampling.

    `log_weights` and the result have the shape (chains, particles). `log_totals` has the log of each row's sum.
    """
    cumulative = np.cumsum(np.exp(log_weights - np.nan_to_num(log_totals, neginf=0)[:, None]), axis=1)
    marks = (np.arange(PARTICLES) + rng.random((len(log_weights), 1))) / PARTICLES
    return np.asarray(np.minimum((marks[:, :, None] >= cumulative[:, None]).sum(axis=2), PARTICLES - 1))


def _markov_moves(
    rng: Rng,
    u: Array,
    margins: Array,
    levels: Array,
    sds: Array,
    steps: Array,
    margins_of: MarginFunction,
    chains: Indices,
) -> tuple[Array, Array, Array]:
    """Move the particles of these `chains` by preconditioned Crank-Nicolson steps, at their levels.

    Parameters
    ----------
    rng : Rng
        The source of random numbers.
    u : Array
        The particles, with the shape (chains, particles, farms).
    margins : Array
        Their margins, with the shape (chains, particles).
    levels : Array
        The level of each chain.
    sds : Array
        The sd of the error on each chain's margin, with the shape (chains, 1).
    steps : Array
        The size of each chain's moves, up to 1, which draws a point afresh.
    margins_of : MarginFunction
        Takes the proposed particles and `chains` at each move, and returns their margins.
    chains : Indices
        The number of each of these chains among all chains.

    Returns
    -------
    u, margins, steps : Array
        The new particles, their margins, and each chain's adapted step, in the same shapes.
    """
    log_chances = log_passing(margins - levels[:, None], sds)
    for _ in range(_MOVES):
        proposed = np.sqrt(1 - steps**2)[:, None, None] * u + steps[:, None, None] * rng.standard_normal(u.shape)
        proposed_margins = margins_of(proposed, chains)
        proposed_log_chances = log_passing(proposed_margins - levels[:, None], sds)
        is_accepted = proposed_log_chances > log_chances - rng.exponential(size=log_chances.shape)
        u = np.where(is_accepted[..., None], proposed, u)
        margins = np.where(is_accepted, proposed_margins, margins)
        log_chances = np.where(is_accepted, proposed_log_chances, log_chances)
        steps = np.clip(steps * np.exp(is_accepted.mean(axis=1) - _TARGET_ACCEPTANCE), 0.01, 1)
    return u, margins, steps
