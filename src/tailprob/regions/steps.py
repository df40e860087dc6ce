"""The steps of discrete inputs, such as a load that is seldom on. No slope leads to them, but their places are known.

An input's normal score is a linear function of the point u in standard normal space, and a discrete input changes its
value where that score passes an edge. So each step is a plane in u. Steps are referred to by their numbers.

An input has its median value at the score 0. A point is "past" a step if the step lies between 0 and the point's score.
"""

from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Indices, floats, squared_norms
from tailprob.inputs.joint import Inputs
from tailprob.regions.tuning import STEP

# A point is placed this far past a step, so that no finite difference crosses it.
_CLEARANCE = 2 * STEP

# Steps are sought at these normal scores, which are a sixteenth of a standard deviation apart.
_SCORE_GRID = np.linspace(-9, 9, 289)


class Steps(NamedTuple):
    """All the steps of a problem's inputs. Step i lies where `normals[owners[i]] @ u` passes `edges[i]`.

    Attributes
    ----------
    owners
        For each step, the number of its input among those that have steps.
    edges
        For each step, the normal score at which it lies.
    normals
        For each input with steps, the row that gives its normal score from u, with shape (inputs, dim).
    moves
        For each input with steps, the change of u that raises its score by 1 and leaves all other inputs as they are.
    """

    owners: Indices
    edges: Array
    normals: Array
    moves: Array

    @classmethod
    def of(cls, inputs: Inputs) -> "Steps":
        """Find the steps of these inputs."""
        columns: list[int] = []
        edges_by_input: list[Array] = []
        # A block is a group of inputs. Its `to_x` maps their normal scores to values, and its `to_z` maps those back.
        for block, block_columns in inputs.marginal_blocks():
            if not block.has_steps:
                continue
            # The way to a value and back ends at the highest score that has that value, which is its step.
            with np.errstate(all="ignore"):
                upper_edges = block.to_z(block.to_x(_SCORE_GRID[:, None].repeat(block.dim, axis=1)))
            columns += range(block_columns.start, block_columns.stop)
            edges_by_input += [np.unique(edges[np.abs(edges) < _SCORE_GRID.max()]) for edges in upper_edges.T]
        if not columns:
            no_rows = np.zeros((0, inputs.dim))
            return cls(owners=np.zeros(0, np.intp), edges=np.zeros(0), normals=no_rows, moves=no_rows)
        u_to_scores = inputs.correlated(np.eye(inputs.dim))
        owners = np.repeat(np.arange(len(columns)), [len(edges) for edges in edges_by_input])
        moves = floats(np.linalg.pinv(u_to_scores))[columns]
        return cls(owners, edges=np.concatenate(edges_by_input), normals=u_to_scores.T[columns], moves=moves)

    def about(self, centre: Array) -> "Steps":
        """Return the same steps in the coordinates u - `centre`, which may have further columns that no step uses."""
        padding = [(0, 0), (0, len(centre) - self.normals.shape[1])]
        normals = np.pad(self.normals, padding)
        moves = np.pad(self.moves, padding)
        return Steps(self.owners, self.edges - (normals @ centre)[self.owners], normals, moves)

    def taken(self, u: Array) -> Indices:
        """Return the numbers of the steps that the point `u` has passed, with only the outermost one for each input.

        An input that has its median value at `u` has passed none.
        """
        scores = (self.normals @ u)[self.owners]
        passed = np.flatnonzero((scores * self.edges > 0) & (np.abs(scores) > np.abs(self.edges)))
        return self._farthest_in_each_group(passed, self.owners)

    def undone(self, u: Array, steps: Indices) -> Array:
        """Return copies of the point `u`, each with one discrete input moved back to just before a step.

        Calls there show which of the steps a failure at `u` needs.

        Parameters
        ----------
        u
            One point, with shape (dim,).
        steps
            The numbers of steps that `u` is past, as `taken` gives them.

        Returns
        -------
        ndarray of shape (steps, dim)
            In row i, the input of `steps[i]` has a score that is `_CLEARANCE` short of that step's edge, on the side of
            the median. Every other input has the value that it has at `u`.
        """
        owners = self.owners[steps]
        edges = self.edges[steps]
        score_changes = edges - np.sign(edges) * _CLEARANCE - self.normals[owners] @ u
        return floats(u + score_changes[:, None] * self.moves[owners])

    def switched(self, u: Array, radius: float) -> Array:
        """Return copies of the point `u`, each with one discrete input moved further out, to just past another step.

        A point is the sum of a discrete part, which gives the scores of the inputs with steps, and a continuous part,
        which gives the others. For each such input and each side of its median, the step is the outermost one that `u`
        is not yet past, and at which the discrete part alone is shorter than `radius`.

        Parameters
        ----------
        u
            One point, with shape (dim,).
        radius
            The largest distance from the origin that a copy may have.

        Returns
        -------
        ndarray of shape (n, dim)
            A row for each input and side that has such a step, so perhaps none. That input's score is `_CLEARANCE` past
            the step's edge, and the other discrete inputs are as at `u`. The continuous part is that of `u`, scaled
            down if the row would otherwise lie outside the radius.
        """
        scores = self.normals @ u
        continuous_part = u - scores @ self.moves
        score_changes = self.edges + np.sign(self.edges) * _CLEARANCE - scores[self.owners]
        discrete_parts = u - continuous_part + score_changes[:, None] * self.moves[self.owners]
        is_further_out = score_changes * np.sign(self.edges) > _CLEARANCE
        candidates = np.flatnonzero(is_further_out & (squared_norms(discrete_parts) < radius**2))
        input_and_side = 2 * self.owners + (self.edges > 0)
        discrete_parts = discrete_parts[self._farthest_in_each_group(candidates, input_and_side)]

        # Each share s solves |discrete part + s * continuous part| = radius.
        products = discrete_parts @ continuous_part
        squared_length = max(float(continuous_part @ continuous_part), STEP**2)
        discriminants = products**2 + squared_length * (radius**2 - squared_norms(discrete_parts))
        shares = (np.sqrt(discriminants) - products) / squared_length
        return floats(discrete_parts + np.minimum(shares, 1)[:, None] * continuous_part)

    def nearest_points(self, steps: Indices) -> Array:
        """Return the point nearest to the origin that lies just past each of these `steps`, one a row."""
        edges = self.edges[steps]
        return floats((edges + np.sign(edges) * _CLEARANCE)[:, None] * self.normals[self.owners[steps]])

    def _farthest_in_each_group(self, steps: Indices, groups: Indices) -> Indices:
        """Return the farthest out of these `steps` in each group, where `groups` has a label for every step of all."""
        farthest_first = steps[np.argsort(-np.abs(self.edges[steps]), kind="stable")]
        _, first_of_group = np.unique(groups[farthest_first], return_index=True)
        return np.asarray(farthest_first[first_of_group])
