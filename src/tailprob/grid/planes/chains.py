"""Where each plane is likeliest to be passed, by a few particles that descend to it level by level.

An output is bounded, flat in places, and may drop in a storm, so no slope can be trusted to lead there. The particles
show where to sample, and are never the result.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, Indices, Mask, Rng, floats, log_sum, log_sum_rows
from tailprob.grid.planes.planes import Planes, log_passing
from tailprob.grid.planes.wide_samples import WideSamples
from tailprob.grid.wind.farms import Farms

PARTICLES = 32
_KEPT, _MOVES, _ACCEPTED = 0.3, 3, 0.35  # the effective share that passes a level; the moves after it; and their aim
_LEAST_MASS = 0.01  # that passes a level, so that a chain stops near its floor
_MOST_LEVELS, _PATIENCE = 200, 5  # the second counts levels in a row on a flat stretch
_MOST_HALVINGS = 12
_ENOUGH_SAMPLES = 10  # effective ones among the wide samples, which then need no descent beside them

Margins = Callable[[Array, Indices], Array]  # of particles with the shape (chain, particle, farm), for these chains


class Chains(NamedTuple):
    """Each belongs to one of the `planes`, and holds about exp(`log_masses`) of the probability.

    The mass of one that has not `arrived` is a bound. It was dropped as negligible, unless it `is_stuck`.
    Its level is then the margin that was left.
    """

    planes: Indices
    u: Array
    log_masses: Array
    levels: Array
    is_stuck: Mask

    @property
    def arrived(self) -> Mask:
        return self.levels <= 0

    def among(self, rows: Indices | Mask) -> "Chains":
        return Chains._make(part[rows] for part in self)


class Floor(NamedTuple):
    """A chain is dropped under exp(`log_mass`), or under exp(`log_share`) of another that has arrived."""

    log_mass: float = -math.inf
    log_share: float = -math.inf


class Scout:
    def __init__(self, rng: Rng, farms: Farms) -> None:
        self._rng, self._farms, self.edge_centres = rng, farms, np.zeros((0, len(farms)))
        self._beyond: tuple[Array, Array] | None = None
        if edges := farms.edges():
            self._owners, self._sides, self._scores = (np.array(own) for own in zip(*edges))

            def to_edge(u: Array, chains: Indices) -> Array:
                return floats(-self._past_edges(u)[np.arange(len(chains)), :, chains])

            found = _descended(
                rng, self._start(len(edges)), to_edge, np.zeros(len(edges)), np.zeros(len(edges)), Floor()
            )
            self.edge_centres, u = found.u.mean(axis=1), found.u.reshape(-1, len(farms))
            counts = np.maximum((self._past_edges(u) >= 0).sum(axis=1), 1)
            self._beyond = u, (special.log_ndtr(-self._scores) - math.log(PARTICLES)).repeat(PARTICLES) - np.log(counts)

    def chains(self, planes: Planes, floor: Floor) -> Chains:
        """At least one for each plane. A curved one has it from wide samples, if enough of those pass the plane."""
        if planes.features is None:
            return self._descents(planes, floor)
        passed = self._wide_samples.passed(planes, PARTICLES)
        matters, none = passed.log_masses > floor.log_mass, np.zeros(len(planes))
        sampled = Chains(np.arange(len(planes)), passed.u, passed.log_masses, none, none > 0).among(matters)
        if not len(rest := np.flatnonzero(~matters | (passed.effective_sizes < _ENOUGH_SAMPLES))):
            return sampled
        descents = self._descents(planes[rest], floor)
        return Chains._make(map(np.concatenate, zip(sampled, descents._replace(planes=rest[descents.planes]))))

    def limited_depths(self, planes: Planes, depths: Array) -> Array:
        """The `depths`, each halved until a blur of that size no more than triples a curved plane's probability.

        A rare state may pass a limit by far more than the usual states fall short of it.
        """
        if planes.features is None:
            return depths
        passed = self._wide_samples.passed(planes, 1)
        depths, rows = depths.copy(), np.flatnonzero(passed.effective_sizes >= _ENOUGH_SAMPLES)
        for _ in range(_MOST_HALVINGS):
            if not len(rows):
                break
            blurred = replace(planes[rows], blurs=np.hypot(planes.blurs[rows], depths[rows]))
            rows = rows[self._wide_samples.passed(blurred, 1).log_masses > passed.log_masses[rows] + math.log(3)]
            depths[rows] /= 2
        return depths

    @cached_property
    def _wide_samples(self) -> WideSamples:
        return WideSamples(self._rng, self._farms)

    def _descents(self, planes: Planes, floor: Floor) -> Chains:
        """One for each plane from the medians, and one from beyond the farms' edges."""
        count, farms = len(planes), self._farms
        if not len(farms):
            scores = -special.ndtri_exp(np.clip(floor.log_mass - np.maximum(planes.log_factors, -1e3), -700, -1e-3))
            levels = np.maximum(planes.gaps - scores * planes.sds, 0)
            logs = log_passing(planes.gaps - levels, planes.sds) + planes.log_factors
            return Chains(np.arange(count), np.zeros((count, PARTICLES, 0)), logs, levels, np.zeros(count, bool))

        def margins(u: Array, chains: Indices) -> Array:
            w = farms.rough_changes(farms.scores(u.reshape(-1, len(farms)))).reshape(u.shape)
            return planes.particle_margins(w, chains)

        usual = _descended(self._rng, self._start(count), margins, planes.sds, planes.log_factors, floor)
        if self._beyond is None:
            return usual
        u, logs = self._beyond
        first = planes.margins(farms.rough_changes(farms.scores(u))).T
        # Each plane starts from the particles that are nearest to it, since only some of the farms' edges help it.
        best = np.argsort(first - 1e-9 * logs, axis=1)[:, :PARTICLES]

        def margins_beyond(u: Array, chains: Indices) -> Array:
            return np.where(self._past_edges(u).max(axis=2) >= 0, margins(u, chains), np.inf)

        log_mass = max(floor.log_mass, usual.log_masses.max(initial=-np.inf, where=usual.arrived) + floor.log_share)
        floor = Floor(*(own + math.log(PARTICLES / len(u)) for own in (log_mass, floor.log_share)))
        beyond = _descended(self._rng, u[best], margins_beyond, planes.sds, planes.log_factors + log_sum(logs), floor)
        return Chains._make(map(np.concatenate, zip(usual, beyond)))

    def _start(self, count: int) -> Array:
        return self._rng.standard_normal((count, PARTICLES, len(self._farms)))

    def _past_edges(self, u: Array) -> Array:
        scores = self._farms.scores(u.reshape(-1, u.shape[-1])).reshape(u.shape)
        return floats(scores[..., self._owners] * self._sides - self._scores)


