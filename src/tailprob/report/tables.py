"""The tables that both the terminal and the page show, as text."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from tailprob.analysis.sensitivity import sensitivities
from tailprob.grid.findings import instanton, rank_constraints
from tailprob.grid.problem import GridProblem
from tailprob.methods.design_points.form import DesignPointDetails
from tailprob.result import Result, format_log


class TextTable(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def __str__(self) -> str:
        widths = [max(map(len, column)) for column in zip(self.header, *self.rows)]
        lines = (
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
            for row in (self.header, *self.rows)
        )
        return "\n".join([self.title, *(f"  {line}" for line in lines)])


def findings(result: Result, most: int) -> list[TextTable]:
    if isinstance(result.problem, GridProblem):
        return _grid_tables(result, most)
    if isinstance(result.details, DesignPointDetails) and result.problem is not None:
        return [_design_point_table(result, most)]
    return []


def sweep_table(results: Sequence[Result]) -> TextTable:
    rows = []
    for result in results:
        problem, worst = result.problem, rank_constraints(result)[0]
        limits = [f"{math.degrees(problem.angle_limit):.4g} deg"] if problem.angle_limit else []
        limits += [f"{problem.flow_limits:g} x RATE_A"] if problem.flow_limits else []
        bounds = [f"{bound:.3e}" for bound in problem.bounds]
        status = "violated in base case" if worst.violated_in_base_case else result.status.value
        rows.append(
            [", ".join(limits), format_log(result.log_probability, 4), f"{result.cv:.1e}", *bounds, worst.name, status]
        )
    return TextTable("Limits", ["limit", "probability", "cv", "largest", "union bound", "worst", "status"], rows)


def sensitivity_table(result: Result, names: Sequence[str]) -> TextTable:
    found = sensitivities(result)
    rows = [
        [
            name,
            f"{s.mean:.4g}",
            f"{s.sd:.4g}",
            _with_error(s.by_mean, s.by_mean_error),
            _with_error(s.by_sd, s.by_sd_error),
        ]
        for name in names
        if (s := found.get(name))
    ]
    return TextTable("Derivatives of the probability", ["input", "mean", "sd", "by the mean", "by the sd"], rows)


def _with_error(value: float, error: float) -> str:
    return f"{value:.2e} \u00b1 {error:.0e}" if math.isfinite(value) else "not available"


def _grid_tables(result: Result, most: int) -> list[TextTable]:
    ranked = rank_constraints(result)
    header = ["constraint", "base", "limit", "sd", "unit", "probability", "share"]
    tables = []
    for title, is_violated in (("Violated in the base case", True), ("Constraints by share", False)):
        rows = [
            [
                c.name,
                f"{c.base_value:.4g}",
                f"{c.limit:.4g}",
                f"{c.sd:.3g}",
                c.unit,
                f"{c.probability:.3e}",
                f"{c.share:.1%}",
            ]
            for c in ranked
            if c.violated_in_base_case == is_violated
        ]
        shown = f" (the first {most} of {len(rows)})" if len(rows) > most else ""
        tables += [TextTable(title + shown, header, rows[:most])] if rows else []
    changes = [i for i in instanton(result)[:most] if abs(i.change_mw) > 1e-6]
    if changes:
        rows = [[f"bus {i.bus}", f"{i.base_mw:.1f}", f"{i.mw:.1f}", f"{i.change_mw:+.1f}"] for i in changes]
        worst = max(ranked, key=lambda constraint: constraint.probability)
        title = f"Most likely injections that violate {worst.name} (largest changes)"
        tables.append(TextTable(title, ["bus", "base MW", "MW", "change"], rows))
    return tables


def _design_point_table(result: Result, most: int) -> TextTable:
    inputs, point = result.problem.inputs, result.details.design_points[0]
    values = dict(zip(inputs.labels, inputs.to_x(point.u[None])[0]))
    ranked = sorted(zip(inputs.u_labels, point.importance), key=lambda item: -item[1])[:most]
    rows = [[label, f"{values[label]:.6g}" if label in values else "", f"{share:.1%}"] for label, share in ranked]
    return TextTable(f"Design point (beta = {point.beta:.4f})", ["input", "value", "importance"], rows)
