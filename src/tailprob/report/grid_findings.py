"""What an estimate found in a power grid, as tables and sentences in a planner's words.

A *constraint* is one side of one limit, perhaps after an outage. The *base case* is the grid with no randomness. The
*instanton* is the most likely set of injections that violates a constraint. Throughout, `most` is the greatest number
of rows that a table shows.

A `result` is what `estimate` returned for a grid, and `problem` is that grid. A constraint's *share* is its part of
the probability. It is *set aside* if the user had it left out for being violated in the base case. A *new dispatch*
is a choice of the generators' outputs that replaces the one in the case file.
"""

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
from tailprob.result import Result

# A smaller change of an injection is rounding, and is not shown.
_LEAST_CHANGE_MW = 1e-6


def overload_text(result: Result) -> str:
    """Return a phrase for the mean overload given a violation. It is empty if the run shows no overload."""
    try:
        mean = overload(result)
    except InputError:
        return ""
    unit = " MVA" if getattr(result.details, "model", "dc") == "ac" else " MW"
    return f"{mean.text(unit)} on the worst branch, on average given a violation"


def risk_tables(result: Result, most: int) -> list[TextTable]:
    """Return the tables of the constraints, of the instanton and of any new dispatch, as far as the result has them."""
    if not has_findings(result):
        return []
    return [
        *_constraint_tables(result, most),
        *_instanton_tables(result, most),
        *_dispatch_tables(grid_of(result), most),
    ]


def _constraint_tables(result: Result, most: int) -> list[TextTable]:
    """Return a table of the constraints that the base case violates, and one of the others. Neither is given empty."""
    ranked = rank_constraints(result)
    violated_title = "Set aside" if grid_of(result).scenario.set_aside else "Violated in the base case"
    groups = {
        violated_title: [constraint for constraint in ranked if constraint.violated_in_base_case],
        "Constraints by share": [constraint for constraint in ranked if not constraint.violated_in_base_case],
    }
    header = ["constraint", "base", "limit", "sd", "unit", "probability", "share"]
    tables = []
    for title, constraints in groups.items():
        if len(constraints) > most:
            title += f" (the first {most} of {len(constraints):,})"
        if constraints:
            tables.append(TextTable(title, header, [_constraint_row(constraint) for constraint in constraints[:most]]))
    return tables


def _constraint_row(constraint: Constraint) -> list[str]:
    """Return a constraint's cells: its name, base value, limit, sd, unit, probability and share."""
    if constraint.kind == "divergence":
        figures = ["", "", ""]
    else:
        figures = [f"{constraint.base_value:.4g}", f"{constraint.limit:.4g}", f"{constraint.sd:.3g}"]
    return [constraint.name, *figures, constraint.unit, f"{constraint.probability:.3e}", f"{constraint.share:.1%}"]


def _instanton_tables(result: Result, most: int) -> list[TextTable]:
    """Return the table of the injections that change most at the instanton, or no table if none changes."""
    changed = [injection for injection in instanton(result)[:most] if abs(injection.change_mw) > _LEAST_CHANGE_MW]
    worst = likeliest_constraint(result) if changed else None
    if not worst:
        return []
    header = ["bus", "base MW", "MW", "change"]
    has_injected_column = any(injection.injected_mw is not None for injection in changed)
    if has_injected_column:
        header.append("injected MW")
    rows = []
    for injection in changed:
        row = [f"bus {injection.bus}", f"{injection.base_mw:.1f}", f"{injection.mw:.1f}", f"{injection.change_mw:+.1f}"]
        if has_injected_column:
            row.append("" if injection.injected_mw is None else f"{injection.injected_mw:.1f}")
        rows.append(row)
    event = f"for a {worst.name}" if worst.kind == "divergence" else f"that violate {worst.name}"
    return [TextTable(f"Most likely injections {event} (largest changes)", header, rows)]


def dispatch_data(result: Result) -> dict[str, object]:
    """Return the JSON entry for a new dispatch: its cost and each generator's MW. It is empty if there is none."""
    problem = result.problem
    if not isinstance(problem, Grid) or problem.case.dispatch_cost is None:
        return {}
    # `gen` is MATPOWER's table of generators: GEN_BUS is the column of their buses, and PG that of their output in MW.
    generators = [{"bus": int(bus), "mw": mw} for bus, mw in problem.case.gen[:, [col.GEN_BUS, col.PG]].tolist()]
    return {"dispatch": {"cost": problem.case.dispatch_cost, "generators": generators}}


def _dispatch_tables(problem: Grid, most: int) -> list[TextTable]:
    """Return the table of the running generators in a new dispatch, largest first, or no table if there is none."""
    if problem.case.dispatch_cost is None:
        return []
    network = problem.setting.network
    generators = problem.case.gen
    # The scenario keeps the case as the user gave it. PG is the column of outputs and PMAX that of capacities, in MW.
    original_mw = problem.scenario.case.gen[:, col.PG]
    rows = []
    for index in np.argsort(-generators[:, col.PG], kind="stable").tolist():
        if network.is_running[index]:
            bus, mw, most_mw = generators[index, [col.GEN_BUS, col.PG, col.PMAX]]
            name = network.names.generator(index)
            rows.append([name, f"{bus:.0f}", f"{mw:.1f}", f"{original_mw[index]:.1f}", f"{most_mw:.1f}"])
    title = "Dispatch"
    if len(rows) > most:
        title += f" (the largest {most} of {len(rows):,}; --json has all)"
    return [TextTable(title, ["generator", "bus", "MW", "in the case", "PMAX"], rows[:most])]


def limit_sweep_table(results: Sequence[Result]) -> TextTable:
    """Return a table with a row for each result, for one grid that was estimated under several limits."""
    has_bounds = bool(_bound_cells(grid_of(results[-1])))
    bound_headings = ["largest", "union bound"] if has_bounds else []
    header = ["limit", "probability", "cv", *bound_headings, "worst", "status"]
    return TextTable("Limits", header, [_limit_sweep_row(result) for result in results])


def _limit_sweep_row(result: Result) -> list[str]:
    """Return one result's cells: its limits, probability, cv, any bounds, worst constraint and status."""
    problem = grid_of(result)
    worst = None
    if has_findings(result):
        counted = [constraint for constraint in rank_constraints(result) if not constraint.is_set_aside]
        worst = counted[0] if counted else likeliest_constraint(result)
    limits = []
    if problem.angle_limit:
        limits.append(f"{math.degrees(problem.angle_limit):.4g} deg")
    if problem.flow_limits:
        limits.append(f"{problem.flow_limits:g} x RATE_A")
    status = "violated in base case" if worst and worst.violated_in_base_case else result.status.value
    figures = [format_log(result.log_probability, 4), f"{result.cv:.1e}", *_bound_cells(problem)]
    return [", ".join(limits), *figures, worst.name if worst else "", status]


def _bound_cells(problem: Grid) -> list[str]:
    """Return the largest single probability and the union bound as text. Only a Gaussian grid in DC has them.

    The first is the probability of the likeliest constraint alone, and the second is the sum over all constraints.
    The list is empty for any other grid, and for one with a record of past injections.
    """
    if isinstance(problem, GridProblem | RatedGridProblem) and problem.record is None:
        return [f"{bound:.3e}" for bound in problem.bounds]
    return []
