"""The first-order reliability method (FORM), and the parts of its result that SORM shares.

A design point is a point of the boundary g = 0 that is locally nearest to the origin of standard normal space. With
beta its distance, FORM replaces the failure region by the tangent half-space there:

    p = Phi(-beta)

Several design points give the union of their half-spaces.

Failure is g <= 0. The `run` calls the limit state g within a budget, and holds the warnings. A `Point` is a design
point with its beta and its unit normal, and a `Finder` searches for them with the settings of a `method`. A system has
several failure modes, each with its limit state and its design points.
"""

import math
from dataclasses import dataclass

from tailprob.basics.arrays import Array, floats, log_sum, norm, normalised
from tailprob.details import DesignPoint, DesignPointDetails
from tailprob.errors import ConvergenceError, InputError
from tailprob.estimates import ErrorBar, Mode
from tailprob.methods.design_points.by_mode import (
    ModeDesignPoints,
    linear_system,
    omissions,
    probe_origin,
    search_modes,
    system_design_points,
)
from tailprob.methods.design_points.finder import Finder
from tailprob.methods.design_points.settings import DesignPointMethod
from tailprob.methods.design_points.shares import first_order_shares, gaussians_at
from tailprob.regions.local_search import Point
from tailprob.result import Result
from tailprob.sampling.run import Run
from tailprob.sampling.unions import HalfSpaceUnion

# A warning is given if the design points after the first hold over this share of the probability.
_NOTABLE_SHARE = 0.01


@dataclass(frozen=True, kw_only=True)
class FORM(DesignPointMethod):
    """The first-order reliability method: the probability of the tangent half-space at the design point.

    With several design points it is the probability of the union of their half-spaces. Each mode of a system is
    searched by itself, and the system is then that of the half-spaces. The result is an approximation whose error is
    not known, so it has no cv. The inputs must be continuous, and the limit state smooth: `estimate` raises a
    ConvergenceError if no design point is found.

    Parameters
    ----------
    max_points : int, default 32
        The most design points that are kept. With 1, there is no search for further points.
    probes : int, default 48
        The number of distant points at which the limit state is read, in each round of the search for further points.
    tolerance : float, default 1e-4
        The distance, in standard deviations, within which a local search has converged.
    max_iterations : int, default 100
        The most steps of one local search.

    Raises
    ------
    InputError
        If a setting is out of its range.

    Examples
    --------
    >>> import tailprob as tp
    >>> problem = tp.Problem(lambda R, S: R - S, {"R": tp.normal(20, 4), "S": tp.normal(5, 3)})
    >>> result = tp.estimate(problem, tp.FORM(), seed=1)
    >>> print(f"{result.details.design_points[0].beta:.2f} {result.probability:.2e}")
    3.00 1.35e-03
    """

    name = "form"
    rests_on_gradient = True

    def _run(self, run: Run) -> Result:
        """Search for the design points, and return the probability of their tangent half-spaces."""
        require_continuous_inputs(self, run)
        is_system, g_at_origin = probe_origin(run)
        if is_system:
            return system_approximation(self, run, search_modes(self, run))
        finder = Finder(self, run)
        points = finder.find(g_at_origin)
        log_parts = first_order_log_parts(run, points)
        return approximation(finder, log_sum(log_parts), DesignPointDetails(describe(run, points, log_parts)))


def require_continuous_inputs(method: DesignPointMethod, run: Run) -> None:
    """Raise an InputError if the problem has a discrete input, along which g has no slope."""
    if run.problem.inputs.has_discrete:
        raise InputError(f'{method.name} needs continuous inputs. With discrete ones, use "auto" or "subset".')


def first_order_log_parts(run: Run, points: list[Point], distances: list[float] | None = None) -> Array:
    """Return the log of each point's part in the probability of the union of their tangent half-spaces.

    The parts add up to that probability. The half-spaces lie at the points' betas, or at the given `distances`.
    """
    normals = floats([point.normal for point in points])
    union = HalfSpaceUnion(normals, floats(distances or [point.beta for point in points]))
    return union.log_probabilities if len(points) == 1 else union.log_parts(run.rng)


