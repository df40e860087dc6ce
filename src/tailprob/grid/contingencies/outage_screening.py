"""Finding the pairs of a limit and an outage that matter, without ever holding the table of all pairs.

The injections are Gaussian, and the model is DC. After an outage, a quantity is its intact value plus a factor times
the power that the lost element carried. A pair's gap is the room that is then left to its limit with no randomness, and
its distance is that gap in standard deviations. u is a point in standard normal space.

A first pass goes through the outages in blocks, and keeps one number for each quantity: a lower bound on its distance
after any outage. A second pass takes the quantities in that order, finds their pairs exactly, and stops when all the
others together are negligible. Its bounds are certain, given those on the intact network's standard deviations.

A quantity is a flow, an angle or a generation, in MW or degrees. Each side of its limit, upper and lower, forms a pair
with each outage. A pair's contribution bounds what it adds to the probability of any violation. An outage's "pattern"
is the injections that mimic it on the intact network, and the factor is the quantity's response to that pattern times
the outage's "amplification". A "state" is a vector of the network's unknowns, mainly its bus angles.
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

# Pairs are only bounded if together they add under this share of the likeliest pair. A smaller share keeps more pairs.
LOG_NEGLIGIBLE = math.log(1e-5)
# When twice this many pairs are held, only the leading ones stay. More would take memory, and tighten the bound.
_MOST_HELD = 1_000_000
# A pair's sd is a rounding error if it is under this share of the two spreads that make it up.
_CANCELLED = 1e-6
# This gap takes the place of an infinite one, so that the middle of two limits is finite.
_LARGEST_GAP = 1e12
# Correlations are capped here, so that the angle between two half-spaces is never 0.
_LARGEST_CORRELATION = 1 - 1e-14
# Distances are capped here before they are squared.
_LARGEST_DISTANCE = 1e6


class ScreenedPairs(NamedTuple):
    """What the screening of the outages found.

    Attributes
    ----------
    pairs : Pairs
        The pairs that may matter.
    violated : Pairs
        The pairs that are violated with no randomness, except for those whose limit is violated with no outage too.
    violated_count : int
        The number of pairs that are violated with no randomness, without that exception.
    log_omitted : float
        The log of a bound on the probability that the pairs outside `pairs` add.
    log_likeliest : float
        The log of the largest probability of any one constraint, with an outage or without.
    """

    pairs: Pairs
    violated: Pairs
    violated_count: int
    log_omitted: float
    log_likeliest: float


class _IntactLimit(NamedTuple):
    """One side of a quantity's limit in the intact network.

    Attributes
    ----------
    gap : float
        The room that is left to the limit with no randomness.
    variance : float
        The quantity's variance.
    covariances : ndarray
        The quantity's covariance with the power that each outage's element carries.
    """

    gap: float
    variance: float
    covariances: Array


class OutageScreen:
    """The search among the pairs of the quantities of a `screen` and the single `outages`.

    The `screen` holds the network, its Gaussian injections, and the limited quantities with bounds on their standard
    deviations. A single outage is the loss of one branch or one generator. `outages` may give each a chance.

    Attributes
    ----------
    carried_sd : ndarray
        The standard deviation of the MW that each outage's element carries. `search` fills it in.
    """

    def __init__(self, screen: Screen, outages: Outages) -> None:
        self._screen = screen
        self._network = screen.network
        self._outages = outages
        self._injection_factor = screen.uncertainty.factor
        # The screen's last quantities may follow the loss of an element of several branches, and get no second outage.
        self._count = len(screen.sd) - len(outages.whole_numbers)
        self._quantities = screen.quantities[: self._count]
        self._amplifications = np.zeros(len(outages))
        self.carried_sd = np.zeros(len(outages))
        # A lost element's own quantities have no limit after its outage.
        self._lost_quantities = self._quantities.of_elements(self._network)[outages.elements]
        self._outages_that_lose = self._lost_quantities.T.tocsr()
        self._log_chances = np.zeros(len(outages))
        if outages.chances is not None:
            self._log_chances = np.log(outages.chances, out=np.full(len(outages), -np.inf), where=outages.chances > 0)

    def pair_count(self, gaps_after: Array) -> int:
        """Return the number of all pairs of a finite limit and an outage that does not remove its quantity.

        `gaps_after` has the room to the upper and the lower limit that hold after an outage, with shape (quantities,
        2).
        """
        limited_sides = np.isfinite(gaps_after[: self._count]).sum(axis=1)
        outage_counts = len(self._outages) - np.diff(self._outages_that_lose.indptr)
        return int(limited_sides @ outage_counts)

    def search(self, intact_gaps: Array, gaps_after: Array, log_likeliest: float, *, sets_aside: bool) -> ScreenedPairs:
        """Return the pairs that may matter, with a bound on all others. It also fills in `carried_sd`.

        Parameters
        ----------
        intact_gaps, gaps_after : ndarray of shape (quantities, 2)
            The room from each quantity's intact value to its upper and lower limit, without an outage and after one.
        log_likeliest : float
            The log of the largest probability of any constraint that is known so far.
        sets_aside : bool
            Whether the pairs that are violated with no randomness are left out of the event.

        Returns
        -------
        ScreenedPairs
            Those pairs, the ones that are violated with no randomness, and the bound.
        """
        distances = self._least_distances(gaps_after[: self._count])
        order = np.argsort(distances, kind="stable")
        # A quantity has two sides, and each is paired with every outage.
        log_bounds = special.log_ndtr(-distances[order]) + math.log(2) + log_sum(self._log_chances)
        log_from_here_on = np.append(np.logaddexp.accumulate(log_bounds[::-1])[::-1], -np.inf)

        held: list[Pairs] = []
        violated: list[Pairs] = []
        violated_count = 0
        log_omitted_parts = [-math.inf]
        done_count = 0
        for rows in blocks(order):
            # The search ends once no remaining quantity may be past a limit, and all of them together are negligible.
            if distances[rows[0]] > 0 and log_from_here_on[done_count] <= log_likeliest + LOG_NEGLIGIBLE and held:
                break
            for pairs, intact in self._pairs_of(rows, intact_gaps, gaps_after):
                is_past = is_violated(pairs.gaps)
                violated.append(pairs[is_past & ~is_violated(intact.gap)])
                violated_count += int(is_past.sum())
                if sets_aside:
                    pairs = pairs[~is_past]
                log_likeliest = max(log_likeliest, pairs.log_contributions.max(initial=-np.inf))
                log_negligible_per_limit = log_likeliest + LOG_NEGLIGIBLE - math.log(2 * len(order))
                # Without chances, all outages count at once, so the pairs of one limit can be violated together.
                if self._outages.chances is None and log_sum(pairs.log_contributions) > log_negligible_per_limit:
                    self._discount_overlaps(pairs, intact, counts_intact=not (sets_aside and is_violated(intact.gap)))
                is_minor = pairs.log_contributions <= log_negligible_per_limit - math.log(len(self._outages))
                held.append(pairs[~is_minor])
                log_omitted_parts.append(log_sum(pairs.log_contributions[is_minor]))
            done_count += len(rows)
            if sum(map(len, held)) > 2 * _MOST_HELD:
                leading, log_trailing = Pairs.joined(held).leading(-math.inf, _MOST_HELD)
                held = [leading]
                log_omitted_parts.append(log_trailing)
        log_omitted = log_sum(floats([*log_omitted_parts, log_from_here_on[done_count]]))
        return ScreenedPairs(Pairs.joined(held), Pairs.joined(violated), violated_count, log_omitted, log_likeliest)

    def _least_distances(self, gaps: Array) -> Array:
        """Return a lower bound on each quantity's distance to a limit, over all outages. This is the first pass.

        `gaps` has the room from each intact value to the two limits that hold after an outage, with shape (quantities,
        2). The bound is -inf where a limit may be passed with no randomness. This also fills in `_amplifications` and
        `carried_sd`.
        """
        outages = self._outages
        intact_sd = (self._screen.sd + self._screen.noise)[: self._count]
        # With a centre and a half width, one absolute value serves both sides.
        room = np.minimum(gaps, _LARGEST_GAP)
        centres = (room[:, :1] - room[:, 1:]) / 2
        half_widths = room.sum(axis=1, keepdims=True) / 2
        least_distances = np.full(len(gaps), np.inf)
        for block in blocks(np.arange(len(outages))):
            states = self._network.respond(outages.patterns[block].T.toarray())
            amplifications = outages.amplifications(self._network, block, states)
            carried_sd = np.sqrt(squared_norms(self._carried_slopes(block, states) @ self._injection_factor))
            self._amplifications[block] = amplifications
            self.carried_sd[block] = carried_sd

            # These tables of quantities by outages are large, so each step overwrites the one before it.
            responses = self._quantities.on_state @ states
            shifts = responses * (amplifications * outages.carried.base[block])
            off_centre = np.subtract(shifts, centres, out=shifts)
            np.abs(off_centre, out=off_centre)
            pair_gaps = np.subtract(half_widths, off_centre, out=off_centre)
            sd_bounds = np.abs(responses, out=responses)
            sd_bounds *= np.abs(amplifications) * carried_sd
            sd_bounds += intact_sd[:, None]
            distances = np.divide(pair_gaps, sd_bounds, out=pair_gaps)
            losing_outages, lost_quantities = self._lost_quantities[block].nonzero()
            distances[lost_quantities, losing_outages] = np.inf
            np.minimum(least_distances, np.ascontiguousarray(distances.T).min(axis=0), out=least_distances)
        # Past a limit, a smaller sd gives a larger probability, so an upper bound on the sd bounds nothing.
        return np.where(least_distances > 0, least_distances, -np.inf)

    def _carried_slopes(self, block: Indices, states: Array) -> Array:
        """Return the slopes of the MW that the elements of a `block` of outages carry, per MW of each injection.

        `states` are the network's responses to the block's patterns. The network's matrix is symmetric, so those hold
        an ordinary branch's slopes already. A generator or a branch of zero reactance needs a further solve.

        `block` holds the outages' numbers, and `states` has a column for each. The result has a row for each.
        """
        outages = self._outages
        network = self._network
        has_generator = (outages.elements[block] >= len(network.case.branch)).any()
        # A branch of zero reactance has a transfer of 0, and every other element has 1.
        if has_generator or not outages.transfers[block].all():
            return self._screen.sensitivities(block, outages.carried)
        susceptances = network.susceptances[np.searchsorted(network.branches, outages.elements[block])]
        angle_slopes = network.net_of_balance(states)[self._screen.uncertainty.buses]
        return floats(angle_slopes.T * (network.case.base_mva * susceptances)[:, None])

    def _pairs_of(self, rows: Indices, intact_gaps: Array, gaps_after: Array) -> Iterator[tuple[Pairs, _IntactLimit]]:
        """Yield the exact pairs with all outages, and the intact limit, for each side of each quantity in `rows`.

        The outages that remove the quantity itself are left out. `_least_distances` must have run.

        Parameters
        ----------
        rows : ndarray of int
            The numbers of some limited quantities.
        intact_gaps, gaps_after : ndarray of shape (quantities, 2)
            The room from each quantity's intact value to its upper and lower limit, without an outage and after one.

        Yields
        ------
        pairs : Pairs
            One side of one quantity's limit, with a row for each outage.
        intact : _IntactLimit
            The same side with no outage.
        """
        outages = self._outages
        slopes_by_u = self._screen.sensitivities(rows) @ self._injection_factor
        slopes_by_loads = self._network.adjoint(self._quantities.on_state[rows].T.toarray())
        factor_table = (outages.patterns @ slopes_by_loads).T * self._amplifications
        covariance_table = self._covariances_with_carried(slopes_by_u)
        variances = squared_norms(slopes_by_u)
        for row, variance, all_factors, covariances in zip(rows, variances, factor_table, covariance_table):
            checked = np.delete(np.arange(len(outages)), self._outages_that_lose[[row]].indices)
            factors = all_factors[checked]
            carried_sd = self.carried_sd[checked]
            variances_after = variance + factors * (2 * covariances[checked] + factors * carried_sd**2)
            sd = np.sqrt(np.maximum(variances_after, 0))
            noise = self._screen.noise[row] + _CANCELLED * (variance**0.5 + np.abs(factors) * carried_sd)
            sd[sd <= noise] = 0
            shifts = factors * outages.carried.base[checked]
            for side, sign in enumerate((1, -1)):
                gaps = gaps_after[row, side] - sign * shifts
                distances = np.divide(gaps, sd, out=np.where(is_violated(gaps), -np.inf, np.inf), where=sd > 0)
                log_probabilities = special.log_ndtr(-distances)
                pairs = Pairs(
                    limits=np.full(len(checked), 2 * row + side),
                    outages=checked,
                    factors=factors,
                    values=self._quantities.base[row] + shifts,
                    gaps=gaps,
                    sd=sd,
                    log_probabilities=log_probabilities,
                    log_contributions=log_probabilities + self._log_chances[checked],
                )
                yield pairs, _IntactLimit(intact_gaps[row, side], variance, covariances)

    def _covariances_with_carried(self, slopes_by_u: Array) -> Array:
        """Return the covariances of some linear functions of u with the MW that each outage's element carries.

        `slopes_by_u` has a row of slopes for each function. The result has the shape (functions, outages).
        """
        return self._screen.responses(slopes_by_u.T, self._outages.carried).T

    def _discount_overlaps(self, pairs: Pairs, intact: _IntactLimit, *, counts_intact: bool) -> None:
        """Lower the `log_contributions` of one limit's `pairs`, in place, so that their overlap is counted only once.

        Most outages barely touch a given branch, so their pairs are nearly one event. The nearest pair, which has the
        least distance, keeps its contribution. Every other gets a bound on the chance that it is violated while the
        nearest is not. `intact` is the same limit with no outage. It may be the nearest itself, if its violation is
        part of the event (`counts_intact`).
        """
        is_discounted = pairs.sd > 0
        if not is_discounted.any():
            return
        distances = np.divide(pairs.gaps, pairs.sd, out=np.full(len(pairs), np.inf), where=is_discounted)
        nearest = int(distances.argmin())
        intact_sd = intact.variance**0.5
        # These are the covariances of each pair's quantity with the intact one, and below with the nearest pair's.
        covariances = intact.variance + pairs.factors * intact.covariances[pairs.outages]
        if counts_intact and intact_sd > 0 and intact.gap <= intact_sd * distances[nearest]:
            nearest_distance = intact.gap / intact_sd
            nearest_sd = intact_sd
        else:
            nearest_distance = distances[nearest]
            nearest_sd = pairs.sd[nearest]
            is_discounted[nearest] = False
            carried_slopes = self._screen.sensitivities(pairs.outages[[nearest]], self._outages.carried)
            among_carried = self._covariances_with_carried(carried_slopes @ self._injection_factor)[0, pairs.outages]
            with_intact = intact.covariances[pairs.outages[nearest]]
            covariances += pairs.factors[nearest] * (with_intact + pairs.factors * among_carried)
        correlations = covariances[is_discounted] / (nearest_sd * pairs.sd[is_discounted])
        pairs.log_contributions[is_discounted] = log_wedge(distances[is_discounted], nearest_distance, correlations)


def log_wedge(distances: Array, nearest: float, correlations: Array) -> Array:
    """Return the log of a bound on the chance that u lies in each of some half-spaces, but not in a nearer one.

    The half-spaces lie at these `distances` from the origin, and the nearer one at the distance `nearest`.
    `correlations` are the cosines of the angles between their normals and its normal.
    """
    angles = np.arccos(np.clip(correlations, -1, _LARGEST_CORRELATION))
    # Turning a half-space by an angle sweeps over a mass of at most angle / (2 pi) * exp(-distance^2 / 2).
    log_swept = np.log(angles) - safe_log(2 * math.pi) - np.minimum(distances, _LARGEST_DISTANCE) ** 2 / 2
    # With a positive correlation, u is most likely to miss the nearer half-space on the boundary of the farther one.
    log_misses_nearer = special.log_ndtr((nearest - np.cos(angles) * distances) / np.sin(angles))
    log_conditional = special.log_ndtr(-distances) + np.where(correlations >= 0, log_misses_nearer, 0)
    return floats(np.minimum(log_swept, log_conditional))
