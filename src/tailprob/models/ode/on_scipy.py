"""Trajectories of a plain NumPy right-hand side."""

import warnings

import numpy as np
from scipy import integrate

from tailprob.arrays import Array, Mask, floats
from tailprob.models.ode.system import LEAST_STEPS, Knots, System, gave_up


class SciPySolver:
    """A right-hand side that happens to broadcast over columns solves a block of trajectories as one system."""

    name = "scipy"

    def __init__(self, system: System, typical_rows: Array) -> None:
        self.system = system
        self.block = 64 if not system.stiff and self._broadcasts(typical_rows) else 1

    def knots(self, x: Array) -> Knots:
        knots, runaways = self._solve(x)
        if not knots.errors or len(x) == 1:
            return knots
        # One bad trajectory stops the block. Those that run away are solved alone; else the block is halved.
        groups = np.array_split(np.arange(len(x)), 2)
        if runaways.any():
            groups = [np.flatnonzero(~runaways), *np.flatnonzero(runaways)[:, None]]
        parts = [self.knots(x[rows]) for rows in groups]
        columns, errors = np.empty((3, len(x), max(part.t.shape[1] for part in parts))), dict[int, str]()
        for rows, part in zip(groups, parts):
            columns[:, rows] = np.pad(part[:3], ((0, 0), (0, 0), (0, columns.shape[2] - part.t.shape[1])), "edge")
            errors |= {int(rows[row]): reason for row, reason in part.errors.items()}
        return Knots(columns[0], columns[1], columns[2], errors)

    def _solve(self, x: Array) -> tuple[Knots, Mask]:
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
            solver = kind(rate, 0.0, start.ravel(), system.horizon, max_step=system.horizon / LEAST_STEPS, **options)
            while is_defined and solver.status == "running" and len(steps) <= system.max_steps and not runaways.any():
                solver.step()
                steps.append(observed(solver.t, solver.y))
                is_defined, is_done = np.isfinite(steps[-1]).all(), solver.status == "finished"
                if len(steps) % 32 == 0:
                    sizes = np.abs(solver.y.reshape(system.size, count)).max(axis=0)
                    runaways = sizes > 100 * max(np.sort(sizes)[(count - 1) // 2], np.abs(start).max())
        t, value, slope = np.array(steps[1:] if len(steps) > 2 else steps).transpose(1, 2, 0)
        if is_done and is_defined:
            return Knots(t, value, slope, {}), runaways
        reason = gave_up(system, solver.t, len(steps) > system.max_steps)
        return Knots(t, 0 * t, 0 * t, dict.fromkeys(range(count), reason)), runaways

    def _broadcasts(self, rows: Array) -> bool:
        system = self.system

        def both(t: float, row: Array) -> Array:
            state = row[: system.size]
            return np.concatenate([floats(system.rate(t, state.copy(), row)), floats(system.observe(state))[None]])

        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return all(
                    np.allclose(both(t, rows[:count].T).T, [both(t, row) for row in rows[:count]], rtol=1e-10, atol=0)
                    for t in system.horizon * np.array([0, 0.37, 1])
                    for count in (len(rows), len(rows) - 1)
                )
        except Exception:
            return False
