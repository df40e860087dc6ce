"""A plan for every way and time of passing the level that matters."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Indices, floats
from tailprob.methods.steering.course import PathSimulator, Trace
from tailprob.methods.steering.plans import OptimalForcing, Start, action, linearised, optimised

_FAILING_SHARE = 0.25  # of a batch of probes: a round goes on until so many have passed the level
_KNOTS, _FILLS = 6, 8  # times that are planned first, and rounds of further times
_ROUNDS, _MOST_PLANS = 10, 200
# These are in the log probability: under the likeliest plan, for a plan to be moved to other times and to be news;
# between neighbours; and lost where one plan stands in for another.
_MATTERS, _NEWS, _STEEP, _LOST = 9.0, 4.0, 2.0, 2.0
_ALIKE, _MET = 0.7, 2.2  # the cosine of plans of one kind; and the index over the probes' heat
_HOTTEST = 20.0
_TOO_MANY = "There are more ways to pass the level than steering can cover"

Beside = tuple[OptimalForcing | None, OptimalForcing | None]


class ForcingSearch(NamedTuple):
    """`spread` is a square root of the state's covariance. A `flaw` says why the plans cannot be relied on.

    `failing` has the u of the last round's failing probes, which showed no new way to the level. Of all `probes`, the
    last `clear` ones brought no news. So many were `followed` to a plan of their own.
    """

    plans: list[OptimalForcing]
    median: Trace
    spread: Array
    probes: int
    failing: Array
    heat: float
    blown_up: int
    flaw: str
    clear: int = 0
    followed: int = 0


def neighbours(plans: list[OptimalForcing]) -> list[Beside]:
    """For each, the nearest of its kind before it and after it. Plans of one kind meet the boundary at one place."""
    normals, ends = floats([plan.by_states[plan.end] for plan in plans]), np.array([plan.end for plan in plans])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
    is_facing = normals @ normals.T > _close(_index(plans))

    def nearest(i: int, side: int) -> OptimalForcing | None:
        gaps = np.where(is_facing[i], side * (ends - ends[i]), 0)
        others = (plans[j] for j in np.argsort(gaps, kind="stable")[(gaps <= 0).sum() :])
        return next((other for other in others if plans[i].likeness(other) > _ALIKE), None)

    return [(nearest(i, -1), nearest(i, 1)) for i in range(len(plans))]


def first_plans(course: PathSimulator) -> ForcingSearch:
    """The plans that start from the path without noise, at even times. There are none if that path fails itself."""
    shape, start = (course.steps, course.equation.noise.count), course.rare_state.nearest
    median, plans = course.traced(start[None], np.zeros((*shape, 1))), list[OptimalForcing]()
    if median.walk.margins[0] > 0:
        ends = np.unique(np.ceil(np.arange(1, _KNOTS + 1) * course.steps / _KNOTS).astype(int)).tolist()
        starts = [Start(end, barrier, start, np.zeros(shape)) for barrier in course.problem.barriers for end in ends]
        plans = _kept(optimised(course, starts), course.steps)
    return ForcingSearch(plans, median, np.zeros((0, 0)), 0, np.zeros((0, course.problem.dim)), 1.0, 0, "")


def searched(course: PathSimulator, batch_size: int, first: ForcingSearch) -> ForcingSearch:
    """From the `first` plans, and then from batches of probes with a stronger noise, until they bring no more news."""
    tried = set[tuple[float, int]]()
    if (median := first.median).walk.margins[0] <= 0:
        return first
    plans = _filled_in(course, first.plans, tried)
    probing, flaw = (
        _Probing(course, median, float(np.clip(_index(plans) / _MET, 1.2, _HOTTEST / 2)) if plans else 1.2),
        "",
    )
    last_news = before_clear = followed = 0
    for turn in range(1, _ROUNDS + 1):
        probes, known = probing.failing(batch_size), plans
        strangers = [own.shifted(own.end) for own in probes if not _is_covered(own, known, course.steps)]
        found, followed = optimised(course, strangers, _index(known)), followed + len(strangers)
        plans = _filled_in(course, _kept(known + found, course.steps), tried)
        if not plans or len(found) < len(strangers):
            flaw = "No likeliest forcing was found" + " for some of the probes that passed the level" * bool(plans)
            break
        weighty = [plan for plan in plans if action(plan) < action(plans[0]) + _NEWS]
        flaw = "" if len(weighty) < _MOST_PLANS else _TOO_MANY
        if not all(_is_covered(plan, known, course.steps) for plan in weighty):
            last_news, before_clear = turn, probing.examined
        # The longer news kept coming, the more is likely to be left.
        if flaw or turn >= max(1.5 * last_news, last_news + 1):
            break
    else:
        flaw = _TOO_MANY
    u = floats([probe.u for probe in probes])
    counts = 0 if flaw else probing.examined - before_clear, followed
    return ForcingSearch(plans, median, probing.spread, probing.count, u, probing.heat, probing.blown_up, flaw, *counts)


class _Probing:
    """The noise grows until enough of the probes pass the level. Only those with enough noise count as `examined`."""

    def __init__(self, course: PathSimulator, median: Trace, heat: float) -> None:
        self._course, self._median, self.heat = course, median, heat
        self.count, self.examined, self.blown_up, self.spread = 0, 0, 0, np.zeros((0, 0))

    def failing(self, batch_size: int) -> list[OptimalForcing]:
        """Those of one round of batches, each linearised at its first passage."""
        probes, wanted = list[OptimalForcing](), _FAILING_SHARE * batch_size
        while len(probes) < wanted and self.heat < _HOTTEST:
            walk = (trace := self._course.heated(batch_size, self.heat)).walk
            self.count, self.blown_up = self.count + batch_size, self.blown_up + int((walk.broken < walk.passed).sum())
            if not self.spread.size:
                self.spread = self._spread_of(trace)
            columns = np.flatnonzero((walk.passed > 0) & (walk.passed < np.inf))
            probes += self._linearised(trace, columns)
            if len(probes) < wanted and len(columns) < batch_size / 10:
                self.heat *= 1.4 if len(columns) < 3 else 1.15
            else:
                self.examined += batch_size
        return probes

    def _linearised(self, trace: Trace, columns: Indices) -> list[OptimalForcing]:
        course = self._course
        starts = [
            Start(
                end,
                min(course.problem.barriers, key=lambda own: own.height - own.sign * trace.values[end, i]),
                trace.u[i],
                trace.normals[..., i],
            )
            for i, end in zip(columns.tolist(), np.round(trace.walk.passed[columns] / course.h).astype(int).tolist())
        ]
        return linearised(course, starts, trace, columns)

    def _spread_of(self, trace: Trace) -> Array:
        times = np.arange(self._course.steps + 1)[:, None] * self._course.h
        is_before = times < np.minimum(trace.walk.passed, trace.walk.broken)
        deviations = np.nan_to_num(trace.states - self._median.states).transpose(1, 0, 2)[:, is_before]
        variances, axes = np.linalg.eigh(deviations @ deviations.T / max(deviations.shape[1], 1) / self.heat**2)
        return floats(axes * np.sqrt(np.maximum(variances, 0)))


def _index(plans: Sequence[OptimalForcing]) -> float:
    return min((plan.reach for plan in plans), default=math.inf)


def _close(index: float) -> float:
    """The cosine of the boundary's normals from which one plan can stand in for another."""
    return max(_ALIKE, 1 - _LOST / max(index, 1) ** 2)


