"""Samples of the farms where the planes are passed, each with normals that pass one."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, Rng, effective_size, floats, log_sum_rows, normalised, squared_norms
from tailprob.engine.density import all_around
from tailprob.engine.estimators.density_fits import tempered
from tailprob.grid.planes.chains import Chains
from tailprob.grid.planes.planes import Drawn, Planes
from tailprob.grid.planes.rows import RowSampler
from tailprob.grid.wind.farms import Farms
from tailprob.proposals.base import Mixture, Proposal
from tailprob.proposals.clusters import spread_out
from tailprob.proposals.framed import fitted_density
from tailprob.proposals.gaussian import Gaussian, ShiftedNormals
from tailprob.regions.coverage import index_of

_MOST_CENTRES, _REFITS, _POOL = 40, 4, 4000
_APART = 0.001  # the chance that a unit Gaussian gives a particle that counts as apart
_MOST_CHANCES = 2**22  # of a plane in a sample, at one time


class Sampler(NamedTuple):
    """`log_masses` are each plane's probability times its factor, and `efficiency` is the farms' samples' own."""

    farms: Farms
    planes: Planes
    proposal: Proposal | None
    log_masses: Array
    efficiency: float = 1.0
    record_cv: float = 0.0

    @property
    def most_rows(self) -> int:
        return max(_MOST_CHANCES // max(len(self.planes), self.planes.by_normals.shape[1], len(self.farms)), 16)

    def draw(self, rng: Rng, count: int, pool: int = 1) -> Drawn:
        """The farms of each sample are picked from a `pool` of its own, and its weight undoes the pick."""
        u, log_weights = np.zeros((count, 0)), np.zeros(count)
        if self.proposal is not None:
            u, log_weights = self.proposal.draw(rng, count * pool)
        if self.proposal is not None and pool > 1:
            merits = (log_weights + _log_unions(self.farms, self.planes, u)[0]).reshape(count, pool)
            # The table is not exact, so every candidate keeps some chance.
            totals = np.nan_to_num(log_sum_rows(merits), neginf=0)
            chances = np.exp(merits - totals[:, None]) + 0.01 / pool
            chances /= chances.sum(axis=1, keepdims=True)
            picks = (np.log(chances) + rng.gumbel(size=chances.shape)).argmax(axis=1) + pool * np.arange(count)
            u, log_weights = u[picks], log_weights[picks] - np.log(pool * chances.ravel()[picks])
        passing = self.planes.passing(rng, w := self.farms.changes(u))
        return Drawn(u, w, log_weights + passing.log_weights, passing)


def sampler_for(rng: Rng, farms: Farms, planes: Planes, chains: Chains, edge_centres: Array) -> Sampler | RowSampler:
    """Unit Gaussians start at the chains that have arrived and at the farms' edges. Their samples then move them."""
    if farms.is_recorded:
        return RowSampler.of(farms.recorded_changes(), planes)
    if not len(farms):
        return Sampler(farms, planes, None, planes.log_chances(np.zeros((1, 0)))[0])
    chains = chains.among(chains.arrived)
    means, log_sizes = _modes(chains)
    chosen = spread_out(means, log_sizes, _MOST_CENTRES, 1.0)
    centres = np.vstack([means[chosen], edge_centres])
    floor = np.append(normalised(log_sizes[chosen] / 3), np.full(len(edge_centres), 0.3 / max(len(edge_centres), 1)))
    first = normals = ShiftedNormals(centres, floor / floor.sum())
    around = all_around(len(farms), index_of(-squared_norms(means[chosen]).min() / 2 - 2))
    proposal, efficiency = Mixture.of([normals, around], [0.9, 0.1]), 0.0
    log_masses = np.full(len(planes), -np.inf)
    for turn in range(_REFITS):
        u, log_weights = proposal.draw(rng, size := _POOL + 100 * len(farms))
        log_unions, log_masses = _log_unions(farms, planes, u, log_weights - math.log(size))
        if (logs := log_weights + log_unions).max() == -np.inf:
            continue
        efficiency, weights = effective_size(normalised(logs)) / size, tempered(logs)
        normals = _moved(normals, u, normalised(logs), first.weights)
        fit = fitted_density(rng, Gaussian.isotropic(np.zeros(len(farms))), u, weights)
        proposal = Mixture.of([fit, normals, first, around], [0.5, 0.35, 0.1, 0.05])
        if turn and efficiency > 0.15:
            break
    return Sampler(farms, planes, proposal, log_masses, efficiency)


def _modes(chains: Chains) -> tuple[Array, Array]:
    """Each chain's mean with its mass. Particles much further from it than a unit Gaussian's are modes of their own."""
    means, (_, particles, dim) = chains.u.mean(axis=1), chains.u.shape
    is_apart = np.square(chains.u - means[:, None]).sum(axis=2) > special.chdtri(dim, _APART)
    log_masses = chains.log_masses[np.nonzero(is_apart)[0]] - math.log(particles)
    return np.vstack([means, chains.u[is_apart]]), np.append(chains.log_masses, log_masses)


def _moved(normals: ShiftedNormals, u: Array, weights: Array, floor: Array) -> ShiftedNormals:
    """One step of expectation and maximisation. A centre that few samples speak for moves only part of the way."""
    logs = u @ normals.centres.T + np.log(normals.weights) - squared_norms(normals.centres) / 2
    parts = np.exp(logs - log_sum_rows(logs)[:, None]) * weights[:, None]
    shares = np.maximum(parts.sum(axis=0), 1e-100)
    sizes = shares**2 / np.maximum(np.square(parts).sum(axis=0), 1e-200)
    trust = (sizes / (sizes + u.shape[1]) * (shares > 1e-100))[:, None]
    centres = normals.centres + trust * (parts.T @ u / shares[:, None] - normals.centres)
    return ShiftedNormals(floats(centres), floats(0.8 * shares / shares.sum() + 0.2 * floor))


def _log_unions(farms: Farms, planes: Planes, u: Array, log_weights: Array | None = None) -> tuple[Array, Array]:
    """The sum of all planes' chances at each point, and each plane's weighted sum over the points."""
    unions, masses = [], [np.full(len(planes), -np.inf)]
    for rows in np.array_split(np.arange(len(u)), 1 + len(u) * len(planes) // _MOST_CHANCES):
        logs = planes.log_chances(farms.rough_changes(farms.scores(u[rows])))
        unions.append(log_sum_rows(logs))
        if log_weights is not None:
            masses.append(log_sum_rows(logs.T + log_weights[rows]))
    return np.concatenate(unions), log_sum_rows(np.column_stack(masses))
