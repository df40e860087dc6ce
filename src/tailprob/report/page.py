"""The report: one page of HTML that needs no other file and makes no network request.

It has a section each for the question, the answer, further findings, the method, and how to repeat the run.

A *mode* is one of a system's limit states, and its *share* is its part of the system's probability.
"""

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
from tailprob.report.question import question_section
from tailprob.report.section import MOST_ROWS, ReportSection, non_empty
from tailprob.result import Result

# Every kind of answer that a report can be written for.
Reported = Result | Sweep | Solution | Optimum | Lifetime


def require_report() -> ModuleType:
    """Return the module jinja2, or raise an error that names the extra to install if it or Matplotlib is missing."""
    jinja2: ModuleType = require("jinja2", "plot", "A report")
    require("matplotlib.figure", "plot", "A report")
    return jinja2


def write_report(
    result: Reported, path: FilePath, *, title: str = "", command: str = "", source: str = "", summary: str = ""
) -> None:
    """Write an answer as one self-contained page of HTML, which prints on A4. It needs the extra `plot`.

    The page states the question, the answer with its status and warnings, what drives failure, how the answer was
    found, and what is needed to repeat the run.

    Parameters
    ----------
    result : Result, Sweep, Solution, Optimum or Lifetime
        What `estimate`, `sweep`, `solve`, `optimize` or `lifetime` returned.
    path : str or path
        The file to write.
    title : str, optional
        The page's heading. By default it is "Probability of failure".
    command : str, optional
        The command that made the run. It is quoted, so that a reader can repeat the run.
    source : str, optional
        The text of the study file or the script, which is quoted too.
    summary : str, optional
        A sentence to lead the answer with.

    Raises
    ------
    InputError
        If `result` is none of those answers, or the file cannot be written.
    """
    environment = require_report().Environment(autoescape=True, trim_blocks=True)
    if isinstance(result, Sweep):
        sections = designs.sweep_sections(result, summary)
        main_result = result.results[0]
    elif isinstance(result, Solution | Optimum):
        sections = designs.design_sections(result, summary)
        main_result = result.result
    elif isinstance(result, Lifetime):
        sections = lifetimes.life_sections(result, summary)
        main_result = result.result
    elif isinstance(result, Result):
        sections = _estimate_sections(result, summary)
        main_result = result
    else:
        raise InputError(f"A report needs what estimate, sweep, solve, optimize or lifetime gave, not {result!r:.60}.")
    listings = non_empty(command, source)
    sections.append(ReportSection("To repeat the run", tables=[_settings_table(main_result)], listings=listings))
    template = environment.from_string(resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8"))
    shown = [section for section in sections if not section.is_empty]
    write_text(path, template.render(title=title or "Probability of failure", sections=shown))


def _estimate_sections(result: Result, summary: str) -> list[ReportSection]:
    """Return the sections for one result. `summary` is a sentence to lead the answer with, or is empty."""
    problem = result.problem
    sentences = plain_words.answer_paragraphs(result, "a violation" if isinstance(problem, Grid) else "failure")
    notable_modes = [mode for mode in result.modes.values() if mode.share >= findings.LEAST_SHARE]
    figures = []
    if result.has_shares and len(notable_modes) > 1:
        figures = findings.possible_figures(result, {"Each mode's share": plot.modes})
    answer = ReportSection(
        "The answer",
        leads=non_empty(summary, *sentences),
        verdict=plain_words.VERDICTS[result.status],
        status=result.status.value,
        warnings=result.warnings,
        tables=result.mode_tables(MOST_ROWS),
        figures=figures,
    )
    method = findings.method_section(result, result, findings.method_figures(result))
    return [question_section(problem), answer, *findings.finding_sections(result), method]


def _settings_table(result: Result) -> TextTable:
    """Return the table of the settings, the seed and the versions with which the result can be repeated."""
    rows = [[name, str(value)] for name, value in result.settings.items() if name not in ("period", "dim", "version")]
    versions = [f"tailprob {result.settings['version']}", f"Python {platform.python_version()}"]
    versions += [f"{name} {metadata.version(name)}" for name in ("numpy", "scipy")]
    rows.append(["seed", str(result.seed)])
    rows.append(["versions", ", ".join(versions)])
    return TextTable("", [], rows)
