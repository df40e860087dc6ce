"""The probability of a system whose modes are unions of half-spaces, at no model call."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize, special

from tailprob.basics.arrays import Array, Rng, floats, log_sum, normalised, squared_norms
from tailprob.problems.systems.system import Node
from tailprob.sampling.subsets import levels

_MOST_CUTS = 2000
_SAMPLES = 200_000  # for an error of a few thousandths
_LEAST_SAMPLES = 20  # for each cut
_POPULATION = 20_000  # of subset simulation, where the cuts are too many to list
_SINGULAR = 1e-5  # a standard deviation that stands in for 0 in a dependent half-space

Cut = frozenset[int]  # half-spaces that fail the system together


@dataclass(frozen=True, eq=False)
class LinearSystem:
    """Half-space j is normals[j] @ u >= distances[j], and belongs to the mode owners[j]."""

    root: Node
    normals: Array
    distances: Array
    owners: Sequence[int]
    mode_count: int

    def solve(self, rng: Rng) -> tuple[float, Array, Array]:
        """The log probability, each mode's share, and the nearest point of each way to fail."""
        cuts = self._cuts(self.root)
        if cuts is None:
            return self._by_subsets(rng)
        parts = [part for cut in cuts if (part := _Intersection(self, sorted(cut))).nearest is not None]
        if not parts:
            return -math.inf, np.zeros(self.mode_count), np.zeros((0, self.normals.shape[1]))
        members = floats([np.isin(np.arange(len(self.distances)), part.rows) for part in parts])
        rough = normalised(floats([log_sum(part.sample(rng, _LEAST_SAMPLES)[1]) for part in parts]))
        log_parts, blame = [], []
        for part, share in zip(parts, rough):
            count = max(_LEAST_SAMPLES, round(share * min(_SAMPLES, 2**24 // max(len(members), len(members.T)))))
            z, log_weights = part.sample(rng, count)
            gaps = self.distances - z @ self.coordinates.T
            gaps[:, part.rows] = -1  # rounding can put the point just outside
            # A point in several cuts is shared among them.
            log_weights -= np.log(((gaps > 0) @ members.T == 0).sum(axis=1))
            log_parts.append(log_sum(log_weights) - math.log(count))
            blame.append(self.root.blame(self._modes(gaps), normalised(log_weights)))
        nearest = floats([part.nearest for part in parts]) @ self._basis.T
        return min(log_sum(floats(log_parts)), 0.0), normalised(floats(log_parts)) @ floats(blame), nearest

    @cached_property
    def _basis(self) -> Array:
        return floats(np.linalg.qr(self.normals.T)[0])

    @cached_property
    def coordinates(self) -> Array:
        """The normals in an orthonormal basis of their own span."""
        return self.normals @ self._basis

    def _modes(self, gaps: Array) -> Array:
        modes = np.full((self.mode_count, len(gaps)), np.inf)
        np.minimum.at(modes, np.array(self.owners), gaps.T)
        return modes.T

    def _cuts(self, node: Node) -> list[Cut] | None:
        """None if they are too many."""
        owners = np.array(self.owners)
        options = [[frozenset([j]) for j in np.flatnonzero(owners == mode).tolist()] for mode in node.modes]
        for inner in map(self._cuts, node.nodes):
            if inner is None:
                return None
            options.append(inner)
        chosen = itertools.combinations(filter(None, options), node.needed)
        unions = (frozenset().union(*cuts) for group in chosen for cuts in itertools.product(*group))
        cuts = list(itertools.islice(unions, _MOST_CUTS + 1))
        return list(dict.fromkeys(cuts)) if len(cuts) <= _MOST_CUTS else None

    def _by_subsets(self, rng: Rng) -> tuple[float, Array, Array]:
        def modes_at(z: Array) -> Array:
            return self._modes(self.distances - z @ self.coordinates.T)

        rank = self.coordinates.shape[1]
        for level in levels(lambda z: self.root.value(modes_at(z)), rng, rank, min(_POPULATION, 2**23 // rank), 0.1):
            if level.log_mass < -700:
                break
        failing = level.population.u[level.population.g <= 0]
        if not len(failing):
            return -math.inf, np.zeros(self.mode_count), np.zeros((0, self.normals.shape[1]))
        shares = self.root.blame(modes_at(failing), np.full(len(failing), 1 / len(failing)))
        nearest = failing[np.argsort(squared_norms(failing))[:_LEAST_SAMPLES]] @ self._basis.T
        return level.log_mass + math.log(len(failing) / len(level.population.g)), shares, nearest


class _Intersection:
    """Sampled one half-space at a time (Genz 1992), each tilted towards where those after it lie (Botev 2017)."""

    def __init__(self, system: LinearSystem, rows: list[int]) -> None:
        normals, distances = system.coordinates[rows], system.distances[rows]
        # The nearest point of a polyhedron, by Lawson and Hanson's reduction to non-negative least squares.
        pulls, residual = optimize.nnls(
            np.vstack([normals.T, distances]), np.eye(1, len(normals.T) + 1, len(normals.T))[0]
        )
        pulls /= max(residual**2, 1e-300)
        self.rows, self.nearest = rows, pulls @ normals if residual > 1e-4 else None
        order = np.argsort(-pulls, kind="stable")
        self._distances, self._rank = distances[order], len(normals.T)
        self._axes, triangle = np.linalg.qr(np.hstack([normals[order], _SINGULAR * np.eye(len(rows))]).T)
        self._axes, self._factor = self._axes * np.sign(np.diag(triangle)), triangle.T * np.sign(np.diag(triangle))
        self._tilts = pulls[order] @ np.tril(self._factor, -1)

    def sample(self, rng: Rng, count: int) -> tuple[Array, Array]:
        along, log_weights = np.zeros((count, len(self.rows))), np.zeros(count)
        for k, (row, tilt) in enumerate(zip(self._factor, self._tilts)):
            log_mass = special.log_ndtr(tilt - (self._distances[k] - along @ row) / row[k])
            along[:, k] = tilt - special.ndtri_exp(log_mass - rng.standard_exponential(count))
            log_weights += log_mass + tilt * (tilt / 2 - along[:, k])
        z = rng.standard_normal((count, len(self._axes)))
        return floats(z + (along - z @ self._axes) @ self._axes.T)[:, : self._rank], log_weights
