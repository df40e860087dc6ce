"""The search for the cheapest dispatch whose risk, the probability of a violation in the DC model, meets a target.

Each constraint's probability is a convex function of the generators' outputs, its "risk curve". So the curves' weighted
sum can be limited to a budget in the dispatch's linear program. Each round dispatches under that limit and estimates
the true risk. The estimate brings in further constraints, or corrects the curves and the budget for their overlaps.

A dispatch gives each generator its output, and a constraint is one side of a limit, with no outage or after one. A
`Scenario` is a grid with the user's options. A "limit" in the code is a `RiskLimit`: the curves and their budget in
linear form. A scenario that holds one is dispatched under it when its problem is built. A dispatch is "safe" if the
whole interval of its estimated risk is at or under the target.
"""

import math
from collections.abc import Callable
from dataclasses import replace

from scipy import special

from tailprob.basics import checks
from tailprob.errors import ConvergenceError, InputError
from tailprob.estimation import estimate
from tailprob.grid.cases import columns as col
from tailprob.grid.findings import rank_constraints
from tailprob.grid.redispatch.dispatching import RiskLimit
from tailprob.grid.redispatch.risk_curves import Curves, DCGrid, curves_of, key_of, linearised, predicted_risk
from tailprob.grid.scenario import Scenario

# The search gives up after this many dispatches.
_MOST_ROUNDS = 40
# Each dispatch's risk is estimated to this cv. A smaller one takes longer, and lets the risk come closer to the target.
_TARGET_CV = 0.01
# One estimate takes at most this many samples.
_MOST_CALLS = 1_000_000
# The search aims at this share of the target, so that the whole interval of an estimate is under the target.
_AIMED_SHARE = 0.96
# A safe dispatch with at least this share of the target is accepted. A larger share saves little, in more rounds.
_ACCEPTED_SHARE = 0.93
# If the curves use under this share of their budget, the risk limit costs nothing, and the dispatch is accepted.
_SLACK_SHARE = 0.9
# If the curves use over this share of their budget, the linear program could not keep the limit.
_OVERRUN_SHARE = 1.1
# The target counts as out of reach after more than this many such rounds in a row with no new constraint.
_MOST_STALLED_ROUNDS = 2
# One round scales the budget by less than this, in case the estimate was far too low.
_MOST_BUDGET_GROWTH = 5

# A Gaussian's target is lowered at most this many times for the sake of the forecast errors that it was fitted to.
_MOST_TIGHTENINGS = 12
# Each time, its reliability index grows by this power of the excess risk. A larger power could overshoot.
_TIGHTENING_POWER = 0.2
# The index grows by at least this factor, so that a small excess does not take many steps.
_LEAST_INDEX_GROWTH = 1.03


def risk_limit(scenario: Scenario, build: Callable[[Scenario], DCGrid]) -> RiskLimit:
    """Return the limit under which the cheapest dispatch has the scenario's `dispatch_risk`, or a little less.

    `build` turns a scenario into its problem in the DC model. Forecast errors may have heavier tails than the Gaussian
    that was fitted to them. That Gaussian's target is then lowered until the errors' own rows keep the risk.
    """
    target = checks.fraction("The risk of a dispatch", scenario.dispatch_risk)
    scenario = replace(scenario, model="dc", voltage_limits=False, reactive_limits=False, flow_measure=None)
    fitted = replace(scenario, replays_records=False)
    limit = _limit_for(target, fitted, build)
    if scenario.forecast_errors is None:
        return limit
    gaussian_target = target
    for _ in range(_MOST_TIGHTENINGS):
        replayed = estimate(build(replace(scenario, risk_limit=limit)), seed=0)
        # The method is "replay" if the answer is a count over the rows of errors, and not that of the Gaussian.
        if replayed.method != "replay" or replayed.probability <= target:
            return limit
        index_growth = max((replayed.probability / target) ** _TIGHTENING_POWER, _LEAST_INDEX_GROWTH)
        # The reliability index is -ndtri(target), and counts as at least 1 here.
        gaussian_target = float(special.ndtr(min(special.ndtri(gaussian_target), -1) * index_growth))
        try:
            limit = _limit_for(gaussian_target, fitted, build)
        except (InputError, ConvergenceError):
            break
    raise ConvergenceError(
        f"No dispatch of {scenario.case.name} was found under which the forecast errors themselves keep a risk of "
        f"{target:g}. The safest has {replayed.probability:.2g}. Raise the target."
    )


def _limit_for(target: float, scenario: Scenario, build: Callable[[Scenario], DCGrid]) -> RiskLimit:
    """Return the risk limit of the cheapest dispatch that was found to have a risk of at most `target`.

    `build` dispatches the `scenario` under a trial limit, and returns its problem in the DC model. If no safe dispatch
    is found, this raises an InputError where the target is out of reach, and a ConvergenceError where the rounds ran
    out.
    """
    curves: Curves = {}
    budget = _AIMED_SHARE * target
    best_limit: RiskLimit | None = None
    best_cost = math.inf
    least_risk = math.inf
    stalled_rounds = 0
    for _ in range(_MOST_ROUNDS):
        limit = linearised(curves, budget, len(scenario.case.dispatched))
        problem = build(replace(scenario, risk_limit=limit))
        result = estimate(problem, seed=0, target_cv=_TARGET_CV, max_calls=_MOST_CALLS)
        risk = result.probability
        outputs = problem.setting.network.case.dispatched[:, col.PG]
        constraints = rank_constraints(result)
        predicted = predicted_risk(curves, outputs)
        if not risk or result.interval()[1] <= target:
            cost = problem.case.dispatch_cost or 0.0
            if best_limit is None or cost < best_cost:
                best_limit = limit
                best_cost = cost
            if risk >= _ACCEPTED_SHARE * target or predicted < _SLACK_SHARE * budget:
                return best_limit
        least_risk = min(least_risk, risk)

        earlier_count = len(curves)
        curves |= curves_of(problem, curves, target)
        has_new_curves = len(curves) > earlier_count
        stalled_rounds = stalled_rounds + 1 if not has_new_curves and predicted > _OVERRUN_SHARE * budget else 0
        if stalled_rounds > _MOST_STALLED_ROUNDS:
            break
        # With no constraint to add, the curves are fitted to the estimate. The budget becomes their new sum, times the
        # ratio of the risk that is aimed at to the estimated one.
        if not has_new_curves and predicted > 0:
            estimated = {key_of(constraint): constraint for constraint in constraints}
            curves = {key: curve.corrected(estimated.get(key), outputs, risk) for key, curve in curves.items()}
            budget = predicted_risk(curves, outputs) * _AIMED_SHARE * target / max(risk, target / _MOST_BUDGET_GROWTH)
    if best_limit is not None:
        return best_limit
    worst = max(constraints, key=lambda constraint: constraint.share)
    error_class = InputError if stalled_rounds > _MOST_STALLED_ROUNDS else ConvergenceError
    raise error_class(
        f"No dispatch of {scenario.case.name} was found with a risk of at most {target:g}. The safest has "
        f"{least_risk:.2g}, with {worst.name} as its largest part. Raise the target, or that limit."
    )
