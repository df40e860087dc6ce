"""A part of the inputs' space that no slope leads to, such as a rare value of a discrete parameter.

The inputs are the random start and parameters of a path, as a point u in standard normal space with `dim` entries. A
"state" here is such a part of their space, and not a state of the differential equation.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, Mask, floats

# A point is put this far inside a state, in standard deviations, so that rounding cannot take it out.
_INSIDE = 0.02


class RareState(NamedTuple):
    """The points u of standard normal space with `normals` @ u >= `edges`. With no rows it is the whole space.

    Attributes
    ----------
    normals : Array
        A unit vector for each half-space, with the shape (half-spaces, dim).
    edges : Array
        The distance of each half-space from the origin, in standard deviations.
    """

    normals: Array
    edges: Array

    @classmethod
    def whole_space(cls, dim: int) -> "RareState":
        """Return the state that puts no limit on the inputs."""
        return cls(np.zeros((0, dim)), np.zeros(0))

    @property
    def likeliest_point(self) -> Array:
        """The origin, moved just inside the state."""
        return floats(self.moved_inside(np.zeros((1, self.normals.shape[1])))[0])

    @property
    def log_chance(self) -> float:
        """The log probability of the half-space beyond the likeliest point: the state's for one row, else a bound."""
        return float(special.log_ndtr(-np.linalg.norm(self.likeliest_point))) if len(self.edges) else 0.0

    def contains(self, u: Array) -> Mask:
        """Return whether each row of u lies in the state."""
        return np.asarray((u @ self.normals.T >= self.edges).all(axis=1))

    def moved_inside(self, u: Array) -> Array:
        """Return the rows of u, each moved into the state if it lies outside."""
        if not len(self.edges):
            return u
        shortfalls = np.maximum(self.edges + _INSIDE - u @ self.normals.T, 0)
        return floats(u + shortfalls @ np.linalg.pinv(self.normals).T)
