"""Warps, which put each output of a model on the scale where a Gaussian process fits it best.

    warped = asinh((g - centre) / width)

A large width leaves the output g as it is. A small one, with the centre beyond the values, is a logarithm from that
side. Arrays of `values` have the shape (calls, outputs).
"""

from dataclasses import dataclass

import numpy as np

from tailprob.basics.arrays import Array, floats

# At a width of this many spreads of the output, a warp is as good as none.
_STRAIGHT_WIDTH = 50.0

# A logarithm's pole is tried at these distances from the nearest value, in spreads of the output.
_POLE_DISTANCES = np.exp(np.arange(-2.0, 3.0, 1.0))

# The pattern search halves its step this many times. More would place a warp better, and take longer.
_REFINEMENTS = 5

# Trial warps are judged in chunks of about this many numbers, which bounds the memory.
_NUMBERS_AT_ONCE = 2**21


@dataclass(frozen=True, eq=False)
class Warp:
    """The map asinh((g - centre) / width), for each output g.

    Attributes
    ----------
    centre
        The value about which the map is steepest, in the output's units, with shape (outputs,).
    width
        The distance from the centre within which the map is nearly linear, in the same units and shape.
    """

    centre: Array
    width: Array

    @classmethod
    def straight(cls, values: Array) -> "Warp":
        """Build the warp that is as good as linear over the spread of these values."""
        return cls(centre=np.zeros(values.shape[1]), width=_STRAIGHT_WIDTH * spread_of(values))

    def __call__(self, values: Array) -> Array:
        """Return the warped values."""
        return floats(np.arcsinh((values - self.centre) / self.width))

    def inverse(self, warped: Array) -> Array:
        """Return warped values in the outputs' own units."""
        return floats(self.centre + self.width * np.sinh(np.clip(warped, -300, 300)))

    def refitted(self, values: Array, precision: Array) -> "Warp":
        """Return the likeliest warp of these values, where `precision` is the inverse of the calls' covariance.

        The best of this warp and a grid of others is refined by a pattern search.

        `precision` has the shape (calls, calls). Each output gets the centre and the width under which its warped
        values are likeliest as a draw of the Gaussian process.
        """
        spread = spread_of(values)
        lowest = np.minimum(values.min(axis=0), 0)
        highest = np.maximum(values.max(axis=0), 0)
        # Narrower than the values nearest 0, a warp would gain likelihood from a single one of them.
        least_width = np.minimum(np.quantile(np.abs(values), 0.1, axis=0) + 1e-12 * spread, 0.1 * spread)
        most_width = _STRAIGHT_WIDTH * spread
        zero = 0 * spread

        trials = [(self.centre, self.width), (zero, most_width)]
        for distance in _POLE_DISTANCES[:, None] * spread:
            trials += [(lowest - distance, least_width), (highest + distance, least_width)]
        for power in (0, 0.33, 0.67, 1):
            trials.append((zero, least_width * (3 * spread / least_width) ** power))
        centre, width = _likeliest(values, precision, floats(trials))

        for step in 0.6 * 0.5 ** np.arange(_REFINEMENTS):
            shift = step * np.hypot(width, np.abs(values - centre).min(axis=0))
            trials = [
                (centre, width),
                (centre + shift, width),
                (centre - shift, width),
                (centre, np.minimum(width * 4**step, most_width)),
                (centre, np.maximum(width / 4**step, least_width)),
            ]
            centre, width = _likeliest(values, precision, floats(trials))
        return Warp(centre, width)


def spread_of(values: Array) -> Array:
    """Return each column's typical distance from its median: about its standard deviation, but robust and never 0."""
    medians = np.median(values, axis=0)
    deviations = np.abs(values - medians)
    typical = np.quantile(deviations, 0.68, axis=0)
    fallback = np.maximum(deviations.max(axis=0), 1e-6 * np.abs(medians) + 1e-290)
    return floats(np.where(typical > 0, typical, fallback))


def _likeliest(values: Array, precision: Array, trials: Array) -> Array:
    """Return the likeliest trial warp for each output, as a row of centres and a row of widths.

    `trials` has the shape (trials, 2, outputs), with the centres before the widths. `precision` is the inverse of the
    calls' covariance.
    """
    losses = []
    chunk_count = min(len(trials), 1 + len(trials) * values.size // _NUMBERS_AT_ONCE)
    for chunk in np.array_split(trials, chunk_count):
        centres, widths = chunk[:, 0], chunk[:, 1]
        ratios = (values[:, None] - centres) / widths
        np.clip(ratios, -1e150, 1e150, out=ratios)
        warped = np.arcsinh(ratios).reshape(len(values), -1)
        warped -= warped.mean(axis=0)
        misfit = np.einsum("ij,ij->j", warped, precision @ warped).reshape(len(chunk), -1)
        minus_log_jacobian = np.log(widths) + np.log1p(ratios**2).mean(axis=0) / 2
        losses.append(np.log(np.maximum(misfit, 1e-300)) / 2 + minus_log_jacobian)
    # Rounding makes every processor break near ties alike.
    best = np.round(np.vstack(losses), 9).argmin(axis=0)
    return floats(trials[best, :, np.arange(len(best))].T)
