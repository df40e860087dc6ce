"""Probes of the true power flow, which do not depend on any linearisation."""

from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Rng
from tailprob.grid.ac.counted import CountedFlows, solved_part
from tailprob.grid.ac.state import Flows
from tailprob.grid.wind.farms import Farms

# In half of the probes, at most about this many farms are put anywhere within their range.
_FARMS_AT_ONCE = 3
# The farms are spread this much further than the Gaussian injections, since a linearisation tells less of them.
_FARMS_WIDER = 1.6


class Probes(NamedTuple):
    """Points `x` with their `flows`, drawn with `spread` times the usual spread, out to a normal score of `width`.

    Those that `diverged` were drawn in towards the mean, and are in `x` where they have a solution.
    """

    spread: float
    width: float
    x: Array
    flows: Flows
    diverged: Array


def probe(counted: CountedFlows, state: int, count: int, spread: float, reach: float) -> Probes:
    """Wide samples of all injections, in which the farms also take every output that they have within `reach`.

    An output such as a rare state, or a narrow band under full power, would seldom be met by wide samples alone.
    """
    model, rng = counted.model, counted.run.rng
    farms = model.setting.farms
    u = np.clip(_FARMS_WIDER * spread * rng.standard_normal((count, len(farms))), -30, 30)
    v = spread * rng.standard_normal((count, model.setting.uncertainty.factor.shape[1]))
    w = farms.changes(u)
    _spread_over_ranges(rng, farms, w[count // 2 :], reach)
    wide = model.x_of(w, v)
    x, flows = solved_part(counted, state, wide)
    counted.observations.add(state, x, flows)
    width = max(float(np.abs(np.hstack([u, v])).max()), reach if len(farms) else 0.0)
    return Probes(spread, width, x, flows, wide[(x != wide).any(axis=1)])


def _spread_over_ranges(rng: Rng, farms: Farms, w: Array, reach: float) -> None:
    """Give each farm, in some rows of `w`, outputs that are evenly spaced in MW, and each of its rare states."""
    for farm in range(len(farms)):
        share = min(_FARMS_AT_ONCE / len(farms), len(farms) ** -0.5)
        levels = farms.levels(rng, farm, max(round(share * len(w)), 4), reach)[: len(w)]
        w[rng.choice(len(w), len(levels), replace=False), farm] = levels
