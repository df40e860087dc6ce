"""The constraints of one question that can matter, and those that are violated with no randomness."""

import math
from dataclasses import replace

import numpy as np

from tailprob.basics.arrays import Array, floats, log_sum
from tailprob.details import Constraint
from tailprob.grid.base import MOST_FLOATS
from tailprob.grid.contingencies.outage_screening import LOG_NEGLIGIBLE, OutageScreen
from tailprob.grid.contingencies.outages import Outages
from tailprob.grid.dc.pairs import INTACT, Pairs
from tailprob.grid.dc.screening import LOG_NEGLIGIBLE_INTACT, Screen, is_violated
from tailprob.grid.descriptions import NAMED, Figures, constraint_of, violation_warning

_MOST_RATED = 200_000  # pairs; these need no dense normals


class Constraints:
    """`kept` can matter, and `log_omitted` bounds what all others add. `count` is of all."""

    def __init__(
        self, screen: Screen, outages: Outages | None, angle_limit: float, flow_share: float, *, sets_aside: bool
    ) -> None:
        self.screen, self.outages, self.sets_aside = screen, outages, sets_aside
        quantities, now = screen.quantities, screen.quantities.gaps(angle_limit, flow_share)
        candidates, self.violated, omitted = self._intact(now)
        self.count, self.violated_count = int(np.isfinite(now).sum()), len(self.violated)
        negligible = min(log_sum(candidates.gains), 0) + LOG_NEGLIGIBLE_INTACT
        most = max(200, MOST_FLOATS // len(screen.uncertainty.buses))
        self.carried_sd, most = np.zeros(0), most if outages is None or outages.chances is None else _MOST_RATED
        if outages is not None and len(outages):
            after, search = quantities.gaps(angle_limit, flow_share, after_outage=True), OutageScreen(screen, outages)
            found = search.search(now, after, candidates.gains.max(), sets_aside=sets_aside)
            candidates = Pairs.joined([candidates, found.pairs])
            self.violated = Pairs.joined([self.violated, found.violated])
            self.violated_count += found.violated_count
            self.count += search.pair_count(after)
            negligible, omitted = found.log_likeliest + LOG_NEGLIGIBLE, np.logaddexp(omitted, found.log_omitted)
            self.carried_sd = search.carried_sd
        self.kept, rest = candidates.leading(negligible, most)
        self.kept = self.kept if len(self.kept) else candidates[:1]
        self.log_omitted = float(np.logaddexp(omitted, rest))

    def normals(self, pairs: Pairs) -> tuple[Array, Array]:
        """By the random injections, with the gaps. One that nothing random reaches is never or always passed."""
        rows, places = np.unique(pairs.limits // 2, return_inverse=True)
        normals = self.screen.sensitivities(rows)[places]
        if (
            self.outages is not None
            and (is_after := (pairs.outages != INTACT) & (pairs.outages < len(self.outages))).any()
        ):
            rows, places = np.unique(pairs.outages[is_after], return_inverse=True)
            slopes = self.screen.sensitivities(rows, self.outages.carried)
            normals[is_after] += pairs.factors[is_after, None] * slopes[places]
        return normals * (pairs.signs * (pairs.sd > 0))[:, None], reachable_gaps(pairs)

    def log_chances(self, pairs: Pairs) -> Array:
        """Of their outages, where those have rates."""
        return np.zeros(len(pairs)) if self.outages is None else self.outages.log_chances[pairs.outages]

    def described(self, pairs: Pairs, shares: Array) -> list[Constraint]:
        quantities, found = self.screen.quantities, []
        for i, share in enumerate(shares.tolist()):
            quantity, is_lower = divmod(int(pairs.limits[i]), 2)
            figures = Figures(
                float(pairs.values[i]), float(pairs.gaps[i]), float(pairs.sd[i]), math.exp(pairs.logs[i]), share
            )
            place = str(quantities.kinds[quantity]), int(quantities.rows[quantity]), bool(is_lower)
            found.append(
                constraint_of(
                    self.screen.network,
                    self.outages,
                    *place,
                    int(pairs.outages[i]),
                    figures,
                    sets_aside=self.sets_aside,
                )
            )
        return found

    def base_case_warning(self) -> list[str]:
        first = self.described(self.violated[:NAMED], np.zeros(min(len(self.violated), NAMED)))
        is_rated = self.outages is not None and self.outages.chances is not None
        is_rare = is_rated and bool((self.violated.outages != INTACT).all())
        return violation_warning(first, self.violated_count, sets_aside=self.sets_aside, may_be_rare=is_rare)

    def _intact(self, gaps: Array) -> tuple[Pairs, Pairs, float]:
        """The screen's own limits whose probabilities are exact, the violated ones, and a bound on the others."""
        screen, limits = self.screen, np.arange(gaps.size)
        logs = screen.log_probabilities(np.where(self.sets_aside & is_violated(gaps), np.inf, gaps)).ravel()
        sd, values = np.where(screen.sd > screen.noise, screen.sd, 0.0).repeat(2), screen.quantities.base.repeat(2)
        owners, chances = (
            np.full(len(gaps), INTACT),
            np.full(len(gaps), self.outages.intact_chance if self.outages is not None else 1.0),
        )
        if self.outages is not None and (count := len(self.outages.further_outages)):
            owners[-count:] = self.outages.further_outages
            chances[-count:] = self.outages.whole_chances[owners[-count:] - len(self.outages)]
        gains = logs + np.log(chances, out=np.full(len(gaps), -np.inf), where=chances > 0).repeat(2)
        pairs = Pairs(limits, owners.repeat(2), np.zeros(gaps.size), values, gaps.ravel(), sd, logs, gains)
        is_past, is_exact = is_violated(pairs.gaps), screen.is_exact.repeat(2)
        if not (is_known := is_exact & ~(is_past & self.sets_aside)).any():
            # Nothing can be violated, and a problem still needs one half-space.
            never = replace(pairs[:1], gaps=floats([np.inf]), sd=np.zeros(1), gains=floats([-np.inf]))
            return never, pairs[is_past], log_sum(gains)
        return pairs[is_known], pairs[is_past], log_sum(gains[~is_exact])


def reachable_gaps(pairs: Pairs) -> Array:
    return np.where(pairs.sd > 0, pairs.gaps, np.where(is_violated(pairs.gaps), -1.0, 1.0))
