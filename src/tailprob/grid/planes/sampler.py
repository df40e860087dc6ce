"""Importance sampling of the wind farms, each sample with Gaussian injections that pass a limit's plane.

u holds the farms in standard normal space. Given u, the chance P_j(u) of passing plane j is exact. So the best density
for u is in proportion to

    phi(u) (P_1(u) + ... + P_J(u))

A mixture is fitted to that, at no power flow. The sum is called the union bound.

A plane is one limit, linearised, and is passed where that limit is violated. Its mass is its probability times a
factor, such as the chance of its outage. A chain is a small set of particles, or points u, that has been carried
towards one plane. A record is a table of measured outputs that takes the place of the farms' distribution.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, Rng, effective_size, floats, log_sum_rows, normalised, squared_norms
from tailprob.engine.density import all_around
from tailprob.engine.estimators.density_fits import tempered
from tailprob.grid.planes.chains import Chains
from tailprob.grid.planes.planes import MOST_CHANCES, Drawn, Planes
from tailprob.grid.planes.rows import RowSampler
from tailprob.grid.wind.farms import Farms
from tailprob.proposals.base import Mixture, Proposal
from tailprob.proposals.clusters import spread_out
from tailprob.proposals.framed import fitted_density
from tailprob.proposals.gaussian import Gaussian, ShiftedNormals
from tailprob.regions.coverage import index_of

# At most this many unit Gaussians start at the chains. More would cover more planes, and make every sample slower.
_MOST_CENTRES = 40
# The Gaussians at the farms' edges together start with this weight, against 1 for those at the chains.
_EDGE_WEIGHT = 0.3
# The mixture is fitted at most this many times.
_MOST_FITS = 4
# Each fit is to this many samples, and a hundred more for each farm.
_FIT_SAMPLES = 4000
# The fits end once this share of their samples is effective.
_GOOD_EFFICIENCY = 0.15
# A particle is a mode by itself if a unit Gaussian at its chain's mean goes so far with less than this chance.
_OUTLIER_CHANCE = 0.001
# About this share of the picks from a pool ignores the union bound, whose table of the farms is not exact.
_BLIND_PICKS = 0.01


class Sampler(NamedTuple):
    """Draws the farms from a fitted density, and the Gaussian injections given that a plane is passed.

    Attributes
    ----------
    farms : Farms
        The wind farms and other injections that are not Gaussian.
    planes : Planes
        The limits.
    proposal : Proposal or None
        The density of the farms' u, or None if there are no farms.
    log_masses : Array
        The log of each plane's probability times its factor.
    efficiency : float
        The effective share of the farms' samples, in the last fit.
    record_cv : float
        The error from the length of a record, which is 0 since none is used.
    """

    farms: Farms
    planes: Planes
    proposal: Proposal | None
    log_masses: Array
    efficiency: float = 1.0
    record_cv: float = 0.0

    @property
    def most_rows(self) -> int:
        """The most samples that should be drawn at one time."""
        return self.planes.batch_limit

    def draw(self, rng: Rng, count: int, pool: int = 1) -> Drawn:
        """Return `count` weighted samples of the injections, each of which passes a plane.

        The farms of each are picked from `pool` candidates. A sample has their point `u` in standard normal space, the
        changes `w` of their outputs in MW, and in `passing` the normal injections and the planes that those pass.
        """
        if self.proposal is None:
            u = np.zeros((count, 0))
            log_weights = np.zeros(count)
        else:
            u, log_weights = self.proposal.draw(rng, count * pool)
            if pool > 1:
                u, log_weights = self._picked_from_pools(rng, u, log_weights, pool)
        w = self.farms.changes(u)
        passing = self.planes.passing(rng, w)
        return Drawn(u, w, log_weights + passing.log_weights, passing)

    def _picked_from_pools(self, rng: Rng, u: Array, log_weights: Array, pool: int) -> tuple[Array, Array]:
        """Pick one of each `pool` rows by its weighted union bound, and return those with corrected log weights.

        u has the candidates as rows, and each `pool` consecutive ones compete for one sample. `log_weights` has their
        log importance weights. Both results have a row for each pool.
        """
        count = len(u) // pool
        log_union_bounds, _ = _log_sums_of_chances(self.farms, self.planes, u)
        log_merits = (log_weights + log_union_bounds).reshape(count, pool)
        log_totals = np.nan_to_num(log_sum_rows(log_merits), neginf=0)
        chances = np.exp(log_merits - log_totals[:, None]) + _BLIND_PICKS / pool
        chances /= chances.sum(axis=1, keepdims=True)
        # Adding Gumbel noise to the log chances makes the largest one a draw by those chances.
        picks = (np.log(chances) + rng.gumbel(size=chances.shape)).argmax(axis=1) + pool * np.arange(count)
        return u[picks], log_weights[picks] - np.log(pool * chances.ravel()[picks])


def sampler_for(rng: Rng, farms: Farms, planes: Planes, chains: Chains, edge_centres: Array) -> Sampler | RowSampler:
    """Return a sampler that is fitted to these planes, or one that draws rows if the farms are a record.

    Unit Gaussians start at the particles of the `chains` that have reached their planes, and at the `edge_centres`,
    which lie beyond the farms' cut-out speeds and the like. Weighted samples then move them, and a density is fitted.

    Parameters
    ----------
    rng : Rng
        The source of random numbers.
    farms : Farms
        The wind farms and other injections that are not Gaussian.
    planes : Planes
        The limits that the samples are to pass.
    chains : Chains
        The chains for those planes. If there are farms with a distribution, at least one must have arrived.
    edge_centres : Array
        Further points u to start Gaussians at, with the shape (edges, farms).
    """
    if farms.is_recorded:
        return RowSampler.of(farms.recorded_changes(), planes)
    if not len(farms):
        return Sampler(farms, planes, proposal=None, log_masses=planes.log_chances(np.zeros((1, 0)))[0])
    first, defensive = _starting_densities(chains.among(chains.arrived), edge_centres, len(farms))
    moved = first
    proposal = Mixture.of([first, defensive], [0.9, 0.1])
    size = _FIT_SAMPLES + 100 * len(farms)
    efficiency = 0.0
    log_masses = np.full(len(planes), -np.inf)
    for fit_number in range(_MOST_FITS):
        u, log_weights = proposal.draw(rng, size)
        log_union_bounds, log_masses = _log_sums_of_chances(farms, planes, u, log_weights - math.log(size))
        log_terms = log_weights + log_union_bounds
        if log_terms.max() == -np.inf:
            continue
        efficiency = effective_size(normalised(log_terms)) / size
        moved = _expectation_maximisation_step(moved, u, normalised(log_terms), first.weights)
        fitted = fitted_density(rng, Gaussian.isotropic(np.zeros(len(farms))), u, tempered(log_terms))
        # The first Gaussians and the defensive density keep a share, in case the fit has lost a region.
        proposal = Mixture.of([fitted, moved, first, defensive], [0.5, 0.35, 0.1, 0.05])
        if fit_number > 0 and efficiency > _GOOD_EFFICIENCY:
            break
    return Sampler(farms, planes, proposal=proposal, log_masses=log_masses, efficiency=efficiency)


def _starting_densities(chains: Chains, edge_centres: Array, dim: int) -> tuple[ShiftedNormals, Proposal]:
    """Return unit Gaussians at the chains' modes and the edge centres, and a wide density about the origin.

    `dim` is the number of farms.
    """
    modes, log_masses = _modes(chains)
    chosen = spread_out(modes, merit=log_masses, count=_MOST_CENTRES, gap=1.0)
    edge_weights = np.full(len(edge_centres), _EDGE_WEIGHT / max(len(edge_centres), 1))
    # The cube roots of the masses give the lesser modes a larger share, since the masses are rough.
    weights = np.append(normalised(log_masses[chosen] / 3), edge_weights)
    gaussians = ShiftedNormals(np.vstack([modes[chosen], edge_centres]), weights / weights.sum())
    log_rough_probability = -squared_norms(modes[chosen]).min() / 2 - 2
    return gaussians, all_around(dim, index_of(log_rough_probability))


def _modes(chains: Chains) -> tuple[Array, Array]:
    """Return the mean of each chain, and any particles that lie far from it, as rows with their log masses."""
    _, particles, dim = chains.u.shape
    means = chains.u.mean(axis=1)
    is_outlier = np.square(chains.u - means[:, None]).sum(axis=2) > special.chdtri(dim, _OUTLIER_CHANCE)
    outlier_log_masses = chains.log_masses[np.nonzero(is_outlier)[0]] - math.log(particles)
    return np.vstack([means, chains.u[is_outlier]]), np.append(chains.log_masses, outlier_log_masses)


def _expectation_maximisation_step(
    mixture: ShiftedNormals, u: Array, weights: Array, first_weights: Array
) -> ShiftedNormals:
    """Return the mixture of unit Gaussians after one EM step on these weighted samples.

    A centre that few samples speak for moves only part of the way. A fifth of the weight keeps to `first_weights`.

    u has a sample in each row, and their `weights` add up to 1. `first_weights` has the weight that each Gaussian of
    the `mixture` had before any step.
    """
    log_joint = u @ mixture.centres.T + np.log(mixture.weights) - squared_norms(mixture.centres) / 2
    responsibilities = np.exp(log_joint - log_sum_rows(log_joint)[:, None]) * weights[:, None]
    shares = np.maximum(responsibilities.sum(axis=0), 1e-100)
    effective_sizes = shares**2 / np.maximum(np.square(responsibilities).sum(axis=0), 1e-200)
    step_shares = np.where(shares > 1e-100, effective_sizes / (effective_sizes + u.shape[1]), 0.0)
    means = responsibilities.T @ u / shares[:, None]
    centres = mixture.centres + step_shares[:, None] * (means - mixture.centres)
    return ShiftedNormals(floats(centres), floats(0.8 * shares / shares.sum() + 0.2 * first_weights))


def _log_sums_of_chances(
    farms: Farms, planes: Planes, u: Array, log_weights: Array | None = None
) -> tuple[Array, Array]:
    """Return the log union bound at each row of u, and the log of each plane's weighted sum of chances over the rows.

    Without `log_weights`, the second array is not computed, and holds minus infinity.
    """
    by_row = []
    by_plane = [np.full(len(planes), -np.inf)]
    for rows in np.array_split(np.arange(len(u)), 1 + len(u) * len(planes) // MOST_CHANCES):
        log_chances = planes.log_chances(farms.rough_changes(farms.scores(u[rows])))
        by_row.append(log_sum_rows(log_chances))
        if log_weights is not None:
            by_plane.append(log_sum_rows(log_chances.T + log_weights[rows]))
    return np.concatenate(by_row), log_sum_rows(np.column_stack(by_plane))
