"""Importance sampling at the design points, and line sampling towards them."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, draw_indices, floats, log_sum, squared_norms
from tailprob.details import DesignPointDetails
from tailprob.errors import ConvergenceError
from tailprob.methods.design_points.by_mode import as_points, has_modes, linear_system, search_modes
from tailprob.methods.design_points.finder import DesignPointMethod, Finder, normals_at
from tailprob.methods.design_points.form import describe, omissions
from tailprob.methods.design_points.roughness import RoughMargin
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

_NODES = np.array([-6, -3.5, -1.75, -0.6, 0.05, 0.9, 2, 3.5])  # about the design point, in standard deviations
_APART, _NO_MASS = 1e-3, 10  # likewise: the least gap between nodes, and how far past the point a line has no mass
_LEAST_LINES, _LEAST_BATCH, _PATIENCE = 128, 8, 500  # in an estimate, in a batch, and without one failure
_WIDE_SHARE, _WIDENING = 0.3, 1.2  # of the lines, which lie further out by this over the root of the inputs
_PARTS = 3  # design points may take two thirds of the budget, and overlooked regions a third of the rest
_MOST_PLAIN = 20_000  # samples, where there is no design point


@dataclass(frozen=True, kw_only=True)
class DesignPointSampling(DesignPointMethod):
    """Importance sampling from unit Gaussians at all the design points."""

    name = "design-point"

    def _run(self, run: Run) -> Result:
        points = _points_to_sample(self, run)
        if not points:
            return _without_points(run)
        return importance_sample(run, _with_overlooked(run, points)[0], details=_details(run, points))


@dataclass(frozen=True, kw_only=True)
class LineSampling(DesignPointMethod):
    """Exact integrals along lines parallel to a design point's direction.

    With several points, each one's lines count only where its tangent plane is the nearest.
    """

    name = "line"

    def _run(self, run: Run) -> Result:
        points = _points_to_sample(self, run)
        if not points:
            return _without_points(run)
        proposal = normals_at(points)
        if _with_overlooked(run, points)[1]:
            run.unreliable_reasons.append(
                'A failure region has no design point, so no line is aimed at it. Try "auto".'
            )
        normals, betas = (np.array([point.normal for point in points]), np.array([point.beta for point in points]))

        def log_terms(count: int) -> Array:
            owner = draw_indices(run.rng, proposal.weights, count)
            origins, log_weights = _origins(run, normals[owner], is_rare=betas[0] > 0)
            starts = _cell_starts(origins, owner, normals, betas)
            nodes = np.maximum(
                np.maximum(betas[owner], 2)[:, None] + _NODES, starts[:, None] + _APART * np.arange(len(_NODES))
            )
            lines = failing_stretches(run.g, origins, normals[owner], nodes, lambda t: special.log_ndtr(-t), starts)
            terms = floats(lines.log_failing_mass + log_weights - np.log(proposal.weights[owner]))
            lines.tell_modes(average, terms)
            return terms

        average = Average(run, min_samples=_LEAST_LINES, undecided=None)
        run.announce("sampling")
        limit = max(_LEAST_BATCH, batch_limit(run.dim) // len(_NODES))
        average.accumulate(log_terms, limit=limit, cost=len(_NODES) + CALLS_PER_ROOT, patience=_PATIENCE)
        if not average.tally.failures:
            bound_by_plain_samples(run)
        return average.conclude(proposal=proposal, details=_details(run, points))


def _origins(run: Run, normals: Array, *, is_rare: bool) -> tuple[Array, Array]:
    """Where the lines cross the plane through the origin, with their log weights.

    Some lie further out than plain samples would: where the surface bends towards the origin, rare
    distant lines hold much of the probability.
    """
    wide, share = 1 + is_rare * _WIDENING / math.sqrt(run.dim), _WIDE_SHARE
    origins = run.rng.standard_normal(normals.shape) * np.where(run.rng.random((len(normals), 1)) < share, wide, 1)
    origins -= np.einsum("ij,ij->i", origins, normals)[:, None] * normals
    log_ratio = squared_norms(origins) * (1 - wide**-2) / 2 - (run.dim - 1) * math.log(wide)
    return origins, -np.logaddexp(math.log1p(-share), math.log(share) + log_ratio)


def _cell_starts(origins: Array, owner: np.ndarray, normals: Array, betas: Array) -> Array:
    """Where along each line its own tangent plane becomes the one that is passed furthest."""
    closing = 1 - normals[owner] @ normals.T
    lead = origins @ normals.T - betas + betas[owner, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        starts = np.where(closing > 1e-9, lead / closing, -np.inf).max(axis=1)
    return floats(np.minimum(starts, betas[owner] + _NO_MASS))


def _points_to_sample(method: DesignPointMethod, run: Run) -> list[Point]:
    finder = Finder.of(method, run)
    try:
        with run.capped(run.remaining * 2 // _PARTS):
            is_system, at_origin = has_modes(run)
            if is_system:
                return _points_of_system(method, run)
            points = finder.find(at_origin)
    except RoughMargin:
        raise
    except ConvergenceError as error:
        run.warnings.append(str(error))
        return []
    if omission := finder.omission():
        run.unreliable_reasons.append(f'{omission} Try "auto".')
    return points


def _points_of_system(method: DesignPointMethod, run: Run) -> list[Point]:
    """A mode without a design point may well never fail, and is left to the probes for overlooked regions."""
    searched = search_modes(method, run)
    run.warnings += omissions([mode for mode in searched if not mode.points])
    run.unreliable_reasons += [
        f'{omission} Try "auto".' for omission in omissions([mode for mode in searched if mode.points])
    ]
    return as_points(linear_system(run, searched).solve(run.rng)[2], method.max_points)


def _with_overlooked(run: Run, points: list[Point]) -> tuple[Proposal, bool]:
    """A proposal that also covers regions without a design point, and whether there are any."""
    if points[0].beta <= 0:
        return normals_at(points), False
    proposal, log_guess = normals_at(points), log_sum(special.log_ndtr([-point.beta for point in points]))
    with run.capped(run.remaining // _PARTS):
        centres = overlooked_regions(run, proposal, log_guess)
    return rescued(proposal, centres, log_guess), len(centres) > 0


def _without_points(run: Run) -> Result:
    run.warnings.append("Plain Monte Carlo was used instead.")
    with run.capped(_MOST_PLAIN):
        return MonteCarlo()._run(run)


def _details(run: Run, points: list[Point]) -> DesignPointDetails:
    return DesignPointDetails(describe(run, points))
