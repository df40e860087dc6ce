"""The search for violations over all outages. Among many outages, five power flows each pick out those that can matter.

An outage moves every quantity by about a factor times what its element carried. So flows at the mean, and at the probes
where it carried least and most, give its margins at all the probes of the intact network. Two more flows, halfway to
those probes, show how far that interpolation is off.

Probes are power flows at wide random points. A side is one limit, upper or lower, of one monitored quantity, and its
margin is negative at a violation. A facet is a plane that touches the boundary of one violation.

A state is the intact network, numbered INTACT, or one outage. `counted` holds the states, solves their power flows and
charges them to the budget of calls. A `search` collects the facets. To follow a facet is to linearise it again until a
true flow bears it out. The mean is the point where no injection has changed. A term is a complex value, such as the
power at one end of a branch, that a monitored quantity depends on.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Complex, Indices, floats
from tailprob.grid.ac.counted import CountedFlows
from tailprob.grid.ac.probes import Probes
from tailprob.grid.ac.search import LOG_NEGLIGIBLE, FacetSearch
from tailprob.grid.dc.pairs import INTACT

# Up to this many outages, each is searched in full, and none is screened out.
_FEW_OUTAGES = 12
# With more, this many of the most severe ones are tried first, to learn how rare a violation is.
_FIRST_OUTAGES = 3
# At other probes, the interpolation may be off by this many times its error at the two checks.
_ERROR_FACTOR = 2.0
# A difference between margins is ignored if it is under this share of the quantity's sd.
_HARMLESS_SHARE = 0.005


class _InterpolatedMargins(NamedTuple):
    """One outage's margins at the intact network's probes, for the quantities that may come near a limit.

    Attributes
    ----------
    sides : Indices
        Both sides of each such quantity.
    margins : Array
        The interpolated margins, with the shape (points, sides).
    errors : Array
        How far each side's margins may be off.
    """

    sides: Indices
    margins: Array
    errors: Array


def search_all(counted: CountedFlows, search: FacetSearch, *, is_rated: bool) -> list[int]:
    """Search the intact network and the outages that can matter, and return the outages that were screened out.

    `is_rated` says whether the outages have rates, so that only one state holds at a time.

    The facets that are found are added to `search`.
    """
    states, model = counted.states, counted.model
    # The last state is the intact one. An outage with no chance is left out.
    possible = [state.outage for state in states[:-1] if counted.log_chances[state.outage] > -math.inf]
    outages = [outage for outage in possible if states[outage].is_solved]
    # Unless the user sets aside what is violated at the mean, an outage with no solution there always fails.
    if not model.scenario.set_aside:
        for outage in possible:
            if not states[outage].is_solved:
                search.add_unsolvable(outage)
    are_few = len(outages) <= _FEW_OUTAGES
    search.begin([INTACT, *(outages if are_few else _most_severe(counted, outages))])
    probes, error_bounds = search.search_state(INTACT)

    chosen = outages
    if not are_few:
        harmful, diverging = _screen_outages(counted, probes, outages, is_rated=is_rated)
        if not len(model.setting.farms):
            # Among Gaussian injections alone, an outage's tangents are about as good as those of the intact network.
            # So only an outage whose facets are kept needs probes.
            _follow_tangents(search, harmful, 2 * error_bounds)
            harmful = []
        with_facets = [facet.state for facet in search.facets if facet.state in outages]
        chosen = sorted({*harmful, *diverging, *with_facets})
    for outage in chosen:
        # An outage is skipped if its whole chance is negligible beside the likeliest facet's probability.
        if counted.log_chances[outage] > search.log_likeliest + LOG_NEGLIGIBLE:
            search.search_state(outage)
    return [outage for outage in outages if outage not in chosen]


def _follow_tangents(search: FacetSearch, outages: Sequence[int], error_bounds: Array) -> None:
    """Follow the limits without a facet that these outages' linearisations bring within each side's error bound."""
    known_limits = {facet.limit for facet in search.facets}
    facets = []
    for outage in outages:
        facets += search.screen(outage).facets(search.negligible_score(outage), error_bounds)
    search.follow([facet for facet in facets if facet.limit not in known_limits])


def _most_severe(counted: CountedFlows, outages: Sequence[int]) -> list[int]:
    """Return the few outages that use up the largest share of some limit's margin at the mean."""
    limits_after_outage = counted.model.monitored.limits[1]
    before = limits_after_outage - counted.states[INTACT].base_side_values()
    has_margin = np.isfinite(before) & (before > 0)
    least_shares_left = [
        np.divide(counted.states[outage].margins, before, out=np.full(len(before), np.inf), where=has_margin).min()
        for outage in outages
    ]
    return [outages[i] for i in np.argsort(least_shares_left, kind="stable")[:_FIRST_OUTAGES]]


