"""Gaussian and lognormal random fields, as their values at the user's points.

The Gaussian field is mean + factor @ z for standard normals z, and a lognormal field is its exponential. Each column of
the factor is a term of the field's expansion. Measurements are taken in by simple kriging, which moves the mean and
removes the part of the covariance that they explain.

Points are where the model needs the field, and places are any coordinates, such as those of measurements. A field is
truncated if terms are left out, so that it lacks some variance. `InSpace` is a number, a value for each point, or a
formula or a function of the coordinates. The base class, `GaussianVector`, holds `mean`, `factor` of shape (size, dim),
and `size`, the number of points.
"""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg
from scipy.spatial.distance import cdist

from tailprob.basics import checks
from tailprob.basics.arrays import Array, Rng, floats, squared_norms
from tailprob.errors import InputError
from tailprob.inputs import expansions
from tailprob.inputs.blocks import GaussianVector
from tailprob.inputs.field_arguments import (
    InSpace,
    box_corners,
    checked_lengths,
    checked_measurements,
    checked_places,
    in_words,
    values_at,
)

# The most numbers in the factor, which then takes 512 MB. A field that needs more is truncated.
_MOST_ENTRIES = 64_000_000
# Up to this many terms are sorted by their variance. Sorting more takes longer than making them.
_MOST_SORTED = 2500
# The check of a truncation draws from this many further terms, and takes the rest as independent at each point.
_MOST_LEFT_OUT = 1000
# A measurement this many standard deviations from its prediction gets a warning. A smaller limit cries wolf.
_SURPRISE = 5.0
# A field is truncated if some point lacks more than this share of its variance.
_MOST_MISSING_SHARE = 1e-4


