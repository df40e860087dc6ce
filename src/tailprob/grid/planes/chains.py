"""Finding the outputs of the wind farms at which each limit's plane is likeliest to be passed.

An output is bounded, flat in places, and may drop in a storm, so no slope can be trusted to lead there. Instead a chain
of a few particles, which are points u of the farms in standard normal space, descends to each plane level by level. The
particles show where to sample, and are never the result.

An edge of a farm is a place far out where its output moves again after a flat stretch, as at its cut-out speed.

A plane is a limit whose margin, the room left to it, is linear in the Gaussian injections and in the farms' MW, or
curved in the latter. It is passed where the margin is negative. Its blur is the sd of an error on that margin, and its
mass is its probability times a factor, such as the chance of its outage. A `floor` is the mass under which a descent is
given up. Wide samples are weighted samples of the farms with a larger spread than usual.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, Indices, Rng, floats, log_sum
from tailprob.grid.planes.descent import PARTICLES, Chains, Floor, descend
from tailprob.grid.planes.planes import Planes, log_passing
from tailprob.grid.planes.wide_samples import WideSamples
from tailprob.grid.wind.farms import Farms

__all__ = ["Chains", "Floor", "Scout", "rough_changes_at"]

# A curved plane needs no descent if this many effective wide samples pass it.
_ENOUGH_SAMPLES = 10
# A blur may raise a curved plane's probability by at most this factor.
_MOST_BLUR_GAIN = 3
# A depth is halved at most this many times to meet that.
_MOST_HALVINGS = 12


class Scout:
    """Finds chains of particles for any planes, among one set of farms.

    Attributes
    ----------
    edge_centres : Array
        A typical u just beyond each edge of the farms, with the shape (edges, farms).
    """

    def __init__(self, rng: Rng, farms: Farms) -> None:
        self._rng = rng
        self._farms = farms
        self.edge_centres = np.zeros((0, len(farms)))
        # These are particles that lie beyond some edge, as rows, and the log of the mass that each stands for.
        self._beyond_edges: tuple[Array, Array] | None = None
        edges = farms.edges()
        if edges:
            # A point is past an edge if that farm's normal score, times the sign, is over the edge's score.
            self._edge_farms, self._edge_signs, self._edge_scores = (np.array(column) for column in zip(*edges))
            self._descend_to_edges()

    def chains(self, planes: Planes, floor: Floor) -> Chains:
        """Return at least one chain for each plane. A descent ends once its probability is under the `floor`.

        A curved plane gets a chain from wide samples, and needs no descent if enough of those pass it.

        The result's `planes` gives the row of each chain's plane. Planes without `features` are flat, and all get
        descents.
        """
        if planes.features is None:
            return self._descents(planes, floor)
        passing = self._wide_samples.passing(planes, particles=PARTICLES)
        matters = passing.log_masses > floor.log_mass
        count = len(planes)
        sampled = Chains(
            planes=np.arange(count),
            u=passing.u,
            log_masses=passing.log_masses,
            levels=np.zeros(count),
            is_stuck=np.zeros(count, bool),
        )
        sampled = sampled.among(matters)
        unsettled = np.flatnonzero(~matters | (passing.effective_sizes < _ENOUGH_SAMPLES))
        if not len(unsettled):
            return sampled
        descents = self._descents(planes[unsettled], floor)
        return sampled.followed_by(descents._replace(planes=unsettled[descents.planes]))

    def limited_depths(self, planes: Planes, depths: Array) -> Array:
        """Return the `depths`, each halved until a blur of that size no more than triples a curved plane's probability.

        A depth is how far a typical violation passes its plane. A rare state of the farms may pass a limit by far more
        than the usual states fall short of it, and a blur that large would let those count as violations too.
        """
        if planes.features is None:
            return depths
        passing = self._wide_samples.passing(planes, particles=1)
        depths = depths.copy()
        rows = np.flatnonzero(passing.effective_sizes >= _ENOUGH_SAMPLES)
        for _ in range(_MOST_HALVINGS):
            if not len(rows):
                break
            blurred = replace(planes[rows], blurs=np.hypot(planes.blurs[rows], depths[rows]))
            blurred_log_masses = self._wide_samples.passing(blurred, particles=1).log_masses
            rows = rows[blurred_log_masses > passing.log_masses[rows] + math.log(_MOST_BLUR_GAIN)]
            depths[rows] /= 2
        return depths

    @cached_property
    def _wide_samples(self) -> WideSamples:
        """The wide samples, which are drawn when a curved plane first needs them."""
        return WideSamples(self._rng, self._farms)

    def _descend_to_edges(self) -> None:
        """Carry one chain beyond each edge, and set `edge_centres` and the particles that later descents start from."""
        count = len(self._edge_scores)

        def distances_to_edge(u: Array, edges: Indices) -> Array:
            return floats(-self._distances_past_edges(u)[np.arange(len(edges)), :, edges])

        starts = self._plain_particles(count)
        chains = descend(
            self._rng,
            starts,
            margins_of=distances_to_edge,
            sds=np.zeros(count),
            log_starts=np.zeros(count),
            floor=Floor(),
        )
        self.edge_centres = chains.u.mean(axis=1)
        u = chains.u.reshape(-1, len(self._farms))
        log_masses = (special.log_ndtr(-self._edge_scores) - math.log(PARTICLES)).repeat(PARTICLES)
        # A particle that is beyond several edges could have come from any of their chains.
        edges_passed = np.maximum((self._distances_past_edges(u) >= 0).sum(axis=1), 1)
        self._beyond_edges = u, log_masses - np.log(edges_passed)

    def _descents(self, planes: Planes, floor: Floor) -> Chains:
        """Return a chain for each plane from plain samples of the farms, and one from beyond any edges."""
        farms = self._farms
        if not len(farms):
            return _chains_without_farms(planes, floor)

        def margins(u: Array, chains: Indices) -> Array:
            return planes.particle_margins(rough_changes_at(farms, u), chains)

        usual = descend(
            self._rng,
            self._plain_particles(len(planes)),
            margins_of=margins,
            sds=planes.sds,
            log_starts=planes.log_factors,
            floor=floor,
        )
        if self._beyond_edges is None:
            return usual

        def margins_beyond_edges(u: Array, chains: Indices) -> Array:
            return np.where(self._distances_past_edges(u).max(axis=2) >= 0, margins(u, chains), np.inf)

        # Each plane starts from the particles that are nearest to it, since only some of the farms' edges help it.
        u, log_masses = self._beyond_edges
        first_margins = planes.margins(rough_changes_at(farms, u)).T
        nearest = np.argsort(first_margins - 1e-9 * log_masses, axis=1)[:, :PARTICLES]
        log_picked_share = math.log(PARTICLES / len(u))
        log_floor = floor.given(usual.log_masses, usual.arrived)
        lower_floor = Floor(log_mass=log_floor + log_picked_share, log_share=floor.log_share + log_picked_share)
        log_starts = planes.log_factors + log_sum(log_masses)
        beyond = descend(
            self._rng,
            u[nearest],
            margins_of=margins_beyond_edges,
            sds=planes.sds,
            log_starts=log_starts,
            floor=lower_floor,
        )
        return usual.followed_by(beyond)

    def _plain_particles(self, count: int) -> Array:
        """Return standard normal particles for `count` chains."""
        return self._rng.standard_normal((count, PARTICLES, len(self._farms)))

    def _distances_past_edges(self, u: Array) -> Array:
        """Return how far points u, with the shape (..., farms), lie past each edge in normal scores: (..., edges)."""
        scores = self._farms.scores(u.reshape(-1, u.shape[-1])).reshape(u.shape)
        return floats(scores[..., self._edge_farms] * self._edge_signs - self._edge_scores)


def rough_changes_at(farms: Farms, u: Array) -> Array:
    """Return the changes of the farms' MW at points u with the shape (..., farms), from their fast, rough table."""
    rows = u.reshape(math.prod(u.shape[:-1]), len(farms))
    return farms.rough_changes(farms.scores(rows)).reshape(u.shape)


def _chains_without_farms(planes: Planes, floor: Floor) -> Chains:
    """Return chains with empty particles and exact masses. A plane under the floor stops at the level that meets it."""
    count = len(planes)
    log_floor_chances = np.clip(floor.log_mass - np.maximum(planes.log_factors, -1e3), -700, -1e-3)
    floor_scores = -special.ndtri_exp(log_floor_chances)
    levels = np.maximum(planes.gaps - floor_scores * planes.sds, 0)
    log_masses = log_passing(planes.gaps - levels, planes.sds) + planes.log_factors
    return Chains(
        planes=np.arange(count),
        u=np.zeros((count, PARTICLES, 0)),
        log_masses=log_masses,
        levels=levels,
        is_stuck=np.zeros(count, bool),
    )
