"""The optimal forcing: the likeliest noise that puts the observed value at the level at a given time.

A path is made by u, its random start and parameters in standard normal space, and by its normals z, the standard normal
increments of the noise at each step. With the miss m by which it falls short of the level at that time, the cost is

    (|u|^2 + |z|^2 + m^2 / miss_variance) / 2

It is minimised by damped Gauss-Newton moves, with one path and one adjoint for each. A move is made with feedback,
which keeps an unstable system on its way. A forcing's action is about minus the log of its probability.

The level is the value that the observed quantity must pass for a failure. A `simulator` solves paths on an even time
grid, and charges them to the budget of calls. Its rare state is the part of u's space that the search keeps to, such as
a rare value of a discrete input. A `Trace` is a batch of paths with their history. The headroom is the distance from
the starting value to the level. An adjoint is one sweep back in time that gives all slopes of a path.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Indices, floats
from tailprob.methods.steering.simulator import FARTHEST_INPUT, PathSimulator, Trace
from tailprob.models.ode.models import Barrier
from tailprob.models.sde.scans import backwards
from tailprob.models.sde.walk import Feedback

# A miss by this share of the way from the start to the level costs as much as one standard deviation of noise.
_MISS_SD_SHARE = 0.02
# A forcing has reached the level if it misses by under this many of those standard deviations.
_ARRIVED_SDS = 10
# A forcing has settled when two full moves in a row each change its cost by less than this.
_SETTLED = 0.02
# A forcing is given up after this many moves.
_MOST_MOVES = 40
# It is also given up once its moves are damped to this share of a full one.
_LEAST_DAMPING = 1e-4
# From this move on, a forcing is given up if it looks hopeless beside the best one.
_FIRST_CULL = 4
# It looks hopeless if its cost, less ten times its last change, is this much above the best.
_HOPELESS = 15


class ForcingGuess(NamedTuple):
    """A first guess at an optimal forcing.

    Attributes
    ----------
    end : int
        The step at which the level is to be reached.
    barrier : Barrier
        The side of the level, upper or lower, with its height.
    u : Array
        The inputs in standard normal space.
    normals : Array
        The increments of the noise, with the shape (steps, Wiener processes).
    """

    end: int
    barrier: Barrier
    u: Array
    normals: Array


class OptimalForcing(NamedTuple):
    """A forced path towards the level, with the slopes of its end value.

    The end value is the observed value at the step `end`, with the barrier's sign, so that it rises towards failure.

    Attributes
    ----------
    end : int
        The step at which the level is to be reached.
    barrier : Barrier
        The side of the level, upper or lower, with its height.
    u : Array
        The inputs in standard normal space.
    normals : Array
        The increments of the noise, with the shape (steps, Wiener processes).
    states : Array
        The states followed by the random parameters, with the shape (steps + 1, components).
    values : Array
        The observed value at each of the steps + 1 times.
    miss : float
        How far the end value falls short of the level.
    by_states, by_normals, by_u : Array
        The slopes of the end value by `states`, `normals` and `u`, in their shapes.
    origin : Array
        The point from which u is counted: 0, or the likeliest point of the rare state that was searched.
    slack : float
        The action of the part of the forcing that lies across the slopes. They promise that this part can be spared,
        but the search has not borne that out.
    """

    end: int
    barrier: Barrier
    u: Array
    normals: Array
    states: Array
    values: Array
    miss: float
    by_states: Array
    by_normals: Array
    by_u: Array
    origin: Array
    slack: float = 0.0

    @property
    def variances_to_come(self) -> Array:
        """For each step, the variance that the noise from then on gives the end value."""
        return _sums_to_the_end(np.square(self.by_normals).sum(axis=1))

    @property
    def rises_to_come(self) -> Array:
        """For each step, what the forcing from then on adds to the end value."""
        return _sums_to_the_end((self.by_normals * self.normals).sum(axis=1))

    @property
    def total_variance(self) -> float:
        """The variance of the linearised end value, from all the noise and the inputs."""
        variance: float = self.variances_to_come[0] + self.by_u @ self.by_u
        return variance

    @property
    def beta(self) -> float:
        """The distance of the level from the unforced end value, in standard deviations, by this linearisation."""
        gap = self.miss + self.rises_to_come[0] + self.by_u @ (self.u - self.origin)
        variance = self.total_variance
        return float(gap / np.sqrt(variance)) if variance > 0 else np.inf

    @property
    def action(self) -> float:
        """Half the square of beta, plus the slack."""
        return max(self.beta, 0) ** 2 / 2 + self.slack

    @property
    def reliability_index(self) -> float:
        """The beta that has this forcing's whole action, with the slack."""
        return float((2 * self.action) ** 0.5)

    def guess_for(self, end: int) -> ForcingGuess:
        """Return this forcing up to its end, shifted in time so that it ends at the step `end`."""
        count = min(end, self.end)
        normals = np.zeros_like(self.normals)
        normals[end - count : end] = self.normals[self.end - count : self.end]
        return ForcingGuess(end, self.barrier, self.u, normals)

    def refined(self, substeps: int) -> "OptimalForcing":
        """Return the same forcing on a time grid with each step cut into `substeps`."""
        end = self.end * substeps
        by_states = interpolated(self.by_states, substeps)
        by_states[end + 1 :] = 0
        return self._replace(
            end=end,
            normals=self.normals.repeat(substeps, axis=0) / substeps**0.5,
            states=interpolated(self.states, substeps),
            values=interpolated(self.values, substeps),
            by_states=by_states,
            by_normals=self.by_normals.repeat(substeps, axis=0) / substeps**0.5,
        )

    def direction_cosine(self, other: "OptimalForcing") -> float:
        """Return the cosine between this forcing's slopes by the noise and u, and those of the `other`.

        The two are aligned in time at their ends. Forcings that aim at different barriers give 0.
        """
        count = min(self.end, other.end)
        first = np.append(self.by_normals[self.end - count : self.end], self.by_u)
        second = np.append(other.by_normals[other.end - count : other.end], other.by_u)
        return _cosine(first, second) if self.barrier == other.barrier else 0.0

    def boundary_cosine(self, other: "OptimalForcing") -> float:
        """Return the cosine of the level's normals in state space, where this forcing and the `other` meet it."""
        return _cosine(self.by_states[self.end], other.by_states[other.end])


