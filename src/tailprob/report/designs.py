"""The answer of a sweep, of a search for one value, or of an optimisation."""

import contextlib
import functools

from tailprob import plot
from tailprob.design.answers import Optimum, Solution, Sweep, first_warnings
from tailprob.design.targets import described
from tailprob.errors import InputError
from tailprob.report import findings, plain_words
from tailprob.report.figures import image
from tailprob.report.question import question
from tailprob.report.section import MOST_ROWS, Figure, ReportSection
from tailprob.result import Status

_MOST_WARNINGS = 12


def sweep_sections(sweep: Sweep, summary: str) -> list[ReportSection]:
    first, names = sweep.results[0], " and ".join(sweep.names)
    asked = question(first.problem, sweep.names)
    known = [pair for pair in zip(sweep.results, sweep.points.tolist()) if pair[0].probability]
    pairs = known or [(first, sweep.points[0].tolist())]
    ends, points = zip(*(extreme(pairs, key=lambda pair: pair[0].log_probability) for extreme in (min, max)))
    places = [described(sweep.names, point) for point in points]
    leads = [
        f"The probability runs from {ends[0].probability:.3g} at {places[0]} to {ends[1].probability:.3g} at "
        f"{places[1]}. The reliability index runs from {ends[0].reliability_index:.2f} to "
        f"{ends[1].reliability_index:.2f}."
    ]
    with contextlib.suppress(InputError):
        fit = sweep.fragility()
        leads.append(f"As a fragility curve, its median is {fit.median:.4g} and its dispersion {fit.dispersion:.3g}.")
    worst = max((result.status for result in sweep.results), key=list(Status).index)
    draw = functools.partial(plot.sweep, sweep)
    answer = ReportSection(
        "The answer",
        leads=[*filter(None, [summary]), *leads],
        verdict=plain_words.VERDICTS[worst],
        status=worst.value,
        warnings=first_warnings(sweep.warnings, _MOST_WARNINGS),
        tables=[sweep.table()],
        figures=[
            Figure("The probability, with its 95% band", image(draw)),
            Figure("The reliability index", image(functools.partial(draw, index=True))),
        ],
    )
    costliest = max(sweep.results, key=lambda result: result.calls)
    method = findings.method_section(costliest, sweep)
    return [asked._replace(text=[*asked.text, f"How does that change with {names}?"]), answer, method]


def design_sections(found: Solution | Optimum, summary: str) -> list[ReportSection]:
    result = found.result
    if isinstance(found, Solution):
        varied, tables = [found.name], []
        aim = f"Which {found.name} gives a reliability index of {found.target:.4g}?"
        check = f"The last run of the model was at {found.name} = {found.checked_at:.6g}."
    else:
        varied, tables = list(found.values), [found.table()]
        aim = f"Which {', '.join(varied)} cost least, and still meet the targets?"
        check = "Fresh calls of the model checked that design."
    asked = question(result.problem, varied)
    answer = ReportSection(
        "The answer",
        leads=[*filter(None, [summary]), found.sentence()],
        verdict=plain_words.VERDICTS[result.status],
        status=result.status.value,
        warnings=[*found.warnings, *result.warnings],
        text=[" ".join([check, *plain_words.answer(result)])],
        tables=[*tables, *result.mode_tables(MOST_ROWS)],
        figures=[Figure("The indices against their targets", image(functools.partial(plot.targets, found)))],
    )
    return [
        asked._replace(text=[*asked.text, aim]),
        answer,
        *findings.findings(result),
        findings.method_section(result, found),
    ]