class RandomField(GaussianVector):
    """A quantity that varies at random in space, as its values at given points.

    Use it as an input. The model then gets an array with one value for each point.

    Parameters
    ----------
    points : array_like of shape (m,) or (m, 1 to 3)
        Where the model needs the field. The columns are x, y and z.
    mean, sd : float, array_like, str or callable
        The mean and the standard deviation of the field itself, also if it is lognormal. Each is a number, a value
        for each point, or a formula or a function of x, y and z.
    length : float or sequence of float
        The correlation length of the underlying Gaussian field, in the points' unit: one, or one for each axis.
    kernel : {"exponential", "matern", "squared-exponential"}, default "exponential"
        The correlation at a distance of r lengths: exp(-r), Matern's in sqrt(2 smoothness) r, or exp(-r^2 / 2).
    smoothness : float, optional
        The order of the "matern" kernel, 1.5 by default.
    distribution : {"normal", "lognormal"}, default "normal"
        Whether the field or its logarithm is Gaussian.
    measured : (places, values), optional
        Measurements that the field is conditioned on. The places need not be among the points.
    measurement_sd : float or array_like, default 0
        The error of the measurements, in the field's unit: one number, or one for each.
    terms : int, optional
        Keep only this many leading terms. By default nothing is left out, as far as 64 million numbers allow.
    variance_share : float, optional
        In place of `terms`, keep enough of them for this share of the variance.
    nodes : int, optional
        The quadrature nodes along each axis of a truncated Karhunen-Loeve expansion: by default 600, 60 or 20 in
        one, two or three dimensions. It cannot be used with measurements.
    box : array_like of shape (2, axes), optional
        The lower and upper corner of that expansion's domain, by default those of the points.

    Attributes
    ----------
    points : ndarray of shape (m, axes)
        The points.
    dim : int
        The number of terms, each of which takes one standard normal.
    eigenvalues : ndarray of shape (dim,)
        The share of the Gaussian field's variance that each term holds.
    variance_share, least_share : float
        The share of that variance that is kept: over all the points, and at the worst one.
    is_truncated : bool
        Whether a noticeable share is left out at some point.
    is_too_large : bool
        Whether it was truncated for its size, without being asked to.
    warnings : list of str
        A note on a measurement that the field can hardly explain, if there is one.

    Raises
    ------
    InputError
        If the arguments do not go together, or if the sd, or a lognormal field's mean, is not positive everywhere.

    Examples
    --------
    >>> import numpy as np
    >>> import tailprob as tp
    >>> clay = tp.RandomField(np.linspace(0, 10, 21), mean="30 + x", sd=6, length=2)
    >>> clay.dim, clay.is_truncated
    (21, False)
    """

    def __init__(
        self,
        points: ArrayLike,
        *,
        mean: InSpace,
        sd: InSpace,
        length: float | Sequence[float],
        kernel: Literal["exponential", "matern", "squared-exponential"] = "exponential",
        smoothness: float | None = None,
        distribution: Literal["normal", "lognormal"] = "normal",
        measured: tuple[ArrayLike, ArrayLike] | None = None,
        measurement_sd: float | ArrayLike = 0.0,
        terms: int | None = None,
        variance_share: float | None = None,
        nodes: int | None = None,
        box: ArrayLike | Sequence[Sequence[float]] | None = None,
    ) -> None:
        checks.one_of("distribution", distribution, ("normal", "lognormal"))
        if terms is not None and variance_share is not None:
            raise InputError("Give either terms or variance_share, not both.")
        terms = None if terms is None else int(checks.whole_number("terms", terms))
        share = None if variance_share is None else checks.fraction("variance_share", variance_share)
        self.points = checked_places("points", points)
        self._lengths = checked_lengths(length, self.points.shape[1])
        self._kernel = (kernel, smoothness)
        self._lognormal = distribution == "lognormal"
        self.warnings: list[str] = []

        centre, self._sd = self._gaussian_moments(mean, sd, self.points)
        # This factor of the correlation that the measurements explain has one column for each of them.
        self._explained = np.empty((len(self.points), 0))
        if measured is not None:
            centre = centre + self._sd * self._condition(measured, measurement_sd, mean, sd)
        elif np.any(measurement_sd):
            raise InputError("measurement_sd goes with measured=(places, values).")
        factor = self._expand(terms, share, nodes, box)

        unexplained = 1 - squared_norms(self._explained)
        left_out = np.maximum(unexplained - squared_norms(factor), 0)
        self.variance_share = float(1 - left_out.sum() / unexplained.sum())
        # The floor keeps a point that a measurement has fixed from counting as the worst.
        self.least_share = float(1 - (left_out / np.maximum(unexplained, 1e-3)).max())
        self.is_truncated = self.least_share < 1 - _MOST_MISSING_SHARE
        self.is_too_large = self.is_truncated and terms is None and share is None

        lengths = " by ".join(f"{one:g}" for one in np.atleast_1d(floats(length)))
        self._name = (
            f"{distribution} field, mean {in_words(mean)}, sd {in_words(sd)}, {kernel} kernel of length {lengths}"
        )
        if measured is not None:
            self._name += f", given {self._explained.shape[1]:,} measurements"
        factor *= self._sd[:, None]
        super().__init__(centre, factor)

    def to_x(self, z: Array) -> Array:
        """Return the field's values, of shape (n, points), for standard normals `z` of shape (n, dim)."""
        return np.exp(super().to_x(z)) if self._lognormal else super().to_x(z)

    def to_z(self, x: Array) -> Array:
        """Return the standard normals, of shape (n, dim), that come nearest to giving the values `x`."""
        return super().to_z(np.log(x) if self._lognormal else x)

    def pull_back(self, z: Array, x: Array, gradient: Array) -> Array:
        """Return the gradient with respect to z, given the `gradient` with respect to x at x = to_x(z)."""
        return super().pull_back(z, x, gradient * x if self._lognormal else gradient)

    def log_density(self, x: Array) -> Array:
        """Return the log density of each row of values in `x`, with the shape (n,)."""
        if not self._lognormal:
            return super().log_density(x)
        return floats(super().log_density(np.log(x)) - np.log(x).sum(axis=1))

    def describe(self) -> str:
        """Return the field's parameters and its number of terms, in words."""
        return f"{self._name}, {self.dim} terms"

    def shifts(self, z: Array) -> Array:
        """Return how far each point is from its median, in standard deviations of the Gaussian field there.

        Parameters
        ----------
        z : ndarray of shape (dim,)
            The standard normals of one realisation.

        Returns
        -------
        ndarray of shape (points,)
            The signed distance at each point.
        """
        sds = np.sqrt(squared_norms(self.factor))
        return floats(self.factor @ z / np.maximum(sds, 1e-3 * self._sd))

    def with_left_out(self, rng: Rng, count: int) -> "RandomField":
        """Return a copy with further terms that sample what a truncation has left out, to check its effect.

        Parameters
        ----------
        rng : numpy.random.Generator
            The source of the draws.
        count : int
            The number of terms to add. Each is one random draw of the whole remainder.

        Returns
        -------
        RandomField
            A field with `dim + count` terms, the first `dim` of which are this one's.
        """
        factor, variance_left = self._left_out
        draws = factor @ rng.standard_normal((factor.shape[1], count))
        draws += np.sqrt(variance_left)[:, None] * rng.standard_normal((self.size, count))
        wider = copy.copy(self)
        GaussianVector.__init__(wider, self.mean, np.hstack([self.factor, self._sd[:, None] * draws]))
        return wider

    @cached_property
    def _left_out(self) -> tuple[Array, Array]:
        """A factor of the correlation that the truncation leaves out, and the variance that it leaves in turn.

        The factor has a row for each point, and at most `_MOST_LEFT_OUT` columns. The variance has an entry for each
        point: the share that neither the measurements, the kept terms nor these columns account for.
        """
        columns = np.hstack([self._explained, self.factor])
        columns[:, -self.dim :] /= self._sd[:, None]
        return self._further_columns(columns, _MOST_LEFT_OUT)

    def _further_columns(self, earlier_columns: Array, most: int) -> tuple[Array, Array]:
        """Return up to `most` more columns of the correlation's factor, and the variance then left at each point.

        `earlier_columns`, of shape (points, k), is the part of the factor that is known already. The new columns factor
        the correlation that it leaves unexplained.
        """
        kernel = expansions.kernel_named(*self._kernel)
        most = min(most, _MOST_ENTRIES // len(self.points))
        return expansions.further_columns(self.points / self._lengths, kernel, earlier_columns, most)

    def _gaussian_moments(self, mean: InSpace, sd: InSpace, places: Array) -> tuple[Array, Array]:
        """Return the mean and the sd of the underlying Gaussian field at the `places`, from those of the field."""
        means = values_at("mean", mean, places, self.points)
        sds = values_at("sd", sd, places, self.points)
        _check_positive("sd", sds, places)
        if not self._lognormal:
            return means, sds
        _check_positive("mean of a lognormal field", means, places)
        variances = np.log1p((sds / means) ** 2)
        return np.log(means) - variances / 2, np.sqrt(variances)

    def _condition(self, measured: Any, measurement_sd: Any, mean: InSpace, sd: InSpace) -> Array:
        """Take in the measurements by simple kriging, and return the mean's shift at each point, in sds.

        With K = L L.T the measurements' correlation, k their correlation with the points and y their standardised
        values, the shift is (L^-1 k).T L^-1 y. This also sets `_explained` to (L^-1 k).T, and may add a warning.

        Parameters
        ----------
        measured : (places, values)
            The coordinates of the measurements, and the values that were found there.
        measurement_sd : float or array_like
            The standard deviation of their errors, in the field's unit: one number, or one for each.
        mean, sd : float, array_like, str or callable
            The mean and the standard deviation of the field itself, before the measurements.

        Returns
        -------
        ndarray of shape (points,)
            The shift of the underlying Gaussian field's mean, over its standard deviation before the measurements.
        """
        places, values, errors = checked_measurements(measured, measurement_sd, self.points.shape[1])
        if self._lognormal and values.min() <= 0:
            raise InputError(f"A lognormal field is positive, but {values.min():g} was measured.")
        centres, sds = self._gaussian_moments(mean, sd, places)
        gaussian_values = np.log(values) if self._lognormal else values
        error_variances = np.log1p((errors / values) ** 2) if self._lognormal else errors**2
        scores = (gaussian_values - centres) / sds
        noise = error_variances / sds**2
        kernel = expansions.kernel_named(*self._kernel)
        scaled = places / self._lengths
        # The 1e-10 keeps the matrix positive definite where exact measurements lie close together.
        root = linalg.cholesky(kernel(cdist(scaled, scaled)) + np.diag(noise + 1e-10), lower=True)
        # Each innovation is a measurement's distance, in sds, from what those before it predict.
        innovations = linalg.solve_triangular(root, scores, lower=True)
        worst = int(np.abs(innovations).argmax())
        if abs(innovations[worst]) > _SURPRISE:
            self.warnings.append(
                f"The measurement {values[worst]:g} lies {abs(innovations[worst]):.3g} sd from what the field and the "
                "measurements before it allow. Check its unit, the mean, the length and measurement_sd."
            )
        with_points = kernel(cdist(scaled, self.points / self._lengths))
        self._explained = linalg.solve_triangular(root, with_points, lower=True).T
        return floats(self._explained @ innovations)

    def _expand(self, terms: int | None, share: float | None, nodes: int | None, box: Any) -> Array:
        """Return the factor of the correlation, with `terms` columns or enough for `share`, and set `eigenvalues`.

        Without measurements, a given number of `terms` comes from the Karhunen-Loeve expansion on a box, and so does a
        `share` with `nodes` or `box`. In every other case the correlation matrix is factored at the points.

        Parameters
        ----------
        terms : int or None
            The number of leading terms to keep.
        share : float or None
            The share of the variance to keep. If `terms` is None too, all the terms that fit in memory are kept.
        nodes : int or None
            The expansion's quadrature nodes along each axis, or None for the default.
        box : array_like of shape (2, axes), or None
            The lower and upper corner of the expansion's domain, or None for those of the points.

        Returns
        -------
        ndarray of shape (points, terms)
            A factor F for which F @ F.T is close to the correlation that the measurements leave unexplained.
        """
        has_quadrature = nodes is not None or box is not None
        is_measured = bool(self._explained.shape[1])
        if has_quadrature and is_measured:
            raise InputError("A field with measurements is expanded at its points. Leave out nodes and box.")
        if (terms and not is_measured) or (share and has_quadrature):
            corners = box_corners(self.points, box) / self._lengths
            kernel = expansions.kernel_named(*self._kernel)
            scaled = self.points / self._lengths
            self.eigenvalues, factor = expansions.nystrom(scaled, corners, kernel, nodes, terms, share)
            return factor
        factor, variance_left = self._further_columns(self._explained, len(self.points))
        if not factor.size:
            raise InputError("The measurements fix the field at all its points. Give their measurement_sd.")
        if terms or share or factor.shape[1] <= _MOST_SORTED:
            factor = expansions.principal_axes(factor)
        variances = squared_norms(factor.T)
        shares = variances / (variances.sum() + variance_left.sum())
        if terms:
            count = terms
        elif share:
            count = int(np.searchsorted(np.cumsum(shares), share)) + 1
        else:
            count = len(shares)
        self.eigenvalues = shares[:count]
        return factor if count >= len(shares) else factor[:, :count].copy()


def _check_positive(name: str, values: Array, places: Array) -> None:
    """Raise, naming the worst place, unless the quantity called `name` is positive at all the `places`."""
    if values.min() <= 0:
        where = ", ".join(f"{one:g}" for one in places[values.argmin()])
        raise InputError(f"The {name} must be positive, but is {values.min():g} at ({where}).")
