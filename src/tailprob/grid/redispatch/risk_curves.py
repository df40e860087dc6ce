"""The risk of each constraint as a function of the dispatch, in the DC model.

A constraint is one side of a limit, with no outage or after one. Its gap is the room that is left to the limit with no
randomness, and is linear in the outputs p of the units (the generators and flexible loads). Its "risk curve" is

    weight * Phi((median - gap) / spread),

which is convex in p while the chance is under a half. The weight begins as the chance of the constraint's outage, and
is later corrected for its overlap with other constraints. For Gaussian injections the median is 0 and the spread is the
standard deviation. For other injections, the two are fitted to the tail.

The risk is the probability of any violation. The "target" is the risk that the user allows, and the "budget" is the
most that the curves may sum to. A `problem` is the grid's reliability problem under one dispatch, and its "kept"
constraints are those that are not negligible. "Farms" are its injections that are not Gaussian. A "chain" is a set of
particles that moves into a quantity's tail level by level, and its "mass" estimates the chance beyond its level.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, Indices, floats, log_normal_density
from tailprob.details import Constraint
from tailprob.grid.cases import columns as col
from tailprob.grid.dc.pairs import Pairs
from tailprob.grid.dc.problem import GridProblem, RatedGridProblem
from tailprob.grid.planes.chains import Floor
from tailprob.grid.planes.planes import Planes
from tailprob.grid.redispatch.dispatching import NEGLIGIBLE_SLOPE, RiskLimit
from tailprob.grid.scenario import Setting
from tailprob.grid.wind.problem import WindProblem

# At most this many constraints get a curve in one round. More would make fewer rounds, but larger programs.
_MOST_ADDED = 100
# A constraint gets a curve if it adds more than this share of the target. A smaller share makes larger programs.
_LEAST_SHARE_OF_TARGET = 1e-3
# A curve's tangents touch it where its risk is exp(these) times the budget. More would follow it more closely.
_LOG_TOUCHES = np.append(np.arange(-7, 1, 0.25), [1.5, 3, 5])
# No spread is smaller than this, in MW or degrees, so that a constraint that nothing random reaches has finite slopes.
_LEAST_SPREAD = 1e-3

# A curve is corrected only if it has this share of the whole risk. Smaller ones have too few samples to tell.
_LEAST_CORRECTED_SHARE = 0.01
# One correction lowers a curve's probability to no less than this share of itself, in case samples missed it.
_LEAST_PROBABILITY_RATIO = 1e-3
# One correction moves a weight by the square root of a ratio within this range. A wider range could overshoot.
_WEIGHT_RATIOS = (0.1, 10)

# A tail is fitted at the quantiles for these shares of the target. A wider pair would be less noisy, but less local.
_QUANTILE_SHARES = (1.0, 0.05)
# A tail is fitted at a chance of at most this, however rare the outage is, so that it is still a tail.
_LARGEST_FITTED_CHANCE = 0.3
# So many chains of particles place each quantile. More would take longer and lower its noise.
_CHAINS_A_QUANTILE = 8
# Chains head for a limit beyond what the farms give at this normal score, plus this many sds, and so never arrive.
_FAR_SCORE = 8
_FAR_SDS = 10
# A quantile's log chance is capped here, so that its normal score is finite.
_LARGEST_LOG_CHANCE = -0.1
# The two quantiles count as at least this far apart in normal scores, so that noise cannot blow up the spread.
_LEAST_SCORE_STEP = 0.1
# A fitted spread is at least this share of the quantity's sd, since a bounded tail can end abruptly.
_LEAST_SPREAD_SHARE = 0.01

DCGrid = GridProblem | RatedGridProblem | WindProblem
# A constraint is known from one dispatch to the next by its kind, its row, its side and its outage.
ConstraintKey = tuple[str, int, str, str | None]


class RiskCurve(NamedTuple):
    """One constraint's contribution to the risk, weight * Phi((median - gap) / spread).

    Attributes
    ----------
    slopes : ndarray
        By how much the gap shrinks per MW of each unit.
    room : float
        The gap when all outputs are 0, so that the gap at the outputs p is room - slopes @ p.
    median, spread : float
        The mean and the standard deviation of the Gaussian that stands for the quantity's random change.
    weight : float
        What the constraint adds to the risk, per unit of its own probability.
    """

    slopes: Array
    room: float
    median: float
    spread: float
    weight: float

    def probability(self, outputs: Array) -> float:
        """Return the probability that the constraint is violated at these `outputs` in MW, without its weight."""
        return float(special.ndtr((self.median - self.room + self.slopes @ outputs) / self.spread))

    def corrected(self, estimated: Constraint | None, outputs: Array, whole_risk: float) -> "RiskCurve":
        """Return a copy of the curve that agrees better with an estimate of the risk at these `outputs` in MW.

        `whole_risk` is the estimated probability of any violation. `estimated` is this constraint as the estimate
        listed it, with its probability and its share of the whole, or None if it was not listed.

        The median moves so that the curve gives that probability. The weight moves halfway, on a log scale, to the one
        at which the curve would give that share. A curve with too small a part in the risk is returned as it is.
        """
        predicted = self.probability(outputs)
        probability = estimated.probability if estimated else 0.0
        share = estimated.share if estimated else 0.0
        if max(share * whole_risk, self.weight * predicted) < _LEAST_CORRECTED_SHARE * whole_risk:
            return self
        # A curve is convex only up to a chance of a half, so both probabilities are capped there.
        wanted = max(probability, _LEAST_PROBABILITY_RATIO * predicted)
        predicted_score, wanted_score = special.ndtri(np.clip([predicted, wanted], 1e-300, 0.5))
        weight_change = 1.0
        if probability:
            weight_change = np.clip(share * whole_risk / (self.weight * probability), *_WEIGHT_RATIOS) ** 0.5
        median = self.median + (wanted_score - predicted_score) * self.spread
        return self._replace(median=median, weight=self.weight * weight_change)


Curves = dict[ConstraintKey, RiskCurve]


def key_of(constraint: Constraint) -> ConstraintKey:
    """Return what identifies a constraint under any dispatch."""
    return constraint.kind, constraint.row, constraint.side, constraint.outage


def predicted_risk(curves: Curves, outputs: Array) -> float:
    """Return the sum of the curves' risks at these `outputs` in MW."""
    return sum(curve.weight * curve.probability(outputs) for curve in curves.values())


