"""The search of a cheap model for its failure regions, which ends with an importance density that covers them all.

1. A subset simulation descends to failure. It finds the region that the slope leads to, however small that is.
2. Probes ignore the slope. Each one that fails outside the known regions is followed, until it reaches one of those or
   settles as a typical failure of a new one.
3. Every such failure is a "seed", and the cover grows until it covers them all. Pilots then tune it.
4. If the probes have led to a region that matters, fresh ones are drawn, and the search goes on from step 2.

Points v lie in standard normal space, and fail if their `margin` is <= 0. The "cover" is the importance density, with a
unit Gaussian at a "centre" in each region. A "pilot" is a set of its samples, which gives a `forecast` of the
probability and of the "relative variance": that of one sample over the squared probability.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, Mask, Rng, effective_size, floats, squared_norms, whole_rows
from tailprob.engine.cheap import centres
from tailprob.engine.cheap.chains import ChainEnds, followed
from tailprob.engine.cheap.cover import Cover
from tailprob.engine.cheap.pilot import Forecast, Pilot
from tailprob.engine.cheap.probes import Box, ProbeSet
from tailprob.engine.density import Margin, PriorDensity
from tailprob.engine.estimators.density_fits import fit_families, tempered
from tailprob.proposals.base import Proposal
from tailprob.proposals.denoised import denoised_mean
from tailprob.regions import coverage
from tailprob.regions.box import half_width, is_thinnest, least_hit_chance
from tailprob.regions.known import TangentPlanes
from tailprob.regions.tuning import LOG_LEAST_REGION_SHARE, LOG_RESTART_SHARE, MISS_CHANCE
from tailprob.result import Search

# The search is left incomplete after this many sets of probes, each of which has led to a new region.
_MOST_PROBE_SETS = 12

# It is also left incomplete if seeds are still uncovered after the cover has grown this many times for them.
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

# A box is tried with this many probes, which also find the large regions before all the others need following.
_TRIAL_PROBES = 300

# Fewer inputs go far out while over this share of those probes are refused, or fail for no known reason. Such probes
# would hide a small region.
_MOST_WASTED = 0.15

# The same holds while over this share of them fail in all, as where there are very many regions.
_MOST_FAILING = 0.7

# A chain has settled when the squared length that is left of its start is under this.
_SETTLED = 2.0


class CheapSearch:
    """The search of one margin, which can go on to the margins of neighbouring times or values.

    Parameters
    ----------
    rng
        The random stream.
    dim
        The number of coordinates of a point.
    probe_count
        The number of probes that the search's promise rests on.
    variance_to_fit
        The relative variance from which fitting a better density takes less time than sampling would.

    Attributes
    ----------
    cover, forecast
        The importance density, and what its pilot shows of the latest margin. Without a failure, it has no centre.
    lost
        The failing probes whose neighbours were all safe.
    """

    def __init__(self, rng: Rng, dim: int, probe_count: int, variance_to_fit: float) -> None:
        self._rng = rng
        self._dim = dim
        self._probe_count = probe_count
        self._variance_to_fit = variance_to_fit
        self._pilot: Pilot | None = None
        self._probes: ProbeSet | None = None
        self.cover = Cover.empty(dim, -math.inf)
        self.forecast = self._first_forecast = Forecast(-math.inf, math.inf, np.zeros((0, dim)), np.zeros(0))
        self.lost = np.zeros((0, dim))

    def run(self, margin: Margin, deepest: float) -> Search:
        """Search a margin, starting from what the last one has shown, and return the record for its result.

        The subset simulation gives up at the log probability `deepest`.
        """
        self._margin = margin
        self._is_complete = True
        self._followed = 0
        self.lost = np.zeros((0, self._dim))
        self._begin(deepest)
        probes_made = 0
        first_centres = len(self.cover.centres)
        for _ in range(_MOST_PROBE_SETS):
            probes = self._probes = self._probes or self._fresh_probes()
            known = len(self.cover.centres)
            for failures in probes.new_failures(margin):
                self._follow(failures)
            probes_made += probes.total
            if not self._has_found(known):
                break
            self._probes = None
        else:
            self._is_complete = False
        return Search(
            probes=probes_made,
            complete=self._is_complete and not len(self.lost),
            clear=probes.answered,
            width=probes.box.width,
            least_share=least_hit_chance(probes.answered),
            miss_chance=MISS_CHANCE,
            followed=self._followed,
            found=int(
                (self.cover.shares[first_centres : len(self.cover.centres)] > math.exp(LOG_LEAST_REGION_SHARE)).sum()
            ),
            far_share=probes.box.far_share if probes.box.far_share < 1 else None,
        )

    def _begin(self, deepest: float) -> None:
        """Keep the last margin's cover if it serves, or else tune it, or else begin with a subset simulation."""
        if self._pilot is not None:
            self.forecast = self._pilot.forecast(self._margin)
            if self.forecast.is_like(self._first_forecast):
                return
        # What the probes were followed to says nothing of another cover.
        last_probes, self._probes = self._probes, None
        if self._pilot is not None and self.forecast.size > _GOOD_PILOT * len(self._pilot.u) / 2:
            self.cover = self.cover.updated(self.forecast)
            self._cover(self._tune())
            if last_probes is not None:
                self._probes = ProbeSet(self._rng, self._box(last_probes.box.far_share), self._probe_count)
            return
        (descent,) = PriorDensity(self._dim).descents(self._rng, self._margin, deepest)
        self._pilot = None
        self.cover = Cover.empty(self._dim, descent.log_probability)
        self.forecast = Forecast(descent.log_probability, math.inf, descent.failing[:0], np.zeros(0))
        self._cover(self._rng.permutation(descent.failing))

    def _fresh_probes(self) -> ProbeSet:
        """Try a few probes and follow them, and then draw all the probes in a box that suits what is known."""
        for _ in range(_MOST_PROBE_SETS):
            box = self._box(far_share=1.0)
            v = box.draw(self._rng, _TRIAL_PROBES)
            g = self._margin(v)
            known = len(self.cover.centres)
            self._follow(v[g <= 0])
            if not self._has_found(known):
                break
        while not is_thinnest(box.far_share / 2, self._dim):
            is_wasted = (g == np.inf) | ((g <= 0) & ~self.cover.lies_behind_a_centre(v))
            if is_wasted.mean() <= _MOST_WASTED and (g <= 0).mean() <= _MOST_FAILING:
                break
            box = self._box(box.far_share / 2)
            v = box.draw(self._rng, _TRIAL_PROBES)
            g = self._margin(v)
        return ProbeSet(self._rng, box, self._probe_count)

    def _has_found(self, known: int) -> bool:
        """Return whether the centres after the first `known` ones serve so much that more probes must follow."""
        return bool(self.cover.shares[known : len(self.cover.centres)].sum() > math.exp(LOG_RESTART_SHARE))

    def _box(self, far_share: float) -> Box:
        """Return the box for the present guess at the probability, in which this share of the inputs go far out."""
        return Box(self._dim, half_width(coverage.index_of(self.cover.log_probability)), far_share)

    def _follow(self, failures: Array) -> None:
        """Follow failing probes, and cover the regions of those that reach no known one."""
        failures = failures[~self.cover.lies_behind_a_centre(failures)]
        if not len(failures):
            return
        self._followed += len(failures)
        ends = followed(self._rng, self._margin, failures, _SETTLED, self.cover.lies_behind_a_centre)
        self.lost = np.vstack([self.lost, ends.stuck])
        self._cover(self._seeds_among(ends))

    def _seeds_among(self, ends: ChainEnds) -> Array:
        """Return the ends of chains that need a cover, the nearest to the origin first."""
        # A chain that has not settled may still be far from the likely part of its region, so it always counts.
        seeds = ends.v[~ends.is_settled | self._needs_cover(ends.v)]
        return floats(seeds[np.argsort(squared_norms(seeds))])

    def _needs_cover(self, seeds: Array) -> Mask:
        """Return whether each of the seeds is uncovered, and near enough for its region to matter."""
        with np.errstate(divide="ignore"):
            log_mass_further_out = np.log(special.chdtrc(self._dim, squared_norms(seeds)) + 1e-300)
        may_matter = log_mass_further_out > self.cover.log_probability + _LOG_NEGLIGIBLE
        return np.asarray(may_matter & ~self.cover.covers(seeds))

    def _cover(self, seeds: Array) -> None:
        """Add centres to the cover and tune it, until it covers the seeds and the failures of its own pilots."""
        before = self.cover
        for _ in range(_MOST_GROWTHS):
            if not len(seeds):
                if self.cover is not before:
                    self._fit_if_poor()
                return
            batch = seeds[: centres.batch_size(self._dim)]
            points = centres.design_points(self._rng, self._margin, batch)
            has_plane = whole_rows(points)
            has_room = len(self.cover.centres) < coverage.MOST_REGIONS
            is_new = has_plane & (squared_norms(points) > 0) & has_room
            is_new[is_new] = ~self._has_centre_at(points[is_new])
            if is_new.any():
                distinct = floats(coverage.undominated(points[is_new]))
                self.cover = self.cover.with_parts(distinct, coverage.log_masses(distinct))
            else:
                # An unusual failure of a known region is seldom uncovered again once its chain has moved on.
                ends = followed(self._rng, self._margin, seeds[:_MOST_MOVED_SEEDS], _SETTLED)
                seeds = np.vstack([self._seeds_among(ends), ends.stuck, seeds[_MOST_MOVED_SEEDS:]])
                if not len(seeds):
                    continue
                self._add_cloud(seeds[0])
                seeds = seeds[1:]
            seeds = np.vstack([seeds, self._tune()])
            seeds = seeds[self._needs_cover(seeds)]
        self._is_complete = False

    def _has_centre_at(self, points: Array) -> Mask:
        """Return whether a centre already lies within one standard deviation of each of these points."""
        known = self.cover.centres
        squared_distances = squared_norms(points)[:, None] - 2 * points @ known.T + squared_norms(known)
        return np.asarray((squared_distances < 1).any(axis=1))

    def _add_cloud(self, seed: Array) -> None:
        """Add a centre at the mean of a cloud of failures about the seed, and a fit if that would not cover them."""
        cloud = centres.cloud_about(self._rng, self._margin, seed)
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
            g = self._margin(pilot.u)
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
