"""A part of the inputs' space that no slope leads to, such as a rare value of a discrete parameter."""

from typing import NamedTuple

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, Mask, floats

# A point is put this far inside a state, in standard deviations, so that rounding cannot take it out.
_INSIDE = 0.02


class RareState(NamedTuple):
    """The points u with `normals` @ u >= `edges`, for rows of unit length. With no rows it is the whole space."""

    normals: Array
    edges: Array

    @classmethod
    def usual(cls, dim: int) -> "RareState":
        return cls(np.zeros((0, dim)), np.zeros(0))

    @property
    def nearest(self) -> Array:
        """Its likeliest point."""
        return floats(self.within(np.zeros((1, self.normals.shape[1])))[0])

    @property
    def log_chance(self) -> float:
        """That of the half-space beyond its likeliest point, which is exact for one row and an upper bound for more."""
        return float(special.log_ndtr(-np.linalg.norm(self.nearest))) if len(self.edges) else 0.0

    def contains(self, u: Array) -> Mask:
        return np.asarray((u @ self.normals.T >= self.edges).all(axis=1))

    def within(self, u: Array) -> Array:
        """Each row of u, moved into the state if it lies outside."""
        if not len(self.edges):
            return u
        shortfalls = np.maximum(self.edges + _INSIDE - u @ self.normals.T, 0)
        return floats(u + shortfalls @ np.linalg.pinv(self.normals).T)
