"""A plan for every way and time of passing the level that matters."""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, floats
from tailprob.methods.steering.course import Course, Trace
from tailprob.methods.steering.plans import Plan, Start, linearised, optimised
from tailprob.models.evaluator import BudgetExhausted

PROBES = 128
_KNOTS, _ROUNDS, _MOST_PLANS = 6, 4, 64  # times that are planned first; rounds of further ones; and plans in all
_MATTERS, _STEEP = 9.0, 2.0  # in the log probability: under the likeliest plan, and between neighbours
_ALIKE, _MET = 0.7, 2.2  # the cosine of plans of one kind; and the index over the probes' heat
_EXAMINED, _FOLLOWED = 32, 8  # failing probes that get an adjoint, and that start a plan, in a round


class Found(NamedTuple):
    """`spread` is a square root of the state's covariance. Failing probes that are `unexplained` led to no plan."""

    plans: list[Plan]
    median: Trace
    spread: Array
    probes: int
    heat: float
    unexplained: int
    blown_up: int


def action(plan: Plan) -> float:
    return max(plan.beta, 0) ** 2 / 2


def neighbours(plan: Plan, plans: list[Plan]) -> list[Plan | None]:
    """The nearest of its kind before it, and after it."""
    alike = [other for other in plans if other.end != plan.end and plan.likeness(other) > _ALIKE]
    sides = ([other for other in alike if side * (other.end - plan.end) > 0] for side in (-1, 1))
    return [min(own, key=lambda other: abs(other.end - plan.end), default=None) for own in sides]


def searched(course: Course, probes: int) -> Found:
    """From the median path at even times, and then from probes with a stronger noise that no plan explains."""
    shape, none = (course.steps, course.equation.noise.count), np.zeros(course.problem.dim)
    median = course.traced(none[None], np.zeros((*shape, 1)))
    ends = np.unique(np.ceil(np.arange(1, _KNOTS + 1) * course.steps / _KNOTS).astype(int)).tolist()
    plans = list[Plan]()
    if median.walk.margins[0] > 0:
        starts = [Start(end, barrier, none, np.zeros(shape)) for barrier in course.problem.barriers for end in ends]
        plans = optimised(course, starts)
    heat = max(_index(plans) / _MET, 1.2) if plans else 1.2
    while (is_met := (trace := course.heated(probes, heat)).walk.margins <= 0).sum() < 4 and heat < 20:
        heat *= 1.4
    deviations = np.nan_to_num(trace.states - median.states).transpose(1, 0, 2)[
        :, np.arange(course.steps + 1)[:, None] * course.h < np.minimum(trace.walk.passed, trace.walk.broken)
    ]
    variances, axes = np.linalg.eigh(deviations @ deviations.T / max(deviations.shape[1], 1) / heat**2)
    unexplained = 0
    if median.walk.margins[0] > 0:
        plans, unexplained = _with_probes(course, plans, trace, np.flatnonzero(is_met & (trace.walk.passed > 0)))
        with contextlib.suppress(BudgetExhausted):
            plans = _filled_in(course, plans)
    spread, blown_up = floats(axes * np.sqrt(np.maximum(variances, 0))), (trace.walk.broken < trace.walk.passed).sum()
    return Found(plans, median, spread, probes, heat, unexplained, int(blown_up))


def _index(plans: list[Plan]) -> float:
    return min((plan.beta for plan in plans), default=math.inf)


def _kept(plans: list[Plan], steps: int) -> list[Plan]:
    """The likeliest first, and of twins only one."""
    kept = list[Plan]()
    for plan in sorted(plans, key=action):
        if not any(abs(plan.end - own.end) <= steps / 256 and plan.likeness(own) > _ALIKE for own in kept):
            kept.append(plan)
    return kept[:_MOST_PLANS]


def _with_probes(course: Course, plans: list[Plan], trace: Trace, columns: np.ndarray) -> tuple[list[Plan], int]:
    columns, barriers = columns[:_EXAMINED], course.problem.barriers
    ends = np.round(trace.walk.passed[columns] / course.h).astype(int).tolist()
    starts = [
        Start(
            end,
            min(barriers, key=lambda own: own.height - own.sign * trace.values[end, i]),
            trace.u[i],
            trace.normals[..., i] * (np.arange(course.steps) < end)[:, None],
        )
        for i, end in zip(columns.tolist(), ends)
    ]
    probes, lost = linearised(course, starts, trace, columns), 0
    for _ in range(2):
        likeness = floats(
            [
                max((probe.likeness(plan) for plan in plans if _serves(plan, probe, course.steps)), default=-1)
                for probe in probes
            ]
        )
        if not len(order := [i for i in np.argsort(likeness)[:_FOLLOWED].tolist() if likeness[i] < _ALIKE]):
            break
        found = optimised(course, [probes[i].shifted(probes[i].end) for i in order], _index(plans))
        is_news = any(
            action(new) < _index(plans) ** 2 / 2 + _MATTERS
            and not any(
                _serves(old, new, course.steps) and new.likeness(old) > _ALIKE and action(old) < action(new) + _STEEP
                for old in plans
            )
            for new in found
        )
        plans, lost = _kept(plans + found, course.steps), lost + len(order) - len(found)
        probes = [probe for i, probe in enumerate(probes) if i not in order]
        if not is_news:
            break
    return plans, lost


def _serves(plan: Plan, other: Plan, steps: int) -> bool:
    return abs(plan.end - other.end) <= steps / _KNOTS


def _filled_in(course: Course, plans: list[Plan]) -> list[Plan]:
    """Each plan that matters is moved to other times: between neighbours that differ much, and where it has none."""
    reach, tried = course.steps / _KNOTS, set[tuple[int, int]]()
    for _ in range(_ROUNDS):
        starts = list[Start]()
        for plan in (plan for plan in plans if action(plan) < action(plans[0]) + _MATTERS):
            for side, other in zip((-1, 1), neighbours(plan, plans)):
                room = plan.end if side < 0 else course.steps - plan.end
                gap = min(reach, room / (2 if side < 0 else 1)) if other is None else abs(other.end - plan.end) / 2
                is_due = (
                    gap > reach / 4
                    if other is None
                    else action(other) >= action(plan) and (action(other) > action(plan) + _STEEP or gap > reach)
                )
                if is_due and gap >= 1 and (key := (id(plan), plan.end + side * round(gap))) not in tried:
                    tried.add(key)
                    starts.append(plan.shifted(key[1]))
        plans = _kept(
            plans + optimised(course, starts[: min(16, _MOST_PLANS - len(plans))], _index(plans)), course.steps
        )
    return plans
