"""How a margin curves with the farms' outputs, as a regression on a fixed set of features.

A farm's output ranges so widely that no tangent holds for all of it: a voltage may rise with the output, and then fall.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from tailprob.basics.arrays import Array, floats, squared_norms

# More centres follow a margin of several farms more closely, and make every sample slower to draw.
_MOST_CENTRES = 48
# The ridge penalties that cross-validation chooses from, as shares of the features' largest variance.
_PENALTIES = 10.0 ** np.arange(-10, 2)


@dataclass(frozen=True, eq=False)
class FarmFeatures:
    """A constant, each farm's output and its square, and a Gaussian bump about each of the `centres`.

    Outputs are first scaled to [-1, 1] by their `middles` and `half_ranges` in MW, and held within that.
    """

    middles: Array
    half_ranges: Array
    centres: Array

    @classmethod
    def spanning(cls, w: Array) -> "FarmFeatures":
        """For the range of these changes of the farms, with centres at those that lie furthest apart."""
        middles, half_ranges = (w.max(axis=0) + w.min(axis=0)) / 2, np.maximum(np.ptp(w, axis=0) / 2, 1e-9)
        scaled = (w - middles) / half_ranges
        chosen, distances = [0], squared_norms(scaled - scaled[0])
        while len(chosen) < _MOST_CENTRES and distances.max() > 0.01:
            chosen.append(int(distances.argmax()))
            distances = np.minimum(distances, squared_norms(scaled - scaled[chosen[-1]]))
        return cls(middles, half_ranges, scaled[chosen])

    def __len__(self) -> int:
        return 1 + 2 * len(self.middles) + len(self.centres)

    def __call__(self, w: Array) -> Array:
        """The features of changes with the shape (..., farms), along the last axis."""
        scaled = np.clip((w - self.middles) / self.half_ranges, -1, 1)
        squares = np.square(scaled)
        distances = squares.sum(axis=-1, keepdims=True) - 2 * scaled @ self.centres.T + squared_norms(self.centres)
        bumps = np.exp(-distances / len(self.middles))
        return floats(np.concatenate([np.ones_like(scaled[..., :1]), scaled, squares, bumps], axis=-1))


def ridge_regression(features: Array, values: Array) -> Array:
    """Coefficients with a column for each column of `values`, each with its penalty by generalised cross-validation."""
    variances, axes = linalg.eigh(features.T @ features)
    variances = np.maximum(variances, 0)
    projections = axes.T @ (features.T @ values)
    inverses = 1 / (variances + _PENALTIES[:, None] * variances[-1])
    shrinkages = variances * inverses
    explained = (inverses * (2 - shrinkages)) @ np.square(projections)
    misfits = np.maximum(np.square(values).sum(axis=0) - explained, 0)
    # Each fitted term is counted 1.4 times, which keeps the criterion from overfitting (Kim and Gu 2004).
    freedom = len(values) - 1.4 * shrinkages.sum(axis=1, keepdims=True)
    scores = np.where(freedom > 0, misfits / np.maximum(freedom, 1e-9) ** 2, math.inf)
    best = len(_PENALTIES) - 1 - scores[::-1].argmin(axis=0)
    return floats(axes @ (inverses[best].T * projections))
