"""The steps of discrete inputs, such as a load that is seldom on. No slope leads to them, but they are known."""

from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Indices, floats, squared_norms
from tailprob.inputs.joint import Inputs
from tailprob.regions.tuning import STEP

_PAST = 2 * STEP  # so that no difference crosses the step


class Steps(NamedTuple):
    """Each step is a plane: input `owners[i]` changes its value where `normals[owners[i]] @ u` passes `edges[i]`.

    A row of `moves` changes that input's score by 1, and leaves all other inputs as they are.
    """

    owners: Indices
    edges: Array
    normals: Array
    moves: Array

    @classmethod
    def of(cls, inputs: Inputs) -> "Steps":
        columns, edges, grid = list[int](), list[Array](), np.linspace(-9, 9, 289)[:, None]
        for block, own in inputs.marginal_blocks():
            if block.has_steps:
                with np.errstate(all="ignore"):
                    tops = block.to_z(block.to_x(grid.repeat(block.dim, axis=1)))
                columns += range(own.start, own.stop)
                edges += [np.unique(top[np.abs(top) < grid.max()]) for top in tops.T]
        if not columns:
            return cls(np.zeros(0, np.intp), np.zeros(0), *np.zeros((2, 0, inputs.dim)))
        scores = inputs.correlated(np.eye(inputs.dim))
        owners = np.repeat(np.arange(len(columns)), [len(own) for own in edges])
        return cls(owners, np.concatenate(edges), scores.T[columns], floats(np.linalg.pinv(scores))[columns])

    def about(self, centre: Array) -> "Steps":
        """The same steps in the coordinates u - `centre`. That point may have further columns, which no step uses."""
        padding = [(0, 0), (0, len(centre) - self.normals.shape[1])]
        normals, moves = np.pad(self.normals, padding), np.pad(self.moves, padding)
        return Steps(self.owners, self.edges - (normals @ centre)[self.owners], normals, moves)

    def taken(self, u: Array) -> Indices:
        """For each input that is off its median at this point, the last step on its way there."""
        scores = (self.normals @ u)[self.owners]
        passed = np.flatnonzero((scores * self.edges > 0) & (np.abs(scores) > np.abs(self.edges)))
        passed = passed[np.argsort(-np.abs(self.edges[passed]), kind="stable")]
        return np.asarray(passed[np.unique(self.owners[passed], return_index=True)[1]])

    def undone(self, u: Array, steps: Indices) -> Array:
        """The point, with each of these steps in turn taken back."""
        owners, edges = self.owners[steps], self.edges[steps]
        return floats(u + (edges - np.sign(edges) * _PAST - self.normals[owners] @ u)[:, None] * self.moves[owners])

    def switched(self, u: Array, radius: float) -> Array:
        """The point with one more input past a step, and its other inputs drawn in to within this distance.

        Each input takes the furthest step on either side that leaves room for that.
        """
        scores = self.normals @ u
        usual = u - scores @ self.moves
        changes = self.edges + np.sign(self.edges) * _PAST - scores[self.owners]
        bases = u - usual + changes[:, None] * self.moves[self.owners]
        rows = np.flatnonzero((changes * np.sign(self.edges) > _PAST) & (squared_norms(bases) < radius**2))
        rows = rows[np.argsort(-np.abs(self.edges[rows]), kind="stable")]
        bases = bases[rows[np.unique(2 * self.owners[rows] + (self.edges[rows] > 0), return_index=True)[1]]]
        along, square = bases @ usual, max(float(usual @ usual), STEP**2)
        shares = (np.sqrt(along**2 + square * (radius**2 - squared_norms(bases))) - along) / square
        return floats(bases + np.minimum(shares, 1)[:, None] * usual)

    def nearest_points(self, steps: Indices) -> Array:
        """The nearest point just past each of these steps."""
        edges = self.edges[steps]
        return floats((edges + np.sign(edges) * _PAST)[:, None] * self.normals[self.owners[steps]])