def _are_alike(plan: OptimalForcing, other: OptimalForcing, close: float) -> bool:
    return plan.facing(other) > close and plan.likeness(other) > _ALIKE


def _is_covered(new: OptimalForcing, plans: Sequence[OptimalForcing], steps: int) -> bool:
    close = _close(_index(plans))
    return any(
        abs(old.end - new.end) <= steps / _KNOTS and action(old) < action(new) + _STEEP and _are_alike(new, old, close)
        for old in plans
    )


def _kept(plans: list[OptimalForcing], steps: int) -> list[OptimalForcing]:
    """The likeliest first, and of twins only one."""
    kept, close = list[OptimalForcing](), _close(_index(plans))
    for plan in sorted(plans, key=action):
        if not any(abs(plan.end - own.end) <= steps / 256 and _are_alike(plan, own, close) for own in kept):
            kept.append(plan)
    return kept


def _filled_in(
    course: PathSimulator, plans: list[OptimalForcing], tried: set[tuple[float, int]]
) -> list[OptimalForcing]:
    """Plans are moved to other times: between neighbours that differ much, and where they have none.

    One that is unlikely is still moved if it is the likeliest of its kind, since that kind may matter at another time.
    """
    reach = course.steps / _KNOTS
    for _ in range(_FILLS):
        starts, plans = list[Start](), plans[: 2 * _MOST_PLANS]
        for plan, beside in zip(plans, neighbours(plans) if plans else []):
            if action(plan) > action(plans[0]) + _MATTERS and any(own and action(own) < action(plan) for own in beside):
                continue
            for side, other in zip((-1, 1), beside):
                room = plan.end if side < 0 else course.steps - plan.end
                if other is None:
                    gap = min(reach, room / (2 if side < 0 else 1))
                    is_due = gap > reach / 4 or side > 0
                else:
                    gap, rise = abs(other.end - plan.end) / 2, action(other) - action(plan)
                    is_due = rise > _STEEP or (rise >= 0 and gap > reach)
                if is_due and gap >= 1 and (key := (plan.beta, plan.end + side * round(gap))) not in tried:
                    tried.add(key)
                    starts.append(plan.shifted(key[1]))
        if not starts:
            break
        plans = _kept(plans + optimised(course, starts, _index(plans)), course.steps)
    return plans[:_MOST_PLANS]
