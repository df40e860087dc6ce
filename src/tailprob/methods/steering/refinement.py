"""A grid of steps that is fine enough for the routes to the level."""

import math

import numpy as np

from tailprob.methods.steering.course import RESOLVED, UNSTABLE, PathSimulator, resolved, too_stiff
from tailprob.methods.steering.plans import action
from tailprob.methods.steering.search import first_plans
from tailprob.methods.steering.stiffness import fastest_on_routes
from tailprob.methods.steering.strata import Stratum, searched_strata, stratum_of
from tailprob.result import Result
from tailprob.sampling.run import marked_unreliable

# A step times the fastest rate on the way to the level: the most that paths may have, and the most that plans may.
ON_ROUTE, _MISLEADING = 0.35, 1.2
# A plan that takes more standard deviations than this in one step is over before the grid can follow it.
_LARGEST_JUMP = 3.0
# That rate is read along so many plans of a stratum, among those within this much of the least action.
_MOST_ROUTES, _ROUTE_MATTERS = 4, 5.0


def searched_on_a_fine_grid(course: PathSimulator, batch_size: int) -> tuple[list[Stratum], float]:
    """The strata, and a step times the fastest rate along their plans.

    Plans on a grid that is too coarse for their own route would mislead, so they are made again on a finer one.
    """
    while True:
        strata, is_finest = [stratum_of(course, first_plans(course))], course.steps >= course.equation.system.max_steps
        if (jump := _largest_jump(strata[0])) > _LARGEST_JUMP and not is_finest:
            course = resolved(course.run, course.problem, math.ceil(course.steps * min(jump**2, 8)))
            continue
        if (fastest := _fastest(strata)) <= _MISLEADING or is_finest:
            strata = searched_strata(course, batch_size, strata[0].found)
            fastest = _fastest(strata)
        if is_finest and fastest > UNSTABLE:
            raise too_stiff(course)
        if is_finest or fastest <= _MISLEADING:
            return strata, fastest
        course = resolved(course.run, course.problem, math.ceil(2 * course.steps * fastest / _MISLEADING))


def _largest_jump(stratum: Stratum) -> float:
    """The most standard deviations that the likeliest plan's noise has in one step."""
    return float(np.linalg.norm(stratum.found.plans[0].normals, axis=1).max()) if stratum.found.plans else 0.0


def _fastest(strata: list[Stratum]) -> float:
    """A step times the fastest rate along the likeliest plans of each stratum."""
    rates = [0.0]
    for course, found, _ in strata:
        if plans := [plan for plan in found.plans if action(plan) < action(found.plans[0]) + _ROUTE_MATTERS]:
            plans = plans[:: math.ceil(len(plans) / _MOST_ROUTES)]
            states = np.stack([plan.states for plan in plans], axis=2)
            rates.append(fastest_on_routes(course, states, np.array([plan.end for plan in plans])))
    return max(rates)


def if_resolved(result: Result, course: PathSimulator, substeps: int, fastest: float) -> Result:
    """The result, which is doubted if its step times the `fastest` rate on the way to the level is too large."""
    if fastest <= ON_ROUTE:
        return result
    needed = course.steps * substeps * fastest / RESOLVED
    return marked_unreliable(
        result,
        f"The equation is stiff on the way to the level, and needs about {needed:,.0f} steps there. Allow for that in "
        f"max_steps, and give a max_step of {course.problem.horizon / needed:.2g}.",
    )
