"""Tables of inputs and of design points, as text. Both the terminal and the report show them.

Throughout, `most` is the greatest number of rows that a table shows. The *design point* is the most likely point of
failure, and a *mode* is one of a system's limit states.

A `result` is what `estimate` returned, and `Inputs` is the inputs' joint distribution. A mode's *share* is its part
of the system's probability, and it is *resolved* if the samples say enough of it. *Alpha* is an input's signed
sensitivity factor, from -1 to 1. *Evidence* is what was observed of the structure. `title` is a table's heading.
"""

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

# At most this many of a system's modes get tables and plots for themselves.
_LEADING_MODES = 4
# An input with a smaller alpha is left out, since samples cannot tell whether it is a load or a resistance.
_LEAST_ALPHA = 0.05


def design_point_tables(result: Result, most: int) -> list[TextTable]:
    """Return a table of the nearest design point, or one for each leading mode. Most methods find no such points."""
    if not isinstance(result.details, DesignPointDetails) or result.problem is None:
        return []
    by_mode = result.details.by_mode
    names = [name for name in leading_modes(result) if by_mode.get(name)]
    if not names:
        return [_design_point_table(result, result.details.design_points[0], "Design point", most)]
    return [_design_point_table(result, by_mode[name][0], f"Design point of {name}", most) for name in names]


def posterior_tables(result: Result, most: int = 12) -> list[TextTable]:
    """Return the table of the inputs before and after the evidence, or no table if there is no evidence."""
    if result.posterior_points is None or result.problem is None:
        return []
    return [posterior(result).table(most)]


def leading_modes(result: Result) -> list[str]:
    """Return the names of a system's few resolved modes with the largest shares. A single limit state has none."""
    if len(result.modes) < 2:
        return []
    resolved = [name for name, mode in result.modes.items() if mode.is_resolved]
    return sorted(resolved, key=lambda name: -result.modes[name].share)[:_LEADING_MODES]


def design_value_table(result: Result, mode: str | None, most: int) -> TextTable:
    """Return the table of design values, alphas and partial factors: of one `mode`, or else of the governing one."""
    by_input = design_values(result, mode=mode)
    names = [name for name, entry in by_input.items() if abs(entry.alpha) >= _LEAST_ALPHA][:most]
    entries = [by_input[name] for name in names]
    columns = {
        "input": names,
        "design value": [_four_digits(entry.value) for entry in entries],
        "unit": [inputs_of(result).unit_of(name) for name in names],
        "alpha": [f"{entry.alpha:+.2f}" for entry in entries],
        "characteristic": [_four_digits(entry.characteristic) for entry in entries],
        "its fractile": [_cell(100 * entry.fractile, ".3g", "%") for entry in entries],
        "partial factor": [_cell(entry.partial_factor, ".2f") for entry in entries],
    }
    return _table_of_columns("Design point" if mode is None else f"Design point of {mode}", columns)


def input_table(inputs: Inputs, most: int, *, with_medians: bool = False, varied: Collection[str] = ()) -> TextTable:
    """Return the table of the inputs' distributions. The names in `varied` are shown as varied, without a value.

    If `with_medians` is true, a column gives each input's median.
    """
    medians = {}
    if with_medians:
        medians = dict(zip(inputs.labels, inputs.to_x(np.zeros((1, inputs.dim)))[0]))
    descriptions = inputs.describe()
    names, texts = zip(*descriptions[:most])
    columns = {
        "input": names,
        "median": [f"{medians[name]:.6g}" if name in medians else "" for name in names],
        "unit": [inputs.unit_of(name) for name in names],
        "distribution": ["varied" if name in varied else text for name, text in zip(names, texts)],
        "note": [inputs.notes.get(name.partition("[")[0], "") for name in names],
    }
    table = _table_of_columns("Inputs", columns)
    return _with_ellipsis(table) if len(descriptions) > most else table


def dependence_table(inputs: Inputs, most: int) -> TextTable:
    """Return the table of the copulas and the correlations. It has no rows if the inputs are independent."""
    rows = [[", ".join(copula.names), f"copula: {copula.describe()}"] for copula in inputs.copulas]
    for (first, second), correlation in inputs.correlated_pairs().items():
        rows.append([f"{first}, {second}", f"correlation {correlation:g} ({inputs.correlation_kind})"])
    table = TextTable("Dependence", ["inputs", "joined by"], rows[:most])
    return _with_ellipsis(table) if len(rows) > most else table


def _with_ellipsis(table: TextTable) -> TextTable:
    """Return the table with a last row of "...", which shows that rows were left out."""
    blanks = ["" for _ in table.header[1:]]
    return table._replace(rows=[*table.rows, ["...", *blanks]])


def _table_of_columns(title: str, columns: Mapping[str, Collection[str]]) -> TextTable:
    """Return the table that has these columns by their headings, without those whose cells are all empty."""
    filled = {heading: cells for heading, cells in columns.items() if any(cells)}
    return TextTable(title, list(filled), list(zip(*filled.values())))


def _four_digits(value: float) -> str:
    """Return the value rounded to four digits, and written without an exponent from 0.0001 to under a million."""
    return _cell(float(f"{value:.4g}"), "g")


def _cell(value: float, format_spec: str, unit: str = "") -> str:
    """Return the value in this `format_spec` with its unit, or an empty cell if the value is not finite."""
    return f"{value:{format_spec}}{unit}" if math.isfinite(value) else ""


def _design_point_table(result: Result, point: DesignPoint, title: str, most: int) -> TextTable:
    """Return the table of each input's value and importance at one design point, the most important first."""
    inputs = inputs_of(result)
    values = dict(zip(inputs.labels, inputs.to_x(point.u[None])[0]))
    ranked = sorted(zip(inputs.u_labels, point.importance), key=lambda item: -item[1])[:most]
    rows = [[label, f"{values[label]:.6g}" if label in values else "", f"{share:.1%}"] for label, share in ranked]
    return TextTable(f"{title} (beta = {point.beta:.4f})", ["input", "value", "importance"], rows)
