"""The sections of the report on a sweep, on a search for the value that meets a target, or on an optimisation.

A `Sweep` holds a result at each of several values of one or two parameters. A *design* is a choice of parameter
values: a `Solution` has the one value that meets a target reliability index, and an `Optimum` has the cheapest
values that meet the targets.
"""

import contextlib
import functools

from tailprob import plot
from tailprob.design.answers import Optimum, Solution, Sweep, first_warnings
from tailprob.design.targets import described
from tailprob.errors import InputError
from tailprob.report import findings, plain_words
from tailprob.report.figures import image_url
from tailprob.report.question import question_section
from tailprob.report.section import MOST_ROWS, Figure, ReportSection, non_empty
from tailprob.result import Status

_MOST_WARNINGS = 12


def sweep_sections(sweep: Sweep, summary: str) -> list[ReportSection]:
    """Return the sections for a sweep. `summary` is a sentence to lead the answer with, or is empty."""
    question = question_section(sweep.results[0].problem, varied=sweep.names)
    question = question.with_paragraph(f"How does that change with {' and '.join(sweep.names)}?")
    leads = non_empty(summary, _range_sentences(sweep))
    with contextlib.suppress(InputError):  # Not every sweep is a fragility curve.
        fit = sweep.fragility()
        leads.append(f"As a fragility curve, its median is {fit.median:.4g} and its dispersion {fit.dispersion:.3g}.")
    # Status lists its members from the best to the worst.
    worst_status = max((result.status for result in sweep.results), key=list(Status).index)
    draw = functools.partial(plot.sweep, sweep)
    answer = ReportSection(
        "The answer",
        leads=leads,
        verdict=plain_words.VERDICTS[worst_status],
        status=worst_status.value,
        warnings=first_warnings(sweep.warnings, _MOST_WARNINGS),
        tables=[sweep.table()],
        figures=[
            Figure("The probability, with its 95% band", image_url(draw)),
            Figure("The reliability index", image_url(functools.partial(draw, index=True))),
        ],
    )
    costliest = max(sweep.results, key=lambda result: result.calls)
    return [question, answer, findings.method_section(costliest, sweep)]


def _range_sentences(sweep: Sweep) -> str:
    """Return two sentences on where the sweep's probability is least and greatest, among the points that have one."""
    rows = [row for row, result in enumerate(sweep.results) if result.probability] or [0]
    safest_row = min(rows, key=lambda row: sweep.results[row].log_probability)
    riskiest_row = max(rows, key=lambda row: sweep.results[row].log_probability)
    safest = sweep.results[safest_row]
    riskiest = sweep.results[riskiest_row]
    safest_place = described(sweep.names, sweep.points[safest_row].tolist())
    riskiest_place = described(sweep.names, sweep.points[riskiest_row].tolist())
    return (
        f"The probability runs from {safest.probability:.3g} at {safest_place} "
        f"to {riskiest.probability:.3g} at {riskiest_place}. "
        f"The reliability index runs from {safest.reliability_index:.2f} to {riskiest.reliability_index:.2f}."
    )


def design_sections(design: Solution | Optimum, summary: str) -> list[ReportSection]:
    """Return the sections for what `solve` or `optimize` found. `summary` leads the answer, or is empty."""
    result = design.result
    if isinstance(design, Solution):
        varied = [design.name]
        tables = []
        aim = f"Which {design.name} gives a reliability index of {design.target:.4g}?"
        check = f"The last run of the model was at {design.name} = {design.checked_at:.6g}."
    else:
        varied = list(design.values)
        tables = [design.table()]
        aim = f"Which {', '.join(varied)} cost least, and still meet the targets?"
        check = "Fresh calls of the model checked that design."
    question = question_section(result.problem, varied).with_paragraph(aim)
    answer = ReportSection(
        "The answer",
        leads=non_empty(summary, design.sentence()),
        verdict=plain_words.VERDICTS[result.status],
        status=result.status.value,
        warnings=[*design.warnings, *result.warnings],
        text=[" ".join([check, *plain_words.answer_paragraphs(result)])],
        tables=[*tables, *result.mode_tables(MOST_ROWS)],
        figures=[Figure("The indices against their targets", image_url(functools.partial(plot.targets, design)))],
    )
    return [question, answer, *findings.finding_sections(result), findings.method_section(result, design)]
