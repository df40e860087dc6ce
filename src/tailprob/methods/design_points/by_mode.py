"""Searching each mode of a system by itself, so that none hides behind another's units."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from tailprob.basics.arrays import Array, floats, norm, squared_norms
from tailprob.errors import ConvergenceError
from tailprob.methods.design_points.finder import DesignPointMethod, Finder, matters
from tailprob.methods.design_points.roughness import RoughMargin
from tailprob.models.calling.evaluator import BudgetExhausted
from tailprob.regions.local_search import Point
from tailprob.sampling.linear_systems import LinearSystem
from tailprob.sampling.run import Run

_FARTHEST_START = 10.0  # in standard deviations: a tangent plane says little of what lies further out
_CERTAIN, _SAME = -40.0, 1e-2  # the beta of a mode that always fails; and the distance within which two points are one


@dataclass(frozen=True)
class Searched:
    """One mode's design points. A mode with none is taken never to fail, or always if it does at the medians."""

    name: str
    points: list[Point]
    is_certain: bool = False
    omission: str | None = None


def has_modes(run: Run) -> tuple[bool, float]:
    """Whether the problem has several margins, which a call at the medians shows; and g there."""
    try:
        at_origin = float(run.probe(np.zeros((1, run.dim)))[0])
    except BudgetExhausted:
        return False, math.nan
    return run.system is not None and run.system.has_modes, at_origin


def search_modes(method: DesignPointMethod, run: Run, then: Callable[[Finder], object] | None = None) -> list[Searched]:
    """In the order of the modes. `then` is called after each search, while g is still that mode's margin."""
    assert run.system is not None
    system, searched = run.system, {}
    try:
        planes = list(_planes_at_origin(run))
    except BudgetExhausted:
        raise ConvergenceError("max_calls ran out before a design point was found. Raise it.") from None
    finally:
        system.forget_scales()
    by_mode = [sorted(planes[system.elements(mode)], key=lambda plane: plane.beta) for mode in range(len(system.names))]
    # The likeliest come first, in case the calls run out.
    for mode in sorted(range(len(by_mode)), key=lambda mode: by_mode[mode][0].beta):
        with run.only(system.names[mode]):
            searched[mode] = _search(Finder.of(method, run), system.names[mode], by_mode[mode], then)
    return [searched[mode] for mode in sorted(searched)]


def linear_system(run: Run, modes: list[Searched], distances: list[list[float]] | None = None) -> LinearSystem:
    """Each design point as a half-space, at its beta or at the given distance."""
    assert run.system is not None
    rows = [
        (index, point.normal, point.beta if distances is None else distances[index][k])
        for index, mode in enumerate(modes)
        for k, point in enumerate(mode.points)
    ]
    if not rows:
        raise ConvergenceError(
            "No mode has a design point: they may never reach 0, or may have corners, jumps or flat parts. "
            'Try "auto" or "subset", which need none.'
        )
    rows += [(index, rows[0][1], _CERTAIN) for index, mode in enumerate(modes) if mode.is_certain]
    owners, normals, heights = zip(*rows)
    return LinearSystem(run.system.root, floats(normals), floats(heights), owners, len(modes))


def as_points(nearest: Array, most: int) -> list[Point]:
    """The system's own design points that matter, from the nearest point of each way to fail."""
    points = [
        Point(u, norm(u), u / norm(u) if u.any() else np.eye(1, len(u))[0], 1.0, True)
        for u in nearest[np.argsort(squared_norms(nearest), kind="stable")]
    ]
    kept: list[Point] = []
    for point in points:
        if len(kept) < most and matters(point.beta, points[0].beta) and all(norm(point.u - k.u) > _SAME for k in kept):
            kept.append(point)
    return kept


def _planes_at_origin(run: Run) -> Iterator[Point]:
    """The tangent plane of every margin, at the cost of one gradient."""
    margins, jacobians = run.linearise(np.zeros((1, run.dim)))
    for value, gradient in zip(margins[0].tolist(), jacobians[0]):
        if 0 < (slope := norm(gradient)) < math.inf and math.isfinite(value):
            yield Point(-value / slope**2 * gradient, value / slope, -gradient / slope, slope, False)
        else:
            yield Point(np.zeros(run.dim), -math.inf if value <= 0 else math.inf, np.zeros(run.dim), 0.0, False)


def _search(finder: Finder, name: str, planes: list[Point], then: Callable[[Finder], object] | None) -> Searched:
    nearest = planes[0]
    near = [plane for plane in planes if 0 < plane.beta < _FARTHEST_START and matters(plane.beta, nearest.beta)]
    starts = floats([plane.u for plane in near[: finder.max_points] if len(planes) > 1])
    try:
        finder.find(starts=starts)
    except RoughMargin as error:
        raise RoughMargin(f"For the mode {name!r}: {error}") from None
    except ConvergenceError:
        if finder.is_out_of_calls and math.isfinite(nearest.beta):
            return Searched(
                name, [nearest], omission="max_calls ran out, so its tangent plane at the medians stands in."
            )
        verdict = "always" if nearest.beta <= 0 else "never"
        return Searched(name, [], nearest.beta <= 0, f"No design point was found, so it is taken {verdict} to fail.")
    if then is not None:
        then(finder)
    return Searched(name, finder.points, omission=finder.omission())
