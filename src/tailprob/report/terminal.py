"""Output on a terminal. Users' text is printed as it is, never as markup."""

import contextlib
import json
import re
import sys
from collections.abc import Callable, Iterator
from typing import Any

from tailprob.basics import records
from tailprob.grid.base import Grid
from tailprob.grid.dc.problem import GridProblem, RatedGridProblem
from tailprob.report import grids
from tailprob.report.tables import design_point_tables, posterior_tables
from tailprob.result import Result
from tailprob.sampling.run import Progress

_MOST_ROWS = 8


def describe(result: Result, title: str) -> str:
    lines = [title] if title else []
    if isinstance(problem := result.problem, Grid):
        count = len(problem.random_buses)
        lines += [f"{count:,} random bus{'es' * (count > 1)}, {problem.constraint_count:,} constraints"]
        lines += problem.base_case_warning
    lines += [f"{name:<13} {value}" for name, value in result.summary_rows() if value not in lines]
    if isinstance(problem, GridProblem | RatedGridProblem) and result.method != "replay":
        lines += ["bounds        {:.4e} (largest single) to {:.4e} (union)".format(*problem.bounds)]
    if isinstance(problem, Grid) and (overload := grids.overload_text(result)):
        lines += [f"overload      {overload}"]
    if isinstance(problem, Grid) and problem.case.dispatch_cost is not None:
        lines += [f"dispatch      {grids.dispatch_text(problem)}"]
    tables = (grids.findings if isinstance(problem, Grid) else design_point_tables)(result, _MOST_ROWS)
    return "\n\n".join(["\n".join(lines), *map(str, [*result.mode_tables(), *tables, *posterior_tables(result)])])


def printable(text: str) -> str:
    """Without the control characters that a terminal would act on."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


def progress_line(progress: Progress) -> str:
    estimate = "" if progress.probability is None else f": {progress.probability:.3g} (cv {progress.cv:.2g})"
    return f"{progress.calls:,} calls, {progress.stage}{estimate}"


@contextlib.contextmanager
def progress_display() -> Iterator[Callable[[Progress], None]]:
    if not sys.stderr.isatty():
        yield lambda progress: None
        return
    from rich.console import Console
    from rich.text import Text

    with Console(stderr=True).status("starting") as status:
        yield lambda progress: status.update(Text(progress_line(progress)))


def say(*lines: str) -> None:
    print(printable("\n".join(lines).rstrip()), flush=True)


def print_json(data: Any) -> None:
    print(json.dumps(records.plain(data), allow_nan=False), flush=True)
