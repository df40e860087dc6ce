"""Output on a terminal. Users' text is printed as it is, never as markup.

A `result` is what `estimate` returned, and its `problem` may be a power `Grid`. A `Progress` is a report from an
estimate under way: its model calls, its stage, and any probability so far with its cv (relative standard error).
"""

import contextlib
import json
import re
import sys
from collections.abc import Callable, Iterator
from typing import Any

from tailprob.basics import records
from tailprob.grid.base import Grid
from tailprob.grid.dc.problem import GridProblem, RatedGridProblem
from tailprob.report import grid_findings
from tailprob.report.grid_question import dispatch_text
from tailprob.report.tables import design_point_tables, posterior_tables
from tailprob.result import Result
from tailprob.sampling.run import Progress

_MOST_ROWS = 8


def describe(result: Result, title: str) -> str:
    """Return the text that a command prints for a result: the title, the summary, and any tables."""
    problem = result.problem
    heading = [title] if title else []
    if isinstance(problem, Grid):
        count = len(problem.random_buses)
        buses = "buses" if count > 1 else "bus"
        heading.append(f"{count:,} random {buses}, {problem.constraint_count:,} constraints")
        heading.extend(problem.base_case_warning)
    # A warning that is in the heading is not repeated.
    lines = heading + [f"{name:<13} {value}" for name, value in result.summary_rows() if value not in heading]
    tables = result.mode_tables()
    if isinstance(problem, Grid):
        lines.extend(_grid_lines(result, problem))
        tables.extend(grid_findings.risk_tables(result, _MOST_ROWS))
    else:
        tables.extend(design_point_tables(result, _MOST_ROWS))
    tables.extend(posterior_tables(result))
    return "\n\n".join(["\n".join(lines), *map(str, tables)])


def _grid_lines(result: Result, problem: Grid) -> list[str]:
    """Return the lines that a grid adds to the summary: any bounds, overload and new dispatch.

    The bounds are the probability of the likeliest single violation, and the sum over all violations. They are left
    out if the result is a count over a record of past injections (the method "replay").
    """
    lines = []
    if isinstance(problem, GridProblem | RatedGridProblem) and result.method != "replay":
        largest_single, union = problem.bounds
        lines.append(f"bounds        {largest_single:.4e} (largest single) to {union:.4e} (union)")
    overload = grid_findings.overload_text(result)
    if overload:
        lines.append(f"overload      {overload}")
    if problem.case.dispatch_cost is not None:
        lines.append(f"dispatch      {dispatch_text(problem)}")
    return lines


def printable(text: str) -> str:
    """Return the text with "?" in place of the control characters that a terminal would act on."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


def progress_line(progress: Progress) -> str:
    """Return one line with a run's calls, its stage, and any estimate so far."""
    estimate = "" if progress.probability is None else f": {progress.probability:.3g} (cv {progress.cv:.2g})"
    return f"{progress.calls:,} calls, {progress.stage}{estimate}"


@contextlib.contextmanager
def progress_display() -> Iterator[Callable[[Progress], None]]:
    """Yield a function that shows a run's progress on one line of stderr. It is silent unless that is a terminal."""
    if not sys.stderr.isatty():
        yield lambda progress: None
        return
    from rich.console import Console
    from rich.text import Text

    with Console(stderr=True).status("starting") as status:
        yield lambda progress: status.update(Text(f"{progress_line(progress)}\n{progress.hint}".rstrip()))


def say(*lines: str) -> None:
    """Print these lines at once, without control characters or blank lines at the end."""
    print(printable("\n".join(lines).rstrip()), flush=True)


def print_json(data: Any) -> None:
    """Print the data as one line of strict JSON, in which a number that is not finite is null."""
    print(json.dumps(records.plain(data), allow_nan=False), flush=True)