def _descended(rng: Rng, u: Array, margins: Margins, sds: Array, log_starts: Array, floor: Floor) -> Chains:
    """A chain at a level follows the density of the farms, times the chance that the margin is under that level."""
    count, masses = len(u), log_starts.copy()
    own, levels, steps = margins(u, np.arange(count)), np.full(count, np.inf), np.full(count, 0.6)
    idle, is_open = np.zeros(count, int), masses > -np.inf
    for _ in range(_MOST_LEVELS):
        if not len(rows := np.flatnonzero(is_open)):
            break
        sd = sds[rows, None]
        before = log_passing(own[rows] - np.minimum(levels[rows, None], 1e100), sd)
        level = _next_levels(own[rows], before, sd, levels[rows])
        logs = log_passing(own[rows] - level[:, None], sd) - np.maximum(before, -1e100)
        totals = log_sum_rows(logs)
        masses[rows] += np.maximum(totals, -50) - math.log(PARTICLES)
        idle[rows] = np.where(totals > math.log(0.95 * PARTICLES), idle[rows] + 1, 0)
        edges = np.cumsum(np.exp(logs - np.nan_to_num(totals, neginf=0)[:, None]), axis=1)
        marks = (np.arange(PARTICLES) + rng.random((len(rows), 1))) / PARTICLES
        picks = rows[:, None], np.minimum((marks[:, :, None] >= edges[:, None]).sum(axis=2), PARTICLES - 1)
        levels[rows] = level
        u[rows], own[rows], steps[rows] = _moved(rng, u[picks], own[picks], level, sd, steps[rows], margins, rows)
        least = max(floor.log_mass, masses.max(initial=-np.inf, where=levels <= 0) + floor.log_share)
        is_open &= (levels > 0) & (idle < _PATIENCE) & (masses > least)
    return Chains(np.arange(count), u, masses, levels, (levels > 0) & (is_open | (idle >= _PATIENCE)))


def _next_levels(margins: Array, before: Array, sds: Array, levels: Array) -> Array:
    """The lowest, down to 0, that keeps enough of each chain."""

    def is_enough(level: Array) -> Mask:
        logs = log_passing(margins - level[:, None], sds) - np.maximum(before, -1e100)
        totals = (weights := np.exp(np.minimum(logs, 0))).sum(axis=1)
        return np.asarray(
            (totals**2 > _KEPT * PARTICLES * np.square(weights).sum(axis=1)) & (totals > _LEAST_MASS * PARTICLES)
        )

    widest = np.where(np.isfinite(margins), margins, 0).max(axis=1) + 4 * sds[:, 0] + 1e-6
    low, high = np.zeros(len(levels)), np.maximum(np.minimum(levels, widest), 0)
    high = np.where(is_enough(low), 0, high)
    for _ in range(9):
        keeps = is_enough(middle := (low + high) / 2)
        low, high = np.where(keeps, low, middle), np.where(keeps, middle, high)
    # Where most particles tie, as on a flat stretch, the few that are ahead must carry on alone.
    ahead = np.where(margins < low[:, None], margins, -np.inf).max(axis=1)
    is_tied = (high >= 0.99 * np.minimum(levels, widest)) & (ahead > -np.inf)
    return np.where(is_tied, np.maximum(ahead + 1e-6, 0), high)


def _moved(
    rng: Rng, u: Array, own: Array, levels: Array, sds: Array, steps: Array, margins: Margins, rows: Indices
) -> tuple[Array, Array, Array]:
    logs = log_passing(own - levels[:, None], sds)
    for _ in range(_MOVES):
        new = np.sqrt(1 - steps**2)[:, None, None] * u + steps[:, None, None] * rng.standard_normal(u.shape)
        new_logs = log_passing((found := margins(new, rows)) - levels[:, None], sds)
        takes = new_logs > logs - rng.exponential(size=logs.shape)
        u, own, logs = np.where(takes[..., None], new, u), np.where(takes, found, own), np.where(takes, new_logs, logs)
        steps = np.clip(steps * np.exp(takes.mean(axis=1) - _ACCEPTED), 0.01, 1)
    return u, own, steps
