"""The excursion that a study's section describes."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tailprob.basics import checks
from tailprob.basics.formula import Formula, names_in
from tailprob.errors import InputError
from tailprob.inputs.joint import Inputs
from tailprob.models.fingerprint import fingerprint
from tailprob.models.functions.formula import formula_for
from tailprob.problems.dynamics.excursion import Excursion
from tailprob.study.python_models import load_function
from tailprob.study.schema import ExcursionSection, exactly_one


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


def excursion_from(section: ExcursionSection, inputs: Inputs, folder: Path) -> Excursion:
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
    options = section.model_dump(exclude={"rhs", "python", "states", "observe", "noise"})
    options["noise"] = _noise(section.noise, states, inputs, folder)
    levels = [_level(end) for end in (section.level if isinstance(section.level, list) else [section.level])]
    options["level"] = levels if isinstance(section.level, list) else levels[0]
    correlation: dict[str, Any] = {"correlation": inputs.correlation, "correlation_kind": inputs.correlation_kind}
    return Excursion(
        rhs, initial, observe=observe, parameters=parameters, copulas=inputs.copulas, **correlation, **options
    )


@dataclass(frozen=True)
class _OfTime:
    formula: Formula

    def __call__(self, t: Any) -> Any:
        return self.formula(t=t)

    def fingerprint(self) -> str:
        return fingerprint(self.formula)


def _level(given: float | str) -> float | _OfTime:
    return _OfTime(Formula(given, ["t"])) if isinstance(given, str) else given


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


@dataclass(frozen=True)
class _Noise:
    """A row of formulas for each state. Unless one `reads_state`, x is left alone, so that the noise is seen not to."""

    rows: tuple[tuple[Formula, ...], ...]
    states: tuple[str, ...]
    reads_state: bool

    def __call__(self, t: Any, x: Any, /, **parameters: Any) -> list[list[Any]]:
        values = {"t": t, **(dict(zip(self.states, x)) if self.reads_state else {}), **parameters}
        return [[formula(**values) for formula in row] for row in self.rows]


def _noise(given: Any, states: tuple[str, ...], inputs: Inputs, folder: Path) -> Any:
    if given is None or isinstance(given, str):
        return given and load_function(folder, given)
    for state in given:
        checks.one_of("state in excursion.noise", state, states)
    if not given or not all(isinstance(column, int) for column in inputs.columns.values()):
        raise InputError("excursion.noise names one state or more, and then no input may have a size.")
    if len(widths := {len(own) if isinstance(own, list) else -1 for own in given.values()}) > 1 or 0 in widths:
        raise InputError(
            "In excursion.noise, give each state one value, for a Wiener process of its own; or give all of them "
            "lists of one length, with a value for each process."
        )
    if (width := widths.pop()) < 0:
        given, width = (
            {name: [own if name == other else 0 for other in given] for name, own in given.items()},
            len(given),
        )
    texts = [list(map(str, given.get(state, [0] * width))) for state in states]
    names = ["t", *inputs.marginals]
    rows = tuple(tuple(Formula(text, names) for text in row) for row in texts)
    return _Noise(rows, states, any(names_in(text) & set(states) for row in texts for text in row))
