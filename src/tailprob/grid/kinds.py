"""Building the right kind of problem for a scenario, which is a case together with the user's options.

In AC there is one kind, `ACProblem`. In the DC model, injections that are not Gaussian need a `WindProblem`. Gaussian
ones need a `RatedGridProblem` if the outages have rates, and otherwise a `GridProblem`.

A "question" is a scenario with its solved network and one pair of `Limits`. Outages "have rates" if each has a chance
of being the one that is out. A "dispatch to a risk" is the cheapest set of generator outputs under which the
probability of a violation is at most the option `dispatch_risk`. The "new injections" are those that the user adds to
the case.
"""

import functools
from collections.abc import Sequence
from dataclasses import replace

from tailprob.errors import InputError
from tailprob.grid.ac.problem import ACProblem
from tailprob.grid.base import GridQuestion
from tailprob.grid.contingencies.outages import has_rates
from tailprob.grid.dc.problem import GridProblem, RatedGridProblem
from tailprob.grid.dc.screening import Screen
from tailprob.grid.redispatch.risk_curves import DCGrid
from tailprob.grid.redispatch.risk_dispatch import risk_limit
from tailprob.grid.scenario import Scenario
from tailprob.grid.wind.problem import WindProblem

AnyGrid = GridProblem | RatedGridProblem | WindProblem | ACProblem
# These are the angle limit in radians (None for none), and the flow limit as a multiple of the ratings (0 for none).
Limits = tuple[float | None, float]


def problems_of(scenario: Scenario, limits: Sequence[Limits]) -> list[AnyGrid]:
    """Return one problem for each pair of an angle limit and a flow limit.

    The problems share one factorisation of the network, unless each needs its own dispatch to a risk.
    """
    # `risk_limit` is the linear constraint that holds a dispatch to that risk. It is None until it has been found.
    if scenario.dispatch_risk is not None and scenario.risk_limit is None:
        return [problems_of(_with_risk_limit(scenario, pair), [pair])[0] for pair in limits]
    if scenario.is_ac:
        return [ACProblem(question) for question in _questions(scenario, limits)]
    return list(_dc_problems(scenario, limits))


def _questions(scenario: Scenario, limits: Sequence[Limits]) -> list[GridQuestion]:
    """Return one question for each pair of limits. The pairs must agree in which of their two limits they set."""
    first_angle_limit, first_flow_limits = limits[0]
    setting = scenario.setting(has_angles=first_angle_limit is not None, has_flows=bool(first_flow_limits))
    return [GridQuestion(scenario, setting, *pair, functools.partial(_rescaled, scenario, pair)) for pair in limits]


def _dc_problems(scenario: Scenario, limits: Sequence[Limits]) -> list[DCGrid]:
    """Return one problem in the DC model for each pair of limits. They share one screen of standard deviations."""
    questions = _questions(scenario, limits)
    setting = questions[0].setting
    screen = Screen(setting.network, setting.uncertainty, setting.limited)
    if len(setting.farms):
        return [WindProblem(question, screen) for question in questions]
    if has_rates(setting.outages):
        return [RatedGridProblem(question, screen) for question in questions]
    return [GridProblem(question, screen) for question in questions]


def _with_risk_limit(scenario: Scenario, limits: Limits) -> Scenario:
    """Return the scenario with the constraint under which its cheapest dispatch keeps the `dispatch_risk`.

    The risk is that of violating these `limits` in the DC model, or any limits on generation that the scenario has.

    The constraint is stored as `risk_limit`. Finding it takes a series of trial dispatches, each with an estimate.
    """
    if not (any(limits) or scenario.power_limits or scenario.slack_limits):
        raise InputError("A dispatch to a risk is found in DC, which has no voltages. Give flow limits too.")
    return replace(scenario, risk_limit=risk_limit(scenario, lambda trial: _dc_problems(trial, [limits])[0]))


def _rescaled(scenario: Scenario, limits: Limits, scale: float) -> AnyGrid:
    """Return the problem for these limits, with the scenario's new injections multiplied by `scale`."""
    return problems_of(scenario.scaled(scale), [limits])[0]
