"""The likeliest forcing that puts the observed value at the level at a given time.

Each move is a damped Gauss-Newton step. It is made with feedback, which keeps an unstable system on its way.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Indices, floats
from tailprob.methods.steering.course import PathSimulator, Trace
from tailprob.models.ode.models import Barrier

_SOFTNESS = 0.02  # of the way from the start to the level: a miss by this much costs as one standard deviation does
_SETTLED = 0.02  # in the log probability
_MOST_MOVES, _LEAST_SHARE = 40, 1e-4  # the second is of a full move


class Start(NamedTuple):
    """At the step `end`, for this barrier."""

    end: int
    barrier: Barrier
    u: Array
    normals: Array


class OptimalForcing(NamedTuple):
    """A path that is short of the level by `miss` at its `end`, and the slopes of its value there.

    They are `by_states` at each step, with the parameters, `by_normals` and `by_u`. The slopes promise that the forcing
    across them can be spared. Where the search has not borne that out, `slack` is its cost in the log probability.
    Within a rare state, the inputs are counted from its likeliest point, which is the `origin`.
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
    def variances(self) -> Array:
        """Of the value at the end, from the noise that is still to come at each step."""
        return _from_here(np.square(self.by_normals).sum(axis=1))

    @property
    def planned(self) -> Array:
        """What the forcing that is still to come adds to that value."""
        return _from_here((self.by_normals * self.normals).sum(axis=1))

    @property
    def beta(self) -> float:
        gap = self.miss + self.planned[0] + self.by_u @ (self.u - self.origin)
        variance = self.variances[0] + self.by_u @ self.by_u
        return float(gap / np.sqrt(variance)) if variance > 0 else np.inf

    @property
    def reach(self) -> float:
        """The reliability index, with the slack."""
        return float((2 * action(self)) ** 0.5)

    def shifted(self, end: int) -> Start:
        normals, count = np.zeros_like(self.normals), min(end, self.end)
        normals[end - count : end] = self.normals[self.end - count : self.end]
        return Start(end, self.barrier, self.u, normals)

    def refined(self, parts: int) -> "OptimalForcing":
        """On a grid with each step cut into so many parts."""
        normals, by_normals = (own.repeat(parts, axis=0) / parts**0.5 for own in (self.normals, self.by_normals))
        states, values, by_states = (between(own, parts) for own in (self.states, self.values, self.by_states))
        by_states[self.end * parts + 1 :] = 0
        return self._replace(
            end=self.end * parts,
            normals=normals,
            states=states,
            values=values,
            by_states=by_states,
            by_normals=by_normals,
        )

    def likeness(self, other: "OptimalForcing") -> float:
        """The cosine of the two directions, with their ends at one time."""
        count = min(self.end, other.end)
        first, second = (np.append(own.by_normals[own.end - count : own.end], own.by_u) for own in (self, other))
        return _cosine(first, second) * (self.barrier == other.barrier)

    def facing(self, other: "OptimalForcing") -> float:
        """The cosine of the boundary's normals where the two meet it."""
        return _cosine(self.by_states[self.end], other.by_states[other.end])


def action(plan: OptimalForcing) -> float:
    return max(plan.beta, 0) ** 2 / 2 + plan.slack


def linearised(course: PathSimulator, starts: Sequence[Start], trace: Trace, columns: Indices) -> list[OptimalForcing]:
    """About these paths of the trace, one for each start."""
    if not len(columns):
        return []
    course.charge_adjoints(len(columns))
    equation, size, ends = course.equation, course.equation.system.size, np.array([start.end for start in starts])
    u, normals, states, rows = (
        trace.u[columns],
        trace.normals[..., columns],
        trace.states[..., columns],
        trace.walk.rows[:, columns],
    )
    by_states, by_normals, (signs, heights) = (
        np.zeros(states.shape),
        np.zeros(normals.shape),
        floats([start.barrier for start in starts]).T,
    )
    every = np.arange(len(ends))
    by_states[ends, :size, every] = (signs * equation.gradient(states[ends, :size, every].T)).T
    for k in range(ends.max() - 1, -1, -1):
        back, own = equation.pull_back(
            k * course.h, course.h, states[k, :size], normals[k], rows, by_states[k + 1, :size]
        )
        by_states[k] += np.where(k < ends, back, 0)
        by_states[k, size:] += by_states[k + 1, size:]
        by_normals[k] = np.where(k < ends, own, 0)
    by_states, by_normals = (np.clip(np.nan_to_num(own), -1e100, 1e100) for own in (by_states, by_normals))
    by_u = course.problem.inputs.pull_back(u, by_states[0].T) if u.shape[1] else u
    # The inputs are far out already in the directions that make a state rare, so the noise is left to do the rest.
    origin, held = course.rare_state.nearest, np.linalg.qr(course.rare_state.normals.T)[0]
    by_u = by_u - by_u @ held @ held.T
    values = trace.values[:, columns]
    misses = heights - signs * values[ends, every]
    return [
        OptimalForcing(
            *start[:2],
            u[i],
            normals[..., i],
            states[..., i],
            values[:, i],
            float(misses[i]),
            by_states[..., i],
            by_normals[..., i],
            by_u[i],
            origin,
        )
        for i, start in enumerate(starts)
    ]


