"""The failure probability of a system whose modes are unions of half-spaces, which takes no model call.

A cut set is a set of half-spaces that fail the system together, so the system fails on the union of the cut sets'
intersections. Each intersection is sampled one half-space at a time (Genz 1992), with a tilt towards its nearest point
(Botev 2017). Where the cut sets are too many to list, subset simulation is used instead.

A "gap" is how far a point lies on the safe side of a half-space, in standard deviations, and is <= 0 within it.

Points lie in standard normal space, and "nearest" means nearest to the origin. A `node` is a gate of the system's tree,
which fails if at least `needed` of its modes and inner gates do.
"""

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

# With more cut sets than this, sampling each would take too long, and the rougher subset simulation takes over.
_MOST_CUT_SETS = 2000

# The cut sets share this many samples, which give an error of a few thousandths.
_SAMPLES = 200_000

# Each cut set gets at least this many samples, and as many again to judge its share beforehand.
_LEAST_SAMPLES = 20

# Subset simulation has this many samples at each level, which give an error of about 10%.
_SUBSET_POPULATION = 20_000

# Subset simulation reports this many of its failing points, the nearest ones.
_SUBSET_NEAREST_POINTS = 20

# A half-space that depends on the others gets this standard deviation of its own in place of 0, to divide by.
_LEAST_SD = 1e-5

CutSet = frozenset[int]


