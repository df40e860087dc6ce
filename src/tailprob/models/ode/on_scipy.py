"""Trajectories of a plain NumPy right-hand side, by SciPy's RK45, or by LSODA for a stiff system.

A row holds the inputs of one trajectory: its starting state, and then its random parameters. The value is the one
number that is observed of the state, and the slope is its derivative by time. A block is a group of trajectories
that are solved as one system, with a column for each.

A `system` is the equation dx/dt = rhs(t, x) with its settings, and with the function `observe` that gives the
value. Its horizon is the time at which a trajectory ends, and its stops are times at which a step must end. The
knots are the times, values and slopes at the solver's steps. A runaway is a trajectory whose state grows far beyond
the others of its block.
"""

import warnings

import numpy as np
from scipy import integrate

from tailprob.basics.arrays import Array, Indices, Mask, floats
from tailprob.models.ode.system import Knots, OdeSystem, gave_up

# A block has this many trajectories. More would share Python's overhead, but all must take the shortest steps.
_BLOCK = 64
# One trajectory of a block is recomputed alone after every so many steps. More often would see mixing sooner.
_CHECKED_EVERY = 4
# The check for mixing allows this relative difference, which leaves room for rounding.
_MIXING_TOLERANCE = 1e-9
# A block is searched for runaways after every so many steps.
_RUNAWAY_CHECK_EVERY = 32
# A runaway's state is this many times the typical one. It would force tiny steps on the whole block.
_RUNAWAY_FACTOR = 100
# The slope is a central difference over this share of the horizon, which balances truncation against rounding.
_SLOPE_STEP = 1e-7


class _TrajectoriesMixed(Exception):
    """The right-hand side takes a block without complaint, but lets its trajectories feel each other."""


