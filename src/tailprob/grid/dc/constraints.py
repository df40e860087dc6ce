"""Choosing the constraints that can matter, for Gaussian injections in the DC model.

A constraint is a pair of one side of a limit and an outage (or none). Its gap is the room that is left to the limit
with no randomness, and it is violated with probability Phi(-gap / sd). A large grid has millions of constraints. Those
that carry nearly all of the risk are kept, and the sum of the others' probabilities is bounded.

A limited quantity is a flow, an angle or a generation, in MW or degrees. `Pairs` is a table of constraints, and INTACT
is its outage number for no outage. A pair's contribution bounds what it adds to the probability of any violation. With
"outage rates", each outage has a chance of being the one that is out. Without them, a violation after any outage counts
in full. A "single" outage loses one branch or generator, and a "whole" one an element of several branches.
"""

import math
from dataclasses import replace

import numpy as np

from tailprob.basics.arrays import Array, Indices, Mask, floats, log_sum
from tailprob.details import Constraint
from tailprob.grid.base import MOST_FLOATS
from tailprob.grid.contingencies.outage_screening import LOG_NEGLIGIBLE, OutageScreen
from tailprob.grid.contingencies.outages import Outages, has_rates
from tailprob.grid.dc.pairs import INTACT, Pairs
from tailprob.grid.dc.screening import LOG_NEGLIGIBLE_INTACT, Screen, is_violated
from tailprob.grid.descriptions import MOST_NAMED_CONSTRAINTS, Figures, constraint_of, violation_warning

# There is always room for this many pairs, however much memory their dense normals take.
LEAST_ROOM_FOR_PAIRS = 200
# With outage rates, pairs need no dense normals, so up to this many are kept. More would slow the sampling.
_MOST_RATED_PAIRS = 200_000


