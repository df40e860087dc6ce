"""Sampling a union of half-spaces in standard normal space, by ALOE (Owen, Maximov and Chertkov 2019).

A half-space j is picked in proportion to its probability P_j, and a point u is drawn from the standard normal within
it. With S(u) the number of half-spaces that hold the point,

    P[union] = (P_1 + ... + P_J) E[1 / S]

A point's "height" along a normal is its inner product with that normal.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, Mask, Rng, draw_indices, floats, log_sum_rows, normalised, squared_norms
from tailprob.sampling.radial import log_beyond


@dataclass(frozen=True, eq=False)
class HalfSpaceUnion:
    """The union of the half-spaces `normals[j] @ u >= distances[j]`.

    Attributes
    ----------
    normals
        The unit normals, with shape (half-spaces, dim).
    distances
        The half-spaces' distances from the origin, in standard deviations.
    """

    normals: Array
    distances: Array

    @cached_property
    def log_probabilities(self) -> Array:
        """The log probability of each half-space."""
        return floats(special.log_ndtr(-self.distances))

    def sample(self, rng: Rng, count: int) -> tuple[Array, Array, Mask]:
        """Draw `count` points, and return them, their heights along every normal, and which half-spaces hold them.

        The points have the shape (count, dim), and the other two arrays (count, half-spaces).
        """
        chosen = draw_indices(rng, normalised(self.log_probabilities), count)
        chosen_heights = -special.ndtri_exp(self.log_probabilities[chosen] - rng.standard_exponential(count))
        u = rng.standard_normal((count, self.normals.shape[1]))
        shift = self.normals[chosen]
        shift *= (chosen_heights - np.einsum("ij,ij->i", u, shift))[:, None]
        u += shift
        heights = u @ self.normals.T
        is_inside = heights >= self.distances
        # Rounding can put a point just outside the half-space that it was drawn from.
        is_inside[np.arange(count), chosen] = True
        return u, heights, is_inside

    def log_line_shares(self, u: Array, heights: Array) -> Array:
        """Return log E[1 / S | the line through u and the origin] for each point, which varies less than 1 / S does.

        `u` holds the points with shape (n, dim), and `heights` their heights along every normal with shape (n,
        half-spaces). The value is the union's probability along that line, over the sum of the half-spaces'
        probabilities along it.
        """
        dim = u.shape[1]
        with np.errstate(divide="ignore"):
            entry_radii = self.distances * np.sqrt(squared_norms(u))[:, None] / np.abs(heights)
        nearest = entry_radii.min(axis=1, keepdims=True)
        # A half-space that the line enters much further out than the nearest one adds nothing, and would cost time.
        matters = entry_radii**2 < np.maximum(nearest**2, dim) + 20 * np.sqrt(dim) + 80
        log_tails = np.full(entry_radii.shape, -np.inf)
        log_tails[matters] = log_beyond(entry_radii[matters], dim)
        # On each side of the origin, the union begins at the half-space that the line enters first.
        log_union_ahead = np.where(heights > 0, log_tails, -np.inf).max(axis=1)
        log_union_behind = np.where(heights < 0, log_tails, -np.inf).max(axis=1)
        return floats(np.logaddexp(log_union_ahead, log_union_behind) - log_sum_rows(log_tails))

    def log_parts(self, rng: Rng, count: int = 20_000) -> Array:
        """Return the log of each half-space's part of the union's probability, from `count` samples of each.

        Overlaps are shared evenly, so the parts add up to the union's probability.
        """
        normals_in_span = np.linalg.qr(self.normals.T)[1].T
        log_parts = []
        for j, log_probability in enumerate(self.log_probabilities):
            half_space = HalfSpaceUnion(normals_in_span[[j]], self.distances[[j]])
            points, _, _ = half_space.sample(rng, count)
            overlaps = (points @ normals_in_span.T >= self.distances).sum(axis=1)
            log_parts.append(log_probability + np.log(np.mean(1 / np.maximum(overlaps, 1))))
        return floats(log_parts)
