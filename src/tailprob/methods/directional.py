"""Directional sampling: exact integrals along random lines through the origin."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from tailprob.basics import checks
from tailprob.basics.arrays import Array, floats, unit_rows
from tailprob.methods.base import Method
from tailprob.problems.unions.halfspaces import HalfSpaces
from tailprob.result import Result
from tailprob.sampling.average import Average
from tailprob.sampling.importance import batch_limit, bound_by_plain_samples
from tailprob.sampling.lines import CALLS_PER_ROOT, failing_stretches
from tailprob.sampling.radial import log_beyond, log_difference
from tailprob.sampling.run import Run

_PILOT_LINES = 32


@dataclass(frozen=True, kw_only=True)
class DirectionalSampling(Method):
    """For few dimensions. g is read every `spacing` standard deviations along a line.

    Half-spaces are met in closed form (Owen et al., equation 12), at one call a line.
    """

    name = "directional"
    spacing: float = 1.0

    def __post_init__(self) -> None:
        checks.positive("spacing", self.spacing)

    def _run(self, run: Run) -> Result:
        average = Average(run, min_samples=max(96, min(16 * run.dim, 2000)), undecided=None)
        run.announce("sampling")
        if isinstance(problem := run.problem, HalfSpaces):
            limit = batch_limit(max(run.dim, len(problem.distances)))
            average.accumulate(lambda count: _closed_form(run, problem, count), limit=limit)
            if average.tally.log_mean + 4 * average.tally.cv < problem.log_probabilities.max():
                run.unreliable_reasons.append('The estimate is under the largest single probability. Use "aloe".')
        else:
            nodes = self._nodes(run)
            limit, cost = max(4, batch_limit(run.dim) // (2 * len(nodes))), 2 * (len(nodes) + CALLS_PER_ROOT)
            average.accumulate(lambda count: _searched(average, nodes, count), limit=limit, cost=cost, patience=1000)
        if run.noise_complaint:
            run.unreliable_reasons.append(
                'A noisy model has no roots along a line that can be trusted. Use "auto" or "subset".'
            )
        if not average.tally.failures:
            bound_by_plain_samples(run)
        return average.conclude()

    def _nodes(self, run: Run) -> Array:
        """Radii out to where the mass beyond is negligible beside what a pilot finds."""
        inner = math.sqrt(2 * special.gammaincinv(run.dim / 2, 1e-12))
        radii = np.arange(inner, math.sqrt(run.dim) + 40, self.spacing)
        tails = log_beyond(radii, run.dim)
        for log_tail in (-20, -60, -250):
            nodes = radii[: int((tails > log_tail).sum()) + 1]
            if 8 * _PILOT_LINES * len(nodes) > run.remaining:
                break
            directions = unit_rows(run.rng.standard_normal((_PILOT_LINES, run.dim)))
            values = run.explore((directions[:, None] * nodes[:, None]).reshape(-1, run.dim))
            shares = (values <= 0).reshape(_PILOT_LINES, -1).mean(axis=0)
            if shares.any():
                log_guess = (np.log(shares[shares > 0]) + tails[: len(nodes)][shares > 0]).max()
                return floats(radii[: int((tails > log_guess - 9).sum()) + 1])
        with run.capped(run.remaining // 4):
            bound_by_plain_samples(run)  # while there is budget left for it
        return floats(nodes)


def _both_ways(run: Run, count: int) -> Array:
    directions = unit_rows(run.rng.standard_normal((count, run.dim)))
    return np.vstack([directions, -directions])


def _mean_of_pairs(logs: Array) -> Array:
    return floats(np.logaddexp(*np.split(logs, 2)) - math.log(2))


def _searched(average: Average, nodes: Array, count: int) -> Array:
    run = average.run
    rays = _both_ways(run, count)
    # Shifted at random, so that a thin region between two nodes is not missed by every line alike.
    radii = nodes + (nodes[1] - nodes[0]) * run.rng.random((len(rays), 1)) * (np.arange(len(nodes)) > 0)
    lines = failing_stretches(run.g, 0 * rays, rays, radii, lambda r: log_beyond(r, run.dim), np.zeros(len(rays)))
    lines.tell_modes(average, lines.log_failing_mass - math.log(2), np.arange(len(rays)) % count)
    return _mean_of_pairs(lines.log_failing_mass)


def _closed_form(run: Run, problem: HalfSpaces, count: int) -> Array:
    run.charge(count)
    rates, distances = _both_ways(run, count) @ problem.unit_normals.T, problem.distances
    with np.errstate(divide="ignore", invalid="ignore"):
        radii = distances / rates
    # A ray is safe from where it has left the half-spaces around the origin to where it enters one.
    leaves = np.where(distances > 0, 0, np.where(rates < 0, radii, np.inf)).max(axis=1)
    enters = np.where((distances > 0) & (rates > 0), radii, np.inf).min(axis=1)
    near = log_difference(np.zeros(len(rates)), log_beyond(leaves, run.dim))
    return _mean_of_pairs(np.where(leaves < enters, np.logaddexp(near, log_beyond(enters, run.dim)), 0))
