"""How the model runs with time at one failing point. A repair, a season or one bad year shows in it.

A stand-in that has this curve as a coordinate follows such changes at every other point too.
"""

import numpy as np

from tailprob.basics.arrays import Array, Indices, floats, thinned, whole_rows
from tailprob.conditioning.calls import FOR_EVIDENCE, Caller
from tailprob.surrogates.warps import spread_of

EDGE = 2.5  # the coordinate at each end of a range, in the standard deviations that a stand-in is made for
_VISIBLE = 0.01  # of the curve's range: a smaller bend, or a weaker second curve, is left to the stand-in
_MOST_CURVES, _LEARNT = 3, 16


def plain_coordinates(parameters: Array) -> Array:
    return floats(EDGE * (2 * (parameters - parameters.min(axis=0)) / np.ptp(parameters, axis=0) - 1))


def coordinates_from(caller: Caller, u: Array, most: int) -> Array:
    """A row for each setting. Up to `most` of the steps are called at first, and then those where the curve bends."""
    course, run, plain = caller.course, caller.run, plain_coordinates(caller.course.parameters)
    count, step_of = int(course.setting_of.max()) + 1, np.full(len(plain), FOR_EVIDENCE)
    step_of[course.setting_of] = np.arange(len(course.steps))
    # Uneven gaps keep a season from looking like a trend.
    spread = ((np.arange(most) + run.rng.random(most)) * count / most).astype(np.intp)
    wanted = np.union1d(np.arange(count) if count <= most else spread, [0, count - 1, *range(count, len(plain))])
    outputs, is_called, tables = np.zeros((len(plain), 0)), np.zeros(len(plain), bool), []
    while 0 < len(wanted) <= run.remaining // 2:
        u, wanted = run.decisions.kept("signature", (u, wanted))
        tables += caller.together([(np.tile(u, (len(wanted), 1)), wanted, step_of[wanted])])
        found = tables[-1].outputs
        outputs = outputs if outputs.shape[1] == found.shape[1] else np.full((len(plain), found.shape[1]), np.nan)
        outputs[wanted], is_called[wanted] = found, True
        wanted = _gaps_at_bends(np.flatnonzero(is_called[:count]), _curves(caller, outputs, count))
    if not tables:
        return plain
    coordinates = np.hstack([plain, _curves(caller, outputs, count)])
    caller.learn(tables[0].among(thinned(np.arange(len(tables[0].u)), _LEARNT // 2)), in_focus=False)
    unlike = far_apart(coordinates, _LEARNT // 2)
    for table in tables:
        caller.learn(table.among(np.isin(table.settings, unlike)), in_focus=False)
    return coordinates


def far_apart(points: Array, count: int) -> Indices:
    """Each is the one farthest from those before it, the last point being the first."""
    chosen, gaps = [len(points) - 1], np.full(len(points), np.inf)
    while len(chosen) < min(count, len(points)):
        gaps = np.minimum(gaps, np.square(points - points[chosen[-1]]).sum(axis=1))
        if not gaps.any():
            break
        chosen.append(int(gaps.argmax()))
    return np.array(chosen, np.intp)


def _curves(caller: Caller, outputs: Array, count: int) -> Array:
    """The leading shapes among the outputs. Between the steps that were called, they are straight."""
    is_known = whole_rows(outputs)
    if is_known[:count].sum() < 2 or caller.table is None:
        return outputs[:, :0]
    values = np.arcsinh((outputs[is_known] - np.median(outputs[is_known], axis=0)) / spread_of(caller.table.outputs))
    shapes, sizes, _ = np.linalg.svd(values - values.mean(axis=0), full_matrices=False)
    shapes = shapes[:, sizes > max(_VISIBLE * sizes.max(initial=0), 1e-9)][:, :_MOST_CURVES]
    places = np.arange(len(outputs))
    curves = np.column_stack([outputs[:, :0], *(np.interp(places, places[is_known], own) for own in shapes.T)])
    return plain_coordinates(curves)


def _gaps_at_bends(called: Indices, curves: Array) -> Indices:
    """The middle of each gap beside a step that lies off the line through its neighbours."""
    before, at, after = called[:-2], called[1:-1], called[2:]
    share = ((at - before) / (after - before))[:, None]
    misses = np.abs(curves[at] - (1 - share) * curves[before] - share * curves[after]).max(axis=1, initial=0)
    is_bent = misses > 2 * EDGE * _VISIBLE
    return np.setdiff1d([(before + at)[is_bent] // 2, (at + after)[is_bent] // 2], called).astype(np.intp)
