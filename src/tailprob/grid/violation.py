"""The entry points for grids: stating what is random and what may be violated, and dispatching the generators.

The event is that any limit is violated. With Gaussian injections in the DC model it is a union of half-spaces, as in
Owen, Maximov and Chertkov (2019).
"""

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

# This matches a number and then its unit, such as "30deg" or "0.5 radians".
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
    """State the event that any chosen limit of a grid is violated, in the intact network or after any single outage.

    Choose at least one kind of limit, and say what is random. Gaussian injections are given in one of three ways:
    `random` with `relative_sd`, or `sd`, or `forecast_errors`. `injections` may stand beside one of those, or alone.

    Parameters
    ----------
    case : Case
        The grid, from `read_case`.
    angle_limit : float or str, optional
        The limit on the angle across each branch, in radians or as text with a unit, such as "30deg". By default,
        angles are not limited.
    flow_limits : bool or float, default False
        True limits each branch's flow to its RATE_A, and a number limits it to that multiple of RATE_A. A branch whose
        RATE_A is 0 has no limit.
    **options
        Any of the keywords under Other Parameters.

    Returns
    -------
    problem
        The problem to give to `tailprob.estimate`. Its `case` is the base case, with any new dispatch and new
        injections. It also has `random_buses`, `constraint_count`, `skipped_outages` and `warnings`. With `mean` or
        `injections`, it has the parameter "scale", which multiplies them, for `tailprob.sweep` and `tailprob.solve`.

    Other Parameters
    ----------------
    random : {"generators", "loads", "both"}, optional
        Makes each bus's generation, its load, or both Gaussian, except at a slack. It needs `relative_sd`.
    relative_sd : float, optional
        The standard deviation of what `random` names, as a share of its MW.
    sd : path or dict, optional
        The standard deviations of Gaussian net injections, in MW: a dict by bus number, or a CSV file with the columns
        bus and sd. The file may have a column mean too, which acts as `mean` does.
    correlation : path or (buses, matrix), optional
        The correlations among any of the buses that `random` or `sd` makes random: a CSV file with bus numbers as
        labels, or a list of bus numbers with their matrix. By default, the buses are independent.
    forecast_errors : path or dict, optional
        Past errors of the net injections, in MW: a dict of arrays by bus number, or a CSV file with a column for each
        bus. The rows are replayed. A Gaussian with their covariance is used only if no row violates a limit.
    injections : path or dict, optional
        Random MW that are added at buses. A dict gives each bus number a distribution, such as `wind_farm`, or a record
        of its output. A CSV file holds a table of wind farms, or records with a column for each bus.
    injection_correlation : float, path, (buses, matrix) or Copula, optional
        The correlation of the normal scores of the `injections`, which for a wind farm are those of its wind: one
        number for all pairs, a matrix as for `correlation`, or a copula whose names are the buses. By default, records
        of equal length move together as they did, and other injections are independent, with a warning.
    mean : path or dict, optional
        Fixed MW that are added at buses: a dict by bus number, or a CSV file with the columns bus and mean.
    participation : "pmax", path or dict, optional
        Who takes up a change of the injections. "pmax" shares it among the generators by their PMAX. A dict by bus
        number, or a CSV file with the columns bus and participation, gives weights. By default, the slack takes it all.
    power_limits : bool, default False
        Whether PMIN and PMAX are limits at the buses whose generators are random or share the balance.
    slack_limits : bool, default False
        Whether PMIN and PMAX of the slack's generators are limits.
    model : {"dc", "ac"}, default "dc"
        The power flow. AC needs the extra `ac`, and counts a flow that diverges as a violation.
    voltage_limits : bool or (low, high), default False
        In AC, True limits each bus's voltage to its VMIN and VMAX. A pair is one band for all buses, in per unit, and
        either end may be None.
    reactive_limits : bool, default False
        In AC, whether a generator at QMIN or QMAX lets its voltage go. A pandapower network with `enforce_q_lims`
        turns this on.
    flow_measure : {"mva", "current"}, optional
        In AC, what the ratings limit at both ends of a branch. The default is "current" for a pandapower network, and
        otherwise "mva".
    outages : {"branches", "generators", "all"}, list or path, optional
        The single outages after which the limits must hold too. In a list, a branch is "1-2", (1, 2), "1-2#2" for the
        second of parallel circuits, or its row from 1. A generator is "gen 3", by its row. A CSV file has the column
        outage, or the columns from, to and perhaps circuit. By default, only the intact network is checked.
    outage_rates : float, list, dict or path, optional
        The chance that each element is the one that is out: one number for all, a list in the order of `outages`, a
        dict by element, or a CSV file with the column rate. The chances sum to at most 1. By default, a violation after
        any of the outages counts in full.
    outage_rating : {"A", "B", "C"}, optional
        The rating that limits flows after an outage. The default is RATE_A, or a pandapower network's own.
    dispatch : bool or float, default False
        Whether to dispatch the generators anew first, at the least cost. A number is the share of each RATE_A that the
        dispatch keeps free, and True stands for 0.1.
    dispatch_risk : float, optional
        In place of `dispatch`, asks for the cheapest dispatch whose probability of a violation in the DC model is at
        most this.
    set_aside : bool, default False
        Whether to leave out the constraints that are violated with no randomness. They are still listed.

    Raises
    ------
    InputError
        If no limit is chosen, nothing is random, options contradict each other, a table cannot be read, or the base
        case has no solution.
    ConvergenceError
        If the search for a dispatch does not settle.

    See Also
    --------
    limit_sweep : The same for several sizes of the limits.
    rank_constraints, instanton, overload : What a result says about where the risk lies.

    Examples
    --------
    The generator at bus 2 gives 163 MW, through a branch that is rated at 250 MW.

    >>> import tailprob as tp
    >>> case = tp.grid.read_case("case9")
    >>> problem = tp.grid.limit_violation(case, sd={2: 25}, flow_limits=True)
    >>> result = tp.estimate(problem, seed=1)
    >>> print(f"{result.probability:.1e}")
    2.5e-04
    >>> tp.grid.rank_constraints(result)[0].buses
    (8, 2)
    """
    angle_limits = [] if angle_limit is None else [angle_limit]
    flow_multiples = [] if flow_limits is False else [float(flow_limits)]
    return limit_sweep(case, angle_limits=angle_limits, flow_limits=flow_multiples, **options)[0]


