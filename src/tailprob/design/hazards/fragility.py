"""Fits a lognormal fragility curve, P(x) = Phi(log(x / median) / dispersion), to the results of a sweep.

The normal score Phi^-1(P) is then a straight line in log(x), which weighted least squares fits.

A *sweep* has estimated the probability of failure P at several *levels* x of a load, with a result for each.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, floats
from tailprob.errors import InputError
from tailprob.result import Result, Status

# A curve must run from under the first of these probabilities to over the second, so that its median is no guess.
_LOW = 0.2
_HIGH = 0.8
# Probabilities nearer than this to 0 or to 1 are left out of the fit, which is meant for the body of the curve.
_TAIL = 1e-3


class Fragility(NamedTuple):
    """The lognormal fragility curve Phi(log(x / median) / dispersion).

    Attributes
    ----------
    median : float
        The level at which failure has a probability of one half, in the swept parameter's units.
    dispersion : float
        The standard deviation of the logarithm of the level that causes failure.
    misfit : float
        The most by which the curve misses a probability of the sweep.
    """

    median: float
    dispersion: float
    misfit: float


def fitted_fragility(x: Array, results: Sequence[Result]) -> Fragility:
    """Return the lognormal fit to the `results` at the levels x, or raise an InputError if they are no such curve."""
    x, results = _usable(x, results)
    probabilities = floats([result.probability for result in results])
    is_fitted = (probabilities > _TAIL) & (probabilities < 1 - _TAIL)
    if probabilities.min() > _LOW or probabilities.max() < _HIGH or is_fitted.sum() < 2:
        raise InputError(
            f"A fragility curve must run from under {_LOW} to over {_HIGH}, with two values or more on the way. "
            f"This one runs from {probabilities.min():.3g} to {probabilities.max():.3g}."
        )
    scores = special.ndtri(probabilities[is_fitted])
    # Each squared residual is weighted by the normal density at its score.
    slope, intercept = np.polyfit(np.log(x[is_fitted]), scores, 1, w=np.exp(-(scores**2) / 4))
    misfit = np.abs(special.ndtr(intercept + slope * np.log(x)) - probabilities).max()
    return Fragility(float(np.exp(-intercept / slope)), float(1 / slope), float(misfit))


def _usable(x: Array, results: Sequence[Result]) -> tuple[Array, list[Result]]:
    """Return the distinct positive levels that have reliable results, in rising order, and those results."""
    _, distinct = np.unique(x, return_index=True)
    kept = [i for i in distinct if x[i] > 0 and results[i].status != Status.UNRELIABLE]
    if len(kept) < 2:
        raise InputError("A fragility curve needs reliable results at two or more positive values.")
    return x[kept], [results[i] for i in kept]
