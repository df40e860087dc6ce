"""The tables that both the terminal and the page show, as text."""

import math
from collections.abc import Sequence

import numpy as np

from tailprob.analysis.sensitivity import sensitivities
from tailprob.estimates import format_log
from tailprob.grid.findings import instanton, rank_constraints
from tailprob.grid.problem import GridProblem
from tailprob.inputs.joint import Inputs
from tailprob.methods.design_points.form import DesignPoint, DesignPointDetails
from tailprob.result import Result
from tailprob.text_tables import TextTable

_LEADING_MODES = 4


def findings(result: Result, most: int) -> list[TextTable]:
    if isinstance(result.problem, GridProblem):
        return _grid_tables(result, most)
    if isinstance(result.details, DesignPointDetails) and result.problem is not None:
        by_mode = result.details.by_mode
        names = [name for name in leading_modes(result) if by_mode.get(name)]
        if not names:
            return [_design_point_table(result, result.details.design_points[0], "Design point", most)]
        return [_design_point_table(result, by_mode[name][0], f"Design point of {name}", most) for name in names]
    return []


def leading_modes(result: Result) -> list[str]:
    """The few modes of a system that get tables and plots of their own."""
    resolved = [name for name, mode in result.modes.items() if mode.is_resolved and len(result.modes) > 1]
    return sorted(resolved, key=lambda name: -result.modes[name].share)[:_LEADING_MODES]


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


def sensitivity_table(result: Result, names: Sequence[str], mode: str | None = None) -> TextTable:
    found = sensitivities(result, mode=mode)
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
    title = "Derivatives of the probability" + f" of {mode}" * (mode is not None)
    return TextTable(title, ["input", "mean", "sd", "by the mean", "by the sd"], rows)


def input_table(inputs: Inputs, most: int, *, with_medians: bool = False) -> TextTable:
    """With columns for units and notes, where any input has one."""
    medians = dict(zip(inputs.labels, inputs.to_x(np.zeros((1, inputs.dim)))[0])) if with_medians else {}
    names, texts = zip(*(described := inputs.describe())[:most])
    stems = [name.partition("[")[0] for name in names]
    columns = {
        "input": names,
        "median": [f"{medians[name]:.6g}" if name in medians else "" for name in names],
        "unit": [inputs.units.get(stem, "") for stem in stems],
        "distribution": texts,
        "note": [inputs.notes.get(stem, "") for stem in stems],
    }
    columns = {key: cells for key, cells in columns.items() if any(cells)}
    more = [("...", *[""] * (len(columns) - 1))] * (len(described) > most)
    return TextTable("Inputs", list(columns), [*zip(*columns.values()), *more])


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


def _design_point_table(result: Result, point: DesignPoint, title: str, most: int) -> TextTable:
    inputs = result.problem.inputs
    values = dict(zip(inputs.labels, inputs.to_x(point.u[None])[0]))
    ranked = sorted(zip(inputs.u_labels, point.importance), key=lambda item: -item[1])[:most]
    rows = [[label, f"{values[label]:.6g}" if label in values else "", f"{share:.1%}"] for label, share in ranked]
    return TextTable(f"{title} (beta = {point.beta:.4f})", ["input", "value", "importance"], rows)
