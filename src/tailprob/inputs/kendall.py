"""Kendall's tau of the copula behind a sample, also where many values are tied, as dry days are at 0."""

import math

import numpy as np
from scipy import optimize, special, stats
from scipy.stats import qmc

from tailprob.basics.arrays import Array

# Ties are allowed for once one value makes up this share of a column.
_TIED = 0.05
_POINTS = 4096


def kendall_taus(sample: Array) -> Array:
    """The matrix of all pairs of the sample's columns."""
    taus = np.eye(sample.shape[1])
    is_tied = [np.unique(column, return_counts=True)[1].max() > max(_TIED * len(column), 1) for column in sample.T]
    for i, j in zip(*np.triu_indices(len(taus), 1)):
        tau = float(stats.kendalltau(sample[:, i], sample[:, j]).statistic)
        taus[i, j] = taus[j, i] = _untied(tau, sample[:, i], sample[:, j]) if is_tied[i] or is_tied[j] else tau
    return taus


def _untied(seen: float, first: Array, second: Array) -> float:
    """The tau of the Gaussian copula that shows the `seen` one, once its values are tied as these columns are."""
    uniforms = qmc.Sobol(2, seed=0).random(_POINTS)
    scores = special.ndtri(uniforms)
    tied_first = np.quantile(first, uniforms[:, 0], method="inverted_cdf")

    def excess(tau: float) -> float:
        angle = math.pi * tau / 2
        shares = special.ndtr(scores @ [math.sin(angle), math.cos(angle)])
        return float(stats.kendalltau(tied_first, np.quantile(second, shares, method="inverted_cdf")).statistic) - seen

    return float(optimize.brentq(excess, -1, 1, xtol=1e-4)) if excess(-1) < 0 < excess(1) else seen
