"""Kendall's tau of the copula behind a sample, also where many values are tied, as dry days are at 0."""

import math

import numpy as np
from scipy import optimize, special, stats
from scipy.stats import qmc

from tailprob.basics.arrays import Array

# Ties are allowed for once one value makes up this share of a column. Fewer hardly move tau.
_TIED = 0.05
# The number of quasi-random points that simulate the ties, which trades accuracy against time.
_POINTS = 4096


def kendall_taus(sample: Array) -> Array:
    """Return the (d, d) matrix of Kendall's taus between the columns of an (n, d) sample, corrected for ties."""
    taus = np.eye(sample.shape[1])
    has_ties = [np.unique(column, return_counts=True)[1].max() > max(_TIED * len(column), 1) for column in sample.T]
    for i, j in zip(*np.triu_indices(len(taus), 1)):
        tau = float(stats.kendalltau(sample[:, i], sample[:, j]).statistic)
        if has_ties[i] or has_ties[j]:
            tau = _untied(tau, sample[:, i], sample[:, j])
        taus[i, j] = taus[j, i] = tau
    return taus


def _untied(sample_tau: float, first: Array, second: Array) -> float:
    """Return the tau of the Gaussian copula that would show `sample_tau` with the ties of these two columns.

    The copula is simulated, and its values are mapped onto those of the columns. If no tau fits, `sample_tau` stands.

    `first` and `second` are the two columns of data, and `sample_tau` is the Kendall's tau that they show.
    """
    uniforms = qmc.Sobol(2, seed=0).random(_POINTS)
    scores = special.ndtri(uniforms)
    tied_first = np.quantile(first, uniforms[:, 0], method="inverted_cdf")

    def excess(tau: float) -> float:
        angle = math.pi * tau / 2  # its sine is the normal correlation
        second_uniforms = special.ndtr(scores @ [math.sin(angle), math.cos(angle)])
        tied_second = np.quantile(second, second_uniforms, method="inverted_cdf")
        return float(stats.kendalltau(tied_first, tied_second).statistic) - sample_tau

    return float(optimize.brentq(excess, -1, 1, xtol=1e-4)) if excess(-1) < 0 < excess(1) else sample_tau