def limit_sweep(
    case: Case,
    *,
    angle_limits: Sequence[float | str] = (),
    flow_limits: Sequence[float] = (),
    **options: Unpack[GridOptions],
) -> list[AnyGrid]:
    """State the problem of `limit_violation` for every combination of some limits, on one factorisation.

    Parameters
    ----------
    case : Case
        The grid, from `read_case`.
    angle_limits : sequence of float or str, optional
        Limits on the angle across each branch, in radians or as text such as "30deg". By default there is none.
    flow_limits : sequence of float, optional
        Limits on each branch's flow, as multiples of its RATE_A. By default there is none.
    **options
        The keywords that `limit_violation` lists under Other Parameters.

    Returns
    -------
    list of problems
        One problem for each combination. The flow limit varies fastest.

    Raises
    ------
    InputError, ConvergenceError
        As `limit_violation` does.

    Examples
    --------
    >>> import tailprob as tp
    >>> problems = tp.grid.limit_sweep(tp.grid.read_case("case9"), sd={2: 25}, flow_limits=[0.9, 1.0])
    >>> [f"{tp.estimate(problem, seed=1).probability:.0e}" for problem in problems]
    ['7e-03', '3e-04']
    """
    check_case(case)
    for name in options:
        checks.one_of("keyword", name, GridOptions.__annotations__)
    angles: list[float | None] = [_radians(limit) for limit in angle_limits]
    flow_multiples = [checks.positive("A multiple of RATE_A", multiple) for multiple in flow_limits]
    if str(options.get("model")).lower() == "ac":
        options["reactive_limits"] = options.get("reactive_limits") or case.enforces_reactive_limits
    if options.get("reactive_limits"):
        case = case.with_reactive_limits()
    scenario = Scenario(case, **options)
    if not (angles or flow_multiples or scenario.power_limits or scenario.slack_limits or scenario.voltage_limits):
        raise InputError(
            "Choose what may be violated: an angle limit, flow limits, power limits, slack limits, "
            "or in AC voltage limits."
        )
    return problems_of(scenario, list(itertools.product(angles or [None], flow_multiples or [0.0])))


