"""The first-order reliability method."""

import math
from dataclasses import dataclass
from typing import Any

from tailprob.basics.arrays import Array, floats, log_sum, norm, normalised
from tailprob.details import DesignPoint, DesignPointDetails
from tailprob.errors import ConvergenceError, InputError
from tailprob.estimates import ErrorBar, Mode
from tailprob.methods.design_points.by_mode import Searched, as_points, has_modes, linear_system, search_modes
from tailprob.methods.design_points.finder import DesignPointMethod, Finder, normals_at, shares_of
from tailprob.regions.local_search import Point
from tailprob.result import Result
from tailprob.sampling.modes import some_of
from tailprob.sampling.run import Run
from tailprob.sampling.unions import HalfSpaceUnion

_NOTABLE = 0.01  # of the probability, beyond the first design point


@dataclass(frozen=True, kw_only=True)
class FORM(DesignPointMethod):
    """The probability of the half-space at the design point, or of their union if there are several.

    Each mode of a system is searched by itself, and the system is that of their half-spaces.
    """

    name = "form"
    rests_on_gradient = True

    def _run(self, run: Run) -> Result:
        is_system, at_origin = continuous_start(self, run)
        if is_system:
            return system_approximation(self, run, search_modes(self, run))
        finder = Finder.of(self, run)
        log_parts = first_order_parts(run, finder.find(at_origin))
        return approximation(finder, log_sum(log_parts), DesignPointDetails(describe(run, finder.points, log_parts)))


def continuous_start(method: DesignPointMethod, run: Run) -> tuple[bool, float]:
    if run.problem.inputs.has_discrete:
        raise InputError(f'{method.name} needs continuous inputs. With discrete ones, use "auto" or "subset".')
    return has_modes(run)


def first_order_parts(run: Run, points: list[Point], distances: list[float] | None = None) -> Array:
    normals = floats([point.normal for point in points])
    union = HalfSpaceUnion(normals, floats(distances or [point.beta for point in points]))
    return union.log_probabilities if len(points) == 1 else union.log_parts(run.rng)


def describe(run: Run, points: list[Point], log_parts: Array | None = None) -> tuple[DesignPoint, ...]:
    inputs, described = run.problem.inputs, []
    for point, share in zip(points, shares_of(points) if log_parts is None else normalised(log_parts)):
        # In the inputs' own normal scores, so that with correlation the factors do not depend on their order.
        direction = inputs.own_effects(point.u[None], point.normal[None])[0]
        x = inputs.point(inputs.to_x(point.u[None])[0])
        described.append(DesignPoint(point.beta, point.u, x, (direction / norm(direction)) ** 2, float(share)))
    return tuple(described)


def approximation(finder: Finder, log_probability: float, details: DesignPointDetails) -> Result:
    run, points = finder.run, details.design_points
    if (others := 1 - points[0].share) > _NOTABLE:
        run.warnings.append(
            f"{len(points)} design points matter: those after the first hold {others:.0%} of the probability. "
            "The result is for their union."
        )
    if omission := finder.omission():
        run.warnings.append(omission)
    proposal = normals_at(finder.points)
    return run.result(log_probability, ErrorBar(None), details=details, proposal=proposal)


def system_approximation(
    method: DesignPointMethod, run: Run, searched: list[Searched], distances: list[list[float]] | None = None
) -> Result:
    """The half-spaces stand at the design points, or at the given `distances` for each mode."""
    log_probability, shares, nearest = linear_system(run, searched, distances).solve(run.rng)
    if not len(nearest):
        raise ConvergenceError('The tangent planes of the modes leave the system no way to fail. Try "auto".')
    modes, by_mode = {}, dict[str, tuple[DesignPoint, ...]]()
    for index, (mode, share) in enumerate(zip(searched, shares.tolist())):
        log_own, by_mode[mode.name] = 0.0 if mode.is_certain else -math.inf, ()
        if mode.points:
            log_parts = first_order_parts(run, mode.points, distances[index] if distances else None)
            log_own, by_mode[mode.name] = log_sum(log_parts), describe(run, mode.points, log_parts)
        modes[mode.name] = Mode(log_own, share, bool(mode.points), ErrorBar(None))
    run.warnings += omissions(searched)
    points = as_points(nearest, method.max_points)
    if len(searched) == 1:
        points, log_probability = searched[0].points, modes[searched[0].name].log_probability
    details = DesignPointDetails(describe(run, points), by_mode=by_mode)
    fields: dict[str, Any] = {"details": details, "proposal": normals_at(points), "modes": modes}
    return run.result(log_probability, ErrorBar(None), **fields)


def omissions(searched: list[Searched]) -> list[str]:
    """One sentence for each thing that the searches left open, with the modes that it concerns."""
    names: dict[str, list[str]] = {}
    for mode in searched:
        if mode.omission:
            names.setdefault(mode.omission, []).append(mode.name)
    return [f"For the mode {some_of(own)}: {omission}" for omission, own in names.items()]
