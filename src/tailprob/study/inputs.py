"""A study's inputs together. A figure of one may be a formula of constants, or of inputs that it is conditional on."""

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
from tailprob.inputs.fields import AXES
from tailprob.inputs.joint import FixedInputs, Inputs
from tailprob.models.functions.definitions import Definitions, formula_over
from tailprob.study.distributions import REMARKS, TEXT_KEYS, key_of, law_from
from tailprob.study.in_space import InSpace
from tailprob.study.schema import CopulaSection, CorrelationSection, StudyFile, exactly_one

MAX_SIZE = 1_000_000


class StudyInputs:
    """Builds the inputs, and builds them again for other values of the constants."""

    def __init__(self, study: StudyFile, entries: Mapping[str, Any], definitions: Definitions, folder: Path) -> None:
        self._study, self._definitions, self._folder = study, definitions, folder
        self._entries = {name: _spelt(entry) for name, entry in entries.items()}
        free_axes = set(AXES) - {*entries, *definitions.texts}  # a name that the study defines keeps its meaning
        for name, entry in self._entries.items():
            for key in {"mean", "sd"} & _formulas(entry).keys() if "points" in entry else ():
                if free_axes & _names_used(name, {"distribution": entry["distribution"], key: entry[key]}):
                    entry[key] = InSpace(entry[key])
        self._uses = {name: definitions.reach(_names_used(name, entry)) for name, entry in self._entries.items()}
        self.fixed = {name: input_from(name, entry, folder) for name, entry in entries.items() if not self._uses[name]}
        self._copulas = [_copula(section, folder) for section in study.copulas]
        self._pairs: Any = None

    def __call__(self, constants: Mapping[str, float]) -> Inputs:
        specs = self.fixed | {name: Constant(value) for name, value in constants.items()}
        for name in self._order():
            specs[name] = specs[name] if name in specs else self._by_formulas(name, specs)
        marginals = {name: specs[name] for name in self._entries}
        section, kind = self._study.correlation, "pearson"
        if section is not None:
            kind, self._pairs = section.kind.lower(), self._pairs or _pairs(section, Inputs(marginals), self._folder)
        build = FixedInputs if self._study.excursion and self._study.excursion.noise is not None else Inputs
        inputs = build(marginals, self._pairs, correlation_kind=kind, copulas=self._copulas)  # type: ignore[arg-type]
        inputs.units, inputs.notes = (
            {name: str(entry[key]) for name, entry in self._entries.items() if entry.get(key, "") != ""}
            for key in REMARKS
        )
        inputs.sources = {
            name for uses in self._uses.values() for name in uses if isinstance(specs.get(name), Constant)
        }
        inputs.rebuild = lambda changed: self({**constants, **changed})
        return inputs

    def _order(self) -> list[str]:
        try:
            graph = {name: sorted(uses & self._entries.keys()) for name, uses in self._uses.items()}
            return list(graphlib.TopologicalSorter(graph).static_order())
        except graphlib.CycleError as error:
            raise InputError(f"The inputs form a cycle: {' uses '.join(reversed(error.args[1]))}.") from None

    def _by_formulas(self, name: str, specs: Mapping[str, Any]) -> Any:
        used = [other for other in self._entries if other in self._uses[name]]
        known = {other: specs[other].value for other in used if isinstance(specs[other], Constant)}
        entry, parents = self._entries[name], [other for other in used if other not in known]
        try:
            figures = _LawParameters(entry, self._definitions, known, parents, list(self._entries), self._folder)
            if parents and ("size" in entry or any(isinstance(specs[other], list) for other in parents)):
                raise InputError("a conditional input and those that it depends on are scalars, with no size.")
        except InputError as error:
            raise InputError(f"Input {name}: {error}") from None
        if not parents:
            return input_from(name, figures.entry({}), self._folder)
        conditional = Conditional(figures)
        conditional.given_as = ", ".join(
            str(value) if key == "distribution" else f"{key} {value}"
            for key, value in entry.items()
            if key not in REMARKS
        )
        return conditional


class _LawParameters:
    """A table of keys whose formulas are computed, and as a function of the `parents`, its law."""

    def __init__(
        self,
        entry: Mapping[str, Any],
        definitions: Definitions,
        constants: Mapping[str, float],
        parents: list[str],
        names: list[str],
        folder: Path,
    ) -> None:
        self._entry, self._constants, self._folder = entry, constants, folder
        self._derived = definitions.compiled(_names_used("", entry), dict.fromkeys(names, 0))
        lengths = dict.fromkeys(definitions.texts, 0) | dict(self._derived.lengths)
        self._formulas = {key: formula_over(text, lengths) for key, text in _formulas(entry).items()}
        self.parents = tuple(parents)

    def entry(self, parents: Mapping[str, Any]) -> dict[str, Any]:
        with np.errstate(all="ignore"):
            values = self._derived({**parents, **self._constants, "": 0.0})
            numbers = {key: formula.evaluate(values) for key, formula in self._formulas.items()}
        spatial = {key: InSpace(own.text, values) for key, own in self._entry.items() if isinstance(own, InSpace)}
        return {
            **self._entry,
            **spatial,
            **{key: value if np.ndim(value) else float(value) for key, value in numbers.items()},
        }

    def __call__(self, /, **parents: Any) -> Any:
        return law_from({key: value for key, value in self.entry(parents).items() if key not in REMARKS}, self._folder)


def input_from(name: str, entry: Any, folder: Path = Path()) -> Any:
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
    return {key_of(key): value for key, value in entry.items()} if isinstance(entry, Mapping) else {"value": entry}


def _formulas(entry: Mapping[str, Any]) -> dict[str, str]:
    if "distribution" not in entry:
        return {}
    return {key: text for key, text in entry.items() if isinstance(text, str) and key not in (*TEXT_KEYS, "predictive")}


def _names_used(name: str, entry: Mapping[str, Any]) -> set[str]:
    """With an empty name among them if there is any formula, since one may hold numbers alone."""
    try:
        spatial = [names_in(value.text) - set(AXES) for value in entry.values() if isinstance(value, InSpace)]
        return {used for names in [*map(names_in, _formulas(entry).values()), *spatial] for used in ("", *names)}
    except InputError as error:
        raise InputError(f"Input {name}: {error}") from None


def _copula(section: CopulaSection, folder: Path) -> Copula:
    data = None if section.data is None else folder / section.data
    return Copula(
        section.family, section.inputs, data=data, **section.model_dump(include={"tau", "dof", "survival", "columns"})
    )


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
