"""All of a study's inputs, with their correlations and copulas.

An entry is one input's table of keys, or a bare number for a constant. A parameter in it may be a formula. A formula of
constants is computed once, and one that uses random inputs, its parents, makes the input conditional on them.

A study is a TOML file that describes a problem, and a `section` is one of its tables. Definitions are the named
formulas of its [define] section. `name` is an input's name, and file names are relative to the study's `folder`. A
field is an input that varies in space, and its entry has the key `points`.
"""

import graphlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from tailprob.basics import checks
from tailprob.basics.formula import names_in
from tailprob.errors import InputError
from tailprob.files.matrices import read_labelled_matrix
from tailprob.inputs.blocks import Conditional, Constant
from tailprob.inputs.copulas import Copula
from tailprob.inputs.covariance import correlation_matrix, correlation_pairs
from tailprob.inputs.field_arguments import AXES
from tailprob.inputs.joint import FixedInputs, Inputs
from tailprob.models.functions.definitions import Definitions, formula_over
from tailprob.study.distributions import REMARKS, TEXT_KEYS, key_of, law_from
from tailprob.study.in_space import InSpace
from tailprob.study.schema import CopulaSection, CorrelationSection, StudyFile, exactly_one

# The most elements in a vector input, which keeps a slip of the pen from filling the memory.
MAX_SIZE = 1_000_000


class StudyInputs:
    """A study's inputs, as a function of the values of its constants.

    Parameters
    ----------
    study : StudyFile
        The study, for its correlations and copulas.
    entries : mapping
        Each input's entry, by its name.
    definitions : Definitions
        The named formulas of the [define] section.
    folder : Path
        The folder that file names are relative to.

    Attributes
    ----------
    fixed : dict
        The inputs that have no formulas, by name. They are built only once.
    """

    def __init__(self, study: StudyFile, entries: Mapping[str, Any], definitions: Definitions, folder: Path) -> None:
        self._study = study
        self._definitions = definitions
        self._folder = folder
        self._entries = {name: _spelt(entry) for name, entry in entries.items()}
        free_axes = set(AXES) - {*entries, *definitions.texts}  # a name that the study defines keeps its meaning
        for name, entry in self._entries.items():
            if "points" in entry:
                _mark_spatial_formulas(name, entry, free_axes)
        # The names that each input's formulas use, directly or through definitions.
        self._uses = {name: definitions.reach(_names_used(name, entry)) for name, entry in self._entries.items()}
        self.fixed = {name: input_from(name, entry, folder) for name, entry in entries.items() if not self._uses[name]}
        self._copulas = [_copula(section, folder) for section in study.copulas]
        self._pairs: Any = None

    def __call__(self, constants: Mapping[str, float]) -> Inputs:
        """Return the inputs, with these `constants` in place of the study's values.

        The first call also reads the study's correlations, and keeps them for later calls.
        """
        specs = self.fixed | {name: Constant(value) for name, value in constants.items()}
        for name in self._order():
            if name not in specs:
                specs[name] = self._by_formulas(name, specs)
        marginals = {name: specs[name] for name in self._entries}
        kind = "pearson"
        section = self._study.correlation
        if section is not None:
            kind = section.kind.lower()
            if not self._pairs:
                self._pairs = _pairs(section, Inputs(marginals), self._folder)
        has_noise = self._study.excursion is not None and self._study.excursion.noise is not None
        build = FixedInputs if has_noise else Inputs
        inputs = build(marginals, self._pairs, correlation_kind=kind, copulas=self._copulas)  # type: ignore[arg-type]
        inputs.units = self._remarks("unit")
        inputs.notes = self._remarks("note")
        inputs.sources = {
            name for uses in self._uses.values() for name in uses if isinstance(specs.get(name), Constant)
        }
        inputs.rebuild = lambda changed: self({**constants, **changed})
        return inputs

    def _remarks(self, key: str) -> dict[str, str]:
        """Return the text under `key`, which is "unit" or "note", by the name of each input that has any."""
        return {name: str(entry[key]) for name, entry in self._entries.items() if entry.get(key, "") != ""}

    def _order(self) -> list[str]:
        """Return the inputs' names with each after those that its formulas use, or raise for a cycle."""
        try:
            graph = {name: sorted(uses & self._entries.keys()) for name, uses in self._uses.items()}
            return list(graphlib.TopologicalSorter(graph).static_order())
        except graphlib.CycleError as error:
            raise InputError(f"The inputs form a cycle: {' uses '.join(reversed(error.args[1]))}.") from None

    def _by_formulas(self, name: str, specs: Mapping[str, Any]) -> Any:
        """Return the input `name`, whose entry has formulas. `specs` holds the inputs that are built already."""
        entry = self._entries[name]
        used = [other for other in self._entries if other in self._uses[name]]
        constants = {other: specs[other].value for other in used if isinstance(specs[other], Constant)}
        parents = [other for other in used if other not in constants]
        try:
            parameters = _LawParameters(entry, self._definitions, constants, parents, list(self._entries), self._folder)
            if parents and ("size" in entry or any(isinstance(specs[other], list) for other in parents)):
                raise InputError("a conditional input and those that it depends on are scalars, with no size.")
        except InputError as error:
            raise InputError(f"Input {name}: {error}") from None
        if not parents:
            return input_from(name, parameters.entry({}), self._folder)
        conditional = Conditional(parameters)
        conditional.given_as = ", ".join(
            str(value) if key == "distribution" else f"{key} {value}"
            for key, value in entry.items()
            if key not in REMARKS
        )
        return conditional


