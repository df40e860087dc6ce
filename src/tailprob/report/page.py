"""The report: one page that needs nothing else."""

import base64
import contextlib
import functools
import io
import math
import platform
import warnings
from collections.abc import Callable
from importlib import metadata, resources
from typing import Any

from tailprob import plot
from tailprob.analysis.importance import input_importance
from tailprob.errors import InputError
from tailprob.estimates import format_log
from tailprob.extras import require
from tailprob.files.text import FilePath, write_text
from tailprob.grid.problem import GridProblem
from tailprob.report.tables import findings, input_table, leading_modes, sensitivity_table
from tailprob.result import Result, Status
from tailprob.text_tables import TextTable

_VERDICTS = {
    Status.CONVERGED: "The estimate reached the precision that was asked for, and its checks passed.",
    Status.APPROXIMATE: "This is an approximation. It has no error bar, and can be far off if the limit state is bent.",
    Status.BUDGET_EXHAUSTED: "The calls ran out before the precision that was asked for, so the interval is wider.",
    Status.UNRELIABLE: "Do not rely on this number. The warnings say why, and what to try.",
}
_MOST_ROWS = 60


def require_report() -> tuple[Any, Any]:
    return require("jinja2", "plot", "A report"), require("matplotlib.figure", "plot", "A report")


def write_report(
    result: Result, path: FilePath, *, title: str = "", command: str = "", source: str = "", summary: str = ""
) -> None:
    """Write the result as self-contained HTML.

    `command` and `source` (a study file or a script) are quoted so that a reader can repeat the run, and
    `summary` is a sentence to lead with.
    """
    jinja2, _ = require_report()
    template = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    page = (
        jinja2.Environment(autoescape=True, trim_blocks=True)
        .from_string(template)
        .render(
            title=title or "Probability of failure",
            summary=summary,
            answer=_answer(result),
            verdict=_VERDICTS[result.status],
            result=result,
            mode_tables=result._mode_tables(_MOST_ROWS),
            figures=_figures(result),
            tables=[*findings(result, 15), *_input_tables(result)],
            run=_run_table(result),
            command=command,
            source=source,
        )
    )
    write_text(path, page)


def _answer(result: Result) -> str:
    low, high = map(format_log, result.log_interval())
    if result.log_probability == -math.inf:
        return f"No failure was found. With 95% confidence, the probability is under {high}."
    odds = f", or about 1 in {float(f'{1 / result.probability:.2g}'):,.0f}" if 1e-12 < result.probability < 0.5 else ""
    event = f"g \u2264 {result.settings['threshold']:.6g}" if "threshold" in result.settings else "failure"
    interval = "" if result.cv is None else f" Its 95% interval runs from {low} to {high}."
    index = f" The reliability index is {result.reliability_index:.2f}." if result.log_probability < 0 else ""
    return f"The probability of {event} is {format_log(result.log_probability)}{odds}.{interval}{index}"


def _figures(result: Result) -> list[tuple[str, str]]:
    """The plots that this result can give, as captions and data addresses."""
    dim, is_grid = result.settings["dim"], isinstance(result.problem, GridProblem)
    choices: list[tuple[str, Callable[..., Any], bool]] = [
        ("Each mode's share", plot.modes, True),
        ("The riskiest constraints", plot.branches, is_grid),
        ("Failing trajectories, and where they first cross", plot.trajectories, True),
        ("Which inputs drive failure", plot.input_importance, dim > 1),
        ("Failing samples", plot.failure_samples if dim <= 20 or is_grid else plot.failure_plane, True),
        ("Other thresholds, with the 95% band", plot.exceedance, not is_grid and len(result.modes) < 2),
        ("The estimate as the calls came in", plot.convergence, True),
        ("Eigenvalues of the failure-informed subspace", plot.eigenvalues, True),
    ]
    for mode in leading_modes(result):
        choices += [
            (f"Which inputs drive {mode}", functools.partial(plot.input_importance, mode=mode), dim > 1),
            (f"Other thresholds for {mode}, with the 95% band", functools.partial(plot.exceedance, mode=mode), True),
        ]
    figures = []
    for caption, draw, suits in choices:
        with contextlib.suppress(InputError):
            figures += [(caption, _image(functools.partial(draw, result)))] if suits else []
    return figures


def _image(draw: Callable[[Any], Any]) -> str:
    figure, buffer = require_report()[1].Figure(figsize=(4.6, 3.3), layout="constrained"), io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # glyphs of a name that the font lacks
        draw(figure.subplots())
        figure.savefig(buffer, format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"


def _input_tables(result: Result) -> list[TextTable]:
    if not hasattr(result.problem, "inputs"):
        return []
    inputs, tables = result.problem.inputs, []
    for mode in [None, *leading_modes(result)] if inputs.dim <= 2000 else ():
        with contextlib.suppress(InputError):
            tables.append(sensitivity_table(result, list(input_importance(result, mode=mode))[:12], mode))
    tables.append(input_table(inputs, _MOST_ROWS))
    parameters = [[name, f"{value:g}"] for name, value in result.problem.parameters.items()]
    tables.append(TextTable("Parameters", ["parameter", "value"], parameters))
    pairs = [[f"{a}, {b}", f"{value:g}"] for (a, b), value in list(inputs.correlated_pairs().items())[:_MOST_ROWS]]
    tables.append(TextTable(f"Correlations ({inputs.correlation_kind})", ["inputs", "correlation"], pairs))
    return [table for table in tables if table.rows]


def _run_table(result: Result) -> list[tuple[str, Any]]:
    settings = dict(result.settings)
    versions = [f"tailprob {settings.pop('version')}", f"Python {platform.python_version()}"]
    versions += [f"{name} {metadata.version(name)}" for name in ("numpy", "scipy")]
    counts = {
        "seed": result.seed,
        "calls": result.calls,
        "gradient calls": result.gradient_calls,
        "failed calls": result.failed_calls,
    }
    return [*settings.items(), *counts.items(), ("versions", ", ".join(versions))]
