"""The lognormal fit of a sweep that is a fragility curve."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, floats
from tailprob.errors import InputError
from tailprob.result import Result, Status

_LOW, _HIGH = 0.2, 0.8  # the probabilities that a curve must span to have a median
_FITTED = 1e-3  # values nearer than this to 0 or to 1 are left out of the fit


class Fragility(NamedTuple):
    """Phi(log(x / median) / dispersion), and the most by which it misses a probability of the sweep."""

    median: float
    dispersion: float
    misfit: float


def fitted_fragility(x: Array, results: Sequence[Result]) -> Fragility:
    x, results = _usable(x, results)
    p = floats([result.probability for result in results])
    if p.min() > _LOW or p.max() < _HIGH or (is_fitted := (p > _FITTED) & (p < 1 - _FITTED)).sum() < 2:
        raise InputError(
            f"A fragility curve must run from under {_LOW} to over {_HIGH}, with two values or more on the way. "
            f"This one runs from {p.min():.3g} to {p.max():.3g}."
        )
    scores = special.ndtri(p[is_fitted])
    slope, intercept = np.polyfit(np.log(x[is_fitted]), scores, 1, w=np.exp(-(scores**2) / 4))
    misfit = np.abs(special.ndtr(intercept + slope * np.log(x)) - p).max()
    return Fragility(float(np.exp(-intercept / slope)), float(1 / slope), float(misfit))


def _usable(x: Array, results: Sequence[Result]) -> tuple[Array, list[Result]]:
    kept = [i for i in np.unique(x, return_index=True)[1] if x[i] > 0 and results[i].status != Status.UNRELIABLE]
    if len(kept) < 2:
        raise InputError("A fragility curve needs reliable results at two or more positive values.")
    return x[kept], [results[i] for i in kept]
