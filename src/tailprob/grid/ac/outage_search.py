"""The search over all states. Among many outages, five power flows each pick out those that can matter.

An outage moves every quantity by about a factor times what its element carried. So flows at the mean, and at the probes
where it carried least and most, give its margins at all the probes of the intact network. Two more flows, halfway to
those probes, show how far that interpolation is off.
"""

import math
from collections.abc import Sequence

import numpy as np

from tailprob.basics.arrays import Array, Complex, Indices, floats
from tailprob.grid.ac.counted import CountedFlows
from tailprob.grid.ac.probes import Probes
from tailprob.grid.ac.search import LOG_NEGLIGIBLE, FacetSearch
from tailprob.grid.dc.pairs import INTACT

_FEW = 12  # outages, which are all searched in full
_NEAREST = 3  # outages, that are tried first
_ERROR_FACTOR = 2.0  # times the error of the interpolation at the two checks, which it may have at another probe
_HARMLESS = 0.005  # of a quantity's sd


def search_all(counted: CountedFlows, search: FacetSearch, *, is_rated: bool) -> list[int]:
    """It returns the outages that were screened out, and so have no facets of their own."""
    states, model = counted.states, counted.model
    possible = [state.outage for state in states[:-1] if counted.log_chances[state.outage] > -math.inf]
    outages = [outage for outage in possible if states[outage].is_solved]
    for outage in [outage for outage in possible if not states[outage].is_solved] * (not model.scenario.set_aside):
        search.add_unsolvable(outage)
    search.begin([INTACT, *(outages if len(outages) <= _FEW else _nearest(counted, outages))])
    probes, doubts = search.probed(INTACT)
    chosen, unsolved = outages, list[int]()
    if len(outages) > _FEW:
        chosen, unsolved = _screened(counted, probes, outages, is_rated=is_rated)
        if not len(model.setting.farms):
            # Among Gaussian injections alone, an outage's tangents are about as good as those of the intact network.
            done = {facet[:2] for facet in search.facets}
            found = (search.screen(outage).facets(search.score(outage), 2 * doubts) for outage in chosen)
            search.follow([facet for facets in found for facet in facets if facet[:2] not in done])
            chosen = []
        chosen = sorted({*chosen, *unsolved, *(facet.state for facet in search.facets if facet.state in outages)})
    for outage in chosen:
        if counted.log_chances[outage] > search.log_known + LOG_NEGLIGIBLE:
            search.probed(outage)
    return [outage for outage in outages if outage not in chosen]


def _nearest(counted: CountedFlows, outages: Sequence[int]) -> list[int]:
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
    counted: CountedFlows, probes: Probes, outages: Sequence[int], *, is_rated: bool
) -> tuple[list[int], list[int]]:
    """Those that may be the worst for a limit at a probe that violates it, and those with a flow that diverges.

    With rates, no outage can stand in for another, so it is enough to be worse than the intact network.
    """
    watch, intact, is_solved = counted.model.watch, counted.states[INTACT], probes.flows.is_solved
    x, voltages = (
        np.vstack([counted.model.origin, probes.x[is_solved]]),
        np.vstack([intact.start, probes.flows.voltages[is_solved]]),
    )
    values = np.vstack([intact.base_values(), probes.flows.values[is_solved]])
    sides = watch.sides(values)
    tolerances, highest = _HARMLESS * sides.std(axis=0) / probes.spread + 1e-9, sides.max(axis=0)
    # At each probe and side, some state is sure to have at most this margin.
    worst = np.minimum(intact.limits - sides, 0)
    candidates, unsolved = dict[int, tuple[Indices, Indices, Array]](), list[int]()
    for outage in outages:
        state, carried = counted.states[outage], counted.states[outage].carried(voltages, x)
        picks = [0, int(carried.argmin()), int(carried.argmax())]
        checks = [int(np.abs(carried - (carried[0] + carried[pick]) / 2).argmin()) for pick in picks[1:]]
        if not (flows := counted.flows(outage, x[picks[1:] + checks])).is_solved.all():
            unsolved.append(outage)
            continue
        changes: Complex = np.vstack([state.base_values(), flows.values[:2]]) - values[picks]
        weights = _between(carried, picks)
        checked = watch.sides(values[checks] + weights[checks] @ changes)
        errors = _ERROR_FACTOR * np.abs(watch.sides(flows.values[2:]) - checked).max(axis=0)
        largest = np.abs(changes).max(axis=0)
        largest[: watch.flows] = np.maximum(largest[: watch.flows], largest[watch.count :])
        is_near = highest + largest[: watch.count].repeat(2) + errors > state.limits
        near = np.flatnonzero(is_near.reshape(-1, 2).any(axis=1))
        terms = np.append(near, watch.count + near[near < watch.flows])
        columns = np.column_stack([2 * near, 2 * near + 1]).ravel()
        margins = state.limits[columns] - watch.sides(values[:, terms] + weights @ changes[:, terms], near)
        least = margins - errors[columns] + tolerances[columns]
        rows, places = np.nonzero(least < worst[:, columns])
        candidates[outage] = rows, columns[places], least[rows, places]
        if not is_rated:
            is_worse = margins + errors[columns] < worst[:, columns] - tolerances[columns]
            worst[:, columns] = np.where(is_worse, margins + errors[columns], worst[:, columns])
    chosen = [
        outage
        for outage, (rows, sides, least) in candidates.items()
        if (least <= worst[rows, sides] + tolerances[sides]).any()
    ]
    return chosen, unsolved


def _between(carried: Array, picks: list[int]) -> Array:
    """The weights of the mean, the least and the most, that interpolate at each point."""
    changes = carried - carried[0]
    ends = np.maximum(
        np.divide(changes[:, None], changes[picks[1:]], out=np.zeros((len(changes), 2)), where=changes[picks[1:]] != 0),
        0,
    )
    return floats(np.column_stack([1 - ends.sum(axis=1), ends]))
