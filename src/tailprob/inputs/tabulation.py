"""A quantile function by interpolation, for laws whose own would need a search at every point.

The support is first mapped onto the real line, x = x(t), so that t is nearly linear in the normal score
z = Phi^-1(F(x)) in both tails. The score is computed at nodes in t, and a rising cubic spline then gives t from z.

A cell is the interval between two neighbouring nodes. LARGEST_Z is the score beyond which Phi(-z) soon underflows.
"""

import warnings
from collections.abc import Callable

import numpy as np
from scipy import special
from scipy.interpolate import CubicHermiteSpline, CubicSpline, PchipInterpolator

from tailprob.basics.arrays import Array, floats
from tailprob.errors import InputError
from tailprob.inputs.laws import LARGEST_Z

# The error in z at which a cell between two nodes is fine enough. A smaller one needs more nodes.
_TOLERANCE = 2e-7
# A cell is halved at most this often, which ends the refinement at a jump or a kink.
_MOST_ROUNDS = 36
# The refinement also ends beyond this many nodes, which bounds the time for a noisy cdf.
_MOST_NODES = 20_000
# The first nodes in t are dense near the centre, and reach about 200 on each side.
_FIRST_NODES = np.sinh(np.linspace(-6, 6, 49))


class QuantileTable:
    """An interpolated function from normal scores to values. Beyond the last nodes, t is linear in z.

    Parameters
    ----------
    score : callable
        Gives the exact normal scores of an array of values.
    support : tuple of float
        The lowest and the highest possible value, which may be infinite.
    centre, spread : float
        A rough median and standard deviation, which place the first nodes.
    noise : float, optional
        The largest error in z that is allowed in the far tails. A tail that is computed as 1 - cdf, or a point that
        rounds onto a bound, is noise there, which more nodes would not mend.
    """

    def __init__(
        self,
        score: Callable[[Array], Array],
        support: tuple[float, float],
        centre: float,
        spread: float,
        noise: float = 1e-4,
    ) -> None:
        self._low, self._high = map(float, support)
        self._centre = centre
        self._spread = spread
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            t, z = _refined(lambda t: floats(score(self._from_line(t))), noise)
            t, z = _usable(t, z)
        if len(z) < 4:
            raise InputError(
                "A distribution's cdf does not rise from 0 to 1. Is it continuous, and are its units right?"
            )
        self._inverse = _rising_cubic(z, t)
        self._ends = z[[0, -1]]
        # Each tail goes on with the slope of its last half unit of z.
        inner = np.searchsorted(z, [z[0] + 0.5, z[-1] - 0.5]).clip(1, len(z) - 2)
        self._slopes = (t[inner] - t[[0, -1]]) / (z[inner] - self._ends)

    def __call__(self, z: Array) -> Array:
        """Return the values that have the normal scores `z`."""
        within = np.clip(z, *self._ends)
        with np.errstate(over="ignore"):
            return self._from_line(self._inverse(within) + (z - within) * np.where(z < within, *self._slopes))

    def _from_line(self, t: Array) -> Array:
        """Return x(t), which maps the real line onto the support so that the tails are nearly straight."""
        low, high = self._low, self._high
        if np.isfinite([low, high]).all():
            near = (high - low) * special.expit(-np.abs(t))
            return floats(np.where(t < 0, low + near, high - near))
        if np.isfinite(low):
            return floats(low + max(self._centre - low, self._spread) * np.exp(t))
        if np.isfinite(high):
            return floats(high - max(high - self._centre, self._spread) * np.exp(-t))
        return floats(self._centre + self._spread * np.sinh(t))


def _rising_cubic(z: Array, t: Array) -> CubicHermiteSpline:
    """Return a cubic spline of t against z, whose slopes are limited so that it never turns back."""
    secants = np.pad(np.diff(t) / np.diff(z), 1, mode="edge")
    # A cubic piece is monotone if its end slopes lie between 0 and 3 times its secant.
    steepest = 3 * np.minimum(secants[:-1], secants[1:])
    return CubicHermiteSpline(z, t, np.clip(CubicSpline(z, t)(z, 1), 0, steepest))


def _refined(score: Callable[[Array], Array], noise: float) -> tuple[Array, Array]:
    """Return nodes t and their scores z, halving each cell until a cubic predicts the `score` at its middle.

    `score` gives the exact z for an array of t. The error that is allowed grows in the tails with the rounding of the
    cdf, by at most `noise`.
    """
    t = _FIRST_NODES
    z = np.clip(score(t), -LARGEST_Z - 1, LARGEST_Z + 1)
    is_coarse = np.ones(len(t) - 1, bool)  # for each cell
    for _ in range(_MOST_ROUNDS):
        z = np.where(np.isnan(z), np.sign(t) * (LARGEST_Z + 1), z)
        is_coarse &= (z[1:] > -LARGEST_Z) & (z[:-1] < LARGEST_Z)
        cells = np.flatnonzero(is_coarse)
        if not len(cells) or len(t) > _MOST_NODES:
            break
        middles = (t[cells] + t[cells + 1]) / 2
        middle_scores = np.clip(score(middles), -LARGEST_Z - 1, LARGEST_Z + 1)
        tolerance = _TOLERANCE + np.minimum(1e-15 / special.ndtr(-np.abs(middle_scores)), noise)
        is_missed = np.abs(PchipInterpolator(t, z)(middles) - middle_scores) > tolerance
        t = np.insert(t, cells + 1, middles)
        z = np.insert(z, cells + 1, middle_scores)
        # Both halves of a cell whose middle was missed are halved again.
        is_coarse[cells] = is_missed
        is_coarse = np.insert(is_coarse, cells + 1, is_missed)
    return t, z


def _usable(t: Array, z: Array) -> tuple[Array, Array]:
    """Return the nodes t and their scores z, keeping only those where the score is in range and strictly rises."""
    is_in_range = np.abs(z) <= LARGEST_Z
    t, z = t[is_in_range], z[is_in_range]
    # The scores are made monotone from the middle outwards, so that noise in a far tail spoils nothing further in.
    middle = int(np.abs(z).argmin()) if len(z) else 0
    lower_half = np.minimum.accumulate(z[:middle][::-1])[::-1]
    monotone = np.concatenate([lower_half, np.maximum.accumulate(z[middle:])])
    rises = np.diff(monotone, prepend=-np.inf) > 1e-13
    return t[rises], floats(monotone[rises])
