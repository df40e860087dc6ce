"""A search of its own for each rare state of the starts and parameters that could matter.

The likeliest forcing is found by slopes, and a jump in an input has none. So each step of a discrete input is tried,
and each input is scanned for jumps that only the equation knows of.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, floats, unit_rows
from tailprob.engine.surrogates.design_points import rare_states
from tailprob.methods.steering.course import PathSimulator
from tailprob.methods.steering.plans import action
from tailprob.methods.steering.rare_state import RareState
from tailprob.methods.steering.search import ForcingSearch, first_plans, searched
from tailprob.regions.box import half_width, least_hit_chance
from tailprob.regions.coverage import index_of
from tailprob.regions.steps import Steps
from tailprob.regions.tuning import MATTERS, MISS_CHANCE, PROBES
from tailprob.result import Search

# Each direction of each input is scanned at so many points, at least and at most.
_LEAST_POINTS, _MOST_POINTS = 4, 12
# A margin jumps where it falls by this share of the headroom, and by this many times its fall in any other stretch.
_JUMP_SHARE, _JUMP_FACTOR = 0.1, 3.0
_BISECTIONS = 4


class Stratum(NamedTuple):
    """The search within the rare state of a `course`, and a rough `log_mass` of the failures there."""

    course: PathSimulator
    found: ForcingSearch
    log_mass: float


def searched_strata(course: PathSimulator, probes: int, first: ForcingSearch) -> list[Stratum]:
    """The usual state, from its `first` plans, and then the rare ones that matter, the likeliest first."""
    strata = [stratum_of(course, searched(course, probes, first))]
    if not course.problem.dim or strata[0].found.median.walk.margins[0] <= 0:
        return strata
    for state in sorted(_rare_states(strata[0]), key=lambda state: -state.log_chance):
        log_floor = max(stratum.log_mass for stratum in strata) + MATTERS
        if state.log_chance < log_floor:
            break
        rough = stratum_of(within := course.within(state), first_plans(within))
        if rough.log_mass > log_floor or not (rough.found.plans or strata[0].found.flaw):
            strata.append(stratum_of(within, searched(within, probes, rough.found)))
    return strata


def stratum_of(course: PathSimulator, found: ForcingSearch) -> Stratum:
    if found.median.walk.margins[0] <= 0:
        return Stratum(course, found, course.rare_state.log_chance)
    index = min((plan.reach for plan in found.plans), default=math.inf)
    return Stratum(course, found, course.rare_state.log_chance + float(special.log_ndtr(-index)))


def _rare_states(usual: Stratum) -> list[RareState]:
    """Each step of a discrete input, each pair of those, and the jumps that a scan finds elsewhere."""
    steps = Steps.of(usual.course.problem.inputs)
    normals, edges = unit_rows(steps.normals[steps.owners]) * np.sign(steps.edges)[:, None], np.abs(steps.edges)
    first, second, _ = rare_states(steps, max(usual.log_mass, special.log_ndtr(-9.0)))
    states = [RareState(normals[rows], edges[rows]) for rows in map(np.unique, zip(first, second))]
    return states + _jumps(usual, np.delete(_axes(usual.course), _columns(steps, usual.course), axis=0))


def _axes(course: PathSimulator) -> Array:
    """For each input, the direction in u along which its normal score grows fastest."""
    return unit_rows(course.problem.inputs.correlated(np.eye(course.problem.dim)).T)


def _columns(steps: Steps, course: PathSimulator) -> list[int]:
    """The inputs that have these steps."""
    return [int((_axes(course) @ normal).argmax()) for normal in steps.normals]


def _jumps(usual: Stratum, axes: Array) -> list[RareState]:
    """The half-spaces beyond which the margin falls at once, along either end of these axes."""
    course, directions = usual.course, np.vstack([axes, -axes])
    if not len(axes):
        return []
    count = int(np.clip(PROBES // len(directions), _LEAST_POINTS, _MOST_POINTS))
    scores = np.linspace(0, half_width(index_of(usual.log_mass)), count + 1)
    margins = _margins(usual, (directions[:, None] * scores[:, None]).reshape(-1, course.problem.dim))
    margins = margins.reshape(len(directions), -1)
    falls = -np.diff(margins, axis=1)
    places, sizes = falls.argmax(axis=1), np.sort(np.abs(falls), axis=1)
    rows = np.flatnonzero(falls.max(axis=1) > np.maximum(_JUMP_SHARE, _JUMP_FACTOR * np.median(sizes[:, :-1], axis=1)))
    if not len(rows):
        return []
    low, high = scores[places[rows]], scores[places[rows] + 1]
    before, after = margins[rows, places[rows]], margins[rows, places[rows] + 1]
    whole = before - after
    for _ in range(_BISECTIONS):
        between = _margins(usual, directions[rows] * (middle := (low + high) / 2)[:, None])
        is_past = before - between > between - after
        low, before = np.where(is_past, low, middle), np.where(is_past, before, between)
        high, after = np.where(is_past, middle, high), np.where(is_past, between, after)
    # A smooth fall shrinks with the stretch that is left, and a jump does not.
    is_jump = before - after > whole / _JUMP_FACTOR
    return [RareState(directions[[row]], floats([edge])) for row, edge in zip(rows[is_jump], high[is_jump])]


def _margins(usual: Stratum, u: Array) -> Array:
    """The nearest approach to the level, as a share of the headroom, under half of the likeliest forcing."""
    course = usual.course
    forcing = np.zeros((course.steps, course.equation.noise.count))
    if usual.found.plans:
        forcing = min(usual.found.plans, key=action).normals / 2
    walk = course.traced(u, np.repeat(forcing[..., None], len(u), axis=2)).walk
    return floats(np.clip(np.nan_to_num(walk.margins / course.problem.headroom, nan=-1), -1, 2))


def search_record(strata: list[Stratum]) -> Search:
    """What holds in every stratum that was probed."""
    probed = [found for _, found, _ in strata if found.plans]
    clear, spread = min(found.clear for found in probed), min(found.heat for found in probed)
    return Search(
        probes=sum(found.probes for found in probed),
        complete=True,
        clear=clear,
        width=-spread * float(special.ndtri(1 / (2 * max(clear, 1)))),
        least_share=least_hit_chance(clear),
        miss_chance=MISS_CHANCE,
        followed=sum(found.followed for found in probed),
        found=sum(len(found.plans) for found in probed),
        spread=spread,
    )
