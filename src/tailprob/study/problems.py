"""The problem that a study's sections describe."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tailprob import checks
from tailprob.errors import InputError
from tailprob.files.matrices import read_labelled_matrix
from tailprob.inputs.covariance import correlation_matrix, correlation_pairs
from tailprob.inputs.joint import Inputs
from tailprob.models.command import Command
from tailprob.models.fingerprint import fingerprint
from tailprob.models.formula import Formula, formula_for
from tailprob.problems.excursion import Excursion
from tailprob.problems.problem import Problem
from tailprob.study.distributions import input_from, read_inputs
from tailprob.study.python_models import load_function
from tailprob.study.schema import CorrelationSection, ExcursionSection, ModelSection, StudyFile, exactly_one

_KEYS_OF = {
    "formula": {"gradient"},
    "python": {"gradient", "vectorized"},
    "command": {"templates", "output", "pattern", "json_key", "timeout", "retries"},
}


def problem_from(study: StudyFile, folder: Path) -> Problem:
    exactly_one(study, "A study", "model", "excursion")
    if isinstance(study.inputs, str):
        marginals = read_inputs(folder / study.inputs)
    else:
        marginals = {name: input_from(name, entry) for name, entry in study.inputs.items()}
    inputs = Inputs(marginals)
    if study.correlation is not None:
        kind: Any = study.correlation.kind.lower()
        inputs = Inputs(marginals, _pairs(study.correlation, inputs, folder), correlation_kind=kind)
    if study.model is not None:
        return _limit_state(study.model, inputs, folder)
    assert study.excursion is not None
    return _excursion(study.excursion, inputs, folder)


def _pairs(section: CorrelationSection, inputs: Inputs, folder: Path) -> Any:
    form = exactly_one(section, "[correlation]", "pairs", "matrix", "file")
    labels = list(inputs.u_labels)
    matrix: Any = section.matrix
    if form == "file":
        by_lower = {label.lower(): label for label in labels}
        labels, matrix = read_labelled_matrix(
            folder / str(section.file), lambda cell: cell if cell in by_lower.values() else by_lower.get(cell.lower())
        )
    if matrix is not None:
        return correlation_pairs(correlation_matrix("The correlation matrix", matrix, labels), labels)
    pairs: dict[tuple[Any, Any], Any] = {}
    for entry in section.pairs or ():
        if len(entry) != 3 or pairs.setdefault((entry[0], entry[1]), entry[2]) != entry[2]:
            raise InputError(f'Each of the pairs is ["name", "name", correlation], and is given once; not {entry}.')
    return pairs


def _limit_state(section: ModelSection, inputs: Inputs, folder: Path) -> Problem:
    kind = exactly_one(section, "[model]", *_KEYS_OF)
    for key in section.model_fields_set - _KEYS_OF[kind] - {kind, "on_error"}:
        raise InputError(f"model.{key} has no meaning for a {kind} model.")
    model: Any
    if section.formula is not None:
        model = formula_for(section.formula, inputs)
    elif section.python is not None:
        model = load_function(folder, section.python)
    else:
        model = Command(section.command or (), folder=folder, **section.model_dump(include=_KEYS_OF["command"]))
    gradient: Any = section.gradient
    if gradient not in (None, "jax"):
        gradient = load_function(folder, gradient)
    return Problem(model, inputs, gradient=gradient, vectorized=section.vectorized, on_error=section.on_error)


@dataclass(frozen=True)
class _OfState:
    """Formulas in t, the states and the parameters, as a function of the state vector."""

    formulas: tuple[Formula, ...]
    states: tuple[str, ...]

    def __call__(self, t: Any, x: Any, /, **parameters: Any) -> list[Any]:
        values = {"t": t, **dict(zip(self.states, x)), **parameters}
        return [formula(**values) + 0 * x[0] for formula in self.formulas]

    def fingerprint(self) -> str:
        return fingerprint(self.states, self.formulas)


def _excursion(section: ExcursionSection, inputs: Inputs, folder: Path) -> Excursion:
    exactly_one(section, "[excursion]", "rhs", "python")
    if (section.states is None) != (section.python is None):
        raise InputError("excursion.states goes with excursion.python: it lists the inputs that make up x, in order.")
    states, marginals = tuple(section.rhs or section.states or ()), inputs.marginals
    for state in states:
        checks.one_of("input for the start of a state", state, marginals)
    columns = {name: column for name, column in inputs.columns.items() if name in states}
    if section.rhs is not None:
        if not all(isinstance(column, int) for column in inputs.columns.values()) or "t" in marginals:
            raise InputError("With formulas in excursion.rhs, no input may have a size or be named t.")
        rhs: Any = _OfState(tuple(Formula(text, ["t", *marginals]) for text in section.rhs.values()), states)
    else:
        rhs = load_function(folder, str(section.python))
    widths = {name: np.size(np.arange(inputs.size)[column]) for name, column in columns.items()}
    observe = _Observed(formula_for(section.observe, inputs, states), {name: widths[name] for name in states}, columns)
    initial = {name: marginals[name] for name in states}
    parameters = {name: spec for name, spec in marginals.items() if name not in states}
    options = section.model_dump(exclude={"rhs", "python", "states", "observe"})
    correlation: dict[str, Any] = {"correlation": inputs.correlation, "correlation_kind": inputs.correlation_kind}
    return Excursion(rhs, initial, observe=observe, parameters=parameters, **correlation, **options)


@dataclass(frozen=True)
class _Observed:
    formula: Formula
    widths: Mapping[str, int]
    columns: Mapping[str, int | slice]

    def __call__(self, x: Any) -> Any:
        ends = np.cumsum(list(self.widths.values()))
        values = {
            name: x[end - 1] if isinstance(self.columns[name], int) else x[end - width : end].T
            for (name, width), end in zip(self.widths.items(), ends)
        }
        return self.formula(**values)

    def fingerprint(self) -> str:
        return fingerprint(self.formula)