def linearised(curves: Curves, budget: float, unit_count: int) -> RiskLimit:
    """Return the limit that the curves' risks sum to at most `budget`, with each curve replaced by tangents.

    `unit_count` is the number of units, which gives the limit its shape even if there are no curves.
    """
    slopes = floats([curve.slopes for curve in curves.values()]).reshape(-1, unit_count)
    numbers = floats([(curve.room, curve.median, curve.spread, curve.weight) for curve in curves.values()])
    rooms, medians, spreads, weights = numbers.reshape(-1, 4).T[..., None]  # Each is a column.
    # Past a chance of a half the curve bends the other way, and its tangent there is on the safe side.
    scores = special.ndtri_exp(np.minimum(_LOG_TOUCHES + np.log(budget / weights), math.log(0.5)))
    tangent_slopes = weights / budget * np.exp(log_normal_density(scores))
    tangent_intercepts = weights / budget * special.ndtr(scores) - tangent_slopes * scores
    return RiskLimit(
        slopes=slopes / spreads,
        offsets=((medians - rooms) / spreads)[:, 0],
        tangent_slopes=tangent_slopes,
        tangent_intercepts=tangent_intercepts,
    )


def curves_of(problem: DCGrid, earlier: Curves, target: float) -> Curves:
    """Return curves for the constraints that matter for the `target` risk under the problem's dispatch.

    For Gaussian injections, the `earlier` curves are renewed too, since a random generator's sd follows its output.
    They keep their weights.

    Parameters
    ----------
    problem : GridProblem, RatedGridProblem or WindProblem
        The grid under the latest dispatch. Only a `WindProblem` has farms.
    earlier : dict
        The curves of earlier rounds, by their constraints' keys. It is not changed.
    target : float
        The largest probability of a violation that the user allows.

    Returns
    -------
    dict
        The new and the renewed curves, by their constraints' keys.
    """
    constraints = problem.constraints
    kept = constraints.kept
    keys = [key_of(constraint) for constraint in constraints.described(kept, np.zeros(len(kept)))]
    matters = kept.log_contributions > math.log(_LEAST_SHARE_OF_TARGET * target)
    chosen = [i for i, key in enumerate(keys) if key not in earlier and matters[i]][:_MOST_ADDED]
    if not isinstance(problem, WindProblem):
        chosen += [i for i, key in enumerate(keys) if key in earlier]
    if not chosen:
        return {}

    rows = np.array(chosen, np.intp)
    pairs = kept[rows]
    slopes = _slopes_by_outputs(problem.setting, pairs)
    rooms = pairs.gaps + slopes @ problem.setting.network.case.dispatched[:, col.PG]
    outage_chances = np.exp(constraints.log_chances(pairs))
    if isinstance(problem, WindProblem):
        medians, spreads = _fitted_tails(problem, rows, np.minimum(target / outage_chances, _LARGEST_FITTED_CHANCE))
    else:
        medians = np.zeros(len(rows))
        spreads = pairs.sd
    spreads = np.maximum(spreads, _LEAST_SPREAD)

    curves = {}
    for i, row in enumerate(chosen):
        key = keys[row]
        weight = earlier[key].weight if key in earlier else outage_chances[i]
        curves[key] = RiskCurve(slopes[i], rooms[i], medians[i], spreads[i], weight)
    return curves


