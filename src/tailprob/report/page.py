"""The report: one page that needs nothing else."""

import platform
from importlib import metadata, resources
from types import ModuleType

from tailprob import plot
from tailprob.basics.extras import require
from tailprob.basics.text_tables import TextTable
from tailprob.design.answers import Optimum, Solution, Sweep
from tailprob.design.life.service_life import Lifetime
from tailprob.errors import InputError
from tailprob.files.text import FilePath, write_text
from tailprob.grid.base import Grid
from tailprob.report import designs, findings, lifetimes, plain_words
from tailprob.report.question import question
from tailprob.report.section import MOST_ROWS, ReportSection
from tailprob.result import Result

Reported = Result | Sweep | Solution | Optimum | Lifetime


def require_report() -> ModuleType:
    jinja2: ModuleType = require("jinja2", "plot", "A report")
    require("matplotlib.figure", "plot", "A report")
    return jinja2


def write_report(
    result: Reported, path: FilePath, *, title: str = "", command: str = "", source: str = "", summary: str = ""
) -> None:
    """Write a result, or what `sweep`, `solve`, `optimize` or `lifetime` returned, as self-contained HTML.

    `command` and `source` (a study file or a script) are quoted so that a reader can repeat the run, and
    `summary` is a sentence to lead the answer with.
    """
    environment = require_report().Environment(autoescape=True, trim_blocks=True)
    if isinstance(result, Sweep):
        sections, run = designs.sweep_sections(result, summary), result.results[0]
    elif isinstance(result, Solution | Optimum):
        sections, run = designs.design_sections(result, summary), result.result
    elif isinstance(result, Lifetime):
        sections, run = lifetimes.life_sections(result, summary), result.result
    elif isinstance(result, Result):
        sections, run = _sections(result, summary), result
    else:
        raise InputError(f"A report needs what estimate, sweep, solve, optimize or lifetime gave, not {result!r:.60}.")
    repeat = ReportSection("To repeat the run", tables=[_settings(run)], listings=[*filter(None, (command, source))])
    template = environment.from_string(resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8"))
    shown = [section for section in (*sections, repeat) if not section.is_empty]
    write_text(path, template.render(title=title or "Probability of failure", sections=shown))


def _sections(result: Result, summary: str) -> list[ReportSection]:
    problem = result.problem
    sentences = plain_words.answer(result, "a violation" if isinstance(problem, Grid) else "failure")
    answer = ReportSection(
        "The answer",
        leads=[*filter(None, (summary, *sentences))],
        verdict=plain_words.VERDICTS[result.status],
        status=result.status.value,
        warnings=result.warnings,
        tables=result.mode_tables(MOST_ROWS),
    )
    method = findings.method_section(result, result, findings.method_figures(result))
    if result.has_shares and sum(mode.share >= findings.LEAST_SHARE for mode in result.modes.values()) > 1:
        answer = answer._replace(figures=findings.figures(result, {"Each mode's share": plot.modes}))
    return [question(problem), answer, *findings.findings(result), method]


def _settings(result: Result) -> TextTable:
    settings = {name: value for name, value in result.settings.items() if name not in ("period", "dim")}
    versions = [f"tailprob {settings.pop('version')}", f"Python {platform.python_version()}"]
    versions += [f"{name} {metadata.version(name)}" for name in ("numpy", "scipy")]
    rows = [*settings.items(), ("seed", result.seed), ("versions", ", ".join(versions))]
    return TextTable("", [], [[name, str(value)] for name, value in rows])
