"""The problem that a study's sections describe.

In every function, `folder` is the study's, which file names are relative to. `constants` holds values that replace
those of the study's own constants.

A `study` is the parsed TOML file, with its sections as attributes. Evidence is what has been observed of the real
system, and the problem is made conditional on it. An excursion is a problem in which a dynamical system must not pass a
level. A coarse model is a cheaper, rougher version of the model, and an offline model is one whose calls are handed out
to be run elsewhere.
"""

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

# The keys of [model] that go with each kind of model.
_KEYS_OF = {
    "formula": {"gradient", "block", "cheap"},
    "python": {"gradient", "vectorized", "block", "cheap"},
    "command": {"templates", "output", "outputs", "pattern", "json_key", "fails_on", "matches", "timeout", "retries"},
    "offline": {"outputs", "inputs"},
}


def problem_from(study: StudyFile, folder: Path, constants: Mapping[str, float]) -> Problem:
    """Return the study's problem, conditional on its evidence.

    A changed constant may alter the inputs' distributions, so the problem must then be built again from the study. The
    functions for that are attached to it: `with_parameters`, and for an excursion also `with_constants`.
    """
    problem = _problem(study, folder, constants)

    def with_parameters(numbers: Mapping[str, float]) -> Problem:
        """Return the problem without its evidence, and with these names as constant inputs."""
        define = {name: text for name, text in study.define.items() if name not in numbers}
        update = {"define": define, "inputs": {**_entries(study, folder), **numbers}, "evidence": []}
        return problem_from(study.model_copy(update=update), folder, constants)

    problem.with_parameters = with_parameters
    if isinstance(problem, Excursion):
        problem.with_constants = lambda changed: problem_from(study, folder, {**constants, **changed})
    return problem.given(*evidence_from(study.evidence, folder)) if study.evidence else problem


def _entries(study: StudyFile, folder: Path) -> Mapping[str, Any]:
    """Return each input's table of keys by its name, from the [inputs] section or the CSV file that it names."""
    return read_inputs(folder / study.inputs) if isinstance(study.inputs, str) else study.inputs


def _problem(study: StudyFile, folder: Path, constants: Mapping[str, float]) -> Problem:
    """Return the study's problem without its evidence."""
    if study.limit_states is None or study.excursion is not None:
        exactly_one(study, "A study without [limit_states]", "model", "excursion")
    entries = _entries(study, folder)
    constants = {name: checks.finite_number(f"The constant {name}", value) for name, value in constants.items()}
    if study.excursion is not None:
        # These two are keys of the excursion, unless an input has the same name.
        excursion_keys = constants.keys() & ({"level", "horizon"} - entries.keys())
        changes = {name: constants.pop(name) for name in excursion_keys}
        study = study.model_copy(update={"excursion": study.excursion.model_copy(update=changes)})
    define = {name: constants.get(name, text) for name, text in study.define.items()}
    build = StudyInputs(study, entries, Definitions(define), folder)
    settable = [name for name, spec in build.fixed.items() if isinstance(spec, Constant)]
    settable += [name for name, text in study.define.items() if number_in(str(text)) is not None]
    for name in constants:
        _check_settable(name, settable, [*entries, *define])
    inputs = build({name: value for name, value in constants.items() if name not in define})
    if study.excursion is None:
        problem = _with_model(study, inputs, define, folder)
    else:
        misplaced = study.model_fields_set & {"define", "limit_states", "system", "coarse", "evidence"}
        if misplaced:
            raise InputError(f"[{min(misplaced)}] cannot be used with [excursion].")
        problem = excursion_from(study.excursion, inputs, folder)
    problem.inputs.units = inputs.units
    problem.inputs.notes = inputs.notes
    problem.period = None if study.period is None else parse_period(study.period)
    return problem


def _check_settable(name: str, settable: list[str], all_names: Collection[str]) -> None:
    """Raise unless `name` is one of the `settable` constants. `all_names` has every input and definition."""
    if name not in settable:
        kind = "is not a constant" if name in all_names else "is not in the study"
        hint = checks.suggestion(name, settable) if settable else "The study has no constants."
        raise InputError(f"{name!r} cannot be set: it {kind}. {hint}")


def _with_model(study: StudyFile, inputs: Inputs, define: Mapping[str, Any], folder: Path) -> Problem:
    """Return the problem of a study with a [model] or [limit_states], and with any [coarse] model.

    `inputs` is the joint distribution of the study's inputs. `define` holds the [define] section's formulas and numbers
    by name, with any replaced constants in place.
    """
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
        **section.model_dump(include={"vectorized", "on_error", "block", "cheap"}),
    )
    coarse = study.coarse
    if coarse is not None:
        misplaced = coarse.model_fields_set & {"offline", "gradient", "on_error", "cheap"}
        if misplaced:
            raise InputError(
                f"coarse.{min(misplaced)} has no meaning: a coarse model runs here, and its failed calls stop nothing."
            )
        spec = _model(coarse, folder, is_needed=True, title="coarse")
        problem._add_coarse(spec, coarse.cost, vectorized=coarse.vectorized, block=coarse.block)
    return problem.offline() if section.offline else problem


def _model(section: ModelSection, folder: Path, *, is_needed: bool, title: str = "model") -> ModelSpec:
    """Return the model of the section called `title`: a formula, a function, a command or an offline model.

    It is None for an empty section unless a model `is_needed`, since limit states may use the inputs alone.
    """
    if not is_needed and section.model_fields_set <= {"on_error", "cheap"}:
        return None
    is_only_offline = section.offline and section.command is None
    kind = "offline" if is_only_offline else exactly_one(section, f"[{title}]", "formula", "python", "command")
    misplaced = section.model_fields_set - _KEYS_OF[kind] - {kind, "on_error", "offline", "cost"}
    if misplaced:
        raise InputError(
            f"{title}.{min(misplaced)} has no meaning for {'an' if is_only_offline else 'a'} {kind} model."
        )
    if is_only_offline:
        return Offline(**section.model_dump(include=_KEYS_OF[kind], exclude_none=True))
    if section.command is not None:
        return Command(section.command, folder=folder, **section.model_dump(include=_KEYS_OF["command"]))
    return section.formula if section.python is None else load_function(folder, section.python)
