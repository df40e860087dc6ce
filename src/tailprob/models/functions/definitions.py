"""Named formulas that other formulas, models and limit states may use."""

import graphlib
from collections.abc import Collection, Mapping
from typing import Any

from tailprob.basics.formula import Formula, names_in
from tailprob.errors import InputError

MOST_DEFINITIONS = 2000


class Definitions:
    """Formulas by name, in any order."""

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
        """These names, and all that their definitions use."""
        reached = set(names)
        for name in reversed(self._order):
            if name in reached:
                reached |= self._uses[name]
        return reached

    def compiled(self, names: Collection[str], lengths: Mapping[str, int]) -> "Derived":
        """What it takes to compute `names` from values with these `lengths`."""
        needed, lengths, formulas = self.reach(names), dict(lengths), {}
        for name in self._order:
            if name in needed:
                formulas[name] = formula_over(self.texts[name], lengths)
                lengths[name] = formulas[name].length
        return Derived(formulas, lengths)


class Derived:
    """Adds defined values to the given ones. `lengths` covers both."""

    def __init__(self, formulas: Mapping[str, Formula], lengths: Mapping[str, int]) -> None:
        self.formulas, self.lengths = formulas, lengths

    def __call__(self, values: Mapping[str, Any]) -> dict[str, Any]:
        values = dict(values)
        for name, formula in self.formulas.items():
            values[name] = formula.evaluate(values)
        return values

    def identity(self) -> dict[str, str]:
        return {f"the definition of {name}": formula.fingerprint() for name, formula in self.formulas.items()}


def formula_over(text: str, lengths: Mapping[str, int]) -> Formula:
    """A formula that may give a vector, in names with these numbers of elements."""
    return Formula(text, lengths, {name: length for name, length in lengths.items() if length}, may_be_vector=True)


def number_in(text: str) -> float | None:
    """The value of a formula of numbers alone."""
    try:
        return float(formula_over(text, {}).evaluate({"": 0.0}))
    except InputError:
        return None
