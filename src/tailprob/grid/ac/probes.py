"""Probes: AC power flows at wide random points, which find violations without relying on any linearisation.

x holds the changes in MW of the wind farms, and then of the Gaussian injections.

A state is the intact network or one outage, given by its number. `counted` solves power flows, charges them to the
budget of calls, and keeps the observations from which the curvature of the margins is learnt. A normal score is a
value's place in its distribution, in standard deviations of a normal.
"""

from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Rng
from tailprob.grid.ac.counted import CountedFlows
from tailprob.grid.ac.state import Flows
from tailprob.grid.wind.farms import Farms

# In half of the probes, at most about this many farms are put anywhere within their range.
_FARMS_AT_ONCE = 3
# Each farm is put at no fewer than this many such outputs.
_LEAST_OUTPUTS = 4
# The farms are spread this much further than the Gaussian injections, since a linearisation tells less of them.
_FARMS_WIDER = 1.6
# A farm stays within this many standard deviations, where its output can still be evaluated.
_FARTHEST = 30


class Probes(NamedTuple):
    """One batch of probes in one state of the network.

    Attributes
    ----------
    spread : float
        How many times as wide as usual the Gaussian injections were drawn.
    width : float
        The largest normal score that any injection was given.
    x : Array
        The points, as rows. One whose flow diverged has been drawn in towards the mean, to find a solution.
    flows : Flows
        The power flows at those points.
    diverged : Array
        The points whose flows diverged, as they were first drawn.
    """

    spread: float
    width: float
    x: Array
    flows: Flows
    diverged: Array


def probe(counted: CountedFlows, state: int, count: int, spread: float, reach: float) -> Probes:
    """Solve `count` probes in this state, at `spread` times the usual sd, and record them as observations.

    In half of them, farms also take all the outputs that they have within the normal score `reach`. A rare state, or a
    narrow band under full power, would seldom be met by wide samples alone.

    Parameters
    ----------
    counted : CountedFlows
        Solves the flows, and charges them to the run.
    state : int
        The outage's number, or INTACT.
    count : int
        The number of probes.
    spread : float
        The factor on the sd of the Gaussian injections. The farms' normals are spread further still.
    reach : float
        The largest normal score of the outputs that are spaced over a farm's range.

    Returns
    -------
    Probes
        The points with their power flows.
    """
    model = counted.model
    farms = model.setting.farms
    rng = counted.run.rng
    u = np.clip(_FARMS_WIDER * spread * rng.standard_normal((count, len(farms))), -_FARTHEST, _FARTHEST)
    v = spread * rng.standard_normal((count, model.setting.uncertainty.factor.shape[1]))
    w = farms.changes(u)
    _spread_over_ranges(rng, farms, w[count // 2 :], reach)
    drawn = model.x_of(w, v)
    x, flows = counted.solvable_flows(state, drawn)
    counted.observations.add(state, x, flows)
    width = max(float(np.abs(np.hstack([u, v])).max()), reach if len(farms) else 0.0)
    was_drawn_in = (x != drawn).any(axis=1)
    return Probes(spread, width, x, flows, drawn[was_drawn_in])


def _spread_over_ranges(rng: Rng, farms: Farms, w: Array, reach: float) -> None:
    """Write over some rows of each farm's changes w, with outputs that are evenly spaced in MW and its rare states.

    w has the shape (probes, farms), and is changed in place. The outputs lie within the normal score `reach`.
    """
    for farm in range(len(farms)):
        share = min(_FARMS_AT_ONCE / len(farms), len(farms) ** -0.5)
        outputs = farms.levels(rng, farm, max(round(share * len(w)), _LEAST_OUTPUTS), reach)[: len(w)]
        w[rng.choice(len(w), len(outputs), replace=False), farm] = outputs
