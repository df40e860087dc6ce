"""Choosing what is random in a grid, and what may be violated."""

import itertools
import math
import re
from collections.abc import Sequence
from typing import Any, Literal

from tailprob import checks
from tailprob.errors import InputError
from tailprob.grid import quantities
from tailprob.grid.case import Case
from tailprob.grid.network import Network
from tailprob.grid.problem import GridProblem
from tailprob.grid.screening import Screen
from tailprob.grid.uncertainty import uncertainty_of

_ANGLE = re.compile(
    r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(deg(?:rees?)?|\u00b0|rad(?:ians?)?)\s*", re.IGNORECASE
)


def limit_violation(
    case: Case,
    *,
    random: Literal["generators", "loads", "both"] | None = None,
    relative_sd: float | None = None,
    sd: Any = None,
    correlation: Any = None,
    forecast_errors: Any = None,
    angle_limit: float | str | None = None,
    flow_limits: bool | float = False,
    power_limits: bool = False,
    slack_limits: bool = False,
) -> GridProblem:
    """The event that any of the chosen limits is violated.

    What is random: `random` with `relative_sd`; or `sd` in MW, a CSV or a dict by bus; either with a
    `correlation`, a CSV or a pair (buses, matrix); or `forecast_errors` in MW, a CSV or a dict by bus.
    `angle_limit` is in radians, or text such as "30deg". `flow_limits` is True for RATE_A, or a multiple of it.
    """
    return limit_sweep(
        case,
        random=random,
        relative_sd=relative_sd,
        sd=sd,
        correlation=correlation,
        forecast_errors=forecast_errors,
        angle_limits=[] if angle_limit is None else [angle_limit],
        flow_limits=[] if flow_limits is False else [float(flow_limits)],
        power_limits=power_limits,
        slack_limits=slack_limits,
    )[0]


def limit_sweep(
    case: Case,
    *,
    random: Literal["generators", "loads", "both"] | None = None,
    relative_sd: float | None = None,
    sd: Any = None,
    correlation: Any = None,
    forecast_errors: Any = None,
    angle_limits: Sequence[float | str] = (),
    flow_limits: Sequence[float] = (),
    power_limits: bool = False,
    slack_limits: bool = False,
) -> list[GridProblem]:
    """`limit_violation` for every combination of the limits, on one factorisation."""
    if not isinstance(case, Case):
        raise InputError("case must come from tailprob.grid.read_case.")
    angles: list[float | None] = [_radians(limit) for limit in angle_limits]
    shares = [checks.positive("A multiple of RATE_A", share) for share in flow_limits]
    wanted = {
        quantities.angles: bool(angles),
        quantities.flows: bool(shares),
        quantities.bus_power: power_limits,
        quantities.slack_power: slack_limits,
    }
    if not any(wanted.values()):
        raise InputError("Choose what may be violated: an angle limit, flow limits, power limits or slack limits.")
    network = Network(case)
    uncertainty = uncertainty_of(network, random, relative_sd, sd, correlation, forecast_errors)
    limited = quantities.Quantities.joined([kind(network, uncertainty) for kind, is_on in wanted.items() if is_on])
    if not len(limited.base):
        raise InputError(f"{case.name} has no branch in service.")
    screen = Screen(network, uncertainty, limited)
    return [GridProblem(screen, *limits) for limits in itertools.product(angles or [None], shares or [0.0])]


def _radians(limit: float | str) -> float:
    if not isinstance(limit, str):
        return checks.positive("The angle limit", limit)
    if not (found := _ANGLE.fullmatch(limit)):
        raise InputError(f"The angle limit {limit!r} needs a number and a unit, such as 30deg or 0.5rad.")
    value = checks.positive("The angle limit", float(found[1]))
    return value if found[2].lower().startswith("rad") else math.radians(value)