def describe(run: Run, points: list[Point], log_parts: Array | None = None) -> tuple[DesignPoint, ...]:
    """Return the design points as a result shows them: with physical values, importance factors and shares.

    The shares follow `log_parts`, the logs of the points' parts in the probability, or by default Phi(-beta).
    """
    inputs = run.problem.inputs
    shares = first_order_shares(points) if log_parts is None else normalised(log_parts)
    described = []
    for point, share in zip(points, shares):
        # The direction is in the inputs' normal scores, so that with correlation it does not depend on their order.
        direction = inputs.partial_effects(point.u[None], point.normal[None])[0]
        importance_factors = (direction / norm(direction)) ** 2
        x = inputs.point(inputs.to_x(point.u[None])[0])
        described.append(DesignPoint(point.beta, point.u, x, importance_factors, float(share)))
    return tuple(described)


def approximation(finder: Finder, log_probability: float, details: DesignPointDetails) -> Result:
    """Return the result of FORM or SORM for one limit state, with warnings of further points and of an open search.

    `log_probability` is the log of the approximation, and `details` describes the points that the `finder` found. The
    search is open if it may have missed a point. The warnings are added to the finder's run.
    """
    run = finder.run
    points = details.design_points
    share_of_others = 1 - points[0].share
    if share_of_others > _NOTABLE_SHARE:
        run.warnings.append(
            f"{len(points)} design points matter: those after the first hold {share_of_others:.0%} of the probability. "
            "The result is for their union."
        )
    if omission := finder.omission():
        run.warnings.append(omission)
    return run.result(log_probability, ErrorBar(cv=None), details=details, proposal=gaussians_at(finder.points))


def system_approximation(
    method: DesignPointMethod, run: Run, modes: list[ModeDesignPoints], distances: list[list[float]] | None = None
) -> Result:
    """Return the result for a system whose modes are replaced by the tangent half-spaces at their design points.

    The half-space of point k of mode i lies at that point's beta, or at `distances[i][k]` if those are given.

    `modes` has what the search found for each mode, and `method` gives the most design points to report. What the
    searches left open is added to the run's warnings. A ConvergenceError is raised if the half-spaces cannot fail the
    system.
    """
    log_probability, mode_shares, nearest_points = linear_system(run, modes, distances).solve(run.rng)
    if not len(nearest_points):
        raise ConvergenceError('The tangent planes of the modes leave the system no way to fail. Try "auto".')
    mode_results: dict[str, Mode] = {}
    points_by_mode: dict[str, tuple[DesignPoint, ...]] = {}
    for index, (mode, share) in enumerate(zip(modes, mode_shares.tolist())):
        if mode.points:
            log_parts = first_order_log_parts(run, mode.points, distances[index] if distances else None)
            log_mode_probability = log_sum(log_parts)
            points_by_mode[mode.name] = describe(run, mode.points, log_parts)
        else:
            log_mode_probability = 0.0 if mode.is_certain else -math.inf
            points_by_mode[mode.name] = ()
        mode_results[mode.name] = Mode(
            log_probability=log_mode_probability,
            share=share,
            is_resolved=bool(mode.points),
            _error_bar=ErrorBar(cv=None),
        )
    run.warnings += omissions(modes)
    if len(modes) == 1:
        points = modes[0].points
        log_probability = mode_results[modes[0].name].log_probability
    else:
        points = system_design_points(nearest_points, method.max_points)
    details = DesignPointDetails(describe(run, points), by_mode=points_by_mode)
    proposal = gaussians_at(points)
    return run.result(log_probability, ErrorBar(cv=None), details=details, proposal=proposal, modes=mode_results)
