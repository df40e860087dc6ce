"""Which kind of problem a scenario is."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

from tailprob.errors import InputError
from tailprob.grid.ac.problem import ACProblem
from tailprob.grid.base import GridQuestion
from tailprob.grid.dc.problem import GridProblem, RatedGridProblem
from tailprob.grid.dc.screening import Screen
from tailprob.grid.redispatch.risk_dispatch import DCGrid, risk_limit
from tailprob.grid.scenario import Scenario
from tailprob.grid.wind.problem import WindProblem

AnyGrid = GridProblem | RatedGridProblem | WindProblem | ACProblem
Limits = tuple[float | None, float]  # an angle, and a multiple of the ratings


def problems_of(scenario: Scenario, limits: Sequence[Limits]) -> list[AnyGrid]:
    """One for each pair of limits, on one factorisation unless each has a dispatch of its own."""
    if scenario.dispatch_risk is not None and scenario.risk_limit is None:
        return [problems_of(_dispatched(scenario, own), [own])[0] for own in limits]
    return [*map(ACProblem, _questions(scenario, limits))] if scenario.is_ac else [*_in_dc(scenario, limits)]


def _questions(scenario: Scenario, limits: Sequence[Limits]) -> list[GridQuestion]:
    setting = scenario.setting(has_angles=limits[0][0] is not None, has_flows=bool(limits[0][1]))
    return [GridQuestion(scenario, setting, *own, functools.partial(_rescaled, scenario, own)) for own in limits]


def _in_dc(scenario: Scenario, limits: Sequence[Limits]) -> list[DCGrid]:
    setting = (questions := _questions(scenario, limits))[0].setting
    screen = Screen(setting.network, setting.uncertainty, setting.limited)
    is_rated = setting.outages is not None and setting.outages.chances is not None
    kind: Callable[[GridQuestion, Screen], DCGrid] = RatedGridProblem if is_rated else GridProblem
    return [(WindProblem if len(setting.farms) else kind)(question, screen) for question in questions]


def _dispatched(scenario: Scenario, limits: Limits) -> Scenario:
    if not (any(limits) or scenario.power_limits or scenario.slack_limits):
        raise InputError("A dispatch to a risk is found in DC, which has no voltages. Give flow limits too.")
    return replace(scenario, risk_limit=risk_limit(scenario, lambda own: _in_dc(own, [limits])[0]))


def _rescaled(scenario: Scenario, limits: Limits, scale: float) -> AnyGrid:
    return problems_of(scenario.scaled(scale), [limits])[0]
