"""The problem that a study's sections describe."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from tailprob.basics import checks
from tailprob.basics.periods import parse_period
from tailprob.errors import InputError
from tailprob.inputs.blocks import Constant
from tailprob.inputs.joint import Inputs
from tailprob.models.commands.command import Command
from tailprob.models.functions.definitions import Definitions, number_in
from tailprob.models.offline import Offline
from tailprob.problems.assembly import ModelSpec
from tailprob.problems.dynamics.excursion import Excursion
from tailprob.problems.problem import Problem
from tailprob.study.evidence import evidence_from
from tailprob.study.excursions import excursion_from
from tailprob.study.input_tables import read_inputs
from tailprob.study.inputs import StudyInputs
from tailprob.study.python_models import formula_or_function, load_function
from tailprob.study.schema import ModelSection, StudyFile, exactly_one

_KEYS_OF = {
    "formula": {"gradient", "block"},
    "python": {"gradient", "vectorized", "block"},
    "command": {"templates", "output", "outputs", "pattern", "json_key", "fails_on", "matches", "timeout", "retries"},
    "offline": {"outputs", "inputs"},
}


def problem_from(study: StudyFile, folder: Path, constants: Mapping[str, float]) -> Problem:
    """It can be made again with other constants, since those may reach the inputs' distributions."""
    problem = _problem(study, folder, constants)

    def with_parameters(numbers: Mapping[str, float]) -> Problem:
        define = {name: text for name, text in study.define.items() if name not in numbers}
        update = {"define": define, "inputs": {**_entries(study, folder), **numbers}, "evidence": []}
        return problem_from(study.model_copy(update=update), folder, constants)

    problem.with_parameters = with_parameters
    if isinstance(problem, Excursion):
        problem.with_constants = lambda changed: problem_from(study, folder, {**constants, **changed})
    return problem.given(*evidence_from(study.evidence, folder)) if study.evidence else problem


def _entries(study: StudyFile, folder: Path) -> Mapping[str, Any]:
    return read_inputs(folder / study.inputs) if isinstance(study.inputs, str) else study.inputs


def _problem(study: StudyFile, folder: Path, constants: Mapping[str, float]) -> Problem:
    if study.limit_states is None or study.excursion is not None:
        exactly_one(study, "A study without [limit_states]", "model", "excursion")
    entries = _entries(study, folder)
    constants = {name: checks.finite_number(f"The constant {name}", value) for name, value in constants.items()}
    if study.excursion is not None:
        own = {name: constants.pop(name) for name in constants.keys() & {"level", "horizon"} - entries.keys()}
        study = study.model_copy(update={"excursion": study.excursion.model_copy(update=own)})
    define = {name: constants.get(name, text) for name, text in study.define.items()}
    build = StudyInputs(study, entries, Definitions(define), folder)
    known = [name for name, spec in build.fixed.items() if isinstance(spec, Constant)]
    known += [name for name, text in study.define.items() if number_in(str(text)) is not None]
    for name in constants:
        _check_settable(name, known, [*entries, *define])
    inputs = build({name: value for name, value in constants.items() if name not in define})
    if study.excursion is None:
        problem = _with_model(study, inputs, define, folder)
    else:
        for section in sorted(study.model_fields_set & {"define", "limit_states", "system", "coarse", "evidence"}):
            raise InputError(f"[{section}] cannot be used with [excursion].")
        problem = excursion_from(study.excursion, inputs, folder)
    problem.inputs.units, problem.inputs.notes = inputs.units, inputs.notes
    problem.period = None if study.period is None else parse_period(study.period)
    return problem


def _check_settable(name: str, known: list[str], others: Collection[str]) -> None:
    if name not in known:
        kind = "is not a constant" if name in others else "is not in the study"
        hint = checks.suggestion(name, known) if known else "The study has no constants."
        raise InputError(f"{name!r} cannot be set: it {kind}. {hint}")


def _with_model(study: StudyFile, inputs: Inputs, define: Mapping[str, Any], folder: Path) -> Problem:
    section = study.model or ModelSection()
    gradient: Any = section.gradient
    if gradient not in (None, "jax"):
        gradient = load_function(folder, gradient)
    entries = study.limit_states or {}
    modes = {name: formula_or_function(f"The limit state {name!r}", entries[name], folder) for name in entries}
    problem = Problem(
        _model(section, folder, is_needed=study.limit_states is None),
        inputs,
        gradient=gradient,
        limit_states=None if study.limit_states is None else modes,
        fails=study.system.fails,
        define=define,
        **section.model_dump(include={"vectorized", "on_error", "block"}),
    )
    if (coarse := study.coarse) is not None:
        for key in sorted(coarse.model_fields_set & {"offline", "gradient", "on_error"}):
            raise InputError(
                f"coarse.{key} has no meaning: a coarse model runs here, and its failed calls stop nothing."
            )
        spec = _model(coarse, folder, is_needed=True, title="coarse")
        problem._add_coarse(spec, coarse.cost, vectorized=coarse.vectorized, block=coarse.block)
    return problem.offline() if section.offline else problem


def _model(section: ModelSection, folder: Path, *, is_needed: bool, title: str = "model") -> ModelSpec:
    if not is_needed and section.model_fields_set <= {"on_error"}:
        return None
    is_bare = section.offline and section.command is None
    kind = "offline" if is_bare else exactly_one(section, f"[{title}]", "formula", "python", "command")
    for key in section.model_fields_set - _KEYS_OF[kind] - {kind, "on_error", "offline", "cost"}:
        raise InputError(f"{title}.{key} has no meaning for {'an' if is_bare else 'a'} {kind} model.")
    if is_bare:
        return Offline(**section.model_dump(include=_KEYS_OF[kind], exclude_none=True))
    if section.command is not None:
        return Command(section.command, folder=folder, **section.model_dump(include=_KEYS_OF["command"]))
    return section.formula if section.python is None else load_function(folder, section.python)
