"""The search over all states. Among many outages, three power flows each pick out those that can matter.

An outage moves every quantity by about a factor times what its element carried. So flows at the mean, and at the probes
where it carried least and most, give its margins at all the probes of the intact network.
"""

import math
from collections.abc import Sequence

import numpy as np

from tailprob.basics.arrays import Array, Complex, floats
from tailprob.grid.ac.counted import Counted
from tailprob.grid.ac.facets import Facet
from tailprob.grid.ac.search import LOG_NEGLIGIBLE, Probes, Search
from tailprob.grid.ac.state import DIVERGENCE
from tailprob.grid.pairs import INTACT

_FEW = 12  # outages, which are all searched in full
_NEAREST = 3  # outages, that are tried first
_HARMLESS = 0.005  # of a quantity's sd


def search_all(counted: Counted, search: Search, *, is_rated: bool) -> list[int]:
    """It returns the outages that were screened out, and so have no facets of their own."""
    states, model = counted.states, counted.model
    possible = [state.outage for state in states[:-1] if counted.log_chances[state.outage] > -math.inf]
    outages = [outage for outage in possible if states[outage].is_solved]
    for outage in [outage for outage in possible if not states[outage].is_solved] * (not model.scenario.set_aside):
        search.facets.append(Facet(outage, DIVERGENCE, model.origin[0], -1.0))
        search.log_known = max(search.log_known, counted.log_chances[outage])
    search.begin([INTACT, *(outages if len(outages) <= _FEW else _nearest(counted, outages))])
    probes, doubts = search.probed(INTACT)
    chosen, unsolved = outages, list[int]()
    if len(outages) > _FEW:
        chosen, unsolved = _screened(counted, probes, outages, is_rated=is_rated)
        done = {facet[:2] for facet in search.facets}
        found = (search.screen(outage).facets(search.score(outage), 2 * doubts) for outage in chosen)
        search.follow([facet for facets in found for facet in facets if facet[:2] not in done])
        chosen = sorted({*unsolved, *(facet.state for facet in search.facets if facet.state in outages)})
    for outage in chosen:
        if counted.log_chances[outage] > search.log_known + LOG_NEGLIGIBLE:
            search.probed(outage)
    return [outage for outage in outages if outage not in chosen]


def _nearest(counted: Counted, outages: Sequence[int]) -> list[int]:
    """Those that use up most of some limit's margin."""
    watch = counted.model.watch
    before = watch.limits[1] - watch.sides(counted.states[INTACT].base_values()[None])[0]
    left = [
        np.divide(
            counted.states[outage].margins,
            before,
            out=np.full(len(before), np.inf),
            where=np.isfinite(before) & (before > 0),
        ).min()
        for outage in outages
    ]
    return [outages[i] for i in np.argsort(left, kind="stable")[:_NEAREST]]


def _screened(
    counted: Counted, probes: Probes, outages: Sequence[int], *, is_rated: bool
) -> tuple[list[int], list[int]]:
    """Those that are the worst for a limit at a probe that violates it, and those with a flow that diverges.

    With rates, no outage can stand in for another, so it is enough to be worse than the intact network.
    """
    watch, intact, is_solved = counted.model.watch, counted.states[INTACT], probes.flows.is_solved
    x, voltages = (
        np.vstack([counted.model.origin, probes.x[is_solved]]),
        np.vstack([intact.start, probes.flows.voltages[is_solved]]),
    )
    values = np.vstack([intact.base_values(), probes.flows.values[is_solved]])
    sides = watch.sides(values)
    tolerances, highest = _HARMLESS * sides.std(axis=0) / probes.sd + 1e-9, sides.max(axis=0)
    worst, owners = np.minimum(intact.limits - sides, 0), np.full(sides.shape, INTACT)
    harmful, unsolved = list[int](), list[int]()
    for outage in outages:
        state, carried = counted.states[outage], counted.states[outage].carried(voltages, x)
        picks = [0, int(carried.argmin()), int(carried.argmax())]
        if not (flows := counted.flows(outage, x[picks[1:]])).is_solved.all():
            unsolved.append(outage)
            continue
        changes: Complex = np.vstack([state.base_values(), flows.values]) - values[picks]
        largest = np.abs(changes).max(axis=0)
        largest[: watch.flows] = np.maximum(largest[: watch.flows], largest[watch.count :])
        near = np.flatnonzero((highest + largest[: watch.count].repeat(2) > state.limits).reshape(-1, 2).any(axis=1))
        terms = np.append(near, watch.count + near[near < watch.flows])
        columns = np.column_stack([2 * near, 2 * near + 1]).ravel()
        margins = state.limits[columns] - watch.sides(
            values[:, terms] + _between(carried, picks) @ changes[:, terms], near
        )
        is_worse = margins < worst[:, columns] - tolerances[columns]
        if is_rated:
            harmful += [outage] * bool(is_worse.any())
        else:
            worst[:, columns], owners[:, columns] = (
                np.where(is_worse, margins, worst[:, columns]),
                np.where(is_worse, outage, owners[:, columns]),
            )
    return [*harmful, *np.setdiff1d(owners, [INTACT]).tolist()], unsolved


def _between(carried: Array, picks: list[int]) -> Array:
    """The weights of the mean, the least and the most, that interpolate at each point."""
    changes = carried - carried[0]
    ends = np.maximum(
        np.divide(changes[:, None], changes[picks[1:]], out=np.zeros((len(changes), 2)), where=changes[picks[1:]] != 0),
        0,
    )
    return floats(np.column_stack([1 - ends.sum(axis=1), ends]))
