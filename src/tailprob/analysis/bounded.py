"""The derivative of the probability p by a shift or a stretch of one input, whose bounds move with it.

Let f be the input's density, h(x) the chance of failure given its value x, and v(x) the speed at which x moves as the
mean or the sd changes. The derivative of p is the integral of f v h'. Integration by parts turns that into the mean of
-(v' + v f'/f) over the failing samples, but it fails at a bound, where f need not vanish.

So in a *layer* at each bound, f is split in two by a smooth fade. The part that vanishes at the bound is integrated by
parts. For the remainder, h is taken to be the parabola that fits it best in the layer. That fit is linear in h, so it
too is a mean over the failing samples.

The sd is the input's standard deviation. A *shift* changes only its mean, and a *stretch* only its sd. Within a
layer, the position s runs from 0 at the bound to 1 at the layer's inner edge.
"""

import numpy as np

from tailprob.basics.arrays import Array, floats
from tailprob.inputs.laws import MASSES, SCORES
from tailprob.inputs.quantiles import Distribution, Quantiles

# The step of a central difference, as a share of the sd. A smaller one has less bias and more rounding error.
_STEP = 1e-4
# A layer holds at most this share of the failures. A deeper layer has less noise, and h is less like a parabola in it.
_FAILING_SHARE = 0.7
# A layer holds at most this share of the input's probability, so that the two layers never overlap.
_MOST_MASS = 0.5


def shift_and_stretch_terms(law: Distribution, x: Array, weights: Array, mean: float, sd: float) -> list[Array]:
    """Return two arrays of terms, whose weighted means are the derivatives of log p by the input's mean and by its sd.

    Parameters
    ----------
    law : distribution
        The input's distribution, with the methods of a frozen SciPy one.
    x : ndarray, shape (n,)
        The input's value at each failing sample.
    weights : ndarray, shape (n,)
        The weights of those samples, which sum to 1.
    mean, sd : float
        The mean and the standard deviation of `law`.

    Returns
    -------
    list of two ndarrays, shape (n,)
        The terms for a shift and those for a stretch. For each, `weights @ terms` estimates the derivative.
    """
    # SCORES is an even grid of standard normal values, and MASSES holds the probability that each stands for.
    # The nodes are the input's values at those fractiles, so E[y(X)] is MASSES @ y(nodes) for any function y.
    nodes = Quantiles(law)(SCORES)
    step = _STEP * sd
    with np.errstate(all="ignore"):
        differences = (law.logpdf(x + step) - law.logpdf(x - step)) / (2 * step)
        log_density_slopes = np.nan_to_num(differences, posinf=0, neginf=0)
    layers = [
        (bound, _layer_depth(law, bound, inward, x, weights))
        for bound, inward in zip(map(float, law.support()), (1, -1))
        if np.isfinite(bound)
    ]
    terms = []
    # The speed is v = offset + rate * x. That is 1 for a shift, and (x - mean) / sd for a stretch.
    for offset, rate in ((1.0, 0.0), (-mean / sd, 1 / sd)):
        speeds = offset + rate * x
        by_parts = -(rate + speeds * log_density_slopes)
        total = by_parts.copy()
        for bound, depth in layers:
            s = (x - bound) / depth  # This runs from 0 at the bound to 1 at the layer's inner edge.
            in_layer = s < 1
            # Here f becomes f * (1 - fade), and the slope of 1 - fade is 6 s (1 - s) / depth.
            total -= in_layer * (_fade(s) * by_parts + speeds * 6 * s * (1 - s) / depth)
            coefficients = _remainder_coefficients((nodes - bound) / depth, offset + rate * nodes, depth)
            total += in_layer * (s[:, None] ** np.arange(3) @ coefficients)
        terms.append(floats(total))
    return terms


def _remainder_coefficients(node_positions: Array, node_speeds: Array, depth: float) -> Array:
    """Return the c for which E[h * (c0 + c1 s + c2 s^2); in the layer] is the integral of fade f v h'.

    That is exact if h is a parabola in the layer. `node_positions` and `node_speeds` hold s and v at every node of
    the quadrature, whose weights are `MASSES`. `depth` is the signed distance from the bound to the layer's inner
    edge, in the input's unit.
    """
    in_layer = node_positions < 1
    s = node_positions[in_layer]
    masses = MASSES[in_layer]
    powers = s[:, None] ** np.arange(3)
    power_slopes = np.column_stack([np.zeros_like(s), np.ones_like(s), 2 * s]) / depth
    integrals = (masses * node_speeds[in_layer] * _fade(s)) @ power_slopes
    gram_matrix = powers.T * masses @ powers
    return floats(np.linalg.lstsq(gram_matrix, integrals)[0])


def _fade(s: Array) -> Array:
    """Return a smooth step that falls from 1 at the bound (s = 0) to 0 at the layer's inner edge (s = 1)."""
    return 1 - s**2 * (3 - 2 * s)


def _layer_depth(law: Distribution, bound: float, inward: int, x: Array, weights: Array) -> float:
    """Return the signed distance from a `bound` of the distribution `law` to the inner edge of its layer.

    `inward` is 1 at the lower bound and -1 at the upper. `x` holds the input's values at the failing samples, which
    have these `weights`. The layer ends where it holds `_FAILING_SHARE` of that weight or `_MOST_MASS` of `law`,
    whichever comes first.
    """
    distances = inward * (x - bound)
    deepest = inward * (float(law.ppf(_MOST_MASS)) - bound)
    depth = min(float(np.quantile(distances, _FAILING_SHARE, weights=weights, method="inverted_cdf")), deepest)
    nearest_failure = float(distances.min())
    if depth / 3 < nearest_failure < depth:
        # No failure lies in the third of the layer next to the bound, so it ends short of them all: h is 0 there.
        depth = nearest_failure
    return inward * max(depth, 1e-12 * deepest)
