"""A grid's question and findings, in a planner's words."""

import math
from collections.abc import Sequence

import numpy as np

from tailprob.basics.text_tables import TextTable, format_log
from tailprob.details import Constraint
from tailprob.errors import InputError
from tailprob.grid.base import Grid
from tailprob.grid.cases import columns as col
from tailprob.grid.dc.problem import GridProblem, RatedGridProblem
from tailprob.grid.findings import grid_of, has_findings, instanton, likeliest_constraint, overload, rank_constraints
from tailprob.grid.injections.balance import is_by_pmax
from tailprob.inputs.descriptions import as_given
from tailprob.report.section import MOST_ROWS, ReportSection
from tailprob.result import Result

_RANDOM = {"generators": "generation", "loads": "load", "both": "generation and load"}


def question(problem: Grid, *, is_scaled: bool = False) -> ReportSection:
    case, outages = problem.case, problem.setting.outages
    when = "" if outages is None else ", now or after any single outage"
    when = when if outages is None or outages.chances is None else ", with each outage counted by its chance"
    rows = [
        ["network", f"{case.name}: {len(case.bus):,} buses and {len(case.branch):,} branches, {_model(problem)}"],
        ["dispatch", dispatch_text(problem)],
        ["new injections", _new_injections(problem, is_scaled)],
        ["what is random", _randomness(problem)],
        ["who balances", _balance(problem)],
        ["limits checked", _limits(problem)],
        ["outages", _outages(problem)],
        ["set aside", "every limit that is violated with no randomness at all" * problem.scenario.set_aside],
    ]
    left_out = [
        [reason, ", ".join(names[:MOST_ROWS]) + f", and {len(names) - MOST_ROWS:,} more" * (len(names) > MOST_ROWS)]
        for reason, names in (outages.left_out.items() if outages is not None else ())
    ]
    tables = [
        TextTable("", [], [row for row in rows if row[1]]),
        TextTable("Outages left out", ["they", "outages"], left_out),
    ]
    return ReportSection("The question", text=[f"How likely is it that any limit is violated{when}?"], tables=tables)


def overload_text(result: Result) -> str:
    """Empty where the run shows none."""
    try:
        mean = overload(result)
    except InputError:
        return ""
    unit = " MVA" if getattr(result.details, "model", "dc") == "ac" else " MW"
    return f"{mean.text(unit)} on the worst branch, on average given a violation"


def findings(result: Result, most: int) -> list[TextTable]:
    if not has_findings(result):
        return []
    ranked, tables = rank_constraints(result), []
    violated = "Set aside" if grid_of(result).scenario.set_aside else "Violated in the base case"
    for title, is_violated in ((violated, True), ("Constraints by share", False)):
        own = [c for c in ranked if c.violated_in_base_case == is_violated]
        shown = f" (the first {most} of {len(own):,})" if len(own) > most else ""
        header = ["constraint", "base", "limit", "sd", "unit", "probability", "share"]
        tables += [TextTable(title + shown, header, list(map(_cells, own[:most])))] if own else []
    changes = [i for i in instanton(result)[:most] if abs(i.change_mw) > 1e-6]
    if changes and (worst := likeliest_constraint(result)):
        header = ["bus", "base MW", "MW", "change", *["injected MW"] * any(i.injected_mw is not None for i in changes)]
        rows = [
            [
                f"bus {i.bus}",
                f"{i.base_mw:.1f}",
                f"{i.mw:.1f}",
                f"{i.change_mw:+.1f}",
                "" if i.injected_mw is None else f"{i.injected_mw:.1f}",
            ][: len(header)]
            for i in changes
        ]
        event = worst.name if worst.kind == "divergence" else f"violate {worst.name}"
        title = f"Most likely injections {'for a' if worst.kind == 'divergence' else 'that'} {event} (largest changes)"
        tables.append(TextTable(title, header, rows))
    return tables + _dispatch_tables(grid_of(result), most)


def dispatch_data(result: Result) -> dict[str, object]:
    """For JSON: the cost of a new dispatch and each generator's MW in it. It is empty if there is none."""
    if not isinstance(problem := result.problem, Grid) or problem.case.dispatch_cost is None:
        return {}
    generators = [{"bus": int(bus), "mw": mw} for bus, mw in problem.case.gen[:, [col.GEN_BUS, col.PG]].tolist()]
    return {"dispatch": {"cost": problem.case.dispatch_cost, "generators": generators}}


def _dispatch_tables(problem: Grid, most: int) -> list[TextTable]:
    if problem.case.dispatch_cost is None:
        return []
    gen, before = problem.case.gen, problem.scenario.case.gen[:, col.PG]
    rows = [
        [problem.setting.network.names.generator(row), f"{gen[row, col.GEN_BUS]:.0f}"]
        + [f"{mw:.1f}" for mw in (gen[row, col.PG], before[row], gen[row, col.PMAX])]
        for row in np.argsort(-gen[:, col.PG], kind="stable").tolist()
        if problem.setting.network.is_running[row]
    ]
    shown = f" (the largest {most} of {len(rows):,}; --json has all)" if len(rows) > most else ""
    return [TextTable(f"Dispatch{shown}", ["generator", "bus", "MW", "in the case", "PMAX"], rows[:most])]


