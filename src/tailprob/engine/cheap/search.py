"""The search of a cheap model for its failure regions, which ends with an importance density that covers them all.

1. A subset simulation descends to failure. It finds the region that the slope leads to, however small that is. Quicker
   descents follow the slope of each failure mode.
2. Probes ignore the slope. Each one that fails outside the known regions is followed, until it reaches one of those or
   settles as a typical failure of a new one.
3. The cover grows until it covers all such failures, and pilots tune it.
4. If the probes have led to a region that matters, fresh ones are drawn, and the search goes on from step 2.

Points v lie in standard normal space, and fail if their `margin` is <= 0. The "cover" is the importance density, with a
unit Gaussian at a "centre" in each region. A "pilot" is a set of its samples.
"""

import math

import numpy as np

from tailprob.basics.arrays import Array, Rng
from tailprob.engine.cheap.chains import SETTLED, followed
from tailprob.engine.cheap.cover import Cover
from tailprob.engine.cheap.covering import Covering
from tailprob.engine.cheap.descents import failures_downhill
from tailprob.engine.cheap.probes import Box, ProbeSet
from tailprob.engine.density import Margin, PriorDensity
from tailprob.regions import coverage
from tailprob.regions.box import half_width, is_thinnest, least_hit_chance
from tailprob.regions.tuning import LOG_LEAST_REGION_SHARE, LOG_RESTART_SHARE, MISS_CHANCE
from tailprob.result import Search

# The search is left incomplete after this many sets of probes, each of which has led to a new region.
_MOST_PROBE_SETS = 12

# A box is tried with this many probes, which also find the large regions before all the others need following.
_TRIAL_PROBES = 300

# Fewer inputs go far out while over this share of those probes are refused, or fail for no known reason. Such probes
# would hide a small region.
_MOST_WASTED = 0.15

# The same holds while over this share of them fail in all, as where there are very many regions.
_MOST_FAILING = 0.7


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
        The relative variance of a sample from which fitting a better density takes less time than sampling would.

    Attributes
    ----------
    covering
        The cover of the latest margin, with its forecast. It is None until a subset simulation has ended.
    lost
        The failing probes whose neighbours were all safe.
    """

    def __init__(self, rng: Rng, dim: int, probe_count: int, variance_to_fit: float) -> None:
        self.covering: Covering | None = None
        self.lost = np.zeros((0, dim))
        self._rng = rng
        self._dim = dim
        self._probe_count = probe_count
        self._variance_to_fit = variance_to_fit
        self._probes: ProbeSet | None = None
        self._followed = 0
        # Only a complete search is built on, since the failing probes of another may not have been followed.
        self._is_complete = False

    def run(self, margin: Margin, mode_margins: Margin, deepest: float) -> Search:
        """Search a margin, starting from what the last one has shown, and return the record for its result.

        `mode_margins` gives a column for the system, and one for each margin that fails it alone. The subset simulation
        gives up at the log probability `deepest`.
        """
        covering = self._begun(margin, deepest)
        first_centres = len(covering.cover.centres)
        downhill = failures_downhill(self._rng, mode_margins, self._dim, max(covering.cover.log_probability, deepest))
        self._follow(covering, downhill[covering.may_matter(downhill)])
        if _has_found(covering.cover, first_centres):
            self._probes = None
        probes_made = 0
        for _ in range(_MOST_PROBE_SETS):
            probes = self._probes = self._probes or self._fresh_probes(covering)
            known = len(covering.cover.centres)
            for failures in probes.new_failures(margin):
                self._follow(covering, failures)
            probes_made += probes.total
            if not _has_found(covering.cover, known):
                self._is_complete = covering.is_complete and probes.answered > 0 and not len(self.lost)
                break
            self._probes = None
        new_shares = covering.cover.shares[first_centres : len(covering.cover.centres)]
        return Search(
            probes=probes_made,
            complete=self._is_complete,
            clear=probes.answered,
            width=probes.box.width,
            least_share=least_hit_chance(probes.answered),
            miss_chance=MISS_CHANCE,
            followed=self._followed,
            found=int((new_shares > math.exp(LOG_LEAST_REGION_SHARE)).sum()),
            far_share=probes.box.far_share if probes.box.far_share < 1 else None,
        )

    def _begun(self, margin: Margin, deepest: float) -> Covering:
        """Return the last margin's cover if it serves or can be tuned, or else a new one from a subset simulation."""
        covering = self.covering if self._is_complete else None
        self._is_complete = False
        self._followed = 0
        self.lost = self.lost[:0]
        if covering is not None and covering.serves(margin):
            return covering
        # What the probes were followed to says nothing of another cover.
        last_probes, self._probes = self._probes, None
        if covering is not None and last_probes is not None and covering.try_adapting():
            self._probes = ProbeSet(self._rng, _box(covering.cover, last_probes.box.far_share), self._probe_count)
            return covering
        self.covering = None
        (descent,) = PriorDensity(self._dim).descents(self._rng, margin, deepest)
        self.covering = Covering(
            self._rng, margin, Cover.empty(self._dim, descent.log_probability), self._variance_to_fit
        )
        self.covering.add(self._rng.permutation(descent.failing))
        return self.covering

    def _fresh_probes(self, covering: Covering) -> ProbeSet:
        """Try a few probes and follow them, and then draw all the probes in a box that suits what is known."""
        for _ in range(_MOST_PROBE_SETS):
            box = _box(covering.cover, far_share=1.0)
            v = box.draw(self._rng, _TRIAL_PROBES)
            g = covering.margin(v)
            known = len(covering.cover.centres)
            self._follow(covering, v[g <= 0])
            if not _has_found(covering.cover, known):
                break
        while not is_thinnest(box.far_share / 2, self._dim):
            is_wasted = (g == np.inf) | ((g <= 0) & ~covering.cover.lies_behind_a_centre(v))
            if is_wasted.mean() <= _MOST_WASTED and (g <= 0).mean() <= _MOST_FAILING:
                break
            box = _box(covering.cover, box.far_share / 2)
            v = box.draw(self._rng, _TRIAL_PROBES)
            g = covering.margin(v)
        return ProbeSet(self._rng, box, self._probe_count)

    def _follow(self, covering: Covering, failures: Array) -> None:
        """Follow failing points, and cover the regions of those that reach no known one."""
        is_known = covering.cover.lies_behind_a_centre
        failures = failures[~is_known(failures)]
        if not len(failures):
            return
        self._followed += len(failures)
        ends = followed(self._rng, covering.margin, failures, SETTLED, is_known)
        self.lost = np.vstack([self.lost, ends.stuck])
        covering.add(covering.seeds_among(ends))


def _has_found(cover: Cover, known: int) -> bool:
    """Return whether the centres after the first `known` ones serve so much that more probes must follow."""
    return bool(cover.shares[known : len(cover.centres)].sum() > math.exp(LOG_RESTART_SHARE))


def _box(cover: Cover, far_share: float) -> Box:
    """Return the box for the cover's guess at the probability, in which this share of the inputs go far out."""
    return Box(cover.centres.shape[1], half_width(coverage.index_of(cover.log_probability)), far_share)
