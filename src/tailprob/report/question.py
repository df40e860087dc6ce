"""The first section of a report, which says what was asked: what counts as failure, and what is random.

A `problem` is a model with its random inputs. A *mode* is one of its limit states, and its `gate` says which modes
must fail together. An `Excursion` is a dynamical system that fails when its observed value passes a level. A *coarse
model* is a cheaper version of the model, and *evidence* is what was observed of the structure.
"""

from collections.abc import Collection, Mapping

from tailprob.basics.text_tables import TextTable
from tailprob.grid.base import Grid
from tailprob.problems.dynamics.excursion import Excursion
from tailprob.problems.problem import Problem
from tailprob.problems.unions.events import EventUnion
from tailprob.problems.unions.halfspaces import HalfSpaces
from tailprob.report.grid_question import grid_question_section
from tailprob.report.section import MOST_ROWS, ReportSection, non_empty
from tailprob.report.tables import dependence_table, input_table

_TITLE = "The question"


def question_section(problem: Problem | EventUnion | None, varied: Collection[str] = ()) -> ReportSection:
    """Return the section that describes a problem. It is empty for a union of events, and for no problem.

    `varied` names the parameters that a sweep or a search varies. Their values in the problem are not shown.
    """
    if isinstance(problem, Grid):
        return grid_question_section(problem, is_scaled=bool(varied))
    if not isinstance(problem, Problem):
        return ReportSection(_TITLE)
    paragraph = _question_text(problem)
    if problem.period:
        length, unit = problem.period
        paragraph += f" The probability is for a period of {length:g} {unit}."
    parameters = [[name, "varied" if name in varied else f"{value:g}"] for name, value in problem.parameters.items()]
    tables = [
        *_formula_tables(problem),
        TextTable("Evidence", ["what is known"], [[str(piece)] for piece in problem.evidence[:MOST_ROWS]]),
        input_table(problem.inputs, MOST_ROWS, varied=varied),
        dependence_table(problem.inputs, MOST_ROWS),
        TextTable("Parameters", ["parameter", "value"], parameters),
    ]
    return ReportSection(_TITLE, text=[paragraph], tables=tables)


def _question_text(problem: Problem) -> str:
    """Return the sentences that ask how likely failure is, and say what counts as failure."""
    if isinstance(problem, Excursion):
        return _excursion_question(problem)
    if isinstance(problem, HalfSpaces):
        return "How likely is it that any of the linear limits on these normal inputs is passed?"
    question = "How likely is failure, given the evidence?" if problem.evidence else "How likely is failure?"
    convention = "A limit state fails where it is 0 or less."
    return " ".join(non_empty(question, convention, _system_rule(problem), _model_text(problem)))


def _excursion_question(problem: Excursion) -> str:
    """Return the question of whether a dynamical system passes its levels."""
    passages = []
    # A barrier is passed when sign * value >= height, so the sign is -1 for a lower level.
    for sign, height in problem.barriers:
        verb = "rises above" if sign > 0 else "falls under"
        passages.append(f"{verb} {sign * height:g}")
    text = f"How likely is it that the observed value {' or '.join(passages)} at some time up to {problem.horizon:g}?"
    if problem.equation is not None:
        text += " The equation is driven by white noise, and time is continuous."
    return text


def _system_rule(problem: Problem) -> str:
    """Return the sentence on which modes must fail for the system to fail. It is empty for a single limit state."""
    if problem.only_mode is not None:
        return f"Only the mode {problem.only_mode} counts."
    # A gate without parts is over all the modes, and `needed` is None if all its parts must fail.
    if problem.gate.parts or problem.gate.needed is None:
        return f"The system fails when these modes do: {problem.gate.describe()}."
    if len(problem.known_modes or ()) == 1:
        return ""
    return "Any one that fails is a failure."


def _model_text(problem: Problem) -> str:
    """Return the sentences that name the model, its cheapness and any coarse model. A model of formulas needs none."""
    text = ""
    model_name = problem.model.describe()
    if model_name:
        what_it_gives = "outputs" if problem.limit_states else "limit states"
        text = f"The {what_it_gives} come from {model_name}."
    if problem.is_declared_cheap:
        text += " The model was declared cheap."
    coarse_model = problem.coarse_model
    if coarse_model:
        name = coarse_model.describe() or "a formula"
        text += f" A coarse model, {name}, says where to look, at {problem.coarse_cost:g} of a call each time."
    return text


def _formula_tables(problem: Problem) -> list[TextTable]:
    """Return the table of the limit states, and that of the named formulas that they use."""
    model_formulas = dict(problem.model.formulas)
    if problem.limit_states:
        # The model's formulas are then outputs, which the limit states use like definitions.
        modes: Mapping[str, object] = problem.limit_states.modes
        definitions = {**model_formulas, **problem.definitions}
    else:
        modes = model_formulas
        definitions = dict(problem.definitions)
    mode_rows = [
        [name or "g", mode if isinstance(mode, str) else f"the Python function {getattr(mode, '__name__', '')}"]
        for name, mode in modes.items()
    ]
    definition_rows = [[name or "g", formula] for name, formula in definitions.items()]
    return [
        TextTable("Limit states", ["mode", "margin"], mode_rows[:MOST_ROWS]),
        TextTable("Definitions", ["name", "formula"], definition_rows[:MOST_ROWS]),
    ]
