"""The cheapest dispatch whose risk in DC is at most a target.

Each constraint's probability is a convex function of its gap, so their weighted sum can be a limit in the dispatch's
linear program. An estimate of each dispatch brings in the constraints that matter, and weighs them by their overlaps.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from tailprob.basics import checks
from tailprob.basics.arrays import Array, Indices, floats, log_normal_density
from tailprob.details import Constraint
from tailprob.errors import ConvergenceError, InputError
from tailprob.estimation import estimate
from tailprob.grid.cases import columns as col
from tailprob.grid.dc.pairs import Pairs
from tailprob.grid.dc.problem import GridProblem, RatedGridProblem
from tailprob.grid.findings import rank_constraints
from tailprob.grid.planes.chains import Floor
from tailprob.grid.planes.planes import Planes
from tailprob.grid.redispatch.dispatching import RiskLimit
from tailprob.grid.scenario import Scenario
from tailprob.grid.wind.problem import WindProblem

_MOST_ROUNDS, _MOST_ADDED = 40, 100  # constraints, in a round
_CV, _AIM, _CLOSE = 0.01, 0.96, 0.93  # of each estimate; and of the target, what it aims for and what will do
_LOG_TOUCHES = np.append(np.arange(-7, 1, 0.25), [1.5, 3, 5])  # where tangents touch, as shares of the target
_MOST_TIGHTENINGS = 12  # of a Gaussian's target, for the sake of its record
_REPEATS = 8  # chains that place one quantile

DCGrid = GridProblem | RatedGridProblem | WindProblem
Key = tuple[str, int, str, str | None]


class _RiskCurve(NamedTuple):
    """At outputs p its gap is `room` - `slopes` @ p. It adds `weight` times Phi((`median` - gap) / `spread`)."""

    slopes: Array
    room: float
    median: float
    spread: float
    weight: float

    def own_risk(self, outputs: Array) -> float:
        return float(special.ndtr((self.median - self.room + self.slopes @ outputs) / self.spread))


def risk_limit(scenario: Scenario, build: Callable[[Scenario], DCGrid]) -> RiskLimit:
    """The limit under which the cheapest dispatch has the scenario's `dispatch_risk`, or a little less.

    Forecast errors may have heavier tails than their Gaussian. Its target is then lowered until they keep the risk.
    """
    target = aim = checks.fraction("The risk of a dispatch", scenario.dispatch_risk)
    scenario = replace(scenario, model="dc", voltage_limits=False, reactive_limits=False, flow_measure=None)
    smooth = replace(scenario, replays_records=False)
    limit = _limit_for(target, smooth, build)
    if scenario.forecast_errors is None:
        return limit
    for _ in range(_MOST_TIGHTENINGS):
        replayed = estimate(build(replace(scenario, risk_limit=limit)), seed=0)
        if replayed.method != "replay" or replayed.probability <= target:
            return limit
        growth = max((replayed.probability / target) ** 0.2, 1.03)
        aim = float(special.ndtr(min(special.ndtri(aim), -1) * growth))
        try:
            limit = _limit_for(aim, smooth, build)
        except (InputError, ConvergenceError):
            break
    raise ConvergenceError(
        f"No dispatch of {scenario.case.name} was found under which the forecast errors themselves keep a risk of "
        f"{target:g}. The safest has {replayed.probability:.2g}. Raise the target."
    )


def _limit_for(target: float, scenario: Scenario, build: Callable[[Scenario], DCGrid]) -> RiskLimit:
    """The limit that keeps this risk under the fitted laws."""
    curves = dict[Key, _RiskCurve]()
    budget, best, least, stalled = _AIM * target, None, math.inf, 0
    for _ in range(_MOST_ROUNDS):
        problem = build(replace(scenario, risk_limit=(limit := _limit(curves, budget, len(scenario.case.dispatched)))))
        result, cost = estimate(problem, seed=0, target_cv=_CV, max_calls=1_000_000), problem.case.dispatch_cost or 0.0
        outputs, ranked = problem.setting.network.case.dispatched[:, col.PG], rank_constraints(result)
        used = sum(curve.weight * curve.own_risk(outputs) for curve in curves.values())
        if (result.interval()[1] if result.probability else 0) <= target:
            best = min(best or (cost, limit), (cost, limit), key=lambda own: own[0])
            if result.probability >= _CLOSE * target or used < 0.9 * budget:
                return best[1]
        count, seen = len(curves), {_key(constraint): constraint for constraint in ranked}
        curves |= _curves(problem, curves, target)
        stalled, least = (
            stalled + 1 if len(curves) == count and used > 1.1 * budget else 0,
            min(least, result.probability),
        )
        if stalled > 2:
            break
        if len(curves) == count and used > 0:
            curves = {
                key: _corrected(curve, seen.get(key), outputs, result.probability) for key, curve in curves.items()
            }
            used = sum(curve.weight * curve.own_risk(outputs) for curve in curves.values())
            budget = used * _AIM * target / max(result.probability, target / 5)
    if best is not None:
        return best[1]
    worst = max(ranked, key=lambda c: c.share).name
    raise (InputError if stalled > 2 else ConvergenceError)(
        f"No dispatch of {scenario.case.name} was found with a risk of at most {target:g}. The safest has "
        f"{least:.2g}, with {worst} as its largest part. Raise the target, or that limit."
    )


def _key(constraint: Constraint) -> Key:
    return constraint.kind, constraint.row, constraint.side, constraint.outage


def _corrected(curve: _RiskCurve, seen: Constraint | None, outputs: Array, whole: float) -> _RiskCurve:
    """It moves to the constraint's own probability, and its weight halfway to its share, if it has enough to tell."""
    own, (probability, share) = curve.own_risk(outputs), (seen.probability, seen.share) if seen else (0.0, 0.0)
    if max(share * whole, curve.weight * own) < 0.01 * whole:
        return curve
    scores = special.ndtri(np.clip([own, max(probability, 1e-3 * own)], 1e-300, 0.5))
    change = np.clip(share * whole / (curve.weight * probability), 0.1, 10) ** 0.5 if probability else 1.0
    return curve._replace(median=curve.median + (scores[1] - scores[0]) * curve.spread, weight=curve.weight * change)