def sweep_table(results: Sequence[Result]) -> TextTable:
    rows = []
    for result in results:
        problem = grid_of(result)
        worst = None
        if has_findings(result):
            worst = next((c for c in rank_constraints(result) if not c.is_set_aside), likeliest_constraint(result))
        limits = [f"{math.degrees(problem.angle_limit):.4g} deg"] if problem.angle_limit else []
        limits += [f"{problem.flow_limits:g} x RATE_A"] if problem.flow_limits else []
        bounds = []
        if isinstance(problem, GridProblem | RatedGridProblem) and problem.record is None:
            bounds = [f"{bound:.3e}" for bound in problem.bounds]
        status = "violated in base case" if worst and worst.violated_in_base_case else result.status.value
        figures = format_log(result.log_probability, 4), f"{result.cv:.1e}", *bounds
        rows.append([", ".join(limits), *figures, worst.name if worst else "", status])
    return TextTable(
        "Limits", ["limit", "probability", "cv", *["largest", "union bound"][: len(bounds)], "worst", "status"], rows
    )


def _cells(c: Constraint) -> list[str]:
    figures = ("", "", "") if c.kind == "divergence" else (f"{c.base_value:.4g}", f"{c.limit:.4g}", f"{c.sd:.3g}")
    return [c.name, *figures, c.unit, f"{c.probability:.3e}", f"{c.share:.1%}"]


def _model(problem: Grid) -> str:
    if not problem.scenario.is_ac:
        return "in the DC model"
    limits = " between QMIN and QMAX" if problem.scenario.reactive_limits else ", whatever MVAr it takes"
    return f"in AC. Generators hold their voltage{limits}"


def dispatch_text(problem: Grid) -> str:
    margin, risk = problem.scenario.margin, problem.scenario.dispatch_risk
    if margin is None and risk is None:
        return "as in the case"
    rule = f"whose risk in DC is at most {risk:g}" if margin is None else f"that keeps {margin:.0%} of each rating free"
    return f"the cheapest {rule}, at a cost of {problem.case.dispatch_cost:,.0f}"


def _new_injections(problem: Grid, is_scaled: bool) -> str:
    farms, by_law = problem.setting.farms, dict[str, list[int]]()
    for bus, law in zip(farms.numbers, farms.laws):
        by_law.setdefault(as_given(law), []).append(bus)
    parts = [f"{mw:g} MW at bus {bus}" for bus, mw in problem.setting.uncertainty.new_mw.items()]
    parts += [f"at bus {', '.join(map(str, buses))}, {law}" for law, buses in by_law.items()]
    listed = ("; " if by_law else ", ").join([*parts[:12], *["..."] * (len(parts) > 12)])
    scale = problem.scenario.scale
    return listed and listed + (", times the scale" if is_scaled else f", times {scale:.4g}" * (scale != 1))


def _randomness(problem: Grid) -> str:
    farms = problem.setting.farms
    own = f"the new injections{f', {farms.dependence}' * (len(farms) > 1)}" * bool(len(farms))
    return "; ".join(filter(None, [own, _gaussian_part(problem) * bool(len(problem.setting.uncertainty.buses))]))


def _gaussian_part(problem: Grid) -> str:
    scenario, count = problem.scenario, len(problem.setting.uncertainty.buses)
    where = f"at {count:,} buses" if count > 8 else f"at bus {', '.join(map(str, problem.random_buses[:count]))}"
    if scenario.forecast_errors is not None:
        return f"the injections {where}: past forecast errors, and beyond them a Gaussian with their covariance"
    joint = "independent" if scenario.correlation is None else "correlated as given"
    if scenario.random is None:
        return f"the injections {where}: normal with the given standard deviations, and {joint}"
    spread = f"a standard deviation of {100 * (scenario.relative_sd or 0):.3g}% of its size"
    return f"the {_RANDOM[scenario.random]} {where}: each normal with {spread}, and {joint}"


def _balance(problem: Grid) -> str:
    if (participation := problem.scenario.participation) is None:
        return "the slack takes up every change"
    count = int((problem.setting.network.bus_shares > 0).sum())
    rule = "their generators' PMAX" if is_by_pmax(participation) else "the given shares"
    return f"{count:,} buses share every change within their island, by {rule}"


def _limits(problem: Grid) -> str:
    scenario, share = problem.scenario, problem.flow_limits
    after = f", and RATE_{scenario.rating} after an outage" * (scenario.rating != "A")
    measure, band = scenario.flow_measure or problem.case.flow_measure, scenario.voltage_limits
    flow = f"{'MVA' if measure.lower() == 'mva' else 'current'} at both ends" if scenario.is_ac else "flow"
    ends = (
        "VMIN and VMAX"
        if isinstance(band, bool)
        else f"{' and '.join(f'{end:g}' for end in band if end is not None)} pu"
    )
    kinds = {
        f"each voltage that no generator holds against {ends}": band,
        f"each rated branch's {flow} against {f'{share:g} times ' * (share != 1)}RATE_A{after}": share,
        f"the angle across each branch against {math.degrees(problem.angle_limit or 0):.4g} deg": problem.angle_limit,
        "PMIN and PMAX where generators are random or balance": scenario.power_limits,
        "PMIN and PMAX at the slack": scenario.slack_limits,
    }
    return (
        f"{'; '.join(kind for kind, is_on in kinds.items() if is_on)}: {problem.constraint_count:,} constraints in all"
    )


def _outages(problem: Grid) -> str:
    if (outages := problem.setting.outages) is None:
        return ""
    branches = int((outages.elements < len(problem.case.branch)).sum())
    counts = {"branches": branches, "generators": len(outages) - branches}
    listed = " and ".join(f"{count:,} {kind}" for kind, count in counts.items() if count) or "none"
    chances = "" if outages.chances is None else f"; the chance that none is out is {outages.intact_chance:.4g}"
    return f"{listed}, one at a time{chances}"
