"""Design points for a system: each failure mode is searched by itself, so that none hides behind another's units.

A mode has one margin or several. A margin is a limit state's value, and is <= 0 at failure. u is a point in standard
normal space, whose origin stands for the medians of the inputs, and beta is a plane's signed distance from the origin.

A design point is a point of the boundary of failure that is locally nearest to the origin. A `Point` holds its u, and
the beta, the unit normal and the gradient's length of its tangent plane. The `run` calls the model within a budget, and
its g is the margin of the whole system. A `Finder` searches one margin with the settings of a `method`.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from tailprob.basics.arrays import Array, floats, norm, squared_norms
from tailprob.errors import ConvergenceError
from tailprob.methods.design_points.finder import OUT_OF_CALLS, Finder
from tailprob.methods.design_points.roughness import RoughMargin
from tailprob.methods.design_points.settings import DesignPointMethod
from tailprob.methods.design_points.shares import matters
from tailprob.models.calling.evaluator import BudgetExhausted
from tailprob.regions.local_search import Point
from tailprob.sampling.linear_systems import LinearSystem
from tailprob.sampling.modes import some_of
from tailprob.sampling.run import Run

# No search starts beyond this many standard deviations, since a tangent plane says little of what lies so far out.
_FARTHEST_START = 10.0
# A mode that always fails is given a half-space with this beta.
_CERTAIN_BETA = -40.0
# Two design points of a system are one if they are within this many standard deviations.
_SAME_POINT = 1e-2


@dataclass(frozen=True)
class ModeDesignPoints:
    """What the search found for one failure mode.

    Attributes
    ----------
    name : str
        The name of the mode.
    points : list of Point
        Its design points, nearest first. A mode with none is taken never to fail, unless it `is_certain`.
    is_certain : bool
        Whether the mode has no design point and fails at the medians, so that it is taken always to fail.
    omission : str or None
        A warning of what the search left open, if anything.
    """

    name: str
    points: list[Point]
    is_certain: bool = False
    omission: str | None = None


def probe_origin(run: Run) -> tuple[bool, float]:
    """Call the model at the medians, and return whether that shows the problem to be a system, and g there."""
    try:
        g_at_origin = float(run.probe(np.zeros((1, run.dim)))[0])
    except BudgetExhausted:
        return False, math.nan
    return run.system is not None and run.system.has_modes, g_at_origin


def search_modes(
    method: DesignPointMethod, run: Run, after_search: Callable[[Finder], object] | None = None
) -> list[ModeDesignPoints]:
    """Return the design points of each mode of the run's system, in the order of the modes.

    Parameters
    ----------
    method : DesignPointMethod
        The settings of each search.
    run : Run
        The run, whose problem must be a system.
    after_search : callable, optional
        Is called with a mode's `Finder` after each search that succeeds, while the run's g is still that mode's margin.
        What it returns is ignored.
    """
    system = run.system
    assert system is not None
    try:
        planes = list(_planes_at_origin(run))
    except BudgetExhausted:
        raise ConvergenceError(OUT_OF_CALLS) from None
    finally:
        system.forget_scales()
    modes = range(len(system.names))
    # `system.elements` gives the slice of all margins that belong to one mode.
    planes_by_mode = [sorted(planes[system.elements(mode)], key=lambda plane: plane.beta) for mode in modes]
    results = {}
    # The likeliest modes come first, in case the calls run out.
    for mode in sorted(modes, key=lambda mode: planes_by_mode[mode][0].beta):
        name = system.names[mode]
        with run.only(name):
            results[mode] = _search_mode(Finder(method, run), name, planes_by_mode[mode], after_search)
    return [results[mode] for mode in modes]


def linear_system(run: Run, modes: list[ModeDesignPoints], distances: list[list[float]] | None = None) -> LinearSystem:
    """Return the run's system with each mode replaced by the tangent half-spaces at its design points.

    The half-space of point k of mode i lies at that point's beta, or at `distances[i][k]` if those are given.
    """
    assert run.system is not None
    half_spaces = [
        (index, point.normal, point.beta if distances is None else distances[index][k])
        for index, mode in enumerate(modes)
        for k, point in enumerate(mode.points)
    ]
    if not half_spaces:
        raise ConvergenceError(
            "No mode has a design point: they may never reach 0, or may have corners, jumps or flat parts. "
            'Try "auto" or "subset", which need none.'
        )
    _, any_normal, _ = half_spaces[0]
    half_spaces += [(index, any_normal, _CERTAIN_BETA) for index, mode in enumerate(modes) if mode.is_certain]
    mode_indices, normals, betas = zip(*half_spaces)
    return LinearSystem(run.system.root, floats(normals), floats(betas), mode_indices, len(modes))


def system_design_points(nearest_points: Array, max_points: int) -> list[Point]:
    """Return the distinct design points of a whole system that matter, nearest first.

    `nearest_points` has a row for each way in which the linearised system can fail: the nearest u that fails so.

    At most `max_points` are returned. One matters if it holds over a thousandth of the nearest one's probability.
    """
    candidates = []
    for u in nearest_points[np.argsort(squared_norms(nearest_points), kind="stable")]:
        normal = u / norm(u) if u.any() else np.eye(1, len(u))[0]
        # The slope of g is not known here and is given as 1, and the point counts as converged.
        candidates.append(Point(u=u, beta=norm(u), normal=normal, slope=1.0, converged=True))
    kept: list[Point] = []
    for candidate in candidates:
        is_wanted = len(kept) < max_points and matters(candidate.beta, candidates[0].beta)
        if is_wanted and all(norm(candidate.u - point.u) > _SAME_POINT for point in kept):
            kept.append(candidate)
    return kept


def omissions(modes: list[ModeDesignPoints]) -> list[str]:
    """Return one warning for each thing that the searches left open, with the names of the modes that it concerns."""
    names_by_omission: dict[str, list[str]] = {}
    for mode in modes:
        if mode.omission:
            names_by_omission.setdefault(mode.omission, []).append(mode.name)
    return [f"For the mode {some_of(names)}: {omission}" for omission, names in names_by_omission.items()]


def _planes_at_origin(run: Run) -> Iterator[Point]:
    """Yield the nearest point of every margin's tangent plane at the origin, at the cost of one gradient.

    A margin without a usable slope gets an infinite beta, which is negative if the margin fails at the origin.
    """
    margins, jacobians = run.linearise(np.zeros((1, run.dim)))
    for margin, gradient in zip(margins[0].tolist(), jacobians[0]):
        slope = norm(gradient)
        if 0 < slope < math.inf and math.isfinite(margin):
            yield Point(
                u=-margin / slope**2 * gradient,
                beta=margin / slope,
                normal=-gradient / slope,
                slope=slope,
                converged=False,
            )
        else:
            yield Point(
                u=np.zeros(run.dim),
                beta=-math.inf if margin <= 0 else math.inf,
                normal=np.zeros(run.dim),
                slope=0.0,
                converged=False,
            )


def _search_mode(
    finder: Finder, name: str, planes: list[Point], after_search: Callable[[Finder], object] | None
) -> ModeDesignPoints:
    """Search one mode, whose margins have these tangent `planes` at the origin, nearest first.

    `name` is the mode's name, and `after_search` is as in `search_modes`. If the calls run out before a point is found,
    the nearest of the planes takes its place.
    """
    nearest = planes[0]
    # The search from the origin follows one margin only, so with several each gets a start on its plane.
    start_planes = []
    if len(planes) > 1:
        start_planes = [
            plane for plane in planes if 0 < plane.beta < _FARTHEST_START and matters(plane.beta, nearest.beta)
        ]
    try:
        finder.find(starts=floats([plane.u for plane in start_planes[: finder.settings.max_points]]))
    except RoughMargin as error:
        raise RoughMargin(f"For the mode {name!r}: {error}") from None
    except ConvergenceError:
        if finder.is_out_of_calls and math.isfinite(nearest.beta):
            omission = "max_calls ran out, so its tangent plane at the medians stands in."
            return ModeDesignPoints(name, [nearest], omission=omission)
        is_certain = nearest.beta <= 0
        verdict = "always" if is_certain else "never"
        return ModeDesignPoints(name, [], is_certain, f"No design point was found, so it is taken {verdict} to fail.")
    if after_search is not None:
        after_search(finder)
    return ModeDesignPoints(name, finder.points, omission=finder.omission())
