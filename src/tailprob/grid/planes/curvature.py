"""How a limit's margin curves with the wind farms' outputs, as a ridge regression on a fixed set of features.

A farm's output ranges so widely that no tangent holds for all of it: a voltage may rise with the output, and then fall.
w holds the changes of the farms' outputs, in MW.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from tailprob.basics.arrays import Array, floats, squared_norms

# More centres follow a margin of several farms more closely, and make every sample slower to draw.
_MOST_CENTRES = 48
# No centre is added within this squared distance of another, in scaled outputs.
_LEAST_SQUARED_DISTANCE = 0.01
# Cross-validation chooses among these ridge penalties, which are shares of the features' largest variance.
_PENALTIES = 10.0 ** np.arange(-10, 2)
# Each fitted term is counted this many times, which keeps the criterion from overfitting (Kim and Gu 2004).
_TERM_COST = 1.4


@dataclass(frozen=True, eq=False)
class FarmFeatures:
    """The regression's features: a constant, each farm's output and its square, and a Gaussian bump at each centre.

    Outputs are first scaled to [-1, 1], and held within that.

    Attributes
    ----------
    middles, half_ranges : Array
        The middle and half the width of each farm's range of w, in MW.
    centres : Array
        The centres of the bumps in scaled outputs, with the shape (centres, farms).
    """

    middles: Array
    half_ranges: Array
    centres: Array

    @classmethod
    def spanning(cls, w: Array) -> "FarmFeatures":
        """Return features for the range of these rows of w, with centres at the rows that lie furthest apart."""
        middles = (w.max(axis=0) + w.min(axis=0)) / 2
        half_ranges = np.maximum(np.ptp(w, axis=0) / 2, 1e-9)
        scaled = (w - middles) / half_ranges
        chosen = [0]
        to_nearest_centre = squared_norms(scaled - scaled[0])
        while len(chosen) < _MOST_CENTRES and to_nearest_centre.max() > _LEAST_SQUARED_DISTANCE:
            chosen.append(int(to_nearest_centre.argmax()))
            to_nearest_centre = np.minimum(to_nearest_centre, squared_norms(scaled - scaled[chosen[-1]]))
        return cls(middles, half_ranges, scaled[chosen])

    def __len__(self) -> int:
        """Return the number of features."""
        return 1 + 2 * len(self.middles) + len(self.centres)

    def __call__(self, w: Array) -> Array:
        """Return the features of w, which has the shape (..., farms), with the shape (..., features)."""
        scaled = np.clip((w - self.middles) / self.half_ranges, -1, 1)
        squares = np.square(scaled)
        squared_distances = (
            squares.sum(axis=-1, keepdims=True) - 2 * scaled @ self.centres.T + squared_norms(self.centres)
        )
        bumps = np.exp(-squared_distances / len(self.middles))
        return floats(np.concatenate([np.ones_like(scaled[..., :1]), scaled, squares, bumps], axis=-1))


def ridge_regression(features: Array, values: Array) -> Array:
    """Regress each column of `values` on the features, and return the coefficients with a column for each.

    Both arguments have a row for each observation. Each column gets its penalty by generalised cross-validation.
    """
    variances, axes = linalg.eigh(features.T @ features)
    variances = np.maximum(variances, 0)
    projections = axes.T @ (features.T @ values)
    # From here on, the first axis is the penalty.
    inverses = 1 / (variances + _PENALTIES[:, None] * variances[-1])
    shrinkages = variances * inverses
    explained_squares = (inverses * (2 - shrinkages)) @ np.square(projections)
    residual_squares = np.maximum(np.square(values).sum(axis=0) - explained_squares, 0)
    degrees_of_freedom = len(values) - _TERM_COST * shrinkages.sum(axis=1, keepdims=True)
    scores = np.where(degrees_of_freedom > 0, residual_squares / np.maximum(degrees_of_freedom, 1e-9) ** 2, math.inf)
    # Among equal scores, the largest penalty is taken.
    best = len(_PENALTIES) - 1 - scores[::-1].argmin(axis=0)
    return floats(axes @ (inverses[best].T * projections))