def linearised(
    simulator: PathSimulator, guesses: Sequence[ForcingGuess], trace: Trace, columns: Indices
) -> list[OptimalForcing]:
    """Return the paths in these `columns` of the trace with their slopes. Each has the end and barrier of its guess.

    `guesses[i]` belongs to the path `columns[i]`. The adjoints are charged to the simulator's run.
    """
    if not len(columns):
        return []
    simulator.charge_adjoints(len(columns))
    ends = np.array([guess.end for guess in guesses])
    signs, heights = floats([guess.barrier for guess in guesses]).T
    u = trace.u[columns]
    normals = trace.normals[..., columns]
    states = trace.states[..., columns]
    values = trace.values[:, columns]
    by_states, by_normals = _adjoints(simulator, states, normals, trace.batch.rows[:, columns], ends, signs)
    by_u = simulator.problem.inputs.pull_back(u, by_states[0].T) if u.shape[1] else u
    # The inputs are far out already in the directions that make a state rare, so the noise is left to do the rest.
    rare_axes = np.linalg.qr(simulator.rare_state.normals.T)[0]
    by_u = by_u - by_u @ rare_axes @ rare_axes.T
    misses = heights - signs * values[ends, np.arange(len(ends))]
    origin = simulator.rare_state.likeliest_point
    return [
        OptimalForcing(
            end=guess.end,
            barrier=guess.barrier,
            u=u[i],
            normals=normals[..., i],
            states=states[..., i],
            values=values[:, i],
            miss=float(misses[i]),
            by_states=by_states[..., i],
            by_normals=by_normals[..., i],
            by_u=by_u[i],
            origin=origin,
        )
        for i, guess in enumerate(guesses)
    ]


