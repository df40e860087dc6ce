"""What was asked: what counts as failure, and what is random."""

from collections.abc import Collection

from tailprob.basics.text_tables import TextTable
from tailprob.grid.base import Grid
from tailprob.problems.dynamics.excursion import Excursion
from tailprob.problems.problem import Problem
from tailprob.problems.unions.events import EventUnion
from tailprob.problems.unions.halfspaces import HalfSpaces
from tailprob.report import grids
from tailprob.report.section import MOST_ROWS, ReportSection
from tailprob.report.tables import dependence_table, input_table

TITLE = "The question"


def question(problem: Problem | EventUnion | None, varied: Collection[str] = ()) -> ReportSection:
    """`varied` are the parameters whose values are the answer's, and not the problem's."""
    if isinstance(problem, Grid):
        return grids.question(problem, is_scaled=bool(varied))
    if not isinstance(problem, Problem):
        return ReportSection(TITLE)
    period = ["The probability is for a period of {:g} {}.".format(*problem.period)] if problem.period else []
    parameters = [[name, "varied" if name in varied else f"{x:g}"] for name, x in problem.parameters.items()]
    tables = [
        *_formula_tables(problem),
        TextTable("Evidence", ["what is known"], [[str(piece)] for piece in problem.evidence[:MOST_ROWS]]),
        input_table(problem.inputs, MOST_ROWS, varied=varied),
        dependence_table(problem.inputs, MOST_ROWS),
        TextTable("Parameters", ["parameter", "value"], parameters),
    ]
    return ReportSection(TITLE, text=[" ".join([_event(problem), *period])], tables=tables)


def _event(problem: Problem) -> str:
    if isinstance(problem, Excursion):
        sides = (f"{'rises above' if sign > 0 else 'falls under'} {sign * level:g}" for sign, level in problem.barriers)
        noise = " The equation is driven by white noise, and time is continuous." * (problem.equation is not None)
        when = f"at some time up to {problem.horizon:g}"
        return f"How likely is it that the observed value {' or '.join(sides)} {when}?{noise}"
    if isinstance(problem, HalfSpaces):
        return "How likely is it that any of the linear limits on these normal inputs is passed?"
    if problem.only_mode is not None:
        rule = f"Only the mode {problem.only_mode} counts."
    elif problem.gate.parts or problem.gate.needed is None:
        rule = f"The system fails when these modes do: {problem.gate.describe()}."
    else:
        rule = "Any one that fails is a failure." * (len(problem.known_modes or ()) != 1)
    model = problem.model.describe()
    source = f"The {'outputs' if problem.limit_states else 'limit states'} come from {model}." if model else ""
    if coarse := problem.coarse_model:
        name = coarse.describe() or "a formula"
        source += f" A coarse model, {name}, says where to look, at {problem.coarse_cost:g} of a call each time."
    asked = f"How likely is failure{', given the evidence' * bool(problem.evidence)}?"
    return " ".join(filter(None, [asked, "A limit state fails where it is 0 or less.", rule, source]))


def _formula_tables(problem: Problem) -> list[TextTable]:
    own, states = dict(problem.model.formulas), problem.limit_states
    modes = {
        name: mode if isinstance(mode, str) else f"the Python function {getattr(mode, '__name__', '')}"
        for name, mode in (states.modes if states else own).items()
    }
    defined = {**(own if states else {}), **problem.definitions}
    return [
        TextTable(title, header, [[name or "g", text] for name, text in formulas.items()][:MOST_ROWS])
        for title, header, formulas in (
            ("Limit states", ["mode", "margin"], modes),
            ("Definitions", ["name", "formula"], defined),
        )
    ]