def _slopes_by_outputs(setting: Setting, pairs: Pairs) -> Array:
    """Return by how much each constraint's gap shrinks per MW of each unit, with shape (pairs, units).

    `pairs` are the constraints. `setting` holds the network, its limited quantities and its outages.
    """
    network = setting.network
    units = network.case.dispatched
    buses = network.case.rows_of(units[:, col.GEN_BUS])
    slopes = network.slopes_per_mw(setting.limited.on_state[pairs.quantities], buses)
    # A pair's factor is its quantity's change per MW that the lost element carried.
    moved_by_outage = np.flatnonzero(pairs.factors)
    if setting.outages is not None and len(moved_by_outage):
        carried = setting.outages.carried[pairs.outages[moved_by_outage]]
        carried_slopes = network.slopes_per_mw(carried.on_state, buses)
        # A generator that is lost carries its own output.
        carried_slopes += (carried.kinds == "unit")[:, None] & (carried.rows[:, None] == np.arange(len(units)))
        slopes[moved_by_outage] += pairs.factors[moved_by_outage, None] * carried_slopes
    slopes *= pairs.signs[:, None] * (np.abs(slopes) > NEGLIGIBLE_SLOPE)
    slopes[:, np.flatnonzero(~network.is_running)] = 0
    return slopes


def _fitted_tails(problem: WindProblem, rows: Indices, chances: Array) -> tuple[Array, Array]:
    """Return the medians and spreads of Gaussians that match the tails of the kept constraints `rows`.

    Each Gaussian has the same two quantiles as the random change of its constraint's quantity, towards the limit.

    Parameters
    ----------
    problem : WindProblem
        The grid with its farms, under one dispatch.
    rows : ndarray of int
        Positions among the problem's kept constraints.
    chances : ndarray
        For each of those, the chance beyond the nearer quantile. That beyond the farther one is a fixed share of it.

    Returns
    -------
    medians, spreads : ndarray
        The mean and the standard deviation of each Gaussian, in MW or degrees.
    """
    constraints = problem.constraints
    # A plane is a constraint as a linear function of the injections. Each copy of one gets its own chain.
    planes = Planes.joined([constraints.planes[rows]] * _CHAINS_A_QUANTILE)
    farms_reach = problem.setting.farms.reach(constraints.planes.by_farms[rows], _FAR_SCORE)
    far_gaps = np.tile(farms_reach + _FAR_SDS * constraints.planes.sds[rows] + 1, _CHAINS_A_QUANTILE)
    points = []
    for share in _QUANTILE_SHARES:
        # With this factor, a chain's mass falls to the floor of 1 where the chance beyond it is the wanted one.
        log_factors = -np.log(np.tile(share * chances, _CHAINS_A_QUANTILE))
        chains = constraints.scout.chains(replace(planes, gaps=far_gaps, log_factors=log_factors), Floor(log_mass=0.0))
        # A chain's level is the room that was still left to its far limit when it stopped.
        quantiles = far_gaps - chains.levels[: len(far_gaps)]
        log_chances_beyond = chains.log_masses[: len(far_gaps)] - log_factors
        scores = -special.ndtri_exp(np.minimum(log_chances_beyond, _LARGEST_LOG_CHANCE))
        points.append(floats([quantiles, scores]).reshape(2, _CHAINS_A_QUANTILE, -1).mean(axis=1))
    (near_quantiles, near_scores), (far_quantiles, far_scores) = points
    spreads = (far_quantiles - near_quantiles) / np.maximum(far_scores - near_scores, _LEAST_SCORE_STEP)
    spreads = np.maximum(spreads, _LEAST_SPREAD_SHARE * constraints.kept.sd[rows])
    return near_quantiles - near_scores * spreads, spreads
