"""Builds the importance density of a cheap model from typical failures, and tunes it by pilots.

Points v lie in standard normal space, and fail if their `margin` is <= 0. The "cover" is the importance density, with a
unit Gaussian at a "centre" in each region. A "seed" is a typical failure that it must cover, and a "cloud" is many
failures of one region. A "pilot" is a set of the cover's samples, which gives a `forecast` of the probability and of
the "relative variance": that of one sample over the squared probability.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, Mask, Rng, effective_size, floats, squared_norms, whole_rows
from tailprob.engine.cheap import centres
from tailprob.engine.cheap.chains import SETTLED, ChainEnds, followed
from tailprob.engine.cheap.cover import Cover
from tailprob.engine.cheap.pilot import Forecast, Pilot
from tailprob.engine.density import Margin
from tailprob.engine.estimators.density_fits import fit_families, tempered
from tailprob.proposals.base import Proposal
from tailprob.proposals.clusters import squared_distances
from tailprob.proposals.denoised import denoised_mean
from tailprob.regions import coverage
from tailprob.regions.known import TangentPlanes

# The cover is left incomplete if seeds are still uncovered after it has grown this many times for them.
_MOST_GROWTHS = 100

# A region is left out if all the space as far out as its seed holds under this log share of the probability.
_LOG_NEGLIGIBLE = math.log(1e-4)

# Where a further centre does not help, the cover's limit grows by this factor, and more samples do the work.
_LIMIT_GROWTH = 1.6

# At most this many seeds move on at once, before one of them gets a cloud.
_MOST_MOVED_SEEDS = 300

# A cover is tuned by at most this many pilots in a row.
_MOST_PILOTS = 4

# One pilot is enough if this share of its samples are effective failures.
_GOOD_PILOT = 1 / 25

# A variance is believed if it rests on this many effective failures. Fewer are the sign of a region without a centre.
_ENOUGH_FAILURES = 25


class Covering:
    """A cover under construction.

    Parameters
    ----------
    rng
        The random stream.
    margin
        The margin to cover the failures of. It may be replaced by that of a neighbouring time or value.
    cover
        The cover to start from.
    variance_to_fit
        The relative variance from which fitting a better density takes less time than sampling would.

    Attributes
    ----------
    cover, forecast
        The importance density, and what its pilot shows of the margin. Without a failure, it has no centre.
    is_complete
        Whether every seed so far has been covered.
    """

    def __init__(self, rng: Rng, margin: Margin, cover: Cover, variance_to_fit: float) -> None:
        self.margin = margin
        self.cover = cover
        self.forecast = self._first_forecast = Forecast(cover.log_probability, math.inf, cover.centres[:0], np.zeros(0))
        self.is_complete = True
        self._rng = rng
        self._dim = cover.centres.shape[1]
        self._variance_to_fit = variance_to_fit
        self._pilot: Pilot | None = None

    def serves(self, margin: Margin) -> bool:
        """Take another margin, set the forecast for it, and return whether the cover serves it as it is."""
        self.margin = margin
        if self._pilot is None:
            return False
        self.forecast = self._pilot.forecast(margin)
        return self.forecast.is_like(self._first_forecast)

    def try_adapting(self) -> bool:
        """Tune the cover for a margin that it does not serve, and return False if its pilot cannot show how."""
        if self._pilot is None or self.forecast.size < _GOOD_PILOT * len(self._pilot.u) / 2:
            return False
        self.cover = self.cover.updated(self.forecast)
        self.add(self._tune())
        return True

    def seeds_among(self, ends: ChainEnds) -> Array:
        """Return the ends of chains that need a cover, the nearest to the origin first."""
        # A chain that has not settled may still be far from the likely part of its region, so it always counts.
        seeds = ends.v[~ends.is_settled | self._needs_cover(ends.v)]
        return floats(seeds[np.argsort(squared_norms(seeds))])

    def may_matter(self, seeds: Array) -> Mask:
        """Return whether each of these typical failures is near enough to the origin for its region to matter."""
        log_mass_further_out = np.log(special.chdtrc(self._dim, squared_norms(seeds)) + 1e-300)
        return np.asarray(log_mass_further_out > self.cover.log_probability + _LOG_NEGLIGIBLE)

    def _needs_cover(self, seeds: Array) -> Mask:
        """Return whether each of the seeds may matter, and is not covered."""
        return self.may_matter(seeds) & ~self.cover.covers(seeds)

    def add(self, seeds: Array) -> None:
        """Add centres to the cover and tune it, until it covers the seeds and the failures of its own pilots."""
        before = self.cover
        for _ in range(_MOST_GROWTHS):
            if not len(seeds):
                if self.cover is not before:
                    self._fit_if_poor()
                return
            batch = seeds[: centres.batch_size(self._dim)]
            points = centres.design_points(self._rng, self.margin, batch)
            has_room = len(self.cover.centres) < coverage.MOST_REGIONS
            is_new = whole_rows(points) & has_room
            is_new[is_new] = ~self._has_centre_at(points[is_new])
            if is_new.any():
                distinct = floats(coverage.undominated(points[is_new]))
                self.cover = self.cover.with_parts(distinct, coverage.log_masses(distinct))
            else:
                # An unusual failure of a known region is seldom uncovered again once its chain has moved on.
                ends = followed(self._rng, self.margin, seeds[:_MOST_MOVED_SEEDS], SETTLED)
                seeds = np.vstack([self.seeds_among(ends), ends.stuck, seeds[_MOST_MOVED_SEEDS:]])
                if not len(seeds):
                    continue
                self._add_cloud(seeds[0])
                seeds = seeds[1:]
            seeds = np.vstack([seeds, self._tune()])
            seeds = seeds[self._needs_cover(seeds)]
        self.is_complete = False

    def _has_centre_at(self, points: Array) -> Mask:
        """Return whether a centre already lies within one standard deviation of each of these points."""
        return np.asarray((squared_distances(points, self.cover.centres) < 1).any(axis=1))

    def _add_cloud(self, seed: Array) -> None:
        """Add a centre at the mean of a cloud of failures about the seed, and a fit if that would not cover them."""
        cloud = centres.cloud_about(self._rng, self.margin, seed)
        if self.cover.covers(cloud).mean() > 0.5:
            # The seed is only an unusual failure of a known region.
            if not self.cover.covers(seed[None])[0]:
                self.cover = replace(self.cover, limit=_LIMIT_GROWTH * self.cover.limit)
            return
        weights = np.full(len(cloud), 1 / len(cloud))
        centre = denoised_mean(cloud, weights, len(cloud), basis=np.zeros((self._dim, 0)))[None]
        before = self.cover
        self.cover = before.with_parts(centre, coverage.log_masses(centre))
        self._tune()
        if self.cover.covers(cloud).mean() < 0.5:
            self.cover = before.with_parts(centre, coverage.log_masses(centre), self._fit(cloud, weights, len(cloud)))
            self._tune()
            self._fit_if_poor()

    def _tune(self) -> Array:
        """Tune the cover by pilots, set the forecast, and return the last pilot's failures that are not covered."""
        for _ in range(_MOST_PILOTS):
            pilot = Pilot.of(self._rng, self.cover.proposal)
            g = self.margin(pilot.u)
            forecast = pilot.forecast_from(g)
            if not forecast.size:
                continue
            self.cover = self.cover.updated(forecast)
            pilot = pilot._replace(log_later_weights=-self.cover.proposal.log_ratio(pilot.u))
            forecast = pilot.forecast_from(g)
            if forecast.size > _GOOD_PILOT * len(g):
                break
        if not forecast.size:
            return forecast.failures
        self._pilot = pilot
        self.forecast = self._first_forecast = forecast
        if forecast.size >= _ENOUGH_FAILURES:
            self.cover = self.cover.allowing(forecast.variance)
        return forecast.failures[~self.cover.covers(forecast.failures)]

    def _fit_if_poor(self) -> None:
        """Add a fit to the last pilot's failures, if sampling the cover as it is would take longer than fitting."""
        if self._pilot is not None and self.forecast.variance > self._variance_to_fit:
            weights = tempered(np.log(self.forecast.weights + 1e-300))
            self.cover = self.cover.with_fit(self._fit(self.forecast.failures, weights, effective_size(weights)))
            self._tune()

    def _fit(self, v: Array, weights: Array, size: float) -> Proposal:
        """Fit a density to failures `v` with these `weights`, which are worth `size` independent ones."""
        no_planes = TangentPlanes.of(v[:0])
        return fit_families(self._rng, v, weights, size, basis=np.zeros((self._dim, 0)), others=[], planes=no_planes)
