"""Probes that a surrogate takes to be safe, so that one which fails is news."""

import math
from collections.abc import Callable

import numpy as np

from tailprob.arrays import Array, Mask, squared_norms, unit_rows
from tailprob.methods.auto.surrogate import Surrogate
from tailprob.models.blas import one_thread

GAPS = (0.3, 1.2)  # how far short of the surrogate's boundary a probe is put
_PUSHES = 8  # Newton steps that take it there
_PULLS, _LONGEST_PULL = 2, 3  # of those, the first ones may draw a probe in, each by so many standard deviations
BEYOND_DOUBT = 20.0  # a surrogate's standard deviations: a failure so far on its safe side is another mechanism
_RETREAT, _RETREATS = 1.5, 2  # the distance and number of steps by which a surrogate's own error is ruled out


def on_the_safe_side(surrogate: Surrogate, probes: Array, gaps: Array, is_drawn_in: Mask) -> Array:
    """Each probe moved up the surrogate's slope until it lies its gap short of failure; or drawn in to there."""
    with one_thread():
        for push in range(_PUSHES):
            means, gradients, sds = surrogate.planes(probes)
            slopes = np.sqrt(squared_norms(gradients)) + 1e-12
            lack = gaps + (np.minimum(sds, slopes) - means) / slopes
            lack = np.where((is_drawn_in & (push < _PULLS)) | (lack > GAPS[0] / 2), lack, 0)
            if not lack.any():
                break
            probes = (
                probes + (np.clip(lack, -_LONGEST_PULL, 1 + math.sqrt(probes.shape[1])) / slopes)[:, None] * gradients
            )
    return probes


def still_failing(surrogate: Surrogate, failing: Array, call: Callable[[Array], Array]) -> Array:
    """Those failures that the surrogate's error far out does not account for.

    They go on up its slope; or it was sure of them, since a bounded region need not go on.
    """
    is_plain = surrogate.safety(failing) > BEYOND_DOUBT if len(failing) else np.zeros(0, bool)
    plain, failing = failing[is_plain], failing[~is_plain]
    for _ in range(_RETREATS):
        if len(failing):
            moved = failing + _RETREAT * unit_rows(surrogate.planes(failing)[1])
            moved = on_the_safe_side(surrogate, moved, np.ones(len(moved)), np.zeros(len(moved), bool))
            failing = moved[call(moved) <= 0]
    return np.vstack([plain, failing])