def _screen_outages(
    counted: CountedFlows, probes: Probes, outages: Sequence[int], *, is_rated: bool
) -> tuple[list[int], list[int]]:
    """Return the outages that may be the worst for a limit at a probe that violates it, and those whose flows diverge.

    If `is_rated`, no outage can take the place of another, so it is enough to be worse than the intact network.

    Parameters
    ----------
    counted : CountedFlows
        Solves four more power flows for each outage.
    probes : Probes
        The probes of the intact network.
    outages : sequence of int
        The numbers of the outages to screen. Each must have a solution at the mean.
    is_rated : bool
        Whether the outages have rates, so that only one state holds at a time.

    Returns
    -------
    harmful, diverging : list of int
        The numbers of the outages of each kind. No outage is in both lists.
    """
    interpolator = _OutageInterpolator(counted, probes)
    tolerances = _HARMLESS_SHARE * interpolator.side_values.std(axis=0) / probes.spread + 1e-9
    # At each point and side, an outage matters only if its margin may be under this. It is 0, or some state's margin.
    worst = np.minimum(counted.states[INTACT].limits - interpolator.side_values, 0)
    # For each outage, these are the points and the sides where it may be the worst, and its least margins there.
    candidates: dict[int, tuple[Indices, Indices, Array]] = {}
    diverging = []
    for outage in outages:
        interpolated = interpolator.margins(outage)
        if interpolated is None:
            diverging.append(outage)
            continue
        sides, margins, errors = interpolated
        least_margins = margins - errors + tolerances[sides]
        points, columns = np.nonzero(least_margins < worst[:, sides])
        candidates[outage] = points, sides[columns], least_margins[points, columns]
        if not is_rated:
            largest_margins = margins + errors
            is_surely_worse = largest_margins < worst[:, sides] - tolerances[sides]
            worst[:, sides] = np.where(is_surely_worse, largest_margins, worst[:, sides])
    harmful = [
        outage
        for outage, (points, sides, least_margins) in candidates.items()
        if (least_margins <= worst[points, sides] + tolerances[sides]).any()
    ]
    return harmful, diverging


class _OutageInterpolator:
    """Estimates the margins of outages at the mean and at the intact network's solved probes, in that order.

    Attributes
    ----------
    side_values : Array
        The values that the limits are held against in the intact network, with the shape (points, sides).
    """

    def __init__(self, counted: CountedFlows, probes: Probes) -> None:
        intact = counted.states[INTACT]
        is_solved = probes.flows.is_solved
        self._counted = counted
        self._x = np.vstack([counted.model.origin, probes.x[is_solved]])
        self._voltages = np.vstack([intact.start, probes.flows.voltages[is_solved]])
        self._term_values = np.vstack([intact.base_values(), probes.flows.values[is_solved]])
        self.side_values = counted.model.monitored.side_values(self._term_values)
        self._highest_values = self.side_values.max(axis=0)

    def margins(self, outage: int) -> _InterpolatedMargins | None:
        """Return this outage's margins from four more power flows, or None if one of those diverges."""
        monitored = self._counted.model.monitored
        state = self._counted.states[outage]
        intact_values = self._term_values
        carried = state.carried(self._voltages, self._x)
        extremes = [int(carried.argmin()), int(carried.argmax())]
        # The checks are the points where the element carried most nearly halfway between the mean and each extreme.
        checks = [int(np.abs(carried - (carried[0] + carried[extreme]) / 2).argmin()) for extreme in extremes]
        flows = self._counted.flows(outage, self._x[extremes + checks])
        if not flows.is_solved.all():
            return None

        # The outage changes each complex term by this much at the mean, and at the two extremes.
        changes: Complex = np.vstack([state.base_values(), flows.values[:2]]) - intact_values[[0, *extremes]]
        weights = _interpolation_weights(carried, extremes)
        predicted_at_checks = monitored.side_values(intact_values[checks] + weights[checks] @ changes)
        errors = _ERROR_FACTOR * np.abs(monitored.side_values(flows.values[2:]) - predicted_at_checks).max(axis=0)

        # Most quantities stay far from their limits, and need no interpolation. A flow counts by its worse end.
        flow_count, count = monitored.flow_count, monitored.count
        largest_changes = np.abs(changes).max(axis=0)
        largest_changes[:flow_count] = np.maximum(largest_changes[:flow_count], largest_changes[count:])
        is_near = self._highest_values + largest_changes[:count].repeat(2) + errors > state.limits
        quantities = np.flatnonzero(is_near.reshape(-1, 2).any(axis=1))
        terms = np.append(quantities, count + quantities[quantities < flow_count])
        sides = np.column_stack([2 * quantities, 2 * quantities + 1]).ravel()
        values = monitored.side_values(intact_values[:, terms] + weights @ changes[:, terms], quantities)
        return _InterpolatedMargins(sides, state.limits[sides] - values, errors[sides])


def _interpolation_weights(carried: Array, extremes: list[int]) -> Array:
    """Return for each point the weights of the mean and of the two `extremes`, piecewise linear in what is `carried`.

    The mean is the first point. `extremes` are the points where the element carried least and most.
    """
    changes = carried - carried[0]
    extreme_changes = changes[extremes]
    ratios = np.divide(changes[:, None], extreme_changes, out=np.zeros((len(changes), 2)), where=extreme_changes != 0)
    extreme_weights = np.maximum(ratios, 0)
    return floats(np.column_stack([1 - extreme_weights.sum(axis=1), extreme_weights]))
