"""The answer over a service life."""

import functools

from tailprob import plot
from tailprob.design.life.service_life import Lifetime
from tailprob.report import findings, plain_words
from tailprob.report.figures import image
from tailprob.report.question import question
from tailprob.report.section import MOST_ROWS, Figure, ReportSection

_CURVES = (
    "The annual probability is that of failing in one unit of time, for a structure that has stood until then. "
    "The cumulative one is that of failing at any step so far."
)


def life_sections(life: Lifetime, summary: str) -> list[ReportSection]:
    whole, (first, last) = life.result, life.times[[0, -1]].tolist()
    asked = question(whole.problem, [life.name or ""])
    renewed = f"{', '.join(life.renewed)} {'are' if len(life.renewed) > 1 else 'is'} drawn anew at each step"
    span = f"How does that change from time {first:g} to {last:g}"
    span += f", given that it has stood up to {life.survived:g}?" if life.survived else "?"
    span += f" {renewed}, and the other inputs last." if life.renewed else " Every input lasts."
    ends = (
        f"The annual probability is {life.annual[0].short_text()} at time {first:g}, "
        f"and {life.annual[-1].short_text()} at "
        f"{last:g}. Over the whole span it is {life.cumulative[-1].short_text()}. In brackets are the 95% intervals."
    )
    draw = functools.partial(plot.lifetime, life)
    answer = ReportSection(
        "The answer",
        leads=[*filter(None, [summary, "" if life.deadline is None else life.deadline.sentence()]), ends],
        verdict=plain_words.VERDICTS[life.status],
        status=life.status.value,
        warnings=life.warnings,
        text=[_CURVES],
        tables=[life.table(MOST_ROWS // 2)],
        figures=[
            Figure("The probabilities, with their 95% bands", image(draw)),
            Figure("The reliability indices", image(functools.partial(draw, index=True))),
        ],
    )
    method = findings.method_section(whole, life)
    return [asked._replace(text=[*asked.text, span]), answer, findings.update_section(whole), method]
