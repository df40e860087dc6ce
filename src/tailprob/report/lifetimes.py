"""The sections of the report on a service life: the probability of failure over time.

A `Lifetime` holds an `annual` and a `cumulative` estimate at each of its `times`. Its `deadline` is the last time up
to which the user's target holds, or None without a target. Its `renewed` inputs are drawn anew at each step.
"""

import functools

from tailprob import plot
from tailprob.design.life.service_life import Lifetime
from tailprob.report import findings, plain_words
from tailprob.report.figures import image_url
from tailprob.report.question import question_section
from tailprob.report.section import MOST_ROWS, Figure, ReportSection, non_empty

_CURVES = (
    "The annual probability is that of failing in one unit of time, for a structure that has stood until then. "
    "The cumulative one is that of failing at any step so far."
)


def life_sections(life: Lifetime, summary: str) -> list[ReportSection]:
    """Return the sections for a service life. `summary` is a sentence to lead the answer with, or is empty."""
    question = question_section(life.result.problem, varied=[life.name or ""])
    ends = (
        f"The annual probability is {life.annual[0].short_text()} at time {life.times[0]:g}, "
        f"and {life.annual[-1].short_text()} at {life.times[-1]:g}. "
        f"Over the whole span it is {life.cumulative[-1].short_text()}. In brackets are the 95% intervals."
    )
    deadline = "" if life.deadline is None else life.deadline.sentence()
    draw = functools.partial(plot.lifetime, life)
    answer = ReportSection(
        "The answer",
        leads=non_empty(summary, deadline, ends),
        verdict=plain_words.VERDICTS[life.status],
        status=life.status.value,
        warnings=life.warnings,
        text=[_CURVES],
        tables=[life.table(MOST_ROWS // 2)],
        figures=[
            Figure("The probabilities, with their 95% bands", image_url(draw)),
            Figure("The reliability indices", image_url(functools.partial(draw, index=True))),
        ],
    )
    method = findings.method_section(life.result, life)
    return [question.with_paragraph(_time_question(life)), answer, findings.posterior_section(life.result), method]


def _time_question(life: Lifetime) -> str:
    """Return the paragraph that names the span of time, any survival so far, and the inputs that are renewed."""
    question = f"How does that change from time {life.times[0]:g} to {life.times[-1]:g}"
    if life.survived:
        question += f", given that it has stood up to {life.survived:g}"
    if not life.renewed:
        return f"{question}? Every input lasts."
    verb = "are" if len(life.renewed) > 1 else "is"
    return f"{question}? {', '.join(life.renewed)} {verb} drawn anew at each step, and the other inputs last."
