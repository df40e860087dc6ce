"""The first section of the report on a power grid, which says in a planner's words what was asked.

Most functions here return the phrase for one row of the section's table. An empty phrase leaves its row out. A grid's
`scenario` holds what the user said, and its `setting` holds the network, the farms and the outages built from that.

Throughout, `problem` is the grid, and its `case` is the network's data in MATPOWER's form. *New injections* are
those that the user added to the case: fixed ones, and *farms*, which each have a distribution. The setting's
`uncertainty` holds the Gaussian injections and the fixed new ones. A *constraint* is one side of one limit, perhaps
after an outage.
"""

import math

from tailprob.basics.text_tables import TextTable
from tailprob.grid.base import Grid
from tailprob.grid.injections.balance import is_by_pmax
from tailprob.inputs.descriptions import as_given
from tailprob.report.section import MOST_ROWS, ReportSection

_WHAT_IS_RANDOM = {"generators": "generation", "loads": "load", "both": "generation and load"}
_MOST_INJECTIONS_NAMED = 12
_MOST_BUSES_NAMED = 8


def grid_question_section(problem: Grid, *, is_scaled: bool = False) -> ReportSection:
    """Return the section that describes a grid.

    `is_scaled` says whether a sweep or a search varies the factor that multiplies the new injections.
    """
    case = problem.case
    outages = problem.setting.outages
    if outages is None:
        when = ""
    elif outages.chances is None:
        when = ", now or after any single outage"
    else:
        when = ", with each outage counted by its chance"
    phrases = {
        "network": f"{case.name}: {len(case.bus):,} buses and {len(case.branch):,} branches, {_model_text(problem)}",
        "dispatch": dispatch_text(problem),
        "new injections": _new_injections_text(problem, is_scaled),
        "what is random": _randomness_text(problem),
        "who balances": _balance_text(problem),
        "limits checked": _limits_text(problem),
        "outages": _outages_text(problem),
    }
    if problem.scenario.set_aside:
        phrases["set aside"] = "every limit that is violated with no randomness at all"
    rows = [[heading, phrase] for heading, phrase in phrases.items() if phrase]
    tables = [TextTable("", [], rows), _left_out_table(problem)]
    return ReportSection("The question", text=[f"How likely is it that any limit is violated{when}?"], tables=tables)


def _left_out_table(problem: Grid) -> TextTable:
    """Return the table of the outages that were left out, with a row for each reason."""
    outages = problem.setting.outages
    rows = []
    if outages is not None:
        for reason, names in outages.left_out.items():
            listed = ", ".join(names[:MOST_ROWS])
            if len(names) > MOST_ROWS:
                listed += f", and {len(names) - MOST_ROWS:,} more"
            rows.append([reason, listed])
    return TextTable("Outages left out", ["they", "outages"], rows)


def _model_text(problem: Grid) -> str:
    """Return the phrase that names the power flow model."""
    if not problem.scenario.is_ac:
        return "in the DC model"
    limits = " between QMIN and QMAX" if problem.scenario.reactive_limits else ", whatever MVAr it takes"
    return f"in AC. Generators hold their voltage{limits}"


def dispatch_text(problem: Grid) -> str:
    """Return the phrase that says how the generators' outputs were chosen, and at what cost if they are new."""
    margin = problem.scenario.margin
    risk = problem.scenario.dispatch_risk
    if margin is None and risk is None:
        return "as in the case"
    rule = f"whose risk in DC is at most {risk:g}" if margin is None else f"that keeps {margin:.0%} of each rating free"
    return f"the cheapest {rule}, at a cost of {problem.case.dispatch_cost:,.0f}"


def _new_injections_text(problem: Grid, is_scaled: bool) -> str:
    """Return the phrase that lists the fixed and the random injections that were added to the case.

    If `is_scaled`, the factor that multiplies them is being varied, so its value is not given.
    """
    farms = problem.setting.farms
    buses_by_law: dict[str, list[int]] = {}
    for bus, law in zip(farms.numbers, farms.laws):
        buses_by_law.setdefault(as_given(law), []).append(bus)
    items = [f"{mw:g} MW at bus {bus}" for bus, mw in problem.setting.uncertainty.new_mw.items()]
    items += [f"at bus {', '.join(map(str, buses))}, {law}" for law, buses in buses_by_law.items()]
    if not items:
        return ""
    if len(items) > _MOST_INJECTIONS_NAMED:
        items = [*items[:_MOST_INJECTIONS_NAMED], "..."]
    separator = "; " if buses_by_law else ", "
    text = separator.join(items)
    if is_scaled:
        text += ", times the scale"
    elif problem.scenario.scale != 1:
        text += f", times {problem.scenario.scale:.4g}"
    return text