def optimised(
    simulator: PathSimulator, guesses: Sequence[ForcingGuess], best_index: float = np.inf
) -> list[OptimalForcing]:
    """Optimise all the guesses together, and return the forcings that reach their level.

    One that stays far less likely than another, or than the reliability index `best_index`, is not moved further.
    """
    if not guesses:
        return []
    miss_variance = (_MISS_SD_SHARE * simulator.problem.headroom) ** 2
    normals = np.stack([guess.normals for guess in guesses], axis=2)
    trace = simulator.trace(floats([guess.u for guess in guesses]), normals)
    forcings = linearised(simulator, guesses, trace, np.arange(len(guesses)))
    # Within a rare state, costs are counted from its likeliest point.
    entry_cost = float(np.square(simulator.rare_state.likeliest_point).sum()) / 2
    costs = _costs(forcings, trace, miss_variance) - entry_cost
    dampings = np.ones(len(forcings))
    calm_moves = np.zeros(len(forcings), int)
    is_active = np.ones(len(forcings), bool)
    for move in range(_MOST_MOVES):
        rows = np.flatnonzero(is_active)
        if not len(rows):
            break
        active = [forcings[row] for row in rows]
        trace = _gauss_newton_move(simulator, active, dampings[rows], miss_variance)
        new_costs = _costs(active, trace, miss_variance) - entry_cost
        gains = costs[rows] - new_costs

        improved = np.flatnonzero(gains > _SETTLED / 10)
        improved_guesses = [active[i].guess_for(active[i].end) for i in improved]
        for row, forcing in zip(rows[improved], linearised(simulator, improved_guesses, trace, improved)):
            forcings[row] = forcing
        costs[rows[improved]] = new_costs[improved]

        # A move is calm if it hardly changes the cost. Two in a row end the optimisation of that forcing.
        is_calm = np.abs(gains) < _SETTLED * np.sqrt(dampings[rows])
        calm_moves[rows] = np.where(is_calm, calm_moves[rows] + 1, 0)
        is_exact = (np.abs(gains) < 1e-6) & (dampings[rows] == 1)
        # A move that lowers the cost lets the next one go further, and any other shortens it.
        dampings[rows] = np.where(gains > 0, np.minimum(1.5 * dampings[rows], 1), dampings[rows] / 3)
        is_active[rows] = (calm_moves[rows] < 2) & ~is_exact & (dampings[rows] > _LEAST_DAMPING)
        if move >= _FIRST_CULL:
            is_active[rows] &= new_costs - 10 * np.abs(gains) < min(costs.min(), best_index**2 / 2) + _HOPELESS
    largest_miss = _ARRIVED_SDS * miss_variance**0.5
    return [_with_slack(each) for each in forcings if abs(each.miss) < largest_miss and np.isfinite(each.beta)]


def interpolated(rows: Array, parts: int) -> Array:
    """Return the rows, with each gap between two of them cut into so many `parts` by linear interpolation."""
    shares = (np.arange(parts) / parts).reshape(-1, *[1] * (rows.ndim - 1))
    inner = rows[:-1, None] + shares * np.diff(rows, axis=0)[:, None]
    return np.concatenate([inner.reshape(-1, *rows.shape[1:]), rows[-1:]])


def _adjoints(
    simulator: PathSimulator, states: Array, normals: Array, inputs: Array, ends: Indices, signs: Array
) -> tuple[Array, Array]:
    """Return the slopes of each path's end value by its `states` and by its `normals`, from a sweep back in time.

    Parameters
    ----------
    simulator : PathSimulator
        Holds the equation and the length of a step.
    states : Array
        The states followed by the random parameters, with the shape (steps + 1, components, paths).
    normals : Array
        The increments of the noise, with the shape (steps, Wiener processes, paths).
    inputs : Array
        The starts and parameters in their physical units, with a column for each path.
    ends : Indices
        The step at which each path's value is taken.
    signs : Array
        For each path, 1 if it aims at an upper level and -1 if at a lower one.

    Returns
    -------
    by_states, by_normals : Array
        The slopes, in the shapes of `states` and `normals`. They are 0 after a path's end.
    """
    equation, h = simulator.equation, simulator.h
    size = equation.system.size
    paths = np.arange(len(ends))
    by_states = np.zeros(states.shape)
    by_normals = np.zeros(normals.shape)
    by_states[ends, :size, paths] = (signs * equation.gradient(states[ends, :size, paths].T)).T
    last = int(ends.max())
    steps = np.arange(last)[::-1]
    if last:
        items = states[steps, :size], normals[steps], by_states[steps], steps[:, None] < ends
        times = floats(steps * h)
        by_states[steps], by_normals[steps] = equation.scan(backwards, times, h, inputs, (by_states[last],), items)
    return np.clip(np.nan_to_num(by_states), -1e100, 1e100), np.clip(np.nan_to_num(by_normals), -1e100, 1e100)


