"""Trajectories of a plain NumPy right-hand side."""

import warnings

import numpy as np
from scipy import integrate

from tailprob.basics.arrays import Array, Indices, Mask, floats
from tailprob.models.ode.system import Knots, OdeSystem, gave_up

_CHECKED_EVERY = 4  # steps


class _Mixed(Exception):
    """The right-hand side takes a block without complaint, but lets its trajectories feel each other."""


class SciPySolver:
    """A right-hand side that happens to broadcast over columns solves a block of trajectories as one system."""

    name = "scipy"

    def __init__(self, system: OdeSystem, typical_rows: Array) -> None:
        self.system = system
        self.block = 64 if not system.stiff and self._broadcasts(typical_rows) else 1

    def rates(self, times: Array, row: Array) -> Array:
        return floats([self.system.rate(t, row[: self.system.size].copy(), row) for t in times.tolist()])

    def knots(self, x: Array, *, finer: bool = False) -> Knots:
        try:
            knots, runaways = self._solve(x, self.system.largest_step(finer=finer))
        except _Mixed:
            return self._joined(x, list(np.arange(len(x))[:, None]), finer)
        if not knots.errors or len(x) == 1:
            return knots
        # One bad trajectory stops the block. Those that run away are solved alone; else the block is halved.
        groups = np.array_split(np.arange(len(x)), 2)
        if runaways.any():
            groups = [np.flatnonzero(~runaways), *np.flatnonzero(runaways)[:, None]]
        return self._joined(x, groups, finer)

    def _joined(self, x: Array, groups: list[Indices], finer: bool) -> Knots:
        parts = [self.knots(x[rows], finer=finer) for rows in groups]
        columns, errors = np.empty((3, len(x), max(part.t.shape[1] for part in parts))), dict[int, str]()
        for rows, part in zip(groups, parts):
            columns[:, rows] = np.pad(part[:3], ((0, 0), (0, 0), (0, columns.shape[2] - part.t.shape[1])), "edge")
            errors |= {int(rows[row]): reason for row, reason in part.errors.items()}
        return Knots(columns[0], columns[1], columns[2], errors)

    def _solve(self, x: Array, largest_step: float) -> tuple[Knots, Mask]:
        system, count = self.system, len(x)
        rows = x[0] if count == 1 else x.T
        start = rows[: system.size]

        def rate(t: float, flat: Array) -> Array:
            return floats(system.rate(t, flat.reshape(start.shape).copy(), rows)).ravel()

        def observed(t: float, flat: Array) -> list[Array]:
            state, velocity = flat.reshape(start.shape), rate(t, flat).reshape(start.shape)
            step = 1e-7 * system.horizon
            ahead, behind = (floats(system.observe(state + way * velocity)) for way in (step, -step))
            return [np.full(count, t), np.ravel(ahead + behind) / 2, np.ravel(ahead - behind) / (2 * step)]

        # The error norm is a mean over the block, so it is tightened to hold for each trajectory.
        options = {"rtol": system.rtol / count**0.5, "atol": system.atol / count**0.5}
        runaways = np.zeros(count, bool)
        with np.errstate(all="ignore"):
            steps = [observed(0.0, start.ravel())] * 2
            is_defined, is_done = np.isfinite(rate(0.0, start.ravel())).all(), False
            kind = integrate.LSODA if system.stiff else integrate.RK45
            ends = iter([*system.stops.tolist(), system.horizon])
            solver = kind(rate, 0.0, start.ravel(), next(ends), max_step=largest_step, **options)
            while is_defined and solver.status == "running" and len(steps) <= system.max_steps and not runaways.any():
                solver.step()
                steps.append(observed(solver.t, solver.y))
                if solver.status == "finished" and solver.t < system.horizon:
                    solver = kind(rate, solver.t, solver.y, next(ends), max_step=largest_step, **options)
                is_defined, is_done = np.isfinite(steps[-1]).all(), solver.status == "finished"
                if count > 1 and is_defined and (is_done or len(steps) % _CHECKED_EVERY == 0):
                    column = len(steps) // _CHECKED_EVERY % count
                    self._check_alone(solver.t, np.vstack([solver.y.reshape(start.shape), rows[system.size :]]), column)
                if len(steps) % 32 == 0:
                    sizes = np.abs(solver.y.reshape(system.size, count)).max(axis=0)
                    runaways = sizes > 100 * max(np.sort(sizes)[(count - 1) // 2], np.abs(start).max())
        t, value, slope = np.array(steps[1:] if len(steps) > 2 else steps).transpose(1, 2, 0)
        if is_done and is_defined:
            return Knots(t, value, slope, {}), runaways
        reason = gave_up(system, solver.t, len(steps) > system.max_steps)
        return Knots(t, 0 * t, 0 * t, dict.fromkeys(range(count), reason)), runaways

    def _check_alone(self, t: float, rows: Array, column: int) -> None:
        """A norm or a sum over the whole block may be 0 at the start, so a check there would not be enough."""
        together, alone = self._both(t, rows), self._both(t, rows[:, column])
        if (np.abs(together[:, column] - alone) > 1e-9 * np.abs(together).max(axis=1)).any():
            raise _Mixed

    def _both(self, t: float, row: Array) -> Array:
        system, state = self.system, row[: self.system.size]
        return np.concatenate([floats(system.rate(t, state.copy(), row)), floats(system.observe(state))[None]])

    def _broadcasts(self, rows: Array) -> bool:
        both = self._both
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return all(
                    np.allclose(both(t, rows[:count].T).T, [both(t, row) for row in rows[:count]], rtol=1e-10, atol=0)
                    for t in self.system.horizon * np.array([0, 0.37, 1])
                    for count in (len(rows), len(rows) - 1)
                )
        except Exception:
            return False