def _randomness_text(problem: Grid) -> str:
    """Return the phrase that says which injections are random: the farms, the Gaussian ones, or both."""
    farms = problem.setting.farms
    phrases = []
    if len(farms) > 1:
        phrases.append(f"the new injections, {farms.dependence}")
    elif len(farms) == 1:
        phrases.append("the new injections")
    if len(problem.setting.uncertainty.buses):
        phrases.append(_gaussian_text(problem))
    return "; ".join(phrases)


def _gaussian_text(problem: Grid) -> str:
    """Return the phrase that describes the Gaussian injections, or the forecast errors that they extend."""
    scenario = problem.scenario
    count = len(problem.setting.uncertainty.buses)
    if count > _MOST_BUSES_NAMED:
        where = f"at {count:,} buses"
    else:
        where = f"at bus {', '.join(map(str, problem.random_buses[:count]))}"
    if scenario.forecast_errors is not None:
        return f"the injections {where}: past forecast errors, and beyond them a Gaussian with their covariance"
    dependence = "independent" if scenario.correlation is None else "correlated as given"
    if scenario.random is None:
        return f"the injections {where}: normal with the given standard deviations, and {dependence}"
    spread = f"a standard deviation of {100 * (scenario.relative_sd or 0):.3g}% of its size"
    return f"the {_WHAT_IS_RANDOM[scenario.random]} {where}: each normal with {spread}, and {dependence}"


def _balance_text(problem: Grid) -> str:
    """Return the phrase that says which generators make up for a change of the injections."""
    participation = problem.scenario.participation
    if participation is None:
        return "the slack takes up every change"
    count = int((problem.setting.network.bus_shares > 0).sum())
    rule = "their generators' PMAX" if is_by_pmax(participation) else "the given shares"
    return f"{count:,} buses share every change within their island, by {rule}"


def _limits_text(problem: Grid) -> str:
    """Return the phrase that lists the kinds of limit that are checked, and counts their constraints."""
    scenario = problem.scenario
    band = scenario.voltage_limits
    kinds = []
    if band:
        ends = "VMIN and VMAX"
        if not isinstance(band, bool):
            ends = " and ".join(f"{end:g}" for end in band if end is not None) + " pu"
        kinds.append(f"each voltage that no generator holds against {ends}")
    if problem.flow_limits:
        kinds.append(_flow_limits_text(problem))
    if problem.angle_limit:
        kinds.append(f"the angle across each branch against {math.degrees(problem.angle_limit):.4g} deg")
    if scenario.power_limits:
        kinds.append("PMIN and PMAX where generators are random or balance")
    if scenario.slack_limits:
        kinds.append("PMIN and PMAX at the slack")
    return f"{'; '.join(kinds)}: {problem.constraint_count:,} constraints in all"


def _flow_limits_text(problem: Grid) -> str:
    """Return the phrase that says what is compared with the branches' ratings, and with which ratings."""
    scenario = problem.scenario
    quantity = "flow"
    if scenario.is_ac:
        measure = scenario.flow_measure or problem.case.flow_measure
        quantity = "MVA at both ends" if measure.lower() == "mva" else "current at both ends"
    rating = "RATE_A" if problem.flow_limits == 1 else f"{problem.flow_limits:g} times RATE_A"
    if scenario.rating != "A":
        rating += f", and RATE_{scenario.rating} after an outage"
    return f"each rated branch's {quantity} against {rating}"


def _outages_text(problem: Grid) -> str:
    """Return the phrase that counts the branches and the generators that may be out."""
    outages = problem.setting.outages
    if outages is None:
        return ""
    # The elements are numbered with the branches first, and then the generators.
    branch_count = int((outages.elements < len(problem.case.branch)).sum())
    counts = {"branches": branch_count, "generators": len(outages) - branch_count}
    listed = " and ".join(f"{count:,} {kind}" for kind, count in counts.items() if count) or "none"
    chances = "" if outages.chances is None else f"; the chance that none is out is {outages.intact_chance:.4g}"
    return f"{listed}, one at a time{chances}"
