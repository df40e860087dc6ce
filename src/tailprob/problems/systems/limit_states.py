"""Limit states that stand apart from the model: cheap functions of its outputs, the inputs and the parameters.

Each failure mode has one limit state. Its value is a margin, which is <= 0 at failure, and may be a vector. The
quantities of evidence are evaluated in the same way.

A *definition* is a named formula that a limit state may use. A *layout* holds the names and lengths of the outputs or
of the margins, and so says which columns belong to each. A *store* is a database of the model's calls.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tailprob.basics import checks
from tailprob.basics.arrays import Array, Mask, floats
from tailprob.basics.formula import CONSTANTS, names_in
from tailprob.errors import InputError, TailprobError
from tailprob.models.arguments import Arguments, keywords_of
from tailprob.models.fingerprint import code_identity
from tailprob.models.functions.definitions import formula_over
from tailprob.models.outputs import Layout, layout_of, rows_of

LimitState = str | Callable[..., ArrayLike]


class LimitStates:
    """The limit states as the user gave them, before the model's outputs are known.

    Parameters
    ----------
    modes : mapping
        A formula or a function for each failure mode, by name.
    arguments : Arguments
        The inputs, parameters and definitions that they may name.
    vectorized : bool
        Whether the functions take all points at once.
    noun : str
        What messages call one of them.
    """

    def __init__(
        self, modes: Mapping[str, LimitState], arguments: Arguments, vectorized: bool, noun: str = "limit state"
    ) -> None:
        if not isinstance(modes, Mapping) or not modes or not all(isinstance(name, str) for name in modes):
            raise InputError('limit_states is a dict by name, such as {"sag": "24 - deflection"}.')
        self.modes = dict(modes)
        self.arguments = arguments
        self.vectorized = vectorized
        self.noun = noun
        for name, mode in modes.items():
            # Reading the names refuses a formula that does not parse, and anything that cannot be called.
            try:
                if isinstance(mode, str):
                    names_in(mode)
                else:
                    keywords_of(mode, ())
            except InputError as error:
                raise InputError(f"The {noun} {name!r}: {error}") from None

    def names_used(self) -> set[str]:
        """Return the inputs, parameters and definitions that any mode reads, and the outputs that a formula names."""
        available = [*self.arguments.lengths, *self.arguments.definitions.texts]
        used: set[str] = set()
        for mode in self.modes.values():
            if isinstance(mode, str):
                used.update(names_in(mode))
            else:
                taken, _ = keywords_of(mode, available) or (available, [])
                used.update(taken)
        return self.arguments.definitions.reach(used)

    def only(self, name: str) -> "LimitStates":
        """Return the limit state of the mode `name` alone."""
        return LimitStates({name: self.modes[name]}, self.arguments, self.vectorized)


class Margins:
    """The limit states, compiled for a model whose outputs have the layout `outputs`. A call gives their margins."""

    def __init__(self, limit_states: LimitStates, outputs: Layout) -> None:
        self._limit_states = limit_states
        self._output_layout = outputs
        self._arguments = limit_states.arguments
        definitions = self._arguments.definitions
        lengths = self._arguments.lengths
        for name in outputs.names:
            if name in lengths or name in definitions.texts:
                raise InputError(f"{name!r} names both an output and an input or a definition. Rename one.")
        lengths |= dict(zip(outputs.names, outputs.lengths))
        available = [*outputs.names, *self._arguments.lengths, *definitions.texts]
        self._names_by_mode = {
            name: names_used(name, mode, available, limit_states.noun) for name, mode in limit_states.modes.items()
        }
        all_used = {used for names in self._names_by_mode.values() for used in names}
        # This function takes values by name, and returns them with those of the needed definitions added.
        self._with_definitions = definitions.compiled(all_used, lengths)
        self._formulas = {}
        self._outputs_by_mode = {}
        for name, mode in limit_states.modes.items():
            reached = definitions.reach(self._names_by_mode[name])
            self._outputs_by_mode[name] = [output for output in outputs.names if output in reached]
            if isinstance(mode, str):
                try:
                    self._formulas[name] = formula_over(mode, self._with_definitions.lengths)
                except InputError as error:
                    raise InputError(f"The {limit_states.noun} {name!r}: {error}") from None

    def __call__(self, rows: Array, outputs: Array) -> tuple[Array, Layout]:
        """Return the margins, with shape (n, elements of all modes), and the layout that names their columns.

        `rows` holds the inputs and the parameters of n points, and `outputs` what the model returned there. A margin
        is NaN wherever an output that it reads is NaN.
        """
        x, parameters = self._arguments.split(rows)
        outputs_by_name = {name: outputs[:, columns] for name, columns in self._output_layout.columns.items()}
        is_missing = {name: np.isnan(value).reshape(len(x), -1).any(axis=1) for name, value in outputs_by_name.items()}
        margins = {}
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            values = self._with_definitions({**self._arguments.by_name(x), **outputs_by_name, **parameters})
            for name in self._limit_states.modes:
                # A comparison would turn NaN into an answer, so NaN is not left to the formula.
                has_outputs = np.ones(len(x), bool)
                for output in self._outputs_by_mode[name]:
                    has_outputs &= ~is_missing[output]
                if name in self._formulas:
                    margin = floats(self._formulas[name].evaluate(values))
                else:
                    margin = self._call_function(name, values, has_outputs)
                margins[name] = np.where(has_outputs, margin.T, np.nan).T
        return np.column_stack(list(margins.values())), layout_of(margins)

    def _call_function(self, name: str, values: Mapping[str, Any], has_outputs: Mask) -> Array:
        """Return the margins of the mode `name`, whose limit state is a function, with a row for each point.

        `values` holds all that it may read, by name. A function of one point is called only where `has_outputs`.

        `has_outputs`, of shape (n,), marks the points at which all the outputs that this mode reads are numbers. If it
        marks none, the first point is called all the same, to learn the margin's length.
        """
        function = self._limit_states.modes[name]
        assert callable(function)
        what = f"{self._limit_states.noun} {name!r}"
        count = len(has_outputs)

        def keywords_at(rows: int | slice) -> dict[str, Any]:
            # Arrays are copied, since the function may change them. The index () turns one element into a scalar.
            return {
                key: np.copy(values[key][rows])[()] if np.ndim(values[key]) else values[key]
                for key in self._names_by_mode[name]
            }

        try:
            if self._limit_states.vectorized:
                return rows_of(function(**keywords_at(slice(None))), count, True, what)
            rows = np.flatnonzero(has_outputs).tolist() or [0]  # One call is needed to show the margin's length.
            returned = np.concatenate([rows_of(function(**keywords_at(row)), 1, False, what) for row in rows])
        except TailprobError:
            raise
        except Exception as error:
            raise InputError(f"The {what} raised {type(error).__name__}: {error}") from error
        margin = np.full((count, *returned.shape[1:]), np.nan)
        margin[rows] = returned
        return margin


def names_used(name: str, mode: LimitState, available: list[str], noun: str = "limit state") -> list[str]:
    """Return the names that the formula or function `mode` reads, and refuse any that is not `available`.

    Messages call it the `noun` with this `name`.
    """
    if isinstance(mode, str):
        unknown = names_in(mode) - {*available, *CONSTANTS}
        if unknown:
            word = min(unknown)
            raise InputError(f"The {noun} {name!r} has the unknown name {word!r}. {checks.suggestion(word, available)}")
        return list(names_in(mode))
    # These are the names that the function takes, and those that it needs but that are not available. A function whose
    # signature does not tell is given all.
    taken, missing = keywords_of(mode, available) or (available, [])
    if missing:
        raise InputError(
            f"The {noun} {name!r} takes {missing[0]!r}, which is no output, input or constant. "
            f"{checks.suggestion(missing[0], available)}"
        )
    return taken


def identity_of(formula_or_function: str | Callable[..., object]) -> object:
    """Return a formula's text, or the digest of a function's code, by which a store recognises it."""
    if isinstance(formula_or_function, str):
        return formula_or_function
    return code_identity("", formula_or_function)
