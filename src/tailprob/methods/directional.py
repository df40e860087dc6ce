"""Directional sampling: exact integrals along random lines through the origin of standard normal space.

The length of a standard normal vector u has a chi distribution, whatever its direction. So once it is known where a ray
from the origin fails, the probability of failure along it is exact. The estimate is its mean over random directions.
Each line is a pair of opposite rays.

Failure is g <= 0, for the limit state g. The `run` calls g within a budget, and holds the random generator. The nodes
are the radii at which g is read along a ray. A term is one line's probability of failure.
"""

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

# A pilot of this many rays shows how far out failure lies. More would cost calls that the estimate cannot use.
_PILOT_RAYS = 32
# The pilots reach out to radii with these log probabilities beyond them, in turn, until one meets a failure.
_PILOT_LOG_TAILS = (-20, -60, -250)
# The rays end where the log probability beyond them is this much under the pilot's guess.
_LOG_NEGLIGIBLE_TAIL = 9
# The first node is at the radius that has this probability within it.
_INNER_MASS = 1e-12
# The run gives up after this many lines without a failure.
_PATIENCE = 1000


@dataclass(frozen=True, kw_only=True)
class DirectionalSampling(Method):
    """Directional sampling: exact integrals along random lines through the medians. It suits few inputs.

    The limit state is read at even steps along each line, and every change of sign is refined. `HalfSpaces` are met in
    closed form (Owen et al. 2019, equation 12), at one call a line.

    Parameters
    ----------
    spacing : float, default 1.0
        The step along a line, in standard deviations. A smaller one finds thinner failure regions, and costs more.

    Raises
    ------
    InputError
        If `spacing` is not positive.
    """

    name = "directional"
    spacing: float = 1.0

    def __post_init__(self) -> None:
        checks.positive("spacing", self.spacing)

    def _run(self, run: Run) -> Result:
        """Return the mean probability of failure along random lines, once the target cv or the budget is reached."""
        # The error is first judged after 16 lines for each input, but no fewer than 96 and no more than 2,000.
        average = Average(run, min_samples=max(96, min(16 * run.dim, 2000)), undecided=None)
        run.announce("sampling")
        problem = run.problem
        if isinstance(problem, HalfSpaces):
            limit = batch_limit(max(run.dim, len(problem.distances)))
            average.accumulate(lambda count: _log_terms_of_half_spaces(run, problem, count), limit=limit)
            if average.tally.log_mean + 4 * average.tally.cv < problem.log_probabilities.max():
                run.unreliable_reasons.append('The estimate is under the largest single probability. Use "aloe".')
        else:
            nodes = self._choose_nodes(run)
            limit = max(4, batch_limit(run.dim) // (2 * len(nodes)))
            # Each of a line's two rays takes a call at each node, and a few more to refine a root.
            calls_per_line = 2 * (len(nodes) + CALLS_PER_ROOT)
            average.accumulate(
                lambda count: _log_terms_by_roots(average, nodes, count),
                limit=limit,
                cost=calls_per_line,
                patience=_PATIENCE,
            )
        # This is set once g has proved noisy.
        if run.noise_complaint:
            run.unreliable_reasons.append(
                'A noisy model has no roots along a line that can be trusted. Use "auto" or "subset".'
            )
        if not average.tally.failures:
            bound_by_plain_samples(run)
        return average.conclude()

    def _choose_nodes(self, run: Run) -> Array:
        """Return the radii at which g is read, out to where the mass beyond is negligible beside what a pilot finds.

        The pilots are charged to the run. If none meets a failure, plain samples are spent on an upper bound too.
        """
        innermost = math.sqrt(2 * special.gammaincinv(run.dim / 2, _INNER_MASS))
        radii = np.arange(innermost, math.sqrt(run.dim) + 40, self.spacing)
        log_tails = log_beyond(radii, run.dim)

        def radii_out_to(log_tail: float) -> Array:
            return floats(radii[: int((log_tails > log_tail).sum()) + 1])

        for log_tail in _PILOT_LOG_TAILS:
            nodes = radii_out_to(log_tail)
            # A pilot may take an eighth of the calls that are left.
            if 8 * _PILOT_RAYS * len(nodes) > run.remaining:
                break
            directions = unit_rows(run.rng.standard_normal((_PILOT_RAYS, run.dim)))
            g = run.explore((directions[:, None] * nodes[:, None]).reshape(-1, run.dim))
            failing_shares = (g <= 0).reshape(_PILOT_RAYS, -1).mean(axis=0)
            has_failures = failing_shares > 0
            if has_failures.any():
                log_guess = (np.log(failing_shares[has_failures]) + log_tails[: len(nodes)][has_failures]).max()
                return radii_out_to(log_guess - _LOG_NEGLIGIBLE_TAIL)
        # No pilot met a failure, so an upper bound is secured while there is budget left for it.
        with run.capped(run.remaining // 4):
            bound_by_plain_samples(run)
        return nodes


def _opposite_rays(run: Run, count: int) -> Array:
    """Return `count` random unit vectors as rows, followed by their negatives."""
    directions = unit_rows(run.rng.standard_normal((count, run.dim)))
    return np.vstack([directions, -directions])


def _log_mean_of_opposites(log_masses: Array) -> Array:
    """Return each line's log probability, from the rays' `log_masses` in the order of `_opposite_rays`."""
    return floats(np.logaddexp(*np.split(log_masses, 2)) - math.log(2))


def _log_terms_by_roots(average: Average, nodes: Array, count: int) -> Array:
    """Return the log probability of failure along `count` random lines, on which g is read at the radii `nodes`.

    `average` is the running mean of these terms. Its run is charged, and it is told which failure modes the lines met.
    """
    run = average.run
    rays = _opposite_rays(run, count)
    # All nodes but the first are shifted at random, so that a thin region between two is not missed by every line.
    shifts = (nodes[1] - nodes[0]) * run.rng.random((len(rays), 1))
    radii = nodes + shifts * (np.arange(len(nodes)) > 0)
    stretches = failing_stretches(
        run.g,
        origins=0 * rays,
        directions=rays,
        nodes=radii,
        log_beyond=lambda r: log_beyond(r, run.dim),
        starts=np.zeros(len(rays)),
    )
    line_of_ray = np.arange(len(rays)) % count
    stretches.tell_modes(average, stretches.log_failing_mass - math.log(2), line_of_ray)
    return _log_mean_of_opposites(stretches.log_failing_mass)


def _log_terms_of_half_spaces(run: Run, problem: HalfSpaces, count: int) -> Array:
    """Return the log probability of a union of half-spaces along `count` random lines, in closed form."""
    run.charge(count)
    cosines = _opposite_rays(run, count) @ problem.unit_normals.T
    distances = problem.distances
    with np.errstate(divide="ignore", invalid="ignore"):
        crossing_radii = distances / cosines
    # A ray is safe from where it has left the half-spaces that hold the origin, to where it enters another.
    exit_radii = np.where(cosines < 0, crossing_radii, np.inf)
    safe_from = np.where(distances > 0, 0, exit_radii).max(axis=1)
    safe_to = np.where((distances > 0) & (cosines > 0), crossing_radii, np.inf).min(axis=1)
    log_inner_mass = log_difference(np.zeros(len(cosines)), log_beyond(safe_from, run.dim))
    log_failing_mass = np.logaddexp(log_inner_mass, log_beyond(safe_to, run.dim))
    return _log_mean_of_opposites(np.where(safe_from < safe_to, log_failing_mass, 0))
