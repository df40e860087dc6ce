"""The excursion problem that a study's [excursion] section describes.

An excursion is the event that an observed quantity of a system dx/dt = rhs(t, x) passes a level before a horizon. The
inputs that are named as states give the start of x, and the others are parameters. The classes here turn the study's
formulas into the functions that `Excursion` takes. A fingerprint is the digest by which a store recognises a model.

A store is a record of model calls on disk, which later runs reuse. `inputs` holds all the study's inputs: `marginals`
has their distributions by name, and `columns` their positions. File names are relative to the study's `folder`.
"""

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
    """The right-hand side dx/dt, from formulas in t, the states and the parameters.

    Attributes
    ----------
    formulas : tuple of Formula
        The rate of each state.
    states : tuple of str
        The name of each entry of x.
    """

    formulas: tuple[Formula, ...]
    states: tuple[str, ...]

    def __call__(self, t: Any, x: Any, /, **parameters: Any) -> list[Any]:
        values = {"t": t, **dict(zip(self.states, x)), **parameters}
        # Adding 0 * x[0] gives a constant rate the shape of the others.
        return [formula(**values) + 0 * x[0] for formula in self.formulas]

    def fingerprint(self) -> str:
        """Return the digest of the states' names and their formulas."""
        return fingerprint(self.states, self.formulas)


def excursion_from(section: ExcursionSection, inputs: Inputs, folder: Path) -> Excursion:
    """Return the problem of an [excursion] section, whose states and parameters are the study's `inputs`."""
    exactly_one(section, "[excursion]", "rhs", "python")
    if (section.states is None) != (section.python is None):
        raise InputError("excursion.states goes with excursion.python: it lists the inputs that make up x, in order.")
    states = tuple(section.rhs or section.states or ())
    marginals = inputs.marginals
    for state in states:
        checks.one_of("input for the start of a state", state, marginals)
    if section.rhs is not None:
        if not _are_all_scalars(inputs) or "t" in marginals:
            raise InputError("With formulas in excursion.rhs, no input may have a size or be named t.")
        rhs: Any = _OfState(tuple(Formula(text, ["t", *marginals]) for text in section.rhs.values()), states)
    else:
        rhs = load_function(folder, str(section.python))
    columns = {name: inputs.columns[name] for name in states}
    widths = {name: np.size(np.arange(inputs.size)[column]) for name, column in columns.items()}
    observe = _Observed(formula_for(section.observe, inputs, states), widths, columns)
    initial = {name: marginals[name] for name in states}
    parameters = {name: spec for name, spec in marginals.items() if name not in states}
    options = section.model_dump(exclude={"rhs", "python", "states", "observe", "noise"})
    options["noise"] = _noise(section.noise, states, inputs, folder)
    if isinstance(section.level, list):
        options["level"] = [_level(end) for end in section.level]
    else:
        options["level"] = _level(section.level)
    options["correlation"] = inputs.correlation
    options["correlation_kind"] = inputs.correlation_kind
    return Excursion(rhs, initial, observe=observe, parameters=parameters, copulas=inputs.copulas, **options)


@dataclass(frozen=True)
class _OfTime:
    """A level that moves, as a function of the time.

    Attributes
    ----------
    formula : Formula
        The level, as a formula in t.
    """

    formula: Formula

    def __call__(self, t: Any) -> Any:
        return self.formula(t=t)

    def fingerprint(self) -> str:
        """Return the digest of the formula."""
        return fingerprint(self.formula)


def _level(level: float | str) -> float | _OfTime:
    """Return a fixed level as it is, and a formula as a function of the time."""
    return _OfTime(Formula(level, ["t"])) if isinstance(level, str) else level


@dataclass(frozen=True)
class _Observed:
    """The observed quantity, as a function of the state vector x.

    Attributes
    ----------
    formula : Formula
        The quantity, as a formula in the states' names.
    widths : mapping of str to int
        The number of entries of x that each state takes, in their order.
    columns : mapping of str to int or slice
        Each state's columns among the inputs. An int marks a scalar, and a slice a vector.
    """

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
        """Return the digest of the formula."""
        return fingerprint(self.formula)


@dataclass(frozen=True)
class _Noise:
    """The matrix that multiplies the Wiener processes, as a function of t, x and the parameters.

    Attributes
    ----------
    rows : tuple of tuples of Formula
        A row for each state, with a formula for each process.
    states : tuple of str
        The name of each entry of x.
    reads_state : bool
        Whether any formula uses a state. If none does, x is never touched, so that the noise is seen to be additive.
    """

    rows: tuple[tuple[Formula, ...], ...]
    states: tuple[str, ...]
    reads_state: bool

    # This class has no `fingerprint`, so stores hold a digest of this method's code. An edit would make them stale.
    def __call__(self, t: Any, x: Any, /, **parameters: Any) -> list[list[Any]]:
        values = {"t": t, **(dict(zip(self.states, x)) if self.reads_state else {}), **parameters}
        return [[formula(**values) for formula in row] for row in self.rows]


def _noise(noise: Any, states: tuple[str, ...], inputs: Inputs, folder: Path) -> Any:
    """Return the function that gives the matrix of noise factors, or None if there is no `noise`.

    `noise` is the study's key: "file.py:function", or a table by state. In a table, each state has either one formula,
    for a Wiener process that drives it alone, or a list with a formula for each shared process. `states` names the
    entries of x in order, and one that is not in the table gets no noise.
    """
    if noise is None or isinstance(noise, str):
        return load_function(folder, noise) if noise else noise
    for state in noise:
        checks.one_of("state in excursion.noise", state, states)
    if not noise or not _are_all_scalars(inputs):
        raise InputError("excursion.noise names one state or more, and then no input may have a size.")
    lengths = {len(entry) if isinstance(entry, list) else None for entry in noise.values()}
    if len(lengths) > 1 or 0 in lengths:
        raise InputError(
            "In excursion.noise, give each state one value, for a Wiener process of its own; or give all of them "
            "lists of one length, with a value for each process."
        )
    process_count = lengths.pop()
    if process_count is None:
        # Single values are the diagonal of the matrix.
        process_count = len(noise)
        noise = {name: [entry if name == other else 0 for other in noise] for name, entry in noise.items()}
    texts = [list(map(str, noise.get(state, [0] * process_count))) for state in states]
    names = ["t", *inputs.marginals]
    rows = tuple(tuple(Formula(text, names) for text in row) for row in texts)
    reads_state = any(names_in(text) & set(states) for row in texts for text in row)
    return _Noise(rows, states, reads_state)


def _are_all_scalars(inputs: Inputs) -> bool:
    """Return whether every input is a single value, and none is a vector."""
    return all(isinstance(column, int) for column in inputs.columns.values())
