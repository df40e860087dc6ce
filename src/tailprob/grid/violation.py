"""Choosing what is random in a grid, and what may be violated."""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Unpack

from tailprob.basics import checks
from tailprob.errors import InputError
from tailprob.grid.cases.case import Case, check_case
from tailprob.grid.dc.network import Network
from tailprob.grid.kinds import AnyGrid, problems_of
from tailprob.grid.redispatch.dispatching import redispatch
from tailprob.grid.scenario import GridOptions, Scenario

_ANGLE = re.compile(
    r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(deg(?:rees?)?|\u00b0|rad(?:ians?)?)\s*", re.IGNORECASE
)


def limit_violation(
    case: Case,
    *,
    angle_limit: float | str | None = None,
    flow_limits: bool | float = False,
    **options: Unpack[GridOptions],
) -> AnyGrid:
    """The event that any of the chosen limits is violated, now or after any one of the `outages`.

    What is random: `random` with `relative_sd`; or `sd` in MW, a CSV or a dict by bus; either with a
    `correlation`, a CSV or a pair (buses, matrix); or `forecast_errors` in MW, a CSV or a dict by bus. Beside
    these or alone, `injections` are MW added at buses, each by a distribution such as `wind_farm` or by a record: a
    dict by bus, or a CSV. Their `injection_correlation` is that of their normal scores: a number, a matrix as for
    `correlation`, or a copula.

    What is limited: `angle_limit` is in radians, or text such as "30deg". `flow_limits` is True for the ratings, or a
    multiple of them. `power_limits` and `slack_limits` are the generators' own.

    With `model="ac"`, ratings limit the `flow_measure` "mva" or "current" at both ends. `voltage_limits` is True for
    VMIN and VMAX, or a band in per unit. With `reactive_limits`, a generator at QMIN or QMAX lets its voltage go.

    `mean` adds MW at buses. The slack takes up every change, unless `participation` is "pmax", or weights by bus.
    `outages` is "branches", "generators", "all", a list or a CSV; `outage_rates` are their chances, and `outage_rating`
    is the rating that holds after one. `dispatch` is True, or a margin, to dispatch the generators anew first;
    with `dispatch_risk` in its place, that dispatch is the cheapest whose risk in DC is at most so much.
    `set_aside` leaves out the constraints that are violated with no randomness.
    """
    angles, shares = [] if angle_limit is None else [angle_limit], [] if flow_limits is False else [float(flow_limits)]
    return limit_sweep(case, angle_limits=angles, flow_limits=shares, **options)[0]


def limit_sweep(
    case: Case,
    *,
    angle_limits: Sequence[float | str] = (),
    flow_limits: Sequence[float] = (),
    **options: Unpack[GridOptions],
) -> list[AnyGrid]:
    """`limit_violation` for every combination of the limits, on one factorisation."""
    check_case(case)
    for name in options:
        checks.one_of("keyword", name, GridOptions.__annotations__)
    angles: list[float | None] = [_radians(limit) for limit in angle_limits]
    shares = [checks.positive("A multiple of RATE_A", share) for share in flow_limits]
    if str(options.get("model")).lower() == "ac":
        options["reactive_limits"] = options.get("reactive_limits") or case.enforces_reactive_limits
    scenario = Scenario(case.with_reactive_limits() if options.get("reactive_limits") else case, **options)
    if not (angles or shares or scenario.power_limits or scenario.slack_limits or scenario.voltage_limits):
        raise InputError(
            "Choose what may be violated: an angle limit, flow limits, power limits, slack limits, "
            "or in AC voltage limits."
        )
    return problems_of(scenario, list(itertools.product(angles or [None], shares or [0.0])))


def dispatch(
    case: Case,
    margin: float = 0.0,
    *,
    probability: float | None = None,
    angle_limit: float | str | None = None,
    flow_limits: bool | float = True,
    **options: Unpack[GridOptions],
) -> Case:
    """The case with its generators at the least cost (a DC optimal power flow), which it has as `dispatch_cost`.

    Generators keep PMIN and PMAX, and branches RATE_A and their angle limits. Flows also keep a `margin`, as a share
    of RATE_A, wherever they can. Or they keep so much that a violation has at most this `probability`; the other
    keywords are then those of `limit_violation`, and say what is random and what is limited.
    """
    check_case(case)
    if probability is None:
        if options or angle_limit is not None or flow_limits is not True:
            raise InputError("What is random and what is limited matter only to a dispatch with a probability.")
        before = len((network := Network(case)).warnings)
        redispatch(network, margin)
        return replace(network.case, notes=(*case.notes, *network.warnings[before:]))
    if margin:
        raise InputError("A dispatch keeps either a margin or a probability, not both.")
    options["dispatch_risk"] = probability
    problem = limit_violation(case, angle_limit=angle_limit, flow_limits=flow_limits, **options)
    if problem.parameters:
        raise InputError(
            "A case cannot hold the spread of new injections. Give limit_violation(..., dispatch_risk=p): "
            "its problem has them, and has the dispatch with their mean as its case."
        )
    return problem.case


def _radians(limit: float | str) -> float:
    if not isinstance(limit, str):
        return checks.positive("The angle limit", limit)
    if not (found := _ANGLE.fullmatch(limit)):
        raise InputError(f"The angle limit {limit!r} needs a number and a unit, such as 30deg or 0.5rad.")
    value = checks.positive("The angle limit", float(found[1]))
    return value if found[2].lower().startswith("rad") else math.radians(value)