def _costs(forcings: Sequence[OptimalForcing], trace: Trace, miss_variance: float) -> Array:
    """Return the cost of each path of the trace, for its forcing's end and barrier. One that blew up has a huge one.

    `forcings[i]` belongs to path i, and `miss_variance` scales the squared miss as in the module's formula.
    """
    ends = np.array([forcing.end for forcing in forcings])
    signs, heights = floats([forcing.barrier for forcing in forcings]).T
    misses = heights - signs * trace.values[ends, np.arange(len(ends))]
    squared_sizes = np.square(trace.u).sum(axis=1) + np.square(trace.normals).sum(axis=(0, 1))
    costs = (squared_sizes + misses**2 / miss_variance) / 2
    return np.where(np.isfinite(costs) & (trace.batch.broken > ends * trace.batch.h), costs, 1e300)


def _gauss_newton_move(
    simulator: PathSimulator, forcings: Sequence[OptimalForcing], dampings: Array, miss_variance: float
) -> Trace:
    """Return the paths that go the share `dampings` of the way to the optimum of each forcing's linearisation.

    The inputs move first. The normals are then chosen step by step, each to make up what is left of the miss.

    `miss_variance` is the one in the cost, in squared units of the observed value.

    `dampings` has an entry for each forcing, and path i of the result belongs to `forcings[i]`. The paths are solved
    only up to the latest of the forcings' ends.
    """
    old_states = np.stack([forcing.states for forcing in forcings], axis=-1)
    old_normals = np.stack([forcing.normals for forcing in forcings], axis=-1)
    by_states = np.stack([forcing.by_states for forcing in forcings], axis=-1)
    by_normals = np.stack([forcing.by_normals for forcing in forcings], axis=-1)
    variances = np.stack([forcing.variances_to_come for forcing in forcings], axis=-1)
    rises = np.stack([forcing.rises_to_come for forcing in forcings], axis=-1)
    misses = floats([forcing.miss for forcing in forcings])
    old_u = floats([forcing.u for forcing in forcings])
    by_u = floats([forcing.by_u for forcing in forcings])

    whole_gaps = misses + dampings * (rises[0] + (by_u * old_u).sum(axis=1))
    multipliers = whole_gaps / (dampings * (variances[0] + np.square(by_u).sum(axis=1)) + miss_variance)
    optimal_u = simulator.rare_state.moved_inside(multipliers[:, None] * by_u)
    u = np.clip(old_u + dampings[:, None] * (optimal_u - old_u), -FARTHEST_INPUT, FARTHEST_INPUT)

    batch = simulator.start_paths(u)
    size = len(batch.x)
    last = max(forcing.end for forcing in forcings)
    # A step makes up a share of the gap that is left: the gap on the old path, less what the state's change has closed.
    gains = (dampings / (dampings * variances + miss_variance))[:last, None] * by_normals[:last]
    changes_at_zero = -old_states[:last]
    changes_at_zero[:, size:] += batch.rows[size:]
    gaps_at_zero = misses + dampings * rises[:last] - (by_states[:last] * changes_at_zero).sum(axis=1)
    normals = old_normals * (1 - dampings)
    feedback = Feedback(gains, slopes=by_states[:last, :size])
    stretch = batch.advance(normals[:last] + gains * gaps_at_zero[:, None], feedback=feedback)
    normals[:last] = stretch.normals
    return Trace(u, np.nan_to_num(normals), *batch.history(stretch, len(normals)), batch)


def _with_slack(forcing: OptimalForcing) -> OptimalForcing:
    """Return the forcing with its slack set: half the squared length of its part across its slopes."""
    rise = forcing.rises_to_come[0] + forcing.by_u @ (forcing.u - forcing.origin)
    square_along = rise**2 / forcing.total_variance
    square = np.square(forcing.normals[: forcing.end]).sum() + forcing.u @ forcing.u - forcing.origin @ forcing.origin
    return forcing._replace(slack=float(max(square - square_along, 0) / 2))


def _cosine(first: Array, second: Array) -> float:
    """Return the cosine of the angle between two vectors, or 0 if one is zero."""
    return float(first @ second / (np.sqrt(first @ first) * np.sqrt(second @ second) + 1e-300))


def _sums_to_the_end(terms: Array) -> Array:
    """Return for each place the sum of the terms from there on."""
    return floats(np.cumsum(terms[::-1])[::-1])
