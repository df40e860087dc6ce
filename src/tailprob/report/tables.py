"""The tables that both the terminal and the page show, as text."""

import math
from collections.abc import Collection, Mapping

import numpy as np

from tailprob.analysis.design_values import design_values
from tailprob.analysis.posterior import posterior
from tailprob.analysis.samples import inputs_of
from tailprob.basics.text_tables import TextTable
from tailprob.details import DesignPoint, DesignPointDetails
from tailprob.inputs.joint import Inputs
from tailprob.result import Result

_LEADING_MODES = 4
_LEAST_ALPHA = 0.05  # under this, samples cannot tell a load from a resistance


def design_point_tables(result: Result, most: int) -> list[TextTable]:
    if not isinstance(result.details, DesignPointDetails) or result.problem is None:
        return []
    by_mode = result.details.by_mode
    if not (names := [name for name in leading_modes(result) if by_mode.get(name)]):
        return [_design_point_table(result, result.details.design_points[0], "Design point", most)]
    return [_design_point_table(result, by_mode[name][0], f"Design point of {name}", most) for name in names]


def posterior_tables(result: Result, most: int = 12) -> list[TextTable]:
    return [] if result.posterior_points is None or result.problem is None else [posterior(result).table(most)]


def leading_modes(result: Result) -> list[str]:
    """The few modes of a system that get tables and plots of their own."""
    resolved = [name for name, mode in result.modes.items() if mode.is_resolved and len(result.modes) > 1]
    return sorted(resolved, key=lambda name: -result.modes[name].share)[:_LEADING_MODES]


def design_value_table(result: Result, mode: str | None, most: int) -> TextTable:
    by_input = {name: own for name, own in design_values(result, mode=mode).items() if abs(own.alpha) >= _LEAST_ALPHA}
    names, found = list(by_input)[:most], list(by_input.values())[:most]
    columns = {
        "input": names,
        "design value": [_rounded(own.value) for own in found],
        "unit": [inputs_of(result).unit_of(name) for name in names],
        "alpha": [f"{own.alpha:+.2f}" for own in found],
        "characteristic": [_rounded(own.characteristic) for own in found],
        "its fractile": [_shown(100 * own.fractile, ".3g", "%") for own in found],
        "partial factor": [_shown(own.partial_factor, ".2f") for own in found],
    }
    return _filled("Design point" + f" of {mode}" * (mode is not None), columns)


def input_table(inputs: Inputs, most: int, *, with_medians: bool = False, varied: Collection[str] = ()) -> TextTable:
    medians = dict(zip(inputs.labels, inputs.to_x(np.zeros((1, inputs.dim)))[0])) if with_medians else {}
    names, texts = zip(*(described := inputs.describe())[:most])
    columns = {
        "input": names,
        "median": [f"{medians[name]:.6g}" if name in medians else "" for name in names],
        "unit": [inputs.unit_of(name) for name in names],
        "distribution": ["varied" if name in varied else text for name, text in zip(names, texts)],
        "note": [inputs.notes.get(name.partition("[")[0], "") for name in names],
    }
    table = _filled("Inputs", columns)
    return table._replace(rows=[*table.rows, *[("...", *[""] * (len(table.header) - 1))] * (len(described) > most)])


def dependence_table(inputs: Inputs, most: int) -> TextTable:
    rows = [[", ".join(copula.names), f"copula: {copula.describe()}"] for copula in inputs.copulas]
    kind = inputs.correlation_kind
    rows += [[f"{a}, {b}", f"correlation {value:g} ({kind})"] for (a, b), value in inputs.correlated_pairs().items()]
    return TextTable("Dependence", ["inputs", "joined by"], rows[:most] + [["...", ""]] * (len(rows) > most))


def _filled(title: str, columns: Mapping[str, Collection[str]]) -> TextTable:
    """Without the columns that are empty."""
    columns = {key: cells for key, cells in columns.items() if any(cells)}
    return TextTable(title, list(columns), list(zip(*columns.values())))


def _rounded(value: float) -> str:
    """To four digits, with no exponent where that is as short."""
    return _shown(float(f"{value:.4g}"), "g")


def _shown(value: float, form: str, unit: str = "") -> str:
    return f"{value:{form}}{unit}" if math.isfinite(value) else ""


def _design_point_table(result: Result, point: DesignPoint, title: str, most: int) -> TextTable:
    inputs = inputs_of(result)
    values = dict(zip(inputs.labels, inputs.to_x(point.u[None])[0]))
    ranked = sorted(zip(inputs.u_labels, point.importance), key=lambda item: -item[1])[:most]
    rows = [[label, f"{values[label]:.6g}" if label in values else "", f"{share:.1%}"] for label, share in ranked]
    return TextTable(f"{title} (beta = {point.beta:.4f})", ["input", "value", "importance"], rows)
