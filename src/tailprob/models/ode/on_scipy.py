"""Trajectories of a plain NumPy right-hand side."""

import warnings

import numpy as np
from scipy import integrate

from tailprob.arrays import Array, floats
from tailprob.models.ode.system import LEAST_STEPS, Knots, System, gave_up


class SciPySolver:
    """A right-hand side that happens to broadcast over columns solves a block of trajectories as one system."""

    name = "scipy"

    def __init__(self, system: System, typical_rows: Array) -> None:
        self.system = system
        self.block = 64 if not system.stiff and self._broadcasts(typical_rows) else 1

    def knots(self, x: Array) -> Knots:
        knots = self._solve(x)
        if not knots.errors or len(x) == 1:
            return knots
        halves = [self.knots(half) for half in np.array_split(x, 2)]  # one bad trajectory stops the block
        width = max(half.t.shape[1] for half in halves)
        t, value, slope = (
            np.vstack([np.pad(part, ((0, 0), (0, width - part.shape[1])), "edge") for part in parts])
            for parts in zip(*(half[:3] for half in halves))
        )
        errors = halves[0].errors | {row + len(halves[0].t): why for row, why in halves[1].errors.items()}
        return Knots(t, value, slope, errors)

    def _solve(self, x: Array) -> Knots:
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
        with np.errstate(all="ignore"):
            steps = [observed(0.0, start.ravel())]
            if not np.isfinite(rate(0.0, start.ravel())).all():
                t, value, slope = np.zeros((3, count, 2))
                return Knots(t, value, slope, dict.fromkeys(range(count), gave_up(system, 0, False)))
            kind = integrate.LSODA if system.stiff else integrate.RK45
            solver = kind(rate, 0.0, start.ravel(), system.horizon, max_step=system.horizon / LEAST_STEPS, **options)
            while solver.status == "running" and len(steps) <= system.max_steps and np.isfinite(steps[-1]).all():
                solver.step()
                steps.append(observed(solver.t, solver.y))
        t, value, slope = np.array(steps).transpose(1, 2, 0)
        if solver.status == "finished" and np.isfinite(steps[-1]).all():
            return Knots(t, value, slope, {})
        reason = gave_up(system, solver.t, len(steps) > system.max_steps)
        return Knots(t, 0 * t, 0 * t, dict.fromkeys(range(count), reason))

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
