"""Each output on the scale where it is smoothest: as it is, or as a logarithm from either side."""

from dataclasses import dataclass

import numpy as np

from tailprob.basics.arrays import Array, floats

_STRAIGHT = 50.0  # a width, in spreads of the output, at which the warp is as good as none
_DISTANCES = np.exp(np.arange(-2.0, 3.0, 1.0))  # tried between a logarithm's pole and the nearest value
_REFINEMENTS = 5
_NUMBERS_AT_ONCE = 2**21


@dataclass(frozen=True, eq=False)
class Warp:
    """asinh((g - centre) / width), with a centre and a width for each output."""

    centre: Array
    width: Array

    @classmethod
    def straight(cls, values: Array) -> "Warp":
        return cls(np.zeros(values.shape[1]), _STRAIGHT * spread_of(values))

    def __call__(self, values: Array) -> Array:
        return floats(np.arcsinh((values - self.centre) / self.width))

    def inverse(self, warped: Array) -> Array:
        return floats(self.centre + self.width * np.sinh(np.clip(warped, -300, 300)))

    def refitted(self, values: Array, precision: Array) -> "Warp":
        """The likeliest warps for a kernel whose inverse is `precision`: the best of a grid, then a pattern search."""
        spread, low, high = spread_of(values), np.minimum(values.min(axis=0), 0), np.maximum(values.max(axis=0), 0)
        # Narrower than the values nearest 0, a warp would gain likelihood from a single one of them.
        least = np.minimum(np.quantile(np.abs(values), 0.1, axis=0) + 1e-12 * spread, 0.1 * spread)
        trials = [(self.centre, self.width), (0 * spread, _STRAIGHT * spread)]
        trials += [(pole, least) for gap in _DISTANCES[:, None] * spread for pole in (low - gap, high + gap)]
        trials += [(0 * spread, least * (3 * spread / least) ** power) for power in (0, 0.33, 0.67, 1)]
        centre, width = _likeliest(values, precision, floats(trials))
        for step in 0.6 * 0.5 ** np.arange(_REFINEMENTS):
            shift = step * np.hypot(width, np.abs(values - centre).min(axis=0))
            wider, narrower = np.minimum(width * 4**step, _STRAIGHT * spread), np.maximum(width / 4**step, least)
            trials = [
                (centre, width),
                (centre + shift, width),
                (centre - shift, width),
                (centre, wider),
                (centre, narrower),
            ]
            centre, width = _likeliest(values, precision, floats(trials))
        return Warp(centre, width)


def spread_of(values: Array) -> Array:
    """A typical distance from the median, which is never 0."""
    centre = np.median(values, axis=0)
    deviations = np.abs(values - centre)
    usual = np.quantile(deviations, 0.68, axis=0)
    return floats(np.where(usual > 0, usual, np.maximum(deviations.max(axis=0), 1e-6 * np.abs(centre) + 1e-290)))


def _likeliest(values: Array, precision: Array, trials: Array) -> Array:
    """Of `trials`, with the shape (trial, centre or width, output), the best for each output."""
    losses = []
    for part in np.array_split(trials, min(len(trials), 1 + len(trials) * values.size // _NUMBERS_AT_ONCE)):
        ratios = (values[:, None] - part[:, 0]) / part[:, 1]
        np.clip(ratios, -1e150, 1e150, out=ratios)
        warped = np.arcsinh(ratios).reshape(len(values), -1)
        warped -= warped.mean(axis=0)
        misfit = np.einsum("ij,ij->j", warped, precision @ warped).reshape(len(part), -1)
        stretch = np.log(part[:, 1]) + np.log1p(ratios**2).mean(axis=0) / 2
        losses.append(np.log(np.maximum(misfit, 1e-300)) / 2 + stretch)
    best = np.round(np.vstack(losses), 9).argmin(axis=0)
    return floats(trials[best, :, np.arange(len(best))].T)
