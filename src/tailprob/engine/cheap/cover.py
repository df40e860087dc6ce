"""The cover: an importance density with a part for each known failure region.

Points v lie in standard normal space. Most regions get a unit Gaussian at a "centre". A region of another shape, such
as a shell about the origin, gets a "fit" as well. A failure is "covered" if a sample there would weigh at most `limit`
times the probability. Enough samples meet covered failures in proportion, so only the others need a search.
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from tailprob.basics.arrays import Array, Mask, floats, log_sum_rows, normalised, squared_norms
from tailprob.engine.cheap.pilot import Forecast
from tailprob.proposals.base import Mixture, Proposal
from tailprob.proposals.gaussian import Gaussian, ShiftedNormals
from tailprob.regions import coverage

# At first a covered failure weighs at most this many times the probability. A half-space's own reach a tenth of it.
FIRST_LIMIT = 80.0

# The limit is also at least this many times the relative variance, so that ordinary samples lie within it.
_LIMIT_OVER_VARIANCE = 8

# A larger variance than this rests on a failure or two, and says nothing of the limit.
_MOST_VARIANCE = 1000

# This share of the samples is spread over the parts whatever the pilots show, so that no small region loses its part.
_KEPT_SHARE = 0.2

# This share of the samples follows a wide Gaussian at the origin, which reaches in every direction.
_WIDE_SHARE = 0.03

# A centre moves only if it has this many effective failures to go by.
_LEAST_FAILURES_TO_MOVE = 6

# The shares are updated this many times from one pilot.
_SHARE_UPDATES = 4


@dataclass(frozen=True)
class Cover:
    """Unit Gaussians and fits, which together cover the known failure regions.

    Attributes
    ----------
    centres
        The means of the unit Gaussians, with shape (centres, dim).
    fits
        The other densities.
    shares
        The share of the probability that each centre serves, and then each fit, as far as that is known.
    log_probability
        The best guess at the log failure probability.
    limit
        The most that a covered failure weighs, over the probability.
    """

    centres: Array
    fits: tuple[Proposal, ...]
    shares: Array
    log_probability: float
    limit: float = FIRST_LIMIT

    @classmethod
    def empty(cls, dim: int, log_probability: float) -> "Cover":
        """Return a cover of no region, with this first guess at the log probability."""
        return cls(np.zeros((0, dim)), fits=(), shares=np.zeros(0), log_probability=log_probability)

    @functools.cached_property
    def sampled_shares(self) -> Array:
        """The share of the samples that each centre gets, and then each fit."""
        # Half of the kept share is even, and half goes by the root of the probability of each centre's half-space.
        log_roots = coverage.log_masses(self.centres) / 2
        by_distance = normalised(np.append(log_roots, np.full(len(self.fits), log_roots.max())))
        return floats((1 - _KEPT_SHARE) * self.shares + _KEPT_SHARE * (by_distance + 1 / len(self.shares)) / 2)

    @functools.cached_property
    def proposal(self) -> Mixture:
        """The importance density. The cover must have a centre."""
        count, dim = self.centres.shape
        shares = self.sampled_shares
        normals = ShiftedNormals(self.centres, shares[:count] / shares[:count].sum())
        wide = Gaussian.isotropic(np.zeros(dim), math.sqrt(1 + coverage.index_of(self.log_probability) ** 2 / dim))
        return Mixture.of([normals, *self.fits, wide], [shares[:count].sum(), *shares[count:], _WIDE_SHARE])

    def covers(self, v: Array) -> Mask:
        """Return whether each of the points `v` is covered."""
        if not len(self.centres) or not len(v):
            return np.zeros(len(v), bool)
        return self._is_light(self.proposal.log_ratio(v))

    def lies_behind_a_centre(self, v: Array) -> Mask:
        """Return whether the unit Gaussians alone cover each of the points `v`.

        A wide density covers every distant point, although the failures in front of that may weigh far more. A unit
        Gaussian covers a half-space, so only this test shows that a distant failure belongs to a known region.
        """
        if not len(self.centres):
            return np.zeros(len(v), bool)
        return self._is_light(self._log_parts_of_centres(v).max(axis=0))

    def with_parts(self, centres: Array, log_masses: Array, fit: Proposal | None = None) -> "Cover":
        """Return the cover with further `centres`, whose regions have about these log probabilities.

        A `fit` is for the region of the last centre, and gets the same share. The next pilot corrects all shares.
        """
        count = len(self.centres)
        with np.errstate(divide="ignore"):
            known = np.log(self.shares) + self.log_probability
        fits = self.fits if fit is None else (*self.fits, fit)
        of_new_fit = log_masses[:0] if fit is None else log_masses[-1:]
        shares = normalised(np.concatenate([known[:count], log_masses, known[count:], of_new_fit]))
        return replace(self, centres=np.vstack([self.centres, centres]), fits=fits, shares=shares)

    def with_fit(self, fit: Proposal) -> "Cover":
        """Return the cover with a `fit` to all of its regions, which gets half of the shares."""
        return replace(self, fits=(*self.fits, fit), shares=np.append(self.shares, 1.0) / 2)

    def updated(self, forecast: Forecast) -> "Cover":
        """Return the cover with its shares and centres fitted to a pilot's failures by expectation-maximisation."""
        v, weights = forecast.failures, forecast.weights
        log_parts = self._log_parts_of_centres(v)
        if self.fits:
            of_fits = floats([fit.log_ratio(v) for fit in self.fits])
            log_parts = np.vstack([log_parts, of_fits + np.log(self.sampled_shares[len(self.centres) :, None])])
        # This has a row for each part, with its density at each failure over that of the whole mixture.
        densities = np.exp(log_parts - log_sum_rows(log_parts.T)) / self.sampled_shares[:, None]
        shares = self.sampled_shares
        for _ in range(_SHARE_UPDATES):
            memberships = shares[:, None] * densities * (weights / (shares @ densities))
            shares = memberships.sum(axis=1)
        centres = _moved_centres(self.centres, v, memberships[: len(self.centres)])
        return replace(self, centres=centres, shares=shares, log_probability=forecast.log_probability)

    def allowing(self, variance: float) -> "Cover":
        """Return the cover with a limit that suits this relative variance of its samples."""
        limit = limit_for(variance)
        return replace(self, limit=limit) if limit > self.limit else self

    def _log_parts_of_centres(self, v: Array) -> Array:
        """Return the log of each unit Gaussian's part of the density over the standard normal: (centres, points)."""
        return floats(self.centres @ v.T + self._log_parts_at_origin[:, None])

    @functools.cached_property
    def _log_parts_at_origin(self) -> Array:
        """The same logs at the origin, one for each centre."""
        return floats(np.log(self.sampled_shares[: len(self.centres)]) - squared_norms(self.centres) / 2)

    def _is_light(self, log_ratios: Array) -> Mask:
        """Return whether samples stay within the limit, where the density has these logs over the standard normal."""
        return np.asarray(-log_ratios < self.log_probability + math.log(self.limit))


def limit_for(variance: float) -> float:
    """Return the least limit that suits samples with this relative variance."""
    return _LIMIT_OVER_VARIANCE * min(variance, _MOST_VARIANCE)


def _moved_centres(centres: Array, v: Array, memberships: Array) -> Array:
    """Return the `centres` moved towards the means of their failures, as far as those stand out from their noise.

    `memberships` has a row for each centre, with the weight that each of the points `v` has for it. The shrinkage is
    that of James and Stein.
    """
    totals = np.maximum(memberships.sum(axis=1), 1e-100)
    memberships = memberships / totals[:, None]
    sizes = memberships.sum(axis=1) ** 2 / np.maximum(squared_norms(memberships), 1e-100)
    shifts = memberships @ v - centres
    # This is the squared length that noise alone would give a shift, plus two of its standard deviations.
    dim = v.shape[1]
    noise = (dim + 2 * math.sqrt(2 * dim)) / np.maximum(sizes, 1)
    trusted_shares = np.maximum(1 - noise / np.maximum(squared_norms(shifts), 1e-100), 0)
    return floats(centres + np.where(sizes >= _LEAST_FAILURES_TO_MOVE, trusted_shares, 0)[:, None] * shifts)