def dispatch(
    case: Case,
    margin: float = 0.0,
    *,
    probability: float | None = None,
    angle_limit: float | str | None = None,
    flow_limits: bool | float = True,
    **options: Unpack[GridOptions],
) -> Case:
    """Dispatch a case's generators at the least cost, by a DC optimal power flow.

    Generators keep PMIN and PMAX, and branches keep RATE_A and the case's angle limits. Beyond that, the flows keep
    either a flat `margin`, or as much room as a given `probability` of a violation needs.

    Parameters
    ----------
    case : Case
        The grid, from `read_case`. Its `gencost` must be piecewise linear or at most quadratic, and convex.
    margin : float, default 0.0
        The share of each RATE_A to keep free, from 0 to under 1. A branch that cannot keep it keeps as much as it can,
        and is named in the `notes` of the new case.
    probability : float, optional
        In place of a margin, the largest acceptable probability that a limit is violated. The arguments below go only
        with this one.
    angle_limit : float or str, optional
        The limit on angles whose violation counts, as in `limit_violation`. By default there is none.
    flow_limits : bool or float, default True
        The limit on flows whose violation counts, as in `limit_violation`. By default it is RATE_A.
    **options
        What is random and what else is limited, by the keywords that `limit_violation` lists under Other Parameters.
        For new injections (`mean` or `injections`), use its `dispatch_risk` in place of this function.

    Returns
    -------
    Case
        A copy of the case with the new outputs in `gen`, and their cost as `dispatch_cost`.

    Raises
    ------
    InputError
        If the case has no usable costs, no dispatch meets the demand or the probability, or the arguments contradict
        each other.
    ConvergenceError
        If the search does not settle.

    Examples
    --------
    >>> import tailprob as tp
    >>> round(tp.grid.dispatch(tp.grid.read_case("case9")).dispatch_cost)
    5216
    """
    check_case(case)
    if probability is None:
        if options or angle_limit is not None or flow_limits is not True:
            raise InputError("What is random and what is limited matter only to a dispatch with a probability.")
        network = Network(case)
        earlier_warning_count = len(network.warnings)
        redispatch(network, margin)
        return replace(network.case, notes=(*case.notes, *network.warnings[earlier_warning_count:]))
    if margin:
        raise InputError("A dispatch keeps either a margin or a probability, not both.")
    options["dispatch_risk"] = probability
    problem = limit_violation(case, angle_limit=angle_limit, flow_limits=flow_limits, **options)
    # A problem has a parameter only if `mean` or `injections` add power to the case.
    if problem.parameters:
        raise InputError(
            "A case cannot hold the spread of new injections. Give limit_violation(..., dispatch_risk=p): "
            "its problem has them, and has the dispatch with their mean as its case."
        )
    return problem.case


def _radians(limit: float | str) -> float:
    """Return an angle limit in radians, from a number of radians or from text with a unit."""
    if not isinstance(limit, str):
        return checks.positive("The angle limit", limit)
    match = _ANGLE.fullmatch(limit)
    if not match:
        raise InputError(f"The angle limit {limit!r} needs a number and a unit, such as 30deg or 0.5rad.")
    number, unit = match.groups()
    value = checks.positive("The angle limit", float(number))
    return value if unit.lower().startswith("rad") else math.radians(value)
