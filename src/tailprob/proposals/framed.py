"""Densities that are fitted in the coordinates of a Gaussian.

Precise measurements confine the inputs to a thin sheet in standard normal space, which is hard to fit. A "frame" is a
Gaussian that resembles that sheet. In its whitened coordinates v, the frame is standard normal and the sheet is round.
A frame has unit variance across its own axes. Arrays of points have the shape (n, dim).
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from tailprob.basics.arrays import Array, Rng, effective_size, extended_basis, floats, unit_rows
from tailprob.proposals.base import Mixture, Proposal
from tailprob.proposals.clusters import k_means
from tailprob.proposals.fitting import fit_groups
from tailprob.proposals.gaussian import Gaussian, OnSubspace
from tailprob.proposals.regions import FEW_DIMENSIONS

# A mixture has at most this many Gaussians. More follow a bent sheet better, and make every evaluation slower.
_MOST_COMPONENTS = 8

# A fit uses about this many points at most. More would take time, and barely improve it.
_MOST_FITTED_POINTS = 6000

# These are the shares of the fit, of its widened copy, and of the two wide Gaussians that bound the weights.
_DEFENSIVE_MIXTURE_SHARES = (0.72, 0.2, 0.04, 0.04)


@dataclass(frozen=True, eq=False)
class Framed(Proposal):
    """A proposal that is defined in the whitened coordinates of a Gaussian.

    A proposal is an importance density q over standard normal space, whose own density is phi.

    Attributes
    ----------
    inner
        The density of the whitened coordinates.
    frame
        The Gaussian that is standard normal in those coordinates.
    """

    inner: Proposal
    frame: Gaussian

    @property
    def dim(self) -> int:
        """The number of coordinates of a point."""
        return self.frame.dim

    def sample(self, rng: Rng, count: int) -> Array:
        """Draw points of the inner density, and return them in standard normal space, with shape (count, dim)."""
        return unwhitened(self.frame, self.inner.sample(rng, count))

    def log_ratio(self, u: Array) -> Array:
        """Return log q(u) - log phi(u) for each row of `u`."""
        return self.inner.log_ratio(whitened(self.frame, u)) + self.frame.log_ratio(u)

    def landmarks(self) -> Array:
        """Return the centres of the inner density's components in standard normal space, one a row."""
        return unwhitened(self.frame, self.inner.landmarks())

    def widened(self) -> "Framed":
        """Return the proposal in the same frame, with its inner density widened."""
        return replace(self, inner=self.inner.widened())


def whitened(frame: Gaussian, x: Array) -> Array:
    """Return the points `x` in the coordinates in which `frame` is standard normal."""
    centred = x - frame.mean
    return floats(centred + ((centred @ frame.axes) * (1 / frame.scales - 1)) @ frame.axes.T)


def unwhitened(frame: Gaussian, v: Array) -> Array:
    """Return the points whose whitened coordinates in `frame` are `v`."""
    return floats(frame.mean + v + ((v @ frame.axes) * (frame.scales - 1)) @ frame.axes.T)


def fitted_frame(x: Array, size: float, weights: Array | None = None) -> Gaussian:
    """Fit a frame to the points `x`, which are worth `size` independent ones and weigh alike by default.

    `weights` may have any scale. A variance that `size` standard normal points would show by chance is taken as 1
    (Marchenko and Pastur).
    """
    weights = np.full(len(x), 1 / len(x)) if weights is None else weights / weights.sum()
    mean = weights @ x
    deviations = (x - mean) * np.sqrt(weights)[:, None]
    variances, axes = np.linalg.eigh(deviations.T @ deviations)
    noise = math.sqrt((x.shape[1] + 2) / size)
    stands_out = (variances < max(1 - noise, 0) ** 2) | (variances > (1 + noise) ** 2)
    if not noise < 1:
        # With fewer points than dimensions, small variances are always there.
        stands_out &= variances > 1
    scales = np.sqrt(np.maximum(variances[stands_out], 1e-18))
    return Gaussian(floats(mean), floats(axes[:, stands_out]), scales)


def fitted_density(rng: Rng, frame: Gaussian, x: Array, weights: Array, independence: float = 1.0) -> Proposal:
    """Fit a Gaussian mixture to weighted points `x` in the coordinates of `frame`, and return it made defensive.

    Parameters
    ----------
    rng
        The source of randomness, for thinning and grouping the points.
    frame
        The Gaussian in whose whitened coordinates the mixture is fitted.
    x
        The points in standard normal space, with shape (n, dim).
    weights
        The weight of each point, on any scale.
    independence
        What one point is worth, which is under 1 where some are copies or neighbours on a Markov chain.

    Returns
    -------
    Proposal
        A density over standard normal space. It mixes the fit with three wider densities, which keep the importance
        weights from growing large: the fit widened, a Gaussian on the frame's axes, and one that is at least as wide as
        the standard normal.
    """
    rows, weights = _points_to_fit(rng, weights)
    x = x[rows]
    v = whitened(frame, x)
    size = max(independence * effective_size(weights), 1.0)

    basis = np.eye(frame.dim)
    if frame.dim > FEW_DIMENSIONS:
        whitened_fit = fitted_frame(v, size, weights)
        basis = extended_basis(whitened_fit.axes, unit_rows(whitened_fit.mean[None]))
    coordinates = v @ basis
    points_per_component = 40 + 3 * basis.shape[1] ** 2
    component_count = int(np.clip(size / points_per_component, 1, _MOST_COMPONENTS))
    labels = k_means(rng, coordinates, weights, component_count)
    fit = Framed(OnSubspace(fit_groups(coordinates, weights, labels, size), basis), frame)

    overall = fitted_frame(x, size, weights)
    wider_scales = np.maximum(np.sqrt(frame.scales), 2 * np.minimum(frame.scales, 0.6))
    wider_than_frame = Gaussian(overall.mean, frame.axes, wider_scales)
    is_wide = overall.scales > 1
    as_wide_as_inputs = Gaussian(overall.mean, overall.axes[:, is_wide], overall.scales[is_wide])
    return Mixture.of([fit, fit.widened(), wider_than_frame, as_wide_as_inputs], _DEFENSIVE_MIXTURE_SHARES)


def _points_to_fit(rng: Rng, weights: Array) -> tuple[np.ndarray, Array]:
    """Return the rows of the points that a fit uses, and their weights, which add up to 1.

    Where too many points have weight, each is kept with a chance in proportion to it, which its new weight undoes.
    """
    count_with_weight = int((weights > 1e-9 * weights.max()).sum())
    if count_with_weight < _MOST_FITTED_POINTS:
        rows = np.argsort(-weights)[:count_with_weight]
    else:
        chances = np.minimum(weights * _MOST_FITTED_POINTS / weights.sum(), 1)
        rows = np.flatnonzero(rng.random(len(weights)) < chances)
        weights = weights / np.maximum(chances, 1e-300)
    return rows, weights[rows] / weights[rows].sum()
