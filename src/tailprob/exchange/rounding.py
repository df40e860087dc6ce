"""Telling a number that a spreadsheet has rounded from one that was changed."""

from decimal import Decimal

import numpy as np

from tailprob.basics.arrays import Array, Mask

# A difference under this share of a value is rounding, however the value is written.
_SIX_DIGITS = 1e-5
# Rounding moves a value by half a unit of its last digit. The excess allows for the error of binary floats.
_HALF_UNIT = 0.5001


def is_rounding_of(shown: Array, exact: Array) -> Mask:
    """Return whether each `shown` value is within half a unit of its last digit of the `exact` one.

    A value also passes if it differs by at most the share `_SIX_DIGITS`. Both arrays have the same shape.
    """
    with np.errstate(invalid="ignore"):
        gaps = np.abs(shown - exact)
        fits = np.asarray((shown == exact) | (np.isfinite(gaps) & (gaps <= _SIX_DIGITS * np.abs(exact))))
    undecided = ~fits & np.isfinite(gaps)
    last_units = np.array([_last_unit(value) for value in shown[undecided].tolist()])
    fits[undecided] = gaps[undecided] <= _HALF_UNIT * last_units
    return fits


def _last_unit(value: float) -> float:
    """Return the place value of a number's last digit that is not 0: 0.01 for 3.14, and 100 for 2500."""
    return 10.0 ** int(Decimal(repr(value)).normalize().as_tuple().exponent)
