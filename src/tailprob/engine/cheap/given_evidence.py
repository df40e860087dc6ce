"""The search of a cheap model given evidence, which looks from two sides.

The first search has a "frame" that is twice as wide as the posterior, and sees every failure, however little the
evidence allows it. That finds the regions which need a move against the evidence. But failures that the evidence all
but rules out can then outweigh a region that matters, and hide it. Where they do, a second search has a narrow frame,
and sees only the failures that are plausible.

Points u lie in standard normal space, and v in a frame's coordinates. They fail if their `margin` is <= 0, and
`mode_margins` has a column for each margin to descend on. A "cover" is a search's importance density.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tailprob.basics.arrays import Array, Rng
from tailprob.engine.cheap.pilot import Forecast, Pilot
from tailprob.engine.cheap.posterior import FramedCover, proposal_given_evidence
from tailprob.engine.cheap.search import CheapSearch
from tailprob.engine.density import InputDensity, Margin
from tailprob.proposals.base import Proposal
from tailprob.proposals.framed import fitted_frame, unwhitened
from tailprob.proposals.gaussian import Gaussian
from tailprob.result import Search

# The second search is made if the first one's log probability is this far over the posterior's.
_LOG_OUTWEIGHING = 1.5

# It ends its descents this far under the posterior's log probability.
_LOG_DEEPER = 7.0

# Its frame is fitted to this many points of the posterior, and has this share of their spread.
_FRAME_POINTS = 1500
_NARROWING = 0.6

# A point is plausible unless the posterior over that frame is this many logs under its usual value.
_LOG_IMPLAUSIBLE = 5.0


class SearchGivenEvidence:
    """Searches margins one after another given the same evidence, whose posterior is `density`.

    `new_search` makes a search that knows nothing yet. The attribute `wide` is the first search, on which the result's
    promise rests.
    """

    def __init__(self, rng: Rng, density: InputDensity, new_search: Callable[[], CheapSearch]) -> None:
        assert density.probe_frame is not None
        self.wide = new_search()
        self._narrow = new_search()
        self._rng = rng
        self._density = density
        self._wide_frame = replace(density.probe_frame, mean=density.centre)
        u = density.particles(rng, _FRAME_POINTS)
        frame = fitted_frame(u, size=_FRAME_POINTS / 2)
        self._narrow_frame = replace(frame, scales=_NARROWING * frame.scales)
        self._log_least_ratio = float(np.median(self._log_ratios(u))) - _LOG_IMPLAUSIBLE
        self._is_outweighed = False
        # This has the proposals of the last covers, and the density, the pilot and the forecast made from them.
        self._last: tuple[list[Proposal], Proposal, Pilot, Forecast] | None = None

    def run(self, margin: Margin, mode_margins: Margin, deepest: float) -> tuple[Search, Proposal | None, Forecast]:
        """Return the record of the search, the importance density, and its forecast.

        The density is None if no failure was found. A subset simulation gives up at the log probability `deepest`.
        """
        wide_margin = _in_frame(margin, self._wide_frame)
        record = self.wide.run(wide_margin, _in_frame(mode_margins, self._wide_frame), deepest)
        covers = _covers(self.wide, self._wide_frame)
        assert self.wide.covering is not None
        wide_forecast = self.wide.covering.forecast
        if not covers:
            return record, None, wide_forecast
        if not self._is_outweighed:
            proposal, forecast = self._proposal(margin, covers)
            self._is_outweighed = wide_forecast.log_probability > forecast.log_probability + _LOG_OUTWEIGHING
        if self._is_outweighed:
            assert self._last is not None
            # The descents may stop early, since the probes do not depend on them.
            deepest = max(deepest, self._last[-1].log_probability - _LOG_DEEPER, math.log(1e-30))
            self._narrow.run(self._plausible(margin), self._plausible(mode_margins), deepest)
            proposal, forecast = self._proposal(margin, covers + _covers(self._narrow, self._narrow_frame))
        return record, proposal, forecast

    def _proposal(self, margin: Margin, covers: list[FramedCover]) -> tuple[Proposal, Forecast]:
        """Return the importance density and its forecast, keeping the last one if it has these covers and serves."""
        sources: list[Proposal] = [framed.cover.proposal for framed in covers]
        if self._last is not None and self._last[0] == sources:
            _, proposal, pilot, first_forecast = self._last
            forecast = pilot.forecast(margin)
            if forecast.is_like(first_forecast):
                return proposal, forecast
        proposal, pilot, forecast = proposal_given_evidence(self._rng, margin, self._density, covers)
        self._last = (sources, proposal, pilot, forecast)
        return proposal, forecast

    def _plausible(self, margin: Margin) -> Margin:
        """Return the margins in the narrow frame's coordinates, with every implausible failure made safe."""

        def plausible_margin(v: Array) -> Array:
            u = unwhitened(self._narrow_frame, v)
            margins = margin(u)
            failing = np.flatnonzero((margins.reshape(len(u), -1) <= 0).any(axis=1))
            margins[failing[self._log_ratios(u[failing]) < self._log_least_ratio]] = np.inf
            return margins

        return plausible_margin

    def _log_ratios(self, u: Array) -> Array:
        """Return the log of the posterior over the narrow frame at the points `u`."""
        return self._density.log_weights(u) - self._narrow_frame.log_ratio(u)


def _in_frame(margin: Margin, frame: Gaussian) -> Margin:
    """Return the margin as a function of the frame's coordinates."""
    return lambda v: margin(unwhitened(frame, v))


def _covers(search: CheapSearch, frame: Gaussian) -> list[FramedCover]:
    """Return a list with the cover of a search in this frame, which is empty if it has found no region."""
    covering = search.covering
    if covering is None or not len(covering.cover.centres):
        return []
    return [FramedCover(frame, covering.cover, covering.margin)]
