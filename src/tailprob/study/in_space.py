"""A field's mean or sd in a study, as a formula of the coordinates and of the study's constants."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from tailprob.basics.arrays import Array, floats
from tailprob.basics.formula import Formula
from tailprob.inputs.field_arguments import AXES


@dataclass(frozen=True)
class InSpace:
    """A formula of x, y and z, as the function of the coordinates that `RandomField` takes.

    Attributes
    ----------
    text : str
        The formula, such as "30 + gradient * y".
    constants : mapping of str to float
        The values of the study's constants and definitions. An entry with an empty name is ignored.
    """

    text: str
    constants: Mapping[str, Any] = field(default_factory=dict)

    def __call__(self, *columns: Array) -> Array:
        """Return the formula's value at each point, from an array for each axis or one of shape (m, axes)."""
        values = dict(zip(AXES, columns if columns[0].ndim == 1 else columns[0].T))
        values |= {name: value for name, value in self.constants.items() if name}
        return floats(Formula(self.text, values).evaluate(values))

    def times(self, factor: float) -> "InSpace":
        """Return the formula for `factor` times this one's absolute value, which turns a mean and a cv into an sd."""
        return replace(self, text=f"{factor!r} * abs({self.text})")
