"""`solve` for a cheap model, which can afford a whole run at every value that it looks at.

A sweep over the range shows where the reliability index crosses the target, and further runs narrow the lowest
crossing down to its *root*. A *run* is a full estimate of the probability at one value. The `campaign` holds the method
and the main run with the budget, and `space` holds the one parameter with its range.
"""

import numpy as np

from tailprob.campaign import Campaign
from tailprob.design.answers import Solution
from tailprob.design.search.by_runs import root_by_runs
from tailprob.design.search.crossings import spread_over
from tailprob.design.sweeping import outcomes_by_the_engine
from tailprob.engine.running.driver import Effort
from tailprob.questions.space import Space
from tailprob.result import Result

# The sweep has this many values. More would find crossings that lie closer together, and each takes a search.
_SWEPT_VALUES = 13


def solve_cheaply(campaign: Campaign, space: Space, target: float) -> Solution:
    """Return the lowest value of the parameter at which the reliability index is `target`, or raise TargetNotMet."""
    run = campaign.run
    (name,) = space.names
    (bounds,) = space.ranges
    spaced = np.geomspace if bounds.low > 0 else np.linspace
    values = spread_over(bounds.choices or spaced(bounds.low, bounds.high, _SWEPT_VALUES).tolist(), _SWEPT_VALUES)
    with run.capped(run.remaining // 2):
        effort = campaign.method.engine_effort() or Effort()
        outcomes = outcomes_by_the_engine(campaign, space, [(value,) for value in values], effort, is_smooth=False)
    results = {value: outcome for (value,), outcome in outcomes.items() if isinstance(outcome, Result)}
    errors = {value: outcome for (value,), outcome in outcomes.items() if not isinstance(outcome, Result)}
    if not results:
        raise next(iter(errors.values()))

    def run_at(value: float) -> Result:
        if value not in results:
            with run.branch(space.at((value,)), run.remaining // 2) as branch:
                results[value] = campaign.result_of(branch)
        return results[value]

    # The values at which the model gives no number are left out of the range.
    usable = bounds._replace(low=min(results), high=max(results))
    if bounds.choices:
        usable = usable._replace(choices=tuple(x for x in bounds.choices if usable.low <= x <= usable.high))
    root = root_by_runs(run_at, name, usable, target, tried=list(results))
    warnings = list(root.warnings)
    if errors:
        listed = ", ".join(f"{value:.4g}" for value in errors)
        warnings.append(f"The model gave no number at {name} = {listed}. {next(iter(errors.values()))}")
    return Solution(
        name=name,
        value=root.value,
        interval=root.interval,
        target=target,
        checked_at=root.checked_at,
        result=run_at(root.checked_at),
        calls=run.calls,
        gradient_calls=run.gradient_calls,
        warnings=tuple(warnings),
        errors=run.all_failures.account(run.problem),
    )
