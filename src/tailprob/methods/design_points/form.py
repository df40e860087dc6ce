"""The first-order reliability method."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tailprob.arrays import Array, log_sum, norm, normalised
from tailprob.errors import InputError
from tailprob.methods.design_points.finder import DesignPointMethod, Finder, normals_at
from tailprob.methods.design_points.search import Point
from tailprob.records import Record
from tailprob.result import ErrorBar, Result, Status
from tailprob.sampling.run import Run
from tailprob.sampling.unions import HalfSpaceUnion


@dataclass(frozen=True, eq=False)
class DesignPoint(Record):
    """`x` is in the user's units, by name if the inputs are. `importance` sums to 1 over the standard normals."""

    beta: float
    u: Array
    x: Mapping[str, Any] | Array
    importance: Array
    share: float


@dataclass(frozen=True, eq=False)
class DesignPointDetails(Record):
    """The design points, nearest first."""

    design_points: tuple[DesignPoint, ...]

    @property
    def design_point(self) -> Mapping[str, Any] | Array:
        return self.design_points[0].x

    @property
    def importance_factors(self) -> Array:
        return self.design_points[0].importance


@dataclass(frozen=True, kw_only=True)
class FORM(DesignPointMethod):
    """The probability of the half-space at the design point, or of their union if there are several."""

    name = "form"

    def _run(self, run: Run) -> Result:
        finder = continuous_finder(self, run)
        log_parts = first_order_parts(run, finder.find())
        return approximation(finder, log_sum(log_parts), DesignPointDetails(describe(run, finder.points, log_parts)))


def continuous_finder(method: DesignPointMethod, run: Run) -> Finder:
    if run.problem.inputs.has_discrete:
        raise InputError(f'{method.name} needs continuous inputs. With discrete ones, use "auto" or "subset".')
    return Finder.of(method, run)


def first_order_parts(run: Run, points: list[Point]) -> Array:
    union = HalfSpaceUnion(np.array([point.normal for point in points]), np.array([point.beta for point in points]))
    return union.log_probabilities if len(points) == 1 else union.log_parts(run.rng)


def describe(run: Run, points: list[Point], log_parts: Array) -> tuple[DesignPoint, ...]:
    inputs, described = run.problem.inputs, []
    for point, share in zip(points, normalised(log_parts)):
        # In the inputs' own normal scores, so that with correlation the factors do not depend on their order.
        direction = inputs.gradient_in_scores(point.normal)
        x = inputs.point(inputs.to_x(point.u[None])[0])
        described.append(DesignPoint(point.beta, point.u, x, (direction / norm(direction)) ** 2, float(share)))
    return tuple(described)


def approximation(finder: Finder, log_probability: float, details: DesignPointDetails) -> Result:
    run, points = finder.run, details.design_points
    if (others := 1 - points[0].share) > 0.01:
        run.warnings.append(
            f"{len(points)} design points matter: those after the first hold {others:.0%} of the probability. "
            "The result is for their union."
        )
    if omission := finder.omission():
        run.warnings.append(omission)
    proposal = normals_at(finder.points)
    return run.result(log_probability, ErrorBar(None), Status.APPROXIMATE, details=details, proposal=proposal)