def optimised(course: PathSimulator, starts: Sequence[Start], index: float = np.inf) -> list[OptimalForcing]:
    """Those that reach their level. Any that stays far less likely than this `index`, or than another, is dropped."""
    if not starts:
        return []
    softness = (_SOFTNESS * course.problem.headroom) ** 2
    trace = course.traced(floats([start.u for start in starts]), np.stack([start.normals for start in starts], axis=2))
    plans = linearised(course, starts, trace, np.arange(len(starts)))
    # Within a rare state, actions are counted from its likeliest point.
    entry = float(np.square(course.rare_state.nearest).sum()) / 2
    costs, shares = _costs(plans, trace, softness) - entry, np.ones(len(plans))
    is_open, calm = np.ones(len(plans), bool), np.zeros(len(plans), int)
    for turn in range(_MOST_MOVES):
        if not len(rows := np.flatnonzero(is_open)):
            break
        own = [plans[i] for i in rows]
        new = _costs(own, trace := _moved(course, own, shares[rows], softness), softness) - entry
        gains = costs[rows] - new
        better = np.flatnonzero(gains > _SETTLED / 10)
        for i, plan in zip(
            rows[better], linearised(course, [own[i].shifted(own[i].end) for i in better], trace, better)
        ):
            plans[i] = plan
        costs[rows[better]], calm[rows] = (
            new[better],
            np.where(np.abs(gains) < _SETTLED * np.sqrt(shares[rows]), calm[rows] + 1, 0),
        )
        is_exact = (np.abs(gains) < 1e-6) & (shares[rows] == 1)
        shares[rows] = np.where(gains > 0, np.minimum(1.5 * shares[rows], 1), shares[rows] / 3)
        is_open[rows] = (calm[rows] < 2) & ~is_exact & (shares[rows] > _LEAST_SHARE)
        is_open[rows] &= (turn < 4) | (new - 10 * np.abs(gains) < min(costs.min(), index**2 / 2) + 15)
    arrived = [plan for plan in plans if abs(plan.miss) < 10 * softness**0.5 and np.isfinite(plan.beta)]
    return [_with_slack(plan) for plan in arrived]


def _with_slack(plan: OptimalForcing) -> OptimalForcing:
    along = (plan.planned[0] + plan.by_u @ (plan.u - plan.origin)) ** 2 / (plan.variances[0] + plan.by_u @ plan.by_u)
    whole = np.square(plan.normals[: plan.end]).sum() + plan.u @ plan.u - plan.origin @ plan.origin
    return plan._replace(slack=float(max(whole - along, 0) / 2))


def between(rows: Array, parts: int) -> Array:
    """With each gap between two rows cut into so many parts, linearly."""
    shares = (np.arange(parts) / parts).reshape(-1, *[1] * (rows.ndim - 1))
    inner = rows[:-1, None] + shares * np.diff(rows, axis=0)[:, None]
    return np.concatenate([inner.reshape(-1, *rows.shape[1:]), rows[-1:]])


def _cosine(first: Array, second: Array) -> float:
    return float(first @ second / (np.sqrt(first @ first) * np.sqrt(second @ second) + 1e-300))


def _from_here(parts: Array) -> Array:
    return floats(np.cumsum(parts[::-1])[::-1])


def _costs(plans: Sequence[OptimalForcing], trace: Trace, softness: float) -> Array:
    ends, (signs, heights) = np.array([plan.end for plan in plans]), floats([plan.barrier for plan in plans]).T
    misses = heights - signs * trace.values[ends, np.arange(len(ends))]
    costs = (np.square(trace.u).sum(axis=1) + np.square(trace.normals).sum(axis=(0, 1)) + misses**2 / softness) / 2
    return np.where(np.isfinite(costs) & (trace.walk.broken > ends * trace.walk.h), costs, 1e300)


def _moved(course: PathSimulator, plans: Sequence[OptimalForcing], shares: Array, softness: float) -> Trace:
    """So far towards each linearisation's optimum, with what is left of the miss made up anew at every step."""
    states, slopes, by_normals, normals, variances, planned = (
        np.stack([getattr(plan, name) for plan in plans], axis=-1)
        for name in ("states", "by_states", "by_normals", "normals", "variances", "planned")
    )
    misses, u, by_u = (floats([getattr(plan, name) for plan in plans]) for name in ("miss", "u", "by_u"))
    pulls = (misses + shares * (planned[0] + (by_u * u).sum(axis=1))) / (
        shares * (variances[0] + np.square(by_u).sum(axis=1)) + softness
    )
    aims = course.rare_state.within(pulls[:, None] * by_u)
    walk = course.walk(u := np.clip(u + shares[:, None] * (aims - u), -30, 30))
    gaps, gains = misses + shares * planned, shares / (shares * variances + softness)
    normals, seen, values = normals * (1 - shares), np.zeros(states.shape), np.zeros((len(states), len(u)))
    seen[:], values[:] = walk.state, walk.value
    for k in range(max(plan.end for plan in plans)):
        normals[k] += (gaps[k] - (slopes[k] * (seen[k] - states[k])).sum(axis=0)) * gains[k] * by_normals[k]
        walk.step(normals[k])
        seen[k + 1, : len(walk.x)], values[k + 1] = walk.x, walk.value
    return Trace(u, np.nan_to_num(normals), seen, values, walk)
