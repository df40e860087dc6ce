"""The distribution of the length of a standard normal vector, far into its tail.

In `dim` dimensions, P(|u| > radius) = Q(dim / 2, radius^2 / 2), where Q is the regularised upper incomplete gamma
function.
"""

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, floats

# Under this log probability, SciPy's Q nears underflow, and a continued fraction takes over.
_LEAST_DIRECT_LOG = -650

# So many terms of the continued fraction are ample that far out.
_FRACTION_TERMS = 20


def log_beyond(radii: Array, dim: int) -> Array:
    """Return log P(|u| > radius) for each of the `radii`, where u is standard normal in `dim` dimensions."""
    a = dim / 2
    x = np.minimum(radii, 1e8) ** 2 / 2
    with np.errstate(divide="ignore"):
        logs = floats(np.log(special.gammaincc(a, x)))
    is_far = logs < _LEAST_DIRECT_LOG
    if is_far.any():
        # Legendre's continued fraction is summed from its last term backwards.
        x = x[is_far]
        fraction = 0.0
        for k in range(_FRACTION_TERMS, 0, -1):
            fraction = k * (a - k) / (x + 2 * k + 1 - a + fraction)
        logs[is_far] = a * np.log(x) - x - special.gammaln(a) - np.log(x + 1 - a + fraction)
    return np.where(np.isinf(radii), -np.inf, logs)


def log_difference(larger: Array, smaller: Array) -> Array:
    """Return log(exp(larger) - exp(smaller)), or -inf where that difference is not positive."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(larger > smaller, larger + np.log(-np.expm1(smaller - larger)), -np.inf)
