"""The constraints that can matter in the DC model, where some injections are not Gaussian.

The range of the farms bounds each constraint's probability. Those that this leaves open get a chain of particles.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, Indices, floats, log_sum, safe_log
from tailprob.grid.base import MOST_FLOATS
from tailprob.grid.dc.constraints import Constraints
from tailprob.grid.dc.pair_bounds import Reach, intact_pairs, outage_pairs
from tailprob.grid.dc.pairs import Pairs
from tailprob.grid.dc.screening import ROUNDING, Screen, is_violated
from tailprob.grid.planes.chains import Chains, Floor, Scout
from tailprob.grid.planes.planes import Planes, log_passing
from tailprob.grid.scenario import Setting
from tailprob.grid.wind.farms import REACH

_FIRST, _AT_ONCE = 32, 1000  # constraints that get chains before any probability is known; and later
_NEGLIGIBLE = 1e-4  # of the likeliest constraint's probability
_ENVELOPE_POINTS, _ENVELOPE_SPREAD = 256, 2.5


class WindConstraints(Constraints):
    """`planes` are those that are `kept`, by the standard normals, and `by_mw` their slopes by the Gaussian MW.

    The `gains` of pairs are bounds. Their `logs` are estimates, and their `sd` holds the farms' part too.
    """

    def __init__(
        self, setting: Setting, screen: Screen, angle_limit: float, flow_share: float, *, sets_aside: bool
    ) -> None:
        self.screen, self.outages, self.sets_aside = screen, setting.outages, sets_aside
        self._setting, self._farms, self._slopes = setting, setting.farms, setting.by_farms(setting.limited)
        self._rng = np.random.default_rng(0)  # the problem must not depend on the estimate's seed
        self.scout, self._log_known, self._omitted = Scout(self._rng, self._farms), -math.inf, list[float]()
        self._found, self._of_carried = list[tuple[Pairs, Chains]](), np.zeros((0, len(self._farms)))
        self._spread = self._farms.covariance_root.T @ self._farms.covariance_root
        now = setting.limited.gaps(angle_limit, flow_share)
        pairs = intact_pairs(setting, now, screen.sd)
        self.violated, self.count = pairs[is_violated(pairs.gaps)], len(pairs)
        self.violated_count = len(self.violated)
        self._scouted(pairs[~is_violated(pairs.gaps)] if sets_aside else pairs)
        if self.outages is not None and len(self.outages):
            self._scouted(self._outage_pairs(now, setting.limited.gaps(angle_limit, flow_share, after_outage=True)))
        self._keep(pairs)
        self.violated = self._with_spreads(self.violated)

    def _by_farms(self, pairs: Pairs) -> Array:
        slopes = self._slopes[pairs.limits // 2]
        if (is_after := pairs.factors != 0).any():
            slopes[is_after] += pairs.factors[is_after, None] * self._of_carried[pairs.outages[is_after]]
        return floats(slopes * pairs.signs[:, None] * (np.abs(slopes) > ROUNDING))

    def _planes(self, pairs: Pairs) -> tuple[Planes, Array]:
        by_mw = (
            self.normals(replace(pairs, sd=np.ones(len(pairs))))[0]
            if len(pairs)
            else np.zeros((0, len(self._setting.uncertainty.buses)))
        )
        by_mw[np.abs(by_mw) < ROUNDING] = 0
        planes = Planes.exact(self._by_farms(pairs), floats(by_mw @ self._setting.uncertainty.factor), pairs.gaps)
        is_rated = self.outages is not None and self.outages.chances is not None
        return replace(planes, log_factors=self.log_chances(pairs), groups=pairs.outages * is_rated), by_mw

    def _score_for(self, count: int) -> float:
        """So many events that each lie this far out are negligible together."""
        return min(-float(special.ndtri_exp(min(self._log_known, 0) + math.log(_NEGLIGIBLE / max(count, 1)))), 38.0)

    def _scouted(self, pairs: Pairs) -> None:
        """The nearest go first, since what they hold lets most others be bounded. `sd` bounds the Gaussian part."""
        size = _FIRST
        while len(pairs):
            slopes, score = self._by_farms(pairs), min(self._score_for(2 * len(self._farms)), REACH)
            bounds = log_passing(pairs.gaps - self._farms.reach(slopes, score), pairs.sd)
            bounds = np.where(pairs.gaps < self._farms.reach(slopes, score), 0, bounds) + self.log_chances(pairs)
            is_open = bounds > self._log_known + math.log(_NEGLIGIBLE / len(pairs))
            self._omitted += [log_sum(bounds[~is_open]), self._farms.log_beyond(score)] * (not is_open.all())
            pairs, slopes, bounds = pairs[is_open], slopes[is_open], bounds[is_open]
            indices = pairs.gaps / np.sqrt(pairs.sd**2 + ((slopes @ self._spread) * slopes).sum(axis=1) + 1e-100)
            order = np.argsort(-np.minimum(bounds, special.log_ndtr(-indices) + self.log_chances(pairs)), kind="stable")
            if len(own := pairs[order[:size]]):
                self._follow(own)
            pairs, size = pairs[order[size:]], min(4 * size, _AT_ONCE)

    def _follow(self, pairs: Pairs) -> None:
        log_share = math.log(5 * _NEGLIGIBLE / len(pairs))
        chains = self.scout.chains(self._planes(pairs)[0], Floor(self._log_known + log_share, log_share))
        self._log_known = max(self._log_known, chains.log_masses.max(initial=-np.inf, where=chains.arrived))
        is_kept = chains.arrived | chains.is_stuck
        self._omitted.append(log_sum(chains.log_masses[~is_kept]))
        rows, places = np.unique(chains.planes[is_kept], return_inverse=True)
        before = sum(len(own) for own, _ in self._found)
        self._found.append((pairs[rows], chains.among(is_kept)._replace(planes=before + places)))

    def _keep(self, intact: Pairs) -> None:
        """A plane whose chain is stuck stays, since samples may still pass it."""
        self._found += [
            (intact[:0], self.scout.chains(self._planes(intact[:1])[0], Floor(0.0)).among(np.zeros(0, np.intp)))
        ]
        pairs = Pairs.joined([own for own, _ in self._found])
        chains = Chains._make(map(np.concatenate, zip(*(own for _, own in self._found))))
        logs = np.full(len(pairs), -np.inf)
        np.logaddexp.at(logs, chains.planes, np.where(chains.arrived, chains.log_masses, -np.inf))
        order = np.argsort(-logs, kind="stable")
        is_minor = np.logaddexp.accumulate(logs[order][::-1])[::-1] < self._log_known + math.log(_NEGLIGIBLE)
        is_minor &= logs[order] > -np.inf
        is_minor |= np.arange(len(order)) >= max(200, MOST_FLOATS // max(len(self._setting.uncertainty.buses), 500))
        self.log_omitted = log_sum(floats([*self._omitted, *logs[order[is_minor]]]))
        kept, places = order[~is_minor], np.full(len(pairs), -1)
        places[kept] = np.arange(len(kept))
        self.chains = chains._replace(planes=places[chains.planes]).among(places[chains.planes] >= 0)
        self.planes, self.by_mw = self._planes(pairs[kept])
        self.kept = replace(
            pairs[kept],
            sd=self._whole_sd(self.planes),
            logs=np.minimum(np.nan_to_num(logs[kept] - self.planes.log_factors, nan=-np.inf, neginf=-np.inf), 0),
            gains=logs[kept],
        )

    def _whole_sd(self, planes: Planes) -> Array:
        return floats(np.sqrt(planes.sds**2 + ((planes.by_farms @ self._spread) * planes.by_farms).sum(axis=1)))

    def _with_spreads(self, pairs: Pairs) -> Pairs:
        """Of the pairs that are violated with no randomness. Their chances come from plain samples of the farms."""
        w, sds, logs = (
            self._farms.changes(self._rng.standard_normal((500, len(self._farms)))),
            [np.zeros(0)],
            [np.zeros(0)],
        )
        for start in range(0, len(pairs), _AT_ONCE):
            planes = self._planes(pairs[start : start + _AT_ONCE])[0]
            sds.append(self._whole_sd(planes))
            logs.append(np.log(np.exp(log_passing(planes.margins(w), planes.sds)).mean(axis=0) + 1e-300))
        return replace(pairs, sd=np.concatenate(sds), logs=np.concatenate(logs))

    def _outage_pairs(self, now: Array, after: Array) -> Pairs:
        """Those that the ranges leave open."""
        (network, uncertainty, farms, limited, _), outages = self._setting, self.outages
        assert outages is not None
        count = len(limited.base) - len(outages.further_outages)
        self._of_carried = self._setting.by_farms(outages.carried)
        far, score = self._score_for(2 * count * len(outages)), min(self._score_for(2 * len(farms)), REACH)

        def reach(slopes: Array, sds: Array) -> Reach:
            return Reach(np.column_stack([farms.reach(sign * slopes, score) for sign in (1, -1)]), sds)

        of_carried = reach(self._of_carried, Screen(network, uncertainty, outages.carried).sd)
        found, violated = list[Pairs](), [self.violated]
        for pairs, seen in outage_pairs(self._setting, after, reach(self._slopes, self.screen.sd), of_carried, far):
            is_past = is_violated(pairs.gaps)
            self.count += seen
            self.violated_count += int(is_past.sum())
            violated.append(pairs[is_past & ~is_violated(now.ravel()[pairs.limits])])
            found.append(pairs[~is_past] if self.sets_aside else pairs)
        is_gaussian = bool(len(uncertainty.buses))
        self._omitted += [safe_log(self.count * is_gaussian) + float(special.log_ndtr(-far)), farms.log_beyond(score)]
        self.violated, pairs = Pairs.joined(violated), Pairs.joined(found)
        return pairs if outages.chances is not None else pairs[self._worst_somewhere(pairs)]

    def _worst_somewhere(self, pairs: Pairs) -> Indices:
        """Most outages barely touch a given limit. It needs only its worst ones at many wide points."""
        assert self.outages is not None
        u, v = (
            _ENVELOPE_SPREAD * self._rng.standard_normal((_ENVELOPE_POINTS, dim))
            for dim in (len(self._farms), self._setting.uncertainty.factor.shape[1])
        )
        u[::2], v[::2] = u[::2] / _ENVELOPE_SPREAD, v[::2] / _ENVELOPE_SPREAD
        carried = self.screen.responses(v.T, self.outages.carried) + self._of_carried @ self._farms.changes(u).T
        order, kept = np.argsort(pairs.limits, kind="stable"), [np.zeros(0, np.intp)]
        for rows in np.split(order, np.flatnonzero(np.diff(pairs.limits[order])) + 1) * bool(len(order)):
            own = pairs[rows]
            margins = own.gaps[:, None] - (own.signs * own.factors)[:, None] * carried[own.outages]
            kept.append(rows[np.unique(np.round(margins, 6).argmin(axis=0))])
        return np.concatenate(kept)
