"""Definitions: named formulas that other formulas, models and limit states may use.

An example is {"area": "b * h"}. Throughout, a length is a value's number of elements, or 0 for a scalar.
A store is the file that keeps a model's finished calls, and must notice when a definition changes.
"""

import graphlib
from collections.abc import Collection, Mapping
from typing import Any

from tailprob.basics.formula import Formula, names_in
from tailprob.errors import InputError

MOST_DEFINITIONS = 2000


class Definitions:
    """The texts of formulas by name. They may use each other, and may be given in any order."""

    def __init__(self, texts: Mapping[str, str | float] | None = None) -> None:
        self.texts = {name: str(text) for name, text in (texts or {}).items()}
        if len(self.texts) > MOST_DEFINITIONS:
            raise InputError(f"There are {len(self.texts):,} definitions, past the limit of {MOST_DEFINITIONS:,}.")
        self._uses = {name: names_in(text) for name, text in self.texts.items()}
        try:
            order = graphlib.TopologicalSorter({name: sorted(uses) for name, uses in self._uses.items()}).static_order()
            self._order = [name for name in order if name in self.texts]
        except graphlib.CycleError as error:
            cycle = " uses ".join(reversed(error.args[1]))
            raise InputError(f"The definitions form a cycle: {cycle}. Define one of them without the others.") from None

    def reach(self, names: Collection[str]) -> set[str]:
        """Return these names, with all that their definitions use directly or through other definitions."""
        reached = set(names)
        for name in reversed(self._order):
            if name in reached:
                reached |= self._uses[name]
        return reached

    def compiled(self, names: Collection[str], lengths: Mapping[str, int]) -> "Derived":
        """Compile the definitions that `names` need. `lengths` has the length of each input and parameter."""
        needed = self.reach(names)
        lengths = dict(lengths)
        formulas = {}
        for name in self._order:
            if name in needed:
                formulas[name] = formula_over(self.texts[name], lengths)
                lengths[name] = formulas[name].length
        return Derived(formulas, lengths)


class Derived:
    """Compiled definitions, which compute the defined values from the inputs and parameters.

    Attributes
    ----------
    formulas
        The formula of each defined name, after those that it uses.
    lengths
        The length of every input, parameter and defined value.
    """

    def __init__(self, formulas: Mapping[str, Formula], lengths: Mapping[str, int]) -> None:
        self.formulas = formulas
        self.lengths = lengths

    def __call__(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Return the `values` by name, with the defined values added."""
        values = dict(values)
        for name, formula in self.formulas.items():
            values[name] = formula.evaluate(values)
        return values

    def identity(self) -> dict[str, str]:
        """Return the text by which a store knows each definition, under the words that a message calls it by."""
        return {f"the definition of {name}": formula.fingerprint() for name, formula in self.formulas.items()}


def formula_over(text: str, lengths: Mapping[str, int]) -> Formula:
    """Compile the `text` of a formula that may give a vector. `lengths` has the length of each name it may use."""
    return Formula(text, lengths, {name: length for name, length in lengths.items() if length}, may_be_vector=True)


def number_in(text: str) -> float | None:
    """Return the value of a formula of numbers alone, such as "2 * pi", or None if the text is no such formula."""
    try:
        # A formula takes the shape of its batch from the first value, so one unused scalar is passed.
        return float(formula_over(text, {}).evaluate({"": 0.0}))
    except InputError:
        return None