class _TrajectoryBlock:
    """The trajectories of the rows `x` as one system, whose state SciPy sees as a `flat` vector.

    `start` has shape (size, n). For a single row it has shape (size,), so that the user's functions need not broadcast.
    """

    def __init__(self, system: OdeSystem, x: Array) -> None:
        self._system = system
        self._count = len(x)
        self._inputs = x[0] if len(x) == 1 else x.T
        self.start = self._inputs[: system.size]

    def rate(self, t: float, flat: Array) -> Array:
        """Return dx/dt of all trajectories as a flat vector."""
        return floats(self._system.rate(t, flat.reshape(self.start.shape).copy(), self._inputs)).ravel()

    def knot(self, t: float, flat: Array) -> list[Array]:
        """Return the time, the observed value and its slope, each with shape (n,).

        They are taken at the time `t`, where the states of all n trajectories are the vector `flat`.
        """
        state = flat.reshape(self.start.shape)
        velocity = self.rate(t, flat).reshape(self.start.shape)
        step = _SLOPE_STEP * self._system.horizon
        ahead = floats(self._system.observe(state + step * velocity))
        behind = floats(self._system.observe(state - step * velocity))
        return [np.full(self._count, t), np.ravel(ahead + behind) / 2, np.ravel(ahead - behind) / (2 * step)]

    def inputs_at(self, flat: Array) -> Array:
        """Return the inputs with this state in place of the start, with a column for each trajectory."""
        return np.vstack([flat.reshape(self.start.shape), self._inputs[self._system.size :]])

    def runaways(self, flat: Array) -> Mask:
        """Return a mask of the trajectories whose state is far larger than the median one and than any start."""
        sizes = np.abs(flat.reshape(self._system.size, self._count)).max(axis=0)
        median_size = np.sort(sizes)[(self._count - 1) // 2]
        return np.asarray(sizes > _RUNAWAY_FACTOR * max(median_size, np.abs(self.start).max()))


class SciPySolver:
    """Solves the trajectories of a system on SciPy, as the interface `OdeSolver` asks.

    If the right-hand side happens to broadcast over columns, whole blocks of trajectories are solved at once.
    Otherwise, and for a stiff system, each is solved alone.

    Parameters
    ----------
    system
        The equation and its settings.
    typical_rows
        At least two rows of ordinary inputs, with shape (n, inputs): the starting state, and then the random
        parameters. They are not solved. The constructor calls `rhs` and `observe` on them, together and one by one, to
        test whether those functions broadcast.

    Attributes
    ----------
    block
        The most rows to pass to `knots` at once: `_BLOCK` if they can be solved together, and otherwise 1.
    """

    name = "scipy"

    def __init__(self, system: OdeSystem, typical_rows: Array) -> None:
        self.system = system
        self.block = _BLOCK if not system.stiff and self._broadcasts(typical_rows) else 1

    def rates(self, times: Array, row: Array) -> Array:
        """Return the right-hand side at each time for the starting state in `row`, with shape (times, size)."""
        return floats([self.system.rate(t, row[: self.system.size].copy(), row) for t in times.tolist()])

    def knots(self, x: Array, *, finer: bool = False) -> Knots:
        """Solve one trajectory for each row of `x`, and return its values and slopes at the steps.

        With `finer`, the steps are shorter, to check an answer.

        The times, values and slopes have the shape (n, steps + 1), and a trajectory with fewer steps repeats its last
        entry. The result's `errors` has the reason for each row that could not be solved.
        """
        try:
            knots, runaways = self._solve(x, self.system.largest_step(finer=finer))
        except _TrajectoriesMixed:
            return self._solve_groups(x, list(np.arange(len(x))[:, None]), finer)
        if not knots.errors or len(x) == 1:
            return knots
        # One bad trajectory stops the block. Those that run away are solved alone; else the block is halved.
        groups = np.array_split(np.arange(len(x)), 2)
        if runaways.any():
            groups = [np.flatnonzero(~runaways), *np.flatnonzero(runaways)[:, None]]
        return self._solve_groups(x, groups, finer)

    def _solve_groups(self, x: Array, groups: list[Indices], finer: bool) -> Knots:
        """Solve each group of rows of `x` as its own block, and return the knots of all rows in their order.

        `groups` holds the row numbers of each group, and `finer` is as in `knots`.
        """
        knots_by_group = [self.knots(x[rows], finer=finer) for rows in groups]
        longest = max(knots.t.shape[1] for knots in knots_by_group)
        joined = np.empty((3, len(x), longest))
        errors: dict[int, str] = {}
        for rows, knots in zip(groups, knots_by_group):
            padding = ((0, 0), (0, 0), (0, longest - knots.t.shape[1]))
            joined[:, rows] = np.pad((knots.t, knots.value, knots.slope), padding, "edge")
            errors |= {int(rows[row]): reason for row, reason in knots.errors.items()}
        t, value, slope = joined
        return Knots(t, value, slope, errors)

    def _solve(self, x: Array, largest_step: float) -> tuple[Knots, Mask]:
        """Solve the rows `x` as one block, and return its knots and a mask of the trajectories that ran away.

        No step is longer than `largest_step`. If any trajectory fails or runs away before the end, the solve stops
        and the knots have an error for every row. This raises `_TrajectoriesMixed` if the trajectories affect each
        other.
        """
        system = self.system
        count = len(x)
        block = _TrajectoryBlock(system, x)
        start = block.start.ravel()
        # The error norm is a mean over the block, so it is tightened to hold for each trajectory.
        options = {"rtol": system.rtol / count**0.5, "atol": system.atol / count**0.5, "max_step": largest_step}
        method = integrate.LSODA if system.stiff else integrate.RK45
        ends = iter([*system.stops.tolist(), system.horizon])
        runaways = np.zeros(count, bool)
        is_done = False
        with np.errstate(all="ignore"):
            # The start is listed twice, so that a solve which takes no step still has two knots.
            steps = [block.knot(0.0, start)] * 2
            is_defined = np.isfinite(block.rate(0.0, start)).all()
            solver = method(block.rate, 0.0, start, next(ends), **options)
            while is_defined and solver.status == "running" and len(steps) <= system.max_steps and not runaways.any():
                solver.step()
                steps.append(block.knot(solver.t, solver.y))
                if solver.status == "finished" and solver.t < system.horizon:
                    solver = method(block.rate, solver.t, solver.y, next(ends), **options)
                is_defined = np.isfinite(steps[-1]).all()
                is_done = solver.status == "finished"
                if count > 1 and is_defined and (is_done or len(steps) % _CHECKED_EVERY == 0):
                    column = len(steps) // _CHECKED_EVERY % count
                    self._check_alone(solver.t, block.inputs_at(solver.y), column)
                if len(steps) % _RUNAWAY_CHECK_EVERY == 0:
                    runaways = block.runaways(solver.y)
        t, value, slope = np.array(steps[1:] if len(steps) > 2 else steps).transpose(1, 2, 0)
        if is_done and is_defined:
            return Knots(t, value, slope, errors={}), runaways
        reason = gave_up(system, solver.t, is_out_of_steps=len(steps) > system.max_steps)
        return Knots(t, value=0 * t, slope=0 * t, errors=dict.fromkeys(range(count), reason)), runaways

    def _check_alone(self, t: float, inputs: Array, column: int) -> None:
        """Raise `_TrajectoriesMixed` if one column of a block's `inputs` gives other rates alone than in the block.

        A norm or a sum over the whole block may be 0 at the start, so a check there would not be enough.

        `inputs` has a column for each trajectory, with its state at the time `t` and then its random parameters.
        """
        together = self._rate_and_value(t, inputs)
        alone = self._rate_and_value(t, inputs[:, column])
        if (np.abs(together[:, column] - alone) > _MIXING_TOLERANCE * np.abs(together).max(axis=1)).any():
            raise _TrajectoriesMixed

    def _rate_and_value(self, t: float, inputs: Array) -> Array:
        """Return dx/dt followed by the observed value, for one row of inputs or for each column of a block."""
        state = inputs[: self.system.size]
        rate = floats(self.system.rate(t, state.copy(), inputs))
        value = floats(self.system.observe(state))
        return np.concatenate([rate, value[None]])

    def _broadcasts(self, rows: Array) -> bool:
        """Return whether rhs and observe give the same for these rows as a block as they do for each alone."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                # The times are the start, the end, and an arbitrary one between them.
                for t in self.system.horizon * np.array([0, 0.37, 1]):
                    # Two sizes are tried, since one may equal the size of the state and so work by chance.
                    for block in (rows, rows[:-1]):
                        together = self._rate_and_value(t, block.T).T
                        alone = [self._rate_and_value(t, row) for row in block]
                        if not np.allclose(together, alone, rtol=1e-10, atol=0):
                            return False
        except Exception:
            return False
        return True
