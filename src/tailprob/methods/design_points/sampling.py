"""Importance sampling at the design points, and line sampling in their directions.

A design point is a point of the boundary g = 0 that is locally nearest to the origin of standard normal space. Its
distance is beta, and its normal points into the failure region. All distances are in standard deviations.

The `run` calls the limit state g within a budget, and holds the random generator and the warnings. A proposal is a
density to draw importance samples from. Probes are calls of g at distant random points. A system has several failure
modes, each with a limit state. A line's nodes are the positions along it at which g is read.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, Indices, draw_indices, floats, log_sum, squared_norms
from tailprob.details import DesignPointDetails
from tailprob.errors import ConvergenceError
from tailprob.methods.design_points.by_mode import (
    linear_system,
    omissions,
    probe_origin,
    search_modes,
    system_design_points,
)
from tailprob.methods.design_points.finder import Finder
from tailprob.methods.design_points.form import describe
from tailprob.methods.design_points.roughness import RoughMargin
from tailprob.methods.design_points.settings import DesignPointMethod
from tailprob.methods.design_points.shares import gaussians_at
from tailprob.methods.monte_carlo import MonteCarlo
from tailprob.proposals.base import Proposal
from tailprob.regions.coverage import rescued
from tailprob.regions.local_search import Point
from tailprob.regions.overlooked import overlooked_regions
from tailprob.result import Result
from tailprob.sampling.average import Average
from tailprob.sampling.importance import batch_limit, bound_by_plain_samples, importance_sample
from tailprob.sampling.lines import CALLS_PER_ROOT, failing_stretches
from tailprob.sampling.run import Run

# g is read at these offsets from the design point's distance along each line. More would find thinner regions.
_NODE_OFFSETS = np.array([-6, -3.5, -1.75, -0.6, 0.05, 0.9, 2, 3.5])
# The offsets are counted from at least this distance, so that the nodes cover both tails when beta is small.
_LEAST_NODE_CENTRE = 2
# Nodes that the start of a line crowds together stay this far apart.
_LEAST_NODE_GAP = 1e-3
# A line has no mass to speak of this far past its design point.
_NO_MASS_BEYOND = 10
# The error of line sampling is first judged after this many lines.
_LEAST_LINES = 128
# However many inputs there are, a batch may have this many lines.
_LEAST_BATCH_LIMIT = 8
# The run gives up after this many lines without a failure.
_PATIENCE = 500
# This share of the lines is spread more widely than plain samples are.
_WIDE_SHARE = 0.3
# Their sd is larger by this over the square root of the number of inputs, which keeps their weights moderate.
_WIDENING = 1.2
# Where there is no design point, at most this many plain samples are spent.
_MOST_PLAIN_SAMPLES = 20_000


@dataclass(frozen=True, kw_only=True)
class DesignPointSampling(DesignPointMethod):
    """Importance sampling from unit Gaussians at all the design points.

    Probes add failure regions that have no design point. If none is found at all, a warning says so and plain Monte
    Carlo is used.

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
    """

    name = "design-point"

    def _run(self, run: Run) -> Result:
        """Find the design points, and return the estimate from samples about them and any regions they overlook."""
        points = _points_to_sample(self, run)
        if not points:
            return _fall_back_on_monte_carlo(run)
        proposal, _ = _cover_overlooked_regions(run, points)
        return importance_sample(run, proposal, details=DesignPointDetails(describe(run, points)))


@dataclass(frozen=True, kw_only=True)
class LineSampling(DesignPointMethod):
    """Line sampling: exact integrals along random lines that are parallel to a design point's direction.

    With several design points, the lines of each count only where its tangent plane is the one that is passed furthest.
    If none is found, a warning says so and plain Monte Carlo is used.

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
    """

    name = "line"

    def _run(self, run: Run) -> Result:
        """Find the design points, and return the mean probability of failure along random lines in their directions."""
        points = _points_to_sample(self, run)
        if not points:
            return _fall_back_on_monte_carlo(run)
        proposal = gaussians_at(points)
        _, has_overlooked = _cover_overlooked_regions(run, points)
        if has_overlooked:
            run.unreliable_reasons.append(
                'A failure region has no design point, so no line is aimed at it. Try "auto".'
            )
        average = Average(run, min_samples=_LEAST_LINES, undecided=None)
        run.announce("sampling")
        average.accumulate(
            lambda count: _log_line_terms(average, points, proposal.weights, count),
            limit=max(_LEAST_BATCH_LIMIT, batch_limit(run.dim) // len(_NODE_OFFSETS)),
            # A line takes a call at each node, and a few more to refine a root.
            cost=len(_NODE_OFFSETS) + CALLS_PER_ROOT,
            patience=_PATIENCE,
        )
        if not average.tally.failures:
            bound_by_plain_samples(run)
        return average.conclude(proposal=proposal, details=DesignPointDetails(describe(run, points)))


def _log_line_terms(average: Average, points: list[Point], chances: Array, count: int) -> Array:
    """Draw `count` lines, and return the log of each one's weighted probability of failure.

    Each line runs along the normal of one of the `points`, which is picked by its entry in `chances`. `average` is the
    running mean of these terms. Its run is charged for the calls, and it is told which failure modes the lines met.
    """
    run = average.run
    normals = np.array([point.normal for point in points])
    betas = np.array([point.beta for point in points])
    chosen = draw_indices(run.rng, chances, count)
    origins, log_weights = _draw_line_origins(run, normals[chosen], is_rare=betas[0] > 0)
    starts = _line_starts(origins, chosen, normals, betas)
    usual_nodes = np.maximum(betas[chosen], _LEAST_NODE_CENTRE)[:, None] + _NODE_OFFSETS
    earliest_nodes = starts[:, None] + _LEAST_NODE_GAP * np.arange(len(_NODE_OFFSETS))
    nodes = np.maximum(usual_nodes, earliest_nodes)
    stretches = failing_stretches(
        run.g,
        origins=origins,
        directions=normals[chosen],
        nodes=nodes,
        log_beyond=lambda t: special.log_ndtr(-t),
        starts=starts,
    )
    log_terms = floats(stretches.log_failing_mass + log_weights - np.log(chances[chosen]))
    stretches.tell_modes(average, log_terms)
    return log_terms


def _draw_line_origins(run: Run, directions: Array, *, is_rare: bool) -> tuple[Array, Array]:
    """Return where lines with these `directions` cross the plane through the origin, and their log weights.

    If failure `is_rare`, some lines lie further out than plain samples would. Where the boundary bends towards the
    origin, rare distant lines hold much of the probability.
    """
    wide_sd = 1 + _WIDENING / math.sqrt(run.dim) if is_rare else 1.0
    draws = run.rng.standard_normal(directions.shape)
    is_wide = run.rng.random((len(directions), 1)) < _WIDE_SHARE
    origins = draws * np.where(is_wide, wide_sd, 1)
    origins -= np.einsum("ij,ij->i", origins, directions)[:, None] * directions
    log_wide_over_plain = squared_norms(origins) * (1 - wide_sd**-2) / 2 - (run.dim - 1) * math.log(wide_sd)
    return origins, -np.logaddexp(math.log1p(-_WIDE_SHARE), math.log(_WIDE_SHARE) + log_wide_over_plain)


def _line_starts(origins: Array, chosen: Indices, normals: Array, betas: Array) -> Array:
    """Return the position on each line from which its design point's plane is the one that is passed furthest.

    Line i runs through `origins[i]` along `normals[chosen[i]]`. Counting it from there splits the space among the
    design points, so that no failure counts twice.

    Parameters
    ----------
    origins : Array
        Where each line crosses the plane through the origin at right angles to it, with the shape (lines, dim).
    chosen : Indices
        The design point of each line.
    normals : Array
        The unit normal of each design point, as rows.
    betas : Array
        The distance of each design point.

    Returns
    -------
    Array
        Each line's start, as a distance from its origin. It is minus infinity if no other plane competes.
    """
    # Along a line, its plane gains on each other plane at this rate, and starts behind it by this much.
    closing_rates = 1 - normals[chosen] @ normals.T
    deficits = origins @ normals.T - betas + betas[chosen, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        starts = np.where(closing_rates > 1e-9, deficits / closing_rates, -np.inf).max(axis=1)
    return floats(np.minimum(starts, betas[chosen] + _NO_MASS_BEYOND))


def _points_to_sample(method: DesignPointMethod, run: Run) -> list[Point]:
    """Return the design points that two thirds of the budget can find. If there are none, a warning says why.

    `method` has the settings of the search. If the search may have missed a point, the run is marked unreliable.
    """
    finder = Finder(method, run)
    try:
        with run.capped(run.remaining * 2 // 3):
            is_system, g_at_origin = probe_origin(run)
            if is_system:
                return _points_of_system(method, run)
            points = finder.find(g_at_origin)
    except RoughMargin:
        raise
    except ConvergenceError as error:
        run.warnings.append(str(error))
        return []
    if omission := finder.omission():
        run.unreliable_reasons.append(f'{omission} Try "auto".')
    return points


def _points_of_system(method: DesignPointMethod, run: Run) -> list[Point]:
    """Return the design points of the whole system, from those of its modes.

    What the searches left open is added to the run's warnings, or to its reasons for being unreliable.
    """
    modes = search_modes(method, run)
    # A mode without a design point may well never fail, and is left to the probes for overlooked regions.
    run.warnings += omissions([mode for mode in modes if not mode.points])
    for omission in omissions([mode for mode in modes if mode.points]):
        run.unreliable_reasons.append(f'{omission} Try "auto".')
    _, _, nearest_points = linear_system(run, modes).solve(run.rng)
    return system_design_points(nearest_points, method.max_points)


def _cover_overlooked_regions(run: Run, points: list[Point]) -> tuple[Proposal, bool]:
    """Probe for failure regions without a design point, with a third of the calls that are left.

    Return a proposal that covers both them and the design points, and whether there were any.
    """
    proposal = gaussians_at(points)
    # The origin itself fails or is on the boundary, so failure is not rare and no probes are needed.
    if points[0].beta <= 0:
        return proposal, False
    log_rough_estimate = log_sum(special.log_ndtr([-point.beta for point in points]))
    with run.capped(run.remaining // 3):
        centres = overlooked_regions(run, proposal, log_rough_estimate)
    return rescued(proposal, centres, log_rough_estimate), len(centres) > 0


def _fall_back_on_monte_carlo(run: Run) -> Result:
    """Return an estimate from a limited number of plain samples, with a warning that says so."""
    run.warnings.append("Plain Monte Carlo was used instead.")
    with run.capped(_MOST_PLAIN_SAMPLES):
        return MonteCarlo()._run(run)