class _LawParameters:
    """An entry with formulas, which gives a distribution when it is called with its parents' values.

    Parameters
    ----------
    entry : mapping
        The input's table of keys.
    definitions : Definitions
        The study's named formulas.
    constants : mapping of str to float
        The values of the constants that the formulas use.
    parents : list of str
        The random inputs that they use.
    names : list of str
        The names of all the study's inputs.
    folder : Path
        The folder that file names are relative to.
    """

    def __init__(
        self,
        entry: Mapping[str, Any],
        definitions: Definitions,
        constants: Mapping[str, float],
        parents: list[str],
        names: list[str],
        folder: Path,
    ) -> None:
        self._entry = entry
        self._constants = constants
        self._folder = folder
        # A length of 0 declares a name as a scalar.
        self._derived = definitions.compiled(_names_used("", entry), dict.fromkeys(names, 0))
        lengths = dict.fromkeys(definitions.texts, 0) | dict(self._derived.lengths)
        self._formulas = {key: formula_over(text, lengths) for key, text in _formulas(entry).items()}
        self.parents = tuple(parents)

    def entry(self, parents: Mapping[str, Any]) -> dict[str, Any]:
        """Return the entry with its formulas computed, given the values of the `parents` by name."""
        with np.errstate(all="ignore"):
            # The empty name is the marker that `_names_used` adds for any formula.
            values = self._derived({**parents, **self._constants, "": 0.0})
            results = {key: formula.evaluate(values) for key, formula in self._formulas.items()}
        numbers = {key: result if np.ndim(result) else float(result) for key, result in results.items()}
        spatial = {key: InSpace(value.text, values) for key, value in self._entry.items() if isinstance(value, InSpace)}
        return {**self._entry, **spatial, **numbers}

    def __call__(self, /, **parents: Any) -> Any:
        return law_from({key: value for key, value in self.entry(parents).items() if key not in REMARKS}, self._folder)


def input_from(name: str, entry: Any, folder: Path = Path()) -> Any:
    """Return the input of an entry without formulas: a distribution, a constant, a field, or a list for `size`."""
    try:
        keys = {key: value for key, value in _spelt(entry).items() if key not in REMARKS}
        if "data" in keys:
            keys["unit"] = _spelt(entry).get("unit", "")  # the data's header must agree with it
        if keys.keys() == {"value"}:
            keys["distribution"] = "constant"
        size = keys.pop("size", None)
        if size is not None and checks.whole_number("size", size) > MAX_SIZE:
            raise InputError(f"size may be at most {MAX_SIZE:,}.")
        if not isinstance(entry, Mapping):
            checks.finite_number("An input that is no table of keys", entry)
        law = law_from(keys, folder)
    except InputError as error:
        raise InputError(f"Input {name}: {error}") from None
    return law if size is None else [law] * int(size)


def _spelt(entry: Any) -> dict[str, Any]:
    """Return an entry with its keys in their standard spelling. A bare number becomes the key `value`."""
    return {key_of(key): value for key, value in entry.items()} if isinstance(entry, Mapping) else {"value": entry}


def _mark_spatial_formulas(name: str, entry: dict[str, Any], axes: set[str]) -> None:
    """Change a field's `entry` in place, so that a mean or sd that varies in space is computed at each point.

    A formula varies in space if it uses one of the coordinates' names in `axes`. It is then wrapped in `InSpace`.
    """
    for key in {"mean", "sd"} & _formulas(entry).keys():
        if axes & _names_used(name, {"distribution": entry["distribution"], key: entry[key]}):
            entry[key] = InSpace(entry[key])


def _formulas(entry: Mapping[str, Any]) -> dict[str, str]:
    """Return the text of each formula in an entry, by its key."""
    if "distribution" not in entry:
        return {}
    return {key: text for key, text in entry.items() if isinstance(text, str) and key not in (*TEXT_KEYS, "predictive")}


def _names_used(name: str, entry: Mapping[str, Any]) -> set[str]:
    """Return the names in the formulas of the input `name`, other than a field's coordinates.

    If there is any formula, the empty name is among them. That marks an entry such as `mean = "2 * 3"` as needing to
    be computed, although it uses no name.
    """
    try:
        spatial = [names_in(value.text) - set(AXES) for value in entry.values() if isinstance(value, InSpace)]
        by_formula = [*map(names_in, _formulas(entry).values()), *spatial]
    except InputError as error:
        raise InputError(f"Input {name}: {error}") from None
    return {""}.union(*by_formula) if by_formula else set()


def _copula(section: CopulaSection, folder: Path) -> Copula:
    """Return the copula of one [[copulas]] table."""
    data = None if section.data is None else folder / section.data
    return Copula(
        section.family, section.inputs, data=data, **section.model_dump(include={"tau", "dof", "survival", "columns"})
    )


def _pairs(section: CorrelationSection, inputs: Inputs, folder: Path) -> Any:
    """Return the correlations by pairs of names, from the pairs, the matrix or the file of a [correlation] section.

    `inputs` are the study's inputs without any dependence. They give the names and the order of a matrix's rows.
    """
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
        if len(entry) != 3 or pairs.get((entry[0], entry[1]), entry[2]) != entry[2]:
            raise InputError(f'Each of the pairs is ["name", "name", correlation], and is given once; not {entry}.')
        pairs[entry[0], entry[1]] = entry[2]
    return pairs