@dataclass(frozen=True, eq=False)
class LinearSystem:
    """A system of failure modes, where a mode fails in any of its half-spaces `normals[j] @ u >= distances[j]`.

    Attributes
    ----------
    root
        The tree that says which modes must fail for the system to fail.
    normals
        The half-spaces' unit normals in standard normal space, with shape (half-spaces, dim).
    distances
        Their signed distances from the origin, in standard deviations.
    owners
        The number of the mode that each half-space belongs to.
    mode_count
        The number of modes.
    """

    root: Node
    normals: Array
    distances: Array
    owners: Sequence[int]
    mode_count: int

    def solve(self, rng: Rng) -> tuple[float, Array, Array]:
        """Return the log failure probability, each mode's share of it, and the nearest point of each way to fail.

        Returns
        -------
        log_probability
            The logarithm of the estimate, or -inf if the system cannot fail.
        mode_shares
            Each mode's share of the probability, with shape (modes,).
        nearest_points
            A row with `dim` columns for each cut set that can fail, which is its point nearest to the origin. After
            subset simulation, the rows are the nearest failing samples instead.
        """
        cut_sets = self._cut_sets(self.root)
        if cut_sets is None:
            return self._solve_by_subsets(rng)
        intersections = [_Intersection(self, sorted(cut_set)) for cut_set in cut_sets]
        intersections = [intersection for intersection in intersections if intersection.nearest is not None]
        if not intersections:
            return self._no_failure()

        half_spaces = np.arange(len(self.distances))
        membership = floats([np.isin(half_spaces, intersection.rows) for intersection in intersections])
        total_count = min(_SAMPLES, 2**24 // max(membership.shape))
        rough_logs = [log_sum(intersection.sample(rng, _LEAST_SAMPLES)[1]) for intersection in intersections]
        log_parts = []
        mode_shares = []
        for intersection, rough_share in zip(intersections, normalised(floats(rough_logs))):
            count = max(_LEAST_SAMPLES, round(rough_share * total_count))
            z, log_weights = intersection.sample(rng, count)
            gaps = self._gaps(z)
            # Rounding can put a point just outside the half-spaces that it was drawn from.
            gaps[:, intersection.rows] = -1
            # A point in several cut sets is shared among them.
            is_in_cut_set = (gaps > 0) @ membership.T == 0
            log_weights -= np.log(is_in_cut_set.sum(axis=1))
            log_parts.append(log_sum(log_weights) - math.log(count))
            mode_shares.append(self.root.blame(self._mode_margins(gaps), normalised(log_weights)))
        log_probability = min(log_sum(floats(log_parts)), 0.0)
        nearest_points = floats([intersection.nearest for intersection in intersections]) @ self._basis.T
        return log_probability, normalised(floats(log_parts)) @ floats(mode_shares), nearest_points

    @cached_property
    def _basis(self) -> Array:
        """Orthonormal columns that span the normals. No other direction matters."""
        return floats(np.linalg.qr(self.normals.T)[0])

    @cached_property
    def coordinates(self) -> Array:
        """The normals in an orthonormal basis of their own span, one a row."""
        return self.normals @ self._basis

    def _gaps(self, z: Array) -> Array:
        """Return the gaps, with shape (n, half-spaces), of points whose coordinates on `_basis` are the rows of `z`."""
        return self.distances - z @ self.coordinates.T

    def _mode_margins(self, gaps: Array) -> Array:
        """Return the least gap of each mode's half-spaces, with shape (n, modes)."""
        margins = np.full((self.mode_count, len(gaps)), np.inf)
        np.minimum.at(margins, np.array(self.owners), gaps.T)
        return margins.T

    def _no_failure(self) -> tuple[float, Array, Array]:
        """Return what `solve` gives for a system that cannot fail."""
        return -math.inf, np.zeros(self.mode_count), np.zeros((0, self.normals.shape[1]))

    def _cut_sets(self, node: Node) -> list[CutSet] | None:
        """Return the sets of half-spaces that fail this node of the tree, or None if they are too many."""
        owners = np.array(self.owners)
        cut_sets_by_child = [[frozenset([j]) for j in np.flatnonzero(owners == mode).tolist()] for mode in node.modes]
        for child in node.nodes:
            child_cut_sets = self._cut_sets(child)
            if child_cut_sets is None:
                return None
            cut_sets_by_child.append(child_cut_sets)
        children_that_can_fail = [cut_sets for cut_sets in cut_sets_by_child if cut_sets]
        # The unions are made lazily, since there may be astronomically many.
        unions = (
            frozenset().union(*one_for_each_child)
            for failing_children in itertools.combinations(children_that_can_fail, node.needed)
            for one_for_each_child in itertools.product(*failing_children)
        )
        cut_sets = list(itertools.islice(unions, _MOST_CUT_SETS + 1))
        if len(cut_sets) > _MOST_CUT_SETS:
            return None
        return list(dict.fromkeys(cut_sets))

    def _solve_by_subsets(self, rng: Rng) -> tuple[float, Array, Array]:
        """Return what `solve` does, from a subset simulation."""

        def system_margin(z: Array) -> Array:
            return self.root.value(self._mode_margins(self._gaps(z)))

        rank = self.coordinates.shape[1]
        for level in levels(system_margin, rng, rank, size=min(_SUBSET_POPULATION, 2**23 // rank), share=0.1):
            # A smaller probability would underflow.
            if level.log_mass < -700:
                break
        failing = level.population.u[level.population.g <= 0]
        if not len(failing):
            return self._no_failure()
        log_probability = level.log_mass + math.log(len(failing) / len(level.population.g))
        even_weights = np.full(len(failing), 1 / len(failing))
        mode_shares = self.root.blame(self._mode_margins(self._gaps(failing)), even_weights)
        nearest_points = failing[np.argsort(squared_norms(failing))[:_SUBSET_NEAREST_POINTS]] @ self._basis.T
        return log_probability, mode_shares, nearest_points


class _Intersection:
    """The intersection of some of a system's half-spaces, and a sampler of it.

    It is built from the `system`, and the `rows` of its normals that belong to one cut set.

    Attributes
    ----------
    rows
        The numbers of the half-spaces.
    nearest
        The intersection's nearest point, in the coordinates of the normals' span, or None if it is empty.
    """

    def __init__(self, system: LinearSystem, rows: list[int]) -> None:
        normals = system.coordinates[rows]
        distances = system.distances[rows]
        self.rows = rows
        self._rank = normals.shape[1]

        # Lawson and Hanson reduce the nearest point of a polyhedron to non-negative least squares.
        last_axis = np.eye(1, self._rank + 1, self._rank)[0]
        multipliers, residual = optimize.nnls(np.vstack([normals.T, distances]), last_axis)
        multipliers /= max(residual**2, 1e-300)
        self.nearest = multipliers @ normals if residual > 1e-4 else None

        # The half-spaces that bind hardest go first. On orthonormal axes, each then needs one more coordinate.
        order = np.argsort(-multipliers, kind="stable")
        self._distances = distances[order]
        axes, triangle = np.linalg.qr(np.hstack([normals[order], _LEAST_SD * np.eye(len(rows))]).T)
        signs = np.sign(np.diag(triangle))
        self._axes = axes * signs
        self._factor = triangle.T * signs
        self._tilts = multipliers[order] @ np.tril(self._factor, -1)

    def sample(self, rng: Rng, count: int) -> tuple[Array, Array]:
        """Draw `count` points of the intersection, in the coordinates of the normals' span, with their log weights."""
        along_axes = np.zeros((count, len(self.rows)))
        log_weights = np.zeros(count)
        for k, (row, tilt) in enumerate(zip(self._factor, self._tilts)):
            # Coordinate k is a unit Gaussian about the tilt, cut off where it would leave half-space k.
            lower_bounds = (self._distances[k] - along_axes @ row) / row[k]
            log_mass = special.log_ndtr(tilt - lower_bounds)
            along_axes[:, k] = tilt - special.ndtri_exp(log_mass - rng.standard_exponential(count))
            log_weights += log_mass + tilt * (tilt / 2 - along_axes[:, k])
        z = rng.standard_normal((count, len(self._axes)))
        points = floats(z + (along_axes - z @ self._axes) @ self._axes.T)
        return points[:, : self._rank], log_weights
