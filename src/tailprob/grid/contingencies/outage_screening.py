"""Finding the pairs of an outage and a limit that matter, without ever holding the table of all pairs.

A first pass goes through the outages in blocks, and keeps one number for each quantity: how near any outage could bring
it to a limit, in standard deviations. A second pass takes the quantities in that order, finds their pairs exactly,
and stops when all the others together are negligible. Its bounds are certain, given those of the intact network.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, Indices, floats, log_sum, safe_log, squared_norms
from tailprob.grid.contingencies.outages import Outages
from tailprob.grid.dc.pairs import Pairs
from tailprob.grid.dc.screening import Screen, blocks, is_violated

LOG_NEGLIGIBLE = math.log(1e-5)  # of the likeliest pair's probability
_MOST_HELD = 1_000_000  # pairs
_CANCELLED = 1e-6  # of the spreads that make up a pair's: under this, its own is rounding


class ScreenedPairs(NamedTuple):
    """`violated` lacks the pairs of a limit that is violated with no outage; `violated_count` has them."""

    pairs: Pairs
    violated: Pairs
    violated_count: int
    log_omitted: float
    log_likeliest: float


class OutageScreen:
    def __init__(self, screen: Screen, outages: Outages) -> None:
        self._screen, self._network, self._outages = screen, screen.network, outages
        self._count = len(screen.sd) - len(outages.further_outages)  # the others are after an outage already
        self._quantities, self._factor = screen.quantities[: self._count], screen.uncertainty.factor
        self._gains, self.carried_sd = np.zeros(len(outages)), np.zeros(len(outages))
        self._own = self._quantities.of_elements(self._network)[outages.elements]
        self._lost_by = self._own.T.tocsr()
        self._log_chances = np.zeros(len(outages))
        if outages.chances is not None:
            self._log_chances = np.log(outages.chances, out=self._log_chances - np.inf, where=outages.chances > 0)

    def pair_count(self, after: Array) -> int:
        return int(np.isfinite(after[: self._count]).sum(axis=1) @ (len(self._outages) - np.diff(self._lost_by.indptr)))

    def search(self, now: Array, after: Array, log_likeliest: float, *, sets_aside: bool) -> ScreenedPairs:
        """`now` and `after` are the quantities' gaps to their limits, without an outage and with one."""
        distances = self._nearest(after[: self._count])
        order = np.argsort(distances, kind="stable")
        bounds = special.log_ndtr(-distances[order]) + math.log(2) + log_sum(self._log_chances)
        left = np.append(np.logaddexp.accumulate(bounds[::-1])[::-1], -np.inf)
        held, violated, violated_count, omitted, done = list[Pairs](), list[Pairs](), 0, [-math.inf], 0
        for rows in blocks(order):
            if distances[rows[0]] > 0 and left[done] <= log_likeliest + LOG_NEGLIGIBLE and held:
                break
            for pairs, before, intact in self._pairs_of(rows, now, after):
                is_past = is_violated(pairs.gaps)
                violated.append(pairs[is_past & ~is_violated(intact)])
                violated_count += int(is_past.sum())
                pairs = pairs[~is_past] if sets_aside else pairs
                log_likeliest = max(log_likeliest, pairs.gains.max(initial=-np.inf))
                floor = log_likeliest + LOG_NEGLIGIBLE - math.log(2 * len(order))
                if self._outages.chances is None and log_sum(pairs.gains) > floor:
                    self._discount(pairs, before, None if sets_aside and is_violated(intact) else intact)
                is_minor = pairs.gains <= floor - math.log(len(self._outages))
                held.append(pairs[~is_minor])
                omitted.append(log_sum(pairs.gains[is_minor]))
            done += len(rows)
            if sum(map(len, held)) > 2 * _MOST_HELD:
                kept, rest = Pairs.joined(held).leading(-math.inf, _MOST_HELD)
                held, omitted = [kept], [*omitted, rest]
        rest = log_sum(floats([*omitted, left[done]]))
        return ScreenedPairs(Pairs.joined(held), Pairs.joined(violated), violated_count, rest, log_likeliest)

    def _nearest(self, gaps: Array) -> Array:
        """A lower bound on each quantity's distance to a limit, over all outages."""
        outages, network, distances = self._outages, self._network, np.full(len(gaps), np.inf)
        on_state, sd = self._quantities.on_state, (self._screen.sd + self._screen.noise)[: self._count]
        # With a centre and a half width, one absolute value serves both sides.
        room = np.minimum(gaps, 1e12)
        centres, widths = (room[:, :1] - room[:, 1:]) / 2, room.sum(axis=1, keepdims=True) / 2
        for own in blocks(np.arange(len(outages))):
            states = network.respond(outages.patterns[own].T.toarray())
            self._gains[own] = outages.gains(network, own, states)
            self.carried_sd[own] = np.sqrt(squared_norms(self._carried_slopes(own, states) @ self._factor))
            responses = on_state @ states
            margins = responses * (self._gains[own] * outages.carried.base[own])
            np.subtract(widths, np.abs(np.subtract(margins, centres, out=margins), out=margins), out=margins)
            spreads = np.abs(responses, out=responses)
            spreads *= np.abs(self._gains[own]) * self.carried_sd[own]
            spreads += sd[:, None]
            margins /= spreads
            margins[self._own[own].nonzero()[::-1]] = np.inf
            np.minimum(distances, np.ascontiguousarray(margins.T).min(axis=0), out=distances)
        # Past a limit, it is the smaller sd that is worse.
        return np.where(distances > 0, distances, -np.inf)

    def _carried_slopes(self, own: Indices, states: Array) -> Array:
        """The matrix is symmetric, so an ordinary branch's slopes are in the response to its own pattern."""
        outages, network = self._outages, self._network
        if (outages.elements[own] >= len(network.case.branch)).any() or not outages.returns[own].all():
            return self._screen.sensitivities(own, outages.carried)
        susceptances = network.susceptances[np.searchsorted(network.branches, outages.elements[own])]
        slopes = network.net_of_balance(states)[self._screen.uncertainty.buses]
        return floats(slopes.T * (network.case.base_mva * susceptances)[:, None])

    def _pairs_of(self, rows: Indices, now: Array, after: Array) -> Iterator[tuple[Pairs, "_Before", float]]:
        """Each side of each of these quantities, with all the outages that it is checked after."""
        outages, quantities = self._outages, self._quantities
        whitened = self._screen.sensitivities(rows) @ self._factor
        all_factors = (outages.patterns @ self._network.adjoint(quantities.on_state[rows].T.toarray())).T * self._gains
        all_covariances = self._covariances(whitened)
        for row, variance, factors, covariances in zip(rows, squared_norms(whitened), all_factors, all_covariances):
            own = np.delete(np.arange(len(outages)), self._lost_by[[row]].indices)
            factors, carried_sd = factors[own], self.carried_sd[own]
            sd = np.sqrt(np.maximum(variance + factors * (2 * covariances[own] + factors * carried_sd**2), 0))
            sd[sd <= self._screen.noise[row] + _CANCELLED * (variance**0.5 + np.abs(factors) * carried_sd)] = 0
            shifts = factors * outages.carried.base[own]
            for side, sign in enumerate((1, -1)):
                gaps = after[row, side] - sign * shifts
                logs = special.log_ndtr(
                    -np.divide(gaps, sd, out=np.where(is_violated(gaps), -np.inf, np.inf), where=sd > 0)
                )
                limits, values = np.full(len(own), 2 * row + side), quantities.base[row] + shifts
                pairs = Pairs(limits, own, factors, values, gaps, sd, logs, logs + self._log_chances[own])
                yield pairs, _Before(variance, covariances), now[row, side]

    def _covariances(self, whitened: Array) -> Array:
        """Of these linear functions of u with the power that each element carries."""
        return self._screen.responses(whitened.T, self._outages.carried).T

    def _discount(self, pairs: Pairs, before: "_Before", intact_gap: float | None) -> None:
        """Lower the gains to what each pair adds to the likeliest of the same limit, with an outage or without.

        Most outages barely touch a given branch, so their pairs are nearly one event.
        """
        if not (is_random := pairs.sd > 0).any():
            return
        distances = np.divide(pairs.gaps, pairs.sd, out=np.full(len(pairs), np.inf), where=is_random)
        best, sd = int(distances.argmin()), before.variance**0.5
        covariances = before.variance + pairs.factors * before.covariances[pairs.outages]
        if intact_gap is not None and sd > 0 and intact_gap <= sd * distances[best]:
            nearest = intact_gap / sd
        else:
            outage, nearest, sd, is_random[best] = pairs.outages[best], distances[best], pairs.sd[best], False
            slopes = self._screen.sensitivities(pairs.outages[[best]], self._outages.carried)
            shared = self._covariances(slopes @ self._factor)[0, pairs.outages]
            covariances += pairs.factors[best] * (before.covariances[outage] + pairs.factors * shared)
        correlations = covariances[is_random] / (sd * pairs.sd[is_random])
        pairs.gains[is_random] = log_wedge(distances[is_random], nearest, correlations)


class _Before(NamedTuple):
    """A quantity's variance in the intact network, and its covariances with what each element carries."""

    variance: float
    covariances: Array


def log_wedge(distances: Array, nearest: float, correlations: Array) -> Array:
    """A bound on the chance of lying in a half-space at one of these distances, but not in a nearer one."""
    angles = np.arccos(np.clip(correlations, -1, 1 - 1e-14))
    # A turn sweeps at most this mass. And on the far one's boundary, the near one is least likely to hold too.
    swept = np.log(angles) - safe_log(2 * math.pi) - np.minimum(distances, 1e6) ** 2 / 2
    escapes = special.log_ndtr((nearest - np.cos(angles) * distances) / np.sin(angles))
    return floats(np.minimum(swept, special.log_ndtr(-distances) + np.where(correlations >= 0, escapes, 0)))
