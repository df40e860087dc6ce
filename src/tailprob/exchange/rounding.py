"""Telling a number that a spreadsheet has rounded from one that was changed."""

from decimal import Decimal

import numpy as np

from tailprob.basics.arrays import Array, Mask

_SIX_DIGITS = 1e-5  # a difference under this share of a value is rounding, however the value is written


def is_rounding_of(shown: Array, exact: Array) -> Mask:
    """Whether each differs by no more than half a unit of its own last digit."""
    with np.errstate(invalid="ignore"):
        gaps = np.abs(shown - exact)
        fits = np.asarray((shown == exact) | (np.isfinite(gaps) & (gaps <= _SIX_DIGITS * np.abs(exact))))
    doubtful = ~fits & np.isfinite(gaps)
    fits[doubtful] = gaps[doubtful] <= 0.5001 * np.array([_last_unit(value) for value in shown[doubtful].tolist()])
    return fits


def _last_unit(value: float) -> float:
    return 10.0 ** int(Decimal(repr(value)).normalize().as_tuple().exponent)
