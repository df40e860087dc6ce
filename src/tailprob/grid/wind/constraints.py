"""Choosing the constraints that can matter in the DC model, where some injections are not Gaussian.

Those injections are called farms. A constraint is a pair of one side of a limit and an outage (or none), and its gap is
the room that is left to the limit with no randomness. As a "plane", it is violated where

    by_farms @ (the farms' changes in MW) + by_normals @ (standard normals) > gap.

The range of the farms bounds each constraint's probability. A constraint that this bound does not rule out is followed
by a "chain": particles that move towards its plane level by level, and so estimate its probability.

A limited quantity is a flow, an angle or a generation, and `Pairs` is a table of constraints. A chain "arrives" if it
reaches its plane, and is "stuck" if it can get no nearer. Its "mass" estimates the chance of getting as far as it did,
times the chance of its outage. A chain is dropped once its mass is under a `Floor`. A farm's normal score is the
standard normal variable that drives its output. Its "reach" is the most that it can move a quantity while that score
stays in a given range. The "likeliest" probability is the largest mass of a chain that has arrived so far.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, Indices, floats, log_sum, safe_log
from tailprob.grid.base import MOST_FLOATS
from tailprob.grid.dc.constraints import LEAST_ROOM_FOR_PAIRS, Constraints
from tailprob.grid.dc.pair_bounds import Reach, intact_pairs, outage_pairs
from tailprob.grid.dc.pairs import Pairs
from tailprob.grid.dc.screening import ROUNDING, Screen, is_violated
from tailprob.grid.planes.chains import Chains, Floor, Scout
from tailprob.grid.planes.planes import Planes, log_passing
from tailprob.grid.scenario import Setting
from tailprob.grid.wind.farms import REACH

# This many constraints are followed first. Few suffice to find a probability beside which most others are negligible.
_FIRST_BATCH = 32
# Each later batch is this many times as large.
_BATCH_GROWTH = 4
# No batch has more constraints than this. Larger ones would take more memory, and profit less from earlier ones.
_LARGEST_BATCH = 1000
# Constraints are only bounded if together they add under this share of the likeliest. A smaller share keeps more.
_NEGLIGIBLE = 1e-4
# Chains are dropped at this multiple of that share, which saves their last levels. Their bounds are still counted.
_DROPPED_MULTIPLE = 5
# Beyond this normal score, a chance is too small for a float.
_LARGEST_SCORE = 38.0
# A kept plane counts as at least this many numbers towards the limit on memory, for the sake of its chains.
_LEAST_FLOATS_A_PLANE = 500
# The chance of a constraint that the base case violates comes from this many samples. It is only listed.
_SAMPLES_FOR_VIOLATED = 500
# A limit keeps the outages that are its worst at any of this many points. More would keep more of its outages.
_ENVELOPE_POINTS = 256
# Half of those points are spread this many times as widely as the injections are, to reach where violations lie.
_ENVELOPE_SPREAD = 2.5


class WindConstraints(Constraints):
    """The constraints of a problem with farms that can matter, and those that are violated with no randomness.

    It has the attributes of `Constraints`, except for `carried_sd`: the pairs that are `kept`, those that are
    `violated` with no randomness, their `violated_count`, the `count` of all pairs, and `log_omitted`, the log of a
    bound on what those that are not kept add. The probabilities of its pairs are estimates, and their `sd` includes the
    farms' part. It inherits the methods `normals`, `log_chances` (of the pairs' outages) and `groups`.

    Parameters
    ----------
    setting : Setting
        The network, its farms and its outages.
    screen : Screen
        Upper bounds on the standard deviations that the Gaussian injections give the limited quantities.
    angle_limit : float
        The limit on angles, in radians.
    flow_share : float
        The limit on flows, as a multiple of their ratings.
    sets_aside : bool
        Whether the constraints that are violated with no randomness are left out of the event.

    Attributes
    ----------
    planes : Planes
        The plane of each pair that is `kept`.
    by_mw : ndarray of shape (planes, Gaussian injections)
        The planes' slopes per MW of each Gaussian injection.
    chains : Chains
        The chains that followed those planes.
    scout : Scout
        What runs such chains.
    """

    def __init__(
        self, setting: Setting, screen: Screen, angle_limit: float, flow_share: float, *, sets_aside: bool
    ) -> None:
        self.screen = screen
        self.outages = setting.outages
        self.sets_aside = sets_aside
        self._setting = setting
        self._farms = setting.farms
        # These have the slopes per MW of each farm, with a row for each limited quantity, and for the power that each
        # outage's element carries. `_outage_pairs` fills in the second.
        self._limited_by_farms = setting.by_farms(setting.limited)
        self._carried_by_farms = np.zeros((0, len(self._farms)))
        self._rng = np.random.default_rng(0)  # The problem must not depend on the estimate's seed.
        self.scout = Scout(self._rng, self._farms)
        self._farm_covariance = self._farms.covariance_root.T @ self._farms.covariance_root
        self._log_likeliest = -math.inf
        self._log_omitted_parts: list[float] = []
        self._followed: list[tuple[Pairs, Chains]] = []

        intact_gaps = setting.limited.gaps(angle_limit, flow_share)
        intact = intact_pairs(setting, intact_gaps, screen.sd)
        is_past = is_violated(intact.gaps)
        self.count = len(intact)
        self.violated = intact[is_past]
        self.violated_count = len(self.violated)
        self._bound_or_follow(intact[~is_past] if sets_aside else intact)
        if self.outages is not None and len(self.outages):
            gaps_after = setting.limited.gaps(angle_limit, flow_share, after_outage=True)
            self._bound_or_follow(self._outage_pairs(intact_gaps, gaps_after))
        self._keep_leading(intact)
        self.violated = self._with_sds_and_chances(self.violated)

    def _by_farms(self, pairs: Pairs) -> Array:
        """Return by how much each pair's gap shrinks per MW of each farm, with shape (pairs, farms)."""
        slopes = self._limited_by_farms[pairs.quantities]
        # A pair's factor is its quantity's change per MW that the lost element carried.
        is_moved = pairs.factors != 0
        if is_moved.any():
            slopes[is_moved] += pairs.factors[is_moved, None] * self._carried_by_farms[pairs.outages[is_moved]]
        return floats(slopes * pairs.signs[:, None] * (np.abs(slopes) > ROUNDING))

    def _planes(self, pairs: Pairs) -> tuple[Planes, Array]:
        """Return the pairs' planes, and their slopes per MW of each Gaussian injection.

        The slopes have the shape (pairs, Gaussian injections). Each plane also gets the log chance of its outage as
        `log_factors`, and a group. Planes of different groups are never violated together.
        """
        uncertainty = self._setting.uncertainty
        by_mw = np.zeros((0, len(uncertainty.buses)))
        if len(pairs):
            # The pairs' sds are only bounds here, so none may cause its normal to be set to 0.
            by_mw, _ = self.normals(replace(pairs, sd=np.ones(len(pairs))))
        by_mw[np.abs(by_mw) < ROUNDING] = 0
        planes = Planes.exact(self._by_farms(pairs), floats(by_mw @ uncertainty.factor), pairs.gaps)
        return replace(planes, log_factors=self.log_chances(pairs), groups=self.groups(pairs)), by_mw

    def _farm_variances(self, slopes: Array) -> Array:
        """Return the variance that the farms give each quantity, from its row of `slopes` by the farms."""
        return floats(((slopes @ self._farm_covariance) * slopes).sum(axis=1))

    def _whole_sds(self, planes: Planes) -> Array:
        """Return the standard deviation of each plane's quantity, from the Gaussian injections and the farms."""
        return floats(np.sqrt(planes.sds**2 + self._farm_variances(planes.by_farms)))

    def _negligible_score(self, count: int) -> float:
        """Return the normal score beyond which `count` tails are negligible together, beside the likeliest so far."""
        log_tail = min(self._log_likeliest, 0) + math.log(_NEGLIGIBLE / max(count, 1))
        return min(-float(special.ndtri_exp(log_tail)), _LARGEST_SCORE)

    def _farm_score(self) -> float:
        """Return the normal score within which all farms lie, except with a negligible chance."""
        # REACH is the largest score for which the farms' outputs are tabulated.
        return min(self._negligible_score(2 * len(self._farms)), REACH)

    def _bound_or_follow(self, pairs: Pairs) -> None:
        """Follow each of the `pairs` by a chain, or rule it out by a bound. Their `sd` bounds the Gaussian part.

        Those that look most probable are followed first, since the probability that they hold lets most others be ruled
        out. The chains are added to `_followed`, and the bounds to `_log_omitted_parts`.
        """
        batch_size = _FIRST_BATCH
        while len(pairs):
            slopes = self._by_farms(pairs)
            farm_score = self._farm_score()
            farms_reach = self._farms.reach(slopes, farm_score)
            log_gaussians_pass = log_passing(pairs.gaps - farms_reach, pairs.sd)
            log_bounds = np.where(pairs.gaps < farms_reach, 0, log_gaussians_pass) + self.log_chances(pairs)
            may_matter = log_bounds > self._log_likeliest + math.log(_NEGLIGIBLE / len(pairs))
            if not may_matter.all():
                self._log_omitted_parts += [log_sum(log_bounds[~may_matter]), self._farms.log_beyond(farm_score)]
            pairs = pairs[may_matter]

            # For the order alone, the farms are taken to be Gaussian.
            distances = pairs.gaps / np.sqrt(pairs.sd**2 + self._farm_variances(slopes[may_matter]) + 1e-100)
            log_guesses = np.minimum(log_bounds[may_matter], special.log_ndtr(-distances) + self.log_chances(pairs))
            order = np.argsort(-log_guesses, kind="stable")
            if len(pairs):
                self._follow(pairs[order[:batch_size]])
            pairs = pairs[order[batch_size:]]
            batch_size = min(_BATCH_GROWTH * batch_size, _LARGEST_BATCH)

    def _follow(self, pairs: Pairs) -> None:
        """Run chains towards the pairs' planes. Store those that arrive or get stuck, and the bounds of the others.

        They go into `_followed` and `_log_omitted_parts`. A chain that arrives may raise `_log_likeliest`.
        """
        log_share = math.log(_DROPPED_MULTIPLE * _NEGLIGIBLE / len(pairs))
        planes, _ = self._planes(pairs)
        chains = self.scout.chains(planes, Floor(log_mass=self._log_likeliest + log_share, log_share=log_share))
        self._log_likeliest = max(self._log_likeliest, chains.log_masses.max(initial=-np.inf, where=chains.arrived))
        is_kept = chains.arrived | chains.is_stuck
        self._log_omitted_parts.append(log_sum(chains.log_masses[~is_kept]))
        # The stored chains number their planes through all the pairs that are stored.
        rows, places = np.unique(chains.planes[is_kept], return_inverse=True)
        stored_count = sum(len(stored) for stored, _ in self._followed)
        self._followed.append((pairs[rows], chains.among(is_kept)._replace(planes=stored_count + places)))

    def _keep_leading(self, intact: Pairs) -> None:
        """Set `kept` to the followed pairs that matter, with their planes and chains, and set `log_omitted`.

        A plane whose chain is stuck stays, since samples may still pass it. The `intact` pairs only lend their shapes.
        """
        # An empty entry gives the tables their shapes, even if nothing was followed.
        any_plane, _ = self._planes(intact[:1])
        no_chains = self.scout.chains(any_plane, Floor(log_mass=0.0)).among(np.zeros(0, np.intp))
        pair_tables, chain_tables = zip(*self._followed, (intact[:0], no_chains))
        pairs = Pairs.joined(pair_tables)
        chains = Chains._make(np.concatenate(pieces) for pieces in zip(*chain_tables))

        log_masses = np.full(len(pairs), -np.inf)
        np.logaddexp.at(log_masses, chains.planes, np.where(chains.arrived, chains.log_masses, -np.inf))
        order = np.argsort(-log_masses, kind="stable")
        log_from_here_on = np.logaddexp.accumulate(log_masses[order][::-1])[::-1]
        # A pair is dropped if it is negligible together with all smaller ones, or if memory has no room for it.
        is_minor = (log_from_here_on < self._log_likeliest + math.log(_NEGLIGIBLE)) & (log_masses[order] > -np.inf)
        floats_a_plane = max(len(self._setting.uncertainty.buses), _LEAST_FLOATS_A_PLANE)
        is_minor |= np.arange(len(order)) >= max(LEAST_ROOM_FOR_PAIRS, MOST_FLOATS // floats_a_plane)
        self.log_omitted = log_sum(floats([*self._log_omitted_parts, *log_masses[order[is_minor]]]))

        kept = order[~is_minor]
        new_numbers = np.full(len(pairs), -1)
        new_numbers[kept] = np.arange(len(kept))
        self.chains = chains._replace(planes=new_numbers[chains.planes]).among(new_numbers[chains.planes] >= 0)
        self.planes, self.by_mw = self._planes(pairs[kept])
        log_given_outage = np.nan_to_num(log_masses[kept] - self.planes.log_factors, nan=-np.inf, neginf=-np.inf)
        self.kept = replace(
            pairs[kept],
            sd=self._whole_sds(self.planes),
            log_probabilities=np.minimum(log_given_outage, 0),
            log_contributions=log_masses[kept],
        )

    def _with_sds_and_chances(self, pairs: Pairs) -> Pairs:
        """Return a copy of the `pairs` with their `sd` and `log_probabilities` filled in.

        The sd covers the Gaussian injections and the farms. The probabilities come from a few plain samples, which
        suffices only for pairs that are often violated.
        """
        farm_changes = self._farms.changes(self._rng.standard_normal((_SAMPLES_FOR_VIOLATED, len(self._farms))))
        sds = np.zeros(len(pairs))
        log_probabilities = np.zeros(len(pairs))
        for start in range(0, len(pairs), _LARGEST_BATCH):
            batch = slice(start, start + _LARGEST_BATCH)
            planes, _ = self._planes(pairs[batch])
            sds[batch] = self._whole_sds(planes)
            chances_given_farms = np.exp(log_passing(planes.margins(farm_changes), planes.sds))
            log_probabilities[batch] = np.log(chances_given_farms.mean(axis=0) + 1e-300)
        return replace(pairs, sd=sds, log_probabilities=log_probabilities)

    def _outage_pairs(self, intact_gaps: Array, gaps_after: Array) -> Pairs:
        """Return the pairs with a single outage that the injections' ranges do not rule out.

        A single outage loses one branch or generator. `intact_gaps` and `gaps_after` are the quantities' gaps to the
        limits that hold without an outage and after one, with shape (quantities, 2). Without outage rates, only the
        pairs that `_worst_somewhere` picks are returned.

        This also sets `_carried_by_farms`, and adds to `count`, `violated`, `violated_count` and `_log_omitted_parts`.
        """
        network, uncertainty, farms, limited, outages = self._setting
        assert outages is not None
        quantity_count = len(limited.base) - len(outages.whole_numbers)
        self._carried_by_farms = self._setting.by_farms(outages.carried)
        gaussian_score = self._negligible_score(2 * quantity_count * len(outages))
        farm_score = self._farm_score()

        def reach(slopes: Array, sds: Array) -> Reach:
            """Return the reach of quantities with these slopes by the farms and these Gaussian sds."""
            return Reach(np.column_stack([farms.reach(sign * slopes, farm_score) for sign in (1, -1)]), sds)

        carried_reach = reach(self._carried_by_farms, Screen(network, uncertainty, outages.carried).sd)
        limited_reach = reach(self._limited_by_farms, self.screen.sd)
        reachable = []
        violated = [self.violated]
        for pairs, checked_count in outage_pairs(
            self._setting, gaps_after, limited_reach, carried_reach, gaussian_score
        ):
            is_past = is_violated(pairs.gaps)
            self.count += checked_count
            self.violated_count += int(is_past.sum())
            violated.append(pairs[is_past & ~is_violated(intact_gaps.ravel()[pairs.limits])])
            reachable.append(pairs[~is_past] if self.sets_aside else pairs)
        self.violated = Pairs.joined(violated)

        # A pair that was ruled out needs the Gaussian injections, or some farm, to lie beyond its score.
        gaussian_tail_count = self.count if len(uncertainty.buses) else 0
        log_gaussian_tails = safe_log(gaussian_tail_count) + float(special.log_ndtr(-gaussian_score))
        self._log_omitted_parts += [log_gaussian_tails, farms.log_beyond(farm_score)]
        pairs = Pairs.joined(reachable)
        return pairs if outages.chances is not None else pairs[self._worst_somewhere(pairs)]

    def _worst_somewhere(self, pairs: Pairs) -> Indices:
        """Return the rows of the pairs whose outage is the worst for their limit at some of many random injections.

        The worst outage is the one that leaves the least room to the limit. Most outages barely touch a given limit, so
        that its pairs are nearly one event, and a few stand for all.
        """
        assert self.outages is not None
        farm_u, gaussian_u = self._envelope_points()
        if not len(pairs):
            return np.zeros(0, np.intp)
        by_gaussians = self.screen.responses(gaussian_u.T, self.outages.carried)
        carried_changes = by_gaussians + self._carried_by_farms @ self._farms.changes(farm_u).T
        order = np.argsort(pairs.limits, kind="stable")
        worst_rows = []
        for rows in np.split(order, np.flatnonzero(np.diff(pairs.limits[order])) + 1):
            of_limit = pairs[rows]
            # The quantity's intact change is the same after every outage, so it is left out of these margins.
            signed_factors = (of_limit.signs * of_limit.factors)[:, None]
            margins = of_limit.gaps[:, None] - signed_factors * carried_changes[of_limit.outages]
            # Rounding lets the first of several equal outages stand for them all.
            worst_rows.append(rows[np.unique(np.round(margins, 6).argmin(axis=0))])
        return np.concatenate(worst_rows)

    def _envelope_points(self) -> tuple[Array, Array]:
        """Draw the random points at which `_worst_somewhere` compares the outages.

        The two arrays have a row for each point: the normals that drive the farms, and those that drive the Gaussian
        injections. Even rows have a standard deviation of 1, and odd rows of `_ENVELOPE_SPREAD`.
        """
        gaussian_dim = self._setting.uncertainty.factor.shape[1]
        farm_u = _ENVELOPE_SPREAD * self._rng.standard_normal((_ENVELOPE_POINTS, len(self._farms)))
        gaussian_u = _ENVELOPE_SPREAD * self._rng.standard_normal((_ENVELOPE_POINTS, gaussian_dim))
        farm_u[::2] /= _ENVELOPE_SPREAD
        gaussian_u[::2] /= _ENVELOPE_SPREAD
        return farm_u, gaussian_u
