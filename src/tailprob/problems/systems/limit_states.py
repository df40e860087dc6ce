"""Limit states that stand apart from the model: cheap functions of its outputs, the inputs and the parameters."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tailprob.basics import checks
from tailprob.basics.arrays import Array, Mask, floats
from tailprob.basics.formula import CONSTANTS, names_in
from tailprob.errors import InputError, TailprobError
from tailprob.models.arguments import Arguments, keywords_of
from tailprob.models.functions.definitions import formula_over
from tailprob.models.outputs import Layout, layout_of, rows_of

LimitState = str | Callable[..., ArrayLike]


class LimitStates:
    """Each mode's formula or function, before the model's outputs are known. Messages call each a `noun`."""

    def __init__(
        self, modes: Mapping[str, LimitState], arguments: Arguments, vectorized: bool, noun: str = "limit state"
    ) -> None:
        if not isinstance(modes, Mapping) or not modes or not all(isinstance(name, str) for name in modes):
            raise InputError('limit_states is a dict by name, such as {"sag": "24 - deflection"}.')
        self.modes, self.arguments, self.vectorized, self.noun = dict(modes), arguments, vectorized, noun
        for name, mode in modes.items():
            try:
                names_in(mode) if isinstance(mode, str) else keywords_of(mode, ())
            except InputError as error:
                raise InputError(f"The {noun} {name!r}: {error}") from None

    def names_used(self) -> set[str]:
        """The inputs, parameters and definitions that any mode reads, and perhaps outputs too."""
        offered, used = [*self.arguments.lengths, *self.arguments.definitions.texts], set[str]()
        for mode in self.modes.values():
            used.update(names_in(mode) if isinstance(mode, str) else (keywords_of(mode, offered) or [offered])[0])
        return self.arguments.definitions.reach(used)

    def only(self, name: str) -> "LimitStates":
        return LimitStates({name: self.modes[name]}, self.arguments, self.vectorized)


class Margins:
    """The limit states of a model whose outputs have this layout."""

    def __init__(self, limit_states: LimitStates, outputs: Layout) -> None:
        self._states, self._outputs, self._arguments = limit_states, outputs, limit_states.arguments
        definitions, lengths = self._arguments.definitions, self._arguments.lengths
        for name in outputs.names:
            if name in lengths or name in definitions.texts:
                raise InputError(f"{name!r} names both an output and an input or a definition. Rename one.")
        lengths |= dict(zip(outputs.names, outputs.lengths))
        known = [*outputs.names, *self._arguments.lengths, *definitions.texts]
        self._uses = {
            name: names_used(name, mode, known, limit_states.noun) for name, mode in limit_states.modes.items()
        }
        self._derived = definitions.compiled({used for uses in self._uses.values() for used in uses}, lengths)
        self._formulas, self._needs = {}, {}
        for name, mode in limit_states.modes.items():
            reached = definitions.reach(self._uses[name])
            self._needs[name] = [output for output in outputs.names if output in reached]
            try:
                if isinstance(mode, str):
                    self._formulas[name] = formula_over(mode, self._derived.lengths)
            except InputError as error:
                raise InputError(f"The {limit_states.noun} {name!r}: {error}") from None

    def __call__(self, rows: Array, outputs: Array) -> tuple[Array, Layout]:
        x, parameters = self._arguments.split(rows)
        by_name = {name: outputs[:, columns] for name, columns in self._outputs.columns.items()}
        lacks = {name: np.isnan(value).reshape(len(x), -1).any(axis=1) for name, value in by_name.items()}
        margins = {}
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            values = self._derived({**self._arguments.by_name(x), **by_name, **parameters})
            for name, formula in ((name, self._formulas.get(name)) for name in self._states.modes):
                # A comparison would turn NaN into an answer, so it is not left to the formula.
                has_all = ~np.any([np.zeros(len(x), bool), *(lacks[output] for output in self._needs[name])], axis=0)
                margin = floats(formula.evaluate(values)) if formula else self._by_function(name, values, has_all)
                margins[name] = np.where(has_all, margin.T, np.nan).T
        return np.column_stack(list(margins.values())), layout_of(margins)

    def _by_function(self, name: str, values: Mapping[str, Any], has_all: Mask) -> Array:
        function, what, count = self._states.modes[name], f"{self._states.noun} {name!r}", len(has_all)
        assert callable(function)

        def taken(rows: int | slice) -> dict[str, Any]:
            return {
                key: np.copy(values[key][rows])[()] if np.ndim(values[key]) else values[key] for key in self._uses[name]
            }

        try:
            if self._states.vectorized:
                return rows_of(function(**taken(slice(None))), count, True, what)
            rows = np.flatnonzero(has_all).tolist() or [0]
            found = np.concatenate([rows_of(function(**taken(row)), 1, False, what) for row in rows])
        except TailprobError:
            raise
        except Exception as error:
            raise InputError(f"The {what} raised {type(error).__name__}: {error}") from error
        margin = np.full((count, *found.shape[1:]), np.nan)
        margin[rows] = found
        return margin


def names_used(name: str, mode: LimitState, known: list[str], noun: str = "limit state") -> list[str]:
    if isinstance(mode, str):
        for word in sorted(names_in(mode) - {*known, *CONSTANTS}):
            raise InputError(f"The {noun} {name!r} has the unknown name {word!r}. {checks.suggestion(word, known)}")
        return list(names_in(mode))
    taken, missing = keywords_of(mode, known) or (known, [])
    for word in missing:
        raise InputError(
            f"The {noun} {name!r} takes {word!r}, which is no output, input or constant. "
            f"{checks.suggestion(word, known)}"
        )
    return taken