class Constraints:
    """The constraints of one problem that can matter, and those that are violated with no randomness.

    Parameters
    ----------
    screen : Screen
        The network and its limited quantities, with their standard deviations or upper bounds on those.
    outages : Outages or None
        The outages to study, if there are any.
    angle_limit : float
        The limit on angles, in radians.
    flow_share : float
        The limit on flows, as a multiple of their ratings.
    sets_aside : bool
        Whether the constraints that are violated with no randomness are left out of the event.

    Attributes
    ----------
    kept : Pairs
        The constraints that can matter, with the largest contribution first.
    log_omitted : float
        The log of a bound on the probability that all others add.
    count : int
        The number of all constraints.
    violated : Pairs
        The constraints that are violated with no randomness. A limit that is violated with no outage is listed once.
    violated_count : int
        The number of those constraints, in which such a limit counts again after each outage.
    carried_sd : ndarray
        The standard deviation of the MW that each outage's element carries.
    """

    def __init__(
        self, screen: Screen, outages: Outages | None, angle_limit: float, flow_share: float, *, sets_aside: bool
    ) -> None:
        self.screen = screen
        self.outages = outages
        self.sets_aside = sets_aside
        intact_gaps = screen.quantities.gaps(angle_limit, flow_share)
        candidates, self.violated, log_screened_out = self._screen_intact(intact_gaps)
        self.count = int(np.isfinite(intact_gaps).sum())
        self.violated_count = len(self.violated)
        self.carried_sd = np.zeros(0)
        # Pairs may be left out as long as their contributions sum to no more than the exponential of this.
        log_negligible = min(log_sum(candidates.log_contributions), 0) + LOG_NEGLIGIBLE_INTACT

        if outages is not None and len(outages):
            gaps_after = screen.quantities.gaps(angle_limit, flow_share, after_outage=True)
            outage_screen = OutageScreen(screen, outages)
            log_likeliest = candidates.log_contributions.max()
            screened = outage_screen.search(intact_gaps, gaps_after, log_likeliest, sets_aside=sets_aside)
            candidates = Pairs.joined([candidates, screened.pairs])
            self.violated = Pairs.joined([self.violated, screened.violated])
            self.violated_count += screened.violated_count
            self.count += outage_screen.pair_count(gaps_after)
            self.carried_sd = outage_screen.carried_sd
            log_negligible = screened.log_likeliest + LOG_NEGLIGIBLE
            log_screened_out = np.logaddexp(log_screened_out, screened.log_omitted)

        # With rates, each outage counts by its chance, and the sampler builds no dense normals.
        if has_rates(outages):
            most_kept = _MOST_RATED_PAIRS
        else:
            # Each kept pair gets a dense normal, and MOST_FLOATS limits the entries of all those together.
            most_kept = max(LEAST_ROOM_FOR_PAIRS, MOST_FLOATS // len(screen.uncertainty.buses))
        leading, log_trailing = candidates.leading(log_negligible, most_kept)
        # A problem needs at least one constraint, even if all are negligible.
        self.kept = leading if len(leading) else candidates[:1]
        self.log_omitted = float(np.logaddexp(log_screened_out, log_trailing))

    def normals(self, pairs: Pairs) -> tuple[Array, Array]:
        """Return the normals and the gaps of the pairs, each of which is violated where normal @ changes > gap.

        The changes are those of the Gaussian injections in MW, so the normals have the shape (pairs, buses). A pair
        that nothing random reaches has a normal of 0, and a gap that is never or always passed.
        """
        quantities, quantity_of_pair = np.unique(pairs.quantities, return_inverse=True)
        normals = self.screen.sensitivities(quantities)[quantity_of_pair]
        if self.outages is not None:
            has_single_outage = self.outages.is_single(pairs.outages)
            if has_single_outage.any():
                outages, outage_of_pair = np.unique(pairs.outages[has_single_outage], return_inverse=True)
                carried_slopes = self.screen.sensitivities(outages, self.outages.carried)
                normals[has_single_outage] += pairs.factors[has_single_outage, None] * carried_slopes[outage_of_pair]
        return normals * (pairs.signs * (pairs.sd > 0))[:, None], reachable_gaps(pairs)

    def log_chances(self, pairs: Pairs) -> Array:
        """Return the log of the chance of each pair's outage. The logs are 0 if the outages have no rates."""
        return np.zeros(len(pairs)) if self.outages is None else self.outages.log_chances[pairs.outages]

    def groups(self, pairs: Pairs) -> Indices:
        """Return a group for each pair, such that pairs of different groups are never violated together.

        With outage rates, one element is out at a time, so the group is the outage. Otherwise there is only one.
        """
        return pairs.outages if has_rates(self.outages) else np.zeros_like(pairs.outages)

    def is_flow(self, pairs: Pairs) -> Mask:
        """Return which pairs limit a branch's flow."""
        return np.asarray(self.screen.quantities.kinds[pairs.quantities] == "flow")

    def described(self, pairs: Pairs, shares: Array) -> list[Constraint]:
        """Return the public description of each pair, in their order.

        `shares` has an entry for each pair: its share of the probability of any violation.
        """
        quantities = self.screen.quantities
        constraints = []
        for i, share in enumerate(shares.tolist()):
            quantity, side = divmod(int(pairs.limits[i]), 2)
            figures = Figures(
                value=float(pairs.values[i]),
                gap=float(pairs.gaps[i]),
                sd=float(pairs.sd[i]),
                probability=math.exp(pairs.log_probabilities[i]),
                share=share,
            )
            constraint = constraint_of(
                self.screen.network,
                self.outages,
                kind=str(quantities.kinds[quantity]),
                row=int(quantities.rows[quantity]),
                is_lower=bool(side),
                outage=int(pairs.outages[i]),
                figures=figures,
                sets_aside=self.sets_aside,
            )
            constraints.append(constraint)
        return constraints

    def described_violations(self, most: int | None = None) -> list[Constraint]:
        """Return the descriptions of the constraints that are violated with no randomness, or of the first `most`."""
        violated = self.violated[:most]
        return self.described(violated, np.zeros(len(violated)))

    def base_case_warning(self) -> list[str]:
        """Return the warning that constraints are violated with no randomness, as a list that is empty if none is."""
        first = self.described_violations(MOST_NAMED_CONSTRAINTS)
        # A violation can still be rare if each of these constraints needs an outage that has a chance.
        may_be_rare = has_rates(self.outages) and bool((self.violated.outages != INTACT).all())
        return violation_warning(first, self.violated_count, sets_aside=self.sets_aside, may_be_rare=may_be_rare)

    def _screen_intact(self, gaps: Array) -> tuple[Pairs, Pairs, float]:
        """Sort the constraints that have no single outage into those that may matter and those that are only bounded.

        `gaps` has the room to each quantity's upper and lower limit, with shape (quantities, 2). The screen's standard
        deviations are made exact where they matter.

        Returns
        -------
        candidates : Pairs
            The pairs whose probabilities are known exactly. There is at least one.
        violated : Pairs
            The pairs that are violated with no randomness.
        log_screened_out : float
            The log of a bound on the probability of the pairs that are no candidates.
        """
        screen = self.screen
        counted_gaps = np.where(self.sets_aside & is_violated(gaps), np.inf, gaps)
        log_probabilities = screen.log_probabilities(counted_gaps).ravel()
        outage_numbers, chances = self._outages_of_quantities(len(gaps))
        log_chances = np.log(chances, out=np.full(len(gaps), -np.inf), where=chances > 0)
        log_contributions = log_probabilities + log_chances.repeat(2)
        pairs = Pairs(
            limits=np.arange(gaps.size),
            outages=outage_numbers.repeat(2),
            factors=np.zeros(gaps.size),
            values=screen.quantities.base.repeat(2),
            gaps=gaps.ravel(),
            sd=np.where(screen.sd > screen.noise, screen.sd, 0.0).repeat(2),
            log_probabilities=log_probabilities,
            log_contributions=log_contributions,
        )
        is_past = is_violated(pairs.gaps)
        is_exact = screen.is_exact.repeat(2)
        is_candidate = is_exact & ~(is_past & self.sets_aside)
        if not is_candidate.any():
            # Nothing can be violated, and a problem still needs one half-space.
            never = replace(pairs[:1], gaps=floats([np.inf]), sd=np.zeros(1), log_contributions=floats([-np.inf]))
            return never, pairs[is_past], log_sum(log_contributions)
        return pairs[is_candidate], pairs[is_past], log_sum(log_contributions[~is_exact])

    def _outages_of_quantities(self, count: int) -> tuple[Indices, Array]:
        """Return the outage that each of the screen's `count` quantities belongs to, and that outage's chance.

        Most belong to the intact network. The last ones may follow the loss of an element of several branches.
        """
        outages = self.outages
        numbers = np.full(count, INTACT)
        chances = np.full(count, 1.0 if outages is None else outages.intact_chance)
        # `whole_numbers` has the outage of each of those last quantities. They are numbered after the single outages.
        if outages is not None and len(outages.whole_numbers):
            first = count - len(outages.whole_numbers)
            numbers[first:] = outages.whole_numbers
            chances[first:] = outages.whole_chances[outages.whole_numbers - len(outages)]
        return numbers, chances


def reachable_gaps(pairs: Pairs) -> Array:
    """Return the pairs' gaps, with -1 or 1 for those that nothing random reaches: always or never violated."""
    return np.where(pairs.sd > 0, pairs.gaps, np.where(is_violated(pairs.gaps), -1.0, 1.0))