def _limit(curves: dict[Key, _RiskCurve], budget: float, units: int) -> RiskLimit:
    slopes = floats([curve.slopes for curve in curves.values()]).reshape(-1, units)
    rooms, medians, spreads, weights = floats([curve[1:] for curve in curves.values()]).reshape(-1, 4).T[..., None]
    # Past a chance of a half the curve bends the other way, and its tangent there is on the safe side.
    scores = special.ndtri_exp(np.minimum(_LOG_TOUCHES + np.log(budget / weights), math.log(0.5)))
    rises = weights / budget * np.exp(log_normal_density(scores))
    ends = weights / budget * special.ndtr(scores) - rises * scores
    return RiskLimit(slopes / spreads, ((medians - rooms) / spreads)[:, 0], rises, ends)


def _curves(problem: DCGrid, known: dict[Key, _RiskCurve], target: float) -> dict[Key, _RiskCurve]:
    """For the constraints that matter now. Known ones are renewed, as a random generator's sd follows its output."""
    own, (network, _, _, limited, outages) = problem.constraints, problem.setting
    keys = list(map(_key, own.described(own.kept, np.zeros(len(own.kept)))))
    is_wind, matters = isinstance(problem, WindProblem), own.kept.gains > math.log(1e-3 * target)
    new = [i for i, key in enumerate(keys) if key not in known and matters[i]][:_MOST_ADDED]
    if not len(rows := np.array(new + [i for i, key in enumerate(keys) if key in known and not is_wind], np.intp)):
        return {}
    pairs, units = own.kept[rows], network.case.dispatched
    buses = network.case.rows_of(units[:, col.GEN_BUS])
    slopes = network.solve(limited.on_state[pairs.limits // 2].T.toarray())[buses].T / network.case.base_mva
    if outages is not None and len(after := np.flatnonzero(pairs.factors)):
        carried = outages.carried[pairs.outages[after]]
        by_units = network.solve(carried.on_state.T.toarray())[buses].T / network.case.base_mva
        by_units += (carried.kinds == "unit")[:, None] & (carried.rows[:, None] == np.arange(len(units)))
        slopes[after] += pairs.factors[after, None] * by_units
    slopes *= pairs.signs[:, None] * (np.abs(slopes) > 1e-9)
    slopes[:, np.flatnonzero(~network.is_running)] = 0
    medians, spreads, chances = np.zeros(len(rows)), pairs.sd, np.exp(own.log_chances(pairs))
    if isinstance(problem, WindProblem):
        medians, spreads = _tails(problem, rows, pairs, np.minimum(target / chances, 0.3))
    figures = zip(
        rows.tolist(), slopes, pairs.gaps + slopes @ units[:, col.PG], medians, np.maximum(spreads, 1e-3), chances
    )
    return {
        keys[i]: _RiskCurve(row, room, median, spread, known[keys[i]].weight if keys[i] in known else chance)
        for i, row, room, median, spread, chance in figures
    }


def _tails(problem: WindProblem, rows: Indices, pairs: Pairs, chances: Array) -> tuple[Array, Array]:
    """The median and the spread of the Gaussians that have these constraints' quantiles about such chances."""
    own, points = problem.constraints, []
    planes = Planes.joined([own.planes[rows]] * _REPEATS)
    far = np.tile(problem.setting.farms.reach(own.planes.by_farms[rows], 8) + 10 * own.planes.sds[rows] + 1, _REPEATS)
    for share in (1.0, 0.05):
        factors = -np.log(np.tile(share * chances, _REPEATS))
        chains = own.scout.chains(replace(planes, gaps=far, log_factors=factors), Floor(0.0))
        scores = -special.ndtri_exp(np.minimum(chains.log_masses[: len(far)] - factors, -0.1))
        points.append(floats([far - chains.levels[: len(far)], scores]).reshape(2, _REPEATS, -1).mean(axis=1))
    (near, first), (further, second) = points
    spreads = np.maximum((further - near) / np.maximum(second - first, 0.1), 0.01 * pairs.sd)
    return near - first * spreads, spreads
